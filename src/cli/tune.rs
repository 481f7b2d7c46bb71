//! The command `tune`: estimates a model's noise settings from logs.

use super::args::TuneArgs;
use super::files_in_use::FilesInUse;
use super::{inputs, output, summary};
use crate::analysis::tune::Threads;
use crate::engine::LogAnalysis;
use crate::pipeline::thread_pool::{CORE_COUNT, run_on_all_cores};
use crate::{Error, Tuner};

/// Runs `seqadj tune`. The tuned model file goes to standard output, and the report to standard error.
pub async fn run(TuneArgs { estimation, logs, hold, epochs }: TuneArgs) -> Result<(), Error> {
    if estimation.no_adapt {
        return Err(Error::input("tune always leaves outliers out, and takes no --no-adapt".into()));
    }
    let setup = estimation.setup()?;
    FilesInUse::new(&inputs::files_in_use(estimation.model.as_deref(), &setup, Some(&logs)), true)?;
    let tuner = Tuner::new(&setup)?
        .with_epochs(epochs)
        .with_threads(Threads { count: *CORE_COUNT, run_on_each: run_on_all_cores });
    let tuner = hold.iter().try_fold(tuner, |tuner, name| tuner.hold(name))?;
    let analysis = LogAnalysis::Tuning { settings: setup.noise.len() };
    let engine = estimation.run(&tuner.setup(), &logs, &mut (), Some(analysis)).await?;
    if engine.summaries().any(|(_, summary)| summary.epochs > epochs as u64) {
        tracing::warn!("only the first {epochs} epochs are used; --epochs changes that");
    }
    let tuning = tuner.tune(&engine)?;
    summary::print_to_stderr(format_args!("model: {}\n{tuning}", estimation.describe_model()));
    output::print(&tuning.text)
}
