//! Compares one NATS worker with the standalone daemon, and measures the cost of a row, a checkpoint and a
//! stream in a cluster.
//!
//! Run it with `cargo bench --features nats --bench workers`. It needs `nats-server`, and Linux for processor
//! time and memory. The broker, the gateway and the sender run on the same machine as the worker.

#[path = "../tests/nats/broker.rs"]
#[allow(dead_code, reason = "the tests use the rest")]
mod broker;
mod service;
#[allow(dead_code, reason = "the other benchmarks use the rest")]
mod usage;

use std::io::Write;
use std::net::TcpStream;
use std::thread::sleep;
use std::time::{Duration, Instant};

use broker::NatsServer;
use rand::SeedableRng;
use rand::rngs::Xoshiro256PlusPlus;
use seqadj::{Decoder, Engine, Setup};
use service::{DaemonProcess, HEADER, write_fix};
use tempfile::TempDir;
use usage::{BenchResult, RUNS, memory_megabytes, program};

/// A broker with one gateway and one worker.
struct Cluster {
    gateway: DaemonProcess,
    worker: DaemonProcess,
    broker: NatsServer,
    _folder: TempDir,
}

impl Cluster {
    /// Starts all three processes, and waits until the gateway and the worker are healthy.
    fn start(partitions: usize) -> BenchResult<Self> {
        let folder = tempfile::tempdir()?;
        let broker = NatsServer::start(folder.path(), "");
        let flags = ["--nats", &broker.url(), "--nats-partitions", &partitions.to_string()];
        let worker = DaemonProcess::spawn(program().arg("worker").args(flags))?;
        let gateway =
            DaemonProcess::spawn(program().args(["serve", "--listen", "tcp://127.0.0.1:0"]).args(flags))?;
        while worker.metric("seqadj_healthy")? + gateway.metric("seqadj_healthy")? < 2.0 {
            sleep(Duration::from_millis(20));
        }
        Ok(Self { gateway, worker, broker, _folder: folder })
    }

    /// Returns the processor time that the gateway, the worker and the broker have used so far, in seconds.
    fn seconds(&self) -> [f64; 3] {
        [self.gateway.child.id(), self.worker.child.id(), self.broker.id()].map(processor_seconds)
    }

    /// Returns the number of bytes that the broker has written to files and sockets so far.
    fn written(&self) -> f64 {
        let figures = std::fs::read_to_string(format!("/proc/{}/io", self.broker.id())).unwrap_or_default();
        figures.lines().find_map(|line| line.strip_prefix("wchar: ")?.parse().ok()).unwrap_or(f64::NAN)
    }

    /// Prints the cost per row since [`Self::seconds`] returned `before` and [`Self::written`] returned
    /// `written`.
    fn print_costs(&self, before: [f64; 3], written: f64, rows: usize) {
        let now = self.seconds();
        let [gateway, worker, broker] = [0, 1, 2].map(|k| (now[k] - before[k]) * 1e6 / rows as f64);
        let bytes = (self.written() - written) / rows as f64;
        println!(
            "  µs a row: gateway {gateway:.1}, worker {worker:.1}, broker {broker:.1}; the broker writes {bytes:.0} bytes"
        );
    }
}

/// Returns the user and system time of a process, from `/proc`.
fn processor_seconds(process: u32) -> f64 {
    const TICKS_PER_SECOND: f64 = 100.0;
    let figures = std::fs::read_to_string(format!("/proc/{process}/stat")).unwrap_or_default();
    let ticks = figures.split(' ').skip(13).take(2).filter_map(|ticks| ticks.parse::<f64>().ok());
    ticks.reduce(|user, system| user + system).unwrap_or(f64::NAN) / TICKS_PER_SECOND
}

/// Generates the rows of all `streams` for the given `epochs`, which are `step` seconds apart.
fn fixes(streams: usize, epochs: std::ops::Range<usize>, step: f64) -> Vec<u8> {
    let (mut random, mut text) = (Xoshiro256PlusPlus::seed_from_u64(epochs.start as u64), Vec::new());
    for epoch in epochs {
        (0..streams).for_each(|stream| write_fix(stream, epoch as f64 * step, &mut random, &mut text));
    }
    text
}

/// Connects to the TCP source of `receiver`, and sends the header.
fn connect(receiver: &DaemonProcess) -> BenchResult<TcpStream> {
    let mut socket = TcpStream::connect(&receiver.addresses[0])?;
    Ok(socket.write_all(HEADER.as_bytes()).map(|()| socket)?)
}

/// Waits until `estimator` has processed this many rows.
fn await_rows(estimator: &DaemonProcess, rows: usize) -> BenchResult<()> {
    while estimator.metric("seqadj_rows_total")? < rows as f64 {
        sleep(Duration::from_millis(50));
    }
    Ok(())
}

