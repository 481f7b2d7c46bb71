//! The commands `export` and `backup`, which read what a daemon's database or a NATS broker has stored.

use super::args::{BackupArgs, ExportArgs};
use super::output::{ResultSink, StatePrinter};
use super::stdout_writer::StdoutWriter;
use crate::base::number_text::counted;
use crate::{Archive, Error, Excerpt, Row, RowTable};

/// Runs `seqadj export`.
pub async fn run(export: ExportArgs) -> Result<(), Error> {
    match export.nats.broker()? {
        #[cfg(feature = "nats")]
        Some(broker) => from_broker(&broker, export).await,
        None => from_database(export),
    }
}

/// Prints the records that a broker holds, as JSON Lines.
#[cfg(feature = "nats")]
async fn from_broker(broker: &crate::Broker, export: ExportArgs) -> Result<(), Error> {
    use std::io::Write;

    let ExportArgs { stream, from: None, to: None, records: Some(super::args::StateFormat::Jsonl), .. } =
        export
    else {
        return Err(Error::input(
            "a broker keeps only results; give --records jsonl, and no --from or --to".into(),
        ));
    };
    let (mut out, mut written) = (std::io::stdout().lock(), 0);
    let write = |lines: &[u8]| {
        written += memchr::memchr_iter(b'\n', lines).count() as u64;
        out.write_all(lines).map_err(|error| Error::io(super::output::STDOUT, error))
    };
    broker.records(stream.as_deref(), write).await?;
    tracing::info!("{} exported", counted(written, "record"));
    Ok(())
}

/// Prints one stream's records or input rows from a daemon's database.
fn from_database(
    ExportArgs { data, stream, from, to, received, records, .. }: ExportArgs,
) -> Result<(), Error> {
    let archive = Archive::open(data.unwrap_or_default())?;
    let stream = stream.map_or_else(|| only_stream(&archive), Ok)?;
    let mut excerpt = Excerpt::of(&stream);
    if let Some(time) = from {
        excerpt = excerpt.from(time);
    }
    if let Some(time) = to {
        excerpt = excerpt.to(time);
    }
    let mut written = 0;
    if records.is_some() {
        let mut printer = StatePrinter::new(records, false);
        archive.records(&excerpt, |record| {
            written += 1;
            printer.record(record)
        })?;
        printer.finish()?;
    } else {
        let (mut table, mut out) = (RowTable::new(false), StdoutWriter::default());
        let write = |row: &Row| {
            written += 1;
            out.add(|buffer| table.append(row, buffer))
        };
        if received { archive.received(&excerpt, write) } else { archive.input(&excerpt, write) }?;
        out.flush()?;
    }
    tracing::info!("{} exported", counted(written, if records.is_some() { "record" } else { "row" }));
    Ok(())
}

/// Returns the name of the stored stream, or an error unless there is exactly one.
fn only_stream(archive: &Archive) -> Result<String, Error> {
    const MAX_LISTED_STREAMS: usize = 20;
    match &archive.streams()?[..] {
        [] => Err(Error::input("no stream is stored yet".into())),
        [only] => Ok(only.clone()),
        all => Err(Error::input(format!(
            "{} streams are stored; choose one with --stream, such as {:?}",
            all.len(),
            &all[..all.len().min(MAX_LISTED_STREAMS)]
        ))),
    }
}

/// Runs `seqadj backup`.
pub fn back_up(BackupArgs { data, copy }: &BackupArgs) -> Result<(), Error> {
    Archive::open(data)?.back_up(copy)?;
    tracing::info!("the copy is in {}", copy.display());
    Ok(())
}
