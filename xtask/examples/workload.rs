//! A program that does to files just what its arguments say, for fpd's tests and benchmark.
//!
//! The words of the variable `STEPS`, and then the arguments, are a list of steps. fpd takes a file
//! that an argument names for an input, so a test of anything else uses the variable. A step that
//! fails ends the program with status 1.
//!
//! | Step | Does |
//! | --- | --- |
//! | `read F`, `range F OFFSET BYTES` | Reads all of a file, or a part |
//! | `nibble F`, `read-and-drop F` | Reads all of it in tiny pieces, or drops it from the cache afterwards |
//! | `map F OFFSET BYTES` | Touches that part through a mapping |
//! | `serve F BYTES` | Maps a file and closes it. Touches its first BYTES, pauses, touches one page, and pauses |
//! | `read-descriptor N` | Reads all of a file that it was given |
//! | `open F`, `open-legacy F`, `openat2 F` | Only opens it, by each system call |
//! | `absent F` | Fails to open it |
//! | `write F` | Creates it or appends to it, write-only |
//! | `list D`, `cd D`, `user UID` | Lists a folder, enters it, changes identity |
//! | `lease F` | Takes a write lease. The kernel kills us if anyone breaks it |
//! | `pause` | Prints `paused`, and waits for a line or the end of input |
//! | `exec P STEPS…`, `thread-exec P STEPS…` | Becomes P, from the first thread or another |
//! | `memfd-exec P STEPS…` | Becomes a copy of P that lies in a memfd |
//! | `spawn P STEPS… end` | Runs P as a child, and waits |
//! | `fork-as PID` | Leaves the remaining steps to a child with that pid, and waits |
//! | `opens D FIRST FILES COUNT` | Opens and closes COUNT times, going round FILES numbered files |
//! | `reads F COUNT` | Reads the first 4 KiB of a file COUNT times |
//! | `calls COUNT` | Makes system calls that have nothing to do with files |
//! | `crowd P D FILES CHILDREN COUNT` | Runs P CHILDREN times, each opening its own COUNT files |
//! | `timed STEP` | Prints the nanoseconds that the step took |
//!
//! File N of a numbered folder D is `D/(N / 1000)/N`. This builds with plain `rustc`, so no crates.

use std::env;
use std::error::Error;
use std::ffi::{CString, OsString, c_char, c_int, c_long, c_void};
use std::fs::{self, File};
use std::io::{self, Read, Write};
use std::os::fd::{AsRawFd, FromRawFd, IntoRawFd};
use std::os::unix::ffi::OsStringExt;
use std::os::unix::fs::FileExt;
use std::os::unix::process::{CommandExt, parent_id};
use std::path::{Path, PathBuf};
use std::process::{self, Command, ExitCode};
use std::time::Instant;
use std::{hint, ptr, thread};

type Result<T = ()> = std::result::Result<T, Box<dyn Error>>;

unsafe extern "C" {
    safe fn setuid(uid: u32) -> c_int;
    safe fn posix_fadvise(fd: c_int, offset: i64, length: i64, advice: c_int) -> c_int;
    fn memfd_create(name: *const c_char, flags: u32) -> c_int;
    fn fcntl(fd: c_int, command: c_int, ...) -> c_int;
    fn mmap(at: *mut c_void, size: usize, prot: c_int, flags: c_int, fd: c_int, o: i64) -> *mut u8;
    fn madvise(at: *mut u8, size: usize, advice: c_int) -> c_int;
    fn syscall(number: c_long, ...) -> c_long;
    safe fn wait(status: &mut c_int) -> c_int;
}

const AT_FDCWD: c_long = -100;
const F_SETLEASE: c_int = 1024;
const F_WRLCK: c_int = 1;
const MADV_DONTNEED: c_int = 4;
const MADV_RANDOM: c_int = 1;
const MAP_SHARED: c_int = 1;
const POSIX_FADV_DONTNEED: c_int = 4;
const PROT_READ: c_int = 1;
const SIGCHLD: u64 = 17;
const SYS_CLONE3: c_long = 435;
const SYS_OPEN_X86_64: c_long = 2;
const SYS_OPENAT2: c_long = 437;

