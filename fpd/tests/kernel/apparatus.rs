//! What the benchmark's figures rest on.

use xtask::lab::{Cgroup, Switch};

use crate::lab::{Lab, Result};

#[test]
#[ignore = "needs root: run cargo xtask test"]
fn a_switch_alone_decides_whether_a_daemons_probes_run_even_while_it_is_frozen() -> Result<()> {
    let (mut lab, script) = (Lab::new()?, "app opens many 0 1 100");
    lab.numbered("many", 1, 1)?;
    let library = lab.scratch.join("let_go.so");
    Switch::build_library(&library)?;
    lab.fpd = lab.fpd.clone().preloading(&library);
    lab.start(&[])?;
    let mut switch = Switch::take_over(lab.daemon())?;

    for attached in [false, true, false, true] {
        let before = lab.settle()?.count("events");
        Cgroup::freeze(&[lab.daemon().cgroup()])?;
        switch.set(attached)?;
        assert!(lab.command(script).status()?.success());
        lab.daemon().cgroup().thaw()?;

        let events = lab.settle()?.count("events") - before;
        assert!(if attached { events > 100 } else { events == 0 }, "{events}, {attached}");
    }
    Ok(())
}
