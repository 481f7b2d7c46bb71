//! Benchmarks `seqadj tune` on a simulated drive with an IMU, from noise settings that are several times off. Run it
//! with `cargo bench --bench tune`.
//!
//! The cost is given in replays of the same log, so that it says little about the machine. Processor time is read
//! from `/proc`, so it is NaN on systems other than Linux.

#[expect(dead_code, reason = "this benchmark does not report memory")]
mod usage;

use std::fs::{self, File};
use std::process::Stdio;

use usage::{BenchResult, RUNS, measure, program};

/// The number of IMU rows, which is as many as `tune` uses by default.
const ROWS: usize = 50_000;
/// The model with which the drive is simulated.
const TRUE_MODEL: &str = "kind = 'ins'\nplatform = 'car'
imu = { angle_random_walk = 1, velocity_random_walk = 0.3, gyro_bias = 200, accel_bias = 0.05 }";
/// The model from which tuning starts.
const START_MODEL: &str = "kind = 'ins'\nplatform = 'car'\nfixes.position_scale = 2
imu = { angle_random_walk = 5, velocity_random_walk = 1, gyro_bias = 50, accel_bias = 0.02 }";

/// Returns the processor time, in seconds, of all child processes that have ended.
fn children_seconds() -> f64 {
    // Linux reports these times in hundredths of a second, in the 14th and 15th fields after the program's name.
    let read = || {
        let stat = fs::read_to_string("/proc/self/stat").ok()?;
        let ticks = stat.rsplit_once(')')?.1.split_whitespace().skip(13).take(2);
        ticks.map(|ticks| ticks.parse::<f64>().ok()).sum::<Option<f64>>()
    };
    read().map_or(f64::NAN, |ticks| ticks / 100.0)
}

fn main() -> BenchResult<()> {
    let folder = tempfile::tempdir()?;
    let [truth, start, log] = ["true.toml", "start.toml", "drive.csv"].map(|name| folder.path().join(name));
    fs::write(&truth, TRUE_MODEL)?;
    fs::write(&start, START_MODEL)?;
    let mut simulate = program();
    simulate.args(["simulate", "--epochs", &ROWS.to_string(), "--fix-step", "0.25", "--model"]).arg(&truth);
    measure(simulate.stdout(File::create(&log)?))?;

    // Returns the mean wall time and the mean processor time of a command.
    let times = |command: &str, runs: usize| -> BenchResult<(f64, f64)> {
        let (before, mut wall) = (children_seconds(), 0.0);
        for _ in 0..runs {
            let mut run = program();
            run.args([command, "--quiet", "--model"]).args([&start, &log]).stdout(Stdio::null());
            wall += measure(&mut run)?.seconds;
        }
        Ok((wall / runs as f64, (children_seconds() - before) / runs as f64))
    };
    // A replay is short beside the resolution of the processor time, so it is run more often.
    let ((replay_wall, replay_cpu), (wall, cpu)) = (times("replay", 4 * RUNS)?, times("tune", 1)?);
    println!("tune on {ROWS} rows: {wall:.1} s, and {cpu:.1} s of processor time");
    println!(
        "against one replay: {:.0} times the time, {:.0} times the processor time",
        wall / replay_wall,
        cpu / replay_cpu
    );
    println!(
        "processor time against wall time: {:.2}, on {} cores",
        cpu / wall,
        std::thread::available_parallelism()?
    );
    Ok(())
}