fn main() -> ExitCode {
    let steps = env::var("STEPS").unwrap_or_default();
    let words = steps.split_whitespace().map(OsString::from).chain(env::args_os().skip(1));
    let mut script = Script(Vec::from_iter(words).into_iter());
    while let Some(step) = script.0.next() {
        if let Err(error) = script.run(&step.to_string_lossy()) {
            eprintln!("workload: {}: {error}", step.display());
            return ExitCode::FAILURE;
        }
    }
    ExitCode::SUCCESS
}

struct Script(std::vec::IntoIter<OsString>);

impl Script {
    fn word(&mut self) -> Result<OsString> {
        Ok(self.0.next().ok_or("an argument is missing")?)
    }

    fn path(&mut self) -> Result<PathBuf> {
        Ok(self.word()?.into())
    }

    fn number(&mut self) -> Result<u64> {
        Ok(self.word()?.to_string_lossy().parse()?)
    }

    fn command(&mut self) -> Result<Command> {
        let program = self.word()?;
        self.command_for(program)
    }

    fn command_for(&mut self, program: OsString) -> Result<Command> {
        let mut command = Command::new(program);
        command.env_remove("STEPS").args(self.0.by_ref().take_while(|word| word != "end"));
        Ok(command)
    }

    fn run(&mut self, step: &str) -> Result {
        match step {
            "read" => drop(fs::read(self.path()?)?),
            "range" => {
                let (file, offset) = (File::open(self.path()?)?, self.number()?);
                file.read_exact_at(&mut vec![0; self.number()? as usize], offset)?;
            }
            "nibble" => {
                let mut file = File::open(self.path()?)?;
                while file.read(&mut [0; 64])? > 0 {}
            }
            "read-and-drop" => {
                let mut file = File::open(self.path()?)?;
                file.read_to_end(&mut Vec::new())?;
                check((-posix_fadvise(file.as_raw_fd(), 0, 0, POSIX_FADV_DONTNEED)).into())?;
            }
            "memfd-exec" => {
                // SAFETY: the name ends in NUL.
                let memfd = unsafe { memfd_create(c"copy".as_ptr(), 0) };
                let copy = format!("/proc/self/fd/{memfd}");
                fs::write(&copy, fs::read(self.path()?)?)?;
                return Err(self.command_for(copy.into())?.exec().into());
            }
            "map" => touch(&File::open(self.path()?)?, self.number()?, self.number()?)?,
            "serve" => {
                let (file, bytes) = (File::open(self.path()?)?, self.number()?);
                let start = map(&file, bytes)?;
                drop(file);
                for bytes in [bytes, 1] {
                    // SAFETY: so many bytes are mapped, and are only read.
                    unsafe {
                        check(madvise(start, bytes as usize, MADV_RANDOM).into())?;
                        touch_mapped(start, 0, bytes);
                        // A mapped page could not be evicted.
                        check(madvise(start, bytes as usize, MADV_DONTNEED).into())?;
                    }
                    self.run("pause")?;
                }
            }
            "read-descriptor" => {
                // SAFETY: nothing else in this program uses the descriptor.
                let mut file = unsafe { File::from_raw_fd(self.number()?.try_into()?) };
                file.read_to_end(&mut Vec::new())?;
            }
            "open" => drop(File::open(self.path()?)?),
            "open-legacy" if cfg!(target_arch = "x86_64") => {
                let path = CString::new(self.word()?.into_vec())?;
                // SAFETY: the path ends in NUL.
                check(unsafe { syscall(SYS_OPEN_X86_64, path.as_ptr(), 0 as c_long) })?;
            }
            "open-legacy" => self.run("open")?,
            "openat2" => {
                let (path, how) = (CString::new(self.word()?.into_vec())?, [0_u64; 3]);
                // SAFETY: the path ends in NUL, and `how` is a `struct open_how` of this size.
                check(unsafe {
                    syscall(SYS_OPENAT2, AT_FDCWD, path.as_ptr(), how.as_ptr(), size_of_val(&how))
                })?;
            }
            "absent" => drop(File::open(self.path()?).err().ok_or("it is there")?),
            "write" => {
                File::options().append(true).create(true).open(self.path()?)?.write_all(b"more")?;
            }
            "list" => fs::read_dir(self.path()?)?.for_each(drop),
            "cd" => env::set_current_dir(self.path()?)?,
            "user" => check(setuid(self.number()?.try_into()?).into())?,
            "lease" => {
                let file = File::options().write(true).open(self.path()?)?.into_raw_fd();
                // SAFETY: this command takes an integer.
                check(unsafe { fcntl(file, F_SETLEASE, F_WRLCK) }.into())?;
            }
            "pause" => {
                println!("paused");
                drop(io::stdin().lock().bytes().next());
            }
            "exec" => return Err(self.command()?.exec().into()),
            "thread-exec" => {
                let mut command = self.command()?;
                return Err(thread::spawn(move || command.exec()).join().expect("exec").into());
            }
            "spawn" => finish(&mut self.command()?)?,
            "fork-as" => fork_as(self.number()?.try_into()?)?,
            "opens" => opens(&self.path()?, self.number()?, self.number()?, self.number()?)?,
            "reads" => {
                let (file, mut page) = (File::open(self.path()?)?, [0; 4096]);
                (0..self.number()?).try_for_each(|_| file.read_exact_at(&mut page, 0))?;
            }
            "calls" => (0..self.number()?).for_each(|_| _ = hint::black_box(parent_id())),
            "crowd" => {
                let (program, folder, files) = (self.word()?, self.word()?, self.number()?);
                let (children, count) = (self.number()?, self.number()?);
                for child in 0..children {
                    let numbers = [child * count % (files - count + 1), count, count];
                    let mut command = Command::new(&program);
                    command.env_remove("STEPS");
                    finish(command.arg("opens").arg(&folder).args(numbers.map(|n| n.to_string())))?;
                }
            }
            "timed" => {
                let (step, start) = (self.word()?, Instant::now());
                self.run(&step.to_string_lossy())?;
                println!("{}", start.elapsed().as_nanos());
            }
            _ => return Err("no such step".into()),
        }
        Ok(())
    }
}

