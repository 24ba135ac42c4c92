//! What is requested, and when.

use super::*;

#[test]
fn the_second_launch_is_planned_whole_at_its_exec_across_fork_and_exec() {
    let mut world = World::new("");
    let driver = world.exec("/bin/cc");
    world.read(driver, &["/x/specs"]);
    let compiler = world.spawn(driver, "/x/cc1");
    world.read_pages(compiler, file("/x/header"), &[3, 700]);
    world.send(compiler, Op::Exit);
    world.read(driver, &["/x/last", "/x/specs"]);
    world.send(driver, Op::Exit);

    world.exec("/bin/cc");

    assert_eq!(world.requested("/x"), ["/x/specs", "/x/cc1", "/x/header", "/x/last"]);
    assert_eq!(world.pages("/x/header"), [3, 700]);
}

#[test]
fn of_two_jobs_the_shared_part_is_fetched_first_and_the_rest_once_the_launch_shows_itself() {
    let mut world = World::new("");
    let shared = numbered("/shared", 5);
    let one = numbered("/one", 30);
    let two = numbered("/two", 30);
    for own in [&one, &two, &one, &two] {
        world.launch("/bin/python", &[shared.clone(), own.clone()].concat());
    }

    let pid = world.exec("/bin/python");
    assert_eq!(world.requested("/shared"), shared);
    assert_eq!([world.requested("/one"), world.requested("/two")].concat(), [""; 0]);

    world.read(pid, &[&shared[..], &one[..1]].concat());
    assert_eq!(world.requested("/one").len(), one.len());
    assert!(world.requested("/two").len() <= 1, "only the vote may name the other branch");
}

#[test]
fn queued_work_is_dropped_when_the_launch_diverges_and_when_it_exits() {
    let mut world = World::new("");
    world.launch("/bin/python", &numbered("/known", 30));

    let pid = world.exec("/bin/python");
    let last = world.requests().last().unwrap().key;
    world.read(pid, &numbered("/strange", 3));
    assert!(
        world
            .out
            .iter()
            .any(|action| matches!(action, Action::Cancel { keys, .. } if keys.contains(&last)))
    );

    world.send(pid, Op::Exit);
    assert!(matches!(world.out.last(), Some(Action::End(_))));
}

#[test]
fn reordering_gaps_and_a_stray_file_do_not_end_a_plan() {
    let mut world = World::new("");
    let mut paths = numbered("/lib", 60);
    world.launch("/bin/java", &paths);
    paths.chunks_mut(4).for_each(<[String]>::reverse);
    paths.drain(20..30);
    paths.insert(35, "/stray".into());

    world.launch("/bin/java", &paths);

    assert!(!world.out.iter().any(|action| matches!(action, Action::Cancel { .. })));
}

#[test]
fn a_sibling_program_joins_a_known_job_and_is_trusted_further_with_each_file() {
    let mut world = World::new("");
    let libraries = numbered("/lib", 200);
    world.launch("/bin/editor", &libraries);

    let pid = world.exec("/bin/viewer");
    world.read(pid, &libraries[..12]);

    assert!((24..200).contains(&world.requested("/lib").len()), "{:?}", world.requested("/lib"));
    assert_eq!(world.requested("/bin/editor"), [""; 0]);
}

#[test]
fn a_new_user_gets_only_what_anyone_may_read() {
    let mut world = World::new("");
    for _ in 0..3 {
        let pid = world.exec("/bin/app");
        world.read_pages(pid, flagged("/x/secret", Flags::TOUCHES | Flags::PRIVATE), &[0]);
        world.send(pid, Op::Lookup(flagged("/x/secret-name", Flags::PRIVATE)));
        world.read(pid, &["/x/public"]);
        world.send(pid, Op::Exit);
    }
    world.exec("/bin/app");
    assert_eq!(world.requested("/x"), ["/x/secret", "/x/secret-name", "/x/public"]);

    world.uid = 1001;
    world.launch("/bin/app", &["/x/public"]);

    assert_eq!(world.requested("/x"), ["/x/public"]);
    assert!(!world.predicted().concat().contains("secret"), "{:?}", world.predicted());
}

