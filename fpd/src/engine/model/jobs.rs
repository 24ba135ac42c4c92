//! The stored jobs, found by id, by the name of their program, or by one of their files.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::sync::{Arc, Weak};

use foldhash::HashMap;
use hashlink::LinkedHashMap;

use super::images::Images;
use super::job::{Family, Job, JobId};
use super::profile::Profile;
use crate::clock::{Date, Moment};
use crate::predict::FileId;

#[derive(Default)]
pub struct Jobs {
    /// From the disk's record, once there is one: see [`crate::engine::Engine::set_pages_per_read`].
    pub pages_per_read: Option<f32>,
    /// By how many nanoseconds the calendar is ahead of the events' clock.
    pub drift: i64,
    /// A family lies together, since each exec looks at all of one.
    families: HashMap<Family, Vec<Job>>,
    slots: BTreeMap<JobId, (Family, usize)>,
    last_id: u32,
    bytes: usize,
    /// At the low bits of a file's id, the job that last needed it. A collision loses the older
    /// file, and the job is then found by its next one.
    holders: Vec<JobId>,
    unpacked: RefCell<Unpacked>,
    /// The jobs that images carry. Of the methods here, only `get` and `profile` know them.
    pub images: Images,
}

/// The profiles that were used last.
#[derive(Default)]
struct Unpacked {
    profiles: LinkedHashMap<JobId, Arc<Profile>>,
    bytes: usize,
    max_bytes: usize,
    oversized: Option<(JobId, Arc<Profile>)>,
    /// The profiles that plans keep, with their sizes and the sum of those. Some may be gone.
    lent: Vec<(Weak<Profile>, usize)>,
    lent_bytes: usize,
    /// The lent profiles that are still current, by job.
    lent_by_job: HashMap<JobId, Weak<Profile>>,
}

impl Unpacked {
    fn lent(&self, id: JobId) -> Option<Arc<Profile>> {
        self.lent_by_job.get(&id)?.upgrade()
    }

    /// Forgets the lent profiles that nothing keeps any more.
    fn take_back(&mut self) {
        self.lent.retain(|(profile, _)| profile.strong_count() > 0);
        self.lent_by_job.retain(|_, profile| profile.strong_count() > 0);
        self.lent_bytes = self.lent.iter().map(|(_, bytes)| bytes).sum();
    }

    fn remove(&mut self, id: JobId) -> Option<Arc<Profile>> {
        let oversized = self.oversized.take_if(|(held, _)| *held == id).map(|(_, it)| it);
        oversized.or_else(|| self.profiles.remove(&id).inspect(|it| self.bytes -= it.bytes))
    }

    /// One profile that is too large stays beside the others, since it costs the most to unpack.
    fn insert(&mut self, id: JobId, profile: Arc<Profile>) {
        self.remove(id);
        if profile.bytes > self.max_bytes {
            self.oversized = Some((id, profile));
            return;
        }
        self.trim(profile.bytes);
        self.bytes += profile.bytes;
        self.profiles.insert(id, profile);
    }

    fn trim(&mut self, needed: usize) {
        while self.bytes + needed > self.max_bytes
            && let Some((_, oldest)) = self.profiles.pop_front()
        {
            self.bytes -= oldest.bytes;
        }
    }
}

impl Jobs {
    /// The time of an event by the calendar.
    pub fn date(&self, moment: Moment) -> Date {
        Date::of(moment, self.drift)
    }

    pub fn set_limits(&mut self, index_bytes: usize, unpacked_bytes: usize) {
        /// Enough for any model that fits in memory.
        const MAX_HOLDERS: usize = 1 << 20;
        let unpacked = self.unpacked.get_mut();
        unpacked.max_bytes = unpacked_bytes;
        unpacked.trim(0);
        self.holders =
            vec![JobId::default(); (index_bytes / size_of::<JobId>()).clamp(1, MAX_HOLDERS)];
        let ids: Vec<JobId> = self.slots.keys().copied().collect();
        ids.into_iter().for_each(|id| self.index(id));
    }

    /// Call it when no launch is in progress.
    pub fn release_unpacked(&mut self) {
        let unpacked = self.unpacked.get_mut();
        unpacked.oversized = None;
        unpacked.trim(0);
        unpacked.lent.clear();
        unpacked.lent_by_job.clear();
        unpacked.lent_bytes = 0;
    }

    /// An id that no job has, and that is not given out again soon. None is 0.
    pub fn new_id(&mut self) -> JobId {
        loop {
            self.last_id = self.last_id.checked_add(1).unwrap_or(1);
            if self.get(JobId(self.last_id)).is_none() {
                return JobId(self.last_id);
            }
        }
    }

    pub fn get(&self, id: JobId) -> Option<&Job> {
        let Some((family, at)) = self.slots.get(&id) else { return self.images.get(id) };
        self.families.get(family)?.get(*at)
    }

    /// The caller may change only its usage and savings.
    pub fn get_mut(&mut self, id: JobId) -> Option<&mut Job> {
        let (family, at) = self.slots.get(&id)?;
        self.families.get_mut(family)?.get_mut(*at)
    }

