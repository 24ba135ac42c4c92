//! What became of each prefetched page, and the waiting that its use was spared.
//!
//! A page counts as useful or as wasted only on evidence. Where there is none either way, it is
//! unobserved.

use std::time::Duration;

use super::account::Account;
use super::holdings::{Holding, Taken};
use super::{GRACE, Ledger, Tally};
use crate::clock::Moment;
use crate::engine::{LaunchId, PageRange, PageSet, Purpose, Source};
use crate::predict::FileId;
use crate::prefetch::disks::Load;
use crate::prefetch::outcome::{Fetched, InodeTag, LazyUnit, Origin};

/// A worker reports pages just before it asks for them. This long after, they are in the cache.
const IN_CACHE_AFTER: Duration = Duration::from_millis(20);
/// Two live launches that find a page missing within this time found the same absence.
const SAME_ABSENCE: Duration = Duration::from_secs(1);
/// Past this many holdings, the oldest account's are given up.
const MAX_HOLDINGS: usize = 131_072;
/// Opens are forgotten once there are this many, if no live launch can need them.
const FEW_OPENS: usize = 4096;
const MAX_OPENS: usize = 131_072;

#[derive(Clone, Copy, PartialEq)]
pub enum Fate {
    Useful,
    Unobserved,
    Wasted,
    Evicted,
}

impl Ledger {
    /// Returns the bytes that count: two live launches can find the same page missing.
    pub fn fetched(&mut self, fetched: &Fetched) -> u64 {
        let Fetched { origin, file, at, .. } = fetched;
        for &range in fetched.pages.ranges() {
            let gone = self.holdings.take(*file, range, |holding| {
                let holder = &holding.origin.requester;
                let is_live = holder.purpose == Purpose::Launch && !holder.has_ended();
                let is_recent = is_live && *at < holding.at + SAME_ABSENCE;
                holding.origin.inode == origin.inode && holding.origin.observable && !is_recent
            });
            self.book_gone(gone);
        }
        let pages = self.holdings.lacking(fetched);
        let mut keys = Vec::new();
        self.holdings.add(fetched, &pages, |key| keys.push(key));
        let load = Load { requests: pages.ranges().len() as u64, bytes: pages.bytes() };
        let account = self.account_for(&origin.requester, *at);
        account.keys.append(&mut keys);
        account.unaided.exempt(*file, &fetched.gaps);
        account.waiting.add_pages(origin.disk.as_deref(), load);
        self.note_read_for(&origin.requester, load.bytes);
        self.enter(origin, Tally { prefetched: load.bytes, ..Tally::default() });
        // A program opens its executable before we get to read it.
        if let Some(&(_, pid)) = self.unseen_open(*file, origin) {
            self.credit(&Taken { file: *file, pages, origin: origin.clone() }, pid, *at);
        }
        if self.holdings.len() > MAX_HOLDINGS {
            self.give_up_oldest();
        }
        load.bytes
    }

    /// Process `pid` was seen to touch these pages.
    pub fn used(&mut self, file: FileId, pages: PageRange, pid: u32, now: Moment) {
        if !self.holdings.has_pages_of(file) {
            return;
        }
        let prefetched = self.holdings.take(file, pages, |_| true);
        if prefetched.iter().map(|it| it.pages.count()).sum::<u32>() < pages.count()
            && let Some(account) = self.account_of_process(pid)
        {
            account.unaided.note_order(file, pages);
        }
        for taken in prefetched {
            // Pages in a server's cache cannot be told from those that it reads anew.
            self.book(
                &taken,
                if taken.origin.observable { Fate::Useful } else { Fate::Unobserved },
            );
            if self.unseen_open(file, &taken.origin).is_none() {
                self.credit(&taken, pid, now);
            }
        }
    }

    /// Process `pid` opened the file, and what it reads will not be seen. It is taken to use all that
    /// was read of it. A launch's pages wait on for better evidence. Warmed pages do not, since their
    /// account closes much later.
    pub fn opened(&mut self, file: FileId, pid: u32, now: Moment) {
        if self.opened.get(&file).is_none_or(|&(at, _)| now.abs_diff(at) >= IN_CACHE_AFTER) {
            for held in self.holdings.of_file(file) {
                if self.unseen_open(file, &held.origin).is_none() {
                    self.credit(&held, pid, now);
                }
            }
            let is_warmed = |holding: &Holding| !holding.origin.requester.purpose.serves_a_launch();
            let warmed = self.holdings.take(file, PageRange::ALL, is_warmed);
            self.book_all(warmed, Fate::Unobserved);
        }
        self.opened.insert(file, (now, pid));
        if self.opened.len() > FEW_OPENS.max(2 * self.opens_kept) {
            self.forget_opens(now);
        }
    }

    /// A process had to read these pages from the disk itself.
    pub fn missed(&mut self, file: FileId, pages: PageRange, now: Moment) {
        let gone = self
            .holdings
            .take(file, pages, |it| it.origin.observable && it.at + IN_CACHE_AFTER < now);
        // A launch that is over may have used its pages unseen before they went.
        let (earlier, own) = gone.into_iter().partition(|it| it.origin.requester.has_ended());
        self.book_gone(earlier);
        self.book_all(own, Fate::Evicted);
        // The process got to these between a worker's look and its read.
        let raced = self.holdings.take(file, pages, |holding| holding.origin.observable);
        self.book_all(raced, Fate::Unobserved);
    }

