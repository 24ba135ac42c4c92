//! What counts as a reference, whose it is, and how it is scored.

use super::*;
use crate::trace::{Comm, File, Op};

/// Events from words: `1:a` opens, `1!a` executes, `1=a` is running, `1?a` looks up, `1>2` forks,
/// `1.` exits, and `0~` tells of lost events. `1@a` gives the next events that comm.
fn events(script: &str) -> Vec<Event> {
    let mut comm = Comm::default();
    let event = |word: &str| {
        let (pid, rest) = word.split_at(word.find(|c: char| !c.is_ascii_digit()).unwrap());
        let file = File::named(&rest.as_bytes()[1..]);
        let op = match rest.as_bytes()[0] {
            b':' => Op::Open(file),
            b'!' => Op::Exec(file),
            b'=' => Op::Running(file),
            b'?' => Op::Lookup(file),
            b'>' => Op::Fork { child: rest[1..].parse().unwrap() },
            b'.' => Op::Exit,
            b'~' => Op::Lost { count: 1 },
            _ => {
                comm = Comm::new(&file.path);
                Op::Tick
            }
        };
        Event { ts: 0, pid: pid.parse().unwrap(), uid: 0, comm, op }
    };
    script.split_whitespace().map(event).collect()
}

fn replay(predictor: &str, scoring: Scoring, alpha: f64, script: &str) -> Report {
    let studies = <Study as clap::ValueEnum>::value_variants().into();
    let options = Options { predictors: vec![spec(predictor)], scoring, alpha, studies };
    let mut replay = Replay::new(&options);
    events(script).iter().for_each(|event| replay.event(event).unwrap());
    replay.report("test", "test", Vec::new())
}

/// References, predictions and correct ones.
fn counts(predictor: &str, scoring: Scoring, script: &str) -> [u64; 3] {
    let score = &replay(predictor, scoring, 0.0, script).predictors[0];
    [score.references, score.predictions, score.correct]
}

#[test]
fn only_opens_and_execs_are_references_and_a_file_can_follow_itself() {
    assert_eq!(counts("ls", Scoring::Process, "1=p 1:a 1?x 1:a 1?y 1:a"), [3, 1, 1]);
}

#[test]
fn interleaving_hurts_system_scoring_and_not_process_scoring() {
    let script = "1=p 2=q 1:a 2:x 1:b 2:y 1:a 2:x 1:b 2:y";
    assert_eq!(counts("plns:1", Scoring::Process, script), [8, 2, 2]);
    assert_eq!(counts("plns:1", Scoring::System, script), [8, 3, 0]);
    assert_eq!(counts("ls", Scoring::Process, script), [8, 2, 0]);
    assert_eq!(counts("ls", Scoring::System, script), [8, 3, 3]);
}

#[test]
fn an_exec_is_the_old_programs_reference_and_the_new_programs_context() {
    let script = "1=sh 1:rc 1!cat 1:lib 2=sh 2:rc 2!cat 2:lib 3=make 3:rc 3!cat 3:lib";
    assert_eq!(counts("plns:1", Scoring::Process, script), [9, 3, 3]);
}

#[test]
fn a_child_inherits_program_history_and_standing_prediction() {
    assert_eq!(
        counts("plns:1", Scoring::Process, "1=p 1:a 1:b 1:a 1>2 1>3 1. 2:b 3:b 3:a"),
        [6, 3, 3]
    );
}

#[test]
fn comm_stands_in_for_an_unknown_program_and_without_either_nothing_is_learned() {
    assert_eq!(counts("pulns:1", Scoring::Process, "1:a 1:b 1:a 1:b"), [4, 0, 0]);
    assert_eq!(counts("pulns:1", Scoring::Process, "0@p 1:a 1:b 2:a 2:b 0@q 3:a 3:b"), [6, 1, 1]);
    assert_eq!(counts("pulns:1", Scoring::Process, "0@p 1!e 1:a 1:b 0@q 1:a 1:b"), [5, 1, 1]);
}

#[test]
fn a_reused_pid_starts_afresh() {
    assert_eq!(counts("ls", Scoring::Process, "1:a 1:b 1:a 1. 1:b"), [4, 0, 0]);
    assert_eq!(counts("ls", Scoring::Process, "1:a 1:b 1:a 2>1 1:b"), [4, 0, 0]);
}

#[test]
fn nothing_is_learned_or_scored_across_lost_events() {
    for predictor in ["ls", "plns:1"] {
        for scoring in [Scoring::Process, Scoring::System] {
            assert_eq!(counts(predictor, scoring, "1=p 1:a 1:b 1:a 0~ 1:x 1:a 1:b"), [6, 1, 1]);
            assert_eq!(counts(predictor, scoring, "1=p 1:a 1:b 1:a 0~ 1>2 2:x 2:a 2:b"), [6, 1, 1]);
        }
    }
}

#[test]
fn a_busy_process_outlives_any_number_that_never_exit() {
    let mut script = String::from("1=p");
    for child in 2..70_000 {
        script += &format!(" {child}=q");
        if child % 1000 == 0 {
            script += " 1:a";
        }
    }
    assert_eq!(counts("plns:1", Scoring::Process, &script), [69, 67, 67]);
}

