use std::io::{Read, Write};
use std::sync::atomic::{AtomicU16, Ordering::SeqCst};
use std::sync::{Arc, Mutex};

use serde_json::Value;

use super::{Daemon, LEVEL, folder, in_short, mock, part, readings, steady};
use crate::server::eventually;

/// A webhook that answers with `status`, or never if that is 0, and keeps what it was given.
#[derive(Clone, Default)]
struct Hook {
    status: Arc<AtomicU16>,
    calls: Arc<Mutex<Vec<(u16, Value)>>>,
}

impl Hook {
    fn start(status: u16) -> (Self, String) {
        let hook = Self { status: Arc::new(status.into()), ..Self::default() };
        let own = hook.clone();
        let address = mock(move |mut socket, head, body| {
            let status = if head.starts_with("POST /s3cret ") { own.status.load(SeqCst) } else { 404 };
            own.calls.lock().unwrap().push((status, serde_json::from_str(&body).unwrap()));
            let _ = match status {
                0 => socket.read(&mut [0]).map(drop),
                _ => write!(socket, "HTTP/1.1 {status} X\r\nContent-Length: 0\r\n\r\n"),
            };
        });
        (hook, format!("--webhook http://{address}/s3cret"))
    }

    /// Waits for so many calls that got this status.
    fn answered(&self, status: u16, count: usize) -> Vec<String> {
        let calls = || {
            Vec::from_iter(
                self.calls
                    .lock()
                    .unwrap()
                    .iter()
                    .filter(|call| call.0 == status)
                    .map(|call| in_short(&call.1)),
            )
        };
        eventually(|| Some(calls()).filter(|calls| calls.len() >= count))
    }
}

#[test]
fn a_limit_is_raised_once_and_cleared_once_across_kills_and_outliers_raise_nothing() {
    let folder = folder();
    folder.write("level.toml", &format!("{LEVEL}limits.x.max = 0.5"));
    let level =
        |time: usize| 1.0 - (time as f64 - 500.0).abs() / 500.0 + if time % 50 == 25 { 9.0 } else { 0.0 };
    let (log, (hook, webhook)) = (readings(0..1000, level), Hook::start(200));
    for (rows, expected) in
        [(200, &[][..]), (400, &["+limit"]), (600, &["+limit"]), (1000, &["+limit", "-limit"])]
    {
        let daemon = Daemon::start(&folder, &format!("-m level.toml --data data {webhook}"));
        daemon.post("/observations", &part(&log, 0..rows));
        assert_eq!(daemon.alarms(), expected);
        assert_eq!(daemon.get("/streams")[0]["health"], if expected.len() == 1 { "alarm" } else { "ok" });
        assert_eq!(hook.answered(200, expected.len()), expected);
        eventually(|| daemon.metric("alarms_waiting{taker=\"webhook\"}").filter(|waiting| *waiting == 0.0));
    }
}

#[test]
fn a_dead_webhook_stalls_nothing_and_gets_its_alarms_in_order_after_a_restart() {
    let (folder, (hook, webhook)) = (folder(), Hook::start(0));
    let start = || Daemon::start(&folder, &format!("-m level.toml --data data {webhook}"));
    let (daemon, log) = (start(), readings(0..3000, |time| if time < 100 { 0.0 } else { 5.0 }));
    daemon.post("/observations", &part(&log, 0..120));
    hook.answered(0, 1);
    daemon.post("/observations", &log);
    daemon.reach("default", 2999);
    assert_eq!(daemon.metric("alarms_waiting{taker=\"webhook\"}"), Some(2.0));
    drop(daemon);

    hook.status.store(500, SeqCst);
    let daemon = start();
    assert_eq!(hook.answered(500, 2)[..2], ["+slip", "+slip"]);
    hook.status.store(204, SeqCst);
    assert_eq!(hook.answered(204, 2), ["+slip", "-slip"]);
    let first = hook.calls.lock().unwrap()[0].1.clone();
    assert!(first["id"] == 1 && first["stream"] == "default" && first["event"]["onset"] == 100, "{first}");
    daemon.server.signal("TERM");
    assert!(!daemon.server.log.iter().any(|line| line.contains("s3cret")));
}

#[test]
fn a_silence_is_raised_once_across_a_restart_and_only_a_used_value_clears_it() {
    let folder = folder();
    let start = |timeout: &str| {
        Daemon::start(&folder, &format!("-m level.toml --data data --silence 0.02 --timeout {timeout}"))
    };
    let daemon = start("0.3");
    daemon.post("/observations", &steady(0..20));
    daemon.server.await_log("alarm raised: stream \"default\": no observation has been used for 0.3 s");
    drop(daemon);
    let daemon = start("0.01");
    daemon.post("/observations", "time,y\n20,\n21,99\n");
    daemon.reach("default", 21);
    assert_eq!(daemon.alarms(), ["+silent"]);
    assert!(daemon.metric("observation_age_seconds{stream=\"default\"}") > Some(0.3));
    drop(daemon);
    let daemon = start("1h");
    daemon.post("/observations", &steady(22..23));
    daemon.server.await_log("alarm cleared");
    assert_eq!(daemon.alarms(), ["+silent", "-silent"]);
}

#[test]
fn a_source_that_never_comes_raises_an_alarm_which_ends_with_its_stream() {
    for (source, stream) in [("--follow absent.csv", "default"), ("--serial base=absent:9600", "base")] {
        let folder = folder();
        let daemon = Daemon::start(&folder, &format!("-m level.toml --timeout 0.1 {source}"));
        daemon.server.await_log(&format!("alarm raised: stream \"{stream}\""));
        assert_eq!(daemon.request(&format!("DELETE /streams/{stream}"), "", "").0, 204);
        assert_eq!(
            (daemon.alarms().join(" "), daemon.get("/streams").to_string()),
            ("+silent -silent".into(), "[]".into())
        );
    }
}

#[test]
fn a_lasting_high_rejection_rate_and_a_reset_are_alarms() {
    let folder = folder();
    folder.write("level.toml", &format!("{LEVEL}test.window = 0"));
    let level = |time: usize| match time {
        100..400 if time.is_multiple_of(3) => 3.0 + (time % 7) as f64,
        ..900 => 0.0,
        _ => 5.0,
    };
    let daemon = Daemon::start(&folder, "-m level.toml");
    daemon.post("/observations", &readings(0..1000, level));
    assert_eq!(daemon.alarms(), ["+rejections", "-rejections", "+reset", "-reset"]);
}
