//! Evaluates the formulas of a model for one row, and gives the linearised observation equations that the
//! solvers consume.

use nalgebra::DMatrix;
use smallvec::SmallVec;

use super::conditions::RowConditions;
use super::tape::KnownValues;
use super::{FormulaSystem, in_unit};
use crate::base::angle::wrap_signed;
use crate::base::sparse::Gradient;
use crate::base::unit::radians_per_unit;
use crate::model::{Equations, MAX_MAGNITUDE, is_usable_sd};

/// The observation equation of a value that occurs in conditions.
#[derive(Clone)]
struct ImplicitObservation {
    /// The observed minus the adjusted value.
    residual: f64,
    /// The derivatives with respect to the parameters.
    gradient: Gradient,
    /// The derivatives with respect to the nuisance parameters of the row, which are numbered from zero.
    nuisance_gradient: Gradient,
}

impl FormulaSystem {
    /// Adds an equation for each observed value of the row, linearised at `parameters`, and their covariances.
    pub(super) fn observe_row(&self, known: KnownValues<'_>, parameters: &[f64], equations: &mut Equations) {
        let mut implicit = self.linearize_conditions(known, parameters, equations);
        // Only covariances need to find a column's equation again.
        let tracked_columns = if self.covariances.is_empty() { 0 } else { self.observed.len() };
        let mut equation_of_column = SmallVec::<[Option<usize>; 32]>::from_elem(None, tracked_columns);
        let mut note = |column: usize, equation: usize| {
            if let Some(entry) = equation_of_column.get_mut(column) {
                *entry = Some(equation);
            }
        };
        // A row has fewer nuisance parameters than equations, so this offset keeps their numbers unique.
        let first_nuisance = equations.len();
        for (column, observed) in self.observed.iter().enumerate() {
            let Some(value) = known.cell(column) else { continue };
            let sd = self.sd(column, known);
            if let Some(formula) = &observed.formula {
                if !self.require_inputs(known, column, equations) {
                    continue;
                }
                let (computed, gradient) =
                    in_unit(formula.evaluate(parameters, known), radians_per_unit(observed.unit));
                let residual = match observed.unit {
                    Some(unit) => wrap_signed(value - computed, unit.turn()),
                    None => value - computed,
                };
                note(column, equations.observe(column, residual, sd, &gradient));
            } else if let Some(observation) = implicit[column].take() {
                note(column, equations.observe(column, observation.residual, sd, &observation.gradient));
                for &(nuisance, derivative) in &observation.nuisance_gradient {
                    equations.nuisance(first_nuisance + nuisance, derivative);
                }
            }
        }
        for (first, second, covariance) in self.covariances_in(known) {
            if let (Some(i), Some(j)) = (equation_of_column[first], equation_of_column[second]) {
                equations.covariance(i, j, covariance);
            }
        }
    }

    /// Returns the scaled standard deviation of an observed column in the row, or NaN if its cell is empty.
    pub(super) fn sd(&self, column: usize, known: KnownValues<'_>) -> f64 {
        let observed = &self.observed[column];
        observed.sd.value(known).unwrap_or(f64::NAN) * observed.sd_scale
    }

    /// Returns the scaled covariances that apply to the row, each as (first column, second column, covariance).
    pub(super) fn covariances_in<'a>(
        &'a self,
        known: KnownValues<'a>,
    ) -> impl Iterator<Item = (usize, usize, f64)> + 'a {
        self.covariances.iter().filter_map(move |pair| {
            let factor = |column: usize| {
                if pair.is_correlation { self.sd(column, known) } else { self.observed[column].sd_scale }
            };
            let covariance = pair.value.value(known)? * factor(pair.first) * factor(pair.second);
            Some((pair.first, pair.second, covariance))
        })
    }

    /// Returns whether the row has all that the value in `column` needs. If something is missing, the
    /// value is reported as refused. That happens only in a plan or a simulation, whose rows are not screened.
    fn require_inputs(&self, known: KnownValues<'_>, column: usize, equations: &mut Equations) -> bool {
        self.missing_input(known, column).map(|reason| equations.refuse(column, reason)).is_none()
    }

    /// Converts the conditions of the row to observation equations, indexed by observed column. The result is
    /// empty if the model has no conditions.
    fn linearize_conditions(
        &self,
        known: KnownValues<'_>,
        parameters: &[f64],
        equations: &mut Equations,
    ) -> Vec<Option<ImplicitObservation>> {
        if self.conditions.is_empty() {
            return Vec::new();
        }
        let mut observations = vec![None; self.observed.len()];
        let mut columns = Vec::new();
        for (column, observed) in self.observed.iter().enumerate() {
            let Some(value) = known.cell(column) else { continue };
            if observed.formula.is_some() || !self.require_inputs(known, column, equations) {
                continue;
            }
            // If the residual is still NaN at the end, the solver refuses the value and reports why.
            observations[column] = Some(ImplicitObservation {
                residual: f64::NAN,
                gradient: Gradient::new(),
                nuisance_gradient: Gradient::new(),
            });
            if value.abs() <= MAX_MAGNITUDE && is_usable_sd(self.sd(column, known)) {
                columns.push(column);
            }
        }

        // A condition applies only if all of its values are usable.
        let conditions = (self.conditions.iter())
            .filter(|condition| condition.observed.iter().all(|column| columns.binary_search(column).is_ok()))
            .collect();
        let cholesky = self.covariance_factor(known, &columns, equations);
        let conditions =
            RowConditions { conditions, known, parameters: &self.condition_parameters, cholesky, columns };

        let first_observed = self.schema.variable_count();
        let mut variables = parameters[..first_observed].to_vec();
        variables.resize(first_observed + self.observed.len(), 0.0);
        if let Some(linearized) = conditions.linearize(&mut variables, first_observed) {
            for (k, &column) in conditions.columns.iter().enumerate() {
                let derivatives = linearized.jacobian.row(k);
                observations[column] = Some(ImplicitObservation {
                    residual: linearized.residuals[k],
                    gradient: self
                        .condition_parameters
                        .iter()
                        .copied()
                        .zip(derivatives.iter().copied())
                        .collect(),
                    nuisance_gradient: linearized
                        .nuisance_jacobian
                        .row(k)
                        .iter()
                        .copied()
                        .enumerate()
                        .collect(),
                });
            }
        }
        observations
    }

    /// Returns the lower Cholesky factor of the covariance of the values in `columns`, weighted as the solver
    /// weights them, so that an outlier which it has rejected does not pull the adjusted observations.
    fn covariance_factor(
        &self,
        known: KnownValues<'_>,
        columns: &[usize],
        equations: &Equations,
    ) -> DMatrix<f64> {
        let mut covariance = DMatrix::zeros(columns.len(), columns.len());
        let variances = columns.iter().map(|&column| (column, column, self.sd(column, known).powi(2)));
        for (first, second, stated) in variances.chain(self.covariances_in(known)) {
            let (Ok(i), Ok(j)) = (columns.binary_search(&first), columns.binary_search(&second)) else {
                continue;
            };
            // A value that is left out must not influence the values that it is correlated with.
            if i == j || !(equations.is_left_out(first) || equations.is_left_out(second)) {
                covariance[(i.max(j), i.min(j))] =
                    stated * equations.sd_factor(first) * equations.sd_factor(second);
            }
        }
        // The solver reports a covariance that is not positive definite. Until then, its diagonal will do.
        let diagonal = DMatrix::from_diagonal(&covariance.diagonal().map(f64::sqrt));
        covariance.cholesky().map_or(diagonal, |factor| factor.unpack())
    }
}
