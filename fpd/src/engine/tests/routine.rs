//! Launches that the probes call routine.

use super::*;
use crate::engine::tuning::live::DEFERRED_OPENS;
use crate::tuning::Tuning;

const DEFERRAL: u64 = Tuning::DEFAULT.deferral_millis as u64 * SECOND / 1000;
const LOOP_OPENS: usize = Tuning::DEFAULT.loop_opens as usize;

/// A world that has seen `/bin/cc` read `/lib/0` to `/lib/9` twice.
fn taught() -> (World, Vec<String>) {
    let mut world = World::new("");
    let libraries = numbered("/lib", 10);
    (0..2).for_each(|_| world.launch("/bin/cc", &libraries));
    (world, libraries)
}

impl World {
    /// Forgets what was put out before.
    fn exec_routine(&mut self, program: &str) -> u32 {
        self.out.clear();
        self.last_pid += 1;
        self.send(self.last_pid, Op::Exec(flagged(program, Flags::ROUTINE)));
        self.last_pid
    }

    /// Opens cached files, with nobody watching the pages.
    fn skim(&mut self, pid: u32, paths: &[impl AsRef<str>]) {
        for path in paths {
            self.send(pid, Op::Open(flagged(path.as_ref(), Flags::empty())));
        }
    }

    fn is_silent(&self) -> bool {
        self.out.iter().all(|action| matches!(action, Action::Opened { .. } | Action::End(_)))
    }

    fn launches_counted(&self) -> u64 {
        self.engine.model.jobs.iter().map(|job| u64::from(job.usage.count)).sum()
    }
}

#[test]
fn a_launch_that_ends_deferred_is_counted_and_nothing_more() {
    let (mut world, libraries) = taught();
    let counted = world.launches_counted();
    let files = world.engine.size().files;

    let pid = world.exec_routine("/bin/cc");
    world.skim(pid, &libraries);
    world.skim(pid, &["/input"]);
    world.send(pid, Op::Exit);

    assert!(world.is_silent(), "{:?}", world.out);
    assert_eq!((world.launches_counted(), world.engine.size().files), (counted + 1, files));
    assert_eq!(world.engine.next_deferred_plan(), None);
    world.exec("/bin/cc");
    assert_eq!(world.requested("/lib"), libraries);
    assert_eq!(world.pages("/lib/0"), [0], "its page maps stand");
}

#[test]
fn a_deferred_launch_wakes_at_any_sign_of_need_and_catches_up() {
    let signs: [fn(&mut World, u32); 5] = [
        |world, pid| world.send(pid, Op::Open(flagged("/lib/2", Flags::COLD))),
        |world, pid| world.send(pid, Op::Open(flagged("/lib/2", Flags::MISSES))),
        |world, pid| world.send(pid, Op::Lookup(File::named(b"/absent"))),
        |world, pid| world.skim(pid, &["/lib/0"; DEFERRED_OPENS]),
        |world, _| {
            world.now = world.engine.next_deferred_plan().unwrap().as_nanos();
            world.send(0, Op::Tick);
        },
    ];
    for (number, sign) in signs.into_iter().enumerate() {
        let (mut world, libraries) = taught();
        let pid = world.exec_routine("/bin/cc");
        assert_eq!(
            world.engine.next_deferred_plan(),
            Some(Moment::from_nanos(world.now + DEFERRAL))
        );
        world.skim(pid, &libraries[..2]);
        assert!(world.is_silent());

        sign(&mut world, pid);

        let requested = world.requested("/lib");
        assert!(libraries[3..].iter().all(|it| requested.contains(it)), "{number}: {requested:?}");
        assert_eq!(world.engine.next_deferred_plan(), None, "{number}");
    }
}

#[test]
fn what_was_put_aside_is_learned_once_the_launch_wakes() {
    let (mut world, _) = taught();
    let other = numbered("/other", 10);
    let pid = world.exec_routine("/bin/cc");
    world.skim(pid, &other[..5]);
    world.read(pid, &other[5..]);
    world.send(pid, Op::Exit);

    let pid = world.exec("/bin/cc");
    world.read(pid, &other[..1]);
    let requested = world.requested("/other");
    assert!(other[1..].iter().all(|path| requested.contains(path)), "{requested:?}");
}

#[test]
fn a_cold_child_wakes_the_parent_that_knows_what_follows_it() {
    let mut world = World::new("");
    for _ in 0..2 {
        let driver = world.exec("/bin/driver");
        for (program, path) in [("/bin/first", "/early"), ("/bin/second", "/late")] {
            let child = world.spawn(driver, program);
            world.read(child, &[path]);
            world.send(child, Op::Exit);
        }
        world.send(driver, Op::Exit);
    }

    let driver = world.exec_routine("/bin/driver");
    world.send(driver, Op::Fork { child: 100 });
    world.send(100, Op::Exec(flagged("/bin/first", Flags::ROUTINE)));
    assert!(world.is_silent(), "{:?}", world.out);
    world.send(100, Op::Open(flagged("/early", Flags::COLD)));

    assert_eq!(world.requested("/late"), ["/late"]);
}

#[test]
fn no_successor_is_learned_across_the_steps_that_were_put_aside() {
    let mut world = World::new("");
    world.launch("/bin/cc", &["/lib/0"]);
    for _ in 0..5 {
        let pid = world.exec_routine("/bin/cc");
        world.skim(pid, &["/lib/0"]);
        world.read(pid, &["/lib/1"]);
        world.send(pid, Op::Exit);
    }
    world.exec("/bin/cc");
    assert_eq!(world.predicted(), ["/lib/0"]);
}

#[test]
fn a_launch_that_has_something_to_teach_or_to_gain_is_never_deferred() {
    let is_deferred = |prepare: fn(&mut World), program, flags| {
        let (mut world, _) = taught();
        prepare(&mut world);
        world.send(100, Op::Exec(flagged(program, Flags::ROUTINE | flags)));
        world.engine.next_deferred_plan().is_some()
    };
    assert!(is_deferred(|_| (), "/bin/cc", Flags::empty()));
    assert!(!is_deferred(|_| (), "/bin/cc", Flags::COLD));
    assert!(!is_deferred(|_| (), "/bin/unknown", Flags::empty()));
    assert!(!is_deferred(|world| world.uid += 1, "/bin/cc", Flags::empty()));
    assert!(!is_deferred(|world| world.send(0, Op::Boot { id: 1 }), "/bin/cc", Flags::empty()));
}

#[test]
fn a_loop_gets_no_predictions_until_anything_ends_it() {
    let ends = [
        flagged("/lib/5", Flags::ROUTINE),
        flagged("/lib/0", Flags::ROUTINE | Flags::COLD),
        flagged("/lib/0", Flags::empty()),
    ];
    for end in ends {
        let (mut world, _) = taught();
        let pid = world.exec("/bin/cc");
        world.read(pid, &["/lib/0"]);
        let go_round = |world: &mut World, opens| {
            world.out.clear();
            let unread = flagged("/lib/1", Flags::ROUTINE | Flags::COLD);
            for file in [unread, flagged("/lib/0", Flags::ROUTINE)].iter().cycle().take(opens) {
                world.send(pid, Op::Open(file.clone()));
            }
            world.predicted().len()
        };
        assert_eq!(go_round(&mut world, LOOP_OPENS), LOOP_OPENS);
        assert_eq!(go_round(&mut world, 100), 9, "the first five of each file do not count");
        assert_eq!(go_round(&mut world, 100), 0);

        world.send(pid, Op::Open(end.clone()));

        assert_eq!(world.predicted().len(), 1, "{end:?}");
    }
}
