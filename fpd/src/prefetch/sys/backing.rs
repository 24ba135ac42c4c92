//! The mounts that really hold an overlay's files.
//!
//! mountinfo names an overlay's layers as its mounter saw them, and does not say who that was. A
//! container's root was mounted on the host, but a sandbox or a container inside a container mounts
//! its own. So each layer is looked for in several processes' mounts.

use std::sync::Arc;

use super::mounts::{Mount, MountRules, Mounts};
use crate::prefetch::Skip;

/// The kernel stacks at most two overlays. Names can still lead in a circle, as when an overlay is
/// mounted over its own layer.
const MAX_DEPTH: usize = 2;

#[derive(Clone, Default)]
pub struct Backing {
    /// Each once, the lower layers' first. None of them is an overlay.
    pub mounts: Vec<Arc<Mount>>,
    /// A network or FUSE mount under any layer.
    pub remote: Option<Arc<Mount>>,
}

impl Backing {
    /// `tables` has the daemon's own mounts last. Fails if, going by any of them, a layer lies on a
    /// mount that needs an opt-in and has none.
    pub fn of(
        mount: &Arc<Mount>,
        tables: &[Arc<Mounts>],
        rules: &MountRules,
    ) -> Result<Self, Skip> {
        let mut backing = Self::default();
        backing.add(mount, tables, rules, 0)?;
        Ok(backing)
    }

    fn add(
        &mut self,
        mount: &Arc<Mount>,
        tables: &[Arc<Mounts>],
        rules: &MountRules,
        depth: usize,
    ) -> Result<(), Skip> {
        if mount.kind != "overlay" && self.mounts.iter().all(|known| known.dev != mount.dev) {
            self.mounts.push(mount.clone());
        }
        // Layers are many, and lie on few mounts.
        let mut below: Vec<&Arc<Mount>> = Vec::new();
        for layer in mount.layers.iter().filter(|_| depth < MAX_DEPTH) {
            let mut candidates = Vec::new();
            for table in tables {
                let location = table.walk(layer, rules)?;
                self.remote = self.remote.take().or(location.remote.cloned());
                candidates.extend(Some(location.mount).filter(|found| found.dev != mount.dev));
            }
            // Any path lies on the root of a table that knows nothing of it.
            let nearest = candidates.into_iter().max_by_key(|found| found.point.len());
            let new = nearest.filter(|found| below.iter().all(|known| known.dev != found.dev));
            below.extend(new);
        }
        below.into_iter().try_for_each(|mount| self.add(mount, tables, rules, depth + 1))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const HOST: &str = "1 0 8:1 / / rw - ext4 /dev/sda1 rw
2 1 8:17 / /var/lib rw - xfs /dev/sdb1 rw
3 1 0:32 / /srv rw - fuse.sshfs me@host: rw";

    /// Of the overlay at `/o` in a container that has these further mounts.
    fn backing(mounts: &str, opted_in: &str) -> Result<(Vec<u64>, Option<u64>), Skip> {
        let container =
            format!("10 0 0:40 / / rw - overlay o lowerdir=/var/lib/a:/var/lib/b\n{mounts}");
        let tables = [&*container, HOST].map(|text| Arc::new(Mounts::listed(text.as_bytes())));
        let rules = MountRules { opted_in: vec![opted_in.into()], ..MountRules::default() };
        let backing = Backing::of(tables[0].locate(b"/o/file", &rules)?.mount, &tables, &rules)?;
        Ok((backing.mounts.iter().map(|it| it.id).collect(), backing.remote.map(|it| it.id)))
    }

    #[test]
    fn a_containers_root_and_an_overlay_on_a_volume_in_it_lie_on_the_hosts_disk() {
        assert_eq!(backing("", "/none"), Ok((vec![2], None)));
        let nested = "11 10 0:41 / /one rw - overlay o lowerdir=/var/lib/c:relative
12 10 0:42 / /o rw - overlay o lowerdir=/one/a,upperdir=/one/b";
        assert_eq!(backing(nested, "/none"), Ok((vec![2], None)));
    }

    #[test]
    fn a_remote_layer_needs_its_opt_in_wherever_it_is_mounted_and_however_it_is_named() {
        let own = "11 10 0:41 / /mine rw - nfs4 host:/a rw";
        for (point, id) in [("/srv", 3), ("/mine", 11)] {
            for key in ["lowerdir=/a:", "lowerdir+=", "datadir+=", "lowerdir=/a,upperdir="] {
                let mounts = format!("{own}\n12 10 0:42 / /o rw - overlay o ro,{key}{point}/b");
                assert_eq!(backing(&mounts, "/none"), Err(Skip::Filesystem), "{mounts}");
                assert_eq!(backing(&mounts, point).unwrap().1, Some(id), "{mounts}");
            }
        }
    }
}
