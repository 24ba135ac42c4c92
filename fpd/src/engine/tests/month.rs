//! A simulated month of a desktop and of a container host.
//!
//! Each launch is scored on what had been requested, and not cancelled, before it was needed. Files
//! count by the waiting that they cause: one for the open, and one for each 64 pages.

use std::collections::HashMap;

use super::*;

/// A xorshift generator, so that every run is the same.
pub struct Random(pub u64);

impl Random {
    pub fn below(&mut self, limit: usize) -> usize {
        self.0 ^= self.0 << 13;
        self.0 ^= self.0 >> 7;
        self.0 ^= self.0 << 17;
        (self.0 >> 11) as usize % limit
    }

    fn word(&mut self) -> String {
        (0..8).map(|_| char::from(b'a' + self.below(26) as u8)).collect()
    }

    /// Early ones are picked far more often, as with people's commands.
    fn favourite(&mut self, count: usize) -> usize {
        let limit = 1 + self.below(count);
        self.below(limit)
    }
}

/// A file and the pages of it that are used.
type Use = (File, std::ops::Range<u32>);

#[derive(Clone)]
struct Program {
    executable: File,
    line: String,
    /// What every launch needs, and what one in five does.
    always: Vec<Use>,
    sometimes: Vec<Use>,
    launched: bool,
}

/// Mostly small files that are read whole, and a few large ones of which a part is used.
fn package(random: &mut Random, folder: &str, count: usize, flags: Flags) -> Vec<Use> {
    let one = |_| {
        let size =
            if random.below(12) == 0 { 200 + random.below(2000) } else { 1 + random.below(12) }
                as u32;
        let first = if size > 16 { random.below(size as usize / 2) as u32 } else { 0 };
        let used = if size > 16 { first..first + size / 3 } else { 0..size };
        (File { flags, ..sized(&format!("{folder}/{}", random.word()), size) }, used)
    };
    (0..count).map(one).collect()
}

impl Program {
    fn new(
        random: &mut Random,
        executable: File,
        line: String,
        base: &[Use],
        files: usize,
    ) -> Self {
        let folder = format!("/opt/{}", random.word());
        let flags = executable.flags;
        let always = [base, &package(random, &folder, files, flags)].concat();
        Self {
            executable,
            line,
            always,
            sometimes: package(random, &folder, files / 20, flags),
            launched: false,
        }
    }

    /// Its last `count` files get a new build, and a few of them a new name.
    fn upgrade(&mut self, random: &mut Random, count: usize) {
        let from = self.always.len() - count;
        for (file, used) in &mut self.always[from..] {
            file.mtime += 1;
            if random.below(10) == 0 {
                let path = format!("{}{}", String::from_utf8_lossy(&file.path), random.word());
                *file = File { size: file.size, mtime: file.mtime, ..flagged(&path, file.flags) };
            } else if used.start > 0 {
                *used = used.start + 9..used.end + 9;
            }
        }
    }
}

#[derive(Default)]
struct Score {
    /// Of launches that are not their program's first: the waiting, and the part that was planned.
    needed: f64,
    planned: f64,
    /// How many of those launches there were, and of how many four fifths were planned.
    launches: u32,
    well_planned: u32,
    /// Of all launches: the pages that were requested, and those of them that were used.
    requested: u64,
    used: u64,
}

fn waiting(pages: u32) -> f64 {
    1.0 + f64::from(pages) / 64.0
}

impl Score {
    /// `extra` is what only this launch needs. No plan can have that, so it is not held against one.
    fn launch(
        &mut self,
        world: &mut World,
        random: &mut Random,
        program: &mut Program,
        arguments: &str,
        extra: &[Use],
    ) {
        let mut uses = program.always.clone();
        uses.extend(program.sometimes.iter().filter(|_| random.below(5) == 0).cloned());
        // Threads swap some neighbours.
        for _ in 0..uses.len() / 10 {
            let at = random.below(uses.len() - 1);
            uses.swap(at, at + 1);
        }
        let pid =
            world.start_as(program.executable.clone(), &format!("{}{arguments}", program.line));
        let mut queued: HashMap<Arc<[u8]>, Vec<Request>> = HashMap::new();
        let mut needed = 0.0;
        let mut planned = 0.0;
        let middle = uses.len() / 2;
        let steps =
            uses[..middle].iter().map(|it| (it, true)).chain(extra.iter().map(|it| (it, false)));
        for ((file, pages), recurs) in steps.chain(uses[middle..].iter().map(|it| (it, true))) {
            self.follow(world, &mut queued);
            let mut ahead = PageSet::default();
            let requests = queued.remove(&file.path);
            requests
                .iter()
                .flatten()
                .for_each(|it| ahead.add(&it.need.pages_of(file.size, file.mtime)));
            self.requested += u64::from(ahead.count());
            let hits = ahead.remove(PageRange { start: pages.start, end: pages.end });
            self.used += u64::from(hits);
            if recurs {
                needed += waiting(pages.len() as u32);
                planned += requests.map_or(0.0, |_| waiting(hits));
            }
            world.read_range(pid, file.clone(), pages.clone());
        }
        self.follow(world, &mut queued);
        // What is left was read for nothing, unless the launch had opened it already.
        let opened = |path: &[u8]| uses.iter().chain(extra).any(|(file, _)| *file.path == *path);
        let left =
            queued.iter().filter(|(path, _)| !opened(path) && **path != program.executable.path);
        self.requested +=
            left.flat_map(|(_, requests)| requests).map(|it| it.need.bytes() / PAGE).sum::<u64>();
        world.exit(pid);
        if std::mem::replace(&mut program.launched, true) {
            self.needed += needed;
            self.planned += planned;
            self.launches += 1;
            self.well_planned += u32::from(planned >= 0.8 * needed);
        }
    }

