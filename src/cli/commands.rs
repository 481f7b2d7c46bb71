//! `replay`, `convert`, `init` and `completions`.

use std::path::Path;

use clap::CommandFactory;
use tokio_stream::StreamExt;

use super::args::{Arguments, Convert, Init, Logs, Replay};
use super::console::Console;
use super::inputs;
use super::output::{self, Printer};
use super::report::{self, Reported};
use super::run::stop_at;
use super::serve;
use super::smooth::Held;
use super::spool::Spool;
use super::summary::{self, count};
use crate::{Error, Feed, Input, RowTable, Setup};

pub async fn replay(
    Replay { estimation, logs, format, outputs, smooth, report }: Replay,
) -> Result<(), Error> {
    let setup = estimation.setup()?.with_journal(smooth);
    let mut in_use = inputs::in_use(estimation.model.as_deref(), &setup, Some(&logs));
    let printer =
        Printer::new(Some(format), logs.names_a_stream())?.with_outputs(&outputs, false, &in_use)?;
    in_use.extend(outputs.events.into_iter().chain(outputs.track));
    let mut printer = Reported::new(printer, report.as_deref(), &setup, &in_use)?;
    let engine = if smooth {
        let mut held = Held::before(&mut printer);
        let engine = estimation.run(&setup, &logs, &mut held, false).await?;
        held.smooth(&engine).map(|()| engine)?
    } else {
        estimation.run(&setup, &logs, &mut printer, true).await?
    };
    summary::print(&estimation.describe(), &engine);
    printer.write(&report::title(estimation.model.as_deref(), &logs), &engine)
}

/// Hands `take` each row and bad line of the logs, and `None` whenever no more is waiting. Returns the rows and the bad rows.
pub async fn each_input(
    model: Option<&Path>,
    logs: &Logs,
    prints: bool,
    mut take: impl FnMut(Option<Input>) -> Result<(), Error>,
) -> Result<(u64, u64), Error> {
    let builder = match model {
        Some(model) => Feed::builder(&inputs::setup(model)?),
        None => Feed::without_model(),
    };
    let (mut feed, mut console) = (logs.feed(builder).await?, Console::with_progress(logs.size(), prints));
    let (mut rows, mut bad_rows) = (0, 0);
    while let Some(batch) = feed.next().await {
        for input in batch? {
            match input {
                Input::Row(_) => rows += take(Some(input)).map(|()| 1)?,
                Input::Event(event) => {
                    stop_at(&event).filter(|_| logs.strict).map_or(Ok(()), Err)?;
                    console.event(&event);
                    bad_rows += take(Some(Input::Event(event))).map(|()| 1)?;
                }
                Input::Notice(notice) => console.notice(&notice),
                _ => {}
            }
        }
        console.progress(feed.bytes_read());
        take(None)?;
    }
    if rows == 0 {
        return Err(Error::input("the input holds no row that can be read, or no valid fix".into()));
    }
    Ok((rows, bad_rows))
}

pub async fn convert(Convert { model, logs }: Convert) -> Result<(), Error> {
    let (mut table, mut out) = (RowTable::new(logs.names_a_stream()), Spool::start()?);
    let write = |input: Option<Input>| match input {
        Some(Input::Row(row)) => out.add(|draft| table.append(&row, draft)),
        Some(_) => Ok(()),
        None => out.send(),
    };
    let (rows, bad_rows) = each_input(model.as_deref(), &logs, true, write).await?;
    out.finish()?;
    tracing::info!("{} read, {} skipped", count(rows, "row"), count(bad_rows, "bad row"));
    Ok(())
}

pub fn init(Init { kind }: &Init) -> Result<(), Error> {
    let template = if kind == "daemon" { Some(serve::TEMPLATE) } else { Setup::template(kind) };
    output::print(template.ok_or_else(|| Error::model(format!("there is no kind {kind:?}")))?)
}

pub fn completions(shell: clap_complete::Shell) -> Result<(), Error> {
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut Arguments::command(), "seqadj", &mut script);
    output::print(String::from_utf8_lossy(&script))
}
