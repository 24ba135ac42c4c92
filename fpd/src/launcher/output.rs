//! Reads a command's output, and keeps its end for an error message.

use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};

use nix::pty::{Winsize, openpty};
use rustix::io::{Errno, FdFlags, fcntl_setfd, ioctl_fionbio};

use crate::text::escape;

/// How much of the output is kept. It bounds the text that can be waited for.
pub const KEPT_BYTES: usize = 8 << 10;
const SHOWN_LINES: usize = 20;

pub struct Output {
    /// None once the other end is closed.
    source: Option<OwnedFd>,
    end: Vec<u8>,
}

impl Output {
    /// Also returns the end for the command to write to.
    pub fn pipe() -> io::Result<(Self, OwnedFd)> {
        let (reader, writer) = io::pipe()?;
        Ok((Self::new(reader.into())?, writer.into()))
    }

    /// The same with a terminal. To a pipe, most programs write only once a buffer is full.
    pub fn terminal() -> io::Result<(Self, OwnedFd)> {
        let wide = Winsize { ws_row: 50, ws_col: 500, ws_xpixel: 0, ws_ypixel: 0 };
        let terminal = openpty(&wide, None)?;
        fcntl_setfd(&terminal.master, FdFlags::CLOEXEC)?;
        fcntl_setfd(&terminal.slave, FdFlags::CLOEXEC)?;
        Ok((Self::new(terminal.master)?, terminal.slave))
    }

    fn new(source: OwnedFd) -> io::Result<Self> {
        ioctl_fionbio(&source, true)?;
        Ok(Self { source: Some(source), end: Vec::new() })
    }

    pub fn source(&self) -> Option<BorrowedFd<'_>> {
        self.source.as_ref().map(AsFd::as_fd)
    }

    /// Takes in one piece of what is waiting. False if there was nothing.
    pub fn read(&mut self) -> bool {
        let Some(source) = &self.source else { return false };
        self.end.drain(..self.end.len().saturating_sub(KEPT_BYTES));
        self.end.reserve(64 << 10);
        match rustix::io::read(source, rustix::buffer::spare_capacity(&mut self.end)) {
            Ok(1..) => return true,
            Err(Errno::AGAIN | Errno::INTR) => {}
            // A terminal reports its end as an error.
            Ok(0) | Err(_) => self.source = None,
        }
        false
    }

    /// Takes in what is waiting, but not for ever: a process may still be writing.
    pub fn drain(&mut self) {
        for _ in 0..64 {
            if !self.read() {
                break;
            }
        }
    }

    /// Whether the text has appeared, in whatever colours.
    pub fn shows(&self, text: &str) -> bool {
        console::strip_ansi_codes(&String::from_utf8_lossy(&self.end)).contains(text)
    }

    /// The last lines, as they can safely be shown.
    pub fn last_lines(&self) -> Vec<String> {
        let text = String::from_utf8_lossy(&self.end[self.end.len().saturating_sub(KEPT_BYTES)..]);
        let text = console::strip_ansi_codes(&text).replace('\t', "    ");
        let lines: Vec<&str> = text.trim_end().lines().collect();
        let last = &lines[lines.len().saturating_sub(SHOWN_LINES)..];
        last.iter().map(|line| escape(line.as_bytes())).collect()
    }
}
