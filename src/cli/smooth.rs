//! Implements `replay --smooth`, which replaces each filtered estimate by the estimate from the whole log.

use std::sync::Arc;

use indexmap::IndexMap;

use super::output::ResultSink;
use crate::estimator::SmoothedRecords;
use crate::{Engine, Error, Event, Record};

/// A sink that notes only the order of the records until the log has ended, because smoothing computes the records
/// again. Events are passed on at once.
pub struct SmoothingSink<'a> {
    printer: &'a mut dyn ResultSink,
    /// The number of records of each stream.
    streams: IndexMap<Option<Arc<str>>, usize>,
    /// For each record, the index of its stream in `streams`.
    order: Vec<u32>,
}

impl ResultSink for SmoothingSink<'_> {
    fn record(&mut self, record: &Record) -> Result<(), Error> {
        let entry = self.streams.entry(record.stream.clone());
        self.order.push(entry.index() as u32);
        *entry.or_default() += 1;
        Ok(())
    }

    fn event(&mut self, event: &Event) -> Result<(), Error> {
        self.printer.event(event)
    }

    fn flush(&mut self) -> Result<(), Error> {
        self.printer.flush()
    }

    fn abandon(&mut self, keeps_events: bool) -> Result<(), Error> {
        self.printer.abandon(keeps_events)
    }
}

impl<'a> SmoothingSink<'a> {
    pub fn new(printer: &'a mut dyn ResultSink) -> Self {
        Self { printer, streams: IndexMap::new(), order: Vec::new() }
    }

    /// Smooths the records of each stream, and prints them in their original order.
    pub fn smooth(mut self, engine: &Engine) -> Result<(), Error> {
        match self.print_smoothed(engine) {
            Ok(()) => self.printer.finish(),
            Err(error) => {
                // The first error is the one to report.
                let _ = self.printer.abandon(false);
                Err(error)
            }
        }
    }

    fn print_smoothed(&mut self, engine: &Engine) -> Result<(), Error> {
        let missing_record =
            || Error::input("cannot smooth: a stream has fewer smoothed records than epochs".into());
        // A stream has a smoother only from its first record to its last.
        let mut smoothers: Vec<Option<Box<SmoothedRecords<'_>>>> =
            self.streams.iter().map(|_| None).collect();
        for index in self.order.iter().map(|&index| index as usize) {
            let (name, unprinted) = self.streams.get_index_mut(index).ok_or_else(missing_record)?;
            let smoother = match &mut smoothers[index] {
                Some(smoother) => smoother,
                vacant => {
                    let stream = engine.streams().get(name).ok_or_else(missing_record)?;
                    vacant.insert(Box::new(stream.estimator.smoothed_records()?))
                }
            };
            self.printer.record(&smoother.next_record()?.ok_or_else(missing_record)?)?;
            *unprinted -= 1;
            if *unprinted == 0 {
                smoothers[index] = None;
            }
        }
        Ok(())
    }
}
