//! The guesser with a stand-in for the workers, which answers from a made-up tree.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use super::odds::HOURLY_WASTE;
use super::*;
use crate::clock::{Moment, SECOND};
use crate::engine::{Inspection, Need, PageRange};
use crate::prefetch::{Found, Linking, Name, Skip};
use crate::text::{base_name, parent};
use crate::trace::{PAGE, Touch, Wait};

const DEVICE: u64 = 8;
const MIB: u64 = 1 << 20;
const SLOW: DiskRecord = DiskRecord {
    latency_seconds: 0.005,
    latency_samples: 32,
    bytes_per_second: 250e6,
    bandwidth_is_capped: false,
    requests_per_second: 0.0,
};

struct Process {
    launch: LaunchId,
    actor: Actor,
    known: Option<PageSet>,
}

impl Jobs for Process {
    fn launch_of(&self, _: u32) -> Option<(LaunchId, &Actor)> {
        Some((self.launch, &self.actor))
    }

    fn pages_used_of(&self, _: &File, _: u32) -> Option<PageSet> {
        self.known.clone()
    }
}

struct World {
    guesser: Guesser,
    process: Process,
    disk: DiskRecord,
    /// What opens promise of touches.
    sight: Flags,
    now: u64,
    /// Each file with its pages, in the order of its folder.
    files: Vec<(String, u32)>,
    links: BTreeMap<&'static str, &'static str>,
    needs: BTreeMap<&'static str, Linking>,
    guessed: BTreeMap<String, PageSet>,
    /// These files were cached before the launch, and so were their folders.
    cached: BTreeSet<String>,
    inspected: BTreeSet<String>,
    misses: usize,
}

fn settings(config: &str) -> Settings {
    crate::daemon::config::Config::parse(config).unwrap().settings()
}

/// `count` files in a folder, in an order that is not sorted.
fn folder(path: &str, extension: &str, count: usize, pages: u32) -> Vec<(String, u32)> {
    (0..count).map(|it| (format!("{path}/f{:04}{extension}", it * 7919 % count), pages)).collect()
}

impl World {
    fn new(files: Vec<(String, u32)>) -> Self {
        Self {
            guesser: Guesser::new(GuessMode::Auto, settings("")),
            process: Process { launch: LaunchId(1), actor: Actor::default(), known: None },
            disk: SLOW,
            sight: Flags::TOUCHES,
            now: SECOND,
            files,
            links: BTreeMap::new(),
            needs: BTreeMap::new(),
            guessed: BTreeMap::new(),
            cached: BTreeSet::new(),
            inspected: BTreeSet::new(),
            misses: 0,
        }
    }

    fn file(&self, path: &str) -> File {
        let ino = self.files.iter().position(|it| it.0 == path);
        let size = ino.map_or(0, |at| u64::from(self.files[at].1) * PAGE);
        let ino = ino.map_or(0, |at| at as u64 + 1);
        File { dev: DEVICE, ino, size, flags: self.sight, ..File::named(path.as_bytes()) }
    }

    fn event(&mut self, op: Op) {
        self.now += SECOND / 1000;
        self.guesser.note_disk(DEVICE, self.disk);
        self.guesser.observe(&Event::system(self.now, op), &self.process);
        while let Some(batch) = self.guesser.requests(Moment::from_nanos(self.now)).pop() {
            batch.requests.into_iter().for_each(|request| self.serve(request));
        }
    }

