//! Draws lines and bars as SVG.

use anyhow::Result;
use plotters::prelude::*;

const WIDTH: u32 = 540;
const FONT: (&str, i32) = ("sans-serif", 15);
const GRID: RGBColor = RGBColor(228, 228, 228);

/// Paul Tol's schemes, which stay apart for colour-blind readers.
const COLOURS: [u32; 15] = [
    0x332288, 0xcc6677, 0x117733, 0x33bbee, 0xee7733, 0x882255, 0x44aa99, 0x999933, 0xaa4499,
    0x0077bb, 0x222222, 0xddcc77, 0xcc3311, 0xbbbbbb, 0x88ccee,
];

pub fn colour(series: usize) -> RGBColor {
    let [_, red, green, blue] = COLOURS[series % COLOURS.len()].to_be_bytes();
    RGBColor(red, green, blue)
}

pub struct Series {
    pub name: String,
    pub points: Vec<(f64, f64)>,
}

pub struct Chart {
    pub title: &'static str,
    pub svg: String,
    /// The series' names, in the order of their colours.
    pub legend: Vec<String>,
}

/// What lies along the bottom of a line chart.
#[derive(Clone, Copy)]
pub enum Axis {
    Linear(&'static str),
    /// Marked at the points of the first series.
    Logarithmic(&'static str),
}

fn label(value: &f64) -> String {
    ((value * 1000.0).round() / 1000.0).to_string()
}

/// The span of `values`, with room for the markers at its ends.
fn span(values: impl Iterator<Item = f64> + Clone) -> std::ops::Range<f64> {
    let low = values.clone().reduce(f64::min).unwrap_or(0.0);
    let high = values.reduce(f64::max).unwrap_or(1.0);
    let room = ((high - low) * 0.04).max(0.005);
    low - room..high + room
}

pub fn lines(title: &'static str, x: Axis, y: &str, series: Vec<Series>) -> Result<Chart> {
    let mut svg = String::new();
    let points = || series.iter().flat_map(|series| &series.points);
    let area = SVGBackend::with_string(&mut svg, (WIDTH, 340)).into_drawing_area();
    let (caption, place): (_, fn(f64) -> f64) = match x {
        Axis::Linear(caption) => (caption, |x| x),
        Axis::Logarithmic(caption) => (caption, f64::log10),
    };
    let across = span(points().map(|point| place(point.0)));
    let marks = match x {
        Axis::Linear(_) => {
            plotters::coord::types::RangedCoordf64::from(across.clone()).key_points(11)
        }
        Axis::Logarithmic(_) => {
            series.iter().take(1).flat_map(|s| &s.points).map(|point| place(point.0)).collect()
        }
    };
    let mut chart = ChartBuilder::on(&area)
        .margin(10)
        .x_label_area_size(42)
        .y_label_area_size(56)
        .build_cartesian_2d(Marked { across, marks }, span(points().map(|point| point.1)))?;
    let mark = |at: &f64| if let Axis::Linear(_) = x { label(at) } else { label(&10f64.powf(*at)) };
    let mut mesh = chart.configure_mesh();
    mesh.max_light_lines(0).bold_line_style(GRID).label_style(FONT).x_desc(caption).y_desc(y);
    mesh.x_label_formatter(&mark).y_label_formatter(&label).y_labels(8).draw()?;
    for (index, series) in series.iter().enumerate() {
        let points = series.points.iter().map(|&(x, y)| (place(x), y));
        let size = if series.points.len() == 1 { 5 } else { 3 };
        chart.draw_series(
            LineSeries::new(points, colour(index).filled().stroke_width(2)).point_size(size),
        )?;
    }
    drop(chart);
    drop(area);
    Ok(Chart { title, svg, legend: series.into_iter().map(|series| series.name).collect() })
}

/// One group of bars for each row, with one bar for each name in `legend`.
pub fn bars(
    title: &'static str,
    caption: &str,
    legend: &[&str],
    rows: &[(String, Vec<f64>)],
) -> Result<Chart> {
    let mut svg = String::new();
    let height = (60 + 28 * rows.len() as u32).max(140);
    let area = SVGBackend::with_string(&mut svg, (WIDTH, height)).into_drawing_area();
    let longest = rows.iter().map(|(name, _)| name.len() as u32).max().unwrap_or(0);
    let most =
        rows.iter().flat_map(|(_, values)| values).fold(0.01, |most, &value| f64::max(most, value));
    let names = Marked {
        across: 0.5 - rows.len() as f64..0.5,
        marks: (0..rows.len()).map(|row| -(row as f64)).collect(),
    };
    let mut chart = ChartBuilder::on(&area)
        .margin(10)
        .x_label_area_size(42)
        .y_label_area_size((16 + 7 * longest).min(WIDTH / 2))
        .build_cartesian_2d(0.0..most * 1.03, names)?;
    let name =
        |at: &f64| rows.get(-at.round() as usize).map(|row| row.0.clone()).unwrap_or_default();
    let mut mesh = chart.configure_mesh();
    mesh.disable_y_mesh()
        .max_light_lines(0)
        .bold_line_style(GRID)
        .label_style(FONT)
        .x_desc(caption);
    mesh.x_label_formatter(&label).y_label_formatter(&name).draw()?;
    let thickness = 0.8 / legend.len() as f64;
    for (row, (_, values)) in rows.iter().enumerate() {
        chart.draw_series(values.iter().enumerate().map(|(index, &value)| {
            let top = 0.4 - row as f64 - thickness * index as f64;
            Rectangle::new([(0.0, top), (value, top - thickness)], colour(index).filled())
        }))?;
    }
    drop(chart);
    drop(area);
    Ok(Chart { title, svg, legend: legend.iter().map(|&name| name.into()).collect() })
}

/// An axis with marks of our choosing.
struct Marked {
    across: std::ops::Range<f64>,
    marks: Vec<f64>,
}

impl Ranged for Marked {
    type FormatOption = plotters::coord::ranged1d::DefaultFormatting;
    type ValueType = f64;

    fn map(&self, value: &f64, pixels: (i32, i32)) -> i32 {
        plotters::coord::types::RangedCoordf64::from(self.range()).map(value, pixels)
    }

    fn key_points<Hint: plotters::coord::ranged1d::KeyPointHint>(&self, _: Hint) -> Vec<f64> {
        self.marks.clone()
    }

    fn range(&self) -> std::ops::Range<f64> {
        self.across.clone()
    }
}
