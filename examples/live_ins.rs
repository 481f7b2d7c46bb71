//! Runs a GNSS/INS filter on live feeds: an IMU stamped in seconds of the GPS week on one port, and a
//! receiver stamped in UTC on another.
//!
//! `cargo run --release --example live_ins` sends itself a simulated drive over loopback, and then exits.
//!
//! `cargo run --release --example live_ins -- tcp://127.0.0.1:9000 tcp://127.0.0.1:9001` listens for your IMU
//! and your receiver.

use std::error::Error;
use std::io::Write;
use std::net::{SocketAddr, TcpStream};
use std::time::Duration;

use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};
use rand_distr::StandardNormal;
use seqadj::{Cadence, Engine, Fault, Feed, Output, Record, Row, Scenario, Setup, Source, Time};
use tokio_stream::StreamExt;

type AnyError = Box<dyn Error + Send + Sync>;

const IMU_COLUMNS: [&str; 6] = ["gx", "gy", "gz", "ax", "ay", "az"];
const FIX_COLUMNS: [&str; 3] = ["lat", "lon", "height"];
/// Midnight of 4 May 2026 in UTC, a Monday, in seconds of its GPS week.
const START_WEEK_SECONDS: f64 = 86_418.0;

/// Prints the position, the heading and the horizontal protection level.
fn print_record(record: &Record) {
    let text =
        |value: Option<f64>, digits: usize| value.map_or("?".into(), |value| format!("{value:.digits$}"));
    let [lat, lon, yaw] =
        [("lat", 6), ("lon", 6), ("yaw", 1)].map(|(name, digits)| text(record.value(name), digits));
    let level = text(record.protection().and_then(|levels| levels.hpl), 1);
    println!("{}  {lat} {lon}  yaw {yaw:>5}  protected to {level:>4} m  {}", record.time(), record.status());
}

/// Formats the named values of `row` as CSV cells, each after a comma. Returns `None` if one is missing.
fn cells(row: &Row, names: &[&str]) -> Option<String> {
    names.iter().map(|name| Some(format!(",{}", row.value(name)?))).collect()
}

/// Simulates both sensors at about twenty times real time. Each fix is sent 0.2 s late, to imitate the
/// latency of a receiver.
fn send_a_drive(setup: &Setup, ports: [SocketAddr; 2]) -> Result<(), AnyError> {
    let [mut imu, mut gnss] = [TcpStream::connect(ports[0])?, TcpStream::connect(ports[1])?];
    [&imu, &gnss].iter().try_for_each(|socket| socket.set_nodelay(true))?;
    writeln!(imu, "time,{}", IMU_COLUMNS.join(","))?;
    writeln!(gnss, "time,{}", FIX_COLUMNS.join(","))?;
    let at = |second: f64| Time::from_seconds(START_WEEK_SECONDS + second);
    let tunnel = Fault::Outage { time: at(35.0), end: at(50.0) };
    let mut simulator = Scenario::new(at(0.0), 0.02).fault(tunnel).simulate(setup)?;
    let (mut random, mut fix) = (Xoshiro256PlusPlus::seed_from_u64(1), None);
    for k in 0..3000 {
        let sample = simulator.next(|| random.sample(StandardNormal))?;
        let Some(row) = sample.row else { continue };
        writeln!(imu, "{}{}", sample.time, cells(&row, &IMU_COLUMNS).unwrap_or_default())?;
        fix = cells(&row, &FIX_COLUMNS).or(fix);
        // There are 50 IMU rows per second, so ten rows make 0.2 s.
        if let Some(fix) = fix.take_if(|_| k % 50 == 10) {
            writeln!(gnss, "2026-05-04T00:00:{:02}Z{fix}", k / 50)?;
        }
        std::thread::sleep(Duration::from_millis(1));
    }
    Ok(())
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<(), AnyError> {
    let urls = Vec::from_iter(std::env::args().skip(1));
    let listen = |k: usize| Source::listen(urls.get(k).map_or("tcp://127.0.0.1:0", String::as_str));
    let setup = Setup::from_toml(Setup::template("ins").unwrap_or_default())?;
    let imu = listen(0)?.with_time_scale("gps-week".parse()?);
    let mut feed = Feed::builder(&setup).source(imu).source(listen(1)?).live().await?;
    let (model, ports) = (setup.clone(), [0, 1].map(|k| feed.local_addresses()[k]));
    let mut sender = urls.is_empty().then(|| std::thread::spawn(move || send_a_drive(&model, ports)));

    // The engine merges the two feeds by time. The cadence prints one record every five seconds.
    let (mut engine, mut cadence) = (Engine::new(&setup), Cadence::new().with_rate(0.2));
    let mut report = |output: Output<'_>| match output {
        Output::Record(record) => cadence.push(record, print_record),
        Output::Event(event) => println!("{event}"),
        Output::Notice(notice) => println!("{notice}"),
        _ => {}
    };
    while let Some(inputs) = feed.try_next().await? {
        inputs.into_iter().for_each(|input| engine.push(input, &mut report));
        if let Some(sender) = sender.take_if(|sender| sender.is_finished()) {
            sender.join().map_err(|_| "the sender failed")??;
            feed.stop();
        }
    }
    engine.finish(report);
    Ok(())
}
