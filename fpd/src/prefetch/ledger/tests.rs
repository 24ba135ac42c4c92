use proptest::prelude::*;

use super::*;
use crate::clock::{SECOND, nanos};
use crate::engine::{Need, PageRange, PageSet, RequestKey, Source};
use crate::prefetch::outcome::{Fetched, Origin};
use crate::prefetch::{Budget, DiskRecord};
use crate::trace::{File, PAGE};

const FILE: FileId = FileId(1);
const MS: u64 = SECOND / 1000;

fn actor(pid: u32) -> Actor {
    Actor { pid, program: b"/app"[..].into(), ..Actor::default() }
}

fn inode() -> InodeTag {
    InodeTag::of(b"/data", 7)
}

/// A ledger, and a disk on which a read takes one millisecond. Launch N is that of process N.
struct World {
    ledger: Ledger,
    disk: Arc<KnownDisk>,
    readahead_pages: u32,
    /// The origin of the latest fetch.
    latest: Option<Arc<Origin>>,
}

impl World {
    fn new() -> Self {
        let disk = Arc::<KnownDisk>::default();
        disk.lock().record =
            DiskRecord { latency_seconds: 0.001, bytes_per_second: 1e10, ..DiskRecord::default() };
        // With no readahead, each page is a read of its own.
        Self {
            ledger: Ledger::new(&crate::tuning::Tuning::DEFAULT),
            disk,
            readahead_pages: 1,
            latest: None,
        }
    }

    fn send(&mut self, pid: u32, at: u64, op: Op) {
        self.ledger.observe(&Event { pid, ..Event::system(at, op) });
    }

    fn exec(&mut self, pid: u32, at: u64) {
        self.send(pid, at, Op::Exec(File::default()));
        self.ledger.planned(LaunchId(pid.into()), &actor(pid), &[], Moment::from_nanos(at));
    }

    fn exit(&mut self, pid: u32, at: u64) {
        self.send(pid, at, Op::Exit);
        self.ledger.ended(LaunchId(pid.into()), true, Moment::from_nanos(at));
    }

    fn fetch(&mut self, pid: u32, source: Source, pages: PageRange, at: u64) -> u64 {
        let (purpose, command) = match source {
            Source::Idle => (Purpose::Idle, self.ledger.new_command()),
            _ => (Purpose::Launch, self.ledger.commands.of(pid, Moment::from_nanos(at))),
        };
        let launch = LaunchId(pid.into());
        let origin = Origin {
            requester: Requester::new(launch, command, purpose, actor(pid), Budget::new(0)).into(),
            source,
            inode: inode(),
            disk: Some(self.disk.clone()),
            file_pages: 100_000,
            readahead_pages: self.readahead_pages,
            request_pages: 256,
            observable: true,
            unit: self.disk.lock().is_lazy.then(Default::default),
        };
        let origin = self.latest.insert(Arc::new(origin)).clone();
        self.ledger.fetched(&Fetched {
            origin,
            file: FILE,
            path: b"/data"[..].into(),
            pages: pages.into(),
            gaps: PageSet::default(),
            request_bytes: None,
            at: Moment::from_nanos(at),
            waiting: None,
        })
    }

    /// The process uses these pages one by one, the last first, so that none is read in order.
    fn uses(&mut self, pid: u32, pages: std::ops::Range<u32>, at: u64) {
        for start in pages.rev() {
            self.ledger.used(
                FILE,
                PageRange { start, end: start + 1 },
                pid,
                Moment::from_nanos(at),
            );
        }
    }

    /// fpd has reads in flight between these times.
    fn reads(&self, from: u64, to: u64) {
        let traffic = &mut self.disk.lock().traffic;
        traffic.start_reading(CommandId(0), Moment::from_nanos(from));
        traffic.stop_reading(Moment::from_nanos(to));
    }

    /// Returns whether fpd has harmed it.
    fn waits(&mut self, pid: u32, (from, to): (u64, u64), missed_pages: u32) -> bool {
        let file = File::default();
        let wait = Wait { nanos: to - from, thread: pid, cause: Cause::Read, missed_pages, file };
        let event = Event { pid, ..Event::system(to, Op::Tick) };
        let (launch, storage) = ((LaunchId(pid.into()), &actor(pid)), Ok(self.disk.clone()));
        self.ledger.waited((&event, &wait), Some(launch), Some(storage))
    }

