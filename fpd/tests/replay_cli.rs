//! `fpd replay` and `fpd convert`, as a user runs them.

use std::fs;
use std::io::{BufWriter, Write};
use std::path::Path;
use std::process::{Command, Stdio};

use serde_json::{Value, json};

struct Outcome {
    status: i32,
    out: String,
    err: String,
}

fn command(folder: &Path, arguments: &str) -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_fpd"));
    command.args(arguments.split(' ')).current_dir(folder);
    command
}

/// A folder whose `t.jsonl` has this program open two files in turn. It is also standard input.
struct Sandbox(tempfile::TempDir);

impl Sandbox {
    fn new(program: &str) -> Self {
        let sandbox = Self(tempfile::tempdir().unwrap());
        let opens = ["/a", "/b"]
            .repeat(5)
            .into_iter()
            .map(|path| json!({"op": "open", "pid": 1, "path": path}));
        let events = [json!({"op": "exec", "pid": 1, "path": program})].into_iter().chain(opens);
        fs::write(
            sandbox.0.path().join("t.jsonl"),
            events.map(|event| format!("{event}\n")).collect::<String>(),
        )
        .unwrap();
        sandbox
    }

    fn fpd(&self, arguments: &str) -> Outcome {
        let input = fs::File::open(self.0.path().join("t.jsonl")).unwrap();
        let output = command(self.0.path(), arguments).stdin(input).output().unwrap();
        let text = |bytes| String::from_utf8(bytes).unwrap();
        Outcome {
            status: output.status.code().unwrap(),
            out: text(output.stdout),
            err: text(output.stderr),
        }
    }

    fn json(&self, arguments: &str) -> Value {
        let Outcome { status, out, err } = self.fpd(&format!("replay --json {arguments}"));
        assert_eq!((status, err.as_str()), (0, ""));
        serde_json::from_str(&out).unwrap()
    }

    fn read(&self, name: &str) -> String {
        fs::read_to_string(self.0.path().join(name)).unwrap()
    }
}

#[test]
fn json_has_one_entry_for_each_predictor_in_their_order() {
    let report = Sandbox::new("/p").json("- --predictor pulns:2 --predictor noah:1,pulns:2");
    let keys = ["spec", "references", "predictions", "correct", "incorrect", "files_predicted"];
    let entries: Vec<_> = report["predictors"]
        .as_array()
        .unwrap()
        .iter()
        .map(|entry| keys.map(|key| &entry[key]))
        .collect();
    let pulns = json!(["pulns:2", 11, 7, 7, 0, 7]);
    assert_eq!(json!(entries), json!([pulns, ["noah:1", 11, 5, 5, 0, 5], pulns]));
}

#[test]
fn without_options_it_prints_a_table_and_names_the_best() {
    let out = Sandbox::new("/p").fpd("replay t.jsonl").out;
    assert!(
        out.starts_with("t.jsonl (JSON Lines): 11 references to 3 files by 1 process\n"),
        "{out}"
    );
    assert!(out.contains("Best with one file at a time: ") && out.contains("\ncomposite-pu "));
    assert!(out.lines().all(|line| line.chars().count() <= 80), "{out}");
}

#[test]
fn a_converted_trace_replays_alike() {
    let sandbox = Sandbox::new("/p");
    assert_eq!(sandbox.fpd("convert - -o t.fpd").status, 0);
    assert_eq!(sandbox.fpd("convert t.fpd -o back.jsonl").status, 0);
    assert_eq!(sandbox.fpd("convert t.fpd -o - --jsonl").out, sandbox.read("back.jsonl"));
    for name in ["t.fpd", "back.jsonl"] {
        assert_eq!(sandbox.json(name)["predictors"], sandbox.json("t.jsonl")["predictors"]);
    }
}

#[test]
fn every_study_comes_as_json_and_as_csv() {
    let sandbox = Sandbox::new("/p");
    let report = sandbox.json("t.jsonl --all");
    for table in ["predictors", "cache", "successors", "lists", "sweeps", "programs"] {
        let study = if table == "predictors" { String::new() } else { format!(" --study {table}") };
        let out = sandbox.fpd(&format!("replay t.jsonl --csv{study}")).out;
        let mut csv = csv::Reader::from_reader(out.as_bytes());
        assert!(
            csv.headers().unwrap().iter().all(|key| report[table][0].get(key).is_some()),
            "{out}"
        );
        assert_eq!(
            csv.records().map(Result::unwrap).count(),
            report[table].as_array().unwrap().len()
        );
    }
}

