//! What is launched in the matrix. All of it is Debian's own programs and files in the image.

use std::env::consts::ARCH;

use clap::ValueEnum;
use serde::Serialize;

use crate::bench::programs::Program;
use crate::bench::report::name;
use crate::bench::rig::DiskKind;

/// Names the file that [`LOAD_CHOSEN_FILE`] reads, as a server's settings name its model.
pub const CHOICE: &str = "tmp/choice";
const LOAD_CHOSEN_FILE: &[&str] = &[
    "/usr/bin/perl",
    "-e",
    "open C, '/tmp/choice'; open F, scalar <C> or die; 1 while sysread F, $_, 131072",
];

/// By how much of its cold time a launch may be slower with fpd.
const SLOWDOWN: f64 = 0.05;
const SLOWDOWN_OF_A_WRONG_PLAN: f64 = 0.25;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, ValueEnum)]
#[serde(rename_all = "kebab-case")]
pub enum Workload {
    /// One program at a time. `--programs` chooses them
    Single,
    /// cksum reads a large file in order
    Large,
    /// Ten programs start together, and three of them are unknown to fpd
    Services,
    /// A command takes another large file than it was seen to, twice
    Wrong,
}

#[derive(Clone)]
pub struct Job {
    pub title: String,
    pub words: Vec<String>,
}

impl Job {
    fn new(title: &str, words: &[&str]) -> Self {
        Self { title: title.into(), words: words.iter().map(|&word| word.into()).collect() }
    }

    fn of(program: Program) -> Self {
        Self::new(program.title(), program.words())
    }

    pub fn words(&self) -> Vec<&str> {
        self.words.iter().map(String::as_str).collect()
    }
}

/// Jobs that start together, with nothing cached.
#[derive(Clone)]
pub struct Start {
    /// For progress lines and the names of kept files.
    pub name: String,
    pub jobs: Vec<Job>,
    /// What [`CHOICE`] holds.
    pub choice: String,
    pub allowed_slowdown: f64,
}

impl Start {
    fn new(name: &str, jobs: Vec<Job>) -> Self {
        Self { name: name.into(), jobs, choice: String::new(), allowed_slowdown: SLOWDOWN }
    }
}

/// fpd learns from `training`. Each round then measures the `starts`, one after the other.
pub struct Scenario {
    pub training: Start,
    pub starts: Vec<Start>,
}

impl Scenario {
    fn repeating(name: &str, job: Job) -> Self {
        let start = Start::new(name, vec![job]);
        Self { training: start.clone(), starts: vec![start] }
    }
}

impl Workload {
    pub fn scenarios(self, disk: DiskKind, programs: &[Program]) -> Vec<Scenario> {
        let [learned, other] = large_files(disk);
        match self {
            Self::Single => {
                programs.iter().map(|&it| Scenario::repeating(&name(&it), Job::of(it))).collect()
            }
            Self::Large => {
                let job = Job::new("Large file", &["/usr/bin/cksum", &learned]);
                vec![Scenario::repeating("large", job)]
            }
            Self::Services => vec![services()],
            Self::Wrong => vec![wrong_plan(&learned, &other)],
        }
    }
}

/// Two files that take the disk a few seconds each: of some 30 MB for the narrow link, and of some
/// 300 MB otherwise.
fn large_files(disk: DiskKind) -> [String; 2] {
    match disk {
        DiskKind::Narrow => {
            ["cc1plus", "cc1"].map(|file| format!("/usr/lib/gcc/{ARCH}-linux-gnu/12/{file}"))
        }
        _ => ["model/model.safetensors", "lib/libtorch_cpu.so"].map(|it| format!("/opt/ml/{it}")),
    }
}

fn services() -> Scenario {
    let known = vec![
        Job::of(Program::Node),
        Job::of(Program::Java),
        Job::new("Python", &["/usr/bin/python3", "-c", "import http.server"]),
        Job::new("Perl", &["/usr/bin/perl", "-MPOSIX", "-MIO::Socket", "-e", "1"]),
        Job::new("Redis", &["/usr/bin/redis-server", "--version"]),
        Job::new("bash", &["/usr/bin/bash", "-c", "true"]),
        Job::new("make", &["/usr/bin/make", "-n", "-C", "/opt/jobs"]),
    ];
    let unknown = [
        Job::new("gdb, unknown", Program::Gdb.words()),
        Job::new("dpkg, unknown", &["/usr/bin/dpkg-query", "--show"]),
        Job::new("tar, unknown", &["/usr/bin/tar", "-cf", "/tmp/jobs.tar", "/opt/jobs"]),
    ];
    let all = [&known[..], &unknown].concat();
    Scenario { training: Start::new("services", known), starts: vec![Start::new("services", all)] }
}

fn wrong_plan(learned: &str, other: &str) -> Scenario {
    let start = |name, title, file: &str| Start {
        choice: file.into(),
        ..Start::new(name, vec![Job::new(title, LOAD_CHOSEN_FILE)])
    };
    let first = start("wrong-first", "Wrong plan", other);
    Scenario {
        training: start("wrong", "", learned),
        starts: vec![
            Start { allowed_slowdown: SLOWDOWN_OF_A_WRONG_PLAN, ..first },
            start("wrong-next", "The launch after it", other),
        ],
    }
}
