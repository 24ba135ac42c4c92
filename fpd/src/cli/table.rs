//! Small pieces of output that several commands share.

use comfy_table::{CellAlignment, Table, presets};

/// Aligned columns. A heading that starts with `>` aligns its column to the right.
pub fn table(header: &[&str], rows: impl IntoIterator<Item = Vec<String>>) -> String {
    let mut grid = Table::new();
    grid.load_style(presets::NOTHING)
        .set_header(header.iter().map(|name| name.trim_start_matches('>')))
        .add_rows(rows);
    for (column, name) in grid.column_iter_mut().zip(header) {
        column.set_padding((0, 2));
        if name.starts_with('>') {
            column.set_cell_alignment(CellAlignment::Right);
        }
    }
    grid.trim_fmt()
}

pub fn percent(part: u64, whole: u64) -> String {
    if whole == 0 { "-".into() } else { format!("{:.0}%", 100.0 * part as f64 / whole as f64) }
}

/// A span of time in at most seven characters, such as `45 ms`, `2.5 s` or `3.1 h`.
pub fn seconds(seconds: f64) -> String {
    match seconds {
        ..0.9995 => format!("{:.0} ms", seconds * 1000.0),
        ..99.95 => format!("{seconds:.1} s"),
        ..5970.0 => format!("{:.0} min", seconds / 60.0),
        ..359_820.0 => format!("{:.1} h", seconds / 3600.0),
        _ => format!("{:.0} h", seconds / 3600.0),
    }
}

/// `1 file`, `2 files`.
pub fn count(number: impl TryInto<u64>, noun: &str) -> String {
    let number = number.try_into().unwrap_or(u64::MAX);
    format!("{} {noun}{}", indicatif::HumanCount(number), if number == 1 { "" } else { "s" })
}

/// Counts by reason, such as `3 missing, 1 denied`.
pub fn reasons<'a>(counts: impl IntoIterator<Item = (&'a String, u64)>) -> String {
    let parts: Vec<String> = counts
        .into_iter()
        .filter(|&(_, count)| count > 0)
        .map(|(reason, count)| format!("{count} {}", reason.replace('_', " ")))
        .collect();
    parts.join(", ")
}
