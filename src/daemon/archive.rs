//! A daemon's stored past, for other programs.

use std::path::{Path, PathBuf};

use super::store::{Database, DatabaseLocation, RecoverySource, StreamStep};
use crate::base::error::Error;
use crate::base::time::Time;
use crate::engine::{Ordered, Rules, Sequencer};
use crate::model::Row;
use crate::record::Record;

/// Reads the folder of a [`Daemon`](crate::Daemon), which may be running.
#[derive(Debug)]
pub struct Archive(Database);

/// A part of one stream's past.
#[derive(Debug, Clone)]
#[must_use]
pub struct Excerpt {
    stream: String,
    /// In seconds.
    span: [f64; 2],
}

impl Excerpt {
    /// All that is stored of this stream.
    pub fn of(stream: &str) -> Self {
        Self { stream: stream.into(), span: [f64::NEG_INFINITY, f64::INFINITY] }
    }

    /// Nothing before this time.
    pub fn from(self, time: Time) -> Self {
        Self { span: [time.seconds(), self.span[1]], ..self }
    }

    /// Nothing after it.
    pub fn to(self, time: Time) -> Self {
        Self { span: [self.span[0], time.seconds()], ..self }
    }

    fn contains(&self, time: Option<Time>) -> bool {
        time.is_none_or(|time| (self.span[0]..=self.span[1]).contains(&time.seconds()))
    }
}

impl Archive {
    /// Opens the folder, and never changes what is stored there.
    pub fn open(folder: impl Into<PathBuf>) -> Result<Self, Error> {
        DatabaseLocation::Folder(folder.into()).read().map(Self)
    }

    /// The names of the streams.
    pub fn streams(&self) -> Result<Vec<String>, Error> {
        self.0.stream_names()
    }

    /// The rows that the estimator got, in that order. From the stream's start on, their replay gives its bits.
    ///
    /// Their columns have only names, so write them with a [`RowTable`](crate::RowTable) and decode that.
    pub fn input(
        &self,
        excerpt: &Excerpt,
        mut consume: impl FnMut(&Row) -> Result<(), Error>,
    ) -> Result<(), Error> {
        let (mut sequencer, mut outcome) = (None, Ok(()));
        let mut step = |sequencer: &mut Sequencer, step: StreamStep| {
            let sink = &mut |ordered: Ordered<'_>| {
                if let (Ordered::Epoch { rows, .. }, Ok(())) = (ordered, &outcome) {
                    outcome = rows.iter().filter(|row| excerpt.contains(row.time)).try_for_each(&mut consume);
                }
            };
            match step {
                StreamStep::Row(row) => sequencer.push(row, sink),
                StreamStep::Pause => sequencer.pause(sink),
                StreamStep::End => sequencer.finish(sink),
                StreamStep::Event(_) | StreamStep::Alarm(_) => {}
            }
            std::mem::replace(&mut outcome, Ok(()))
        };
        self.for_each_step(excerpt, |rules, next| {
            let sequencer = sequencer.get_or_insert_with(|| Sequencer::new(rules));
            sequencer.rules = rules;
            step(sequencer, next)
        })?;
        sequencer.map_or(Ok(()), |mut sequencer| step(&mut sequencer, StreamStep::End))
    }

    /// The rows as they came, with those that were too late or had a wild stamp.
    pub fn received(
        &self,
        excerpt: &Excerpt,
        mut consume: impl FnMut(&Row) -> Result<(), Error>,
    ) -> Result<(), Error> {
        self.for_each_step(excerpt, |_, step| match step {
            StreamStep::Row(row) if excerpt.contains(row.time) => consume(&row),
            _ => Ok(()),
        })
    }

    /// The records as they were shown.
    pub fn records(
        &self,
        excerpt: &Excerpt,
        mut consume: impl FnMut(&Record) -> Result<(), Error>,
    ) -> Result<(), Error> {
        self.0.for_each_entry(&excerpt.stream, excerpt.span, |entry| {
            self.0
                .records(&entry)?
                .iter()
                .filter(|record| excerpt.contains(Some(record.time())))
                .try_for_each(&mut consume)
        })
    }

    /// Writes the database as it is at one moment into another folder, from which a daemon can start.
    pub fn back_up(&self, folder: impl AsRef<Path>) -> Result<(), Error> {
        self.0.copy_to(folder.as_ref())
    }

    fn for_each_step(
        &self,
        excerpt: &Excerpt,
        mut consume: impl FnMut(Rules, StreamStep) -> Result<(), Error>,
    ) -> Result<(), Error> {
        let mut last = None;
        self.0.for_each_entry(&excerpt.stream, excerpt.span, |entry| {
            let known = last.take().filter(|(id, _)| *id == entry.model).map(|(_, model)| Ok(model));
            let (_, (columns, rules)) =
                last.insert((entry.model, known.unwrap_or_else(|| self.0.model(entry.model))?));
            self.0.steps(&entry, columns.clone())?.into_iter().try_for_each(|step| consume(*rules, step))
        })
    }
}
