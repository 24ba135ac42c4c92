//! The guesser: reads for a cold launch that no job covers, going by the structure of its files.
//!
//! Like the engine it does no I/O and reads no clock. It is handed the events, the disks' records
//! and the workers' answers, and puts out requests. It teaches the engine nothing.
//!
//! | Part | Does |
//! | --- | --- |
//! | `kinds` | One file for each kind of guess. They make offers |
//! | `launch` | Tells the kinds what a launch does, and sends the offers that pay |
//! | `seen` | What is known of that launch's files and folders |
//! | `odds` | Whether a guess pays, the chance that each kind has earned, and the budgets of waste |

#![forbid(unsafe_code, clippy::disallowed_methods, clippy::disallowed_types)]

mod kinds;
mod launch;
mod odds;
mod offer;
mod paths;
mod seen;
#[cfg(test)]
mod tests;

use std::collections::BTreeMap;
use std::time::Duration;

use foldhash::{HashMap, HashSet};
use hashlink::LruCache;
use serde::Deserialize;

use crate::clock::Moment;
use crate::engine::{
    Actor, Batch, LaunchId, PageSet, Purpose, Request, Settings, Source, file_id_of,
};
use crate::predict::FileId;
use crate::prefetch::{Answer, DiskRecord};
use crate::trace::{Cause, Event, File, Flags, Op, Wait};
use launch::Launch;
use odds::Odds;

/// The most launches that are guessed for at once, and the memory that they may take together.
const MAX_LAUNCHES: usize = 64;
const MAX_BYTES: usize = 16 << 20;
/// The most launches whose plans are remembered, and the most files of all those plans.
const MAX_PLANS: usize = 1024;
const MAX_PLANNED_FILES: usize = 262_144;
const MAX_FILESYSTEMS: usize = 256;
/// A launch races its plan for the first few folders. One that has to read more of them itself does
/// something that its job does not hold, such as a `stat` of a relative path.
const LOOKUPS_BESIDE_A_PLAN: u32 = 32;
/// Of a launch that is warm so far, this many files of at least this size are kept in mind. A fault
/// in one that is only partly cached names no path.
const LARGE_FILES: usize = 16;
const LARGE_BYTES: u64 = 4 << 20;

/// An exec shows within this time of its last wait.
const EXEC_SHOWS_IN: Duration = Duration::from_millis(100);

/// A shorter wait that has read nothing is no sign of cold. On FUSE every lookup is such a one.
const SHORTEST_WAIT: Duration = Duration::from_micros(500);

/// Opens with these flags say nothing of what will be read.
const IGNORED: Flags = Flags::WRITE_ONLY
    .union(Flags::CREATED)
    .union(Flags::TEMPORARY)
    .union(Flags::PARTIAL)
    .union(Flags::HANDLE);

/// The setting `guess`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum GuessMode {
    #[default]
    Auto,
    Never,
}

/// What the guesser asks of the engine.
pub trait Jobs {
    fn launch_of(&self, pid: u32) -> Option<(LaunchId, &Actor)>;

    /// The pages that jobs have used of this same file at any path, as far as the user may know.
    fn pages_used_of(&self, file: &File, uid: u32) -> Option<PageSet>;
}

/// What is kept of any launch, in case it turns cold.
#[derive(Default)]
struct Plan {
    files: HashSet<FileId>,
    large_files: Vec<File>,
    own_lookups: u32,
}

impl Plan {
    fn covers(&self, path: &[u8], actor: &Actor) -> bool {
        !self.files.is_empty() && self.files.contains(&file_id_of(path, actor.foreign))
    }

    /// Whether the event shows that the launch has to read something which is not planned.
    fn is_left_cold_by(&mut self, event: &Event, actor: &Actor) -> bool {
        match &event.op {
            Op::Open(file) | Op::Exec(file) | Op::Load(file) if !self.covers(&file.path, actor) => {
                let is_cold = file.flags.contains(Flags::COLD);
                if !is_cold && self.large_files.len() < LARGE_FILES {
                    self.large_files.push(file.clone());
                }
                is_cold
            }
            Op::Wait(wait) if matches!(wait.cause, Cause::Lookup | Cause::List) => {
                self.own_lookups = self.own_lookups.saturating_add(1);
                self.files.is_empty() || self.own_lookups > LOOKUPS_BESIDE_A_PLAN
            }
            Op::Wait(wait) if wait.missed_pages > 0 => {
                self.large_files.iter().any(|it| (it.dev, it.ino) == (wait.file.dev, wait.file.ino))
            }
            _ => false,
        }
    }
}

/// What holds for all launches.
struct Machine {
    settings: Settings,
    odds: Odds,
    /// By the number of a filesystem, the record of the disk below.
    disks: HashMap<u64, DiskRecord>,
    /// By the same number, the quickest of the larger reads that launches have made themselves.
    quickest_reads: HashMap<u64, Duration>,
    /// The kernel reports the use of cached pages, and not only misses.
    has_touches: bool,
    asleep: bool,
}

