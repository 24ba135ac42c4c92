//! Finds the job of one model that a job of another model is a copy or a new version of.
//!
//! A wrong pair loses what one of the two knew, and a missed one only takes some memory. So the
//! test is no easier than the one that a launch must pass to be merged into a job.

use std::cmp::Reverse;

use super::combination::was_learned_here;
use super::{is_boot, unpack};
use crate::engine::model::{Entry, EntryKind, Fit, Job, Move, Profile};

/// The share of the larger job's files that the two must have in common: with the same command
/// line after an upgrade, with only one of those two, and otherwise.
const SHARED_IF_BOTH: f32 = 0.3;
const SHARED_IF_EITHER: f32 = 0.6;
const SHARED_OTHERWISE: f32 = 0.8;
/// One or two files change for many reasons. So many are a new version of the software.
const UPGRADE_FILES: usize = 3;
/// A program may have thousands of jobs. They are ranked by a sample of files, which needs no
/// unpacking, and only the best few are compared in full.
const SAMPLED_FILES: usize = 64;
const COMPARED_JOBS: usize = 8;

/// The known job that goes with a new one.
pub struct Pair<'a> {
    pub job: &'a Job,
    pub profile: Profile,
    /// The folders that the new job has elsewhere.
    pub moves: Vec<Move>,
    /// The program or several of its files have another size or modification time.
    pub upgraded: bool,
    shared: usize,
}

/// `same_model` tells whether a known job came from an earlier edition of the new job's model. Only
/// then is a job in another folder or image the new one's predecessor, and not its neighbour.
pub fn find<'a>(
    new: &Job,
    profile: &Profile,
    known: impl Iterator<Item = &'a Job>,
    same_model: impl Fn(&Job) -> bool,
) -> Option<Pair<'a>> {
    let step = opened(profile).count() / SAMPLED_FILES + 1;
    let sample: Vec<(&Entry, _)> = opened(profile).step_by(step).map(|it| (it, it.key())).collect();
    let digests = new.arguments.latest();

    let mut candidates = Vec::new();
    for job in known.filter(|job| job.identity.can_merge_with(&new.identity)) {
        let fit = job.arguments.fit(&digests);
        if !same_model(job) && (!fit.is_good() || job.identity.program != new.identity.program) {
            continue;
        }
        let moves = if same_model(job) { possible_moves(job, new) } else { Vec::new() };
        let score = sample.iter().map(|(entry, key)| {
            let mut before = moves.iter().filter_map(|moved| moved.backward(&entry.path));
            let same_build = job.files.contains(key.version(entry.stamp).id());
            let in_place = job.files.contains(key.id());
            let held = in_place || before.any(|path| job.files.contains(entry.key_at(&path).id()));
            usize::from(same_build) + usize::from(in_place) + usize::from(held)
        });
        let score: usize = score.sum();
        let size_gap = job.summary.references.abs_diff(new.summary.references);
        let rank = (score, job.arguments == new.arguments, fit == Fit::Same, Reverse(size_gap));
        candidates.push((rank, job, fit, moves));
    }
    candidates.sort_by_key(|(rank, job, ..)| Reverse((*rank, job.id)));
    let pairs = candidates.into_iter().take(COMPARED_JOBS).filter_map(|(_, job, fit, moves)| {
        let pair = compare(new, profile, job, moves);
        is_same_job(new, &pair, fit, same_model(job)).then_some((pair, fit))
    });
    let best = pairs.min_by_key(|(pair, fit)| {
        let differing = new.summary.references + pair.job.summary.references;
        let differing = (differing as usize).saturating_sub(2 * pair.shared);
        let command = (pair.job.arguments != new.arguments, *fit != Fit::Same);
        let other_launcher = pair.job.identity.origin != new.identity.origin;
        (!pair.moves.is_empty(), command, pair.upgraded, differing, other_launcher)
    });
    best.map(|(pair, _)| pair)
}

/// The entries that a job's summary counts as its references.
fn opened(profile: &Profile) -> impl Iterator<Item = &Entry> {
    profile.entries().iter().filter(|entry| entry.kind != EntryKind::Name)
}

fn possible_moves(old: &Job, new: &Job) -> Vec<Move> {
    let paths: [(&[u8], &[u8]); 3] = [
        (&old.identity.program, &new.identity.program),
        (&old.identity.folder, &new.identity.folder),
        (&old.summary.mostly_in, &new.summary.mostly_in),
    ];
    paths.into_iter().filter_map(|(old, new)| Move::between(old, new)).collect()
}

fn compare<'a>(new: &Job, entries: &Profile, job: &'a Job, mut moves: Vec<Move>) -> Pair<'a> {
    let profile = unpack(job);
    moves.retain(|moved| {
        let mut unknown = opened(entries).filter(|entry| profile.position(entry.key()).is_none());
        unknown.any(|entry| profile.counterpart(entry, std::slice::from_ref(moved)).is_some())
    });
    let (mut shared, mut replaced) = (0, 0);
    for entry in opened(entries) {
        if let Some(old) = profile.counterpart(entry, &moves).map(|at| &profile.entries()[at]) {
            shared += 1;
            replaced += usize::from(old.stamp != entry.stamp);
        }
    }
    let upgraded = job.identity.stamp != new.identity.stamp || replaced >= UPGRADE_FILES;
    Pair { job, profile, moves, upgraded, shared }
}

fn is_same_job(new: &Job, pair: &Pair<'_>, fit: Fit, same_model: bool) -> bool {
    let old = pair.job;
    // All that the old job knows is from an edition that this one replaces.
    if same_model && fit.is_good() && !was_learned_here(old) {
        return true;
    }
    let is_other_image = new.identity.foreign && pair.upgraded && !same_model;
    // Arguments often name the release or its folder.
    let is_new_release = pair.upgraded || !pair.moves.is_empty();
    let needed = match (fit == Fit::Same, pair.upgraded && fit.is_good()) {
        (true, true) => SHARED_IF_BOTH,
        (false, false) => SHARED_OTHERWISE,
        _ => SHARED_IF_EITHER,
    };
    // A job that was never seen whole is held only to the files that it has.
    let sizes = [old, new].map(|job| job.summary.references);
    let files = if old.cut_short || new.cut_short {
        sizes[0].min(sizes[1])
    } else {
        sizes[0].max(sizes[1])
    };
    let alike = pair.shared as f32 >= needed * files as f32;
    is_boot(new) || alike && !is_other_image && (fit.is_good() || is_new_release)
}
