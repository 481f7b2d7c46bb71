//! Benchmarks `seqadj replay` from file to output. It has four parts, and `cargo bench --bench replay -- ins`
//! runs only the one named.
//!
//! `fixes` replays a CSV of local position fixes, with 6 states, 3 observations per epoch and all tests.
//! `ins` replays a car's IMU at 100 Hz with its fixes. `streams` replays many streams at once, and `report`
//! measures the cost of `--report`.
//!
//! Times are compared with a baseline, called the yardstick in the output, which only reads the same file and
//! formats 14 numbers per row with the standard library.

mod usage;

use std::fs::File;
use std::io::{BufRead, BufReader, BufWriter, Write};
use std::path::Path;
use std::process::Stdio;
use std::time::Instant;

use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};
use rand_distr::StandardNormal;

use usage::{BenchResult, RUNS, ResourceUsage, measure, median_of_runs, program};

/// Writes a log of position fixes at 10 Hz, with a blunder in every thousandth fix.
fn write_log(path: &Path, epochs: usize) -> BenchResult<()> {
    let mut random = Xoshiro256PlusPlus::seed_from_u64(1);
    let mut normal = move || random.sample::<f64, _>(StandardNormal);
    let mut out = BufWriter::new(File::create(path)?);
    writeln!(out, "time,east,north,up,sd_east,sd_north,sd_up")?;
    let (mut position, mut velocity) = ([0.0; 3], [0.0; 3]);
    for epoch in 0..epochs {
        for (k, noise) in [1.5, 1.5, 0.5].into_iter().enumerate() {
            velocity[k] += noise * 0.1_f64.sqrt() * normal() - 1e-3 * velocity[k];
            position[k] += 0.1 * velocity[k];
        }
        let sd = 0.5 + (epoch % 7) as f64 / 10.0;
        let [east, north, up] = position.map(|x| x + sd * normal());
        let north = north + if epoch % 1000 == 999 { 30.0 } else { 0.0 };
        writeln!(out, "{:.1},{east:.3},{north:.3},{up:.3},{sd:.2},{sd:.2},{sd:.2}", epoch as f64 / 10.0)?;
    }
    Ok(out.flush()?)
}

/// Times parsing the log and formatting 14 numbers per row, without any estimation.
fn baseline(log: &Path) -> BenchResult<ResourceUsage> {
    let (started, mut line) = (Instant::now(), Vec::new());
    for row in BufReader::new(File::open(log)?).lines().skip(1) {
        let numbers = row?
            .split(',')
            .filter(|cell| !cell.is_empty())
            .map(str::parse)
            .collect::<Result<Vec<f64>, _>>()?;
        line.clear();
        for number in numbers.iter().cycle().take(14) {
            write!(line, "{},", number / 3.0)?;
        }
        std::hint::black_box(&line);
    }
    Ok(ResourceUsage { seconds: started.elapsed().as_secs_f64(), megabytes: f64::NAN })
}

/// Measures one run of `command` on `log`.
fn seqadj(command: &str, model: &Path, log: &Path, out: Stdio) -> BenchResult<ResourceUsage> {
    measure(program().args([command, "--quiet", "--model"]).args([model, log]).stdout(out))
}

/// Measures the INS at several rates of fixes and lengths of log.
fn inertial(folder: &Path) -> BenchResult<()> {
    let [log, model, states] = ["drive.csv", "car.toml", "states.csv"].map(|name| folder.join(name));
    std::fs::write(&model, "kind = 'ins'\nplatform = 'car'")?;
    println!("fixes a second  IMU rows    rows/s  peak MB  time against the yardstick (median of {RUNS})");
    for (fixes, rows) in [(1, 100_000), (1, 1_000_000), (4, 1_000_000), (10, 1_000_000)] {
        let mut program = program();
        program.args([
            "simulate",
            "--epochs",
            &rows.to_string(),
            "--fix-step",
            &f64::from(fixes).recip().to_string(),
        ]);
        program.arg("--model").arg(&model).stdout(File::create(&log)?).status()?;
        let usage = median_of_runs(|| seqadj("replay", &model, &log, File::create(&states)?.into()))?;
        let (rate, ratio) =
            (f64::from(rows) / usage.seconds, usage.seconds / median_of_runs(|| baseline(&log))?.seconds);
        println!("{fixes:>14} {rows:>9} {rate:>9.0} {:>8.1}  {ratio:.2}", usage.megabytes);
    }
    Ok(())
}

fn main() -> BenchResult<()> {
    let folder = tempfile::tempdir()?;
    let parts = [
        ("fixes", fixes as fn(&Path) -> BenchResult<()>),
        ("ins", inertial),
        ("streams", streams),
        ("report", report),
    ];
    let chosen = parts.iter().find(|part| std::env::args().any(|argument| argument == part.0));
    chosen.map_or(&parts[..], std::slice::from_ref).iter().try_for_each(|part| part.1(folder.path()))
}

