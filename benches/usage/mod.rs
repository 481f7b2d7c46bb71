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

pub fn measure(command: &mut Command) -> Outcome<Usage> {
    let began = Instant::now();
    let mut child = command.spawn()?;
    let mut megabytes = f64::NAN;
    loop {
        if let Some(status) = child.try_wait()? {
            let usage = Usage { seconds: began.elapsed().as_secs_f64(), megabytes };
            return if status.success() { Ok(usage) } else { Err(format!("{command:?} failed").into()) };
        }
        let status = std::fs::read_to_string(format!("/proc/{}/status", child.id())).unwrap_or_default();
        let peak = status
            .lines()
            .find_map(|line| line.strip_prefix("VmHWM:")?.split_whitespace().next()?.parse().ok());
        megabytes = peak.map_or(megabytes, |kilobytes: f64| kilobytes / 1024.0);
        std::thread::sleep(Duration::from_millis(2));
    }
}

pub fn median(mut run: impl FnMut() -> Outcome<Usage>) -> Outcome<Usage> {
    let mut runs = (0..RUNS).map(|_| run()).collect::<Outcome<Vec<_>>>()?;
    runs.sort_by(|a, b| a.seconds.total_cmp(&b.seconds));
    Ok(runs.swap_remove(RUNS / 2))
}
