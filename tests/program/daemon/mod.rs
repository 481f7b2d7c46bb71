//! `serve` as a daemon.
#![cfg(unix)]

mod alarms;
mod crashes;
mod field;
mod http;
mod page;
mod settings;
mod storage;

use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};
use std::ops::Range;
use std::process::Command;

use serde_json::Value;

use crate::server::{PATIENCE, Server, eventually};
use crate::support::{Folder, json_lines};

const LEVEL: &str = "kind = 'formula'
equations = ['y = x']
parameters.x = { dynamics = 'random-walk', noise = 0.01 }
observed.y.sd = 0.1
";

/// A folder that also has `level.toml`.
fn folder() -> Folder {
    let folder = Folder::new();
    folder.write("level.toml", LEVEL);
    folder
}

/// A log for that model, with a ripple on the `level` at each time.
fn readings(times: Range<usize>, level: impl Fn(usize) -> f64) -> String {
    let row = |time: usize| format!("{time},{:.4}\n", level(time) + 0.1 * (time as f64 * 2.1).sin());
    ["time,y\n".into()].into_iter().chain(times.map(row)).collect()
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

fn exchange(address: &str, request: &str) -> String {
    let (mut socket, mut reply) = (TcpStream::connect(address).unwrap(), Vec::new());
    socket.set_read_timeout(Some(PATIENCE)).unwrap();
    // A refusal may cut it short.
    let _ = socket.write_all(request.as_bytes());
    let _ = socket.read_to_end(&mut reply);
    String::from_utf8(reply).unwrap()
}

/// The head and the body of a request to a mock.
fn read_request(socket: &mut TcpStream) -> Option<(String, String)> {
    let mut head = Vec::new();
    while !head.ends_with(b"\r\n\r\n") {
        let mut byte = [0];
        socket.read_exact(&mut byte).ok()?;
        head.extend(byte);
    }
    let head = String::from_utf8(head).ok()?;
    let length =
        head.to_lowercase().lines().find_map(|line| line.strip_prefix("content-length: ")?.parse().ok());
    let mut body = vec![0; length.unwrap_or(0)];
    socket.read_exact(&mut body).ok()?;
    Some((head, String::from_utf8(body).ok()?))
}

/// Its thread ends with the tests.
fn mock(answer: impl Fn(TcpStream, String, String) + Clone + Send + 'static) -> String {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = listener.local_addr().unwrap().to_string();
    std::thread::spawn(move || {
        for (mut socket, answer) in listener.incoming().flatten().zip(std::iter::repeat(answer)) {
            std::thread::spawn(move || {
                read_request(&mut socket).map(|(head, body)| answer(socket, head, body))
            });
        }
    });
    address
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

    /// The status and the body. `line` is such as `GET /healthz`, and each header ends its line.
    fn request(&self, line: &str, headers: &str, body: &str) -> (u16, String) {
        let reply = exchange(
            &self.http,
            &format!("{line} HTTP/1.0\r\n{headers}Content-Length: {}\r\n\r\n{body}", body.len()),
        );
        let (head, body) = reply.split_once("\r\n\r\n").expect(line);
        (head[9..12].parse().unwrap(), body.into())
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
