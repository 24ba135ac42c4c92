//! The limits of cgroup v2, as systemd sets them, seen from inside the service's sandbox.

use crate::machine::{MIB, service};

#[test]
#[ignore = "needs root and QEMU: run cargo xtask test"]
fn the_memory_and_io_limits_of_a_slice_hold_for_the_launches_in_it() {
    let mut guest = service();
    guest.sh("make_file root /srv/data 12; train root /srv/data
              systemd-run --quiet --slice=held.slice --unit=holder -p Delegate=yes sleep infinity");
    let mut cached_ahead = |settings: &str| {
        let printed = guest.sh(&format!(
            "systemctl set-property --runtime held.slice MemoryMax= MemoryHigh= {settings}
             held() (echo 0 > /sys/fs/cgroup/held.slice/holder.service/cgroup.procs; exec /opt/reader $2)
             launcher=held launch_after 'start=${{EPOCHREALTIME/.}}; settle
                                         echo $((${{EPOCHREALTIME/.}} - start))' root /srv/data"
        ));
        let numbers: Vec<u64> = printed.lines().map(|line| line.parse().unwrap()).collect();
        (numbers[1], numbers[0] as f64 / 1e6)
    };

    for limit in ["MemoryMax=8M", "MemoryHigh=8M"] {
        let (bytes, _) = cached_ahead(limit);
        assert!(bytes <= MIB, "{bytes} bytes under {limit}");
    }
    let (bytes, seconds) = cached_ahead("MemoryMax=64M 'IOReadBandwidthMax=/dev/vda 3M'");
    assert!(bytes > 11 * MIB && seconds > 2.5, "{bytes} bytes in {seconds} s");
    guest.sh("systemctl stop held.slice; systemctl revert held.slice");
}
