//! Models that containers carry in their own `/usr/share/fpd/models.d`.

use std::fs;
use std::os::unix::fs::symlink;
use std::process::Command;

use xtask::command::Run;
use xtask::lab::workload::{self, Paused};
use xtask::lab::{Confine, Mount, Podman, SlowFile, Speed, cache, wait_until};

use crate::lab::{ALICE, BOB, Lab, MIB, Result, refusal};

const MODELS: &str = "usr/share/fpd/models.d";
const MODEL: &str = "usr/share/fpd/models.d/app.fpd.zst";

/// The program `/server` in the lab's folder `image`.
fn container(lab: &Lab, image: &str, uid: u32) -> Command {
    let mut command = Command::new("/server");
    command.env("STEPS", "pause read /data");
    command.in_cgroup(&lab.scope).in_root(&lab.path(image)).as_user(uid);
    command
}

/// Restarts the daemon with nothing learned.
fn new_host(lab: &mut Lab) -> Result<()> {
    lab.stop()?;
    fs::remove_dir_all(lab.fpd.state())?;
    lab.start(&[])
}

/// With the images `with` and `without`, of which the first carries a model, on a new host.
fn two_images() -> Result<Lab> {
    let mut lab = Lab::running(&[])?;
    for image in ["with", "without"] {
        lab.program(format!("{image}/server"))?;
        lab.files(&format!("{image}/data"))?;
        fs::create_dir_all(lab.path(image).join(MODELS))?;
    }
    lab.evict("with/data")?;
    lab.run(|| container(&lab, "with", 0))?;
    let mut export = lab.fpd.model_command(&["export", "--for-image", "--program=server"]);
    export.arg("-o").arg(lab.path("with").join(MODEL)).read()?;
    new_host(&mut lab)?;
    Ok(lab)
}

#[test]
#[ignore = "needs root: run cargo xtask test"]
fn an_images_model_helps_its_first_start_as_any_user_and_no_other_root() -> Result<()> {
    let lab = two_images()?;
    lab.evict("with/data without/data")?;

    let _first = lab.hold(|| container(&lab, "with", ALICE))?;
    let _other = lab.hold(|| container(&lab, "without", ALICE))?;

    lab.expect_cached("with/data")?;
    assert_eq!(lab.cached("without/data")?, 0);
    let explained = lab.fpd.client(&["explain", "--json"]).read()?;
    assert!(!explained.contains("/data"), "{explained}");
    Ok(())
}

#[test]
#[ignore = "needs root: run cargo xtask test"]
fn an_images_model_is_read_with_the_containers_rights_and_grants_none() -> Result<()> {
    let mut lab = two_images()?;
    lab.restrict(&format!("with/{MODEL}"), BOB, 0o600)?;
    assert_eq!(lab.prefetched(|| container(&lab, "with", ALICE), "with/data")?, 0);
    assert!(lab.daemon().log().contains("may not read"), "{}", lab.daemon().log());

    new_host(&mut lab)?;
    lab.restrict("with/data", 0, 0o600)?;
    assert_eq!(lab.prefetched(|| container(&lab, "with", BOB), "with/data")?, 0);

    new_host(&mut lab)?;
    lab.restrict("with/data", BOB, 0o600)?;
    lab.expect_prefetch(|| container(&lab, "with", BOB), "with/data")
}

#[test]
#[ignore = "needs root: run cargo xtask test"]
fn an_images_model_is_never_a_symlink_or_a_fifo_and_bad_files_spoil_no_good_one() -> Result<()> {
    let lab = two_images()?;
    for image in ["with", "without"] {
        let folder = lab.path(image).join(MODELS);
        symlink(lab.path("with").join(MODEL), folder.join("0-link"))?;
        Command::new("mkfifo").arg(folder.join("1-fifo")).run()?;
        fs::File::create(folder.join("2-huge"))?.set_len(1 << 40)?;
        fs::write(folder.join("3-garbage"), b"\x28\xb5\x2f\xfd garbage")?;
    }
    assert_eq!(lab.prefetched(|| container(&lab, "without", 0), "without/data")?, 0);
    lab.expect_prefetch(|| container(&lab, "with", ALICE), "with/data")
}

