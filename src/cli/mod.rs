//! Arguments in, exit status out.

mod adjust;
mod args;
mod commands;
mod console;
mod demo;
mod design;
mod export;
mod inputs;
mod logging;
mod nats;
mod output;
mod report;
mod run;
mod send;
mod serve;
mod signals;
mod simulate;
mod smooth;
mod spelling;
mod spool;
mod summary;
mod track;
mod tune;
mod verify;
mod whole;

use std::io::{self, Write};
use std::process::ExitCode;

use clap::Parser;

use args::{Arguments, Command};

use crate::Error;

/// The `seqadj` program, for its `main` alone.
pub fn run_program() -> ExitCode {
    let mut arguments = Arguments::parse();
    let read = match &mut arguments.command {
        Command::Serve(serve) => serve.complete(false),
        Command::Worker(serve) => serve.complete(true),
        _ => Ok(()),
    };
    logging::start(&arguments);
    // The worker reads and decodes, while this thread estimates.
    let runtime = tokio::runtime::Builder::new_multi_thread().worker_threads(1).enable_all().build();
    let outcome = read.and(runtime.map_err(|error| Error::io("starting", error))).and_then(|runtime| {
        let outcome = runtime.block_on(dispatch(arguments.command));
        // A read of standard input may never return.
        runtime.shutdown_background();
        outcome
    });
    match outcome {
        Ok(status) => status,
        Err(Error::Io { name, source, .. })
            if name == output::STDOUT && source.kind() == io::ErrorKind::BrokenPipe =>
        {
            ExitCode::SUCCESS
        }
        Err(error) => {
            match logging::is_json() {
                true => tracing::error!("{error}"),
                false => _ = writeln!(io::stderr(), "error: {error}"),
            }
            ExitCode::from(2)
        }
    }
}

async fn dispatch(command: Command) -> Result<ExitCode, Error> {
    let passed = match command {
        Command::Demo(args) => demo::run(args).await?,
        Command::Verify(args) => verify::run(args).await?,
        Command::Adjust(args) => adjust::run(&args)?,
        Command::Design(args) => design::run(&args).map(|()| true)?,
        Command::Replay(args) => commands::replay(args).await.map(|()| true)?,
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
    Ok(ExitCode::from(u8::from(!passed)))
}
