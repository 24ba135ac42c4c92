//! Decides what to read: from the job that a launch seems to be, and from the predictors' vote.

mod action;
mod hypothesis;
mod matching;
mod planner;
mod recent_files;
mod requests;
mod sharing;
mod vote;
mod walk;
mod warming;

pub use action::{
    Action, Actor, Ancestors, Batch, Decision, Inspection, LaunchId, Need, Purpose, Request,
    RequestKey, Source,
};
pub use matching::{LaunchStart, Matcher};
pub use planner::Planner;
pub use recent_files::{RecentFiles, file_id, file_id_of};
pub use requests::{Amount, Basis, Wanted};
pub use vote::{Ballots, Vote, Voter};
pub use warming::{preview, warm, with_children};
