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
    let (settings, limits) = (config.settings(), config.limits());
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
        ("predictors = []", "from 1"),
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
