//! Stands in for the router and the workers' threads in a simulation.
//!
//! The queue, the pacer, the limits and each decision of [`Serving`] are the daemon's own. Where a
//! thread would block in the kernel, a turn is put aside until the modelled kernel says.

#![forbid(unsafe_code, clippy::disallowed_methods, clippy::disallowed_types)]

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::mpsc::{Receiver, sync_channel};
use std::time::Duration;

use foldhash::HashMap;

use super::backlog::{Route, Work};
use super::fetch::{Grant, Missing, Task};
use super::queue::{DeviceQueue, Turn, TurnResources};
use super::router::{MAX_BATCHES, Message};
use super::serving::Serving;
use crate::clock::{Clock, Moment, SimulatedClock};
use crate::engine::{Need, PageRange, PageSet};
use crate::prefetch::disks::{DiskRecord, Load};
use crate::prefetch::shared::{Limits, Shared};
use crate::prefetch::sys::credentials::Credentials;
use crate::prefetch::sys::disk::Disk;
use crate::prefetch::sys::open::LookupContext;
use crate::prefetch::{Prefetcher, Requester, Skip};
use crate::tuning::Tuning;

/// The workers share one processor. It takes this long for a turn, and for each page that is read.
const TURN_CPU: Duration = Duration::from_micros(25);
const PAGE_CPU: Duration = Duration::from_nanos(500);

/// A file of the modelled kernel.
pub struct Inode {
    pub id: usize,
    pub ino: u64,
    pub size: u64,
    pub mtime: i64,
}

/// A call has to wait for the disk, and is to be made again then.
#[derive(Clone, Copy)]
pub struct Stall {
    pub until: Moment,
    /// The reads that it has started itself.
    pub load: Load,
}

/// The system calls that a worker makes.
pub trait ModelledKernel {
    /// Looks up a path, which may be under a foreign root. Gives a file only where pages are needed.
    fn find(
        &mut self,
        path: (&Arc<[u8]>, bool),
        need: &Need,
        now: Moment,
    ) -> Result<Option<Inode>, Stall>;
    /// The given pages that are neither cached nor on their way.
    fn missing(&self, inode: &Inode, pages: &PageSet) -> PageSet;
    /// Returns when the last of the pages arrives.
    fn will_need(&mut self, inode: &Inode, pages: PageRange, now: Moment) -> Moment;
    /// All that the disk has been asked for.
    fn totals(&self) -> Load;
}

pub struct Geometry {
    pub readahead_pages: u32,
    pub request_pages: u32,
}

struct Worker {
    serving: Serving,
    stage: Stage,
}

enum Stage {
    Starting,
    /// Since when, and what that has read.
    LookingUp(Task, Moment, Load),
    /// It waits for its batch, which it sent then.
    Reading(Moment),
}

pub struct SimulatedWorkers {
    messages: Receiver<Message>,
    queue: Arc<DeviceQueue>,
    route: Arc<Route>,
    /// By when each goes on, and then in the order of their putting aside.
    waiting: BTreeMap<(Moment, u64), Worker>,
    put_aside: u64,
    processor_free_at: Moment,
    pub turns: u64,
    pub read_bytes: u64,
    pub requested: HashMap<Arc<[u8]>, Vec<Need>>,
}

impl SimulatedWorkers {
    /// With the prefetcher that sends to them. Everything lies on one disk, of this `record`.
    pub fn start(
        (limits, tuning): (Limits, Tuning),
        clock: SimulatedClock,
        record: DiskRecord,
        Geometry { readahead_pages, request_pages }: Geometry,
    ) -> (Prefetcher, Self) {
        let shared = Arc::new(Shared::new(limits, Clock::Simulated(clock), tuning));
        let known = shared.disks.named("modelled");
        known.lock().record = record;
        let context = Arc::new(LookupContext::in_own_root(Credentials::of(0, 0), Arc::default()));
        let disk = Arc::new(Disk::with_sizes(Some(readahead_pages * 4), Some(request_pages * 4)));
        let (sender, messages) = sync_channel(MAX_BATCHES);
        let workers = Self {
            messages,
            queue: Arc::new(DeviceQueue::new(None, known, shared.clone(), None)),
            route: Arc::new(Route { context, disk, layers: Vec::new(), sweeps: false }),
            waiting: BTreeMap::new(),
            put_aside: 0,
            processor_free_at: Moment::default(),
            turns: 0,
            read_bytes: 0,
            requested: HashMap::default(),
        };
        (Prefetcher::sending_to(sender, shared), workers)
    }

