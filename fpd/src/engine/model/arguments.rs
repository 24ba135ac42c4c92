//! The arguments that a job is launched with, as digests.
//!
//! They are evidence and not a key. Some vary from launch to launch, and old traces have none.

use serde::{Deserialize, Serialize};
use smallvec::SmallVec;

use super::recurrence::Recurrence;
use crate::engine::tuning::matching::{FITS, INPUT_VARIES, MISSING_ARGUMENT};
use crate::trace::MAX_ARGUMENTS;

/// The most digests that a job keeps.
pub const MAX_KEPT: usize = 2 * MAX_ARGUMENTS;

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Argument {
    pub digest: u8,
    pub recurrence: Recurrence,
    /// It named a file that the launch opened.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub input: bool,
}

/// Empty where no launch has shown any.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Arguments(pub SmallVec<[Argument; 8]>);

/// The digests of one launch.
#[derive(Clone, Copy, Default)]
pub struct Digests([u64; 4]);

impl Digests {
    pub fn contains(&self, digest: u8) -> bool {
        self.0[usize::from(digest / 64)] >> (digest % 64) & 1 == 1
    }

    pub fn len(&self) -> u32 {
        self.0.iter().map(|word| word.count_ones()).sum()
    }
}

impl FromIterator<u8> for Digests {
    fn from_iter<I: IntoIterator<Item = u8>>(digests: I) -> Self {
        let mut set = Self::default();
        digests.into_iter().for_each(|it| set.0[usize::from(it / 64)] |= 1 << (it % 64));
        set
    }
}

/// How a launch's arguments compare with a job's.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Fit {
    /// The launch or the job has none to compare.
    Unknown,
    /// The job knows them all, and misses none that it expects.
    Same,
    /// With the handicap that the differences earn.
    Differs(f32),
}

impl Fit {
    /// Whether the launch differs at most in arguments that are likely to vary.
    pub fn is_good(self) -> bool {
        !matches!(self, Self::Differs(handicap) if handicap >= FITS)
    }
}

impl Arguments {
    pub fn fit(&self, launch: &Digests) -> Fit {
        if self.0.is_empty() || launch.len() == 0 {
            return Fit::Unknown;
        }
        let varies = self.varies();
        let share = MISSING_ARGUMENT / self.0.len() as f32;
        let mut known = 0;
        let mut missing = 0;
        let mut handicap = 0.0;
        for argument in &self.0 {
            if launch.contains(argument.digest) {
                known += 1;
            } else if argument.recurrence.is_new() && !varies {
                missing += 1;
                handicap += if argument.input { share / INPUT_VARIES } else { share };
            } else if argument.recurrence.is_unbroken() && !argument.recurrence.is_new() {
                missing += 1;
                handicap += MISSING_ARGUMENT;
            }
        }
        let unknown = launch.len().saturating_sub(known);
        if !varies {
            handicap += share * unknown.saturating_sub(missing) as f32;
        }
        if unknown + missing == 0 { Fit::Same } else { Fit::Differs(handicap) }
    }

    /// Whether a launch with this fit can be taken for the job's without a look at its files. Which
    /// arguments vary is only a guess until some have.
    pub fn identify(&self, fit: Fit) -> bool {
        !matches!(fit, Fit::Differs(_)) || fit.is_good() && self.varies()
    }

    /// Whether the job's latest launches had different command lines.
    pub fn varies(&self) -> bool {
        self.0.iter().any(|argument| !argument.recurrence.is_unbroken())
    }

    /// Adds a launch. `inputs` are those of its arguments that named a file.
    pub fn learn(&mut self, digests: &[u8], inputs: &Digests) {
        if digests.is_empty() {
            return;
        }
        self.0.retain(|argument| {
            argument.recurrence = argument.recurrence.after(digests.contains(&argument.digest));
            argument.input |= inputs.contains(argument.digest);
            !argument.recurrence.has_faded()
        });
        for &digest in digests {
            if self.find(digest).is_none() && self.0.len() < MAX_KEPT {
                let input = inputs.contains(digest);
                self.0.push(Argument { digest, recurrence: Recurrence::PROMISING, input });
            }
        }
    }

    pub fn find(&self, digest: u8) -> Option<&Argument> {
        self.0.iter().find(|argument| argument.digest == digest)
    }

    /// The arguments that the next launch is likely to have.
    pub fn usual(&self) -> Digests {
        let varies = self.varies();
        let usual = |argument: &&Argument| {
            argument.recurrence.is_unbroken() && !(varies && argument.recurrence.is_new())
        };
        self.0.iter().filter(usual).map(|argument| argument.digest).collect()
    }

    pub fn latest(&self) -> Digests {
        let latest = self.0.iter().filter(|argument| argument.recurrence.in_latest());
        latest.map(|argument| argument.digest).collect()
    }
}
