//! Launches of very many files, very many pages, a long time, or many copies at once.

use std::collections::HashSet;

use super::*;

const MIB: u64 = 1 << 20;

#[test]
fn fifty_thousand_files_and_lookups_over_minutes_are_planned_whole() {
    let mut world = World::new("predictors = ['ls']");
    let paths = numbered("/srv/application/node_modules/some-package/lib/internal", 50_000);
    for round in 0..2 {
        let pid = world.start("/bin/node");
        let mut requested = HashSet::new();
        let mut late = 0;
        for (number, path) in paths.iter().enumerate() {
            requested.extend(world.requests().map(|request| request.path.clone()));
            world.out.clear();
            late += usize::from(!requested.contains(path.as_bytes()));
            world.now += SECOND / 200;
            match number % 2 {
                0 => world.read_range(pid, sized(path, 2), 0..2),
                _ => world.send(pid, Op::Lookup(File::named(path.as_bytes()))),
            }
        }
        world.exit(pid);
        assert_eq!(late, if round == 0 { paths.len() } else { 0 });
    }
    assert_eq!(world.job_names(), ["node"]);
}

#[test]
fn gigabytes_are_requested_a_window_ahead_of_the_launch_and_no_further() {
    const PAGES: u32 = 1 << 20;
    for (budget, expected) in [("", 4096 * MIB), ("budget.per_launch = '1 GiB'", 1024 * MIB)] {
        let mut world = World::new(budget);
        world.engine.set_window(100 * MIB);
        let weights = sized("/models/weights", PAGES);
        let mut requested = 0;
        for round in 0..2 {
            let pid = world.start("/bin/serve");
            world.send(pid, Op::Open(weights.clone()));
            for first in (0..PAGES).step_by(512) {
                requested += world.requests().map(|request| request.need.bytes()).sum::<u64>();
                world.out.clear();
                let used = u64::from(first) * PAGE;
                assert!(requested <= used + 110 * MIB, "{requested} at {used}");
                assert!(
                    round == 0 || requested >= (used + 50 * MIB).min(expected),
                    "{requested} at {used}"
                );
                // One long read names all that is left of it, each time that it goes on.
                world.send(
                    pid,
                    Op::Touch(Touch { dev: 1, ino: weights.ino, first, count: PAGES - first }),
                );
            }
            world.exit(pid);
        }
        assert_eq!(requested / MIB, expected / MIB);
    }
}

#[test]
fn thirty_launches_at_once_keep_their_plans_and_leave_the_profile_whole() {
    // The first budget holds all of their recordings, and the second a few.
    for budget in ["", "budget.model = '3 MiB'"] {
        let mut world = World::new(&format!("predictors = ['ls']\n{budget}"));
        let paths = numbered("/usr/lib/python3/site-packages/package", 300);
        for round in 0..2 {
            let pids: Vec<u32> = (0..30).map(|_| world.start("/bin/server")).collect();
            assert_eq!(world.requested("/usr").len(), 300 * round);
            for path in &paths {
                pids.iter().for_each(|&pid| world.read(pid, &[path]));
            }
            assert!(
                !world.out.iter().any(|it| matches!(it, Action::End(_) | Action::Cancel { .. }))
            );
            pids.into_iter().for_each(|pid| world.send(pid, Op::Exit));
        }
        world.start("/bin/server");
        assert_eq!(world.requested("/usr"), paths);
        assert_eq!(world.job_names(), ["server"]);
    }
}

#[test]
fn a_launch_that_lost_events_neither_ages_a_whole_job_nor_competes_with_it() {
    let mut world = World::new("");
    let paths = numbered("/lib", 100);
    world.run("/bin/app", &paths);
    for seen in [&paths[..10], &numbered("/elsewhere", 50)].repeat(4) {
        let pid = world.start("/bin/app");
        world.read(pid, seen);
        world.send(0, Op::Lost { count: 1 });
        world.now += 11 * SECOND;
    }
    world.start("/bin/app");
    assert_eq!(world.requested("/lib"), paths);
    assert!(world.requested("/elsewhere").len() <= 1, "only the vote may name one");
}