    /// A disk is taken to have served a quarter of what is cancelled.
    fn follow(&mut self, world: &mut World, queued: &mut HashMap<Arc<[u8]>, Vec<Request>>) {
        for action in world.out.drain(..) {
            match action {
                Action::Fetch(batch) => batch
                    .requests
                    .into_iter()
                    .for_each(|it| queued.entry(it.path.clone()).or_default().push(it)),
                Action::Cancel { keys, .. } => queued.retain(|_, requests| {
                    let cancelled = requests.extract_if(.., |it| keys.contains(&it.key));
                    self.requested += cancelled.map(|it| it.need.bytes() / PAGE).sum::<u64>() / 4;
                    !requests.is_empty()
                }),
                _ => {}
            }
        }
    }

    /// The share of waiting that was planned, of launches that were well planned, and of pages used.
    fn shares(&self) -> [f64; 3] {
        let well = f64::from(self.well_planned) / f64::from(self.launches);
        [self.planned / self.needed, well, self.used as f64 / self.requested as f64]
    }
}

fn assert_shares(score: &Score, least: [f64; 3]) {
    println!("{} launches: {:.3?}", score.launches, score.shares());
    assert!(
        score.shares().iter().zip(least).all(|(&share, least)| share >= least),
        "{:?}",
        score.shares()
    );
}

#[test]
fn a_month_of_a_desktop() {
    // The model is small enough to fill up with one-offs.
    let (mut world, mut score) =
        (World::new("budget.model = '1 MiB'\npredictors = ['pulns:2']"), Score::default());
    let random = &mut Random(2026);
    let system = package(random, "/usr/lib", 12, Flags::TOUCHES);
    let stdlib = [system.clone(), package(random, "/usr/lib/python3", 25, Flags::TOUCHES)].concat();
    let python = |random: &mut Random, files| {
        let line = format!("python3 -m {}", random.word());
        Program::new(random, file("/usr/bin/python3"), line, &stdlib, files)
    };
    let mut programs: Vec<Program> = (0..48)
        .map(|number| match (number % 2, 30 + random.below(60)) {
            (0, files) => python(random, files),
            (_, files) => {
                let name = random.word();
                Program::new(random, file(&format!("/usr/bin/{name}")), name, &system, files)
            }
        })
        .collect();
    let mut database = (sized("/home/ann/mail.db", 4000), 1000..1600);

    for day in 0..30 {
        world.now += DAY;
        if day % 7 == 6 {
            for program in programs.iter_mut().skip(day / 7).step_by(5) {
                program.upgrade(random, 25);
            }
        }
        for _ in 0..14 {
            let number = random.favourite(programs.len());
            let mut arguments = String::new();
            let mut extra = Vec::new();
            if number % 4 == 1 {
                // An editor or a viewer, with another document each time.
                let name = random.word();
                extra.push((input(sized(&format!("/home/ann/{name}"), 900), &name), 0..900));
                arguments = format!(" {name}");
            } else if number == 3 {
                database.0.mtime = (world.now / SECOND) as i64;
                database.0.size += PAGE;
                programs[3].always.retain(|(file, _)| file.path != database.0.path);
                programs[3].always.push(database.clone());
            } else if number % 8 == 7 {
                // A browser, with some entries of its cache.
                extra = package(random, "/home/ann/cache", 10, Flags::TOUCHES);
            }
            score.launch(&mut world, random, &mut programs[number], &arguments, &extra);
        }
        for _ in 0..10 {
            let files = 5 + random.below(40);
            let mut one_off = python(random, files);
            score.launch(&mut world, random, &mut one_off, "", &[]);
        }
    }
    assert!(world.job_names().len() < 48 + 30 * 10, "the model was never full");
    assert_shares(&score, [0.95, 0.95, 0.93]);
}

#[test]
fn a_month_of_a_container_host() {
    let (mut world, mut score) =
        (World::new("budget.model = '4 MiB'\npredictors = ['pulns:2']"), Score::default());
    let random = &mut Random(1224);
    let flags = Flags::TOUCHES | Flags::FOREIGN;
    let bases = ["/usr/local/bin/python", "/usr/local/bin/node", "/opt/java/bin/java"]
        .map(|interpreter| (flagged(interpreter, flags), package(random, "/usr/lib", 40, flags)));
    // Images of one base have the same command, and their own builds of some of the same libraries.
    let common = package(random, "/app/vendor", 30, flags);
    let mut images: Vec<Program> = (0..24)
        .map(|number| {
            let (interpreter, base) = &bases[number % bases.len()];
            let build = |(file, used): &Use| {
                (File { mtime: 1000 * number as i64, ..file.clone() }, used.clone())
            };
            let base: Vec<Use> = base.iter().cloned().chain(common.iter().map(build)).collect();
            let files = 40 + random.below(50);
            Program::new(random, interpreter.clone(), "run server".into(), &base, files)
        })
        .collect();

    for _ in 0..30 {
        world.now += DAY;
        for _ in 0..2 {
            let deployed = random.favourite(images.len());
            images[deployed].upgrade(random, 20);
        }
        for _ in 0..10 {
            let started = random.favourite(images.len());
            score.launch(&mut world, random, &mut images[started], "", &[]);
        }
        for _ in 0..3 {
            let (interpreter, base) = &bases[random.below(bases.len())];
            let line = format!("run {}", random.word());
            let mut task = Program::new(random, interpreter.clone(), line, base, 30);
            score.launch(&mut world, random, &mut task, "", &[]);
        }
    }
    assert_shares(&score, [0.95, 0.95, 0.93]);
}