    /// In the order of their ids.
    pub fn iter(&self) -> impl Iterator<Item = &Job> {
        self.slots.keys().filter_map(|&id| self.get(id))
    }

    pub fn family(&self, family: Family) -> &[Job] {
        self.families.get(&family).map_or(&[], Vec::as_slice)
    }

    /// The caller may change only their usage and savings.
    pub fn family_mut(&mut self, family: Family) -> &mut [Job] {
        self.families.get_mut(&family).map_or(&mut [], Vec::as_mut_slice)
    }

    /// A job that needs this file.
    pub fn holder(&self, file: FileId) -> Option<&Job> {
        let id = *self.holders.get((file.0 as usize).checked_rem(self.holders.len())?)?;
        self.get(id).filter(|job| job.files.contains(file))
    }

    pub fn profile(&self, job: &Job) -> Arc<Profile> {
        let mut unpacked = self.unpacked.borrow_mut();
        let known = unpacked.remove(job.id).or_else(|| unpacked.lent(job.id));
        let profile = known.unwrap_or_else(|| Arc::new(Profile::new(job.packed.entries())));
        unpacked.insert(job.id, profile.clone());
        profile
    }

    /// The job's profile, unless all that are lent would then take more than `room` bytes. Launches
    /// of one job share a copy.
    pub fn lend(&self, job: &Job, room: usize) -> Option<Arc<Profile>> {
        let mut unpacked = self.unpacked.borrow_mut();
        if let Some(profile) = unpacked.lent(job.id) {
            return Some(profile);
        }
        let bytes = job.packed.unpacked_bytes;
        if unpacked.lent_bytes + bytes > room {
            // What only the cache keeps must not count.
            unpacked.oversized = None;
            unpacked.profiles.clear();
            unpacked.bytes = 0;
            unpacked.take_back();
        }
        if unpacked.lent_bytes + bytes > room {
            return None;
        }
        drop(unpacked);
        let profile = self.profile(job);
        let mut unpacked = self.unpacked.borrow_mut();
        if unpacked.lent.len() == unpacked.lent.capacity() {
            unpacked.take_back();
            let left = unpacked.lent.len();
            unpacked.lent.reserve(left);
        }
        unpacked.lent.push((Arc::downgrade(&profile), bytes));
        unpacked.lent_by_job.insert(job.id, Arc::downgrade(&profile));
        unpacked.lent_bytes += bytes;
        Some(profile)
    }

    pub fn len(&self) -> usize {
        self.slots.len()
    }

    /// The memory of the jobs alone.
    pub fn stored_bytes(&self) -> usize {
        self.bytes
    }

    pub fn bytes(&self) -> usize {
        let unpacked = self.unpacked.borrow();
        let oversized = unpacked.oversized.as_ref().map_or(0, |(_, profile)| profile.bytes);
        let lent = unpacked.lent.iter().filter(|(profile, _)| profile.strong_count() > 0);
        // Most profiles that are lent are in the cache too.
        let profiles = lent.map(|(_, bytes)| bytes).sum::<usize>().max(unpacked.bytes + oversized);
        self.bytes + self.images.bytes() + size_of_val(&*self.holders) + profiles
    }

    /// Takes the place of any job with the same id.
    pub fn insert(&mut self, job: Job) {
        let id = job.id;
        self.remove(id);
        self.last_id = self.last_id.max(id.0);
        self.bytes += job.bytes();
        let family = job.identity.family();
        let members = self.families.entry(family).or_insert_with(|| Vec::with_capacity(1));
        self.slots.insert(id, (family, members.len()));
        members.push(job);
        self.index(id);
    }

    pub fn remove(&mut self, id: JobId) -> Option<Job> {
        let (family, at) = self.slots.remove(&id)?;
        let unpacked = self.unpacked.get_mut();
        unpacked.remove(id);
        unpacked.lent_by_job.remove(&id);
        let members = self.families.get_mut(&family)?;
        let job = members.swap_remove(at);
        if let Some(moved) = members.get(at) {
            self.slots.insert(moved.id, (family, at));
        }
        if members.is_empty() {
            self.families.remove(&family);
        } else if members.len() < members.capacity() / 4 {
            members.shrink_to_fit();
        }
        self.bytes -= job.bytes();
        Some(job)
    }

    /// A boot needs every program's files, so it says nothing of what comes after one.
    fn index(&mut self, id: JobId) {
        let job = self.get(id).filter(|job| job.identity.kind != super::JobKind::Boot);
        let files = job.map(|job| job.files.clone()).unwrap_or_default();
        let slots = self.holders.len();
        for file in files.ids().iter().filter(|_| slots > 0) {
            self.holders[file.0 as usize % slots] = id;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn small_profiles_do_not_push_out_the_one_that_is_too_large() {
        let mut unpacked = Unpacked { max_bytes: 100, ..Unpacked::default() };
        for (id, bytes) in [(1, 1000), (2, 60), (3, 60)] {
            let mut profile = Profile::default();
            profile.bytes = bytes;
            unpacked.insert(JobId(id), Arc::new(profile));
        }
        assert_eq!([1, 2, 3].map(|id| unpacked.remove(JobId(id)).is_some()), [true, false, true]);
    }
}
