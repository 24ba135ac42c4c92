//! The README's chart: a group of bars for each program.

use std::path::Path;

use anyhow::Result;
use plotters::prelude::*;
use plotters::style::text_anchor::{HPos, Pos, VPos};

use super::launch::{Column, Launches, Row};
use super::programs::Program;

/// Colours that stay apart for colour-blind readers.
pub const BARS: [(Column, &str, RGBColor); 6] = [
    (Column::Cold, "cold", RGBColor(90, 90, 90)),
    (Column::NextFile, "next file only", RGBColor(86, 180, 233)),
    (Column::Preload, "preload", RGBColor(204, 121, 167)),
    (Column::Vmtouch, "vmtouch", RGBColor(230, 159, 0)),
    (Column::Lookahead, "fpd", RGBColor(0, 114, 178)),
    (Column::Warm, "warm", RGBColor(190, 190, 190)),
];

const SIZE: (u32, u32) = (900, 400);
const FONT: &str = "sans-serif";
const BAR_WIDTH: f64 = 0.135;

/// Whether it would have every program and every bar.
pub fn is_complete(launches: &Launches) -> bool {
    let has_all = |row: &Row| BARS.iter().all(|bar| row.0.contains_key(&bar.0));
    Program::TRAINED.iter().all(|program| launches.programs.get(program).is_some_and(has_all))
}

pub fn draw(launches: &Launches, path: &Path) -> Result<()> {
    let rows: Vec<_> = launches.programs.iter().filter(|row| *row.0 != Program::Unseen).collect();
    let times = rows.iter().flat_map(|(_, row)| BARS.iter().filter_map(|bar| row.time(bar.0)));
    let top = times.map(|time| time.most / 1e3).fold(0.1, f64::max) * 1.05;
    let page = SVGBackend::new(path, SIZE).into_drawing_area();
    page.fill(&WHITE)?;
    let mut chart = ChartBuilder::on(&page)
        .caption(
            "Launch time on a disk with 1 ms latency, and the cold penalty that fpd removes",
            (FONT, 21),
        )
        .margin(12)
        .x_label_area_size(28)
        .y_label_area_size(52)
        .build_cartesian_2d(0.0..rows.len() as f64, 0.0..top)?;
    chart
        .configure_mesh()
        .disable_x_mesh()
        .x_labels(0)
        .y_labels(6)
        .max_light_lines(0)
        .bold_line_style(BLACK.mix(0.1))
        .y_desc("seconds (median and range)")
        .label_style((FONT, 16))
        .draw()?;
    let centred = |size, edge| TextStyle::from((FONT, size)).pos(Pos::new(HPos::Center, edge));
    for (place, (column, label, colour)) in BARS.into_iter().enumerate() {
        let mut bars = Vec::new();
        let mut ranges = Vec::new();
        for (group, (_, row)) in rows.iter().enumerate() {
            let Some(time) = row.time(column) else { continue };
            let middle = group as f64 + 0.5 + (place as f64 - 2.5) * BAR_WIDTH;
            let corners =
                [(middle - BAR_WIDTH / 2.1, 0.0), (middle + BAR_WIDTH / 2.1, time.median / 1e3)];
            bars.push(Rectangle::new(corners, colour.filled()));
            let range = [(middle, time.least / 1e3), (middle, time.most / 1e3)];
            ranges.push(PathElement::new(range, BLACK));
            if let (Column::Lookahead, Some(share)) = (column, row.penalty_removed(column)) {
                let (x, y) = chart.backend_coord(&range[1]);
                let style = centred(16, VPos::Bottom).color(&BARS[place].2);
                page.draw_text(&format!("{:.0}%", share * 100.0), &style, (x + 6, y - 3))?;
            }
        }
        if !bars.is_empty() {
            let key = move |(x, y)| Rectangle::new([(x, y - 6), (x + 14, y + 6)], colour.filled());
            chart.draw_series(bars)?.label(label).legend(key);
            chart.draw_series(ranges)?;
        }
    }
    for (group, (program, _)) in rows.iter().enumerate() {
        let (x, y) = chart.backend_coord(&(group as f64 + 0.5, 0.0));
        page.draw_text(program.title(), &centred(17, VPos::Top), (x, y + 9))?;
    }
    chart
        .configure_series_labels()
        .position(SeriesLabelPosition::UpperRight)
        .label_font((FONT, 16))
        .background_style(WHITE)
        .draw()?;
    Ok(page.present()?)
}
