//! The system calls that matter, from the text of their arguments and results.

use crate::trace::Flags;
use crate::trace::formats::Skip;
use crate::trace::scan::{self, literal, number, take_while};

pub enum Call {
    Open {
        at: At,
        path: Vec<u8>,
        flags: Flags,
        fd: u32,
    },
    Exec {
        at: At,
        path: Vec<u8>,
    },
    Chdir {
        at: At,
        path: Vec<u8>,
    },
    Clone {
        child: u32,
        thread: bool,
    },
    Dup {
        from: u32,
        to: u32,
    },
    Close {
        fd: u32,
    },
    SetUid(u32),
    /// The task asked to exit.
    Exiting,
    /// strace saw the task end.
    Gone,
    /// strace began to trace this task.
    Attached(u32),
    /// The task is the one whose lines had no pid so far.
    First,
    /// This thread took its leader's place by an exec.
    Replaced(u32),
}

/// The folder that a relative path starts from.
#[derive(Default)]
pub struct At {
    /// None for the working folder.
    pub fd: Option<u32>,
    /// Its path, where `-y` gives it.
    pub path: Option<Vec<u8>>,
}

type Reader = fn(arguments: &mut &[u8], result: u32) -> Option<Call>;

/// How to read a call that succeeded. None for calls that do not matter.
pub fn reader(name: &[u8]) -> Option<Reader> {
    Some(match name {
        b"open" => |rest, fd| open(At::default(), rest, fd),
        b"openat" | b"openat2" => |rest, fd| open(at(rest)?, rest, fd),
        b"creat" => |rest, fd| {
            Some(Call::Open {
                at: At::default(),
                path: string(rest)?,
                flags: Flags::WRITE_ONLY,
                fd,
            })
        },
        b"execve" => |rest, _| Some(Call::Exec { at: At::default(), path: string(rest)? }),
        b"execveat" => |rest, _| Some(Call::Exec { at: at(rest)?, path: string(rest)? }),
        b"chdir" => |rest, _| Some(Call::Chdir { at: At::default(), path: string(rest)? }),
        b"fchdir" => |rest, _| Some(Call::Chdir { at: at(rest)?, path: Vec::new() }),
        _ if is_clone(name) => |rest, child| Some(Call::Clone { child, thread: is_thread(rest) }),
        b"dup" | b"dup2" | b"dup3" | b"fcntl" | b"fcntl64" => {
            |rest, to| Some(Call::Dup { from: number(rest)?, to })
        }
        b"close" => |rest, _| Some(Call::Close { fd: number(rest)? }),
        b"setuid" | b"setreuid" | b"setresuid" | b"setuid32" | b"setreuid32" | b"setresuid32" => {
            |rest, _| number(rest).map(Call::SetUid)
        }
        _ => return None,
    })
}

pub fn is_clone(name: &[u8]) -> bool {
    matches!(name, b"clone" | b"clone2" | b"clone3" | b"fork" | b"vfork")
}

/// None for a call that failed or changes nothing that we follow.
pub fn parse(name: &[u8], mut arguments: &[u8], mut result: &[u8]) -> Result<Option<Call>, Skip> {
    let idle = name.starts_with(b"fcntl") && !duplicates(arguments)
        || name.starts_with(b"set") && arguments.starts_with(b"-1");
    // With `--pidns-translation`, the number by which the child's own lines go is in a comment.
    if is_clone(name)
        && scan::find(result, " in strace's PID NS").is_some()
        && let Some(at) = scan::find(result, "/* ")
    {
        result = &result[at + "/* ".len()..];
    }
    match (reader(name), number(&mut result)) {
        (Some(read), Some(result)) if !idle => {
            read(&mut arguments, result).map(Some).ok_or("has arguments that cannot be read")
        }
        _ => Ok(None),
    }
}

/// Where a call that matters starts, in a line that begins with other output.
pub fn glued_start(text: &[u8]) -> Option<usize> {
    let calls = ["openat(", "execve(\"", "chdir(\"", "clone(child_stack", "clone3({", "vfork("];
    calls.iter().filter_map(|call| scan::find(text, call)).min()
}

/// The arguments so far, if the line ends in `<unfinished ...>` or the like.
pub fn unfinished(text: &[u8]) -> Option<&[u8]> {
    let text = text.strip_suffix(b" ...>")?;
    Some(text[..text.iter().rposition(|&byte| byte == b'<')?].trim_ascii_end())
}

