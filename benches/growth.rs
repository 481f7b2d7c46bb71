//! Measures how each command scales, by running it on an input of typical size and on one ten times as large.
//! Time and memory should grow by at most that factor. Run it with `cargo bench --bench growth`.
//!
//! Arguments select the commands that contain one of them, as in `cargo bench --bench growth -- streams`.

#[expect(dead_code, reason = "this benchmark takes the median of ratios instead of times")]
mod usage;

use std::fmt::Write as _;
use std::fs::{self, File};
use std::io::{BufWriter, Write};
use std::net::TcpListener;
use std::path::Path;
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use usage::{BenchResult, RUNS, ResourceUsage, measure, memory_megabytes, program};

/// The commands, each with the file that receives its standard output. `N` stands for the number of epochs.
const COMMANDS: [(&str, &str); 16] = [
    ("simulate -m vehicle --epochs N", "log.csv"),
    ("convert log.csv", "out"),
    ("convert sheet.csv.gz", "out"),
    ("replay log.csv", "out"),
    ("replay log.csv --report page.html", "out"),
    ("replay log.csv --smooth", "out"),
    ("replay streams.csv", "out"),
    ("verify log.csv", "out"),
    ("simulate -m vehicle --epochs N/50", "short.csv"),
    ("tune short.csv", "out"),
    ("adjust -m static log.csv --json", "out"),
    ("adjust -m net.toml lines.csv --json", "out"),
    ("design -m net.toml lines.csv --json", "out"),
    ("serve", ""),
    ("export --data data", "out"),
    ("backup --data data copy", "out"),
];

/// The epochs of each stream in `streams.csv`. They fill the window, and make 1000 streams of a typical input.
const STREAM_EPOCHS: usize = 50;

fn command(folder: &Path, arguments: &str) -> Command {
    let mut command = program();
    command.arg("-q").args(arguments.split(' ')).current_dir(folder);
    command
}

/// Writes a levelling network on a square grid, with about `epochs` height differences.
fn write_network(folder: &Path, epochs: usize) -> BenchResult<()> {
    let (side, mut lines) = ((epochs / 2).isqrt(), String::from("type,from,to,value,sd\n"));
    for from in 0..side * side {
        for to in [from + 1, from + side]
            .into_iter()
            .filter(|&to| to < side * side && (to % side > 0 || from % side == 0))
        {
            writeln!(
                lines,
                "height_difference,P{from},P{to},{:.4},0.001",
                0.001 * ((from * to) as f64).sin()
            )?;
        }
    }
    fs::write(folder.join("points.csv"), "id,up,fixed\nP0,0,u\n")?;
    fs::write(folder.join("net.toml"), "kind = 'network'\npoints = 'points.csv'\n")?;
    Ok(fs::write(folder.join("lines.csv"), lines)?)
}

/// Writes a compressed copy of the log in the dialect of a German spreadsheet, with semicolons and decimal
/// commas.
fn write_spreadsheet(folder: &Path) -> BenchResult<()> {
    let mut encoder =
        flate2::write::GzEncoder::new(File::create(folder.join("sheet.csv.gz"))?, Default::default());
    encoder.write_all(
        fs::read_to_string(folder.join("log.csv"))?.replace(',', ";").replace('.', ",").as_bytes(),
    )?;
    Ok(encoder.finish().map(drop)?)
}

/// Writes the log as many short streams, whose rows are interleaved by time.
fn write_streams(folder: &Path) -> BenchResult<()> {
    let log = fs::read_to_string(folder.join("log.csv"))?;
    let lines = Vec::from_iter(log.lines());
    let mut out = BufWriter::new(File::create(folder.join("streams.csv"))?);
    writeln!(out, "stream,{}", lines[0])?;
    for epoch in 0..STREAM_EPOCHS {
        for (stream, rows) in lines[1..].chunks_exact(STREAM_EPOCHS).enumerate() {
            writeln!(out, "s{stream},{}", rows[epoch])?;
        }
    }
    Ok(out.flush()?)
}

