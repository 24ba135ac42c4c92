//! How launches are told apart and merged, and what of them is not replayed.

use super::*;

/// What every job of the interpreter reads, then what this one does.
fn python(package: &str) -> Vec<String> {
    [numbered("/stdlib", 30), numbered(&format!("/site/{package}"), 60)].concat()
}

#[test]
fn jobs_that_differ_only_in_an_argument_are_told_apart_at_the_exec() {
    let mut world = World::new("");
    let packages: Vec<String> = numbered("p", 40).iter().map(|name| letters(name)).collect();
    for package in packages.iter().cycle().take(2 * packages.len()) {
        world.run(&format!("/bin/python -m {package}"), &python(package));
    }
    // Where two digests are the same, the first file has to tell.
    let words = packages.iter().map(String::as_str).chain(["/bin/python", "-m"]);
    let digests: Vec<u8> = words.map(argument).collect();
    let is_unique =
        |package: &&String| digests.iter().filter(|&&it| it == argument(package)).count() == 1;
    for package in packages.iter().filter(is_unique) {
        world.start(&format!("/bin/python -m {package}"));
        assert_eq!(world.requested("/s"), python(package));
        world.discard_launches();
    }
}

#[test]
fn without_arguments_any_number_of_jobs_is_told_apart_by_the_first_file() {
    let mut world = World::new("");
    let packages: Vec<String> = numbered("p", 30).iter().map(|name| letters(name)).collect();
    for package in packages.iter().cycle().take(90) {
        world.launch("/bin/python", &python(package));
    }
    for package in &packages {
        let pid = world.exec("/bin/python");
        world.read(pid, &python(package)[..32]);
        assert!(world.requested(&format!("/site/{package}/")).len() >= 58, "{package}");
        assert!(world.standing("/site").len() <= 64, "{package}");
        world.discard_launches();
    }
}

#[test]
fn launches_that_read_the_same_are_one_job_whatever_their_arguments() {
    let mut world = World::new("");
    for count in 0..20 {
        world.run(&format!("/bin/git log -{count}"), &numbered("/repository", 50));
    }
    world.start("/bin/git log -99");
    assert_eq!(world.job_names(), ["git"]);
    assert_eq!(world.requested("/repository").len(), 50);
}

/// Uses pages 0 to 2000 of a large file, and then those of `own`. Returns what was planned of it.
fn use_part(world: &mut World, path: &str, arguments: &str, own: std::ops::Range<u32>) -> PageSet {
    let large = sized(path, 100_000);
    let pid = world.start(&format!("/usr/bin/node {arguments}"));
    let planned = world.read_ahead(&large);
    world.read(pid, &numbered("/lib", 20));
    world.read_range(pid, large.clone(), 0..2000);
    world.read_range(pid, large, own);
    world.exit(pid);
    planned
}

#[test]
fn commands_that_use_other_parts_of_the_same_program_each_keep_their_pages() {
    for (path, others_first) in
        [("/lib/runtime.so", 0), ("/lib/runtime.so", 5), ("/usr/classes", 5)]
    {
        let mut world = World::new("");
        let others = |world: &mut World, count: u32| {
            for number in 0..count {
                let arguments =
                    if number == 0 { "--check hash.js" } else { &format!("-p {number}") };
                let planned = use_part(world, path, arguments, 2000 + number..2020 + number);
                assert!(number < 2 || planned.count() < 2100, "{arguments}: {planned:?}");
            }
        };
        others(&mut world, others_first);
        use_part(&mut world, path, "hash.js", 5000..6200);
        for _ in 0..3 {
            others(&mut world, 12);
            let planned = use_part(&mut world, path, "hash.js", 5000..6200);
            assert!(planned.lacks(PageRange { start: 5000, end: 6200 }).is_empty(), "{planned:?}");
        }
        assert_eq!(world.job_names().len(), 2);
    }
}

#[test]
fn pages_that_vary_make_no_new_job_of_one_command_or_in_a_database() {
    for (path, arguments, length) in [
        ("/lib/runtime.so", "serve", 1200),
        ("/srv/rows", "-n {}", 1200),
        ("/usr/rows", "-n {}", 4000),
    ] {
        let mut world = World::new("");
        for start in (5000..50_000).step_by(5000) {
            let arguments = arguments.replace("{}", &start.to_string());
            use_part(&mut world, path, &arguments, start..start + length);
        }
        assert_eq!(world.job_names().len(), 1, "{path}");
    }
}

