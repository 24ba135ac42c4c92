//! The guest's own clock, read from outside.
//!
//! Under `-icount` that clock counts instructions while the guest works, and follows the host's only
//! while the guest is idle. A disk that keeps the host's time would seem faster to a busy guest.

use std::io::{BufRead, BufReader, Write};
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result};

/// The ACPI timer of QEMU's PC: its port, its rate and its width.
const PORT: u16 = 0x608;
const TICKS_PER_SECOND: f64 = 3_579_545.0;
const MASK: u64 = (1 << 24) - 1;
/// A QEMU that is killed keeps its socket open until its reads are answered, and those wait for us.
const PATIENCE: Duration = Duration::from_secs(20);

/// Reads the timer through QEMU's qtest protocol.
pub struct GuestClock {
    listener: UnixListener,
    qemu: Option<BufReader<UnixStream>>,
    ticks: u64,
}

impl GuestClock {
    /// Also returns the arguments that make QEMU connect.
    pub fn listen(socket: &Path) -> Result<(Self, [String; 4])> {
        let clock = Self { listener: UnixListener::bind(socket)?, qemu: None, ticks: 0 };
        let address = format!("unix:{}", socket.display());
        Ok((clock, ["-qtest", &address, "-qtest-log", "none"].map(String::from)))
    }

    /// The timer wraps every 4.7 seconds, so a longer time between two calls is counted short.
    pub fn now(&mut self) -> Result<Duration> {
        let qemu = match &mut self.qemu {
            Some(qemu) => qemu,
            None => self.qemu.insert(BufReader::new(self.listener.accept()?.0)),
        };
        qemu.get_ref().set_read_timeout(Some(PATIENCE))?;
        qemu.get_mut().write_all(format!("inl {PORT}\n").as_bytes())?;
        let mut answer = String::new();
        qemu.read_line(&mut answer)?;
        let digits = answer.trim().strip_prefix("OK 0x").context("QEMU did not tell the time")?;
        self.ticks += u64::from_str_radix(digits, 16)?.wrapping_sub(self.ticks) & MASK;
        Ok(Duration::from_secs_f64(self.ticks as f64 / TICKS_PER_SECOND))
    }
}
