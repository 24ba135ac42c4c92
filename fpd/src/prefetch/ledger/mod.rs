//! The accounts: how long each command waited, what fpd saved or cost it, and what became of its pages.
//!
//! This file opens and closes them, and takes in the waits. `pages` follows the pages.

#![forbid(unsafe_code, clippy::disallowed_methods, clippy::disallowed_types)]

mod account;
mod commands;
mod holdings;
mod overlap;
mod pages;
mod reasons;
#[cfg(test)]
mod tests;
mod totals;
mod unaided;
mod waiting;

use std::sync::Arc;
use std::time::Duration;

use foldhash::HashMap;

pub use account::Statement;
pub use reasons::Reason;
pub use totals::{JobTotal, Tally, Times, Totals};

use super::disks::{KnownDisk, Load, Storage, ThreadWait};
use super::outcome::InodeTag;
use super::{CommandId, Requester, Skip};
use crate::clock::Moment;
use crate::engine::{Actor, LaunchId, Purpose, Request};
use crate::predict::FileId;
use crate::trace::{Cause, Event, Flags, Op, Wait};
use crate::tuning::{Tuning, millis};
use account::Account;
use commands::{Commands, PAUSE};
use holdings::Holdings;
use pages::Fate;

/// A launch's pages wait this long after its end, for the programs that it started. Warmed pages
/// wait for an hour.
const GRACE: Duration = Duration::from_secs(2);
const WARMED_LIFE: Duration = Duration::from_hours(1);
/// An account needs no grace if no more than its bytes divided by this still wait.
const NEGLIGIBLE_SHARE: u64 = 16;
/// A launch that wakes the probes within this time counts as seen from its start.
const WAKING: Duration = Duration::from_millis(50);

/// A launch in progress.
struct Launch {
    command: CommandId,
    actor: Actor,
    prefetched: u64,
    cold: bool,
}

#[derive(Default)]
pub struct Ledger {
    pub totals: Totals,
    commands: Commands,
    accounts: HashMap<CommandId, Account>,
    launches: HashMap<LaunchId, Launch>,
    holdings: Holdings,
    /// When each file was last opened by a process whose touches are not seen, and by which.
    opened: HashMap<FileId, (Moment, u32)>,
    opens_kept: usize,
    asleep_since: Option<Moment>,
    /// No account closes before this.
    next_closing: Option<Moment>,
    /// The delay that any command has to put up with.
    tolerated: Duration,
}

impl Ledger {
    pub fn new(tuning: &Tuning) -> Self {
        Self { tolerated: millis(tuning.tolerated_millis), ..Self::default() }
    }

    /// Call it for every event, before the engine acts on that.
    pub fn observe(&mut self, event: &Event) {
        let (pid, now) = (event.pid, event.at());
        let before = self.commands.known(pid);
        for span in self.commands.observe(event) {
            let id = self.commands.of(pid, now);
            let Account { reasons, waiting, .. } = self.account(id, now);
            reasons.in_exec += waiting.add_wait(span);
            self.note_activity(id, now);
        }
        // What happened within `execve` is reported first, and may have opened the account.
        if let (Op::Exec(_), Some(id)) = (&event.op, self.commands.known(pid)) {
            self.accounts.entry(id).and_modify(|it| it.started = it.started.min(now));
        }
        match &event.op {
            Op::Lost { .. } => self.lost_sight(),
            Op::Probes { awake } => self.probes_switched(*awake, now),
            Op::Exit => before.into_iter().for_each(|id| self.note_end(id, true, now)),
            Op::Open(file) | Op::Exec(file) | Op::Load(file)
                if file.flags.contains(Flags::COLD) =>
            {
                self.found_uncached(InodeTag::of(&file.path, file.ino), now);
                let account = self.account_of_process(pid);
                account.into_iter().for_each(|account| account.reasons.note_uncached(&file.path));
            }
            _ => {}
        }
    }

    /// For a batch of warming, which has an account of its own.
    pub fn new_command(&mut self) -> CommandId {
        self.commands.new_id()
    }

    /// The launch has asked for these. Returns its command.
    pub fn planned(
        &mut self,
        id: LaunchId,
        actor: &Actor,
        requests: &[Request],
        now: Moment,
    ) -> CommandId {
        let command = self.begin(id, actor, false, now);
        let account = self.account(command, now);
        account.reasons.note_plan(requests);
        account.waiting.note_plan(requests);
        command
    }

    /// The launch has met an uncached file.
    pub fn mark_cold(&mut self, id: LaunchId, actor: &Actor, now: Moment) {
        let command = self.begin(id, actor, true, now);
        self.account(command, now).cold = true;
    }

