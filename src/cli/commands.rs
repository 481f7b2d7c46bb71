//! The commands `replay`, `convert`, `init` and `completions`, and the read loop that `convert` shares with
//! `send`.

use std::path::Path;
use std::process::ExitCode;

use clap::CommandFactory;
use tokio_stream::StreamExt;

use super::args::{Arguments, ConvertArgs, InitArgs, InputArgs, ReplayArgs};
use super::console::Console;
use super::fail_on::FailOnSink;
use super::files_in_use::FilesInUse;
use super::inputs;
use super::outages::OutageSchedule;
use super::output::{self, StatePrinter};
use super::output_file::WriteMode;
use super::reference::{ComparingSink, Comparison};
use super::report::{self, ReportingSink};
use super::run::strict_error;
use super::serve;
use super::smooth::SmoothingSink;
use super::stdout_writer::StdoutWriter;
use super::summary;
use crate::base::number_text::counted;
use crate::engine::LogAnalysis;
use crate::{Error, Feed, Input, RowTable, Setup};

/// Runs `seqadj replay`: estimates from the logs, and prints the states and a summary. Returns the exit status.
pub async fn replay(
    ReplayArgs {
        estimation,
        logs,
        format,
        outputs,
        smooth,
        covariance,
        fail_on,
        outage,
        outage_every,
        reference,
        report,
    }: ReplayArgs,
) -> Result<ExitCode, Error> {
    let mut setup = estimation.setup()?.with_covariances(covariance)?;
    setup.config.smoothing = smooth;
    let outages = OutageSchedule::new(outage, outage_every, &setup)?;
    let mut in_use = inputs::files_in_use(estimation.model.as_deref(), &setup, Some(&logs));
    in_use.extend(reference.iter().map(|reference| inputs::InputSpec::new(reference).location.into()));
    let mut files = FilesInUse::new(&in_use, true)?;
    let comparison = reference.map(|reference| Comparison::open(&reference, &logs)).transpose()?;
    let events_mode = if logs.is_live() { WriteMode::Live } else { WriteMode::Replace };
    let writes_files = report.is_some() || outputs.events.is_some() || outputs.track.is_some();
    let printer = StatePrinter::new(Some(format), logs.names_a_stream())
        .with_files(&outputs, events_mode, &mut files)?
        .requiring_covariances(covariance)
        .outliving_reader(writes_files || !fail_on.is_empty() || comparison.is_some());
    let report = files.open_optional("--report", report.as_deref())?;
    let printer = ReportingSink::new(FailOnSink::new(printer, fail_on), report, &setup);
    let mut sink = ComparingSink { sink: printer, comparison, outages: &outages };
    let engine = if smooth {
        let mut smoother = SmoothingSink::new(&mut sink);
        let analysis = Some(LogAnalysis::Smoothing);
        let engine =
            estimation.run_with_outages(&setup, &logs, &mut smoother, analysis, Some(&outages)).await?;
        smoother.smooth(&engine).map(|()| engine)?
    } else {
        estimation.run_with_outages(&setup, &logs, &mut sink, None, Some(&outages)).await?
    };
    outages.warn_if_unused();
    summary::print(&estimation.describe_model(), &engine);
    let ComparingSink { sink: mut printer, comparison, .. } = sink;
    let accuracy = comparison.map(|comparison| comparison.accuracy);
    accuracy.iter().for_each(summary::print_to_stderr);
    printer.write_page(&report::title(estimation.model.as_deref(), &logs), &engine, accuracy.as_ref())?;
    Ok(printer.sink.exit_status())
}

/// How many rows [`for_each_input`] has read.
#[derive(Default)]
pub struct InputCounts {
    pub rows: u64,
    /// Rows that could not be parsed.
    pub bad_rows: u64,
}

/// Reads the logs without estimating, and passes each row and each bad-input event to `handle`.
///
/// `handle` receives `None` after each batch, as a cue to flush. `writes_stdout` says whether `handle`
/// prints to standard output, which may rule out a progress bar. Input without any row is an error.
pub async fn for_each_input(
    model: Option<&Path>,
    logs: &InputArgs,
    writes_stdout: bool,
    mut handle: impl FnMut(Option<Input>) -> Result<(), Error>,
) -> Result<InputCounts, Error> {
    let setup = model.map(inputs::load_setup).transpose()?;
    let in_use =
        setup.as_ref().map_or_else(|| logs.paths(), |it| inputs::files_in_use(model, it, Some(logs)));
    FilesInUse::new(&in_use, writes_stdout)?;
    let builder = setup.as_ref().map_or_else(Feed::without_model, Feed::builder);
    let mut feed = logs.feed(builder).await?;
    let mut console = Console::with_progress(logs.size(), writes_stdout);
    let mut counts = InputCounts::default();
    while let Some(batch) = feed.next().await {
        for input in batch? {
            match input {
                Input::Row(_) => {
                    handle(Some(input))?;
                    counts.rows += 1;
                }
                Input::Event(event) => {
                    if logs.strict
                        && let Some(error) = strict_error(&event)
                    {
                        return Err(error);
                    }
                    console.event(&event);
                    handle(Some(Input::Event(event)))?;
                    counts.bad_rows += 1;
                }
                Input::Notice(notice) => console.notice(&notice),
                _ => {}
            }
        }
        console.progress(feed.bytes_read());
        handle(None)?;
    }
    if counts.rows == 0 {
        return Err(Error::input("the input holds no row that can be read, or no valid fix".into()));
    }
    Ok(counts)
}

/// Runs `seqadj convert`: prints the rows that are read from the logs, as CSV.
pub async fn convert(ConvertArgs { model, logs }: ConvertArgs) -> Result<(), Error> {
    let (mut table, mut out) = (RowTable::new(logs.names_a_stream()), StdoutWriter::default());
    let write = |input: Option<Input>| match input {
        Some(Input::Row(row)) => out.add(|buffer| table.append(&row, buffer)),
        Some(_) => Ok(()),
        None => out.flush(),
    };
    let InputCounts { rows, bad_rows } = for_each_input(model.as_deref(), &logs, true, write).await?;
    out.flush()?;
    tracing::info!("{} read, {} skipped", counted(rows, "row"), counted(bad_rows, "bad row"));
    Ok(())
}

/// Runs `seqadj init`: prints the template of a model file or of the daemon's settings.
pub fn init(InitArgs { kind }: &InitArgs) -> Result<(), Error> {
    let template = if kind == "daemon" { Some(serve::TEMPLATE) } else { Setup::template(kind) };
    output::print(template.ok_or_else(|| Error::model(format!("there is no kind {kind:?}")))?)
}

/// Runs `seqadj completions`: prints the completion script for `shell`.
pub fn completions(shell: clap_complete::Shell) -> Result<(), Error> {
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut Arguments::command(), "seqadj", &mut script);
    output::print(String::from_utf8_lossy(&script))
}
