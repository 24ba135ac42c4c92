//! Makes one job of a pair.
//!
//! The newer of the two leads: it gives the order of need, and the page map of a file that has
//! changed. The older one adds what only it knows.

use super::pairing::Pair;
use crate::engine::model::page_map::Piece;
use crate::engine::model::{Entry, Extent, Job, Move, Profile, Recurrence, Stamp, Traits};
use crate::engine::tuning::learning::MAX_WEIGHT;

#[derive(Clone, Copy, PartialEq)]
pub enum Mode {
    /// For an import, which is always the newer. Doing it twice changes nothing.
    Update,
    /// For two machines that learned side by side. The one with the later launch is the newer.
    Sum,
}

/// The result has the id of the pair's job.
pub fn combine(job: &Job, profile: &Profile, pair: &Pair<'_>, mode: Mode) -> Job {
    let (mut newer, mut older) = ((job, profile), (pair.job, &pair.profile));
    if mode == Mode::Sum && pair.job.usage.last > job.usage.last {
        std::mem::swap(&mut newer, &mut older);
    }
    let (new, old) = (newer.0, older.0);
    let learned_here = mode == Mode::Update && was_learned_here(old);
    let rules = Rules {
        mode,
        moves: &pair.moves,
        keeps_older: mode == Mode::Sum || learned_here || new.cut_short,
        // Machines that were set up apart have the same files with other modification times.
        upgraded: pair.upgraded && mode == Mode::Update && !new.cut_short && knows_content(profile),
    };

    let mut combined = Job {
        id: pair.job.id,
        identity: new.identity.clone(),
        arguments: new.arguments.clone(),
        usage: new.usage.clone(),
        savings: pair.job.savings,
        cut_short: new.cut_short && old.cut_short,
        ..Job::default()
    };
    if !knows_content(newer.1) {
        combined.identity.stamp = old.identity.stamp;
    }
    // How this machine starts the job is a better guide to its next launch than how another did.
    let started_alike = learned_here && pair.moves.is_empty();
    if started_alike {
        combined.identity.origin = old.identity.origin;
        combined.identity.folder = old.identity.folder.clone();
        combined.usage.after = old.usage.after.clone();
    }
    let fits = old.arguments.fit(&new.arguments.latest()).is_good();
    if new.arguments.0.is_empty() || started_alike && fits && !old.arguments.0.is_empty() {
        combined.arguments = old.arguments.clone();
    }
    let usage = &mut combined.usage;
    usage.last = usage.last.max(old.usage.last);
    (usage.count, usage.weight) = match mode {
        Mode::Update => (usage.count.max(old.usage.count), usage.weight.max(old.usage.weight)),
        Mode::Sum => (
            usage.count.saturating_add(old.usage.count),
            (usage.weight + old.usage.weight).min(MAX_WEIGHT),
        ),
    };
    combined.set_profile(&Profile::new(rules.entries(newer.1, older.1)));
    combined
}

pub fn was_learned_here(job: &Job) -> bool {
    job.provenance.as_ref().is_none_or(|provenance| provenance.learned_here)
}

/// What other tools' traces teach has names, but no sizes or pages.
fn knows_content(profile: &Profile) -> bool {
    profile.entries().iter().any(has_content)
}

fn has_content(entry: &Entry) -> bool {
    entry.kind.has_pages() && entry.stamp != Stamp::of(0, 0)
}

struct Rules<'a> {
    mode: Mode,
    moves: &'a [Move],
    /// Whether the older job's files and pages stay. Those of a model's earlier edition do not.
    keeps_older: bool,
    /// Files that only the older job has may be gone, so they wait until a launch needs them.
    upgraded: bool,
}

