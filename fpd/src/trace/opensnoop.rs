//! The table that opensnoop prints, in its versions for BCC, libbpf and bpftrace.
//!
//! ```text
//! TIME     UID     PID    COMM              FD ERR FLAGS    PATH
//! 13:50:00 0       131    cat                3   0 02000000 /etc/motd
//! ```
//!
//! The header says which columns there are. Without one, they are taken to be the default five.

use std::collections::VecDeque;

use super::bare_paths::BarePaths;
use super::formats::{self, Format, Parser, Skip};
use super::scan::{self, DAY, attempt, blanks, literal, number, word};
use super::{Comm, Event, Flags, Op};

pub const FORMAT: Format = Format {
    name: "opensnoop",
    recognises: |line| {
        Columns::of_header(line).is_some()
            || Columns::default().row(line).is_some_and(|row| row.path.starts_with(b"/"))
    },
    parser: || Box::<Opensnoop>::default(),
};

/// The longest name that the kernel keeps for a process.
const MAX_COMM: usize = 15;

#[derive(Clone, Copy)]
enum Column {
    Time,
    Uid,
    Flags,
    /// One that does not matter, or a word that a log has put before each line.
    Other,
}

/// The optional columns.
#[derive(Default)]
struct Columns {
    before_pid: Vec<Column>,
    before_path: Vec<Column>,
}

#[derive(Default)]
struct Row<'a> {
    time: &'a [u8],
    uid: u32,
    pid: u32,
    comm: &'a [u8],
    succeeded: bool,
    open_flags: i32,
    path: &'a [u8],
}

impl Columns {
    fn of_header(line: &[u8]) -> Option<Self> {
        // With `--callers`, each row is followed by lines of its stack.
        let line = line.strip_suffix(b"/CALLER").unwrap_or(line);
        let names: Vec<&str> =
            str::from_utf8(line.strip_suffix(b"PATH")?).ok()?.split_whitespace().collect();
        let fixed = |names: &[&str]| matches!(names, ["PID" | "TID", "COMM", "FD", "ERR"]);
        let pid = names.windows(4).position(fixed)?;
        let column = |name: &&str| match *name {
            "TIME" | "TIME(s)" => Column::Time,
            "UID" => Column::Uid,
            "FLAGS" => Column::Flags,
            _ => Column::Other,
        };
        Some(Self {
            before_pid: names[..pid].iter().map(column).collect(),
            before_path: names[pid + 4..].iter().map(column).collect(),
        })
    }

    fn row<'a>(&self, mut line: &'a [u8]) -> Option<Row<'a>> {
        let rest = &mut line;
        let mut row = Row::default();
        row.read(&self.before_pid, rest)?;
        row.pid = number(rest)?;
        blanks(rest)?;
        // A name may hold blanks, so it ends where a descriptor and an error number follow.
        let start = *rest;
        row.succeeded = loop {
            word(rest);
            row.comm = start[..start.len() - rest.len()].trim_ascii();
            if rest.is_empty() || row.comm.len() > MAX_COMM {
                return None;
            }
            if let Some(succeeded) = attempt(rest, outcome) {
                break succeeded;
            }
        };
        row.read(&self.before_path, rest)?;
        Some(Row { path: rest, ..row })
    }
}

/// Whether the `FD` and `ERR` columns tell of a success.
fn outcome(rest: &mut &[u8]) -> Option<bool> {
    let negative = literal(rest, "-").is_some();
    number::<u32>(rest)?;
    blanks(rest)?;
    let error = number::<u32>(rest)?;
    let ends = blanks(rest).is_some() || rest.is_empty();
    (ends && negative == (error != 0)).then_some(!negative)
}

impl<'a> Row<'a> {
    fn read(&mut self, columns: &[Column], rest: &mut &'a [u8]) -> Option<()> {
        for column in columns {
            let mut cell = word(rest);
            match column {
                Column::Time => self.time = cell,
                Column::Uid => self.uid = number(&mut cell)?,
                Column::Flags => {
                    self.open_flags = i32::from_str_radix(str::from_utf8(cell).ok()?, 8).ok()?;
                }
                Column::Other => {}
            }
        }
        Some(())
    }
}

#[derive(Default)]
struct Opensnoop {
    columns: Columns,
    has_header: bool,
    /// A row seemed to have a column before its pid, which only a header can name.
    shifted: bool,
    paths: BarePaths,
    ts: u64,
}

impl Parser for Opensnoop {
    fn line(&mut self, line: &[u8], _: bool, events: &mut VecDeque<Event>) -> Result<(), Skip> {
        let Some(mut row) = self.columns.row(line) else {
            self.columns = Columns::of_header(line).ok_or("is not from opensnoop")?;
            self.has_header = true;
            return Ok(());
        };
        let of_day = scan::time_of_day(&mut row.time);
        let of_day = of_day.map(|time| scan::unwrap_time(time, DAY, self.ts));
        self.ts = of_day.or_else(|| scan::seconds(&mut row.time)).unwrap_or(self.ts);
        if !row.succeeded {
            return Ok(());
        }
        if row.path.is_empty() {
            return Err("has no path");
        }
        let mut name = row.comm;
        self.shifted |=
            !self.has_header && number::<u32>(&mut name).is_some() && name.starts_with(b" ");
        self.paths.check(row.path);
        let mut file = formats::file(&scan::resolve(b"", row.path))?;
        file.flags.set(Flags::PARTIAL, !row.path.starts_with(b"/"));
        file.flags.set(Flags::WRITE_ONLY, row.open_flags & libc::O_ACCMODE == libc::O_WRONLY);
        let comm = Comm::new(row.comm);
        events.push_back(Event {
            ts: self.ts,
            pid: row.pid,
            uid: row.uid,
            comm,
            op: Op::Open(file),
        });
        Ok(())
    }

    fn warning(&self) -> Option<String> {
        let shifted = "a column before the pid seems to have been read as the pid; keep \
                       opensnoop's header line, which names the columns";
        self.shifted.then(|| shifted.into()).or_else(|| self.paths.warning())
    }

    fn advice(&self) -> Option<&'static str> {
        Some("record with opensnoop while the program starts, and without `-x`")
    }
}
