//! What holds for every format, and the tools for testing each.

mod decorations;
mod legacy;
mod stored;
mod strace;
mod tools;

use std::io::{Cursor, Read, Write};

use proptest::prelude::*;

use super::*;
use crate::seeded;

/// A few lines of each text format, and what they say.
const SAMPLES: [(&str, &str); 4] = [
    (
        "{\"op\":\"exec\",\"pid\":7,\"path\":\"/bin/é\"}\n{\"op\":\"open\",\"pid\":7,\"path\":\"/a\"}\n",
        "JSON Lines",
    ),
    (
        "7 execve(\"/bin/é\", [\"e\"], 0x1 /* 1 var */) = 0\n7 openat(AT_FDCWD, \"/a\", O_RDONLY) = 3\n",
        "strace",
    ),
    (
        "Mar  4 09:15:02.250000 7 EXECVE /bin/é\nMar  4 09:15:02.250000 7 OPEN /a (1) read \n",
        "DFSTrace",
    ),
    (
        "1 UID 0 PID 7 ?? A 9.5 execve(\"/bin/é\") = 0\n2 UID 0 PID 7 ?? A 9.6 open(\"/a\", O_RDONLY, 1) = 3\n",
        "LASR",
    ),
];
const SAID: [&str; 2] = ["7 exec /bin/é", "7 open /a"];

fn drain(mut reader: Reader) -> anyhow::Result<(Vec<Event>, Vec<String>)> {
    Ok((reader.by_ref().collect::<Result<_, _>>()?, reader.warnings()))
}

/// The events and the warnings.
fn read(bytes: impl AsRef<[u8]>) -> anyhow::Result<(Vec<Event>, Vec<String>)> {
    drain(Reader::new("test", Cursor::new(bytes.as_ref().to_vec()))?)
}

fn brief(events: &[Event]) -> Vec<String> {
    let line = |event: &Event| {
        let path = |file: &File| crate::text::escape(&file.path);
        let what = match &event.op {
            Op::Open(file) => format!("open {}", path(file)),
            Op::Exec(file) => format!("exec {}", path(file)),
            Op::Running(file) => format!("running {}", path(file)),
            Op::Fork { child } => format!("fork {child}"),
            other => format!("{other:?}").to_lowercase(),
        };
        format!("{} {what}", event.pid)
    };
    events.iter().map(line).collect()
}

/// The events of a trace that reads without a warning.
fn clean(bytes: impl AsRef<[u8]>) -> Vec<String> {
    let (events, warnings) = read(bytes).unwrap();
    assert_eq!(warnings, [""; 0]);
    brief(&events)
}

fn gzip(bytes: &[u8]) -> Vec<u8> {
    let mut encoder = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
    encoder.write_all(bytes).unwrap();
    encoder.finish().unwrap()
}

fn zstd(bytes: &[u8]) -> Vec<u8> {
    zstd::encode_all(bytes, 1).unwrap()
}

/// A pipe at its worst.
struct Trickle(Cursor<Vec<u8>>);

impl Read for Trickle {
    fn read(&mut self, buffer: &mut [u8]) -> std::io::Result<usize> {
        (&mut self.0).take(1).read(buffer)
    }
}

#[test]
fn every_format_reads_alike_however_it_was_saved() {
    for (sample, format) in SAMPLES {
        let spaced = format!("\n  \n{}", sample.replace('\n', " \r\n\r\n"));
        for text in [
            sample.into(),
            spaced,
            format!("\u{feff}{sample}"),
            sample.trim_end().into(),
            sample.replace('\n', "\r"),
        ] {
            let little: Vec<u8> = text.encode_utf16().flat_map(u16::to_le_bytes).collect();
            let big: Vec<u8> = text.encode_utf16().flat_map(u16::to_be_bytes).collect();
            for plain in [text.as_bytes(), &little, &big] {
                let (head, tail) = plain.split_at(9);
                for bytes in [
                    plain.to_vec(),
                    [gzip(head), gzip(tail)].concat(),
                    [zstd(head), zstd(tail)].concat(),
                ] {
                    assert_eq!(clean(&bytes), SAID, "{text:?}");
                    let reader = Reader::new("pipe", Trickle(Cursor::new(bytes))).unwrap();
                    assert_eq!(reader.format(), format);
                    assert_eq!(brief(&drain(reader).unwrap().0), SAID);
                }
            }
        }
    }
}