/// Splits `arguments) = result`.
pub fn split_result(text: &[u8]) -> Option<(&[u8], &[u8])> {
    let split = |at: usize| {
        let result = text[at..].strip_prefix(b") ")?.trim_ascii_start().strip_prefix(b"= ")?;
        matches!(result.first()?, b'0'..=b'9' | b'-' | b'?').then_some((&text[..at], result))
    };
    let mut closer = None;
    let mut at = 0;
    while let Some(&byte) = text.get(at) {
        match (closer, byte) {
            (Some(_), b'\\') => at += 1,
            (Some(end), _) if byte == end => closer = None,
            (None, b'"') => closer = Some(b'"'),
            (None, b'<') if text.get(at + 1) == Some(&b'/') => closer = Some(b'>'),
            (None, b')') if let Some(parts) = split(at) => return Some(parts),
            _ => {}
        }
        at += 1;
    }
    // Output of the traced program may have left a quote open.
    closer.and_then(|_| (0..text.len()).rev().find_map(split))
}

fn open(at: At, rest: &mut &[u8], fd: u32) -> Option<Call> {
    let path = string(rest)?;
    let has = |name| scan::find(rest, name).is_some();
    let mut flags = Flags::empty();
    flags.set(Flags::DIRECTORY, has("O_DIRECTORY"));
    flags.set(Flags::WRITE_ONLY, has("O_WRONLY"));
    flags.set(Flags::CREATED, has("O_CREAT") && has("O_EXCL"));
    flags.set(Flags::TEMPORARY, has("O_TMPFILE"));
    Some(Call::Open { at, path, flags, fd })
}

pub fn is_thread(arguments: &[u8]) -> bool {
    // `-X raw` gives the flags as a number.
    let raw = || {
        let mut rest = &arguments[scan::find(arguments, "flags=0x")? + "flags=0x".len()..];
        u64::from_str_radix(str::from_utf8(take_while(&mut rest, u8::is_ascii_hexdigit)).ok()?, 16)
            .ok()
    };
    scan::find(arguments, "CLONE_THREAD").is_some()
        || raw().is_some_and(|flags| flags & libc::CLONE_THREAD as u64 != 0)
}

fn duplicates(mut arguments: &[u8]) -> bool {
    at(&mut arguments);
    ["F_DUPFD", "0,", "0 ", "0x406"].iter().any(|command| arguments.starts_with(command.as_bytes()))
}

/// `AT_FDCWD` or a descriptor, perhaps with its path, and the comma after it.
fn at(rest: &mut &[u8]) -> Option<At> {
    let fd = number(rest);
    if fd.is_none() && literal(rest, "AT_FDCWD").is_none() {
        // -100 is AT_FDCWD under `-X raw`. Any other comes only with an absolute path.
        literal(rest, "-")?;
    }
    take_while(rest, |byte| !b"<,[".contains(byte));
    skip_context(rest);
    let path = annotation(rest).filter(|path| path.starts_with(b"/"));
    skip_context(rest);
    take_while(rest, |&byte| byte != b',');
    literal(rest, ", ");
    Some(At { fd, path })
}

/// `[context]`, as `--secontext` adds it to a descriptor. It may hold commas.
fn skip_context(rest: &mut &[u8]) {
    scan::attempt(rest, |rest| {
        scan::blanks(rest);
        literal(rest, "[")?;
        take_while(rest, |&byte| byte != b']');
        literal(rest, "]")
    });
}

/// `<text>`, as `-y` and `-Y` add it.
pub fn annotation(rest: &mut &[u8]) -> Option<Vec<u8>> {
    scan::attempt(rest, |rest| literal(rest, "<").and_then(|()| unescape(rest, b'>')))
}

/// A string that strace did not shorten.
fn string(rest: &mut &[u8]) -> Option<Vec<u8>> {
    literal(rest, "\"")?;
    unescape(rest, b'"').filter(|_| !rest.starts_with(b"..."))
}

fn unescape(rest: &mut &[u8], end: u8) -> Option<Vec<u8>> {
    let digits = |rest: &mut &[u8], radix: u32, most: usize| {
        let length =
            rest.iter().take(most).take_while(|&&byte| char::from(byte).is_digit(radix)).count();
        u8::from_str_radix(str::from_utf8(rest.split_off(..length)?).ok()?, radix).ok()
    };
    let mut bytes = Vec::new();
    loop {
        bytes.extend(take_while(rest, |&byte| byte != end && byte != b'\\'));
        if *rest.split_off_first()? == end {
            return Some(bytes);
        }
        bytes.push(match rest.first()? {
            b'0'..=b'7' => digits(rest, 8, 3)?,
            _ => match *rest.split_off_first()? {
                b'x' => digits(rest, 16, 2)?,
                b'n' => b'\n',
                b't' => b'\t',
                b'r' => b'\r',
                b'f' => 0x0c,
                b'v' => 0x0b,
                other => other,
            },
        });
    }
}
