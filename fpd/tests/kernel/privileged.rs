//! Names that must stay inside a closed folder.

use std::fs::{self, Permissions};
use std::os::unix::fs::{PermissionsExt, chown};
use std::process::Command;

use xtask::command::Run;
use xtask::lab::wait_until;

use crate::lab::{ALICE, BOB, Lab, Result};

const GAMES: u32 = 61_500;

#[test]
#[ignore = "needs root: run cargo xtask test"]
fn tail_and_status_tell_no_user_what_a_program_with_more_rights_reads() -> Result<()> {
    let lab = Lab::running(&[])?;
    lab.files("closed/first closed/second public")?;
    chown(lab.path("closed"), Some(BOB), Some(GAMES))?;
    fs::set_permissions(lab.path("closed"), Permissions::from_mode(0o750))?;
    for (name, mode) in [("setgid", 0o2755), ("setuid", 0o4755), ("capable", 0o755)] {
        lab.program(name)?;
        chown(lab.path(name), Some(BOB), Some(GAMES))?;
        fs::set_permissions(lab.path(name), Permissions::from_mode(mode))?;
    }
    Command::new("setcap").arg("cap_dac_read_search+ep").arg(lab.path("capable")).read()?;
    let [of_alice, of_root] = [lab.tail(&["--json"], ALICE)?, lab.tail(&["--json"], 0)?];

    for name in ["setgid", "setuid", "capable"] {
        let script = format!("{name} pause read closed/first read closed/second");
        for _ in 0..3 {
            lab.evict("closed/first closed/second")?;
            lab.hold((ALICE, &*script))?.finish()?;
        }
    }
    // A worker takes on a program's user and group, but not its capabilities.
    for name in ["setgid", "setuid"] {
        let tells = |line: &str| line.contains(name) && line.contains("closed/second");
        wait_until("root to be told", || Ok(of_root.log().lines().any(tells)))?;
    }
    lab.expect_learned((ALICE, "app pause read public"), "public")?;

    wait_until("her own file", || Ok(of_alice.log().contains(&lab.text("public"))))?;
    assert!(!of_alice.log().contains("closed/"), "{}", of_alice.log());
    let status =
        xtask::lab::Confine::as_user(&mut lab.fpd.client(&["status", "--json"]), ALICE).read()?;
    assert!(!status.contains("closed/"), "{status}");
    Ok(())
}

#[test]
#[ignore = "needs root: run cargo xtask test"]
fn an_export_leaves_out_what_only_another_user_may_read_wherever_it_lies() -> Result<()> {
    let lab = Lab::running(&[])?;
    lab.files("site/alice/notes/diary shared/hers shared/data")?;
    std::os::unix::fs::symlink("site/alice/notes", lab.path("link"))?;
    lab.restrict("site/alice", ALICE, 0o700)?;
    lab.restrict("shared/hers", ALICE, 0o600)?;
    let reads = "read site/alice/notes/diary read shared/hers read shared/data";
    let script = &*format!("app {reads} absent {}", lab.text("link/draft"));
    (0..2).try_for_each(|_| lab.run((ALICE, script)))?;
    let export = |flags: &[&str]| lab.fpd.model_command(&["export", "-o", "-"]).args(flags).read();

    let [plain, all] = [export(&[])?, export(&["--all-homes"])?];

    assert!(plain.contains("data"), "{plain}");
    for name in ["diary", "draft", "hers"] {
        assert!(all.contains(name) && !plain.contains(name), "{name} in {plain}");
    }
    Ok(())
}
