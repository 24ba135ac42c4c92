//! Small traces whose times can be worked out by hand, and what must hold for any trace.

use proptest::prelude::*;

use super::report::MissReason;
use super::*;
use crate::clock::SECOND;
use crate::trace::{Cause, Comm, File, Flags, Op, PAGE, Touch, Wait};

const MS: u64 = SECOND / 1000;

/// Writes a trace as the probes would.
#[derive(Default)]
struct Trace {
    events: Vec<Event>,
    now: u64,
}

fn file(number: u64, pages: u32) -> File {
    let named = File::named(format!("/app/{number}").as_bytes());
    File { dev: 1, ino: 1 + number, size: u64::from(pages) * PAGE, flags: Flags::TOUCHES, ..named }
}

impl Trace {
    fn add(&mut self, pid: u32, op: Op) -> &mut Self {
        let ts = 1_700_000_000 * SECOND + self.now;
        self.events.push(Event { ts, pid, uid: 0, comm: Comm::new(b"app"), op });
        self
    }

    fn pass(&mut self, nanos: u64) -> &mut Self {
        self.now += nanos;
        self
    }

    fn exec(&mut self, pid: u32) -> &mut Self {
        self.add(pid, Op::Exec(file(0, 1)))
    }

    fn touch(&mut self, pid: u32, number: u64, first: u32, count: u32) -> &mut Self {
        self.add(pid, Op::Touch(Touch { dev: 1, ino: 1 + number, first, count }))
    }

    /// Reads each of these files of one page, with a millisecond of computing after it.
    fn read(&mut self, pid: u32, numbers: impl IntoIterator<Item = u64>) -> &mut Self {
        for number in numbers {
            self.add(pid, Op::Open(file(number, 1))).touch(pid, number, 0, 1).pass(MS);
        }
        self
    }

    fn launch(numbers: impl IntoIterator<Item = u64>) -> Self {
        let mut trace = Self::default();
        trace.exec(1).read(1, numbers).add(1, Op::Exit);
        trace
    }

    fn simulate(&self, disk: &str, model: Option<&Self>) -> Simulation {
        let config = Config::default();
        let model = model.map(|it| train(&Script::new(it.events.clone()).unwrap(), &config));
        let options =
            Options { disk: disk.parse().unwrap(), config, model, only: None, sweep: false };
        run(self.events.clone(), options).unwrap()
    }

    fn on(&self, disk: &str) -> Simulation {
        self.simulate(disk, None)
    }
}

fn millis(seconds: f64) -> u64 {
    (seconds * 1e3).round() as u64
}

fn policy<'a>(simulation: &'a Simulation, name: &str) -> &'a PolicyResult {
    simulation.policies.iter().find(|policy| policy.name == name).unwrap()
}

/// Before the first file: the entries of two folders, one run of inodes, and the program's page.
const START_READS: u64 = 4;

#[test]
fn a_cold_launch_waits_once_for_each_small_file_and_a_plan_removes_most_of_that() {
    let simulation = Trace::launch(1..=100).on("10ms,1GB/s");
    assert_eq!(millis(simulation.warm_seconds), 100);
    assert_eq!(millis(simulation.cold_seconds), 100 + 10 * (100 + START_READS));
    assert_eq!(millis(policy(&simulation, "oracle").seconds), 100 + 10);
    let [plan, alone] = ["lookahead", "composite"].map(|name| policy(&simulation, name));
    assert_eq!(plan.read_bytes, simulation.cold_read_bytes);
    assert!(plan.share_removed > Some(0.9), "{:?}", plan.share_removed);
    // One file ahead, two reads overlap at best.
    assert!((0.2..0.6).contains(&alone.share_removed.unwrap()), "{:?}", alone.share_removed);
    assert_eq!(simulation.assumptions, [""; 0]);
}

#[test]
fn no_policy_beats_a_cap_on_requests_or_on_bytes() {
    for (disk, least) in [("1ms,1GB/s,100iops", 1000), ("1ms,409600B/s", 1000)] {
        let simulation = Trace::launch(1..=100).on(disk);
        assert!(simulation.policies.iter().all(|it| millis(it.seconds) >= least), "{disk}");
    }
}

