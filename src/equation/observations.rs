//! The linearised observation equations of one epoch.

use super::sparse::{SparseRows, Term, dot};

/// Numbers beyond this size, or sds below its inverse, would overflow when squared and weighted.
pub(crate) const LARGEST: f64 = 1e60;

pub(crate) fn is_usable_sd(sd: f64) -> bool {
    (1.0 / LARGEST..=LARGEST).contains(&sd)
}

/// One observed value, as its equation sees it.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Observation {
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

/// The observation equations of an epoch: residual ≈ gradient · correction + noise.
#[derive(Debug, Clone, Default)]
pub struct Equations {
    observations: SparseRows<Observation>,
    covariances: Vec<(usize, usize, f64)>,
    refusals: Vec<Refusal>,
    /// The row that the model is being asked about.
    pub(crate) row: usize,
}

impl Equations {
    /// Adds the equation of the value in `column`, and returns its index for
    /// [`covariance`](Self::covariance).
    ///
    /// `residual` is observed minus computed, and `gradient` holds the derivatives of the computed
    /// value. Numbers that are not finite, and an `sd` that is not positive, get the value refused.
    pub fn observe(&mut self, column: usize, residual: f64, sd: f64, gradient: &[Term]) -> usize {
        self.observations.push(Observation { row: self.row, column, residual, sd }, gradient);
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

    pub(crate) fn clear(&mut self) {
        self.observations.clear();
        self.covariances.clear();
        self.refusals.clear();
    }

    pub(crate) fn len(&self) -> usize {
        self.observations.len()
    }

    pub(crate) fn get(&self, i: usize) -> (&Observation, &[Term]) {
        self.observations.get(i)
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = (&Observation, &[Term])> {
        self.observations.iter()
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
        self.iter().all(|(observation, terms)| {
            observation.column < columns && terms.iter().all(|&(i, _)| i < parameters)
        }) && self.covariances.iter().all(|&(first, second, _)| first < second && second < self.len())
            && self.refusals.iter().all(|refusal| refusal.column < columns)
    }

    /// Whether the numbers of equation `i` are safe to compute with.
    pub(crate) fn is_usable(&self, i: usize) -> bool {
        let (observation, terms) = self.get(i);
        is_usable_sd(observation.sd)
            && observation.residual.abs() <= LARGEST
            && terms.iter().all(|&(_, coefficient)| coefficient.abs() <= LARGEST)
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
        kept
    }
}
