use super::*;

const MIB: u64 = 1 << 20;

/// The throttle's initial after each second, for which `judge` gives the guard a reading.
fn throttles<T>(
    seconds: impl IntoIterator<Item = T>,
    mut judge: impl FnMut(&mut Guard, &config::Guard, T, Instant),
) -> String {
    let limits = config::Guard { resume_after: Duration::from_secs(2), ..Default::default() };
    let mut guard = Guard::default();
    let start = Instant::now();
    let step = |(second, reading)| {
        judge(&mut guard, &limits, reading, start + SAMPLE_EVERY * second);
        format!("{:?}", guard.throttle()).remove(0)
    };
    (0..).zip(seconds).map(step).collect()
}

/// On a machine of 10,000 MiB: the available MiB, the pressure, and the MiB that were reclaimed in
/// that second for the machine and for cgroups.
fn memory(seconds: impl IntoIterator<Item = [u64; 4]>) -> String {
    let mut reclaimed = Reclaimed::default();
    throttles(seconds, |guard, limits, [available, pressure, machine, cgroups], now| {
        reclaimed.for_machine += machine * MIB;
        reclaimed.in_all += (machine + cgroups) * MIB;
        let memory = Some(Memory { total: 10_000 * MIB, available: available * MIB, free: 0 });
        guard.judge_memory(
            limits,
            MemoryReading { memory, pressure: pressure as f64, reclaimed },
            now,
        );
    })
}

/// The percent of that second in which tasks stalled and the disk was busy, and the MiB that other
/// work and that we and cold launches read.
fn io(seconds: impl IntoIterator<Item = [u64; 4]>) -> String {
    let mut stall = Duration::ZERO;
    throttles(seconds, |guard, limits, [stalled, busy, others, own], now| {
        stall += Duration::from_millis(10 * stalled);
        guard.note_own_reads(own * MIB);
        let reading = IoReading { stall, busy: busy as f64 / 100.0, bytes: (others + own) * MIB };
        guard.judge_io(limits, reading, now);
    })
}

#[test]
fn memory_that_hovers_at_the_limit_pauses_once() {
    let available = [500, 127, 130, 126, 140, 150, 140, 500, 500, 140];
    assert_eq!(memory(available.map(|mib| [mib, 0, 0, 0])), "FPPPPPPPFF");
}

#[test]
fn pressure_that_returns_on_resuming_doubles_the_pause() {
    let pressure = [20, 0, 0, 20, 0, 0, 0, 0];
    assert_eq!(memory(pressure.map(|percent| [500, percent, 0, 0])), "PPFPPPPF");
}

#[test]
fn memory_pressure_counts_only_if_the_machine_itself_is_short() {
    // A cgroup stalls at its limit, on a machine that reclaims nothing or little.
    assert_eq!(memory([[8000, 90, 0, 0]; 4]), "FFFF");
    assert_eq!(memory([[8000, 90, 20, 200]; 4]), "FFFF");
    // The page cache thrashes, though it counts as available.
    assert_eq!(memory([[8000, 90, 200, 0]; 4]), "FPPP");
}

#[test]
fn only_lasting_io_pressure_makes_it_yield() {
    let stalled = [0, 90, 90, 0, 90, 90, 90, 30, 0, 0];
    assert_eq!(io(stalled.map(|percent| [percent, 100, 50, 0])), "FFFFFFYYYF");
}

#[test]
fn io_pressure_with_idle_disks_does_not_count() {
    assert_eq!(io([[100, 2, 0, 0]; 6]), "FFFFFF");
}

#[test]
fn it_trips_and_releases_while_cold_launches_keep_coming() {
    let others = [0, 0, 0, 0, 0, 90, 90, 90, 90, 0, 0, 0];
    assert_eq!(io(others.map(|mib| [100, 100, mib, 10])), "FFFFFFFYYYFF");
}