    /// When [`Self::run`] next has something to do, unless requests come first.
    pub fn next_due(&self) -> Option<Moment> {
        let worker = self.waiting.first_key_value().map(|(&(at, _), _)| at);
        worker.into_iter().chain(self.queue.next_due()).min()
    }

    /// Does all that is due by the clock.
    pub fn run(&mut self, kernel: &mut impl ModelledKernel) {
        let now = self.queue.now();
        while let Ok(message) = self.messages.try_recv() {
            self.route(message, now);
        }
        while let Some(entry) = self.waiting.first_entry().filter(|entry| entry.key().0 <= now) {
            let mut worker = entry.remove();
            match self.advance(&mut worker, kernel, now) {
                Ok(Some(until)) => self.put_aside(worker, until),
                ended => self.queue.end_turn(worker.serving.end(ended.map(drop))),
            }
        }
        let mut resources = TurnResources::default();
        while let Some(turn) = self.queue.try_turn(&mut resources) {
            let resources = std::mem::take(&mut resources);
            match turn {
                Turn::Serve(requester, work) => {
                    self.turns += 1;
                    let serving = Serving::new(self.queue.clone(), requester, work, resources);
                    let ready_at = self.compute(TURN_CPU, now);
                    self.put_aside(Worker { serving, stage: Stage::Starting }, ready_at);
                }
                // The modelled cache evicts nothing.
                Turn::Audit(pieces) => {
                    self.queue.finish_audit(pieces, false);
                    self.queue.end_turn(resources);
                }
            }
        }
    }

    fn route(&mut self, message: Message, now: Moment) {
        let Self { queue, route, requested, .. } = self;
        match message {
            Message::Identify { device, .. } => {
                queue.shared.disks.found_under(device, Ok(queue.disk.clone()), now)
            }
            Message::Serve(requester, requests) => {
                let work = requests.into_iter().map(|request| {
                    requested.entry(request.path.clone()).or_default().push(request.need.clone());
                    Work::new(route.clone(), request)
                });
                queue.push(&requester, work.collect());
            }
        }
    }

    /// Returns until when the worker waits, unless its turn is over.
    fn advance(
        &mut self,
        Worker { serving, stage }: &mut Worker,
        kernel: &mut impl ModelledKernel,
        now: Moment,
    ) -> Result<Option<Moment>, Skip> {
        if matches!(stage, Stage::Starting) {
            let Some(task) = serving.begin()? else { return Ok(None) };
            *stage = Stage::LookingUp(task, now, Load::default());
        }
        let took = match stage {
            Stage::Starting => None,
            Stage::Reading(sent) => Some(now - *sent),
            Stage::LookingUp(task, since, load) => {
                let Requester { actor, .. } = &*serving.requester;
                let inode = match kernel.find((&task.path, actor.foreign), &task.need, now) {
                    Ok(inode) => inode,
                    Err(stall) => {
                        *load += stall.load;
                        return Ok(Some(stall.until));
                    }
                };
                serving.note_lookup(*load, now - *since);
                if let Some(inode) = inode
                    && let Some(arrival) = self.read(serving, task, &inode, kernel, now)?
                {
                    *stage = Stage::Reading(now);
                    return Ok(Some(arrival));
                }
                None
            }
        };
        serving.note_served(took, || Some(kernel.totals()));
        Ok(None)
    }

    /// Returns when the pages arrive, if the worker is to wait for that.
    fn read(
        &mut self,
        serving: &mut Serving,
        task: &Task,
        inode: &Inode,
        kernel: &mut impl ModelledKernel,
        now: Moment,
    ) -> Result<Option<Moment>, Skip> {
        let Inode { ino, size, mtime, .. } = *inode;
        let wanted = task.wanted(size, mtime);
        let (pages, gaps) = task.missing(&wanted, size, |pages| kernel.missing(inode, pages));
        if pages.is_empty() {
            return Ok(None);
        }
        let missing = Missing { pages, gaps, ino, size, unit_pages: 1, position: None };
        let Some(Grant { pages, wait }) = serving.approve(missing, true)? else { return Ok(None) };
        self.read_bytes += pages.bytes();
        self.compute(PAGE_CPU * pages.count(), now);
        let arrivals = task.chunks(&pages).map(|chunk| kernel.will_need(inode, chunk, now));
        Ok(arrivals.max().filter(|_| wait))
    }

    /// Returns when the processor is done with that.
    fn compute(&mut self, time: Duration, now: Moment) -> Moment {
        self.processor_free_at = self.processor_free_at.max(now) + time;
        self.processor_free_at
    }

    fn put_aside(&mut self, worker: Worker, until: Moment) {
        self.put_aside += 1;
        self.waiting.insert((until, self.put_aside), worker);
    }
}
