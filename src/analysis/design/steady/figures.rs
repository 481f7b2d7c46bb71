//! The precision and reliability that a steady-state study reads from the filter's records, and their trends.

use std::sync::Arc;

use indexmap::IndexMap;

use super::SteadyStateOptions;
use crate::analysis::design::result::{Design, PlannedObservation, Precision, Trend, Weakness};
use crate::analysis::design::study::MAX_WEAKEST;
use crate::model::Row;
use crate::quality::Grade;
use crate::record::Record;
use crate::setup::Setup;

/// The worst figures over the epochs of one cycle, or of several.
#[derive(Default)]
pub(super) struct CycleFigures {
    /// The largest standard deviation of each quantity, by name. It is infinite if the quantity was undetermined.
    pub sds: IndexMap<Arc<str>, f64>,
    /// The lowest reliability of each observation.
    pub observations: IndexMap<ObservationInCycle, PlannedObservation>,
    /// The sum of the epochs' degrees of freedom.
    redundancy: usize,
    /// A rough count of the arithmetic operations that the epochs took.
    pub operations: f64,
}

/// Identifies an observation across the repetitions of a cycle.
#[derive(PartialEq, Eq, Hash)]
pub(super) struct ObservationInCycle {
    epoch_index: usize,
    row_index: usize,
    id: Arc<str>,
}

impl CycleFigures {
    /// Takes in the `record` of the cycle's epoch `epoch_index`, which consisted of `rows`.
    pub(super) fn add(&mut self, setup: &Setup, record: &Record, epoch_index: usize, rows: &[Row]) {
        for estimate in record.estimates().iter().chain(record.biases()) {
            let worst = self.sds.entry(estimate.sd_name.clone()).or_default();
            *worst = worst.max(estimate.sd.unwrap_or(f64::INFINITY));
        }
        self.redundancy += record.overall_test().dof;
        let (n, m) = (record.estimates().len() as f64, record.observations().len() as f64);
        self.operations += (n + m).powi(2) * (n / 8.0 + 200.0);
        for observation in record.observations() {
            let (row_index, column) = observation.cell;
            if !setup.columns()[column].is_observed() {
                continue;
            }
            let row = &rows[row_index];
            // A record has no redundancy number r, but bnr² = λ₀ (1 − r)/r gives it.
            let lambda = setup.config.method.lambda();
            let redundancy = observation.bnr.map_or(0.0, |bnr| (1.0 + bnr * bnr / lambda).recip());
            let planned = PlannedObservation {
                id: observation.id.to_string(),
                source: row.line().map(|_| row.source().clone()),
                line: row.line(),
                redundancy: Some(redundancy),
                mdb: observation.mdb,
                bnr: observation.bnr,
                grade: Some(Grade::of(redundancy)),
                ..PlannedObservation::default()
            };
            let key = ObservationInCycle { epoch_index, row_index, id: observation.id.clone() };
            if self.observations.get(&key).is_none_or(|worst| planned.redundancy < worst.redundancy) {
                self.observations.insert(key, planned);
            }
        }
    }

    /// Returns the relative growth of the standard deviation called `name` since `earlier`.
    fn growth_since(&self, earlier: &Self, name: &str) -> f64 {
        let [now, then] =
            [self, earlier].map(|figures| figures.sds.get(name).copied().unwrap_or(f64::INFINITY));
        if now == then { 0.0 } else { now / then - 1.0 }
    }
}

/// The latest figures of a run, and those at half and at a quarter of its elapsed time.
#[derive(Default)]
pub(super) struct FigureHistory {
    pub latest: CycleFigures,
    at_half: CycleFigures,
    at_quarter: CycleFigures,
}

impl FigureHistory {
    /// Makes `figures` the latest, for a run that is about to double its elapsed time.
    pub(super) fn push(&mut self, figures: CycleFigures) {
        let previous = std::mem::replace(&mut self.latest, figures);
        self.at_quarter = std::mem::replace(&mut self.at_half, previous);
    }

    /// Whether no standard deviation has changed beyond rounding over the second half of the run.
    pub(super) fn has_settled(&self) -> bool {
        let max_change = SteadyStateOptions::DEFAULT.settled_change;
        self.latest.sds.keys().all(|name| self.latest.growth_since(&self.at_half, name).abs() <= max_change)
    }

    fn trend(&self, name: &str, is_on_course: bool) -> Trend {
        let options = SteadyStateOptions::DEFAULT;
        let (max_fall, max_growth) = if is_on_course {
            (options.max_steady_change_on_course, options.max_steady_change_on_course)
        } else {
            (options.max_steady_fall, options.max_steady_growth)
        };
        let growth = self.latest.growth_since(&self.at_half, name);
        // A fall that is speeding up has only begun: the data have yet to outweigh the prior.
        let earlier_growth = self.at_half.growth_since(&self.at_quarter, name);
        let is_speeding_up = !is_on_course && growth < earlier_growth.min(-options.settled_change);
        if growth > max_growth {
            Trend::Growing
        } else if growth < -max_fall || is_speeding_up {
            Trend::Falling
        } else {
            Trend::Steady
        }
    }

    /// Builds a design from the latest figures. `derived_names` selects the quantities that are no parameters.
    pub(super) fn into_design(self, derived_names: &[String], is_on_course: bool) -> Design {
        let mut design = Design { redundancy: self.latest.redundancy, ..Design::default() };
        for (name, &sd) in &self.latest.sds {
            let sd = sd.is_finite().then_some(sd);
            let precision = Precision { sd, trend: sd.map(|_| self.trend(name, is_on_course)), unit: None };
            let name = name.to_string();
            if derived_names.contains(&name) {
                design.derived.push((name, precision));
                continue;
            }
            if sd.is_none() {
                design.undetermined.push((name.clone(), "it has no prior, and no epoch tells it".into()));
            }
            design.parameters.push((name, precision));
        }
        design.observations = self.latest.observations.into_values().collect();
        let mut ranked = Vec::from_iter(design.observations.iter().enumerate());
        // The key is rounded, so that observations that differ only by rounding keep the order of the plan.
        ranked.sort_by_key(|(_, planned)| (planned.redundancy.unwrap_or(0.0) * 1e9) as u64);
        let weakness = |(observation, planned): (usize, &PlannedObservation)| Weakness {
            observation,
            id: planned.id.clone(),
            parameter: None,
            shift: None,
        };
        design.weakest = ranked.into_iter().take(MAX_WEAKEST).map(weakness).collect();
        design
    }
}
