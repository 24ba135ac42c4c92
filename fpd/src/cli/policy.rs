//! The values of `--policy`.

use clap::ValueEnum;
use clap::builder::PossibleValue;

use crate::engine::Policy;

impl ValueEnum for Policy {
    fn value_variants<'a>() -> &'a [Self] {
        &[Self::Lookahead, Self::NextFile]
    }

    fn to_possible_value(&self) -> Option<PossibleValue> {
        Some(PossibleValue::new(self.name()).help(match self {
            Self::Lookahead => "Read the pages that the whole launch will use",
            Self::NextFile => "Read the next predicted file, whole",
        }))
    }
}
