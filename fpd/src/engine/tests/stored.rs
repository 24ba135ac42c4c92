//! The model on its way to a file and back.

use std::io::{Cursor, Read};

use anyhow::Result;
use proptest::prelude::*;

use super::bounds::{after, events};
use super::*;
use crate::daemon::state::model_file::{self, Newer, Source};
use crate::daemon::state::store::is_refusal_by_the_system;

const EXPORTED: &str = include_str!("../../../tests/fixtures/model-v1.jsonl");
const SAVED: &[u8] = include_bytes!("../../../tests/fixtures/model-v1.zst");
const EXPORTED_2: &str = include_str!("../../../tests/fixtures/model-v2.jsonl");
const SAVED_2: &[u8] = include_bytes!("../../../tests/fixtures/model-v2.zst");
const EXPORTED_3: &str = include_str!("../../../tests/fixtures/model-v3.jsonl");
const SAVED_3: &[u8] = include_bytes!("../../../tests/fixtures/model-v3.zst");

pub(super) fn read(bytes: impl AsRef<[u8]>) -> Result<World> {
    let mut world = World::new("");
    let source = Source::new(Cursor::new(bytes.as_ref().to_vec()))?;
    let savings = source.read(|job| world.engine.restore(job))?;
    world.engine.restore_lifetime(savings);
    world.engine.retrain();
    Ok(world)
}

pub(super) fn text(world: &World) -> String {
    let mut bytes = Vec::new();
    model_file::write(world.engine.saved_jobs(), None, &mut bytes).unwrap();
    String::from_utf8(bytes).unwrap()
}

/// Version 3 only adds optional keys.
fn migrated_2() -> String {
    EXPORTED_2.replace("\"version\":2", "\"version\":3")
}

fn error(bytes: impl AsRef<[u8]>) -> anyhow::Error {
    read(bytes).err().expect("it was read")
}

#[test]
fn version_1_opens_whole_saved_or_exported() {
    let migrated = text(&read(EXPORTED).unwrap());
    for bytes in [EXPORTED.as_bytes(), SAVED, migrated.as_bytes()] {
        let mut world = read(bytes).unwrap();
        assert_eq!(text(&world), migrated);
        world.start("/bin/cc --with arguments");
        assert_eq!(
            world.requested("/x"),
            ["/x/ld.so", "/x/absent", "/x/folder", "/x/caf\u{fffd}\n", "/x/cc1"]
        );
        assert_eq!(world.pages("/x/cc1"), [0, 40, 41]);
        let odd = File { path: b"/x/caf\xe9\n"[..].into(), ..file("") };
        assert_eq!(Vec::from(world.read_ahead(&odd)), [[5, 6], [900, 910]]);
        assert_eq!(world.predicted(), ["/x/folder"]);

        world.out.clear();
        world.send(0, Op::Boot { id: 1 });
        assert_eq!(world.requested("/"), ["/etc/fstab"]);
        assert_eq!(world.job_names(), ["cc", "cc1", "server", "boot"]);
    }
}

/// A model with every kind of entry, and every field that a job can have.
fn varied_world() -> World {
    let mut world = World::new("");
    world.send(0, Op::Boot { id: 7 });
    for round in 0..3 {
        let pid = world.start("/bin/tool data");
        world.send(pid, Op::Load(sized("/x/ld.so", 8)));
        world.send(pid, Op::Lookup(File::named(b"/x/absent")));
        world.send(pid, Op::Open(flagged("/x/folder", Flags::DIRECTORY)));
        world.read_range(pid, input(file("/home/ann/data"), "data"), 10..20);
        let log = File { mtime: (world.now / SECOND) as i64, ..sized("/x/log", 100 + 50 * round) };
        world.read_range(pid, log, 90 + 50 * round..100 + 50 * round);
        let child = world.spawn(pid, "/x/helper");
        [child, pid].into_iter().for_each(|pid| world.exit(pid));
    }
    let pid = world.start_as(flagged("/bin/server", Flags::FOREIGN | Flags::PRIVILEGED), "server");
    world.read_pages(pid, flagged("/srv/page", Flags::FOREIGN), &[]);
    world.send(0, Op::Lost { count: 1 });
    world.engine.finish(&mut world.out);
    let tool = world.engine.select(&Selection { programs: vec!["tool".into()], uid: None })[0];
    world.engine.credit(tool, Duration::from_millis(1500), true);
    world
}

#[test]
fn version_2_opens_whole_saved_or_exported() {
    for bytes in [EXPORTED_2.as_bytes(), SAVED_2] {
        let mut world = read(bytes).unwrap();
        assert_eq!(text(&world), migrated_2());
        world.start("/bin/tool data");
        let all = ["/x/ld.so", "/x/absent", "/x/folder", "/x/log", "/x/helper"];
        assert_eq!(world.requested("/x"), all);
        assert_eq!(Vec::from(world.read_ahead(&file("/home/ann/data"))), [[10, 20]]);
        assert_eq!(Vec::from(world.read_ahead(&sized("/x/log", 300))), [[290, 300]]);
    }
    assert_eq!(read(SAVED_2).unwrap().engine.lifetime(), Savings { launches: 1, seconds: 1.5 });
    let saved = text(&varied_world());
    assert_eq!(text(&read(&saved).unwrap()), saved);
}

