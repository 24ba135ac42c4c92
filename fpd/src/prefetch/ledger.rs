//! The account of the pages that we brought in: used, wasted, or still waiting.

use std::sync::Arc;

use foldhash::HashMap;
use hashlink::LruCache;

use crate::engine::{Actor, LaunchId, PageRange, PageSet, Purpose, SECOND};
use crate::predict::FileId;
use crate::prefetch::work::Fetched;
use crate::trace::PAGE;

/// A launch's pages wait this long after its end, for the programs that it started. Warmed pages
/// wait for an hour.
const GRACE: u64 = 2 * SECOND;
const WARMED_LIFE: u64 = 3600 * SECOND;
/// Past this many waiting files, the oldest account is closed early.
const MAX_FILES: usize = 32_768;
const PROGRAMS: usize = 1024;
/// A launch is wasteful if it got at least this much and used under a quarter. So many in a row
/// cost the program its next launches: two, then twice as many each time, up to the limit.
const WASTEFUL_BYTES: u64 = 256 << 10;
const STRIKES: u32 = 3;
const MAX_REST: u32 = 64;

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Tally {
    pub prefetched: u64,
    pub useful: u64,
    pub wasted: u64,
}

type Owner = (Arc<[u8]>, u32);

#[derive(Default)]
struct Program {
    tally: Tally,
    strikes: u32,
    /// How many launches still get nothing, and the last one that was counted.
    rest: u32,
    rested: Option<LaunchId>,
}

struct Account {
    owner: Owner,
    purpose: Purpose,
    tally: Tally,
    files: Vec<FileId>,
    /// `None` while the launch lives.
    closes: Option<u64>,
}

pub struct Ledger {
    pub total: Tally,
    pub warmed: u64,
    settled: u64,
    programs: LruCache<Owner, Program>,
    accounts: HashMap<LaunchId, Account>,
    waiting: HashMap<FileId, Vec<(LaunchId, PageSet)>>,
}

impl Default for Ledger {
    fn default() -> Self {
        Self {
            total: Tally::default(),
            warmed: 0,
            settled: 0,
            programs: LruCache::new(PROGRAMS),
            accounts: HashMap::default(),
            waiting: HashMap::default(),
        }
    }
}

impl Ledger {
    /// Returns the bytes that count: two live launches can find the same page missing.
    pub fn fetched(&mut self, fetched: &Fetched, now: u64) -> u64 {
        let (requester, mut pages) = (&fetched.requester, fetched.pages.clone());
        let mut evicted = Vec::new();
        for (launch, held) in self.waiting.get_mut(&fetched.file).into_iter().flatten() {
            if self.accounts.get(launch).is_some_and(|account| account.closes.is_none()) {
                for &range in held.ranges() {
                    pages.remove(range);
                }
            } else {
                evicted
                    .push((*launch, pages.ranges().iter().map(|&range| held.remove(range)).sum()));
            }
        }
        for (launch, count) in evicted {
            self.book(launch, count, |tally| &mut tally.wasted);
        }
        let account = self.accounts.entry(requester.launch).or_insert_with(|| Account {
            owner: (requester.actor.program.clone(), requester.actor.uid),
            purpose: requester.purpose,
            tally: Tally::default(),
            files: Vec::new(),
            closes: match requester.purpose {
                Purpose::Launch => requester.has_ended().then_some(now + GRACE),
                _ => Some(now + WARMED_LIFE),
            },
        });
        let holders = self.waiting.entry(fetched.file).or_default();
        match holders.iter_mut().find(|(launch, _)| *launch == requester.launch) {
            Some((_, held)) => held.add(&pages),
            None => {
                holders.push((requester.launch, pages.clone()));
                account.files.push(fetched.file);
            }
        }
        self.warmed += if requester.purpose == Purpose::Launch { 0 } else { pages.bytes() };
        self.book(requester.launch, pages.count(), |tally| &mut tally.prefetched);
        if self.waiting.len() > MAX_FILES
            && let Some(oldest) = self.accounts.keys().copied().min()
        {
            self.close(oldest);
        }
        pages.bytes()
    }

    pub fn used(&mut self, file: FileId, range: PageRange) {
        let Some(holders) = self.waiting.get_mut(&file) else { return };
        let used: Vec<(LaunchId, u32)> =
            holders.iter_mut().map(|(launch, held)| (*launch, held.remove(range))).collect();
        for (launch, count) in used {
            self.book(launch, count, |tally| &mut tally.useful);
        }
    }

    pub fn ended(&mut self, launch: LaunchId, now: u64) {
        if let Some(account) = self.accounts.get_mut(&launch) {
            account.closes.get_or_insert(now + GRACE);
        }
    }

    /// Counts as wasted what has waited in vain.
    pub fn settle(&mut self, now: u64) {
        if now.abs_diff(self.settled) < SECOND / 10 {
            return;
        }
        self.settled = now;
        let mut due: Vec<LaunchId> = self
            .accounts
            .iter()
            .filter(|(_, account)| account.closes.is_some_and(|at| at <= now))
            .map(|(&id, _)| id)
            .collect();
        due.sort_unstable();
        due.into_iter().for_each(|launch| self.close(launch));
    }

