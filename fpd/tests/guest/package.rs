//! The Debian package, from installation to purge.

use crate::machine::debian;

#[test]
#[ignore = "needs root and QEMU: run cargo xtask test"]
fn the_package_starts_the_service_an_upgrade_keeps_the_model_and_a_purge_leaves_nothing() {
    let mut guest = debian();
    guest.sh("dpkg --install /opt/fpd_1_*.deb
              systemctl is-enabled fpd; fpd status; fpd config check; fpd doctor
              cd /usr/share
              ls man/man1/fpd{,-run,-model-export}.1.gz man/man5/fpd.toml.5.gz zsh/vendor-completions/_fpd \\
                 fish/vendor_completions.d/fpd.fish
              . bash-completion/completions/fpd; complete -p fpd");
    guest.sh("stays_enabled_at_a_first_boot");
    assert!(guest.refuses("/opt/fpd install").contains("package"));
    assert!(guest.refuses("/opt/fpd uninstall --purge").contains("package"));

    guest.sh("configure; systemctl reload fpd
              make_file one /home/one/data 1; train one /home/one/data");
    let (settings, pid) = (guest.sh("cat /etc/fpd/fpd.toml"), guest.status()["pid"].clone());
    guest.sh("dpkg --install /opt/fpd_2_*.deb; prefetches one /home/one/data");
    assert_ne!(guest.status()["pid"], pid, "the upgrade did not restart the service");
    assert_eq!(guest.sh("cat /etc/fpd/fpd.toml"), settings);
    assert_eq!(guest.sh("find /var/lib/fpd -perm /077"), "", "others can read the state");

    guest.sh("dpkg --remove fpd; ls /var/lib/fpd/* /etc/fpd/fpd.toml; [ ! -e /run/fpd ]");
    guest.sh("dpkg --purge fpd");
    assert_eq!(guest.sh("traces_of_fpd; systemctl list-units --all --no-legend 'fpd*'"), "");
}
