//! The look of a line.

use console::{Alignment, Style, Term, measure_text_width, pad_str, style};
use hashlink::LruCache;
use jiff::Timestamp;
use jiff::tz::TimeZone;

use crate::cli::names;
use crate::cli::table::count;
use crate::daemon::report::{Report, What};
use crate::text::size;

/// The columns of all but the two paths, with the spaces between.
const FIXED: usize = 12 + 15 + 8 + 9 + 6 + 7 + 7;
const PIPED_PATH: usize = 44;

pub struct View {
    /// Paths are shortened to fit a terminal. In a pipe they stay whole.
    terminal: Option<Term>,
    zone: TimeZone,
    users: LruCache<u32, String>,
}

impl View {
    pub fn for_stdout() -> Self {
        Self {
            terminal: Some(Term::stdout()).filter(Term::is_term),
            zone: TimeZone::system(),
            users: LruCache::new(256),
        }
    }

    pub fn header(&self) -> String {
        let names =
            ["TIME", "PROGRAM", "USER", "AFTER", "PREDICTED", "PREDICTOR", "WEIGHT", "OUTCOME"];
        self.columns(names.map(|name| (name.into(), Style::new().bold())))
    }

    pub fn line(&mut self, report: &Report, used: Option<bool>) -> String {
        let (plain, dim, none) = (Style::new(), Style::new().dim(), String::new());
        let weight = |weight: &f32| format!("{weight:6.2}");
        let (after, subject, predictor, weight, (outcome, colour)) = match &report.what {
            What::Prediction { trigger, path, predictor, weight: chance, .. } => {
                let outcome = match used {
                    Some(true) => ("used", Style::new().green()),
                    Some(false) => ("unused", Style::new().red()),
                    None => ("pending", dim.clone()),
                };
                (trigger.clone(), path.clone(), predictor, weight(chance), outcome)
            }
            What::Plan { trigger, predictor, weight: chance, requests, bytes } => {
                let subject = format!("{} in {}", size(*bytes), count(*requests, "request"));
                (
                    trigger.clone(),
                    subject,
                    predictor,
                    weight(chance),
                    ("planned", Style::new().magenta()),
                )
            }
            What::Prefetch { path, bytes } => (
                format!("({} not cached)", size(*bytes)),
                path.clone(),
                &none,
                none.clone(),
                ("read", Style::new().cyan()),
            ),
            What::Dropped { lines } => {
                return style(format!(
                    "... {} dropped: this reader is too slow",
                    count(*lines, "line")
                ))
                .yellow()
                .to_string();
            }
            What::Outcome { .. } => return none,
        };
        let time = Timestamp::from_nanosecond(report.ts.into())
            .unwrap_or_default()
            .to_zoned_datetime(self.zone.clone());
        let user = self.users.remove(&report.uid).unwrap_or_else(|| names::user(report.uid));
        self.users.insert(report.uid, user.clone());
        let program = if report.comm.is_empty() { &report.program } else { &report.comm };
        self.columns([
            (time.strftime("%H:%M:%S%.3f").to_string(), dim.clone()),
            (program.clone(), Style::new().bold()),
            (user, plain.clone()),
            (after, dim),
            (subject, plain.clone()),
            (predictor.clone(), Style::new().blue()),
            (weight, plain),
            (outcome.into(), colour),
        ])
    }

    fn columns(&self, cells: [(String, Style); 8]) -> String {
        let room = self
            .terminal
            .as_ref()
            .map(|terminal| usize::from(terminal.size().1).saturating_sub(FIXED).max(16));
        let (after, subject) =
            room.map_or((PIPED_PATH, PIPED_PATH), |room| (room * 2 / 5, room - room * 2 / 5));
        let cell = |((text, look), width): ((String, Style), usize)| {
            let text = if room.is_some() && width > 0 { tail_of(&text, width) } else { text };
            look.apply_to(pad_str(&text, width, Alignment::Left, None)).to_string()
        };
        cells
            .into_iter()
            .zip([12, 15, 8, after, subject, 9, 6, 0])
            .map(cell)
            .collect::<Vec<_>>()
            .join(" ")
    }
}

/// A path's end says the most.
fn tail_of(text: &str, width: usize) -> String {
    if measure_text_width(text) <= width {
        return text.into();
    }
    let starts = text.char_indices().rev().map(|(at, _)| at);
    let start = starts.take_while(|&at| measure_text_width(&text[at..]) < width).last();
    format!("…{}", &text[start.unwrap_or(text.len())..])
}

#[cfg(test)]
mod tests {
    #[test]
    fn a_long_path_keeps_its_end_within_the_columns() {
        assert_eq!(super::tail_of("/usr/lib", 8), "/usr/lib");
        assert_eq!(super::tail_of("/usr/lib/libc.so", 8), "…libc.so");
        assert_eq!(super::tail_of("/文書/資料", 6), "…/資料");
    }
}