#[test]
fn a_programs_name_stays_text_in_every_output() {
    let sandbox = Sandbox::new("=1+1,\"<script>\x1b[2J");
    let text = sandbox.fpd("replay t.jsonl --study programs --html page.html").out;
    assert!(text.contains("<script>\\x1b[2J") && !text.contains("Sweeps"));
    assert!(
        sandbox.fpd("replay t.jsonl --study programs --csv").out.contains("\n\"'=1+1,\"\"<script>")
    );
    let page = sandbox.read("page.html");
    assert!(
        page.contains("&lt;script&gt;") && !page.contains("<script") && !page.contains(" src=")
    );
    assert_eq!(page.matches("<svg").count(), 9);
}

#[test]
fn a_trace_of_one_reference_has_every_output() {
    let sandbox = Sandbox::new("/p");
    fs::write(sandbox.0.path().join("one"), "open(\"/a\", O_RDONLY) = 3\n").unwrap();
    let Outcome { status, out, .. } = sandbox.fpd("replay one --all --html page.html");
    assert!(status == 0 && !(out + &sandbox.read("page.html")).contains("NaN"));
}

#[test]
fn failures_say_why_and_lose_nothing() {
    let sandbox = Sandbox::new("/p");
    let before = sandbox.read("t.jsonl");
    for (name, text) in
        [("empty", ""), ("prose", "hello\n"), ("exits", "{\"op\":\"exit\",\"pid\":1}\n")]
    {
        fs::write(sandbox.0.path().join(name), text).unwrap();
    }
    for (arguments, status, message) in [
        ("replay missing", 1, "cannot read missing: No such file"),
        ("replay empty", 1, "the trace is empty"),
        ("replay prose", 1, "unknown trace format"),
        ("replay exits", 1, "no successful open or exec"),
        ("replay .", 1, "strace -ff"),
        ("replay t.jsonl --predictor noah", 2, "it takes one number"),
        ("replay t.jsonl --alpha NaN", 2, "from 0 to 100"),
        ("replay t.jsonl --csv --study cache,lists", 2, "one table"),
        ("replay t.jsonl --html ./t.jsonl", 1, "the trace itself"),
        ("convert - -o t.jsonl", 1, "the trace itself"),
        ("convert prose -o t.jsonl", 1, "unknown trace format"),
        ("convert t.jsonl -o /dev/full", 1, "No space left"),
    ] {
        let outcome = sandbox.fpd(arguments);
        assert_eq!((outcome.status, outcome.out.as_str()), (status, ""), "{arguments}");
        assert!(outcome.err.contains(message), "{arguments}: {}", outcome.err);
    }
    assert_eq!(sandbox.read("t.jsonl"), before);
}

#[test]
fn a_cut_off_trace_is_scored_with_a_warning() {
    let sandbox = Sandbox::new("/p");
    fs::write(sandbox.0.path().join("cut"), sandbox.read("t.jsonl").trim_end_matches(['}', '\n']))
        .unwrap();
    let Outcome { status, out, err } = sandbox.fpd("replay cut");
    assert!(
        status == 0
            && out.contains("10 references")
            && err.contains("warning: cut: the trace is cut off")
    );
}

