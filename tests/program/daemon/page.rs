//! The live page in headless Chromium.

use std::io::Write;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, Mutex};

use serde_json::json;

use super::{Daemon, exchange, folder, mock, part, readings};
use crate::browser::{NAME, browse};
use crate::support::assert_has;

/// The page after five of its seconds, which stand still while a request is under way. It is seen through a
/// proxy that adds a `script`, and calls `meanwhile` before the page's second look.
fn watch(daemon: &Arc<Mutex<Daemon>>, place: &str, script: &'static str, meanwhile: fn(&Daemon)) -> String {
    let (daemon, looks) = (Arc::downgrade(daemon), Arc::new(AtomicUsize::new(0)));
    let proxy = mock(move |mut socket, head, _| {
        let Some(daemon) = daemon.upgrade() else { return };
        let daemon = daemon.lock().unwrap();
        if head.starts_with("GET /streams ") && looks.fetch_add(1, SeqCst) == 1 {
            meanwhile(&daemon);
        }
        let reply =
            exchange(&daemon.http, &head.replacen("HTTP/1.1", "HTTP/1.0", 1).replace("keep-alive", "close"));
        let script = if head.starts_with("GET /page.js ") { script } else { "" };
        let _ = write!(socket, "{}{script}", reply.replacen("content-length", "x-length", 1));
    });
    browse(&format!("http://{proxy}/{place}"), &["--virtual-time-budget=5000", "--dump-dom"])
}

fn log() -> String {
    readings(0..120, |time| if time < 100 { 0.0 } else { 5.0 })
}

fn calm() -> (crate::support::Folder, Arc<Mutex<Daemon>>) {
    let folder = folder();
    let daemon = Daemon::start(&folder, "-m level.toml --silence 0.02 --timeout 0");
    daemon.post("/streams/pier/observations", &part(&log(), 0..80));
    daemon.post("/observations", &json!({ "stream": NAME, "time": 0, "y": 2 }).to_string());
    (folder, Arc::new(Mutex::new(daemon)))
}

fn slip(daemon: &Daemon) {
    daemon.post("/streams/pier/observations", &log());
    daemon.post("/observations", &json!({ "stream": NAME, "time": 1, "y": 2 }).to_string());
    daemon.reach("pier", 119);
}

#[test]
#[ignore = "needs Chromium"]
fn the_overview_shows_an_alarm_by_itself_and_names_stay_text() {
    let (_folder, daemon) = calm();
    let page = watch(&daemon, "", "", slip);
    assert_has(&page, "<title>Alarm in 1 of 2 streams");
    assert_has(
        &page,
        "<td class=\"alarm\">alarm</td><td class=\"\"><a href=\"#stream=pier\">pier</a></td><td class=\"\">119</td>",
    );
    assert_has(&page, "&lt;img/src=x/onerror=document.title=1&gt;&lt;/svg&gt;");
}

#[test]
#[ignore = "needs Chromium"]
fn a_streams_plots_and_events_grow_by_themselves() {
    let (_folder, daemon) = calm();
    let page = watch(&daemon, "#stream=pier", "", slip);
    assert_has(&page, ">pier: alarm</h1>");
    assert_has(&page, ">slip: a jump of x from 100 on");
    let paths = |kind: &str| {
        Vec::from_iter(
            page.split(&format!("<path class=\"{kind}\" d=\""))
                .skip(1)
                .map(|rest| rest.split('"').next().unwrap()),
        )
    };
    // The first epoch has no test.
    assert_eq!(Vec::from_iter(paths("line").iter().map(|path| path.split('L').count())), [119, 120]);
    assert!(
        paths("change").iter().all(|path| path.matches('M').count() == 1) && !paths("cross")[0].is_empty()
    );
    assert!(!page.contains("NaN"));
}

#[test]
#[ignore = "needs Chromium"]
fn it_asks_for_the_token_and_tells_when_the_daemon_has_gone() {
    let folder = folder();
    folder.write("token", "sixteen-letters!");
    let daemon = Arc::new(Mutex::new(Daemon::start(&folder, "--token-file token")));
    assert_has(&watch(&daemon, "", "", |_| {}), "<form id=\"login\">");
    let script = "setTimeout(() => { element('token').value = 'sixteen-letters!'; element('login').requestSubmit() }, 1500)";
    assert_has(&watch(&daemon, "", script, |_| {}), ">No stream yet</h1>");
    let script =
        "setTimeout(() => { window.fetch = () => Promise.reject(new TypeError('Failed to fetch')) }, 1500)";
    assert_has(&watch(&daemon, "", script, |_| {}), ">The daemon does not answer</h1>");
}
