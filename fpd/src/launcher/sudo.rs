//! Gets root through sudo, without losing who asked.
//!
//! sudo resets the environment and the groups. Arguments cannot carry them, since `ps` and sudo's
//! log would show any secret among them. So the user's fpd stays behind as sudo's parent, and hands
//! its [`Identity`] to root's fpd over a socket in a private folder. It may not signal sudo, so
//! the socket then carries its signals too, a byte for each.

use std::fs::Permissions;
use std::io::{self, BufRead, BufReader, ErrorKind, IsTerminal, Read, Write};
use std::os::unix::fs::PermissionsExt;
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::Path;
use std::process::{Command, ExitCode};
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use rustix::process::{Pid, Signal, getpid, kill_process};

use super::{Identity, StopSignals, exit_code};
use crate::sudo_caller::caller;
use crate::text::escape_path;

/// The hidden option that tells root's fpd where the socket is.
pub const SOCKET_OPTION: &str = "caller-socket";

/// The most bytes of an identity. The kernel allows an environment 6 MiB, which JSON makes longer.
const MAX_IDENTITY: u64 = 32 << 20;
const POLL_EVERY: Duration = Duration::from_millis(20);

/// Runs our own command line again through sudo, and returns its exit status.
pub fn rerun() -> Result<ExitCode> {
    let identity = serde_json::to_string(&Identity::own()?)? + "\n";
    let signals = StopSignals::catch()?;
    // Not in TMPDIR, which may be too long for a socket's address or closed to root.
    let folder = tempfile::Builder::new()
        .prefix("fpd-")
        .permissions(Permissions::from_mode(0o700))
        .tempdir_in("/tmp")
        .context("cannot make a folder in /tmp")?;
    let socket = folder.path().join("caller");
    let listener = UnixListener::bind(&socket).context("cannot make a socket in /tmp")?;
    listener.set_nonblocking(true)?;

    let mut words = std::env::args_os().skip(1);
    let mut sudo = Command::new("sudo");
    sudo.arg("--").arg(std::env::current_exe()?).args(words.next());
    sudo.arg(format!("--{SOCKET_OPTION}")).arg(&socket).args(words);
    if io::stderr().is_terminal() {
        eprintln!("fpd: tracing needs root, so fpd starts itself through sudo");
    }
    let mut sudo = match sudo.spawn() {
        Err(error) if error.kind() == ErrorKind::NotFound => {
            bail!("tracing needs root, and there is no sudo; run this as root, with --user NAME")
        }
        started => started.context("tracing needs root, and sudo does not start")?,
    };

    let mut root = loop {
        if let Ok((stream, _)) = listener.accept() {
            break stream;
        }
        if let Some(status) = sudo.try_wait()? {
            return Ok(exit_code(status).into());
        }
        if let Some(signal) = signals.take() {
            // Should sudo go on, its fpd finds no socket, and runs nothing.
            let _ = kill_process(Pid::from_child(&sudo), signal);
            return Ok((128 + signal.as_raw() as u8).into());
        }
        std::thread::sleep(POLL_EVERY);
    };
    drop((listener, folder));
    // A write fails only once root's fpd has ended, and then its status says why.
    let _ = root.write_all(identity.as_bytes());
    loop {
        if let Some(status) = sudo.try_wait()? {
            return Ok(exit_code(status).into());
        }
        if let Some(signal) = signals.take() {
            let _ = root.write_all(&[signal.as_raw() as u8]);
        }
        std::thread::sleep(POLL_EVERY);
    }
}

/// The other end of [`rerun`]. From now on the caller's signals are ours, and its death is a SIGTERM.
pub fn receive_caller(socket: &Path) -> Result<Identity> {
    let gone = "the fpd that called sudo is gone";
    let stream = UnixStream::connect(socket).context(gone)?;
    let peer = rustix::net::sockopt::socket_peercred(&stream)?.uid.as_raw();
    let mut stream = BufReader::new(stream);
    let mut line = String::new();
    stream.by_ref().take(MAX_IDENTITY).read_line(&mut line)?;
    let identity: Identity = serde_json::from_str(&line).context(gone)?;
    ensure!(
        identity.uid == peer && caller().is_none_or(|(uid, _)| uid == peer),
        "{} does not belong to the user who called sudo",
        escape_path(socket)
    );
    std::thread::spawn(move || {
        let signals = stream.bytes().map_while(Result::ok);
        for signal in signals.filter_map(|byte| Signal::from_named_raw(byte.into())) {
            let _ = kill_process(getpid(), signal);
        }
        let _ = kill_process(getpid(), Signal::TERM);
    });
    Ok(identity)
}
