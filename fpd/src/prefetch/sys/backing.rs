//! The mounts that really hold an overlay's files, and whether they may be read.
//!
//! mountinfo names an overlay's layers as its mounter saw them, and does not say who that was. A
//! container's root was mounted on the host, but a sandbox or a container inside a container mounts
//! its own. So each layer is looked for in several processes' mounts.

use std::borrow::Borrow;
use std::sync::Arc;

use super::layers::{self, Search};
use super::mounts::{Mount, MountRules, Mounts};
use super::snapshotter::Snapshotter;
use crate::engine::is_under;
use crate::prefetch::Skip;

/// The kernel stacks at most two overlays. Names can still lead in a circle.
const MAX_DEPTH: usize = 2;

#[derive(Clone, Default)]
pub struct Backing {
    /// Each once, the lower layers' first. None of them is an overlay.
    pub mounts: Vec<Arc<Mount>>,
    /// A network, FUSE or lazily loaded mount under any layer. If a layer could not be found, the
    /// overlay itself stands for it.
    pub remote: Option<Arc<Mount>>,
}

impl Backing {
    /// `tables` has the daemon's own mounts last. Fails if, going by any of them, a layer lies or
    /// may lie on a mount that needs an opt-in and has none.
    pub fn of(
        mount: &Arc<Mount>,
        tables: &[impl Borrow<Mounts>],
        rules: &MountRules,
    ) -> Result<Self, Skip> {
        let tables = tables.iter().map(Borrow::borrow).collect();
        let mut survey = Survey { tables, rules, backing: Self::default() };
        survey.add(mount, 0)?;
        Ok(survey.backing)
    }

    /// The devices of its mounts.
    pub fn devices(&self) -> Vec<u64> {
        self.mounts.iter().map(|mount| mount.dev).collect()
    }
}

struct Survey<'a> {
    tables: Vec<&'a Mounts>,
    rules: &'a MountRules,
    backing: Backing,
}

impl<'a> Survey<'a> {
    fn add(&mut self, mount: &'a Arc<Mount>, depth: usize) -> Result<(), Skip> {
        if mount.kind != "overlay" {
            if self.backing.mounts.iter().all(|known| known.dev != mount.dev) {
                self.backing.mounts.push(mount.clone());
            }
            return Ok(());
        }
        if depth == MAX_DEPTH {
            return Ok(());
        }
        let store = self.store_of(mount);
        let mut searches: Vec<_> = self.tables.iter().map(|it| Search::new(it, mount)).collect();
        let mut find = |path: &[u8]| -> Vec<_> {
            searches.iter_mut().filter_map(|search| search.mount_of(path)).collect()
        };
        // Layers are many, and lie on few mounts.
        let mut below: Vec<&Arc<Mount>> = Vec::new();
        let mut has_unknown_layer = false;
        for layer in &mount.layers {
            let mut candidates = find(layer);
            if candidates.is_empty() {
                let moved = store.and_then(|store| layers::in_store(store, layer));
                candidates = moved.map(|path| find(&path)).unwrap_or_default();
            }
            candidates.iter().try_for_each(|found| self.admit_layer(found))?;
            has_unknown_layer |= candidates.is_empty();
            let nearest = candidates.into_iter().max_by_key(|found| found.point.len());
            let new = nearest.filter(|found| below.iter().all(|known| known.dev != found.dev));
            below.extend(new);
        }
        if has_unknown_layer {
            self.admit_unknown_layer(mount, store)?;
        }
        below.into_iter().try_for_each(|mount| self.add(mount, depth + 1))
    }

    /// Docker can name even the upper folder relatively, but mounts the overlay in its store.
    fn store_of(&self, overlay: &'a Mount) -> Option<&'a [u8]> {
        let copies = self.all_mounts().filter(|mount| mount.dev == overlay.dev);
        let points = copies.map(|mount| &mount.point);
        overlay.upper.iter().chain(points).find_map(|path| layers::store_of(path))
    }

    fn admit_layer(&mut self, mount: &Arc<Mount>) -> Result<(), Skip> {
        if !mount.needs_opt_in() {
            return Ok(());
        }
        self.backing.remote.get_or_insert_with(|| mount.clone());
        self.rules.allows_as_layer(mount).then_some(()).ok_or(Skip::Filesystem)
    }

    /// Such a layer is read like a remote one, and only if every mount that could hold it may be.
    fn admit_unknown_layer(
        &mut self,
        overlay: &Arc<Mount>,
        store: Option<&[u8]>,
    ) -> Result<(), Skip> {
        // The daemon's own code is paged in from the system's folders, so nothing could be isolated
        // from them. Their layers were named in an initramfs or on a container's host.
        let ours = self.tables.last().into_iter().flat_map(|table| table.all());
        let mut systems = ours.filter(|it| matches!(&it.point[..], b"/" | b"/usr" | b"/etc"));
        if systems.any(|it| it.dev == overlay.dev) {
            return Ok(());
        }
        // containerd takes all of an overlay's layers from one snapshotter.
        if let Some(home) = store.and_then(|store| store.strip_suffix(b"/snapshots")) {
            // This one keeps plain folders beside the upper one.
            if home.ends_with(b"/io.containerd.snapshotter.v1.overlayfs") {
                return Ok(());
            }
            let is_its_own = |mount: &&Arc<Mount>| {
                mount.needs_opt_in() && is_under(&mount.point, home)
                    || mount.snapshotter == Some(Snapshotter::Gke)
            };
            let own: Vec<_> = self.all_mounts().filter(is_its_own).collect();
            if !own.is_empty() {
                return own.into_iter().try_for_each(|mount| self.admit_layer(mount));
            }
        }
        self.backing.remote.get_or_insert_with(|| overlay.clone());
        let mut suspects = self.all_mounts().filter(|mount| mount.has_server());
        let is_allowed =
            self.rules.opts_in(overlay) || suspects.all(|it| self.rules.allows_as_layer(it));
        is_allowed.then_some(()).ok_or(Skip::Filesystem)
    }

    fn all_mounts(&self) -> impl Iterator<Item = &'a Arc<Mount>> + use<'a> {
        self.tables.clone().into_iter().flat_map(Mounts::all)
    }
}

#[cfg(test)]
mod tests;
