use std::io::Write;
use std::net::TcpStream;

use serde_json::{Value, json};

use super::{Daemon, assert_same, exchange, folder, part, readings, replayed, steady};
use crate::server::{PATIENCE, eventually, lines};
use crate::support::assert_has;

#[test]
fn history_and_events_are_paged_both_ways_with_and_without_a_folder() {
    let log = readings(0..2600, |time| if time % 100 == 50 { 9.0 } else { 0.0 });
    for flags in ["", "--data data"] {
        let folder = folder();
        let (daemon, expected) = (
            Daemon::start(&folder, &format!("-m level.toml {flags}")),
            replayed(&folder, "level.toml", &log),
        );
        (0..13).for_each(|k| _ = daemon.post("/observations", &part(&log, 200 * k..200 * (k + 1))));
        daemon.reach("default", 2599);
        let all = |what: &str, key: &str, (way, end): (&str, &str), limit: usize| {
            let (mut pages, mut from) = (Vec::new(), json!(if way == "after" { 0 } else { u64::MAX }));
            while !from.is_null() {
                let page = daemon.get(&format!("/streams/default/{what}?{way}={from}&limit={limit}"));
                pages.insert(
                    if way == "after" { pages.len() } else { 0 },
                    page[key].as_array().unwrap().clone(),
                );
                from = page[end].clone();
            }
            pages.concat()
        };
        for way in [("after", "last"), ("before", "first")] {
            assert_same(&all("history", "records", way, 333), &expected);
            let times =
                all("events", "events", way, 7).into_iter().map(|event| event["time"].as_u64().unwrap());
            assert!(times.eq((50..2600).step_by(100)));
        }
        let ends = |query: &str| {
            let page = daemon.get(&format!("/streams/default/history{query}"));
            [page["first"].as_u64(), page["last"].as_u64()]
        };
        assert_eq!(
            [ends(""), ends("?from=1234.5&limit=2")],
            [[Some(2501), Some(2600)], [Some(1236), Some(1237)]]
        );
        assert_eq!(
            [ends("?from=1e9"), ends("?after=18446744073709551615"), ends("?before=0")],
            [[None; 2]; 3]
        );
        for (route, status) in [
            ("/streams/other/history", 404),
            ("/streams/default/history?from=soon", 400),
            ("/events?page=2", 400),
        ] {
            assert_eq!(daemon.request(&format!("GET {route}"), "", "").0, status);
        }
    }
}

#[test]
fn a_post_tells_what_became_of_its_rows() {
    let folder = folder();
    let daemon = Daemon::start(&folder, "-m level.toml");
    let receipt = daemon.post("/observations", "time,y\n1,0.5\n1,0.5\n2,high\n3,0.5");
    let problem = "POST:4: column \"y\": \"high\" is not a number; row skipped";
    assert_eq!(receipt, json!({ "stored": 2, "repeated": 1, "refused": 1, "problems": [problem] }));
    daemon.post("/streams/late/observations?scale=-0.5", "{\"time\": 7, \"y\": 1}");
    daemon.reach("late", 6.5);
    for (route, body, status) in
        [("/observations", "a,b\n1,2\n", 400), ("/streams/%2E%2E/observations", "time,y\n1,2\n", 422)]
    {
        assert_eq!(daemon.request(&format!("POST {route}"), "", body).0, status);
    }
    assert_has(
        &exchange(&daemon.http, "POST /observations HTTP/1.0\r\nContent-Length: 99000000\r\n\r\n"),
        " 413 ",
    );
}