#[test]
fn a_launch_is_cut_at_its_budget_earliest_need_first() {
    let mut world = World::new("budget.per_launch = '40 KiB'");
    let paths = numbered("/lib", 50);
    world.launch("/bin/app", &paths);

    world.launch("/bin/app", &paths);

    assert_eq!(world.requests().map(|request| request.need.bytes()).sum::<u64>(), 40 << 10);
    assert_eq!(world.requested("/lib"), paths[..9]);
}

#[test]
fn next_file_reads_one_file_ahead_and_whole() {
    let mut world = World::new("policy = 'next-file'");
    world.launch("/bin/app", &["/x/a", "/x/b"]);

    let pid = world.exec("/bin/app");
    assert_eq!(world.requested("/x"), ["/x/a"]);
    world.read(pid, &["/x/a"]);

    assert_eq!(world.pages("/x/b").len(), 1000);
}

#[test]
fn what_is_excluded_later_is_no_longer_read_or_named() {
    for rule in [
        "exclude.paths = ['/x']",
        "exclude.programs = ['app']",
        "exclude.users = [1000]",
        "include.paths = ['/bin']",
    ] {
        let mut world = World::new("");
        world.launch("/bin/app", &["/x/a", "/x/b"]);
        world.engine.configure(Config::parse(rule).unwrap().settings());

        world.launch("/bin/app", &["/x/a", "/x/b"]);
        let warmed = world.engine.warm(&world.engine.job_ids(), Purpose::Manual, u64::MAX);
        world.out.extend(warmed.into_iter().map(Action::Fetch));

        assert_eq!([world.requested("/x"), world.predicted()].concat(), [""; 0], "{rule}");
    }
}

#[test]
fn a_boot_is_read_ahead_at_the_next() {
    let mut world = World::new("boot.window = '1m'");
    world.send(0, Op::Boot { id: 1 });
    world.launch("/bin/early", &["/x/a"]);
    world.now += 61 * SECOND;
    world.launch("/bin/late", &["/x/b"]);

    world.out.clear();
    world.send(0, Op::Boot { id: 2 });

    assert_eq!(world.requested("/"), ["/bin/early", "/x/a"]);
}

#[test]
fn the_likeliest_launch_is_the_one_that_tends_to_follow_the_last() {
    let mut world = World::new("");
    for program in ["/bin/mail", "/bin/viewer", "/bin/editor", "/bin/make"].repeat(3) {
        world.launch(program, &numbered(program, 10));
    }
    for (last, next) in [("/bin/mail", "/bin/viewer"), ("/bin/editor", "/bin/make")] {
        world.launch(last, &numbered(last, 10));
        let likely: Vec<JobId> = world
            .engine
            .likely_launches(Moment::from_nanos(world.now), 11 * PAGE)
            .iter()
            .map(|&(id, _)| id)
            .collect();
        let programs: Vec<String> =
            world.engine.explain(&likely, None).jobs.into_iter().map(|job| job.program).collect();
        assert_eq!(programs, [next]);
    }
}

#[test]
fn a_program_that_opens_another_document_each_time_is_a_habit_too() {
    let mut world = World::new("");
    world.launch("/bin/once", &["/lib/once"]);
    for document in numbered("/documents", 3) {
        let pid = world.start(&format!("/bin/viewer {document}"));
        world.read(pid, &["/lib/0"]);
        world.read_pages(pid, input(file(&document), &document), &[0]);
        world.exit(pid);
    }
    world.warm_idle(u64::MAX);
    assert_eq!(world.requested("/"), ["/bin/viewer", "/lib/0"]);
}

