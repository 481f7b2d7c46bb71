//! Tests of `seqadj serve` as a long-running service, and the helpers that they share.
//!
//! Most tests compare what the daemon stores or publishes with the records that `replay` gives for the same
//! log.
#![cfg(unix)]

mod alarms;
mod crashes;
mod http;
mod page;
mod settings;
mod storage;
mod transports;

use std::io::Write;
use std::net::TcpStream;
use std::ops::Range;
use std::process::Command;

use serde_json::Value;

use crate::server::{ServerProcess, eventually};
use crate::support::{LEVEL_MODEL, TestFolder, json_lines, readings};
use crate::web::{exchange, mock_http_server, request};

/// Creates a test folder that also holds [`LEVEL_MODEL`] as `level.toml`.
fn level_folder() -> TestFolder {
    let folder = TestFolder::new();
    folder.write("level.toml", LEVEL_MODEL);
    folder
}

/// Generates a log for `level.toml` without any fault.
fn constant_log(times: Range<usize>) -> String {
    readings(times, |_| 0.0)
}

/// Returns the header and the given range of rows of `log`.
fn log_slice(log: &str, rows: Range<usize>) -> String {
    let lines = || log.split_inclusive('\n');
    lines().take(1).chain(lines().take(rows.end + 1).skip(rows.start + 1)).collect()
}

/// Returns the records that `replay` gives for `log`.
fn replayed_records(folder: &TestFolder, model: &str, log: &str) -> Vec<Value> {
    json_lines(&folder.run_with_stdin(log, &format!("replay -m {model} --format jsonl -")).stdout)
}

/// Exports the records from the data folder `data`, with further `flags` for `export`.
fn stored_records(folder: &TestFolder, flags: &str) -> Vec<Value> {
    json_lines(&folder.output(&format!("export --data data --records jsonl {flags}")))
}

/// Asserts that two non-empty lists of records are identical, apart from the stream's name and the source and
/// line of each event.
#[track_caller]
fn assert_same_records(found: &[Value], expected: &[Value]) {
    let comparable = |record: &Value| {
        let mut record = record.clone();
        let strip = |object: &mut Value| {
            object.as_object_mut().unwrap().retain(|key, _| !["stream", "source", "line"].contains(&&**key))
        };
        record["events"].as_array_mut().unwrap().iter_mut().for_each(strip);
        strip(&mut record);
        record.to_string()
    };
    found
        .iter()
        .zip(expected)
        .for_each(|(found, expected)| assert_eq!(comparable(found), comparable(expected)));
    assert_eq!(found.len(), expected.len(), "{} for {}", found.len(), expected.len());
    assert!(!found.is_empty(), "{} for {}", found.len(), expected.len());
}

/// A running daemon and its addresses. Dropping it kills the process, which simulates a crash.
struct TestDaemon {
    server: ServerProcess,
    /// The address of the TCP source.
    tcp: String,
    /// The address of each `--publish` outlet.
    outlets: Vec<String>,
    http: String,
}

impl TestDaemon {
    /// The flags for a TCP source and for HTTP, each on a free port.
    const PORTS: &str = "--listen tcp://127.0.0.1:0 --http 127.0.0.1:0";

    /// Starts `serve` with [`Self::PORTS`] and further `flags`.
    fn start(folder: &TestFolder, flags: &str) -> Self {
        Self::spawn(folder.command(&format!("serve {} {flags}", Self::PORTS)))
    }

    /// Starts `command`, and reads the addresses that the daemon has bound from its log.
    fn spawn(command: Command) -> Self {
        let outlets = command.get_args().filter(|flag| *flag == "--publish").count();
        let server = ServerProcess::start(command);
        let address = |text: &str| server.await_log(text).trim_end_matches(['"', '}']).to_owned();
        let (tcp, outlets) =
            (address("tcp://"), (0..outlets).map(|_| address("publishing at tcp://")).collect());
        Self { tcp, outlets, http: address("http://"), server }
    }

    /// Sends `text` to the TCP source, and returns the open connection.
    fn send(&self, text: &str) -> TcpStream {
        let mut socket = TcpStream::connect(&self.tcp).unwrap();
        socket.write_all(text.as_bytes()).map(|()| socket).unwrap()
    }

    fn request(&self, line: &str, headers: &str, body: &str) -> (u16, String) {
        request(&self.http, line, headers, body)
    }

    /// Sends a GET request, and parses the reply as JSON.
    fn get(&self, route: &str) -> Value {
        serde_json::from_str(&self.request(&format!("GET {route}"), "", "").1).unwrap()
    }

    /// Posts rows, asserts that the request succeeds, and returns the receipt.
    #[track_caller]
    fn post(&self, route: &str, body: &str) -> Value {
        let (status, receipt) = self.request(&format!("POST {route}"), "", body);
        assert_eq!(status, 200, "{receipt}");
        serde_json::from_str(&receipt).unwrap()
    }

    /// Waits until the latest record of `stream` has this time, and returns that record.
    #[track_caller]
    fn await_time(&self, stream: &str, time: impl Into<Value>) -> Value {
        let time = time.into();
        eventually(|| Some(self.get(&format!("/streams/{stream}"))).filter(|record| record["time"] == time))
    }

    /// Returns the value of one metric. `name` includes any labels, but not the prefix `seqadj_`.
    fn metric(&self, name: &str) -> Option<f64> {
        let text = self.request("GET /metrics", "", "").1;
        text.lines().find_map(|line| line.strip_prefix(&format!("seqadj_{name} "))?.parse().ok())
    }

    /// Lists all alarms in order, as formatted by [`alarm_label`].
    fn alarms(&self) -> Vec<String> {
        self.get("/alarms?limit=1000")["alarms"].as_array().unwrap().iter().map(alarm_label).collect()
    }

    fn stop(self) {
        self.server.stop("TERM");
    }
}

/// Formats an alarm as its kind after `+` if it was raised, or `-` if it was cleared, such as `+slip`.
fn alarm_label(alarm: &Value) -> String {
    format!("{}{}", if alarm["raised"] == true { '+' } else { '-' }, alarm["kind"].as_str().unwrap())
}