#[test]
fn a_name_is_no_path_markup_or_sql() {
    let folder = folder();
    let (daemon, name) =
        (Daemon::start(&folder, "-m level.toml --data data"), "../<b>\"'; DROP TABLE streams;--\\ é");
    daemon.post("/observations", &json!({ "stream": name, "time": 1, "y": 2 }).to_string());
    let encoded = String::from_iter(name.bytes().map(|byte| format!("%{byte:02X}")));
    assert_eq!(daemon.reach(&encoded, 1)["stream"], name);
    assert_eq!(daemon.get(&format!("/streams/{encoded}/history"))["last"], 1);
    assert_eq!(daemon.metric(r#"epochs_total{stream="../<b>\"'; DROP TABLE streams;--\\ é"}"#), Some(1.0));
    let files = std::fs::read_dir(folder.path("data"))
        .unwrap()
        .map(|file| file.unwrap().file_name().into_string().unwrap());
    assert!(files.into_iter().all(|file| file == "lock" || file.starts_with("seqadj.db")));
}

#[test]
fn the_metrics_count_what_happened() {
    let folder = folder();
    let daemon = Daemon::start(&folder, "-m level.toml");
    let log = readings(0..50, |time| if time == 20 { 9.0 } else { 0.0 });
    daemon.post("/observations", &format!("{log}50,x\n{}", part(&log, 3..5)));
    let last = daemon.reach("default", 49);
    for (name, value) in [
        ("epochs_total", 50.0),
        ("rejected_total", 1.0),
        ("repeated_rows_total", 2.0),
        ("test_statistic", last["overall_test"]["statistic"].as_f64().unwrap()),
    ] {
        assert_eq!(daemon.metric(&format!("{name}{{stream=\"default\"}}")), Some(value), "{name}");
    }
    let figures = ["rows_total", "bad_rows_total", "lag_seconds_bucket{le=\"+Inf\"}", "healthy"]
        .map(|name| daemon.metric(name));
    assert_eq!(figures, [52.0, 1.0, 52.0, 1.0].map(Some));
}

#[test]
fn the_live_feed_has_one_streams_records_events_and_alarms() {
    let folder = folder();
    let daemon = Daemon::start(&folder, "-m level.toml");
    let mut socket = TcpStream::connect(&daemon.http).unwrap();
    socket.write_all(b"GET /streams/a/live HTTP/1.0\r\n\r\n").unwrap();
    let feed = lines(socket);
    assert_has(&feed.recv_timeout(PATIENCE).unwrap(), "200");
    let log = readings(0..60, |time| if time < 40 { 0.0 } else { 5.0 });
    ["b", "a"].into_iter().for_each(|name| _ = daemon.post(&format!("/streams/{name}/observations"), &log));
    daemon.stop();
    let text = String::from_iter(feed);
    let data = |kind: &str| -> Vec<Value> {
        let parts =
            text.split("\n\n").filter_map(|part| part.strip_prefix(&format!("event: {kind}\ndata: ")));
        parts.map(|data| serde_json::from_str(data).unwrap()).collect()
    };
    assert_same(&data("record"), &replayed(&folder, "level.toml", &log));
    assert!(data("alarm").len() == 1 && data("event").iter().any(|event| event["kind"] == "slip"));
}

#[test]
fn a_token_guards_the_data_and_is_never_logged() {
    const TOKEN: &str = "correct-horse-battery";
    let folder = folder();
    folder.write("token", &format!("\u{feff}{TOKEN}\r\n"));
    for flags in ["--token-file token", "--no-token"] {
        let mut command = folder.command(&format!("serve -v -m level.toml {} {flags}", Daemon::PORTS));
        command.envs((flags == "--no-token").then_some(("SEQADJ_TOKEN", TOKEN)));
        let daemon = Daemon::of(command);
        let status = |line: &str, token: &str| {
            daemon.request(line, &format!("Authorization: Bearer {token}\r\n"), "time,y\n1,1\n").0
        };
        for line in
            ["POST /observations", "GET /streams", "GET /metrics", "GET /events", "DELETE /streams/default"]
        {
            assert_eq!(
                [status(line, ""), status(line, &TOKEN[1..]), status(line, &TOKEN.to_uppercase())],
                [401; 3]
            );
            assert!(status(line, TOKEN) < 300, "{line}");
        }
        assert_eq!(
            [status("GET /live", ""), status("GET /healthz", ""), status("GET /", "")],
            [401, 200, 200]
        );
        daemon.server.signal("TERM");
        assert!(!daemon.server.log.iter().any(|line| line.contains(TOKEN)));
    }
    folder.write("token", "short");
    folder.assert_refused("serve --http 0 --token-file token", "16 or more");
}

#[test]
fn without_a_token_pages_from_elsewhere_are_refused() {
    let folder = folder();
    let daemon = Daemon::start(&folder, "-m level.toml");
    for (headers, status) in [
        ("Host: localhost:1\r\nOrigin: http://localhost:1\r\n", 200),
        ("Host: [::1]:1\r\n", 200),
        ("Host: localhost:1\r\nOrigin: http://other.example\r\n", 403),
        ("Host: other.example:1\r\n", 403),
    ] {
        assert_eq!(daemon.request("POST /observations", headers, "time,y\n1,1\n").0, status, "{headers}");
    }
}

#[test]
fn idle_and_stalled_clients_harm_no_other() {
    let folder = folder();
    let daemon = Daemon::start(&folder, "-m level.toml --publish tcp://127.0.0.1:0");
    let stall = |address: &str, text: &str| {
        let mut socket = TcpStream::connect(address).unwrap();
        socket.write_all(text.as_bytes()).map(|()| socket).unwrap()
    };
    let _deaf = [stall(&daemon.outlets[0], ""), stall(&daemon.http, "GET /live HTTP/1.0\r\n\r\n")];
    let _slow = stall(&daemon.http, "POST /observations HTTP/1.0\r\nContent-Length: 999\r\n\r\ntime,y\n");
    let _crowd = Vec::from_iter((0..520).map(|_| stall(&daemon.http, "GET /")));
    let _sender = daemon.send(&steady(0..60_000));
    daemon.reach("default", 59_999);
    eventually(|| (daemon.request("GET /healthz", "", "").0 == 200).then_some(()));
}

#[test]
fn a_stream_that_is_slow_to_estimate_holds_up_only_its_own_sender() {
    let folder = folder();
    let daemon = Daemon::start(&folder, "-m level.toml");
    // Each epoch has a hundred values that contradict each other.
    let rows = (0..3000).map(|k| format!("slow,{},{}\n", k / 100, (k * k) % 997));
    let _sender = daemon.send(&String::from_iter(["stream,time,y\n".into()].into_iter().chain(rows)));
    let epochs = || daemon.metric("epochs_total{stream=\"slow\"}");
    eventually(|| epochs().filter(|epochs| *epochs > 0.0));
    assert_eq!(daemon.post("/observations", &steady(0..20))["stored"], 20);
    assert!(epochs() < Some(22.0), "{:?}", epochs());
}
