//! Whether a launch that has ended was a launch of a certain job.

use std::sync::Arc;

use foldhash::HashSet;

use super::arguments::{Digests, Fit};
use super::entry::{Entry, EntryKind, Traits};
use super::job::{Job, JobKind};
use super::observation::{Candidate, Observation, Observed, PagesSeen};
use super::page_map::{Extent, is_scattered, pages_where};
use super::profile::Profile;
use crate::engine::tuning::learning::*;
use crate::engine::tuning::profile::PAGES_PER_FILE;

/// A launch beside a job's profile.
pub struct Comparison {
    pub candidate: Candidate,
    pub profile: Arc<Profile>,
    /// For each entry of the launch, the position of the profile's entry for the same thing.
    pub counterparts: Vec<Option<usize>>,
    /// The program or several of its files have been replaced, and not merely written to.
    pub upgraded: bool,
    /// The launch is one of this job.
    pub belongs: bool,
    /// Its arguments, or enough of its files, leave no doubt of that. The first few files of a
    /// launch that was only partly seen fit every script of its interpreter.
    pub certain: bool,
    /// It is not, but only because it needed much less, as `--help` or an interrupted launch does.
    pub lighter: bool,
    /// The positions of the profile's large data files that the launch left alone, while it took
    /// others that were not expected.
    pub displaced: Vec<usize>,
    /// How much waiting the two have in common, less that for which they differ.
    pub likeness: f32,
}

impl Comparison {
    pub fn new(
        launch: &Observation,
        job: &Job,
        profile: Arc<Profile>,
        candidate: Candidate,
    ) -> Self {
        let find = |new: &Observed| profile.counterpart(&new.entry, &candidate.moves);
        let counterparts: Vec<Option<usize>> = launch.entries.iter().map(find).collect();
        let digests: Digests = launch.arguments.iter().copied().collect();
        let tally = Tally::new(launch, job, &profile, &counterparts, &digests);

        let fit = job.arguments.fit(&digests);
        let upgraded =
            launch.identity.stamp != job.identity.stamp || tally.replaced >= UPGRADE_FILES;
        let needed = match fit {
            _ if upgraded && fit.is_good() => UPGRADED,
            Fit::Same => SAME_COMMAND,
            Fit::Unknown => UNKNOWN_COMMAND,
            _ if fit.is_good() => FITTING_COMMAND,
            _ => OTHER_COMMAND,
        };
        let is_share = |part: usize, whole: usize| part as f32 >= needed * whole as f32;
        // The subcommands of one large program often open the same files, and differ only in the
        // part of the program that they use.
        let other_command = fit != Fit::Unknown && (fit != Fit::Same || job.arguments.varies());
        let program = if other_command {
            ProgramPages::new(launch, &profile, &counterparts)
        } else {
            ProgramPages::default()
        };
        let is_other_part =
            |waiting: f32| waiting >= OTHER_PART_WAITS.max(OTHER_PART * program.shared);
        // Nothing but its files tells which episode it is.
        let job_covers_launch = job.cut_short
            && (job.identity.kind == JobKind::Launch || tally.shared >= tally.novel)
            || is_share(tally.shared, tally.shared + tally.novel) && !is_other_part(program.novel);
        let uses_enough = upgraded || tally.used_waiting >= LEAST_USE * tally.recurring_waiting;
        let seen_whole = launch.coverage.end && !launch.cut_short;
        let launch_covers_job = !seen_whole
            || is_share(tally.used, tally.expected)
                && uses_enough
                && !is_other_part(program.unused);
        let belongs = launch.identity.kind == JobKind::Boot
            || job_covers_launch && launch_covers_job && (fit.is_good() || !job.cut_short);
        let displaced = displaced(launch, &profile, &counterparts);
        let needed_less = displaced.is_empty() && !matches!(fit, Fit::Differs(_));
        // Of two versions that are much alike, the current one is the predecessor.
        let standing = if job.usage.weight <= LEAST_WEIGHT { SUPERSEDED_LIKENESS } else { 1.0 };
        Self {
            upgraded: upgraded && launch.identity.kind != JobKind::Boot,
            belongs,
            certain: launch.is_whole()
                || job.arguments.identify(fit)
                || is_share(tally.shared, job.summary.references as usize),
            lighter: !belongs && job_covers_launch && needed_less,
            displaced,
            likeness: standing * tally.shared as f32 + tally.used_waiting
                - (tally.novel + tally.replaced + (tally.expected - tally.used)) as f32,
            candidate,
            profile,
            counterparts,
        }
    }
}

