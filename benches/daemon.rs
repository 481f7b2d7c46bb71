//! Benchmarks the daemon under load: many streams of position fixes over loopback, with storage enabled.
//!
//! `cargo bench --bench daemon -- [STREAMS [CONNECTIONS [HZ [SECONDS [MAX_SIZE]]]]]` measures latency and
//! memory at a fixed input rate. `-- flood` measures the maximum throughput instead. The senders and the
//! reader of the published records run on the same machine as the daemon.

mod service;
#[allow(dead_code, reason = "the other benchmarks use the rest")]
mod usage;

use std::io::{BufRead, BufReader, Write};
use std::net::TcpStream;
use std::path::Path;
use std::process::Stdio;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use rand::SeedableRng;
use rand::rngs::Xoshiro256PlusPlus;
use service::{DaemonProcess, HEADER, write_fix};
use usage::{BenchResult, measure, memory_megabytes, program};

/// The daemon's default reorder depth: it processes an epoch once this many later epochs have arrived.
const REORDER_EPOCHS: usize = 8;
/// The number of groups of connections that send in turn, so that not all send at the same moment.
const SENDER_GROUPS: usize = 10;

/// Parses the first two cells of a published CSV row.
fn parse_time_and_stream(line: &[u8]) -> Option<(f64, usize)> {
    let mut cells = line.split(|&byte| byte == b',').map(|cell| str::from_utf8(cell).ok());
    Some((cells.next()??.parse().ok()?, cells.next()??.parse().ok()?))
}

/// Sends fixes at `rate` Hz per stream for this many `seconds`, and prints the latency from the close of an
/// epoch to its published record, the memory, and the time to recover from a crash.
fn load(streams: usize, connections: usize, rate: f64, seconds: f64, max_size: &str) -> BenchResult<()> {
    rlimit::increase_nofile_limit(u64::MAX)?;
    let (folder, epochs) = (tempfile::tempdir()?, (seconds * rate) as usize);
    let replay = replay(folder.path(), 1, 200_000)?.1;
    println!("a replay of one such stream takes {:.1} µs a row", replay * 1e6 / 200_000.0);
    let daemon = DaemonProcess::start(folder.path(), max_size)?;
    let outlet = TcpStream::connect(&daemon.addresses[1])?;
    outlet.set_read_timeout(Some(Duration::from_secs(10)))?;
    let connect = |_| -> BenchResult<TcpStream> {
        let mut socket = TcpStream::connect(&daemon.addresses[0])?;
        socket.set_nodelay(true).and_then(|()| socket.write_all(HEADER.as_bytes()))?;
        Ok(socket)
    };
    let mut sockets = (0..connections).map(connect).collect::<BenchResult<Vec<_>>>()?;
    let started = Instant::now();
    // The time at which each group began to send each epoch, in microseconds from the start.
    let sent = Vec::from_iter((0..epochs * SENDER_GROUPS).map(|_| AtomicU64::new(0)));
    // Returns the number of records and their latencies in ms, or `None` if a record is missing or repeated.
    let read = || {
        let (mut reader, mut line) = (BufReader::with_capacity(1 << 18, outlet), Vec::new());
        let (mut next, mut lags, mut records) = (vec![0; streams], Vec::new(), 0);
        reader.skip_until(b'\n').ok()?;
        while records < streams * epochs && reader.read_until(b'\n', &mut line).is_ok_and(|length| length > 0)
        {
            let (time, stream) = parse_time_and_stream(&line)?;
            if (time * rate).round() as usize != next[stream] {
                return None;
            }
            // The last epochs are closed by a timeout instead of by later epochs, so they have no latency
            // here.
            let closed = sent
                .get((next[stream] + REORDER_EPOCHS) * SENDER_GROUPS + stream % connections % SENDER_GROUPS);
            lags.extend(
                closed
                    .map(|closed| (started.elapsed().as_micros() as u64 - closed.load(Relaxed)) as f32 / 1e3),
            );
            next[stream] += 1;
            records += 1;
            line.clear();
        }
        Some((records, lags))
    };
    let (mut random, mut text, mut memory) = (Xoshiro256PlusPlus::seed_from_u64(1), Vec::new(), Vec::new());
    let (records, mut lags) = std::thread::scope(|scope| -> BenchResult<_> {
        let reader = scope.spawn(read);
        for (turn, sent) in sent.iter().enumerate() {
            let due = Duration::from_secs_f64(turn as f64 / SENDER_GROUPS as f64 / rate);
            std::thread::sleep(due.saturating_sub(started.elapsed()));
            sent.store(started.elapsed().as_micros() as u64, Relaxed);
            for (first, socket) in
                sockets.iter_mut().enumerate().skip(turn % SENDER_GROUPS).step_by(SENDER_GROUPS)
            {
                text.clear();
                for stream in (first..streams).step_by(connections) {
                    write_fix(stream, (turn / SENDER_GROUPS) as f64 / rate, &mut random, &mut text);
                }
                socket.write_all(&text)?;
            }
            if (turn + 1) % (epochs * SENDER_GROUPS / 10).max(1) == 0 {
                memory
                    .push(format!("{:.0}", memory_megabytes(daemon.child.id(), "VmRSS").unwrap_or(f64::NAN)));
            }
        }
        println!(
            "{streams} streams at {rate} Hz on {connections} connections: {seconds} s of fixes were sent in {:.1} s",
            started.elapsed().as_secs_f64()
        );
        Ok(reader.join().ok().flatten().ok_or("a record is missing or came twice")?)
    })?;
    let worst = lags
        .chunks(lags.len().div_ceil(10).max(1))
        .map(|tenth| format!("{:.0}", tenth.iter().fold(0.0, |most, lag| lag.max(most))));
    println!("ms of the longest lag in each tenth: {}", Vec::from_iter(worst).join(" "));
    let later = &lags[lags.len() / 10..];
    let in_time = later.iter().filter(|&&lag| lag <= 100.0).count() as f64 / later.len() as f64;
    println!("after the first tenth, {:.2} % are within 100 ms", 100.0 * in_time);
    lags.sort_by(f32::total_cmp);
    let lag =
        |share: f64| lags.get(((lags.len() as f64 - 1.0) * share) as usize).copied().unwrap_or(f32::NAN);
    let in_time = lags.partition_point(|&lag| lag <= 100.0) as f64 / lags.len() as f64;
    println!("records: {records} of {}", streams * epochs);
    println!(
        "ms from the close of an epoch to its record: median {:.0}, 99 % {:.0}, most {:.0}; {:.2} % within 100",
        lag(0.5),
        lag(0.99),
        lag(1.0),
        100.0 * in_time
    );
    let peak = memory_megabytes(daemon.child.id(), "VmHWM").unwrap_or(f64::NAN);
    println!("MB of memory after each tenth: {}; peak {peak:.0}", memory.join(" "));
    println!("MB in the database: {:.0}", daemon.metric("seqadj_stored_bytes")? / 1e6);
    drop(daemon);
    let started = Instant::now();
    let epochs = DaemonProcess::start(folder.path(), max_size)
        .map(|daemon| (started.elapsed(), daemon.metric("seqadj_epochs_total")))?;
    println!("after kill -9: {} epochs are back in {:.1} s", epochs.1?, epochs.0.as_secs_f64());
    Ok(())
}