/// Measures the time from the start of `send` until `serve` has stored the whole log, and the memory of
/// `serve`.
fn serve(folder: &Path) -> BenchResult<ResourceUsage> {
    let address = TcpListener::bind("127.0.0.1:0")?.local_addr()?;
    let mut daemon = command(folder, &format!("serve --listen tcp://{address} --data data --format csv"));
    let mut daemon = daemon.stdout(File::create(folder.join("states.csv"))?).spawn()?;
    std::thread::sleep(Duration::from_millis(500));
    let lines = |name: &str| {
        fs::read(folder.join(name)).map(|text| text.iter().filter(|&&byte| byte == b'\n').count())
    };
    let (rows, started) = (lines("log.csv")?, Instant::now());
    let sent = measure(
        command(folder, &format!("send --connect tcp://{address} --speed inf log.csv")).stdout(Stdio::null()),
    );
    // The last few epochs are only processed after a timeout, so do not wait for them.
    while sent.is_ok() && lines("states.csv")? + 10 < rows && started.elapsed().as_secs() < 600 {
        std::thread::sleep(Duration::from_millis(50));
    }
    let usage = ResourceUsage {
        seconds: started.elapsed().as_secs_f64(),
        megabytes: memory_megabytes(daemon.id(), "VmHWM").unwrap_or(f64::NAN),
    };
    daemon.kill().and_then(|()| daemon.wait())?;
    sent.map(|_| usage)
}

/// Prepares the folder for one entry of [`COMMANDS`], and measures that command.
fn run(folder: &Path, epochs: usize, (arguments, output): (&str, &str)) -> BenchResult<ResourceUsage> {
    let _ = fs::remove_dir_all(folder.join(if arguments == "serve" { "data" } else { "copy" }));
    if arguments == "serve" {
        return serve(folder);
    } else if arguments.contains("sheet") {
        write_spreadsheet(folder)?;
    } else if arguments.contains("streams") {
        write_streams(folder)?;
    } else if arguments.contains("--data") && !folder.join("data").exists() {
        serve(folder)?;
    }
    let arguments = arguments.replace("N/50", &(epochs / 50).to_string()).replace('N', &epochs.to_string());
    measure(command(folder, &arguments).stdout(File::create(folder.join(output))?))
}

fn main() -> BenchResult<()> {
    const EPOCHS: [usize; 2] = [50_000, 500_000];
    let folders = [tempfile::tempdir()?, tempfile::tempdir()?];
    (0..2).try_for_each(|k| write_network(folders[k].path(), EPOCHS[k]))?;
    println!("| Command | Seconds | At ten times, as many times | Peak MB | At ten times |");
    let words = Vec::from_iter(std::env::args().skip(1).filter(|word| word != "--bench"));
    for job in COMMANDS {
        if !words.is_empty() && !words.iter().any(|word| job.0.contains(word)) {
            // The simulated logs are the input of later commands.
            if job.1.ends_with(".csv") {
                (0..2).try_for_each(|k| run(folders[k].path(), EPOCHS[k], job).map(drop))?;
            }
            continue;
        }
        let turn = |_| Ok((run(folders[0].path(), EPOCHS[0], job)?, run(folders[1].path(), EPOCHS[1], job)?));
        let mut turns = (0..RUNS).map(turn).collect::<BenchResult<Vec<_>>>()?;
        let ratio = |(usual, tenfold): &(ResourceUsage, ResourceUsage)| tenfold.seconds / usual.seconds;
        turns.sort_by(|a, b| ratio(a).total_cmp(&ratio(b)));
        let median @ (usual, tenfold) = &turns[RUNS / 2];
        println!(
            "| `{}` | {:.2} | {:.1} | {:.0} | {:.0} |",
            job.0,
            usual.seconds,
            ratio(median),
            usual.megabytes,
            tenfold.megabytes
        );
    }
    Ok(())
}
