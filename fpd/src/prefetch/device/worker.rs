//! A thread that serves one disk's requests.

use std::sync::Arc;
use std::time::Instant;

use super::audit::Piece;
use super::fetch;
use super::isolated::Reader;
use super::queue::{DeviceQueue, Turn, TurnResources};
use super::serving::Serving;
use crate::engine::{Inspection, Need, Purpose};
use crate::prefetch::disks::Load;
use crate::prefetch::payoff::Cache;
use crate::prefetch::shared::Shared;
use crate::prefetch::sys::thread::{DiskUsage, set_idle_priority};
use crate::prefetch::{Answer, Found, Outcome, Requester, Skip};

pub fn run(queue: &Arc<DeviceQueue>) {
    let mut reader = Reader::default();
    let mut last = TurnResources::default();
    // A thread inherits the priority of the one that started it.
    let mut idle_priority = None;
    while let Some((turn, resources)) = queue.next(last) {
        last = match turn {
            Turn::Audit(pieces) => {
                check(queue, pieces);
                resources
            }
            Turn::Serve(requester, work) => {
                let idle = requester.purpose == Purpose::Idle;
                if idle_priority.replace(idle) != Some(idle) {
                    set_idle_priority(idle);
                }
                let mut serving = Serving::new(queue.clone(), requester, work, resources);
                let found = serve(queue, &mut serving, &mut reader);
                let result = found.map(|found| answer(queue, &serving, found));
                serving.end(result)
            }
        };
    }
}

fn serve(queue: &DeviceQueue, serving: &mut Serving, reader: &mut Reader) -> Result<Found, Skip> {
    let Some(mut task) = serving.begin()? else { return Ok(Found::Nothing) };
    let route = serving.work.route.clone();
    // Only a file that is opened for its pages can have a lease, and asking takes a call.
    let opens = matches!(task.need, Need::Pages { .. });
    if opens || matches!(task.need, Need::Inspect(Inspection::Linking { .. })) {
        task.leased = queue.shared.leases.list().on(&route.context.mount, &route.layers);
    }
    if matches!(task.need, Need::Inspect(_)) {
        let before = Some((DiskUsage::now(), Instant::now()));
        let found = if queue.remote.is_some() { reader.inspect(&task) } else { task.inspect() };
        report_lookup(serving, before);
        return found;
    }
    let took = match &queue.remote {
        None => {
            make_room(queue, &serving.requester, task.need.bytes());
            let observable = !task.context.mount.bypasses_page_cache();
            let mut before = Some((DiskUsage::now(), Instant::now()));
            let served = task.serve(|missing| {
                report_lookup(serving, before.take());
                serving.approve(missing, observable)
            });
            report_lookup(serving, before);
            served?
        }
        Some(mount) => {
            let mut cache = Cache::Kernel;
            // A snapshotter keeps what it has fetched, and a check would hold up all workers.
            if opens && mount.snapshotter.is_none() {
                cache = queue.shared.payoffs.of(mount).judge(|| reader.check_cache(&task))?;
            }
            let took =
                reader.serve(&task, |missing| serving.approve(missing, cache == Cache::Kernel));
            serving.note_fetched(took.unwrap_or_default());
            took?
        }
    };
    serving.note_served(took, || route.disk.totals());
    Ok(Found::Nothing)
}

/// Tells the guesser of a request of its own, unless further turns follow.
fn answer(queue: &DeviceQueue, Serving { requester, work, .. }: &Serving, found: Found) {
    if requester.purpose == Purpose::Guess && !work.is_read() {
        let disk = Some((work.route.context.mount.dev, queue.disk.record_for_guesses()));
        queue.shared.answer(requester, Answer { key: work.request.key, disk, found: Ok(found) });
    }
}

/// Drops about so many bytes behind a launch that reads more than its cgroup's memory holds.
fn make_room(queue: &DeviceQueue, requester: &Requester, mut bytes: u64) {
    let Shared { limiter, leases, .. } = &*queue.shared;
    let cgroups = requester.limits.too_small_for(requester.planned_bytes());
    while bytes > 0 && !cgroups.is_empty() {
        let in_use = *requester.limits.in_use.lock();
        let Some(piece) = limiter.window.lock().take_used(&cgroups, in_use) else { return };
        bytes = bytes.saturating_sub(piece.pages.bytes());
        let leased = leases.list().on(&piece.context.mount, &piece.layers);
        if let Ok(gone) = fetch::drop_piece(&piece, &leased) {
            limiter.release(&piece, &gone);
        }
    }
}

/// `before` is from the start of the lookup, unless that has been reported already.
fn report_lookup(serving: &Serving, before: Option<(DiskUsage, Instant)>) {
    if let Some((usage, start)) = before {
        let (bytes, reads) = usage.reads_since();
        serving.note_lookup(Load { requests: reads.into(), bytes }, start.elapsed());
    }
}

/// Reports which of these pages have been evicted.
fn check(queue: &DeviceQueue, mut pieces: Vec<Piece>) {
    let mut found_evicted = false;
    pieces.retain_mut(|piece| {
        let leased = queue.shared.leases.list().on(&piece.route.context.mount, &piece.route.layers);
        let Ok(evicted) =
            fetch::missing_now(&piece.route.context, &piece.path, piece.ino, &piece.pages, &leased)
        else {
            return false;
        };
        if !evicted.is_empty() {
            found_evicted = true;
            evicted.ranges().iter().for_each(|&range| _ = piece.pages.remove(range));
            let launch = piece.requester.launch;
            queue.shared.report(Outcome::Evicted { launch, file: piece.file, pages: evicted });
        }
        !piece.pages.is_empty()
    });
    queue.finish_audit(pieces, found_evicted);
}
