//! What stays known when files are written, replaced or moved.

use super::*;

/// The file as it is after a write just now.
fn written(world: &World, file: File) -> File {
    File { mtime: (world.now / SECOND) as i64, ..file }
}

#[test]
fn a_written_database_keeps_its_map_for_as_long_as_that_comes_true() {
    for pages_seen in [Flags::TOUCHES, Flags::MISSES] {
        let mut world = World::new("");
        for round in 0..12 {
            let database = written(
                &world,
                File { flags: pages_seen | Flags::COLD, ..sized("/x/db", 3000 + 10 * round) },
            );
            let pid = world.start("/bin/app");
            let planned = Vec::from(world.read_ahead(&database));
            assert!(
                round == 0 || planned == [[1500, 2500]],
                "{pages_seen:?}, round {round}: {planned:?}"
            );
            // What was read ahead does not miss.
            let seen = if pages_seen == Flags::MISSES && round > 0 { 0..0 } else { 1500..2500 };
            world.read_range(pid, database, seen);
            world.exit(pid);
        }
    }
}

#[test]
fn a_written_databases_map_follows_its_use() {
    let mut world = World::new("");
    let mut planned = PageSet::default();
    for round in 0..10 {
        let database = written(&world, sized("/x/db", 3000 << (round / 3)));
        let pid = world.start("/bin/app");
        planned = world.read_ahead(&database);
        world.read(pid, &numbered("/lib", 40));
        world.read_range(pid, database, if round < 6 { 1000..1500 } else { 2000..2500 });
        world.exit(pid);
    }
    assert_eq!(Vec::from(planned), [[2000, 2500]]);
}

#[test]
fn a_log_is_read_at_its_end() {
    let mut world = World::new("");
    for round in 1..8 {
        let length = 1000 * round * round;
        let log = written(&world, sized("/x/log", length));
        let pid = world.start("/bin/report");
        let planned = Vec::from(world.read_ahead(&log));
        assert!(
            round < 3 || planned == [[0, 1], [length - 600, length]],
            "round {round}: {planned:?}"
        );
        world.read_range(pid, log.clone(), 0..1);
        world.read_range(pid, log, length - 600..length);
        world.exit(pid);
    }
}

#[test]
fn after_an_upgrade_the_old_version_stops_leading_at_once() {
    for new_executable in [true, false] {
        let mut world = World::new("");
        let mut launch = |version: i64| {
            let mtime = if new_executable { version } else { 1 };
            let pid = world.start_as(File { mtime, ..file("/bin/app") }, "app");
            let planned = (
                world.requested("/only"),
                world.read_ahead(&File { mtime: version, ..file("/kept/0") }),
            );
            for path in numbered("/kept", 30) {
                let first = 100 * version as u32;
                world.read_range(pid, File { mtime: version, ..file(&path) }, first..first + 10);
            }
            world
                .read(pid, &numbered(if version == 1 { "/only/old" } else { "/only/renamed" }, 30));
            world.exit(pid);
            planned
        };
        (0..30).for_each(|_| drop(launch(1)));
        launch(2);
        let (files, pages) = launch(2);
        assert_eq!((files, Vec::from(pages)), (numbered("/only/renamed", 30), vec![[200, 210]]));
        assert_eq!(world.job_names(), ["app"]);
    }
}

#[test]
fn a_program_in_a_new_folder_inherits_its_job_at_the_exec() {
    let mut world = World::new("");
    for revision in 1..12 {
        let top = format!("/snap/editor/{revision}");
        let paths = [numbered("/usr/lib", 10), numbered(&format!("{top}/share"), 40)].concat();
        let program = File { mtime: revision, ..file(&format!("{top}/bin/editor")) };
        let pid = world.start_as(program, &format!("{top}/bin/editor"));
        assert!(revision == 1 || world.requested("/")[1..].starts_with(&paths), "{revision}");
        world.read(pid, &paths);
        world.exit(pid);
    }
}

