//! Services: their ranks, workers, first requests and pauses, and files that they do not open.

use super::*;

const MIB: u64 = 1 << 20;

impl World {
    fn fork(&mut self, parent: u32) -> u32 {
        self.last_pid += 1;
        self.send(parent, Op::Fork { child: self.last_pid });
        self.last_pid
    }

    /// A child with this command line.
    fn spawn_line(&mut self, parent: u32, line: &str) -> u32 {
        let pid = self.fork(parent);
        let arguments = line.split(' ').map(argument).collect();
        self.send(pid, Op::Command(Command { arguments, ..Command::default() }));
        self.send(pid, Op::Exec(file(line.split(' ').next().unwrap())));
        pid
    }

    fn touch(&mut self, pid: u32, file: &File, pages: std::ops::Range<u32>) {
        let (first, count) = (pages.start, pages.len() as u32);
        self.send(pid, Op::Touch(Touch { dev: file.dev, ino: file.ino, first, count }));
    }

    /// Every launch ends. It forgets what was put out before.
    fn pause(&mut self) {
        self.now += 60 * SECOND;
        self.send(0, Op::Tick);
        self.out.clear();
    }

    /// The users for whom a plan requested the file.
    fn readers(&self, file: &File) -> Vec<u32> {
        let is_planned = |it: &Request| it.path == file.path && it.source == Source::Planner;
        let reader = |action: &Action| match action {
            Action::Fetch(batch) if batch.requests.iter().any(is_planned) => Some(batch.actor.uid),
            _ => None,
        };
        let mut readers: Vec<u32> = self.out.iter().filter_map(reader).collect();
        readers.dedup();
        readers
    }
}

#[test]
fn a_launcher_that_wakes_up_reads_nothing_for_its_usual_child_until_that_starts() {
    let mut world = World::new("");
    let manager = world.start("/bin/manager");
    let data = sized("/srv/data", 4096);
    for round in 0..4 {
        world.pause();
        world.read(manager, &["/etc/units/a", "/etc/units/b"]);
        assert!(world.readers(&data).is_empty(), "{round}");
        let child = world.spawn_line(manager, "/bin/service");
        assert_eq!(world.readers(&data).is_empty(), round == 0);
        world.read_range(child, data.clone(), 0..4096);
        world.exit(child);
    }
}

#[test]
fn what_ranks_read_adds_up_whether_they_take_slices_or_files_and_however_they_are_told_which() {
    const SLICE: u32 = 4096;
    for (line, files) in [("/bin/rank", 1), ("/bin/rank", 8), ("/bin/rank -n {}", 1)] {
        let mut world = World::new("");
        let part = |rank: u32| {
            let file = sized(&format!("/model/{}", rank % files), 8 / files * SLICE);
            (file, rank / files * SLICE)
        };
        for round in 0..6 {
            let launcher = world.start("/bin/launcher");
            let spawn =
                |rank: u32| world.spawn_line(launcher, &line.replace("{}", &rank.to_string()));
            let ranks: Vec<u32> = (0..8).map(spawn).collect();
            let planned: u32 = (0..files).map(|rank| world.read_ahead(&part(rank).0).count()).sum();
            assert_eq!(planned, if round == 0 { 0 } else { 8 * SLICE }, "{line} {files} {round}");
            for (rank, &pid) in (0..).zip(&ranks) {
                world.read(pid, &numbered("/lib", 20));
                world.send(pid, Op::Open(part(rank).0));
            }
            for offset in (0..SLICE).step_by(32) {
                for ((file, start), &pid) in (0..).map(part).zip(&ranks) {
                    world.touch(pid, &file, start + offset..start + offset + 32);
                }
            }
            let reads = world.requests().filter(|it| it.path.starts_with(b"/model"));
            let sizes: Vec<u64> = reads.map(|request| request.need.bytes()).collect();
            assert!(sizes.iter().all(|bytes| [0, MIB].contains(bytes)), "{line} {files}");
            ranks.into_iter().chain([launcher]).for_each(|pid| world.exit(pid));
        }
    }
}

#[test]
fn a_checkpoint_that_ranks_read_stays_a_window_ahead_of_them_and_is_requested_once() {
    const SLICE: u32 = 1 << 16;
    let mut world = World::new("");
    world.engine.set_window(100 * MIB);
    let weights = sized("/model/weights", 4 * SLICE);
    for round in 0..2 {
        let launcher = world.start("/bin/launcher");
        let ranks = [(); 4].map(|()| world.spawn_line(launcher, "/bin/rank"));
        ranks.iter().for_each(|&pid| world.send(pid, Op::Open(weights.clone())));
        // The launcher's own plan holds the first window too.
        let mut keys = HashSet::default();
        let mut requested = 0;
        for offset in (0..SLICE).step_by(256) {
            let new = world.requests().filter(|it| it.path == weights.path && keys.insert(it.key));
            requested += new.map(|request| request.need.bytes()).sum::<u64>();
            world.out.clear();
            let used = 4 * u64::from(offset) * PAGE;
            let least = (used + 32 * MIB).min(weights.size);
            assert!(round == 0 || (least..used + 120 * MIB).contains(&requested), "at {used}");
            for (start, pid) in (0..).step_by(SLICE as usize).zip(ranks) {
                world.touch(pid, &weights, start + offset..start + offset + 256);
            }
        }
        assert_eq!(requested, round * weights.size);
        ranks.into_iter().chain([launcher]).for_each(|pid| world.exit(pid));
    }
}

