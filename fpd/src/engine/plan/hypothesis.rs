//! One job that a launch may be, with the folders that seem to have moved since it was learned.

use std::collections::VecDeque;

use super::matching::LaunchStart;
use crate::engine::model::{Candidate, Entry, FileSet, Fit, Job, JobId, JobKind, Move, Profile};
use crate::predict::FileId;
use crate::text::base_name;

/// The most moves that are tried for one job.
const MAX_MOVES: usize = 4;
/// Nothing but the files speaks for a move to a wholly different folder. So this many must have
/// turned up there, for each one that speaks against it and for one more. Unrelated packages share
/// a name or two, such as `__init__.py` and `utils.py`.
const CLEAR_EVIDENCE: u32 = 4;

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
    /// It was started like the launch, and is planned whole. Any other job gets a slow start.
    pub trusted: bool,
    /// It was found by a file, and not at the exec.
    pub joined: bool,
    /// How many of the launch's files it has had.
    pub hits: u32,
    pub has_large_data: bool,
    files: FileSet,
    moves: Vec<CandidateMove>,
}

struct CandidateMove {
    moved: Move,
    ground: Ground,
    /// How many of the job's files the launch has opened at the new place, and how many at the old.
    hits: u32,
    misses: u32,
    /// How many files it has opened at the new place that the job never had.
    strangers: u32,
}

/// What suggested a move.
#[derive(Clone, Copy, PartialEq)]
enum Ground {
    /// The program's path or the working folder.
    Announced,
    /// A file in a folder whose name looks like a new version of the old one.
    Version,
    /// A file of the same name and length, anywhere else.
    Namesake,
}

impl CandidateMove {
    fn holds(&self) -> bool {
        match self.ground {
            Ground::Announced => self.hits >= self.misses,
            Ground::Version => self.hits > self.misses + 1,
            Ground::Namesake => self.is_clear(),
        }
    }

    fn is_clear(&self) -> bool {
        self.hits >= CLEAR_EVIDENCE.saturating_mul(self.misses + self.strangers / 2 + 1)
    }
}

impl Hypothesis {
    pub fn new(job: &Job, launch_start: &LaunchStart, score: f32) -> Self {
        let known = &job.identity;
        let launch = &launch_start.identity;
        let fit = job.arguments.fit(&launch_start.digests);
        let candidate = |moved, hits| CandidateMove {
            moved,
            ground: Ground::Announced,
            hits,
            misses: 0,
            strangers: 0,
        };
        let program = Move::of_file(&known.program, &launch.program).map(|it| candidate(it, 1));
        let folder = Move::of_folder(&known.folder, &launch.folder).map(|it| candidate(it, 0));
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
                && (launch_start.foreseen || known.comm == launch.comm)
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
        for candidate in &mut self.moves {
            if in_place {
                candidate.misses += u32::from(candidate.moved.covers_old(&entry.path));
            } else if let Some(old) = candidate.moved.backward(&entry.path) {
                let known = self.files.contains(entry.key_at(&old).id());
                candidate.hits += u32::from(known);
                candidate.strangers += u32::from(!known);
                held |= known;
            }
        }
        // Arguments that name the new folder have kept the job from being trusted at the exec.
        self.trusted |= self.mergeable && !self.joined && self.clear_moves().next().is_some();
        self.hits += u32::from(held);
        held
    }

    /// Looks for a file of the job that this unknown one may be, at a new place. `recent` are
    /// the files that the launch opened just before it.
    pub fn search_for_move(
        &mut self,
        job: &Job,
        profile: &Profile,
        entry: &Entry,
        recent: &VecDeque<FileId>,
    ) {
        let name = base_name(&entry.path);
        let namesakes = || profile.entries().iter().filter(|old| base_name(&old.path) == name);
        let version = || {
            let mut moves = namesakes().filter_map(|old| Move::of_file(&old.path, &entry.path));
            moves.find(Move::is_new_version).map(|moved| (moved, Ground::Version))
        };
        let elsewhere = || {
            let alike = namesakes().filter(|old| old.kind == entry.kind && old.size == entry.size);
            let moves = alike.filter_map(|old| Some((Move::between(&old.path, &entry.path)?, old)));
            // On one machine, folders side by side with one layout are peers, and both are in use.
            let imported = job.provenance.as_ref().is_some_and(|it| !it.learned_here);
            let moves = moves.filter(|(moved, _)| imported || !moved.is_between_siblings());
            let (moved, _) = moves.max_by_key(|(moved, old)| moved.unchanged_bytes(&old.path))?;
            let is_still_there =
                |old: &Entry| moved.covers_old(&old.path) && recent.contains(&old.key().id());
            (!profile.entries().iter().any(is_still_there)).then_some((moved, Ground::Namesake))
        };
        let Some((moved, ground)) = version().or_else(elsewhere) else { return };
        // Of the moves that are still unproven, the weakest makes way.
        let unproven = self.moves.iter().enumerate().filter(|(_, candidate)| !candidate.holds());
        let weakest = unproven.min_by_key(|(_, candidate)| candidate.hits).map(|(at, _)| at);
        if let Some(at) = weakest.filter(|_| self.moves.len() == MAX_MOVES) {
            self.moves.remove(at);
        }
        if self.moves.len() < MAX_MOVES {
            self.moves.push(CandidateMove { moved, ground, hits: 1, misses: 0, strangers: 0 });
        }
    }

    fn clear_moves(&self) -> impl Iterator<Item = &Move> {
        self.moves.iter().filter(|candidate| candidate.is_clear()).map(|candidate| &candidate.moved)
    }

    /// Whether the launch is clearly reading the tree that held this path, at a new place. An
    /// argument that named the tree is then another one too.
    pub fn has_moved(&self, path: &[u8]) -> bool {
        self.clear_moves().any(|moved| moved.covers_old(path))
    }

    /// The moves that a plan should follow.
    pub fn moves(&self) -> impl Iterator<Item = &Move> {
        self.moves.iter().filter(|candidate| candidate.holds()).map(|candidate| &candidate.moved)
    }

    pub fn candidate(&self) -> Candidate {
        let proven =
            || self.moves.iter().filter(|candidate| candidate.holds() && candidate.hits > 0);
        Candidate {
            job: self.job,
            moves: proven().map(|candidate| candidate.moved.clone()).collect(),
            moved_unannounced: proven().any(|candidate| candidate.ground != Ground::Announced),
        }
    }
}
