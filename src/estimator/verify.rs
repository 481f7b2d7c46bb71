//! The recursion against the batch solution of the same equations.

use std::fmt;

use serde::Serialize;

use super::Estimator;
use crate::base::angle::wrap_signed;
use crate::base::error::Error;
use crate::base::sparse::{Term, dot};
use crate::model::Model;
use crate::solver::LinearizedStep;
use crate::solver::batch::{self, BatchState};
use crate::solver::filter::smooth;

/// In sds, or for a covariance in the product of two. Far above rounding, far below what matters.
const TOLERANCE: f64 = 1e-4;
/// The share of a number that is rounding, however small its sd.
const ROUNDING: f64 = 4.0 * f64::EPSILON;

/// One number from both solvers.
#[derive(Debug, Clone, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Comparison {
    /// What is compared.
    pub name: String,
    /// The recursive or stored value; `None` if it is undetermined.
    pub recursive: Option<f64>,
    /// The batch solver's, likewise.
    pub batch: Option<f64>,
    /// The size of their difference, if both are determined.
    pub difference: Option<f64>,
    /// The largest difference that passes.
    pub tolerance: f64,
    /// Whether the two agree.
    pub passed: bool,
}

/// The outcome of [`Estimator::verify`]. Its `Display` is a table.
#[derive(Debug, Clone, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Verification {
    /// Whether every comparison passed.
    pub passed: bool,
    /// The epochs in the batch problem.
    pub epochs: usize,
    /// The observations in it.
    pub observations: usize,
    /// Each estimate and its sd, the worst covariance, the worst smoothed estimate and sd of any
    /// epoch, the sum of squares and the redundancy.
    pub comparisons: Vec<Comparison>,
}

impl Comparison {
    fn new(name: impl Into<String>, recursive: Option<f64>, batch: Option<f64>, tolerance: f64) -> Self {
        let difference = recursive.zip(batch).map(|(a, b)| (a - b).abs());
        let passed = difference.map_or(recursive == batch, |difference| difference <= tolerance);
        Self { name: name.into(), recursive, batch, difference, tolerance, passed }
    }

    /// How near it comes to failing.
    fn strain(&self) -> f64 {
        match self.difference {
            Some(difference) if difference.is_finite() => difference / self.tolerance.max(f64::MIN_POSITIVE),
            _ if self.passed => -1.0,
            _ => f64::INFINITY,
        }
    }
}

impl Estimator {
    /// Solves all epochs so far as one least-squares problem, with algebra that the recursion does
    /// not share, and compares the two. It needs [`Setup::with_journal`](crate::Setup::with_journal).
    pub fn verify(&self) -> Result<Verification, Error> {
        self.compare(self.record.estimates.iter().map(|estimate| (estimate.value, estimate.sd)))
    }

    /// The same, with stored numbers in place of the last record's. `stored` gives the cell in a
    /// column of the state table, such as `x` or `sd_x`.
    pub fn verify_stored(&self, stored: impl Fn(&str) -> Option<f64>) -> Result<Verification, Error> {
        let estimates = self.record.estimates.iter();
        self.compare(
            estimates.map(|estimate| (stored(&estimate.name), stored(&format!("sd_{}", estimate.sd_name)))),
        )
    }

    fn compare(
        &self,
        claims: impl Iterator<Item = (Option<f64>, Option<f64>)>,
    ) -> Result<Verification, Error> {
        let (track, filter) = (&self.track, &self.track.filter);
        let (model, steps) = self.journal().map_err(Error::verification)?;
        let priors = model.layout().priors();
        let mut states = vec![Vec::new(); steps.len()];
        let keep = |k: usize, state: &BatchState| {
            let of = |i: usize| Some((state.estimate[i], state.covariance(&[(i, 1.0)], &[(i, 1.0)])?.sqrt()));
            states[k] = (0..steps[k].shift.len()).map(of).collect();
        };
        let solution = batch::solve(&priors, &steps, keep).map_err(Error::verification)?;
        // Both solvers' corrections to the state at which the last epoch arrived.
        let mut recursive = steps.last().map_or_else(Vec::new, |step| step.shift.to_vec());
        filter.add_pending(false, &mut recursive);
        let apart: Vec<f64> =
            solution.last.estimate.iter().zip(&recursive).map(|(batch, ours)| batch - ours).collect();

        let mut comparisons = Vec::new();
        for ((quantity, gradient), (value, sd)) in self.report.iter(priors.len()).zip(claims) {
            let is_open = |&(i, slope): &Term| {
                slope == 0.0 && solution.last.covariance(&[(i, 1.0)], &[(i, 1.0)]).is_none()
            };
            let gradient = gradient.filter(|gradient| !gradient.iter().any(is_open));
            let batch_sd =
                gradient.and_then(|gradient| solution.last.covariance(gradient, gradient)).map(f64::sqrt);
            let mut batch = batch_sd
                .and(gradient)
                .map(|gradient| quantity.value + quantity.scale * dot(gradient, &apart));
            if let (Some(batch), Some(value), Some(turn)) = (&mut batch, value, quantity.period) {
                *batch = value + wrap_signed(*batch - value, turn);
            }
            let tolerance = TOLERANCE * batch_sd.unwrap_or(0.0);
            let of_value = tolerance * quantity.scale + ROUNDING * quantity.value.abs();
            comparisons.push(Comparison::new(&*quantity.name, value, batch, of_value));
            comparisons.push(Comparison::new(format!("sd_{}", quantity.sd_name), sd, batch_sd, tolerance));
        }
        let names: Vec<String> = (0..filter.len()).map(|i| track.state.name_of(model, i)).collect();
        comparisons.extend(self.worst_covariance(&names, &solution.last));
        comparisons.extend(self.worst_smoothed(model, &steps, &states).map_err(Error::verification)?);
        // A change of one sd in the residuals changes their sum of squares by about its root.
        let squares = solution.sum_of_squares;
        let tolerance = TOLERANCE * (2.0 * squares.max(1.0)).sqrt() + 1e-9 * squares;
        comparisons.push(Comparison::new(
            "sum of squares",
            Some(track.sums.squares),
            Some(squares),
            tolerance,
        ));
        comparisons.push(Comparison::new(
            "redundancy",
            Some(track.sums.redundancy as f64),
            Some(solution.redundancy as f64),
            0.0,
        ));
        Ok(Verification {
            passed: comparisons.iter().all(|comparison| comparison.passed),
            epochs: track.journal.len(),
            observations: steps.iter().map(|step| step.equations.len()).sum(),
            comparisons,
        })
    }

