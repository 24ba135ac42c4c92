//! What holds for any events, and for very many.

use std::collections::BTreeSet;

use proptest::prelude::*;

use super::*;

const SMALL_MODEL: &str = "budget.model = '1 MiB'";

#[test]
fn a_scan_and_a_noisy_user_flush_nothing_that_others_taught() {
    let mut world = World::new(SMALL_MODEL);
    let libraries = numbered("/lib", 50);
    (0..2).for_each(|_| world.launch("/bin/editor", &libraries));

    world.launch("/bin/find", &numbered("/scanned", 20_000));
    world.uid = 1001;
    for program in numbered("/noisy", 500) {
        (0..2).for_each(|_| world.launch(&program, &numbered(&program, 10)));
    }

    assert!(world.engine.size().bytes <= 1 << 20, "{}", world.engine.size().bytes);
    assert!(!world.knows("/noisy/0") && world.knows("/noisy/499"), "old knowledge ages out");
    world.uid = 1000;
    world.exec("/bin/editor");
    assert_eq!(world.requested("/lib"), libraries);
}

#[test]
fn a_user_is_not_charged_for_a_shared_library_once_per_program() {
    let mut world = World::new(SMALL_MODEL);
    let programs = numbered("/bin", 30);
    programs.iter().for_each(|program| world.launch(program, &numbered("/lib", 60)));

    world.uid = 0;
    world.launch("/bin/find", &numbered("/scanned", 5000));

    assert!(programs.iter().all(|program| world.knows(program)));
}

#[test]
fn processes_past_the_limit_are_not_followed() {
    let mut world = World::new(SMALL_MODEL);
    let parent = world.exec("/bin/bomb");
    (100..100 + 2 * MAX_PROCESSES as u32).for_each(|child| world.send(parent, Op::Fork { child }));
    assert_eq!(world.engine.size().processes, MAX_PROCESSES);
}

pub(super) fn events() -> impl Strategy<Value = Vec<Event>> {
    let number = || prop_oneof![4 => 0..40u32, 1 => any::<u32>(), 1 => Just(u32::MAX)];
    let file = || {
        (
            0..8u64,
            prop_oneof![3 => Just(Flags::TOUCHES.bits()), 2 => Just(Flags::ROUTINE.bits()), 1 => any::<u16>()],
            prop_oneof![Just(99_999), any::<u64>()],
        )
            .prop_map(|(ino, flags, size)| File {
                dev: 1,
                ino,
                size,
                ..flagged(&format!("/{ino}"), Flags::from_bits_truncate(flags))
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
        world.engine.explain(&world.engine.run_ids(), None);
        world.engine.forget(&Selection::default(), &mut world.out);
        let Size { programs, runs, files, processes, .. } = world.engine.size();
        prop_assert_eq!([programs, runs, files, processes, world.engine.launches.bytes()], [0; 5]);
    }

    #[test]
    fn a_page_set_is_a_set(steps in prop::collection::vec((any::<bool>(), 0..60u32, 0..60u32), 0..30)) {
        let (mut set, mut plain) = (PageSet::default(), BTreeSet::new());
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