    fn serve(&mut self, request: Request) {
        let (launch, path) = (self.process.launch, str::from_utf8(&request.path).unwrap());
        self.inspected.insert(path.into());
        let size = self.files.iter().find(|it| it.0 == path).map(|it| it.1).ok_or(Skip::Missing);
        let link = self.links.iter().find(|(link, _)| path.starts_with(*link));
        let found = match (&request.need, link) {
            (Need::Inspect(Inspection::Names), _) => Ok(Found::Names(self.names(path))),
            (Need::Inspect(Inspection::Inode), _) => size.map(|size| Found::File { size }),
            (Need::Inspect(_), Some((link, target))) => {
                Ok(Found::Link { length: link.len(), target: target.as_bytes().into() })
            }
            (Need::Inspect(Inspection::Linking { requested }), None) => size.map(|size| {
                let linking = self.needs.get(path).cloned().unwrap_or_default();
                match requested.is_empty() {
                    true => Found::Lacks { size, pages: PageRange::head(1) },
                    false => Found::Linking { size, linking },
                }
            }),
            (Need::Pages { .. }, _) if self.cached.contains(path) => Ok(Found::Nothing),
            (Need::Pages { pages, .. }, _) => {
                self.guessed.entry(path.into()).or_default().add(pages);
                self.guesser.note_read(
                    launch,
                    Some((&request.path, pages)),
                    Moment::from_nanos(self.now),
                );
                Ok(Found::Nothing)
            }
            (need, _) => panic!("{need:?}"),
        };
        let disk = Some((DEVICE, self.disk));
        self.guesser.note_answer(launch, Answer { key: request.key, disk, found });
    }

    fn names(&self, folder: &str) -> Vec<Name> {
        let prefix = format!("{}/", folder.trim_end_matches('/'));
        let mut met = BTreeSet::new();
        let inside = self.files.iter().filter_map(|(path, _)| path.strip_prefix(&prefix));
        let first =
            inside.map(|rest| rest.split_once('/').map_or((rest, false), |it| (it.0, true)));
        let name = |(text, is_folder): (&str, _)| Name { text: text.as_bytes().into(), is_folder };
        first.filter(|it| met.insert(it.0)).map(name).collect()
    }

    fn open(&mut self, path: &str) {
        let mut file = self.file(path);
        file.flags
            .set(Flags::COLD, !self.guessed.contains_key(path) && !self.cached.contains(path));
        self.event(Op::Open(file));
    }

    fn touch(&mut self, path: &str, pages: PageRange, cause: Cause) {
        let file = self.file(path);
        let missed = self.guessed.get(path).map_or(pages.count(), |it| it.lacks(pages).count());
        let (first, count) = (pages.start, pages.count());
        self.event(Op::Touch(Touch { dev: DEVICE, ino: file.ino, first, count }));
        if missed > 0 && !self.cached.contains(path) {
            self.misses += 1;
            self.wait(cause, file, missed);
        }
    }

    fn wait(&mut self, cause: Cause, file: File, missed_pages: u32) {
        self.event(Op::Wait(Box::new(Wait { nanos: 0, thread: 0, cause, missed_pages, file })));
    }

    fn read(&mut self, path: &str) {
        self.open(path);
        let pages = (self.file(path).size / PAGE) as u32;
        PageRange::head(pages).chunks(32).for_each(|it| self.touch(path, it, Cause::Read));
    }

    fn list(&mut self, path: &str) {
        let folder = File { flags: Flags::DIRECTORY, ..self.file(path) };
        self.event(Op::Open(folder.clone()));
        if !self.inspected.contains(path) && (self.cached.is_empty() || path == "/tree") {
            self.misses += 1;
            self.wait(Cause::List, folder, 1);
        }
    }

    /// Goes through a tree until it has met `left` files.
    fn walk(&mut self, path: &str, how: How, left: &mut usize) {
        self.list(path);
        let mut names = self.names(path);
        if how.sorted {
            names.sort_by(|a, b| a.text.cmp(&b.text));
        }
        names.sort_by_key(|name| how.files_first && name.is_folder);
        for Name { text, is_folder } in names {
            let path = format!("{path}/{}", str::from_utf8(&text).unwrap());
            if *left == 0 {
                return;
            } else if is_folder {
                self.walk(&path, how, left);
                continue;
            }
            *left -= 1;
            if how.reads.is_some_and(|ending| path.ends_with(ending)) {
                self.read(&path);
            } else if how.reads.is_none() && !self.inspected.contains(&path) {
                self.misses += 1;
                self.wait(Cause::Lookup, self.file(&path), 1);
            }
        }
    }

    fn next_launch(&mut self) {
        self.guesser.end(self.process.launch, Moment::from_nanos(self.now));
        self.process.launch.0 += 1;
        (self.guessed, self.inspected, self.misses) = Default::default();
    }

    fn guessed_bytes(&self) -> u64 {
        self.guessed.values().map(PageSet::bytes).sum()
    }

