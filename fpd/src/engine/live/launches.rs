//! The launches in progress, within their share of memory.

use std::collections::{BTreeMap, BinaryHeap};

use super::Context;
use super::launch::Launch;
use super::siblings::Siblings;
use crate::clock::Moment;
use crate::engine::model::Identity;
use crate::engine::model::{JobKind, RootId};
use crate::engine::plan::{Action, LaunchId};
use crate::engine::tuning::live::START_UP;
use crate::engine::tuning::memory::LIVE_SHARE;
use crate::tuning::{Tuning, millis};

#[derive(Default)]
pub struct Launches {
    live: BTreeMap<LaunchId, Box<Launch>>,
    /// When each deferred one is due to be planned.
    deferred: BTreeMap<LaunchId, Moment>,
    siblings: Siblings,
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

    pub fn iter(&self) -> impl Iterator<Item = &Launch> {
        self.live.values().map(Box::as_ref)
    }

    pub fn bytes(&self) -> usize {
        self.bytes
    }

    pub fn get(&self, id: Option<LaunchId>) -> Option<&Launch> {
        self.live.get(&id?).map(Box::as_ref)
    }

    pub fn insert(&mut self, mut launch: Launch, deferred: bool, tuning: &Tuning) {
        launch.deferred = deferred;
        if deferred {
            self.deferred.insert(launch.id, launch.started + millis(tuning.deferral_millis));
        }
        self.bytes += launch.bytes();
        self.live.insert(launch.id, Box::new(launch));
    }

    /// Adds a process to the launch that a sibling has just begun with the same command line.
    pub fn join_sibling(
        &mut self,
        parent: Option<LaunchId>,
        identity: &Identity,
        arguments: &[u8],
        now: Moment,
    ) -> Option<LaunchId> {
        let sibling = self.get(self.siblings.with_same_command(parent?, identity, arguments));
        let is_open =
            |it: &&Launch| it.identity().can_merge_with(identity) && now - it.started < START_UP;
        let id = sibling.filter(is_open)?.id;
        self.update(Some(id), |launch| launch.members += 1);
        Some(id)
    }

    /// Lets the siblings of a new launch find it.
    pub fn note_parent(&mut self, id: LaunchId, parent: Option<LaunchId>) {
        let Some((launch, parent)) = self.live.get(&id).zip(parent) else { return };
        let earlier = self.siblings.insert(id, parent, launch.identity(), &launch.arguments);
        for id in earlier.into_iter().flat_map(|earlier| [earlier, id]) {
            self.update(Some(id), |launch| launch.has_siblings = true);
        }
    }

    /// Takes the files that a launch has just withheld out of its ancestors' plans too.
    pub fn pass_on_withheld(&mut self, id: Option<LaunchId>, out: &mut Vec<Action>) {
        let withholds = |launch: &&mut Box<Launch>| !launch.planner.newly_withheld.is_empty();
        let Some(launch) = id.and_then(|id| self.live.get_mut(&id)).filter(withholds) else {
            return;
        };
        let files = std::mem::take(&mut launch.planner.newly_withheld);
        for ancestor in launch.ancestors {
            self.update(ancestor, |ancestor| {
                ancestor.planner.requests.cancel_files(&files);
                ancestor.put_out(ancestor.actor.pid, out);
            });
        }
    }

    /// The one way to change a launch, so that the total of their memory stays true.
    pub fn update<T>(
        &mut self,
        id: Option<LaunchId>,
        change: impl FnOnce(&mut Launch) -> T,
    ) -> Option<T> {
        let launch = self.live.get_mut(&id?)?;
        self.bytes -= launch.bytes();
        let result = change(launch);
        self.bytes += launch.bytes();
        Some(result)
    }

    pub fn update_all(&mut self, mut change: impl FnMut(&mut Launch)) {
        for id in self.live.keys().copied().collect::<Vec<_>>() {
            self.update(Some(id), &mut change);
        }
    }

    /// When the oldest deferred launch is due to be planned.
    pub fn next_deferred_plan(&self) -> Option<(LaunchId, Moment)> {
        self.deferred.first_key_value().map(|(&id, &due)| (id, due))
    }

