//! Finds the mount of each request, and hands it to that device's lane.

use std::sync::Arc;
use std::sync::mpsc::{Receiver, SyncSender, sync_channel};
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use foldhash::HashMap;
use hashlink::LruCache;

use super::credentials::Credentials;
use super::job::{Shared, Skip, Ticket};
use super::lane::{Job, Lane};
use super::mounts::{Mount, MountRules, Mounts, Tables};
use super::open::Place;
use crate::engine::{LaunchId, Purpose, Request};

const MAX_BATCHES: usize = 4096;
/// Devices that can have work at once. Requests for a further one are skipped.
const MAX_LANES: usize = 16;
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

type Route = Result<(Arc<Place>, Arc<Lane>), Skip>;

/// Jobs on their way to their lanes.
#[derive(Default)]
struct Parcels(Vec<(Arc<Lane>, Vec<Job>)>);

impl Parcels {
    fn add(&mut self, lane: Arc<Lane>, job: Job) {
        match self.0.iter_mut().find(|(known, _)| Arc::ptr_eq(known, &lane)) {
            Some((_, jobs)) if jobs.len() >= PARCEL => {
                lane.push(std::mem::replace(jobs, vec![job]))
            }
            Some((_, jobs)) => jobs.push(job),
            None => self.0.push((lane, vec![job])),
        }
    }

    fn deliver(self) {
        self.0.into_iter().for_each(|(lane, jobs)| lane.push(jobs));
    }
}

struct Router {
    shared: Arc<Shared>,
    lanes: HashMap<(u64, bool), Arc<Lane>>,
    views: LruCache<LaunchId, Arc<View>>,
    tables: Tables,
}

pub fn start(shared: Arc<Shared>) -> Result<SyncSender<(Arc<Ticket>, Vec<Request>)>> {
    let (sender, batches) = sync_channel(MAX_BATCHES);
    let router = Router {
        shared,
        lanes: HashMap::default(),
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
    fn run(mut self, batches: Receiver<(Arc<Ticket>, Vec<Request>)>) {
        for (ticket, requests) in batches {
            self.route(&ticket, requests);
        }
    }

    fn route(&mut self, ticket: &Arc<Ticket>, requests: Vec<Request>) {
        let (view, limits) = (self.view(ticket), self.shared.limits());
        let mut routes: HashMap<u64, Route> = HashMap::default();
        let mut holds = Vec::new();
        let mut parcels = Parcels::default();
        for request in requests {
            let queued = view.as_ref().ok_or(Skip::Dropped).and_then(|view| {
                self.shared.admits(ticket, request.key)?;
                let (mount, remote) = view.mounts.locate(&request.path, &limits.mounts)?;
                let (place, lane) = routes
                    .entry(mount.id)
                    .or_insert_with(|| {
                        let (root, credentials) = (view.root.clone(), view.credentials.clone());
                        let place = Place {
                            root,
                            at_home: !ticket.actor.foreign,
                            credentials,
                            mount: mount.clone(),
                        };
                        let remote = self.has_remote_layer(mount, &limits.mounts)? || remote;
                        let lane = self.lane(&place, remote, ticket.purpose)?;
                        holds.extend((ticket.purpose != Purpose::Launch).then(|| lane.hold()));
                        Ok((Arc::new(place), lane))
                    })
                    .clone()?;
                parcels.add(lane, Job::new(ticket.clone(), place, request));
                Ok(())
            });
            if let Err(reason) = queued {
                self.shared.refuse(ticket, reason);
            }
        }
        parcels.deliver();
    }

    fn view(&mut self, ticket: &Ticket) -> Option<Arc<View>> {
        if let Some(view) =
            self.views.get(&ticket.launch).filter(|view| view.taken.elapsed() < VIEW_LIFE)
        {
            return Some(view.clone());
        }
        let actor = &ticket.actor;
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
        self.views.insert(ticket.launch, view.clone());
        Some(view)
    }

    /// Layers are named as the host sees them, also for a container's root.
    fn has_remote_layer(&mut self, mount: &Mount, rules: &MountRules) -> Result<bool, Skip> {
        let ours = (!mount.layers.is_empty()).then(|| self.tables.of("/proc/self")).flatten();
        ours.map_or(Ok(false), |ours| ours.has_remote_layer(mount, rules))
    }

    fn lane(&mut self, place: &Place, remote: bool, purpose: Purpose) -> Result<Arc<Lane>, Skip> {
        // A lane that no worker holds is dropped, since its device number may name another disk now.
        self.lanes.retain(|_, lane| Arc::strong_count(lane) > 1);
        let key = (place.mount.dev, remote);
        if self.lanes.len() >= MAX_LANES && !self.lanes.contains_key(&key) {
            self.lanes.extract_if(|_, lane| lane.retire()).next().ok_or(Skip::QueueFull)?;
        }
        let lane = self
            .lanes
            .entry(key)
            .or_insert_with(|| Arc::new(Lane::new(&place.mount, remote, self.shared.clone())));
        match purpose {
            Purpose::Idle if remote => Err(Skip::Filesystem),
            Purpose::Idle if lane.disk.may_be_asleep(&self.shared.awake.lock().clone()) => {
                Err(Skip::DiskAsleep)
            }
            _ => Ok(lane.clone()),
        }
    }
}
