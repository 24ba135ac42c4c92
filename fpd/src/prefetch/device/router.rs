//! Finds the mount of each request, and hands it to that device's device.

use std::sync::Arc;
use std::sync::mpsc::{Receiver, SyncSender, sync_channel};
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use foldhash::HashMap;
use hashlink::LruCache;

use super::queue::{DeviceQueue, Work};
use crate::engine::{LaunchId, Purpose, Request};
use crate::prefetch::sys::credentials::Credentials;
use crate::prefetch::sys::mounts::{Mount, MountRules, Mounts, Tables};
use crate::prefetch::sys::open::Place;
use crate::prefetch::work::{Requester, Shared, Skip};

const MAX_BATCHES: usize = 4096;
/// Devices that can have work at once. Requests for a further one are skipped.
const MAX_QUEUES: usize = 16;
/// A launch's mounts are read again after this long. Workers check the mount that they arrive at.
const VIEW_LIFE: Duration = Duration::from_millis(250);
const VIEWS: usize = 16;
/// Workers start on a long plan once this much of it is routed.
const PARCEL: usize = 256;

/// The world as one launch sees it.
struct View {
    root: String,
    mounts: Arc<Mounts>,
    credentials: Credentials,
    taken: Instant,
}

type Route = Result<(Arc<Place>, Arc<DeviceQueue>), Skip>;

/// Jobs on their way to their queues.
#[derive(Default)]
struct Parcels(Vec<(Arc<DeviceQueue>, Vec<Work>)>);

impl Parcels {
    fn add(&mut self, device: Arc<DeviceQueue>, work: Work) {
        match self.0.iter_mut().find(|(known, _)| Arc::ptr_eq(known, &device)) {
            Some((_, items)) if items.len() >= PARCEL => {
                device.push(std::mem::replace(items, vec![work]))
            }
            Some((_, items)) => items.push(work),
            None => self.0.push((device, vec![work])),
        }
    }

    fn deliver(self) {
        self.0.into_iter().for_each(|(device, items)| device.push(items));
    }
}

struct Router {
    shared: Arc<Shared>,
    queues: HashMap<(u64, bool), Arc<DeviceQueue>>,
    views: LruCache<LaunchId, Arc<View>>,
    tables: Tables,
}

pub fn start(shared: Arc<Shared>) -> Result<SyncSender<(Arc<Requester>, Vec<Request>)>> {
    let (sender, batches) = sync_channel(MAX_BATCHES);
    let router = Router {
        shared,
        queues: HashMap::default(),
        views: LruCache::new(VIEWS),
        tables: Tables::default(),
    };
    std::thread::Builder::new()
        .name("fpd-router".into())
        .spawn(|| router.run(batches))
        .context("cannot start a thread")?;
    Ok(sender)
}

impl Router {
    fn run(mut self, batches: Receiver<(Arc<Requester>, Vec<Request>)>) {
        for (requester, requests) in batches {
            self.route(&requester, requests);
        }
    }

    fn route(&mut self, requester: &Arc<Requester>, requests: Vec<Request>) {
        let (view, limits) = (self.view(requester), self.shared.limits());
        let mut routes: HashMap<u64, Route> = HashMap::default();
        let mut holds = Vec::new();
        let mut parcels = Parcels::default();
        for request in requests {
            let queued = view.as_ref().ok_or(Skip::Dropped).and_then(|view| {
                self.shared.admits(requester, request.key)?;
                let (mount, remote) = view.mounts.locate(&request.path, &limits.mounts)?;
                let (place, device) = routes
                    .entry(mount.id)
                    .or_insert_with(|| {
                        let (root, credentials) = (view.root.clone(), view.credentials.clone());
                        let place = Place {
                            root,
                            at_home: !requester.actor.foreign,
                            credentials,
                            mount: mount.clone(),
                        };
                        let remote = self.has_remote_layer(mount, &limits.mounts)? || remote;
                        let device = self.device(&place, remote, requester.purpose)?;
                        holds.extend((requester.purpose != Purpose::Launch).then(|| device.hold()));
                        Ok((Arc::new(place), device))
                    })
                    .clone()?;
                parcels.add(device, Work::new(requester.clone(), place, request));
                Ok(())
            });
            if let Err(reason) = queued {
                self.shared.refuse(requester, reason);
            }
        }
        parcels.deliver();
    }

    fn view(&mut self, requester: &Requester) -> Option<Arc<View>> {
        if let Some(view) =
            self.views.get(&requester.launch).filter(|view| view.taken.elapsed() < VIEW_LIFE)
        {
            return Some(view.clone());
        }
        let actor = &requester.actor;
        let mut of = |process: String| Some((self.tables.of(&process)?, format!("{process}/root")));
        let theirs = (actor.pid != 0).then(|| of(format!("/proc/{}", actor.pid))).flatten();
        let (mounts, root) =
            theirs.or_else(|| (!actor.foreign).then(|| of("/proc/self".into())).flatten())?;
        let view = Arc::new(View {
            root,
            mounts,
            credentials: Credentials::of(actor.uid, actor.pid),
            taken: Instant::now(),
        });
        self.views.insert(requester.launch, view.clone());
        Some(view)
    }

    /// Layers are named as the host sees them, also for a container's root.
    fn has_remote_layer(&mut self, mount: &Mount, rules: &MountRules) -> Result<bool, Skip> {
        let ours = (!mount.layers.is_empty()).then(|| self.tables.of("/proc/self")).flatten();
        ours.map_or(Ok(false), |ours| ours.has_remote_layer(mount, rules))
    }

    fn device(
        &mut self,
        place: &Place,
        remote: bool,
        purpose: Purpose,
    ) -> Result<Arc<DeviceQueue>, Skip> {
        // A device that no worker holds is dropped, since its device number may name another disk now.
        self.queues.retain(|_, device| Arc::strong_count(device) > 1);
        let key = (place.mount.dev, remote);
        if self.queues.len() >= MAX_QUEUES && !self.queues.contains_key(&key) {
            self.queues.extract_if(|_, device| device.retire()).next().ok_or(Skip::QueueFull)?;
        }
        let device = self.queues.entry(key).or_insert_with(|| {
            Arc::new(DeviceQueue::new(&place.mount, remote, self.shared.clone()))
        });
        match purpose {
            Purpose::Idle if remote => Err(Skip::Filesystem),
            Purpose::Idle if device.disk.may_be_asleep(&self.shared.awake.lock().clone()) => {
                Err(Skip::DiskAsleep)
            }
            _ => Ok(device.clone()),
        }
    }
}
