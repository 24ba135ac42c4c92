//! As much of an HTTP client as it takes to ask a server whether it is ready.

use std::fmt;
use std::io::{self, ErrorKind, Read, Write};
use std::net::{SocketAddr, TcpStream, ToSocketAddrs};
use std::str::FromStr;
use std::time::Duration;

const CONNECT_TIMEOUT: Duration = Duration::from_secs(1);
/// How often a pending request asks whether it is still wanted.
const READ_TIMEOUT: Duration = Duration::from_millis(50);
/// Limits on an answer's status line and headers.
const MAX_HEAD_BYTES: usize = 64 << 10;
const MAX_HEADERS: usize = 256;

/// An `http://` URL.
#[derive(Clone, Debug, PartialEq)]
pub struct Url {
    /// The host, and the port if one was given.
    authority: String,
    host: String,
    port: u16,
    /// The path and the query.
    target: String,
}

impl FromStr for Url {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        const FORM: &str = "it must look like http://localhost:8080/health";
        let (scheme, rest) = text.split_once("://").ok_or(FORM)?;
        if scheme.eq_ignore_ascii_case("https") {
            return Err("fpd speaks no TLS; use --ready-cmd 'curl -fs URL'");
        }
        if !text.bytes().all(|byte| byte.is_ascii_graphic()) {
            return Err("spaces and special characters must be percent-encoded");
        }
        let rest = rest.split('#').next().unwrap_or_default();
        let (authority, target) = rest.split_at(rest.find(['/', '?']).unwrap_or(rest.len()));
        if authority.contains('@') {
            return Err("fpd sends no password; use --ready-cmd 'curl -fs URL'");
        }
        let (host, port) = match authority.rsplit_once(':') {
            Some((host, port)) if !authority.ends_with(']') => (host, port.parse().ok()),
            _ => (authority, Some(80)),
        };
        let host = host.trim_start_matches('[').trim_end_matches(']');
        let is_valid = scheme.eq_ignore_ascii_case("http") && !host.is_empty();
        let port = port.filter(|&port| is_valid && port != 0).ok_or(FORM)?;
        let slash = if target.starts_with('/') { "" } else { "/" };
        let target = format!("{slash}{target}");
        Ok(Self { authority: authority.into(), host: host.into(), port, target })
    }
}

impl fmt::Display for Url {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "http://{}{}", self.authority, self.target)
    }
}

impl Url {
    pub fn addresses(&self) -> io::Result<Vec<SocketAddr>> {
        Ok((self.host.as_str(), self.port).to_socket_addrs()?.collect())
    }

    /// Sends a GET, and returns the answer's status. A server that listens before it can answer
    /// leaves the request pending, so this waits for as long as it `is_wanted`.
    pub fn status(
        &self,
        addresses: &[SocketAddr],
        is_wanted: &dyn Fn() -> bool,
    ) -> io::Result<u16> {
        let mut stream = connect(addresses)?;
        let Self { target, authority, .. } = self;
        let headers = "User-Agent: fpd\r\nAccept: */*\r\nConnection: close";
        let request = format!("GET {target} HTTP/1.1\r\nHost: {authority}\r\n{headers}\r\n\r\n");
        stream.write_all(request.as_bytes())?;
        stream.set_read_timeout(Some(READ_TIMEOUT))?;
        read_status(&mut stream, is_wanted)
    }
}

fn connect(addresses: &[SocketAddr]) -> io::Result<TcpStream> {
    let mut error = ErrorKind::ConnectionRefused.into();
    for address in addresses {
        match TcpStream::connect_timeout(address, CONNECT_TIMEOUT) {
            // The kernel may pick the free port itself as our end. A reset frees it for the server.
            Ok(stream) if stream.local_addr()? == *address => {
                rustix::net::sockopt::set_socket_linger(&stream, Some(Duration::ZERO))?;
            }
            Ok(stream) => return Ok(stream),
            Err(failure) => error = failure,
        }
    }
    Err(error)
}

fn read_status(stream: &mut impl Read, is_wanted: &dyn Fn() -> bool) -> io::Result<u16> {
    let mut head = Vec::new();
    let mut piece = [0; 4096];
    while is_wanted() {
        let mut headers = [httparse::EMPTY_HEADER; MAX_HEADERS];
        let mut response = httparse::Response::new(&mut headers);
        let parsed = response.parse(&head).map_err(|_| io::Error::other("no HTTP answer"))?;
        match (parsed, response.code) {
            (httparse::Status::Complete(_), Some(code @ 200..)) => return Ok(code),
            // An interim answer, such as 103 Early Hints.
            (httparse::Status::Complete(length), _) => drop(head.drain(..length)),
            _ if head.len() > MAX_HEAD_BYTES => {
                return Err(io::Error::other("over 64 KiB of headers"));
            }
            _ => match stream.read(&mut piece) {
                Ok(0) => return Err(io::Error::other("the connection closed")),
                Ok(length) => head.extend(&piece[..length]),
                Err(it) if matches!(it.kind(), ErrorKind::WouldBlock | ErrorKind::Interrupted) => {}
                Err(error) => return Err(error),
            },
        }
    }
    Err(io::Error::other("no answer"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_url_gives_its_host_port_and_target() {
        for (text, host, port, target) in [
            ("http://localhost", "localhost", 80, "/"),
            ("HTTP://127.0.0.1:8080/a/b?c=d:e#f", "127.0.0.1", 8080, "/a/b?c=d:e"),
            ("http://[::1]:81?to=a@b", "::1", 81, "/?to=a@b"),
            ("http://[::1]/", "::1", 80, "/"),
        ] {
            let url: Url = text.parse().unwrap();
            assert_eq!((&*url.host, url.port, &*url.target), (host, port, target));
        }
    }

    #[test]
    fn a_url_that_cannot_be_asked_is_refused_with_the_way_out() {
        for (text, advice) in [
            ("localhost:80", "look like"),
            ("ftp://localhost", "look like"),
            ("http://:80/", "look like"),
            ("http://localhost:65536", "look like"),
            ("https://localhost", "--ready-cmd"),
            ("http://me:secret@localhost", "--ready-cmd"),
            ("http://localhost/\r\nHeader: 1", "percent-encoded"),
        ] {
            assert!(text.parse::<Url>().unwrap_err().contains(advice), "{text}");
        }
    }

    #[test]
    fn the_status_is_that_of_the_final_answer() {
        let status = |answer: &str| read_status(&mut answer.as_bytes(), &|| true).ok();
        assert_eq!(status("HTTP/1.0 204 No Content\r\n\r\n"), Some(204));
        assert_eq!(status("HTTP/1.1 103 Hints\r\nA: b\r\n\r\nHTTP/1.1 503 No\r\n\r\n"), Some(503));
        assert_eq!(status("HTTP/1.1 200 OK\r\n"), None);
        assert_eq!(status("-ERR unknown command\r\n"), None);
        let mut endless = b"HTTP/1.1 200 OK\r\nA: ".chain(io::repeat(b'a'));
        assert!(read_status(&mut endless, &|| true).is_err());
    }
}
