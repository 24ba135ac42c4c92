//! One job that a launch may be, with the folders that seem to have moved since it was learned.

use super::matching::Sought;
use crate::engine::model::{Candidate, Entry, FileSet, Fit, Job, JobId, JobKind, Move, Profile};
use crate::predict::FileId;
use crate::text::base_name;

/// The most moves that are tried for one job.
const MAX_MOVES: usize = 4;

pub struct Hypothesis {
    pub job: JobId,
    /// The probability that this is the job, now and when the plan was last brought in line.
    pub share: f32,
    pub planned_share: f32,
    pub score: f32,
    pub fit: Fit,
    /// The launch could be merged into it.
    pub mergeable: bool,
    /// The launch's image carries it.
    pub carried: bool,
    /// It was started like the launch, and is planned whole. Any other job is on trial.
    pub trusted: bool,
    /// It was found by a file, and not at the exec.
    pub joined: bool,
    /// How many of the launch's files it has had.
    pub hits: u32,
    pub has_large_data: bool,
    files: FileSet,
    moves: Vec<MoveOnTrial>,
}

struct MoveOnTrial {
    moved: Move,
    /// The program's path or the working folder suggested it.
    announced: bool,
    /// How many files the launch has opened at the new place, and how many at the old.
    hits: u32,
    misses: u32,
}

impl MoveOnTrial {
    fn holds(&self) -> bool {
        if self.announced { self.hits >= self.misses } else { self.hits > self.misses + 1 }
    }
}

impl Hypothesis {
    pub fn new(job: &Job, sought: &Sought, score: f32) -> Self {
        let known = &job.identity;
        let launch = &sought.identity;
        let fit = job.arguments.fit(&sought.digests);
        let on_trial = |moved, hits| MoveOnTrial { moved, announced: true, hits, misses: 0 };
        let program = Move::of_file(&known.program, &launch.program).map(|it| on_trial(it, 1));
        let folder = Move::of_folder(&known.folder, &launch.folder).map(|it| on_trial(it, 0));
        let same_family = known.family() == launch.family();
        // The arguments of a program that has moved often name its new folder.
        let fits = fit.is_good() || program.is_some();
        // An episode that was never seen whole may be pieces of several.
        let is_patchwork = job.cut_short && known.kind == JobKind::Episode;
        Self {
            job: job.id,
            share: 0.0,
            planned_share: 0.0,
            score,
            fit,
            mergeable: !job.carried && known.can_merge_with(launch),
            carried: job.carried,
            trusted: same_family
                && (sought.foreseen || known.comm == launch.comm)
                && fits
                && !is_patchwork,
            joined: false,
            hits: 0,
            has_large_data: job.summary.has_large_data,
            files: job.files.clone(),
            moves: program.into_iter().chain(folder).filter(|_| same_family).collect(),
        }
    }

    pub fn holds(&self, file: FileId) -> bool {
        self.files.contains(file)
    }

    /// Takes note of a file that the launch has opened, and returns whether the job has it.
    pub fn observe(&mut self, id: FileId, entry: &Entry) -> bool {
        let in_place = self.holds(id);
        let mut held = in_place;
        for trial in &mut self.moves {
            if in_place {
                trial.misses += u32::from(trial.moved.covers_old(&entry.path));
            } else if let Some(old) = trial.moved.backward(&entry.path)
                && self.files.contains(entry.key_at(&old).id())
            {
                trial.hits += 1;
                held = true;
            }
        }
        self.hits += u32::from(held);
        held
    }

    /// Looks for a file of the profile that this unknown one may be a newer version of.
    pub fn search_for_move(&mut self, profile: &Profile, entry: &Entry) {
        let name = base_name(&entry.path);
        let namesakes = profile.entries().iter().filter(|old| old.path.ends_with(name));
        let mut moves = namesakes.filter_map(|old| Move::of_file(&old.path, &entry.path));
        if let Some(moved) = moves.find(Move::is_new_version) {
            self.moves.retain(MoveOnTrial::holds);
            if self.moves.len() < MAX_MOVES {
                self.moves.push(MoveOnTrial { moved, announced: false, hits: 1, misses: 0 });
            }
        }
    }

    /// The moves that a plan should follow.
    pub fn moves(&self) -> impl Iterator<Item = &Move> {
        self.moves.iter().filter(|trial| trial.holds()).map(|trial| &trial.moved)
    }

    pub fn candidate(&self) -> Candidate {
        let proven = || self.moves.iter().filter(|trial| trial.holds() && trial.hits > 0);
        Candidate {
            job: self.job,
            moves: proven().map(|trial| trial.moved.clone()).collect(),
            moved_unannounced: proven().any(|trial| !trial.announced),
        }
    }
}