    /// Whether this launch must go without, because its program's last ones were wasteful.
    pub fn backs_off(&mut self, launch: LaunchId, actor: &Actor) -> bool {
        let Some(program) = self.programs.peek_mut(&(actor.program.clone(), actor.uid)) else {
            return false;
        };
        if program.rested != Some(launch) && program.rest > 0 {
            (program.rest, program.rested) = (program.rest - 1, Some(launch));
        }
        program.rested == Some(launch)
    }

    /// Each program and user with its tally, and whether it is backed off.
    pub fn programs(&self) -> impl Iterator<Item = (&[u8], u32, Tally, bool)> {
        self.programs
            .iter()
            .map(|((path, uid), program)| (&**path, *uid, program.tally, program.rest > 0))
    }

    fn close(&mut self, launch: LaunchId) {
        let files =
            self.accounts.get_mut(&launch).map(|account| std::mem::take(&mut account.files));
        for file in files.into_iter().flatten() {
            let Some(holders) = self.waiting.get_mut(&file) else { continue };
            let count = holders
                .extract_if(.., |(holder, _)| *holder == launch)
                .map(|(_, held)| held.count())
                .sum();
            if holders.is_empty() {
                self.waiting.remove(&file);
            }
            self.book(launch, count, |tally| &mut tally.wasted);
        }
        let Some(Account { owner, purpose: Purpose::Launch, tally, .. }) =
            self.accounts.remove(&launch)
        else {
            return;
        };
        if let Some(program) =
            self.programs.peek_mut(&owner).filter(|_| tally.prefetched >= WASTEFUL_BYTES)
        {
            program.strikes =
                if tally.useful < tally.prefetched / 4 { program.strikes + 1 } else { 0 };
            program.rest = program
                .strikes
                .checked_sub(STRIKES)
                .map_or(0, |more| MAX_REST.min(2 << more.min(16)));
        }
    }

    fn book(&mut self, launch: LaunchId, pages: u32, column: impl Fn(&mut Tally) -> &mut u64) {
        let Some(account) = self.accounts.get_mut(&launch).filter(|_| pages > 0) else { return };
        let mut program = self.programs.remove(&account.owner).unwrap_or_default();
        for tally in [&mut self.total, &mut account.tally, &mut program.tally] {
            *column(tally) += u64::from(pages) * PAGE;
        }
        self.programs.insert(account.owner.clone(), program);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::prefetch::work::{Budget, Requester};

    fn actor() -> Actor {
        Actor {
            pid: 1,
            uid: 0,
            comm: Default::default(),
            program: b"/app"[..].into(),
            ..Actor::default()
        }
    }

    fn fetch(ledger: &mut Ledger, launch: u64, pages: u32) -> u64 {
        let requester =
            Arc::new(Requester::new(LaunchId(launch), Purpose::Launch, actor(), Budget::new(0)));
        ledger.fetched(
            &Fetched {
                requester,
                file: FileId(1),
                path: b"/data"[..].into(),
                pages: PageRange::head(pages).into(),
            },
            0,
        )
    }

    #[test]
    fn every_page_counts_once_and_ends_as_used_or_wasted() {
        let mut ledger = Ledger::default();
        assert_eq!(fetch(&mut ledger, 1, 10), 10 * PAGE);
        assert_eq!(fetch(&mut ledger, 2, 12), 2 * PAGE);
        ledger.used(FileId(1), PageRange { start: 8, end: 11 });
        ledger.used(FileId(1), PageRange { start: 8, end: 11 });
        (1..=2).for_each(|launch| ledger.ended(LaunchId(launch), 0));
        // Missing again, so the first copies were evicted unused.
        assert_eq!(fetch(&mut ledger, 3, 4), 4 * PAGE);
        ledger.ended(LaunchId(3), 0);
        ledger.settle(GRACE);
        assert_eq!(
            ledger.total,
            Tally { prefetched: 16 * PAGE, useful: 3 * PAGE, wasted: 13 * PAGE }
        );
        assert!(ledger.waiting.is_empty() && ledger.accounts.is_empty());
    }

    #[test]
    fn three_wasteful_launches_cost_the_next_two_and_a_useful_one_clears_the_record() {
        let mut ledger = Ledger::default();
        let mut served = Vec::new();
        for launch in 1..=13 {
            if !ledger.backs_off(LaunchId(launch), &actor()) {
                served.push(launch);
                fetch(&mut ledger, launch, 100);
                ledger.used(FileId(1), PageRange::head(if launch == 11 { 100 } else { 1 }));
                ledger.ended(LaunchId(launch), 0);
                ledger.settle(launch * GRACE);
            }
        }
        assert_eq!(served, [1, 2, 3, 6, 11, 12, 13]);
    }
}