#[test]
fn a_new_working_folder_inherits_the_job_of_the_last() {
    let mut world = World::new("");
    for (round, build) in ["x81f", "q07c", "b55e", "zzzz"].into_iter().enumerate() {
        world.folder = format!("/builds/{build}/project");
        let paths = numbered(&format!("{}/node_modules", world.folder), 100);
        let pid = world.start("/bin/node test");
        assert!(round == 0 || world.requested(&world.folder) == paths, "{build}");
        world.read(pid, &paths);
        world.exit(pid);
    }
    assert_eq!(world.job_names(), ["node"]);
}

#[test]
fn files_that_stay_where_they_were_are_requested_there_after_all() {
    let mut world = World::new("");
    let paths = numbered("/home/ann/first/tools", 100);
    world.folder = "/home/ann/first".into();
    world.run("/bin/node lint", &paths);
    world.folder = "/home/ann/second".into();

    let pid = world.start("/bin/node lint");
    world.read(pid, &paths[..2]);

    assert!(world.standing("/home/ann/first").len() >= 98);
    assert_eq!(world.standing("/home/ann/second"), [""; 0]);
}

#[test]
fn a_versioned_or_random_folder_is_recognised_by_its_first_files() {
    for folders in
        [["/opt/sdk-1.9", "/opt/sdk-1.10"], ["/tmp/.mount_AppKqzw", "/tmp/.mount_AppTeLm"]]
    {
        let mut world = World::new("");
        let paths = |folder: &str| {
            [numbered("/usr/lib", 20), numbered(&format!("{folder}/lib"), 200)].concat()
        };
        (0..5).for_each(|_| world.run("/bin/java app", &paths(folders[0])));

        let pid = world.start("/bin/java app");
        world.read(pid, &paths(folders[1])[..24]);
        assert!(world.standing(folders[1]).len() >= 195, "{}", folders[1]);
        assert_eq!(world.standing(folders[0]), [""; 0]);
        world.read(pid, &paths(folders[1])[24..]);
        world.exit(pid);

        world.start("/bin/java app");
        assert_eq!(world.requested("/")[1..][..220], paths(folders[1]));
    }
}

/// Starts an interpreter in an image, whose builds of the same libraries use other pages. Returns
/// the pages of the last library that were requested once it had opened the first two.
fn start_image(world: &mut World, interpreter: i64, image: u32) -> Vec<[u32; 2]> {
    let foreign =
        |path: &str, mtime: i64| File { mtime, ..flagged(path, Flags::FOREIGN | Flags::TOUCHES) };
    let libraries: Vec<File> =
        numbered("/site", 12).iter().map(|path| foreign(path, image.into())).collect();
    let pid = world.start_as(foreign("/bin/python", interpreter), "python");
    let mut planned = PageSet::default();
    for (number, library) in libraries.iter().enumerate() {
        if number == 2 {
            planned = world.read_ahead(&libraries[11]);
        }
        world.read_range(pid, library.clone(), 50 * image..50 * image + 20);
    }
    world.exit(pid);
    planned.into()
}

#[test]
fn images_with_one_interpreter_each_keep_their_own_maps() {
    let mut world = World::new("");
    (0..12).for_each(|image| drop(start_image(&mut world, 1, image)));
    for image in (0..12).chain([3, 3, 7, 0]) {
        let planned = start_image(&mut world, 1, image);
        assert!(
            planned.contains(&[50 * image, 50 * image + 20]) && planned.len() <= 2,
            "{image}: {planned:?}"
        );
    }
    assert_eq!(world.job_names().len(), 12);
}

#[test]
fn an_updated_sandbox_keeps_what_was_known_of_its_runtime() {
    let mut world = World::new("");
    start_image(&mut world, 1, 4);
    assert_eq!(start_image(&mut world, 2, 4), [[200, 220]]);
}

#[test]
fn a_program_in_a_memfd_is_learned_under_its_launchers_name() {
    let mut world = World::new("");
    for round in 0..2 {
        let pid = world.start("/bin/stub");
        world.send(
            pid,
            Op::Exec(flagged("...", Flags::PARTIAL | Flags::TEMPORARY | Flags::TOUCHES)),
        );
        let last_end = world.out.iter().rposition(|action| matches!(action, Action::End(_)));
        world.out.drain(..last_end.unwrap());
        assert_eq!(world.requested("/lib").len(), 40 * round);
        world.read(pid, &numbered("/lib", 40));
        world.exit(pid);
    }
    assert!(world.knows("/bin/stub"));
}
