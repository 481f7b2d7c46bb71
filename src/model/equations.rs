//! The linearised equations of one epoch. A model writes them, and every solver reads them.
//!
//! The equations of real observations come first, then those of pseudo-observations, then constraints.

use std::ops::Range;

use super::{ColumnId, ConstraintId, Epoch, RefusedValue, Row, WeightOverrides};
use crate::base::angle::wrap_signed;
use crate::base::buffer::resized;
use crate::base::sparse::{SparseRows, Term, dot};

/// The largest magnitude of a usable number. Larger numbers, or standard deviations below the inverse of
/// this, would overflow when they are squared and weighted.
pub const MAX_MAGNITUDE: f64 = 1e60;

/// Returns whether `sd` is a standard deviation that the solvers can use: from 1e-60 to 1e60.
pub fn is_usable_sd(sd: f64) -> bool {
    (1.0 / MAX_MAGNITUDE..=MAX_MAGNITUDE).contains(&sd)
}

#[inline(always)]
fn is_usable((equation, gradient): (&Equation, &[Term])) -> bool {
    is_usable_sd(equation.sd)
        && equation.residual.abs() <= MAX_MAGNITUDE
        && gradient.iter().all(|&(_, derivative)| derivative.abs() <= MAX_MAGNITUDE)
}

/// One equation without its gradient.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Equation {
    /// The index of the observed value's row within the epoch.
    pub row: usize,
    pub column: usize,
    /// Observed minus computed.
    pub residual: f64,
    pub sd: f64,
}

impl Equation {
    /// Returns the row and the column of the observed value, which identify it across linearisations.
    pub(crate) fn cell(&self) -> (usize, usize) {
        (self.row, self.column)
    }
}

/// The derivative of an equation with respect to a nuisance parameter.
#[derive(Debug, Clone, Copy)]
pub(crate) struct NuisanceTerm {
    /// The index of the equation.
    pub observation: usize,
    /// The model's number for the nuisance parameter.
    pub unknown: usize,
    pub slope: f64,
}

/// Marks an equation as that of a constraint.
#[derive(Debug, Clone, Copy)]
struct ConstraintEquation {
    number: usize,
    is_exact: bool,
}

/// The observation equations of an epoch: residual ≈ gradient · correction + noise.
#[derive(Debug, Clone, Default)]
pub struct Equations {
    equations: SparseRows<Equation>,
    covariances: Vec<(usize, usize, f64)>,
    refusals: Vec<RefusedValue>,
    /// The nuisance terms, in the order of their equations.
    nuisance_terms: Vec<NuisanceTerm>,
    /// One entry for each of the last equations, which are those of constraints.
    constraints: Vec<ConstraintEquation>,
    /// The solver's changes to the stated weights. They are kept when the equations are cleared.
    pub(crate) weighting: WeightOverrides,
    /// The row to which new equations belong.
    row: usize,
}

impl Equations {
    /// Calls `observe` for each row of the epoch, with that row [selected](Self::select_row).
    #[inline]
    pub fn for_each_row(&mut self, epoch: &Epoch<'_>, mut observe: impl FnMut(&Row, &mut Self)) {
        for (index, row) in epoch.rows().iter().enumerate() {
            self.row = index;
            observe(row, self);
        }
        self.row = 0;
    }

    /// Makes the equations that follow belong to the epoch's row with this index. Events name that row, and
    /// group tests join only the observations of one row.
    #[inline]
    pub fn select_row(&mut self, index: usize) {
        self.row = index;
    }

    /// Adds the equation of the value in `column`, and returns its index for [`covariance`](Self::covariance).
    ///
    /// `residual` is observed minus computed, and `gradient` holds the derivatives of the computed value.
    /// The value is refused if a number is not finite, or if the standard deviation `sd` is not positive.
    #[inline]
    pub fn add(&mut self, column: ColumnId, residual: f64, sd: f64, gradient: &[Term]) -> usize {
        self.observe(column.index(), residual, sd, gradient)
    }

    /// Adds an equation as [`add`](Self::add) does, for a column that is given by its index.
    #[inline]
    pub fn observe(&mut self, column: usize, residual: f64, sd: f64, gradient: &[Term]) -> usize {
        self.equations.push(Equation { row: self.row, column, residual, sd }, gradient);
        self.len() - 1
    }

    /// Sets the covariance of the observations of two equations.
    pub fn covariance(&mut self, first: usize, second: usize, covariance: f64) {
        if covariance != 0.0 {
            self.covariances.push((first.min(second), first.max(second), covariance));
        }
    }

    /// Reports that the value in the column with this index cannot be used, and why.
    ///
    /// The model has seen the value by now, and its epoch is run. So this method is for a reason that depends on the
    /// predicted state, and [`System::screen`](super::System::screen) is for all others.
    pub fn refuse(&mut self, column: usize, reason: impl Into<String>) {
        self.refusals.push(RefusedValue {
            row: self.row,
            column,
            reason: reason.into(),
            is_of_setting: false,
        });
    }

