//! Puts each child's calls after the call that made it.

use std::collections::VecDeque;

use foldhash::HashMap;

use super::call::Call;
use super::join::Record;
use super::tasks::Tasks;
use crate::trace::Event;
use crate::trace::formats::Skip;

/// The most calls that wait for a parent's `clone` to return, and the most events that wait for
/// the first process's pid to show.
const MAX_HELD: usize = 1 << 16;

/// The most calls that wait for a `clone` of which nothing was seen yet. `-z` prints a call only
/// once it has returned.
const MAX_HELD_UNSEEN: usize = 1 << 12;

#[derive(Default)]
pub struct Order {
    /// Records in their order. One that was taken out of turn leaves None.
    held: VecDeque<Option<Record>>,
    /// How many records have left `held` by its front.
    released: usize,
    /// For each child whose `clone` is held, that record's number.
    births: HashMap<u32, usize>,
    tasks: Tasks,
}

impl Order {
    pub fn add(&mut self, record: Record) {
        if let Call::First = record.call {
            // The call that it resumes may be a `clone`, which is applied out of turn.
            return self.tasks.apply(record);
        }
        if let Call::Clone { child, .. } = record.call {
            self.births.entry(child).or_insert(self.released + self.held.len());
        }
        self.held.push_back(Some(record));
    }

    /// Gives out the events that need not wait. `awaits_clone` says that a task is known to be in
    /// the middle of making another.
    pub fn deliver(
        &mut self,
        awaits_clone: bool,
        events: &mut VecDeque<Event>,
    ) -> Result<(), Skip> {
        self.release(awaits_clone, false);
        if !self.tasks.first_is_nameless() || self.tasks.events.len() >= MAX_HELD {
            self.tasks.deliver(events);
        }
        self.tasks.take_fault()
    }

    pub fn finish(&mut self, events: &mut VecDeque<Event>) {
        self.release(false, true);
        self.tasks.deliver(events);
    }

    /// The task of the first held record, or an ancestor of it, whose birth is still to be seen.
    fn unborn(&self, mut tid: u32, patient: bool) -> Option<u32> {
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
    fn release(&mut self, awaits_clone: bool, at_end: bool) {
        while let Some(first) = self.held.front() {
            let room = if awaits_clone {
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
                .and_then(|tid| self.unborn(tid, patient))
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
