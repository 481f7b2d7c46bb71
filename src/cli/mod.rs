//! The `seqadj` program: parses the command line, runs one command, and chooses the exit status.
//!
//! This is the top layer of the crate. `args` defines the flags. A typical command opens its model and
//! sources with `inputs`, drives an engine with `run`, and writes the results with `output`. Warnings and
//! progress go to standard error through `console` and `logging`.

mod adjust;
mod args;
mod batch;
mod batch_memory;
mod commands;
mod console;
mod demo;
mod design;
mod dialect;
mod export;
mod fail_on;
mod files_in_use;
mod flag_values;
mod inputs;
mod logging;
mod memory_limit;
mod nats;
mod outages;
mod output;
mod output_file;
mod reference;
mod report;
mod run;
mod send;
mod serve;
mod signals;
mod simulate;
mod smooth;
mod stdout_writer;
mod summary;
mod track;
mod tune;
mod verify;

use std::io::{self, Write};
use std::process::ExitCode;

use clap::Parser;

use args::{Arguments, Command};

use crate::Error;
use crate::pipeline::memory::PROCESS_BUDGET;

/// Runs the `seqadj` program. Only the program's `main` is meant to call this function.
///
/// The exit status is 0 on success, 1 if a verification fails or an adjustment does not converge, 2 after
/// an error, and 3 if a replay has raised an event that `--fail-on` names.
pub fn run_program() -> ExitCode {
    memory_limit::conserve_address_space();
    let mut arguments = Arguments::parse();
    let settings_loaded = match &mut arguments.command {
        Command::Serve(serve) => serve.complete(false),
        Command::Worker(serve) => serve.complete(true),
        _ => Ok(()),
    };
    logging::start(&arguments);
    let is_daemon = matches!(arguments.command, Command::Serve(_) | Command::Worker(_));
    if let Some(budget) = memory_limit::budget(arguments.max_memory.map(|size| size.0), is_daemon) {
        PROCESS_BUDGET.get_or_init(|| budget);
    }
    // The runtime's one worker thread reads and decodes pipes and sockets, while the main thread estimates.
    let runtime = tokio::runtime::Builder::new_multi_thread().worker_threads(1).enable_all().build();
    let outcome =
        settings_loaded.and(runtime.map_err(|error| Error::io("starting", error))).and_then(|runtime| {
            let outcome = runtime.block_on(dispatch(arguments.command));
            // Do not wait for the runtime's tasks, because a read of standard input may never return.
            runtime.shutdown_background();
            outcome
        });
    match outcome {
        Ok(status) => status,
        // A closed pipe is no error: the reader, such as `head`, has all that it wants. A command that
        // also writes files has finished them by now.
        Err(error) if output::is_closed_stdout(&error) => ExitCode::SUCCESS,
        Err(error) if files_in_use::is_unusable_stderr(&error) => ExitCode::from(2),
        Err(error) => {
            match logging::is_json() {
                true => tracing::error!("{error}"),
                false => _ = writeln!(io::stderr(), "error: {error}"),
            }
            ExitCode::from(2)
        }
    }
}

/// Runs `command`. A command that has no verdict passes whenever it ends without an error.
async fn dispatch(command: Command) -> Result<ExitCode, Error> {
    let passed = match command {
        Command::Demo(args) => demo::run(args).await?,
        Command::Verify(args) => verify::run(args).await?,
        Command::Adjust(args) => adjust::run(&args)?,
        Command::Design(args) => design::run(&args).map(|()| true)?,
        Command::Replay(args) => return commands::replay(args).await,
        Command::Serve(args) | Command::Worker(args) => serve::run(*args).await.map(|()| true)?,
        Command::Export(args) => export::run(args).await.map(|()| true)?,
        Command::Backup(args) => export::back_up(&args).map(|()| true)?,
        Command::Send(args) => send::run(args).await.map(|()| true)?,
        Command::Tune(args) => tune::run(args).await.map(|()| true)?,
        Command::Simulate(args) => simulate::run(args).map(|()| true)?,
        Command::Convert(args) => commands::convert(args).await.map(|()| true)?,
        Command::Completions { shell } => commands::completions(shell).map(|()| true)?,
        Command::Init(args) => commands::init(&args).map(|()| true)?,
    };
    Ok(if passed { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}
