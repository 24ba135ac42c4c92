use super::*;

fn error(text: &str) -> String {
    format!("{:#}", Config::parse(text).unwrap_err())
}

#[test]
fn the_shipped_file_shows_the_defaults() {
    let shipped = include_str!("../../../fpd.toml");
    let uncommented: Vec<&str> = shipped
        .lines()
        .map(|line| line.strip_prefix('#').filter(|rest| !rest.starts_with(' ')).unwrap_or(line))
        .collect();
    assert_eq!(Config::parse(shipped).unwrap(), Config::default());
    assert_eq!(Config::parse(&uncommented.join("\n")).unwrap(), Config::default());
}

#[test]
fn a_version_1_file_with_every_key_is_read() {
    let config = Config::parse(include_str!("../../../tests/fixtures/config-v1.toml")).unwrap();
    let settings = config.settings();
    let limits = config.limits();
    assert_eq!(settings.policy, Policy::NextFile);
    assert_eq!(settings.predictors.len(), 2);
    assert_eq!(
        (settings.launch_bytes, settings.unmapped_bytes, settings.model_bytes),
        (1_000_000_000, 65_536, 8 << 20)
    );
    assert_eq!(
        settings.paths,
        Rule { include: vec![b"/usr".to_vec()], exclude: vec![b"/usr/share/doc".to_vec()] }
    );
    assert_eq!(settings.users, Rule { include: vec![0, 1000], exclude: vec![33] });
    assert_eq!(limits.mounts.opted_in, [b"/mnt/nfs"]);
    assert_eq!((config.save_every.as_secs(), config.guard.resume_after.as_secs()), (5400, 20));
}

#[test]
fn a_wrong_name_gets_its_line_and_the_nearest_right_one() {
    assert_eq!(error("\n\npolcy = 1"), "line 3: unknown key `polcy`; did you mean `policy`?");
    assert_eq!(
        error("[budget]\r\nperlaunch = 1"),
        "line 2: unknown key `perlaunch`; did you mean `per_launch`?"
    );
    assert_eq!(error("[Gaurd]"), "line 1: unknown key `Gaurd`; did you mean `guard`?");
    assert_eq!(
        error("policy = 'nextfile'"),
        "line 1: unknown value `nextfile`; did you mean `next-file`?"
    );
}

#[test]
fn every_kind_of_bad_value_is_one_inert_line_with_its_number() {
    for (text, cause) in [
        ("budget.model = '1 KiB'", "between"),
        ("budget.per_launch = -1", "not a size"),
        ("budget.per_launch = 'lots'", "not a size"),
        ("save_every = '0s'", "between"),
        ("save_every = '99999999999y'", "between"),
        ("idle.after = true", "not a time"),
        ("guard.io_pressure_percent = nan", "between"),
        ("exclude.paths = ['home']", "start with /"),
        ("exclude.paths = ['/home/*']", "pattern"),
        ("exclude.programs = ['']", "empty"),
        ("exclude.users = [\"no\\u001bone\\n\"]", "no user"),
        (&format!("predictors = {:?}", ["ls"; 17]), "at most 16"),
        ("predictors = ['pulns:0']", "bad predictor"),
        ("policy = ", ""),
    ] {
        let message = error(&format!("# a comment\n{text}"));
        assert!(message.starts_with("line 2: ") && message.contains(cause), "{text}: {message}");
        assert!(!message.contains(char::is_control), "{message}");
    }
}

#[test]
fn a_newer_version_is_named_rather_than_its_keys() {
    assert!(error("new_key = 1\nversion = 2").contains("version 2"));
}

#[test]
fn a_mistake_is_told_what_to_write_instead() {
    for (text, advice) in [
        ("[budget]\ndry_run = true", "line 2: `dry_run` belongs above the first table"),
        ("paths = []", "belongs under [include] or under [exclude]"),
        ("[exclude]\nmounts = []", "belongs under [include]"),
        ("[log]\n[boot]\n[log]", "line 3: the table [log] is written twice"),
        ("[log]\nlevel = 'info'\nlevel = 'warn'", "`level` is set twice"),
        ("dry_run = yes", "true or false"),
        ("dry_run = True", "true or false"),
        ("[boot]\nenabled = 'no'", "true or false"),
        ("idle.enabled = 0", "true or false"),
        ("[exclude]\npaths = '/home'", "a list"),
        ("budget = '1 GiB'", "is a table"),
        ("budget.model = '1M'", "M is 1,000,000 bytes; write \"1MiB\""),
        ("budget.per_second = '4 kB'", "kB is 1,000 bytes; write \"4KiB\""),
        ("guard.io_pressure_percent = 'high'", "write a number"),
        ("exclude.paths = ['~/x']", "does not expand"),
        ("exclude.users = ['$USER']", "expands neither"),
    ] {
        assert!(error(text).contains(advice), "{text}: {}", error(text));
    }
    let percent = Config::parse("guard.io_pressure_percent = '12.5 %'").unwrap();
    assert_eq!(percent.guard.io_pressure_percent, Percent(12.5));
}

