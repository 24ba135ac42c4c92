//! What became of the pages that we brought in, and how much waiting they saved.
//!
//! Each launch has an account, as has each batch of warming. A page counts as useful or as wasted
//! only on evidence. Where there is none either way, it is unobserved.

mod holdings;
mod overlap;
#[cfg(test)]
mod tests;
mod totals;

use std::time::Duration;

use foldhash::HashMap;

pub use totals::{JobTotal, Tally};

use super::latency::Latency;
use super::outcome::{Fetched, InodeTag};
use super::{Requester, Skip};
use crate::engine::{Actor, Ancestors, LaunchId, PageRange, PageSet, Purpose, SECOND};
use crate::predict::FileId;
use crate::trace::PAGE;
use holdings::{Holding, Holdings, Key, Taken};
use overlap::{INTERVAL, Overlap, Use};
use totals::Totals;

/// A launch's pages wait this long after its end, for the programs that it started. Warmed pages
/// wait for an hour.
const GRACE: u64 = 2 * SECOND;
const WARMED_LIFE: u64 = 3600 * SECOND;
/// An account closes at once if no more than its bytes divided by this still wait.
const NEGLIGIBLE_SHARE: u64 = 16;
/// A worker reports pages just before it asks for them. This long after, they are in the cache.
const IN_CACHE_AFTER: u64 = SECOND / 50;
/// Two live launches that find a page missing within this time found the same absence.
const SAME_ABSENCE: u64 = SECOND;
/// A launch that wakes the probes within this time counts as seen from its start.
const WAKING: u64 = SECOND / 20;
/// Past this many holdings, the oldest account is closed early.
const MAX_HOLDINGS: usize = 131_072;
/// Opens are forgotten once there are this many, if no live launch can need them.
const FEW_OPENS: usize = 4096;
const MAX_OPENS: usize = 131_072;

/// The closed account of a launch that got help, or needed it.
pub struct Statement {
    pub actor: Actor,
    pub duration: Duration,
    pub tally: Tally,
    pub saved: Duration,
    /// Why some of its requests were refused, if they were.
    pub refusal: Option<Skip>,
}

struct Account {
    actor: Actor,
    purpose: Purpose,
    /// Itself, or the same as that of the launch which started it.
    command: LaunchId,
    started: u64,
    /// The last sign of life, or the exit.
    active: u64,
    /// `None` while the launch lives.
    closes: Option<u64>,
    cold: bool,
    refusal: Option<Skip>,
    /// Some of what it did was not seen.
    blind: bool,
    tally: Tally,
    keys: Vec<Key>,
    /// The waiting that its pages, and warmed ones, have spared it.
    saved: Duration,
    /// The reads of folders and inodes that were done for it, by disk.
    lookups: Vec<(Latency, u32)>,
}

#[derive(Clone, Copy, PartialEq)]
enum Fate {
    Useful,
    Unobserved,
    Wasted,
    Evicted,
}

#[derive(Default)]
pub struct Ledger {
    pub total: Tally,
    /// The part of the prefetched bytes that was read ahead of any launch.
    pub warmed: u64,
    /// The part of the wasted bytes that was evicted before its use.
    pub evicted: u64,
    pub launches_helped: u64,
    pub saved: Duration,
    totals: Totals,
    accounts: HashMap<LaunchId, Account>,
    /// The live launches, by their first process.
    launches: HashMap<u32, LaunchId>,
    holdings: Holdings,
    overlap: Overlap,
    /// When each file was last opened by a process whose touches are not seen. A program opens its
    /// executable before we get to read it, so an open counts for pages that come later too.
    opened: HashMap<FileId, u64>,
    opens_kept: usize,
    asleep_since: Option<u64>,
    /// No account closes before this.
    next_closing: Option<u64>,
}

impl Ledger {
    /// The launch has a plan, or has met an uncached file. The latest job that is named counts.
    pub fn begin(&mut self, launch: LaunchId, actor: &Actor, started: u64) {
        if !self.knows(launch) {
            self.launches.insert(actor.pid, launch);
        }
        let known = &mut self.account(launch, actor, Purpose::Launch, started).actor;
        // The program's row of the totals, and the way back from the process, must stay the same.
        let program = if known.program.is_empty() { &actor.program } else { &known.program };
        *known = Actor { pid: known.pid, program: program.clone(), ..actor.clone() };
    }

    /// Notes the launches that led to this one, the nearest first.
    pub fn note_ancestors(&mut self, launch: LaunchId, ancestors: Ancestors) {
        let nearest = ancestors.iter().flatten().find_map(|id| self.accounts.get(id));
        if let Some(command) = nearest.map(|account| account.command) {
            self.accounts.entry(launch).and_modify(|account| account.command = command);
        }
    }

