//! The live vote: every configured predictor names the next file, and the heaviest wins.

use std::cmp::Reverse;
use std::sync::Arc;

use smallvec::SmallVec;

use super::recent_files::{RecentFiles, file_id};
use crate::engine::model::{Entry, EntryKind, Job, JobKind, Model};
use crate::engine::tuning::memory::{PREDICTORS_SHARE, RECENT_FILES_SHARE};
use crate::engine::tuning::plan::TRAINING;
use crate::predict::{Candidate, Context, FileId, History, Predictor, ProgramId, Spec};

/// How many of one predictor's candidates count.
const CANDIDATES: usize = 4;

pub struct Voter {
    pub name: Arc<str>,
    pub predictions: u64,
    pub correct: u64,
    pub wins: u64,
    spec: Spec,
    predictor: Box<dyn Predictor>,
    /// How many references it was last rebuilt from.
    trained: usize,
}

/// What each voter said, by its number, the heaviest first.
#[derive(Clone, Default)]
pub struct Ballots(SmallVec<[(u8, Candidate); 4]>);

impl Ballots {
    pub fn candidates(&self) -> impl Iterator<Item = Candidate> {
        self.0.iter().map(|&(_, candidate)| candidate)
    }

    /// Each candidate, with the name of the voter that named it.
    pub fn signed(&self, vote: &Vote) -> impl Iterator<Item = (Arc<str>, Candidate)> {
        let name = |number: u8| Some(vote.voters.get(usize::from(number))?.name.clone());
        self.0.iter().filter_map(move |&(number, candidate)| Some((name(number)?, candidate)))
    }
}

pub struct Vote {
    pub voters: Vec<Voter>,
    pub files: RecentFiles,
    /// How many votes had a winner, and how many of those were right.
    pub predictions: u64,
    pub correct: u64,
}

/// The references of one job's latest launch.
struct Lesson {
    program: ProgramId,
    uid: u32,
    references: Vec<(FileId, EntryKind)>,
}

impl Vote {
    pub fn new(model: &Model) -> Self {
        let mut vote =
            Self { voters: Vec::new(), files: RecentFiles::new(0), predictions: 0, correct: 0 };
        vote.rebuild(model);
        vote
    }

    /// Predictors are never stored. They learn from the jobs, so that any of them can be configured
    /// at any time, and what the jobs forget they forget too.
    pub fn rebuild(&mut self, model: &Model) {
        self.files = RecentFiles::new(model.memory(RECENT_FILES_SHARE));
        let lessons =
            lessons(model, TRAINING, |entry, job| self.files.note_learned(entry, &job.identity));
        let mut old = std::mem::take(&mut self.voters);
        for spec in &model.settings.predictors {
            let mut voter = match old.iter().position(|voter| voter.spec == *spec) {
                Some(at) => old.swap_remove(at),
                None => Voter::new(spec),
            };
            voter.trained = TRAINING;
            voter.retrain(&lessons, predictor_bytes(model));
            self.voters.push(voter);
        }
    }

    pub fn learn(&mut self, model: &Model, context: Context<'_>, next: FileId) {
        let room = predictor_bytes(model);
        for voter in &mut self.voters {
            voter.predictor.learn(context, next);
            if voter.predictor.footprint() > room {
                voter.trained = (2 * voter.trained).clamp(1, TRAINING);
                // Half of its room stays free, so that much is learned before the next time.
                voter.retrain(&lessons(model, voter.trained, |_, _| {}), room / 2);
            }
        }
    }

