//! The linearised observation equations of one epoch.

use crate::base::buffer::resized;
use crate::base::sparse::{SparseRows, Term, dot};
use crate::model::WeightOverrides;

/// Numbers beyond this size, or sds below its inverse, would overflow when squared and weighted.
pub(crate) const MAX_MAGNITUDE: f64 = 1e60;

pub(crate) fn is_usable_sd(sd: f64) -> bool {
    (1.0 / MAX_MAGNITUDE..=MAX_MAGNITUDE).contains(&sd)
}

#[inline(always)]
fn is_usable((observation, terms): (&Equation, &[Term])) -> bool {
    is_usable_sd(observation.sd)
        && observation.residual.abs() <= MAX_MAGNITUDE
        && terms.iter().all(|&(_, coefficient)| coefficient.abs() <= MAX_MAGNITUDE)
}

/// One observed value, as its equation sees it.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Equation {
    /// The index of its row within the epoch.
    pub row: usize,
    pub column: usize,
    /// Observed minus computed.
    pub residual: f64,
    pub sd: f64,
}

/// A value that the model cannot use.
#[derive(Debug, Clone)]
pub(crate) struct Refusal {
    pub row: usize,
    pub column: usize,
    pub reason: String,
}

/// An observation's slope to a local unknown: one that no other epoch sees, and that the solvers
/// eliminate. It is a set's orientation, or a way for the adjusted observations to meet their conditions.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Local {
    pub observation: usize,
    pub unknown: usize,
    pub slope: f64,
}

/// The observation equations of an epoch: residual ≈ gradient · correction + noise.
#[derive(Debug, Clone, Default)]
pub struct Equations {
    observations: SparseRows<Equation>,
    covariances: Vec<(usize, usize, f64)>,
    refusals: Vec<Refusal>,
    /// In the order of their observations.
    locals: Vec<Local>,
    /// For each of the last equations: the number of its constraint, and whether that is fixed.
    pub(super) constraints: Vec<(usize, bool)>,
    /// It stays when the rest is cleared.
    pub(crate) weighting: WeightOverrides,
    /// The row that the model is being asked about.
    pub(crate) row: usize,
}

impl Equations {
    /// Adds the equation of the value in `column`, and returns its index for
    /// [`covariance`](Self::covariance).
    ///
    /// `residual` is observed minus computed, and `gradient` holds the derivatives of the computed
    /// value. Numbers that are not finite, and an `sd` that is not positive, get the value refused.
    #[inline]
    pub fn observe(&mut self, column: usize, residual: f64, sd: f64, gradient: &[Term]) -> usize {
        self.observations.push(Equation { row: self.row, column, residual, sd }, gradient);
        self.len() - 1
    }

    /// States the covariance of two observations.
    pub fn covariance(&mut self, first: usize, second: usize, covariance: f64) {
        if covariance != 0.0 {
            self.covariances.push((first.min(second), first.max(second), covariance));
        }
    }

    /// Reports that the value in `column` cannot be used, and why.
    pub fn refuse(&mut self, column: usize, reason: impl Into<String>) {
        self.refusals.push(Refusal { row: self.row, column, reason: reason.into() });
    }

    /// Gives the last observation a slope to a local unknown, whose number the model chooses.
    pub(crate) fn local(&mut self, unknown: usize, slope: f64) {
        if slope != 0.0 {
            self.locals.push(Local { observation: self.len() - 1, unknown, slope });
        }
    }

    pub(crate) fn nuisance_terms(&self) -> &[Local] {
        &self.locals
    }

    pub(crate) fn has_nuisance_terms(&self, i: usize) -> bool {
        self.locals.binary_search_by_key(&i, |local| local.observation).is_ok()
    }

    /// Applies the scales of the weighting. Correlations stay as they are.
    pub(crate) fn rescale(&mut self) {
        let Self { observations, covariances, weighting, .. } = self;
        if !weighting.scales.is_empty() {
            let scale = |i: usize| weighting.scale(observations.get(i).0.column);
            covariances.iter_mut().for_each(|(i, j, covariance)| *covariance *= scale(*i) * scale(*j));
            observations
                .iter_mut()
                .for_each(|(observation, _)| observation.sd *= weighting.scale(observation.column));
        }
    }