    fn statements(&mut self) -> Vec<Statement> {
        self.ledger.settle(Moment::default() + 2 * WARMED_LIFE)
    }
}

/// The statement of a launch that starts at second 1, gets ten pages at second 2, goes through `then`
/// and exits at second 4.
fn statement(then: impl FnOnce(&mut World)) -> Statement {
    let mut world = World::new();
    world.exec(1, SECOND);
    world.fetch(1, Source::Planner, PageRange::head(10), 2 * SECOND);
    then(&mut world);
    world.exit(1, 4 * SECOND);
    let [statement] = world.statements().try_into().ok().unwrap();
    assert_eq!(statement.duration, Duration::from_secs(3));
    statement
}

fn millis(time: Duration) -> u64 {
    (time.as_secs_f64() * 1000.0).round() as u64
}

/// Its useful, wasted and unobserved pages, and the milliseconds saved.
fn launch(then: impl FnOnce(&mut World)) -> [u64; 4] {
    let Statement { tally, saved, .. } = statement(then);
    [tally.useful / PAGE, tally.wasted / PAGE, tally.unobserved / PAGE, millis(saved)]
}

/// Its milliseconds waited, saved and lost.
fn times(then: impl FnOnce(&mut World)) -> [u64; 3] {
    let Statement { waited, saved, lost, .. } = statement(then);
    [waited, saved, lost].map(millis)
}

const T: u64 = 3 * SECOND;

#[test]
fn a_touch_is_use_and_an_open_is_not() {
    assert_eq!(launch(|it| it.uses(1, 0..4, T)), [4, 6, 0, 4]);
    // It is taken to read them in order: two reads, and eight that overlap.
    assert_eq!(launch(|it| it.ledger.opened(FILE, 1, Moment::from_nanos(T))), [0, 0, 10, 6]);
}

#[test]
fn an_open_before_our_read_counts_but_not_one_before_the_launch() {
    for (opened, expected) in [(SECOND, (0, 6)), (SECOND - 1, (10, 0))] {
        let mut world = World::new();
        world.exec(1, SECOND);
        world.ledger.opened(FILE, 1, Moment::from_nanos(opened));
        world.fetch(1, Source::Planner, PageRange::head(10), 2 * SECOND);
        world.exit(1, T);
        let statement = world.statements().remove(0);
        assert_eq!((statement.tally.wasted / PAGE, millis(statement.saved)), expected);
    }
}

#[test]
fn processes_side_by_side_save_the_longer_wait_and_in_turn_save_both() {
    let second_starts_after = |delay| {
        launch(|world| {
            world.send(1, T, Op::Fork { child: 2 });
            world.uses(1, 6..10, T);
            world.uses(2, 0..6, T + delay);
        })
    };
    assert_eq!(second_starts_after(1000), [10, 0, 0, 6]);
    assert_eq!(second_starts_after(SECOND / 10), [10, 0, 0, 10]);
}

#[test]
fn a_script_and_its_programs_are_one_launch_named_after_the_one_that_got_the_most() {
    let statements = |are_related: bool| {
        let mut world = World::new();
        for (pid, pages) in [(1, 0..4), (2, 10..16), (3, 20..21)] {
            let at = SECOND + u64::from(pid) * 100 * MS;
            if are_related && pid > 1 {
                world.send(1, at, Op::Fork { child: pid });
            }
            world.exec(pid, at);
            world.fetch(pid, Source::Planner, PageRange { start: pages.start, end: pages.end }, at);
            world.uses(pid, pages, at);
        }
        (1..=3).for_each(|pid| world.exit(pid, 2 * SECOND));
        let statements = world.statements();
        assert_eq!(world.ledger.totals.times.launches_helped, statements.len() as u64);
        statements.iter().map(|it| (it.actor.pid, millis(it.saved))).collect::<Vec<_>>()
    };
    assert_eq!(statements(true), [(2, 11)]);
    assert_eq!(statements(false), [(1, 4), (2, 6), (3, 1)]);
}

