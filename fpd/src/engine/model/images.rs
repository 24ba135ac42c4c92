//! The models that container images carry.
//!
//! Anyone can build an image, so these jobs are kept apart from those that were learned here. They
//! are offered only to launches under a root in which their model was found, and are never merged,
//! saved, exported or taught to the predictors.

use anyhow::{Result, ensure};
use foldhash::HashMap;
use hashlink::{LinkedHashMap, LruCache};

use super::entry::{EntryKind, Traits};
use super::job::{Job, JobId, JobKind, Usage};
use super::snapshot::SavedJob;
use crate::engine::tuning::images::{ALL_BYTES, MAX_CHILDREN, MAX_JOBS, MAX_UNPACKED_BYTES, ROOTS};
use crate::text::size;

/// Names one container's or chroot's root while the daemon runs. The default is no such root.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct RootId(pub u64);

/// Stands for the content of an image's model files. Containers of one image share their jobs by it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct ImageId(pub u64);

/// The jobs of one image, within the limits that keep planning them quick.
#[derive(Default)]
pub struct ImageModel {
    jobs: Vec<Job>,
    /// Also those of jobs that were taken back, since reading them took as long.
    unpacked_bytes: usize,
    /// The origin of each child that the jobs start.
    children: Vec<u32>,
}

impl ImageModel {
    /// Wherever the job was learned, its paths are taken as the container's own.
    pub fn add(&mut self, mut saved: SavedJob) -> Result<()> {
        if saved.kind != JobKind::Launch {
            return Ok(());
        }
        ensure!(self.jobs.len() < MAX_JOBS, "an image may carry {MAX_JOBS} jobs");
        saved.foreign = true;
        saved.privileged = false;
        for entry in &mut saved.entries {
            entry.traits.insert(Traits::FOREIGN);
            if entry.kind == EntryKind::Child {
                self.children.push(entry.child.as_ref().map_or(0, |child| child.origin));
            }
        }
        ensure!(
            self.children.len() <= MAX_CHILDREN,
            "an image's jobs may have {MAX_CHILDREN} children"
        );
        let job = Job { carried: true, ..saved.into_job()? };
        self.unpacked_bytes += job.packed.unpacked_bytes;
        ensure!(
            self.unpacked_bytes <= MAX_UNPACKED_BYTES,
            "an image's files and page ranges may take {} of memory",
            size(MAX_UNPACKED_BYTES as u64)
        );
        self.jobs.push(job);
        Ok(())
    }

    pub fn job_count(&self) -> usize {
        self.jobs.len()
    }

    /// The job that no other one starts, if there is only one that was seen whole.
    fn entry_point(&self) -> Option<usize> {
        let is_top = |job: &Job| !job.cut_short && !self.children.contains(&job.identity.origin);
        let mut tops = self.jobs.iter().enumerate().filter(|(_, job)| is_top(job));
        tops.next().filter(|_| tops.next().is_none()).map(|(at, _)| at)
    }

    /// Takes back all but the first jobs, as when a file turns out to be damaged.
    pub fn truncate(&mut self, jobs: usize) {
        self.jobs.truncate(jobs);
    }
}

impl SavedJob {
    /// The job without what only says something of the machine that learned it.
    pub fn for_image(self) -> Self {
        let usage = Usage { last: Default::default(), after: Default::default(), ..self.usage };
        Self {
            uid: 0,
            host_uid: None,
            provenance: None,
            unit: String::new(),
            usage,
            savings: Default::default(),
            ..self
        }
    }
}

struct Image {
    jobs: Vec<Job>,
    entry_point: Option<usize>,
}

pub struct Images {
    /// The image that was started longest ago comes first.
    images: LinkedHashMap<ImageId, Image>,
    slots: HashMap<JobId, (ImageId, usize)>,
    roots: LruCache<RootId, ImageId>,
    bytes: usize,
}

impl Default for Images {
    fn default() -> Self {
        Self {
            images: LinkedHashMap::new(),
            slots: HashMap::default(),
            roots: LruCache::new(ROOTS),
            bytes: 0,
        }
    }
}

impl Images {
    pub fn ids(&self) -> impl Iterator<Item = ImageId> {
        self.images.keys().copied()
    }

    pub fn bytes(&self) -> usize {
        self.bytes
    }

    pub fn get(&self, id: JobId) -> Option<&Job> {
        let (image, at) = self.slots.get(&id)?;
        self.images.get(image)?.jobs.get(*at)
    }

    /// The jobs that may serve a launch under this root.
    pub fn jobs_under(&self, root: RootId) -> &[Job] {
        self.under(root).map_or(&[], |image| &image.jobs)
    }

    /// The job that a container under this root is expected to start with.
    pub fn entry_point_under(&self, root: RootId) -> Option<&Job> {
        let image = self.under(root)?;
        image.jobs.get(image.entry_point?)
    }

    fn under(&self, root: RootId) -> Option<&Image> {
        self.images.get(self.roots.peek(&root)?)
    }

    /// Keeps the image's jobs under these ids, unless it is known. Older images make room.
    pub fn insert(&mut self, image: ImageId, model: ImageModel, ids: Vec<JobId>) {
        if model.jobs.is_empty() || self.images.contains_key(&image) {
            return;
        }
        let entry_point = model.entry_point();
        let jobs: Vec<Job> =
            model.jobs.into_iter().zip(ids).map(|(job, id)| Job { id, ..job }).collect();
        self.bytes += jobs.iter().map(Job::bytes).sum::<usize>();
        while self.bytes > ALL_BYTES
            && let Some((_, oldest)) = self.images.pop_front()
        {
            for job in oldest.jobs {
                self.bytes -= job.bytes();
                self.slots.remove(&job.id);
            }
        }
        self.slots.extend(jobs.iter().enumerate().map(|(at, job)| (job.id, (image, at))));
        self.images.insert(image, Image { jobs, entry_point });
    }

    /// The image's model lies under this root. Returns false if that model is not kept.
    pub fn attach(&mut self, root: RootId, image: ImageId) -> bool {
        let is_kept = self.images.to_back(&image).is_some();
        if is_kept {
            self.roots.insert(root, image);
        }
        is_kept
    }
}
