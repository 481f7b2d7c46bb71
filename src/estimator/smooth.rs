//! Smoothed records: each epoch estimated from the whole log.

use super::track::Page;
use super::{Estimator, estimates, is_determined};
use crate::base::error::Error;
use crate::model::{Model, Rank, Report};
use crate::record::{EventKind, Protection, Record};
use crate::solver::LinearizedStep;
use crate::solver::filter::smooth;

impl Estimator {
    /// Replaces the estimates in this stream's `records` with those from all its epochs, earlier and
    /// later. Their tests and events stay. It needs [`Setup::with_journal`](crate::Setup::with_journal),
    /// and every record from the first on.
    pub fn smooth<'a>(&self, records: impl IntoIterator<Item = &'a mut Record>) -> Result<(), Error> {
        let refuse = |cause: String| Error::input(format!("cannot smooth: {cause}"));
        let (model, steps) = self.journal().map_err(refuse)?;
        let mut records: Vec<&mut Record> = records.into_iter().collect();
        let (pages, mut times) = (&self.track.journal, 0);
        // Each epoch's place among the records. Those between are of a driven model's passing times.
        let place = |page: &Page| {
            times += page.increments.len().max(1);
            times - 1
        };
        let places: Vec<usize> = pages.iter().map(place).collect();
        let last = self
            .pace
            .as_ref()
            .filter(|pace| pace.rank == Rank::Passing)
            .map_or(&[][..], |pace| &pace.drive.increments);
        if records.len() != times + last.len() {
            return Err(refuse(format!(
                "there are {} records for {} epochs",
                records.len(),
                times + last.len()
            )));
        }
        let (mut report, mut before) = (Report::default(), None);
        let write = |k: usize, error: &[f64], filter: &_| {
            let (Page { step, state, increments, .. }, record) = (&pages[k], &mut *records[places[k]]);
            let mut state = state.clone();
            state.correct(
                model,
                &Vec::from_iter(error.iter().zip(&step.shift).map(|(error, shift)| error - shift)),
            );
            estimates::write(
                model,
                (&state, filter),
                self.track.anchor.as_ref(),
                (&mut report, &mut Vec::new()),
                record,
            );
            self.restate(record, (0..step.shift.len()).all(|i| filter.determines(i)));
            if let Some(before) = before.replace(state) {
                self.fill_in(before, increments, &report, &mut records[places[k - 1]..=places[k]]);
            }
        };
        smooth(&model.layout().priors(), &steps, write).map_err(refuse)?;
        before
            .into_iter()
            .for_each(|state| self.fill_in(state, last, &Report::default(), &mut records[times - 1..]));
        Ok(())
    }

    /// The protection levels were those of the recursion, and do not hold for another estimate.
    pub(super) fn restate(&self, record: &mut Record, in_filter: bool) {
        let has_slipped = self.setup.adapt && record.events.iter().any(|event| event.kind == EventKind::Slip);
        record.set_status(is_determined(&self.setup, in_filter, record), has_slipped);
        record.protection = record.protection.map(|_| Protection::default());
    }

    /// The model, and the problem that its epochs so far pose.
    pub(super) fn journal(&self) -> Result<(&dyn Model, Vec<&LinearizedStep>), String> {
        match &self.model {
            _ if !self.setup.journal => Err("the setup keeps no journal".into()),
            None => Err("there is no epoch".into()),
            Some(model) => Ok((&**model, self.track.journal.iter().map(|page| &page.step).collect())),
        }
    }
}
