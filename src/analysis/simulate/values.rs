//! Computes the observed values of a simulated row from the true state.
//!
//! A model does not predict values. It only gives the residual of a value that is there, and that residual may
//! be in another unit than the column, as metres are for a latitude. So the simulator draws the observation
//! errors first, and then finds by Newton's method the values whose residuals equal those errors.

use super::Simulator;
use crate::base::error::quoted;
use crate::model::{Epoch, Equation, Equations, Row};
use crate::solver::filter::ObservationNoise;

/// The most Newton steps that are taken to find the observed values of one row.
const MAX_NEWTON_ITERATIONS: usize = 20;
/// The iteration stops once every residual is within this many standard deviations of its drawn error.
const TARGET_MISMATCH_SDS: f64 = 1e-6;
/// The mismatch that is still accepted after the last iteration, when rounding prevents a better one.
const MAX_MISMATCH_SDS: f64 = 1e-2;

impl Simulator {
    /// Returns the equations of the real observations in `row` at the true state, or why they cannot be used.
    fn equations(&self, row: &Row) -> Result<Equations, String> {
        let mut equations = Equations::default();
        if !self.system.linearize(
            &self.state,
            &Epoch::new(std::slice::from_ref(row), self.dt),
            &mut equations,
        ) {
            return Err("the model gave an index that its layout does not declare".into());
        }
        let name = |column: usize| quoted(row.columns()[column].name());
        if let Some(refusal) = equations.refusals().first() {
            return Err(format!("column {}: {}", name(refusal.column), refusal.reason));
        }
        // A pseudo-observation has no cell that could take a value.
        let has_cell = Vec::from_iter(equations.headers().map(|equation| row.has_column(equation.column)));
        if has_cell.contains(&false) {
            equations = equations.only(&has_cell);
        }
        match (0..equations.len()).find(|&i| !equations.is_usable(i)) {
            Some(i) => Err(format!(
                "{} has no finite value or slope, or no positive sd",
                name(equations.get(i).0.column)
            )),
            None => Ok(equations),
        }
    }

    /// Draws observation errors, adds the `biases` of their columns, and puts the resulting values into the row.
    pub(super) fn draw_observations(
        &mut self,
        biases: &[f64],
        mut normal: impl FnMut() -> f64,
    ) -> Result<(), String> {
        let mut equations = self.equations(&self.row)?;
        // A standard deviation may depend on the value, so each iteration scales the same normal numbers anew.
        let (mut noise, mut normals) = (ObservationNoise::default(), Vec::new());
        let mismatch = |equation: &Equation, error: f64| equation.residual - error - biases[equation.column];
        let mut worst_sds = f64::INFINITY;
        for _ in 0..MAX_NEWTON_ITERATIONS {
            if !noise.factor_all(&equations) {
                return Err("the covariances are not positive definite".into());
            }
            let mut used = 0;
            let errors = noise.draw(|| {
                normals.resize_with(normals.len().max(used + 1), &mut normal);
                used += 1;
                normals[used - 1]
            });
            let drawn = || equations.headers().zip(errors.iter().copied());
            worst_sds = drawn().map(|(it, error)| mismatch(it, error).abs() / it.sd).fold(0.0, f64::max);
            if worst_sds <= TARGET_MISMATCH_SDS {
                break;
            }
            let mut next = self.row.clone();
            for (i, (equation, error)) in drawn().enumerate() {
                let value = self.row.get(equation.column).unwrap_or(0.0);
                let step = mismatch(equation, error) / self.residual_derivative(i, equation);
                next.set(equation.column, Some(value - step));
            }
            equations = self.equations(&next)?;
            self.row = next;
        }
        if worst_sds <= MAX_MISMATCH_SDS {
            Ok(())
        } else {
            Err("no values with the drawn errors were found".into())
        }
    }

    /// Returns the derivative of the residual of `equation`, whose index is `i`, with respect to its observed value.
    fn residual_derivative(&self, i: usize, equation: &Equation) -> f64 {
        let value = self.row.get(equation.column).unwrap_or(0.0);
        // The finite difference steps towards zero, which keeps a latitude within its range.
        let scale = value.abs().max(equation.residual.abs().min(1e9) * 1e-3).max(1.0);
        let perturbed = value - 1e-7 * scale.copysign(value);
        let mut row = self.row.clone();
        row.set(equation.column, Some(perturbed));
        let derivative = match self.equations(&row) {
            Ok(there) if i < there.len() => {
                (there.get(i).0.residual - equation.residual) / (perturbed - value)
            }
            _ => 1.0,
        };
        // The residual is nearly always the value minus something, and the exact derivative 1 is then better.
        if (derivative - 1.0).abs() < 0.01 || !derivative.is_normal() { 1.0 } else { derivative }
    }
}
