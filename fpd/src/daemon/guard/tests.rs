use super::*;

const MIB: u64 = 1 << 20;

/// On a machine of 10,000 MiB: the available MiB, the pressure, and the MiB that were reclaimed in
/// that second for the machine and for cgroups. Returns P for each second of a pause, and F for free.
fn memory(seconds: impl IntoIterator<Item = [u64; 4]>) -> String {
    let mut reclaimed = Reclaimed::default();
    let limits = &config::Guard { resume_after: Duration::from_secs(2), ..Default::default() };
    let (mut guard, start) = (Guard::default(), Instant::now());
    let step = |(second, [available, pressure, machine, cgroups]): (u32, [u64; 4])| {
        let now = start + SAMPLE_EVERY * second;
        reclaimed.for_machine += machine * MIB;
        reclaimed.in_all += (machine + cgroups) * MIB;
        let memory = Some(Memory { total: 10_000 * MIB, available: available * MIB, free: 0 });
        guard.judge_memory(
            limits,
            MemoryReading { memory, pressure: pressure as f64, reclaimed },
            now,
        );
        if guard.paused().is_some() { 'P' } else { 'F' }
    };
    (0..).zip(seconds).map(step).collect()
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