impl Rules<'_> {
    fn entries(&self, newer: &Profile, older: &Profile) -> Vec<Entry> {
        let counterparts: Vec<Option<usize>> =
            newer.entries().iter().map(|entry| older.counterpart(entry, self.moves)).collect();
        let places = Places::new(newer, older, &counterparts);
        let mut rest: Vec<Option<&Entry>> = older.entries().iter().map(Some).collect();
        let mut entries = Vec::with_capacity(newer.entries().len());
        for (new, counterpart) in newer.entries().iter().zip(counterparts) {
            let new = renumbered(new, |place| places.of_newer(place));
            entries.push(match counterpart.and_then(|at| rest[at].take()) {
                Some(old) => self.entry(new, renumbered(old, |place| places.of_older(place))),
                None => new,
            });
        }
        for old in rest.into_iter().flatten().filter(|_| self.keeps_older) {
            let mut old = renumbered(old, |place| places.of_older(place));
            if let Some(path) = self.moves.iter().find_map(|moved| moved.forward(&old.path)) {
                old.path = path;
            }
            if self.upgraded {
                old.recurrence = Recurrence::LAPSED;
            }
            entries.push(old);
        }
        entries
    }

    fn entry(&self, mut new: Entry, old: Entry) -> Entry {
        if self.keeps_older {
            new.recurrence = self.recurrence(new.recurrence, old.recurrence);
        }
        if has_content(&old) && !has_content(&new) {
            return Entry { path: new.path, place: new.place, recurrence: new.recurrence, ..old };
        }
        let same_content = match self.mode {
            Mode::Update => old.stamp == new.stamp,
            Mode::Sum => old.size == new.size,
        };
        if same_content && (self.keeps_older || !new.has(Traits::MAPPED)) {
            let extent = |piece: Piece<'_>| {
                let mut extent = Extent { pages: piece.pages, ..*piece.new.or(piece.old)? };
                if let Some((new, old)) = piece.new.zip(piece.old) {
                    extent.recurrence = self.recurrence(new.recurrence, old.recurrence);
                }
                Some(extent)
            };
            let map = old.map.pieces(&new.map).filter_map(extent).collect();
            new.map = map;
            new.traits |= old.traits & (Traits::MAPPED | Traits::SHARED | Traits::WRITTEN);
        }
        new
    }

    /// Launches that all needed a thing add up. Of any other two histories, the stronger stays.
    fn recurrence(&self, new: Recurrence, old: Recurrence) -> Recurrence {
        if self.mode == Mode::Sum && new.is_unbroken() && old.is_unbroken() {
            return (0..old.hits()).fold(new, |sum, _| sum.after(true));
        }
        let strength = |it: Recurrence| {
            ((1..=20u8).filter(|&step| it.is_expected(f32::from(step) / 20.0)).count(), it.hits())
        };
        if strength(old) > strength(new) { old } else { new }
    }
}

/// One order of need for both profiles. What only the older one has follows the last entry before
/// it that both have.
struct Places {
    /// The older and the newer place of each entry that both have, in order.
    anchors: Vec<(u32, u32)>,
    /// In order. A slot's position is its place in the result.
    slots: Vec<Slot>,
}

/// A place of the newer profile, and perhaps a place of the older one that follows it.
type Slot = (u32, Option<u32>);

impl Places {
    fn new(newer: &Profile, older: &Profile, counterparts: &[Option<usize>]) -> Self {
        let anchor =
            |(new, at): (&Entry, &Option<usize>)| Some((older.entries()[(*at)?].place, new.place));
        let mut anchors: Vec<_> =
            newer.entries().iter().zip(counterparts).filter_map(anchor).collect();
        anchors.sort_unstable();
        let mut places = Self { anchors, slots: Vec::new() };
        let mut slots: Vec<Slot> = newer.places().into_iter().map(|it| (it, None)).collect();
        slots.extend(older.places().into_iter().map(|place| places.slot_of_older(place)));
        slots.sort_unstable();
        slots.dedup();
        places.slots = slots;
        places
    }

    fn slot_of_older(&self, place: u32) -> Slot {
        let before = &self.anchors[..self.anchors.partition_point(|&(old, _)| old <= place)];
        match before.last() {
            Some(&(old, new)) => (new, (old != place).then_some(place)),
            None => (0, Some(place)),
        }
    }

    fn of_newer(&self, place: u32) -> u32 {
        self.slots.partition_point(|&slot| slot < (place, None)) as u32
    }

    fn of_older(&self, place: u32) -> u32 {
        let own = self.slot_of_older(place);
        self.slots.partition_point(|&slot| slot < own) as u32
    }
}

fn renumbered(entry: &Entry, place: impl Fn(u32) -> u32) -> Entry {
    let mut entry = Entry { place: place(entry.place), ..entry.clone() };
    entry.map.retain_mut(|extent| {
        extent.place = place(extent.place);
        true
    });
    entry
}
