//! `fpd status`, for people and for Prometheus.

use std::collections::BTreeMap;
use std::fs;

use xtask::command::Run;
use xtask::lab::wait_until;

use crate::lab::{Lab, MIB, Result, assert_about, is_about};

/// Each sample's name with its labels, and its value.
fn parse_metrics(text: &str) -> BTreeMap<String, f64> {
    let sample = |line: &str| {
        let (name, value) = line.rsplit_once(' ').expect(line);
        (name.to_owned(), value.parse().expect(line))
    };
    text.lines().filter(|line| !line.starts_with("# ")).map(sample).collect()
}

#[test]
#[ignore = "needs root: run cargo xtask test"]
fn status_tells_the_same_story_in_words_in_json_and_in_metrics() -> Result<()> {
    let lab = Lab::running(&[])?;
    lab.files("data")?;
    let _warm = lab.keep_warm("app")?;
    lab.expect_learned("app pause read data", "data")?;

    let status =
        lab.daemon().status_when("a helped launch", |it| it.count("launches_helped") == 1)?;
    assert_about(status.count("useful_bytes"), MIB);
    assert_eq!(status.count("lost_events"), 0);
    assert!(status.count("correct_predictions") > 0 && status.count("resident_bytes") > MIB);

    let metrics = lab.fpd.client(&["status", "--prometheus"]).read()?;
    assert!(!metrics.contains(&lab.text("")), "{metrics}");
    let metrics = parse_metrics(&metrics);
    assert_eq!(metrics["fpd_saved_seconds_total"], status.0["saved_seconds"]);
    let counters = "events lost_events predictions launches_helped
                    prefetched_bytes useful_bytes wasted_bytes unobserved_bytes";
    for counter in counters.split_whitespace() {
        assert_eq!(metrics[&format!("fpd_{counter}_total")], status.count(counter) as f64);
    }

    let text = lab.fpd.client(&["status", "--predictors"]).read()?;
    let hooks = ["open_hook", "page_hook"].map(|hook| status.0[hook].as_str().unwrap());
    let words = ["0 lost", "used 1.0 MiB", "context", "pulns:2", "CPU", "resident", "app"];
    for word in words.into_iter().chain(hooks) {
        assert!(text.contains(word), "no {word} in\n{text}");
    }
    let plain = lab.fpd.client(&["status"]).read()?;
    assert!(plain.starts_with("Helped      1 launch, saving an estimated "), "{plain}");
    assert!(!plain.contains("pulns") && !plain.contains("of a core"), "{plain}");
    Ok(())
}

#[test]
#[ignore = "needs root: run cargo xtask test"]
fn the_time_saved_outlives_a_restart_in_all_and_by_job() -> Result<()> {
    let mut lab = Lab::running(&[])?;
    lab.files("data")?;
    let _warm = lab.keep_warm("app")?;
    lab.expect_learned("app pause read data", "data")?;
    let before =
        lab.daemon().status_when("a helped launch", |it| it.count("launches_helped") == 1)?;

    lab.start(&[])?;

    let after = lab.settle()?;
    assert_eq!((after.count("launches_helped"), after.count("lifetime/launches_helped")), (0, 1));
    let saved = before.0["saved_seconds"].as_f64().unwrap();
    for lifetime in [&after.0["lifetime"], &after.0["jobs"][0]["lifetime"]] {
        assert!((lifetime["saved_seconds"].as_f64().unwrap() - saved).abs() < 1e-6, "{after:?}");
    }
    Ok(())
}

#[test]
#[ignore = "needs root: run cargo xtask test"]
fn the_textfile_follows_the_counters() -> Result<()> {
    let mut lab = Lab::new()?;
    let file = lab.scratch.join("fpd.prom");
    lab.configure(&[&format!("metrics.textfile = {file:?}"), "metrics.every = '1s'"])?;
    lab.start(&[])?;
    lab.files("data")?;

    lab.expect_learned("app pause read data", "data")?;

    wait_until("the textfile", || {
        let metrics = parse_metrics(&fs::read_to_string(&file).unwrap_or_default());
        Ok(metrics.get("fpd_useful_bytes_total").is_some_and(|&bytes| is_about(bytes as u64, MIB)))
    })
}

#[test]
#[ignore = "needs root: run cargo xtask test"]
fn the_daemon_has_no_socket_but_local_ones() -> Result<()> {
    let lab = Lab::running(&[])?;
    let local = fs::read_to_string("/proc/net/unix")?;
    let links = fs::read_dir(format!("/proc/{}/fd", lab.daemon().pid()))?.flatten();
    let links: Vec<_> = links.filter_map(|link| fs::read_link(link.path()).ok()).collect();
    let sockets: Vec<_> = links
        .iter()
        .filter_map(|link| link.to_str()?.strip_prefix("socket:[")?.strip_suffix(']'))
        .collect();
    assert!(!sockets.is_empty());
    for inode in sockets {
        assert!(local.split_whitespace().any(|word| word == inode), "socket {inode}");
    }
    Ok(())
}
