//! Linearises a problem at one state, and whitens its equations for the sparse solver.
//!
//! Whitening turns the *equations*, which may be correlated and may contain nuisance parameters, into
//! independent *rows* of unit weight. Equations that share covariances or nuisance parameters form a *block*.
//! Each row is a linear combination of one block's equations up to some last one, by which the row is
//! identified. An equation ends no row if it is not in use, or was spent on eliminating a nuisance parameter.

use std::ops::Range;

use super::problem::{LeastSquaresProblem, ProblemState};
use crate::base::sparse::{Term, dot};
use crate::math::sparse::WeightedRows;
use crate::model::{Equations, WeightOverrides};
use crate::solver::filter::{ObservationNoise, widen_blocks};

/// The number of equations that one block may hold. The algebra within a block is dense.
const MAX_BLOCK_EQUATIONS: usize = 2000;

/// The linearised equations of a problem, and the whitened rows that they give.
pub(crate) struct WhitenedSystem {
    pub equations: Equations,
    /// The factorisation of the equations' covariance.
    noise: ObservationNoise,
    /// The whitened rows. All rows of a block list the same unknowns, with zeros if need be, so that the
    /// selected inverse has every entry that the tests of the block need.
    pub rows: WeightedRows,
    /// For each equation, the number of rows that end with an earlier equation.
    rows_before: Vec<usize>,
    /// For each equation, the first equation of its block.
    block_starts: Vec<usize>,
}

/// Why equations could not be whitened. Each variant holds an equation index.
pub(crate) enum WhiteningFailure {
    /// The equation has a value or a derivative that is not finite, or no positive standard deviation.
    UnusableEquation(usize),
    /// The covariance of the block that begins with this equation is not positive definite.
    IndefiniteBlock(usize),
    /// The block that begins with this equation has more than [`MAX_BLOCK_EQUATIONS`] equations.
    OversizedBlock(usize),
}

impl WhitenedSystem {
    /// Linearises `problem` at `state`, and whitens the equations that are `used`.
    /// A failure comes with the equations, so that the caller can name the one at fault.
    pub(crate) fn new(
        problem: &dyn LeastSquaresProblem,
        state: &ProblemState,
        used: &[bool],
        weighting: &WeightOverrides,
    ) -> Result<Self, (WhiteningFailure, Box<Equations>)> {
        let mut equations = Equations::default();
        equations.weighting.clone_from(weighting);
        problem.evaluate(state, &mut equations);
        equations.rescale();
        equations.stiffen(1.0, state);
        let (noise, block_starts) = match factor_noise(&equations, used) {
            Ok(factored) => factored,
            Err(failure) => return Err((failure, Box::new(equations))),
        };
        let mut rows_before = Vec::with_capacity(used.len());
        let mut row_count = 0;
        for j in 0..used.len() {
            rows_before.push(row_count);
            row_count += usize::from(noise.has_row(j));
        }
        let mut system = Self { rows_before, equations, noise, rows: WeightedRows::default(), block_starts };
        system.rows = system.whiten();
        Ok(system)
    }

    fn whiten(&self) -> WeightedRows {
        let mut rows = WeightedRows::default();
        let mut terms = Vec::<Term>::new();
        rows.reserve(self.equations.len(), self.equations.terms().len());
        for block in self.blocks() {
            terms.clear();
            // Most equations are uncorrelated, and only need scaling.
            if block.len() == 1 && self.noise.has_row(block.start) {
                let (observation, gradient) = self.equations.get(block.start);
                let factor = self.noise.variance(block.start).sqrt().recip();
                terms.extend(gradient.iter().map(|&(unknown, partial)| (unknown, factor * partial)));
                terms.sort_by_key(|term| term.0);
                terms.dedup_by(|term, kept| {
                    let is_same_unknown = term.0 == kept.0;
                    if is_same_unknown {
                        kept.1 += term.1;
                    }
                    is_same_unknown
                });
                rows.push(factor * observation.residual, &terms);
                continue;
            }
            terms.extend(block.clone().flat_map(|i| self.equations.get(i).1));
            terms.sort_unstable_by_key(|term| term.0);
            terms.dedup_by_key(|term| term.0);
            for j in block.filter(|&j| self.noise.has_row(j)) {
                terms.iter_mut().for_each(|term| term.1 = 0.0);
                let mut right_side = 0.0;
                for (i, factor) in self.row_combination(j) {
                    let (observation, gradient) = self.equations.get(i);
                    right_side += factor * observation.residual;
                    for &(unknown, partial) in gradient {
                        let at = terms.partition_point(|term| term.0 < unknown);
                        terms[at].1 += factor * partial;
                    }
                }
                rows.push(right_side, &terms);
            }
        }
        rows
    }

    /// Returns the equations, with their coefficients, that make up the row which ends with equation `j`.
    fn row_combination(&self, j: usize) -> impl Iterator<Item = Term> {
        let sd = self.noise.variance(j).sqrt();
        self.noise.combination(j).map(move |(i, factor)| (i, factor / sd))
    }

