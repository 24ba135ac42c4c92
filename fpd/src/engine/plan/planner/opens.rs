//! What a plan makes of a file that its launch opens, beyond the evidence of which job it is.

use foldhash::HashSet;

use super::Planner;
use crate::engine::model::{Entry, EntryKind, FileKey, Model};
use crate::engine::plan::sharing::Sharing;
use crate::engine::plan::walk::View;
use crate::engine::plan::{Basis, Matcher, Wanted};
use crate::engine::tuning::profile::SMALL_FILE;
use crate::predict::FileId;
use crate::trace::PAGE;

impl Planner {
    /// The launch has met this entry for the first time.
    pub fn note_open(&mut self, model: &Model, opened: &Entry) {
        if opened.kind != EntryKind::File || opened.size <= SMALL_FILE {
            return;
        }
        if let Some(place) = self.usual(opened).filter(|it| it.is_large_data()).map(|it| it.place) {
            self.release_from(model, place);
        }
        self.request_if_unexpected(model, opened);
        self.request_as_at_start(model, opened);
    }

    /// The job's entry for the file, if the job is expected to open it.
    fn usual(&self, opened: &Entry) -> Option<&Entry> {
        self.cursor.as_ref()?.find(opened).filter(|it| it.kind.has_pages() && it.is_expected())
    }

    /// The job, as the launch sees it, and the profile's entries.
    fn followed<'a>(&'a self, model: &'a Model) -> Option<(View<'a>, &'a [Entry])> {
        let cursor = self.cursor.as_ref()?;
        let (matcher, launch_start) = (&self.matcher, &self.launch_start);
        let (job, hypothesis) = (model.jobs.get(cursor.job)?, matcher.hypothesis(cursor.job)?);
        Some((View { job, hypothesis, matcher, launch_start }, cursor.profile.entries()))
    }

    /// A large file that was not expected may be taken in the place of one that was. Reading that one
    /// would halve the speed of a busy disk, so all that the launch has yet to open must wait. An
    /// input takes the place only of one that the same argument named.
    pub fn withhold_rivals(
        &mut self,
        model: &Model,
        opened: &Entry,
        has_met: impl Fn(FileKey) -> bool,
    ) {
        if !opened.may_be_large_data() || self.usual(opened).is_some() {
            return;
        }
        let Some(cursor) = &mut self.cursor else { return };
        // Each search goes through the whole profile.
        if self.searches >= model.settings.tuning.rival_searches
            || cursor.withheld_for == Some(opened.argument)
        {
            return;
        }
        cursor.withheld_for = Some(opened.argument);
        self.searches += 1;
        let Some((view, entries)) = self.followed(model) else { return };
        let rivals =
            entries.iter().filter(|it| it.argument == opened.argument && it.is_large_data());
        let keys = rivals.map(|rival| rival.key_at(&view.current_path(rival)));
        let files: HashSet<FileId> = keys.filter(|&key| !has_met(key)).map(FileKey::id).collect();
        if files.is_subset(&self.requests.withheld) {
            return;
        }
        self.requests.cancel_files(&files);
        self.requests.withheld.extend(&files);
        self.newly_withheld = files;
        // What was cancelled no longer takes up the window.
        self.rewind(self.cursor.as_ref().map_or(0, |cursor| cursor.reached()));
    }

    /// The launch has taken the usual large file at this place, so it will want the later ones too.
    fn release_from(&mut self, model: &Model, place: u32) {
        self.cursor.iter_mut().for_each(|cursor| cursor.withheld_for = None);
        let is_withholding = !self.requests.withheld.is_empty();
        let Some((view, entries)) = self.followed(model).filter(|_| is_withholding) else { return };
        let later = entries.iter().filter(|it| it.place >= place && it.is_large_data());
        let files = later.map(|entry| self.requests.file_id(&view.current_path(entry)));
        let files: Vec<FileId> = files.filter(|it| self.requests.withheld.contains(it)).collect();
        if !files.is_empty() {
            files.iter().for_each(|file| _ = self.requests.withheld.remove(file));
            self.rewind(place);
        }
    }

    fn rewind(&mut self, place: u32) {
        if let Some(cursor) = &mut self.cursor {
            self.requests.rank = cursor.rewind(place) as u32;
        }
    }

    /// A file that the job seldom needs is wanted now: at once, or else a window at a time.
    fn request_if_unexpected(&mut self, model: &Model, opened: &Entry) {
        self.requests.withheld.remove(&opened.key().id());
        let Some(((view, _), cursor)) = self.followed(model).zip(self.cursor.as_ref()) else {
            return;
        };
        let unexpected = |known: &&Entry| view.permits(known) && !view.expects(known);
        let Some(known) = cursor.find(opened).filter(unexpected).cloned() else { return };
        let room = view.window(model).minus(cursor.total_ahead);
        if u64::from(known.expected_pages()) * PAGE <= room.bytes {
            let wanted = view.wanted_at_open(&known, opened, model);
            self.requests.add(wanted, room, &model.settings);
        } else if let Some(cursor) = &mut self.cursor {
            cursor.unexpected.insert(known.path);
            self.rewind(known.place);
        }
    }

    /// Until an episode is a known job, the best guess for a file is what the process used of it at
    /// its start. So a server whose pages were reclaimed gets them back the first time too.
    fn request_as_at_start(&mut self, model: &Model, opened: &Entry) {
        let key = opened.key();
        let start = self.started_as.and_then(|job| model.jobs.get(job));
        let Some(start) = start.filter(|job| job.files.contains(key.id())) else { return };
        if self
            .followed(model)
            .is_some_and(|(view, _)| view.hypothesis.trusted && view.hypothesis.holds(key.id()))
        {
            return;
        }
        let profile = model.jobs.profile(start);
        let matcher = &Matcher::certain(start, &self.launch_start);
        let Some(hypothesis) = matcher.hypotheses.first() else { return };
        let view = View { job: start, hypothesis, matcher, launch_start: &self.launch_start };
        let known = profile.position(key).map(|at| &profile.entries()[at]);
        if let Some(known) = known.filter(|known| view.permits(known)) {
            let wanted = view.wanted_at_open(known, opened, model);
            self.requests.add(wanted, view.window(model), &model.settings);
        }
    }
}

impl View<'_> {
    /// All that is expected of a file that the launch has opened.
    fn wanted_at_open<'a>(&self, known: &'a Entry, opened: &Entry, model: &Model) -> Wanted<'a> {
        Wanted {
            path: opened.path.clone(),
            same_build_only: self.sharing(known) == Sharing::SameBuild,
            ..Wanted::whole(known, Basis::Opened, &model.settings)
        }
    }
}
