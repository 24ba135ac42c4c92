//! Finds the model that a container's image carries, in its own `/usr/share/fpd/models.d`.
//!
//! Each search has a thread of its own, which reads and parses. The event loop only takes the result.

use std::collections::VecDeque;
use std::hash::{BuildHasher, RandomState};
use std::io::{self, Cursor, Read};
use std::sync::Arc;
use std::sync::mpsc::{self, Receiver, Sender};
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};

use super::state::model_file::Source;
use super::state::model_folders::SHIPPED;
use crate::engine::{Engine, ImageId, ImageModel, RootId};
use crate::prefetch::{FolderReader, Skip};
use crate::probe::Nudge;
use crate::text::{escape, size};

/// One image's files may be this many, and hold this much together, packed or unpacked.
const MAX_FILES: usize = 16;
const MAX_BYTES: u64 = 8 << 20;
/// The most searches that run at once, and the most that wait.
const MAX_RUNNING: usize = 128;
const MAX_WAITING: usize = 1024;
/// One user's searches are few at a time, since each may parse [`MAX_BYTES`]. One that has run for
/// longer than [`STALLED`] is waiting for storage, and no longer counts.
const RUNNING_PER_USER: usize = 8;
const STALLED: Duration = Duration::from_secs(1);
/// Anyone can start containers with bad models, so the log tells of one in this time.
const WARN_EVERY: Duration = Duration::from_secs(10);

/// A root, and the process through which it is reached.
#[derive(Clone, Copy)]
pub struct Search {
    pub root: RootId,
    pub pid: u32,
    pub uid: u32,
}

pub enum Finding {
    /// The model is empty if the engine had it already.
    Model(ImageId, ImageModel),
    Nothing,
    /// The process was gone, or its mount busy.
    TryAgain,
}

struct Report {
    search: Search,
    finding: Finding,
    complaint: Option<String>,
}

pub struct ImageModels {
    reader: FolderReader,
    /// Its key is secret, so that nobody can make a model that passes for another image's.
    hasher: RandomState,
    waiting: VecDeque<Search>,
    running: Vec<(Search, Instant)>,
    reports: (Sender<Report>, Receiver<Report>),
    nudge: Option<Arc<Nudge>>,
    warned: Option<Instant>,
}

impl ImageModels {
    pub fn new(reader: FolderReader) -> Self {
        Self {
            reader,
            hasher: RandomState::new(),
            waiting: VecDeque::new(),
            running: Vec::new(),
            reports: mpsc::channel(),
            nudge: None,
            warned: None,
        }
    }

    /// `nudge` is sent whenever a search has ended.
    pub fn wake_with(&mut self, nudge: Nudge) {
        self.nudge = Some(Arc::new(nudge));
    }

    /// Past the limit, the user who has the most searches waiting loses the latest.
    pub fn search(&mut self, search: Search, engine: &Engine) {
        self.waiting.push_back(search);
        if self.waiting.len() > MAX_WAITING {
            let mut uids: Vec<u32> = self.waiting.iter().map(|it| it.uid).collect();
            uids.sort_unstable();
            let heaviest = uids.chunk_by(|a, b| a == b).max_by_key(|same| same.len());
            let uid = heaviest.map_or(search.uid, |same| same[0]);
            let latest = self.waiting.iter().rposition(|it| it.uid == uid);
            self.waiting.remove(latest.unwrap_or(0));
        }
        self.start_waiting(engine);
    }

    /// How many searches wait or run.
    pub fn pending(&self) -> u64 {
        (self.waiting.len() + self.running.len()) as u64
    }

    /// What the searches have found since the last call.
    pub fn collect(&mut self, engine: &Engine) -> Vec<(RootId, Finding)> {
        let mut findings = Vec::new();
        while let Ok(Report { search, finding, complaint }) = self.reports.1.try_recv() {
            self.running.retain(|(running, _)| running.root != search.root);
            if let Some(complaint) = complaint
                && self.warned.is_none_or(|at| at.elapsed() >= WARN_EVERY)
            {
                self.warned = Some(Instant::now());
                let Search { pid, uid, .. } = search;
                tracing::warn!(pid, uid, "cannot use a container's {SHIPPED}: {complaint}");
            }
            findings.push((search.root, finding));
        }
        self.start_waiting(engine);
        findings
    }

    fn start_waiting(&mut self, engine: &Engine) {
        let now = Instant::now();
        for search in std::mem::take(&mut self.waiting) {
            let running = self.running.iter();
            let own = running.filter(|(it, at)| it.uid == search.uid && now < *at + STALLED);
            if self.running.len() < MAX_RUNNING && own.count() < RUNNING_PER_USER {
                self.start(search, engine.image_ids());
            } else {
                self.waiting.push_back(search);
            }
        }
    }

    fn start(&mut self, search: Search, known: Vec<ImageId>) {
        let reader = self.reader.clone();
        let hasher = self.hasher.clone();
        let reports = self.reports.0.clone();
        let nudge = self.nudge.clone();
        let run = move || {
            let mut complaint = None;
            let finding = match read_files(&reader, search, &mut complaint) {
                Ok(files) if files.is_empty() => Finding::Nothing,
                Ok(files) => match ImageId(hasher.hash_one(&files)) {
                    id if known.contains(&id) => Finding::Model(id, ImageModel::default()),
                    id => Finding::Model(id, parse_files(files, &mut complaint)),
                },
                Err(_) => Finding::TryAgain,
            };
            // It fails only while the daemon stops.
            let _ = reports.send(Report { search, finding, complaint });
            nudge.inspect(|nudge| nudge.send());
        };
        if std::thread::Builder::new().name("fpd-image".into()).spawn(run).is_ok() {
            self.running.push((search, Instant::now()));
        }
    }
}