    /// Collects the ballots for files that `allowed` passes, and names the winner.
    pub fn hold(
        &mut self,
        context: Context<'_>,
        least_weight: f32,
        allowed: impl Fn(&RecentFiles, FileId) -> bool,
    ) -> (Ballots, Option<(Arc<str>, Candidate)>) {
        // What a wrong prediction costs, in misses: the price at which the lightest ballot that is
        // followed breaks even. At any price, the composite is silent where it lacks confidence.
        let wrong_cost = least_weight / (1.0 - least_weight);
        let mut ballots = Ballots::default();
        for (number, voter) in self.voters.iter_mut().enumerate() {
            let before = ballots.0.len();
            let prediction = voter.predictor.predict(context);
            if !prediction.offered(wrong_cost) {
                continue;
            }
            let named = prediction.files.into_iter().take(CANDIDATES);
            for candidate in named.filter(|candidate| allowed(&self.files, candidate.file)) {
                ballots.0.push((number as u8, candidate));
            }
            voter.predictions += u64::from(ballots.0.len() > before);
        }
        ballots.0.sort_by(|(_, a), (_, b)| b.weight.total_cmp(&a.weight));
        let winner = ballots.0.first().map(|&(number, candidate)| {
            let number = usize::from(number);
            self.predictions += 1;
            self.voters[number].wins += 1;
            (self.voters[number].name.clone(), candidate)
        });
        (ballots, winner)
    }

    /// `next` has followed a vote that `winner` won.
    pub fn score(&mut self, ballots: &Ballots, winner: FileId, next: FileId) {
        self.correct += u64::from(winner == next);
        for &(number, _) in ballots.0.iter().filter(|(_, candidate)| candidate.file == next) {
            if let Some(voter) = self.voters.get_mut(usize::from(number)) {
                voter.correct += 1;
            }
        }
    }

    pub fn bytes(&self) -> usize {
        self.files.bytes() + self.voters.iter().map(|it| it.predictor.footprint()).sum::<usize>()
    }
}

fn predictor_bytes(model: &Model) -> usize {
    model.memory(PREDICTORS_SHARE) / model.settings.predictors.len().max(1)
}

/// The latest `count` references of all jobs, oldest first. `inspect` sees the entry of each.
fn lessons(model: &Model, mut count: usize, mut inspect: impl FnMut(&Entry, &Job)) -> Vec<Lesson> {
    let mut jobs: Vec<&Job> =
        model.jobs.iter().filter(|it| it.identity.kind != JobKind::Boot).collect();
    jobs.sort_by_key(|job| Reverse((job.identity.kind == JobKind::Launch, job.usage.last, job.id)));
    let share = |job| {
        let job: &Job = job;
        let taken = count.min(job.summary.references as usize);
        let room = count > 0;
        count -= taken;
        room.then_some((job, taken))
    };
    let latest: Vec<(&Job, usize)> = jobs.into_iter().map_while(share).collect();
    let lesson = |(job, taken): (&Job, usize)| {
        let entries = job.packed.entries();
        let references =
            entries.iter().filter(|it| it.kind.is_reference() && it.recurrence.in_latest());
        let references = references.take(taken).inspect(|entry| inspect(entry, job));
        Lesson {
            program: job.identity.program_id(),
            uid: job.identity.uid,
            references: references.map(|entry| (file_id(entry), entry.kind)).collect(),
        }
    };
    latest.into_iter().rev().map(lesson).collect()
}

impl Voter {
    fn new(spec: &Spec) -> Self {
        Self {
            name: spec.to_string().into(),
            predictions: 0,
            correct: 0,
            wins: 0,
            spec: spec.clone(),
            predictor: spec.build(),
            trained: 0,
        }
    }

    /// Rebuilds the predictor from as many of the latest references as fit in `room`.
    fn retrain(&mut self, lessons: &[Lesson], room: usize) {
        while self.train(lessons, room) > room && self.trained > 0 {
            self.trained /= 2;
        }
    }

    /// Returns the footprint.
    fn train(&mut self, lessons: &[Lesson], room: usize) -> usize {
        self.predictor = self.spec.build();
        self.predictor.limit(room);
        let all: usize = lessons.iter().map(|lesson| lesson.references.len()).sum();
        let mut too_old = all.saturating_sub(self.trained);
        for lesson in lessons {
            let skipped = too_old.min(lesson.references.len());
            too_old -= skipped;
            let mut history = History::default();
            for &(file, kind) in &lesson.references[..lesson.references.len() - skipped] {
                if kind != EntryKind::Program {
                    let context = Context {
                        history: &history,
                        program: Some(lesson.program),
                        uid: lesson.uid,
                    };
                    self.predictor.learn(context, file);
                }
                // An exec usually happens in a child, and leaves the parent's stream as it was.
                if kind != EntryKind::Child {
                    history.push(file);
                }
            }
        }
        self.predictor.footprint()
    }
}