#[test]
fn the_wait_for_our_own_reads_is_taken_off_and_threads_wait_side_by_side() {
    let two_threads_wait = |world: &mut World| {
        world.reads(T, T + 7 * MS);
        world.waits(1, (T + MS, T + 2 * MS), 0);
        world.waits(1, (T + 3 * MS, T + 4 * MS), 0);
        world.waits(1, (T, T + 7 * MS), 0);
        world.uses(1, 0..10, T + 7 * MS);
    };
    assert_eq!(times(two_threads_wait), [7, 3, 0]);
}

#[test]
fn a_launchs_own_reads_are_charged_only_as_far_as_they_queued_behind_ours() {
    let own_read = |behind_ours: bool| {
        times(|world| {
            world.reads(T, T + u64::from(behind_ours) * 9 * MS);
            world.waits(1, (T + MS, T + 9 * MS), 8);
        })
    };
    assert_eq!([own_read(true), own_read(false)], [[8, 0, 7], [8, 0, 0]]);
}

#[test]
fn on_a_disk_at_its_cap_nothing_is_saved() {
    let statement = statement(|world| {
        world.disk.lock().record.requests_per_second = 100.0;
        world.reads(T, T + 100 * MS);
        world.waits(1, (T, T + 100 * MS), 0);
        world.uses(1, 0..10, T + 100 * MS);
    });
    assert_eq!((millis(statement.saved), millis(statement.lost)), (0, 0));
    assert_eq!((statement.helped, statement.reason), (false, Some(Reason::DiskAtCap)));
}

#[test]
fn a_launch_that_is_spared_a_crumb_of_its_wait_is_not_helped() {
    let statement = statement(|world| {
        world.uses(1, 0..10, T);
        world.waits(1, (T, T + 900 * MS), 900);
    });
    assert_eq!((millis(statement.saved), statement.tally.wasted), (10, 0));
    assert_eq!((statement.helped, statement.reason), (false, Some(Reason::Unknown)));
}

#[test]
fn the_reason_for_a_wait_is_the_true_one() {
    let reason = |then: &dyn Fn(&mut World)| {
        let waits = |world: &mut World| {
            then(world);
            world.waits(1, (T, T + 100 * MS), 100);
        };
        statement(waits).reason.unwrap().name()
    };
    let opens = |folder: &'static str| {
        move |world: &mut World| {
            let request = |name| Request {
                key: RequestKey(0),
                rank: 0,
                file: FILE,
                path: format!("/ci/{name}").as_bytes().into(),
                need: Need::Pages {
                    pages: PageSet::default(),
                    stamp: Default::default(),
                    fallback: Default::default(),
                },
                source: Source::Planner,
            };
            world.ledger.planned(
                LaunchId(1),
                &actor(1),
                &["a", "b", "c"].map(request),
                Moment::from_nanos(T),
            );
            for name in ["a", "b", "c", "d"] {
                let file = File::named(format!("{folder}/{name}").as_bytes());
                world.send(1, T, Op::Open(File { flags: Flags::COLD, ..file }));
            }
        }
    };
    assert_eq!([reason(&opens("/srv")), reason(&opens("/ci"))], ["other_folder", "unknown"]);
    let hindered = |skip| move |it: &mut World| it.ledger.hindered(CommandId(1), skip);
    assert_eq!(reason(&hindered(Skip::Budget)), "budget");
    // It did not wait on the filesystem that was refused.
    assert_eq!(reason(&hindered(Skip::Filesystem)), "unknown");
}

#[test]
fn a_bystander_that_our_reads_hold_up_gets_the_disk_until_it_has_made_up_for_that() {
    let mut world = World::new();
    world.exec(2, SECOND);
    world.reads(SECOND, SECOND + 20 * MS);
    assert!(!world.waits(2, (SECOND, SECOND + 5 * MS), 8));
    assert!(world.waits(2, (SECOND + 5 * MS, SECOND + 20 * MS), 8));

    let mut now = SECOND + 20 * MS;
    while world.disk.lock().traffic.rest(Moment::from_nanos(now)).is_some() {
        world.waits(2, (now, now + MS), 8);
        now += MS;
    }
    // It has lost 18 ms, of which 6 are tolerated at once, and the rest at 1% of its age.
    assert!((1200..1300).contains(&((now - SECOND) / MS)), "{now}");
}

