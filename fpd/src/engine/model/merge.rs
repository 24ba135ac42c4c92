//! Merges a launch into its job's profile, so that what recurs stays and what varies fades.

use super::arguments::Arguments;
use super::comparison::{Comparison, first_seen_place, is_written};
use super::entry::{Entry, EntryKind, OnChange, Traits};
use super::job::Job;
use super::observation::{Observation, Observed, PagesSeen};
use super::order::Order;
use super::page_map::{Extent, PageMap, Piece, is_scattered, pages_where};
use super::pages::is_similar_length;
use super::recurrence::Recurrence;
use crate::engine::tuning::learning::LARGE;
use crate::engine::tuning::profile::{PAGES_PER_FILE, SMALL_FILE};

/// The entries of a job that has had only this launch.
pub fn first_entries(launch: Observation) -> Vec<Entry> {
    launch.entries.into_iter().map(|new| first_sighting(new.entry, true)).collect()
}

/// The entries of `job` after this launch. `arguments` are the job's, with the launch's learned.
pub fn merged_entries(
    mut launch: Observation,
    job: &Job,
    arguments: &Arguments,
    comparison: &Comparison,
) -> Vec<Entry> {
    let Comparison { profile, counterparts, candidate, upgraded, displaced, .. } = comparison;
    let seen_from = first_seen_place(&launch, profile, counterparts);
    let mut met = vec![false; profile.entries().len()];
    counterparts.iter().flatten().for_each(|&at| met[at] = true);
    let newcomers_recur = (*upgraded || job.cut_short)
        .then_some(true)
        .or_else(|| newcomers_recurred(profile.entries(), &met).filter(|_| launch.coverage.end));
    let order = Order::new(&launch, comparison);

    let mut entries = Vec::with_capacity(launch.entries.len());
    for (mut new, counterpart) in std::mem::take(&mut launch.entries).into_iter().zip(counterparts)
    {
        order.place_new(&mut new.entry);
        entries.push(match counterpart {
            Some(at) => {
                let old = order.place_old(&profile.entries()[*at]);
                let written = is_written(&old, &new, job);
                let keeps_changing = written || old.has(Traits::CHANGED) && !upgraded;
                merge_entry(old, new, written, keeps_changing)
            }
            None => {
                let cheap = new.entry.map.pages() < PAGES_PER_FILE;
                first_sighting(new.entry, newcomers_recur.unwrap_or(cheap))
            }
        });
    }
    for (at, old) in profile.entries().iter().enumerate().filter(|&(at, _)| !met[at]) {
        let observable = launch.coverage.end
            && old.place >= seen_from
            && (launch.coverage.lookups || old.kind != EntryKind::Name);
        // An input waits for its argument, for as long as the job remembers that.
        let waits = old.argument.is_some_and(|digest| {
            !launch.arguments.contains(&digest) && arguments.find(digest).is_some()
        });
        let mut old = order.place_old(old);
        if displaced.binary_search(&at).is_ok() {
            old.recurrence = old.recurrence.after_displacement();
        } else if observable && !waits {
            old.recurrence = match old.recurrence.after(false) {
                later if *upgraded && !later.has_faded() => Recurrence::LAPSED,
                later => later,
            };
        }
        if let Some(path) = candidate.moves.iter().find_map(|moved| moved.forward(&old.path)) {
            old.path = path;
        }
        let forgotten_input = old.argument.is_some_and(|it| arguments.find(it).is_none());
        if !old.recurrence.has_faded() && !forgotten_input {
            entries.push(old);
        }
    }
    entries
}

/// Whether most of what the launch before had needed for the first time was needed again. That is
/// the best guess for what this launch has needed for the first time.
fn newcomers_recurred(entries: &[Entry], met: &[bool]) -> Option<bool> {
    let mut all = 0.0;
    let mut recurred = 0.0;
    for (old, &met) in entries.iter().zip(met) {
        if old.recurrence.is_new() && old.argument.is_none() && old.kind.is_reference() {
            all += old.weight();
            recurred += if met { old.weight() } else { 0.0 };
        }
    }
    (all > 0.0).then_some(recurred >= all / 2.0)
}

/// An input is always promising, since it is expected only when its argument is there again.
fn first_sighting(mut entry: Entry, promising: bool) -> Entry {
    entry.recurrence = Recurrence::first(promising || entry.argument.is_some());
    doubt_scattered_pages(&mut entry);
    entry
}

fn doubt_scattered_pages(entry: &mut Entry) {
    if is_scattered(entry.map.extents().iter().map(|extent| extent.pages)) && !entry.is_code() {
        entry.map.retain_mut(|extent| {
            extent.recurrence = Recurrence::DOUBTED;
            true
        });
    }
}