    /// Reads the first files of `/app` in an order of its own, which is no walk.
    fn import(&mut self, extension: &str, count: usize) {
        (0..count).for_each(|it| self.read(&format!("/app/f{:04}{extension}", it ^ 1)));
    }
}

#[derive(Clone, Copy, Debug)]
struct How {
    sorted: bool,
    files_first: bool,
    /// The ending of the files that it reads. With none it only stats them.
    reads: Option<&'static str>,
}

const GREP: How = How { sorted: false, files_first: false, reads: Some("") };

/// 2,000 files in 50 folders of two levels.
fn tree() -> Vec<(String, u32)> {
    let mut files = Vec::new();
    for at in (0..25).map(|it| it * 7 % 25) {
        files.extend(folder(&format!("/tree/d{at}"), ".c", 20, 2));
        files.extend(folder(&format!("/tree/d{at}/e"), ".c", 40, 2));
        files.extend(folder(&format!("/tree/d{at}"), ".o", 20, 2));
    }
    files
}

fn package() -> World {
    World::new([folder("/app", ".py", 20, 4), folder("/app", ".txt", 5, 4)].concat())
}

#[test]
fn files_of_the_launchs_type_are_read_beside_and_below_those_that_it_opens() {
    let mut world = package();
    world.files.extend([folder("/app/part", ".py", 3, 4), folder("/other", ".py", 3, 4)].concat());
    world.import(".py", 2);
    assert_eq!(world.guessed_bytes(), 0, "two files show no type");
    world.import(".py", 3);
    assert_eq!(world.guessed.len(), 17 + 3);
    assert!(world.guessed.keys().all(|it| it.starts_with("/app/") && it.ends_with(".py")));
}

#[test]
fn nothing_is_asked_for_where_guessing_cannot_pay_or_is_not_allowed() {
    type Change = fn(&mut World);
    let changes: [(&str, Change); 10] = [
        ("a fast disk", |it| it.disk.latency_seconds = 0.0002),
        ("a disk that is not measured", |it| it.disk.latency_samples = 0),
        ("one request at a time", |it| it.disk.requests_per_second = 200.0),
        ("a narrow link", |it| {
            (it.disk.bytes_per_second, it.disk.bandwidth_is_capped) = (5e5, true)
        }),
        ("a privileged program", |it| it.process.actor.privileged = true),
        ("another user's launch", |it| it.process.actor.uid = 7),
        ("the switch", |it| it.guesser = Guesser::new(GuessMode::Never, settings(""))),
        ("an exclusion", |it| {
            it.guesser = Guesser::new(GuessMode::Auto, settings("exclude.paths = ['/app']"))
        }),
        ("a warm launch", |it| it.cached = it.files.iter().map(|it| it.0.clone()).collect()),
        ("a plan", |it| {
            let request = |(path, _): &(String, u32)| Request {
                key: crate::engine::RequestKey(0),
                rank: 0,
                file: file_id_of(path.as_bytes(), false),
                path: Arc::default(),
                need: Need::Lookup,
                source: Purpose::Launch.into(),
            };
            it.guesser.note_plan(LaunchId(1), &Vec::from_iter(it.files.iter().map(request)))
        }),
    ];
    for (reason, change) in changes {
        let mut world = package();
        change(&mut world);
        world.import(".py", 10);
        assert_eq!(world.inspected, BTreeSet::new(), "with {reason}");
    }
}

#[test]
fn an_excluded_folder_is_left_out_of_a_walk() {
    let mut world = World::new(tree());
    world.guesser = Guesser::new(GuessMode::Auto, settings("exclude.paths = ['/tree/d7']"));
    world.walk("/tree", GREP, &mut 70);
    assert!(world.inspected.contains("/tree/d14"));
    assert!(!world.inspected.iter().any(|path| path.starts_with("/tree/d7")));
}