    pub fn knows(&self, launch: LaunchId) -> bool {
        self.accounts.contains_key(&launch)
    }

    pub fn mark_cold(&mut self, launch: LaunchId) {
        self.accounts.entry(launch).and_modify(|account| account.cold = true);
    }

    pub fn refused(&mut self, launch: LaunchId, reason: Skip) {
        self.accounts.entry(launch).and_modify(|account| account.refusal = Some(reason));
    }

    /// Returns the bytes that count: two live launches can find the same page missing.
    pub fn fetched(&mut self, fetched: &Fetched) -> u64 {
        for &range in fetched.pages.ranges() {
            let accounts = &self.accounts;
            let gone = self.holdings.take(fetched.file, range, |launch, holding| {
                let is_live = accounts.get(&launch).is_some_and(|it| it.closes.is_none());
                let is_recent = is_live && fetched.at < holding.at + SAME_ABSENCE;
                holding.inode == fetched.inode && holding.observable && !is_recent
            });
            self.book_all(gone, Fate::Evicted);
        }
        let pages = self.holdings.lacking(fetched);
        let Requester { launch, purpose, .. } = *fetched.requester;
        let mut keys = Vec::new();
        self.holdings.add(fetched, &pages, |key| keys.push(key));
        self.account_of(&fetched.requester, fetched.at).keys.append(&mut keys);
        self.warmed += if purpose == Purpose::Launch { 0 } else { pages.bytes() };
        self.enter(launch, Tally { prefetched: pages.bytes(), ..Tally::default() });
        if self.holdings.len() > MAX_HOLDINGS {
            self.give_up_oldest();
        }
        pages.bytes()
    }

    pub fn looked_up(&mut self, launch: LaunchId, reads: u32, latency: Latency) {
        let Some(account) = self.accounts.get_mut(&launch) else { return };
        match account.lookups.iter_mut().find(|(known, _)| known.is_of_same_disk(&latency)) {
            Some((_, count)) => *count += reads,
            None => account.lookups.push((latency, reads)),
        }
    }

    /// Process `pid` was seen to touch these pages.
    pub fn used(&mut self, file: FileId, pages: PageRange, pid: u32, now: u64) {
        for taken in self.holdings.take(file, pages, |_, holding| holding.observable) {
            self.book(taken, Fate::Useful);
            self.credit(taken, pid, now);
        }
        // Pages in a server's cache cannot be told from those that it reads anew.
        for taken in self.holdings.take(file, pages, |_, _| true) {
            self.book(taken, Fate::Unobserved);
            self.credit(taken, pid, now);
        }
    }

    /// Process `pid` opened the file, and what it reads will not be seen. A launch's pages wait on
    /// for better evidence. Warmed pages do not, since their account closes much later.
    pub fn opened(&mut self, file: FileId, pid: u32, now: u64) {
        let before = self.opened.insert(file, now);
        if self.opened.len() > FEW_OPENS.max(2 * self.opens_kept) {
            self.forget_opens(now);
        }
        if before.is_some_and(|before| now.abs_diff(before) < IN_CACHE_AFTER) {
            return;
        }
        let accounts = &self.accounts;
        let is_warmed = |launch, _: &Holding| {
            accounts.get(&launch).is_some_and(|account| account.purpose != Purpose::Launch)
        };
        for taken in self.holdings.take(file, PageRange::ALL, is_warmed) {
            self.book(taken, Fate::Unobserved);
            self.credit(taken, pid, now);
        }
    }

    /// A process had to read these pages from the disk itself.
    pub fn missed(&mut self, file: FileId, pages: PageRange, now: u64) {
        let gone =
            self.holdings.take(file, pages, |_, it| it.observable && it.at + IN_CACHE_AFTER < now);
        self.book_all(gone, Fate::Evicted);
        // The process got to these between a worker's look and its read.
        let raced = self.holdings.take(file, pages, |_, holding| holding.observable);
        self.book_all(raced, Fate::Unobserved);
    }

    /// At an open, the file had no page cached.
    pub fn found_uncached(&mut self, inode: InodeTag, now: u64) {
        let Some(file) = self.holdings.file_of(inode) else { return };
        let gone = self.holdings.take(file, PageRange::ALL, |_, holding| {
            holding.inode == inode && holding.observable && holding.at + IN_CACHE_AFTER < now
        });
        self.book_all(gone, Fate::Evicted);
    }