#[test]
fn ten_times_the_events_take_no_more_memory() {
    let arguments = "replay - --predictor pulns:2,context --study cache,successors,programs";
    let mut fpd = command(".".as_ref(), arguments)
        .stdin(Stdio::piped())
        .stdout(Stdio::null())
        .spawn()
        .unwrap();
    let mut input = BufWriter::new(fpd.stdin.take().unwrap());
    let mut memory_after = |processes: std::ops::Range<u32>| {
        for pid in processes {
            for file in 0..4 {
                writeln!(
                    input,
                    r#"{{"op":"open","pid":{pid},"comm":"p","path":"/{}"}}"#,
                    pid % 50 + file
                )
                .unwrap();
            }
            writeln!(input, r#"{{"op":"exit","pid":{pid}}}"#).unwrap();
        }
        input.flush().unwrap();
        procfs::process::Process::new(fpd.id() as i32).unwrap().status().unwrap().rssanon.unwrap()
    };
    let (short, long) = (memory_after(0..2000), memory_after(2000..20_000));
    drop(input);
    assert!(fpd.wait().unwrap().success());
    assert!(long <= short + 128, "{short} KiB, then {long} KiB");
}

#[test]
fn a_trace_that_outgrows_the_memory_gets_an_error_and_no_abort() {
    let script = r#"seq -f '{"op":"open","pid":1,"comm":"p","path":"/%.0f"}' 30000000 |
        (ulimit -d 24000; exec "$0" replay -)"#;
    let output =
        Command::new("sh").args(["-c", script, env!("CARGO_BIN_EXE_fpd")]).output().unwrap();
    let complaint = String::from_utf8_lossy(&output.stderr);
    assert_eq!(output.status.code(), Some(1), "{complaint}");
    assert!(complaint.contains("out of memory after"), "{complaint}");
}

#[test]
fn the_page_spells_out_its_predictors() {
    let page = Sandbox::new("/p").fpd("replay t.jsonl --html -").out;
    for title in ["Last Successor", "Recent Popularity", "User-based Last N Successors"] {
        assert!(page.contains(title), "{title}");
    }
}

#[test]
fn escape_codes_in_a_files_own_name_stay_text() {
    let sandbox = Sandbox::new("/p");
    let name = "t\x1b[2J";
    fs::write(sandbox.0.path().join(name), sandbox.read("t.jsonl") + "chatter\n").unwrap();
    for arguments in [
        format!("replay {name}"),
        format!("replay {name}.missing"),
        format!("replay {name} --html {name}"),
        format!("replay t.jsonl --html {name}/page"),
        format!("convert t.jsonl -o {name}/out"),
        format!("config check {name}"),
        format!("config check {name}.missing"),
    ] {
        let Outcome { out, err, .. } = sandbox.fpd(&arguments);
        assert!(
            err.contains("t\\x1b[2J") && !(out + &err).contains('\x1b'),
            "{arguments:?}: {err:?}"
        );
    }
}

#[test]
fn a_disk_adds_times_to_the_json_the_text_and_the_page() {
    let sandbox = Sandbox::new("/bin/<b>");
    let simulation = &sandbox.json("t.jsonl --disk 5ms,250MB/s,3000iops")["simulation"];
    let policies = simulation["policies"].as_array().unwrap();
    let names: Vec<_> = policies.iter().map(|policy| policy["name"].as_str().unwrap()).collect();
    assert_eq!(names, ["lookahead", "next-file", "context", "composite", "pulns:2", "oracle"]);
    let seconds = |value: &Value| value.as_f64().unwrap();
    assert!(seconds(&simulation["warm_seconds"]) < seconds(&policies[0]["seconds"]));
    assert!(seconds(&policies[0]["seconds"]) < seconds(&simulation["cold_seconds"]));
    assert_eq!(policies[0]["read_bytes"], simulation["cold_read_bytes"]);
    assert_eq!(sandbox.json("t.jsonl").get("simulation"), None);

    let Outcome { status, out, .. } = sandbox.fpd("replay - --disk 5ms,250MB/s --html page.html");
    assert!(
        status == 0 && out.contains("penalty removed") && out.contains("has no times"),
        "{out}"
    );
    assert!(sandbox.read("page.html").contains("Time by latency"));
}

#[test]
fn a_model_that_lacks_a_launch_has_its_files_named_as_text() {
    let sandbox = Sandbox::new("/bin/<b>");
    fs::write(sandbox.0.path().join("none"), "not a model").unwrap();
    let Outcome { status, err, .. } = sandbox.fpd("replay t.jsonl --disk 1ms,1GB/s --model none");
    assert!(status == 1 && err.contains("cannot read the model none"), "{err}");
    for wrong in
        ["--model none", "--disk 1ms", "--disk 1ms,1GB/s --decisions", "--disk 1ms,1GB/s --csv"]
    {
        assert_eq!(sandbox.fpd(&format!("replay t.jsonl {wrong}")).status, 2, "{wrong}");
    }

    let other = Sandbox::new("/bin/other");
    let model = sandbox.0.path().join("other.jsonl");
    assert_eq!(other.fpd("model import t.jsonl --state-dir state").status, 0);
    assert_eq!(
        other.fpd(&format!("model export -o {} --state-dir state", model.display())).status,
        0
    );
    let report = sandbox.json("t.jsonl --disk 1ms,1GB/s --model other.jsonl --html page.html");
    let misses = report["simulation"]["model"]["misses"].as_array().unwrap();
    assert!(misses.iter().any(|it| it["path"] == "/bin/<b>" && it["reason"] == "not_in_model"));
    assert!(!sandbox.read("page.html").contains("/bin/<b>"));
}
