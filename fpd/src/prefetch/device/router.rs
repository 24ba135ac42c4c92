//! Finds the disk under each request, and hands the request to that disk's queue.

use std::path::PathBuf;
use std::sync::mpsc::{Receiver, SyncSender, sync_channel};
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use foldhash::HashMap;
use hashlink::LruCache;
use procfs::process::Process;

use super::backlog::{Route, Work};
use super::pool::Pool;
use super::queue::{DeviceQueue, SweepHold};
use crate::engine::{Actor, LaunchId, Purpose, Request};
use crate::prefetch::disks::{KnownDisk, Storage};
use crate::prefetch::shared::Shared;
use crate::prefetch::sys::backing::Backing;
use crate::prefetch::sys::credentials::Credentials;
use crate::prefetch::sys::disk::Disk;
use crate::prefetch::sys::mounts::{Location, Mount, MountRules, Mounts, Tables};
use crate::prefetch::sys::open::LookupContext;
use crate::prefetch::{Requester, Skip};
use crate::text::escape;

pub const MAX_BATCHES: usize = 4096;
/// A launch's mounts are read again after this long. Workers check the mount that they arrive at.
const VIEW_LIFE: Duration = Duration::from_millis(250);
const VIEWS: usize = 64;
/// sysfs is asked about a disk again after this long, since its number may name another by then.
const DISK_LIFE: Duration = Duration::from_secs(5);
const DISKS: usize = 256;
/// An overlay's layers are also looked for in the mounts of so many of a process's ancestors.
const GENERATIONS: usize = 3;
/// Workers start on a long plan once this much of it is routed.
const ROUTED_AT_ONCE: usize = 256;

pub enum Message {
    Serve(Arc<Requester>, Vec<Request>),
    /// Find the disk under the filesystem with this device number, on which the actor has this path.
    Identify {
        device: u64,
        path: Arc<[u8]>,
        actor: Box<Actor>,
    },
}

/// The world as one launch sees it.
struct View {
    root: String,
    mounts: Arc<Mounts>,
    credentials: Credentials,
    /// By mount id.
    backings: HashMap<u64, Result<Backing, Skip>>,
    taken: Instant,
}

/// What has a queue of its own.
#[derive(PartialEq, Eq, Hash)]
enum Device {
    /// By the disks at the bottom. All filesystems whose disks are unknown share one queue.
    Local(Vec<PathBuf>),
    Remote(u64),
}

/// One batch's requests for one mount, on their way to their queue.
struct MountBatch {
    route: Arc<Route>,
    queue: Arc<DeviceQueue>,
    items: Vec<Work>,
    _hold: Option<SweepHold>,
}

struct Router {
    shared: Arc<Shared>,
    /// A queue lives for as long as it has workers.
    queues: HashMap<Device, Weak<DeviceQueue>>,
    views: LruCache<LaunchId, View>,
    disks: LruCache<(u64, Vec<u8>), (Arc<Disk>, Instant)>,
    tables: Tables,
}

pub fn start(shared: Arc<Shared>) -> Result<SyncSender<Message>> {
    let (sender, messages) = sync_channel(MAX_BATCHES);
    let router = Router {
        shared,
        queues: HashMap::default(),
        views: LruCache::new(VIEWS),
        disks: LruCache::new(DISKS),
        tables: Tables::default(),
    };
    std::thread::Builder::new()
        .name("fpd-router".into())
        .spawn(|| router.run(messages))
        .context("cannot start a thread")?;
    Ok(sender)
}

impl Router {
    fn run(mut self, messages: Receiver<Message>) {
        for message in messages {
            match message {
                Message::Serve(requester, requests) => self.serve(&requester, requests),
                Message::Identify { device, path, actor } => {
                    if let Some(storage) = self.storage_of(device, &path, &actor) {
                        self.shared.disks.found_under(device, storage, self.shared.clock.now());
                    }
                }
            }
        }
    }

    fn serve(&mut self, requester: &Arc<Requester>, requests: Vec<Request>) {
        self.shared.limiter.note_launch(requester);
        let known = self.views.remove(&requester.launch);
        let fresh = known.filter(|view| view.taken.elapsed() < VIEW_LIFE);
        match fresh.or_else(|| self.view(&requester.actor)) {
            Some(mut view) => {
                self.route(requester, &mut view, requests);
                self.views.insert(requester.launch, view);
            }
            None => self.shared.refuse(requester, Skip::Dropped, requests.len()),
        }
    }

