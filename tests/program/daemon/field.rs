//! Serial ports, growing files, outlets, and logs that are sent.

use std::fs::File;
use std::io::Write;
use std::net::TcpStream;
use std::time::Instant;

use rustix::pty::{OpenptFlags, grantpt, openpt, ptsname, unlockpt};

use super::{Daemon, assert_same, folder, part, readings, replayed, steady, stored};
use crate::server::{PATIENCE, Server, eventually, lines};
use crate::support::{Folder, json_lines};

/// A terminal at `port` in the folder, and its other end.
fn plug_in(folder: &Folder) -> File {
    let end = openpt(OpenptFlags::RDWR | OpenptFlags::NOCTTY | OpenptFlags::CLOEXEC).unwrap();
    grantpt(&end).and_then(|()| unlockpt(&end)).unwrap();
    let _ = std::fs::remove_file(folder.path("port"));
    std::os::unix::fs::symlink(ptsname(&end, []).unwrap().to_str().unwrap(), folder.path("port")).unwrap();
    end.into()
}

#[test]
fn a_serial_port_is_read_and_opened_again_after_it_was_unplugged() {
    let (folder, log) = (folder(), steady(0..80));
    let daemon = Daemon::start(&folder, "-v -m level.toml --data data --serial gauge=port:9600");
    for rows in [0..50, 45..80] {
        let mut end = plug_in(&folder);
        daemon.server.await_log("port: connected");
        end.write_all(part(&log, rows.clone()).replace('\n', "\r\n").as_bytes()).unwrap();
        daemon.reach("gauge", rows.end - 1);
        std::fs::remove_file(folder.path("port")).unwrap();
    }
    assert_same(&stored(&folder, ""), &replayed(&folder, "level.toml", &log));
}

#[test]
fn a_file_is_followed_through_half_lines_rotation_truncation_and_a_kill() {
    let (folder, log) = (folder(), steady(0..200));
    let start = || Daemon::start(&folder, "-m level.toml --data data --follow live.csv --silence 0.05");
    let append = |text: &str| {
        let mut file = File::options().create(true).append(true).open(folder.path("live.csv")).unwrap();
        file.write_all(text.as_bytes()).unwrap();
    };
    let (daemon, first) = (start(), part(&log, 0..51));
    let (most, rest) = first.split_at(first.len() - 3);
    append(most);
    daemon.reach("default", 49);
    append(rest);
    daemon.reach("default", 50);
    std::fs::rename(folder.path("live.csv"), folder.path("live.csv.1")).unwrap();
    append(&part(&log, 51..120));
    daemon.reach("default", 119);
    folder.write("live.csv", &part(&log, 120..150));
    daemon.reach("default", 149);
    drop(daemon);
    append(part(&log, 150..200).split_once('\n').unwrap().1);
    start().reach("default", 199);
    assert_same(&stored(&folder, ""), &replayed(&folder, "level.toml", &log));
}

#[test]
fn states_are_published_as_json_lines_csv_and_nmea() {
    let folder = folder();
    let log = folder.output("simulate -m vehicle --epochs 40 --start 2024-02-29T23:59:40.5Z --set lat=-33.9999 --set lon=-70.5 --set height=500");
    let outlets = "--publish car=tcp://127.0.0.1:0 --publish car=tcp://127.0.0.1:0/csv --publish tcp://127.0.0.1:0/nmea";
    let daemon = Daemon::start(&folder, &format!("-v {outlets}"));
    let readers =
        Vec::from_iter(daemon.outlets.iter().map(|address| lines(TcpStream::connect(address).unwrap())));
    (0..3).for_each(|_| _ = daemon.server.await_log("it follows the states"));
    ["car", "other"]
        .into_iter()
        .for_each(|name| _ = daemon.post(&format!("/streams/{name}/observations"), &log));
    daemon.stop();
    let [json, csv, nmea] = [0, 1, 2].map(|k| String::from_iter(&readers[k]));
    let records = replayed(&folder, "vehicle", &log);
    assert_same(&json_lines(&json), &records);
    assert_eq!(csv, folder.pipe(&log, "replay car=-").stdout);

    assert!(nmea.lines().all(|line| line.len() <= 80));
    let read = folder.pipe(&nmea, "convert --strict -").stdout;
    let mut rows = read.lines().map(|line| Vec::from_iter(line.split(',')));
    let header = rows.next().unwrap();
    assert_eq!(rows.clone().count(), records.len());
    for (row, record) in rows.zip(&records) {
        let cell = |name: &str| row[header.iter().position(|own| *own == name).unwrap()].parse::<f64>().ok();
        assert_eq!(row[0], record["time"]);
        for (name, expected, tolerance) in [
            ("lat", &record["state"]["lat"], 1e-9),
            ("lon", &record["state"]["lon"], 1e-9),
            ("height", &record["state"]["height"], 1e-3),
            ("sd_east", &record["sd"]["east"], 1e-3),
            ("vn", &record["state"]["vn"], 0.02),
            ("ve", &record["state"]["ve"], 0.02),
        ] {
            assert!(
                expected.as_f64().is_none_or(|expected| (cell(name).unwrap() - expected).abs() <= tolerance),
                "{name}: {row:?}"
            );
        }
    }
}

#[test]
fn a_log_is_sent_at_its_own_pace_and_rehearses_its_alarm() {
    let (folder, log) = (folder(), readings(0..61, |time| if time < 40 { 0.0 } else { 5.0 }));
    folder.write("log.csv", &log);
    for scheme in ["tcp", "udp"] {
        let server = Server::start(
            folder.command(&format!("serve -m level.toml --format jsonl --listen {scheme}://127.0.0.1:0")),
        );
        let (address, began) = (server.await_log("://"), Instant::now());
        folder.output(&format!("send --connect {scheme}://{address} --speed 200 trial=log.csv"));
        assert!(began.elapsed().as_secs_f64() >= 0.3);
        server.await_log("alarm raised: stream \"trial\": slip");
        assert_same(&json_lines(&server.await_states(61)), &replayed(&folder, "level.toml", &log));
    }
    folder.assert_refused("send --connect 127.0.0.1:1 log.csv", "expected tcp://HOST:PORT");
}

#[test]
fn a_rate_thins_what_is_published() {
    let folder = folder();
    let daemon = Daemon::start(&folder, "-v -m level.toml --rate 0.1 --publish tcp://127.0.0.1:0/jsonl");
    let reader = lines(TcpStream::connect(&daemon.outlets[0]).unwrap());
    daemon.server.await_log("it follows the states");
    daemon.send(&steady(0..40));
    let next = || json_lines(&eventually(|| reader.recv_timeout(PATIENCE).ok()))[0]["time"].as_u64();
    assert_eq!([next(), next(), next()], [0, 10, 20].map(Some));
}
