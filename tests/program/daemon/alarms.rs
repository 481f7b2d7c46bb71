//! Tests of when the daemon raises and clears alarms, and of their delivery to a webhook.

use std::io::{Read, Write};
use std::sync::atomic::{AtomicU16, Ordering::SeqCst};
use std::sync::{Arc, Mutex};

use serde_json::Value;

use super::{
    LEVEL_MODEL, TestDaemon, alarm_label, constant_log, level_folder, log_slice, mock_http_server, readings,
};
use crate::server::eventually;

/// A webhook receiver that records every call.
#[derive(Clone, Default)]
struct MockWebhook {
    /// The HTTP status to answer with. With 0, requests get no answer.
    status: Arc<AtomicU16>,
    /// The status and the body of each call.
    calls: Arc<Mutex<Vec<(u16, Value)>>>,
}

impl MockWebhook {
    /// Starts the receiver, and returns it with the daemon's `--webhook` flag. The URL's path stands for a
    /// secret, which must not appear in the daemon's log.
    fn start(status: u16) -> (Self, String) {
        let hook = Self { status: Arc::new(status.into()), ..Self::default() };
        let shared = hook.clone();
        let address = mock_http_server(move |mut socket, head, body| {
            let status = if head.starts_with("POST /s3cret ") { shared.status.load(SeqCst) } else { 404 };
            shared.calls.lock().unwrap().push((status, serde_json::from_str(&body).unwrap()));
            let _ = match status {
                0 => socket.read(&mut [0]).map(drop),
                _ => write!(socket, "HTTP/1.1 {status} X\r\nContent-Length: 0\r\n\r\n"),
            };
        });
        (hook, format!("--webhook http://{address}/s3cret"))
    }

    /// Waits until at least `count` calls have got this status, and returns the labels of their alarms.
    fn await_calls(&self, status: u16, count: usize) -> Vec<String> {
        let calls = || {
            Vec::from_iter(
                self.calls
                    .lock()
                    .unwrap()
                    .iter()
                    .filter(|call| call.0 == status)
                    .map(|call| alarm_label(&call.1)),
            )
        };
        eventually(|| Some(calls()).filter(|calls| calls.len() >= count))
    }
}

#[test]
fn a_limit_alarm_is_raised_and_cleared_once_despite_crashes_and_outliers() {
    let folder = level_folder();
    folder.write("level.toml", &format!("{LEVEL_MODEL}limits.x.max = 0.5"));
    let level =
        |time: usize| 1.0 - (time as f64 - 500.0).abs() / 500.0 + if time % 50 == 25 { 9.0 } else { 0.0 };
    let (log, (hook, webhook)) = (readings(0..1000, level), MockWebhook::start(200));
    for (rows, expected) in
        [(200, &[][..]), (400, &["+limit"]), (600, &["+limit"]), (1000, &["+limit", "-limit"])]
    {
        let daemon = TestDaemon::start(&folder, &format!("-m level.toml --data data {webhook}"));
        daemon.post("/observations", &log_slice(&log, 0..rows));
        assert_eq!(daemon.alarms(), expected);
        assert_eq!(daemon.get("/streams")[0]["health"], if expected.len() == 1 { "alarm" } else { "ok" });
        assert_eq!(hook.await_calls(200, expected.len()), expected);
        eventually(|| daemon.metric("alarms_waiting{taker=\"webhook\"}").filter(|waiting| *waiting == 0.0));
    }
}

#[test]
fn a_limit_on_a_learnt_bias_raises_one_alarm_despite_crashes() {
    let folder = level_folder();
    let model = "kind = 'formula'\nequations = ['a = x', 'b = x']\nparameters.x = {}\nobserved = { a.sd = 0.1, b.sd = 0.1 }";
    folder.write("two.toml", &format!("{model}\nlimits.bias_b.max = 0.5"));
    let rows = (0..120).map(|time| format!("{time},0,{}\n", u8::from(time >= 50)));
    let log = format!("time,a,b\n{}", String::from_iter(rows));
    for (rows, expected) in [(40, 0), (80, 1), (120, 1)] {
        let daemon = TestDaemon::start(&folder, "-m two.toml --data data");
        daemon.post("/observations", &log_slice(&log, 0..rows));
        let limit_alarms = Vec::from_iter(daemon.alarms().into_iter().filter(|it| it.ends_with("limit")));
        assert_eq!(limit_alarms, vec!["+limit"; expected]);
    }
}

