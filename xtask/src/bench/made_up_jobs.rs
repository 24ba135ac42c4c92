//! A trace of any number of made-up jobs, for `fpd model import`.
//!
//! Half of the jobs are Python scripts, a quarter run under Node.js or Java, and the rest have
//! executables of their own. Each reads its runtime's files, some packages that other jobs of that
//! runtime use too, and files of its own: about 300 in all.

use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};
use std::io::{self, Write};
use std::ops::Range;

/// A job that was seen once may count as a one-off.
const LAUNCHES_PER_JOB: u64 = 3;
const RUNTIME_FILES: u64 = 30;
const PACKAGES_PER_RUNTIME: u64 = 200;
const PACKAGES_PER_JOB: Range<u64> = 2..7;
const FILES_PER_PACKAGE: Range<u64> = 10..100;
const OWN_FILES: Range<u64> = 10..90;

const MILLISECOND: u64 = 1_000_000;
const BETWEEN_LAUNCHES: u64 = 20_000 * MILLISECOND;

struct Runtime {
    /// None where each job has its own.
    executable: Option<&'static str>,
    library: &'static str,
    extension: &'static str,
}

/// The one that the real launches use too, with its symlink resolved.
const PYTHON: Runtime = Runtime {
    executable: Some("/usr/bin/python3.11"),
    library: "/usr/lib/python3/dist-packages",
    extension: "cpython-311.pyc",
};
const NODE: Runtime =
    Runtime { executable: Some("/usr/bin/node"), library: "/usr/share/nodejs", extension: "js" };
const JAVA: Runtime =
    Runtime { executable: Some("/usr/bin/java"), library: "/usr/share/java", extension: "jar" };
const NATIVE: Runtime =
    Runtime { executable: None, library: "/usr/lib/x86_64-linux-gnu", extension: "so" };
const MIX: [Runtime; 8] = [PYTHON, NATIVE, PYTHON, NODE, PYTHON, NATIVE, PYTHON, JAVA];

/// Writes JSON Lines in which `uid` launches all `jobs` in turn, several times, up to the time
/// `end` in nanoseconds since the epoch.
pub fn write_trace(out: &mut impl Write, jobs: u64, uid: u32, end: u64) -> io::Result<()> {
    let launches = jobs * LAUNCHES_PER_JOB;
    for launch in 0..launches {
        let mut time = end - (launches - launch) * BETWEEN_LAUNCHES;
        let job = Job::new(launch % jobs);
        let name = job.executable.rsplit('/').next().unwrap_or_default();
        let process = format!(r#""pid":{},"uid":{uid},"comm":"{name}""#, 1000 + launch);
        // As for `EXECUTABLE SCRIPT`. Each argument has a digest of 8 bits.
        let digests = [digest(name) as u8, digest(&job.script) as u8];
        writeln!(out, r#"{{"op":"command","ts":{time},{process},"digests":{digests:?}}}"#)?;
        for (place, path) in [&job.executable].into_iter().chain(&job.files).enumerate() {
            let op = if place == 0 { "exec" } else { "open" };
            let inode = digest(path) >> 16;
            // Most files are small, and one in sixteen is used in part.
            let is_large = inode.is_multiple_of(16);
            let pages = if is_large { 400 } else { 1 + inode / 16 % 8 };
            let event = format!(r#""ts":{time},{process},"dev":1,"ino":{inode}"#);
            let mut file = format!(r#""size":{},"mtime":1700000000"#, pages * 4096);
            if *path == job.script {
                file += &format!(r#","named_by":{}"#, digests[1]);
            }
            writeln!(
                out,
                r#"{{"op":"{op}",{event},"path":"{path}",{file},"flags":["cold","touches"]}}"#
            )?;
            let used: &[_] = if is_large { &[(0, 20), (90, 60), (380, 20)] } else { &[(0, pages)] };
            for (first, count) in used {
                writeln!(out, r#"{{"op":"touch",{event},"first":{first},"count":{count}}}"#)?;
            }
            time += MILLISECOND;
        }
        writeln!(out, r#"{{"op":"exit","ts":{time},{process}}}"#)?;
    }
    Ok(())
}

struct Job {
    executable: String,
    /// The one of its files that its command line names.
    script: String,
    files: Vec<String>,
}

impl Job {
    fn new(number: u64) -> Self {
        let Runtime { executable, library, extension } = MIX[number as usize % MIX.len()];
        let home = format!("/srv/projects/project{number}");
        let folder = |folder: String, count: u64| {
            (0..count)
                .map(move |file| format!("{folder}/part{}/module{file}.{extension}", file / 12))
        };
        let mut files: Vec<_> = folder(format!("{library}/runtime"), RUNTIME_FILES).collect();
        let script = format!("{home}/main.{extension}");
        files.push(script.clone());
        let first = draw(&home, 0..PACKAGES_PER_RUNTIME);
        for turn in 0..draw(&format!("{home} packages"), PACKAGES_PER_JOB) {
            let stride = draw(&format!("{home} stride"), 1..30);
            let package = (first + turn * stride) % PACKAGES_PER_RUNTIME;
            let package = format!("{library}/package{package}");
            let count = draw(&package, FILES_PER_PACKAGE);
            files.extend(folder(package, count));
        }
        files.extend(folder(format!("{home}/src"), draw(&format!("{home} files"), OWN_FILES)));
        let own_executable = || format!("{home}/bin/tool{number}");
        Self { executable: executable.map_or_else(own_executable, String::from), script, files }
    }
}

/// A number in `range` that looks random, and is always the same for one `seed`.
fn draw(seed: &str, range: Range<u64>) -> u64 {
    range.start + digest(seed) % (range.end - range.start)
}

fn digest(text: &str) -> u64 {
    BuildHasherDefault::<DefaultHasher>::default().hash_one(text)
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;

    #[test]
    fn jobs_have_about_300_different_files() {
        let distinct = |number| BTreeSet::from_iter(Job::new(number).files).len();
        let mean = (0..200).map(distinct).sum::<usize>() / 200;
        assert!((270..330).contains(&mean), "{mean}");
    }
}
