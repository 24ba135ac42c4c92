//! Users' text: names made safe to show, and files read as people save them.

use std::fmt::Write as _;
use std::io::Read;

use anyhow::{Context, Result, ensure};
use encoding_rs_io::DecodeReaderBytesBuilder;

/// Renders a name so that it stays one line of inert text, and no two names look alike.
///
/// A backslash is doubled. Control characters, bidirectional overrides and bytes that are not
/// UTF-8 become `\xNN`.
pub fn escape(name: &[u8]) -> String {
    fn hex(out: &mut String, bytes: &[u8]) {
        for byte in bytes {
            let _ = write!(out, "\\x{byte:02x}");
        }
    }
    let mut out = String::with_capacity(name.len());
    for chunk in name.utf8_chunks() {
        for c in chunk.valid().chars() {
            let reorders = matches!(c, '\u{200e}' | '\u{200f}' | '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}');
            if c == '\\' {
                out.push_str("\\\\");
            } else if c.is_control() || reorders {
                hex(&mut out, c.encode_utf8(&mut [0; 4]).as_bytes());
            } else {
                out.push(c);
            }
        }
        hex(&mut out, chunk.invalid());
    }
    out
}

/// A path, rendered by [`escape`].
pub fn escape_path(path: &std::path::Path) -> String {
    escape(path.as_os_str().as_encoded_bytes())
}

/// The bytes that [`escape`] rendered. Text that it cannot have written is taken as it stands.
pub fn unescape(text: &str) -> Vec<u8> {
    let mut out = Vec::with_capacity(text.len());
    let mut rest = text.as_bytes();
    loop {
        let digit = |d: &u8| char::from(*d).to_digit(16);
        let (byte, tail) = match rest {
            [] => return out,
            [b'\\', b'\\', tail @ ..] => (b'\\', tail),
            [b'\\', b'x', high, low, tail @ ..]
                if let (Some(high), Some(low)) = (digit(high), digit(low)) =>
            {
                ((high * 16 + low) as u8, tail)
            }
            [byte, tail @ ..] => (*byte, tail),
        };
        out.push(byte);
        rest = tail;
    }
}

/// The last component of a path.
pub fn base_name(path: &[u8]) -> &[u8] {
    path.rsplit(|&byte| byte == b'/').next().unwrap_or(path)
}

/// The folder that holds `path`. That of `/x` is empty.
pub fn parent(path: &[u8]) -> &[u8] {
    &path[..memchr::memrchr(b'/', path).unwrap_or(0)]
}

/// A size for people, such as `1.5 MiB`.
pub fn size(bytes: u64) -> String {
    bytesize::ByteSize(bytes).display().iec().to_string()
}

/// Reads a whole text file of at most `limit` bytes, with or without a byte-order mark, in UTF-8
/// or UTF-16.
pub fn read_saved(input: impl Read, limit: u64) -> Result<String> {
    let mut raw = Vec::new();
    input.take(limit + 1).read_to_end(&mut raw)?;
    ensure!(raw.len() as u64 <= limit, "it is larger than the limit of {}", size(limit));
    // Without a mark, UTF-16 shows by the zero half of its first character.
    let mark: &[u8] = match raw.as_slice() {
        [1..=127, 0, ..] => b"\xff\xfe",
        [0, 1..=127, ..] => b"\xfe\xff",
        _ => b"",
    };
    let mut text = String::new();
    DecodeReaderBytesBuilder::new()
        .utf8_passthru(true)
        .strip_bom(true)
        .build(mark.chain(raw.as_slice()))
        .read_to_string(&mut text)
        .context("it is neither UTF-8 nor UTF-16; save it as UTF-8")?;
    Ok(text)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn escaped_names_are_inert_and_reversible() {
        let mut names = vec!["a\u{202e}b\u{85}é\\x41".as_bytes().to_vec()];
        names.extend((0..=255).map(|byte| vec![b'\\', byte, b'x', byte]));
        for name in names {
            let text = escape(&name);
            assert!(!text.contains(|c: char| c.is_control() || c == '\u{202e}'));
            assert_eq!(unescape(&text), name);
        }
    }

    #[test]
    fn saved_text_reads_alike_in_every_encoding() {
        for text in ["a = 'é'", "\u{feff}a = 'é'"] {
            let little: Vec<u8> = text.encode_utf16().flat_map(u16::to_le_bytes).collect();
            let big: Vec<u8> = text.encode_utf16().flat_map(u16::to_be_bytes).collect();
            for bytes in [text.as_bytes(), &little, &big] {
                assert_eq!(read_saved(bytes, 100).unwrap(), "a = 'é'");
            }
        }
        assert!(read_saved(&b"12345"[..], 4).is_err());
        assert!(read_saved(&b"a\xe9b"[..], 4).is_err());
    }
}
