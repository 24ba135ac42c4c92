//! Jobs on a real kernel: their arguments, their inputs, and launches of unusual kinds.

use std::fs;
use std::process::Command;

use serde_json::Value;
use xtask::command::Run;

use crate::lab::{Lab, MIB, Result, refusal};

/// The workload with its steps as real arguments.
fn with_arguments(lab: &Lab, arguments: &str) -> Command {
    let mut command = lab.command("app");
    command.args(arguments.split(' '));
    command
}

#[test]
#[ignore = "needs root: run cargo xtask test"]
fn a_password_on_a_command_line_is_kept_nowhere() -> Result<()> {
    const PASSWORD: &str = "correct-horse-battery";
    let mut lab = Lab::new()?;
    lab.files("data")?;
    lab.configure(&["log.level = 'debug'", "log.predictions = true"])?;
    let trace = lab.text(lab.scratch.join("trace.jsonl"));
    lab.start(&["--record", &trace])?;
    let tail = lab.tail(&["--json"], 0)?;
    let arguments = format!("pause read data spawn /bin/true {PASSWORD} --password={PASSWORD}");
    lab.expect_learned(|| with_arguments(&lab, &arguments), "data")?;

    let mut outputs = vec![lab.daemon().log(), tail.log()];
    for args in [&["explain"][..], &["explain", "--json"], &["status", "--json"]] {
        outputs.push(lab.fpd.client(args).read()?);
    }
    lab.stop()?;
    outputs.push(fs::read_to_string(trace)?);
    outputs.push(Command::new("zstdcat").arg(lab.fpd.model()).read()?);

    for output in outputs {
        assert!(output.contains("app") && !output.contains("horse"), "{output}");
    }
    Ok(())
}

#[test]
#[ignore = "needs root: run cargo xtask test"]
fn an_input_is_prefetched_only_for_a_launch_that_names_it_again() -> Result<()> {
    let lab = Lab::running(&[])?;
    lab.files("in-1 in-2 in-3")?;
    let reading = |name: &'static str| {
        let lab = &lab;
        move || with_arguments(lab, &format!("pause read {name}"))
    };
    lab.run(reading("in-1"))?;
    lab.run(reading("in-2"))?;

    lab.evict("in-1 in-2")?;
    lab.hold(reading("in-3"))?.finish()?;
    lab.settle()?;
    assert_eq!(lab.cached("in-1")? + lab.cached("in-2")?, 0);

    lab.expect_prefetch(reading("in-2"), "in-2")
}

#[test]
#[ignore = "needs root: run cargo xtask test"]
fn tiny_reads_and_a_program_in_a_memfd_are_learned_whole_and_so_is_what_a_loader_drops()
-> Result<()> {
    let lab = Lab::running(&[])?;
    lab.file("parsed", 8 * MIB)?;
    lab.files("packed shard")?;
    for program in ["parser", "launcher", "loader"] {
        lab.program(program)?;
    }

    lab.expect_learned("parser pause nibble parsed", "parsed")?;
    lab.expect_learned("launcher memfd-exec app pause read packed", "packed")?;
    lab.expect_learned("loader pause read-and-drop shard", "shard")
}

#[test]
#[ignore = "needs root: run cargo xtask test"]
fn explain_with_no_program_lists_the_jobs_by_name() -> Result<()> {
    let lab = Lab::running(&[])?;
    ["shop.jar", "billing.jar"].iter().try_for_each(|jar| lab.file(jar, 8 * MIB))?;
    for jar in ["shop.jar", "shop.jar", "billing.jar"] {
        lab.run(|| with_arguments(&lab, &format!("read {jar}")))?;
    }

    let listing = lab.fpd.client(&["explain"]).read()?;
    let json = lab.fpd.client(&["explain", "--json", "app billing.jar"]).read()?;

    assert!(listing.contains("app shop.jar") && listing.contains("app billing.jar"), "{listing}");
    let jobs = &serde_json::from_str::<Value>(&json)?["runs"];
    assert!(jobs[0]["name"] == "app billing.jar" && jobs[1].is_null(), "{json}");
    Ok(())
}

#[test]
#[ignore = "needs root: run cargo xtask test"]
fn a_model_that_the_system_fails_to_read_is_not_set_aside() -> Result<()> {
    let lab = Lab::new()?;
    let model = lab.fpd.model();
    fs::create_dir_all(model.with_file_name(""))?;
    // It opens, and then every read fails with EIO.
    std::os::unix::fs::symlink("/proc/self/mem", &model)?;

    let complaint = refusal(&mut lab.fpd.run_command(&lab.scope, &[]))?;

    assert!(complaint.contains("Input/output error") && model.is_symlink(), "{complaint}");
    Ok(())
}
