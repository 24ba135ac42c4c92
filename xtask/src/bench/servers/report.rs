//! The servers as a Markdown table for each disk, with a verdict on each.

use super::{Column, Row};
use crate::bench::report::{table, verdict};
use crate::bench::spread::Spread;

/// fpd is on target if it removes this share of what the oracle removes, reads at most this many
/// times a cold start's bytes, and is no slower than the peer.
const LEAST_SHARE: f64 = 0.9;
const MOST_BYTES: f64 = 1.15;

pub fn markdown(rows: &[Row]) -> Vec<String> {
    let times = ["Server", "Cold, s", "With fpd, s", "Peer, s", "Oracle, s", "Warm, s"];
    let heads = times.into_iter().chain(["Of the oracle's gain", "Bytes to cold", "On target"]);
    let of_disk = |rows: &[Row]| {
        let table = table(heads.clone().map(String::from), rows.iter().map(Row::cells));
        [format!("## Servers on {}", rows[0].disk.title()), table]
    };
    rows.chunk_by(|one, next| one.disk == next.disk).flat_map(of_disk).collect()
}

impl Row {
    fn cells(&self) -> Vec<String> {
        let columns = [Column::Cold, Column::Fpd, Column::Peer, Column::Oracle, Column::Warm];
        let times = columns.map(|column| Some(format!("{:.2}", self.seconds(column)?)));
        let share = self.share_of_oracle().map(|share| format!("{:.0}%", share * 100.0));
        let bytes = self.bytes_to_cold().map(|ratio| format!("{ratio:.2}×"));
        let mut cells = vec![self.server.title().to_owned()];
        cells.extend(times.into_iter().chain([share, bytes]).map(Option::unwrap_or_default));
        cells.push(verdict(self.is_on_target()));
        cells
    }

    fn seconds(&self, column: Column) -> Option<Spread> {
        Spread::of(self.samples.get(&column)?.iter().map(|sample| sample.milliseconds / 1e3))
    }

    fn share_of_oracle(&self) -> Option<f64> {
        let gain = |column| Some(self.seconds(Column::Cold)?.median - self.seconds(column)?.median);
        Some(gain(Column::Fpd)? / gain(Column::Oracle).filter(|&gain| gain > 0.0)?)
    }

    fn bytes_to_cold(&self) -> Option<f64> {
        let bytes = |column| {
            Spread::of(self.samples.get(&column)?.iter().map(|sample| sample.bytes_read as f64))
        };
        Some(bytes(Column::Fpd)?.median / bytes(Column::Cold)?.median)
    }

    fn is_on_target(&self) -> Option<bool> {
        let fpd = self.seconds(Column::Fpd)?.median;
        let keeps_up = self.server.peer().is_none() || fpd <= self.seconds(Column::Peer)?.median;
        Some(
            keeps_up
                && self.share_of_oracle()? >= LEAST_SHARE
                && self.bytes_to_cold()? <= MOST_BYTES,
        )
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::bench::rig::DiskKind;
    use crate::bench::servers::{Sample, Server};

    #[test]
    fn fpd_must_come_near_the_oracle_read_little_more_and_keep_up_with_the_peer() {
        let is_on_target = |fpd, bytes, peer| {
            let samples = [
                (Column::Cold, 1100.0, 100),
                (Column::Oracle, 100.0, 100),
                (Column::Fpd, fpd, bytes),
                (Column::Peer, peer, 100),
            ];
            let samples = samples.map(|(column, milliseconds, bytes_read)| {
                (column, vec![Sample { milliseconds, bytes_read }])
            });
            let row = Row { disk: DiskKind::Cloud, server: Server::Ranks, samples: samples.into() };
            row.is_on_target().unwrap()
        };
        assert!(is_on_target(190.0, 114, 500.0));
        assert!(!is_on_target(210.0, 114, 500.0));
        assert!(!is_on_target(190.0, 116, 500.0));
        assert!(!is_on_target(190.0, 114, 180.0));
    }
}
