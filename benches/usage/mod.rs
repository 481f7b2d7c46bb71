//! The time and peak memory of the program. Memory is read from `/proc`, so it is shown on Linux only.

use std::error::Error;
use std::process::Command;
use std::time::{Duration, Instant};

pub type Outcome<T> = Result<T, Box<dyn Error>>;

pub const RUNS: usize = 5;

pub struct Usage {
    pub seconds: f64,
    pub megabytes: f64,
}

pub fn program() -> Command {
    Command::new(env!("CARGO_BIN_EXE_seqadj"))
}

/// `VmRSS` is the memory of a process now, and `VmHWM` its peak.
pub fn megabytes(process: u32, figure: &str) -> Option<f64> {
    let status = std::fs::read_to_string(format!("/proc/{process}/status")).ok()?;
    let line = status.lines().find(|line| line.starts_with(figure))?;
    line.split_whitespace().nth(1)?.parse().ok().map(|kilobytes: f64| kilobytes / 1024.0)
}

pub fn measure(command: &mut Command) -> Outcome<Usage> {
    let began = Instant::now();
    let mut child = command.spawn()?;
    let mut peak = f64::NAN;
    loop {
        if let Some(status) = child.try_wait()? {
            let usage = Usage { seconds: began.elapsed().as_secs_f64(), megabytes: peak };
            return if status.success() { Ok(usage) } else { Err(format!("{command:?} failed").into()) };
        }
        peak = megabytes(child.id(), "VmHWM").unwrap_or(peak);
        std::thread::sleep(Duration::from_millis(2));
    }
}

pub fn median(mut run: impl FnMut() -> Outcome<Usage>) -> Outcome<Usage> {
    let mut runs = (0..RUNS).map(|_| run()).collect::<Outcome<Vec<_>>>()?;
    runs.sort_by(|a, b| a.seconds.total_cmp(&b.seconds));
    Ok(runs.swap_remove(RUNS / 2))
}
