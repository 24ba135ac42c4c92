//! A job: something that people launch again, such as `python3 -m pytest` or one image's server.
//!
//! This is the one meaning of "the same program". Planning, retention, back-off, idle time and
//! `fpd explain` all go by it. A launch belongs to a job if [`Identity::can_merge_with`] holds
//! and it needs much the same files. Its arguments say which job that is likely to be.

use std::sync::Arc;

use serde::{Deserialize, Serialize};
use smallvec::SmallVec;

use super::arguments::Arguments;
use super::entry::{Entry, EntryKind, Traits};
use super::images::RootId;
use super::paths::{FileKey, Stamp, digest, main_folder};
use super::profile::{PackedProfile, Profile};
use super::provenance::Provenance;
use crate::clock::Date;
use crate::engine::settings::is_under;
use crate::engine::tuning::profile::PAGES_PER_FILE;
use crate::engine::tuning::retention::BULK_PAGES;
use crate::predict::{FileId, ProgramId};
use crate::text::{base_name, parent};
use crate::trace::Comm;

/// Names a job for as long as the model knows it, also across restarts.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, Hash, PartialOrd, Ord, Serialize, Deserialize,
)]
pub struct JobId(pub u32);

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum JobKind {
    /// From an exec on.
    #[default]
    Launch,
    /// A later burst of a process's life.
    Episode,
    /// All that one user's processes read during a boot.
    Boot,
}

/// What is known of a launch before it has read anything. A job has that of its latest launch.
#[derive(Clone, Debug, Default)]
pub struct Identity {
    pub kind: JobKind,
    pub program: Arc<[u8]>,
    /// The executable's stamp.
    pub stamp: Stamp,
    /// Whose job it is. For a container with a user namespace, that is the namespace's owner.
    pub uid: u32,
    /// For such a container, the host's uid that it runs as. Each container may have another.
    pub host_uid: Option<u32>,
    /// A script's name, where the program is its interpreter.
    pub comm: Comm,
    /// It runs in a container or chroot.
    pub foreign: bool,
    /// It has rights that its user lacks, as a setgid program does.
    pub privileged: bool,
    /// A digest of who launched it and after reading what. For a boot, the boot's id.
    pub origin: u32,
    /// The working folder. Empty where it is not known.
    pub folder: Arc<[u8]>,
    /// The container or service that it runs in, if any. It is only shown: each container has a
    /// new name, and is the same job.
    pub unit: Arc<[u8]>,
    /// The container's root, whose image may carry a model. Only a launch has one, and no job.
    pub root: RootId,
}

/// All jobs whose programs have one name, wherever those lie.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Family(u32);

impl Identity {
    pub fn family(&self) -> Family {
        Family(digest(&[base_name(&self.program)]))
    }

    /// The host's uid whose rights it has, and who may be told what it does.
    pub fn runs_as(&self) -> u32 {
        self.host_uid.unwrap_or(self.uid)
    }

    /// Sets whose it is. `owner` is that of its user namespace, which counts only in a container.
    pub fn set_user(&mut self, uid: u32, owner: Option<u32>) {
        let owner = owner.filter(|_| self.foreign);
        self.uid = owner.unwrap_or(uid);
        self.host_uid = owner.map(|_| uid);
    }

    pub fn program_id(&self) -> ProgramId {
        ProgramId(FileKey::of(&self.program, self.foreign).id())
    }

    /// Whether launches of the two can be one job.
    pub fn can_merge_with(&self, other: &Self) -> bool {
        let traits = |it: &Self| (it.kind, it.uid, it.comm, it.foreign, it.privileged);
        traits(self) == traits(other) && base_name(&self.program) == base_name(&other.program)
    }

    /// Whether the file belongs to the same installation as the program.
    pub fn is_beside_program(&self, path: &[u8]) -> bool {
        let folder = parent(&self.program);
        let top = if base_name(folder).ends_with(b"bin") { parent(folder) } else { folder };
        !top.is_empty() && is_under(path, top)
    }
}

