//! Connects the guesser to the engine, the workers and the account.

use super::core::Core;
use crate::clock::Moment;
use crate::engine::{Actor, Engine, LaunchId, PageSet, Purpose};
use crate::guess::Jobs;
use crate::prefetch::{Budget, Outcome, Requester};
use crate::trace::File;

impl Jobs for Engine {
    fn launch_of(&self, pid: u32) -> Option<(LaunchId, &Actor)> {
        self.launch_of(pid)
    }

    fn pages_used_of(&self, file: &File, uid: u32) -> Option<PageSet> {
        self.pages_used_of(file, uid)
    }
}

impl Core {
    /// Tells the guesser what a worker has reported, if that was about a guess.
    pub(super) fn tell_guesser(&mut self, outcome: &Outcome, now: Moment) {
        let (requester, read): (&Requester, _) = match outcome {
            Outcome::Fetched(it) => (&it.origin.requester, Some((&*it.path, &it.pages))),
            Outcome::LookedUp { requester, .. } => (requester, None),
            _ => return,
        };
        if requester.purpose == Purpose::Guess {
            self.guesser.note_read(requester.launch.guessed_for(), read, now);
        }
    }

    pub(super) fn send_guesses(&mut self, now: Moment) {
        for batch in self.guesser.requests(now) {
            self.check_guard();
            let command = self.ledger.planned(batch.launch, &batch.actor, &[], now);
            self.prefetcher.submit(batch, command, Budget::new(self.config.launch_bytes()));
        }
    }
}
