//! Puts each sleep and waking at its place among the ring's records, and makes up for what a launch
//! did just before a waking.

use std::collections::VecDeque;

use fpd_common::record::{Header, TouchRecord, kind};

use super::decode::Decoder;
use super::mappings::MappingReader;
use crate::trace::{Event, Op};

/// At a waking, the mappings of so many of the latest launches are read, if they are this young.
const LAUNCHES: usize = 8;
const YOUNG_NANOS: u64 = 5_000_000_000;

/// Times are those of records.
#[derive(Default)]
pub struct Switches {
    /// Switches that are not yet among the events: when, and whether to awake.
    pending: VecDeque<(u64, bool)>,
    /// Whether the probes slept at the time of the last record.
    asleep: bool,
    /// The execs of live processes that were launched in this sleep.
    launches: VecDeque<Header>,
    reader: Option<MappingReader>,
    /// Found by the reader. Each waits for the open of its file, which is in the ring.
    touches: Vec<TouchRecord>,
}

impl Switches {
    pub fn read_mappings_with(&mut self, reader: MappingReader) {
        self.reader = Some(reader);
    }

    pub fn note(&mut self, awake: bool, now: u64) {
        self.pending.push_back((now, awake));
    }

    pub fn begin_drain(&mut self) {
        self.touches.extend(self.reader.iter().flat_map(MappingReader::finished));
    }

    /// Appends the events that belong before the record with this header.
    pub fn before_record(&mut self, header: &Header, decoder: &mut Decoder, out: &mut Vec<Event>) {
        self.switch_until(header.ts, out);
        // `FOLDER` is the first record of an exec.
        if matches!(header.kind, kind::FOLDER | kind::EXIT) {
            self.launches.retain(|exec| exec.pid != header.pid);
            self.release_touches(|touch| touch.header.pid == header.pid, decoder, out);
        } else if header.kind == kind::EXEC && self.asleep {
            if self.launches.len() == LAUNCHES {
                self.launches.pop_front();
            }
            self.launches.push_back(*header);
        }
    }

    /// Appends the events that are left once the ring is empty.
    pub fn end_drain(&mut self, decoder: &mut Decoder, out: &mut Vec<Event>) {
        self.switch_until(u64::MAX, out);
        self.release_touches(|_| true, decoder, out);
    }

    fn switch_until(&mut self, until: u64, out: &mut Vec<Event>) {
        while let Some((ts, awake)) = self.pending.pop_front_if(|(ts, _)| *ts <= until) {
            self.asleep = !awake;
            out.push(Event::system(
                crate::clock::from_monotonic(ts).as_nanos(),
                Op::Probes { awake },
            ));
            let young = self.launches.drain(..).filter(|exec| exec.ts + YOUNG_NANOS >= ts);
            for exec in young {
                self.reader.iter().for_each(|reader| reader.request(exec));
            }
        }
    }

    fn release_touches(
        &mut self,
        is_due: impl FnMut(&mut TouchRecord) -> bool,
        decoder: &mut Decoder,
        out: &mut Vec<Event>,
    ) {
        for record in self.touches.extract_if(.., is_due) {
            if let Some(touch) = decoder.touch(record) {
                let ts = out.last().map_or_else(super::now, |event| event.ts);
                out.push(Event { ts, ..decoder.event(&record.header, Op::Touch(touch)) });
            }
        }
    }
}