/// How a job has been used.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Usage {
    /// Its launches.
    pub count: u32,
    /// Like `count`, but fading each time that its command line turns out to be another job's.
    pub weight: f32,
    /// When its latest launch began.
    pub last: Date,
    /// Digests of the programs that its user launched just before it, latest first.
    pub after: SmallVec<[u32; 4]>,
}

impl Usage {
    /// Counts one more launch, which has the usage `latest`.
    pub fn repeat(&mut self, latest: &Self) {
        self.count = self.count.saturating_add(1);
        self.last = latest.last;
        let earlier = self.after.iter().filter(|program| !latest.after.contains(program));
        self.after = latest.after.iter().chain(earlier.take(3)).copied().collect();
    }
}

/// What prefetching is estimated to have saved.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Savings {
    /// How many launches it helped.
    pub launches: u64,
    pub seconds: f64,
}

impl Savings {
    pub fn add(&mut self, seconds: f64, helped: bool) {
        self.launches = self.launches.saturating_add(helped.into());
        self.seconds += seconds;
    }
}

/// Which files a job opens, known without unpacking its profile. Names that it only looks up are
/// left out, so that a job which finds a file differs from one which looks for it in vain.
#[derive(Clone, Default)]
pub struct FileSet(Arc<[FileId]>);

impl FileSet {
    fn of(profile: &Profile) -> Self {
        let mut ids = Vec::with_capacity(profile.entries().len());
        for entry in profile.entries().iter().filter(|entry| entry.kind != EntryKind::Name) {
            let key = entry.key();
            ids.push(key.id());
            ids.extend(entry.is_versioned().then(|| key.version(entry.stamp).id()));
        }
        ids.sort_unstable();
        Self(ids.into())
    }

    pub fn contains(&self, id: FileId) -> bool {
        self.0.binary_search(&id).is_ok()
    }

    pub fn ids(&self) -> &[FileId] {
        &self.0
    }
}

/// What is often asked of a profile.
#[derive(Default)]
pub struct Summary {
    /// What people would call the job: its program or script, and the file that it is given.
    pub name: Arc<[u8]>,
    /// The deepest folder that holds most of its files, which tells jobs of one name apart.
    pub mostly_in: Box<[u8]>,
    /// How many files and folders it opens.
    pub references: u32,
    /// What a cold launch reads.
    pub cold: Reading,
    /// Whether it is expected to read a large data file.
    pub has_large_data: bool,
    /// Whether it streams so much data of its own that idle time leaves that out.
    pub bulky: bool,
    /// What idle time would read for it, and the pages of that which it does not share.
    pub idle: Reading,
    pub idle_own_pages: u64,
}

/// An amount to read, whatever the disk. Folders and lookups count as files.
#[derive(Clone, Copy, Default)]
pub struct Reading {
    pub files: u32,
    pub pages: u64,
}

impl Reading {
    /// How long it takes, in small reads, on a disk that transfers so many pages in the time of one.
    pub fn waiting(self, pages_per_read: Option<f32>) -> f32 {
        self.files as f32 + self.pages as f32 / pages_per_read.unwrap_or(PAGES_PER_FILE as f32)
    }
}

#[derive(Default)]
pub struct Job {
    pub id: JobId,
    pub identity: Identity,
    pub arguments: Arguments,
    pub usage: Usage,
    pub savings: Savings,
    /// No launch of it has been recorded to its end.
    pub cut_short: bool,
    /// The model that it was imported from, if any.
    pub provenance: Option<Provenance>,
    /// An image carries it, and it was not learned here.
    pub carried: bool,
    /// Only [`Job::set_profile`] sets these.
    pub summary: Summary,
    pub files: FileSet,
    pub packed: PackedProfile,
}