#[test]
fn a_recording_from_a_slow_disk_gives_the_same_times_as_a_warm_one() {
    let mut cold = Trace::default();
    cold.exec(1);
    for number in 1..=20 {
        let wait = Wait {
            nanos: 7 * MS,
            thread: 1,
            cause: Cause::Read,
            missed_pages: 1,
            file: file(number, 1),
        };
        cold.pass(7 * MS).add(1, Op::Wait(Box::new(wait))).read(1, [number]);
    }
    cold.add(1, Op::Exit);
    let json = |trace: &Trace| serde_json::to_string(&trace.on("2ms,100MB/s")).unwrap();
    assert_eq!(json(&cold), json(&Trace::launch(1..=20)));
}

#[test]
fn children_in_turn_add_their_waits_and_children_side_by_side_share_them() {
    let mut in_turn = Trace::default();
    in_turn.exec(1);
    for (child, files) in [(2, 1..=10), (3, 11..=20)] {
        in_turn.add(1, Op::Fork { child }).read(child, files).add(child, Op::Exit);
    }
    let mut together = Trace::default();
    together.exec(1).add(1, Op::Fork { child: 2 }).add(1, Op::Fork { child: 3 });
    (1..=10).for_each(|number| _ = together.read(2, [number]).read(3, [10 + number]));
    together.add(2, Op::Exit).add(3, Op::Exit);
    let penalty = |trace: &mut Trace| {
        let simulation = trace.add(1, Op::Exit).on("10ms,100GB/s");
        millis(simulation.cold_seconds - simulation.warm_seconds) / 10 - START_READS
    };
    assert_eq!([penalty(&mut in_turn), penalty(&mut together)], [20, 10]);
}

#[test]
fn a_file_that_is_read_in_order_has_two_windows_in_flight_and_one_read_at_random_has_none() {
    let round_trips = |pages: &mut dyn Iterator<Item = u32>| {
        let mut trace = Trace::default();
        trace.exec(1).add(1, Op::Open(file(1, 3200)));
        pages.for_each(|page| _ = trace.touch(1, 1, page, 1));
        let simulation = trace.pass(1).add(1, Op::Exit).on("10ms,100GB/s");
        (millis(simulation.cold_seconds) / 10 - START_READS, simulation.cold_requests - START_READS)
    };
    assert_eq!(round_trips(&mut (0..3200)), (52, 103));
    assert_eq!(round_trips(&mut (1..50).map(|step| step * 60)), (49, 49));
}

#[test]
fn a_library_is_read_around_each_fault_in_whatever_order_its_pages_are_used() {
    for firsts in [[100, 500, 900], [900, 500, 100]] {
        let mut trace = Trace::default();
        trace.exec(1).add(1, Op::Open(file(1, 1000))).touch(1, 1, 999, 1);
        firsts.into_iter().for_each(|first| _ = trace.touch(1, 1, first, 16));
        let unaided = trace.pass(1).on("1ms,1GB/s");
        let start = Trace::launch([]).on("1ms,1GB/s").cold_read_bytes;
        assert_eq!((unaided.cold_read_bytes - start) / PAGE, 17 + 3 * (32 + 8));
    }
}

#[test]
fn a_model_is_told_what_it_misses_and_pays_for_what_it_reads_in_vain() {
    let simulation = Trace::launch(1..=45)
        .simulate("10ms,1GB/s", Some(&Trace::launch((1..=40).chain(100..110))));
    let model = simulation.model.as_ref().unwrap();
    let unknown = model.misses.iter().filter(|miss| miss.reason == MissReason::NotInModel);
    let paths: Vec<&str> = unknown.map(|miss| &*miss.path).collect();
    assert_eq!(paths, ["/app/41", "/app/42", "/app/43", "/app/44", "/app/45"]);
    assert_eq!(policy(&simulation, "lookahead").read_bytes - simulation.cold_read_bytes, 10 * PAGE);
}

#[test]
fn a_known_launch_is_helped_after_the_probes_have_fallen_asleep() {
    let mut trace = Trace::launch(200..=201);
    trace.pass(100 * SECOND).add(2, Op::Exec(file(300, 1))).read(2, 1..=100).add(2, Op::Exit);
    let simulation = trace.on("10ms,1GB/s");
    let plan = policy(&simulation, "lookahead");
    assert!((10.0..12.0).contains(&plan.awake_seconds), "{}", plan.awake_seconds);
    assert!(plan.share_removed > Some(0.85), "{:?}", plan.share_removed);
}

#[test]
fn a_trace_of_bare_opens_is_simulated_and_says_what_was_assumed() {
    let open =
        |number| Event { pid: 1, ..Event::system(0, Op::Open(File::named(&file(number, 0).path))) };
    let simulation = Trace { events: (1..=50).map(open).collect(), now: 0 }.on("10ms,1GB/s");
    let said = simulation.assumptions.join(" ");
    for part in
        ["no times", "no size in the trace (50)", "does not show (50)", "no exec in the trace (1)"]
    {
        assert!(said.contains(part), "{said}");
    }
    assert!(policy(&simulation, "lookahead").share_removed > Some(0.5));
}

