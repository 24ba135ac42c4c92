//! The summary of repeated measurements.

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Spread {
    pub least: f64,
    pub median: f64,
    pub most: f64,
}

impl Spread {
    pub fn of(values: impl IntoIterator<Item = f64>) -> Option<Self> {
        let mut values: Vec<_> = values.into_iter().collect();
        values.sort_by(f64::total_cmp);
        let least = *values.first()?;
        let most = *values.last()?;
        let median = (values[(values.len() - 1) / 2] + values[values.len() / 2]) / 2.0;
        Some(Self { least, median, most })
    }

    /// The median, between the two values that hold the true one with 95% confidence. How many
    /// values fall below the true median is binomial, whatever their distribution. Of fewer than
    /// six values, even the outermost give less confidence.
    pub fn confident(values: impl IntoIterator<Item = f64>) -> Option<Self> {
        let mut values: Vec<_> = values.into_iter().collect();
        values.sort_by(f64::total_cmp);
        let count = values.len();
        let mut cut = 0;
        let mut chance = 0.5_f64.powi(count as i32);
        let mut tail = chance;
        loop {
            chance *= count.saturating_sub(cut) as f64 / (cut + 1) as f64;
            tail += chance;
            if tail > 0.025 {
                return Self::of(values[cut..count - cut].iter().copied());
            }
            cut += 1;
        }
    }
}

/// `median (least–most)`, to the precision asked for. A lone value has no range.
impl std::fmt::Display for Spread {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let (Self { least, median, most }, digits) = (self, f.precision().unwrap_or(0));
        if least == most {
            return write!(f, "{median:.digits$}");
        }
        write!(f, "{median:.digits$} ({least:.digits$}–{most:.digits$})")
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_median_of_an_even_number_lies_between_the_middle_two() {
        assert_eq!(Spread::of([9.0, 1.0, 2.0]).unwrap().to_string(), "2 (1–9)");
        assert_eq!(format!("{:.1}", Spread::of([9.0, 1.0, 2.0, 3.0]).unwrap()), "2.5 (1.0–9.0)");
        assert_eq!(Spread::of([]), None);
    }

    #[test]
    fn the_confidence_interval_has_the_ranks_of_the_sign_test() {
        let of = |count| Spread::confident((1..=count).map(f64::from)).map(|it| it.to_string());
        assert_eq!(of(0), None);
        assert_eq!(of(3).unwrap(), "2 (1–3)");
        assert_eq!(of(9).unwrap(), "5 (2–8)");
        assert_eq!(of(100).unwrap(), "50 (40–61)");
    }
}
