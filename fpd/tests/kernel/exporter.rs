//! `fpd exporter`, on the loopback device.

use std::io::{Read, Write};
use std::net::TcpStream;

use rustix::process::Signal;
use xtask::lab::{Background, Confine, wait_for, wait_until};

use crate::lab::{ALICE, Lab, Result};

/// An exporter without privileges, and its address.
fn exporter(lab: &Lab) -> Result<(Background, String)> {
    let mut command = lab.fpd.client(&["exporter", "--listen", "127.0.0.1:0"]);
    let exporter = Background::start(command.as_user(ALICE), &lab.scratch.join("exporter.log"))?;
    let address = wait_for("the exporter to listen", || {
        let log = exporter.log();
        let address = log.strip_prefix("Serving http://").and_then(|it| it.split_once("/metrics"));
        Ok(address.map(|(address, _)| address.to_owned()))
    })?;
    Ok((exporter, address))
}

fn ask(address: &str, request: &str) -> Result<String> {
    let (mut stream, mut answer) = (TcpStream::connect(address)?, String::new());
    // A refusal can come as a reset.
    let _ = stream.write_all(request.as_bytes()).and_then(|()| stream.read_to_string(&mut answer));
    Ok(answer)
}

const SCRAPE: &str = "GET /metrics HTTP/1.1\r\nHost: fpd\r\n\r\n";

#[test]
#[ignore = "needs root: run cargo xtask test"]
fn the_exporter_serves_the_metrics_while_a_daemon_runs_and_says_when_none_does() -> Result<()> {
    let mut lab = Lab::new()?;
    let (mut exporter, address) = exporter(&lab)?;
    assert!(ask(&address, SCRAPE)?.starts_with("HTTP/1.1 503 "));

    lab.start(&[])?;
    let answer = ask(&address, SCRAPE)?;
    let (head, body) = answer.split_once("\r\n\r\n").unwrap();
    assert!(head.starts_with("HTTP/1.1 200 ") && body.contains("\nfpd_events_total "), "{answer}");
    assert!(head.contains(&format!("Content-Length: {}\r", body.len())), "{head}");
    assert!(ask(&address, "HEAD /metrics?a=b HTTP/1.0\n\n")?.ends_with("close\r\n\r\n"));
    assert!(exporter.end(Signal::TERM)?.success());
    Ok(())
}

#[test]
#[ignore = "needs root: run cargo xtask test"]
fn bad_and_silent_clients_do_not_stop_the_exporter() -> Result<()> {
    let lab = Lab::running(&[])?;
    let (_exporter, address) = exporter(&lab)?;
    for (request, status) in [
        ("GET / HTTP/1.1\r\n\r\n", "404"),
        ("DELETE /metrics HTTP/1.1\r\n\r\n", "405"),
        ("\x16\x03\x01 hello\r\n\r\n", "400"),
    ] {
        assert!(ask(&address, request)?.starts_with(&format!("HTTP/1.1 {status} ")), "{request}");
    }
    let long = format!("GET /metrics HTTP/1.1\r\nCookie: {}\r\n\r\n", "x".repeat(10_000));
    assert!(!ask(&address, &long)?.contains("fpd_events_total"));

    let _silent = (0..100).map(|_| TcpStream::connect(&address)).collect::<Result<Vec<_>, _>>()?;
    wait_until("a scrape to succeed", || Ok(ask(&address, SCRAPE)?.starts_with("HTTP/1.1 200 ")))
}

#[test]
#[ignore = "needs root: run cargo xtask test"]
fn every_metric_in_the_alerts_and_the_dashboard_exists() -> Result<()> {
    let mut lab = Lab::new()?;
    lab.start(&[])?;
    let (_exporter, address) = exporter(&lab)?;
    let metrics = ask(&address, SCRAPE)?;

    let queried: Vec<_> = xtask::dist::kubernetes::queried_metrics().collect();

    assert!(queried.contains(&"fpd_problems") && queried.contains(&"fpd_info"), "{queried:?}");
    // A metric with labels has no line until it has a sample, so its definition must do.
    let source = include_str!("../../src/daemon/output/metrics.rs");
    for name in queried {
        let is_served = metrics.contains(&format!("# TYPE {name} "));
        let is_defined = source.contains(&format!("\"{}\",", &name["fpd_".len()..]));
        assert!(is_served || is_defined, "no {name} in:\n{metrics}");
    }
    Ok(())
}