    /// A worker has looked, and these pages are gone.
    pub fn found_evicted(&mut self, launch: LaunchId, file: FileId, pages: &PageSet) {
        for &range in pages.ranges() {
            let gone = self.holdings.take(file, range, |holder, _| holder == launch);
            self.book_all(gone, Fate::Evicted);
        }
    }

    /// Events were lost, so no page that waits now can be called wasted.
    pub fn lost_sight(&mut self) {
        self.accounts.values_mut().for_each(|account| account.blind = true);
    }

    pub fn probes_switched(&mut self, awake: bool, now: u64) {
        if !awake {
            self.asleep_since.get_or_insert(now);
        } else if let Some(since) = self.asleep_since.take() {
            for account in self.accounts.values_mut() {
                let has_ended = account.purpose == Purpose::Launch && account.closes.is_some();
                let slept = now.saturating_sub(since.max(account.started));
                account.blind |= if has_ended { account.active >= since } else { slept > WAKING };
            }
        }
    }

    /// `exited` is false for a launch that ends by falling silent.
    pub fn ended(&mut self, launch: LaunchId, exited: bool, now: u64) {
        let Some(account) = self.accounts.get(&launch).filter(|it| it.closes.is_none()) else {
            return;
        };
        if self.launches.get(&account.actor.pid) == Some(&launch) {
            self.launches.remove(&account.actor.pid);
        }
        let unopened = account.keys.iter().filter(|key| !self.was_opened(key.0, account));
        let waiting: u64 = unopened.map(|&key| self.holdings.bytes(key)).sum();
        let is_worth_waiting = waiting > account.tally.prefetched / NEGLIGIBLE_SHARE;
        let closes = if is_worth_waiting { now + GRACE } else { now };
        self.accounts.entry(launch).and_modify(|account| {
            account.closes = Some(closes);
            account.active = if exited { now } else { account.active };
        });
        self.close_by(closes);
    }

    /// Closes the accounts that are due.
    pub fn settle(&mut self, now: u64) -> Vec<Statement> {
        if self.next_closing.is_none_or(|at| now < at) {
            return Vec::new();
        }
        let is_due = |account: &Account| account.closes.is_some_and(|at| at <= now);
        let mut due: Vec<LaunchId> =
            self.accounts.iter().filter(|(_, it)| is_due(it)).map(|(&id, _)| id).collect();
        due.sort_unstable();
        let statements = due.into_iter().filter_map(|launch| self.close(launch)).collect();
        self.next_closing = self.accounts.values().filter_map(|account| account.closes).min();
        statements
    }

    /// Whether the account of a launch is about to close.
    pub fn is_settling(&self, now: u64) -> bool {
        self.next_closing.is_some_and(|at| at <= now + GRACE)
    }

    /// Each program and user with its tally.
    pub fn programs(&self) -> impl Iterator<Item = (&[u8], u32, Tally)> {
        self.totals.programs.iter().map(|((path, uid), tally)| (&**path, *uid, *tally))
    }

    pub fn jobs(&self) -> impl Iterator<Item = &JobTotal> {
        self.totals.jobs.iter().map(|(_, total)| total)
    }

    fn account(&mut self, id: LaunchId, actor: &Actor, purpose: Purpose, now: u64) -> &mut Account {
        self.accounts.entry(id).or_insert_with(|| Account {
            actor: actor.clone(),
            purpose,
            command: id,
            started: now,
            active: now,
            closes: None,
            cold: false,
            refusal: None,
            blind: false,
            tally: Tally::default(),
            keys: Vec::new(),
            saved: Duration::ZERO,
            lookups: Vec::new(),
        })
    }

    /// Warming has no account until its first read, and a launch's may have closed by its last.
    fn account_of(&mut self, requester: &Requester, now: u64) -> &mut Account {
        let Requester { launch, purpose, ref actor, .. } = *requester;
        let mut closes = None;
        if !self.knows(launch) {
            closes = Some(now + if purpose == Purpose::Launch { GRACE } else { WARMED_LIFE });
            closes.inspect(|&at| self.close_by(at));
        }
        let account = self.account(launch, actor, purpose, now);
        account.closes = account.closes.or(closes);
        account.active = if account.closes.is_none() { now } else { account.active };
        account
    }

    fn close_by(&mut self, time: u64) {
        self.next_closing = Some(self.next_closing.map_or(time, |next| next.min(time)));
    }

    fn was_opened(&self, file: FileId, account: &Account) -> bool {
        self.opened.get(&file).is_some_and(|&at| at >= account.started)
    }

