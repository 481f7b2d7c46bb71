//! Prints the summary that closes a run to standard error. `render::streams` composes its text.

use std::fmt::Display;
use std::io::{self, Write};

use super::logging;
use crate::Engine;
use crate::render::streams::{FinishedStream, run_summary};

/// Returns whether `--quiet` or the log level suppresses the summary.
fn is_quiet() -> bool {
    !tracing::enabled!(tracing::Level::INFO)
}

/// Writes `text` to standard error unless the run is quiet. In a JSON log the text becomes one log entry.
pub fn print_to_stderr(text: impl Display) {
    if logging::is_json() {
        tracing::info!("{}", text.to_string().trim_end());
    } else if !is_quiet() {
        let _ = write!(io::stderr(), "{text}");
    }
}

/// Prints the summary of all streams of `engine`. `model` is the description for the first line.
pub fn print(model: &str, engine: &Engine) {
    let streams = engine.summaries().zip(engine.estimators()).map(|((name, summary), (_, estimator))| {
        FinishedStream { name, summary, last_record: estimator.record() }
    });
    print_streams(model, streams, engine.bad_rows());
}

/// Prints the summary of `streams`. `bad_rows` counts the input rows that could not be parsed.
pub fn print_streams<'a>(model: &str, streams: impl Iterator<Item = FinishedStream<'a>>, bad_rows: u64) {
    if !is_quiet() {
        print_to_stderr(run_summary(model, streams, bad_rows));
    }
}
