//! What the real tracers printed for one shell script, and strace's lines as logs keep them.
//!
//! The recordings are from Debian 12's strace, fatrace, libbpf-tools, bpftrace and perf. The script
//! changes to `/srv/demo`, has `my cat` read two files and miss a third, writes `out.txt`, and has
//! `cat` read `notes.txt` by its relative name.

use super::*;

macro_rules! recording {
    ($name:literal) => {
        include_str!(concat!("../../../tests/fixtures/tools/", $name, ".txt"))
    };
}

const STRACE: &str = recording!("strace");

/// Each open of one of the script's text files, with the name of its process.
fn text_files(events: &[Event]) -> Vec<String> {
    let opened = |event: &Event| match &event.op {
        Op::Open(file) if file.path.ends_with(b".txt") && !file.path.starts_with(b"/tmp") => {
            Some(String::from_utf8([event.comm.as_bytes(), b": ", &file.path].concat()).unwrap())
        }
        _ => None,
    };
    events.iter().filter_map(opened).collect()
}

fn refusal(bytes: impl AsRef<[u8]>) -> String {
    let reader = Reader::new("a\x1b[2Jb", Cursor::new(bytes.as_ref().to_vec()));
    let refusal = match reader {
        Ok(mut reader) => {
            reader.by_ref().for_each(drop);
            reader.explain_emptiness()
        }
        Err(error) => format!("{error:#}"),
    };
    assert!(!refusal.contains(char::is_control), "{refusal}");
    refusal
}

#[test]
fn each_tool_gives_the_scripts_opens_however_its_output_was_saved() {
    for (recording, format, last) in [
        (recording!("fatrace"), "fatrace", "/srv/demo/notes.txt"),
        (recording!("fatrace-t"), "fatrace", "/srv/demo/notes.txt"),
        (recording!("fatrace-tt"), "fatrace", "/srv/demo/notes.txt"),
        (recording!("opensnoop"), "opensnoop", "notes.txt"),
        (recording!("opensnoop").split_once('\n').unwrap().1, "opensnoop", "notes.txt"),
        (recording!("opensnoop-TUe"), "opensnoop", "notes.txt"),
        (recording!("opensnoop-bpftrace"), "opensnoop", "notes.txt"),
        (recording!("perf"), "perf trace", "/srv/demo/notes.txt"),
    ] {
        let logged: String =
            recording.lines().map(|line| format!("2031-05-06T07:08:09Z {line}\n")).collect();
        let mut texts =
            vec![recording.into(), format!("\u{feff}{}", recording.replace('\n', "\r\n\r\n"))];
        texts.push(recording.lines().map(|line| format!("\x1b[32m{line}\x1b[0m\n")).collect());
        // Without its header, opensnoop's columns cannot be told from a prefix.
        texts
            .extend((format != "opensnoop" || recording.starts_with(['P', 'T'])).then_some(logged));
        for text in texts {
            assert_eq!(Reader::new("x", Cursor::new(text.clone())).unwrap().format(), format);
            let (events, warnings) = read(&text).unwrap();
            let said = [
                "my cat: /srv/demo/notes.txt",
                "my cat: /srv/demo/two words.txt",
                "sh: /srv/demo/out.txt",
                &format!("cat: {last}"),
            ];
            assert_eq!(text_files(&events), said, "{text}");
            assert_eq!(warnings, [""; 0], "{text}");
        }
    }
}

#[test]
fn optional_columns_give_times_users_and_flags() {
    let first = |text: &str| read(text).unwrap().0.remove(0);
    assert_eq!(first(recording!("fatrace-tt")).ts, 1_798_120_198_024_621_000);
    assert_eq!(first(recording!("fatrace-t")).ts, 49_798_044_201_000);
    let open = first("(sd-pam)(7) [12:34]: RO /a (deleted)\n");
    assert_eq!((open.pid, open.uid, open.comm), (7, 12, Comm::new(b"(sd-pam)")));
    assert_eq!(brief(&[open]), ["7 open /a"]);

    let open = first(recording!("opensnoop-TUe"));
    assert_eq!(open.ts, 50_329_000_000_000);
    assert!(matches!(open.op, Op::Open(file) if file.flags == Flags::WRITE_ONLY));
    let open =
        first("TIME(s) UID TID COMM FD ERR FLAGS MODE PATH\n1.5 12 7 pool 2 3 0 00 n/a /a 1 0\n");
    assert_eq!((open.ts, open.uid, open.comm), (1_500_000_000, 12, Comm::new(b"pool 2")));
    assert_eq!(brief(&[open]), ["7 open /a 1 0"]);
}

