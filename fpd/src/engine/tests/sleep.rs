//! Launches of which the probes slept through a part.

use super::*;

fn is_unknown(world: &World) -> bool {
    world.out.iter().any(|action| matches!(action, Action::Unknown(_)))
}

#[test]
fn what_went_unseen_in_a_sleep_does_not_fade() {
    let paths = numbered("/lib", 40);
    for awake_for in [0..0, 0..15, 10..25, 30..40] {
        let mut world = World::new("");
        world.run("/bin/app", &paths);
        for _ in 0..10 {
            world.send(0, Op::Probes { awake: awake_for.contains(&0) });
            let pid = world.start("/bin/app");
            assert_eq!(world.requested("/lib"), paths, "{awake_for:?}");
            for (number, path) in paths.iter().enumerate() {
                world.send(0, Op::Probes { awake: awake_for.contains(&number) });
                if awake_for.contains(&number) {
                    world.read(pid, &[path]);
                }
            }
            world.exit(pid);
        }
        assert_eq!(world.job_names(), ["app"], "{awake_for:?}");
    }
}

#[test]
fn a_job_is_unknown_until_a_launch_of_it_has_been_seen_to_its_end() {
    let mut world = World::new("");
    let paths = numbered("/lib", 40);
    let mut launch = |seen: std::ops::Range<usize>| {
        world.send(0, Op::Probes { awake: false });
        let pid = world.start("/bin/app");
        let unknown = is_unknown(&world);
        world.send(0, Op::Probes { awake: true });
        assert_eq!(
            world.engine.launches_to_follow(Moment::from_nanos(world.now)).count(),
            usize::from(unknown)
        );
        world.read(pid, &paths[seen.clone()]);
        world.send(0, Op::Probes { awake: seen.end == paths.len() });
        world.exit(pid);
        unknown
    };
    assert_eq!([launch(2..10), launch(2..40), launch(2..40)], [true, true, false]);
}

#[test]
fn a_server_that_has_met_all_its_files_is_known_though_the_probes_slept_before_its_end() {
    for meets_new_pages in [false, true] {
        let mut world = World::new("");
        let pid = world.start("/bin/server");
        world.read(pid, &numbered("/lib", 40));
        for second in 0..20 {
            world.now += SECOND;
            let page = if meets_new_pages { second } else { 0 };
            world.read_pages(pid, sized("/srv/table", 100), &[page]);
        }
        assert_eq!(world.engine.launches_to_follow(Moment::from_nanos(world.now)).count(), 0);

        world.send(0, Op::Probes { awake: false });
        world.exit(pid);

        world.start("/bin/server");
        assert!(!is_unknown(&world), "with new pages: {meets_new_pages}");
    }
}

#[test]
fn a_cold_first_launch_is_known_though_a_miss_was_reported_before_the_waking() {
    let mut world = World::new("");
    world.send(0, Op::Probes { awake: false });
    let pid = world.start("/bin/app");
    let missed = File { flags: Flags::COLD | Flags::MISSES, ..file("/lib/first") };
    world.read_pages(pid, missed, &[0]);
    world.send(0, Op::Probes { awake: true });
    world.read(pid, &numbered("/lib", 40));
    world.exit(pid);

    world.start("/bin/app");

    assert!(!is_unknown(&world));
    assert_eq!(world.requested("/lib").len(), 41);
}

#[test]
fn a_mapping_that_is_reported_at_a_late_waking_makes_no_later_file_seem_unused() {
    let mut world = World::new("");
    let paths = numbered("/lib", 40);
    world.run("/bin/app", &paths);
    for _ in 0..10 {
        world.send(0, Op::Probes { awake: false });
        let pid = world.start("/bin/app");
        assert_eq!(world.requested("/lib"), paths);
        world.now += SECOND / 2;
        world.send(0, Op::Probes { awake: true });
        world.read(pid, &paths[..2]);
        world.read(pid, &paths[10..]);
        world.exit(pid);
    }
}

#[test]
fn a_launch_that_was_hardly_seen_counts_only_for_a_job_with_its_command_line() {
    let common = numbered("/lib", 10);
    for seen in [&common[..0], &common[..]] {
        for (script, count) in [("once.py", 6), ("often.py", 1)] {
            let mut world = World::new("");
            let pid = world.start("/bin/python -u once.py");
            world.read(pid, &common);
            world.read_pages(pid, input(file("/srv/once.py"), "once.py"), &[0]);
            world.read(pid, &numbered("/opt/once", 40));
            world.exit(pid);
            world.send(0, Op::Probes { awake: false });
            (0..5).for_each(|_| world.run(&format!("/bin/python -u {script}"), seen));
            let first = world.engine.model.jobs.iter().next().unwrap();
            assert_eq!(first.usage.count, count, "{script}, {} files seen", seen.len());
        }
    }
}
