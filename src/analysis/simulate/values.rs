//! From the true state to the values of a row.

use super::Simulator;
use crate::base::error::quoted;
use crate::model::{Equations, Row};
use crate::solver::filter::ObservationNoise;

/// Newton's steps towards the values that have the drawn errors, and the sds by which they may miss.
const MAX_STEPS: usize = 20;
const NEAR: f64 = 1e-6;
const NEAR_ENOUGH: f64 = 1e-2;

impl Simulator {
    fn equations(&self, row: &Row) -> Result<Equations, String> {
        let mut equations = Equations::default();
        self.model.observe(row, &self.state, &mut equations);
        let name = |column: usize| quoted(row.columns()[column].name());
        if !equations.fits(self.model.layout().unknowns().len(), row.columns().len()) {
            Err("the model gave an index that its layout does not declare".into())
        } else if let Some(refusal) = equations.refusals().first() {
            Err(format!("column {}: {}", name(refusal.column), refusal.reason))
        } else if let Some(i) = (0..equations.len()).find(|&i| !equations.is_usable(i)) {
            Err(format!(
                "{} has no finite value or slope, or no positive sd",
                name(equations.get(i).0.column)
            ))
        } else {
            Ok(equations)
        }
    }

    /// Finds the values whose residuals are the drawn errors. A model gives only residuals, which may
    /// be in another unit than their columns, so this is Newton's method on each.
    pub(super) fn observe(&mut self, biases: &[f64], normal: impl FnMut() -> f64) -> Result<(), String> {
        let (mut equations, mut noise) = (self.equations(&self.row)?, ObservationNoise::default());
        if !noise.factor_all(&equations) {
            return Err("the covariances are not positive definite".into());
        }
        let errors = noise.draw(normal);
        let mut miss = f64::INFINITY;
        for _ in 0..MAX_STEPS {
            let offs = || {
                let drawn = equations.iter().map(|(observation, _)| observation).zip(&errors);
                drawn.map(|(observation, error)| {
                    (observation, observation.residual - error - biases[observation.column])
                })
            };
            miss = offs().map(|(observation, off)| off.abs() / observation.sd).fold(0.0, f64::max);
            if miss <= NEAR {
                break;
            }
            let mut next = self.row.clone();
            for (i, (observation, off)) in offs().enumerate() {
                let (j, value) = (observation.column, self.row.get(observation.column).unwrap_or(0.0));
                next.set(j, Some(value - off / self.slope(i, j, observation.residual)));
            }
            (equations, self.row) = (self.equations(&next)?, next);
        }
        if miss <= NEAR_ENOUGH { Ok(()) } else { Err("no values with the drawn errors were found".into()) }
    }

    /// That of equation `i`'s residual to its value in `column`.
    fn slope(&self, i: usize, column: usize, residual: f64) -> f64 {
        let (mut row, value) = (self.row.clone(), self.row.get(column).unwrap_or(0.0));
        // Towards zero, which keeps a latitude within its range.
        let nudged = value - 1e-7 * value.abs().max(residual.abs().min(1e9) * 1e-3).max(1.0).copysign(value);
        row.set(column, Some(nudged));
        let there = self.equations(&row).ok().filter(|equations| i < equations.len());
        let slope = there.map_or(1.0, |there| (there.get(i).0.residual - residual) / (nudged - value));
        // Nearly always the residual is the value less something, and rounding should not blur that.
        if (slope - 1.0).abs() < 0.01 || !slope.is_normal() { 1.0 } else { slope }
    }
}
