//! A live GNSS/INS feed: an IMU in seconds of the GPS week on one port, and a receiver in UTC on another.
//!
//! `cargo run --release --example live_ins` sends itself a simulated drive over loopback, and ends.
//! `cargo run --release --example live_ins -- tcp://127.0.0.1:9000 tcp://127.0.0.1:9001` waits for your sensors.

use std::error::Error;
use std::io::Write;
use std::net::{SocketAddr, TcpStream};
use std::time::Duration;

use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};
use rand_distr::StandardNormal;
use seqadj::{Cadence, Engine, Fault, Feed, Output, Record, Row, Scenario, Setup, Source, Time};
use tokio_stream::StreamExt;

type Failure = Box<dyn Error + Send + Sync>;

const IMU: [&str; 6] = ["gx", "gy", "gz", "ax", "ay", "az"];
const FIX: [&str; 3] = ["lat", "lon", "height"];
/// Midnight of 4 May 2026 in UTC, a Monday, in seconds of its GPS week.
const START: f64 = 86_418.0;

fn show(record: &Record) {
    let text =
        |value: Option<f64>, digits: usize| value.map_or("?".into(), |value| format!("{value:.digits$}"));
    let [lat, lon, yaw] =
        [("lat", 6), ("lon", 6), ("yaw", 1)].map(|(name, digits)| text(record.value(name), digits));
    let level = text(record.protection().and_then(|levels| levels.hpl), 1);
    println!("{}  {lat} {lon}  yaw {yaw:>5}  protected to {level:>4} m  {}", record.time(), record.status());
}

fn cells(row: &Row, names: &[&str]) -> Option<String> {
    names.iter().map(|name| Some(format!(",{}", row.value(name)?))).collect()
}

/// Plays both sensors, at twenty times their pace. Each fix is sent 0.2 s late, as a receiver's is.
fn send_a_drive(setup: &Setup, ports: [SocketAddr; 2]) -> Result<(), Failure> {
    let [mut imu, mut gnss] = [TcpStream::connect(ports[0])?, TcpStream::connect(ports[1])?];
    [&imu, &gnss].iter().try_for_each(|socket| socket.set_nodelay(true))?;
    writeln!(imu, "time,{}", IMU.join(","))?;
    writeln!(gnss, "time,{}", FIX.join(","))?;
    let at = |second: f64| Time::from_seconds(START + second);
    let tunnel = Fault::Outage { time: at(35.0), end: at(50.0) };
    let mut simulator = Scenario::new(at(0.0), 0.02).fault(tunnel).simulate(setup)?;
    let (mut random, mut fix) = (Xoshiro256PlusPlus::seed_from_u64(1), None);
    for k in 0..3000 {
        let sample = simulator.next(|| random.sample(StandardNormal))?;
        let Some(row) = sample.row else { continue };
        writeln!(imu, "{}{}", sample.time, cells(&row, &IMU).unwrap_or_default())?;
        fix = cells(&row, &FIX).or(fix);
        if let Some(fix) = fix.take_if(|_| k % 50 == 10) {
            writeln!(gnss, "2026-05-04T00:00:{:02}Z{fix}", k / 50)?;
        }
        std::thread::sleep(Duration::from_millis(1));
    }
    Ok(())
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<(), Failure> {
    let urls = Vec::from_iter(std::env::args().skip(1));
    let listen = |k: usize| Source::listen(urls.get(k).map_or("tcp://127.0.0.1:0", String::as_str));
    let setup = Setup::from_toml(Setup::template("ins").unwrap_or_default())?;
    let imu = listen(0)?.with_time_scale("gps-week".parse()?);
    let mut feed = Feed::builder(&setup).source(imu).source(listen(1)?).live().await?;
    let (model, ports) = (setup.clone(), [0, 1].map(|k| feed.local_addresses()[k]));
    let mut sender = urls.is_empty().then(|| std::thread::spawn(move || send_a_drive(&model, ports)));

    let (mut engine, mut cadence) = (Engine::new(&setup), Cadence::new().with_rate(0.2));
    let mut report = |output: Output<'_>| match output {
        Output::Record(record) => cadence.push(record, show),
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
