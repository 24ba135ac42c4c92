//! Containers whose host uids differ.

use super::*;

const PUBLIC: &str = "/lib/runtime";
const PRIVATE: &str = "/data/secret";

fn inside(path: &str) -> File {
    let mut flags = Flags::TOUCHES | Flags::FOREIGN;
    flags.set(Flags::PRIVATE, path.starts_with("/data"));
    flagged(path, flags)
}

/// Another file at that path.
fn decoy(path: &str) -> File {
    File { mtime: 2, ..inside(path) }
}

impl World {
    /// Starts a container as this host uid. `owner` is that of its user namespace, if it has one.
    fn tenant(&mut self, uid: u32, owner: Option<u32>) -> u32 {
        self.out.clear();
        self.uid = uid;
        self.last_pid += 1;
        let command = Command { arguments: [1, 2].into(), owner, ..Command::default() };
        self.send(self.last_pid, Op::Command(command));
        self.send(self.last_pid, Op::Exec(inside("/bin/server")));
        self.last_pid
    }

    fn teach(&mut self, uid: u32, owner: Option<u32>) {
        let pid = self.tenant(uid, owner);
        let folder = inside("/data");
        self.send(pid, Op::Open(File { flags: folder.flags | Flags::DIRECTORY, ..folder }));
        self.read_pages(pid, inside(PUBLIC), &[0]);
        self.read_pages(pid, File { argument: Some(2), ..inside(PRIVATE) }, &[0]);
        self.exit(pid);
    }

    /// Whether the public file, a decoy of it, the private file and a decoy of that would be read.
    fn would_read(&self) -> [bool; 4] {
        [inside(PUBLIC), decoy(PUBLIC), inside(PRIVATE), decoy(PRIVATE)]
            .map(|file| !self.read_ahead(&file).is_empty())
    }
}

#[test]
fn containers_of_one_owner_are_one_job_whatever_their_host_uids_also_after_a_restart() {
    let mut world = World::new("");
    (1..=5).for_each(|n| world.teach(n << 16, Some(0)));
    let jobs = world.engine.model.jobs.iter().map(|job| (job.identity.uid, job.usage.count));
    assert_eq!(Vec::from_iter(jobs), [(0, 5)]);

    let saved = serde_json::to_string(&world.engine.saved_jobs().next()).unwrap();
    let mut world = World::new("");
    world.engine.restore(serde_json::from_str(&saved).unwrap()).unwrap();
    world.tenant(5 << 16, Some(0));
    assert_eq!(world.would_read(), [true; 4]);
    let as_itself = |it: &Action| !matches!(it, Action::Fetch(it) if it.actor.uid != 5 << 16);
    assert!(world.out.iter().all(as_itself));
}

#[test]
fn what_another_tenant_taught_is_read_only_where_it_confirms_no_guess() {
    for (teacher, learner, expected) in [
        // Pods with user namespaces.
        ((1 << 16, Some(0)), (2 << 16, Some(0)), [true, true, true, false]),
        // Containers with uids of their own, and no user namespace.
        ((1001, None), (1002, None), [true, false, false, false]),
        // Rootless containers of two users, and one user's lesson for root.
        ((1001, Some(1001)), (1002, Some(1002)), [false; 4]),
        ((1001, Some(1001)), (0, None), [false; 4]),
    ] {
        let mut world = World::new("");
        world.teach(teacher.0, teacher.1);
        world.tenant(learner.0, learner.1);
        assert_eq!(world.would_read(), expected, "{teacher:?} {learner:?}");
        assert!(world.requests().all(|request| request.need != Need::List));
    }
}

#[test]
fn no_tenant_is_told_the_name_of_anothers_file() {
    for owner in [Some(0), None] {
        let mut world = World::new("");
        (0..3).for_each(|_| world.teach(1 << 16, owner));
        for _ in 0..2 {
            let pid = world.tenant(2 << 16, owner);
            world.read_pages(pid, inside(PUBLIC), &[0]);
            assert!(!world.predicted().contains(&PRIVATE.into()));
            let is_named = |action: &Action| match action {
                Action::Tell(actor, _) => actor.job_name.ends_with(b"secret"),
                _ => false,
            };
            assert!(!world.out.iter().any(is_named));
            // A launch that is not seen whole leaves the job's other files as its latest.
            world.send(pid, Op::Lost { count: 1 });
            world.engine.finish(&mut world.out);
            world.engine.retrain();
        }
        let own = world.engine.select(&Selection { programs: Vec::new(), uid: Some(2 << 16) });
        let told = serde_json::to_string(&world.engine.explain(&own, Some(2 << 16))).unwrap();
        assert!(!told.contains("secret"), "{told}");
    }
}
