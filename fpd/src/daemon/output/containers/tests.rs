use std::fs;
use std::path::Path;
use std::time::Instant;

use serde_json::{Value, json};

use super::*;

const SHORT: &str = "0123456789ab";
const BUNDLE: &str = "run/containerd/io.containerd.runtime.v2.task/k8s.io/ID/config.json";

fn put(root: &Path, path: &str, text: &str) -> PathBuf {
    let id = "0123456789abcdef".repeat(4);
    let path = root.join(path.replace("ID", &id));
    fs::create_dir_all(path.parent().unwrap()).unwrap();
    fs::write(&path, text.replace("\"ID\"", &format!("\"{id}\""))).unwrap();
    path
}

fn found(path: &str, text: &str) -> Option<String> {
    let root = tempfile::tempdir().unwrap();
    put(root.path(), path, text);
    records::find(root.path(), SHORT).map(|names| names.to_string())
}

fn bundle(container: &str) -> Value {
    json!({"process": {"env": ["PASSWORD=swordfish"]}, "annotations": {
        "io.kubernetes.cri.sandbox-namespace": "shop",
        "io.kubernetes.cri.sandbox-name": "web-1",
        "io.kubernetes.cri.container-name": container,
        "io.kubernetes.cri.image-name": "app:2",
        "example.com/token": "swordfish",
    }})
}

#[test]
fn each_runtimes_record_gives_its_names_and_nothing_else() {
    let cri_o = json!({"annotations": {
        "io.kubernetes.pod.namespace": "shop",
        "io.kubernetes.pod.name": "web-1",
        "io.kubernetes.container.name": "server",
        "io.kubernetes.cri-o.ImageName": "app:2",
    }});
    let docker = json!({"Name": "/web", "Config": {"Image": "app:2", "Env": ["A=swordfish"]}});
    let metadata = json!({"name": "web", "image-name": "app:2"}).to_string();
    let podman = json!([{"id": "ffff"}, {"id": "ID", "metadata": metadata}]);
    let (in_pod, alone) = ("shop/web-1/server from app:2", "web from app:2");
    for (path, record, expected) in [
        (BUNDLE, &bundle("server"), in_pod),
        (&BUNDLE.replace("run/", "run/k3s/"), &bundle("server"), in_pod),
        ("run/containers/storage/overlay-containers/ID/userdata/config.json", &cri_o, in_pod),
        ("var/lib/docker/containers/ID/config.v2.json", &docker, alone),
        ("var/lib/containers/storage/overlay-containers/containers.json", &podman, alone),
        ("var/lib/containers/storage/overlay-containers/volatile-containers.json", &podman, alone),
    ] {
        assert_eq!(found(path, &record.to_string()).as_deref(), Some(expected), "{path}");
    }
}

#[test]
fn a_bad_record_gives_no_name_and_an_odd_name_stays_text() {
    let whole = bundle("server").to_string();
    let huge = " ".repeat(9 << 20) + &whole;
    let mistyped = r#"{"annotations": {"io.kubernetes.cri.image-name": 1}}"#;
    for text in ["", "{}", r#"{"annotations": {}}"#, &whole[..60], &huge, mistyped] {
        assert_eq!(found(BUNDLE, text), None, "{text:.60}");
    }
    let named = |container: &str| found(BUNDLE, &bundle(container).to_string()).unwrap();
    assert_eq!(named(&"x".repeat(1000)), "shop/web-1 from app:2");
    assert!(!named("a\x1b[2J\nb").contains(char::is_control));

    let root = tempfile::tempdir().unwrap();
    let path = put(root.path(), BUNDLE, &whole);
    for id in ["", "0123", "../k8s.io/01"] {
        assert_eq!(records::find(root.path(), id), None, "{id}");
    }
    fs::remove_file(&path).unwrap();
    nix::unistd::mkfifo(&path, nix::sys::stat::Mode::S_IRWXU).unwrap();
    assert_eq!(records::find(root.path(), SHORT), None);
}

#[test]
fn names_outlast_the_container_and_only_the_latest_are_kept() {
    let root = tempfile::tempdir().unwrap();
    put(root.path(), BUNDLE, &bundle("server").to_string());
    let mut containers = Containers::under(root.path().into());
    let (unit, directory) = (format!("containerd:{SHORT}"), containers.directory.clone());

    containers.notice(&unit.as_bytes().into());
    let deadline = Instant::now() + Duration::from_secs(60);
    while directory.names_of(Some(&unit)).is_none() {
        assert!(Instant::now() < deadline, "no names came");
        std::thread::sleep(PAUSE);
    }
    drop(root);

    assert_eq!(directory.names_of(Some(&unit)).unwrap().pod.unwrap(), "shop/web-1");
    for n in 0..2 * KEPT {
        containers.notice(&format!("docker:{n:012x}").as_bytes().into());
        directory.insert(n.to_string(), Names::default());
    }
    assert!(containers.asked.len() <= KEPT && directory.0.lock().names.len() == KEPT);
    assert_eq!(directory.names_of(Some(&unit)), None);
}