#[test]
#[ignore = "needs root: run cargo xtask test"]
fn an_images_model_on_fuse_needs_its_opt_in_and_a_hung_one_delays_nobody_else() -> Result<()> {
    let mut lab = two_images()?;
    // The second image gets the model too, as a file that a FUSE server holds.
    let source = lab.path("with").join(MODEL);
    let slow = SlowFile::mount(&source, &lab.scratch.join("fuse"), Speed::ONE_MILLISECOND)?;
    let served = slow.path().to_owned();
    fs::write(lab.path("without").join(MODEL), "")?;
    let _model = Mount::bind(&served, &lab.path("without").join(MODEL))?;
    assert_eq!(lab.prefetched(|| container(&lab, "without", 0), "without/data")?, 0);
    lab.configure(&[&format!("include.mounts = ['/{MODEL}']")])?;
    new_host(&mut lab)?;
    lab.expect_prefetch(|| container(&lab, "without", 0), "without/data")?;

    new_host(&mut lab)?;
    lab.evict("with/data")?;
    cache::evict(&served)?;
    let hang = slow.hang();
    let stuck = (0..20).map(|number| {
        // Twenty launches of one program would be routine, and not be searched.
        lab.program(format!("without/{number}"))?;
        let mut command = Command::new(format!("/{number}"));
        Paused::start(command.arg("pause").in_cgroup(&lab.scope).in_root(&lab.path("without")))
    });
    let _stuck = stuck.collect::<Result<Vec<_>>>()?;
    wait_until("the daemon to reach the server", || Ok(slow.is_stuck()))?;
    let _other = Paused::start(&mut container(&lab, "with", 0))?;
    lab.expect_cached("with/data")?;

    let mut daemon = lab.take_daemon();
    let exit = daemon.end(rustix::process::Signal::TERM);
    drop(hang);
    assert!(exit?.success(), "{}", daemon.log());
    Ok(())
}

#[test]
#[ignore = "needs root: run cargo xtask test"]
fn an_export_for_an_image_holds_neither_the_hosts_jobs_nor_another_users() -> Result<()> {
    let lab = two_images()?;
    let export = |program: &str| {
        lab.fpd.model_command(&["export", "--for-image", "-o", "-", "--program", program])
    };
    lab.program("server")?;
    lab.files("of-the-host")?;
    lab.run("server read of-the-host")?;
    assert!(refusal(&mut export("server"))?.contains("not run in a container"));

    lab.run(|| container(&lab, "without", ALICE))?;
    let exported = export("server").read()?;
    assert!(exported.contains("/data") && !exported.contains("of-the-host"), "{exported}");
    assert!(!exported.contains(&format!("\"uid\":{ALICE}")), "{exported}");

    lab.run(|| container(&lab, "without", BOB))?;
    assert!(refusal(&mut export("server"))?.contains("several users"));
    Ok(())
}

/// The lines of the page's `sh` blocks.
fn documented_commands() -> impl Iterator<Item = &'static str> {
    let blocks = include_str!("../../../docs/guides/image-models.md").split("```sh\n").skip(1);
    let lines = blocks.flat_map(|block| block.split("```").next().unwrap_or_default().lines());
    lines.map(str::trim).filter(|line| !line.is_empty())
}

#[test]
#[ignore = "needs root: run cargo xtask test"]
fn podman_the_page_on_image_models_leads_from_a_dockerfile_to_a_prefetched_first_start()
-> Result<()> {
    let mut lab = Lab::new()?;
    let folder = lab.path("project");
    workload::install(&folder.join("server"))?;
    lab.file("project/data", MIB)?;
    let dockerfile = r#"FROM scratch
COPY server data /
USER 1000
ENV STEPS="pause read /data"
ENTRYPOINT ["/server"]
"#;
    fs::write(folder.join("Dockerfile"), dockerfile)?;
    let podman = Podman::new(&lab.scratch, &lab.scope, &lab.path("storage"), ALICE)?;
    lab.start(&[])?;

    // The lab's podman and daemon stand where the machine's would.
    for line in documented_commands() {
        let words: Vec<&str> = line.split(' ').collect();
        let mut command = match words[..] {
            ["podman", "run", "--rm", ref rest @ ..] => podman.run(rest),
            ["podman", ref rest @ .., "."] => {
                podman.command(&[rest, &[&lab.text("project")]].concat())
            }
            ["sudo", "fpd", "model", ref rest @ ..] => lab.fpd.model_command(rest),
            _ => {
                let mut shell = Command::new("sh");
                shell.args(["-ec", line]);
                shell
            }
        };
        command.current_dir(&folder).read()?;
        lab.settle()?;
    }

    new_host(&mut lab)?;
    Command::new("sync").arg("--file-system").arg(&folder).run()?;
    let layers = podman.layers("localhost/app")?;
    let data = layers.iter().map(|layer| layer.join("data")).find(|it| it.exists()).unwrap();
    lab.expect_prefetch(|| podman.run(&["--interactive", "localhost/app"]), data)
}
