//! The papers' worked examples, and what every predictor promises. A file is one letter here.

use super::*;

const EVERY_KIND: [&str; 11] = [
    "ls",
    "fs",
    "noah:2",
    "rp:2:4",
    "pbs",
    "plns:2",
    "pulns:5",
    "fmoc:2",
    "composite",
    "composite-pu",
    "context",
];

struct Pupil {
    predictor: Box<dyn Predictor>,
    /// The references that it did not predict.
    misses: String,
}

impl Pupil {
    fn new(spec: &str) -> Self {
        Self { predictor: spec.parse::<Spec>().unwrap().build(), misses: String::new() }
    }

    /// Learns one process's references, and predicts the next.
    fn run_ids(
        &mut self,
        program: u32,
        uid: u32,
        files: impl IntoIterator<Item = u32>,
    ) -> Prediction {
        let program = Some(ProgramId(FileId(program)));
        let mut history = History::default();
        let mut standing = Prediction::default();
        self.misses.clear();
        for file in files {
            if standing.files.iter().all(|candidate| candidate.file.0 != file) {
                self.misses.push(char::from_u32(file).unwrap_or('?'));
            }
            self.predictor.learn(Context { history: &history, program, uid }, FileId(file));
            history.push(FileId(file));
            standing = self.predictor.predict(Context { history: &history, program, uid });
            assert!(
                standing.files.iter().all(|c| c.weight > 0.0 && c.weight <= 1.0),
                "{standing:?}"
            );
            assert!(standing.files.is_sorted_by(|a, b| a.weight >= b.weight), "{standing:?}");
        }
        standing
    }

    fn run(&mut self, program: u32, uid: u32, files: &str) -> String {
        letters(&self.run_ids(program, uid, files.chars().map(u32::from)))
    }
}

fn letters(prediction: &Prediction) -> String {
    prediction.files.iter().filter_map(|candidate| char::from_u32(candidate.file.0)).collect()
}

fn after(spec: &str, files: &str) -> Prediction {
    Pupil::new(spec).run_ids(1, 0, files.chars().map(u32::from))
}

fn misses(spec: &str, files: &str) -> String {
    let mut pupil = Pupil::new(spec);
    pupil.run(1, 0, files);
    pupil.misses
}

/// Files without a pattern.
fn noise(count: u32, among: u32) -> impl Iterator<Item = u32> {
    (0..count).scan(1u64, move |state, _| {
        *state = state.wrapping_mul(6364136223846793005).wrapping_add(1442695040888963407);
        Some(1000 + (*state >> 33) as u32 % among)
    })
}

#[test]
fn alternating_successors_defeat_last_successor_always_and_first_successor_half_the_time() {
    let files = "ABACABACABACAB";
    assert_eq!(misses("ls", files), "ABACABCBCB");
    assert_eq!(misses("fs", files), "ABACACC");
}

#[test]
fn one_stray_successor_costs_last_successor_two_errors_and_leaves_noahs_guess_alone() {
    assert_eq!(misses("ls", "ABABABACABABAB"), "ABACAB");
    let shaken = after("noah:1", "ABABABACA");
    assert_eq!((letters(&shaken), shaken.guess), (String::new(), Some(FileId('B'.into()))));
    assert_eq!(letters(&after("noah:1", "ABABABACACA")), "C");
    assert_eq!(after("noah:3", "ACABABA").guess, Some(FileId('C'.into())));
}

#[test]
fn recent_popularity_gives_the_three_predictions_of_its_papers_figure_2() {
    let files = "ABCDBCDBDBDBCBCBCABABABAB";
    assert_eq!(letters(&after("rp:3:6", files)), "A");
    assert_eq!(letters(&after("rp:4:6", files)), "");
    assert_eq!(after("rp:4:6", files).guess, Some(FileId('A'.into())));
    assert_eq!(letters(&after("rp:4:9", files)), "C");
}