#[test]
fn an_input_is_read_ahead_only_when_its_argument_is_there_again() {
    let mut world = World::new("");
    let mut sum = |name: &str| {
        let pid = world.start(&format!("/bin/sum {name}"));
        world.read(pid, &["/lib/libc.so"]);
        let planned = world.requested("/iso");
        world.read_range(pid, input(file(&format!("/iso/{name}")), name), 0..1000);
        world.exit(pid);
        planned
    };
    for name in ["a", "b", "c", "d"] {
        assert_eq!(sum(name), [""; 0]);
    }
    assert_eq!(sum("c"), ["/iso/c"]);
}

#[test]
fn an_input_that_no_argument_names_is_soon_no_longer_read_ahead() {
    for line in ["/bin/sum", "/bin/sum --batch={}"] {
        let mut world = World::new("");
        let mut wasted = Vec::new();
        for round in 0..8 {
            let pid = world.start(&line.replace("{}", &round.to_string()));
            world.read(pid, &numbered("/lib", 10));
            wasted.push(world.requested("/spool").len());
            world.read_range(
                pid,
                file(&format!("/spool/{}", letters(&round.to_string()))),
                0..1000,
            );
            world.exit(pid);
        }
        let first_repeat = usize::from(line == "/bin/sum");
        assert_eq!(wasted, [0, first_repeat, 0, 0, 0, 0, 0, 0], "{line}");
    }
}

#[test]
fn of_a_database_the_pages_that_recur_are_read_and_the_random_ones_are_not() {
    for pages_seen in [Flags::TOUCHES, Flags::MISSES | Flags::COLD] {
        let mut world = World::new("");
        let mut random = month::Random(1);
        let database = File { flags: pages_seen, ..sized("/x/db", 50_000) };
        for round in 0..12 {
            let pid = world.start("/bin/query");
            let planned = world.read_ahead(&database);
            assert!(planned.count() <= 120, "round {round}: {}", planned.count());
            assert!(round < 3 || planned.lacks(PageRange::head(20)).is_empty(), "round {round}");
            let leaves = (0..2000).map(|_| random.below(50_000) as u32);
            world.read_pages(pid, database.clone(), &Vec::from_iter((0..20).chain(leaves)));
            world.exit(pid);
        }
    }
}

#[test]
fn scattered_pages_that_do_recur_are_read_from_the_third_launch() {
    let mut world = World::new("");
    let pages: Vec<u32> = (0..300).map(|page| 3 * page).collect();
    for _ in 0..2 {
        let pid = world.start("/bin/query");
        world.read_pages(pid, file("/x/db"), &pages);
        world.exit(pid);
    }
    world.start("/bin/query");
    assert_eq!(world.pages("/x/db"), pages);
}

#[test]
fn a_scan_and_a_backup_are_read_ahead_of_their_launch_but_not_in_idle_time() {
    let scan = |world: &mut World, pid| {
        world.send(pid, Op::Open(flagged("/photos", Flags::DIRECTORY)));
        numbered("/photos", 3000)
            .iter()
            .for_each(|path| world.read_range(pid, sized(path, 4), 0..4));
    };
    let backup = |world: &mut World, pid| {
        for photo in numbered("/photos", 10).iter().map(|path| sized(path, 40)) {
            world.read_range(pid, photo.clone(), 0..40);
            world.send(pid, Op::Discard { dev: photo.dev, ino: photo.ino });
        }
    };
    for (work, paths) in [(scan as fn(&mut World, u32), 3001), (backup, 10)] {
        let mut world = World::new("");
        for round in 0..3 {
            let pid = world.start("/bin/tool");
            world.read(pid, &["/lib/libc.so"]);
            assert_eq!(world.requested("/photos").len(), if round == 0 { 0 } else { paths });
            work(&mut world, pid);
            world.exit(pid);
        }
        world.warm_idle(u64::MAX);
        assert_eq!(world.requested("/"), ["/bin/tool", "/lib/libc.so"]);
    }
}

#[test]
fn idle_time_goes_by_the_waiting_that_a_byte_saves_and_leaves_bulk_data_out() {
    let mut world = World::new("");
    for (program, launches, files, pages) in
        [("streamer", 20, 1, 2000), ("bulk", 20, 20, 1000), ("app", 3, 500, 4)]
    {
        for _ in 0..launches {
            let pid = world.start(&format!("/bin/{program}"));
            for path in numbered(&format!("/x/{program}"), files) {
                world.read_range(pid, sized(&path, pages), 0..pages);
            }
            world.exit(pid);
        }
    }
    world.warm_idle(3000 * PAGE);
    assert_eq!(world.requested("/x"), numbered("/x/app", 500));
    world.warm_idle(u64::MAX);
    assert_eq!((world.requested("/x/streamer").len(), world.requested("/x/bulk").len()), (1, 0));
}