    /// Of all entries of the parameters' covariance, the one that comes nearest to failing.
    fn worst_covariance(&self, names: &[String], batch: &BatchState) -> Option<Comparison> {
        let of_batch = |i: usize, j: usize| batch.covariance(&[(i, 1.0)], &[(j, 1.0)]);
        let sds: Vec<f64> = (0..names.len()).map(|i| of_batch(i, i).unwrap_or(0.0).sqrt()).collect();
        let entries = (0..names.len()).flat_map(|j| (0..=j).map(move |i| (i, j))).map(|(i, j)| {
            let recursive = self.track.filter.covariance(&[(i, 1.0)], &[(j, 1.0)]);
            let name = format!("worst covariance ({}, {})", names[i], names[j]);
            Comparison::new(name, recursive, of_batch(i, j), TOLERANCE * sds[i] * sds[j])
        });
        entries.max_by(|a, b| a.strain().total_cmp(&b.strain()))
    }

    /// Likewise of the smoother's estimates at all epochs, and of their sds. `batch` has each parameter's
    /// correction and sd, if it is determined.
    fn worst_smoothed(
        &self,
        model: &dyn Model,
        steps: &[&LinearizedStep],
        batch: &[Vec<Option<(f64, f64)>>],
    ) -> Result<Vec<Comparison>, String> {
        let mut worst: [Option<Comparison>; 2] = [None, None];
        smooth(&model.layout().priors(), steps, |k, error, filter| {
            let state = &self.track.journal[k].state;
            for (i, batch) in batch[k].iter().enumerate() {
                let sd = filter.variance(&[(i, 1.0)]).map(f64::sqrt);
                let (origin, tolerance) = (
                    state.value_of(model, i) - steps[k].shift[i],
                    TOLERANCE * batch.map_or(0.0, |batch| batch.1),
                );
                let rounding = ROUNDING * (origin.abs() + error[i].abs());
                let found = [
                    (
                        "",
                        Comparison::new(
                            "",
                            sd.map(|_| origin + error[i]),
                            batch.map(|batch| origin + batch.0),
                            tolerance + rounding,
                        ),
                    ),
                    ("sd_", Comparison::new("", sd, batch.map(|batch| batch.1), tolerance)),
                ];
                for (worst, (prefix, found)) in worst.iter_mut().zip(found) {
                    if worst.as_ref().is_none_or(|worst| found.strain() > worst.strain()) {
                        let name =
                            format!("worst smoothed ({prefix}{}, epoch {})", state.name_of(model, i), k + 1);
                        *worst = Some(Comparison { name, ..found });
                    }
                }
            }
        })?;
        Ok(worst.into_iter().flatten().collect())
    }
}

impl fmt::Display for Verification {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let width =
            self.comparisons.iter().map(|comparison| comparison.name.chars().count()).max().unwrap_or(0);
        let number = |value: Option<f64>| match value {
            None => "undetermined".into(),
            Some(value) if value.fract() == 0.0 && value.abs() < 1e12 => value.to_string(),
            Some(value) if (1e-3..1e7).contains(&value.abs()) => format!("{value:.10}"),
            Some(value) => format!("{value:.10e}"),
        };
        writeln!(out, "{:width$}  {:>19}  {:>19}  difference  tolerance", "", "recursive", "batch")?;
        for Comparison { name, recursive, batch, difference, tolerance, passed } in &self.comparisons {
            let (recursive, batch, verdict) =
                (number(*recursive), number(*batch), if *passed { "ok" } else { "FAILED" });
            let difference = difference.map_or("-".into(), |difference| format!("{difference:.1e}"));
            writeln!(
                out,
                "{name:width$}  {recursive:>19}  {batch:>19}  {difference:>10}  {tolerance:>9.1e}  {verdict}"
            )?;
        }
        let verdict =
            if self.passed { "Passed: the recursion equals" } else { "FAILED: these numbers differ from" };
        write!(
            out,
            "{verdict} the batch solution of {} epochs and {} observations.",
            self.epochs, self.observations
        )
    }
}
