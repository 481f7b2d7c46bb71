//! `export` and `backup`: what a daemon or a broker has stored.

use super::args::{Backup, Export};
use super::output::{Printer, Sink};
use super::spool::Spool;
use super::summary::count;
use crate::{Archive, Error, Excerpt, Row, RowTable};

pub async fn run(export: Export) -> Result<(), Error> {
    match export.nats.broker()? {
        #[cfg(feature = "nats")]
        Some(broker) => from_broker(&broker, export).await,
        None => from_database(export),
    }
}

#[cfg(feature = "nats")]
async fn from_broker(broker: &crate::Broker, export: Export) -> Result<(), Error> {
    use std::io::Write;

    let Export { stream, from: None, to: None, records: Some(super::args::Format::Jsonl), .. } = export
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
    tracing::info!("{} exported", count(written, "record"));
    Ok(())
}

fn from_database(Export { data, stream, from, to, received, records, .. }: Export) -> Result<(), Error> {
    let archive = Archive::open(data.unwrap_or_default())?;
    let stream = stream.map_or_else(|| only_stream(&archive), Ok)?;
    let excerpt =
        to.into_iter().fold(from.into_iter().fold(Excerpt::of(&stream), Excerpt::from), Excerpt::to);
    let mut written = 0;
    if records.is_some() {
        let mut printer = Printer::new(records, false)?;
        archive.records(&excerpt, |record| printer.record(record).map(|()| written += 1))?;
        printer.finish()?;
    } else {
        let (mut table, mut out) = (RowTable::new(false), Spool::start()?);
        let write = |row: &Row| out.add(|draft| table.append(row, draft)).map(|()| written += 1);
        if received { archive.received(&excerpt, write) } else { archive.input(&excerpt, write) }?;
        out.finish()?;
    }
    tracing::info!("{} exported", count(written, if records.is_some() { "record" } else { "row" }));
    Ok(())
}

fn only_stream(archive: &Archive) -> Result<String, Error> {
    const SHOWN: usize = 20;
    match &archive.streams()?[..] {
        [] => Err(Error::input("no stream is stored yet".into())),
        [only] => Ok(only.clone()),
        all => Err(Error::input(format!(
            "{} streams are stored; choose one with --stream, such as {:?}",
            all.len(),
            &all[..all.len().min(SHOWN)]
        ))),
    }
}

pub fn back_up(Backup { data, copy }: &Backup) -> Result<(), Error> {
    Archive::open(data)?.back_up(copy).map(|()| tracing::info!("the copy is in {}", copy.display()))
}