impl Machine {
    /// Otherwise a guessed page leaves no trace, and would be missing from its job's page map.
    fn sees_uses(&self) -> bool {
        self.has_touches && !self.asleep
    }

    fn disk(&self, device: u64) -> Option<DiskRecord> {
        let record = *self.disks.get(&device)?;
        let quickest = self.quickest_reads.get(&device);
        Some(quickest.map_or(record, |&quickest| odds::with_bandwidth_seen(record, quickest)))
    }

    fn note_wait(&mut self, wait: &Wait) {
        if odds::LARGER_READ_PAGES.contains(&wait.missed_pages)
            && self.disks.contains_key(&wait.file.dev)
        {
            let quickest = self.quickest_reads.entry(wait.file.dev).or_insert(Duration::MAX);
            *quickest = Duration::from_nanos(wait.nanos).min(*quickest);
        }
    }

    fn is_known_as_fast(&self, device: u64) -> bool {
        self.disks.get(&device).is_some_and(|disk| odds::is_slow(disk) == Some(false))
    }
}

pub struct Guesser {
    is_on: bool,
    machine: Machine,
    plans: LruCache<LaunchId, Plan>,
    planned_files: usize,
    launches: BTreeMap<LaunchId, Launch>,
    /// When each process last had to read from the disk in `execve`.
    exec_reads: LruCache<u32, Moment>,
}

impl Guesser {
    pub fn new(mode: GuessMode, settings: Settings) -> Self {
        Self {
            is_on: mode == GuessMode::Auto && settings.plans_launches(),
            machine: Machine {
                settings,
                odds: Odds::default(),
                disks: HashMap::default(),
                quickest_reads: HashMap::default(),
                has_touches: false,
                asleep: false,
            },
            plans: LruCache::new_unbounded(),
            planned_files: 0,
            launches: BTreeMap::new(),
            exec_reads: LruCache::new(MAX_PLANS),
        }
    }

    /// Returns the launches whose queued guesses must be dropped, since the rules have changed.
    pub fn configure(&mut self, mode: GuessMode, settings: Settings, now: Moment) -> Vec<LaunchId> {
        let is_on = mode == GuessMode::Auto && settings.plans_launches();
        let has_changed = is_on != self.is_on || settings != self.machine.settings;
        (self.is_on, self.machine.settings) = (is_on, settings);
        let launches: Vec<_> = self.launches.keys().copied().filter(|_| has_changed).collect();
        launches.iter().for_each(|&launch| self.stop_guessing(launch, now));
        launches
    }

    pub fn note_disk(&mut self, device: u64, record: DiskRecord) {
        let disks = &mut self.machine.disks;
        if disks.len() >= MAX_FILESYSTEMS && !disks.contains_key(&device) {
            disks.clear();
            self.machine.quickest_reads.clear();
        }
        disks.insert(device, record);
    }

    /// The engine has asked for these, so they are no matter for guessing.
    pub fn note_plan(&mut self, launch: LaunchId, requests: &[Request]) {
        if self.is_on {
            let files = &mut self.plan_of(launch).files;
            let before = files.len();
            // A vote reads only the start of a file.
            files.extend(
                requests.iter().filter(|it| it.source == Source::Planner).map(|it| it.file),
            );
            self.planned_files += files.len() - before;
        }
    }

    fn plan_of(&mut self, launch: LaunchId) -> &mut Plan {
        while (self.plans.len() > MAX_PLANS || self.planned_files > MAX_PLANNED_FILES)
            && let Some((_, oldest)) = self.plans.remove_lru()
        {
            self.planned_files -= oldest.files.len();
        }
        self.plans.entry(launch).or_insert_with(Plan::default)
    }

    /// Call it for every event, after the engine has acted on that.
    pub fn observe(&mut self, event: &Event, jobs: &impl Jobs) {
        let (pid, now) = (event.pid, event.at());
        if let Op::Wait(wait) = &event.op {
            self.machine.note_wait(wait);
        }
        let has_just_read =
            || self.exec_reads.peek(&pid).is_some_and(|&at| now < at + EXEC_SHOWS_IN);
        // The kernel reads a program's header before the exec shows, so none is ever flagged as cold.
        let cold = |file: &File| File { flags: file.flags | Flags::COLD, ..file.clone() };
        let op = match &event.op {
            Op::Wait(wait) if wait.cause == Cause::Exec => {
                return self.exec_reads.extend((wait.missed_pages > 0).then_some((pid, now)));
            }
            Op::Exec(file) if has_just_read() => Op::Exec(cold(file)),
            Op::Load(file) if has_just_read() => Op::Load(cold(file)),
            _ => return self.follow(event, jobs),
        };
        self.follow(&Event { op, ..*event }, jobs);
    }