#[test]
fn a_setting_that_cannot_do_what_it_says_loads_with_one_warning() {
    assert_eq!(Config::parse(keys::SHIPPED).unwrap().warnings(), [""; 0]);
    let sound = "save_every = '5m'\nbudget.model = '5M'\n[exclude]\nprograms = ['cc', '[']\n\
        paths = ['/proc']\nfilesystems = ['zfs', 'proc', 'fuse.sshfs']\nusers = ['root', 61001]";
    assert_eq!(Config::parse(sound).unwrap().warnings(), [""; 0]);
    for (text, cause) in [
        ("save_every = '5M'", "months; for minutes write `5m`"),
        ("boot.window = '1M 30s'", "`1m 30s`"),
        ("state_dir = '~/fpd'", "does not expand"),
        ("metrics.textfile = '/home/$USER/m'", "does not expand"),
        ("socket = ''", "empty"),
        ("socket = 'fpd.sock'", "relative"),
        ("exclude.paths = ['/home/${USER}']", "does not expand"),
        ("exclude.paths = ['/dev/sd[a-z]']", "no pattern"),
        ("include.paths = [\"/no\\u001bwhere\"]", "does not exist"),
        ("exclude.programs = ['ca*']", "no pattern"),
        ("exclude.programs = ['/usr/bin/ca?']", "no pattern"),
        ("exclude.programs = ['~/bin/x']", "does not expand"),
        ("exclude.programs = ['./x']", "relative"),
        ("exclude.programs = ['python3 app.py']", "without arguments"),
        ("exclude.filesystems = ['NFS']", "no such type"),
        ("include.mounts = ['/proc/sys/vm']", "nothing is mounted"),
        ("include.mounts = ['NFS']", "no such type"),
        ("exclude.users = ['no-such-user']", "no such user"),
    ] {
        let warnings = Config::parse(text).unwrap().warnings();
        let says_why =
            |warning: &str| warning.contains(cause) && !warning.contains(char::is_control);
        assert!(matches!(&warnings[..], [warning] if says_why(warning)), "{text}: {warnings:?}");
    }
}

#[test]
fn rules_apply_through_symlinks_and_a_script_is_told_its_name() {
    let folder = tempfile::tempdir().unwrap();
    let root = folder.path().canonicalize().unwrap();
    std::fs::create_dir_all(root.join("usr/lib")).unwrap();
    std::fs::write(root.join("usr/lib/tool-2"), "").unwrap();
    std::fs::write(root.join("nightly"), "#!/bin/sh").unwrap();
    for (link, target) in
        [("lib", "usr/lib"), ("usr/lib/tool", "../../lib/tool-2"), ("loop", "loop")]
    {
        std::os::unix::fs::symlink(target, root.join(link)).unwrap();
    }
    let text =
        "[exclude]\npaths = ['@/lib/later', '@/loop']\nprograms = ['@/lib/tool', '@/nightly']";

    let config = Config::parse(&text.replace('@', root.to_str().unwrap())).unwrap();

    let bytes = |name: &str| root.join(name).into_os_string().into_encoded_bytes();
    assert!(config.settings().paths.exclude.contains(&bytes("usr/lib/later")));
    assert!(config.settings().programs.exclude.contains(&bytes("usr/lib/tool-2")));
    let warnings = config.warnings();
    assert!(warnings.len() == 3 && warnings[2].contains("write `nightly`"), "{warnings:?}");
}

#[test]
fn an_unresolved_user_never_widens_the_rules() {
    for (text, served) in [
        ("exclude.users = ['no-such-user']", [false, false]),
        ("exclude.users = ['no-such-user']\ninclude.users = [0]", [false, false]),
        ("include.users = ['no-such-user']", [false, false]),
        ("include.users = ['no-such-user', 7]", [false, true]),
    ] {
        let rule = Config::parse(text).unwrap().settings().users;
        assert_eq!([0, 7].map(|uid| rule.allows(|&listed| listed == uid)), served, "{text}");
    }
}

/// The man page and the advice on mistakes come from that file.
#[test]
fn the_shipped_file_has_every_key() {
    let keys = keys::all();
    for table in keys.iter().map(|key| key.table) {
        let text = table.map_or("x = 1".into(), |table| format!("{table}.x = 1"));
        let error = toml::from_str::<Config>(&text).unwrap_err();
        for name in error.message().split('`').skip(3).step_by(2) {
            let shown =
                |key: &keys::Key| (key.table, key.name) == (table, name) || key.table == Some(name);
            assert!(keys.iter().any(shown), "{table:?} {name}");
        }
    }
}
