//! `fpd model`, as a user runs it where no daemon is.

use std::fs::{self, Permissions};
use std::os::unix::fs::{PermissionsExt, symlink};
use std::path::PathBuf;
use std::process::{Command, Output, Stdio};

use serde_json::{Value, json};

const PAGE: u64 = 4096;

struct Sandbox(tempfile::TempDir);

impl Sandbox {
    fn new() -> Self {
        let folder = tempfile::tempdir().unwrap();
        fs::set_permissions(&folder, Permissions::from_mode(0o755)).unwrap();
        fs::write(folder.path().join("fpd.toml"), "").unwrap();
        Self(folder)
    }

    fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    fn command(&self, line: &str) -> Command {
        let mut command = Command::new(env!("CARGO_BIN_EXE_fpd"));
        command.args(["model", "--state-dir=state", "--config=fpd.toml"]).args(line.split(' '));
        command.current_dir(&self.0).stdin(Stdio::null()).stderr(Stdio::piped());
        command
    }

    /// What it prints on standard output and error.
    fn ok(&self, line: &str) -> String {
        let output = self.command(line).output().unwrap();
        assert!(output.status.success(), "{line}: {}", printed(&output));
        printed(&output)
    }

    fn fails(&self, line: &str, cause: &str) {
        let output = self.command(line).output().unwrap();
        let said = printed(&output);
        assert!(output.status.code() == Some(1) && said.contains(cause), "{line}: {said}");
        assert!(!said.contains('\x1b'), "{said}");
    }

    fn json(&self, line: &str) -> Value {
        serde_json::from_slice(&self.command(line).output().unwrap().stdout).unwrap()
    }

    fn write_model(&self, name: &str, jobs: &[Value]) {
        let header = json!({"format": "fpd-model", "version": 3});
        let end = json!({"end": jobs.len()});
        let lines = [&header].into_iter().chain(jobs).chain([&end]);
        fs::write(self.path(name), lines.map(|it| format!("{it}\n")).collect::<String>()).unwrap();
    }

    /// The files that [`job`] reads, each of `pages`.
    fn write_tree(&self, folder: &str, files: u32, pages: u64) {
        fs::create_dir_all(self.path(folder)).unwrap();
        for number in 0..files {
            let file = fs::File::create(self.path(&format!("{folder}/{number}"))).unwrap();
            file.set_len(pages * PAGE).unwrap();
        }
    }
}

fn printed(output: &Output) -> String {
    String::from_utf8_lossy(&[&output.stdout[..], &output.stderr].concat()).into_owned()
}

/// It reads 10 of the 100 pages of each file in `folder`.
fn job(program: &str, folder: &str, files: u32) -> Value {
    let entry = |number| {
        json!({"kind": "file", "path": format!("{folder}/{number}"), "place": number, "size": 100,
               "recurrence": 7, "traits": 6, "stamp": 1, "extents": [[0, 10, number, 7]]})
    };
    json!({"kind": "launch", "program": program, "uid": 7, "comm": program.rsplit('/').next(),
           "usage": {"count": 2, "weight": 2, "last": 1},
           "entries": (0..files).map(entry).collect::<Vec<_>>()})
}

#[test]
fn show_gates_on_how_much_of_a_model_matches_a_tree() {
    let sandbox = Sandbox::new();
    sandbox.write_model("m", &[job("/bin/app", "/ci/app", 10)]);
    assert!(sandbox.ok("show m").contains("1 job, and 400.0 KiB of 10 files"));

    sandbox.write_tree("root/srv/app", 9, 100);
    sandbox.fails("show m --root root", "mostly in /ci/app: use --map");
    let mapped = "show m --root root --map /ci=/srv";
    assert!(sandbox.ok(mapped).contains("90% of the model matches"));
    sandbox.fails(&format!("{mapped} --min-match 95%"), "only 90%");
    let tree = &sandbox.json(&format!("{mapped} --json"))["root"];
    assert_eq!(tree["mismatches"], json!([{"path": "/srv/app/9", "state": "missing"}]));
    assert_eq!(tree["similar"], json!({"files": 9, "bytes": 90 * PAGE}));

    symlink("srv", sandbox.path("root/ci")).unwrap();
    sandbox.fails("show m --root root", "real paths");
    sandbox.write_tree("root/srv/app", 10, 200);
    sandbox.fails(mapped, "train again");
    sandbox.fails("show m --root absent", "cannot look into absent");
    sandbox.write_model("empty", &[]);
    sandbox.fails("show empty --root root --min-match 0", "no file to read ahead");
}

#[test]
fn merge_and_diff_need_no_state_or_configuration() {
    let sandbox = Sandbox::new();
    fs::write(sandbox.path("fpd.toml"), "not toml").unwrap();
    sandbox.write_model("a", &[job("/bin/app", "/app", 10), job("/bin/a\x1b", "/a", 1)]);
    sandbox.write_model("b", &[job("/bin/app", "/app", 11)]);
    assert!(sandbox.ok("merge a b -o ab.zst").contains("3 jobs of 2 models into 2 jobs"));
    sandbox.ok("merge b a -o ba.zst");
    assert_eq!(
        fs::read(sandbox.path("ab.zst")).unwrap(),
        fs::read(sandbox.path("ba.zst")).unwrap()
    );

    assert_eq!(sandbox.json("diff a ab.zst --json")["changed"][0]["count"], 4);
    let said = sandbox.ok("diff a b");
    assert!(said.contains("- a\\x1b (uid 7)") && said.contains("    + /app/10\n"), "{said}");
    assert!(sandbox.ok("diff a a").contains("0 changed, 2 unchanged"));
    sandbox.fails("merge a fpd.toml -o out", "cannot read fpd.toml: it is not an fpd model");
    assert!(!sandbox.path("state").exists() && !sandbox.path("out").exists());
}