    fn begin(&mut self, id: LaunchId, actor: &Actor, cold: bool, now: Moment) -> CommandId {
        let known = self.launches.remove(&id);
        let command = match &known {
            Some(launch) => launch.command,
            None => self.commands.of(actor.pid, now),
        };
        let account = self.account(command, now);
        account.launches += u32::from(known.is_none());
        account.closes = None;
        let (prefetched, was_cold) = known.map_or((0, false), |it| (it.prefetched, it.cold));
        let launch = Launch { command, actor: actor.clone(), prefetched, cold: cold || was_cold };
        account.propose_lead(id, actor, (prefetched, launch.cold));
        self.launches.insert(id, launch);
        command
    }

    /// So many bytes were read for the requester, which may make its launch lead its command.
    fn note_read_for(&mut self, requester: &Requester, bytes: u64) {
        let id = requester.launch.guessed_for();
        if let Some(launch) = self.launches.get_mut(&id)
            && let Some(account) = self.accounts.get_mut(&launch.command)
        {
            launch.prefetched += bytes;
            account.propose_lead(id, &launch.actor, (launch.prefetched, launch.cold));
        }
    }

    pub fn hindered(&mut self, command: CommandId, reason: Skip) {
        self.accounts.entry(command).and_modify(|it| it.reasons.hindrance = Some(reason));
    }

    pub fn looked_up(&mut self, requester: &Requester, disk: Arc<KnownDisk>, load: Load) {
        if let Some(account) = self.accounts.get_mut(&requester.command) {
            account.waiting.add_lookups(disk, load, requester.purpose == Purpose::Guess);
        }
    }

    /// Takes in a wait. `launch` is that of its process, and `storage` what lies
    /// under its file. If fpd has harmed the command, it leaves that disk to it, and this returns true.
    pub fn waited(
        &mut self,
        (event, wait): (&Event, &Wait),
        launch: Option<(LaunchId, &Actor)>,
        storage: Option<Storage>,
    ) -> bool {
        let length = Duration::from_nanos(wait.nanos);
        let span = (event.at() - length, event.at());
        let command = match wait.cause {
            Cause::Exec => self.commands.known(event.pid).unwrap_or_default(),
            _ => self.commands.of(event.pid, span.0),
        };
        let ended = event.at();
        let reading = (wait.cause == Cause::Read).then_some(wait.file.ino);
        let thread =
            ThreadWait { command, ended, length, missed_pages: wait.missed_pages, reading };
        if wait.cause == Cause::Exec {
            storage.iter().flatten().for_each(|disk| disk.note_latency(thread));
            self.commands.note_exec_wait(event.pid, span);
            return false;
        }
        let tolerated = self.tolerated;
        let account = self.account(command, event.at());
        let new = account.waiting.add_wait(span);
        if let Some((id, actor)) = launch.filter(|_| account.lead.is_none()) {
            account.propose_lead(id, actor, (0, false));
        }
        match storage {
            Some(Ok(disk)) => account.disk = Some(disk),
            Some(Err(_)) => {
                account.reasons.on_refused_filesystems += new;
                account.disk = None;
            }
            None => {}
        }
        let mut is_harmed = false;
        if let Some(disk) = &account.disk {
            let seen = disk.note_wait(thread);
            let is_own_read = wait.missed_pages > 0 || !account.waiting.is_served;
            account.waiting.charge(length, new, is_own_read, seen);
            if seen.during_prefetch || seen.during_rest {
                account.reasons.on_busy_disks += new;
                let age = event.at() - account.started;
                // A long wait for a lazily loaded image is no sign of harm: any read can take that long.
                let is_lazy = disk.lock().is_lazy;
                let fixed = tolerated + seen.small_read;
                is_harmed = !is_lazy && account.waiting.is_harmed(age, fixed, &disk.record());
            }
            if is_harmed {
                disk.lock().traffic.rest_for(thread);
            }
        }
        self.note_activity(command, event.at());
        is_harmed
    }

    /// Events were lost, so no page that waits now can be called wasted.
    fn lost_sight(&mut self) {
        self.accounts.values_mut().for_each(|account| account.blind = true);
    }

    fn probes_switched(&mut self, awake: bool, now: Moment) {
        if !awake {
            self.asleep_since.get_or_insert(now);
        } else if let Some(since) = self.asleep_since.take() {
            for account in self.accounts.values_mut() {
                let has_ended = account.purpose == Purpose::Launch && account.closes.is_some();
                let slept = now - since.max(account.started);
                account.blind |= if has_ended { account.active >= since } else { slept > WAKING };
            }
        }
    }

    fn has_seen_all_of(&self, account: &Account) -> bool {
        let has_ended = account.purpose == Purpose::Launch && account.closes.is_some();
        !account.blind && self.asleep_since.is_none_or(|since| has_ended && since > account.active)
    }

