//! The launches in progress, within their share of memory.

use std::collections::BTreeMap;

use super::action::{Action, LaunchId};
use super::launch::Launch;
use super::model::Model;
use super::routine::{DORMANCY, Dormant};

#[derive(Default)]
pub struct Launches {
    live: BTreeMap<LaunchId, Launch>,
    /// When each dormant one is due to wake.
    dormant: BTreeMap<LaunchId, u64>,
    last_id: u64,
    bytes: usize,
}

impl Launches {
    pub fn next_id(&mut self) -> LaunchId {
        self.last_id += 1;
        LaunchId(self.last_id)
    }

    pub fn is_empty(&self) -> bool {
        self.live.is_empty()
    }

    pub fn bytes(&self) -> usize {
        self.bytes
    }

    pub fn get(&self, id: Option<LaunchId>) -> Option<&Launch> {
        self.live.get(&id?)
    }

    pub fn insert(&mut self, launch: Launch) {
        self.bytes += launch.burden();
        self.live.insert(launch.id, launch);
    }

    /// The one way to change a launch, so that the total of their memory stays true.
    pub fn update<T>(
        &mut self,
        id: Option<LaunchId>,
        change: impl FnOnce(&mut Launch) -> T,
    ) -> Option<T> {
        let launch = self.live.get_mut(&id?)?;
        self.bytes -= launch.burden();
        let result = change(launch);
        self.bytes += launch.burden();
        Some(result)
    }

    pub fn make_dormant(&mut self, id: LaunchId, dormant: Dormant, now: u64) {
        if self.update(Some(id), |launch| launch.dormant = Some(dormant)).is_some() {
            self.dormant.insert(id, now.saturating_add(DORMANCY));
        }
    }

    pub fn take_dormant(&mut self, id: LaunchId) -> Option<Dormant> {
        self.dormant.remove(&id)?;
        self.update(Some(id), |launch| launch.dormant.take())?
    }

    pub fn is_dormant(&self, id: LaunchId) -> bool {
        self.dormant.contains_key(&id)
    }

    /// The oldest dormant launch, and when it is due to wake.
    pub fn first_dormant(&self) -> Option<(LaunchId, u64)> {
        self.dormant.first_key_value().map(|(&id, &due)| (id, due))
    }

    /// One process has exited or executed another program.
    pub fn leave(&mut self, id: Option<LaunchId>, model: &mut Model, out: &mut Vec<Action>) {
        let left = self.update(id, |launch| {
            launch.members = launch.members.saturating_sub(1);
            launch.members
        });
        if let (Some(id), Some(0)) = (id, left) {
            self.end(id, model, out);
        }
    }

    pub fn end(&mut self, id: LaunchId, model: &mut Model, out: &mut Vec<Action>) {
        if let Some(launch) = self.live.remove(&id) {
            self.bytes -= launch.burden();
            self.dormant.remove(&id);
            out.push(Action::End(id));
            launch.commit(model);
        }
    }

    pub fn end_where(
        &mut self,
        over: impl Fn(&Launch) -> bool,
        model: &mut Model,
        out: &mut Vec<Action>,
    ) {
        let ids: Vec<LaunchId> =
            self.live.values().filter(|launch| over(launch)).map(|launch| launch.id).collect();
        ids.into_iter().for_each(|id| self.end(id, model, out));
    }

    /// Ends launches early when there is no room: the largest of the user who takes the most.
    pub fn fit(&mut self, model: &mut Model, out: &mut Vec<Action>) {
        if self.bytes <= model.live_bytes() {
            return;
        }
        let mut by_user: BTreeMap<u32, Vec<(usize, LaunchId)>> = BTreeMap::new();
        for launch in self.live.values() {
            by_user
                .entry(launch.recording.label.uid)
                .or_default()
                .push((launch.burden(), launch.id));
        }
        let heaviest = by_user
            .into_values()
            .max_by_key(|owned| owned.iter().map(|&(bytes, _)| bytes).sum::<usize>());
        let mut owned = heaviest.unwrap_or_default();
        owned.sort_unstable();
        while self.bytes > model.live_bytes() / 8 * 7
            && let Some((_, id)) = owned.pop()
        {
            self.end(id, model, out);
        }
    }
}
