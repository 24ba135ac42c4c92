use proptest::prelude::*;
use serde_json::Value;

use super::launches::{Launch, Sorter};
use super::report::Report;
use super::timeline;
use crate::trace::{Cause, Comm, Event, File, Op, Prefetch, Wait};

const MS: u64 = 1_000_000;

fn at(millis: u64, pid: u32, op: Op) -> Event {
    Event { ts: millis * MS, pid, uid: 0, comm: Comm::default(), op }
}

fn file(path: &str, ino: u64) -> File {
    File { ino, ..File::named(path.as_bytes()) }
}

fn exec(millis: u64, pid: u32, path: &str) -> Event {
    at(millis, pid, Op::Exec(file(path, 0)))
}

fn wait(from: u64, to: u64, pid: u32, cause: Cause, file: File, missed_pages: u32) -> Event {
    let wait = Wait { nanos: (to - from) * MS, thread: pid, cause, missed_pages, file };
    at(to, pid, Op::Wait(Box::new(wait)))
}

fn read(from: u64, to: u64, pid: u32, path: &str) -> Event {
    wait(from, to, pid, Cause::Read, file(path, 0), 1)
}

fn prefetch(millis: u64, pid: u32, path: &str) -> Event {
    let read = Prefetch { file: file(path, 0), bytes: 4096, source: "planner".into() };
    at(millis, pid, Op::Prefetch(Box::new(read)))
}

fn launches(events: &[Event], begins_launch: impl Fn(&[u8]) -> bool) -> Vec<Launch> {
    let mut sorter = Sorter::new(begins_launch);
    events.iter().for_each(|event| sorter.add(event));
    let mut launches = sorter.finish();
    launches.iter_mut().for_each(|launch| launch.cut(launch.end));
    launches
}

fn report(events: &[Event]) -> Report {
    Report::of(&launches(events, |_| true)[0], None)
}

fn millis(seconds: f64) -> u64 {
    (seconds * 1e3).round() as u64
}

fn files(report: &Report) -> Vec<(&str, Cause, u64)> {
    report.files.iter().map(|it| (&*it.path, it.cause, millis(it.total.waited_seconds))).collect()
}

#[test]
fn waits_side_by_side_share_their_time() {
    let report = report(&[
        exec(0, 1, "/make"),
        at(0, 1, Op::Fork { child: 2 }),
        read(0, 60, 1, "/a"),
        read(20, 100, 2, "/b"),
        at(200, 1, Op::Exit),
    ]);
    assert_eq!((millis(report.seconds), millis(report.waited_seconds)), (200, 100));
    assert_eq!(files(&report), [("/b", Cause::Read, 60), ("/a", Cause::Read, 40)]);
}

#[test]
fn an_exec_and_a_fault_get_their_files_name_and_the_launch_begins_with_the_exec_call() {
    let report = report(&[
        wait(100, 110, 1, Cause::Lookup, file("/bin", 0), 1),
        wait(110, 130, 1, Cause::Exec, File::default(), 1),
        exec(130, 1, "/bin/app"),
        at(131, 1, Op::Open(file("/lib", 7))),
        wait(140, 170, 1, Cause::Fault, file("", 7), 1),
        wait(170, 175, 1, Cause::Read, file("/lib", 7), 1),
        wait(175, 176, 1, Cause::Fault, file("", 8), 1),
    ]);
    assert_eq!(millis(report.seconds), 76);
    let expected = [
        ("/lib", Cause::Fault, 35),
        ("/bin/app", Cause::Exec, 20),
        ("/bin", Cause::Lookup, 10),
        ("", Cause::Fault, 1),
    ];
    assert_eq!(files(&report), expected);
}

#[test]
fn a_launch_has_its_descendants_and_no_process_that_took_one_of_their_numbers() {
    let events = [
        exec(0, 1, "/sh"),
        at(1, 1, Op::Fork { child: 2 }),
        exec(2, 2, "/app"),
        at(3, 2, Op::Fork { child: 3 }),
        read(3, 4, 3, "/child"),
        read(4, 6, 1, "/shell"),
        at(7, 9, Op::Fork { child: 3 }),
        read(7, 8, 3, "/stranger"),
    ];
    assert_eq!(files(&report(&events)).len(), 2);
    let of_app = launches(&events, |path| path == b"/app");
    assert_eq!(files(&Report::of(&of_app[0], None)), [("/child", Cause::Read, 1)]);
}

