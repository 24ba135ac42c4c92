//! Importing, merging, comparing and mapping whole models.

use std::ops::Range;

use proptest::prelude::*;

use super::bounds::{after, events};
use super::stored::{read, text};
use super::*;

/// What one launch of `/bin/app` reads.
#[derive(Clone)]
struct Release {
    line: &'static str,
    paths: Vec<String>,
    mtime: i64,
    pages: Range<u32>,
    flags: Flags,
}

fn release(mtime: i64, pages: Range<u32>) -> Release {
    let paths = numbered("/opt/app", 20);
    Release { line: "/bin/app serve", paths, mtime, pages, flags: Flags::TOUCHES }
}

impl Release {
    fn file(&self, path: &str) -> File {
        File { mtime: self.mtime, ..flagged(path, self.flags) }
    }

    fn start(&self, world: &mut World) -> u32 {
        world.start_as(flagged("/bin/app", self.flags), self.line)
    }

    fn launch(&self, world: &mut World) {
        let pid = self.start(world);
        self.paths.iter().for_each(|it| world.read_range(pid, self.file(it), self.pages.clone()));
        world.exit(pid);
    }

    fn trained(&self) -> World {
        let mut world = World::new("");
        (0..2).for_each(|_| self.launch(&mut world));
        world
    }

    fn model(&self) -> JobSet {
        self.trained().engine.into_jobs()
    }

    /// The pages of its last file that are requested at its exec.
    fn planned(&self, world: &mut World) -> Vec<[u32; 2]> {
        self.start(world);
        world.discard_launches();
        world.read_ahead(&self.file(self.paths.last().unwrap())).into()
    }
}

fn import(world: &mut World, jobs: JobSet, name: &str) -> [u64; 3] {
    let Imported { new, updated, known, dropped } =
        world.engine.import(jobs, Some(name), Date(world.now / SECOND));
    assert_eq!(dropped, 0);
    [new, updated, known]
}

fn world_of(jobs: JobSet) -> World {
    let mut world = World::new("");
    jobs.saved_jobs().for_each(|job| world.engine.restore(job).unwrap());
    world.engine.retrain();
    world
}

fn models(world: &World) -> Vec<Option<String>> {
    let jobs = world.engine.explain(&world.engine.job_ids(), None).jobs;
    jobs.into_iter().map(|job| job.model).collect()
}

#[test]
fn a_retrained_model_replaces_the_page_maps_of_the_last_also_in_a_rollback() {
    // A reproducible build keeps the modification times.
    for mtime in [1, 2] {
        let (old, new) = (release(1, 100..110), release(mtime, 500..510));
        let mut world = World::new("");
        assert_eq!(import(&mut world, old.model(), "old"), [1, 0, 0]);
        assert_eq!(import(&mut world, new.model(), "new"), [0, 1, 0]);
        assert_eq!(import(&mut world, new.model(), "new"), [0, 0, 1]);
        assert_eq!(new.planned(&mut world), [[500, 510]]);
        assert_eq!(models(&world), [Some("new".into())]);
        assert_eq!(import(&mut world, old.model(), "old"), [0, 1, 0]);
        assert_eq!(old.planned(&mut world), [[100, 110]]);
    }
}

#[test]
fn an_import_keeps_what_was_learned_here_unless_the_files_have_changed() {
    let mut here = release(1, 100..110);
    here.paths.insert(0, "/etc/only-here".into());
    let mut world = here.trained();
    assert_eq!(import(&mut world, release(1, 100..110).model(), "same"), [0, 0, 1]);
    assert_eq!(models(&world), [None]);

    import(&mut world, release(1, 300..310).model(), "more");
    assert_eq!(here.planned(&mut world), [[100, 110], [300, 310]]);
    assert_eq!(world.requested("/etc"), ["/etc/only-here"]);

    let upgrade = release(2, 500..510);
    import(&mut world, upgrade.model(), "upgrade");
    assert_eq!(upgrade.planned(&mut world), [[500, 510]]);
    upgrade.launch(&mut world);
    assert_eq!(models(&read(text(&world)).unwrap()), [Some("upgrade".into())]);
}

