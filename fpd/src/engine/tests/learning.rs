//! What is learned, and what is not.

use super::*;

#[test]
fn files_that_do_not_last_are_not_learned() {
    let mut world = World::new("");
    let pid = world.exec("/bin/cc");
    for (path, flags) in [
        ("/x/log", Flags::WRITE_ONLY),
        ("/x/made", Flags::CREATED),
        ("/x/shm", Flags::TEMPORARY),
        ("/x/cut", Flags::PARTIAL),
        ("/x/held", Flags::HANDLE),
    ] {
        world.read_pages(pid, flagged(path, flags), &[0]);
    }
    let child = world.spawn(pid, "/bin/as");
    world.read(child, &["/x/made", "/x/kept"]);
    [child, pid].into_iter().for_each(|pid| world.send(pid, Op::Exit));

    world.exec("/bin/cc");

    assert_eq!(world.requested("/x"), ["/x/kept"]);
}

#[test]
fn no_successor_is_learned_across_a_loss_or_a_reused_pid() {
    let gaps: [fn(&mut World, u32); 2] = [
        |world, pid| {
            world.send(0, Op::Lost { count: 1 });
            assert_eq!(world.engine.size().processes, 0);
            world.send(pid, Op::Running(file("/bin/app")));
        },
        |world, pid| {
            let parent = world.exec("/bin/app");
            world.send(parent, Op::Fork { child: pid });
        },
    ];
    for gap in gaps {
        let mut world = World::new("predictors = ['ls']");
        let pid = world.exec("/bin/app");
        world.read(pid, &["/x/before"]);
        gap(&mut world, pid);
        world.read(pid, &["/x/after"]);

        let pid = world.exec("/bin/other");
        world.read(pid, &["/x/before"]);

        assert_eq!(world.predicted(), [""; 0]);
    }
}

#[test]
fn every_prediction_has_one_outcome() {
    let mut world = World::new("");
    world.launch("/bin/app", &["/x/a", "/x/b", "/x/c"]);

    world.launch("/bin/app", &["/x/a", "/x/b"]);

    let used = |action: &Action| {
        if let Action::Tell(_, Decision::Outcome { used, .. }) = action {
            Some(*used)
        } else {
            None
        }
    };
    assert_eq!(world.predicted(), ["/x/a", "/x/b", "/x/c"]);
    assert_eq!(world.out.iter().filter_map(used).collect::<Vec<_>>(), [true, true, false]);
}

/// The pages that the next launch is given, after one that read these of this file.
fn pages_after(world: &mut World, data: File, pages: &[u32]) -> Vec<u32> {
    let pid = world.exec("/bin/app");
    world.read_pages(pid, data, pages);
    world.send(pid, Op::Exit);
    world.exec("/bin/app");
    let planned = world.pages("/x/data");
    world.discard_launches();
    planned
}

#[test]
fn a_page_that_recurs_survives_an_odd_launch_and_one_that_stays_away_fades() {
    let mut world = World::new("");
    for _ in 0..5 {
        assert_eq!(pages_after(&mut world, file("/x/data"), &[1, 500]), [1, 500]);
    }
    assert_eq!(pages_after(&mut world, file("/x/data"), &[1]), [1, 500]);
    assert_eq!(pages_after(&mut world, file("/x/data"), &[1, 900]), [1, 900]);
}

#[test]
fn a_map_from_misses_keeps_hidden_pages_until_the_file_changes() {
    let mut world = World::new("");
    let cold = flagged("/x/data", Flags::MISSES | Flags::COLD);
    let prefetched = flagged("/x/data", Flags::MISSES);
    assert_eq!(pages_after(&mut world, cold.clone(), &[1, 500]), [1, 500]);
    for _ in 0..20 {
        assert_eq!(pages_after(&mut world, prefetched.clone(), &[]), [1, 500]);
    }
    assert_eq!(pages_after(&mut world, prefetched, &[900]), [1, 500, 900]);
    assert_eq!(pages_after(&mut world, File { mtime: 2, ..cold }, &[7]), [7]);
}