#[test]
fn the_advice_follows_the_kind_of_wait() {
    let waited = |cause, pages| wait(0, 90, 1, cause, file("/data", 0), pages);
    for (events, advice) in [
        (vec![read(0, 1, 1, "/data")], "hardly held it up"),
        (vec![waited(Cause::Lookup, 1)], "search paths"),
        (vec![waited(Cause::Read, 1)], "1 small file, at 90 ms"),
        (vec![waited(Cause::Read, 2304)], "came at 100.0 MiB/s"),
        (vec![waited(Cause::Read, 0)], "direct I/O"),
        (vec![waited(Cause::Fault, 9)], "1 mapped file"),
        (vec![prefetch(0, 1, "/data"), waited(Cause::Read, 0)], "too late"),
        (
            vec![read(0, 30, 1, "/é/b/1"), read(30, 60, 1, "/é/b/2"), read(60, 90, 1, "/é/3")],
            "67% of the waiting is under /é/b.",
        ),
    ] {
        let report =
            report(&[&[exec(0, 1, "/app")], &events[..], &[at(100, 1, Op::Exit)]].concat());
        assert!(report.advice.concat().contains(advice), "{advice}: {:?}", report.advice);
    }
}

#[test]
fn the_timeline_has_waits_and_prefetches_in_microseconds_and_names_stay_text() {
    let events = [exec(5, 1, "/app"), prefetch(6, 1, "/a\"\x1b"), read(7, 10, 1, "/a\"\x1b")];
    let launch = &launches(&events, |_| true)[0];
    let (mut json, mut text) = (Vec::new(), Vec::new());
    timeline::write(launch, &mut json).unwrap();
    Report::of(launch, None).print(&mut text).unwrap();

    let json: Value = serde_json::from_slice(&json).unwrap();
    let events = json["traceEvents"].as_array().unwrap();
    let of = |category| events.iter().find(|event| event["cat"] == category).unwrap();
    assert_eq!((&of("wait")["ts"], &of("wait")["dur"]), (&2000.0.into(), &3000.0.into()));
    assert_eq!(of("prefetch")["ts"], 1000.0);
    assert!(
        events
            .iter()
            .any(|it| it["tid"] == of("prefetch")["tid"] && it["args"]["name"] == "planner")
    );
    assert!(!text.contains(&0x1b));
}

fn any_event() -> impl Strategy<Value = Event> {
    let time = || prop_oneof![0..50u64, Just(u64::MAX)];
    let op = prop_oneof![
        Just(Op::Exec(file("/app", 1))),
        Just(Op::Exit),
        (0..4u32).prop_map(|child| Op::Fork { child }),
        (time(), 0..Cause::ALL.len()).prop_map(|(nanos, cause)| {
            let (cause, file) = (Cause::ALL[cause], file("", 1));
            Op::Wait(Box::new(Wait { nanos, thread: 0, cause, missed_pages: u32::MAX, file }))
        }),
    ];
    (time(), 0..4u32, op).prop_map(|(ts, pid, op)| Event { ts, ..at(0, pid, op) })
}

proptest! {
    #![proptest_config(crate::seeded())]

    #[test]
    fn whatever_the_events_the_files_add_up_to_no_more_than_the_launch(
        events in prop::collection::vec(any_event(), 0..40),
    ) {
        for launch in launches(&events, |_| true) {
            let report = Report::of(&launch, None);
            let of_files: f64 = report.files.iter().map(|it| it.total.waited_seconds).sum();
            let slack = report.seconds * 1e-9;
            prop_assert!((of_files - report.waited_seconds).abs() <= slack);
            prop_assert!(report.waited_seconds <= report.seconds + slack);
            report.print(&mut Vec::new()).unwrap();
            timeline::write(&launch, &mut Vec::new()).unwrap();
        }
    }
}
