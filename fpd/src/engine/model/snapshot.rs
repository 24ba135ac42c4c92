//! Jobs as they are stored and exported: by path, with no device or inode in them.

use anyhow::{Result, ensure};
use serde::{Deserialize, Serialize};

use super::Model;
use super::arguments::{Arguments, MAX_KEPT};
use super::entry::{ChildCommand, Entry, EntryKind, OnChange, Traits};
use super::job::{Identity, Job, JobId, JobKind, Savings, Usage};
use super::page_map::{Extent, PageMap};
use super::pages::PageRange;
use super::paths::Stamp;
use super::profile::Profile;
use super::provenance::Provenance;
use super::recurrence::Recurrence;
use crate::engine::tuning::learning::MAX_WEIGHT;
use crate::engine::tuning::profile::{MAX_ENTRIES, MAX_EXTENTS};
use crate::text::{base_name, escape, unescape};
use crate::trace::{Comm, MAX_ARGUMENTS, MAX_PATH, MAX_UNIT};

/// Names are escaped by [`escape`]. The fields are those of [`Job`] and its [`Identity`].
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct SavedJob {
    #[serde(default)]
    pub(super) id: JobId,
    pub(super) kind: JobKind,
    pub(super) program: String,
    #[serde(default)]
    pub(super) stamp: Stamp,
    pub(super) uid: u32,
    #[serde(default, skip_serializing_if = "is_default")]
    pub(super) host_uid: Option<u32>,
    pub(super) comm: String,
    #[serde(default, skip_serializing_if = "is_default")]
    pub(super) foreign: bool,
    #[serde(default, skip_serializing_if = "is_default")]
    pub(super) privileged: bool,
    #[serde(default)]
    pub(super) origin: u32,
    #[serde(default, skip_serializing_if = "is_default")]
    pub(super) folder: String,
    #[serde(default, skip_serializing_if = "is_default")]
    pub(super) unit: String,
    #[serde(default, skip_serializing_if = "is_default")]
    pub(super) arguments: Arguments,
    pub(super) usage: Usage,
    #[serde(default, skip_serializing_if = "is_default")]
    pub(super) savings: Savings,
    #[serde(default, skip_serializing_if = "is_default")]
    pub(super) cut_short: bool,
    #[serde(default, skip_serializing_if = "is_default")]
    pub(super) provenance: Option<Provenance>,
    pub(super) entries: Vec<SavedEntry>,
}

/// The fields are those of [`Entry`].
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct SavedEntry {
    pub kind: EntryKind,
    pub path: String,
    pub place: u32,
    pub recurrence: Recurrence,
    #[serde(default, skip_serializing_if = "is_default")]
    pub traits: Traits,
    #[serde(default, skip_serializing_if = "is_default")]
    pub argument: Option<u8>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub size: u32,
    #[serde(default, skip_serializing_if = "is_default")]
    pub stamp: Stamp,
    #[serde(default, skip_serializing_if = "is_default")]
    pub on_change: OnChange,
    /// The start, end, place and recurrence of each.
    #[serde(default, skip_serializing_if = "is_default")]
    pub extents: Vec<(u32, u32, u32, Recurrence)>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub child: Option<Box<ChildCommand>>,
}

fn is_default<T: Default + PartialEq>(value: &T) -> bool {
    *value == T::default()
}

/// A trace can hold names that no file has. One of them must not make the model unreadable.
fn can_exist(path: &[u8]) -> bool {
    !path.is_empty() && !path.contains(&0)
}

fn checked(escaped: &str) -> Result<Vec<u8>> {
    let path = unescape(escaped);
    ensure!(
        !path.is_empty() && path.len() <= MAX_PATH,
        "a path is empty or longer than {MAX_PATH} bytes"
    );
    ensure!(!path.contains(&0), "a path holds a zero byte");
    Ok(path)
}

impl SavedJob {
    pub const MAX_ENTRIES: usize = MAX_ENTRIES;

    pub fn of(job: &Job) -> Option<Self> {
        let identity = &job.identity;
        let entries = job.packed.entries().into_iter().filter(|entry| can_exist(&entry.path));
        can_exist(&identity.program).then(|| Self {
            id: job.id,
            kind: identity.kind,
            program: escape(&identity.program),
            stamp: identity.stamp,
            uid: identity.uid,
            host_uid: identity.host_uid,
            comm: escape(identity.comm.as_bytes()),
            foreign: identity.foreign,
            privileged: identity.privileged,
            origin: identity.origin,
            folder: if can_exist(&identity.folder) {
                escape(&identity.folder)
            } else {
                String::new()
            },
            unit: escape(&identity.unit),
            arguments: job.arguments.clone(),
            usage: job.usage.clone(),
            savings: job.savings,
            cut_short: job.cut_short,
            provenance: job.provenance.clone(),
            entries: entries.map(SavedEntry::of).collect(),
        })
    }

    pub fn is_boot(&self) -> bool {
        self.kind == JobKind::Boot
    }

    pub fn is_launch(&self) -> bool {
        self.kind == JobKind::Launch
    }

