//! Measures what fpd does for a boot and a first login on a slow disk. See `docs/boot.md`.

use std::path::PathBuf;

use anyhow::{Context, Result, ensure};

use crate::guest::{Guest, Init, Kernel, Machine, Throttle};

/// What makes the guest a small server. The base system alone starts next to nothing.
const SERVER: &[&str] = &["cron", "nginx-light", "openssh-server", "postgresql", "rsyslog"];

/// fpd gets a slice of its own, so that its reads and stalls can be told from the boot's.
const INSTALL: &str = "
    mkdir /etc/systemd/system/fpd.service.d
    printf '[Service]\\nSlice=prefetch.slice\\nIOAccounting=yes\\n' \\
        > /etc/systemd/system/fpd.service.d/measure.conf
    dpkg --install /opt/*.deb";

/// Logs in, and prints the figures of [`COLUMNS`].
const LOGIN_AND_MEASURE: &str = r#"
    su --login one --command 'systemctl --user is-system-running --wait' > /dev/null
    read -r uptime _ < /proc/uptime
    read -r reads _ sectors _ < /sys/block/vda/stat
    cd /sys/fs/cgroup
    own_reads=0
    if [ -e prefetch.slice/io.stat ] && [[ $(< prefetch.slice/io.stat) =~ rios=([0-9]+) ]]; then
        own_reads=${BASH_REMATCH[1]}
    fi
    stall=0
    for group in init.scope system.slice user.slice; do
        read -r some < $group/io.pressure
        stall=$((stall + ${some##*=}))
    done
    echo $((reads - own_reads)) ${stall}e-6 $uptime $reads $((sectors / 2048))"#;

const COLUMNS: [(&str, usize); 5] = [
    ("Reads by others than fpd", 0),
    ("Their I/O stall (s)", 1),
    ("Kernel start to login (s)", 1),
    ("All reads", 0),
    ("MiB read", 0),
];

/// Each case, and the script that makes the next boot one of it. The second teaches the third.
const CASES: [(&str, &str); 3] = [
    ("without fpd", "systemctl disable fpd"),
    ("fpd, nothing learned", "systemctl enable fpd; systemctl stop fpd; rm -rf /var/lib/fpd"),
    ("fpd, one boot learned", "systemctl is-active fpd"),
];

/// Boots each case `rounds` times, in turn, and prints a table of medians and ranges.
pub fn measure(deb: PathBuf, reads_per_second: u32, rounds: u32) -> Result<()> {
    let throttle = Some(Throttle { reads_per_second, bytes_per_second: 100_000_000 });
    let machine = Machine {
        kernel: Kernel::Linux6_1,
        init: Init::Systemd,
        packages: SERVER,
        files: vec![deb],
        throttle,
    };
    let mut guest = machine.boot()?;
    guest.sh(INSTALL)?;

    let mut samples = CASES.map(|_| Vec::new());
    for round in 1..=rounds {
        for ((name, arrange), samples) in CASES.iter().zip(&mut samples) {
            guest.sh(arrange)?;
            let figures = boot_and_log_in(&mut guest)?;
            eprintln!("round {round}, {name}: {figures:?}");
            samples.push(figures);
        }
    }

    println!("| | {} |", COLUMNS.map(|(title, _)| title).join(" | "));
    println!("|{}", " --- |".repeat(COLUMNS.len() + 1));
    for ((name, _), samples) in CASES.iter().zip(&samples) {
        let cells = COLUMNS.iter().enumerate().map(|(column, (_, decimals))| {
            summary(samples.iter().map(|figures| figures[column]).collect(), *decimals)
        });
        println!("| {name} | {} |", cells.collect::<Vec<_>>().join(" | "));
    }
    Ok(())
}

fn boot_and_log_in(guest: &mut Guest) -> Result<Vec<f64>> {
    guest.reboot()?;
    let line = guest.sh(LOGIN_AND_MEASURE)?;
    let figures: Result<Vec<f64>, _> = line.split(' ').map(str::parse).collect();
    let figures = figures.with_context(|| format!("expected figures, got: {line}"))?;
    ensure!(figures.len() == COLUMNS.len(), "a figure is missing in: {line}");
    Ok(figures)
}

fn summary(mut values: Vec<f64>, decimals: usize) -> String {
    values.sort_by(f64::total_cmp);
    let (least, median, most) = (values[0], values[values.len() / 2], values[values.len() - 1]);
    format!("{median:.decimals$} ({least:.decimals$}–{most:.decimals$})")
}
