use std::fs;
use std::os::unix::fs::symlink;

use super::*;

const HOST: &str = "1 0 8:1 / / rw - ext4 /dev/sda1 rw
2 1 8:17 / /var/lib rw - xfs /dev/sdb1 rw
3 1 0:32 / /srv rw - fuse.sshfs me@host: rw
4 2 0:33 / /var/lib/stargz/snapshots/1/fs rw - fuse.rawBridge stargz rw,user_id=0
5 1 0:40 / /var/lib/overlay2/9/merged rw - overlay o rw";
const GKE: &str = "6 1 0:34 / /run/gcfsd/mnt rw - fuse.gcfsd gcfsd rw,user_id=0";
const PLAIN: &str = "/var/lib/io.containerd.snapshotter.v1.overlayfs/snapshots";

/// The ids of the mounts below an overlay, and that of the remote one.
type Found = Result<(Vec<u64>, Option<u64>), Skip>;

/// A host and a container, whose folders are real and whose mounts are made up.
struct Machine {
    folder: tempfile::TempDir,
    host: String,
    rules: MountRules,
}

impl Machine {
    fn new() -> Self {
        let folder = tempfile::tempdir().unwrap();
        let host = |path: &str| folder.path().join(format!("host{path}"));
        let snapshots = ["/var/lib/stargz/snapshots", "/var/lib/gcfs/snapshots", PLAIN];
        let layers = snapshots.map(|store| format!("{store}/2/fs"));
        let others = "/var/lib/a /var/lib/b:c /var/lib/overlay2/l /var/lib/overlay2/1/diff \
                      /var/lib/stargz/snapshots/1 /var/lib/gcfs/snapshots/1 /run/gcfsd";
        for path in others.split(' ').chain(layers.iter().map(String::as_str)) {
            fs::create_dir_all(host(path)).unwrap();
        }
        for (link, target) in [
            ("/var/lib/overlay2/l/A", "../1/diff"),
            ("/var/lib/gcfs/snapshots/1/fs", "/run/gcfsd/mnt/views/1"),
            ("/var/lib/far", "../../srv/x"),
            ("/var/lib/circle", "circle"),
        ] {
            symlink(target, host(link)).unwrap();
        }
        fs::create_dir_all(folder.path().join("container/one/a")).unwrap();
        let rules = MountRules { lazy_images: true, ..MountRules::default() };
        Self { folder, host: HOST.into(), rules }
    }

    /// Of the mount that holds `/o/file` in a container with these mounts.
    fn container(&self, mounts: &str) -> Found {
        let tables = [(mounts, "container"), (&self.host, "host")].map(|(text, name)| {
            Mounts::listed(text.as_bytes()).rooted_at(&self.folder.path().join(name))
        });
        let mount = tables[0].locate(b"/o/file", &self.rules)?.mount;
        let backing = Backing::of(mount, &tables, &self.rules)?;
        Ok((backing.mounts.iter().map(|it| it.id).collect(), backing.remote.map(|it| it.id)))
    }

    /// Of a container's root, whose mount has the id 10.
    fn root(&self, options: &str) -> Found {
        self.container(&format!("10 0 0:40 / / rw - overlay o {options}"))
    }
}

/// The ways in which containerd names the layer `ID` of a container.
fn containerd(store: &str, id: u32) -> [String; 4] {
    [
        format!("{store}/{id}/fs"),
        format!("{id}/fs"),
        format!("/tmp/ovl-idmapped77/{id}/fs"),
        "/tmp/ovl-idmapped77/0".into(),
    ]
    .map(|lower| format!("lowerdir={lower},upperdir={store}/2/fs"))
}

#[test]
fn local_layers_are_found_however_a_runtime_names_them() {
    let docker = [
        "lowerdir=/var/lib/a:/var/lib/b\\134:c",
        "lowerdir=/var/lib/overlay2/l/A",
        "lowerdir=l/A,upperdir=1/diff",
        "lowerdir=/var/lib/overlay2/9/mapped/0/l/A,upperdir=/var/lib/overlay2/1/diff",
    ];
    let machine = Machine::new();
    for options in docker.map(String::from).into_iter().chain(containerd(PLAIN, 2)) {
        assert_eq!(machine.root(&options), Ok((vec![2], None)), "{options}");
    }
}