    /// `None` if the actor's process is gone.
    fn storage_of(&mut self, device: u64, path: &[u8], actor: &Actor) -> Option<Storage> {
        let rules = &self.shared.limits().mounts;
        let (mounts, _) = self.mounts_of(actor)?;
        Some(mounts.locate(mounts.path_on(device, path), rules).and_then(|location| {
            let backing = self.backing(location.mount, &mounts, actor.pid, rules)?;
            let disk = self.disk_under(location.mount, &backing);
            Ok(self.known_disk(location.remote.or(backing.remote.as_ref()), &disk))
        }))
    }

    fn route(&mut self, requester: &Arc<Requester>, view: &mut View, requests: Vec<Request>) {
        let rules = &self.shared.limits().mounts;
        let mounts = view.mounts.clone();
        let mut by_mount: HashMap<u64, Result<MountBatch, Skip>> = HashMap::default();
        for request in requests {
            let batch = self.shared.admits(requester, request.key).and_then(|()| {
                let location = mounts.locate(&request.path, rules)?;
                let batch = by_mount
                    .entry(location.mount.id)
                    .or_insert_with(|| self.mount_batch(requester, view, &location, rules));
                batch.as_mut().map_err(|reason| *reason)
            });
            match batch {
                Ok(batch) => {
                    batch.items.push(Work::new(batch.route.clone(), request));
                    if batch.items.len() >= ROUTED_AT_ONCE {
                        batch.queue.push(requester, std::mem::take(&mut batch.items));
                    }
                }
                Err(reason) => self.shared.refuse_request(requester, reason, request),
            }
        }
        for batch in by_mount.values_mut().flatten() {
            batch.queue.push(requester, std::mem::take(&mut batch.items));
        }
    }

    /// With the link to their root.
    fn mounts_of(&mut self, actor: &Actor) -> Option<(Arc<Mounts>, String)> {
        let mut of = |process: String| Some((self.tables.of(&process)?, format!("{process}/root")));
        let theirs = (actor.pid != 0).then(|| of(format!("/proc/{}", actor.pid))).flatten();
        theirs.or_else(|| (!actor.foreign).then(|| of("/proc/self".into())).flatten())
    }

    fn view(&mut self, actor: &Actor) -> Option<View> {
        let (mounts, root) = self.mounts_of(actor)?;
        Some(View {
            root,
            mounts,
            credentials: Credentials::of(actor.uid, actor.pid),
            backings: HashMap::default(),
            taken: Instant::now(),
        })
    }

    fn mount_batch(
        &mut self,
        requester: &Requester,
        view: &mut View,
        location: &Location<'_>,
        rules: &MountRules,
    ) -> Result<MountBatch, Skip> {
        let mount = location.mount;
        let backing = view.backings.entry(mount.id);
        let backing = backing
            .or_insert_with(|| self.backing(mount, &view.mounts, requester.actor.pid, rules));
        let backing = backing.as_ref().map_err(|reason| *reason)?;
        let remote = location.remote.or(backing.remote.as_ref());
        let disk = self.disk_under(mount, backing);
        if requester.purpose == Purpose::Idle {
            if remote.is_some() {
                return Err(Skip::Filesystem);
            }
            let awake = self.shared.awake.lock().clone();
            if backing.mounts.iter().any(|layer| self.is_asleep(layer, &awake))
                || backing.mounts.is_empty() && disk.may_be_asleep(&awake)
            {
                return Err(Skip::DiskAsleep);
            }
        }
        let queue = self.queue(remote, &disk);
        self.shared.disks.found_under(mount.dev, Ok(queue.disk.clone()), queue.now());
        let layers = backing.devices();
        let context = Arc::new(LookupContext {
            root: view.root.clone(),
            shares_our_root: !requester.actor.foreign,
            credentials: view.credentials.clone(),
            mount: mount.clone(),
        });
        let sweeps = disk.rotating && remote.is_none() && !requester.purpose.serves_a_launch();
        Ok(MountBatch {
            route: Arc::new(Route { context, disk, layers, sweeps }),
            _hold: sweeps.then(|| queue.hold_sweep()),
            queue,
            items: Vec::new(),
        })
    }

