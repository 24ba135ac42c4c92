//! Lets large reads reach a disk in the order of need, and only a few at a time.
//!
//! A disk serves its queue in order. Behind a long one, each folder that an open needs and each
//! page that the plan lacks would wait for all of it.

use std::collections::BTreeSet;
use std::time::Duration;

use parking_lot::{Condvar, Mutex};

use crate::engine::Purpose;
use crate::prefetch::work::Skip;

/// Enough to keep a disk busy while a worker notices that its read is done.
const IN_FLIGHT: u64 = 2 << 20;
/// How often a waiter asks whether it is still wanted.
const RECHECK: Duration = Duration::from_millis(2);

#[derive(Default)]
pub struct Pacer {
    state: Mutex<State>,
    changed: Condvar,
}

#[derive(Default)]
struct State {
    in_flight: u64,
    /// By purpose, rank and arrival.
    waiting: BTreeSet<(Purpose, u32, u64)>,
    arrivals: u64,
}

/// Counts as in flight until it is dropped.
pub struct Permit<'a> {
    pacer: &'a Pacer,
    bytes: u64,
}

impl Pacer {
    /// Waits for its turn, for as long as it is `admitted`.
    pub fn enter(
        &self,
        purpose: Purpose,
        rank: u32,
        bytes: u64,
        admitted: impl Fn() -> Result<(), Skip>,
    ) -> Result<Permit<'_>, Skip> {
        let mut state = self.state.lock();
        state.arrivals += 1;
        let place = (purpose, rank, state.arrivals);
        state.waiting.insert(place);
        let pass = loop {
            let room = state.in_flight == 0 || state.in_flight + bytes <= IN_FLIGHT;
            if let Err(reason) = admitted() {
                break Err(reason);
            }
            if room && state.waiting.first() == Some(&place) {
                state.in_flight += bytes;
                break Ok(Permit { pacer: self, bytes });
            }
            self.changed.wait_for(&mut state, RECHECK);
        };
        state.waiting.remove(&place);
        self.changed.notify_all();
        pass
    }
}

impl Drop for Permit<'_> {
    fn drop(&mut self) {
        self.pacer.state.lock().in_flight -= self.bytes;
        self.pacer.changed.notify_all();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn waiters_pass_earliest_need_first_and_an_unwanted_one_leaves() {
        let (pacer, order) = (Pacer::default(), Mutex::new(Vec::new()));
        let first = pacer.enter(Purpose::Launch, 0, 2 * IN_FLIGHT, || Ok(()));
        assert!(first.is_ok());
        let unwanted = pacer.enter(Purpose::Launch, 0, 1, || Err(Skip::Paused));
        assert_eq!(unwanted.err(), Some(Skip::Paused));
        std::thread::scope(|scope| {
            for place in [(Purpose::Idle, 0), (Purpose::Launch, 9), (Purpose::Launch, 2)] {
                let (pacer, order) = (&pacer, &order);
                scope.spawn(move || {
                    let _pass = pacer.enter(place.0, place.1, IN_FLIGHT, || Ok(()));
                    order.lock().push(place.1);
                });
            }
            while pacer.state.lock().waiting.len() < 3 {
                std::thread::yield_now();
            }
            drop(first);
        });
        assert_eq!(*order.lock(), [2, 9, 0]);
    }
}
