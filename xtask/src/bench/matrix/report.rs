//! The matrix as Markdown tables, with a verdict on each launch and each claim.

use super::{Cell, Sample};
use crate::bench::report::{mib, table, verdict};
use crate::bench::spread::Spread;

/// A launch is too slow only if it also loses this much.
const SLOWDOWN_MILLISECONDS: f64 = 20.0;
/// A claim is true if it is within this share of the measured saving, or this close to it.
const CLAIM_SHARE: f64 = 0.25;
const CLAIM_MILLISECONDS: f64 = 200.0;
/// By how much of the penalty the waiting that `fpd why` reports may differ from it.
const WHY_SHARE: f64 = 0.15;

pub fn markdown(cells: &[Cell]) -> Vec<String> {
    let mut parts = Vec::new();
    for cells in cells.chunk_by(|one, next| one.disk == next.disk) {
        let times = ["Launch", "Cold, ms", "With fpd, ms", "Warm, ms", "To cold", "No slower"];
        let totals = ["Cell", "Requests, cold", "with fpd", "MiB, cold", "with fpd"];
        let totals = totals.into_iter().chain([
            "Saved, ms",
            "Claimed, ms",
            "True",
            "`why` to penalty",
            "True",
        ]);
        parts.extend([
            format!("## The matrix: {}", cells[0].disk.title()),
            table(times.map(String::from), cells.iter().flat_map(Cell::launch_rows)),
            table(totals.map(String::from), cells.iter().map(Cell::total_row)),
        ]);
    }
    let launches = cells.iter().flat_map(|it| (0..it.jobs.len()).map(|job| it.is_no_slower(job)));
    parts.push(format!(
        "In the matrix, {} launches are no slower with fpd, {} claims are true, and so are {} \
         reports of `fpd why`.",
        tally(launches),
        tally(cells.iter().map(Cell::is_claim_true)),
        tally(cells.iter().map(Cell::is_why_true)),
    ));
    parts.extend(super::simulated::markdown(cells));
    parts
}

impl Cell {
    fn launch_rows(&self) -> impl Iterator<Item = Vec<String>> {
        self.jobs.iter().enumerate().map(|(job, title)| {
            let [cold, fpd, warm] = [&self.cold, &self.fpd, &self.warm].map(|it| time(it, job));
            let ratio = fpd.zip(cold).map(|(fpd, cold)| fpd.median / cold.median);
            let mut row = match self.jobs.len() {
                1 => vec![title.clone()],
                count => vec![format!("Of {count}: {title}")],
            };
            row.extend([cold, fpd, warm].map(|it| it.map(|it| it.to_string()).unwrap_or_default()));
            row.push(ratio.map(|ratio| format!("{ratio:.2}×")).unwrap_or_default());
            row.push(verdict(self.is_no_slower(job)));
            row
        })
    }

    fn total_row(&self) -> Vec<String> {
        let requests = |samples| median(samples, |it| Some(it.requests as f64));
        let size = |samples| median(samples, |it| Some(mib(it.bytes_read as f64)));
        let figures = [
            requests(&self.cold),
            requests(&self.fpd),
            size(&self.cold),
            size(&self.fpd),
            self.saved(),
            self.claimed(),
        ];
        let mut row = vec![self.name.clone()];
        row.extend(figures.map(|it| it.map(|it| format!("{it:.0}")).unwrap_or_default()));
        row.push(verdict(self.is_claim_true()));
        row.push(self.why_to_penalty().map(|ratio| format!("{ratio:.2}×")).unwrap_or_default());
        row.push(verdict(self.is_why_true()));
        row
    }

    fn is_no_slower(&self, job: usize) -> Option<bool> {
        let cold = time(&self.cold, job)?.median;
        let lost = time(&self.fpd, job)?.median - cold;
        Some(lost <= SLOWDOWN_MILLISECONDS.max(cold * self.allowed_slowdown))
    }

    /// Milliseconds, summed over the jobs.
    fn saved(&self) -> Option<f64> {
        let total = |samples| median(samples, |it| Some(it.milliseconds.iter().sum()));
        Some(total(&self.cold)? - total(&self.fpd)?)
    }

    fn claimed(&self) -> Option<f64> {
        median(&self.fpd, |it| it.claimed_milliseconds)
    }

    fn why_to_penalty(&self) -> Option<f64> {
        let penalty = time(&self.cold, 0)?.median - time(&self.warm, 0)?.median;
        Some(Spread::of(self.why_milliseconds.iter().copied())?.median / penalty)
    }

    fn is_why_true(&self) -> Option<bool> {
        Some((self.why_to_penalty()? - 1.0).abs() <= WHY_SHARE)
    }

    fn is_claim_true(&self) -> Option<bool> {
        let saved = self.saved()?;
        Some((self.claimed()? - saved).abs() <= CLAIM_MILLISECONDS.max(saved.abs() * CLAIM_SHARE))
    }
}

fn time(samples: &[Sample], job: usize) -> Option<Spread> {
    Spread::of(samples.iter().map(|sample| sample.milliseconds[job]))
}

fn median(samples: &[Sample], figure: impl Fn(&Sample) -> Option<f64>) -> Option<f64> {
    Some(Spread::of(samples.iter().filter_map(figure))?.median)
}

fn tally(verdicts: impl Iterator<Item = Option<bool>>) -> String {
    let verdicts: Vec<bool> = verdicts.flatten().collect();
    format!("{} of {}", verdicts.iter().filter(|&&holds| holds).count(), verdicts.len())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::bench::rig::DiskKind;

    fn cell(cold: &[f64], fpd: &[f64], claimed_milliseconds: Option<f64>) -> Cell {
        let sample = |times: &[f64]| Sample { milliseconds: times.into(), ..Sample::default() };
        Cell {
            disk: DiskKind::Cloud,
            name: String::new(),
            jobs: vec![String::new(); cold.len()],
            allowed_slowdown: 0.05,
            cold: vec![sample(cold)],
            fpd: vec![Sample { claimed_milliseconds, ..sample(fpd) }],
            warm: Vec::new(),
            why_milliseconds: Vec::new(),
            simulated: None,
        }
    }

    #[test]
    fn a_launch_is_too_slow_only_past_both_the_share_and_the_milliseconds() {
        let cell = cell(&[100.0, 100.0, 1000.0, 1000.0], &[119.0, 121.0, 1049.0, 1051.0], None);
        assert_eq!(
            [0, 1, 2, 3].map(|job| cell.is_no_slower(job).unwrap()),
            [true, false, true, false]
        );
    }

    #[test]
    fn a_claim_is_judged_against_the_sum_of_gains_and_losses() {
        let is_true = |claim| cell(&[3000.0, 500.0], &[500.0, 1000.0], claim).is_claim_true();
        assert_eq!(is_true(Some(2400.0)), Some(true));
        assert_eq!(is_true(Some(2600.0)), Some(false));
        assert_eq!(is_true(None), None);
        assert_eq!(cell(&[600.0], &[2000.0], Some(0.0)).is_claim_true(), Some(false));
        assert_eq!(cell(&[600.0], &[610.0], Some(150.0)).is_claim_true(), Some(true));
    }
}
