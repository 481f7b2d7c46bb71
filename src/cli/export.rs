//! `export` and `backup`: what a daemon has stored.

use seqadj::{Archive, Error, Excerpt, Row, RowTable};

use super::args::{Backup, Export};
use super::output::{Printer, Sink};
use super::spool::Spool;
use super::summary::count;

pub fn run(Export { data, stream, from, to, received, records }: Export) -> Result<(), Error> {
    let archive = Archive::open(data)?;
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
        let write = |row: &Row| out.add(|draft| table.write(row, draft)).map(|()| written += 1);
        if received { archive.received(&excerpt, write) } else { archive.input(&excerpt, write) }?;
        out.finish()?;
    }
    tracing::info!("{} exported", count(written, if records.is_some() { "record" } else { "row" }));
    Ok(())
}

fn only_stream(archive: &Archive) -> Result<String, Error> {
    const SHOWN: usize = 20;
    match &archive.streams()?[..] {
        [] => Err(Error::Input("no stream is stored yet".into())),
        [only] => Ok(only.clone()),
        all => Err(Error::Input(format!(
            "{} streams are stored; choose one with --stream, such as {:?}",
            all.len(),
            &all[..all.len().min(SHOWN)]
        ))),
    }
}

pub fn back_up(Backup { data, copy }: &Backup) -> Result<(), Error> {
    Archive::open(data)?.back_up(copy).map(|()| tracing::info!("the copy is in {}", copy.display()))
}
