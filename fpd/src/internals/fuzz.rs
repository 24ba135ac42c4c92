//! The bodies of the fuzz targets. Each reads any bytes, uses what it could read as fpd would, and
//! panics only on a bug.

#![allow(clippy::unwrap_used, reason = "a panic is how a fuzz target reports a fault")]

use std::io::{self, Cursor, Write};
use std::sync::{Arc, Mutex};

use clap::ValueEnum;
use futures_util::FutureExt;

use crate::clock::{Date, Moment};
use crate::daemon::config::Config;
use crate::daemon::socket::protocol::Request;
use crate::daemon::state::model_file::{self, Source};
use crate::engine::{Engine, Purpose, Selection};
use crate::replay::{self, Options, Scoring, Study};
use crate::text::unescape;
use crate::trace::{Comm, Event, File, Op, Reader, Writer, native};

/// A few compressed bytes can hold millions of events, which are slow and show nothing new.
const MAX_EVENTS: usize = 2000;

const NOW: Moment = Moment::from_nanos(1_800_000_000_000_000_000);

/// Whatever a reader gives survives both writers, replays, and teaches a model that loads again.
pub fn trace(bytes: &[u8]) {
    let Ok(mut reader) = open(bytes) else { return };
    let events: Vec<Event> = reader.by_ref().take(MAX_EVENTS).map_while(Result::ok).collect();
    assert!(!reader.warnings().concat().contains(char::is_control));
    if events.is_empty() {
        return;
    }
    let stored = round_trip(&events, |out| Writer::native(out).unwrap());
    round_trip(&events, Writer::json_lines);

    // The sweeps only repeat the predictors.
    let studies = Study::value_variants().iter().copied().filter(|&study| study != Study::Sweeps);
    let options = Options {
        predictors: replay::DEFAULT_PREDICTORS.map(|spec| spec.parse().unwrap()).into(),
        scoring: if events.len().is_multiple_of(2) { Scoring::Process } else { Scoring::System },
        alpha: 0.5,
        studies: studies.collect(),
    };
    if let Ok(report) = replay::run(&mut open(&stored).unwrap(), &options, |_, _| {}, |_| Ok(())) {
        serde_json::to_writer(io::sink(), &report).unwrap();
    }

    let mut engine = engine();
    events.iter().for_each(|event| engine.handle(event, &mut Vec::new()));
    engine.finish(&mut Vec::new());
    exercise(engine);
}

/// No random change gets past a block's checksum, so this makes the block.
pub fn records(bytes: &[u8]) {
    let mut stored = native::header();
    native::write_block(&zstd::encode_all(bytes, 1).unwrap(), &mut stored).unwrap();
    trace(&stored);
}

/// Reads a model as the daemon does at its start, and as `fpd model import` does.
pub fn model(bytes: &[u8]) {
    let Ok(mut engine) = load(bytes) else { return };
    let theirs = || load(bytes).expect("it has loaded before").into_jobs();
    for name in [None, Some("model"), Some("model")] {
        engine.import(theirs(), name, Date::of(NOW, 0));
    }
    let sum = crate::engine::JobSet::sum(vec![theirs(), theirs()]);
    serde_json::to_writer(io::sink(), &theirs().difference(&sum)).unwrap();
    let programs = engine.explain(&engine.job_ids(), None);
    for (pid, job) in (1..8).zip(&programs.jobs) {
        let comm = Comm::new(&unescape(&job.comm));
        let opens = programs.files.iter().take(16).map(|file| Op::Open(named(&file.path)));
        for op in [Op::Exec(named(&job.program))].into_iter().chain(opens).chain([Op::Exit]) {
            engine.handle(
                &Event { ts: NOW.as_nanos(), pid, uid: job.uid, comm, op },
                &mut Vec::new(),
            );
        }
    }
    exercise(engine);
}

/// A refusal is safe to print, and a user other than root is held to their own programs.
pub fn request(mut bytes: &[u8]) {
    let request = match Request::read(&mut bytes).now_or_never().expect("a slice never waits") {
        Ok(request) => request,
        Err(error) => return assert!(!format!("{error:#}").contains(char::is_control)),
    };
    match request.permitted(1000) {
        Ok(Request::Tail(filter)) => assert_eq!(filter.uid, Some(1000)),
        Ok(Request::Explain(selection)) => {
            assert_eq!(selection.uid, Some(1000));
            assert_eq!(engine().select(&selection), []);
        }
        Ok(request) => assert!(matches!(request, Request::Status)),
        Err(_) => {}
    }
}

fn open(bytes: &[u8]) -> anyhow::Result<Reader> {
    Reader::new("trace", Cursor::new(bytes.to_vec()))
}

fn named(escaped: &str) -> File {
    File::named(&unescape(escaped))
}

fn engine() -> Engine {
    Engine::new(Config::default().settings())
}

fn source(bytes: &[u8]) -> anyhow::Result<Source> {
    Source::new(Cursor::new(bytes.to_vec()))
}

fn load(bytes: &[u8]) -> anyhow::Result<Engine> {
    let mut engine = engine();
    source(bytes)?.read(|job| engine.restore(job))?;
    Ok(engine)
}

/// Does what the commands do with a model.
fn exercise(mut engine: Engine) {
    let jobs = engine.job_ids();
    engine.explain(&jobs, Some(1000));
    engine.warm(&jobs, Purpose::Manual, 1 << 30);
    engine.likely_launches(NOW, 1 << 30);
    let mut saved = Vec::new();
    model_file::write(engine.saved_jobs(), None, &mut saved).unwrap();
    load(&saved).expect("what was saved loads");
    engine.forget(&Selection::default(), &mut Vec::new());
    assert_eq!(engine.size().jobs, 0);
}

fn round_trip(events: &[Event], writer: fn(Shared) -> Writer) -> Vec<u8> {
    let out = Shared::default();
    let mut writer = writer(out.clone());
    events.iter().for_each(|event| writer.write(event).unwrap());
    writer.finish().unwrap();
    let stored = std::mem::take(&mut *out.0.lock().unwrap());
    let back: Vec<Event> = open(&stored).unwrap().map(Result::unwrap).collect();
    assert_eq!(back, events);
    stored
}

/// An ELF file, which any user can have the guesser inspect.
pub fn elf(bytes: &[u8]) {
    let (_, read) = crate::prefetch::linking_of(bytes);
    assert!(read <= crate::prefetch::MOST_BYTES_READ);
}

#[derive(Clone, Default)]
struct Shared(Arc<Mutex<Vec<u8>>>);

impl Write for Shared {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.0.lock().unwrap().write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_seed_passes_its_target() {
        let seeds = std::path::Path::new(env!("CARGO_MANIFEST_DIR")).join("fuzz/seeds");
        let targets = [
            ("trace", trace as fn(&[u8])),
            ("records", records),
            ("model", model),
            ("request", request),
            ("elf", elf),
        ];
        for (name, target) in targets {
            for seed in seeds.join(name).read_dir().unwrap() {
                let seed = seed.unwrap().path();
                println!("{}", seed.display());
                target(&std::fs::read(seed).unwrap());
            }
        }
    }
}