#[test]
fn pls_keeps_one_successor_for_each_program_and_pbs_keeps_them_all() {
    for (spec, expected) in [("plns:1", "E"), ("plns:2", "ED"), ("pbs", "EDB")] {
        let mut pupil = Pupil::new(spec);
        for (program, files) in [(1, "AB"), (2, "AC"), (1, "AD"), (1, "AE"), (1, "AE")] {
            pupil.run(program, program, files);
        }
        assert_eq!([1, 2, 3].map(|program| pupil.run(program, 9, "A")), [expected, "C", ""]);
    }
}

#[test]
fn pulns_gives_the_predictions_of_its_papers_figures_1_and_2() {
    for (spec, changed) in [("pulns:1", "F"), ("pulns:2", "FB")] {
        let mut pupil = Pupil::new(spec);
        let table = [(1, 1, "B"), (1, 2, "D"), (2, 1, "C"), (2, 3, "E")];
        for (program, user, successor) in table {
            pupil.run(program, user, &format!("A{successor}"));
        }
        for (program, user, successor) in table {
            assert_eq!(pupil.run(program, user, "A"), successor);
        }
        assert_eq!(pupil.run(1, 3, "A"), "");
        pupil.run(1, 1, "AF");
        assert_eq!(pupil.run(1, 1, "A"), changed);
    }
}

#[test]
fn fmoc_weighs_the_longest_known_context_by_frequency() {
    let known = after("fmoc:2", "XAB XAB XAC YAD XAB XA");
    assert_eq!(letters(&known), "BC");
    assert!((known.files[0].weight / known.files[1].weight - 3.0).abs() < 1e-5);
    assert_eq!(letters(&after("fmoc:2", "XAB XAB XAC YAD ZA")), "BDC");
}

#[test]
fn each_heuristic_of_the_composite_votes_as_its_paper_says() {
    let vote = |votes, files| letters(&after(&format!("composite:votes={votes}"), files));
    assert_eq!(vote("cs", "ABCBCBCB"), "C");
    assert_eq!(vote("pr", "ABC XBY AB"), "C");
    assert_eq!(vote("pr", "ABC XBY ZB"), "");
    assert_eq!(vote("pp", "ABCD XBCY ABC"), "D");
    assert_eq!(vote("pp", "ABCD XBCY ZBC"), "");
    assert_eq!(vote("jk", "ABABABA"), "");
    assert_eq!(
        after("composite:votes=jk", "ABABABACA").files[..],
        [Candidate { file: FileId('B'.into()), weight: 0.75 }]
    );
    assert_eq!(vote("cs+pr+pp+jk", "ABCD XBCY ABC"), "D");
    assert_eq!(letters(&after("composite:history=1", "ABCD XBCY ABC")), "Y");
}

#[test]
fn the_composite_holds_back_below_its_threshold_or_its_confidence() {
    let third = after("composite:votes=jk:confidence=off", "ABACADAEABA");
    assert_eq!([0.0, 0.5, 1.0].map(|alpha| third.offered(alpha)), [true, true, false]);
    // One wrong vote takes the confidence to 0.45, and one right vote to 0.55.
    assert!(after("composite:confidence=off", "ABACA").offered(0.5));
    assert_eq!([0.0, 0.5].map(|alpha| after("composite", "ABACA").offered(alpha)), [true, false]);
    assert!(after("composite", "ABACACA").offered(0.5));
}

#[test]
fn context_keeps_the_thread_through_files_that_are_opened_twice() {
    let files = "sABCDxABCDyABCDz";
    for (spec, expected) in [("context", "s"), ("pulns:1", "sxyz")] {
        let mut pupil = Pupil::new(spec);
        (0..4).for_each(|_| drop(pupil.run(1, 0, files)));
        assert_eq!(pupil.misses, expected);
    }
}