#[test]
fn an_overlay_on_an_overlay_or_over_its_own_layer_lies_on_what_is_below() {
    let machine = Machine::new();
    let root = "10 0 0:40 / / rw - overlay o lowerdir=/var/lib/a";
    let nested = "11 10 0:41 / /one rw - overlay o lowerdir=/var/lib/a
12 10 0:42 / /o rw - overlay o lowerdir=/one/a";
    assert_eq!(machine.container(&format!("{root}\n{nested}")), Ok((vec![2], None)));
    let covering = "11 10 8:33 / /o rw - ext4 /dev/sdc1 rw
12 11 0:42 / /o rw - overlay o lowerdir=/o";
    assert_eq!(machine.container(&format!("{root}\n{covering}")), Ok((vec![11], None)));
}

#[test]
fn a_snapshotters_layers_are_read_however_they_are_named_unless_switched_off() {
    for (store, mount, extra) in [("stargz", 4, ""), ("gcfs", 6, GKE)] {
        let mut machine = Machine::new();
        machine.host += &format!("\n{extra}");
        for options in containerd(&format!("/var/lib/{store}/snapshots"), 1) {
            machine.rules.lazy_images = true;
            assert_eq!(machine.root(&options).map(|it| it.1), Ok(Some(mount)), "{options}");
            machine.rules.lazy_images = false;
            assert_eq!(machine.root(&options), Err(Skip::Filesystem), "{options}");
        }
    }
}

#[test]
fn a_snapshotters_mount_is_read_only_as_a_layer() {
    let direct = "10 0 0:33 / / rw - fuse.rawBridge stargz rw,user_id=0";
    assert_eq!(Machine::new().container(direct), Err(Skip::Filesystem));
}

#[test]
fn a_remote_layer_needs_its_opt_in_wherever_it_is_mounted_and_however_it_is_named() {
    let own = "10 0 8:1 / / rw - ext4 /dev/sda1 rw\n11 10 0:41 / /mine rw - nfs4 host:/a rw";
    for (layer, point, id) in
        [("/srv/b", "/srv", 3), ("/mine/b", "/mine", 11), ("/var/lib/far/b", "/srv", 3)]
    {
        for key in
            ["lowerdir=/var/lib/a:", "lowerdir+=", "datadir+=", "lowerdir=/var/lib/a,upperdir="]
        {
            let mut machine = Machine::new();
            let mounts = format!("{own}\n12 10 0:42 / /o rw - overlay o ro,{key}{layer}");
            assert_eq!(machine.container(&mounts), Err(Skip::Filesystem), "{mounts}");
            machine.rules.opted_in = vec![point.into()];
            assert_eq!(machine.container(&mounts).unwrap().1, Some(id), "{mounts}");
        }
    }
}

#[test]
fn a_layer_that_cannot_be_found_is_remote_and_needs_the_opt_in_of_all_that_could_hold_it() {
    for layer in ["relative", "/tmp/gone/0", "/var/lib/circle"] {
        let mut machine = Machine::new();
        let options = format!("lowerdir=/var/lib/a:{layer}");
        assert_eq!(machine.root(&options), Err(Skip::Filesystem), "{layer}");
        for opted_in in ["/srv", "overlay"] {
            machine.rules.opted_in = vec![opted_in.into()];
            assert_eq!(machine.root(&options), Ok((vec![2], Some(10))), "{layer}");
        }
    }
}

#[test]
fn the_overlay_that_the_daemon_itself_runs_from_is_local() {
    let mut machine = Machine::new();
    machine.host += "\n7 1 0:40 / /usr ro - overlay o ro";
    assert_eq!(machine.root("lowerdir=/run/gone"), Ok((vec![], None)));
}
