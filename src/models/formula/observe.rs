//! From a row to its equations.

use nalgebra::DMatrix;
use smallvec::SmallVec;

use super::conditions::System;
use super::{Formula, in_unit};
use crate::base::angle::wrap_signed;
use crate::base::error::quoted;
use crate::base::sparse::Gradient;
use crate::base::unit::radians;
use crate::model::{Equations, MAX_MAGNITUDE, Row, is_usable_sd};

/// Each column's residual, gradient and slopes to the local unknowns, if it stands in a condition.
type Conditioned = Vec<Option<(f64, Gradient, Gradient)>>;

impl Formula {
    pub(super) fn observe_row(&self, row: &Row, state: &[f64], equations: &mut Equations) {
        let mut conditioned = self.conditioned(row, state, equations);
        // The index of each column's observation. Local unknowns are numbered from the row's first.
        let mut added = SmallVec::<[Option<usize>; 8]>::from_elem(None, self.observed.len());
        let first = equations.len();
        for (column, (observed, added)) in self.observed.iter().zip(&mut added).enumerate() {
            let Some(value) = row.get(column) else { continue };
            let sd = self.sd(column, row);
            if let Some(formula) = &observed.formula {
                if self.has_its_needs(row, column, equations) {
                    let (computed, gradient) =
                        in_unit(formula.evaluate(state, Some(row)), radians(observed.unit));
                    let wrapped = observed.unit.map(|unit| wrap_signed(value - computed, unit.turn()));
                    *added =
                        Some(equations.observe(column, wrapped.unwrap_or(value - computed), sd, &gradient));
                }
            } else if let Some((residual, gradient, locals)) = conditioned[column].take() {
                *added = Some(equations.observe(column, residual, sd, &gradient));
                locals.iter().for_each(|&(unknown, slope)| equations.local(first + unknown, slope));
            }
        }
        for (first, second, covariance) in self.covariances(row) {
            if let (Some(i), Some(j)) = (added[first], added[second]) {
                equations.covariance(i, j, covariance);
            }
        }
    }

    fn sd(&self, column: usize, row: &Row) -> f64 {
        let observed = &self.observed[column];
        observed.sd.in_row(row).unwrap_or(f64::NAN) * observed.scale
    }

    /// Each with its two columns.
    fn covariances<'a>(&'a self, row: &'a Row) -> impl Iterator<Item = (usize, usize, f64)> + 'a {
        self.links.iter().filter_map(move |link| {
            let factor =
                |j: usize| if link.is_correlation { self.sd(j, row) } else { self.observed[j].scale };
            Some((
                link.first,
                link.second,
                link.value.in_row(row)? * factor(link.first) * factor(link.second),
            ))
        })
    }

    /// Refuses the value if a cell that it needs is empty.
    fn has_its_needs(&self, row: &Row, column: usize, equations: &mut Equations) -> bool {
        let columns = self.layout.columns();
        let empty = columns[column].needs.iter().find(|&&other| row.get(other).is_none());
        empty.inspect(|&&other| {
            equations.refuse(column, format!("it needs {}, which is empty", quoted(columns[other].name())))
        });
        empty.is_none()
    }

    fn conditioned(&self, row: &Row, state: &[f64], equations: &mut Equations) -> Conditioned {
        if self.conditions.is_empty() {
            return Vec::new();
        }
        let (mut found, mut columns): (Conditioned, _) = (vec![None; self.observed.len()], Vec::new());
        for column in (0..found.len()).filter(|&column| self.observed[column].formula.is_none()) {
            let Some(value) = row.get(column).filter(|_| self.has_its_needs(row, column, equations)) else {
                continue;
            };
            // What stays so is refused by the solver, which says why.
            found[column] = Some((f64::NAN, Gradient::new(), Gradient::new()));
            columns.extend(
                (value.abs() <= MAX_MAGNITUDE && is_usable_sd(self.sd(column, row))).then_some(column),
            );
        }
        let place = |column: &usize| columns.binary_search(column).ok();
        let doubt = |column: usize| equations.weighting.doubt((equations.row, column));
        let mut covariance = DMatrix::zeros(columns.len(), columns.len());
        let variances = columns.iter().map(|&column| (column, column, self.sd(column, row).powi(2)));
        for (first, second, stated) in variances.chain(self.covariances(row)) {
            // A value that is left out says nothing of those that it is correlated with.
            let is_cut = [first, second].iter().any(|&j| equations.weighting.is_left_out((equations.row, j)));
            if let Some((i, j)) = place(&first).zip(place(&second)).filter(|(i, j)| i == j || !is_cut) {
                covariance[(i.max(j), i.min(j))] = stated * doubt(first) * doubt(second);
            }
        }
        // If it is not positive definite, the solver says so.
        let sds = DMatrix::from_diagonal(&covariance.diagonal().map(f64::sqrt));
        let root = covariance.cholesky().map_or(sds, |factor| factor.unpack());
        let conditions =
            self.conditions.iter().filter(|condition| condition.observed.iter().all(|j| place(j).is_some()));
        let system =
            System { conditions: conditions.collect(), row, parameters: &self.in_conditions, root, columns };

        let first = self.layout.unknowns().len();
        let mut variables = [&state[..first], &vec![0.0; found.len()]].concat();
        if let Some(linear) = system.linearise(&mut variables, first) {
            for (k, &column) in system.columns.iter().enumerate() {
                let gradient =
                    self.in_conditions.iter().enumerate().map(|(j, &i)| (i, linear.gradients[(k, j)]));
                let locals = linear.locals.row(k).iter().copied().enumerate().collect();
                found[column] = Some((linear.residuals[k], gradient.collect(), locals));
            }
        }
        found
    }
}
