//! What else happens on the machine while fpd learns the measured programs.
//!
//! A model that knows only the measured programs flatters fpd. On a machine in real use they share
//! their interpreters with other jobs, and most commands are never run again.

use sha2::{Digest, Sha256};

use super::programs::{CONDA_PYTHON, PYTHON, Program};

/// A program and its arguments.
pub type Words = Vec<String>;

/// On how many days each measured program is launched. One more day follows without them.
const DAYS_WITH_PROGRAMS: usize = 3;
const ONE_OFFS_PER_DAY: usize = 60;
const ONE_OFFS_ON_THE_LAST_DAY: usize = 150;
const ONE_OFFS: usize = DAYS_WITH_PROGRAMS * ONE_OFFS_PER_DAY + ONE_OFFS_ON_THE_LAST_DAY;

/// Each is one file of Python's standard library.
const MODULES: &str = "argparse ast base64 bz2 calendar cmd configparser csv dataclasses datetime \
    decimal difflib dis filecmp fractions ftplib getpass gettext glob gzip hashlib hmac imaplib \
    inspect ipaddress lzma mimetypes netrc optparse pathlib pickle platform plistlib poplib pprint \
    queue random sched secrets shelve shlex smtplib socket ssl subprocess tarfile tempfile";

const NODE_MODULES: &str = "assert dns events http https net os path readline stream tls url util";
const HEADERS: &str = "dirent elf fcntl glob locale netdb poll pwd regex sched termios time wchar";

/// Daily jobs that run as `python3 -c 'import …'`, as the measured `pandas` does.
const DAILY_IMPORTS: &[&str] = &[
    "numpy",
    "yaml",
    "jinja2",
    "urllib3",
    "dateutil.parser",
    "pytz",
    "chardet",
    "asyncio",
    "ctypes",
    "email.mime.text",
    "http.client",
    "concurrent.futures.process",
    "xml.etree.ElementTree",
    "zoneinfo",
];

/// Daily jobs that are scripts, by what they import.
const DAILY_SCRIPTS: &[&str] = &[
    "csv, json, logging",
    "tarfile, lzma, shutil",
    "smtplib, email.message",
    "numpy, fractions",
    "yaml, pathlib, argparse",
    "urllib.request, html.parser",
    "subprocess, configparser, getpass",
    "zipfile, hashlib, uuid",
];

const OTHER_DAILY_JOBS: &[&[&str]] = &[
    &[PYTHON, "-m", "calendar"],
    &[PYTHON, "-m", "platform"],
    &[PYTHON, "-m", "sysconfig"],
    &[PYTHON, "-m", "base64", "/etc/passwd"],
    &[PYTHON, "-m", "tokenize", "/opt/jobs/deploy.py"],
    &[PYTHON, "-m", "ast", "/opt/jobs/deploy.py"],
    &[PYTHON, "-m", "json.tool", "/opt/ml/model/config.json"],
    &[PYTHON, "-m", "timeit", "-n1", "pass"],
    &[PYTHON, "-m", "zipfile", "--help"],
    &[PYTHON, "-m", "cProfile", "--help"],
    &[CONDA_PYTHON, "-c", "import numpy"],
    &[CONDA_PYTHON, "-c", "import tokenizers"],
    &[CONDA_PYTHON, "-c", "import yaml, tqdm"],
    &[CONDA_PYTHON, "-m", "json.tool", "/opt/ml/model/config.json"],
    &["/usr/bin/node", "--version"],
    &["/usr/bin/node", "-p", "require('os').cpus().length"],
    &["/usr/bin/node", "--check", "/opt/jobs/digest.js"],
    &["/usr/bin/java", "-version"],
    &["/usr/bin/java", "--list-modules"],
    &["/usr/bin/make", "-n", "-C", "/opt/jobs", "many"],
    &["/usr/bin/gcc", "-E", "/opt/jobs/unit.c"],
    &["/usr/bin/gdb", "--version"],
    &["/usr/bin/soffice", "--version"],
    &["/usr/bin/grep", "-rc", "ioctl", "/usr/include/linux"],
];