#[test]
fn alarms_for_an_unresponsive_webhook_are_delivered_in_order_after_a_restart() {
    let (folder, (hook, webhook)) = (level_folder(), MockWebhook::start(0));
    let start = || TestDaemon::start(&folder, &format!("-m level.toml --data data {webhook}"));
    let (daemon, log) = (start(), readings(0..3000, |time| if time < 100 { 0.0 } else { 5.0 }));
    daemon.post("/observations", &log_slice(&log, 0..120));
    hook.await_calls(0, 1);
    daemon.post("/observations", &log);
    daemon.await_time("default", 2999);
    assert_eq!(daemon.metric("alarms_waiting{taker=\"webhook\"}"), Some(2.0));
    drop(daemon);

    hook.status.store(500, SeqCst);
    let daemon = start();
    assert_eq!(hook.await_calls(500, 2)[..2], ["+slip", "+slip"]);
    hook.status.store(204, SeqCst);
    assert_eq!(hook.await_calls(204, 2), ["+slip", "-slip"]);
    let first = hook.calls.lock().unwrap()[0].1.clone();
    assert_eq!(first["id"], 1, "{first}");
    assert_eq!(first["stream"], "default", "{first}");
    assert_eq!(first["event"]["onset"], 100, "{first}");
    daemon.server.signal("TERM");
    assert!(!daemon.server.log.iter().any(|line| line.contains("s3cret")));
}

#[test]
fn a_silence_alarm_lasts_through_restarts_until_a_value_is_used() {
    let folder = level_folder();
    let start = |timeout: &str| {
        TestDaemon::start(&folder, &format!("-m level.toml --data data --silence 0.02 --timeout {timeout}"))
    };
    let daemon = start("0.3");
    daemon.post("/observations", &constant_log(0..20));
    daemon.server.await_log("alarm raised: stream \"default\": no observation has been used for 0.3 s");
    drop(daemon);
    let daemon = start("0.01");
    daemon.post("/observations", "time,y\n20,\n21,99\n");
    daemon.await_time("default", 21);
    assert_eq!(daemon.alarms(), ["+silent"]);
    assert!(daemon.metric("observation_age_seconds{stream=\"default\"}") > Some(0.3));
    drop(daemon);
    let daemon = start("1h");
    daemon.post("/observations", &constant_log(22..23));
    daemon.server.await_log("alarm cleared");
    assert_eq!(daemon.alarms(), ["+silent", "-silent"]);
}

#[test]
fn the_alarm_for_a_missing_source_is_cleared_by_deleting_its_stream() {
    for (source, stream) in [("--follow absent.csv", "default"), ("--serial base=absent:9600", "base")] {
        let folder = level_folder();
        let daemon = TestDaemon::start(&folder, &format!("-m level.toml --timeout 0.1 {source}"));
        daemon.server.await_log(&format!("alarm raised: stream \"{stream}\""));
        assert_eq!(daemon.request(&format!("DELETE /streams/{stream}"), "", "").0, 204);
        assert_eq!(
            (daemon.alarms().join(" "), daemon.get("/streams").to_string()),
            ("+silent -silent".into(), "[]".into())
        );
    }
}

#[test]
fn a_high_rejection_rate_and_a_reset_raise_alarms() {
    let folder = level_folder();
    folder.write("level.toml", &format!("{LEVEL_MODEL}test.window = 0"));
    let level = |time: usize| match time {
        100..400 if time.is_multiple_of(3) => 3.0 + (time % 7) as f64,
        ..900 => 0.0,
        _ => 5.0,
    };
    let daemon = TestDaemon::start(&folder, "-m level.toml");
    daemon.post("/observations", &readings(0..1000, level));
    assert_eq!(daemon.alarms(), ["+rejections", "-rejections", "+reset", "-reset"]);
}