/// A model file's name and content.
type ModelFile = (Vec<u8>, Vec<u8>);

/// Leaves out what cannot be read. Fails only if another try may do better.
fn read_files(
    reader: &FolderReader,
    search: Search,
    complaint: &mut Option<String>,
) -> Result<Vec<ModelFile>, Skip> {
    let root = reader.root_of(search.pid, search.uid)?;
    let names = match root.list(SHIPPED.as_bytes(), MAX_FILES + 1) {
        Ok(names) => names,
        // Most images carry no model, and a mount that needs an opt-in is never looked at.
        Err(Skip::Missing | Skip::Filesystem) => return Ok(Vec::new()),
        Err(reason) => {
            *complaint = Some(describe(reason)?);
            return Ok(Vec::new());
        }
    };
    if names.len() > MAX_FILES {
        *complaint = Some(format!("it holds more than {MAX_FILES} files"));
        return Ok(Vec::new());
    }
    let mut files = Vec::new();
    let mut room = MAX_BYTES;
    for name in names.into_iter().filter(|name| !name.starts_with(b".")) {
        match root.read(&[SHIPPED.as_bytes(), &name].join(&b'/'), room) {
            Ok(bytes) => {
                room = room.saturating_sub(bytes.len() as u64);
                files.push((name, bytes));
            }
            Err(reason) => *complaint = Some(format!("{}: {}", escape(&name), describe(reason)?)),
        }
    }
    Ok(files)
}

/// Fails with a reason that is no fault of the image.
fn describe(reason: Skip) -> Result<String, Skip> {
    Ok(match reason {
        Skip::Dropped | Skip::QueueFull => return Err(reason),
        Skip::Denied => "the container's user may not read it".into(),
        Skip::NotAFile => "it is no regular file, or lies behind a symlink".into(),
        Skip::Budget => too_large(),
        _ => format!("it cannot be read ({})", reason.name()),
    })
}

fn too_large() -> String {
    format!("an image's models may hold {} in all", size(MAX_BYTES))
}

/// A bad file adds nothing, and the others still count.
fn parse_files(files: Vec<ModelFile>, complaint: &mut Option<String>) -> ImageModel {
    let mut model = ImageModel::default();
    let mut room = MAX_BYTES;
    for (name, bytes) in files {
        let jobs_before = model.job_count();
        if let Err(error) = parse(bytes.into(), &mut room, &mut model) {
            model.truncate(jobs_before);
            *complaint = Some(format!("{}: {error:#}", escape(&name)));
        }
    }
    model
}

/// `room` is how many more bytes may be unpacked.
fn parse(bytes: Arc<[u8]>, room: &mut u64, model: &mut ImageModel) -> Result<()> {
    let source = || Source::new(Cursor::new(bytes.clone()));
    // Unpacking is quick and parsing is not, so the size is checked first.
    let unpacked = io::copy(&mut source()?.input.take(*room + 1), &mut io::sink())?;
    ensure!(unpacked <= *room, too_large());
    *room -= unpacked;
    source()?.read(|job| model.add(job)).map(drop)
}

/// Fails, saying why, unless a daemon would accept this file in an image.
pub fn check(bytes: &[u8]) -> Result<()> {
    parse(bytes.into(), &mut { MAX_BYTES }, &mut ImageModel::default())
}

#[cfg(test)]
mod tests {
    use super::*;

    const HEADER: &str = r#"{"format":"fpd-model","version":2}"#;

    /// A model of jobs that each have these entries.
    fn model(jobs: usize, entries: &[String]) -> Vec<u8> {
        let entries = entries.join(",");
        let job = format!(
            r#"{{"kind":"launch","program":"/app","uid":0,"comm":"app","usage":{{}},"entries":[{entries}]}}"#
        );
        format!("{HEADER}\n{}{{\"end\":{jobs}}}\n", format!("{job}\n").repeat(jobs)).into()
    }

    fn entries(kind: &str, count: usize, more: &str) -> Vec<String> {
        let entry =
            |n| format!(r#"{{"kind":"{kind}","path":"/{n}","place":0,"recurrence":3{more}}}"#);
        (0..count).map(entry).collect()
    }

    #[test]
    fn a_file_that_is_damaged_or_past_a_limit_adds_nothing_and_the_others_still_count() {
        let good = model(2, &entries("file", 1, ""));
        let blank_lines = [good.clone(), vec![b'\n'; MAX_BYTES as usize]].concat();
        let endless = r#","size":4000000000,"extents":[[0,4000000000,0,3]]"#;
        for (bad, reason) in [
            (good[..good.len() - 10].to_vec(), "cut off"),
            (b"FROM scratch".to_vec(), "not an fpd model"),
            (zstd::encode_all(&*blank_lines, 1).unwrap(), "8.0 MiB"),
            (model(255, &entries("file", 1, "")), "256 jobs"),
            (model(1, &entries("child", 5000, "")), "children"),
            (model(9, &entries("file", 4, endless)), "page ranges"),
        ] {
            let mut complaint = None;
            let files = vec![(b"a".into(), good.clone()), (b"b\x1b".into(), bad)];
            assert_eq!(parse_files(files, &mut complaint).job_count(), 2, "{reason}");
            let complaint = complaint.unwrap();
            assert!(complaint.contains(reason) && !complaint.contains('\x1b'), "{complaint}");
        }
    }
}
