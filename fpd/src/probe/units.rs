//! Names the container or service that a process runs in, from the names of its cgroups.

use std::sync::Arc;

use fpd_common::record::CGROUP_NAME;

/// How runtimes name a container's cgroup: one of these, its id, and under systemd `.scope`.
const RUNTIMES: [(&str, &str); 6] = [
    ("libpod-", "podman"),
    ("docker-", "docker"),
    ("cri-containerd-", "containerd"),
    ("nerdctl-", "containerd"),
    ("crio-", "cri-o"),
    ("", "container"),
];
const ID_DIGITS: usize = 64;
/// As `podman ps` and `docker ps` shorten an id.
const SHOWN_DIGITS: usize = 12;

/// `cgroups` is the text of a `CGROUP` record. The result is empty for a login session or a
/// desktop's application, whose scopes say nothing that the user and the program do not.
pub fn name(cgroups: &[u8]) -> Arc<[u8]> {
    let names = || {
        let names = cgroups.chunks(CGROUP_NAME).filter_map(|slot| slot.split(|&it| it == 0).next());
        names.filter_map(|name| str::from_utf8(name).ok())
    };
    let service = || {
        let innermost = names().find(|name| name.ends_with(".service") || name.ends_with(".scope"));
        innermost.filter(|name| name.ends_with(".service")).map(String::from)
    };
    names().find_map(container).or_else(service).unwrap_or_default().as_bytes().into()
}

fn container(cgroup: &str) -> Option<String> {
    if let Some(name) = cgroup.strip_prefix("lxc.payload.") {
        return Some(format!("lxc:{name}"));
    }
    let stem = cgroup.strip_suffix(".scope").unwrap_or(cgroup);
    RUNTIMES.iter().find_map(|(prefix, runtime)| {
        let id = stem.strip_prefix(prefix)?;
        let is_id = id.len() == ID_DIGITS && id.bytes().all(|digit| digit.is_ascii_hexdigit());
        is_id.then(|| format!("{runtime}:{}", &id[..SHOWN_DIGITS]))
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_container_goes_by_its_short_id_and_a_service_by_its_unit() {
        for (path, expected) in [
            ("machine.slice/libpod-ID.scope/container", "podman:0123456789ab"),
            ("user@1000.service/user.slice/libpod-ID.scope", "podman:0123456789ab"),
            ("machine.slice/libpod-conmon-ID.scope", ""),
            ("system.slice/docker-ID.scope/system.slice/cron.service", "docker:0123456789ab"),
            ("kubepods-pod1.slice/cri-containerd-ID.scope", "containerd:0123456789ab"),
            ("kubepods/burstable/pod1/ID", "container:0123456789ab"),
            ("lxc.payload.web/init.scope", "lxc:web"),
            ("system.slice/nginx.service/workers", "nginx.service"),
            ("user@1000.service/app.slice/sync.service", "sync.service"),
            ("user@1000.service/app.slice/app-terminal-7.scope", ""),
            ("user.slice/user-1000.slice/session-3.scope", ""),
            ("", ""),
        ] {
            let path = path.replace("ID", &"0123456789abcdef".repeat(4));
            // A slot holds leftovers after the zero that ends its name.
            let slot = |name: &str| format!("{:x<CGROUP_NAME$}", format!("{name}\0"));
            let record: String = path.rsplit('/').map(slot).collect();
            assert_eq!(&*name(record.as_bytes()), expected.as_bytes(), "{path}");
        }
    }
}