#[test]
fn libraries_are_found_by_run_path_and_through_symlinks_and_a_loop_of_them_ends() {
    let files = ["/opt/bin/app", "/real/liba", "/usr/lib/liba.so.1", "/usr/lib/libb.so"];
    let mut world = World::new(files.map(|path| (path.to_owned(), 100)).into());
    world.links = [("/opt/lib/liba.so.1", "../lib/x"), ("/opt/lib/x", "/real/liba")].into();
    world.links.insert("/opt/lib/libloop.so", "libloop.so");
    let linking = |libraries: &[&str], folders: &[&str]| Linking {
        libraries: libraries.iter().map(|it| it.as_bytes().into()).collect(),
        folders: folders.iter().map(|it| it.as_bytes().into()).collect(),
        loaded: PageRange { start: 90, end: 100 }.into(),
    };
    world.needs.insert(files[0], linking(&["liba.so.1", "libloop.so"], &["$ORIGIN/../lib"]));
    world.needs.insert("/real/liba", linking(&["libb.so", "libabsent.so"], &[]));

    world.event(Op::Exec(File { flags: Flags::COLD | Flags::TOUCHES, ..world.file(files[0]) }));

    assert_eq!(Vec::from_iter(world.guessed.keys()), [files[0], "/real/liba", files[3]]);
    assert!(world.guessed["/real/liba"].lacks(PageRange { start: 90, end: 100 }).is_empty());
}

#[test]
fn a_file_that_is_read_in_order_is_read_ahead_and_one_that_is_read_at_random_is_not() {
    let mut world = World::new(vec![("/data".into(), 16_384)]);
    world.read("/data");
    assert_eq!(world.misses, 1);

    world.next_launch();
    world.open("/data");
    for page in (0..500).map(|it| it * 7919 % 16_384) {
        world.touch("/data", PageRange { start: page, end: page + 1 }, Cause::Read);
    }
    assert_eq!(world.guessed_bytes(), 0);
}

#[test]
fn the_pages_that_another_job_uses_of_the_same_file_are_read_at_its_open() {
    let mut world = World::new(vec![("/data".into(), 16_384)]);
    let pages = PageSet::from(PageRange { start: 9000, end: 9100 });
    world.process.known = Some(pages.clone());
    world.open("/data");
    assert_eq!(world.guessed["/data"], pages);
}

#[test]
fn the_folders_in_which_one_name_is_sought_are_listed() {
    let mut world = package();
    world.wait(Cause::Lookup, world.file("/first/x.h"), 1);
    for path in ["/first/x.h", "/a/../second/x.h", "/third/y.h"] {
        world.event(Op::Lookup(File::named(path.as_bytes())));
    }
    assert_eq!(Vec::from_iter(&world.inspected), ["/first", "/second"]);
}

/// Faults at single pages, far apart, in a mapped file of 4 GiB. Returns the bytes that are guessed.
fn fault_at_random(world: &mut World, faults: u32) -> u64 {
    world.files = vec![("/db".into(), 1 << 20)];
    world.open("/db");
    for page in (0..faults).map(|it| it * 7919 % (1 << 20)) {
        world.touch("/db", PageRange { start: page, end: page + 1 }, Cause::Fault);
    }
    world.guessed_bytes()
}

#[test]
fn wrong_guesses_stay_within_the_launchs_limit_and_cost_their_kind_its_chance() {
    let mut world = package();
    let first = fault_at_random(&mut world, 500);
    assert!((MIB..=8 * MIB + 2 * 500 * PAGE).contains(&first), "{first}");
    for _ in 0..30 {
        world.next_launch();
        fault_at_random(&mut world, 20);
    }
    world.next_launch();
    assert_eq!(fault_at_random(&mut world, 20), 0);

    world.now += 24 * 3600 * SECOND;
    world.next_launch();
    world.next_launch();
    assert!(fault_at_random(&mut world, 20) > 0, "it is tried again a day later");
}

#[test]
fn all_launches_together_waste_only_the_hours_budget() {
    let mut world = package();
    let mut wasted = 0;
    for _ in 0..600 {
        // What is not seen whole teaches no chance, so only the budget stops it.
        wasted += fault_at_random(&mut world, 6);
        world.event(Op::Lost { count: 1 });
        world.next_launch();
    }
    assert!((HOURLY_WASTE..HOURLY_WASTE + 32 * MIB).contains(&wasted), "{wasted}");
}

