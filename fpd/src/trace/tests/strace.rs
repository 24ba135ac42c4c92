//! Orders of lines that the real strace gives only now and then. `tests/replay_strace.rs` runs it.

use super::*;

/// `strace -f` on standard error, with a child and a grandchild that run before their parents return.
pub const TANGLED: &str = r#"execve("/bin/sh", ["sh"], 0x1 /* 1 var */) = 0
chdir("/srv") = 0
vfork(strace: Process 11 attached
 <unfinished ...>
[pid    11] clone(child_stack=NULL, flags=SIGCHLD <unfinished ...>
strace: Process 12 attached
[pid    12] openat(AT_FDCWD, "a", O_RDONLY <unfinished ...>
[pid    12] <... openat resumed>)       = 3
[pid    12] +++ exited with 0 +++
[pid    11] <... clone resumed>, child_tidptr=0x1) = 12
[pid    11] execve("/bin/cat", ["cat"], 0x1 /* 1 var */ <unfinished ...>
[pid    10] <... vfork resumed>)        = 11
[pid    10] openat(AT_FDCWD, "fifo", O_RDONLY <unfinished ...>
[pid    11] <... execve resumed>)       = 0
[pid    11] +++ killed by SIGKILL +++
<... openat resumed>)                   = 3
--- SIGCHLD {si_signo=SIGCHLD, si_pid=11} ---
+++ exited with 0 +++
"#;

#[test]
fn children_follow_their_forks_and_the_first_process_learns_its_pid() {
    let said = [
        "10 exec /bin/sh",
        "10 fork 11",
        "11 fork 12",
        "12 open /srv/a",
        "12 exit",
        "11 exec /bin/cat",
        "11 exit",
        "10 open /srv/fifo",
        "10 exit",
    ];
    assert_eq!(clean(TANGLED), said);
    let quiet = TANGLED
        .replace("strace: Process 11 attached\n", "")
        .replace("strace: Process 12 attached\n", "");
    assert_eq!(clean(quiet), said);
}

#[test]
fn a_child_follows_its_fork_where_calls_are_printed_only_as_they_return() {
    let text = "10 chdir(\"/srv\") = 0\n11 creat(\"a\", 0) = 3\n10 vfork() = 11\n";
    assert_eq!(clean(text), ["10 fork 11", "11 open /srv/a"]);
}

#[test]
fn a_line_without_a_pid_belongs_to_the_task_that_is_left() {
    let text = "fork() = 11\n[pid 10] +++ exited with 0 +++\nopen(\"/a\", O_RDONLY) = 3\n+++ exited with 0 +++\n";
    assert_eq!(clean(text), ["10 fork 11", "10 exit", "11 open /a", "11 exit"]);
    let attached = "/usr/bin/strace: Process 7 attached\nopen(\"/a\", O_RDONLY) = 3\nstrace: Process 7 detached\n";
    assert_eq!(clean(attached), ["7 open /a"]);
    assert_eq!(clean("fork() = 11\nopen(\"/a\", O_RDONLY) = 3\n"), ["1 fork 11", "1 open /a"]);
}

#[test]
fn a_thread_shares_its_process_also_before_its_clone_returns_and_when_it_execs() {
    let text = r#"10 clone3({flags=CLONE_VM|CLONE_THREAD} <unfinished ...>
        11 chdir("/srv") = 0
        10 <... clone3 resumed> => {parent_tid=[11]}, 88) = 11
        10 open("a", O_RDONLY) = 3
        11 execve("b", ["b"], 0x1 /* 1 var */ <pid changed to 10 ...>
        10 +++ superseded by execve in pid 11 +++
        10 <... execve resumed>) = 0"#;
    assert_eq!(clean(text), ["10 open /srv/a", "10 exec /srv/b"]);
}

#[test]
fn a_log_that_went_through_grep_keeps_its_forks_and_threads() {
    let text = r#"[pid 10] clone3({flags=CLONE_THREAD}strace: Process 11 attached
        [pid 11] open("/a", O_RDONLY) = 3
        [pid 10] vfork(strace: Process 12 attached
        [pid 12] open("/b", O_RDONLY) = 3
        [pid 10] <... vfork resumed>) = 12"#;
    assert_eq!(clean(text), ["10 open /a", "10 fork 12", "12 open /b"]);
}

#[test]
fn the_programs_output_may_land_before_within_or_between_calls() {
    let text = r#"[pid 10] getpid() = 10
        [pid 10] write(1, "open(\"/no\") = 3\n", 16hello
        ) = 16
        name? [pid 10] open("/a", O_RDONLY) = 3
        2 lines(s) [pid 10] open("/[pid 3] x(", O_RDONLY) = 3
        [pid 10] open("/b", O_RDONLYsay "when
        print(x)
        ) = 3
        working...openat(AT_FDCWD, "/c", O_RDONLY) = 3
        Traceback: open("/no")
"#;
    let (events, warnings) = read(text).unwrap();
    assert_eq!(brief(&events), ["10 open /a", "10 open /[pid 3] x(", "10 open /b", "10 open /c"]);
    assert_eq!(
        warnings,
        ["skipped 2 lines, the first because line 7 is not from strace: print(x)"]
    );
}