fn check(returned: c_long) -> Result {
    if returned < 0 { Err(io::Error::last_os_error().into()) } else { Ok(()) }
}

fn finish(command: &mut Command) -> Result {
    if command.status()?.success() { Ok(()) } else { Err("a child failed".into()) }
}

/// Returns only in the child.
fn fork_as(pid: c_int) -> Result {
    // `struct clone_args`, with `exit_signal`, `set_tid` and `set_tid_size`.
    let args = [0, 0, 0, 0, SIGCHLD, 0, 0, 0, &raw const pid as u64, 1];
    // SAFETY: without flags this is a fork, and we have one thread.
    let child = unsafe { syscall(SYS_CLONE3, args.as_ptr(), size_of_val(&args)) };
    check(child)?;
    if child != 0 {
        let mut status = 0;
        check(wait(&mut status).into())?;
        process::exit((status != 0).into());
    }
    Ok(())
}

fn opens(folder: &Path, first: u64, files: u64, count: u64) -> Result {
    let name = |number| folder.join(format!("{}/{number}", number / 1000));
    let names: Vec<_> = (first..first + files).map(name).collect();
    for name in names.iter().cycle().take(count as usize) {
        File::open(name)?;
    }
    Ok(())
}

fn touch(file: &File, offset: u64, bytes: u64) -> Result {
    let start = map(file, offset + bytes)?;
    // SAFETY: `map` has checked that the range is mapped.
    unsafe { touch_mapped(start, offset, bytes) };
    Ok(())
}

/// Maps all of a file, which must have at least `bytes`.
fn map(file: &File, bytes: u64) -> Result<*mut u8> {
    let size = file.metadata()?.len();
    if bytes > size {
        return Err("the file is too short".into());
    }
    // SAFETY: the kernel picks the address, so no memory in use is replaced.
    let start =
        unsafe { mmap(ptr::null_mut(), size as usize, PROT_READ, MAP_SHARED, file.as_raw_fd(), 0) };
    check(start as c_long).map(|()| start)
}

/// # Safety
/// The range must lie inside the mapping at `start`.
unsafe fn touch_mapped(start: *mut u8, offset: u64, bytes: u64) {
    for at in (offset..offset + bytes).step_by(4096) {
        // SAFETY: the caller vouches for the range.
        unsafe { start.add(at as usize).read_volatile() };
    }
}
