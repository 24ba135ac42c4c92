//! The Debian system that the servers run in, built once and kept in the cache.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::Result;

use crate::bench::image::{Image, USER, bootstrap, in_own_pid_namespace, install_pytorch};
use crate::command::Run;
use crate::lab;

const PACKAGES: &str = "gunicorn,python3-django,postgresql-15";
const IMAGE_BYTES: u64 = 6 << 30;

const SHARD: &str = include_str!("shard.py");
/// The files of `/opt/servers`.
const SERVERS: [(&str, &str); 2] =
    [("ranks.py", include_str!("ranks.py")), ("late.py", include_str!("late.py"))];

/// Django's own starting project, and pgbench's tables with two million accounts (300 MB).
const FINISH: &str = r#"
    echo "bench:x:$1:$1::/tmp:/bin/sh" >> /etc/passwd
    mkdir /opt/django
    django-admin startproject shop /opt/django
    python3 -m compileall -q /opt/django
    # Half of conda's bytecode is stale until a first launch rewrites it.
    HOME=/tmp HF_HUB_OFFLINE=1 /opt/ml/bin/python -c 'from transformers import pipeline
pipeline("text-generation", model="/opt/ml/model")("A", max_new_tokens=1)
pipeline("text-classification", model="/opt/sharded")("A")'
    chmod -R a+rX /opt

    install -d -o "$1" -g "$1" /srv/postgres
    cd /srv/postgres
    setpriv --reuid "$1" --regid "$1" --clear-groups sh -ec '
        PATH=/usr/lib/postgresql/15/bin:$PATH
        initdb --auth trust --no-sync -D . > /dev/null
        # Shared memory is kept in its own folder, since /dev/shm belongs to the machine.
        printf "%s\n" "shared_buffers = 512MB" "dynamic_shared_memory_type = mmap" \
            "unix_socket_directories = '\''/tmp'\''" >> postgresql.conf
        pg_ctl -D . -s -l /tmp/log -o "-c listen_addresses= -c fsync=off" start
        pgbench -h /tmp -q -i -s 20 postgres
        pg_ctl -D . -s -t 600 stop
    '
"#;

pub fn build() -> Result<Image> {
    let conda = install_pytorch()?;
    let recipe = (PACKAGES, SHARD, SERVERS, FINISH, &conda);
    let folder = lab::cached("bench-servers", recipe, |folder| {
        let model = sharded_model(&conda)?;
        let packages = bootstrap(PACKAGES)?;
        eprintln!("making the servers' image");
        let tree = folder.join("tree");
        Command::new("cp").arg("-a").arg(packages).arg(&tree).run()?;
        for (from, to) in [(&conda, "opt/ml"), (&model, "opt/sharded")] {
            Command::new("cp").args(["-a", "--link"]).arg(from).arg(tree.join(to)).run()?;
        }
        fs::create_dir(tree.join("opt/servers"))?;
        for (name, source) in SERVERS {
            fs::write(tree.join("opt/servers").join(name), source)?;
        }
        in_own_pid_namespace(&tree, FINISH).arg(USER.to_string()).run()?;
        fs::create_dir(folder.join("config"))?;
        let mut mkfs = Command::new("mkfs.ext4");
        // Otherwise the kernel would fill in the tables while a server starts.
        mkfs.args(["-q", "-E", "lazy_itable_init=0", "-d"]).arg(&tree);
        lab::format(&folder.join("root.img"), IMAGE_BYTES, &mut mkfs)?;
        Ok(fs::remove_dir_all(tree)?)
    })?;
    Ok(Image { file: folder.join("root.img"), user_config: folder.join("config") })
}

fn sharded_model(conda: &Path) -> Result<PathBuf> {
    let folder = lab::cached("bench-shards", SHARD, |folder| {
        eprintln!("fetching a model of 1.6 GB, once");
        let downloads = tempfile::tempdir_in(folder)?;
        let mut python = Command::new(conda.join("bin/python"));
        python.args(["-c", SHARD]).arg(folder.join("model")).env("HF_HOME", downloads.path()).run()
    })?;
    Ok(folder.join("model"))
}