    pub(crate) fn clear(&mut self) {
        self.locals.clear();
        self.constraints.clear();
        self.observations.clear();
        self.covariances.clear();
        self.refusals.clear();
    }

    /// Makes room for so many more equations, and terms in all.
    pub(crate) fn reserve(&mut self, equations: usize, terms: usize) {
        self.observations.reserve(equations, terms);
    }

    /// The terms of all gradients.
    pub(crate) fn terms(&self) -> &[Term] {
        self.observations.terms()
    }

    pub(crate) fn len(&self) -> usize {
        self.observations.len()
    }

    pub(crate) fn get(&self, i: usize) -> (&Equation, &[Term]) {
        self.observations.get(i)
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = (&Equation, &[Term])> {
        self.observations.iter()
    }

    /// Without their gradients.
    #[inline(always)]
    pub(crate) fn stated(&self) -> impl Iterator<Item = &Equation> {
        self.observations.labels()
    }

    pub(crate) fn set_sd(&mut self, i: usize, sd: f64) {
        self.observations.label_mut(i).sd = sd;
    }

    pub(crate) fn gradients_mut(&mut self) -> impl Iterator<Item = &mut [Term]> {
        self.observations.terms_mut()
    }

    /// Each as (first, second, covariance), with first < second.
    pub(crate) fn covariances(&self) -> &[(usize, usize, f64)] {
        &self.covariances
    }

    pub(crate) fn refusals(&self) -> &[Refusal] {
        &self.refusals
    }

    /// Whether every index lies within a model of this size.
    pub(crate) fn fits(&self, parameters: usize, columns: usize) -> bool {
        self.stated().all(|observation| observation.column < columns)
            && self.observations.terms().iter().all(|&(i, _)| i < parameters)
            && self.covariances.iter().all(|&(first, second, _)| first < second && second < self.len())
            && self.refusals.iter().all(|refusal| refusal.column < columns)
    }

    /// Whether the numbers of equation `i` are safe to compute with.
    pub(crate) fn is_usable(&self, i: usize) -> bool {
        is_usable(self.get(i))
    }

    /// The same for each.
    #[inline]
    pub(crate) fn mark_usable(&self, marks: &mut Vec<bool>) {
        resized(marks, self.len())
            .iter_mut()
            .zip(self.iter())
            .for_each(|(mark, equation)| *mark = is_usable(equation));
    }

    /// Refers equations made at `origin + offset` to the origin: v = y − h(x) + H·offset.
    pub(crate) fn refer_back(&mut self, offset: &[f64]) {
        for (observation, terms) in self.observations.iter_mut() {
            observation.residual += dot(terms, offset);
        }
    }

    /// Adds a parameter, now at `value`, to what every observation in `column` measures.
    pub(crate) fn add_bias(&mut self, column: usize, parameter: usize, value: f64) {
        for i in 0..self.len() {
            if self.get(i).0.column == column {
                self.observations.extend_row(i, (parameter, 1.0)).residual -= value;
            }
        }
    }

    pub(crate) fn copy_from(&mut self, other: &Self) {
        self.observations.copy_from(&other.observations);
        self.covariances.clone_from(&other.covariances);
        self.locals.clone_from(&other.locals);
        self.constraints.clone_from(&other.constraints);
    }

    /// The equations that are marked, alone.
    pub(crate) fn only(&self, marked: &[bool]) -> Self {
        let mut kept = Self::default();
        let places: Vec<Option<usize>> = (self.iter().zip(marked))
            .map(|((o, terms), &mark)| mark.then(|| kept.observe(o.column, o.residual, o.sd, terms)))
            .collect();
        for &(first, second, covariance) in &self.covariances {
            if let (Some(first), Some(second)) = (places[first], places[second]) {
                kept.covariance(first, second, covariance);
            }
        }
        let moved = |local: &Local| Some(Local { observation: places[local.observation]?, ..*local });
        kept.locals.extend(self.locals.iter().filter_map(moved));
        kept
    }
}
