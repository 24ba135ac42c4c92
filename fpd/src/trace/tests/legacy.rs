//! DFSTrace and LASR text.

use super::*;

#[test]
fn dfstrace_gives_successful_opens_and_execs_the_uid_of_their_fork() {
    let text = "\
        Dec 31 23:59:59.500000 10 CHDIR /home
        Dec 31 23:59:59.500000 10 CHDIR /gone err 2
        Dec 31 23:59:59.500000 10 FORK user 33 child pid 11
        Jan  1 00:00:00.000000 11 EXECVE /bin/none err 2
        Jan  1 00:00:00.000000 11 LOOKUP bin
        Jan  1 00:00:00.000000 11 EXECVE /bin/ed
        Jan  1 00:00:00.000000 11 OPEN my notes (2) (17) read write
        Jan  1 00:00:00.000000 11 OPEN /none (-13014) read  err 2
        Jan  1 00:00:00.000000 11 CREAT /tmp/e (18)
        Jan  1 00:00:00.000000 12 Syscall Dump
        Jan  1 00:00:00.000000 11 EXIT\n";
    assert_eq!(
        clean(text),
        ["10 fork 11", "11 exec /bin/ed", "11 open /home/my notes (2)", "11 exit"]
    );
    let events = read(text).unwrap().0;
    assert_eq!((events[2].uid, events[1].ts - events[0].ts), (33, 500_000_000));
}

#[test]
fn lasr_names_a_program_until_an_exec_does() {
    let text = r#"
        1 UID 5 PID 10 /opt/my shell A 9.25 open("/none", O_RDONLY, 0) = -1 (2)
        2 UID 5 PID 10 /opt/my shell A 9.25 chdir("/etc") = 0
        3 UID 5 PID 10 /opt/my shell A 9.25 fork() = 11
        4 UID 5 PID 11 /bin/cat B 9.25 execve("/bin/cat") = 0
        5 UID 5 PID 11 cat A 9.25 open("motd", O_RDONLY, 1) = 3
        6 UID 5 PID 11 cat A 9.25 close(3, 1) = 0
        7 UID 5 PID 11 cat B 9.25 exit(0)
        8 UID 0 PID 12 ?? A 9.25 open("/a", O_RDONLY, 1) = 3"#;
    let said = [
        "10 running /opt/my shell",
        "10 fork 11",
        "11 exec /bin/cat",
        "11 open /etc/motd",
        "11 exit",
        "12 open /a",
    ];
    assert_eq!(clean(text), said);
    assert!(matches!(read(text).unwrap().0[2], Event { uid: 5, ts: 9_250_000_000, .. }));
}

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn printed_opens_read_back(opens in prop::collection::vec((any::<u32>(), "(/[a-zé(][a-z0-9 (),=]{0,8}){1,3}"), 1..20)) {
        let said: Vec<String> = opens.iter().map(|(pid, path)| format!("{pid} open {path}")).collect();
        let dfstrace = opens.iter().map(|(pid, path)| format!("Feb 29 01:02:03.4 {pid} OPEN {path} (3) read \n"));
        let lasr = opens.iter().map(|(pid, path)| format!("0 UID 1 PID {pid} ?? A 1.5 open(\"{path}\", O_RDONLY, 0) = 3\n"));
        prop_assert_eq!(&clean(dfstrace.collect::<String>()), &said);
        prop_assert_eq!(&clean(lasr.collect::<String>()), &said);
    }
}