/// Measures the throughput of one connection that sends 100 streams as fast as it can. Runs of the standalone
/// daemon and of the cluster alternate.
fn flood() -> BenchResult<()> {
    const ROWS: usize = 500_000;
    let (text, mut ratios) = (fixes(100, 0..ROWS / 100, 0.02), Vec::new());
    let rate = |receiver: &DaemonProcess, estimator: &DaemonProcess| -> BenchResult<f64> {
        let started = Instant::now();
        connect(receiver)?.write_all(&text)?;
        await_rows(estimator, ROWS).map(|()| ROWS as f64 / started.elapsed().as_secs_f64())
    };
    for _ in 0..RUNS {
        let folder = tempfile::tempdir()?;
        let alone = DaemonProcess::start(folder.path(), "10GB").and_then(|daemon| rate(&daemon, &daemon))?;
        let cluster = Cluster::start(16)?;
        let (before, written) = (cluster.seconds(), cluster.written());
        let shared = rate(&cluster.gateway, &cluster.worker)?;
        println!("rows a second: the daemon {alone:.0}, one worker {shared:.0}; ratio {:.2}", shared / alone);
        cluster.print_costs(before, written, ROWS);
        ratios.push(shared / alone);
    }
    ratios.sort_by(f64::total_cmp);
    println!("median ratio {:.2}", ratios[RUNS / 2]);
    Ok(())
}

/// Measures many streams at 1 Hz, where each record is a message of its own and a checkpoint is due every 30
/// rows.
fn fleet() -> BenchResult<()> {
    const STREAMS: usize = 8000;
    const SECONDS: usize = 90;
    // The warm-up fills the slip test's window, but not the history that detects repeated rows.
    const WARM_UP_EPOCHS: usize = 100;
    let cluster = Cluster::start(4)?;
    let mut socket = connect(&cluster.gateway)?;
    socket.write_all(&fixes(STREAMS, 0..WARM_UP_EPOCHS, 1.0))?;
    await_rows(&cluster.worker, STREAMS * WARM_UP_EPOCHS)?;
    let (before, written, started) = (cluster.seconds(), cluster.written(), Instant::now());
    for second in 0..SECONDS {
        let text = fixes(STREAMS, WARM_UP_EPOCHS + second..WARM_UP_EPOCHS + second + 1, 1.0);
        for (k, piece) in text.chunks(text.len().div_ceil(20)).enumerate() {
            sleep(Duration::from_secs_f64(second as f64 + k as f64 / 20.0).saturating_sub(started.elapsed()));
            socket.write_all(piece)?;
        }
    }
    await_rows(&cluster.worker, STREAMS * (WARM_UP_EPOCHS + SECONDS))?;
    println!(
        "{STREAMS} streams at 1 Hz in 4 partitions: {SECONDS} s took {:.1} s",
        started.elapsed().as_secs_f64()
    );
    cluster.print_costs(before, written, STREAMS * SECONDS);
    let memory = memory_megabytes(cluster.worker.child.id(), "VmRSS").unwrap_or(f64::NAN) * 1048.576;
    let journal = cluster.worker.metric("seqadj_stored_bytes")? / 1e3;
    println!(
        "  kB a stream: {:.0} in the worker, {:.0} in the journal",
        memory / STREAMS as f64,
        journal / STREAMS as f64
    );

    let Cluster { worker, broker, .. } = cluster;
    drop(worker);
    let (started, successor) =
        (Instant::now(), DaemonProcess::spawn(program().args(["worker", "--nats", &broker.url()]))?);
    while successor.metric("seqadj_streams")? < STREAMS as f64 {
        sleep(Duration::from_millis(200));
    }
    println!("  a successor has them all {:.1} s after a kill", started.elapsed().as_secs_f64());
    Ok(())
}

/// Measures the size of an engine's checkpoint and the time to save it. A worker's checkpoint differs by only
/// a few bytes. The engine first gets as many rows as a worker remembers in order to detect repeats.
fn checkpoint() -> BenchResult<()> {
    let (setup, mut inputs, mut json) = (Setup::preset("vehicle")?, Vec::new(), 0);
    let mut engine = Engine::new(&setup);
    Decoder::new("fixes", &setup)
        .push(&[HEADER.as_bytes(), &fixes(1, 0..2048, 1.0)].concat(), &mut inputs)?;
    for input in inputs {
        engine.push(input, |output| {
            if let seqadj::Output::Record(record) = output {
                json = serde_json::to_vec(record).map_or(0, |text| text.len());
            }
        });
    }
    let started = Instant::now();
    let bytes = (0..1000).map(|_| engine.save().len()).sum::<usize>() / 1000;
    let micros = started.elapsed().as_secs_f64() * 1e3;
    println!("a checkpoint has {bytes} bytes and takes {micros:.0} µs; a record has {json} bytes");
    Ok(())
}

fn main() -> BenchResult<()> {
    let only = std::env::args().skip(1).find(|argument| !argument.starts_with("--"));
    let parts: [(_, fn() -> _); 3] = [("flood", flood), ("checkpoint", checkpoint), ("fleet", fleet)];
    parts.iter().filter(|part| only.as_ref().is_none_or(|only| only == part.0)).try_for_each(|part| part.1())
}
