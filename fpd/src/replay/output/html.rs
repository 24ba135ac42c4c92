//! One page that needs no other file, and runs no script.

use std::fmt::Write;

use anyhow::Result;
use plotters::style::RGBColor;

use super::plot::{Chart, colour};
use super::tables::Table;
use super::{charts, simulation, tables};
use crate::predict::Spec;
use crate::replay::{Report, Study};

#[rustfmt::skip]
const SECTIONS: [(Option<Study>, &str, &str); 6] = [
    (None, "Predictors", "Coverage is the share of references that had a prediction, and specific accuracy the share of predictions that were right. General accuracy is the share of references that were predicted or guessed. The effective miss ratio counts each reference that was not predicted, and α more for each wrong prediction: lower is better."),
    (Some(Study::Cache), "Cache", "A cache holds whole files, and drops the one used longest ago. A predicted file enters it as if it had been used."),
    (Some(Study::Successors), "Successors", "The fewer successors and programs a file has, the less a predictor must store."),
    (Some(Study::Lists), "Successor lists", "How often the next file is missing from a list of the file's earlier successors, by the policy that replaces its entries."),
    (Some(Study::Sweeps), "Parameters", "Noah and Recent Popularity give up coverage for accuracy as S and J grow."),
    (Some(Study::Programs), "Programs", "An exec counts for the program that made it."),
];

const SIMULATION: &str = "These times come from a model of the cache and the disk, and are not measured. The penalty is the time by which a cold run exceeds a warm one. A predictor runs alone, without the plan of the launch. The oracle knows the trace.";

pub fn html(report: &Report) -> Result<String> {
    let mut page = String::from("<!doctype html>\n<html lang=\"en\">\n<meta charset=\"utf-8\">\n");
    page += "<meta name=\"viewport\" content=\"width=device-width, initial-scale=1\">\n";
    page += "<meta http-equiv=\"Content-Security-Policy\" content=\"default-src 'none'; style-src 'unsafe-inline'\">\n";
    writeln!(
        page,
        "<title>fpd replay: {}</title>",
        escape(&crate::text::escape(report.trace.name.as_bytes()))
    )?;
    writeln!(page, "<style>\n{}</style>\n<h1>fpd replay</h1>", include_str!("page.css"))?;
    for line in tables::summary(report) {
        writeln!(page, "<p>{}</p>", escape(&line))?;
    }
    for warning in &report.trace.warnings {
        writeln!(page, "<p class=\"warning\">Warning: {}</p>", escape(warning))?;
    }
    if let Some(simulated) = &report.simulation {
        let note = escape(&simulation::notes(simulated).join(" "));
        writeln!(page, "<h2>Simulation</h2>\n<p class=\"note\">{SIMULATION} {note}</p>")?;
        page += "<div class=\"row\">\n";
        simulation::charts(simulated)?.iter().try_for_each(|chart| figure(&mut page, chart))?;
        simulation::tables(simulated).iter().try_for_each(|each| table(&mut page, each))?;
        page += "</div>\n";
    }
    let tables = tables::all(report);
    for (study, heading, note) in SECTIONS {
        writeln!(page, "<h2>{heading}</h2>\n<p class=\"note\">{note}</p>\n<div class=\"row\">")?;
        for chart in charts::of(report, study)? {
            figure(&mut page, &chart)?;
        }
        for each in tables.iter().filter(|table| table.study == study) {
            table(&mut page, each)?;
        }
        page += "</div>\n";
        if study.is_none() {
            glossary(&mut page)?;
        }
    }
    Ok(page + "</html>\n")
}

/// Spells out the short names that the tables and legends use.
fn glossary(page: &mut String) -> std::fmt::Result {
    writeln!(page, "<h3>What each predictor predicts</h3>")?;
    writeln!(
        page,
        "<p class=\"note\">A file's successor is the file that is referenced next.</p>\n<ul>"
    )?;
    for [usage, title, about] in Spec::glossary() {
        writeln!(page, "<li><code>{usage}</code>, <b>{title}</b>: {}</li>", escape(about))?;
    }
    writeln!(page, "</ul>")
}

fn figure(page: &mut String, chart: &Chart) -> std::fmt::Result {
    write!(
        page,
        "<figure><figcaption>{}</figcaption>\n{}<ul class=\"legend\">",
        chart.title, chart.svg
    )?;
    for (index, name) in chart.legend.iter().enumerate() {
        let RGBColor(red, green, blue) = colour(index);
        write!(
            page,
            "<li><i style=\"background:rgb({red} {green} {blue})\"></i>{}</li>",
            escape(name)
        )?;
    }
    writeln!(page, "</ul></figure>")
}

fn table(page: &mut String, table: &Table) -> std::fmt::Result {
    let row = |tag: &str, cells: &[String]| -> String {
        cells.iter().map(|cell| format!("<{tag}>{}</{tag}>", escape(cell))).collect()
    };
    writeln!(page, "<div class=\"table\"><table><caption>{}</caption>", escape(&table.title))?;
    writeln!(page, "<thead><tr>{}</tr></thead><tbody>", row("th", &table.header))?;
    for cells in &table.rows {
        writeln!(page, "<tr>{}</tr>", row("td", cells))?;
    }
    writeln!(page, "</tbody></table></div>")
}

/// For text between tags.
fn escape(text: &str) -> String {
    text.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;")
}
