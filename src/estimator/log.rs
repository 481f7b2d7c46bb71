//! A stream's epochs, kept to be run again and again under other noise settings.

use super::entry::Entry;
use super::epoch::Epoch;
use super::pace::Pace;
use super::sensors::Sensors;
use super::track::Track;
use super::{Estimator, Summary};
use crate::base::time::Time;
use crate::model::{Rank, Row};
use crate::setup::Setup;

#[derive(Debug, Default)]
pub(crate) struct Log {
    epochs: Vec<(Vec<Row>, Time, f64)>,
}

/// What the tests made of each epoch of a log: its slips and resets, the equations to use, and its stops.
/// By default, everything is used.
#[derive(Debug, Default)]
pub(crate) struct Decisions(Vec<(Entry, Box<[bool]>, bool)>);

/// What one value says that no earlier one has.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Innovation {
    pub column: usize,
    pub residual: f64,
    pub sd: f64,
}

impl Decisions {
    pub(crate) fn have_an_attitude(&self) -> bool {
        self.0.iter().any(|decision| matches!(decision.0, Entry::Align(Some(_))))
    }
}

impl Log {
    pub(super) fn keep(&mut self, most: usize, rows: &[Row], time: Time, dt: f64) {
        if self.epochs.len() < most {
            self.epochs.push((rows.to_vec(), time, dt));
        }
    }

    pub(crate) fn decide(&self, setup: &Setup) -> (Decisions, Summary) {
        let mut estimator = Estimator::new(&setup.clone().with_journal(true));
        for (rows, time, dt) in &self.epochs {
            estimator.advance(rows, *time, *dt, &mut Vec::new());
        }
        let summary = estimator.summary();
        (
            Decisions(
                estimator
                    .track
                    .journal
                    .into_iter()
                    .map(|page| (page.entry, page.used, page.state.has_stopped))
                    .collect(),
            ),
            summary,
        )
    }

    /// Adds the innovations under `setup`'s noise. With the decisions held, they are smooth in that noise.
    pub(crate) fn innovations(
        &self,
        setup: &Setup,
        decisions: &Decisions,
        innovations: &mut Vec<Innovation>,
    ) {
        let Some((first, ..)) = self.epochs.first() else { return };
        let (model, sensors) = (&*setup.kind.variant_for(first).model, Sensors::default());
        let (mut track, mut declared) = (Track::default(), Vec::new());
        let (mut pace, mut decisions) = (Pace::new(setup), decisions.0.iter());
        for (k, (rows, _, dt)) in self.epochs.iter().enumerate() {
            if pace.as_mut().is_some_and(|pace| pace.take(rows, *dt) == Rank::Passing) {
                continue;
            }
            let epoch = Epoch::new((setup, model), rows, (k > 0).then_some(*dt), &sensors);
            let epoch = pace.as_ref().map_or(epoch, |pace| pace.lead_to(epoch));
            let (entry, used, has_stopped) = match decisions.next() {
                Some((entry, used, has_stopped)) => (entry, &used[..], *has_stopped),
                None => (&Entry::declared(&epoch, &mut declared), &[][..], false),
            };
            track.run(&Epoch { decided: Some(used), has_stopped: Some(has_stopped), ..epoch }, entry);
            // Without an attitude, a driven model follows the fixes whatever its noise.
            if epoch.drive.is_some() && track.attitude(&epoch).is_none() {
                continue;
            }
            // W is triangular, and each row ends with the inverse sd of its own value.
            innovations.extend(track.update.whitened.rows().filter_map(|(whitened, weights)| {
                let own = weights.iter().rposition(|&weight| weight != 0.0)?;
                let (column, sd) = (track.update.arrived.get(own).0.column, weights[own].recip());
                Some(Innovation { column, residual: whitened * sd, sd: sd.abs() })
            }));
        }
    }
}