#[test]
fn without_a_map_a_file_is_read_up_to_the_cap_and_a_small_one_whole() {
    let mut world = World::new("budget.unmapped_file = '100 KiB'");
    assert_eq!(pages_after(&mut world, flagged("/x/data", Flags::empty()), &[]).len(), 25);
    assert_eq!(pages_after(&mut world, File { size: 9 * PAGE, ..file("/x/data") }, &[2]).len(), 9);
}

#[test]
fn forgetting_a_program_silences_the_predictors_too() {
    let mut world = World::new("");
    world.launch("/bin/kept", &["/y/a"]);
    world.launch("/bin/app", &["/x/a", "/x/b"]);

    assert_eq!(
        world
            .engine
            .forget(&Selection { programs: vec!["app".into()], uid: None }, &mut Vec::new()),
        1
    );
    world.launch("/bin/other", &["/x/a"]);

    assert!(
        !world.predicted().contains(&"/x/b".into()) && !world.knows("app") && world.knows("kept")
    );
}

#[test]
fn lookups_neither_crowd_out_files_nor_slip_past_an_exclusion() {
    let mut world = World::new("exclude.paths = ['/x/private']\nbudget.model = '2 MiB'");
    let pid = world.exec("/bin/app");
    for path in ["/x/open/../private/a".into(), "/sys/class".into()]
        .into_iter()
        .chain(numbered("/absent", 9000))
    {
        world.send(pid, Op::Lookup(file(&path)));
    }
    world.read(pid, &["/x/data"]);
    world.send(pid, Op::Exit);

    world.exec("/bin/app");

    assert_eq!([world.requested("/x"), world.requested("/sys")].concat(), ["/x/data"]);
}

#[test]
fn a_server_that_drops_to_an_included_user_is_learned() {
    let mut world = World::new("include.users = [33]");
    let pid = world.exec("/bin/server");
    world.read(pid, &["/x/key"]);
    world.uid = 33;
    world.read(pid, &["/x/page"]);
    world.send(pid, Op::Exit);

    let files = world.engine.explain(&world.engine.job_ids(), None).files;
    assert_eq!(files.iter().map(|file| &file.path).collect::<Vec<_>>(), ["/x/page"]);
}

#[test]
fn a_stop_or_another_programs_forgetting_in_mid_launch_teaches_nothing_against_its_rest() {
    let interruptions: [fn(&mut World); 2] = [
        |world| world.engine.finish(&mut world.out),
        |world| {
            let other = Selection { programs: vec!["other".into()], uid: None };
            world.engine.forget(&other, &mut world.out);
        },
    ];
    let paths = numbered("/lib", 90);
    for interrupt in interruptions {
        let mut world = World::new("");
        world.run("/bin/app", &paths);
        for _ in 0..4 {
            world.run("/bin/other", &["/x/a"]);
            let pid = world.start("/bin/app");
            assert_eq!(world.requested("/lib"), paths);
            world.read(pid, &paths[..60]);
            interrupt(&mut world);
            world.read(pid, &paths[60..]);
            world.exit(pid);
        }
    }
}

#[test]
fn a_job_that_is_forgotten_in_mid_launch_does_not_come_back_with_that_launch() {
    for name in ["python", "python job.py"] {
        let mut world = World::new("");
        let begin = |world: &mut World| {
            let pid = world.start("/bin/python job.py");
            world.read_pages(pid, input(file("/srv/job.py"), "job.py"), &[0]);
            pid
        };
        let pid = begin(&mut world);
        world.exit(pid);
        let pid = begin(&mut world);
        let selection = Selection { programs: vec![name.into()], uid: None };
        assert_eq!(world.engine.forget(&selection, &mut world.out), 1);
        world.exit(pid);
        assert_eq!(world.job_names(), [""; 0], "{name}");
    }
}
