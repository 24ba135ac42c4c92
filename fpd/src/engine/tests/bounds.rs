//! What holds for any events, and for very many.

use std::collections::BTreeSet;

use proptest::prelude::*;

use super::*;
use crate::engine::tuning::live::{MAX_PROCESSES, PROCESS_SILENCE};

const SMALL_MODEL: &str = "budget.model = '1 MiB'";

#[test]
fn processes_whose_exit_is_never_seen_expire_and_never_stop_the_learning() {
    let mut world = World::new(SMALL_MODEL);
    let parent = world.exec("/bin/manager");
    (100..100 + 2 * MAX_PROCESSES as u32).for_each(|child| world.send(parent, Op::Fork { child }));
    assert_eq!(world.engine.size().processes, MAX_PROCESSES);

    world.launch("/bin/app", &["/x/a"]);
    assert!(world.knows("app"));

    world.now += crate::clock::nanos(PROCESS_SILENCE);
    world.send(0, Op::Tick);
    assert_eq!(world.engine.size().processes, 0);
    assert!(world.knows("manager"));
}

#[test]
fn launches_that_fill_their_memory_are_ranked_seldom_whoever_owns_them() {
    for users in [1, 5000] {
        let mut world = World::new("budget.model = '4 MiB'");
        let mut rankings = 0;
        for number in 0..5000 {
            world.uid = number % users;
            world.exec("/bin/app");
            rankings += usize::from(world.out.iter().any(|it| matches!(it, Action::End(_))));
        }
        assert!((1..100).contains(&rankings), "{rankings} with {users} users");
    }
}

/// Paths that compress to almost nothing.
fn long_paths(folder: &str, count: usize) -> Vec<String> {
    numbered(&format!("/{folder}{}", "/long".repeat(700)), count)
}

#[test]
fn a_job_that_is_too_large_unpacked_is_not_let_in() {
    let mut roomy = World::new("");
    roomy.run("/bin/app", &long_paths("x", 400));
    let mut small = World::new(SMALL_MODEL);
    roomy.engine.saved_jobs().for_each(|job| small.engine.restore(job).unwrap());
    assert!(roomy.knows("app") && !small.knows("app"));
}

#[test]
fn the_profiles_of_plans_are_bounded_together_and_launches_of_one_job_share_one() {
    let mut world = World::new(SMALL_MODEL);
    let programs = ["/bin/a", "/bin/b", "/bin/c", "/bin/d"];
    programs.iter().for_each(|program| world.run(program, &long_paths(&program[5..], 50)));
    let mut start = |program: &str| {
        let pid = world.start(program);
        (pid, world.requested(&format!("{}/", &program[4..])).len() == 50)
    };
    let launches = [programs, programs].concat().into_iter().map(&mut start);
    let (pids, planned): (Vec<u32>, Vec<bool>) = launches.unzip();
    assert_eq!(planned, [true, true, false, false].repeat(2));

    [pids[0], pids[4]].into_iter().for_each(|pid| world.send(pid, Op::Exit));
    world.start("/bin/d");
    assert_eq!(world.requested("/d").len(), 50);
}

pub(super) fn events() -> impl Strategy<Value = Vec<Event>> {
    let number = || prop_oneof![4 => 0..40u32, 1 => any::<u32>(), 1 => Just(u32::MAX)];
    let file = || {
        (
            0..8u64,
            prop_oneof![3 => Just(Flags::TOUCHES.bits()), 2 => Just(Flags::ROUTINE.bits()), 1 => any::<u16>()],
            prop_oneof![40 => Just(99_999), 40 => 0..9_999_999u64, 1 => any::<u64>()],
        )
            .prop_map(|(ino, flags, size)| File {
                dev: 1,
                ino,
                size,
                mtime: i64::from(flags % 3 == 0),
                argument: (flags % 5 == 0).then_some(ino as u8),
                ..flagged(&format!("/v/{}/{}", ino % 2, ino / 2), Flags::from_bits_truncate(flags))
            })
    };
    let op = prop_oneof![
        12 => file().prop_map(Op::Open),
        4 => file().prop_map(Op::Exec),
        1 => file().prop_map(Op::Load),
        2 => file().prop_map(Op::Lookup),
        1 => file().prop_map(Op::Running),
        3 => (0..4u32).prop_map(|child| Op::Fork { child }),
        2 => Just(Op::Exit),
        3 => (0..2u8, prop::collection::vec(0..8u8, 0..4)).prop_map(|(folder, arguments)| {
            Op::Command(Command { folder: format!("/v/{folder}").as_bytes().into(), arguments: arguments.into(), ..Command::default() })
        }),
        1 => prop_oneof![(0..8u64).prop_map(|ino| Op::Discard { dev: 1, ino }), any::<bool>().prop_map(|awake| Op::Probes { awake })],
        8 => (0..8u64, number(), number()).prop_map(|(ino, first, count)| Op::Touch(Touch { dev: 1, ino, first, count })),
        1 => prop_oneof![Just(Op::Tick), Just(Op::Lost { count: 1 }), (0..2u32).prop_map(|id| Op::Boot { id })],
    ];
    let event = (
        prop_oneof![30 => 0..SECOND, 1 => any::<u64>()],
        0..4u32,
        prop_oneof![9 => Just(0), 1 => Just(1u32)],
        op,
    );
    prop::collection::vec(
        event.prop_map(|(ts, pid, uid, op)| Event { ts, pid, uid, comm: Comm::default(), op }),
        0..200,
    )
}

pub(super) fn after(events: &[Event]) -> World {
    let mut world = World::new("budget.per_launch = '4 MiB'");
    events.iter().for_each(|event| world.engine.handle(event, &mut world.out));
    world.engine.finish(&mut world.out);
    world
}

proptest! {
    #![proptest_config(crate::seeded())]

    #[test]
    fn the_same_events_give_the_same_decisions(events in events()) {
        prop_assert_eq!(after(&events).out, after(&events).out);
    }

    #[test]
    fn nothing_is_left_once_all_is_forgotten(events in events()) {
        let mut world = after(&events);
        world.engine.explain(&world.engine.job_ids(), None);
        world.engine.forget(&Selection::default(), &mut world.out);
        let Size { programs, jobs, files, processes, .. } = world.engine.size();
        prop_assert_eq!([programs, jobs, files, processes, world.engine.live.launches.bytes()], [0; 5]);
    }

    #[test]
    fn a_page_set_is_a_set(steps in prop::collection::vec((any::<bool>(), 0..60u32, 0..60u32), 0..30)) {
        let mut set = PageSet::default();
        let mut plain = BTreeSet::new();
        let list = |set: &PageSet| set.ranges().iter().flat_map(|range| range.start..range.end).collect::<Vec<_>>();
        for (insert, start, end) in steps {
            let range = PageRange { start, end };
            let lacking: Vec<u32> = (start..end).filter(|page| !plain.contains(page)).collect();
            prop_assert_eq!(list(&set.lacks(range)), lacking);
            if insert {
                set.insert(range);
                plain.extend(start..end);
            } else {
                prop_assert_eq!(set.remove(range) as usize, (start..end).filter(|page| plain.remove(page)).count());
            }
            prop_assert_eq!(set.split(7).flat_map(|part| list(&part)).collect::<Vec<_>>(), Vec::from_iter(plain.clone()));
            prop_assert!(set.ranges().windows(2).all(|pair| pair[0].end < pair[1].start));
        }
    }
}