    /// At an open, the file had no page cached.
    pub(super) fn found_uncached(&mut self, inode: InodeTag, now: Moment) {
        let Some(file) = self.holdings.file_of(inode) else { return };
        let gone = self.holdings.take(file, PageRange::ALL, |Holding { origin, at, .. }| {
            origin.inode == inode && origin.observable && *at + IN_CACHE_AFTER < now
        });
        self.book_gone(gone);
    }

    /// A worker has looked, and these pages are gone.
    pub fn found_evicted(&mut self, launch: LaunchId, file: FileId, pages: &PageSet) {
        for &range in pages.ranges() {
            let gone = self.holdings.take(file, range, |it| it.origin.requester.launch == launch);
            self.book_gone(gone);
        }
    }

    /// When and by whom the file was opened unseen, if that was during the launch that it was read for.
    fn unseen_open(&self, file: FileId, origin: &Origin) -> Option<&(Moment, u32)> {
        let account = self.accounts.get(&origin.requester.command)?;
        self.open_during(file, account).filter(|_| account.purpose == Purpose::Launch)
    }

    pub(super) fn open_during(&self, file: FileId, account: &Account) -> Option<&(Moment, u32)> {
        self.opened.get(&file).filter(|&&(at, _)| at >= account.started)
    }

    fn forget_opens(&mut self, now: Moment) {
        let launches = self.accounts.values().filter(|it| it.purpose == Purpose::Launch);
        // A launch may have started a little before its first batch opens its account.
        let oldest = launches.map(|it| it.started).fold(now - GRACE, Moment::min);
        self.opened.retain(|_, &mut (at, _)| at >= oldest);
        if self.opened.len() > MAX_OPENS / 2 {
            self.opened.clear();
            self.lost_sight();
        }
        self.opens_kept = self.opened.len();
    }

    /// Stops waiting for the pages of the oldest account that has some.
    fn give_up_oldest(&mut self) {
        let holders = self.accounts.values_mut().filter(|account| !account.keys.is_empty());
        let Some(oldest) = holders.min_by_key(|account| account.started) else { return };
        let keys = std::mem::take(&mut oldest.keys);
        let taken = keys.iter().filter_map(|key| self.holdings.remove(key)).collect();
        self.book_all(taken, Fate::Unobserved);
    }

    /// Pages spare a wait to the command that uses them. Where that has no account, it is the launch
    /// that they were read for.
    fn credit(&mut self, taken: &Taken, pid: u32, now: Moment) {
        let Origin { requester, disk: Some(disk), .. } = &*taken.origin else { return };
        let user = self.commands.known(pid).filter(|id| self.accounts.contains_key(id));
        let Some(id) = user.or(requester.purpose.serves_a_launch().then_some(requester.command))
        else {
            return;
        };
        self.note_activity(id, now);
        if let Some(unit) = &taken.origin.unit {
            if unit.first_user.set((id, pid)).is_ok() {
                self.credit_unit(unit, now);
            }
        } else if let Some(account) = self.accounts.get_mut(&id) {
            let demand = account.unaided.uses(taken.file, &taken.pages, &taken.origin);
            account.waiting.spare(pid, disk.wait_for(demand.round_trips, demand.load), now);
        }
    }

    pub fn priced(&mut self, origin: &Origin, price: Duration, now: Moment) {
        if let Some(unit) = origin.unit.as_ref().filter(|unit| unit.price.set(price).is_ok()) {
            self.credit_unit(unit, now);
        }
    }

    fn credit_unit(&mut self, unit: &LazyUnit, now: Moment) {
        if let Some((&price, (id, pid))) = unit.price.get().zip(unit.first_user.get())
            && let Some(account) = self.accounts.get_mut(id)
        {
            account.waiting.is_served = true;
            account.waiting.spare(*pid, price, now);
        }
    }

    /// Whether the pages may have been used without that being seen.
    pub(super) fn is_use_unseen(&self, taken: &Taken) -> bool {
        self.accounts.get(&taken.origin.requester.command).is_some_and(|account| {
            self.open_during(taken.file, account).is_some() || !self.has_seen_all_of(account)
        })
    }

    /// These are no longer cached. That is waste, unless they may have been used first.
    fn book_gone(&mut self, gone: Vec<Taken>) {
        for taken in gone {
            let fate = if self.is_use_unseen(&taken) { Fate::Unobserved } else { Fate::Evicted };
            self.book(&taken, fate);
        }
    }

    fn book_all(&mut self, taken: Vec<Taken>, fate: Fate) {
        taken.iter().for_each(|taken| self.book(taken, fate));
    }

    pub(super) fn book(&mut self, taken: &Taken, fate: Fate) {
        let bytes = taken.pages.bytes();
        let mut entry = Tally::default();
        match fate {
            Fate::Useful => entry.useful = bytes,
            Fate::Unobserved => entry.unobserved = bytes,
            Fate::Wasted | Fate::Evicted => entry.wasted = bytes,
        }
        self.totals.evicted += if fate == Fate::Evicted { bytes } else { 0 };
        self.enter(&taken.origin, entry);
    }

    fn enter(&mut self, origin: &Origin, entry: Tally) {
        let Some(account) = self.accounts.get_mut(&origin.requester.command) else { return };
        if entry != Tally::default() {
            account.tally += entry;
            if origin.source != Source::Guess {
                account.planned += entry;
            }
            self.totals.warmed +=
                if account.purpose == Purpose::Launch { 0 } else { entry.prefetched };
            self.totals.add_bytes(origin, entry);
        }
    }
}
