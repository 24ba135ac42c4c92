//! Text that tracers put before and after a path or a call, and values of the wrong type.

use super::*;

/// The events, and the one warning.
fn warned(text: &str) -> (Vec<String>, String) {
    let (events, mut warnings) = read(format!("{text}\n")).unwrap();
    assert_eq!(warnings.len(), 1, "{text}: {warnings:?}");
    (brief(&events), warnings.remove(0))
}

#[test]
fn what_a_tracer_is_known_to_add_is_taken_off() {
    for line in [
        "a(7): O   PATH exe=/opt/my tool",
        "a(7) [1:1]: RO  PATH (deleted) exe=/opt/a (deleted)",
        "a(7): O   PATH, parents=(pid=6 comm=sh),(pid=1 comm=init)",
        "10:00:00.5 a(7): O   PATH exe=/opt/a, parents=(pid=1 comm=init exe=/sbin/init)",
        "1.5 ( 0.1 ms): a/7 open(filename: PATH            ) = 3",
        "1.5 ( 0.1 ms): a/7 open(filename: \"PATH\"        ) = 3",
        "1.5 ( 0.1 ms): a/7 open(filename: \"PATH\" <note>, flags: RDONLY) = 3",
        "1.5 (       ): a/7 open(filename: PATH   ) ...\n1.5 ( 0.1 ms): a/7  ... [continued]: open()) = 3",
        "1.5 ( 0.1 ms): a/7 openat2(dfd: CWD, filename: PATH, usize: 24) = 3",
        "PID COMM FD ERR PATH/CALLER\n7 a 3 0 PATH",
        "7 [user_t] open(\"PATH\" [etc_t], O_RDONLY) = 3 [etc_t]",
        "7     [u:r:a_t:s0-s0:c0.c1023] 10:00:00.5 [ 257] open(\"PATH\", O_RDONLY) = 3",
        "7 10:00:00.5 [a_t!!b_t] open(\"PATH\", O_RDONLY) = 3",
        "[pid     7] [u:r:a_t:s0:c1,c2] openat(4</> [u:o:b_t:s0:c1,c2], \"PATH\", O_RDONLY) = 3",
        "[info] 7 open(\"PATH\", O_RDONLY) = 3",
        "2031 [info] [pid 7] open(\"PATH\", O_RDONLY) = 3",
        r#"{"comm":"a","pid":7,"types":"RO","path":"PATH","exe":"/a","parents":[{"pid":1}]}"#,
        r#"{"op":"open","pid":7,"path":"PATH","message":"no log's"}"#,
    ] {
        for path in ["/srv/a.conf", "/srv/two words (1), 2=b.txt"] {
            let text = line.replace("PATH/CALLER", "HEADING").replace("PATH", path);
            let text = text.replace("HEADING", "PATH/CALLER") + "\n";
            let in_docker = |line| format!("{}\n", serde_json::json!({"log": format!("{line}\n")}));
            for text in [text.lines().map(in_docker).collect(), text] {
                assert_eq!(clean(&text), [format!("7 open {path}")], "{text}");
            }
        }
    }
}

#[test]
fn other_text_beside_a_path_or_call_is_warned_of() {
    for suffix in [" cgroup=/a", ", size: 12", "\tmore", "   12", " [etc_t]", " -> b", " /other"] {
        for line in ["a(7): O /a#", "7 a 3 0 /a#", "1.5 ( 0.1 ms): a/7 open(filename: /a#) = 3"] {
            assert!(warned(&line.replace('#', suffix)).1.contains("joined 1 of the paths"));
        }
    }
    assert!(warned("1000  7    cat    3   0 /a").1.contains("header"));
    for start in ["7 {news}", "[pid 7] {news}"] {
        assert!(warned(&format!("{start} open(\"/a\", O_RDONLY) = 3")).1.contains("unknown text"));
    }
    for path in ["\"/cut\"...", "0x7f10     "] {
        let (events, warning) = warned(&format!("1.5 ( 0.1 ms): a/7 open(filename: {path}) = 3"));
        assert!(events.is_empty() && warning.starts_with("skipped 1 line"));
    }
}

#[test]
fn a_child_in_another_pid_namespace_goes_by_the_number_on_its_lines() {
    let log = "7 vfork() = 2 /* 8 in strace's PID NS */\n8 open(\"/a\", O_RDONLY) = 3\n";
    assert_eq!(clean(log), ["7 fork 8", "8 open /a"]);
}

#[test]
fn fatrace_reads_alike_as_text_and_as_json() {
    let text = b"1798120198.024621 caf\xe9(7) [12:34]: RO  /\xff\n1798120199.000001 b(8): W /b\n";
    let json = r#"{"timestamp":1798120198.024621,"comm_raw":[99,97,102,233],"pid":7,"uid":12,"gid":34,"types":"RO","device":{"major":8,"minor":2},"inode":5,"path_raw":[47,255]}
        {"timestamp":"10:00:00.5","comm":"b","pid":8,"types":"W","path":"/b"}
        "#;
    assert_eq!(read(json).unwrap(), read(text).unwrap());
    assert!(warned(r#"{"pid":7,"types":"O","inode":5}"#).1.contains("has no path"));
}

#[test]
fn a_json_value_of_another_type_is_read_or_warned_of() {
    let open = |keys: &str| format!("{{\"op\":\"open\",\"pid\":7,\"path\":\"/a\",{keys}}}\n");
    let proper = read(open(r#""size":4096,"mtime":-5,"named_by":9,"flags":["cold","private"]"#));
    for keys in [
        r#""size":"4096","mtime":"-5","named_by":" 9","flags":"cold,private""#,
        r#""size":4096.0,"mtime":-4.5,"named_by":9e0,"flags":"COLD|PRIVATE","count":null"#,
    ] {
        assert_eq!(&read(open(keys)).unwrap(), proper.as_ref().unwrap());
    }
    for keys in [r#""size":"4 KiB""#, r#""size":-1"#, r#""mtime":"today""#, r#""flags":64"#] {
        let (events, warning) = warned(&open(keys));
        assert_eq!(events, ["7 open /a"]);
        assert!(warning.contains(keys.split('"').nth(1).unwrap()), "{warning}");
    }
}

#[test]
fn json_that_is_not_in_lines_is_told_how_to_get_there() {
    for text in ["[\n {\n \"op\": \"exit\"\n }\n]\n", "{\n \"op\": \"exit\"\n}\n", "[{\"pid\":1}]"]
    {
        assert!(format!("{:#}", read(text).unwrap_err()).contains("jq -c"), "{text}");
    }
}
