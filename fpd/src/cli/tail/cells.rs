//! What the two views have in common: cells that fit the terminal, times and users.

use console::{Alignment, Style, Term, measure_text_width, pad_str, style};
use hashlink::LruCache;
use jiff::Timestamp;
use jiff::tz::TimeZone;

use crate::cli::names;
use crate::cli::table::count;

pub struct Cells {
    /// Text is shortened to fit a terminal. In a pipe it stays whole.
    terminal: Option<Term>,
    zone: TimeZone,
    users: LruCache<u32, String>,
}

impl Cells {
    pub fn for_stdout() -> Self {
        Self {
            terminal: Some(Term::stdout()).filter(Term::is_term),
            zone: TimeZone::system(),
            users: LruCache::new(256),
        }
    }

    /// The terminal's width at this moment.
    pub fn columns(&self) -> Option<usize> {
        self.terminal.as_ref().map(|terminal| terminal.size().1.into())
    }

    pub fn time(&self, ts: u64, format: &str) -> String {
        let time = Timestamp::from_nanosecond(ts.into()).unwrap_or_default();
        time.to_zoned_datetime(self.zone.clone()).strftime(format).to_string()
    }

    pub fn user(&mut self, uid: u32) -> String {
        let user = self.users.remove(&uid).unwrap_or_else(|| names::user(uid));
        self.users.insert(uid, user.clone());
        user
    }

    /// Keeps the start of a name.
    pub fn name(&self, text: &str, width: usize, look: &Style) -> String {
        let shown = match self.terminal {
            Some(_) if measure_text_width(text) > width => console::truncate_str(text, width, "…"),
            _ => text.into(),
        };
        look.apply_to(pad_str(&shown, width, Alignment::Left, None)).to_string()
    }

    /// Keeps the end of a path, which says the most.
    pub fn path(&self, text: &str, width: usize, look: &Style) -> String {
        let shown = if self.terminal.is_some() { end_of(text, width) } else { text.into() };
        self.name(&shown, width, look)
    }
}

pub fn dropped(lines: u64) -> String {
    let notice = format!("... {} dropped: this reader is too slow", count(lines, "line"));
    style(notice).yellow().to_string()
}

fn end_of(text: &str, width: usize) -> String {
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
        assert_eq!(super::end_of("/usr/lib", 8), "/usr/lib");
        assert_eq!(super::end_of("/usr/lib/libc.so", 8), "…libc.so");
        assert_eq!(super::end_of("/文書/資料", 6), "…/資料");
    }
}
