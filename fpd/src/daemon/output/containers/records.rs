//! Reads a container's names from the files of runtimes that run as root, in their default places.
//!
//! Those files also hold the container's environment, and so its secrets. The parser skips all but
//! the fields that are named here, and its errors, which may quote the file, are never shown.

use std::fs::{self, File};
use std::io::{BufReader, Read};
use std::path::{Path, PathBuf};

use rustix::fs::{Mode, OFlags};
use serde::Deserialize;
use serde::de::DeserializeOwned;

use super::Names;
use crate::text::escape;

/// Each has a folder for each of containerd's namespaces, with the bundles in it.
const CONTAINERD: [&str; 2] = [
    "run/containerd/io.containerd.runtime.v2.task",
    "run/k3s/containerd/io.containerd.runtime.v2.task",
];
const CRI_O: &str = "run/containers/storage/overlay-containers";
const DOCKER: &str = "var/lib/docker/containers";
const PODMAN: &str = "var/lib/containers/storage/overlay-containers";

/// As the probes' units shorten an id. Fewer could name the wrong container.
const MIN_ID_DIGITS: usize = 12;
/// A bundle is about 20 KiB, and the kernel allows an environment of a few MiB.
const MAX_FILE_BYTES: u64 = 8 << 20;
const MAX_NAMESPACES: usize = 16;
const MAX_ENTRIES: usize = 8192;
/// Kubernetes allows a pod 253, and an image's name with its digest is about as long.
const MAX_NAME_BYTES: usize = 512;

/// `id` is the start of the container's id.
pub fn find(root: &Path, id: &str) -> Option<Names> {
    if id.len() < MIN_ID_DIGITS || !id.bytes().all(|digit| digit.is_ascii_hexdigit()) {
        return None;
    }
    [in_containerd, in_cri_o, in_docker, in_podman].into_iter().find_map(|find| find(root, id))
}

#[derive(Deserialize)]
struct Bundle {
    annotations: Annotations,
}

/// containerd's keys, with CRI-O's as aliases.
#[derive(Deserialize)]
struct Annotations {
    #[serde(rename = "io.kubernetes.cri.sandbox-namespace", alias = "io.kubernetes.pod.namespace")]
    namespace: Option<String>,
    #[serde(rename = "io.kubernetes.cri.sandbox-name", alias = "io.kubernetes.pod.name")]
    pod: Option<String>,
    #[serde(rename = "io.kubernetes.cri.container-name", alias = "io.kubernetes.container.name")]
    container: Option<String>,
    #[serde(rename = "io.kubernetes.cri.image-name", alias = "io.kubernetes.cri-o.ImageName")]
    image: Option<String>,
}

fn in_bundle(config: &Path) -> Option<Names> {
    let Annotations { namespace, pod, container, image } = read::<Bundle>(config)?.annotations;
    let pod = pod.map(|pod| namespace.map(|namespace| namespace + "/").unwrap_or_default() + &pod);
    names(pod, container, image)
}

fn in_containerd(root: &Path, id: &str) -> Option<Names> {
    let namespaces = CONTAINERD.iter().flat_map(|it| entries(&root.join(it)).take(MAX_NAMESPACES));
    let mut bundles = namespaces.filter_map(|namespace| folder_of(&namespace.path(), id));
    in_bundle(&bundles.next()?.join("config.json"))
}

fn in_cri_o(root: &Path, id: &str) -> Option<Names> {
    in_bundle(&folder_of(&root.join(CRI_O), id)?.join("userdata/config.json"))
}

/// Docker puts no names in the bundle.
fn in_docker(root: &Path, id: &str) -> Option<Names> {
    #[derive(Deserialize)]
    #[serde(rename_all = "PascalCase")]
    struct Container {
        name: String,
        config: Config,
    }
    #[derive(Deserialize)]
    #[serde(rename_all = "PascalCase")]
    struct Config {
        image: String,
    }
    let Container { name, config } =
        read(&folder_of(&root.join(DOCKER), id)?.join("config.v2.json"))?;
    names(None, Some(name.trim_start_matches('/').into()), Some(config.image))
}

/// Nor does podman. It has one list for lasting containers, and one for those of `run --rm`.
fn in_podman(root: &Path, id: &str) -> Option<Names> {
    #[derive(Deserialize)]
    struct Container {
        id: String,
        /// JSON within the JSON.
        #[serde(default)]
        metadata: String,
    }
    #[derive(Deserialize)]
    #[serde(rename_all = "kebab-case")]
    struct Metadata {
        name: Option<String>,
        image_name: Option<String>,
    }
    let lists = ["containers.json", "volatile-containers.json"].into_iter();
    let lists = lists.filter_map(|list| read::<Vec<Container>>(&root.join(PODMAN).join(list)));
    let container = lists.flatten().find(|container| container.id.starts_with(id))?;
    let Metadata { name, image_name } = serde_json::from_str(&container.metadata).ok()?;
    names(None, name, image_name)
}

fn names(pod: Option<String>, container: Option<String>, image: Option<String>) -> Option<Names> {
    let shown = |name: Option<String>| {
        let name = name.filter(|name| (1..=MAX_NAME_BYTES).contains(&name.len()));
        name.map(|name| escape(name.as_bytes()))
    };
    let names = Names { pod: shown(pod), container: shown(container), image: shown(image) };
    (names != Names::default()).then_some(names)
}

fn entries(folder: &Path) -> impl Iterator<Item = fs::DirEntry> + use<> {
    fs::read_dir(folder).into_iter().flatten().take(MAX_ENTRIES).flatten()
}

fn folder_of(parent: &Path, id: &str) -> Option<PathBuf> {
    let is_it = |it: &fs::DirEntry| it.file_name().as_encoded_bytes().starts_with(id.as_bytes());
    entries(parent).find(is_it).map(|entry| entry.path())
}

fn read<T: DeserializeOwned>(path: &Path) -> Option<T> {
    let flags = OFlags::RDONLY | OFlags::NOFOLLOW | OFlags::NONBLOCK | OFlags::CLOEXEC;
    let file = File::from(rustix::fs::open(path, flags, Mode::empty()).ok()?);
    file.metadata().ok().filter(|metadata| metadata.is_file())?;
    serde_json::from_reader(BufReader::new(file.take(MAX_FILE_BYTES))).ok()
}
