//! Constraints, which are the last of an epoch's equations.

use std::ops::Range;
use std::sync::Arc;

use crate::base::sparse::Term;
use crate::model::{Equations, Model, is_usable_sd};
use crate::persist::codec::stored;

/// A relation among the parameters, as a model declares it.
#[derive(Debug, Clone)]
pub(crate) struct Constraint {
    pub name: Arc<str>,
    /// `None` if it holds exactly.
    pub sd: Option<f64>,
    pub parameters: Vec<usize>,
    /// Whether it speaks of the start alone. Other constraints are stated again whenever one of
    /// their parameters has moved.
    pub holds_once: bool,
    /// With earlier constraints, by their numbers.
    pub covariances: Vec<(usize, f64)>,
}
stored!(Constraint { name, sd, parameters, holds_once, covariances });

impl Constraint {
    pub(crate) fn new(name: &str, sd: Option<f64>, parameters: Vec<usize>) -> Self {
        Self { name: name.into(), sd, parameters, holds_once: false, covariances: Vec::new() }
    }
}

impl Equations {
    /// Adds a constraint, after all observations. A fixed one has no `sd`, and waits for [`stiffen`](Self::stiffen).
    pub(crate) fn constrain(
        &mut self,
        (number, column): (usize, usize),
        misclosure: f64,
        sd: Option<f64>,
        gradient: &[Term],
    ) {
        self.observe(column, misclosure, sd.unwrap_or(1.0), gradient);
        self.constraints.push((number, sd.is_none()));
    }

    /// The equations that are no constraints.
    pub(crate) fn observations(&self) -> Range<usize> {
        0..self.constraints().start
    }

    /// The equations that are constraints.
    pub(crate) fn constraints(&self) -> Range<usize> {
        self.len() - self.constraints.len()..self.len()
    }

    /// The number of the constraint behind equation `i`.
    pub(crate) fn constraint_number(&self, i: usize) -> usize {
        self.constraints[i - self.constraints().start].0
    }

    /// Whether equation `i` holds exactly.
    pub(crate) fn is_fixed(&self, i: usize) -> bool {
        i.checked_sub(self.constraints().start).is_some_and(|k| self.constraints[k].1)
    }

    pub(crate) fn fixed(&self) -> impl Iterator<Item = usize> {
        self.constraints().filter(|&i| self.is_fixed(i))
    }

    /// Gives each fixed constraint this `share` of the sd that it leaves the term which the observations see worst:
    /// about that of the second worst. So neither a vague parameter nor a slope near zero sets it.
    /// That does not depend on units, and is kept above the rounding of the parameters' `values`.
    pub(crate) fn stiffen(&mut self, share: f64, values: &[f64]) {
        if self.fixed().next().is_none() {
            return;
        }
        let mut weights = vec![0.0; values.len()];
        for i in (0..self.len()).filter(|&i| !self.is_fixed(i) && self.is_usable(i)) {
            let (observation, gradient) = self.get(i);
            for (weight, slope) in gradient.iter().filter(|term| term.0 < values.len()) {
                weights[*weight] += (slope / observation.sd).powi(2);
            }
        }
        for i in Vec::from_iter(self.fixed()) {
            let terms = || self.get(i).1.iter().filter(|term| term.1 != 0.0);
            let seen = terms().filter(|term| weights[term.0] > 0.0);
            let mut seen = Vec::from_iter(seen.map(|&(j, slope)| slope.abs() / weights[j].sqrt()));
            seen.sort_by(|a, b| b.total_cmp(a));
            let size =
                |least: f64| terms().map(|&(j, slope)| slope.abs() * values[j].abs().max(least)).sum::<f64>();
            let sd = share * seen.get(1).or(seen.first()).copied().unwrap_or_else(|| 1e-3 * size(1.0));
            let sd = sd.max(1e-14 * size(0.0));
            self.set_sd(i, if is_usable_sd(sd) { sd } else { share });
        }
    }

    /// Adds those of the model's constraints that are `due`.
    pub(crate) fn gather_constraints(
        &mut self,
        model: &dyn Model,
        state: &[f64],
        due: impl Fn(usize) -> bool,
    ) {
        let (layout, Some(extension)) = (model.layout(), model.extension()) else { return };
        for (k, constraint) in layout.constraints().iter().enumerate().filter(|&(k, _)| due(k)) {
            let (misclosure, gradient) = extension.misclosure(k, state);
            self.constrain((k, layout.column_of_constraints()), misclosure, constraint.sd, &gradient);
            for &(other, covariance) in &constraint.covariances {
                if let Ok(at) = self.constraints.binary_search_by_key(&other, |stated| stated.0) {
                    self.covariance(self.constraints().start + at, self.len() - 1, covariance);
                }
            }
        }
    }
}
