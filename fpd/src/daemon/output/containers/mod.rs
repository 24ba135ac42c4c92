//! The pod, name and image of the containers that have started programs.
//!
//! The probes tell only a container's id. The rest is in the runtime's files, which go when the
//! container does. So a thread reads them at the container's first exec, and the names are kept.

mod records;

use std::collections::VecDeque;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::mpsc::{self, SyncSender};
use std::time::Duration;

use foldhash::{HashMap, HashSet};
use parking_lot::Mutex;

use crate::container_names::ContainerNames as Names;

/// The latest so many containers keep their names: a node runs a few hundred at a time.
const KEPT: usize = 4096;
/// Containers that start while so many wait for the thread are asked for at their next exec.
const WAITING: usize = 256;
/// Any user can make cgroups that look like containers. This bounds what looking for them costs.
const PAUSE: Duration = Duration::from_millis(20);

/// What has been found, by unit.
#[derive(Clone, Default)]
pub struct Directory(Arc<Mutex<Table>>);

#[derive(Default)]
struct Table {
    names: HashMap<String, Names>,
    oldest_first: VecDeque<String>,
}

impl Directory {
    pub fn names_of(&self, unit: Option<&str>) -> Option<Names> {
        let unit = unit?;
        self.0.lock().names.get(unit).cloned()
    }

    fn insert(&self, unit: String, names: Names) {
        let Table { names: all, oldest_first } = &mut *self.0.lock();
        if all.insert(unit.clone(), names).is_none() {
            oldest_first.push_back(unit);
        }
        if oldest_first.len() > KEPT {
            oldest_first.pop_front().and_then(|oldest| all.remove(&oldest));
        }
    }
}

/// The event loop's side, which never waits for a file.
pub struct Containers {
    directory: Directory,
    root: PathBuf,
    asked: HashSet<Arc<[u8]>>,
    /// The thread starts with the first container.
    queue: Option<SyncSender<String>>,
}

impl Default for Containers {
    fn default() -> Self {
        Self::under("/".into())
    }
}

impl Containers {
    fn under(root: PathBuf) -> Self {
        Self { directory: Directory::default(), root, asked: HashSet::default(), queue: None }
    }

    /// Empty for all but root: only root can read the runtimes' files, and any user can give a
    /// cgroup the name of another's container.
    pub fn directory_for(&self, uid: u32) -> Directory {
        if uid == 0 { self.directory.clone() } else { Directory::default() }
    }

    /// Has the names looked up, if `unit` is a container that has not been seen.
    pub fn notice(&mut self, unit: &Arc<[u8]>) {
        if !unit.contains(&b':') || self.asked.contains(unit) {
            return;
        }
        if self.asked.len() >= KEPT {
            self.asked.clear();
        }
        let queue = self.queue.get_or_insert_with(|| start(&self.root, &self.directory));
        if queue.try_send(String::from_utf8_lossy(unit).into_owned()).is_ok() {
            self.asked.insert(unit.clone());
        }
    }
}

fn start(root: &std::path::Path, directory: &Directory) -> SyncSender<String> {
    let (queue, units) = mpsc::sync_channel::<String>(WAITING);
    let (root, directory) = (root.to_owned(), directory.clone());
    let look_up = move || {
        for unit in units {
            let id = unit.rsplit(':').next().unwrap_or_default();
            if let Some(names) = records::find(&root, id) {
                directory.insert(unit, names);
            }
            std::thread::sleep(PAUSE);
        }
    };
    if let Err(error) = std::thread::Builder::new().name("fpd-names".into()).spawn(look_up) {
        tracing::warn!("containers will be shown by their ids alone: {error}");
    }
    queue
}

#[cfg(test)]
mod tests;