    /// Returns the index of the row that ends with equation `j`, if there is one.
    pub(crate) fn row_of(&self, j: usize) -> Option<usize> {
        self.noise.has_row(j).then(|| self.rows_before[j])
    }

    /// Returns the equations from `i` to the end of its block.
    fn rest_of_block(&self, i: usize) -> Range<usize> {
        i..i + self.block_starts[i..].iter().take_while(|&&start| start == self.block_starts[i]).count()
    }

    /// Returns the equations of each block, in order.
    pub(crate) fn blocks(&self) -> impl Iterator<Item = Range<usize>> {
        (0..self.block_starts.len()).filter(|&i| self.block_starts[i] == i).map(|i| self.rest_of_block(i))
    }

    /// Returns the block that contains equation `i`.
    pub(crate) fn block_of(&self, i: usize) -> Range<usize> {
        self.rest_of_block(self.block_starts[i])
    }

    /// Returns what a unit fault in equation `i` adds to the right side of each row that it affects.
    pub(crate) fn row_effects(&self, i: usize) -> impl Iterator<Item = Term> {
        let effect = move |j: usize| {
            Some((self.row_of(j)?, self.noise.factor_of(j, i) / self.noise.variance(j).sqrt()))
        };
        self.rest_of_block(i).filter_map(effect).filter(|term| term.1 != 0.0)
    }

    /// Returns eᵀP e, where `error` gives e by equation index. Fixed constraints do not count.
    pub(crate) fn sum_of_squares(&self, error: impl Fn(usize) -> f64) -> f64 {
        self.noise.sum_of_squares(|i| if self.equations.is_fixed(i) { 0.0 } else { error(i) })
    }

    /// Returns P e, the weight matrix times a vector with one entry for each equation.
    pub(crate) fn weight_times(&self, errors: &[f64]) -> Vec<f64> {
        let mut product = vec![0.0; errors.len()];
        for (j, variance) in self.noise.independent() {
            let weighted =
                self.noise.combination(j).map(|(i, factor)| factor * errors[i]).sum::<f64>() / variance;
            for (i, factor) in self.noise.combination(j) {
                product[i] += factor * weighted;
            }
        }
        product
    }

    /// Returns the observed minus the computed value of equation `i`, at the point of linearisation.
    pub(crate) fn residual(&self, i: usize) -> f64 {
        self.equations.get(i).0.residual
    }

    /// Returns the residual of equation `i` after a `step` of the unknowns, to first order.
    pub(crate) fn residual_after(&self, i: usize, step: &[f64]) -> f64 {
        self.residual(i) - dot(self.equations.get(i).1, step)
    }
}

/// Factors the covariance of the `used` equations. Also returns the first equation of each equation's block.
fn factor_noise(
    equations: &Equations,
    used: &[bool],
) -> Result<(ObservationNoise, Vec<usize>), WhiteningFailure> {
    let count = used.len();
    if let Some(i) = (0..count).find(|&i| equations.len() != count || (used[i] && !equations.is_usable(i))) {
        return Err(WhiteningFailure::UnusableEquation(i));
    }
    let mut block_starts = Vec::from_iter(0..count);
    merge_blocks(&mut block_starts, equations.covariances().iter().map(|&(i, j, _)| (i, j)))?;
    let mut noise = ObservationNoise::default();
    noise.factor(equations, used).map_err(|block| WhiteningFailure::IndefiniteBlock(block.start))?;
    // Eliminating a nuisance parameter also combines equations.
    let combined = noise.independent().filter_map(|(j, _)| Some((noise.combination(j).next()?.0, j)));
    merge_blocks(&mut block_starts, combined)?;
    Ok((noise, block_starts))
}

/// Merges blocks until the two equations of each pair are in the same block.
fn merge_blocks(
    starts: &mut [usize],
    pairs: impl Iterator<Item = (usize, usize)>,
) -> Result<(), WhiteningFailure> {
    widen_blocks(starts, pairs);
    match (0..starts.len()).find(|&j| j - starts[j] >= MAX_BLOCK_EQUATIONS) {
        Some(j) => Err(WhiteningFailure::OversizedBlock(starts[j])),
        None => Ok(()),
    }
}

impl WhiteningFailure {
    /// Words the failure for the user, naming the equation at fault.
    pub(crate) fn explain(&self, problem: &dyn LeastSquaresProblem, equations: &Equations) -> String {
        let name = |i: usize| {
            if i < equations.len() {
                problem.describe(equations, i).to_string()
            } else {
                "an equation".into()
            }
        };
        match *self {
            Self::UnusableEquation(i) => {
                format!("{} has no finite value or slope at the start values; try others", name(i))
            }
            Self::IndefiniteBlock(i) => {
                format!("{}: the sds and covariances that begin here are not positive definite", name(i))
            }
            Self::OversizedBlock(i) => {
                format!(
                    "{}: more than {MAX_BLOCK_EQUATIONS} observations from here on are correlated",
                    name(i)
                )
            }
        }
    }
}
