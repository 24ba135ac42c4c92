//! What is said on the socket: one JSON object per line.
//!
//! A client sends one [`Request`] and gets one [`Reply`]. After the reply to `tail`, reports follow
//! until either side hangs up.

use anyhow::{Context, Result, anyhow, ensure};
use bytes::BytesMut;
use serde::{Deserialize, Serialize};
use tokio::io::{AsyncRead, AsyncReadExt};

use crate::daemon::output::subscribers::Filter;
use crate::engine::Selection;
use crate::text::escape;

const MAX_REQUEST: usize = 64 << 10;
const MAX_NAMES: usize = 16;

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(tag = "request", rename_all = "snake_case")]
pub enum Request {
    Status,
    Tail(Filter),
    Explain(Selection),
    /// Starts reading, and answers with [`Warming`].
    Warm(Selection),
    /// Answers with [`Progress`].
    Progress,
    /// Answers with the number of runs.
    Forget(Selection),
    Save,
    /// Imports the file `import` in the state folder, and answers with the number of new runs.
    Import,
    /// The same for the file `import-DRAFT`. Answers with [`crate::engine::Imported`].
    ImportDraft {
        draft: u32,
        /// What its jobs show as their model.
        name: Option<String>,
    },
}

#[derive(Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Reply<T> {
    Ok(T),
    Error(String),
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Warming {
    pub runs: usize,
    pub requests: u64,
    pub files: usize,
    pub bytes: u64,
}

/// The progress of all `warm` requests since the daemon started.
#[derive(Debug, Serialize, Deserialize)]
pub struct Progress {
    pub queued: u64,
    pub read_bytes: u64,
    pub skipped: std::collections::BTreeMap<String, u64>,
}

impl Request {
    pub async fn read(input: &mut (impl AsyncRead + Unpin)) -> Result<Self> {
        let mut buffer = BytesMut::new();
        let mut searched = 0;
        let line = loop {
            if let Some(at) = memchr::memchr(b'\n', &buffer[searched..]) {
                break buffer.split_to(searched + at);
            }
            searched = buffer.len();
            ensure!(searched <= MAX_REQUEST, "the request is longer than {MAX_REQUEST} bytes");
            buffer.reserve(4096);
            if input.read_buf(&mut buffer).await.context("cannot read the request")? == 0 {
                break buffer;
            }
        };
        ensure!(line.len() <= MAX_REQUEST, "the request is longer than {MAX_REQUEST} bytes");
        let request: Self = serde_json::from_slice(&line)
            .map_err(|error| anyhow!("bad request: {}", escape(error.to_string().as_bytes())))?;
        let names = match &request {
            Self::Tail(Filter { programs, .. })
            | Self::Explain(Selection { programs, .. })
            | Self::Warm(Selection { programs, .. })
            | Self::Forget(Selection { programs, .. }) => programs.len(),
            _ => 0,
        };
        ensure!(names <= MAX_NAMES, "a request may name at most {MAX_NAMES} programs");
        Ok(request)
    }

    /// Narrows the request to what `peer` may see, or refuses it.
    pub fn permitted(mut self, peer: u32) -> Result<Self> {
        match &mut self {
            _ if peer == 0 => {}
            Self::Status => {}
            Self::Tail(Filter { uid, .. }) | Self::Explain(Selection { uid, .. }) => {
                ensure!(
                    *uid.get_or_insert(peer) == peer,
                    "only root may see other users' programs; run this with sudo"
                );
            }
            _ => anyhow::bail!("only root may do that; run this with sudo"),
        }
        Ok(self)
    }
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;

    use super::*;

    fn read(mut bytes: &[u8]) -> Result<Request> {
        Request::read(&mut bytes).now_or_never().unwrap()
    }

    #[test]
    fn a_user_may_only_look_and_only_at_their_own() {
        let permitted = |text: &str| {
            read(text.as_bytes())
                .unwrap()
                .permitted(1000)
                .map(|request| serde_json::to_value(request).unwrap())
        };
        for verb in ["tail", "explain"] {
            assert_eq!(permitted(&format!(r#"{{"request":"{verb}"}}"#)).unwrap()["uid"], 1000);
            assert!(permitted(&format!(r#"{{"request":"{verb}","uid":0}}"#)).is_err());
        }
        for verb in ["warm", "progress", "forget", "save", "import"] {
            assert!(permitted(&format!(r#"{{"request":"{verb}","uid":1000}}"#)).is_err(), "{verb}");
        }
    }

    #[test]
    fn a_request_ends_at_its_line_and_at_the_limit() {
        assert!(matches!(read(b"{\"request\":\"status\"}\r\nmore"), Ok(Request::Status)));
        assert!(
            read(&vec![b' '; 2 * MAX_REQUEST]).unwrap_err().to_string().contains("longer than")
        );
        assert!(read(b"\x1b\xff\n").unwrap_err().to_string().starts_with("bad request"));
    }
}
