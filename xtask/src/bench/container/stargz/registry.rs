//! Docker's registry on a Unix socket, and ports on loopback that lead to it with a delay.

use std::io::{self, Read, Write};
use std::net::{Shutdown, SocketAddr, TcpListener, TcpStream};
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::Duration;
use std::{fs, thread};

use anyhow::{Context, Result};
use serde_json::{Value, json};
use sha2::{Digest, Sha256};

use super::{Tools, await_socket};
use crate::command::Run;
use crate::lab::{Background, Scratch};

const REPOSITORY: &str = "app";
const MANIFEST: &str = "application/vnd.oci.image.manifest.v1+json";

/// It has one repository, whose images are known by their tags.
pub struct Registry {
    socket: PathBuf,
    _process: Background,
}

impl Registry {
    pub fn start(tools: &Tools, scratch: &Scratch, storage: &Path) -> Result<Self> {
        let folder = tempfile::tempdir_in(scratch.path())?.keep();
        let (socket, config) = (folder.join("socket"), folder.join("config.yml"));
        let settings = json!({
            "version": "0.1",
            "log": {"level": "error", "accesslog": {"disabled": true}},
            "storage": {"filesystem": {"rootdirectory": storage}},
            "http": {"net": "unix", "addr": socket},
        });
        fs::write(&config, settings.to_string())?;
        let mut command = tools.command("docker-registry")?;
        let mut process = Background::start(command.arg("serve").arg(config), &folder.join("log"))?;
        await_socket(&mut process, &socket)?;
        Ok(Self { socket, _process: process })
    }

    /// A port at which each request takes `delay` longer. With a delay, it serves only downloads.
    pub fn link(&self, delay: Duration) -> Result<Link> {
        let listener = TcpListener::bind("127.0.0.1:0")?;
        let link = Link { address: listener.local_addr()?, traffic: Arc::default() };
        let (socket, traffic) = (self.socket.clone(), link.traffic.clone());
        thread::spawn(move || {
            for client in
                listener.incoming().flatten().take_while(|_| !traffic.closed.load(Relaxed))
            {
                let (socket, traffic) = (socket.clone(), traffic.clone());
                thread::spawn(move || relay(&client, &socket, delay, &traffic));
            }
        });
        Ok(link)
    }

    /// Makes the image `tag` of `lower`'s layers and then `upper`'s, as a `COPY` line would.
    pub fn stack(&self, lower: &str, upper: &str, tag: &str) -> Result<()> {
        let (mut manifest, mut config) = self.describe(lower)?;
        let (upper_manifest, upper_config) = self.describe(upper)?;
        append(&mut manifest["layers"], &upper_manifest["layers"])?;
        append(&mut config["rootfs"]["diff_ids"], &upper_config["rootfs"]["diff_ids"])?;
        let config = config.to_string();
        let digest = format!("sha256:{:x}", Sha256::digest(&config));
        let mut begin = self.curl(&url("blobs/uploads/"));
        let upload =
            begin.args(["--request", "POST", "--write-out", "%header{location}"]).read()?;
        self.put(&format!("{upload}&digest={digest}"), "application/octet-stream", &config)?;
        manifest["config"]["digest"] = digest.into();
        manifest["config"]["size"] = config.len().into();
        self.put(&url(&format!("manifests/{tag}")), MANIFEST, &manifest.to_string())
    }

    /// An image's manifest and configuration.
    fn describe(&self, tag: &str) -> Result<(Value, Value)> {
        let get = |path: String| -> Result<Value> {
            let accept = format!("Accept: {MANIFEST}");
            Ok(serde_json::from_str(&self.curl(&url(&path)).args(["--header", &accept]).read()?)?)
        };
        let manifest = get(format!("manifests/{tag}"))?;
        let digest = manifest["config"]["digest"].as_str().context("an image without a config")?;
        let config = get(format!("blobs/{digest}"))?;
        Ok((manifest, config))
    }

    fn put(&self, url: &str, kind: &str, body: &str) -> Result<()> {
        let mut curl = self.curl(url);
        curl.args(["--request", "PUT", "--header", &format!("Content-Type: {kind}")]);
        curl.args(["--data-raw", body]).read().map(drop)
    }

    fn curl(&self, url: &str) -> Command {
        let mut curl = Command::new("curl");
        curl.args(["--silent", "--show-error", "--fail-with-body", "--noproxy", "*", url]);
        curl.arg("--unix-socket").arg(&self.socket);
        curl
    }
}

fn url(path: &str) -> String {
    format!("http://localhost/v2/{REPOSITORY}/{path}")
}

fn append(list: &mut Value, more: &Value) -> Result<()> {
    let (list, more) =
        list.as_array_mut().zip(more.as_array()).context("an image without layers")?;
    list.extend_from_slice(more);
    Ok(())
}

pub struct Link {
    address: SocketAddr,
    traffic: Arc<Traffic>,
}

#[derive(Default)]
struct Traffic {
    requests: AtomicU64,
    bytes: AtomicU64,
    closed: AtomicBool,
}

impl Link {
    /// The name by which containerd pulls and pushes an image through this port.
    pub fn image(&self, tag: &str) -> String {
        format!("{}/{REPOSITORY}:{tag}", self.address)
    }

    /// The requests so far, and the bytes of their answers.
    pub fn traffic(&self) -> (u64, u64) {
        (self.traffic.requests.load(Relaxed), self.traffic.bytes.load(Relaxed))
    }
}

impl Drop for Link {
    fn drop(&mut self) {
        self.traffic.closed.store(true, Relaxed);
        // Wakes the thread that listens.
        let _ = TcpStream::connect(self.address);
    }
}

/// A download's request is small, and a client sends no other until it is answered. So each read
/// from the client is one request.
fn relay(client: &TcpStream, socket: &Path, delay: Duration, traffic: &Traffic) -> io::Result<()> {
    client.set_nodelay(true)?;
    let server = UnixStream::connect(socket)?;
    thread::scope(|scope| {
        scope.spawn(|| {
            let _ = copy(&server, client, |bytes| _ = traffic.bytes.fetch_add(bytes, Relaxed));
            client.shutdown(Shutdown::Both)
        });
        let _ = copy(client, &server, |_| {
            traffic.requests.fetch_add(1, Relaxed);
            thread::sleep(delay);
        });
        server.shutdown(Shutdown::Both)
    })
}

fn copy(mut from: impl Read, mut to: impl Write, before_write: impl Fn(u64)) -> io::Result<()> {
    let mut buffer = vec![0; 256 << 10];
    while let count @ 1.. = from.read(&mut buffer)? {
        before_write(count as u64);
        to.write_all(&buffer[..count])?;
    }
    Ok(())
}
