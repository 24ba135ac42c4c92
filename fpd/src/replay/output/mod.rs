//! A report as text, CSV or HTML.

mod charts;
mod html;
mod plot;
mod simulation;
mod tables;

use std::io::{self, Write};

use comfy_table::{CellAlignment, presets};
use serde::Serialize;

pub use html::html;

use super::{Report, Study};

/// Aligned tables for a terminal.
pub fn text(report: &Report, out: &mut impl Write) -> io::Result<()> {
    writeln!(out, "{}", tables::summary(report).join("\n"))?;
    let simulated = report.simulation.iter().flat_map(simulation::tables);
    for table in tables::all(report).into_iter().chain(simulated) {
        let mut grid = comfy_table::Table::new();
        grid.load_style(presets::NOTHING).set_header(&table.header).add_rows(&table.rows);
        for (index, column) in grid.column_iter_mut().enumerate() {
            column.set_padding((if index == 0 { 0 } else { 1 }, 0));
            column.set_cell_alignment(if index == 0 {
                CellAlignment::Left
            } else {
                CellAlignment::Right
            });
        }
        writeln!(out, "\n{}\n{}", table.title, grid.trim_fmt())?;
    }
    if let Some(simulation) = &report.simulation {
        writeln!(out, "\n{}", simulation::notes(simulation).join("\n"))?;
    }
    Ok(())
}

/// One table: the study's, or without one the predictors'.
pub fn csv(report: &Report, study: Option<Study>, out: impl Write) -> io::Result<()> {
    match study {
        None => rows(&report.predictors, out),
        Some(Study::Cache) => rows(report.cache.iter().flatten(), out),
        Some(Study::Successors) => rows(report.successors.iter().flatten(), out),
        Some(Study::Lists) => rows(report.lists.iter().flatten(), out),
        Some(Study::Sweeps) => rows(report.sweeps.iter().flatten(), out),
        Some(Study::Programs) => {
            let inert = report.programs.iter().flatten().cloned().map(|mut row| {
                // A spreadsheet would run it as a formula.
                if let Some(name) = &mut row.program
                    && name.trim_start().starts_with(['=', '+', '-', '@'])
                {
                    name.insert(0, '\'');
                }
                row
            });
            rows(inert, out)
        }
    }
}

fn rows(rows: impl IntoIterator<Item: Serialize>, mut out: impl Write) -> io::Result<()> {
    // Through memory, so that a closed pipe shows as the error that it is.
    let mut writer = csv::Writer::from_writer(Vec::new());
    rows.into_iter().try_for_each(|row| writer.serialize(row))?;
    out.write_all(&writer.into_inner().map_err(|error| error.into_error())?)
}