#[test]
fn where_only_misses_are_seen_no_file_with_a_page_map_is_guessed() {
    let mut world =
        World::new([folder("/app", ".py", 20, 4), folder("/app", ".so", 9, 17)].concat());
    world.sight = Flags::MISSES;
    world.import(".py", 4);
    world.import(".so", 4);
    assert_eq!(world.guessed.len(), 17);
    assert!(world.guessed.keys().all(|path| path.ends_with(".py")));
}

#[test]
fn every_way_of_walking_is_followed() {
    for (sorted, files_first) in [(false, false), (true, false), (false, true), (true, true)] {
        for reads in [Some(""), Some(".c"), None] {
            let (mut world, how) = (World::new(tree()), How { sorted, files_first, reads });
            world.walk("/tree", how, &mut usize::MAX.clone());
            assert!(world.misses <= 40, "{how:?} missed {} times", world.misses);
            let is_read = |path: &&String| reads.is_some_and(|ending| path.ends_with(ending));
            let needless = world.guessed.keys().filter(|path| !is_read(path)).count();
            assert!(needless <= if reads.is_some() { 150 } else { 0 }, "{how:?}: {needless}");
        }
    }
}

#[test]
fn the_lead_over_a_walk_is_bounded_and_it_stays_in_the_tree() {
    for (files, most) in [(10, 200), (600, 1300)] {
        let mut world = World::new([tree(), folder("/elsewhere", ".c", 9, 2)].concat());
        world.walk("/tree", GREP, &mut files.clone());
        assert!((files..most).contains(&world.guessed.len()), "{}", world.guessed.len());
        assert!(world.inspected.iter().all(|path| path.starts_with("/tree")));
    }
}

#[test]
fn a_walk_that_has_come_to_cached_files_is_left_alone() {
    let mut world = World::new(tree());
    let is_cached = |path: &str| base_name(parent(path.as_bytes())) != b"d0";
    let cached = world.files.iter().filter(|it| is_cached(&it.0));
    world.cached = cached.map(|it| it.0.clone()).collect();
    world.walk("/tree", GREP, &mut usize::MAX.clone());
    assert!(world.inspected.len() < 1000, "{}", world.inspected.len());
}

#[test]
fn a_walk_does_not_spread_to_the_folders_that_its_process_only_passes_through() {
    let others = (0..12).flat_map(|it| folder(&format!("/usr/z{it}"), "", 9, 2));
    let mut world = World::new(folder("/usr/data", "", 40, 2).into_iter().chain(others).collect());
    for it in [3, 1, 7, 5, 11, 9, 2, 4, 0] {
        world.wait(Cause::Lookup, world.file(&format!("/usr/z{it}")), 1);
    }
    world.walk("/usr/data", GREP, &mut 40);
    world.list("/usr/z6");
    world.read("/usr/z6/f0005");
    assert!(world.guessed.len() > 30);
    assert!(world.guessed.keys().all(|path| path.starts_with("/usr/data")), "{:?}", world.guessed);
}

#[test]
fn a_narrow_link_shows_in_the_launchs_own_reads_before_the_record_knows_its_cap() {
    for (millis, is_guessed) in [(3, true), (11, false)] {
        let mut world = package();
        world.disk = DiskRecord { latency_seconds: 0.002, bytes_per_second: 0.0, ..SLOW };
        let (nanos, file) = (millis * 1_000_000, world.file("/bin"));
        let wait = Wait { nanos, thread: 0, cause: Cause::Exec, missed_pages: 32, file };
        world.event(Op::Wait(Box::new(wait)));
        assert_eq!(fault_at_random(&mut world, 20) > 0, is_guessed);
    }
}

#[test]
fn a_huge_tree_of_long_names_takes_bounded_memory() {
    let top = format!("/{}", "x".repeat(400));
    let folders = (0..24).flat_map(|it| folder(&format!("{top}/d{it}"), ".c", 4000, 1));
    let mut world = World::new(folders.collect());
    let mut most = 0;
    for it in 0..24 {
        world.list(&format!("{top}/d{it}"));
        most = most.max(world.guesser.launches.values().map(Launch::bytes).sum());
    }
    assert!((MAX_BYTES / 4..=MAX_BYTES).contains(&most), "{most}");
}
