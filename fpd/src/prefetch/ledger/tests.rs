use std::sync::Arc;

use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use super::*;
use crate::prefetch::Budget;

const FILE: FileId = FileId(1);
const MS: Duration = Duration::from_millis(1);

fn actor(pid: u32) -> Actor {
    Actor { pid, program: b"/app"[..].into(), ..Actor::default() }
}

fn inode() -> InodeTag {
    InodeTag::of(b"/data", 7)
}

/// Each page would have cost a read of one millisecond.
fn fetch(ledger: &mut Ledger, launch: u64, purpose: Purpose, pages: PageRange, at: u64) -> u64 {
    let requester = Requester::new(LaunchId(launch), purpose, actor(1), Budget::new(0));
    let latency = Latency::default();
    latency.note(MS);
    ledger.fetched(&Fetched {
        requester: Arc::new(requester),
        file: FILE,
        path: b"/data"[..].into(),
        inode: inode(),
        source: purpose.into(),
        pages: pages.into(),
        request_bytes: None,
        at,
        reads: pages.count(),
        latency,
        observable: true,
        waiting: None,
    })
}

/// The account of a launch that starts at second 1 and gets ten pages, after `then`: its useful,
/// wasted and unobserved pages, and the milliseconds saved.
fn launch(then: impl FnOnce(&mut Ledger)) -> [u64; 4] {
    let mut ledger = Ledger::default();
    ledger.begin(LaunchId(1), &actor(1), SECOND);
    fetch(&mut ledger, 1, Purpose::Launch, PageRange::head(10), 2 * SECOND);
    then(&mut ledger);
    ledger.ended(LaunchId(1), true, 4 * SECOND);
    let Statement { tally, saved, duration, .. } = ledger.settle(4 * SECOND + GRACE).remove(0);
    assert_eq!(duration, Duration::from_secs(3));
    let millis = saved.div_duration_f64(MS).round() as u64;
    [tally.useful / PAGE, tally.wasted / PAGE, tally.unobserved / PAGE, millis]
}

#[test]
fn a_touch_is_use_and_an_open_is_not() {
    assert_eq!(launch(|it| it.used(FILE, PageRange::head(4), 1, 3 * SECOND)), [4, 6, 0, 4]);
    assert_eq!(launch(|it| it.opened(FILE, 1, 3 * SECOND)), [0, 0, 10, 10]);
}

#[test]
fn processes_side_by_side_save_the_longer_wait_and_in_turn_save_both() {
    let second_starts_after = |delay| {
        launch(|ledger| {
            ledger.used(FILE, PageRange::head(4), 1, 3 * SECOND);
            ledger.used(FILE, PageRange::head(10), 2, 3 * SECOND + delay);
        })
    };
    assert_eq!(second_starts_after(1000), [10, 0, 0, 6]);
    assert_eq!(second_starts_after(SECOND / 10), [10, 0, 0, 10]);
}

#[test]
fn a_child_overlaps_with_its_parent_and_an_unrelated_launch_does_not() {
    let saved_by_both = |ancestor| {
        let mut ledger = Ledger::default();
        for (launch, pages) in [(1, PageRange::head(10)), (2, PageRange { start: 10, end: 16 })] {
            ledger.begin(LaunchId(launch), &actor(launch as u32), SECOND);
            ledger.note_ancestors(LaunchId(launch), [ancestor, None, None, None]);
            fetch(&mut ledger, launch, Purpose::Launch, pages, 2 * SECOND);
            ledger.used(FILE, pages, launch as u32, 3 * SECOND);
        }
        [1, 2].into_iter().for_each(|launch| ledger.ended(LaunchId(launch), true, 4 * SECOND));
        ledger.settle(4 * SECOND + GRACE);
        ledger.saved.div_duration_f64(MS).round()
    };
    assert_eq!([saved_by_both(Some(LaunchId(1))), saved_by_both(None)], [10.0, 16.0]);
}

#[test]
fn a_launch_that_uses_pages_as_they_arrive_has_waited_for_them() {
    let at_once = |it: &mut Ledger| it.used(FILE, PageRange::head(10), 1, 2 * SECOND + 1000);
    assert_eq!(launch(at_once), [10, 0, 0, 5]);
}

#[test]
fn an_open_before_our_read_counts_but_not_one_before_the_launch() {
    assert_eq!(launch(|it| it.opened(FILE, 1, SECOND)), [0, 0, 10, 10]);
    assert_eq!(launch(|it| it.opened(FILE, 1, SECOND - 1)), [0, 10, 0, 0]);
}

