//! Sets up the `tracing` log on standard error, with the level and format that the arguments ask for.

use std::io::{self, IsTerminal};
use std::sync::atomic::{AtomicBool, Ordering};

use clap::ValueEnum;
use serde::Deserialize;
use tracing::level_filters::LevelFilter;
use tracing_subscriber::filter::Targets;
use tracing_subscriber::prelude::*;

use super::args::{Arguments, Command};

/// Whether the log format is JSON. [`start`] sets this once.
static IS_JSON: AtomicBool = AtomicBool::new(false);

/// The value of `--log-format`.
#[derive(Debug, Clone, Copy, PartialEq, ValueEnum, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum LogFormat {
    Text,
    Json,
}

/// Returns whether every line on standard error must be a JSON object.
pub fn is_json() -> bool {
    IS_JSON.load(Ordering::Relaxed)
}

/// Installs the global subscriber. Text lines have a time stamp only if a daemon logs to a file or a pipe.
pub fn start(arguments: &Arguments) {
    let serve = match &arguments.command {
        Command::Serve(serve) | Command::Worker(serve) => Some(serve),
        _ => None,
    };
    let level = match arguments {
        Arguments { quiet: true, .. } => LevelFilter::ERROR,
        Arguments { verbose: true, .. } => LevelFilter::DEBUG,
        _ => serve.and_then(|serve| serve.log_level).map_or(LevelFilter::INFO, |level| level.0),
    };
    IS_JSON.store(serve.is_some_and(|serve| serve.log_format == Some(LogFormat::Json)), Ordering::Relaxed);
    // Errors of the logger itself are ignored, because they too could only go to standard error.
    let log = tracing_subscriber::fmt()
        .with_writer(io::stderr)
        .with_max_level(level)
        .with_target(false)
        .log_internal_errors(false);
    // Keep only this crate's entries: those of the NATS client would repeat them.
    let this_crate = Targets::new().with_target(env!("CARGO_CRATE_NAME"), level);
    if is_json() {
        log.json().flatten_event(true).finish().with(this_crate).init()
    } else if serve.is_some() && !io::stderr().is_terminal() {
        log.finish().with(this_crate).init()
    } else {
        log.without_time().finish().with(this_crate).init()
    }
}