#[test]
fn context_backs_off_from_the_user_to_the_program_to_anyone() {
    let mut pupil = Pupil::new("context");
    for _ in 0..3 {
        for (program, user, files) in [(1, 1, "sAB"), (1, 2, "sAC"), (2, 1, "sAD")] {
            pupil.run(program, user, files);
        }
    }
    let asked =
        [(1, 1), (1, 2), (2, 7), (3, 7)].map(|(program, user)| pupil.run(program, user, "sA"));
    assert_eq!(asked, ["B", "C", "D", "D"]);
}

#[test]
fn context_carries_on_past_a_new_file_and_expects_it_again_where_it_was_before() {
    let mut pupil = Pupil::new("context");
    for new in "0123456789".chars() {
        pupil.run(1, 0, &format!("sAB{new}CD{new}E"));
    }
    assert_eq!(pupil.misses, "s9");
}

#[test]
fn context_stays_under_3_mib_and_keeps_what_repeated_through_a_long_scan() {
    let mut pupil = Pupil::new("context");
    assert!(pupil.predictor.footprint() < 8 << 10);
    (0..3).for_each(|_| drop(pupil.run(1, 0, "sABCDEFGH")));
    pupil.run_ids(2, 0, 1000..101_000);
    assert!((2 << 20..3 << 20).contains(&pupil.predictor.footprint()));
    pupil.run(1, 0, "sABCDEFGH");
    assert_eq!(pupil.misses, "s");
}

#[test]
fn weights_are_high_on_a_pattern_and_low_on_noise() {
    for spec in EVERY_KIND {
        let weight = |prediction: Prediction| prediction.files.first().map_or(0.0, |c| c.weight);
        assert!(weight(after(spec, &"ABCD".repeat(100))) > 0.9, "{spec}");
        assert!(weight(Pupil::new(spec).run_ids(1, 0, noise(3000, 40))) < 0.3, "{spec}");
    }
}

#[test]
fn footprints_follow_the_files_and_not_their_ids() {
    for spec in EVERY_KIND {
        let mut pupil = Pupil::new(spec);
        pupil.run_ids(u32::MAX, u32::MAX, (0..2000).map(|file| u32::MAX - file * 2_000_000));
        assert!((2000 * 16..2000 * 1024).contains(&pupil.predictor.footprint()), "{spec}");
    }
}

#[test]
fn the_same_references_give_the_same_predictions() {
    for spec in EVERY_KIND {
        let [first, second] = [(); 2].map(|()| {
            let mut pupil = Pupil::new(spec);
            (pupil.run_ids(1, 0, noise(1000, 12)), pupil.misses)
        });
        assert_eq!(first, second, "{spec}");
    }
}

#[test]
fn specs_have_one_canonical_spelling() {
    let others = [
        (" PULnS:02 ", "pulns:2"),
        ("composite:history=9:confidence=on", "composite"),
        (
            "composite-pu:confidence=off:votes=jk+cs:history=3",
            "composite-pu:history=3:votes=cs+jk:confidence=off",
        ),
    ];
    for (text, canonical) in EVERY_KIND.map(|spec| (spec, spec)).into_iter().chain(others) {
        assert_eq!(text.parse::<Spec>().unwrap().to_string(), canonical);
        assert_eq!(text.parse::<Spec>().unwrap(), canonical.parse().unwrap());
    }
}

#[test]
fn a_bad_spec_names_its_fault_and_the_good_ones() {
    for (text, fault) in [
        ("", "none of that name"),
        ("lru", "none of that name"),
        ("ls:1", "no arguments"),
        ("noah", "one number, S"),
        ("pulns:0", "from 1 to 4096"),
        ("plns:99999999999999999999", "from 1 to 4096"),
        ("rp:7:6", "J must be a whole number from 1 to 6"),
        ("composite:votes=", "votes are"),
        ("composite:history=0", "from 1 to 64"),
        ("composite:9", "history=N"),
    ] {
        let message = text.parse::<Spec>().unwrap_err().to_string();
        assert!(message.contains(fault) && message.contains("pulns:N"), "{message}");
    }
}
