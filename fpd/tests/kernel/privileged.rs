//! Names that must stay inside a closed folder.

use xtask::command::Run;

use crate::lab::{ALICE, Lab, Result};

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
