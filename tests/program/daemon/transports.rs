//! Tests of the daemon's other inputs and outputs: serial ports, followed files, `--publish` and `seqadj
//! send`.

use std::fs::File;
use std::io::Write;
use std::net::TcpStream;
use std::time::Instant;

use rustix::pty::{OpenptFlags, grantpt, openpt, ptsname, unlockpt};

use super::{
    TestDaemon, assert_same_records, constant_log, level_folder, log_slice, readings, replayed_records,
    stored_records,
};
use crate::server::{ServerProcess, TEST_TIMEOUT, eventually, lines};
use crate::support::{TestFolder, json_lines};

/// Simulates plugging in a serial device: links `port` in the folder to a new pseudo-terminal, and returns
/// the end that the device writes to.
fn plug_in(folder: &TestFolder) -> File {
    let end = openpt(OpenptFlags::RDWR | OpenptFlags::NOCTTY | OpenptFlags::CLOEXEC).unwrap();
    grantpt(&end).and_then(|()| unlockpt(&end)).unwrap();
    let _ = std::fs::remove_file(folder.path("port"));
    std::os::unix::fs::symlink(ptsname(&end, []).unwrap().to_str().unwrap(), folder.path("port")).unwrap();
    end.into()
}

#[test]
fn a_serial_port_is_read_and_opened_again_after_it_was_unplugged() {
    let (folder, log) = (level_folder(), constant_log(0..80));
    let daemon = TestDaemon::start(&folder, "-v -m level.toml --data data --serial gauge=port:9600");
    for rows in [0..50, 45..80] {
        let mut end = plug_in(&folder);
        daemon.server.await_log("port: connected");
        end.write_all(log_slice(&log, rows.clone()).replace('\n', "\r\n").as_bytes()).unwrap();
        daemon.await_time("gauge", rows.end - 1);
        std::fs::remove_file(folder.path("port")).unwrap();
    }
    assert_same_records(&stored_records(&folder, ""), &replayed_records(&folder, "level.toml", &log));
}

#[test]
fn a_file_is_followed_through_half_lines_rotation_truncation_and_a_kill() {
    let (folder, log) = (level_folder(), constant_log(0..200));
    let start = || TestDaemon::start(&folder, "-m level.toml --data data --follow live.csv --silence 0.05");
    let append = |text: &str| {
        let mut file = File::options().create(true).append(true).open(folder.path("live.csv")).unwrap();
        file.write_all(text.as_bytes()).unwrap();
    };
    let (daemon, first) = (start(), log_slice(&log, 0..51));
    let (most, rest) = first.split_at(first.len() - 3);
    append(most);
    daemon.await_time("default", 49);
    append(rest);
    daemon.await_time("default", 50);
    std::fs::rename(folder.path("live.csv"), folder.path("live.csv.1")).unwrap();
    append(&log_slice(&log, 51..120));
    daemon.await_time("default", 119);
    folder.write("live.csv", &log_slice(&log, 120..150));
    daemon.await_time("default", 149);
    drop(daemon);
    append(log_slice(&log, 150..200).split_once('\n').unwrap().1);
    start().await_time("default", 199);
    assert_same_records(&stored_records(&folder, ""), &replayed_records(&folder, "level.toml", &log));
}

#[test]
fn a_followed_file_keeps_its_header_through_rotation_truncation_and_rewriting() {
    let folder = level_folder();
    let rows = |times: std::ops::Range<usize>| String::from_iter(times.map(|time| format!("{time},0.5\n")));
    let overwrite = |text: &str| {
        File::options()
            .write(true)
            .open(folder.path("live.csv"))
            .unwrap()
            .write_all(text.as_bytes())
            .unwrap();
    };
    folder.write("live.csv", &format!("time,y\n{}", rows(100..120)));
    let daemon = TestDaemon::start(&folder, "-m level.toml --data data --follow live.csv --silence 0.05");
    daemon.await_time("default", 119);
    std::fs::rename(folder.path("live.csv"), folder.path("live.csv.1")).unwrap();
    folder.write("live.csv", &rows(120..140));
    daemon.await_time("default", 139);
    folder.write("live.csv", &rows(140..150));
    daemon.await_time("default", 149);
    // The first rewriting keeps the file's size, and the second makes it larger.
    for times in [150..160, 160..180] {
        overwrite(&rows(times.clone()));
        daemon.await_time("default", times.end - 1);
    }
    let log = format!("time,y\n{}", rows(100..180));
    assert_same_records(&stored_records(&folder, ""), &replayed_records(&folder, "level.toml", &log));
}

