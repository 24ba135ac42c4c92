//! The `--ready` options, with a gunicorn service that listens before its worker has loaded.

use std::fs;
use std::net::TcpListener;
use std::process::{Command, Output};

use serde_json::Value;

use crate::lab::{Lab, MIB, Result, json_lines, refusal};

/// The first request after it has loaded is turned away, as by a server that is warming up.
const SERVICE: &str = r#"
import time
time.sleep(0.3)
weights = open("weights", "rb").read()
statuses = iter(["503 Not yet"])

def app(environ, respond):
    respond(next(statuses, "200 OK") if environ["PATH_INFO"] == "/up" else "404 Not found", [])
    return [b"up"]
"#;

pub struct Service {
    pub lab: Lab,
    port: u16,
}

impl Service {
    pub fn new() -> Result<Self> {
        let lab = Lab::new()?;
        lab.configure(&[&lab.own_files_only()])?;
        lab.file("weights", 16 * MIB)?;
        fs::write(lab.path("service.py"), SERVICE)?;
        Ok(Self { lab, port: TcpListener::bind("127.0.0.1:0")?.local_addr()?.port() })
    }

    pub fn url(&self, path: &str) -> String {
        format!("http://127.0.0.1:{}{path}", self.port)
    }

    /// `fpd ARGS -- gunicorn …`. The shell reads a file of the lab, so that there is one to learn.
    pub fn fpd(&self, args: &[&str]) -> Command {
        let mut command = self.lab.fpd.command(args);
        let serve = format!("exec /usr/bin/gunicorn -b 127.0.0.1:{} service:app", self.port);
        command.arg("--config").arg(self.lab.fpd.config()).current_dir(self.lab.path(""));
        command.args(["--", "sh", "-c", &format!("./app read app; {serve}")]);
        command
    }
}

/// Standard output and standard error, of a command that succeeds.
fn streams(command: &mut Command) -> Result<(String, String)> {
    let Output { status, stdout, stderr } = command.output()?;
    let stderr = String::from_utf8(stderr)?;
    anyhow::ensure!(status.success(), "{command:?}: {status}\n{stderr}");
    Ok((String::from_utf8(stdout)?, stderr))
}

#[test]
#[ignore = "needs root: run cargo xtask test"]
fn a_trial_up_to_the_port_warns_of_the_loading_that_one_up_to_the_answer_includes() -> Result<()> {
    let service = Service::new()?;
    let trial = |option, value: &str| -> Result<(Value, String)> {
        let command = &mut service.fpd(&["try", "--json", "--rounds", "1", option, value]);
        let (json, warnings) = streams(command)?;
        Ok((serde_json::from_str(&json)?, warnings))
    };

    let (outcome, warnings) = trial("--ready-port", &service.port.to_string())?;
    assert!(outcome["read_after_ready_bytes"].as_u64() >= Some(16 * MIB), "{outcome}");
    assert!(warnings.contains("called ready") && warnings.contains("--ready-http"), "{warnings}");

    let (outcome, warnings) = trial("--ready-http", &service.url("/up"))?;
    assert!(outcome["used_bytes"].as_u64() >= Some(16 * MIB), "{outcome}");
    assert!(outcome["warm_ms"].as_f64() >= Some(300.0), "{outcome}");
    assert!(!warnings.contains("called ready"), "{warnings}");
    Ok(())
}

#[test]
#[ignore = "needs root: run cargo xtask test"]
fn a_recording_ends_at_the_answer_and_leaves_out_the_check() -> Result<()> {
    let service = Service::new()?;
    let lab = &service.lab;
    lab.files("checked")?;
    let url = service.url("/up");
    let fetch = format!("./app read checked; curl -fs --noproxy '*' {url}");
    for (option, value) in [("--ready-http", &url), ("--ready-cmd", &fetch)] {
        streams(&mut service.fpd(&["record", "-o", "trace.jsonl", option, value]))?;

        let events = json_lines(&fs::read_to_string(lab.path("trace.jsonl"))?);
        let has = |name| events.iter().any(|event| event["path"] == lab.text(name));
        assert!(has("weights") && !has("checked"), "{option}");
        TcpListener::bind(("127.0.0.1", service.port))?;
    }
    Ok(())
}

#[test]
#[ignore = "needs root: run cargo xtask test"]
fn a_check_that_never_passes_or_passes_beforehand_is_explained() -> Result<()> {
    let lab = Lab::new()?;
    let port = TcpListener::bind("127.0.0.1:0")?.local_addr()?.port();
    let url = format!("http://127.0.0.1:{port}/");
    for (option, value, command, said) in [
        ("--ready-http", &*url, "true", "ended, and did not answer http://127"),
        ("--ready-http", &url, "sleep 100", "Connection refused"),
        ("--ready-cmd", "echo no luck >&2; false", "sleep 100", "exit status: 1: no luck"),
        ("--ready-cmd", "echo $$ > pid; exec sleep 100", "sleep 100", "within 1s"),
        ("--ready-cmd", "true", "sleep 100", "before sleep has started"),
    ] {
        let mut record = lab.fpd.command(&["record", "-o", "trace", "--timeout", "1s"]);
        record.args([option, value, "--"]).args(command.split(' ')).current_dir(lab.path(""));
        let complaint = refusal(&mut record)?;
        assert!(complaint.contains(said), "{complaint}");
    }
    let check = fs::read_to_string(lab.path("pid"))?;
    assert!(!fs::exists(format!("/proc/{}", check.trim()))?, "a check still runs");
    Ok(())
}
