//! The formats that fpd writes: native and JSON Lines.

use std::os::unix::fs::PermissionsExt;
use std::sync::{Arc, Mutex};

use super::*;
use crate::trace::{Cause, Command, Prefetch, Wait};

/// [`every_op`], as version 1 stores it.
pub const FIXTURE: &[u8] = include_bytes!("../../../tests/fixtures/every-op.v1.fpd");
const JSON_FIXTURE: &[u8] = include_bytes!("../../../tests/fixtures/every-op.jsonl");

fn every_op() -> Vec<Event> {
    let file = File {
        dev: 2049,
        ino: 77,
        size: 5000,
        mtime: -1,
        flags: Flags::from_bits_retain(0x3ff),
        ..File::named(b"/usr/bin/\xff\n")
    };
    let ops = [
        Op::Boot { id: 9 },
        Op::Running(File::named(b"/usr/bin/sh")),
        Op::Fork { child: 41 },
        Op::Exec(file.clone()),
        Op::Load(File::named(b"/lib/ld.so")),
        Op::Lookup(File::named(b"missing")),
        Op::Open(file),
        Op::Touch(Touch { dev: 2049, ino: 77, first: 1, count: 2 }),
        Op::Lost { count: 3 },
        Op::Tick,
        Op::Exit,
    ];
    let event = |(op, n): (Op, u32)| Event {
        ts: 1_700_000_000_000_000_000 + u64::from(n),
        pid: 40 + n / 3 % 2,
        uid: 1000,
        comm: Comm::new(b"s\xffh"),
        op,
    };
    ops.into_iter().zip(0..).map(event).collect()
}

/// What version 2 added.
fn added_ops() -> Vec<Event> {
    let ops = [
        Op::Probes { awake: false },
        Op::Command(Command {
            folder: b"/srv/\xff"[..].into(),
            unit: b"db.service"[..].into(),
            arguments: [0, 17, 255].into(),
            owner: None,
        }),
        Op::Exec(File { flags: Flags::PRIVILEGED, ..File::named(b"/usr/bin/mail") }),
        Op::Probes { awake: true },
        Op::Open(File { argument: Some(17), ..File::named(b"/srv/input") }),
        Op::Discard { dev: 2049, ino: 77 },
    ];
    ops.into_iter().map(|op| Event { pid: 40, ..Event::system(1, op) }).collect()
}

/// What version 3 added.
fn waits_and_prefetches() -> Vec<Event> {
    let wait = |cause, file| Wait { nanos: 1_500_000, thread: 41, cause, missed_pages: 32, file };
    let waits = [
        wait(Cause::Exec, File::default()),
        wait(Cause::Lookup, File { dev: 2049, ..File::named(b"/srv/\xff") }),
        wait(Cause::List, File { dev: 2049, ino: 2, ..File::named(b"/srv") }),
        wait(Cause::Read, File { dev: 2049, ino: 78, ..File::named(b"/srv/input") }),
        wait(Cause::Fault, File { dev: 2049, ino: 77, ..File::default() }),
    ];
    let read = Prefetch { file: File::named(b"/srv/input"), bytes: 8192, source: "pulns:2".into() };
    let ops =
        waits.map(|wait| Op::Wait(wait.into())).into_iter().chain([Op::Prefetch(read.into())]);
    let cpu = Event::system(3, Op::Cpu { nanos: 873_000_000 });
    ops.map(|op| Event { pid: 40, ..Event::system(2, op) }).chain([cpu]).collect()
}

pub fn written(name: &str, events: &[Event]) -> Vec<u8> {
    let folder = tempfile::tempdir().unwrap();
    let mut writer = Writer::create(&folder.path().join(name)).unwrap();
    for (index, event) in events.iter().enumerate() {
        writer.write(event).unwrap();
        if index < 40 && index % 4 == 3 {
            writer.flush().unwrap();
        }
    }
    writer.finish().unwrap();
    std::fs::read(folder.path().join(name)).unwrap()
}