#[test]
fn a_large_file_that_the_job_seldom_needs_is_streamed_to_its_end() {
    let mut world = World::new("");
    world.engine.set_window(8 * MIB);
    let data = sized("/x/data", 20_000);
    for needed in [false, false, true, false, true] {
        let pid = world.start("/bin/app");
        world.read(pid, &numbered("/lib", 20));
        assert!(world.read_ahead(&data).is_empty());
        for start in (0..20_000).step_by(500).filter(|_| needed) {
            world.read_range(pid, data.clone(), start..start + 500);
        }
        world.exit(pid);
    }
    assert_eq!(world.read_ahead(&data).count(), 20_000);
}

#[test]
fn a_first_request_and_workers_of_another_user_are_planned_whole_at_their_first_file() {
    let weights = sized("/model/weights", 12_000);
    for (pauses, uid) in [(true, 0), (false, 33), (true, 33)] {
        let mut world = World::new("");
        for round in 0..3 {
            world.uid = 0;
            let master = world.start("/bin/server");
            world.read(master, &numbered("/lib", 10));
            let workers = [world.fork(master), world.fork(master)];
            if pauses {
                world.pause();
            }
            world.uid = uid;
            assert!(world.requested("/app").is_empty());
            world.read(workers[0], &["/etc/settings"]);
            if round > 0 {
                assert_eq!(world.requested("/app").len(), 200, "{pauses} {uid}");
                assert_eq!(world.read_ahead(&weights).count(), 12_000);
                assert_eq!(world.readers(&weights), [uid]);
            }
            world.read(workers[0], &numbered("/app", 200));
            world.read_range(workers[1], weights.clone(), 0..12_000);
            workers.into_iter().chain([master]).for_each(|pid| world.exit(pid));
        }
    }
}

#[test]
fn an_episode_that_begins_with_another_file_gets_no_plan() {
    let mut world = World::new("");
    let pid = world.start("/bin/server");
    for _ in 0..3 {
        world.pause();
        world.read(pid, &numbered("/app", 20));
    }
    world.pause();
    world.read(pid, &["/etc/other"]);
    assert!(world.requests().all(|request| request.source != Source::Planner));
}

#[test]
fn a_server_that_turns_cold_gets_its_pages_back_at_its_first_touch() {
    let mut world = World::new("");
    let files = [sized("/srv/index", 16_000), sized("/srv/rows", 16_000)];
    let pid = world.start("/bin/server");
    files.iter().for_each(|file| world.send(pid, Op::Open(file.clone())));
    for round in 0..4 {
        for (number, file) in files.iter().enumerate() {
            world.touch(pid, file, 0..32);
            // The first time, each file has to be touched.
            let known = if round == 1 { number + 1 } else { files.len() };
            for file in files[..known].iter().filter(|_| round > 0) {
                assert_eq!(world.read_ahead(file).count(), 60 * 32, "round {round}");
            }
            (1..60).for_each(|place| world.touch(pid, file, place * 256..place * 256 + 32));
        }
        world.pause();
        // Other programs open many smaller files meanwhile.
        let other = world.start("/bin/other");
        for path in numbered(&format!("/x/{round}"), 6000) {
            world.send(other, Op::Open(File { flags: Flags::empty(), ..sized(&path, 20) }));
        }
        world.exit(other);
    }
}

#[test]
fn a_file_that_is_handed_over_is_learned_for_whoever_may_know_its_path() {
    for (broker_uid, flags, reader) in
        [(1000, Flags::PRIVATE, 1000), (0, Flags::empty(), 1000), (0, Flags::PRIVATE, 0)]
    {
        let mut world = World::new("");
        let weights = File { flags: flags | Flags::TOUCHES, ..sized("/model/weights", 16_000) };
        for round in 0..3 {
            world.uid = broker_uid;
            let broker = world.start("/bin/broker");
            world.send(broker, Op::Open(weights.clone()));
            world.uid = 1000;
            world.last_pid += 1;
            let loader = world.last_pid;
            world.send(loader, Op::Exec(file("/bin/loader")));
            if round > 0 {
                assert_eq!(world.read_ahead(&weights), PageRange { start: 4000, end: 8000 }.into());
                assert_eq!(world.readers(&weights).last(), Some(&reader));
            }
            world.touch(loader, &weights, 4000..8000);
            [loader, broker].into_iter().for_each(|pid| world.exit(pid));
        }
        let told = format!("{:?}", world.engine.explain(&world.engine.job_ids(), Some(1000)));
        assert_eq!(told.contains("weights"), reader == 1000, "{told}");
    }
}

#[test]
fn a_touch_is_not_taken_for_the_next_program_or_for_a_file_whose_inode_was_reused() {
    let mut world = World::new("");
    let gone = file("/x/gone");
    world.run("/bin/earlier", &["/x/gone"]);
    let pid = world.start("/bin/shell");
    let scratch = File { ino: gone.ino, ..flagged("/x/scratch", Flags::CREATED) };
    world.read_range(pid, scratch, 0..10);
    world.touch(pid, &file("/bin/earlier"), 0..1);
    world.exit(pid);

    world.start("/bin/shell");

    assert_eq!(world.requested("/"), ["/bin/shell"]);
}
