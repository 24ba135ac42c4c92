//! The servers: how each is started and asked, and what its users do today to warm it.

use std::fs::{self, File};
use std::net::{Ipv4Addr, TcpStream};
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::sync::Mutex;
use std::thread::sleep;
use std::time::Duration;

use anyhow::{Result, bail, ensure};
use clap::ValueEnum;
use rustix::process::{Pid, Signal, kill_process};
use serde::Serialize;

use super::client;
use crate::bench::programs::CONDA_PYTHON;
use crate::bench::rig::{Launch, Rig};
use crate::bench::side_by_side;
use crate::lab::wait_until;

/// How long the late server stands idle before its first request. fpd ends a launch after 10 s.
const IDLE: Duration = Duration::from_secs(12);
const POLL: Duration = Duration::from_millis(5);
/// The slowest cold start takes about a quarter of this.
const PATIENCE: Duration = Duration::from_secs(30 * 60);

/// How a model's files are read in parallel: by so many threads, each taking a piece at a time.
const READERS: usize = 16;
const PIECE: u64 = 8 << 20;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, ValueEnum)]
#[serde(rename_all = "kebab-case")]
pub enum Server {
    /// Django's admin site under gunicorn, with four workers
    Django,
    /// Four spawned ranks load a transformers model of 1.6 GB in 40 shards
    Ranks,
    /// A transformers model of 353 MB is loaded at the first request, after 12 idle seconds
    Late,
    /// PostgreSQL restarts and answers 501 queries
    Postgres,
}

/// What users do without fpd.
#[derive(Clone, Copy, PartialEq)]
pub enum Peer {
    /// The files of this folder are read from the server's start on.
    ParallelRead(&'static str),
    /// PostgreSQL reloads the blocks that it held when it was stopped.
    Prewarm,
}

impl Server {
    pub fn title(self) -> &'static str {
        match self {
            Self::Django => "Django under gunicorn",
            Self::Ranks => "40 shards, four ranks",
            Self::Late => "Loads at first request",
            Self::Postgres => "PostgreSQL",
        }
    }

    pub fn peer(self) -> Option<Peer> {
        match self {
            Self::Django => None,
            Self::Ranks => Some(Peer::ParallelRead("opt/sharded")),
            Self::Late => Some(Peer::ParallelRead("opt/ml/model")),
            Self::Postgres => Some(Peer::Prewarm),
        }
    }

    fn command_line(self, port: u16) -> String {
        match self {
            Self::Django => format!(
                "/usr/bin/gunicorn --chdir /opt/django -w 4 -t 0 -b 127.0.0.1:{port} shop.wsgi"
            ),
            Self::Ranks => format!("{CONDA_PYTHON} /opt/servers/ranks.py {port}"),
            Self::Late => format!("{CONDA_PYTHON} /opt/servers/late.py {port}"),
            Self::Postgres => format!(
                "/usr/lib/postgresql/15/bin/postgres -D /srv/postgres -h 127.0.0.1 -p {port}"
            ),
        }
    }

    /// Starts it, asks it, and stops it. Returns the time from the exec to the end of the first
    /// right answer, without [`IDLE`].
    pub fn time(self, rig: &Rig, port: u16, peer: Option<Peer>) -> Result<Duration> {
        let mut line = self.command_line(port);
        if peer == Some(Peer::Prewarm) {
            line += " -c shared_preload_libraries=pg_prewarm";
        }
        std::thread::scope(|scope| {
            let reading = match peer {
                Some(Peer::ParallelRead(folder)) => {
                    Some(scope.spawn(move || read_in_parallel(&rig.root().join(folder))))
                }
                _ => None,
            };
            let mut launch = rig.start(&Vec::from_iter(line.split(' ')), &rig.scope)?;
            let time = self.await_answer(&mut launch, port);
            stop(rig, &mut launch)?;
            reading.map(|it| it.join().expect("reading panicked")).transpose()?;
            time
        })
    }

    fn await_answer(self, launch: &mut Launch, port: u16) -> Result<Duration> {
        let mut idle = Duration::ZERO;
        let stream = connect(launch, port)?;
        match self {
            Self::Django => client::get(stream, "/admin/login/", "Django administration")?,
            Self::Ranks => client::get(stream, "/", &["entailment"; 4].join(" "))?,
            Self::Late => {
                drop(stream);
                sleep(IDLE);
                idle = IDLE;
                client::get(connect(launch, port)?, "/", "A cold start is a good sign")?;
            }
            Self::Postgres => {
                let mut stream = stream;
                while !client::query_accounts(stream)? {
                    sleep(POLL);
                    stream = connect(launch, port)?;
                }
            }
        }
        Ok(launch.started.elapsed() - idle)
    }
}

/// Returns once the server listens.
fn connect(launch: &mut Launch, port: u16) -> Result<TcpStream> {
    loop {
        if launch.child.try_wait()?.is_some() {
            launch.wait()?;
            bail!("the server ended before it answered");
        }
        ensure!(launch.started.elapsed() < PATIENCE, "the server did not get ready");
        if let Ok(stream) = TcpStream::connect((Ipv4Addr::LOCALHOST, port)) {
            stream.set_read_timeout(Some(PATIENCE))?;
            return Ok(stream);
        }
        sleep(POLL);
    }
}

/// As a service manager would: it asks the first process to end, and kills what that leaves.
fn stop(rig: &Rig, launch: &mut Launch) -> Result<()> {
    if launch.child.try_wait()?.is_none() {
        kill_process(Pid::from_child(&launch.child), Signal::TERM)?;
    }
    wait_until("the server to stop", || Ok(launch.child.try_wait()?.is_some()))?;
    let scope = rig.scope.path();
    fs::write(scope.join("cgroup.kill"), "1")?;
    wait_until("the server's workers to stop", || {
        Ok(fs::read_to_string(scope.join("cgroup.events"))?.contains("populated 0"))
    })
}

fn read_in_parallel(folder: &Path) -> Result<()> {
    let mut paths = Vec::from_iter(fs::read_dir(folder)?.flatten().map(|entry| entry.path()));
    paths.retain(|path| path.is_file());
    paths.sort();
    let mut pieces = Vec::new();
    for path in &paths {
        let offsets = (0..path.metadata()?.len()).step_by(PIECE as usize);
        pieces.extend(offsets.map(|offset| (path, offset)));
    }
    let pieces = Mutex::new(pieces.into_iter());
    let next = || pieces.lock().ok()?.next();
    let read = |_| {
        let mut buffer = vec![0; PIECE as usize];
        while let Some((path, offset)) = next() {
            // A file's last piece is short.
            let _bytes = File::open(path)?.read_at(&mut buffer, offset)?;
        }
        Ok(())
    };
    side_by_side(0..READERS, read).into_iter().collect()
}
