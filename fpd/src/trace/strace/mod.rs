//! The output of strace, with any of its options for pids, times and descriptors.
//!
//! `prefix` finds where strace's text starts, `line` takes it apart, `join` puts interrupted calls
//! together again, and `call` reads the calls that matter. `order` puts each child after the call
//! that made it, and `tasks` follows threads, working folders and descriptors. `folder` merges the
//! files of `strace -ff`, and `perf` reads the same calls from `perf trace`.

mod call;
mod folder;
mod join;
mod line;
mod order;
pub mod perf;
mod prefix;
mod tasks;

use std::collections::VecDeque;

pub use folder::Folder;

use super::Event;
use super::formats::{Format, Parser, Skip};
use super::lines::STRACE_ADVICE;
use super::scan::logged_text;
use join::Joiner;
use line::Line;
use order::Order;

pub const FORMAT: Format =
    Format { name: "strace", recognises, parser: || Box::<Strace>::default() };

fn recognises(text: &[u8]) -> bool {
    let text = logged_text(text);
    let (text, notice) = line::split_notice(text.trim_ascii());
    let line = || prefix::search(text).map(|(_, line)| line).or_else(|| Line::find(text));
    notice.is_some() || line().is_some_and(|line| line.is_complete())
}

#[derive(Default)]
struct Strace {
    joiner: Joiner,
    order: Order,
}

impl Parser for Strace {
    fn line(&mut self, line: &[u8], whole: bool, events: &mut VecDeque<Event>) -> Result<(), Skip> {
        let outcome = self.joiner.line(line, whole);
        while let Some(record) = self.joiner.records.pop_front() {
            self.order.add(record);
        }
        outcome.and(self.order.deliver(self.joiner.awaits_clone(), events))
    }

    fn finish(&mut self, events: &mut VecDeque<Event>) {
        self.order.finish(events);
    }

    fn warning(&self) -> Option<String> {
        self.joiner.prefixes.warning().map(String::from)
    }

    fn advice(&self) -> Option<&'static str> {
        Some(STRACE_ADVICE)
    }
}