    /// `exited` is false for a launch that ends by falling silent.
    pub fn ended(&mut self, launch: LaunchId, exited: bool, now: Moment) {
        let Some(Launch { command, .. }) = self.launches.remove(&launch) else { return };
        if let Some(account) = self.accounts.get_mut(&command) {
            account.launches = account.launches.saturating_sub(1);
            account.lives_on |= !exited;
        }
        self.note_end(command, exited, now);
    }

    /// Sets when the account closes, if none of its launches is left.
    fn note_end(&mut self, id: CommandId, exited: bool, now: Moment) {
        let Some(account) = self.accounts.get(&id).filter(|it| it.launches == 0) else { return };
        let unopened = account.keys.iter().filter(|key| self.open_during(key.0, account).is_none());
        let waiting: u64 = unopened.map(|key| self.holdings.bytes(key)).sum();
        let closes = match () {
            _ if waiting > account.tally.prefetched / NEGLIGIBLE_SHARE => now + GRACE,
            _ if exited && self.commands.may_go_on(id) => now + PAUSE,
            _ => now,
        };
        self.accounts.entry(id).and_modify(|account| {
            account.closes = Some(closes);
            account.active = if exited { now } else { account.active };
        });
        self.next_closing = earliest(self.next_closing, closes);
    }

    /// An account with no launch in progress stays open for as long as its command does not pause.
    fn note_activity(&mut self, id: CommandId, now: Moment) {
        self.commands.note_activity(id, now);
        if let Some(account) = self.accounts.get_mut(&id) {
            account.active = account.active.max(now);
            account.closes = account.closes.map(|at| at.max(now + PAUSE));
        }
    }

    /// Closes the accounts that are due.
    pub fn settle(&mut self, now: Moment) -> Vec<Statement> {
        if self.next_closing.is_none_or(|at| now < at) {
            return Vec::new();
        }
        let is_due = |account: &Account| account.closes.is_some_and(|at| at <= now);
        let mut due: Vec<CommandId> =
            self.accounts.iter().filter(|(_, it)| is_due(it)).map(|(&id, _)| id).collect();
        due.sort_unstable();
        let statements = due.into_iter().filter_map(|command| self.close(command)).collect();
        self.next_closing = self.accounts.values().filter_map(|account| account.closes).min();
        statements
    }

    /// Whether the account of a launch is about to close.
    pub fn is_settling(&self, now: Moment) -> bool {
        self.next_closing.is_some_and(|at| at <= now + GRACE)
    }

    /// The account of the process's command, if one is open.
    fn account_of_process(&mut self, pid: u32) -> Option<&mut Account> {
        self.accounts.get_mut(&self.commands.known(pid)?)
    }

    fn account(&mut self, id: CommandId, now: Moment) -> &mut Account {
        let started = self.commands.start_of(id, now);
        self.open(id, Purpose::Launch, started, now + PAUSE)
    }

    /// Warming has no account until its first read, and a launch's may have closed by its last.
    fn account_for(&mut self, requester: &Requester, now: Moment) -> &mut Account {
        let Requester { launch, command, purpose, ref actor, .. } = *requester;
        let purpose = if purpose.serves_a_launch() { Purpose::Launch } else { purpose };
        let life = if purpose == Purpose::Launch { GRACE } else { WARMED_LIFE };
        let account = self.open(command, purpose, now, now + life);
        if account.lead.is_none() {
            account.propose_lead(launch, actor, (0, false));
        }
        account
    }

    /// The command's account. One that is new `closes` then, unless a launch joins it.
    fn open(
        &mut self,
        id: CommandId,
        purpose: Purpose,
        started: Moment,
        closes: Moment,
    ) -> &mut Account {
        self.accounts.entry(id).or_insert_with(|| {
            self.next_closing = earliest(self.next_closing, closes);
            Account { closes: Some(closes), ..Account::new(purpose, started) }
        })
    }

    fn close(&mut self, id: CommandId) -> Option<Statement> {
        let account = self.accounts.get_mut(&id)?;
        let lives_on = account.lives_on;
        for key in std::mem::take(&mut account.keys) {
            let Some(taken) = self.holdings.remove(&key) else { continue };
            let is_unseen = lives_on || self.is_use_unseen(&taken);
            self.book(&taken, if is_unseen { Fate::Unobserved } else { Fate::Wasted });
        }
        let account = self.accounts.remove(&id)?;
        let seen = self.has_seen_all_of(&account);
        account.statement(seen).inspect(|statement| self.totals.add_statement(statement))
    }
}

fn earliest(known: Option<Moment>, time: Moment) -> Option<Moment> {
    Some(known.map_or(time, |known| known.min(time)))
}