#[test]
fn pages_that_were_evicted_first_are_wasted_however_that_shows() {
    let signs: [fn(&mut Ledger); 3] = [
        |it| it.missed(FILE, PageRange::head(10), 3 * SECOND),
        |it| it.found_uncached(inode(), 3 * SECOND),
        |it| it.found_evicted(LaunchId(1), FILE, &PageRange::head(10).into()),
    ];
    for sign in signs {
        let then = |ledger: &mut Ledger| {
            sign(ledger);
            ledger.used(FILE, PageRange::head(10), 1, 3 * SECOND);
            assert_eq!(ledger.evicted, 10 * PAGE);
        };
        assert_eq!(launch(then), [0, 10, 0, 0]);
    }
}

#[test]
fn neither_a_race_nor_another_copy_of_the_file_passes_for_eviction() {
    let then = |ledger: &mut Ledger| {
        ledger.found_uncached(inode(), 2 * SECOND + 1);
        ledger.found_uncached(InodeTag::of(b"/data", 8), 3 * SECOND);
        ledger.missed(FILE, PageRange::head(3), 2 * SECOND + 1);
        ledger.used(FILE, PageRange::head(10), 1, 3 * SECOND);
    };
    assert_eq!(launch(then), [7, 0, 3, 7]);
}

#[test]
fn nothing_is_called_wasted_after_events_were_lost() {
    assert_eq!(launch(Ledger::lost_sight), [0, 0, 10, 0]);
}

#[test]
fn nothing_is_called_wasted_while_the_probes_sleep_but_a_prompt_waking_is_enough() {
    let sleep_until = |waking: Option<u64>| {
        launch(|ledger| {
            ledger.probes_switched(false, 0);
            waking.into_iter().for_each(|at| ledger.probes_switched(true, at));
        })
    };
    assert_eq!(sleep_until(None), [0, 0, 10, 0]);
    assert_eq!(sleep_until(Some(3 * SECOND)), [0, 0, 10, 0]);
    assert_eq!(sleep_until(Some(SECOND + WAKING)), [0, 10, 0, 0]);
}

#[test]
fn warmed_pages_save_time_for_the_launch_that_uses_them() {
    let then = |ledger: &mut Ledger| {
        let pages = PageRange { start: 250, end: 270 };
        fetch(ledger, 9, Purpose::Idle, pages, 0);
        ledger.used(FILE, pages, 1, 3 * SECOND);
    };
    assert_eq!(launch(then), [0, 10, 0, 20]);
}

#[test]
fn a_page_that_two_live_launches_find_missing_counts_once() {
    let mut ledger = Ledger::default();
    (1..=2).for_each(|launch| ledger.begin(LaunchId(launch), &actor(1), 0));
    assert_eq!(fetch(&mut ledger, 1, Purpose::Launch, PageRange::head(10), 0), 10 * PAGE);
    assert_eq!(fetch(&mut ledger, 2, Purpose::Launch, PageRange::head(12), 0), 2 * PAGE);
    // Missing again much later, so the first copies were evicted unused.
    assert_eq!(fetch(&mut ledger, 2, Purpose::Launch, PageRange::head(4), 2 * SECOND), 4 * PAGE);
    assert_eq!(ledger.evicted, 4 * PAGE);
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..ProptestConfig::default() })]

    #[test]
    fn every_page_ends_in_exactly_one_column(
        steps in prop::collection::vec((0..8u8, 0..4u64, 0..600u32, 1..400u32), 0..60),
    ) {
        let mut ledger = Ledger::default();
        for (tick, (step, launch, start, count)) in (0..).zip(steps) {
            let now = tick * SECOND / 4;
            let pages = PageRange { start, end: start + count };
            let purpose = if launch == 0 { Purpose::Idle } else { Purpose::Launch };
            match step {
                0 if launch > 0 => ledger.begin(LaunchId(launch), &actor(1), now),
                1 | 2 => _ = fetch(&mut ledger, launch, purpose, pages, now),
                3 => ledger.used(FILE, pages, 1, now),
                4 => ledger.opened(FILE, 1, now),
                5 => ledger.missed(FILE, pages, now),
                6 => ledger.ended(LaunchId(launch), true, now),
                _ => _ = ledger.settle(now),
            }
        }
        (0..4).for_each(|launch| ledger.ended(LaunchId(launch), true, 60 * SECOND));
        ledger.settle(2 * WARMED_LIFE);
        let Tally { prefetched, useful, wasted, unobserved } = ledger.total;
        prop_assert_eq!(prefetched, useful + wasted + unobserved);
        prop_assert!(ledger.holdings.len() == 0 && ledger.accounts.is_empty());
    }
}