/// An input takes the place only of one that the same argument named.
fn displaced(launch: &Observation, profile: &Profile, found: &[Option<usize>]) -> Vec<usize> {
    let entries = profile.entries();
    let unexpected =
        launch.entries.iter().zip(found).filter(|(new, at)| {
            new.is_large_data() && at.is_none_or(|at| !entries[at].is_expected())
        });
    let arguments: HashSet<Option<u8>> = unexpected.map(|(new, _)| new.entry.argument).collect();
    if arguments.is_empty() || !launch.coverage.end || launch.identity.kind == JobKind::Boot {
        return Vec::new();
    }
    let opened = launch.entries.iter().zip(found).filter(|(new, _)| new.entry.kind.has_pages());
    let opened: HashSet<usize> = opened.filter_map(|(_, at)| *at).collect();
    let is_displaced = |at: &usize| {
        let old = &entries[*at];
        old.is_large_data() && arguments.contains(&old.argument) && !opened.contains(at)
    };
    (0..entries.len()).filter(is_displaced).collect()
}

/// Counts of references. Lookups are left out, since not every launch has them reported.
#[derive(Default)]
struct Tally {
    /// The launch's files that the profile holds, that it lacks, and that it holds another build of.
    shared: usize,
    novel: usize,
    replaced: usize,
    /// The files that the profile expected, and how many of them the launch used.
    expected: usize,
    used: usize,
    /// The waiting for what has recurred in the profile, and for the part that the launch used.
    recurring_waiting: f32,
    used_waiting: f32,
}

impl Tally {
    fn new(
        launch: &Observation,
        job: &Job,
        profile: &Profile,
        counterparts: &[Option<usize>],
        digests: &Digests,
    ) -> Self {
        let mut tally = Self::default();
        let mut met: Vec<Option<&Observed>> = vec![None; profile.entries().len()];
        let mut free_inputs = FREE_INPUTS;
        for (new, &counterpart) in launch.entries.iter().zip(counterparts) {
            match counterpart.filter(|&at| profile.entries()[at].kind != EntryKind::Name) {
                _ if !new.entry.kind.is_reference() => {}
                Some(at) => {
                    met[at] = Some(new);
                    tally.shared += 1;
                    tally.replaced += usize::from(is_replaced(&profile.entries()[at], new, job));
                }
                None if new.entry.argument.is_some() && free_inputs > 0 => free_inputs -= 1,
                None => tally.novel += 1,
            }
        }
        let mut free_inputs = FREE_INPUTS;
        let seen_from = first_seen_place(launch, profile, counterparts);
        for (old, new) in profile.entries().iter().zip(met) {
            if !old.kind.is_reference() || !old.is_expected() || old.place < seen_from {
                continue;
            }
            if old.recurrence.hits() > 1 {
                tally.recurring_waiting += recurring_waiting(old, None);
                tally.used_waiting += new.map_or(0.0, |new| recurring_waiting(old, Some(new)));
            }
            let not_named = old.argument.is_some_and(|digest| !digests.contains(digest));
            if new.is_none() && not_named && free_inputs > 0 {
                free_inputs -= 1;
            } else {
                tally.expected += 1;
                tally.used += usize::from(new.is_some());
            }
        }
        tally
    }
}

/// The waiting for pages of the files that tell jobs apart, which are mostly the program's own.
#[derive(Default)]
struct ProgramPages {
    /// The pages that the launch used, where the profile expected them and where it did not.
    shared: f32,
    novel: f32,
    /// The pages that the profile expected in vain.
    unused: f32,
}

