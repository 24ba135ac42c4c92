//! Reads a whole plan with as much in flight as the disks take, for a boot.
//!
//! A launch shares its disk with other work, so its queue starts shallow and adapts. A boot on a slow
//! volume waits for nothing but these files, and every round trip that is spent adapting delays it.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering};
use std::thread;
use std::time::{Duration, Instant};

use foldhash::{HashMap, HashSet};

use super::device::fetch::{Grant, Missing, Task};
use super::sys::credentials::Credentials;
use super::sys::disk::Disk;
use super::sys::leases::Leases;
use super::sys::mounts::Mounts;
use super::sys::open::LookupContext;
use super::{Budget, Limits};
use crate::engine::Batch;
use crate::text::parent;

/// Pages are read in the background, so a thread waits only for folders and inodes.
const THREADS: usize = 64;
const STACK_BYTES: usize = 256 << 10;
/// The most that a request may read when it goes ahead of its turn.
const SMALL_BYTES: u64 = 512 << 10;

/// Reads at most `per_user` bytes for each user and `in_all` together, and returns how many it read.
/// Mounts that could hang are left out, even those that are opted in.
pub fn read(batches: Vec<Batch>, limits: &Limits, per_user: u64, in_all: u64) -> u64 {
    let mut tasks = tasks(batches, limits, per_user);
    open_folders_first(&mut tasks, |(task, _)| (&task.path, task.need.bytes()));
    let next = AtomicUsize::new(0);
    let read = AtomicU64::new(0);
    let start = Instant::now();
    let in_all = Budget::new(in_all);
    let work = || {
        while let Some((task, budget)) = tasks.get(next.fetch_add(1, Ordering::Relaxed)) {
            // What is gone or forbidden by now is no error.
            let _ = task.serve(|Missing { pages, .. }| {
                budget.take(pages.bytes())?;
                in_all.take(pages.bytes())?;
                let before = read.fetch_add(pages.bytes(), Ordering::Relaxed);
                let due = before as f64 / limits.bytes_per_second.max(1) as f64;
                thread::sleep(Duration::from_secs_f64(due).saturating_sub(start.elapsed()));
                Ok(Some(Grant { pages, wait: false }))
            });
        }
    };
    thread::scope(|scope| {
        for _ in 0..THREADS.min(tasks.len()) {
            // Fewer threads do the same work.
            let _ = thread::Builder::new().stack_size(STACK_BYTES).spawn_scoped(scope, work);
        }
    });
    read.into_inner()
}

fn tasks(batches: Vec<Batch>, limits: &Limits, per_user: u64) -> Vec<(Task, Budget)> {
    let Some(mounts) = Mounts::of("/proc/self") else { return Vec::new() };
    let leases = Leases::default().list();
    let mut users = HashMap::default();
    let mut places = HashMap::default();
    let mut tasks = Vec::new();
    for Batch { actor, requests, .. } in batches {
        let (credentials, budget) = users
            .entry(actor.uid)
            .or_insert_with(|| (Credentials::of(actor.uid, 0), Budget::new(per_user)));
        for request in requests {
            let Some(mount) = mounts.locate_local(&request.path, &limits.mounts) else { continue };
            let (context, chunk_pages) = places.entry((actor.uid, mount.id)).or_insert_with(|| {
                let context = LookupContext::in_own_root(credentials.clone(), mount.clone());
                (Arc::new(context), Disk::under(mount, Some(&mounts)).chunk_pages)
            });
            let task = Task {
                context: context.clone(),
                path: request.path,
                need: request.need,
                first_page: 0,
                leased: leases.on(mount, &[]),
                chunk_pages: *chunk_pages,
                block_pages: 1,
                wants_position: false,
                lazy_unit_pages: None,
            };
            tasks.push((task, budget.clone()));
        }
    }
    tasks
}

/// Moves the first small request of each folder to the front, and otherwise keeps the order of need.
///
/// Neighbours in that order mostly share a folder, so all threads would wait for the same block. One
/// lookup in a folder fetches its entries and the inodes around, which unblocks the rest.
fn open_folders_first<T>(tasks: &mut Vec<T>, describe: impl Fn(&T) -> (&Arc<[u8]>, u64)) {
    let mut folders: HashSet<Vec<u8>> = HashSet::default();
    let (first, rest): (Vec<T>, Vec<T>) = tasks.drain(..).partition(|task| {
        let (path, bytes) = describe(task);
        let folder = parent(path);
        bytes <= SMALL_BYTES && !folders.contains(folder) && folders.insert(folder.to_vec())
    });
    tasks.extend(first.into_iter().chain(rest));
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn one_small_request_of_each_folder_goes_first_and_the_rest_keep_their_order() {
        let plan = [
            ("/a/1", 0),
            ("/a/2", 0),
            ("/b/large", 1 << 30),
            ("/b/1", 0),
            ("/a/3", 0),
            ("/c/1", 0),
        ];
        let mut tasks: Vec<(Arc<[u8]>, u64)> =
            plan.iter().map(|(path, bytes)| (path.as_bytes().into(), *bytes)).collect();

        open_folders_first(&mut tasks, |(path, bytes)| (path, *bytes));

        let paths: Vec<_> = tasks.iter().map(|(path, _)| String::from_utf8_lossy(path)).collect();
        assert_eq!(paths, ["/a/1", "/b/1", "/c/1", "/a/2", "/b/large", "/a/3"]);
    }
}
