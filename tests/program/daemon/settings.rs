//! Tests of the daemon's settings file.

use super::{TestDaemon, assert_same_records, constant_log, level_folder, replayed_records};
use crate::support::{CART_LOG, assert_contains, json_lines};

#[test]
fn streams_on_one_connection_get_their_own_models() {
    let folder = level_folder();
    std::fs::create_dir(folder.path("etc")).unwrap();
    folder.write(
        "etc/daemon.toml",
        "data = 'state'\nlisten = ['udp://127.0.0.1:1']\nlog_format = 'json'
         [[models]]\nstreams = ['gauge-*']\nmodel = '../level.toml'
         [[models]]\nstreams = ['cart', 'absent']\nmodel = '../cart.toml'\ntimeout = '1d'
         [[models]]\nstreams = ['car']\nmodel = 'vehicle'",
    );
    let fixes = folder.output("simulate -m vehicle --epochs 50");
    let logs = [
        ("gauge-1", "level.toml", &*constant_log(0..50)),
        ("cart", "cart.toml", CART_LOG),
        ("car", "vehicle", &fixes),
    ];
    let named = |name: &str, log: &str| {
        String::from_iter(
            log.lines()
                .enumerate()
                .map(|(k, line)| format!("{},{line}\n", if k == 0 { "stream" } else { name })),
        )
    };
    let daemon = TestDaemon::start(&folder, "--config etc/daemon.toml");
    let receipt = daemon.post(
        "/observations",
        &(logs.map(|(name, _, log)| named(name, log)).concat() + "stream,time,y\nstranger,1,1\ncart,99,1\n"),
    );
    assert_contains(&receipt["problems"][0].to_string(), "no model is set for this stream");
    assert_contains(&receipt["problems"][1].to_string(), "but the model observes");
    assert_eq!(daemon.get("/streams")[0]["health"], "waiting");
    drop(daemon);

    let daemon = TestDaemon::start(&folder, "--config etc/daemon.toml");
    daemon.server.signal("TERM");
    let log = json_lines(&String::from_iter(&daemon.server.log));
    assert!(log.iter().all(|line| line["timestamp"].is_string() && line["level"] == "INFO"));
    assert_contains(log.last().unwrap()["message"].as_str().unwrap(), "120 epochs");
    for (name, model, log) in logs {
        let records = folder.output(&format!("export --data etc/state --stream {name} --records jsonl"));
        assert_same_records(&json_lines(&records), &replayed_records(&folder, model, log));
    }
    folder.write("few.toml", "[[models]]\nstreams = ['gauge-*']\nmodel = 'level.toml'");
    folder.assert_refused(
        "serve -c few.toml --data etc/state --http 0",
        "no model is set for the stored streams",
    );
}

#[test]
fn the_template_works_with_its_optional_settings_uncommented() {
    let folder = level_folder();
    let is_setting = |line: &&str| {
        line.starts_with("[[")
            || *line == "[tables]"
            || line.split_once(" = ").is_some_and(|(key, _)| !key.contains(' '))
    };
    let wanted = |line: &&str| {
        !["connect", "serial", "webhook", "url", "credentials"].iter().any(|key| line.starts_with(key))
    };
    let template = folder.output("init daemon");
    let lines = template.lines().map(|line| line.trim_start_matches("# ")).filter(is_setting).filter(wanted);
    folder.write("daemon.toml", &Vec::from_iter(lines).join("\n"));
    folder.write("token", "sixteen-letters!");
    let daemon = TestDaemon::start(&folder, "-c daemon.toml --publish tcp://127.0.0.1:0");
    assert_eq!(daemon.request("GET /streams", "", "").0, 401);
    assert!(folder.path("data/seqadj.db").exists());
}

#[test]
fn invalid_settings_are_refused_with_their_cause() {
    let folder = level_folder();
    for (text, cause) in [
        ("\nlisen = []", "daemon.toml:2: unknown key \"lisen\"; the nearest is \"listen\""),
        ("timeout = '3m'", "daemon.toml:1: \"m\" is not a unit of time; write min for minutes"),
        ("keep = 30", "with its unit"),
        ("keep = '0d'", "above 0"),
        ("max_size = 5", "daemon.toml:1: expected a number with MB"),
        ("version = 2", "version 2 is not known"),
        ("", "there is no source"),
        ("http = 0\nrejection_rate = 10", "at most 1"),
        ("http = 0\nwebhook = 'mailto:x'", "no URL that begins with http"),
        ("publish = ['tcp://127.0.0.1:0/xml']\nhttp = 0", "/jsonl, /csv or /nmea"),
        ("http = 0\n[[models]]\nstreams = ['*-a']\nmodel = 'static'", "its beginning and then *"),
        ("[[models]]\nstreams = []\nmodel = 'static'", "has no `streams`"),
    ] {
        folder.write("daemon.toml", text);
        folder.assert_refused("serve --config daemon.toml", cause);
    }
}
