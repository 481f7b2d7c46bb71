//! The equations at one state, as independent rows of unit weight.

use std::ops::Range;

use super::problem::LeastSquaresProblem;
use crate::base::sparse::{Term, dot};
use crate::math::sparse::Rows;
use crate::model::{Equations, WeightOverrides};
use crate::solver::filter::{ObservationNoise, widen_blocks};

/// The observations that may be correlated with each other. Their algebra is dense.
const LARGEST_BLOCK: usize = 2000;

pub(crate) struct WhitenedSystem {
    pub equations: Equations,
    noise: ObservationNoise,
    /// All rows of a block name the same unknowns, so the inverse has every entry that its tests need.
    pub rows: Rows,
    /// For each equation, the rows that come before it.
    rows_before: Vec<usize>,
    /// For each equation, the first of those that it shares covariances or local unknowns with.
    block_starts: Vec<usize>,
}

/// Why there are no rows.
pub(crate) enum WhiteningFailure {
    /// This equation has no finite value or slope, or no positive sd.
    Equation(usize),
    /// The covariance of the block that begins here is not positive definite.
    Indefinite(usize),
    TooLarge(usize),
}

impl WhitenedSystem {
    pub(crate) fn new(
        problem: &dyn LeastSquaresProblem,
        state: &[f64],
        used: &[bool],
        weighting: &WeightOverrides,
    ) -> Result<Self, (WhiteningFailure, Box<Equations>)> {
        let mut equations = Equations::default();
        equations.weighting.clone_from(weighting);
        problem.evaluate(state, &mut equations);
        equations.rescale();
        equations.stiffen(1.0, &state[..problem.unknowns()]);
        let (mut noise, m) = (ObservationNoise::default(), used.len());
        let mut block_starts = Vec::from_iter(0..m);
        let unusable = (0..m).find(|&i| equations.len() != m || (used[i] && !equations.is_usable(i)));
        let checked = unusable.map_or(Ok(()), |i| Err(WhiteningFailure::Equation(i))).and_then(|()| {
            join(&mut block_starts, equations.covariances().iter().map(|&(i, j, _)| (i, j)))?;
            noise.factor(&equations, used).map_err(|block| WhiteningFailure::Indefinite(block.start))?;
            let combined = noise.independent().filter_map(|(j, _)| Some((noise.combination(j).next()?.0, j)));
            join(&mut block_starts, combined)
        });
        if let Err(unfit) = checked {
            return Err((unfit, Box::new(equations)));
        }
        let rows_before =
            (0..m).scan(0, |rows, j| Some(std::mem::replace(rows, *rows + usize::from(noise.has_row(j)))));
        let mut this = Self {
            rows_before: rows_before.collect(),
            equations,
            noise,
            rows: Rows::default(),
            block_starts,
        };
        this.rows = this.whiten();
        Ok(this)
    }

    fn whiten(&self) -> Rows {
        let (mut rows, mut terms) = (Rows::default(), Vec::<Term>::new());
        rows.reserve(self.equations.len(), self.equations.terms().len());
        for block in self.blocks() {
            terms.clear();
            // Most equations stand alone, and need no search for their terms.
            if block.len() == 1 && self.noise.has_row(block.start) {
                let (observation, gradient) = self.equations.get(block.start);
                let factor = self.noise.variance(block.start).sqrt().recip();
                terms.extend(gradient.iter().map(|&(unknown, slope)| (unknown, factor * slope)));
                terms.sort_by_key(|term| term.0);
                terms.dedup_by(|term, kept| (term.0 == kept.0).then(|| kept.1 += term.1).is_some());
                rows.push(factor * observation.residual, &terms);
                continue;
            }
            terms.extend(block.clone().flat_map(|i| self.equations.get(i).1));
            terms.sort_unstable_by_key(|term| term.0);
            terms.dedup_by_key(|term| term.0);
            for j in block.filter(|&j| self.noise.has_row(j)) {
                terms.iter_mut().for_each(|term| term.1 = 0.0);
                let mut side = 0.0;
                for (i, factor) in self.factors(j) {
                    let (observation, gradient) = self.equations.get(i);
                    side += factor * observation.residual;
                    for &(unknown, slope) in gradient {
                        let at = terms.partition_point(|term| term.0 < unknown);
                        terms[at].1 += factor * slope;
                    }
                }
                rows.push(side, &terms);
            }
        }
        rows
    }