    fn follow(&mut self, event: &Event, jobs: &impl Jobs) {
        let (file, may_turn_cold) = match &event.op {
            Op::Open(file) | Op::Exec(file) | Op::Load(file) if !file.flags.intersects(IGNORED) => {
                self.machine.has_touches |= file.flags.contains(Flags::TOUCHES);
                (Some(file), file.flags.contains(Flags::COLD) || file.size >= LARGE_BYTES)
            }
            Op::Wait(wait)
                if wait.missed_pages > 0 || Duration::from_nanos(wait.nanos) >= SHORTEST_WAIT =>
            {
                (Some(&wait.file), true)
            }
            Op::Lookup(file) => (Some(file), false),
            Op::Touch(_) => (None, false),
            Op::Probes { awake } => {
                self.machine.asleep = !awake;
                return self.launches.values_mut().filter(|_| !awake).for_each(Launch::lose_sight);
            }
            Op::Lost { .. } => return self.launches.values_mut().for_each(Launch::lose_sight),
            _ => return,
        };
        if !self.is_on || !may_turn_cold && self.launches.is_empty() {
            return;
        }
        // A privileged program's rights are not its user's, who could see the names in `fpd tail`.
        let is_own = |(_, actor): &(_, &Actor)| actor.uid == event.uid && !actor.privileged;
        let Some((id, actor)) = jobs.launch_of(event.pid).filter(is_own) else { return };
        let is_excluded = |file: &File| {
            !file.path.is_empty() && !self.machine.settings.covers_path(&file.path)
                || file.flags.contains(Flags::PARTIAL)
        };
        if file.is_some_and(|file| is_excluded(file) || self.machine.is_known_as_fast(file.dev)) {
            return;
        }
        if !self.launches.contains_key(&id) {
            if !may_turn_cold
                || self.launches.len() >= MAX_LAUNCHES
                || !self.plan_of(id).is_left_cold_by(event, actor)
            {
                return;
            }
            let mut launch = Launch::new(Actor { pid: event.pid, ..actor.clone() });
            self.plan_of(id).large_files.drain(..).for_each(|file| launch.remember(&file));
            self.launches.insert(id, launch);
        }
        let plan = self.plans.peek(&id);
        let is_planned = file.zip(plan).is_some_and(|(file, plan)| plan.covers(&file.path, actor));
        if let Some(launch) = self.launches.get_mut(&id) {
            launch.observe(event, is_planned, &self.machine, jobs);
        }
    }

    /// A worker is having these pages read for a guess. With none, it had to read a folder or an inode.
    pub fn note_read(&mut self, launch: LaunchId, read: Option<(&[u8], &PageSet)>, now: Moment) {
        self.launches.entry(launch).and_modify(|launch| launch.note_read(read, now));
    }

    pub fn note_answer(&mut self, launch: LaunchId, answer: Answer) {
        answer.disk.into_iter().for_each(|(device, record)| self.note_disk(device, record));
        self.launches.entry(launch).and_modify(|launch| launch.note_answer(answer, &self.machine));
    }

    /// The requests to send now, which are few enough for later and better ones not to wait long.
    pub fn requests(&mut self, now: Moment) -> Vec<Batch> {
        while self.launches.values().map(Launch::bytes).sum::<usize>() > MAX_BYTES {
            self.launches
                .values_mut()
                .max_by_key(|it| it.bytes())
                .into_iter()
                .for_each(Launch::forget);
        }
        let mut at_stake: u64 = self.launches.values().map(|it| it.stakes.unused_bytes()).sum();
        let mut batches = Vec::new();
        for (&id, launch) in &mut self.launches {
            let before = launch.stakes.unused_bytes();
            let room = self.machine.odds.left_this_hour(now).saturating_sub(at_stake - before);
            let (plan, actor) = (self.plans.peek(&id), launch.actor.clone());
            let is_planned = |path: &[u8]| plan.is_some_and(|plan| plan.covers(path, &actor));
            let requests = launch.requests(&self.machine, room, is_planned, now);
            at_stake = at_stake - before + launch.stakes.unused_bytes();
            if !requests.is_empty() {
                let (ancestors, purpose) = (Default::default(), Purpose::Guess);
                batches.push(Batch { launch: id, ancestors, purpose, actor, requests });
            }
        }
        batches
    }

    pub fn end(&mut self, launch: LaunchId, now: Moment) {
        self.planned_files -= self.plans.remove(&launch).map_or(0, |plan| plan.files.len());
        self.stop_guessing(launch, now);
    }

    fn stop_guessing(&mut self, launch: LaunchId, now: Moment) {
        if let Some(launch) = self.launches.remove(&launch) {
            self.machine.odds.settle(&launch.stakes, now);
        }
    }
}