#[test]
fn perf_trace_gives_forks_execs_and_exits_and_names_the_paths_that_it_lacks() {
    let mut said = clean(recording!("perf"));
    said.retain(|line| !line.contains("open"));
    let expected = "129 exec /bin/sh, 129 fork 130, 130 exec /srv/demo/my cat, 130 exit, \
        129 fork 131, 131 exec /usr/bin/cat, 131 exit, 129 exit";
    assert_eq!(said.join(", "), expected);
    assert!(clean(recording!("perf-one-thread")).contains(&"1 open /srv/demo/notes.txt".into()));
    let quoted = "0.1 ( 0.1 ms): a/b/7 openat(dfd: 4</x>, filename: \"y, z\", flags: RDONLY) = 3\n";
    assert_eq!(clean(quoted), ["7 open /x/y, z"]);

    let (events, warnings) = read(recording!("perf-clones")).unwrap();
    let count = |word| brief(&events).iter().filter(|line| line.contains(word)).count();
    assert_eq!((count("fork"), count("exec"), count("exit")), (5, 2, 6));
    assert!(warnings.concat().starts_with("skipped 1 line, because line 14 has no path"));
    assert!(refusal(recording!("perf-addresses")).contains("a perf that prints paths"));
}

#[test]
fn strace_reads_alike_behind_any_prefix() {
    let prefixes: [fn(usize, &str) -> String; 19] = [
        |n, line| format!("2031-05-06T07:08:{:02}.1234567Z {line}", n % 60),
        |n, line| format!("2031-05-06T07:08:{:02} {line}", n % 60),
        |n, line| format!("2031-05-06 07:08:09,{n:03} INFO {line}"),
        |n, line| format!("May 06 07:08:{:02} {line}", n % 60),
        |_, line| format!("May  6 07:08:09 host strace[99]: {line}"),
        |_, line| format!("strace: {line}"),
        |n, line| format!("[{n:5}.000000] sh[99]: {line}"),
        |_, line| format!("2031-05-06T07:08:09.1+02:00 stderr F {line}"),
        |n, line| format!("#12 {n}.345 {line}"),
        |_, line| format!("\x1b[36mweb-1  |\x1b[0m {line}"),
        |_, line| format!("test(linux)\tRun it\t{line}"),
        |_, line| format!("> > {line}"),
        |_, line| format!(">{line}"),
        |_, line| format!("+{line}"),
        |n, line| format!("{n:6}\t{line}"),
        |n, line| format!("{n}:{line}"),
        |n, line| format!("logs/run.txt:{n}:{line}"),
        |_, line| serde_json::json!({"log": format!("{line}\n"), "stream": "stderr"}).to_string(),
        |_, line| serde_json::json!({"MESSAGE": line, "_PID": "99"}).to_string(),
    ];
    let in_a_file = "70 execve(\"/a\", [], 0x1) = 0\n70 vfork( <unfinished ...>\n\
        71    10:00:00.5 open(\"/b\", O_RDONLY) = 3\n70 <... vfork resumed>) = 71\n71 +++ exited with 0 +++\n";
    let behind = |log: &str, prefix: fn(usize, &str) -> String| -> String {
        log.lines().enumerate().map(|(n, line)| prefix(n + 1, line) + "\n").collect()
    };
    for log in [STRACE, strace::TANGLED, in_a_file] {
        for prefix in prefixes {
            assert_eq!(clean(behind(log, prefix)), clean(log), "{}", prefix(1, "…"));
        }
    }
    assert_eq!(clean(STRACE).iter().filter(|line| line.contains("/srv/demo/")).count(), 5);

    // With only a blank after it, a line's number can be told from a pid only beside one.
    let numbered = |n, line: &str| format!("{n} {line}");
    assert_eq!(clean(behind(in_a_file, numbered)), clean(in_a_file));
    assert!(read(behind(STRACE, numbered)).unwrap().1.concat().contains("numbered"));
    let dated = |_, line: &str| format!("Tue May  6 07:08:09 2031 {line}");
    assert_eq!(clean(behind(in_a_file, dated)), clean(in_a_file));
    assert!(read(behind(STRACE, dated)).unwrap().1.concat().contains("end in a number"));
}

#[test]
fn a_trace_without_opens_is_told_how_to_record_them() {
    for (text, advice) in [
        ("7 getpid() = 7\n7 open(\"/a\", O_RDONLY) = -1 ENOENT\n", "trace=%file"),
        ("% time     seconds  usecs/call     calls    errors syscall\n", "`strace -c`"),
        ("cat(7): R /a\n", "--filter=O"),
        ("PID    COMM               FD ERR PATH\n", "without `-x`"),
    ] {
        let refusal = refusal(text);
        assert!(refusal.contains(advice) && !refusal.contains("empty"), "{refusal}");
    }
}

#[test]
fn archives_and_other_compression_are_named() {
    let tar = |magic: &[u8]| [&[0; 257][..], magic, &[0; 247], STRACE.as_bytes()].concat();
    for (bytes, kind) in [
        (b"\xfd7zXZ\0\0\x04".to_vec(), "xz"),
        (b"BZh91AY&SY".to_vec(), "bzip2"),
        ([b"PK\x03\x04\n", STRACE.as_bytes()].concat(), "zip"),
        (tar(b"ustar  \0"), "tar"),
        (gzip(&tar(b"ustar\x0000")), "tar"),
        (gzip(&gzip(STRACE.as_bytes())), "twice"),
    ] {
        let refusal = refusal(bytes);
        assert!(refusal.contains("it is ") && refusal.contains(kind), "{refusal}");
    }
}
