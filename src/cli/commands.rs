//! `replay`, `serve`, `convert` and `init`.

use seqadj::{Error, Feed, Input, RowTable, Setup, Source};
use tokio_stream::StreamExt;

use super::args::{Convert, Init, Replay, Serve};
use super::console::Console;
use super::inputs;
use super::output::{self, Printer};
use super::report::{self, Reported};
use super::run::{Run, stop_at};
use super::signals;
use super::smooth::Held;
use super::spool::Spool;
use super::summary::{self, count};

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

pub async fn serve(args: Serve) -> Result<(), Error> {
    let setup = args.estimation.setup()?;
    // Before a port opens, so that no sender can be cut off by a signal's default action.
    let stop = signals::stop().map_err(|error| Error::io("signals", error))?;
    let mut builder = Feed::builder(&setup)
        .silence(args.silence)
        .timeout(Some(args.timeout).filter(|limit| !limit.is_zero()));
    for url in &args.listen {
        builder = builder.source(inputs::socket(url, Source::listen)?);
    }
    for url in &args.connect {
        builder = builder.source(inputs::socket(url, Source::connect)?);
    }
    let streams = args.listen.iter().chain(&args.connect).any(|url| inputs::names_a_stream(url));
    let in_use = inputs::in_use(args.estimation.model.as_deref(), &setup, None);
    let mut printer = Printer::new(args.format, streams)?.with_outputs(&args.outputs, true, &in_use)?;
    let (feed, mut engine) = (builder.live().await?, args.estimation.engine(&setup));
    for (url, address) in args.listen.iter().zip(feed.local_addresses()) {
        tracing::info!("listening at {}://{address}", url.split("://").next().unwrap_or_default());
    }
    Run { sink: &mut printer, console: Console::without_progress(), strict: false }
        .drive(feed, &mut engine, stop)
        .await?;
    summary::print(&args.estimation.describe(), &engine);
    Ok(())
}

pub async fn convert(Convert { model, logs }: Convert) -> Result<(), Error> {
    let builder = match model {
        Some(model) => Feed::builder(&inputs::setup(&model)?),
        None => Feed::without_model(),
    };
    let (mut feed, mut console) = (logs.feed(builder).await?, Console::with_progress(logs.size(), true));
    let (mut table, mut out) = (RowTable::new(logs.names_a_stream()), Spool::start()?);
    let (mut rows, mut bad_rows) = (0, 0);
    while let Some(batch) = feed.next().await {
        for input in batch? {
            match input {
                Input::Row(row) => rows += out.add(|draft| table.write(&row, draft)).map(|()| 1)?,
                Input::Event(event) => {
                    stop_at(&event).filter(|_| logs.strict).map_or(Ok(()), Err)?;
                    console.event(&event);
                    bad_rows += 1;
                }
                Input::Notice(notice) => console.notice(&notice),
                _ => {}
            }
        }
        console.progress(feed.bytes_read());
        out.send()?;
    }
    out.finish()?;
    drop(console);
    if rows == 0 {
        return Err(Error::Input("the input holds no row that can be read, or no valid fix".into()));
    }
    tracing::info!("{} read, {} skipped", count(rows, "row"), count(bad_rows, "bad row"));
    Ok(())
}

pub fn init(Init { kind }: &Init) -> Result<(), Error> {
    output::print(Setup::template(kind).ok_or_else(|| Error::Model(format!("there is no kind {kind:?}")))?)
}
