//! `fpd install` and `fpd uninstall`, from a binary that was copied to the machine.

use crate::machine::debian;

#[test]
#[ignore = "needs root and QEMU: run cargo xtask test"]
fn install_starts_the_service_and_uninstall_undoes_it() {
    let mut guest = debian();
    assert!(guest.refuses("as one /opt/fpd install").contains("sudo /opt/fpd install"));
    assert!(guest.refuses("/opt/fpd uninstall").contains("not installed"));

    guest.sh("umask 077; /opt/fpd install; systemctl is-enabled fpd
              as one fpd status; as one cat /etc/fpd/fpd.toml /usr/local/share/man/man1/fpd.1");
    guest.sh("stays_enabled_at_a_first_boot");

    guest.sh("configure; systemctl reload fpd
              make_file one /home/one/data 1; train one /home/one/data");
    let settings = guest.sh("cat /etc/fpd/fpd.toml");
    guest.sh("fpd install; prefetches one /home/one/data");
    assert_eq!(guest.sh("cat /etc/fpd/fpd.toml"), settings);

    let said = guest.sh("fpd uninstall");
    assert!(said.contains("/etc/fpd/fpd.toml and /var/lib/fpd"), "{said}");
    assert_eq!(guest.sh("traces_of_fpd | grep -v -e ^/etc/fpd -e ^/var/lib/fpd || true"), "");
    guest.sh("/opt/fpd uninstall --purge");
    assert_eq!(guest.sh("traces_of_fpd; systemctl list-units --all --no-legend 'fpd*'"), "");
}

#[test]
#[ignore = "needs root and QEMU: run cargo xtask test"]
fn install_and_uninstall_leave_what_others_wrote() {
    let mut guest = debian();
    guest.sh("echo '# mine' > /etc/systemd/system/fpd.service");
    guest.refuses("/opt/fpd install");
    guest.refuses("/opt/fpd uninstall --purge");
    assert_eq!(guest.sh("cat $(traces_of_fpd)"), "# mine");

    guest.sh("rm /etc/systemd/system/fpd.service; /opt/fpd install");
    assert!(guest.sh("dpkg --force-confold --install /opt/fpd_1_*.deb").contains("fpd uninstall"));
    guest.sh("fpd uninstall");

    assert_eq!(guest.sh("dpkg --verify fpd"), "");
    let pid = guest.status()["pid"].clone();
    assert_eq!(guest.sh(&format!("readlink /proc/{pid}/exe")), "/usr/bin/fpd");
    let enabled = guest.sh("readlink -e /etc/systemd/system/multi-user.target.wants/fpd.service");
    assert_eq!(enabled, "/usr/lib/systemd/system/fpd.service");
}