#[test]
fn a_launch_with_a_long_plan_is_given_more_time_for_it_to_pay_off_but_never_much() {
    let is_harmed = |requests: usize, delay: u64| {
        let mut world = World::new();
        world.exec(1, SECOND);
        let (key, path, source) = (RequestKey(0), Arc::default(), Source::Planner);
        let request = Request { key, rank: 0, file: FILE, path, need: Need::Lookup, source };
        let plan = vec![request; requests];
        world.ledger.planned(LaunchId(1), &actor(1), &plan, Moment::from_nanos(SECOND));
        world.fetch(1, Source::Planner, PageRange::head(10), SECOND);
        world.reads(SECOND, SECOND + delay);
        world.waits(1, (SECOND, SECOND + delay), 0)
    };
    assert!(is_harmed(10, 50 * MS));
    assert!(!is_harmed(1000, 50 * MS));
    assert!(is_harmed(100_000, 300 * MS));
}

#[test]
fn guessed_lookups_make_up_for_only_half_of_the_delay_that_they_cause() {
    let is_harmed = |purpose: Purpose| {
        let mut world = World::new();
        world.exec(1, SECOND);
        let command = world.ledger.commands.known(1).unwrap();
        let requester = Requester::new(LaunchId(1), command, purpose, actor(1), Budget::new(0));
        let lookups = Load { requests: 100, bytes: 100 * PAGE };
        world.ledger.looked_up(&requester, world.disk.clone(), lookups);
        world.reads(SECOND, SECOND + 100 * MS);
        world.waits(1, (SECOND, SECOND + 100 * MS), 0)
    };
    assert!(is_harmed(Purpose::Guess) && !is_harmed(Purpose::Launch));
}

#[test]
fn the_kernels_readahead_makes_one_read_of_neighbouring_pages() {
    let saved = |ranges: &[(u32, u32)]| {
        let mut world = World { readahead_pages: 32, ..World::new() };
        world.exec(1, SECOND);
        world.fetch(1, Source::Planner, PageRange::head(1000), SECOND);
        for &(start, end) in ranges {
            world.ledger.used(FILE, PageRange { start, end }, 1, Moment::from_nanos(T));
        }
        world.exit(1, T);
        millis(world.statements().remove(0).saved)
    };
    assert_eq!(saved(&[(0, 1), (1, 2), (16, 32)]), 1, "the first window");
    assert_eq!(saved(&[(100, 101), (104, 105), (108, 109)]), 3, "random reads");
    assert_eq!(saved(&[(112, 128), (104, 112), (496, 512)]), 2, "faults");
    assert_eq!(saved(&[(0, 320)]), 6, "in order, with two windows in flight");
}

#[test]
fn a_file_is_read_in_order_also_where_the_launch_reads_parts_of_it_by_itself() {
    let saved = |pages_per_use: usize| {
        let mut world = World { readahead_pages: 32, ..World::new() };
        world.exec(1, SECOND);
        for start in (64..=640).step_by(64) {
            world.fetch(1, Source::Planner, PageRange { start, end: start + 32 }, SECOND);
        }
        for start in (0..672).step_by(pages_per_use) {
            let pages = PageRange { start, end: start + pages_per_use as u32 };
            world.ledger.used(FILE, pages, 1, Moment::from_nanos(T));
        }
        world.exit(1, T);
        millis(world.statements().remove(0).saved)
    };
    // Ten windows, of which the kernel would have had two in flight.
    assert_eq!([16, 32, 48, 672].map(saved), [5; 4]);
}

#[test]
fn pages_that_were_evicted_first_are_wasted_however_that_shows() {
    let signs: [fn(&mut Ledger); 3] = [
        |it| it.missed(FILE, PageRange::head(10), Moment::from_nanos(T)),
        |it| it.found_uncached(inode(), Moment::from_nanos(T)),
        |it| it.found_evicted(LaunchId(1), FILE, &PageRange::head(10).into()),
    ];
    for sign in signs {
        let then = |world: &mut World| {
            sign(&mut world.ledger);
            world.uses(1, 0..10, T);
            assert_eq!(world.ledger.totals.evicted, 10 * PAGE);
        };
        assert_eq!(launch(then), [0, 10, 0, 0]);
    }
}