/// Generates a log of this many `rows`, and returns it with the seconds that `replay` takes for it, as a
/// baseline.
fn replay(folder: &Path, streams: usize, rows: usize) -> BenchResult<(Vec<u8>, f64)> {
    let (mut random, mut text, log) =
        (Xoshiro256PlusPlus::seed_from_u64(1), Vec::from(HEADER), folder.join("fixes.csv"));
    (0..rows).for_each(|row| write_fix(row % streams, (row / streams) as f64 / 50.0, &mut random, &mut text));
    std::fs::write(&log, &text)?;
    Ok((text, measure(program().args(["replay", "-q"]).arg(&log).stdout(Stdio::null()))?.seconds))
}

/// Measures the throughput of one connection that sends as fast as it can.
fn flood() -> BenchResult<()> {
    const ROWS: usize = 1_000_000;
    let folder = tempfile::tempdir()?;
    let (text, replay) = replay(folder.path(), 100, ROWS)?;
    let daemon = DaemonProcess::start(&folder.path().join("data"), "10GB")?;
    let started = Instant::now();
    TcpStream::connect(&daemon.addresses[0])?.write_all(&text)?;
    while daemon.metric("seqadj_rows_total")? < ROWS as f64 {
        std::thread::sleep(Duration::from_millis(20));
    }
    let (seconds, bytes) =
        (started.elapsed().as_secs_f64(), daemon.metric("seqadj_stored_bytes")? / ROWS as f64);
    println!(
        "{:.0} rows a second, {:.1} times the time of a replay; {bytes:.0} bytes stored for each",
        ROWS as f64 / seconds,
        seconds / replay
    );
    Ok(())
}

fn main() -> BenchResult<()> {
    let arguments = Vec::from_iter(std::env::args().skip(1).filter(|argument| !argument.starts_with("--")));
    let argument_or = |k: usize, default| arguments.get(k).map_or(default, String::as_str);
    match argument_or(0, "1000") {
        "flood" => flood(),
        streams => load(
            streams.parse()?,
            argument_or(1, "10").parse()?,
            argument_or(2, "50").parse()?,
            argument_or(3, "180").parse()?,
            argument_or(4, "3GB"),
        ),
    }
}