#[test]
fn metrics_follow_their_formulas() {
    // Of ten references, noah:1 predicts 3 with 2 right, and guesses 3 more.
    let report =
        replay("noah:1", Scoring::Process, 0.25, "1:a 1:b 1:a 1:b 1:a 1:b 1:a 1:c 1:a 1:b");
    let s = &report.predictors[0];
    assert_eq!((s.predictions, s.correct, s.incorrect, s.correct_guesses), (3, 2, 1, 3));
    assert_eq!((s.coverage, s.general_accuracy, s.specific_accuracy), (0.3, 0.5, Some(2.0 / 3.0)));
    assert_eq!((s.effective_miss_ratio, s.miss_ratios()), (0.825, [0.8, 0.85, 0.9]));
    assert_eq!(
        (s.predictions_vs_ls, s.correct_vs_ls, s.incorrect_vs_ls),
        (Some(0.5), Some(0.5), Some(0.5))
    );
}

#[test]
fn additive_accuracy_is_the_frequency_given_to_the_file_that_came() {
    let report = replay("fmoc:1", Scoring::Process, 0.0, "1:a 1:b 1:a 1:c 1:a 1:b");
    let score = &report.predictors[0];
    assert_eq!((score.additive_accuracy, score.files_per_event), (0.5 / 6.0, 0.5));
}

#[test]
fn the_miss_ratio_at_each_alpha_is_that_of_a_replay_at_that_alpha() {
    let script: String = (0..400).map(|step| format!("1:{} ", step * step / 13 % 7)).collect();
    let at = |alpha| replay("composite", Scoring::Process, alpha, &script).predictors.remove(0);
    assert_eq!(at(0.0).miss_ratios(), scorer::ALPHAS.map(|alpha| at(alpha).effective_miss_ratio));
    assert!(at(1.0).predictions < at(0.0).predictions);
}

#[test]
fn prediction_saves_a_small_cache_from_a_loop_that_it_cannot_hold() {
    let script: String = (0..400).map(|step| format!("1:{} ", step % 40)).collect();
    let rows = replay("ls", Scoring::Process, 0.0, &script).cache.unwrap();
    let [small, large] =
        [&rows[0], &rows[1]].map(|r| (r.size, r.plain_hit_ratio, r.hit_ratio, r.matching_size));
    assert_eq!([small, large], [(25, 0.0, 359.0 / 400.0, 40), (50, 0.9, 0.9, 40)]);
}

#[test]
fn successor_lists_miss_as_their_policies_say() {
    // Each process makes one step from `a`.
    let steps = "bbbcdbcdcc".chars().enumerate();
    let script: String = steps.map(|(pid, next)| format!("{pid}:a {pid}:{next} ")).collect();
    let rows = replay("ls", Scoring::Process, 0.0, &script).lists.unwrap();
    let rates = |length: usize| {
        [
            rows[length - 1].lru,
            rows[length - 1].lfu,
            rows[length - 1].r#static,
            rows[length - 1].optimal,
        ]
    };
    assert_eq!(rates(1), [0.7, 0.7, 0.7, 0.3].map(Some));
    assert_eq!(rates(2), [0.6, 0.6, 0.4, 0.3].map(Some));
    assert_eq!(rates(3), [0.3; 4].map(Some));
}

#[test]
fn successors_and_references_are_counted_by_file_and_by_program() {
    let report = replay("ls", Scoring::Process, 0.0, "1=p 2=q 1:a 1:b 1:a 1:b 2:a 2:c 3:d");
    let row = &report.successors.unwrap()[0];
    assert_eq!(
        (row.successors, row.successors_per_program_and_user, row.programs),
        (Some(0.5), Some(1.0), Some(2.0 / 3.0))
    );
    let programs = report.programs.unwrap();
    let programs: Vec<_> =
        programs.iter().map(|row| (row.program.as_deref(), row.references, row.correct)).collect();
    assert_eq!(programs, [(Some("p"), 4, 1), (Some("q"), 2, 0), (None, 1, 0)]);
}

proptest::proptest! {
    #![proptest_config(crate::seeded())]

    #[test]
    fn the_baseline_counts_as_ls_does(script in "([1-3](:a|:b|:c|!a|>[1-3]|[.~]) ){1,60}", system: bool) {
        let scoring = if system { Scoring::System } else { Scoring::Process };
        let s = replay("ls", scoring, 0.0, &script).predictors.remove(0);
        let same = |count: u64| (count > 0).then_some(1.0);
        assert_eq!([s.predictions_vs_ls, s.correct_vs_ls, s.incorrect_vs_ls], [s.predictions, s.correct, s.incorrect].map(same));
    }
}

#[test]
fn a_path_is_one_file_however_it_is_allocated() {
    let options = Options {
        predictors: vec![spec("ls")],
        scoring: Scoring::Process,
        alpha: 0.0,
        studies: Vec::new(),
    };
    let mut replay = Replay::new(&options);
    for round in 0..50 {
        // A freed path's address comes back for another, as after a native trace's reset.
        for event in events(&format!("1:a 1:b 1:{round}")) {
            (0..2).for_each(|_| replay.event(&event.clone()).unwrap());
        }
    }
    assert_eq!(replay.streams.files, 52);
}