impl ProgramPages {
    fn new(launch: &Observation, profile: &Profile, counterparts: &[Option<usize>]) -> Self {
        let mut waiting = Self::default();
        // Misses leave out what was prefetched, so a job that was made of them would have gaps.
        if !launch.entries.iter().any(|new| new.pages_seen == PagesSeen::All) {
            return waiting;
        }
        for (new, counterpart) in launch.entries.iter().zip(counterparts) {
            let Some(old) = counterpart.map(|at| &profile.entries()[at]) else { continue };
            let comparable = old.stamp == new.entry.stamp && old.map.pages() > 1;
            let is_installed = launch.identity.is_beside_program(&old.path);
            let tells_jobs_apart = || {
                old.is_code()
                    || is_installed && is_read_alike(old, &new.entry)
                    // Ranks take a slice each. As one job, each would fade the others' pages.
                    || launch.has_siblings && old.is_large_data() && is_steady(old, &new.entry)
            };
            if !comparable || !tells_jobs_apart() {
                continue;
            }
            let mut previous = None;
            for piece in old.map.pieces(&new.entry.map) {
                // Scattered pages are not expected until they have recurred, which they do here.
                let recurs = |extent: &Extent| piece.new.is_some() && extent.recurrence.is_new();
                let expected = piece.old.is_some_and(|it| old.expects(it) || recurs(it));
                let class = (expected, piece.new.is_some());
                let sum = match class {
                    (true, true) => &mut waiting.shared,
                    (false, true) => &mut waiting.novel,
                    (true, false) if new.pages_seen == PagesSeen::All => &mut waiting.unused,
                    _ => continue,
                };
                // Each separate range costs a request, however short it is.
                let continues = previous == Some((class, piece.pages.start));
                *sum += f32::from(!continues) + piece.pages.count() as f32 / PAGES_PER_FILE as f32;
                previous = Some((class, piece.pages.end));
            }
        }
        waiting
    }
}

/// Whether launches agree on most of a data file's pages, as they do for an archive of classes and
/// do not for a database.
fn is_read_alike(old: &Entry, new: &Entry) -> bool {
    let in_both = pages_where(old.map.pieces(&new.map), |it| it.old.and(it.new).is_some());
    in_both >= old.map.pages() / 2 && is_steady(old, new) && new.argument.is_none()
}

/// Whether a data file is neither written nor read at random.
fn is_steady(old: &Entry, new: &Entry) -> bool {
    let novel = old.map.pieces(&new.map).filter(|piece| piece.old.is_none());
    !old.has(Traits::WRITTEN | Traits::ERRATIC) && !is_scattered(novel.map(|piece| piece.pages))
}

/// The place in the profile from which the launch was seen.
pub fn first_seen_place(launch: &Observation, profile: &Profile, found: &[Option<usize>]) -> u32 {
    if launch.coverage.start {
        return 0;
    }
    let met = found.iter().flatten().map(|&at| &profile.entries()[at]);
    let opened = met.filter(|old| matches!(old.kind, EntryKind::File | EntryKind::Folder));
    opened.map(|old| old.place).min().unwrap_or(u32::MAX)
}

/// Whether the file has changed twice in a row, the second time since the job's latest launch. A
/// file of another image or package version was not written since then.
pub fn is_written(old: &Entry, new: &Observed, job: &Job) -> bool {
    let since_launch = u64::try_from(new.mtime).is_ok_and(|mtime| mtime + 1 >= job.usage.last.0);
    old.has(Traits::WRITTEN) || old.has(Traits::CHANGED) && since_launch
}

fn is_replaced(old: &Entry, new: &Observed, job: &Job) -> bool {
    let changed =
        old.kind.has_pages() && new.entry.kind.has_pages() && old.stamp != new.entry.stamp;
    changed && new.entry.argument.is_none() && !is_written(old, new, job)
}

/// The waiting for the recurring pages of `old`. With `new`, only for those that it may have used.
fn recurring_waiting(old: &Entry, new: Option<&Observed>) -> f32 {
    let comparable =
        new.filter(|new| new.pages_seen == PagesSeen::All && new.entry.stamp == old.stamp);
    let pieces = old.map.pieces(comparable.map_or(&old.map, |new| &new.entry.map));
    let recurring = pieces.filter(|piece| {
        piece.new.is_some()
            && piece.old.is_some_and(|it| it.recurrence.hits() > 1 && old.expects(it))
    });
    1.0 + recurring.map(|piece| piece.pages.count()).sum::<u32>() as f32 / PAGES_PER_FILE as f32
}
