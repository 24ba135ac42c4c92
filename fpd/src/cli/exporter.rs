//! `fpd exporter`: the metrics over HTTP. It is a process of its own and needs no privileges, so
//! that the daemon never reads from a network.

use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use futures_util::StreamExt;
use signal_hook::consts::{SIGINT, SIGTERM};
use signal_hook_tokio::Signals;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::Semaphore;
use tokio::time::{sleep, timeout};

use super::target::SocketArgs;
use crate::daemon::output::metrics;
use crate::daemon::socket::client;
use crate::daemon::socket::protocol::Request;

/// Further clients are hung up on.
const MAX_CLIENTS: usize = 64;
const MAX_REQUEST_BYTES: usize = 8192;
const MAX_HEADERS: usize = 64;
/// How long a client has to send its request, and to take the answer.
const PATIENCE: Duration = Duration::from_secs(5);
/// The daemon is asked at most this often, however many clients there are.
const PAUSE: Duration = Duration::from_millis(50);

/// Serve the daemon's metrics to Prometheus, at /metrics
#[derive(clap::Args)]
pub struct Args {
    /// Such as 127.0.0.1:9750, or :9750 for every address
    #[arg(long, value_name = "ADDRESS", value_parser = addresses)]
    listen: Addresses,
    #[command(flatten)]
    socket: SocketArgs,
}

/// The first of these that can be bound is used.
#[derive(Clone)]
struct Addresses(Vec<SocketAddr>);

fn addresses(text: &str) -> Result<Addresses, &'static str> {
    let addresses = match text.strip_prefix(':').map(str::parse::<u16>) {
        // The first takes IPv4 too. The second is for a kernel without IPv6.
        Some(Ok(port)) => {
            vec![(Ipv6Addr::UNSPECIFIED, port).into(), (Ipv4Addr::UNSPECIFIED, port).into()]
        }
        _ => vec![text.parse().map_err(|_| "expected IP:PORT or :PORT")?],
    };
    Ok(Addresses(addresses))
}

pub fn run(args: Args) -> Result<ExitCode> {
    let mut builder = tokio::runtime::Builder::new_current_thread();
    let runtime = builder.enable_all().max_blocking_threads(1).build()?;
    let result = runtime.block_on(async {
        // As a container's first process, it would ignore signals that it does not handle.
        let mut signals = Signals::new([SIGTERM, SIGINT])?;
        let Addresses(addresses) = &args.listen;
        let listener = TcpListener::bind(&addresses[..]).await;
        let listener = listener.with_context(|| format!("cannot listen on {}", addresses[0]))?;
        eprintln!("Serving http://{}/metrics", listener.local_addr()?);
        tokio::select! {
            _ = signals.next() => {}
            () = serve(listener, args.socket.path()) => {}
        }
        Ok(ExitCode::SUCCESS)
    });
    runtime.shutdown_background();
    result
}

async fn serve(listener: TcpListener, socket: PathBuf) {
    let clients = Arc::new(Semaphore::new(MAX_CLIENTS));
    let socket = Arc::<Path>::from(socket);
    loop {
        let Ok((mut stream, _)) = listener.accept().await else {
            // Out of descriptors, most likely.
            sleep(PAUSE).await;
            continue;
        };
        let Ok(permit) = clients.clone().try_acquire_owned() else { continue };
        let socket = socket.clone();
        tokio::spawn(async move {
            let Ok(request) = timeout(PATIENCE, read_request(&mut stream)).await else { return };
            let response = respond(request, socket).await;
            let _ = timeout(PATIENCE, stream.write_all(response.as_bytes())).await;
            drop(permit);
        });
    }
}

/// The method and the path, unless the request is malformed or too long.
async fn read_request(stream: &mut TcpStream) -> Option<(String, String)> {
    let (mut bytes, mut length) = (vec![0; MAX_REQUEST_BYTES], 0);
    loop {
        length += stream.read(&mut bytes[length..]).await.ok().filter(|&read| read > 0)?;
        let mut headers = [httparse::EMPTY_HEADER; MAX_HEADERS];
        let mut request = httparse::Request::new(&mut headers);
        if request.parse(&bytes[..length]).ok()?.is_complete() {
            return Some((request.method?.into(), request.path?.split('?').next()?.into()));
        }
    }
}

async fn respond(request: Option<(String, String)>, socket: Arc<Path>) -> String {
    let request = request.as_ref().map(|(method, path)| (method.as_str(), path.as_str()));
    let (status, body) = match request {
        None => ("400 Bad Request", "That is no HTTP request.\n".into()),
        Some(("GET" | "HEAD", "/metrics")) => match collect(socket).await {
            Ok(metrics) => ("200 OK", metrics),
            Err(error) => ("503 Service Unavailable", format!("{error:#}\n")),
        },
        Some(("GET" | "HEAD", _)) => ("404 Not Found", "The metrics are at /metrics.\n".into()),
        Some(_) => ("405 Method Not Allowed", "Use GET.\n".into()),
    };
    let length = body.len();
    let body = if matches!(request, Some(("HEAD", _))) { "" } else { &body };
    format!(
        "HTTP/1.1 {status}\r\nContent-Type: text/plain; version=0.0.4; charset=utf-8\r\n\
         Content-Length: {length}\r\nAllow: GET, HEAD\r\nConnection: close\r\n\r\n{body}"
    )
}

/// There is one blocking thread, so the daemon gets one question at a time.
async fn collect(socket: Arc<Path>) -> Result<String> {
    let ask = move || {
        std::thread::sleep(PAUSE);
        metrics::text(&client::ask(&socket, &Request::Status)?)
    };
    tokio::task::spawn_blocking(ask).await?
}
