//! One line for each prediction, plan and read.

use console::Style;

use super::cells::{self, Cells};
use crate::cli::names;
use crate::cli::table::count;
use crate::daemon::output::report::{Report, What};
use crate::text::size;

/// Below this width the user, the trigger and the milliseconds give way to the predicted path.
const WIDE: usize = 120;
/// The columns of all but the paths, with the spaces between.
const FIXED_WIDE: usize = 12 + 15 + 8 + 9 + 6 + 7 + 7;
const FIXED_NARROW: usize = 8 + 10 + 9 + 6 + 7 + 5;
const NARROWEST_PATH: usize = 16;
const PIPED_PATH: usize = 44;

#[derive(Default)]
struct Row {
    time: String,
    program: String,
    user: String,
    after: String,
    predicted: String,
    predictor: String,
    weight: String,
    outcome: &'static str,
}

pub fn header(cells: &Cells) -> String {
    let row = Row {
        time: "TIME".into(),
        program: "PROGRAM".into(),
        user: "USER".into(),
        after: "AFTER".into(),
        predicted: "PREDICTED".into(),
        predictor: "PREDICTOR".into(),
        weight: "WEIGHT".into(),
        outcome: "OUTCOME",
    };
    row.show(cells, |_| Style::new().bold())
}

/// `used` is the outcome of a prediction, once that is known.
pub fn line(cells: &mut Cells, report: &Report, used: Option<bool>) -> Option<String> {
    let is_narrow = is_narrow(cells);
    let common = Row {
        time: cells.time(report.ts, if is_narrow { "%H:%M:%S" } else { "%H:%M:%S%.3f" }),
        program: if report.comm.is_empty() { &report.program } else { &report.comm }.clone(),
        user: cells.user(report.uid),
        ..Row::default()
    };
    let place = names::place(report.unit.as_deref(), report.names.as_ref());
    let for_unit = place.map(|place| format!(" for {place}")).unwrap_or_default();
    let row = match report.what.clone() {
        What::Prediction { trigger, path, predictor, weight, .. } => Row {
            after: trigger,
            predicted: path,
            predictor,
            weight: format!("{weight:6.2}"),
            outcome: used.map_or("pending", |used| if used { "used" } else { "unused" }),
            ..common
        },
        What::Plan { trigger, predictor, weight, requests, bytes } => Row {
            after: trigger,
            predicted: format!("{} in {}{for_unit}", size(bytes), count(requests, "request")),
            predictor,
            weight: format!("{weight:6.2}"),
            outcome: "planned",
            ..common
        },
        What::Prefetch { path, bytes, source } => Row {
            after: format!("({} not cached)", size(bytes)),
            predicted: path,
            predictor: source,
            weight: if is_narrow {
                size(bytes).replace(" ", "").replace("iB", "")
            } else {
                String::new()
            },
            outcome: "read",
            ..common
        },
        What::Dropped { lines } => return Some(cells::dropped(lines)),
        What::Outcome { .. } | What::Launch(_) => return None,
    };
    Some(row.show(cells, |look| look))
}

fn is_narrow(cells: &Cells) -> bool {
    cells.columns().is_some_and(|columns| columns < WIDE)
}

impl Row {
    /// `look` is given each cell's usual style.
    fn show(&self, cells: &Cells, look: impl Fn(Style) -> Style) -> String {
        let plain = Style::new;
        let name = |text: &str, width, usual| cells.name(text, width, &look(usual));
        let path = |text: &str, width, usual| cells.path(text, width, &look(usual));
        let room = |fixed| cells.columns().map(|it| it.saturating_sub(fixed).max(NARROWEST_PATH));
        let mut line = match room(FIXED_NARROW).filter(|_| is_narrow(cells)) {
            Some(room) => vec![
                name(&self.time, 8, plain().dim()),
                name(&self.program, 10, plain().bold()),
                path(&self.predicted, room, plain()),
            ],
            None => {
                let after = room(FIXED_WIDE).map_or(PIPED_PATH, |room| room * 2 / 5);
                let predicted = room(FIXED_WIDE).map_or(PIPED_PATH, |room| room - after);
                vec![
                    name(&self.time, 12, plain().dim()),
                    name(&self.program, 15, plain().bold()),
                    name(&self.user, 8, plain()),
                    path(&self.after, after, plain().dim()),
                    path(&self.predicted, predicted, plain()),
                ]
            }
        };
        let colour = match self.outcome {
            "used" => plain().green(),
            "unused" => plain().red(),
            "planned" => plain().magenta(),
            "read" => plain().cyan(),
            _ => plain().dim(),
        };
        line.push(name(&self.predictor, 9, plain().blue()));
        line.push(name(&self.weight, 6, plain()));
        line.push(look(colour).apply_to(self.outcome).to_string());
        line.join(" ")
    }
}