#[test]
fn a_trace_without_pages_takes_no_page_map_away() {
    let known = release(1, 100..110);
    let mut traced = World::new("");
    traced.send(1, Op::Exec(File::named(b"/bin/app")));
    known.paths.iter().for_each(|it| traced.send(1, Op::Open(File::named(it.as_bytes()))));
    traced.exit(1);
    let mut world = World::new("");
    import(&mut world, known.model(), "model");
    assert_eq!(import(&mut world, traced.engine.into_jobs(), "trace")[0], 0);
    assert_eq!(known.planned(&mut world), [[100, 110]]);
}

#[test]
fn near_copies_do_not_pile_up() {
    let mut world = World::new("");
    for round in 0..20 {
        let mut nightly = release(1, 0..10);
        nightly.paths.extend(numbered(&format!("/tmp/{}", letters(&round.to_string())), 2));
        import(&mut world, nightly.model(), &format!("nightly-{round}"));
    }
    for round in 0..20 {
        let paths = numbered(&format!("/srv/releases/{round}"), 20);
        let moved = Release { paths, line: "/bin/app work", ..release(round, 0..10) };
        import(&mut world, moved.model(), "worker");
    }
    assert_eq!((world.engine.size().jobs, world.engine.size().files), (2, 23 + 21));
}

#[test]
fn a_new_edition_replaces_a_job_that_has_not_run_here_however_few_files_they_share() {
    let mut world = World::new("");
    for edition in ["first", "second", "third"] {
        let paths = (0..20).map(|number| format!("/opt/app/{edition}{number}")).collect();
        import(&mut world, Release { paths, ..release(1, 0..10) }.model(), "nightly");
    }
    assert_eq!((world.engine.size().jobs, world.engine.size().files), (1, 21));
}

#[test]
fn other_commands_installations_and_images_stay_jobs_of_their_own() {
    let image = |mtime| Release { flags: Flags::TOUCHES | Flags::FOREIGN, ..release(mtime, 0..9) };
    let installed = |top| Release { paths: numbered(top, 20), ..release(1, 0..9) };
    for (first, second, name) in [
        (release(1, 0..9), Release { line: "/bin/app migrate", ..release(1, 50..60) }, "first"),
        (installed("/srv/tenant1"), installed("/srv/tenant2"), "second"),
        (image(1), image(2), "second"),
    ] {
        let mut world = World::new("");
        import(&mut world, first.model(), "first");
        assert_eq!(import(&mut world, second.model(), name), [1, 0, 0]);
    }
}

#[test]
fn an_import_into_a_full_model_keeps_all_its_jobs() {
    let teach = |world: &mut World, name: &str, programs| {
        for number in 0..programs {
            let paths = numbered(&format!("/{name}/{number}"), 100);
            world.run(&format!("/bin/{name}{number}"), &paths);
        }
    };
    let (mut ours, mut theirs) = (World::new("budget.model = '1 MiB'"), World::new(""));
    teach(&mut theirs, "theirs", 40);
    teach(&mut ours, "ours", 300);
    assert!(ours.engine.size().jobs < 300);
    assert_eq!(import(&mut ours, theirs.engine.into_jobs(), "theirs"), [40, 0, 0]);
    assert!((0..40).all(|number| ours.knows(&format!("theirs{number}"))));
}

#[test]
fn merging_sums_launches_files_and_pages_in_any_order_and_grouping() {
    let machine = |number: u32| {
        let mut own = release(number.into(), 100 * number..100 * number + 10);
        own.paths.insert(10, format!("/etc/{}", letters(&number.to_string())));
        own.model()
    };
    let sum = |order: [u32; 3]| JobSet::sum(order.map(machine).into());
    let merged = text(&world_of(sum([1, 2, 3])));
    for order in [[1, 3, 2], [2, 1, 3], [2, 3, 1], [3, 1, 2], [3, 2, 1]] {
        assert_eq!(text(&world_of(sum(order))), merged);
    }
    let in_steps = JobSet::sum(vec![JobSet::sum(vec![machine(3), machine(1)]), machine(2)]);
    for jobs in [sum([1, 2, 3]), in_steps] {
        assert_eq!(jobs.reports().iter().map(|it| it.job.count).collect::<Vec<_>>(), [6]);
        let mut world = world_of(jobs);
        assert_eq!(release(1, 0..0).planned(&mut world), [[100, 110], [200, 210], [300, 310]]);
        let order = world.requested("/");
        assert!(order[11..14].iter().all(|path| path.starts_with("/etc/")), "{order:?}");
    }
}