    /// How many files and folders it opens.
    pub fn references(&self) -> usize {
        self.entries.iter().filter(|entry| entry.kind.is_reference()).count()
    }

    /// The job as it is exported: without the paths that `unwanted` picks, or nothing if that picks
    /// its program or the script that it is named after.
    pub fn without(mut self, unwanted: impl Fn(&[u8]) -> bool) -> Option<Self> {
        let comm = Comm::new(&unescape(&self.comm));
        let gone: Vec<SavedEntry> =
            self.entries.extract_if(.., |entry| unwanted(&unescape(&entry.path))).collect();
        let is_script = |entry: &SavedEntry| {
            entry.kind == EntryKind::File && Comm::new(base_name(&unescape(&entry.path))) == comm
        };
        if unwanted(&unescape(&self.folder)) {
            self.folder.clear();
        }
        // It names a file of this machine.
        self.provenance = None;
        let named = unwanted(&unescape(&self.program)) || gone.iter().any(is_script);
        (!self.entries.is_empty() && !named).then_some(self)
    }

    pub(super) fn into_job(mut self) -> Result<Job> {
        ensure!(self.entries.len() <= MAX_ENTRIES, "a job has more than {MAX_ENTRIES} entries");
        let extents: usize = self.entries.iter().map(|entry| entry.extents.len()).sum();
        let most = MAX_EXTENTS + MAX_ENTRIES;
        ensure!(extents <= most, "a job has more than {most} extents");
        ensure!(self.arguments.0.len() <= MAX_KEPT, "a job has more than {MAX_KEPT} arguments");
        self.usage.after.truncate(4);
        self.usage.after.shrink_to_fit();
        let weight = self.usage.weight;
        self.usage.weight = if weight.is_finite() { weight.clamp(0.0, MAX_WEIGHT) } else { 1.0 };
        let unit = unescape(&self.unit);
        ensure!(unit.len() <= MAX_UNIT, "a unit is longer than {MAX_UNIT} bytes");
        let identity = Identity {
            unit: unit.into(),
            root: Default::default(),
            kind: self.kind,
            program: checked(&self.program)?.into(),
            stamp: self.stamp,
            uid: self.uid,
            host_uid: self.host_uid.filter(|_| self.foreign),
            comm: Comm::new(&unescape(&self.comm)),
            foreign: self.foreign,
            privileged: self.privileged,
            origin: self.origin,
            folder: if self.folder.is_empty() { Vec::new() } else { checked(&self.folder)? }.into(),
        };
        let Self { id, arguments, usage, savings, cut_short, .. } = self;
        let mut job = Job { id, identity, arguments, usage, savings, cut_short, ..Job::default() };
        if let Some(provenance) = self.provenance {
            let mut name = unescape(&provenance.model);
            name.truncate(MAX_PATH);
            job.provenance = Some(Provenance { model: escape(&name), ..provenance });
        }
        // Long extents are cut up, so a few bytes could stand for very many.
        let mut room = most;
        let entries = self.entries.into_iter().map(|entry| entry.into_entry(&mut room));
        job.set_profile(&Profile::new(entries.collect::<Result<_>>()?));
        Ok(job)
    }
}

impl SavedEntry {
    fn of(entry: Entry) -> Self {
        let joined: PageMap = entry.map.extents().iter().copied().collect();
        let save = |it: &Extent| (it.pages.start, it.pages.end, it.place, it.recurrence);
        let Entry { kind, place, recurrence, traits, argument, size, stamp, on_change, .. } = entry;
        Self {
            kind,
            path: escape(&entry.path),
            place,
            recurrence,
            traits,
            argument,
            size,
            stamp,
            on_change,
            extents: joined.extents().iter().map(save).collect(),
            child: entry.child,
        }
    }

    /// `room` is how many more extents the job may have.
    fn into_entry(mut self, room: &mut usize) -> Result<Entry> {
        let Self { kind, place, recurrence, traits, argument, size, stamp, on_change, .. } = self;
        let child = (kind == EntryKind::Child).then(|| self.child.take().unwrap_or_default());
        ensure!(
            child.as_ref().is_none_or(|child| child.arguments.len() <= MAX_ARGUMENTS),
            "a child has more than {MAX_ARGUMENTS} arguments"
        );
        self.extents.sort_unstable_by_key(|&(start, ..)| start);
        let within_file = |(start, end, place, recurrence)| {
            let pages = PageRange { start, end }.within(PageRange::head(size.max(1)));
            Extent { pages, place, recurrence }
        };
        let map: PageMap = self.extents.into_iter().take(*room).map(within_file).collect();
        *room = room.saturating_sub(map.extents().len());
        let path = checked(&self.path)?.into();
        Ok(Entry {
            path,
            kind,
            traits,
            place,
            recurrence,
            argument,
            size,
            stamp,
            on_change,
            map,
            child,
        })
    }
}

impl Model {
    /// Adds a job of our own saved model.
    pub fn restore(&mut self, saved: SavedJob) -> Result<()> {
        let mut job = saved.into_job()?;
        if job.id == JobId::default() || self.jobs.get(job.id).is_some() {
            job.id = self.jobs.new_id();
        }
        self.admit(job);
        Ok(())
    }
}
