//! What stays in a full model.

use super::*;
use crate::engine::tuning::retention::MAX_NEWCOMERS;

const SMALL_MODEL: &str = "budget.model = '1 MiB'\npredictors = ['ls']";

/// Paths that do not compress away.
fn unique(seed: usize, count: usize) -> Vec<String> {
    let path =
        |number: usize| format!("/x/{:08x}", digest(&[&seed.to_le_bytes(), &number.to_le_bytes()]));
    (0..count).map(path).collect()
}

fn is_planned(world: &mut World, line: &str, paths: &[String]) -> bool {
    world.start(line);
    world.discard_launches();
    // The vote may add a file.
    world.requested("/x").starts_with(paths)
}

#[test]
fn habits_outlive_any_number_of_one_offs() {
    let mut world = World::new(SMALL_MODEL);
    (0..2).for_each(|_| world.run("/bin/python monthly", &unique(0, 300)));
    for number in 1..600 {
        world.now += DAY / 20;
        world.run(&format!("/bin/python -c {number}"), &unique(number, 40));
    }
    assert!(world.job_names().len() < 500, "the model was never full");
    assert!(is_planned(&mut world, "/bin/python monthly", &unique(0, 300)));
}

#[test]
fn a_large_newcomer_gets_into_a_model_that_is_full_of_habits_and_stays_among_one_offs() {
    let mut world = World::new(SMALL_MODEL);
    for number in (1..200).flat_map(|number| [number; 2]) {
        world.run(&format!("/bin/app{number}"), &unique(number, 100));
    }
    assert!(world.job_names().len() < 199, "the model was never full");
    world.run("/opt/ide", &unique(0, 1200));
    (1000..1300).for_each(|number| world.run(&format!("/bin/cc {number}"), &unique(number, 30)));

    assert!(is_planned(&mut world, "/opt/ide", &unique(0, 1200)));
}

#[test]
fn the_boot_is_never_evicted() {
    let mut world = World::new(SMALL_MODEL);
    world.send(0, Op::Boot { id: 1 });
    world.run("/bin/init", &unique(0, 300));
    world.now += 400 * DAY;
    for number in (1..350).flat_map(|number| [number; 2]) {
        world.run(&format!("/bin/app{number}"), &unique(number, 40));
    }
    assert!(world.job_names().len() < 340, "the model was never full");

    world.out.clear();
    world.send(0, Op::Boot { id: 2 });

    assert_eq!(world.requested("/x"), unique(0, 300));
}

#[test]
fn a_scan_and_a_noisy_user_flush_nothing_that_others_taught() {
    let mut world = World::new(SMALL_MODEL);
    world.run("/bin/editor", &unique(0, 50));

    world.launch("/bin/find", &numbered("/scanned", 20_000));
    world.uid = 1001;
    for (number, program) in numbered("/noisy", 700).iter().enumerate() {
        (0..2).for_each(|_| world.run(program, &unique(number + 1, 10)));
    }

    assert!(world.engine.size().bytes <= 1 << 20, "{}", world.engine.size().bytes);
    assert!(world.knows("/noisy/699") && world.job_names().len() < 600);
    world.uid = 1000;
    assert!(is_planned(&mut world, "/bin/editor", &unique(0, 50)));
}

#[test]
fn a_users_one_offs_of_one_program_are_limited_and_cost_no_habit_and_no_other_user() {
    let mut world = World::new("predictors = ['ls']");
    world.run("/bin/python once", &unique(0, 5));
    world.uid = 1001;
    (0..2).for_each(|_| world.run("/bin/python twice", &unique(1, 5)));
    let run_once = |world: &mut World, number| {
        world.run(&format!("/bin/python -c {number}"), &unique(number, 5));
    };

    // Jobs that take turns must all last until their second launch.
    (2..2000).for_each(|number| run_once(&mut world, number));
    assert_eq!(world.job_names().len(), 2000);
    (2000..MAX_NEWCOMERS + 100).for_each(|number| run_once(&mut world, number));

    assert!(world.job_names().len() < MAX_NEWCOMERS);
    assert!(is_planned(&mut world, "/bin/python twice", &unique(1, 5)));
    world.uid = 1000;
    assert!(is_planned(&mut world, "/bin/python once", &unique(0, 5)));
}

#[test]
fn a_step_of_the_calendar_moves_the_date_of_a_job() {
    for days in [-400, 400] {
        let mut world = World::new("");
        let launched = (world.now / SECOND).saturating_add_signed(days * 86_400);
        world.engine.set_drift(days * 86_400 * SECOND as i64);
        world.run("/bin/tool", &["/a", "/b"]);
        let saved = serde_json::to_value(world.engine.saved_jobs().next()).unwrap();
        let last = saved["usage"]["last"].clone();
        assert_eq!(last, launched, "{saved}");
    }
}
