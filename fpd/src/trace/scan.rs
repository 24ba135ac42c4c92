//! Small steps for taking a line apart. Each leaves its input alone when it does not match.

use std::borrow::Cow;
use std::str::FromStr;

pub const SECOND: u64 = 1_000_000_000;
pub const DAY: u64 = 86_400 * SECOND;

pub fn find(text: &[u8], needle: &str) -> Option<usize> {
    memchr::memmem::find(text, needle.as_bytes())
}

pub fn rfind(text: &[u8], needle: &str) -> Option<usize> {
    memchr::memmem::rfind(text, needle.as_bytes())
}

/// The line without the escape codes that a CI log or `grep --color` leaves in it.
pub fn without_colours(line: &[u8]) -> Cow<'_, [u8]> {
    match memchr::memchr(0x1b, line).and_then(|_| str::from_utf8(line).ok()) {
        Some(text) => console::strip_ansi_codes(text).trim_ascii().as_bytes().to_vec().into(),
        None => line.into(),
    }
}

/// Runs `step`, and takes back what it consumed if it fails.
pub fn attempt<'a, T>(
    rest: &mut &'a [u8],
    step: impl FnOnce(&mut &'a [u8]) -> Option<T>,
) -> Option<T> {
    let mut copy = *rest;
    let value = step(&mut copy)?;
    *rest = copy;
    Some(value)
}

pub fn literal(rest: &mut &[u8], text: &str) -> Option<()> {
    *rest = rest.strip_prefix(text.as_bytes())?;
    Some(())
}

pub fn take_while<'a>(rest: &mut &'a [u8], wanted: impl Fn(&u8) -> bool) -> &'a [u8] {
    let (head, tail) = rest.split_at(rest.iter().position(|b| !wanted(b)).unwrap_or(rest.len()));
    *rest = tail;
    head
}

/// At least one blank.
pub fn blanks(rest: &mut &[u8]) -> Option<()> {
    (!take_while(rest, u8::is_ascii_whitespace).is_empty()).then_some(())
}

/// Everything up to the next blank, and the blanks after it.
pub fn word<'a>(rest: &mut &'a [u8]) -> &'a [u8] {
    let word = take_while(rest, |byte| !byte.is_ascii_whitespace());
    blanks(rest);
    word
}

pub fn number<T: FromStr>(rest: &mut &[u8]) -> Option<T> {
    attempt(rest, |rest| str::from_utf8(take_while(rest, u8::is_ascii_digit)).ok()?.parse().ok())
}

/// `12` or `12.5`, in nanoseconds.
pub fn seconds(rest: &mut &[u8]) -> Option<u64> {
    attempt(rest, |rest| {
        let whole = number::<u64>(rest)?.checked_mul(SECOND)?;
        let digits = literal(rest, ".").map_or(&[][..], |()| take_while(rest, u8::is_ascii_digit));
        let nanoseconds =
            (0..9).fold(0, |sum, at| sum * 10 + digits.get(at).map_or(0, |d| u64::from(d - b'0')));
        whole.checked_add(nanoseconds)
    })
}

/// `14:27:20` or `14:27:20.67`, in nanoseconds since midnight.
pub fn time_of_day(rest: &mut &[u8]) -> Option<u64> {
    attempt(rest, |rest| {
        let hours = u64::from(number::<u8>(rest)?);
        literal(rest, ":")?;
        let minutes = u64::from(number::<u8>(rest)?);
        literal(rest, ":")?;
        seconds(rest)?
            .checked_add((hours * 60 + minutes) * 60 * SECOND)
            .filter(|&time| time <= DAY + SECOND)
    })
}

/// Puts a time that starts again every `period` into the period that follows on from `previous`.
pub fn unwrap_time(time: u64, period: u64, previous: u64) -> u64 {
    let periods = previous.saturating_sub(time).saturating_add(period / 2) / period;
    time.saturating_add(periods.saturating_mul(period))
}

/// `path` as seen from the folder `base`, without `.`, `..` and doubled slashes.
///
/// An empty `base` is the unknown folder in which a trace starts; the result is then relative.
pub fn resolve(base: &[u8], path: &[u8]) -> Vec<u8> {
    let base = if path.starts_with(b"/") { b"/" } else { base };
    let absolute = base.starts_with(b"/");
    let mut parts: Vec<&[u8]> = Vec::new();
    for part in base.split(|&b| b == b'/').chain(path.split(|&b| b == b'/')) {
        match (part, parts.last()) {
            (b"" | b".", _) => {}
            (b"..", None) if absolute => {}
            (b"..", Some(&last)) if last != b".." => drop(parts.pop()),
            _ => parts.push(part),
        }
    }
    match (absolute, parts.join(&b'/')) {
        (true, joined) => [b"/", &joined[..]].concat(),
        (false, joined) if joined.is_empty() => b".".to_vec(),
        (false, joined) => joined,
    }
}

/// The line without colours, and without the JSON in which Docker or the journal keeps it.
pub fn logged_text(text: &[u8]) -> Cow<'_, [u8]> {
    #[derive(serde::Deserialize)]
    struct Entry {
        #[serde(alias = "MESSAGE", alias = "message")]
        log: String,
    }
    let entry = text.starts_with(b"{").then(|| serde_json::from_slice::<Entry>(text).ok());
    match entry.flatten() {
        Some(entry) => without_colours(entry.log.as_bytes()).into_owned().into(),
        None => without_colours(text),
    }
}
