//! The log on standard error.

use std::io::{self, IsTerminal};
use std::sync::atomic::{AtomicBool, Ordering};

use clap::ValueEnum;
use serde::Deserialize;
use tracing::level_filters::LevelFilter;
use tracing_subscriber::filter::Targets;
use tracing_subscriber::prelude::*;

use super::args::{Arguments, Command};

static IS_JSON: AtomicBool = AtomicBool::new(false);

#[derive(Debug, Clone, Copy, PartialEq, ValueEnum, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum LogFormat {
    Text,
    Json,
}

/// Whether every line on standard error must be a JSON object.
pub fn is_json() -> bool {
    IS_JSON.load(Ordering::Relaxed)
}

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
    // With a closed standard error there is nowhere to complain to.
    let log = tracing_subscriber::fmt()
        .with_writer(io::stderr)
        .with_max_level(level)
        .with_target(false)
        .log_internal_errors(false);
    // The broker's client has a log of its own, which repeats ours.
    let own = Targets::new().with_target(env!("CARGO_CRATE_NAME"), level);
    if is_json() {
        log.json().flatten_event(true).finish().with(own).init()
    } else if serve.is_some() && !io::stderr().is_terminal() {
        log.finish().with(own).init()
    } else {
        log.without_time().finish().with(own).init()
    }
}
