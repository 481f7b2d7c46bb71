//! Tests of the daemon's live page in headless Chromium.

use std::io::Write;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, Mutex};

use serde_json::json;

use super::{TestDaemon, exchange, level_folder, log_slice, mock_http_server, readings};
use crate::browser::{MARKUP_NAME, browse};
use crate::support::assert_contains;

/// Returns the page's DOM after five seconds of the browser's virtual time, which pauses during requests.
///
/// The page is loaded through a proxy, which appends `script` to the page's JavaScript, and calls
/// `before_second_poll` just before the page polls the list of streams for the second time.
fn render_live_page(
    daemon: &Arc<Mutex<TestDaemon>>,
    fragment: &str,
    script: &'static str,
    before_second_poll: fn(&TestDaemon),
) -> String {
    let (daemon, polls) = (Arc::downgrade(daemon), Arc::new(AtomicUsize::new(0)));
    let proxy = mock_http_server(move |mut socket, head, _| {
        let Some(daemon) = daemon.upgrade() else { return };
        let daemon = daemon.lock().unwrap();
        if head.starts_with("GET /streams ") && polls.fetch_add(1, SeqCst) == 1 {
            before_second_poll(&daemon);
        }
        let reply =
            exchange(&daemon.http, &head.replacen("HTTP/1.1", "HTTP/1.0", 1).replace("keep-alive", "close"));
        let script = if head.starts_with("GET /page.js ") { script } else { "" };
        let _ = write!(socket, "{}{script}", reply.replacen("content-length", "x-length", 1));
    });
    browse(&format!("http://{proxy}/{fragment}"), &["--virtual-time-budget=5000", "--dump-dom"])
}

/// Generates a log of 120 epochs whose level jumps at time 100.
fn log_with_slip() -> String {
    readings(0..120, |time| if time < 100 { 0.0 } else { 5.0 })
}

/// Starts a daemon with two healthy streams: `pier`, before its slip, and one whose name contains markup.
fn daemon_without_alarms() -> (crate::support::TestFolder, Arc<Mutex<TestDaemon>>) {
    let folder = level_folder();
    let daemon = TestDaemon::start(&folder, "-m level.toml --silence 0.02 --timeout 0");
    daemon.post("/streams/pier/observations", &log_slice(&log_with_slip(), 0..80));
    daemon.post("/observations", &json!({ "stream": MARKUP_NAME, "time": 0, "y": 2 }).to_string());
    (folder, Arc::new(Mutex::new(daemon)))
}

/// Sends the rest of the log of `pier`, and waits until it has been processed.
fn post_slip(daemon: &TestDaemon) {
    daemon.post("/streams/pier/observations", &log_with_slip());
    daemon.post("/observations", &json!({ "stream": MARKUP_NAME, "time": 1, "y": 2 }).to_string());
    daemon.await_time("pier", 119);
}

#[test]
#[ignore = "needs Chromium"]
fn the_overview_shows_a_new_alarm_without_a_reload() {
    let (_folder, daemon) = daemon_without_alarms();
    let page = render_live_page(&daemon, "", "", post_slip);
    assert_contains(&page, "<title>Alarm in 1 of 2 streams");
    assert_contains(
        &page,
        "<td class=\"alarm\">alarm</td><td class=\"\"><a href=\"#stream=pier\">pier</a></td><td class=\"\">119</td>",
    );
    assert_contains(&page, "&lt;img/src=x/onerror=document.title=1&gt;&lt;/svg&gt;");
}

#[test]
#[ignore = "needs Chromium"]
fn the_page_of_a_stream_adds_new_records_and_events_without_a_reload() {
    let (_folder, daemon) = daemon_without_alarms();
    let page = render_live_page(&daemon, "#stream=pier", "", post_slip);
    assert_contains(&page, ">pier: alarm</h1>");
    assert_contains(&page, ">slip: a jump of x from 100 on");
    let paths = |kind: &str| {
        Vec::from_iter(
            page.split(&format!("<path class=\"{kind}\" d=\""))
                .skip(1)
                .map(|rest| rest.split('"').next().unwrap()),
        )
    };
    // The first epoch has no test.
    assert_eq!(Vec::from_iter(paths("line").iter().map(|path| path.split('L').count())), [119, 120]);
    assert!(paths("change").iter().all(|path| path.matches('M').count() == 1));
    assert!(!paths("cross")[0].is_empty());
    assert!(!page.contains("NaN"));
}

#[test]
#[ignore = "needs Chromium"]
fn the_page_shows_the_state_of_its_login_and_connection() {
    let folder = level_folder();
    folder.write("token", "sixteen-letters!");
    let daemon = Arc::new(Mutex::new(TestDaemon::start(&folder, "--token-file token")));
    assert_contains(&render_live_page(&daemon, "", "", |_| {}), "<form id=\"login\">");
    let script = "setTimeout(() => { element('token').value = 'sixteen-letters!'; element('login').requestSubmit() }, 1500)";
    assert_contains(&render_live_page(&daemon, "", script, |_| {}), ">No stream yet</h1>");
    let script =
        "setTimeout(() => { window.fetch = () => Promise.reject(new TypeError('Failed to fetch')) }, 1500)";
    assert_contains(&render_live_page(&daemon, "", script, |_| {}), ">The daemon does not answer</h1>");
}
