//! A job follows its tree to a wholly different folder, and only on clear evidence.

use super::*;

fn tree(top: &str) -> Vec<String> {
    let modules = (0..200).map(|number| format!("{top}/package{}/module{number}", number % 7));
    numbered("/usr/lib", 20).into_iter().chain(modules).collect()
}

/// Reads these files, as inputs where the command line names their tree.
fn read_tree(world: &mut World, pid: u32, paths: &[String], named: Option<&str>) {
    for path in paths {
        let named = named.filter(|top| path.starts_with(top));
        world.read_pages(pid, named.map_or(file(path), |top| input(file(path), top)), &[0]);
    }
}

fn start(world: &mut World, named: Option<&str>) -> u32 {
    world.start(&format!("/bin/python {}", named.unwrap_or("serve")))
}

/// A host that has imported a model of the tree at `top`.
fn host(top: &str, named: bool) -> World {
    let mut ci = World::new("");
    for _ in 0..2 {
        let pid = start(&mut ci, named.then_some(top));
        read_tree(&mut ci, pid, &tree(top), named.then_some(top));
        ci.exit(pid);
    }
    let mut host = World::new("");
    host.engine.import(ci.engine.into_jobs(), Some("ci"), Date(host.now / SECOND));
    host
}

#[test]
fn an_imported_job_follows_its_tree_from_the_first_few_files() {
    for (from, to) in [
        ("/home/runner/work/shop/shop", "/srv/releases/current"),
        ("/builds/team/app", "/app"),
        ("/app", "/opt/shop/app"),
        ("/build", "/release"),
    ] {
        for (named, uid) in [(false, 1000), (true, 1000), (false, 33)] {
            let mut world = host(from, named);
            world.uid = uid;
            let named = named.then_some(to);
            let pid = start(&mut world, named);
            read_tree(&mut world, pid, &tree(to)[..26], named);
            assert!(world.standing(to).len() >= 194, "{to}, {named:?}, {uid}");
            assert_eq!(world.standing(from), [""; 0]);
            read_tree(&mut world, pid, &tree(to)[26..], named);
            world.exit(pid);

            start(&mut world, named);
            assert_eq!(world.requested(to), tree(to)[20..], "{to}, {named:?}, {uid}");
        }
    }
}

#[test]
fn a_job_that_was_learned_here_follows_its_tree_too() {
    let mut world = World::new("");
    (0..2).for_each(|_| world.run("/bin/python serve", &tree("/home/ann/shop")));
    let pid = start(&mut world, None);
    world.read(pid, &tree("/srv/www/live")[..26]);
    assert!(world.standing("/srv/www/live").len() >= 194);
}

#[test]
fn a_few_namesakes_or_files_of_other_lengths_are_no_move() {
    let other = tree("/srv/other");
    let few_alike = other[20..60].iter().enumerate().map(|(at, path)| match at % 4 {
        0 => file(path),
        _ => file(&format!("{path}-of-its-own")),
    });
    let other_lengths = other[20..60].iter().map(|path| sized(path, 77));
    for files in [few_alike.collect::<Vec<_>>(), other_lengths.collect()] {
        let mut world = host("/ci/build/shop", false);
        let pid = start(&mut world, None);
        world.read(pid, &other[..20]);
        files.into_iter().for_each(|file| world.read_pages(pid, file, &[0]));
        assert_eq!(world.requested("/srv/other"), [""; 0]);
    }
}
