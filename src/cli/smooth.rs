//! `replay --smooth`.

use std::collections::HashMap;

use super::output::Sink;
use crate::{Engine, Error, Event, Record};

/// Holds the records back until the log has ended. Events go out at once.
pub struct Held<'a> {
    printer: &'a mut dyn Sink,
    records: Vec<Record>,
}

impl Sink for Held<'_> {
    fn record(&mut self, record: &Record) -> Result<(), Error> {
        self.records.push(record.clone());
        Ok(())
    }

    fn event(&mut self, event: &Event) -> Result<(), Error> {
        self.printer.event(event)
    }
}

impl<'a> Held<'a> {
    pub fn before(printer: &'a mut dyn Sink) -> Self {
        Self { printer, records: Vec::new() }
    }

    /// Smooths each stream, and prints the records in the order in which they came.
    pub fn smooth(mut self, engine: &Engine) -> Result<(), Error> {
        let mut streams: HashMap<Option<String>, Vec<&mut Record>> = HashMap::new();
        for record in &mut self.records {
            streams.entry(record.stream().map(String::from)).or_default().push(record);
        }
        for (name, estimator) in engine.estimators() {
            streams.remove(&name.map(String::from)).map_or(Ok(()), |records| estimator.smooth(records))?;
        }
        self.records.iter().try_for_each(|record| self.printer.record(record))?;
        self.printer.finish()
    }
}