#[test]
fn chatter_is_counted_and_its_first_line_named_without_its_escapes() {
    for (sample, _) in SAMPLES {
        let (events, warnings) = read(format!("\nrun \x1b[2J (1)\n{sample}done\n")).unwrap();
        assert_eq!(brief(&events), SAID);
        assert_eq!(
            warnings,
            ["skipped 2 lines, the first because line 2 is not part of the trace: run ?[2J (1)"]
        );
    }
}

#[test]
fn text_that_is_cut_anywhere_gives_its_whole_lines_and_a_warning() {
    for (sample, _) in SAMPLES {
        let second = sample.find('\n').unwrap() + 1;
        for end in second + 1..sample.find("/a").unwrap() + 2 {
            let (events, warnings) = read(&sample.as_bytes()[..end]).unwrap();
            assert_eq!(brief(&events), SAID[..1]);
            assert!(warnings.concat().contains("cut off"), "{}", &sample[..end]);
        }
    }
}

#[test]
fn compressed_data_that_is_cut_gives_its_whole_part_and_one_warning() {
    let lines: String = (0..20_000)
        .map(|n| format!("{{\"op\":\"open\",\"pid\":1,\"path\":\"/{}\"}}\n", n * 7919))
        .collect();
    let whole = read(&lines).unwrap().0;
    for bytes in [gzip(lines.as_bytes()), zstd(lines.as_bytes())] {
        for end in [bytes.len() / 2, bytes.len() - 1] {
            let (events, warnings) = read(&bytes[..end]).unwrap();
            assert!(events.len() > 5000 && whole.starts_with(&events));
            assert!(
                matches!(&warnings[..], [warning] if warning.contains("cut off")),
                "{warnings:?}"
            );
        }
    }
}

#[test]
fn lines_and_paths_past_their_limits_are_skipped() {
    for (sample, _) in SAMPLES {
        let named = |length| {
            sample.replace("/a", &"/".repeat(length).replace("//", "/x").replace("x/", "xx"))
        };
        assert_eq!(clean(named(MAX_PATH)).len(), 2);
        for (length, reason) in
            [(MAX_PATH + 1, "more than 4095 bytes"), (1 << 20, "longer than 1 MiB")]
        {
            let (events, warnings) = read(named(length) + sample).unwrap();
            assert_eq!(events.len(), 3);
            assert!(warnings[0].contains("line 2") && warnings[0].contains(reason), "{warnings:?}");
        }
    }
}

#[test]
fn what_is_no_trace_is_refused_even_if_it_never_ends() {
    let refusal =
        |bytes: Box<dyn Read + Send>| format!("{:#}", Reader::new("x", bytes).err().unwrap());
    assert!(refusal(Box::new(&b""[..])).contains("empty"));
    assert!(refusal(Box::new(&b"\xef\xbb\xbf \r\n"[..])).contains("empty"));
    assert!(
        refusal(Box::new(&b"a,b\n{\"a\":1}\nprint(x)\n"[..]))
            .contains("unknown trace format, starting `a,b`")
    );
    assert!(refusal(Box::new(std::io::repeat(0))).contains("unknown trace format"));
}

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn no_bytes_make_a_reader_panic(
        sample in 0..SAMPLES.len() + 2,
        edits in prop::collection::vec((any::<prop::sample::Index>(), 0..4usize, any::<Vec<u8>>()), 0..8),
    ) {
        let others = [strace::TANGLED.as_bytes(), stored::FIXTURE];
        let mut bytes = SAMPLES.get(sample).map_or_else(|| others[sample - SAMPLES.len()], |s| s.0.as_bytes()).repeat(3);
        for (at, removed, inserted) in edits {
            let at = at.index(bytes.len() - removed);
            bytes.splice(at..at + removed, inserted.into_iter().take(removed * 2));
        }
        if let Ok((events, _)) = read(&bytes) {
            // Whatever a reader gives, the writers take.
            prop_assert_eq!(&read(stored::written("t.fpd", &events)).unwrap().0, &events);
        }
    }
}