#[test]
fn any_number_of_the_policy_can_be_set_to_either_end_and_a_narrow_window_costs_time() {
    let seconds = |setting: &str| {
        let mut config = Config::default();
        config.tuning.set(setting).unwrap();
        let (disk, only) = ("10ms,1GB/s".parse().unwrap(), Some(Policy::Lookahead));
        let options = Options { disk, config, model: None, only, sweep: false };
        run(Trace::launch(1..=30).events, options).unwrap().policies[0].seconds
    };
    assert!(seconds("window_requests=1") > 2.0 * seconds("window_requests=100"));
    let fields = serde_json::to_value(Config::default().tuning).unwrap();
    for (key, value) in fields.as_object().unwrap() {
        for end in [0, if value.is_f64() { 1 } else { u32::MAX }] {
            assert!((0.03..0.5).contains(&seconds(&format!("{key}={end}"))), "{key}={end}");
        }
    }
    for wrong in ["window_requests", "window_requests=-1", "wanted_chance=2", "nothing=1"] {
        assert!(Config::default().tuning.set(wrong).is_err(), "{wrong}");
    }
}

#[test]
fn a_disk_is_read_as_people_write_it_and_a_bad_one_names_its_fault() {
    let disk: DiskModel = "5ms,250MB/s,3000iops".parse().unwrap();
    assert_eq!(disk.describe(), "5ms, 250 MB/s, 3000 requests/s, with 128.0 KiB of readahead");
    assert_eq!("3000 IOPS, 250 mb/s, 5000us, ra=128KiB".parse(), Ok(disk));
    assert_eq!("0.5ms,1GiB/s".parse::<DiskModel>().unwrap().latency_seconds, 0.0005);
    for (text, fault) in [
        ("5ms", "write a latency and a bandwidth"),
        ("5,250MB/s", "`5` is not understood"),
        ("5ms,0MB/s", "no bandwidth"),
        ("5ms,100Mb/s", "bits"),
        ("5ms,1MB/s,0iops", "1iops or more"),
        ("5m,1MB/s", "more than 10s"),
        ("5ms,1MB/s,6ms", "second figure"),
        ("5ms,1MB/s,ra=1", "4KiB"),
    ] {
        let error = text.parse::<DiskModel>().unwrap_err();
        assert!(error.contains(fault), "{text}: {error}");
    }
}

fn any_op() -> impl Strategy<Value = Op> {
    let any_file = || {
        let path = prop_oneof![Just(String::new()), "/?[ab]{0,2}(/[ab]{0,2}){0,2}"];
        let size = prop_oneof![Just(0), Just(u64::MAX), 0..1u64 << 21];
        (path, 0..4u64, size, any::<u16>()).prop_map(|(path, ino, size, flags)| File {
            ino,
            size,
            flags: Flags::from_bits_truncate(flags & flags >> 1),
            ..File::named(path.as_bytes())
        })
    };
    let first = prop_oneof![0..600u32, Just(u32::MAX - 20)];
    prop_oneof![
        any_file().prop_map(Op::Open),
        any_file().prop_map(Op::Exec),
        any_file().prop_map(Op::Lookup),
        (0..4u64, first, 0..100u32).prop_map(|(ino, first, count)| Op::Touch(Touch {
            dev: 0,
            ino,
            first,
            count
        })),
        (0..4u64).prop_map(|ino| Op::Discard { dev: 0, ino }),
        (0..4u32).prop_map(|child| Op::Fork { child }),
        Just(Op::Exit),
    ]
}

proptest! {
    #![proptest_config(crate::seeded())]

    #[test]
    fn any_trace_ends_and_is_never_quicker_than_warm(
        events in prop::collection::vec((prop_oneof![20 => 0..SECOND, 1 => Just(u64::MAX)], 0..4u32, any_op()), 1..30),
    ) {
        let events = events.into_iter().map(|(ts, pid, op)| Event { pid, ..Event::system(ts, op) });
        let simulation = Trace { events: events.collect(), now: 0 }.on("1ms,100MB/s,1000iops");
        prop_assert!(simulation.cold_seconds >= simulation.warm_seconds);
        prop_assert!(simulation.policies.iter().all(|it| it.seconds >= simulation.warm_seconds));
    }
}