    fn backing(
        &mut self,
        mount: &Arc<Mount>,
        mounts: &Arc<Mounts>,
        pid: u32,
        rules: &MountRules,
    ) -> Result<Backing, Skip> {
        let mut tables = vec![mounts.clone()];
        if !mount.layers.is_empty() {
            self.add_outer_tables(pid, &mut tables);
        }
        Backing::of(mount, &tables, rules)
    }

    /// The mounts of the process's ancestors, one of which may have mounted its overlay, and ours.
    fn add_outer_tables(&mut self, pid: u32, tables: &mut Vec<Arc<Mounts>>) {
        let parent =
            |&pid: &i32| Some(Process::new(pid).ok()?.stat().ok()?.ppid).filter(|&it| it > 1);
        let ancestors = std::iter::successors(parent(&pid.cast_signed()), parent).take(GENERATIONS);
        for process in ancestors.map(|pid| format!("/proc/{pid}")).chain(["/proc/self".into()]) {
            let table = self.tables.of(&process);
            let is_new =
                |table: &Arc<Mounts>| !tables.iter().any(|known| Arc::ptr_eq(known, table));
            tables.extend(table.filter(is_new));
        }
    }

    /// An overlay takes after the disk of its first layer, and has the devices of all.
    fn disk_under(&mut self, mount: &Mount, backing: &Backing) -> Arc<Disk> {
        let layers = backing.mounts.iter().filter(|layer| !layer.is_in_memory());
        let disks: Vec<Arc<Disk>> = layers.map(|layer| self.disk(layer)).collect();
        let Some((first, others)) = disks.split_first() else { return self.disk(mount) };
        let mut disk = first.clone();
        for other in others {
            let disk = Arc::make_mut(&mut disk);
            disk.chunk_pages = disk.chunk_pages.min(other.chunk_pages);
            disk.devices.extend(&other.devices);
        }
        disk
    }

    fn is_asleep(&mut self, mount: &Mount, awake: &[String]) -> bool {
        !mount.is_in_memory() && self.disk(mount).may_be_asleep(awake)
    }

    fn disk(&mut self, mount: &Mount) -> Arc<Disk> {
        let key = (mount.dev, mount.source.clone());
        if let Some((disk, _)) = self.disks.get(&key).filter(|(_, at)| at.elapsed() < DISK_LIFE) {
            return disk.clone();
        }
        let disk = Arc::new(Disk::under(mount, self.tables.of("/proc/self").as_deref()));
        self.disks.insert(key, (disk.clone(), Instant::now()));
        disk
    }

    /// A snapshotter's layers are new on every machine, but all come from the same kind of place.
    fn known_disk(&self, remote: Option<&Arc<Mount>>, disk: &Disk) -> Arc<KnownDisk> {
        let Some(mount) = remote else {
            let known = self.shared.disks.named(&disk.name);
            known.lock().members = disk.member_names();
            known.lock().says_it_rotates = disk.rotating;
            return known;
        };
        self.shared.disks.named(&match mount.snapshotter {
            Some(snapshotter) => format!("{snapshotter:?}"),
            None => format!("{} {} {}", mount.kind, escape(&mount.source), escape(&mount.point)),
        })
    }

    fn queue(&mut self, remote: Option<&Arc<Mount>>, disk: &Disk) -> Arc<DeviceQueue> {
        let device = match remote {
            Some(mount) => Device::Remote(mount.dev),
            None => Device::Local(disk.members.clone()),
        };
        let known = self.known_disk(remote, disk);
        let queue = self.queues.get(&device).and_then(Weak::upgrade);
        if let Some(queue) = queue.filter(|queue| Arc::ptr_eq(&queue.disk, &known)) {
            return queue;
        }
        self.queues.retain(|_, queue| queue.strong_count() > 0);
        let queue = Arc::new(DeviceQueue::new(
            remote.cloned(),
            known,
            self.shared.clone(),
            Some(Pool::default()),
        ));
        self.queues.insert(device, Arc::downgrade(&queue));
        queue
    }
}