#[test]
fn pages_that_may_have_been_used_unseen_are_not_wasted_when_they_are_gone() {
    let unseen: [fn(&mut World); 2] = [
        |it| it.send(0, 0, Op::Probes { awake: false }),
        |it| it.ledger.opened(FILE, 1, Moment::from_nanos(T - 1)),
    ];
    for blind in unseen {
        let [_, wasted, unobserved, _] = launch(|world| {
            blind(world);
            world.ledger.found_uncached(inode(), Moment::from_nanos(T));
        });
        assert_eq!((wasted, unobserved), (0, 10));
    }
}

#[test]
fn a_later_launchs_miss_does_not_make_waste_of_pages_that_an_earlier_one_may_have_used() {
    let mut world = World::new();
    world.exec(1, SECOND);
    world.fetch(1, Source::Planner, PageRange::head(10), SECOND);
    world.ledger.opened(FILE, 1, Moment::from_nanos(SECOND + MS));
    world.latest.take().unwrap().requester.end();

    world.ledger.missed(FILE, PageRange::head(10), Moment::from_nanos(SECOND + 100 * MS));

    let Tally { wasted, unobserved, .. } = world.ledger.totals.bytes;
    assert_eq!((wasted, unobserved), (0, 10 * PAGE));
}

#[test]
fn a_programs_own_pages_are_not_wasted_if_a_wait_is_reported_before_its_exec() {
    let mut world = World::new();
    world.waits(1, (SECOND + MS, SECOND + 2 * MS), 1);
    world.exec(1, SECOND);
    world.ledger.opened(FILE, 1, Moment::from_nanos(SECOND));
    world.fetch(1, Source::Planner, PageRange::head(10), SECOND + 3 * MS);
    world.exit(1, 2 * SECOND);

    let Tally { wasted, unobserved, .. } = world.statements()[0].tally;
    assert_eq!((wasted, unobserved), (0, 10 * PAGE));
}

#[test]
fn a_server_that_falls_silent_may_use_its_pages_later() {
    let mut world = World::new();
    world.exec(1, SECOND);
    world.fetch(1, Source::Planner, PageRange::head(10), SECOND);
    world.ledger.ended(LaunchId(1), false, Moment::from_nanos(11 * SECOND));
    let Tally { wasted, unobserved, .. } = world.statements().remove(0).tally;
    assert_eq!((wasted, unobserved), (0, 10 * PAGE));
}

#[test]
fn neither_a_race_nor_another_copy_of_the_file_passes_for_eviction() {
    let then = |world: &mut World| {
        world.ledger.found_uncached(inode(), Moment::from_nanos(2 * SECOND + 1));
        world.ledger.found_uncached(InodeTag::of(b"/data", 8), Moment::from_nanos(T));
        world.ledger.missed(FILE, PageRange::head(3), Moment::from_nanos(2 * SECOND + 1));
        world.uses(1, 0..10, T);
    };
    assert_eq!(launch(then), [7, 0, 3, 7]);
}

#[test]
fn nothing_is_called_wasted_after_events_were_lost() {
    assert_eq!(launch(|it| it.send(0, T, Op::Lost { count: 1 })), [0, 0, 10, 0]);
}

#[test]
fn nothing_is_called_wasted_while_the_probes_sleep_but_a_prompt_waking_is_enough() {
    let sleep_until = |waking: Option<u64>| {
        launch(|world| {
            world.send(0, 0, Op::Probes { awake: false });
            waking.into_iter().for_each(|at| world.send(0, at, Op::Probes { awake: true }));
        })
    };
    assert_eq!(sleep_until(None), [0, 0, 10, 0]);
    assert_eq!(sleep_until(Some(T)), [0, 0, 10, 0]);
    assert_eq!(sleep_until(Some(SECOND + nanos(WAKING))), [0, 10, 0, 0]);
}