    /// Ends its deferral, and that of its ancestors, whose plans reach on to the programs after it.
    pub fn start_planning(&mut self, id: LaunchId, context: &mut Context<'_>) {
        let ancestors = self.get(Some(id)).map(|launch| launch.ancestors);
        for id in ancestors.into_iter().flatten().rev().flatten().chain([id]) {
            if self.deferred.remove(&id).is_some() {
                self.update(Some(id), |launch| launch.catch_up(context.model, context.out));
            }
        }
    }

    /// The model of the image under this root has arrived.
    pub fn match_again(&mut self, root: RootId, context: &mut Context<'_>) {
        let is_inside = |launch: &&Launch| {
            launch.identity().root == root && launch.identity().kind == JobKind::Launch
        };
        for id in self.iter().filter(is_inside).map(|launch| launch.id).collect::<Vec<_>>() {
            self.update(Some(id), |launch| launch.match_again(context.model, context.out));
        }
    }

    /// One process has exited or executed another program.
    pub fn leave(&mut self, id: Option<LaunchId>, context: &mut Context<'_>) {
        let left = self.update(id, |launch| {
            launch.members = launch.members.saturating_sub(1);
            launch.members
        });
        if let (Some(id), Some(0)) = (id, left) {
            self.end(id, context);
        }
    }

    pub fn end(&mut self, id: LaunchId, context: &mut Context<'_>) {
        if let Some(launch) = self.live.remove(&id) {
            self.bytes -= launch.bytes();
            self.deferred.remove(&id);
            self.siblings.remove(id);
            context.out.push(Action::End(id));
            launch.finish(context.model, context.vote);
        }
        if self.live.is_empty() {
            context.model.jobs.release_unpacked();
        }
    }

    pub fn end_where(&mut self, is_over: impl Fn(&Launch) -> bool, context: &mut Context<'_>) {
        let ids: Vec<LaunchId> =
            self.iter().filter(|launch| is_over(launch)).map(|launch| launch.id).collect();
        ids.into_iter().for_each(|id| self.end(id, context));
    }

    /// Makes room at the cost of the users who take the most. A user's latest launches lose
    /// their recordings first, so that the earliest is still learned whole and all keep their plans.
    /// Only where that is not enough are they ended.
    pub fn fit(&mut self, context: &mut Context<'_>) {
        let room = context.model.memory(LIVE_SHARE);
        if self.bytes <= room {
            return;
        }
        // An eighth is freed at once, so that the launches are not ranked again at each event.
        let target = room - room / 8;
        let mut by_user: BTreeMap<u32, Vec<&Launch>> = BTreeMap::new();
        self.iter().for_each(|it| by_user.entry(it.identity().uid).or_default().push(it));
        let mut users: BinaryHeap<(usize, Vec<Cut>)> = by_user
            .into_values()
            .map(|owned| (owned.iter().map(|it| it.bytes()).sum(), cuts(&owned, target)))
            .collect();
        while self.bytes > target
            && let Some((bytes, mut cuts)) = users.pop()
        {
            let before = self.bytes;
            match cuts.pop() {
                Some(Cut::Recording(id)) => _ = self.update(Some(id), Launch::abandon_recording),
                Some(Cut::Launch(id)) => {
                    self.update(Some(id), Launch::abandon_recording);
                    self.end(id, context);
                }
                None => continue,
            }
            users.push((bytes.saturating_sub(before - self.bytes), cuts));
        }
    }
}

/// What is given up to free memory.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
enum Cut {
    Launch(LaunchId),
    Recording(LaunchId),
}

/// What can be taken from one user's launches, which come oldest first. The last cut is made first.
fn cuts(launches: &[&Launch], room: usize) -> Vec<Cut> {
    let fair_share = room / (2 * launches.len()).max(1);
    let large = launches.iter().filter(|launch| launch.recording.bytes > fair_share);
    let ends = launches.iter().map(|launch| Cut::Launch(launch.id));
    ends.chain(large.map(|launch| Cut::Recording(launch.id))).collect()
}
