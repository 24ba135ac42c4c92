//! A launch in Chrome's JSON trace format, which Perfetto opens.
//!
//! Each thread has a track with its waits. fpd is one more process, with a track for each source of reads.

use std::collections::BTreeMap;
use std::io::{self, Write};

use serde_json::{Value, json};

use super::launches::Launch;
use crate::text::{base_name, escape};

/// Above every real pid.
const FPD: u32 = 1 << 23;

pub fn write(launch: &Launch, out: &mut impl Write) -> io::Result<()> {
    writeln!(out, r#"{{"displayTimeUnit":"ms","traceEvents":["#)?;
    write_events(launch, out)?;
    writeln!(out, "\n]}}")?;
    out.flush()
}

fn write_events(launch: &Launch, out: &mut impl Write) -> io::Result<()> {
    let mut separator = "";
    let mut add = |event: Value| write!(out, "{}{event}", std::mem::replace(&mut separator, ",\n"));
    let micros = |nanos: u64| nanos as f64 / 1e3;
    let since_start = |time: u64| micros(time.saturating_sub(launch.start));
    let name = |what: &str, pid: u32, tid: u32, name: &str| json!({"ph": "M", "name": what, "pid": pid, "tid": tid, "args": {"name": name}});

    for process in &launch.processes {
        let (pid, program) = (process.pid, escape(base_name(&process.program)));
        let end = process.end.unwrap_or(launch.end).min(launch.end);
        add(name("process_name", pid, pid, &program))?;
        add(json!({
            "ph": "X", "cat": "process", "name": program, "pid": pid, "tid": pid,
            "ts": since_start(process.start), "dur": micros(end.saturating_sub(process.start)),
            "args": {"program": escape(&process.program)},
        }))?;
    }
    for wait in &launch.waits {
        let title = format!("{} {}", wait.cause.name(), escape(base_name(&wait.path)));
        add(json!({
            "ph": "X", "cat": "wait", "name": title, "pid": wait.pid, "tid": wait.thread,
            "ts": since_start(wait.start), "dur": micros(wait.end - wait.start),
            "args": {"path": escape(&wait.path), "cause": wait.cause.name(), "missed_pages": wait.missed_pages},
        }))?;
    }
    let mut tracks = BTreeMap::new();
    for read in &launch.prefetches {
        let next = FPD.saturating_add(tracks.len() as u32 + 1);
        let track = *tracks.entry(&read.source).or_insert(next);
        // A trace tells when a read was started, and not when it ended.
        add(json!({
            "ph": "i", "s": "t", "cat": "prefetch", "name": escape(base_name(&read.path)),
            "pid": FPD, "tid": track, "ts": since_start(read.at),
            "args": {"path": escape(&read.path), "bytes": read.bytes},
        }))?;
    }
    if !tracks.is_empty() {
        add(name("process_name", FPD, FPD, "fpd"))?;
    }
    for (source, track) in tracks {
        add(name("thread_name", FPD, track, &escape(source.as_bytes())))?;
    }
    Ok(())
}
