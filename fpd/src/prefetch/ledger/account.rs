//! The account of one command, or of one batch of warming, and the statement that closes it.

use std::sync::Arc;
use std::time::Duration;

use super::holdings::Key;
use super::reasons::{Reason, Reasons};
use super::totals::Tally;
use super::unaided::Unaided;
use super::waiting::Waiting;
use crate::clock::Moment;
use crate::engine::{Actor, LaunchId, Purpose};
use crate::prefetch::Skip;
use crate::prefetch::disks::KnownDisk;

/// A launch is helped if it is spared this share of the time that it would have waited. It has still
/// waited if this share is left.
const REAL_SHARE: f64 = 0.1;
/// Nobody notices a shorter wait, and a warm launch can have one.
const NOTICEABLE: Duration = Duration::from_millis(20);

/// The closed account of a command that got help, or needed it.
pub struct Statement {
    pub actor: Actor,
    pub duration: Duration,
    pub tally: Tally,
    /// The part of it that was not guessed.
    pub planned: Tally,
    pub waited: Duration,
    /// One of these two is zero.
    pub saved: Duration,
    pub lost: Duration,
    pub helped: bool,
    /// Why some of its requests were refused, if they were.
    pub refusal: Option<Skip>,
    /// Why it still waited, if it did.
    pub reason: Option<Reason>,
}

/// The launch that a command is named after, and whose job is credited.
pub struct Lead {
    pub launch: LaunchId,
    pub actor: Actor,
    /// The launch that had the most read for it leads, or else the first that was cold.
    pub rank: (u64, bool),
}

pub struct Account {
    pub purpose: Purpose,
    /// `None` for processes that fpd is told to leave alone.
    pub lead: Option<Lead>,
    pub started: Moment,
    /// The last sign of life, or the exit.
    pub active: Moment,
    /// How many of its launches are in progress. It closes only once there are none.
    pub launches: u32,
    pub closes: Option<Moment>,
    pub cold: bool,
    /// Some of what it did was not seen.
    pub blind: bool,
    /// A launch has ended by falling silent, and its process may use its pages at any later time.
    pub lives_on: bool,
    pub tally: Tally,
    /// The part of it that was not guessed.
    pub planned: Tally,
    pub keys: Vec<Key>,
    pub waiting: Waiting,
    pub unaided: Unaided,
    pub reasons: Reasons,
    /// The disk of its latest wait. It stands in where a wait names no file.
    pub disk: Option<Arc<KnownDisk>>,
}

impl Account {
    pub fn new(purpose: Purpose, started: Moment) -> Self {
        Self {
            purpose,
            lead: None,
            started,
            active: started,
            launches: 0,
            closes: None,
            cold: false,
            blind: false,
            lives_on: false,
            tally: Tally::default(),
            planned: Tally::default(),
            keys: Vec::new(),
            waiting: Waiting::default(),
            unaided: Unaided::default(),
            reasons: Reasons::default(),
            disk: None,
        }
    }

    /// Lets the launch lead if it outranks the one that does. The latest job that it names counts.
    pub fn propose_lead(&mut self, launch: LaunchId, actor: &Actor, rank: (u64, bool)) {
        match &mut self.lead {
            Some(lead) if lead.launch == launch && lead.actor.job == actor.job => lead.rank = rank,
            Some(lead) if lead.launch != launch && lead.rank >= rank => {}
            lead => *lead = Some(Lead { launch, actor: actor.clone(), rank }),
        }
    }

    /// `None` if it was warm, or was not a launch. `seen` is false if the probes missed a part of it.
    pub fn statement(self, seen: bool) -> Option<Statement> {
        let Self { tally, planned, waiting, reasons, .. } = self;
        // Whether a lookup was needed cannot be seen. It is taken to be as likely as for a page.
        let needed = 1.0 - tally.wasted as f64 / tally.prefetched.max(1) as f64;
        let balance = waiting.balance(needed, seen);
        let [saved, lost] = [balance, -balance]
            .map(|seconds| Duration::try_from_secs_f64(seconds).unwrap_or_default());
        let waited = waiting.waited;
        let real = saved.saturating_add(waited).mul_f64(REAL_SHARE);
        let helped = !saved.is_zero() && saved >= real;
        let has_waited = waited >= NOTICEABLE.max(real) || self.cold && !helped;
        let is_of_note = tally.prefetched > 0 || !saved.is_zero() || has_waited;
        let plan_was_right =
            waiting.is_served && needed >= 0.5 && planned.prefetched >= tally.prefetched / 2;
        Some(Statement {
            actor: self.lead.filter(|_| is_of_note && self.purpose == Purpose::Launch)?.actor,
            duration: self.active - self.started,
            tally,
            planned,
            waited,
            saved,
            lost,
            helped,
            refusal: reasons.hindrance.filter(|&skip| skip != Skip::RateLimit),
            reason: has_waited.then(|| reasons.chief(waited, plan_was_right)),
        })
    }
}