#[test]
fn paths_are_mapped_on_import_and_export_and_a_map_that_does_nothing_fails() {
    let sandbox = Sandbox::new();
    sandbox.write_model("m", &[job("/ci/app/bin/app", "/ci/app", 3)]);
    sandbox.fails("import m --map /ci/ap=/srv", "no path under /ci/ap;");
    sandbox.ok("import m --map /ci/app/=/srv/one --name nightly");
    let known = &sandbox.json("show state/model --json")["jobs"][0];
    assert_eq!([&known["program"], &known["model"]], ["/srv/one/bin/app", "nightly"]);

    sandbox.fails("export -o out --map /ci=/srv", "no path under /ci;");
    let exported = sandbox.ok("export -o - --map /srv/one=/opt/two");
    assert!(exported.contains("/opt/two/2") && !exported.contains("/srv/"), "{exported}");
    assert!(!exported.contains("nightly"));
}

#[test]
fn an_export_fails_if_it_is_empty_or_has_lost_a_chosen_program() {
    let sandbox = Sandbox::new();
    fs::write(sandbox.path("out"), "earlier").unwrap();
    sandbox.write_model("m", &[job("/home/someone-else/app", "/opt/app", 3)]);
    sandbox.ok("import m");
    sandbox.fails("export -o out", "--all-homes");

    let interpreted = job("/opt/interpreter", "/home/someone-else/site", 3);
    sandbox.write_model("m", &[job("/opt/plain", "/opt/app", 3), interpreted]);
    sandbox.ok("import m");
    for lost in ["app", "interpreter"] {
        let line = format!("export -o out --program plain --program {lost}");
        sandbox.fails(&line, &format!("{lost} is private"));
    }
    assert_eq!(fs::read_to_string(sandbox.path("out")).unwrap(), "earlier");
    assert!(sandbox.ok("export -o out").contains("left out 2 jobs and 6 files"));
    assert!(sandbox.ok("export -o out --program app --all-homes").contains("exported 1 job"));
}

#[test]
fn imports_into_a_stopped_daemons_model_may_run_at_once() {
    let sandbox = Sandbox::new();
    let start = |number: u32| {
        let jobs: Vec<_> = (0..20).map(|it| job(&format!("/m{number}-{it}"), "/lib", 50)).collect();
        sandbox.write_model(&number.to_string(), &jobs);
        sandbox.command(&format!("import {number}")).spawn().unwrap()
    };
    for import in (0..8).map(start).collect::<Vec<_>>() {
        let output = import.wait_with_output().unwrap();
        assert!(output.status.success(), "{}", printed(&output));
    }
    assert!(sandbox.ok("show state/model").contains("160 jobs"));
}

#[test]
fn an_import_that_fails_says_why_and_changes_nothing() {
    let sandbox = Sandbox::new();
    sandbox.write_model("m", &[job("/bin/app", "/app", 3)]);
    sandbox.ok("import m");
    let before = fs::read(sandbox.path("state/model")).unwrap();
    fs::write(sandbox.path("fpd.toml"), "budget.model = '1 MiB'\nexclude.programs = ['/no']")
        .unwrap();

    sandbox.fails("import absent\x1b[31m", "absent\\x1b[31m");
    sandbox.fails("import m --name=", "--name is empty");
    sandbox.write_model("empty", &[]);
    sandbox.fails("import empty", "it has no jobs");
    let many: Vec<_> = (0..1000).map(|it| job(&format!("/bin/{it}"), "/lib", 10)).collect();
    sandbox.write_model("large", &many);
    sandbox.fails("import large", "of its 1000 jobs fit in budget.model");
    let header = r#"{"format":"fpd-model","version":3}"#;
    for (text, cause) in [
        ("PID COMM FD ERR PATH\n7 cat 3 0 /a\n".into(), "1 open but no exec"),
        ("cat(7): O /a\n".into(), "1 open but no exec"),
        ("7 getpid() = 7\n".into(), "no successful open or exec"),
        ("7 execve(\"/no\", [], 0) = 0\n7 open(\"/a\", O_RDONLY) = 3\n".into(), "excludes"),
        (format!("{header}\n{{\"entries\":[{}]}}\n", "{},".repeat(500_000)), "far too many"),
        (format!("{header}\n{{\"extents\":[{}]}}\n", "[],".repeat(700_000)), "far too many"),
        (
            format!("{header}\n{{\"program\":\"{}\"}}\n", "x".repeat(2 << 20)),
            "longer than any path",
        ),
    ] {
        fs::write(sandbox.path("bad"), text).unwrap();
        sandbox.fails("import bad", cause);
    }
    assert_eq!(fs::read(sandbox.path("state/model")).unwrap(), before);
}