#[test]
fn light_and_interrupted_launches_leave_a_heavy_job_as_it_is() {
    for (light, heavy_launches, light_launches) in
        [("/bin/app --version", 1, 10), ("/bin/app", 1, 1), ("/bin/app", 9, 2)]
    {
        let mut world = World::new("");
        for _ in 0..heavy_launches {
            let pid = world.start("/bin/app");
            numbered("/lib", 20).iter().for_each(|path| world.read_range(pid, file(path), 0..900));
            world.exit(pid);
        }
        (0..light_launches).for_each(|_| world.run(light, &["/lib/0"]));
        world.start("/bin/app");
        let planned =
            numbered("/lib", 20).iter().map(|path| world.pages(path).len()).sum::<usize>();
        assert_eq!(planned, 20 * 900, "{light}, {heavy_launches}, {light_launches}");
    }
}

#[test]
fn a_file_that_a_job_seldom_needs_is_read_as_soon_as_it_is_opened() {
    let mut world = World::new("");
    for round in 0..6 {
        let pid = world.start("/bin/app");
        world.read(pid, &numbered("/lib", 20));
        if round == 4 {
            world.read_range(pid, file("/x/plugin"), 100..400);
        }
        world.exit(pid);
    }
    let pid = world.start("/bin/app");
    assert_eq!(world.requested("/x"), [""; 0]);
    world.send(pid, Op::Open(file("/x/plugin")));
    assert_eq!(world.pages("/x/plugin").len(), 300);
}

#[test]
fn a_job_is_named_after_the_file_that_it_is_always_given() {
    let mut world = World::new("");
    for jar in ["shop.jar", "billing.jar"].repeat(2) {
        let pid = world.start(&format!("/bin/java -jar {jar} --password=hunter2"));
        world.read_range(pid, input(file(&format!("/srv/{jar}")), jar), 0..500);
        world.read(pid, &numbered(&format!("/srv/for-{jar}"), 10));
        world.exit(pid);
    }
    assert_eq!(world.job_names(), ["java shop.jar", "java billing.jar"]);
    assert!(world.knows("java shop.jar"));
}

#[test]
fn launches_that_differ_in_which_lookups_succeed_are_two_jobs() {
    let (cached, sources) = (numbered("/x/cached", 40), numbered("/x/source", 40));
    let launch = |world: &mut World, has_cache: bool| {
        let pid = world.start("/bin/app");
        world.read(pid, &numbered("/lib", 10));
        let mut planned = Vec::new();
        for (number, (cached, source)) in cached.iter().zip(&sources).enumerate() {
            if !has_cache {
                world.send(pid, Op::Lookup(File::named(cached.as_bytes())));
            }
            world.read(pid, &[if has_cache { cached } else { source }]);
            if number == 2 {
                planned =
                    ["/x/cached/39", "/x/source/39"].map(|it| !world.pages(it).is_empty()).into();
            }
        }
        world.exit(pid);
        planned
    };
    for first in [false, true] {
        let mut world = World::new("");
        [first, first, first, !first].into_iter().for_each(|it| drop(launch(&mut world, it)));
        for has_cache in [first, !first].repeat(3) {
            assert!(launch(&mut world, has_cache)[usize::from(!has_cache)], "{first} {has_cache}");
        }
        assert_eq!(world.job_names().len(), 2);
    }
}

#[test]
fn scattered_pages_that_recur_are_learned_whatever_ids_the_arguments_hold() {
    let pages: Vec<u32> = (0..300).map(|page| 3 * page).collect();
    for path in ["/opt/app/index", "/srv/index"] {
        let mut world = World::new("");
        for id in 0..5 {
            let pid = world.start(&format!("/opt/app/bin/query --request={id}"));
            assert!(id < 2 || world.pages(path) == pages, "{path}, launch {id}");
            world.read_pages(pid, file(path), &pages);
            world.exit(pid);
        }
        assert_eq!(world.job_names().len(), 1, "{path}");
    }
}

#[test]
fn a_users_own_job_is_planned_at_the_exec_however_many_others_run_the_command() {
    let mut world = World::new("");
    let mut launch = |uid: u32| {
        world.uid = uid;
        let pid = world.start("/bin/app");
        let planned = world.requested(&format!("/home/{uid}/")).len();
        world.read(pid, &numbered("/lib", 10));
        for path in numbered(&format!("/home/{uid}"), 20) {
            world.read_pages(pid, flagged(&path, Flags::TOUCHES | Flags::PRIVATE), &[0]);
        }
        world.exit(pid);
        planned
    };
    launch(1000);
    (0..8).flat_map(|_| 2000..2020).for_each(|uid| _ = launch(uid));
    assert_eq!(launch(1000), 20);
}
