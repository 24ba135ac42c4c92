//! The output of strace, with any of its options for pids, times and descriptors.
//!
//! `line` takes one line apart, `join` puts interrupted calls together again, `call` reads the
//! calls that matter, and `tasks` follows threads, working folders and descriptors. `folder`
//! merges the files of `strace -ff`. This file puts each child after the call that made it.

mod call;
mod folder;
mod join;
mod line;
mod tasks;

use std::collections::VecDeque;

use foldhash::HashMap;

pub use folder::Folder;

use super::Event;
use super::formats::{Format, Parser, Skip};
use call::Call;
use join::{Joiner, Record};
use tasks::Tasks;

pub const FORMAT: Format =
    Format { name: "strace", recognises: line::recognises, parser: || Box::<Strace>::default() };

/// The most calls that wait for a parent's `clone` to return, and the most events that wait for
/// the first process's pid to show.
const MAX_HELD: usize = 1 << 16;

/// The most calls that wait for a `clone` of which nothing was seen yet. `-z` prints a call only
/// once it has returned.
const MAX_HELD_UNSEEN: usize = 1 << 12;

#[derive(Default)]
struct Strace {
    joiner: Joiner,
    /// Records in their order. One that was taken out of turn leaves None.
    held: VecDeque<Option<Record>>,
    /// How many records have left `held` by its front.
    released: usize,
    /// For each child whose `clone` is held, that record's number.
    births: HashMap<u32, usize>,
    tasks: Tasks,
}

impl Strace {
    fn hold(&mut self, record: Record) {
        if let Call::First = record.call {
            // The call that it resumes may be a `clone`, which is applied out of turn.
            return self.tasks.apply(record);
        }
        if let Call::Clone { child, .. } = record.call {
            self.births.entry(child).or_insert(self.released + self.held.len());
        }
        self.held.push_back(Some(record));
    }

    /// The task of the first held record, or an ancestor of it, whose birth is still to be seen.
    fn stranger(&self, mut tid: u32, patient: bool) -> Option<u32> {
        // A chain that long can only be a loop.
        for _ in 0..64 {
            if self.tasks.is_running(tid) {
                return None;
            }
            let birth =
                self.births.get(&tid).and_then(|number| self.held[number - self.released].as_ref());
            match birth.and_then(|birth| birth.tid) {
                Some(parent)
                    if !self.tasks.is_running(parent)
                        && (patient || self.births.contains_key(&parent)) =>
                {
                    tid = parent
                }
                _ => break,
            }
        }
        Some(tid)
    }

    /// A child often runs before its parent's `clone` returns. Its calls, and all after them,
    /// wait for that result, which is then applied first.
    fn release(&mut self, at_end: bool) {
        while let Some(first) = self.held.front() {
            let room = if self.joiner.awaits_clone() {
                MAX_HELD
            } else if self.released > 0 {
                MAX_HELD_UNSEEN
            } else {
                0
            };
            let patient = !at_end && self.held.len() < room;
            let active = first
                .as_ref()
                .filter(|record| !matches!(record.call, Call::Gone | Call::Attached(_)));
            let tid = active.and_then(|record| record.tid);
            let tid = tid.or_else(|| first.as_ref()?.tid.filter(|&tid| !self.tasks.is_known(tid)));
            let position = match tid
                .and_then(|tid| self.stranger(tid, patient))
                .map(|tid| self.births.get(&tid))
            {
                Some(Some(number)) => number - self.released,
                Some(None) if patient => return,
                _ => 0,
            };
            if let Some(record) = self.held[position].take() {
                if let Call::Clone { child, .. } = record.call
                    && self.births.get(&child) == Some(&(self.released + position))
                {
                    self.births.remove(&child);
                }
                self.tasks.apply(record);
            }
            if position == 0 {
                self.held.pop_front();
                self.released += 1;
            }
        }
    }
}

impl Parser for Strace {
    fn line(&mut self, line: &[u8], whole: bool, events: &mut VecDeque<Event>) -> Result<(), Skip> {
        let outcome = self.joiner.line(line, whole);
        while let Some(record) = self.joiner.records.pop_front() {
            self.hold(record);
        }
        self.release(false);
        if !self.tasks.first_is_nameless() || self.tasks.events.len() >= MAX_HELD {
            self.tasks.deliver(events);
        }
        outcome.and(self.tasks.take_fault())
    }

    fn finish(&mut self, events: &mut VecDeque<Event>) {
        self.release(true);
        self.tasks.deliver(events);
    }
}