fn events() -> impl Strategy<Value = Vec<Event>> {
    let number = || prop_oneof![0..3u64, any::<u64>(), Just(u64::MAX)];
    let name =
        || prop_oneof![3 => "/[ab]{0,2}".prop_map(String::into_bytes), 1 => any::<Vec<u8>>()];
    let file = (name(), number(), number(), any::<u16>()).prop_map(|(path, a, b, bits)| File {
        dev: a,
        ino: b,
        size: a ^ b,
        mtime: b as i64,
        flags: Flags::from_bits_truncate(bits & a as u16),
        argument: (a % 2 == 1).then_some(b as u8),
        ..File::named(&path)
    });
    let event = (0..16, file, number(), number(), name()).prop_map(|(kind, file, a, b, comm)| {
        let op = match kind {
            0..5 => [Op::Open, Op::Exec, Op::Load, Op::Lookup, Op::Running][kind as usize](file),
            5 => Op::Fork { child: a as u32 },
            6 => Op::Exit,
            7 => {
                Op::Touch(Touch { dev: file.dev, ino: file.ino, first: a as u32, count: b as u32 })
            }
            8 => Op::Lost { count: a },
            9 => Op::Tick,
            10 => Op::Command(Command {
                folder: file.path,
                unit: b.to_le_bytes().into(),
                arguments: a.to_le_bytes().into(),
                owner: (a % 2 == 0).then_some(b as u32),
            }),
            11 => Op::Discard { dev: a, ino: b },
            12 => Op::Probes { awake: a == 0 },
            13 => Op::Wait(Box::new(Wait {
                nanos: a,
                thread: b as u32,
                cause: Cause::ALL[(a % 5) as usize],
                missed_pages: a as u32,
                file,
            })),
            14 => Op::Prefetch(Box::new(Prefetch { file, bytes: a, source: b.to_string().into() })),
            _ => Op::Boot { id: b as u32 },
        };
        Event { ts: a, pid: b as u32, uid: (b >> 32) as u32, comm: Comm::new(&comm), op }
    });
    prop::collection::vec(event, 1..40)
}

/// A native trace of one block that holds these records.
fn framed(records: &[u8]) -> Vec<u8> {
    let data = zstd(records);
    let length = (data.len() as u32).to_le_bytes();
    let crc = crc32fast::hash(&[&length[..], &data].concat());
    [&FIXTURE[..10], &length, &crc.to_le_bytes(), &data].concat()
}

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn every_event_survives_both_formats(events in events()) {
        for name in ["t.fpd", "t.jsonl"] {
            prop_assert_eq!(read(written(name, &events)).unwrap(), (events.clone(), Vec::new()));
        }
    }

    #[test]
    fn nonsense_behind_a_right_checksum_ends_in_a_warning(records in prop::collection::vec(prop_oneof![0..4u8, any::<u8>()], 0..200)) {
        let (_, warnings) = read(framed(&[&[0x29, 0, 1, 0, 0], &records[..]].concat())).unwrap();
        prop_assert_eq!(warnings.len(), 1);
    }
}

#[test]
fn traces_of_version_1_stay_readable() {
    assert_eq!(read(FIXTURE).unwrap(), (every_op(), Vec::new()));
    assert_eq!(read(JSON_FIXTURE).unwrap(), (every_op(), Vec::new()));
    assert_eq!(written("t.jsonl", &every_op()), JSON_FIXTURE);
}

#[test]
fn traces_of_version_3_stay_readable() {
    let events = [every_op(), added_ops(), waits_and_prefetches()].concat();
    let json = include_bytes!("../../../tests/fixtures/every-op.v3.jsonl");
    for bytes in [&include_bytes!("../../../tests/fixtures/every-op.v3.fpd")[..], json] {
        assert_eq!(read(bytes).unwrap(), (events.clone(), Vec::new()));
    }
    assert_eq!(written("t.jsonl", &events), json);
}

#[test]
fn traces_of_version_2_stay_readable() {
    let events = [every_op(), added_ops()].concat();
    let json = include_bytes!("../../../tests/fixtures/every-op.v2.jsonl");
    for bytes in [&include_bytes!("../../../tests/fixtures/every-op.v2.fpd")[..], json] {
        assert_eq!(read(bytes).unwrap(), (events.clone(), Vec::new()));
    }
    assert_eq!(written("t.jsonl", &events), json);
}

#[test]
fn a_newer_version_is_refused_by_name() {
    let mut bytes = FIXTURE.to_vec();
    bytes[8] = 4;
    assert!(format!("{:#}", read(bytes).unwrap_err()).contains("version 4"));
}

#[test]
fn a_native_trace_cut_or_damaged_at_any_byte_gives_its_whole_blocks_and_a_warning() {
    let bytes = written("t.fpd", &every_op());
    let mut lengths = Vec::new();
    for at in 10..bytes.len() {
        let mut damaged = bytes.clone();
        damaged[at] ^= 0x10;
        let (events, warnings) = read(&bytes[..at]).unwrap();
        assert!(every_op().starts_with(&events) && warnings[0].contains("cut off"));
        assert!(
            matches!(read(damaged).unwrap(), (same, warnings) if same == events && warnings.len() == 1)
        );
        lengths.push(events.len());
    }
    lengths.dedup();
    assert_eq!(lengths, [0, 4, 8, 11]);
}

