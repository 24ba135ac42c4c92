//! One order of need for the places of a profile and those of a launch.
//!
//! One of the two leads: the launch if all of it was seen, and otherwise the profile. Each place of
//! the other goes right after the last entry before it that both have.

use super::comparison::Comparison;
use super::entry::Entry;
use super::observation::{Observation, Observed, PagesSeen};

pub struct Order {
    /// Pairs of a place and the one that it gets, in order.
    old: Vec<(u32, u32)>,
    new: Vec<(u32, u32)>,
}

impl Order {
    pub fn new(launch: &Observation, comparison: &Comparison) -> Self {
        let entries = || launch.entries.iter().map(|new| &new.entry);
        let extents = entries().flat_map(|entry| entry.map.extents());
        let mut new_places: Vec<u32> =
            entries().map(|it| it.place).chain(extents.map(|it| it.place)).collect();
        new_places.sort_unstable();
        new_places.dedup();
        let old_places = comparison.profile.places();
        let seen_whole =
            |new: &Observed| new.pages_seen == PagesSeen::All || !new.entry.kind.has_pages();
        let launch_leads = launch.coverage.start && launch.entries.iter().all(seen_whole);

        // Pairs of the follower's place and the leader's, for each entry that both have.
        let pair = |(new, at): (&Entry, &Option<usize>)| {
            let old = comparison.profile.entries()[(*at)?].place;
            Some(if launch_leads { (old, new.place) } else { (new.place, old) })
        };
        let mut anchors: Vec<(u32, u32)> =
            entries().zip(&comparison.counterparts).filter_map(pair).collect();
        anchors.sort_unstable();
        let anchor = |place: u32| {
            let before = anchors.partition_point(|&(own, _)| own <= place).checked_sub(1);
            before.map_or(0, |at| anchors[at].1)
        };
        let (leading, following) =
            if launch_leads { (new_places, old_places) } else { (old_places, new_places) };
        let mut all: Vec<(u32, Option<u32>)> = leading.into_iter().map(|it| (it, None)).collect();
        all.extend(following.into_iter().map(|place| (anchor(place), Some(place))));
        all.sort_unstable();

        let mut leader = Vec::new();
        let mut follower = Vec::new();
        let mut next = 0;
        for (index, &(place, own)) in all.iter().enumerate() {
            // An entry that both have keeps one place, so that its first pages stay with its open.
            let shared =
                index > 0 && own.is_some_and(|own| anchors.binary_search(&(own, place)).is_ok());
            next += u32::from(!shared);
            match own {
                Some(own) => follower.push((own, next)),
                None => leader.push((place, next)),
            }
        }
        follower.sort_unstable();
        let (old, new) = if launch_leads { (follower, leader) } else { (leader, follower) };
        Self { old, new }
    }

    pub fn place_new(&self, entry: &mut Entry) {
        renumber(entry, &self.new);
    }

    pub fn place_old(&self, entry: &Entry) -> Entry {
        let mut entry = entry.clone();
        renumber(&mut entry, &self.old);
        entry
    }
}

fn renumber(entry: &mut Entry, places: &[(u32, u32)]) {
    let find = |place: u32| {
        places.binary_search_by_key(&place, |&(from, _)| from).map_or(0, |at| places[at].1)
    };
    entry.place = find(entry.place);
    entry.map.retain_mut(|extent| {
        extent.place = find(extent.place);
        true
    });
}