#[test]
fn a_difference_names_the_jobs_and_files_that_came_went_and_changed() {
    let (mut before, mut after) = (release(1, 0..10), release(1, 0..10));
    before.paths.push("/gone".into());
    after.paths.push("/new".into());
    let (mut before, mut after) = (before.trained(), after.trained());
    for (world, own, page) in [(&mut before, "/bin/old", 1), (&mut after, "/bin/fresh", 2)] {
        world.run(own, &["/a"]);
        world.run("/bin/same", &["/b"]);
        let pid = world.start("/bin/paged");
        world.read_pages(pid, file("/c"), &[page]);
        world.exit(pid);
    }
    let difference = before.engine.into_jobs().difference(&after.engine.into_jobs());
    let Difference { added, removed, changed, unchanged } = difference;
    assert_eq!((&*added[0].job.name, &*removed[0].job.name, unchanged), ("fresh", "old", 1));
    let files = |it: &JobDifference| {
        [&it.added_files, &it.removed_files, &it.changed_files].map(|paths| paths.join(" "))
    };
    assert_eq!(
        changed.iter().map(files).collect::<Vec<_>>(),
        [["/new", "/gone", ""], ["", "", "/c"]]
    );
}

#[test]
fn a_mapped_job_is_planned_at_its_exec_however_an_argument_named_its_folder() {
    for spelling in ["TOP/lib", "TOP/lib/", "TOP", "--chdir=TOP", "lib", "./lib", "."] {
        let mut world = World::new("");
        world.folder = "/ci/build".into();
        for _ in 0..2 {
            let word = spelling.replace("TOP", "/ci/build");
            let pid = world.start(&format!("/bin/app {word}"));
            for path in numbered("/ci/build/lib", 10) {
                world.read_pages(pid, input(file(&path), &word), &[0]);
            }
            world.read(pid, &["/ci/builder", "/ci/build/cache/x"]);
            world.exit(pid);
        }
        let mut map = PathMap::default();
        map.add(b"/ci/build/cache", b"/");
        map.add(b"/ci/build", b"/srv/app");
        map.add(b"/srv/app", b"/twice");
        let mut host = World::new("");
        for job in world.engine.saved_jobs() {
            host.engine.restore(map.apply(job).unwrap()).unwrap();
        }
        host.folder = "/srv/app".into();
        host.start(&format!("/bin/app {}", spelling.replace("TOP", "/srv/app")));
        let expected = [numbered("/srv/app/lib", 10), vec!["/ci/builder".into(), "/x".into()]];
        assert_eq!(host.requested("/")[1..], expected.concat(), "{spelling}");
        assert!(map.has_used(b"/ci/build") && !map.has_used(b"/srv/app"));
    }
}

proptest! {
    #![proptest_config(crate::seeded())]

    #[test]
    fn the_order_of_a_merge_never_matters(a in events(), b in events()) {
        let jobs = |events: &Vec<_>| after(events).engine.into_jobs();
        let sum = |models| text(&world_of(JobSet::sum(models)));
        prop_assert_eq!(sum(vec![jobs(&a), jobs(&b)]), sum(vec![jobs(&b), jobs(&a)]));
    }

    #[test]
    fn importing_a_model_again_adds_no_job(events in events()) {
        let mut world = World::new("");
        import(&mut world, after(&events).engine.into_jobs(), "first");
        prop_assert_eq!(import(&mut world, after(&events).engine.into_jobs(), "again")[0], 0);
    }
}