fn merge_entry(mut old: Entry, new: Observed, written: bool, keeps_changing: bool) -> Entry {
    let Observed { entry: mut new, pages_seen, .. } = new;
    if new.kind == EntryKind::Name && old.kind != EntryKind::Name {
        // This time it was only looked up, which says nothing of its content.
        let recurrence = old.recurrence.after(false);
        if recurrence.is_expected(0.5) {
            return Entry { path: new.path, recurrence, ..old };
        }
    }
    new.recurrence = old.recurrence.after(true);
    if !old.kind.has_pages() || !new.kind.has_pages() {
        doubt_scattered_pages(&mut new);
        return new;
    }
    new.on_change = old.on_change;
    new.traits |= old.traits & (Traits::SHARED | Traits::WRITTEN);
    if pages_seen == PagesSeen::Nothing {
        new.traits |= old.traits & Traits::DISCARDED;
    }
    if old.stamp != new.stamp {
        new.traits |= if written { Traits::CHANGED | Traits::WRITTEN } else { Traits::CHANGED };
        let Some((on_change, map)) = map_after_change(&old, &new, pages_seen, keeps_changing)
        else {
            doubt_scattered_pages(&mut new);
            return new;
        };
        new.on_change = on_change;
        old.map = map;
    }
    new.traits |= old.traits & (Traits::MAPPED | Traits::ERRATIC);
    merge_maps(&old, &mut new, pages_seen);
    new
}

/// The old map as it applies to the changed file, if it still does.
fn map_after_change(
    old: &Entry,
    new: &Entry,
    pages_seen: PagesSeen,
    keeps_changing: bool,
) -> Option<(OnChange, PageMap)> {
    let in_place = old.map.moved(new.size, |pages| pages);
    let at_end = old.map.moved(new.size, |pages| pages.following_end(old.size, new.size));
    let overlap =
        |map: &PageMap| pages_where(map.pieces(&new.map), |it| it.old.and(it.new).is_some());
    let stayed = overlap(&in_place);
    let followed = overlap(&at_end);
    let came_true = |pages: u32| pages > 0 && pages >= old.map.pages().min(new.map.pages()) / 2;
    // Where pages are hidden, an old map that was right shows no overlap at all.
    let hidden = pages_seen != PagesSeen::All;
    let still_follows = old.on_change == OnChange::FollowsEnd && (hidden || followed >= stayed);
    if still_follows || followed > stayed && came_true(followed) {
        Some((OnChange::FollowsEnd, at_end))
    } else if keeps_changing {
        Some((OnChange::KeepsMap, in_place))
    } else {
        let untested = hidden && new.map.pages() == 0 && is_similar_length(old.size, new.size);
        (untested || !hidden && came_true(stayed)).then_some((old.on_change, in_place))
    }
}

/// Gives `new` the map that both make together.
fn merge_maps(old: &Entry, new: &mut Entry, pages_seen: PagesSeen) {
    let pieces = || old.map.pieces(&new.map);
    let is_novel = |piece: &Piece<'_>| piece.old.is_none();
    let is_untested = |piece: &Piece<'_>| piece.old.is_some_and(|it| it.recurrence.is_new());
    let novel = pages_where(pieces(), is_novel);
    let untested_pages = pages_where(pieces(), is_untested);
    let recurred = pages_where(pieces(), |piece| is_untested(piece) && piece.new.is_some());
    let scattered = is_scattered(pieces().filter(is_novel).map(|it| it.pages)) && !new.is_code();
    // Where only misses are seen, random reads show as ever more scattered pages that are new.
    let wandered = scattered && old.has(Traits::MAPPED) && novel >= untested_pages / 2;
    let absence_counts = pages_seen == PagesSeen::All || pages_seen == PagesSeen::Some && wandered;
    let tested = absence_counts && untested_pages > SMALL_FILE;
    let promising = match tested {
        true => recurred >= untested_pages / 2 && !scattered,
        false => {
            let settled = pages_seen == PagesSeen::All && old.recurrence.hits() > 1;
            !scattered && (novel < LARGE || !settled || !old.has(Traits::MAPPED))
        }
    };
    let merged = |piece: Piece<'_>| {
        let recurrence = match (piece.old, piece.new) {
            (Some(old), Some(_)) => old.recurrence.after(true),
            (Some(old), None) if absence_counts => old.recurrence.after(false),
            (Some(old), None) => old.recurrence,
            (None, _) => Recurrence::first(promising),
        };
        // Misses come at other moments than uses, so they do not move pages that have a place.
        let placed = if pages_seen == PagesSeen::All {
            piece.new.or(piece.old)
        } else {
            piece.old.or(piece.new)
        };
        let extent = Extent { pages: piece.pages, place: placed?.place, recurrence };
        (!recurrence.has_faded()).then_some(extent)
    };
    let map = pieces().filter_map(merged).collect();
    new.map = map;
    if pages_seen != PagesSeen::Nothing {
        new.traits.set(Traits::ERRATIC, scattered && (!tested || recurred < untested_pages / 2));
    }
}
