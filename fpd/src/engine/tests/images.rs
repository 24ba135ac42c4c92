//! The models that images carry.

use super::*;

/// A file under a foreign root.
fn inside(path: &str) -> File {
    flagged(path, Flags::TOUCHES | Flags::FOREIGN)
}

impl World {
    /// Starts a container, and returns its first process and the root that is to be searched.
    fn container(&mut self, line: &str) -> (u32, RootId) {
        let mut program = inside(line.split(' ').next().unwrap());
        program.flags |= Flags::NEW_ROOT;
        let pid = self.start_as(program, line);
        (pid, self.searches()[0])
    }

    fn searches(&self) -> Vec<RootId> {
        let root = |action: &Action| match action {
            Action::FindImageModel { root, .. } => Some(*root),
            _ => None,
        };
        self.out.iter().filter_map(root).collect()
    }

    fn deliver(&mut self, root: RootId, image: u64, model: ImageModel) {
        self.engine.add_image_model(
            root,
            ImageId(image),
            model,
            Moment::from_nanos(self.now),
            &mut self.out,
        );
    }

    fn child_inside(&mut self, parent: u32, program: File) -> u32 {
        self.out.clear();
        self.last_pid += 1;
        self.send(parent, Op::Fork { child: self.last_pid });
        self.send(self.last_pid, Op::Exec(program));
        self.last_pid
    }
}

/// What another machine and user have learned of `/bin/server`.
fn trained(paths: &[String]) -> ImageModel {
    let mut world = World::new("");
    world.uid = 77;
    let (pid, _) = world.container("/bin/server");
    paths.iter().for_each(|path| world.read_pages(pid, inside(path), &[0]));
    world.exit(pid);
    let mut model = ImageModel::default();
    world.engine.saved_jobs().for_each(|job| model.add(job.for_image()).unwrap());
    model
}

#[test]
fn a_model_that_arrives_after_the_exec_is_planned_at_once_and_later_execs_need_no_search() {
    let paths = numbered("/app", 20);
    let mut world = World::new("");
    let (pid, root) = world.container("/bin/server");
    world.read_pages(pid, inside(&paths[0]), &[0]);
    assert_eq!(world.requested("/app"), [""; 0]);

    world.deliver(root, 1, trained(&paths));
    assert!(world.requested("/app").ends_with(&paths[1..]));

    world.child_inside(pid, inside("/bin/server"));
    assert_eq!((world.requested("/app"), world.searches()), (paths, vec![]));
}

#[test]
fn a_single_entry_point_is_planned_as_nobody_from_when_the_runtime_enters_the_root() {
    let paths = numbered("/app", 20);
    let mut world = World::new("");
    let runtime = world.exec("/usr/bin/runc");
    world.read_pages(runtime, inside("/etc/passwd"), &[0]);
    world.deliver(world.searches()[0], 1, trained(&paths));
    let readers = |world: &World| {
        let batches = world.out.iter().filter_map(|action| match action {
            Action::Fetch(batch) => Some((batch.launch, batch.actor.uid)),
            _ => None,
        });
        Vec::from_iter(batches)
    };
    let [(stand_in, 65_534)] = readers(&world)[..] else { panic!("{:?}", readers(&world)) };
    assert_eq!(world.requested("/app"), paths);

    world.out.clear();
    world.send(runtime, Op::Exec(inside("/bin/server")));
    assert!(world.out.contains(&Action::End(stand_in)));
    assert!(readers(&world).iter().all(|&(_, uid)| uid == world.uid));
    assert_eq!(world.requested("/app"), paths);
    assert!(!world.knows("server"));
}

