//! The daemon under its real unit.

use std::collections::BTreeSet;

use serde_json::Value;

use crate::kernels::with_release;
use crate::machine::service;

#[test]
#[ignore = "needs root and QEMU: run cargo xtask test"]
fn tail_shows_root_everything_and_a_user_only_their_own() {
    let mut guest = service();
    guest.sh("for user in one two; do
                  make_file $user /home/$user/secret 1; train $user /home/$user/secret
              done
              for user in root one two; do
                  setpriv --reuid $user --regid $user --init-groups fpd tail --json > /srv/$user &
                  readers+=($!)
              done
              launch() { as $1 /opt/reader /home/$1/secret <<< go; }
              await 'launch one; launch two; grep -q /home/one /srv/one && grep -q /home/two /srv/two &&
                     grep -q /home/one /srv/root && grep -q /home/two /srv/root'
              launch one; launch two; settle; kill ${readers[@]}");

    for (user, uid, other) in [("one", 1000, "/home/two"), ("two", 1001, "/home/one")] {
        let lines = guest.sh(&format!("cat /srv/{user}"));
        let reports = lines.lines().map(|line| serde_json::from_str::<Value>(line).unwrap());
        let uids: BTreeSet<_> = reports.map(|report| report["uid"].as_u64().unwrap()).collect();
        assert_eq!(uids, [uid].into());
        let answers =
            guest.sh(&format!("as {user} fpd status --json; as {user} fpd explain reader"));
        assert!(!lines.contains(other) && !answers.contains(other), "{lines}\n{answers}");
    }
    guest.refuses("as one fpd forget /opt/reader");
}

#[test]
#[ignore = "needs root and QEMU: run cargo xtask test"]
fn a_reload_a_crash_and_a_reboot_keep_the_model() {
    let mut guest = service();
    guest.sh("make_file one /home/one/data 1; train one /home/one/data");
    let pid = guest.status()["pid"].clone();

    guest.refuses("configure 'polcy = 1'; systemctl reload fpd");
    let problems = guest.sh("settle; fpd status");
    assert!(problems.contains("polcy"), "{problems}");
    guest
        .sh("configure 'save_every = \"1s\"'; systemctl reload fpd; prefetches one /home/one/data");
    assert_eq!(guest.status()["pid"], pid);

    guest.sh(&format!(
        r#"await '[[ $(fpd status --json) =~ \"saves\":\ ?[1-9] ]]'
           kill -KILL {pid}; await '[ ! -e /proc/{pid} ] && fpd status &> /dev/null'
           prefetches one /home/one/data"#
    ));

    guest.reboot();
    guest.sh("await 'systemctl is-active fpd'; settle");
    assert_eq!(guest.number("resident /home/one/data"), 0, "boot prefetching is switched off");
    guest.sh("prefetches one /home/one/data");
}

#[test]
#[ignore = "needs root and QEMU: run cargo xtask test"]
fn the_watchdog_replaces_a_daemon_that_is_stuck_and_no_other() {
    let mut guest = service();
    guest.sh("drop_in WatchdogSec=6s WatchdogSignal=SIGKILL; systemctl restart fpd");
    let pid = guest.status()["pid"].clone();

    guest.sh("sleep 8");
    assert_eq!(guest.status()["pid"], pid);

    guest.sh(&format!("kill -STOP {pid}; await '[ ! -e /proc/{pid} ] && fpd status'"));
}

#[test]
#[ignore = "needs root and QEMU: run cargo xtask test"]
fn the_journal_gets_levels_and_fields_few_repeats_and_predictions_on_request() {
    let mut guest = service();
    guest.sh("make_file one /home/one/data 1; train one /home/one/data");
    let pid = guest.status()["pid"].clone();
    let journal = |filter: &str| format!("journalctl --sync; journalctl -qb _PID={pid} {filter}");

    let quiet = guest.sh(&journal("-o cat"));
    assert!(quiet.lines().count() == 1, "{quiet}");
    assert_eq!(guest.sh(&journal("PRIORITY=6 FPD_SCOPE=system -o cat")), quiet);
    assert!(quiet.contains("fentry"), "{quiet}");

    guest.sh("configure 'log.predictions = true'; systemctl reload fpd");
    let predictions = journal("-u fpd -o cat");
    guest.sh(&format!(
        "await 'as one /opt/reader /home/one/data <<< go; [[ $({predictions}) = *one/data* ]]'"
    ));

    // Signals that come during one reload count as one, so the first three each await their warning.
    let warnings = journal("PRIORITY=4 -o cat");
    guest.sh(&format!(
        r#"for n in {{1..6}}; do
               configure "socket = '/run/$n'"; kill -HUP {pid}; sleep 0.3
               await '(( n > 3 || $( ({warnings}) | grep -c "at a restart") >= n ))'
           done
           configure"#
    ));
    let warnings = guest.sh(&warnings);
    assert_eq!(warnings.matches("at a restart").count(), 3, "{warnings}");
}

#[test]
#[ignore = "needs root and QEMU: run cargo xtask test"]
fn a_drop_in_lets_the_metrics_reach_an_exporter() {
    service().sh(r#"mkdir /srv/metrics; drop_in ReadWritePaths=/srv/metrics
         configure 'metrics.textfile = "/srv/metrics/fpd.prom"' 'metrics.every = "1s"'
         systemctl restart fpd
         await 'as one grep -qs ^fpd_ /srv/metrics/fpd.prom'"#);
}

/// systemd knows WSL by the kernel's release, and other containers by a file in `/run`.
#[test]
#[ignore = "needs root and QEMU: run cargo xtask test"]
fn the_unit_may_start_on_wsl_but_in_no_other_container() {
    let mut guest = service();
    let check = "systemd-analyze condition --unit=fpd.service";

    let on_wsl = format!("systemd-detect-virt --container; {check}");
    let said = guest.sh(&with_release("6.6.87.2-microsoft-standard-WSL2", &on_wsl));
    assert!(said.starts_with("wsl"), "{said}");

    let contained = "mkdir -p /run/host; mount -t tmpfs none /run/host
                     echo docker > /run/host/container-manager";
    let said = guest.refuses(&format!("unshare -m sh -c '{contained}; {check}'"));
    assert!(said.contains("Conditions failed"), "{said}");
}
