//! Measures the wall time and the peak memory of runs of the program.
//!
//! Memory is read from `/proc`, so it is NaN on systems other than Linux.

use std::error::Error;
use std::process::Command;
use std::time::{Duration, Instant};

pub type BenchResult<T> = Result<T, Box<dyn Error>>;

/// The number of runs of which the median is reported.
pub const RUNS: usize = 5;

/// What one run has cost.
pub struct ResourceUsage {
    /// The wall time.
    pub seconds: f64,
    /// The peak resident memory, in MiB.
    pub megabytes: f64,
}

/// Prepares a run of the `seqadj` binary.
pub fn program() -> Command {
    Command::new(env!("CARGO_BIN_EXE_seqadj"))
}

/// Reads a memory figure of a process in MiB: `VmRSS` for the current resident size, or `VmHWM` for its peak.
pub fn memory_megabytes(process: u32, figure: &str) -> Option<f64> {
    let status = std::fs::read_to_string(format!("/proc/{process}/status")).ok()?;
    let line = status.lines().find(|line| line.starts_with(figure))?;
    line.split_whitespace().nth(1)?.parse().ok().map(|kilobytes: f64| kilobytes / 1024.0)
}

/// Runs `command` to its end, sampling its peak memory every 2 ms. A failed run is an error.
pub fn measure(command: &mut Command) -> BenchResult<ResourceUsage> {
    let started = Instant::now();
    let mut child = command.spawn()?;
    let mut peak = f64::NAN;
    loop {
        if let Some(status) = child.try_wait()? {
            let usage = ResourceUsage { seconds: started.elapsed().as_secs_f64(), megabytes: peak };
            return if status.success() { Ok(usage) } else { Err(format!("{command:?} failed").into()) };
        }
        peak = memory_megabytes(child.id(), "VmHWM").unwrap_or(peak);
        std::thread::sleep(Duration::from_millis(2));
    }
}

/// Calls `run` [`RUNS`] times, and returns the result with the median time.
pub fn median_of_runs(mut run: impl FnMut() -> BenchResult<ResourceUsage>) -> BenchResult<ResourceUsage> {
    let mut runs = (0..RUNS).map(|_| run()).collect::<BenchResult<Vec<_>>>()?;
    runs.sort_by(|a, b| a.seconds.total_cmp(&b.seconds));
    Ok(runs.swap_remove(RUNS / 2))
}