#[test]
fn it_serves_neither_the_host_nor_another_container_nor_a_root_inside_its_own() {
    let mut world = World::new("");
    let (pid, root) = world.container("/bin/server");
    let (_, other_root) = world.container("/bin/server");
    world.deliver(root, 1, trained(&numbered("/app", 20)));
    let is_for_it = |action: &Action| !matches!(action, Action::Fetch(it) if it.actor.pid != pid);
    assert!(root != other_root && world.out.iter().all(is_for_it));

    let (stranger, _) = world.container("/bin/server");
    world.read_pages(stranger, inside("/app/0"), &[0]);
    assert_eq!(world.requested("/app/1"), [""; 0]);
    world.child_inside(pid, flagged("/bin/server", Flags::FOREIGN | Flags::NEW_ROOT));
    assert_eq!((world.requested("/app/1").len(), world.searches().len()), (0, 1));
    world.child_inside(pid, file("/bin/server"));
    assert_eq!(world.requested("/app/1"), [""; 0]);
}

#[test]
fn only_what_the_launch_itself_read_is_learned_and_saved() {
    let mut world = World::new("");
    for launches in 1..=3 {
        let (pid, root) = world.container("/bin/server");
        world.deliver(root, 1, trained(&numbered("/app", 20)));
        numbered("/app", 15).iter().for_each(|path| world.read_pages(pid, inside(path), &[0]));
        world.exit(pid);
        let jobs: Vec<_> = world.engine.model.jobs.iter().collect();
        assert_eq!((jobs.len(), jobs[0].usage.count), (1, launches));
    }
    let saved = serde_json::to_string(&Vec::from_iter(world.engine.saved_jobs())).unwrap();
    assert!(saved.contains("/app/14") && !saved.contains("/app/15"));
}

#[test]
fn a_warm_routine_sandbox_is_not_searched_until_it_meets_a_cold_file() {
    let mut world = World::new("");
    let flags = Flags::FOREIGN | Flags::NEW_ROOT | Flags::ROUTINE;
    let pid = world.start_as(flagged("/bin/cc", flags), "cc");
    world.read_pages(pid, inside("/a"), &[0]);
    assert_eq!(world.searches(), []);
    for path in ["/b", "/c"] {
        world.read_pages(pid, flagged(path, Flags::FOREIGN | Flags::COLD), &[0]);
    }
    let [root] = world.searches()[..] else { panic!("{:?}", world.searches()) };

    world.engine.retry_image_model(root);
    world.read_pages(pid, flagged("/d", Flags::FOREIGN | Flags::COLD), &[0]);
    assert_eq!(world.searches(), [root, root]);
}

#[test]
fn no_root_is_searched_if_the_folder_or_the_user_is_excluded() {
    for config in ["exclude.paths = ['/usr/share/fpd']", "exclude.users = [1000]"] {
        let mut world = World::new(config);
        world.start_as(inside("/bin/server"), "server");
        assert_eq!(world.searches(), [], "{config}");
    }
}

#[test]
fn many_images_stay_within_their_memory_and_containers_of_one_share_its_jobs() {
    // Names that do not compress make each model large.
    let name = |n: u32| {
        (0..400).map(move |m| {
            format!("{:08x}", digest(&[&(n * 400 + m).to_le_bytes(), &n.pow(3).to_be_bytes()]))
        })
    };
    let paths: Vec<String> =
        (0..400).map(|n| format!("/app/{}", String::from_iter(name(n)))).collect();
    let mut world = World::new("");
    let mut sizes = Vec::new();
    for image in (0..2).chain(1..30) {
        let (_, root) = world.container("/bin/server");
        world.deliver(root, image, trained(&paths));
        assert_eq!(world.requested("/app").len(), paths.len());
        world.discard_launches();
        sizes.push(world.engine.model.jobs.images.bytes());
    }
    assert!(sizes[0] < sizes[1] && sizes[1] == sizes[2], "{sizes:?}");
    assert!(sizes.iter().all(|&bytes| bytes <= tuning::images::ALL_BYTES));
    assert!(!world.engine.image_ids().contains(&ImageId(0)), "{sizes:?}");
}
