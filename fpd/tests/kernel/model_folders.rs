//! Models that are carried to a machine in a folder, and exports of chosen programs.

use std::fs;
use std::os::unix::fs::symlink;
use std::path::{Path, PathBuf};
use std::process::Command;

use xtask::command::Run;
use xtask::lab::{Status, wait_until};

use crate::lab::{Lab, Result, refusal};

/// A lab whose daemon has learned `app`, which starts `child`, and an unrelated `other`.
fn trained() -> Result<Lab> {
    let lab = Lab::running(&[])?;
    lab.files("a b c")?;
    ["child", "other"].iter().try_for_each(|name| lab.program(name))?;
    lab.run(&*format!("app pause read a spawn {} read b end", lab.text("child")))?;
    lab.run("other pause read c")?;
    Ok(lab)
}

fn export(lab: &Lab, program: &str, to: &Path) -> Result<()> {
    lab.fpd.model_command(&["export", "--program", program]).arg("-o").arg(to).read().map(drop)
}

/// Stops the daemon and takes its model away. It will look in the folder that is returned.
fn new_machine(lab: &mut Lab) -> Result<PathBuf> {
    let folder = lab.scratch.join("models.d");
    lab.stop()?;
    fs::remove_dir_all(lab.fpd.state())?;
    lab.configure(&[&format!("model_folders = [{folder:?}, '/nowhere']")])?;
    Ok(folder)
}

#[test]
#[ignore = "needs root: run cargo xtask test"]
fn an_export_of_a_program_has_the_jobs_that_it_starts_and_no_others() -> Result<()> {
    let (lab, file) = (trained()?, |lab: &Lab| lab.scratch.join("app.jsonl"));
    export(&lab, "app", &file(&lab))?;
    let model = fs::read_to_string(file(&lab))?;
    let holds = |name| model.contains(&format!("{:?}", lab.text(name)));
    assert_eq!(["a", "b", "c"].map(holds), [true, true, false], "{model}");

    let mut misspelt = lab.fpd.model_command(&["export", "--program=app", "--program=ap"]);
    assert!(refusal(misspelt.arg("-o").arg(file(&lab)))?.contains("nothing is known about ap;"));
    assert_eq!(fs::read_to_string(file(&lab))?, model);
    Ok(())
}

#[test]
#[ignore = "needs root: run cargo xtask test"]
fn a_model_in_a_folder_is_merged_once_and_again_if_it_changes_or_the_state_is_lost() -> Result<()> {
    let mut lab = trained()?;
    let [app, other] = ["app.zst", "other.jsonl"].map(|name| lab.scratch.join(name));
    export(&lab, "app", &app)?;
    export(&lab, "other", &other)?;
    let folder = new_machine(&mut lab)?;
    // As Kubernetes lays out a volume.
    fs::create_dir_all(folder.join("..data"))?;
    fs::copy(&other, folder.join("..data/model"))?;
    symlink("..data/model", folder.join("model"))?;
    lab.start(&[])?;
    lab.expect_prefetch("other pause read c", "c")?;

    lab.fpd.client(&["forget", "--all"]).read()?;
    fs::copy(&other, folder.join("renamed"))?;
    lab.start(&[])?;
    assert_eq!(lab.settle()?.count("model/programs"), 0);

    fs::copy(&app, folder.join("model"))?;
    lab.start(&[])?;
    assert_eq!(lab.settle()?.count("model/programs"), 2);

    lab.stop()?;
    fs::remove_file(lab.fpd.model())?;
    lab.start(&[])?;
    assert_eq!(lab.settle()?.count("model/programs"), 3);
    Ok(())
}

#[test]
#[ignore = "needs root: run cargo xtask test"]
fn a_bad_file_in_a_model_folder_adds_nothing_and_holds_up_no_other() -> Result<()> {
    let mut lab = trained()?;
    let [app, other] = ["app.jsonl", "other.jsonl"].map(|name| lab.scratch.join(name));
    export(&lab, "app", &app)?;
    export(&lab, "other", &other)?;
    let (folder, whole) = (new_machine(&mut lab)?, fs::read_to_string(app)?);
    fs::create_dir_all(folder.join("lost+found"))?;
    fs::write(folder.join("cut"), &whole[..whole.trim_end().rfind('\n').unwrap()])?;
    fs::write(folder.join("newer"), "{\"format\":\"fpd-model\",\"version\":999}\n")?;
    fs::write(folder.join("empty"), "")?;
    fs::File::create(folder.join("huge"))?.set_len(1 << 40)?;
    symlink("/dev/zero", folder.join("device"))?;
    symlink("loop", folder.join("loop"))?;
    Command::new("mkfifo").arg(folder.join("fifo")).run()?;
    fs::copy(other, folder.join("sound"))?;

    lab.start(&[])?;
    assert_eq!(lab.settle()?.count("model/programs"), 1);
    lab.expect_prefetch("other pause read c", "c")?;
    assert_eq!(lab.settle()?.count("model/bad_models"), 7);
    assert!(lab.daemon().log().contains("models.d/cut: it is cut off"), "{}", lab.daemon().log());
    Ok(())
}

#[test]
#[ignore = "needs root: run cargo xtask test"]
fn a_model_takes_effect_without_a_restart_and_a_bad_one_is_a_problem_until_it_goes() -> Result<()> {
    let mut lab = trained()?;
    let exported = lab.scratch.join("other.jsonl");
    export(&lab, "other", &exported)?;
    let first = fs::read_to_string(exported)?;
    let second = first.replace(&format!("{:?}", lab.text("c")), &format!("{:?}", lab.text("b")));
    let model = new_machine(&mut lab)?.join("model");
    lab.start(&[])?;
    fs::create_dir(model.parent().unwrap())?;

    // The last is a rollback.
    for (text, file) in [(&first, "c"), (&second, "b"), (&first, "c")] {
        fs::write(&model, text)?;
        let expected = [lab.text("other"), lab.text(file)];
        wait_until("the model", || Ok(lab.explained("other").is_ok_and(|it| it == expected)))?;
    }
    assert!(lab.fpd.client(&["explain"]).read()?.contains("models.d/model"));

    fs::write(&model, "{\"format\":\"fpd-model\",\"version\":3}\n{\"end\":0}\n")?;
    let complains = |status: &Status| status.0["problems"].to_string().contains("model: it has no");
    lab.daemon().status_when("a problem", complains)?;
    assert!(lab.fpd.client(&["status", "--prometheus"]).read()?.contains("fpd_bad_models 1\n"));
    lab.expect_prefetch("other pause read c", "c")?;
    fs::remove_file(&model)?;
    lab.daemon().status_when("its end", |status| status.count("model/bad_models") == 0).map(drop)
}