#[test]
fn what_others_taught_is_marked_and_stays_out_of_a_users_explanation() {
    let mut world = World::new("");
    world.launch("/bin/app", &["/x/theirs"]);
    world.launch("/bin/app", &["/x/theirs"]);
    world.uid = 1001;

    world.launch("/bin/app", &["/x/own"]);

    let naming = |action: &&Action| matches!(action, Action::Tell(_, Decision::Prediction { path, .. } | Decision::Outcome { path, .. }) if **path == *b"/x/theirs");
    let marks: Vec<bool> = world
        .out
        .iter()
        .filter(naming)
        .map(|action| matches!(action, Action::Tell(_, decision) if decision.is_borrowed()))
        .collect();
    assert_eq!(marks, [true, true]);
    let shown = world.engine.explain(&world.engine.job_ids(), Some(1001)).files;
    assert_eq!(shown.iter().map(|file| &file.path).collect::<Vec<_>>(), ["/bin/app", "/x/own"]);
}

#[test]
fn under_a_foreign_root_another_user_is_told_no_name_and_gets_no_other_build() {
    let mut world = World::new("");
    for uid in [1000, 1000, 1001] {
        world.uid = uid;
        world.out.clear();
        world.send(1, Op::Exec(flagged("/bin/sh", Flags::FOREIGN)));
        world.read_pages(1, flagged(&format!("/x/{uid}"), Flags::FOREIGN), &[]);
        world.send(1, Op::Exit);
    }
    assert!(!world.predicted().contains(&"/x/1000".into()));
    assert!(world.read_ahead(&File { mtime: 2, ..file("/x/1000") }).is_empty());
}

#[test]
fn what_a_vote_requested_is_cancelled_when_another_file_comes_next() {
    for policy in ["lookahead", "next-file"] {
        let mut world = World::new(&format!("policy = '{policy}'"));
        (0..3).for_each(|_| world.launch("/bin/teacher", &["/x/a", "/x/voted"]));
        // Only the predictors are left to know of it.
        world.engine.job_ids().into_iter().for_each(|id| drop(world.engine.model.jobs.remove(id)));

        let pid = world.exec("/bin/pupil");
        world.read(pid, &["/x/a"]);
        assert_eq!(world.standing("/x/voted").first().unwrap(), "/x/voted", "{policy}");
        world.read(pid, &["/x/other"]);

        assert_eq!(world.standing("/x/voted"), [""; 0], "{policy}");
    }
}

#[test]
fn the_vote_never_names_the_file_that_was_just_opened() {
    let mut world = World::new("");
    for _ in 0..3 {
        world.launch("/bin/app", &["/x/a", "/x/a", "/x/a", "/x/b", "/x/b"]);
    }
    let predictions = world.out.iter().filter_map(|action| match action {
        Action::Tell(_, Decision::Prediction { trigger, path, .. }) => Some(trigger == path),
        _ => None,
    });
    assert_eq!(predictions.reduce(|a, b| a || b), Some(false));
}

#[test]
fn a_privileged_programs_files_are_told_only_to_root() {
    let mut world = World::new("");
    let launch = |world: &mut World, program: File| {
        let parent = world.exec("/bin/shell");
        world.send(parent, Op::Fork { child: 99 });
        world.send(99, Op::Exec(program));
        world.read(99, &["/x/first"]);
        world.read_pages(99, input(flagged("/x/closed", Flags::PRIVATE), "closed"), &[0]);
        [99, parent].into_iter().for_each(|pid| world.exit(pid));
    };
    (0..3).for_each(|_| launch(&mut world, flagged("/bin/mail", Flags::PRIVILEGED)));
    let told = |reader| format!("{:?}", world.engine.explain(&world.engine.job_ids(), reader));
    assert!(!told(Some(1000)).contains("closed"), "{}", told(Some(1000)));

    world.launch("/bin/other", &["/x/first"]);

    assert!(![world.requested("/x"), world.predicted()].concat().contains(&"/x/closed".into()));
}

#[test]
fn the_composite_is_silent_after_a_file_for_which_it_lacks_confidence() {
    for (spec, predictions) in [("composite", 0), ("composite:confidence=off", 1)] {
        let mut world = World::new(&format!("predictors = ['{spec}']"));
        let pid = world.exec("/bin/app");
        for successor in numbered("/x/other", 5) {
            world.read(pid, &["/x/a", &successor]);
        }
        world.out.clear();
        world.read(pid, &["/x/a"]);
        assert_eq!(world.predicted().len(), predictions, "{spec}");
    }
}
