//! Puts each prediction and its outcome on one line.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use hashlink::LruCache;

use crate::daemon::output::report::{Report, What};

/// A prediction waits this long for its outcome. If that comes later, the line is shown again.
pub const HOLD: Duration = Duration::from_millis(200);
const MAX_LINES: usize = 4096;

pub struct Lines {
    held: VecDeque<(Instant, Report, Option<bool>)>,
    shown: LruCache<u64, Report>,
}

impl Default for Lines {
    fn default() -> Self {
        Self { held: VecDeque::new(), shown: LruCache::new(MAX_LINES) }
    }
}

impl Lines {
    pub fn is_empty(&self) -> bool {
        self.held.is_empty()
    }

    pub fn push(&mut self, report: Report, now: Instant) {
        let What::Outcome { id, used, .. } = report.what else {
            return self.held.push_back((now, report, None));
        };
        if let Some(shown) = self.shown.remove(&id) {
            self.held.push_back((now, Report { ts: report.ts, ..shown }, Some(used)));
        } else if let Some((.., outcome)) =
            self.held.iter_mut().rfind(|(_, held, _)| prediction(held) == Some(id))
        {
            *outcome = Some(used);
        }
    }

    /// The next line that is ready, with whether its prediction was used.
    pub fn pop(&mut self, now: Instant) -> Option<(Report, Option<bool>)> {
        let (since, report, used) = self.held.front()?;
        if let (Some(id), None) = (prediction(report), used) {
            if now - *since < HOLD && self.held.len() < MAX_LINES {
                return None;
            }
            self.shown.insert(id, report.clone());
        }
        self.held.pop_front().map(|(_, report, used)| (report, used))
    }
}

fn prediction(report: &Report) -> Option<u64> {
    if let What::Prediction { id, .. } = report.what { Some(id) } else { None }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_prompt_outcome_joins_its_line_and_a_late_one_repeats_it() {
        let report = |what| Report {
            ts: 0,
            pid: 1,
            uid: 0,
            program: String::new(),
            comm: String::new(),
            unit: None,
            names: None,
            what,
        };
        let predicted = |id| {
            report(What::Prediction {
                id,
                trigger: "a".into(),
                path: "b".into(),
                predictor: "ls".into(),
                weight: 1.0,
            })
        };
        let outcome = |id, used| report(What::Outcome { id, path: "b".into(), used });
        let mut lines = Lines::default();
        let now = Instant::now();
        [predicted(1), predicted(2), outcome(2, true)]
            .into_iter()
            .for_each(|report| lines.push(report, now));
        assert_eq!(lines.pop(now), None);
        assert_eq!(lines.pop(now + HOLD), Some((predicted(1), None)));
        lines.push(outcome(1, false), now);
        assert_eq!(lines.pop(now), Some((predicted(2), Some(true))));
        assert_eq!(lines.pop(now), Some((predicted(1), Some(false))));
        assert!(lines.is_empty());
    }
}