#[test]
fn native_traces_can_be_joined_and_compressed() {
    assert_eq!(
        read(gzip(&FIXTURE.repeat(2))).unwrap(),
        ([every_op(), every_op()].concat(), Vec::new())
    );
}

#[test]
fn more_names_than_the_dictionaries_hold_survive() {
    let open = |n: u32, path: String| Event {
        pid: n,
        ..Event::system(0, Op::Open(File::named(path.as_bytes())))
    };
    let many = (0..60_000).map(|n| open(n, format!("/{}", n % 55_000)));
    let long = (0..1100).map(|n| open(1, format!("{n:4095}")));
    let events: Vec<Event> = many.chain(long).collect();
    assert!(read(written("t.fpd", &events)).unwrap() == (events, Vec::new()));
}

#[test]
fn a_trace_cannot_grow_the_dictionaries_or_a_block_past_their_limits() {
    let new_process = [0x29, 0, 1, 0, 0];
    let (events, warnings) = read(framed(&new_process.repeat(60_000))).unwrap();
    assert!(events.len() == 50_000 && warnings[0].contains("damaged"));
    let (events, warnings) = read(framed(&new_process.repeat(1 << 18))).unwrap();
    assert!(events.is_empty() && warnings[0].contains("damaged"));
}

/// Refuses one write halfway, and then has room again.
struct FillsUp(Arc<Mutex<Vec<u8>>>, Option<usize>);

impl Write for FillsUp {
    fn write(&mut self, bytes: &[u8]) -> std::io::Result<usize> {
        let mut disk = self.0.lock().unwrap();
        let room = self.1.map_or(usize::MAX, |size| size - disk.len());
        if room == 0 {
            self.1 = None;
            return Err(std::io::ErrorKind::StorageFull.into());
        }
        disk.write(&bytes[..bytes.len().min(room)])
    }

    fn flush(&mut self) -> std::io::Result<()> {
        Ok(())
    }
}

#[test]
fn a_full_disk_fails_every_later_write_and_keeps_what_was_written() {
    let disk = Arc::<Mutex<Vec<u8>>>::default();
    let mut writer = Writer::native(FillsUp(Arc::clone(&disk), Some(150))).unwrap();
    let kept = every_op()
        .iter()
        .take_while(|event| writer.write(event).and_then(|()| writer.flush()).is_ok())
        .count();
    assert_eq!(writer.finish().unwrap_err().kind(), std::io::ErrorKind::StorageFull);
    let (events, warnings) = read(&*disk.lock().unwrap()).unwrap();
    assert!(
        kept > 0
            && events.len() >= kept
            && every_op().starts_with(&events)
            && warnings[0].contains("cut off")
    );
}

#[test]
fn an_old_file_is_emptied_and_made_private() {
    let old = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&old, [b'x'; 999]).unwrap();
    old.as_file().set_permissions(PermissionsExt::from_mode(0o666)).unwrap();
    Writer::create(old.path()).unwrap().finish().unwrap();
    assert_eq!(old.path().metadata().unwrap().permissions().mode() & 0o777, 0o600);
    assert_eq!(clean(std::fs::read(&old).unwrap()), [""; 0]);
}

#[test]
fn json_numbers_may_come_as_floating_point_or_as_text() {
    let events =
        read(r#"{"op":"fork","pid":"40","uid":7.0,"child":41.0,"ts":"1700000000000000001"}"#)
            .unwrap()
            .0;
    let fork = Event::system(1_700_000_000_000_000_001, Op::Fork { child: 41 });
    assert_eq!(events, [Event { pid: 40, uid: 7, ..fork }]);
}

#[test]
fn json_needs_few_keys_and_ignores_other_tools_keys() {
    let lines = r#"{"op":"open","pid":1,"path":"/a","ts":1.5e18,"uid":null,"flags":"O_RDONLY","more":[{}]}
        {"op":"lost"}"#;
    assert_eq!(clean(lines), ["1 open /a", "0 lost { count: 1 }"]);
    for (line, reason) in [
        (r#"{"op":"open","pid":1}"#, "has no path"),
        (r#"{"op":"open","path":"/a"}"#, "has no pid"),
        (r#"{"op":"fork","pid":1}"#, "has no child"),
        (r#"{"op":"read","pid":1}"#, "unknown op"),
        (r#"{"op":"exit","pid":-1}"#, "wrong type"),
    ] {
        assert!(read(format!("{line}\n")).unwrap().1[0].contains(reason), "{line}");
    }
}