impl Job {
    pub fn set_profile(&mut self, profile: &Profile) {
        self.packed = profile.pack();
        self.files = FileSet::of(profile);
        let usual = self.arguments.usual();
        let expected = || {
            profile.entries().iter().filter(|entry| {
                let named = entry.argument.is_none_or(|digest| usual.contains(digest));
                named && entry.is_expected()
            })
        };
        let opened = || profile.entries().iter().filter(|entry| entry.kind != EntryKind::Name);
        let pages = |entry: &Entry| u64::from(entry.expected_pages());
        let kept = || expected().filter(|entry| !entry.has(Traits::DISCARDED));
        let streamed = kept().filter(|entry| is_streamed(entry, profile));
        let mut summary = Summary {
            name: self.name(profile),
            mostly_in: main_folder(opened().map(|entry| &*entry.path)).into(),
            references: opened().count() as u32,
            cold: Reading { files: expected().count() as u32, pages: expected().map(pages).sum() },
            has_large_data: expected().any(Entry::is_large_data),
            // A folder or an inode counts as a page.
            bulky: streamed.map(|entry| 1 + pages(entry)).sum::<u64>() > BULK_PAGES,
            ..Summary::default()
        };
        for entry in kept().filter(|entry| !(summary.bulky && is_streamed(entry, profile))) {
            summary.idle.files += 1;
            summary.idle.pages += pages(entry);
            summary.idle_own_pages += if entry.has(Traits::SHARED) { 0 } else { pages(entry) };
        }
        self.summary = summary;
    }

    /// Whether idle time reads this entry of its profile.
    pub fn is_warmed_when_idle(&self, entry: &Entry, profile: &Profile) -> bool {
        !(entry.has(Traits::DISCARDED) || self.summary.bulky && is_streamed(entry, profile))
    }

    /// About how much memory it takes.
    pub fn bytes(&self) -> usize {
        let names =
            self.identity.program.len() + self.identity.folder.len() + self.identity.unit.len();
        let names = names + self.provenance.as_ref().map_or(0, |it| it.model.len());
        2 * size_of::<Self>() + names + self.packed.bytes() + size_of_val(self.files.ids())
    }

    /// The label is the name of a file or folder that the launch opened, and never an argument.
    fn name(&self, profile: &Profile) -> Arc<[u8]> {
        let own = own_name(&self.identity);
        let usual = self.arguments.usual();
        let inputs = || {
            profile.entries().iter().filter(|entry| {
                let is_script = Comm::new(base_name(&entry.path)) == self.identity.comm;
                entry.argument.is_some_and(|digest| usual.contains(digest)) && !is_script
            })
        };
        let Some(first) = inputs().next().filter(|_| !self.identity.privileged) else {
            return own.into();
        };
        let named = || inputs().filter(|entry| entry.argument == first.argument);
        let label = match named().count() {
            1 => &first.path,
            _ => main_folder(named().map(|entry| &*entry.path)),
        };
        [own, base_name(label)].join(&b' ').trim_ascii_end().into()
    }
}

/// The name of a script, or else of the program. The kernel cuts its own short at 15 bytes.
pub fn own_name(identity: &Identity) -> &[u8] {
    let program = base_name(&identity.program);
    let comm = identity.comm.as_bytes();
    if comm.is_empty() || Comm::new(program) == identity.comm { program } else { comm }
}

/// Whether the job reads it from end to end: as large data of its own, or in going through a folder.
fn is_streamed(entry: &Entry, profile: &Profile) -> bool {
    let in_listed_folder = || {
        let folder = profile.position(entry.key_at(parent(&entry.path)));
        folder.is_some_and(|at| profile.entries()[at].kind == EntryKind::Folder)
    };
    match entry.kind {
        EntryKind::Folder => true,
        EntryKind::Name => in_listed_folder(),
        _ => entry.is_read_whole() && (entry.is_large_private_data() || in_listed_folder()),
    }
}
