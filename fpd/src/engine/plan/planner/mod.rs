//! Keeps one launch's requests a window ahead of it, and in line with the job that it seems to be.
//!
//! The window keeps a long plan from evicting what the launch has yet to use.

mod cursor;
mod opens;

use foldhash::HashSet;

use super::matching::{LaunchStart, Matcher};
use super::requests::{Amount, Requests};
use super::walk::{Restrictions, View, Walk};
use crate::engine::model::{Entry, FileKey, JobId, Model};
use crate::engine::tuning::plan::*;
use crate::engine::tuning::profile::SMALL_FILE;
use crate::predict::FileId;
use crate::tuning::Tuning;
use cursor::Cursor;

pub struct Planner {
    pub launch_start: LaunchStart,
    pub matcher: Matcher,
    pub requests: Requests,
    /// For an episode, the job that its process was started as.
    pub started_as: Option<JobId>,
    /// Files that have just been withheld. The plans of the launch's ancestors may hold them too.
    pub newly_withheld: HashSet<FileId>,
    cursor: Option<Cursor>,
    restarts: u32,
    /// How often it has searched for files to withhold.
    searches: u32,
}

impl Planner {
    pub fn new(model: &Model, launch_start: LaunchStart, matcher: Matcher) -> Self {
        let requests = Requests::new(launch_start.identity.foreign, model.settings.launch_bytes);
        Self {
            launch_start,
            matcher,
            requests,
            started_as: None,
            newly_withheld: HashSet::default(),
            cursor: None,
            restarts: 0,
            searches: 0,
        }
    }

    /// About how much memory it takes. Launches of one job share its profile.
    pub fn bytes(&self) -> usize {
        let ahead = self.cursor.as_ref().map_or(0, |cursor| cursor.ahead.len());
        32 * self.requests.len() + size_of::<(u32, Amount)>() * ahead
    }

    /// Whether it is waiting for the launch to go on.
    pub fn has_more(&self) -> bool {
        self.cursor.as_ref().is_some_and(|cursor| cursor.position.is_some())
    }

    /// Whether it is for the plan to decide on this file, and not for a vote. So it is for a large
    /// file if the launch may well be a job that takes another in its place.
    pub fn covers(&self, file: FileId, is_large: bool, tuning: &Tuning) -> bool {
        let hypothesis =
            self.cursor.as_ref().and_then(|cursor| self.matcher.hypothesis(cursor.job));
        let mut likely =
            self.matcher.hypotheses.iter().filter(|it| it.share >= tuning.unwanted_chance);
        let has_rival = is_large && likely.any(|it| it.has_large_data && !it.holds(file));
        hypothesis.is_some() && (has_rival || self.matcher.support(file) >= tuning.wanted_chance)
    }

    /// The launch has got to this entry, or to this page of it.
    pub fn advance(&mut self, entry: &Entry, page: Option<u32>) {
        if let Some(cursor) = &mut self.cursor {
            cursor.advance(entry, page);
        }
    }

    /// Cancels what the launch has diverged from, and turns to the job that it now seems to be.
    /// `latest` is what it has just opened.
    pub fn reconsider(&mut self, model: &Model, latest: Option<&Entry>) {
        let tuning = &model.settings.tuning;
        let shifted = self.matcher.has_shifted();
        let matcher = &self.matcher;
        let followed =
            self.cursor.as_ref().and_then(|cursor| Some((cursor, matcher.hypothesis(cursor.job)?)));
        let moved =
            followed.is_some_and(|(cursor, hypothesis)| !hypothesis.moves().eq(&cursor.moves));
        if !shifted && !moved && followed.is_some() {
            return;
        }
        let likely = |job| {
            matcher
                .hypothesis(job)
                .is_some_and(|hypothesis| hypothesis.share >= tuning.unwanted_chance)
        };
        let unwanted =
            |job, file| moved || !likely(job) && matcher.support(file) < tuning.unwanted_chance;
        let may_restart = self.restarts < MAX_RESTARTS;
        let cancelled = (shifted || moved && may_restart) && self.requests.cancel_planned(unwanted);
        if let Some(cursor) = &mut self.cursor {
            cursor.has_gaps |= cancelled || moved;
        }
        let Some(best) =
            matcher.hypotheses.first().filter(|_| matcher.confidence() >= tuning.wanted_chance)
        else {
            return;
        };
        let in_step = self.cursor.as_ref().is_some_and(|it| it.job == best.job && !it.has_gaps);
        let Some(job) = model.jobs.get(best.job).filter(|_| may_restart && !in_step) else {
            return;
        };

        self.restarts += 1;
        // The profile that it gives up makes room for the next.
        self.cursor = None;
        let Some(profile) = model.profile_for_plan(job) else { return };
        let mut cursor = Cursor::new(job.id, profile, best.moves().cloned().collect());
        let place = latest.and_then(|entry| cursor.find(entry)).map_or(0, |known| known.place);
        cursor.recent_places.fill(place);
        // Threads may take a job's first files in any order. A job in slow start goes on from here.
        let start = if best.trusted && best.hits < EARLY_HITS { 0 } else { place };
        let position = cursor.profile.position_of_place(start);
        cursor.position = Some(position);
        self.requests.rank = position as u32;
        self.cursor = Some(cursor);
    }

    /// Requests more, if the launch has used enough of the window. `has_met` tells what the launch
    /// has opened already.
    pub fn extend(&mut self, model: &Model, has_met: impl Fn(FileKey) -> bool) {
        let Some(cursor) = &mut self.cursor else { return };
        let Some(mut position) = cursor.position else { return };
        let tuning = &model.settings.tuning;
        let matcher = &self.matcher;
        let launch_start = &self.launch_start;
        let Some((job, hypothesis)) =
            model.jobs.get(cursor.job).zip(matcher.hypothesis(cursor.job))
        else {
            return;
        };
        let view = View { job, hypothesis, matcher, launch_start };
        let window = view.window(model);
        let part = |whole: u64| (whole as f32 * (1.0 - REFILL)) as u64;
        let refill_below = Amount { requests: part(window.requests), bytes: part(window.bytes) };
        if cursor.total_ahead.reaches(refill_below) || matcher.confidence() < tuning.wanted_chance {
            return;
        }

        let mut walk = Walk::new(model, &mut self.requests, Restrictions::default());
        let mut doubtful = 0;
        cursor.position = None;
        for visit in cursor.profile.visits_from(position) {
            if cursor.total_ahead.reaches(window) || doubtful >= MAX_DOUBTFUL {
                cursor.position = Some(position);
                break;
            } else if walk.is_spent() {
                break;
            }
            position += visit.len();
            let entry = visit.entry;
            let wanted = view.expects(entry) || cursor.unexpected.contains(&entry.path);
            if !wanted || entry.size <= SMALL_FILE && has_met(entry.key()) {
                continue;
            }
            if view.doubts(entry, tuning) {
                doubtful += 1;
                cursor.has_gaps = true;
                continue;
            }
            let amount =
                walk.visit(&view, &visit, window.minus(cursor.total_ahead), view.basis(entry));
            if amount.requests > 0 {
                cursor.ahead.push_back((visit.place, amount));
                cursor.total_ahead = cursor.total_ahead.plus(amount);
            }
        }
    }
}
