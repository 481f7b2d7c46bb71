//! Starts a daemon, a gateway or a worker for a benchmark, and generates position fixes to send to it.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpStream;
use std::path::Path;
use std::process::{Child, Command, Stdio};

use rand::RngExt;
use rand::rngs::Xoshiro256PlusPlus;
use rand_distr::StandardNormal;

use crate::usage::{BenchResult, program};

/// The header of the rows that [`write_fix`] writes.
pub const HEADER: &str = "stream,time,lat,lon,height,sd_north,sd_east,sd_up\n";

/// A running `serve` or `worker`. Dropping it kills the process.
pub struct DaemonProcess {
    pub child: Child,
    /// The addresses that the process has bound: its sources, then its outlets, and finally HTTP.
    pub addresses: Vec<String>,
}

impl DaemonProcess {
    /// Starts a standalone daemon with a TCP source, a CSV outlet, and at most `max_size` of storage in
    /// `folder`.
    pub fn start(folder: &Path, max_size: &str) -> BenchResult<Self> {
        let ports = "serve --listen tcp://127.0.0.1:0 --publish tcp://127.0.0.1:0/csv".split(' ');
        Self::spawn(program().args(ports).args(["--max-size", max_size, "--data"]).arg(folder))
    }

    /// Starts `command` with HTTP on a free port, and reads the bound addresses from its log.
    pub fn spawn(command: &mut Command) -> BenchResult<Self> {
        let child = command.args(["--http", "0"]).stderr(Stdio::piped()).spawn()?;
        let mut daemon = Self { child, addresses: Vec::new() };
        let mut log =
            BufReader::new(daemon.child.stderr.take().ok_or("no log")?).lines().map_while(Result::ok);
        while let Some(line) = log.next() {
            daemon
                .addresses
                .extend(line.split_once("tcp://").or(line.split_once("http://")).map(|it| it.1.into()));
            if line.contains("http://") {
                // Keep draining the log, so that the daemon never blocks on it.
                std::thread::spawn(|| log.count());
                return Ok(daemon);
            }
        }
        Err("the daemon did not start".into())
    }

    /// Returns the sum of the metric `name` over all its labels.
    pub fn metric(&self, name: &str) -> BenchResult<f64> {
        let (mut socket, mut text) =
            (TcpStream::connect(self.addresses.last().ok_or("no HTTP")?)?, String::new());
        socket.write_all(b"GET /metrics HTTP/1.0\r\n\r\n")?;
        socket.read_to_string(&mut text)?;
        let values = text.lines().filter(|line| line.starts_with(name));
        Ok(values.filter_map(|line| line.rsplit(' ').next()?.parse::<f64>().ok()).sum())
    }
}

impl Drop for DaemonProcess {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}

/// Writes one fix of a car that drives north at 11 m/s. One fix in a thousand has a blunder of 30 m.
pub fn write_fix(stream: usize, time: f64, random: &mut Xoshiro256PlusPlus, out: &mut Vec<u8>) {
    let blunder = if random.random_ratio(1, 1000) { 30.0 } else { 0.0 };
    let [north, east, up] = [(); 3].map(|()| random.sample::<f64, _>(StandardNormal));
    let (lat, lon) = (52.0 + 1e-4 * time + (north + blunder) / 111_267.0, 4.0 + east / 68_678.0);
    let _ = writeln!(out, "{stream},{time:.3},{lat:.9},{lon:.9},{:.3},1,1,2", 40.0 + 2.0 * up);
}