/// Measures the gain from estimating streams in parallel. The same rows are replayed twice: interleaved by
/// time, and sorted by stream, which leaves only one stream to work on at a time.
fn streams(folder: &Path) -> BenchResult<()> {
    const STREAMS: usize = 100;
    const EPOCHS: usize = 5000;
    let [mixed, sorted] = ["mixed.csv", "sorted.csv"].map(|name| folder.join(name));
    write_log(&mixed, EPOCHS)?;
    let text = std::fs::read_to_string(&mixed)?;
    let lines = Vec::from_iter(text.lines());
    let by_time = (|at| (at % STREAMS, at / STREAMS)) as fn(usize) -> (usize, usize);
    for (path, order) in [(&mixed, by_time), (&sorted, |at| (at / EPOCHS, at % EPOCHS))] {
        let mut out = BufWriter::new(File::create(path)?);
        writeln!(out, "stream,{}", lines[0])?;
        for (stream, epoch) in (0..STREAMS * EPOCHS).map(order) {
            writeln!(out, "s{stream},{}", lines[1 + epoch])?;
        }
        out.flush()?;
    }
    let (cores, model) = (std::thread::available_parallelism()?, folder.join("model.toml"));
    println!(
        "window   epochs/s  peak MB  speed on {cores} cores against stream after stream (median of {RUNS})"
    );
    for window in [20, 200] {
        std::fs::write(&model, format!("kind = 'gnss'\ntest.window = {window}"))?;
        let [together, alone] =
            [&mixed, &sorted].map(|log| median_of_runs(|| seqadj("replay", &model, log, Stdio::null())));
        let (together, alone) = (together?, alone?);
        let (rate, ratio) = ((STREAMS * EPOCHS) as f64 / together.seconds, alone.seconds / together.seconds);
        println!("{window:>6} {rate:>10.0} {:>8.1}  {ratio:.2}", together.megabytes);
    }
    Ok(())
}

/// Measures the time, the memory and the page size of `--report` as the log grows.
fn report(folder: &Path) -> BenchResult<()> {
    let [log, page] = ["fixes.csv", "page.html"].map(|name| folder.join(name));
    println!("   epochs  page MB  peak MB  time against a replay without --report (median of {RUNS})");
    for epochs in [100_000, 1_000_000, 4_000_000] {
        write_log(&log, epochs)?;
        let plain = median_of_runs(|| seqadj("replay", Path::new("vehicle"), &log, Stdio::null()))?;
        let usage = median_of_runs(|| {
            measure(
                program().args(["replay", "--quiet", "--report"]).args([&page, &log]).stdout(Stdio::null()),
            )
        })?;
        let (size, ratio) = (page.metadata()?.len() as f64 / 1e6, usage.seconds / plain.seconds);
        println!("{epochs:>9} {size:>8.2} {:>8.1}  {ratio:.2}", usage.megabytes);
    }
    Ok(())
}

/// Measures `replay` and `verify` for several windows of the slip test, each on two logs that differ tenfold
/// in length.
fn fixes(folder: &Path) -> BenchResult<()> {
    let (log, model) = (folder.join("fixes.csv"), folder.join("model.toml"));
    println!("command  window    epochs   epochs/s  peak MB  time against the yardstick (median of {RUNS})");
    let mut seconds = Vec::new();
    for (command, window, short) in
        [("replay", 0, 200_000), ("replay", 20, 200_000), ("replay", 200, 20_000), ("verify", 20, 20_000)]
    {
        std::fs::write(&model, format!("kind = 'gnss'\ntest.window = {window}"))?;
        let mut usages = Vec::new();
        for epochs in [short, 10 * short] {
            write_log(&log, epochs)?;
            let (plain, usage) = (
                median_of_runs(|| baseline(&log))?,
                median_of_runs(|| seqadj(command, &model, &log, Stdio::null()))?,
            );
            let (rate, ratio) = (epochs as f64 / usage.seconds, usage.seconds / plain.seconds);
            println!("{command:8} {window:>6} {epochs:>9} {rate:>10.0} {:>8.1}  {ratio:.2}", usage.megabytes);
            usages.push(usage);
        }
        let (time, memory) =
            (usages[1].seconds / usages[0].seconds, usages[1].megabytes / usages[0].megabytes);
        println!("  ten times the log: {time:.1} times the time, {memory:.1} times the memory");
        seconds.push(usages[1].seconds / (10 * short) as f64);
    }
    println!("the default window keeps {:.2} of the speed without one", seconds[0] / seconds[1]);
    println!("ten times the window: {:.1} times the time", seconds[2] / seconds[1]);
    Ok(())
}
