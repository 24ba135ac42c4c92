//! The model on its way to a file and back.

use std::io::Cursor;

use anyhow::Result;
use proptest::prelude::*;

use super::bounds::{after, events};
use super::*;
use crate::daemon::model_file::{self, Newer, Source};
use crate::engine::action::Stamp;

const EXPORTED: &str = include_str!("../../../tests/fixtures/model-v1.jsonl");
const SAVED: &[u8] = include_bytes!("../../../tests/fixtures/model-v1.zst");

fn read(bytes: impl AsRef<[u8]>) -> Result<World> {
    let mut world = World::new("");
    Source::new(Cursor::new(bytes.as_ref().to_vec()))?.read(|run| world.engine.restore(run))?;
    world.engine.retrain();
    Ok(world)
}

fn text(world: &World) -> String {
    let mut bytes = Vec::new();
    model_file::write(world.engine.saved_runs(), &mut bytes).unwrap();
    String::from_utf8(bytes).unwrap()
}

fn error(bytes: impl AsRef<[u8]>) -> anyhow::Error {
    read(bytes).err().expect("it was read")
}

#[test]
fn version_1_opens_whole_saved_or_exported() {
    for bytes in [EXPORTED.as_bytes(), SAVED] {
        let mut world = read(bytes).unwrap();
        assert_eq!(text(&world), EXPORTED);
        world.exec("/bin/cc");
        assert_eq!(
            world.requested("/x"),
            ["/x/ld.so", "/x/absent", "/x/folder", "/x/caf\u{fffd}\n", "/x/cc1"]
        );
        assert_eq!(world.pages("/x/cc1"), [0, 40, 41]);
        assert_eq!(world.predicted(), ["/x/folder"]);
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
    let edited = format!("\u{feff}\r\n{}\r\n", EXPORTED.replace('\n', "\r\n\r\n"));
    let wide: Vec<u8> = edited.encode_utf16().flat_map(u16::to_le_bytes).collect();
    for bytes in [edited.as_bytes(), &wide, EXPORTED.trim_end().as_bytes()] {
        assert_eq!(text(&read(bytes).unwrap()), EXPORTED);
    }
}

#[test]
fn no_cut_or_flipped_bit_passes_for_another_model_or_a_newer_one() {
    for at in 0..SAVED.len() {
        assert!(!error(&SAVED[..at]).is::<Newer>());
        let mut flipped = SAVED.to_vec();
        flipped[at] ^= 1 << (at % 8);
        match read(flipped) {
            Ok(world) => assert_eq!(text(&world), EXPORTED),
            Err(error) => assert!(!error.is::<Newer>()),
        }
    }
    assert!(error(EXPORTED.replace("\"version\":1", "\"version\":2")).is::<Newer>());
}

#[test]
fn a_bad_run_is_refused_with_its_line() {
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
fn merging_adds_only_the_runs_that_are_new() {
    let (mut ours, theirs) = (World::new(""), read(EXPORTED).unwrap());
    ours.launch("/bin/ours", &["/y/a"]);
    let mut merge = || {
        theirs
            .engine
            .saved_runs()
            .filter(|run| ours.engine.merge(run.clone(), ours.now).unwrap())
            .count()
    };
    assert_eq!([merge(), merge()], [4, 0]);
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