    /// Gives the last equation a derivative with respect to a nuisance parameter.
    ///
    /// A nuisance parameter has no prior and exists only in this epoch, as the orientation of a set of
    /// directions does. The solvers eliminate it. Equations that use the same `number` share the parameter.
    pub fn nuisance(&mut self, number: usize, derivative: f64) {
        if let Some(observation) = self.len().checked_sub(1).filter(|_| derivative != 0.0) {
            self.nuisance_terms.push(NuisanceTerm { observation, unknown: number, slope: derivative });
        }
    }

    /// Returns whether the solver has left out the value in this column of the selected row. Only a model with
    /// condition equations needs to know, to find the adjusted observations at which they are linearised.
    pub fn is_left_out(&self, column: usize) -> bool {
        self.weighting.is_left_out((self.row, column))
    }

    /// Returns the factor by which the solver multiplies the standard deviation of the value in this column of
    /// the selected row. The factor is very large for a value that [is left out](Self::is_left_out).
    pub fn sd_factor(&self, column: usize) -> f64 {
        self.weighting.sd_factor((self.row, column))
    }

    /// Adds the equation of a constraint under the column with this index. Without an `sd`, it holds exactly.
    ///
    /// Constraints must follow all other equations. The estimator adds those of a [`System`](super::System)
    /// itself, so only code that assembles a whole problem calls this method.
    pub fn add_constraint(
        &mut self,
        constraint: ConstraintId,
        column: usize,
        misclosure: f64,
        sd: Option<f64>,
        gradient: &[Term],
    ) {
        self.observe(column, misclosure, sd.unwrap_or(1.0), gradient);
        self.constraints.push(ConstraintEquation { number: constraint.index(), is_exact: sd.is_none() });
    }

    /// Reserves memory for this many more equations and gradient terms.
    pub fn reserve(&mut self, equations: usize, terms: usize) {
        self.equations.reserve(equations, terms);
    }

    /// Removes all equations.
    pub fn clear(&mut self) {
        self.nuisance_terms.clear();
        self.constraints.clear();
        self.equations.clear();
        self.covariances.clear();
        self.refusals.clear();
    }

    /// Returns the number of equations.
    pub fn len(&self) -> usize {
        self.equations.len()
    }

    /// Returns whether there is no equation.
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// Returns the gradient of the equation with this index.
    #[inline]
    pub fn gradient(&self, index: usize) -> &[Term] {
        self.get(index).1
    }

    /// Returns the standard deviation of the equation with this index.
    pub fn sd(&self, index: usize) -> f64 {
        self.get(index).0.sd
    }

    /// Returns whether all numbers of the equation with this index are safe to compute with.
    pub fn is_usable(&self, index: usize) -> bool {
        is_usable(self.get(index))
    }
}

/// These methods are for the solvers.
impl Equations {
    #[inline]
    pub(crate) fn get(&self, index: usize) -> (&Equation, &[Term]) {
        self.equations.get(index)
    }

    /// Returns an equation, and the position of its gradient in [`terms`](Self::terms).
    #[inline(always)]
    pub(crate) fn locate(&self, index: usize) -> (&Equation, Range<usize>) {
        self.equations.locate(index)
    }

    #[inline]
    pub(crate) fn iter(&self) -> impl Iterator<Item = (&Equation, &[Term])> {
        self.equations.iter()
    }

    /// Returns the equations without their gradients.
    #[inline(always)]
    pub(crate) fn headers(&self) -> impl Iterator<Item = &Equation> {
        self.equations.labels()
    }

    /// Returns the terms of all gradients.
    pub(crate) fn terms(&self) -> &[Term] {
        self.equations.terms()
    }

    pub(crate) fn nuisance_terms(&self) -> &[NuisanceTerm] {
        &self.nuisance_terms
    }

    pub(crate) fn has_nuisance_terms(&self, index: usize) -> bool {
        self.nuisance_terms.binary_search_by_key(&index, |term| term.observation).is_ok()
    }

    /// Returns each covariance as (first equation, second equation, covariance), with first < second.
    pub(crate) fn covariances(&self) -> &[(usize, usize, f64)] {
        &self.covariances
    }

    pub(crate) fn refusals(&self) -> &[RefusedValue] {
        &self.refusals
    }

    /// Returns the indices of the equations that are not constraints.
    pub(crate) fn observations(&self) -> Range<usize> {
        0..self.constraints().start
    }

    /// Returns the indices of the equations that are constraints.
    pub(crate) fn constraints(&self) -> Range<usize> {
        self.len() - self.constraints.len()..self.len()
    }