#[test]
fn version_3_opens_whole_saved_or_exported() {
    for bytes in [EXPORTED_3.as_bytes(), SAVED_3] {
        let world = read(bytes).unwrap();
        assert_eq!(text(&world), EXPORTED_3);
        let jobs = world.engine.explain(&world.engine.job_ids(), None).jobs;
        let models: Vec<String> = jobs.into_iter().filter_map(|job| job.model).collect();
        assert_eq!(models, ["nightly", "/etc/fpd/models.d/server"]);
    }
    assert_eq!(read(SAVED_3).unwrap().engine.lifetime(), Savings { launches: 1, seconds: 1.5 });
}

#[test]
fn an_error_of_the_disk_at_any_byte_is_not_taken_for_damage() {
    struct Failing;
    impl Read for Failing {
        fn read(&mut self, _: &mut [u8]) -> std::io::Result<usize> {
            Err(rustix::io::Errno::IO.into())
        }
    }
    for model in [SAVED_2, EXPORTED.as_bytes()] {
        for at in (0..model.len()).step_by(7) {
            let source = Source::new(Cursor::new(model[..at].to_vec()).chain(Failing));
            let failed = source.and_then(|source| source.read(|_| Ok(()))).unwrap_err();
            assert!(is_refusal_by_the_system(&failed), "{at}: {failed:#}");
            assert!(!is_refusal_by_the_system(&error(&model[..at.min(model.len() - 2)])), "{at}");
        }
    }
}

#[test]
fn the_stamp_and_the_digest_never_change() {
    assert_eq!(
        (Stamp::of(4_096_000, 1), digest(&[b"/bin/", b"cc"])),
        (Stamp(249_276_996), 117_744_653)
    );
}

#[test]
fn an_export_that_an_editor_saved_reads_alike() {
    let edited = format!("\u{feff}\r\n{}\r\n", EXPORTED_2.replace('\n', "\r\n\r\n"));
    let wide: Vec<u8> = edited.encode_utf16().flat_map(u16::to_le_bytes).collect();
    for bytes in [edited.as_bytes(), &wide, EXPORTED_2.trim_end().as_bytes()] {
        assert_eq!(text(&read(bytes).unwrap()), migrated_2());
    }
}

#[test]
fn no_cut_or_flipped_bit_passes_for_another_model_or_a_newer_one() {
    for at in 0..SAVED_2.len() {
        assert!(!error(&SAVED_2[..at]).is::<Newer>());
        let mut flipped = SAVED_2.to_vec();
        flipped[at] ^= 1 << (at % 8);
        match read(flipped) {
            Ok(world) => assert_eq!(text(&world), migrated_2()),
            Err(error) => assert!(!error.is::<Newer>()),
        }
    }
    assert!(error(EXPORTED_2.replace("\"version\":2", "\"version\":4")).is::<Newer>());
}

#[test]
fn a_bad_job_is_refused_with_its_line() {
    let long = format!("/{}", "x".repeat(4095));
    for (good, bad, cause) in [
        ("/x/absent", "", "empty"),
        ("/x/absent", &long, "longer"),
        ("/x/absent", "/\\\\x00", "zero"),
        ("lookup", "\\u001b", "unknown variant"),
    ] {
        let message = format!("{:#}", error(EXPORTED.replace(good, bad)));
        assert!(
            message.starts_with("line 2: ")
                && message.contains(cause)
                && !message.contains(char::is_control),
            "{message}"
        );
    }
}

#[test]
fn an_imported_path_that_the_probes_cannot_have_spelt_is_never_read() {
    for path in ["/y/../x/ld.so", "//x/ld.so", "/x/./ld.so", "x/ld.so"] {
        let mut world = read(EXPORTED.replace("/x/ld.so", path)).unwrap();
        world.exec("/bin/cc");
        assert!(!world.requested("").concat().contains("ld.so"), "{path}");
    }
}

#[test]
fn importing_adds_only_the_jobs_that_are_new() {
    let mut ours = World::new("");
    ours.launch("/bin/ours", &["/y/a"]);
    let mut import =
        || ours.engine.import(read(EXPORTED).unwrap().engine.into_jobs(), None, Date(0)).new;
    assert_eq!([import(), import()], [4, 0]);
    assert!(ours.knows("ours") && ours.knows("cc"));
}

proptest! {
    #![proptest_config(crate::seeded())]

    #[test]
    fn whatever_was_learned_survives_a_save(events in events()) {
        let saved = text(&after(&events));
        prop_assert_eq!(text(&read(&saved).unwrap()), saved);
    }
}