/// The launches of each day, in an order that is shuffled but always the same.
pub fn days() -> Vec<Vec<Words>> {
    let mut one_offs = (0..ONE_OFFS).map(one_off);
    let day = |number: usize| {
        let mut launches = daily_jobs();
        if number < DAYS_WITH_PROGRAMS {
            launches.extend(Program::TRAINED.map(|program| owned(program.words())));
            launches.extend(one_offs.by_ref().take(ONE_OFFS_PER_DAY));
        } else {
            launches.extend(one_offs.by_ref());
        }
        launches.sort_by_cached_key(|words| Sha256::digest(format!("{number} {words:?}")));
        launches
    };
    (0..=DAYS_WITH_PROGRAMS).map(day).collect()
}

/// The scripts that [`days`] needs in the image, by path.
pub fn scripts() -> Vec<(String, String)> {
    let daily = DAILY_SCRIPTS.iter().enumerate();
    let daily = daily.map(|(number, modules)| (daily_script(number), format!("import {modules}")));
    daily.chain((0..ONE_OFFS).map(|number| (one_off_script(number), imports(number)))).collect()
}

fn daily_jobs() -> Vec<Words> {
    let import = |module| owned(&[PYTHON, "-c", &format!("import {module}")]);
    let scripts = (0..DAILY_SCRIPTS.len()).map(|number| owned(&[PYTHON, &daily_script(number)]));
    let others = OTHER_DAILY_JOBS.iter().map(|words| owned(words));
    DAILY_IMPORTS.iter().map(import).chain(scripts).chain(others).collect()
}

/// A command that is different for each `number`.
fn one_off(number: usize) -> Words {
    let turn = number / 15;
    let module_file = format!("/usr/lib/python3.11/{}.py", pick(MODULES, turn));
    match number % 15 {
        0..4 => owned(&[PYTHON, &one_off_script(number)]),
        4..7 => owned(&[PYTHON, "-c", &imports(number)]),
        7 => owned(&[CONDA_PYTHON, "-c", &imports(number)]),
        8 => {
            let code = format!("require('{}'), {number}", pick(NODE_MODULES, turn));
            owned(&["/usr/bin/node", "-p", &code])
        }
        9 => {
            let header = format!("/usr/include/{}.h", pick(HEADERS, turn));
            owned(&["/usr/bin/gcc", "-fsyntax-only", &format!("-DTRY={number}"), &header])
        }
        10 => owned(&["/usr/bin/md5sum", &module_file]),
        11 => owned(&["/usr/bin/gzip", "-c", &module_file]),
        12 => owned(&["/usr/bin/sort", &module_file]),
        13 => owned(&["/usr/bin/perl", "-ne", "print if /import/", &module_file]),
        _ => owned(&["/bin/sh", "-c", &format!("grep def {module_file} | wc -l")]),
    }
}

/// A statement that imports another pair of modules for each `number`.
fn imports(number: usize) -> String {
    let lap = number / MODULES.split_whitespace().count();
    format!("import {}, {}", pick(MODULES, number), pick(MODULES, number + 5 * lap + 11))
}

/// Goes round the words of `list`.
fn pick(list: &str, number: usize) -> &str {
    list.split_whitespace().cycle().nth(number).unwrap_or_default()
}

fn daily_script(number: usize) -> String {
    format!("/opt/scripts/daily{number}.py")
}

fn one_off_script(number: usize) -> String {
    format!("/opt/scripts/once{number}.py")
}

fn owned(words: &[&str]) -> Words {
    words.iter().map(|&word| word.into()).collect()
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use super::*;

    #[test]
    fn the_programs_are_learned_among_other_jobs_and_one_offs() {
        let days = days();
        let mut launches = BTreeMap::<_, usize>::new();
        for words in days.iter().flatten() {
            *launches.entry(words).or_default() += 1;
        }
        let launched = |times| launches.iter().filter(move |(_, count)| **count == times);
        assert_eq!(launched(1).count(), ONE_OFFS);
        assert_eq!(launched(DAYS_WITH_PROGRAMS).count(), Program::TRAINED.len());
        assert!(launched(days.len()).filter(|(words, _)| words[0] == PYTHON).count() >= 30);

        let last_day = days.last().unwrap();
        assert!(Program::TRAINED.iter().all(|it| !last_day.contains(&owned(it.words()))));
        assert!(!launches.contains_key(&owned(Program::Unseen.words())));
    }
}
