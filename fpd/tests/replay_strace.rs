//! The real strace, in every spelling, on one program whose opens are known.

use std::collections::BTreeMap;
use std::ffi::OsStr;
use std::fs::{self, File};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::process::{Command, Stdio};

use rustix::fs::{Mode, OFlags, openat};
use serde_json::Value;

const ODD_NAME: &[u8] = b"mark \"odd\\) = 3 <\n\xff>";

/// Set when this test runs itself as the traced program.
const TRACED: &str = "FPD_TEST_TRACED";

fn traced_program() {
    std::env::set_current_dir("inner").unwrap();
    eprintln!("a line of output");
    File::open("mark-first").unwrap();
    assert!(File::open("mark-missing").is_err());
    eprint!("a prompt: ");
    std::thread::spawn(|| File::open(OsStr::from_bytes(ODD_NAME)).unwrap()).join().unwrap();
    let outer = File::open("..").unwrap();
    openat(&outer, "mark-outer", OFlags::RDONLY, Mode::empty()).unwrap();
    let script = "cat mark-first >&2; (cd .. && exec cat ./mark-outer >&2)";
    assert!(Command::new("/bin/sh").args(["-c", script]).status().unwrap().success());
}

/// For each marked file that was opened, the program that did it and the path from `root`.
fn marked_opens(trace: &Path, root: &Path) -> Vec<String> {
    let fpd = Command::new(env!("CARGO_BIN_EXE_fpd"))
        .args(["convert", "--jsonl", "-o", "-"])
        .arg(trace)
        .output()
        .unwrap();
    assert!(fpd.status.success(), "{fpd:?}");
    let (mut programs, mut opens) = (BTreeMap::<u64, String>::new(), Vec::new());
    for line in String::from_utf8(fpd.stdout).unwrap().lines() {
        let event: Value = serde_json::from_str(line).unwrap();
        let (pid, path) =
            (event["pid"].as_u64().unwrap(), event["path"].as_str().unwrap_or_default());
        match event["op"].as_str().unwrap() {
            "exec" => drop(
                programs.insert(pid, if path.ends_with("/cat") { "cat" } else { "main" }.into()),
            ),
            "fork" => {
                drop(programs.insert(event["child"].as_u64().unwrap(), programs[&pid].clone()))
            }
            "open"
                if path.contains("mark")
                    && (path.starts_with(root.to_str().unwrap()) || !path.starts_with('/')) =>
            {
                let path = Path::new(path).strip_prefix(root).unwrap_or(path.as_ref());
                opens.push(format!("{} {}", programs[&pid], path.display()));
            }
            _ => {}
        }
    }
    opens
}

#[test]
#[ignore = "needs strace: run cargo xtask test"]
fn every_spelling_of_strace_gives_the_same_opens() {
    if std::env::var_os(TRACED).is_some() {
        return traced_program();
    }
    let folder = tempfile::tempdir().unwrap();
    let root = folder.path().canonicalize().unwrap();
    fs::create_dir(root.join("inner")).unwrap();
    fs::write(root.join("inner/mark-first"), "text without an end").unwrap();
    fs::write(root.join("inner").join(OsStr::from_bytes(ODD_NAME)), "").unwrap();
    fs::write(root.join("mark-outer"), "more(text\n").unwrap();
    let odd = format!("main inner/{}", String::from_utf8_lossy(ODD_NAME));
    let all = [
        "main inner/mark-first",
        &odd,
        "main mark-outer",
        "cat inner/mark-first",
        "cat mark-outer",
    ];

    let spellings = [
        "",
        "-t",
        "-tt",
        "-ttt",
        "-r",
        "-T",
        "-y",
        "-yy",
        "-Y",
        "-i",
        "-n",
        "-x",
        "-xx -y",
        "-q",
        "-qq",
        "-v -s 999",
        "-a 0",
        "-X raw",
        "-X verbose -y",
        "-C",
        "-z",
        "-e trace=%file,%process",
        "--timestamps=unix,ns",
        "-r -ttt -T -yy -Y -i -n",
    ];
    for options in spellings {
        for (mode, trace) in [("-f", "stderr"), ("-f -o log", "log"), ("-ff -o ff/log", "ff")] {
            // strace refuses this pair.
            if options == "-C" && mode.starts_with("-ff") {
                continue;
            }
            fs::create_dir(root.join("ff")).unwrap();
            let status = Command::new("strace")
                .args(mode.split_whitespace().chain(options.split_whitespace()))
                .arg(std::env::current_exe().unwrap())
                .args(["--include-ignored", "--nocapture", "every_spelling"])
                .env(TRACED, "1")
                .current_dir(&root)
                .stdout(Stdio::null())
                .stderr(File::create(root.join("stderr")).unwrap())
                .status();
            assert!(status.expect("strace is installed").success(), "{mode} {options}");
            assert_eq!(marked_opens(&root.join(trace), &root), all, "strace {mode} {options}");
            fs::remove_dir_all(root.join("ff")).unwrap();
        }
        let mut alone = Command::new("strace");
        alone
            .args(options.split_whitespace())
            .args(["cat", "inner/mark-first", "inner/../mark-outer"])
            .current_dir(&root);
        let both = File::create(root.join("stderr")).unwrap();
        assert!(alone.stdout(both.try_clone().unwrap()).stderr(both).status().unwrap().success());
        assert_eq!(marked_opens(&root.join("stderr"), &root), all[3..], "strace {options}");
    }
}
