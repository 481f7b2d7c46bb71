//! `serve` as a daemon.
#![cfg(unix)]

mod alarms;
mod crashes;
mod field;
mod http;
mod page;
mod settings;
mod storage;

use std::io::Write;
use std::net::TcpStream;
use std::ops::Range;
use std::process::Command;

use serde_json::Value;

use crate::server::{Server, eventually};
use crate::support::{Folder, LEVEL, json_lines, readings};
use crate::web::{exchange, mock, request};

/// A folder that also has `level.toml`.
fn folder() -> Folder {
    let folder = Folder::new();
    folder.write("level.toml", LEVEL);
    folder
}

fn steady(times: Range<usize>) -> String {
    readings(times, |_| 0.0)
}

/// The header and these rows.
fn part(log: &str, rows: Range<usize>) -> String {
    let lines = || log.split_inclusive('\n');
    lines().take(1).chain(lines().take(rows.end + 1).skip(rows.start + 1)).collect()
}

fn replayed(folder: &Folder, model: &str, log: &str) -> Vec<Value> {
    json_lines(&folder.pipe(log, &format!("replay -m {model} --format jsonl -")).stdout)
}

fn stored(folder: &Folder, more: &str) -> Vec<Value> {
    json_lines(&folder.output(&format!("export --data data --records jsonl {more}")))
}

/// All but the stream's name, and where each event came from.
#[track_caller]
fn assert_same(found: &[Value], expected: &[Value]) {
    let essence = |record: &Value| {
        let mut record = record.clone();
        let strip = |object: &mut Value| {
            object.as_object_mut().unwrap().retain(|key, _| !["stream", "source", "line"].contains(&&**key))
        };
        record["events"].as_array_mut().unwrap().iter_mut().for_each(strip);
        strip(&mut record);
        record.to_string()
    };
    found.iter().zip(expected).for_each(|(found, expected)| assert_eq!(essence(found), essence(expected)));
    assert!(found.len() == expected.len() && !found.is_empty(), "{} for {}", found.len(), expected.len());
}

struct Daemon {
    server: Server,
    tcp: String,
    outlets: Vec<String>,
    http: String,
}

impl Daemon {
    const PORTS: &str = "--listen tcp://127.0.0.1:0 --http 127.0.0.1:0";

    fn start(folder: &Folder, flags: &str) -> Self {
        Self::of(folder.command(&format!("serve {} {flags}", Self::PORTS)))
    }

    fn of(command: Command) -> Self {
        let outlets = command.get_args().filter(|flag| *flag == "--publish").count();
        let server = Server::start(command);
        let address = |text: &str| server.await_log(text).trim_end_matches(['"', '}']).to_owned();
        let (tcp, outlets) =
            (address("tcp://"), (0..outlets).map(|_| address("publishing at tcp://")).collect());
        Self { tcp, outlets, http: address("http://"), server }
    }

    fn send(&self, text: &str) -> TcpStream {
        let mut socket = TcpStream::connect(&self.tcp).unwrap();
        socket.write_all(text.as_bytes()).map(|()| socket).unwrap()
    }

    fn request(&self, line: &str, headers: &str, body: &str) -> (u16, String) {
        request(&self.http, line, headers, body)
    }

    fn get(&self, route: &str) -> Value {
        serde_json::from_str(&self.request(&format!("GET {route}"), "", "").1).unwrap()
    }

    #[track_caller]
    fn post(&self, route: &str, body: &str) -> Value {
        let (status, receipt) = self.request(&format!("POST {route}"), "", body);
        assert_eq!(status, 200, "{receipt}");
        serde_json::from_str(&receipt).unwrap()
    }

    /// Its record, once the stream has come to this time.
    #[track_caller]
    fn reach(&self, stream: &str, time: impl Into<Value>) -> Value {
        let time = time.into();
        eventually(|| Some(self.get(&format!("/streams/{stream}"))).filter(|record| record["time"] == time))
    }

    fn metric(&self, name: &str) -> Option<f64> {
        let text = self.request("GET /metrics", "", "").1;
        text.lines().find_map(|line| line.strip_prefix(&format!("seqadj_{name} "))?.parse().ok())
    }

    fn alarms(&self) -> Vec<String> {
        self.get("/alarms?limit=1000")["alarms"].as_array().unwrap().iter().map(in_short).collect()
    }

    fn stop(self) {
        self.server.stop("TERM");
    }
}

/// Such as "+slip" or "-limit".
fn in_short(alarm: &Value) -> String {
    format!("{}{}", if alarm["raised"] == true { '+' } else { '-' }, alarm["kind"].as_str().unwrap())
}
