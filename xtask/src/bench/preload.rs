//! Debian's preload, given its best case.
//!
//! It learns only from the mappings of processes that it finds running, and by default looks every
//! 20 s, so it would miss these programs altogether. Here it gets a model for each program alone,
//! is shown every process at its fullest, and finishes reading before the launch begins.

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Result, ensure};

use super::image::{Image, in_own_pid_namespace};
use super::programs::Program;
use super::report::name;
use super::rig::{DiskKind, Rig};
use crate::lab::{self, Background};

const CONFIG: &str = "\
[model]
cycle = 2
usecorrelation = false
minsize = 0
memtotal = 0
memfree = 90
[system]
mapprefix = /usr/;/lib;/opt/;/var/cache/;/etc/;!/
exeprefix = !/usr/bin/sleep;/usr/;!/
";

/// It is trained for these side by side, in a fixed time, which leaves no room for larger ones.
pub const PROGRAMS: [Program; 6] = [
    Program::Pandas,
    Program::Deploy,
    Program::Compile,
    Program::Node,
    Program::Java,
    Program::Gdb,
];

/// The shell stays, since preload predicts only from one program to another.
const START: &str = r#"
    /opt/preload/usr/sbin/preload --foreground --nice 0 -l "" -c "$1/config" -s "$1/state" &
"#;

const TRAIN: &str = r#"
    folder=$1; shift
    run() {
        : > "$folder/linger"
        LINGER=$folder/linger LD_PRELOAD=/opt/jobs/linger.so "$@" > /dev/null
    }
    rest() { sleep 5; rm "$folder/linger"; sleep 5; }
    run "$@"
    start "$folder"
    rest; run "$@"; rest; run "$@"; rest
    kill $!; wait $!
"#;

/// A trained model for each program.
pub struct Preload {
    models: PathBuf,
}

impl Preload {
    pub fn train(rig: &Rig, image: &Image) -> Result<Self> {
        let recipe = (CONFIG, START, TRAIN, &image.file, PROGRAMS.map(Program::words));
        let models = lab::cached("bench-preload", recipe, |models| {
            eprintln!("training preload");
            let drive = rig.attach(image, DiskKind::Own)?;
            rig.mounted(&drive, || train_all(rig, models))
        })?;
        Ok(Self { models })
    }

    pub fn start(&self, rig: &Rig, program: Program) -> Result<Background> {
        let folder = folder(rig, program)?;
        fs::copy(self.models.join(name(&program)), folder.join("state"))?;
        let mut shell = in_own_pid_namespace(&rig.root(), &format!("{START} wait"));
        Background::start(shell.arg(&folder), &folder.join("log"))
    }
}

fn train_all(rig: &Rig, models: &Path) -> Result<()> {
    let mut lessons = Vec::new();
    for program in PROGRAMS {
        let folder = folder(rig, program)?;
        let mut shell = in_own_pid_namespace(&rig.root(), &format!("start() {{{START}}}{TRAIN}"));
        shell.arg(&folder).args(program.words());
        lessons.push((program, Background::start(&mut shell, &folder.join("log"))?, folder));
    }
    for (program, mut lesson, folder) in lessons {
        ensure!(lesson.wait()?.success(), "cannot train preload:\n{}", lesson.log());
        fs::copy(folder.join("state"), models.join(name(&program)))?;
    }
    Ok(())
}

fn folder(rig: &Rig, program: Program) -> Result<PathBuf> {
    let folder = rig.scratch.join("preload").join(name(&program));
    fs::create_dir_all(&folder)?;
    fs::write(folder.join("config"), CONFIG)?;
    Ok(folder)
}
