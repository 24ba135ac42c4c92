//! The parameters that the papers vary.

use serde::Serialize;

use crate::predict::Spec;
use crate::replay::spec;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Sweep {
    NoahStability,
    #[serde(rename = "rp_j_of_5")]
    RpJOf5,
    #[serde(rename = "rp_j_of_10")]
    RpJOf10,
    #[serde(rename = "rp_j_of_20")]
    RpJOf20,
    CompositeHistory,
    CompositeVotes,
    CompositeConfidence,
}

pub struct Point {
    pub sweep: Sweep,
    /// The number that varies, or 0 where it is no number.
    pub setting: u32,
    pub spec: Spec,
}

pub fn sweeps() -> Vec<Point> {
    let mut points = Vec::new();
    let mut add =
        |sweep, setting, text: String| points.push(Point { sweep, setting, spec: spec(&text) });
    for s in 0..=10 {
        add(Sweep::NoahStability, s, format!("noah:{s}"));
    }
    for (sweep, k, step) in
        [(Sweep::RpJOf5, 5, 1), (Sweep::RpJOf10, 10, 1), (Sweep::RpJOf20, 20, 2)]
    {
        for j in (step..=k).step_by(step as usize) {
            add(sweep, j, format!("rp:{j}:{k}"));
        }
    }
    for length in [1, 2, 3, 5, 7, 9, 12, 16, 20] {
        add(Sweep::CompositeHistory, length, format!("composite:history={length}"));
    }
    let mut sets: Vec<u8> = (1..16).collect();
    sets.sort_by_key(|set| set.count_ones());
    for set in sets {
        let names =
            ["cs", "pr", "pp", "jk"].into_iter().enumerate().filter(|(bit, _)| set >> bit & 1 == 1);
        let names: Vec<&str> = names.map(|(_, name)| name).collect();
        add(Sweep::CompositeVotes, 0, format!("composite:votes={}", names.join("+")));
    }
    for state in ["on", "off"] {
        add(Sweep::CompositeConfidence, 0, format!("composite:confidence={state}"));
    }
    points
}