    /// Returns the number of the constraint whose equation has this index.
    pub(crate) fn constraint_number(&self, index: usize) -> usize {
        self.constraints[index - self.constraints().start].number
    }

    /// Returns whether the equation with this index is a constraint that holds exactly.
    pub(crate) fn is_fixed(&self, index: usize) -> bool {
        index.checked_sub(self.constraints().start).is_some_and(|k| self.constraints[k].is_exact)
    }

    /// Returns the indices of the constraints that hold exactly.
    pub(crate) fn fixed(&self) -> impl Iterator<Item = usize> {
        self.constraints().filter(|&index| self.is_fixed(index))
    }

    /// Gives the last constraint its covariances with the earlier constraints that are present, by number.
    pub(super) fn correlate_last_constraint(&mut self, covariances: &[(usize, f64)]) {
        for &(other, covariance) in covariances {
            if let Ok(position) = self.constraints.binary_search_by_key(&other, |it| it.number) {
                self.covariance(self.constraints().start + position, self.len() - 1, covariance);
            }
        }
    }

    /// Returns whether every index lies within a model and an epoch of this size.
    pub(crate) fn fits(&self, variables: usize, columns: usize, rows: usize) -> bool {
        self.headers().all(|equation| equation.column < columns && equation.row < rows)
            && self.terms().iter().all(|&(index, _)| index < variables)
            && self.covariances.iter().all(|&(first, second, _)| first < second && second < self.len())
            && self.refusals.iter().all(|refusal| refusal.column < columns && refusal.row < rows)
    }

    /// Sets one mark for each equation, which says whether it [is usable](Self::is_usable).
    #[inline]
    pub(crate) fn mark_usable(&self, marks: &mut Vec<bool>) {
        for (mark, equation) in resized(marks, self.len()).iter_mut().zip(self.iter()) {
            *mark = is_usable(equation);
        }
    }

    pub(crate) fn set_sd(&mut self, index: usize, sd: f64) {
        self.equations.label_mut(index).sd = sd;
    }

    pub(crate) fn gradients_mut(&mut self) -> impl Iterator<Item = &mut [Term]> {
        self.equations.terms_mut()
    }

    /// Multiplies the standard deviations by the scales of the weighting. Correlations stay as they are.
    pub(crate) fn rescale(&mut self) {
        let Self { equations, covariances, weighting, .. } = self;
        if weighting.scales.is_empty() {
            return;
        }
        let scale = |index: usize| weighting.scale(equations.get(index).0.column);
        for (first, second, covariance) in covariances {
            *covariance *= scale(*first) * scale(*second);
        }
        for (equation, _) in equations.iter_mut() {
            equation.sd *= weighting.scale(equation.column);
        }
    }

    /// Turns equations that were linearised at `origin + offset` into equations for the error of the origin:
    /// v = y − h(x) + H · offset.
    pub(crate) fn refer_back(&mut self, offset: &[f64]) {
        for (equation, gradient) in self.equations.iter_mut() {
            equation.residual += dot(gradient, offset);
        }
    }

    /// Adds a variable, whose nominal value is `value`, to the computed value of each equation that `is_biased`.
    pub(crate) fn add_bias(
        &mut self,
        variable: usize,
        value: f64,
        period: Option<f64>,
        is_biased: impl Fn(&Equation) -> bool,
    ) {
        for index in 0..self.len() {
            if is_biased(self.get(index).0) {
                let residual = &mut self.equations.extend_row(index, (variable, 1.0)).residual;
                *residual = period.map_or(*residual - value, |turn| wrap_signed(*residual - value, turn));
            }
        }
    }

    /// Copies the equations of `other` into this value's allocations. Refusals and weighting are not copied.
    pub(crate) fn copy_from(&mut self, other: &Self) {
        self.equations.copy_from(&other.equations);
        self.covariances.clone_from(&other.covariances);
        self.nuisance_terms.clone_from(&other.nuisance_terms);
        self.constraints.clone_from(&other.constraints);
    }

    /// Returns the marked equations, with their covariances and nuisance terms.
    pub(crate) fn only(&self, marked: &[bool]) -> Self {
        let mut kept = Self::default();
        let new_indices: Vec<Option<usize>> = (self.iter().zip(marked))
            .map(|((it, gradient), &mark)| {
                mark.then(|| kept.observe(it.column, it.residual, it.sd, gradient))
            })
            .collect();
        for &(first, second, covariance) in &self.covariances {
            if let (Some(first), Some(second)) = (new_indices[first], new_indices[second]) {
                kept.covariance(first, second, covariance);
            }
        }
        let renumbered =
            |term: &NuisanceTerm| Some(NuisanceTerm { observation: new_indices[term.observation]?, ..*term });
        kept.nuisance_terms.extend(self.nuisance_terms.iter().filter_map(renumbered));
        kept
    }
}
