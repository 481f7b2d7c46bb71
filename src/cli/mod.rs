//! Arguments in, exit status out.

mod adjust;
mod args;
mod commands;
mod console;
mod demo;
mod design;
mod inputs;
mod output;
mod report;
mod run;
mod signals;
mod simulate;
mod smooth;
mod spool;
mod summary;
mod track;
mod tune;
mod verify;
mod whole;

use std::io::{self, IsTerminal, Write};
use std::process::ExitCode;

use clap::Parser;
use seqadj::Error;
use tracing::level_filters::LevelFilter;

use args::{Arguments, Command};

pub fn main() -> ExitCode {
    let arguments = Arguments::parse();
    start_logging(&arguments);
    // The worker reads and decodes, while this thread estimates.
    let runtime = tokio::runtime::Builder::new_multi_thread().worker_threads(1).enable_all().build();
    let outcome = runtime.map_err(|error| Error::io("starting", error)).and_then(|runtime| {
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
            let _ = writeln!(io::stderr(), "error: {error}");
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
        Command::Serve(args) => commands::serve(args).await.map(|()| true)?,
        Command::Tune(args) => tune::run(args).await.map(|()| true)?,
        Command::Simulate(args) => simulate::run(args).map(|()| true)?,
        Command::Convert(args) => commands::convert(args).await.map(|()| true)?,
        Command::Init(args) => commands::init(&args).map(|()| true)?,
    };
    Ok(ExitCode::from(u8::from(!passed)))
}

fn start_logging(arguments: &Arguments) {
    let level = match arguments {
        Arguments { quiet: true, .. } => LevelFilter::ERROR,
        Arguments { verbose: true, .. } => LevelFilter::DEBUG,
        _ => LevelFilter::INFO,
    };
    // With a closed standard error there is nowhere to complain to.
    let log = tracing_subscriber::fmt()
        .with_writer(io::stderr)
        .with_max_level(level)
        .with_target(false)
        .log_internal_errors(false);
    if matches!(arguments.command, Command::Serve(_)) && !io::stderr().is_terminal() {
        log.init()
    } else {
        log.without_time().init()
    }
}