#[test]
fn relative_paths_follow_folders_and_descriptors() {
    let text = r#"1 open("./a//b/../c", O_RDONLY) = 3
        1 chdir("/none") = -1 ENOENT (No such file or directory)
        1 open("/usr", O_RDONLY|O_DIRECTORY) = 4
        1 fcntl(4, F_DUPFD_CLOEXEC, 10) = 10
        1 fcntl(3, F_GETFL) = 10
        1 close(4) = 0
        1 openat(10, "lib", O_RDONLY) = 5
        1 openat(4, "lost", O_RDONLY) = 6
        1 fchdir(5) = 0
        1 openat2(AT_FDCWD, "../../../x", {flags=O_RDONLY}, 24) = 7
        1 openat(9</o) = 1 \76>, "y", O_RDONLY) = 8</o/y>
        1 openat(-1, "/z", O_RDONLY) = 9
        1 execveat(7, "", ["x"], NULL, AT_EMPTY_PATH) = 0"#;
    let said = [
        "open a/c",
        "open /usr",
        "open /usr/lib",
        "open lost",
        "open /x",
        "open /o) = 1 >/y",
        "open /z",
        "exec /x",
    ];
    assert_eq!(clean(text), said.map(|what| format!("1 {what}")));
}

#[test]
fn times_go_on_past_midnight_and_uids_follow_setuid() {
    let text = "1 23:59:59.5 creat(\"/a\", 0) = 3\n1 23:59:59.6 setresuid(-1, 5, -1) = 0\n1 23:59:59.6 setuid(7) = 0\n1 00:00:01 creat(\"/a\", 0) = 3\n";
    let events = read(text).unwrap().0;
    assert_eq!((events[1].ts - events[0].ts, events[0].uid, events[1].uid), (1_500_000_000, 0, 7));
}

#[test]
fn a_clone_that_never_returns_holds_back_only_so_many_calls() {
    let opens = "11 open(\"/a\", O_RDONLY) = 3\n".repeat(100_000);
    let text = format!("10 vfork( <unfinished ...>\n{opens}");
    let mut reader = Reader::new("test", Cursor::new(text.clone())).unwrap();
    assert!(reader.next().is_some() && reader.progress().0 < text.len() as u64 * 3 / 4);
    assert_eq!(reader.count(), 99_999);
}

#[test]
fn a_folder_is_merged_by_time_or_else_child_first() {
    let lines = [
        (20, 1, "fork() = 5"),
        (20, 2, "creat(\"/a\", 0) = 3"),
        (5, 3, "creat(\"/b\", 0) = 3"),
        (20, 4, "creat(\"/c\", 0) = 3"),
    ];
    for (timed, said) in [(true, ["20 open /a", "5 open /b"]), (false, ["5 open /b", "20 open /a"])]
    {
        let folder = tempfile::tempdir().unwrap();
        std::fs::write(folder.path().join("README"), "notes").unwrap();
        for (pid, second, call) in lines {
            let file = std::fs::File::options()
                .create(true)
                .append(true)
                .open(folder.path().join(format!("t.{pid}")));
            let time = if timed { format!("10:00:0{second} ") } else { String::new() };
            writeln!(file.unwrap(), "{time}{call}").unwrap();
        }
        let (events, warnings) = drain(Reader::open(folder.path()).unwrap()).unwrap();
        assert_eq!(brief(&events), ["20 fork 5", said[0], said[1], "20 open /c"]);
        assert!(warnings[0].contains("README"));
    }
}

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn any_name_reads_back_under_any_prefix(
        name in prop::collection::vec(prop_oneof![1..b'.', b'0'..=255, prop::sample::select(&b"\"\\)= <>"[..])], 1..30),
        pid in prop::sample::select(&["42 ", "[pid    42] ", "42<a b] > ", "[pid 42<c\\76>] "][..]),
        time in prop::sample::select(&["", "10:00:00 ", "1700000000.5 ", "1700000000 ", "   0.01 ", "10:00:00.1 (+  0.01) "][..]),
        more in prop::sample::select(&["", "[ 257] ", "[ 257] [00007f0c02a001] "][..]),
        style in 0..3,
        interrupted: bool,
    ) {
        let escaped: String = name.iter().map(|&byte| match (style, byte) {
            (0, b'"' | b'\\') => format!("\\{}", char::from(byte)),
            (0, b' '..=b'~') => char::from(byte).into(),
            (1, _) => format!("\\x{byte:02x}"),
            _ => format!("\\{byte:03o}"),
        }).collect();
        let prefix = format!("{pid}{time}{more}");
        let gap = if interrupted { format!(" <unfinished ...>\n{prefix}<... openat resumed>") } else { String::new() };
        let events = read(format!("{prefix}openat(AT_FDCWD, \"/{escaped}\", O_RDONLY{gap}) = 3 <0.01>\n")).unwrap().0;
        prop_assert_eq!(brief(&events), [format!("42 open /{}", crate::text::escape(&name))]);
    }
}
