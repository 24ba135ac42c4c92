//! A launch that takes another large file in the place of the one that was planned.

use super::*;

const PAGES: u32 = 20_000;

/// The launch needs so many small files, and then so many large ones.
#[derive(Clone, Copy, Debug)]
struct Shape {
    libraries: usize,
    shards: usize,
    pages: u32,
}

/// From a launch that is nothing but its large file to one for which that is a small part.
const SHAPES: [Shape; 4] = [
    Shape { libraries: 0, shards: 1, pages: PAGES },
    Shape { libraries: 30, shards: 1, pages: PAGES },
    Shape { libraries: 2, shards: 40, pages: 500 },
    Shape { libraries: 600, shards: 1, pages: PAGES },
];

/// Reads the shards of `model`. Returns how many requests there were for the shards of `other`
/// before the first was opened, and how many stood after that.
fn load(world: &mut World, pid: u32, shape: Shape, [model, other]: [&str; 2]) -> [usize; 2] {
    world.read(pid, &numbered("/lib", shape.libraries));
    let before = world.requested(other).len();
    let mut after = 0;
    for path in numbered(model, shape.shards) {
        world.read_range(pid, sized(&path, shape.pages), 0..shape.pages);
        after += world.standing(other).len();
    }
    world.exit(pid);
    [before, after]
}

fn launch(world: &mut World, shape: Shape, models: [&str; 2]) -> [usize; 2] {
    let pid = world.start("/bin/serve");
    load(world, pid, shape, models)
}

const OLD: [&str; 2] = ["/models/old", "/data/new"];
const NEW: [&str; 2] = ["/data/new", "/models/old"];

#[test]
fn the_plan_for_the_usual_file_ends_at_once_and_is_not_made_again() {
    for (shape, lessons) in SHAPES.into_iter().flat_map(|it| [(it, 1), (it, 3), (it, 12)]) {
        let mut world = World::new("");
        (0..lessons).for_each(|_| _ = launch(&mut world, shape, OLD));

        assert_eq!(launch(&mut world, shape, NEW), [shape.shards, 0], "{shape:?} {lessons}");
        for _ in 0..3 {
            assert_eq!(launch(&mut world, shape, NEW), [0, 0], "{shape:?} {lessons}");
            assert_eq!(world.requested(NEW[0]).len(), shape.shards, "{shape:?} {lessons}");
        }
    }
}

#[test]
fn after_two_launches_the_new_file_is_planned_at_the_exec_whatever_its_name() {
    for (new, lessons) in [("/data/new", 1), ("/data/new", 12), ("/data/libnew.so", 2)] {
        let mut world = World::new("");
        let mut launch = |path| {
            let pid = world.start("/bin/serve");
            let at_exec = ["/models/old", new].map(|path| !world.requested(path).is_empty());
            world.read_range(pid, sized(path, PAGES), 0..PAGES);
            world.exit(pid);
            at_exec
        };
        (0..lessons).for_each(|_| _ = launch("/models/old"));

        let planned = [new; 3].map(launch);

        assert_eq!(planned, [[true, false], [false, false], [false, true]], "{new} {lessons}");
    }
}

#[test]
fn files_that_take_turns_come_to_be_read_only_once_they_are_opened() {
    for shape in SHAPES {
        let mut world = World::new("");
        for (round, models) in [OLD, NEW].repeat(8).into_iter().enumerate() {
            let [before, after] = launch(&mut world, shape, models);
            assert!(after == 0 && (round < 8 || before == 0), "{shape:?} {round}: {before}");
            assert!(round < 8 || world.requested(models[0]).len() == shape.shards, "{shape:?}");
        }
    }
}

#[test]
fn the_plan_of_the_script_that_started_the_launch_gives_the_file_up_too() {
    let mut world = World::new("");
    let mut through_script = |models| {
        let script = world.start("/bin/sh start.sh");
        let pid = world.spawn(script, "/bin/serve");
        let asked = world.out.iter().filter_map(|action| match action {
            Action::Fetch(batch) => Some(batch.launch),
            _ => None,
        });
        let mut asked: Vec<LaunchId> = asked.collect();
        asked.dedup();
        let requests = load(&mut world, pid, SHAPES[1], models);
        let cancels = |id: &&LaunchId| {
            world.out.iter().any(|it| matches!(it, Action::Cancel { launch, .. } if launch == *id))
        };
        let cancelling = asked.iter().filter(cancels).count();
        world.exit(script);
        (requests, cancelling)
    };
    (0..3).for_each(|_| _ = through_script(OLD));
    assert_eq!(through_script(NEW), ([1, 0], 2));
    assert_eq!(through_script(NEW).0, [0, 0]);
}

#[test]
fn a_large_file_beside_the_usual_ones_holds_them_up_only_until_the_first_is_opened() {
    let shape = Shape { libraries: 30, shards: 8, pages: 500 };
    for named in [false, true] {
        let mut world = World::new("");
        (0..3).for_each(|_| _ = launch(&mut world, shape, OLD));
        let pid = world.start("/bin/serve");
        world.read(pid, &numbered("/lib", shape.libraries));
        let video = sized("/home/video", PAGES);
        world.read_range(pid, if named { input(video, "video") } else { video }, 0..PAGES);
        assert_eq!(world.standing(OLD[0]).is_empty(), !named);

        world.send(pid, Op::Open(sized("/models/old/0", shape.pages)));

        assert_eq!(world.standing(OLD[0]).len(), 2 * shape.shards);
    }
}
