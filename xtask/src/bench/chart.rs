//! The README's chart: a group of bars for each program.

use std::path::Path;

use anyhow::Result;
use plotters::prelude::*;
use plotters::style::text_anchor::{HPos, Pos, VPos};

use super::launch::{Column, Launches, Row};
use super::programs::Program;
use super::spread::Spread;

/// Colours that stay apart for colour-blind readers.
const BARS: [(Column, &str, RGBColor); 5] = [
    (Column::Cold, "cold", RGBColor(90, 90, 90)),
    (Column::Preload, "preload", RGBColor(204, 121, 167)),
    (Column::Vmtouch, "vmtouch", RGBColor(230, 159, 0)),
    (Column::Fpd, "fpd", RGBColor(0, 114, 178)),
    (Column::Warm, "warm", RGBColor(190, 190, 190)),
];

const SIZE: (u32, u32) = (900, 420);
const LEGEND_WIDTH: u32 = 104;
const FONT: &str = "sans-serif";
const BAR_WIDTH: f64 = 0.16;

/// Whether it would have every program and every bar.
pub fn is_complete(launches: &Launches) -> bool {
    Program::TRAINED.into_iter().all(|program| {
        let mut columns = BARS.iter().map(|bar| bar.0).filter(|it| it.applies_to(program));
        launches.programs.get(&program).is_some_and(|row| columns.all(|it| row.0.contains_key(&it)))
    })
}

/// The times as fractions of the cold launch's, since one program takes twenty times as long as
/// another.
fn relative_to_cold(row: &Row, column: Column) -> Option<Spread> {
    let scale = 1.0 / row.time(Column::Cold)?.median;
    let Spread { least, median, most } = row.time(column)?;
    Some(Spread { least: least * scale, median: median * scale, most: most * scale })
}

pub fn draw(launches: &Launches, path: &Path) -> Result<()> {
    let rows: Vec<_> = launches.programs.iter().filter(|row| *row.0 != Program::Unseen).collect();
    let times =
        rows.iter().flat_map(|(_, row)| BARS.iter().filter_map(|bar| relative_to_cold(row, bar.0)));
    let top = times.map(|time| time.most).fold(1.0, f64::max) * 1.08;
    let page = SVGBackend::new(path, SIZE).into_drawing_area();
    page.fill(&WHITE)?;
    let mut chart = ChartBuilder::on(&page)
        .caption(
            "Launch time on a disk with 1 ms latency, and the cold penalty that fpd removes",
            (FONT, 21),
        )
        .margin(12)
        .x_label_area_size(48)
        .margin_right(LEGEND_WIDTH)
        .y_label_area_size(52)
        .build_cartesian_2d(0.0..rows.len() as f64, 0.0..top)?;
    chart
        .configure_mesh()
        .disable_x_mesh()
        .x_labels(0)
        .y_labels(6)
        .y_label_formatter(&|ratio| format!("{ratio:.1}"))
        .max_light_lines(0)
        .bold_line_style(BLACK.mix(0.1))
        .y_desc("time relative to cold (median and range)")
        .label_style((FONT, 16))
        .draw()?;
    let centred = |size, edge| TextStyle::from((FONT, size)).pos(Pos::new(HPos::Center, edge));
    for (place, (column, label, colour)) in BARS.into_iter().enumerate() {
        let mut bars = Vec::new();
        let mut ranges = Vec::new();
        for (group, (_, row)) in rows.iter().enumerate() {
            let Some(time) = relative_to_cold(row, column) else { continue };
            let middle = group as f64 + 0.5 + (place as f64 - 2.0) * BAR_WIDTH;
            let corners =
                [(middle - BAR_WIDTH / 2.1, 0.0), (middle + BAR_WIDTH / 2.1, time.median)];
            bars.push(Rectangle::new(corners, colour.filled()));
            let range = [(middle, time.least), (middle, time.most)];
            ranges.push(PathElement::new(range, BLACK));
            if let (Column::Fpd, Some(share)) = (column, row.penalty_removed(column)) {
                let (x, y) = chart.backend_coord(&range[1]);
                let style = centred(16, VPos::Bottom).color(&BARS[place].2);
                page.draw_text(&format!("{:.0}%", share * 100.0), &style, (x + 8, y - 3))?;
            }
        }
        if !bars.is_empty() {
            chart.draw_series(bars)?;
            chart.draw_series(ranges)?;
            // Plotters' own legend cannot lie outside the plot.
            let x = (SIZE.0 - LEGEND_WIDTH).cast_signed() + 14;
            let y = 70 + 24 * place as i32;
            page.draw(&Rectangle::new([(x, y - 7), (x + 14, y + 7)], colour.filled()))?;
            let style = TextStyle::from((FONT, 16)).pos(Pos::new(HPos::Left, VPos::Center));
            page.draw_text(label, &style, (x + 20, y))?;
        }
    }
    for (group, (program, row)) in rows.iter().enumerate() {
        let (x, y) = chart.backend_coord(&(group as f64 + 0.5, 0.0));
        page.draw_text(program.title(), &centred(17, VPos::Top), (x, y + 9))?;
        if let Some(cold) = row.time(Column::Cold) {
            let seconds = format!("cold: {:.1} s", cold.median / 1e3);
            page.draw_text(&seconds, &centred(15, VPos::Top), (x, y + 29))?;
        }
    }
    Ok(page.present()?)
}