#[test]
fn warmed_pages_save_time_for_the_launch_that_uses_them_and_keep_their_source() {
    let then = |world: &mut World| {
        world.fetch(9, Source::Idle, PageRange { start: 250, end: 270 }, 0);
        world.uses(1, 250..270, T);
        let sources = &world.ledger.totals.sources;
        let pages =
            |source| sources.peek(&source).map(|it| [it.prefetched / PAGE, it.useful / PAGE]);
        assert_eq!([Source::Idle, Source::Planner].map(pages), [Some([20, 20]), Some([10, 0])]);
    };
    assert_eq!(launch(then), [0, 10, 0, 20]);
}

#[test]
fn a_page_that_two_live_launches_find_missing_counts_once() {
    let mut world = World::new();
    (1..=2).for_each(|pid| world.exec(pid, 0));
    assert_eq!(world.fetch(1, Source::Planner, PageRange::head(10), 0), 10 * PAGE);
    assert_eq!(world.fetch(2, Source::Planner, PageRange::head(12), 0), 2 * PAGE);
    // Missing again much later, so the first copies were evicted unused.
    assert_eq!(world.fetch(2, Source::Planner, PageRange::head(4), 2 * SECOND), 4 * PAGE);
    assert_eq!(world.ledger.totals.evicted, 4 * PAGE);
}

proptest! {
    #![proptest_config(crate::seeded())]

    #[test]
    fn every_page_ends_in_exactly_one_column_and_has_one_source(
        steps in prop::collection::vec((0..11u8, 1..4u32, 0..600u32, 1..400u32), 0..60),
    ) {
        let mut world = World { readahead_pages: 32, ..World::new() };
        for (tick, (step, pid, start, count)) in (1..).zip(steps) {
            let now = tick * SECOND / 4;
            let pages = PageRange { start, end: start + count };
            match step {
                0 => world.exec(pid, now),
                1 => _ = world.fetch(pid, Source::Planner, pages, now),
                2 => _ = world.fetch(pid, Source::Predictor("ls".into()), pages, now),
                3 => _ = world.fetch(9, Source::Idle, pages, now),
                4 => world.ledger.used(FILE, pages, pid, Moment::from_nanos(now)),
                5 => world.ledger.opened(FILE, pid, Moment::from_nanos(now)),
                6 => world.ledger.missed(FILE, pages, Moment::from_nanos(now)),
                7 => world.exit(pid, now),
                8 => world.send(pid, now, Op::Fork { child: pid % 3 + 1 }),
                9 => _ = world.waits(pid, (now - u64::from(count) * MS / 2, now), start),
                _ => _ = world.ledger.settle(Moment::from_nanos(now)),
            }
        }
        (1..4).for_each(|pid| world.exit(pid, 60 * SECOND));
        world.statements();
        let Ledger { totals, holdings, accounts, launches, .. } = &world.ledger;
        let Tally { prefetched, useful, wasted, unobserved } = totals.bytes;
        prop_assert_eq!(prefetched, useful + wasted + unobserved);
        prop_assert_eq!(prefetched, totals.sources.iter().map(|(_, it)| it.prefetched).sum::<u64>());
        prop_assert!(holdings.len() == 0 && accounts.is_empty() && launches.is_empty());
    }
}

#[test]
fn a_lazy_unit_saves_its_price_once_if_it_is_used_before_or_after_it_has_come() {
    let price = Duration::from_millis(100);
    for (used_before, used_after, saved) in
        [(0..2, 2..4, price), (0..0, 0..4, price), (0..0, 0..0, Duration::ZERO)]
    {
        let mut world = World::new();
        world.disk.lock().is_lazy = true;
        world.exec(1, SECOND);
        world.fetch(1, Source::Planner, PageRange::head(10), SECOND + MS);
        world.uses(1, used_before, SECOND + 2 * MS);
        world.ledger.priced(
            &world.latest.take().unwrap(),
            price,
            Moment::from_nanos(SECOND + 100 * MS),
        );
        world.uses(1, used_after, SECOND + 200 * MS);
        world.exit(1, SECOND + 300 * MS);
        assert_eq!(world.statements()[0].saved, saved);
    }
}
