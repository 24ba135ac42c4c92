//! What a boot read before it was traced.

use super::*;

/// Boots with `cached` found in the cache and `traced` opened, and returns what the next boot is given.
fn boot(world: &mut World, id: u32, early: bool, cached: &[&str], traced: &[&str]) -> Vec<String> {
    world.uid = 0;
    world.send(0, Op::Boot { id });
    let found = |path: &&str| CachedFile {
        file: file(path),
        pages: PageRange::head(4).into(),
        owner: if path.contains("users") { 1000 } else { 0 },
    };
    world.engine.note_cached_files(cached.iter().map(found).collect(), early);
    world.launch("/bin/service", traced);
    world.now += DAY;
    world.send(0, Op::Tick);
    world.out.clear();
    let ids = world.engine.select(&Selection { programs: vec!["boot".into()], uid: None });
    let batches = world.engine.warm(&ids, Purpose::Boot, u64::MAX / 2);
    world.out.extend(batches.into_iter().map(Action::Fetch));
    let mut paths = world.requested("/x");
    paths.dedup();
    paths
}

#[test]
fn what_was_cached_before_tracing_comes_first_and_stays_while_what_is_not_needed_fades() {
    let mut world = World::new("");
    let all = ["/x/udev", "/x/a", "/x/b", "/x/c", "/x/old"];
    assert_eq!(boot(&mut world, 1, true, &all[..1], &all[1..]), all);

    // What has been read ahead is cached, whether it is needed or not.
    let mut read_ahead: Vec<String> = all.map(String::from).into();
    for id in 2..8 {
        let cached: Vec<&str> = read_ahead.iter().map(String::as_str).collect();
        read_ahead = boot(&mut world, id, true, &cached, &all[1..4]);
    }

    assert_eq!(read_ahead, all[..4]);
}

#[test]
fn a_boot_that_is_traced_late_keeps_its_start_and_learns_nothing_from_the_cache() {
    let mut world = World::new("");
    let all = ["/x/udev", "/x/a", "/x/b", "/x/c", "/x/d"];
    boot(&mut world, 1, true, &all[..1], &all[1..]);

    let cached = [&all[..], &["/x/upgrade"]].concat();
    let later = (2..8).map(|id| boot(&mut world, id, false, &cached, &all[4..])).last();

    assert_eq!(later.unwrap(), all);
}

#[test]
fn the_cache_teaches_nothing_that_may_be_excluded_or_belongs_to_a_user() {
    let cached = ["/bin/backup", "/x/early", "/x/users"];
    for (config, expected) in [
        ("", &["/x/early", "/x/a"][..]),
        ("exclude.programs = ['other']", &["/x/early", "/x/a"]),
        ("exclude.programs = ['backup']", &["/x/a"]),
        ("exclude.paths = ['/x/early']", &["/x/a"]),
        ("exclude.users = [1000]", &["/x/a"]),
    ] {
        assert_eq!(
            boot(&mut World::new(config), 1, true, &cached, &["/x/a"]),
            expected,
            "{config}"
        );
    }
}

#[test]
fn boots_are_saved_before_all_other_jobs() {
    let mut world = World::new("");
    for program in numbered("/bin", 20) {
        world.launch(&program, &["/x/a"]);
    }
    boot(&mut world, 1, true, &[], &["/x/a"]);

    let kinds: Vec<bool> = world.engine.saved_jobs().map(|job| job.is_boot()).collect();

    assert!(kinds[0] && kinds.len() > 1 && !kinds[1..].contains(&true));
}