#[test]
fn the_geoid_separation_is_a_flag_and_a_key_of_the_settings() {
    let folder = level_folder();
    let log = "$GPGGA,000007,4800.0,N,00900.0,E,1,09,1.0,500.0,M,,M,,\n";
    assert!(folder.run_with_stdin(log, "convert --geoid-separation -30.5 -").stdout.contains(",469.5,"));
    folder.write("seqadj.toml", "geoid_separation = -30.5");
    let daemon = TestDaemon::start(&folder, "--config seqadj.toml");
    daemon.post("/observations", log);
    let height = daemon.await_time("default", 7)["state"]["height"].as_f64().unwrap();
    assert!((height - 469.5).abs() < 1e-6, "{height}");
}

#[test]
fn the_published_table_has_the_bias_columns_of_a_replay() {
    let folder = level_folder();
    let log = folder.output("simulate -m dam.toml --step 3600 --epochs 100 --bias prism=0.003@180000");
    let daemon = TestDaemon::start(&folder, "-v -m dam.toml --data data --publish tcp://127.0.0.1:0/csv");
    let reader = lines(TcpStream::connect(&daemon.outlets[0]).unwrap());
    daemon.server.await_log("it follows the states");
    daemon.post("/streams/dam/observations", &log);
    daemon.stop();
    let csv = String::from_iter(&reader);
    assert!(csv.contains(",bias_prism,sd_bias_prism\n") && !csv.ends_with(",\n"), "{csv}");
    assert_eq!(csv, folder.run_with_stdin(&log, "replay -m dam.toml dam=-").stdout);
}

#[test]
fn states_are_published_as_json_lines_csv_and_nmea() {
    let folder = level_folder();
    let log = folder.output("simulate -m vehicle --epochs 40 --start 2024-02-29T23:59:40.5Z --set lat=-33.9999 --set lon=-70.5 --set height=500");
    let outlets = "--publish car=tcp://127.0.0.1:0 --publish car=tcp://127.0.0.1:0/csv --publish tcp://127.0.0.1:0/nmea";
    let daemon = TestDaemon::start(&folder, &format!("-v {outlets}"));
    let readers =
        Vec::from_iter(daemon.outlets.iter().map(|address| lines(TcpStream::connect(address).unwrap())));
    for _ in &readers {
        daemon.server.await_log("it follows the states");
    }
    for name in ["car", "other"] {
        daemon.post(&format!("/streams/{name}/observations"), &log);
    }
    daemon.stop();
    let [json, csv, nmea] = [0, 1, 2].map(|k| String::from_iter(&readers[k]));
    let records = replayed_records(&folder, "vehicle", &log);
    assert_same_records(&json_lines(&json), &records);
    assert_eq!(csv, folder.run_with_stdin(&log, "replay car=-").stdout);

    assert!(nmea.lines().all(|line| line.len() <= 80));
    let mut satellite_counts =
        nmea.lines().filter(|line| line.starts_with("$GPGGA")).map(|gga| gga.split(',').nth(7));
    assert!(satellite_counts.all(|count| count.unwrap().parse::<u8>().unwrap() >= 4));
    let read = folder.run_with_stdin(&nmea, "convert --strict -").stdout;
    let mut rows = read.lines().map(|line| Vec::from_iter(line.split(',')));
    let header = rows.next().unwrap();
    assert_eq!(rows.clone().count(), records.len());
    for (row, record) in rows.zip(&records) {
        let cell =
            |name: &str| row[header.iter().position(|title| *title == name).unwrap()].parse::<f64>().ok();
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
fn send_plays_a_log_to_a_daemon_at_the_given_speed() {
    let (folder, log) = (level_folder(), readings(0..61, |time| if time < 40 { 0.0 } else { 5.0 }));
    folder.write("log.csv", &log);
    for scheme in ["tcp", "udp"] {
        let server = ServerProcess::start(
            folder.command(&format!("serve -m level.toml --format jsonl --listen {scheme}://127.0.0.1:0")),
        );
        let (address, started) = (server.await_log("://"), Instant::now());
        folder.output(&format!("send --connect {scheme}://{address} --speed 200 trial=log.csv"));
        assert!(started.elapsed().as_secs_f64() >= 0.3);
        server.await_log("alarm raised: stream \"trial\": slip");
        assert_same_records(
            &json_lines(&server.await_states(61)),
            &replayed_records(&folder, "level.toml", &log),
        );
    }
    folder.assert_refused("send --connect 127.0.0.1:1 log.csv", "expected tcp://HOST:PORT");
}

#[test]
fn the_rate_flag_limits_the_published_states() {
    let folder = level_folder();
    let daemon = TestDaemon::start(&folder, "-v -m level.toml --rate 0.1 --publish tcp://127.0.0.1:0/jsonl");
    let reader = lines(TcpStream::connect(&daemon.outlets[0]).unwrap());
    daemon.server.await_log("it follows the states");
    daemon.send(&constant_log(0..40));
    let next = || json_lines(&eventually(|| reader.recv_timeout(TEST_TIMEOUT).ok()))[0]["time"].as_u64();
    assert_eq!([next(), next(), next()], [0, 10, 20].map(Some));
}
