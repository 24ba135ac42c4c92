//! The files that programs are reading in order at the moment, through the kernel's readahead.

#![forbid(unsafe_code, clippy::disallowed_methods, clippy::disallowed_types)]

use crate::clock::Moment;

/// So many pages in a row, or missed by one reader's `read` calls, are more than a file's header.
pub const LONG_RUN_PAGES: u32 = 256;
/// The most files that are followed on one disk.
const MAX_STREAMS: usize = 16;

struct Stream {
    ino: u64,
    missed_pages: u32,
    until: Moment,
}

#[derive(Default)]
pub struct Streams(Vec<Stream>);

impl Streams {
    /// A `read` of the file has waited, and its reader counts as present `until` then.
    pub fn note(&mut self, ino: u64, missed_pages: u32, now: Moment, until: Moment) {
        self.0.retain(|stream| now < stream.until);
        if let Some(stream) = self.0.iter_mut().find(|stream| stream.ino == ino) {
            stream.missed_pages = stream.missed_pages.saturating_add(missed_pages);
            stream.until = stream.until.max(until);
        } else if missed_pages > 0 {
            self.0.truncate(MAX_STREAMS - 1);
            self.0.insert(0, Stream { ino, missed_pages, until });
        }
    }

    pub fn contains(&self, ino: u64, now: Moment) -> bool {
        self.0.iter().any(|it| it.ino == ino && it.missed_pages >= LONG_RUN_PAGES && now < it.until)
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    #[test]
    fn a_file_is_a_stream_from_its_first_long_run_until_its_reader_stops_waiting() {
        let at = |millis| Moment::default() + Duration::from_millis(millis);
        let mut streams = Streams::default();
        streams.note(7, 200, at(0), at(50));
        assert!(!streams.contains(7, at(1)));
        streams.note(7, 100, at(10), at(60));
        assert_eq!(
            [(7, 59), (8, 59), (7, 60)].map(|(ino, now)| streams.contains(ino, at(now))),
            [true, false, false]
        );
        streams.note(7, 100, at(70), at(120));
        assert!(!streams.contains(7, at(71)), "it starts anew");
    }
}
