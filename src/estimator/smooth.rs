//! Smoothed records: each epoch estimated from the whole log.

use super::track::Page;
use super::{Estimator, estimates};
use crate::equation::{Model, Report, Step};
use crate::error::Error;
use crate::filter::smooth;
use crate::record::{EventKind, Record};

impl Estimator {
    /// Replaces the estimates in this stream's `records` with those from all its epochs, earlier and
    /// later. Their tests and events stay. It needs [`Setup::with_journal`](crate::Setup::with_journal),
    /// and every record from the first on.
    pub fn smooth<'a>(&self, records: impl IntoIterator<Item = &'a mut Record>) -> Result<(), Error> {
        let refuse = |cause: String| Error::Input(format!("cannot smooth: {cause}"));
        let (model, steps) = self.journal().map_err(refuse)?;
        let mut records: Vec<&mut Record> = records.into_iter().collect();
        if records.len() != steps.len() {
            return Err(refuse(format!("there are {} records for {} epochs", records.len(), steps.len())));
        }
        let mut report = Report::default();
        let write = |k: usize, error: &[f64], filter: &_| {
            let (Page { step, state, .. }, record) = (&self.track.journal[k], &mut *records[k]);
            let mut state = state.clone();
            state.correct(
                model,
                &Vec::from_iter(error.iter().zip(&step.shift).map(|(error, shift)| error - shift)),
            );
            estimates::write(model, (&state, filter), self.track.anchor.as_ref(), &mut report, record);
            let has_slipped =
                self.setup.adapt && record.events.iter().any(|event| event.kind == EventKind::Slip);
            record.set_status((0..step.shift.len()).all(|i| filter.determines(i)), has_slipped);
        };
        smooth(&model.layout().priors(), &steps, write).map_err(refuse)
    }

    /// The model, and the problem that its epochs so far pose.
    pub(super) fn journal(&self) -> Result<(&dyn Model, Vec<&Step>), String> {
        match &self.model {
            _ if !self.setup.journal => Err("the setup keeps no journal".into()),
            None => Err("there is no epoch".into()),
            Some(model) => Ok((&**model, self.track.journal.iter().map(|page| &page.step).collect())),
        }
    }
}
