//! Events per second of `fpd replay` from a native trace, on one core.
//!
//! `cargo bench -p fpd --features internals --bench replay` makes up a parallel build.
//! With `FPD_TRACE=FILE` it measures that trace instead.

use std::sync::Arc;
use std::time::Duration;

use criterion::{Criterion, SamplingMode, Throughput, criterion_group, criterion_main};
use fpd::internals::{self, Comm, Event, File, Op, Writer};

const EVENTS: usize = 200_000;

/// A xorshift generator, so that every run measures the same trace.
struct Random(u64);

impl Random {
    fn below(&mut self, limit: usize) -> usize {
        self.0 ^= self.0 << 13;
        self.0 ^= self.0 >> 7;
        self.0 ^= self.0 << 17;
        (self.0 % limit as u64) as usize
    }
}

/// One process's life: it starts one of 20 programs, and reads a dozen runs of related files out
/// of 5,000, leaving out one in ten.
fn job(pid: u32, random: &mut Random) -> Vec<(u32, Op)> {
    let file = |path: String| File::named(path.as_bytes());
    let program = random.below(20);
    let mut ops = vec![
        (1, Op::Fork { child: pid }),
        (pid, Op::Exec(file(format!("/usr/bin/tool{program}")))),
    ];
    for _ in 0..12 {
        let library = (program * 20 + random.below(120)) % 500;
        for header in (0..10).filter(|_| random.below(10) != 0) {
            ops.push((
                pid,
                Op::Open(file(format!(
                    "/usr/include/x86_64-linux-gnu/lib{library}/part{header}.h"
                ))),
            ));
        }
    }
    ops.push((pid, Op::Exit));
    ops.reverse();
    ops
}

fn build(events: usize) -> anyhow::Result<Arc<[u8]>> {
    let output = tempfile::NamedTempFile::new()?;
    let mut writer = Writer::create(output.path())?;
    let mut random = Random(0x2545_f491_4f6c_dd1d);
    let mut jobs: [Vec<(u32, Op)>; 4] = Default::default();
    let (mut pids, mut ts) = (2.., 0);
    for _ in 0..events {
        let running = &mut jobs[random.below(4)];
        if running.is_empty() {
            *running = job(pids.next().unwrap_or_default(), &mut random);
        }
        ts += random.below(200_000) as u64;
        if let Some((pid, op)) = running.pop() {
            writer.write(&Event { ts, pid, uid: 1000, comm: Comm::new(b"tool"), op })?;
        }
    }
    writer.finish()?;
    Ok(std::fs::read(output.path())?.into())
}

fn replay(criterion: &mut Criterion) {
    let mut group = criterion.benchmark_group("replay");
    group.sample_size(10).sampling_mode(SamplingMode::Flat);
    group.warm_up_time(Duration::from_millis(500)).measurement_time(Duration::from_secs(3));

    let own =
        std::env::var_os("FPD_TRACE").map(|path| std::fs::read(path).expect("FPD_TRACE").into());
    let trace: Arc<[u8]> = own.clone().unwrap_or_else(|| build(EVENTS).unwrap());
    group.throughput(Throughput::Elements(internals::read(trace.clone()).unwrap() as u64));
    group.bench_function("read", |b| b.iter(|| internals::read(trace.clone()).unwrap()));
    for spec in ["ls", "pulns:2", "composite", "context"] {
        group.bench_function(spec, |b| b.iter(|| internals::replay(trace.clone(), spec).unwrap()));
    }
    if own.is_none() {
        let long = build(10 * EVENTS).unwrap();
        group.throughput(Throughput::Elements(10 * EVENTS as u64));
        group.bench_function("pulns:2, ten times the events", |b| {
            b.iter(|| internals::replay(long.clone(), "pulns:2").unwrap())
        });
    }
}

criterion_group!(benches, replay);
criterion_main!(benches);
