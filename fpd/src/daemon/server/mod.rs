//! Listens on the socket, and serves each client on its own task.

mod client_limits;

use std::io::ErrorKind;
use std::os::unix::fs::{FileTypeExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use bytes::{BufMut, BytesMut};
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use serde::Serialize;
use serde_json::value::RawValue;
use tokio::io::{AsyncWriteExt, Interest};
use tokio::net::{UnixListener, UnixStream};
use tokio::time::{Instant, sleep, sleep_until, timeout};

use crate::daemon::output::subscribers::{Feed, Filter};
use crate::daemon::service::Service;
use crate::daemon::socket::protocol::{Reply, Request};
use client_limits::{ClientLimits, Connections};

/// How long a client may take to send its request, and to read the reply.
const PATIENCE: Duration = Duration::from_secs(5);
/// How many lines wait for a `tail` of root, and of anyone else.
const ROOT_LINES: usize = 16_384;
const USER_LINES: usize = 2048;
/// After each request, a user other than root waits this many times as long as it took.
const REST: u32 = 10;

/// Removes the socket's file when dropped.
pub struct Socket {
    listener: UnixListener,
    path: PathBuf,
}

/// Fails unless `path` is free, or a socket that a dead daemon left.
fn check_free(path: &Path) -> Result<()> {
    let Ok(found) = path.symlink_metadata() else { return Ok(()) };
    ensure!(
        found.file_type().is_socket(),
        "{} exists and is no socket; choose another path with --socket",
        path.display()
    );
    match std::os::unix::net::UnixStream::connect(path) {
        Err(error) if error.kind() == ErrorKind::ConnectionRefused => Ok(()),
        _ => bail!(
            "another daemon listens on {}; stop it, or choose another path with --socket",
            path.display()
        ),
    }
}

impl Socket {
    pub fn bind(path: &Path) -> Result<Self> {
        check_free(path)?;
        let bind = || {
            let _ = std::fs::remove_file(path);
            if let Some(folder) = path.parent().filter(|folder| !folder.exists() && *folder != "") {
                std::fs::create_dir_all(folder)?;
                std::fs::set_permissions(folder, PermissionsExt::from_mode(0o755))?;
            }
            let listener = UnixListener::bind(path)?;
            // Anyone may connect. What they get depends on their credentials.
            std::fs::set_permissions(path, PermissionsExt::from_mode(0o666)).map(|()| listener)
        };
        let listener = bind().with_context(|| format!("cannot listen on {}", path.display()))?;
        Ok(Self { listener, path: path.into() })
    }

    /// Whether a client waits to be served.
    pub fn has_client(&self) -> bool {
        let mut listener = [PollFd::new(&self.listener, PollFlags::IN)];
        poll(&mut listener, Some(&Timespec::default())) == Ok(1)
    }

    pub async fn serve(self, service: Arc<Service>) {
        let mut limits = ClientLimits::default();
        loop {
            let Ok((stream, _)) = self.listener.accept().await else {
                sleep(Duration::from_millis(100)).await;
                continue;
            };
            let Ok(uid) = stream.peer_cred().map(|peer| peer.uid()) else { continue };
            match limits.admit(uid) {
                Ok(connections) => {
                    drop(tokio::spawn(converse(stream, uid, connections, service.clone())))
                }
                Err(refusal) => {
                    let reply = lines([Reply::<()>::Error(refusal.to_string())]);
                    let _ = rustix::io::write(&stream, &reply);
                }
            }
        }
    }
}

impl Drop for Socket {
    fn drop(&mut self) {
        let _ = std::fs::remove_file(&self.path);
    }
}

async fn converse(
    mut stream: UnixStream,
    uid: u32,
    connections: Connections,
    service: Arc<Service>,
) {
    let request =
        timeout(PATIENCE, Request::read(&mut stream)).await.context("no request came in time");
    let mut feed = None;
    let mut rested = Instant::now();
    let answer = match request.flatten().and_then(|request| request.permitted(uid)) {
        Ok(Request::Tail(filter)) => {
            feed = Some(service.subscribe(
                Filter { own_files: uid != 0, ..filter },
                if uid == 0 { ROOT_LINES } else { USER_LINES },
            ));
            if let Some(feed) = &mut feed {
                feed.containers = service.event_loop.lock().containers.directory_for(uid);
            }
            Ok(RawValue::NULL.to_owned())
        }
        Ok(request) if uid == 0 => answer(request, uid, service).await,
        Ok(request) => {
            let mut next = connections.lock().await;
            sleep_until(*next).await;
            let start = Instant::now();
            let answer = answer(request, uid, service).await;
            rested = Instant::now() + (start.elapsed() * REST).min(PATIENCE);
            *next = rested;
            answer
        }
        Err(refusal) => Err(refusal),
    };
    let reply = lines([answer.map_or_else(|error| Reply::Error(format!("{error:#}")), Reply::Ok)]);
    if let (Ok(Ok(())), Some(feed)) = (timeout(PATIENCE, stream.write_all(&reply)).await, feed) {
        let _ = relay(&mut stream, feed).await;
    }
    drop(stream);
    // The user's rest is remembered only while one of their connections is held.
    if Arc::strong_count(&connections) == 1 && Instant::now() < rested {
        sleep_until(rested).await;
    }
}

/// Off this thread, since saving waits for the disk.
async fn answer(request: Request, uid: u32, service: Arc<Service>) -> Result<Box<RawValue>> {
    tokio::task::spawn_blocking(move || service.answer(&request, uid)).await?
}

async fn relay(stream: &mut UnixStream, mut feed: Feed) -> std::io::Result<()> {
    loop {
        let reports = tokio::select! {
            reports = feed.next() => reports,
            () = hung_up(stream) => Vec::new(),
        };
        if reports.is_empty() {
            return Ok(());
        }
        stream.write_all(&lines(reports)).await?;
    }
}

/// A client that only closed its sending half, as `socat` does, is still reading.
async fn hung_up(stream: &UnixStream) {
    if stream.ready(Interest::READABLE).await.is_ok() {
        // An empty write fails only once the other side is gone.
        while rustix::io::write(stream, &[]).is_ok() {
            sleep(Duration::from_millis(500)).await;
        }
    }
}

fn lines(messages: impl IntoIterator<Item: Serialize>) -> BytesMut {
    let mut out = BytesMut::new();
    for message in messages {
        if serde_json::to_writer((&mut out).writer(), &message).is_ok() {
            out.put_u8(b'\n');
        }
    }
    out
}
