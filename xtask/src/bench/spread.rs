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
        let (least, most) = (*values.first()?, *values.last()?);
        let median = (values[(values.len() - 1) / 2] + values[values.len() / 2]) / 2.0;
        Some(Self { least, median, most })
    }
}

/// `median (least–most)`, to the precision asked for.
impl std::fmt::Display for Spread {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let (Self { least, median, most }, digits) = (self, f.precision().unwrap_or(0));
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
}