    /// The equations, with their factors, that make up the row which ends with equation `j`.
    fn factors(&self, j: usize) -> impl Iterator<Item = Term> {
        let root = self.noise.variance(j).sqrt();
        self.noise.combination(j).map(move |(i, factor)| (i, factor / root))
    }

    /// The row that ends with equation `j`, if there is one.
    pub(crate) fn row_of(&self, j: usize) -> Option<usize> {
        self.noise.has_row(j).then(|| self.rows_before[j])
    }

    /// The equations from `i` to the end of its block.
    fn rest_of_block(&self, i: usize) -> Range<usize> {
        i..i + self.block_starts[i..].iter().take_while(|&&start| start == self.block_starts[i]).count()
    }

    pub(crate) fn blocks(&self) -> impl Iterator<Item = Range<usize>> {
        (0..self.block_starts.len()).filter(|&i| self.block_starts[i] == i).map(|i| self.rest_of_block(i))
    }

    /// What a unit fault in equation `i` adds to each row.
    pub(crate) fn effects(&self, i: usize) -> impl Iterator<Item = Term> {
        let effect = move |j: usize| {
            Some((self.row_of(j)?, self.noise.factor_of(j, i) / self.noise.variance(j).sqrt()))
        };
        self.rest_of_block(i).filter_map(effect).filter(|term| term.1 != 0.0)
    }

    /// The weighted sum of squares of some errors in the equations, without the fixed constraints.
    pub(crate) fn sum_of_squares(&self, error: impl Fn(usize) -> f64) -> f64 {
        self.noise.sum_of_squares(|i| if self.equations.is_fixed(i) { 0.0 } else { error(i) })
    }

    /// P e for some errors in the equations.
    pub(crate) fn weigh(&self, errors: &[f64]) -> Vec<f64> {
        let mut weighed = vec![0.0; errors.len()];
        for (j, variance) in self.noise.independent() {
            let share =
                self.noise.combination(j).map(|(i, factor)| factor * errors[i]).sum::<f64>() / variance;
            self.noise.combination(j).for_each(|(i, factor)| weighed[i] += factor * share);
        }
        weighed
    }

    /// The equations that `i` shares covariances or local unknowns with, itself included.
    pub(crate) fn block_of(&self, i: usize) -> Range<usize> {
        self.rest_of_block(self.block_starts[i])
    }

    pub(crate) fn residual(&self, i: usize) -> f64 {
        self.equations.get(i).0.residual
    }

    /// What a `step` leaves of it, to first order.
    pub(crate) fn residual_after(&self, i: usize, step: &[f64]) -> f64 {
        self.residual(i) - dot(self.equations.get(i).1, step)
    }
}

/// Widens the blocks to hold these pairs, unless one gets too large.
fn join(starts: &mut [usize], pairs: impl Iterator<Item = (usize, usize)>) -> Result<(), WhiteningFailure> {
    widen_blocks(starts, pairs);
    (0..starts.len())
        .find(|&j| j - starts[j] >= LARGEST_BLOCK)
        .map_or(Ok(()), |j| Err(WhiteningFailure::TooLarge(starts[j])))
}

impl WhiteningFailure {
    pub(crate) fn explain(&self, problem: &dyn LeastSquaresProblem, equations: &Equations) -> String {
        let (&(Self::Equation(i) | Self::Indefinite(i) | Self::TooLarge(i)), count) = (self, equations.len());
        let about = if i < count { problem.describe(equations, i).to_string() } else { "an equation".into() };
        match self {
            Self::Equation(_) => {
                format!("{about} has no finite value or slope at the start values; try others")
            }
            Self::Indefinite(_) => {
                format!("{about}: the sds and covariances that begin here are not positive definite")
            }
            Self::TooLarge(_) => {
                format!("{about}: more than {LARGEST_BLOCK} observations from here on are correlated")
            }
        }
    }
}