    fn forget_opens(&mut self, now: u64) {
        let launches = self.accounts.values().filter(|it| it.purpose == Purpose::Launch);
        // A launch may have started a little before its first batch opens its account.
        let oldest = launches.map(|it| it.started).fold(now.saturating_sub(GRACE), u64::min);
        self.opened.retain(|_, &mut at| at >= oldest);
        if self.opened.len() > MAX_OPENS / 2 {
            self.opened.clear();
            self.lost_sight();
        }
        self.opens_kept = self.opened.len();
    }

    /// Stops waiting for the pages of the oldest account that has some.
    fn give_up_oldest(&mut self) {
        let holders = self.accounts.iter_mut().filter(|(_, account)| !account.keys.is_empty());
        let Some((_, oldest)) = holders.min_by_key(|(_, account)| account.started) else { return };
        let keys = std::mem::take(&mut oldest.keys);
        let taken = keys.into_iter().filter_map(|key| self.holdings.remove(key)).collect();
        self.book_all(taken, Fate::Unobserved);
    }

    fn close(&mut self, launch: LaunchId) -> Option<Statement> {
        let mut opened_worth = Duration::ZERO;
        for key in std::mem::take(&mut self.accounts.get_mut(&launch)?.keys) {
            let Some(taken) = self.holdings.remove(key) else { continue };
            let account = self.accounts.get(&launch)?;
            let opened = self.was_opened(key.0, account);
            opened_worth += if opened { taken.worth } else { Duration::ZERO };
            let last_use =
                if account.purpose == Purpose::Launch { account.active } else { u64::MAX };
            let blind = account.blind || self.asleep_since.is_some_and(|since| since <= last_use);
            self.book(taken, if opened || blind { Fate::Unobserved } else { Fate::Wasted });
        }
        let account = self.accounts.remove(&launch).filter(|it| it.purpose == Purpose::Launch)?;
        let tally = account.tally;
        // Whether a lookup was needed cannot be seen. It is taken to be as likely as for a page.
        let needed = 1.0 - tally.wasted as f64 / tally.prefetched.max(1) as f64;
        let lookups: Duration = account.lookups.iter().map(|(it, reads)| it.get() * *reads).sum();
        let saved = account.saved + opened_worth + lookups.mul_f64(needed);
        if tally.prefetched == 0 && saved.is_zero() && !account.cold {
            return None;
        }
        self.launches_helped += u64::from(!saved.is_zero());
        self.saved += saved;
        if tally.prefetched > 0 || !saved.is_zero() {
            self.totals.add_to_job(&account.actor, tally, saved);
        }
        let duration = Duration::from_nanos(account.active.saturating_sub(account.started));
        Some(Statement { actor: account.actor, duration, tally, saved, refusal: account.refusal })
    }

    /// Warmed pages save time for the launch that uses them, and others for the one they were read for.
    fn credit(&mut self, taken: Taken, pid: u32, now: u64) {
        let is_launch = |account: &Account| account.purpose == Purpose::Launch;
        let helped = match self.accounts.get(&taken.launch) {
            Some(holder) if is_launch(holder) => Some(&taken.launch),
            _ => self.launches.get(&pid),
        };
        if let Some(account) = helped.and_then(|launch| self.accounts.get_mut(launch)) {
            let age = Duration::from_nanos(now.saturating_sub(taken.arrived_by));
            account.saved += self.overlap.gain(Use {
                command: account.command,
                pid,
                spared: taken.worth,
                fresh: age < INTERVAL,
                at: now,
            });
            if account.closes.is_none() {
                account.active = account.active.max(now);
            }
        }
    }

    fn book_all(&mut self, taken: Vec<Taken>, fate: Fate) {
        taken.into_iter().for_each(|taken| self.book(taken, fate));
    }

    fn book(&mut self, taken: Taken, fate: Fate) {
        let bytes = u64::from(taken.pages) * PAGE;
        let mut entry = Tally::default();
        match fate {
            Fate::Useful => entry.useful = bytes,
            Fate::Unobserved => entry.unobserved = bytes,
            Fate::Wasted | Fate::Evicted => entry.wasted = bytes,
        }
        self.evicted += if fate == Fate::Evicted { bytes } else { 0 };
        self.enter(taken.launch, entry);
    }

    fn enter(&mut self, launch: LaunchId, entry: Tally) {
        let Some(account) = self.accounts.get_mut(&launch) else { return };
        if entry != Tally::default() {
            account.tally += entry;
            self.total += entry;
            self.totals.add_to_program(&account.actor, entry);
        }
    }
}
