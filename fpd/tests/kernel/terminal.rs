//! `fpd tail` as a real terminal shows it.

use std::path::PathBuf;
use std::process::Command;

use xtask::command::Run;
use xtask::lab::{Background, wait_for, wait_until};

use crate::lab::{Lab, Result};

const FILE: &str = "usr/lib/python3/dist-packages/a-long-package-name/_speedups.cpython.so";

/// A tmux server of our own, with one window that runs `fpd tail`.
struct Terminal {
    socket: PathBuf,
    columns: usize,
    _server: Background,
}

impl Terminal {
    fn open(lab: &Lab, columns: usize, flag: &str) -> Result<Self> {
        let socket = lab.scratch.join(format!("tmux{columns}{flag}"));
        let mut server = Command::new("tmux");
        server.args(["-D", "-u", "-f", "/dev/null", "-S"]).arg(&socket).env("LC_ALL", "C.UTF-8");
        let server = Background::start(&mut server, &socket.with_extension("log"))?;
        wait_until("tmux to listen", || Ok(socket.exists()))?;
        let terminal = Self { socket, columns, _server: server };
        let tail = format!("{:?} tail {flag} --socket {:?}", lab.fpd.binary(), lab.fpd.socket());
        terminal.tmux(&["new-session", "-d", "-x", &columns.to_string(), "-y", "100", &tail])?;
        // The header is printed once the daemon has answered.
        terminal.screen_with("TIME")?;
        Ok(terminal)
    }

    fn tmux(&self, args: &[&str]) -> Result<String> {
        Command::new("tmux").args(["-u", "-S"]).arg(&self.socket).args(args).read()
    }

    /// The rows, once one has the text. Fails if a line has wrapped.
    fn screen_with(&self, text: &str) -> Result<Vec<String>> {
        let screen = wait_for(text, || {
            Ok(Some(self.tmux(&["capture-pane", "-p", "-J"])?).filter(|it| it.contains(text)))
        })?;
        let rows: Vec<String> =
            screen.trim_end().lines().map(|row| row.trim_end().into()).collect();
        assert!(rows.iter().all(|row| row.chars().count() <= self.columns), "{screen}");
        Ok(rows)
    }
}

#[test]
#[ignore = "needs root: run cargo xtask test"]
fn both_views_are_legible_at_80_and_at_160_columns() -> Result<()> {
    let lab = Lab::running(&[])?;
    lab.files(&format!("first {FILE} new"))?;
    lab.program("newcomer")?;
    let script = format!("app pause read first read {FILE}");
    let _warm = lab.keep_warm("app first newcomer")?;
    let warm_at_first = lab.keep_warm(FILE)?;
    (0..3).try_for_each(|_| lab.run(&*script))?;
    let open = |flag| [80, 160].map(|columns| Terminal::open(&lab, columns, flag));
    let [launches, predictions] = [open(""), open("--predictions")];
    let json = lab.tail(&["--json", "--launches"], 0)?;

    lab.run(&*script)?;
    drop(warm_at_first);
    lab.expect_prefetch(&*script, FILE)?;
    lab.evict("new")?;
    lab.run("newcomer read new")?;

    for terminal in launches {
        // The warm launch has no row.
        let rows = terminal?.screen_with("no help")?;
        let words: Vec<Vec<&str>> =
            rows.iter().map(|row| row.split_whitespace().collect()).collect();
        assert_eq!(
            words[0],
            ["TIME", "JOB", "USER", "TOOK", "WAITED", "READ", "AHEAD", "USED", "SAVED"]
        );
        assert_eq!((rows.len(), words[1][1], words[2][1]), (3, "app", "newcomer"), "{rows:#?}");
        assert!(rows[1].contains(" root ") && rows[1].contains("1.0 MiB  100%"), "{rows:#?}");
    }
    for terminal in predictions {
        let rows = terminal?.screen_with(" read\n")?;
        let is_whole =
            |row: &String| row.contains("name/_speedups.cpython.so") && row.ends_with(" used");
        assert!(rows.iter().any(is_whole), "{rows:#?}");
    }
    let lines = wait_for("two lines", || {
        Ok(Some(crate::lab::json_lines(&json.log())).filter(|lines| lines.len() == 2))
    })?;
    assert_eq!(
        (&lines[0]["type"], &lines[0]["useful_bytes"]),
        (&"launch".into(), &(1 << 20).into())
    );
    assert!(["seconds", "saved_seconds"].iter().all(|key| lines[0][key].as_f64() > Some(0.0)));
    Ok(())
}
