//! Adjustments one after another: without the next outlier, or with new weights.

use std::collections::{BTreeMap, BTreeSet};

use indexmap::IndexMap;

use super::AdjustOptions;
use super::covariance::ParameterCovariance;
use super::gauss_newton::{AdjustmentRun, LinearSolution};
use super::problem::LeastSquaresProblem;
use super::residuals::{EquationTest, FaultNormals, ResidualAnalysis};
use crate::base::error::Error;
use crate::math::stats::fisher;
use crate::quality::{ALTERNATIVE_MARGIN, take_out};

/// The worst observations that are looked at together.
const CANDIDATES: usize = 64;
/// Statistics that agree to this share are equal but for rounding.
const TIE: f64 = 1e-6;
/// A w² beyond this may have bent the linearisation, so nothing else is judged beside it.
const GROSS: f64 = 1e6;
/// The weights stand when each type's variance factor is this near to 1.
const SETTLED: f64 = 1e-3;
/// So many blunders may each keep the iteration from converging.
const MAX_FAILURES: usize = 10;
const MAX_WEIGHINGS: usize = 50;
/// With less redundancy than this, a type keeps its weights.
const LEAST_REDUNDANCY: f64 = 1.0;
/// A type's scale against the largest, at least. Values that can be met exactly would drive it to zero.
const LEAST_SCALE: f64 = 1e-4;

/// An observation as it was when it was left out.
pub(super) struct RejectedObservation {
    pub tested: EquationTest,
    /// The sum of squares and the redundancy then.
    pub sums: (f64, usize),
    /// The observations that would have explained the residuals about as well.
    pub rivals: Vec<usize>,
}

pub(super) enum RunOutcome {
    Adjusted(Box<FinalSolution>),
    Singular(Box<LinearSolution>),
}

pub(super) struct FinalSolution {
    pub analysis: ResidualAnalysis,
    pub rejections: BTreeMap<usize, RejectedObservation>,
    pub weights_settled: bool,
}

/// The observations of one type.
#[derive(Default)]
pub(super) struct VarianceSums {
    pub columns: Vec<usize>,
    pub count: usize,
    pub squares: f64,
    pub redundancy: f64,
}

/// Förstner's estimate of a type's variance factor is its share of the squares over its share of the redundancy.
pub(super) fn components<'a>(
    problem: &'a dyn LeastSquaresProblem,
    analysis: &ResidualAnalysis,
    used: &[bool],
) -> IndexMap<&'a str, VarianceSums> {
    let (equations, mut by_column) = (&analysis.linear().equations, BTreeMap::<usize, VarianceSums>::new());
    for i in equations.observations().filter(|&i| used[i]) {
        let (sums, tested) = (by_column.entry(equations.get(i).0.column).or_default(), &analysis.tested[i]);
        sums.count += 1;
        sums.squares += tested.residual * tested.score;
        sums.redundancy += tested.redundancy;
    }
    let mut by_type = IndexMap::<_, VarianceSums>::new();
    for (column, part) in by_column {
        let sums = by_type.entry(problem.observation_type(column)).or_default();
        sums.columns.push(column);
        (sums.count, sums.squares, sums.redundancy) =
            (sums.count + part.count, sums.squares + part.squares, sums.redundancy + part.redundancy);
    }
    by_type
}

impl AdjustmentRun<'_> {
    /// Fails with the solution of a singular system, if the problem does not take one.
    pub(super) fn adjust(&mut self, options: &AdjustOptions) -> Result<RunOutcome, Error> {
        let (mut rejections, mut weighings) = (BTreeMap::new(), 0);
        let (start, mut retried, mut failures) = (self.state.clone(), BTreeSet::new(), 0);
        loop {
            let first = self.solve_linearised()?;
            if self.problem.needs_full_rank() && !first.factor.dead.is_empty() && self.state == start {
                return Ok(RunOutcome::Singular(Box::new(first)));
            }
            let solution = self.iterate(first)?;
            let converged = solution.converged;
            let covariance = ParameterCovariance::new(solution);
            if covariance.needs_rotation() && converged {
                self.rotates = true;
                continue;
            }
            let analysis = ResidualAnalysis::new(covariance, &self.used);
            // Outliers are judged under weights that fit.
            let may_weigh = converged && weighings < MAX_WEIGHINGS;
            let is_settled = !(options.reweights && self.reweigh(&analysis, may_weigh));
            if !is_settled && may_weigh {
                weighings += 1;
                continue;
            }
            failures += usize::from(!converged);
            let may_snoop = options.snoops && failures <= MAX_FAILURES;
            let outliers = if may_snoop { self.outliers(&analysis, &start, options)? } else { Vec::new() };
            // What went before a worse one may have been sound, and gets one more chance.
            let limit = options.failing(&analysis, options.method.alpha);
            let fits = |&i: &usize| {
                let (EquationTest { residual, variance, .. }, sd) =
                    (analysis.tested[i], analysis.linear().equations.get(i).0.sd);
                outliers.is_empty()
                    && converged
                    && residual * residual < limit * (variance + sd * sd)
                    && retried.insert(i)
            };
            let sound = Vec::from_iter(rejections.keys().copied().filter(fits));
            if outliers.is_empty() && sound.is_empty() {
                return Ok(RunOutcome::Adjusted(Box::new(FinalSolution {
                    analysis,
                    rejections,
                    weights_settled: is_settled,
                })));
            }
            sound.iter().for_each(|&i| self.used[i] = rejections.remove(&i).is_some());
            outliers.iter().for_each(|outlier| self.used[outlier.0] = false);
            self.weighting.leave_out(&analysis.linear().equations, &self.used);
            rejections.extend(outliers);
            weighings = 0;
        }
    }

    /// A gross blunder may drag the iteration to where sound values look worse. So it is also sought in the
    /// equations as they are linearised at the `start`, to which the run then goes back.
    fn outliers(
        &mut self,
        analysis: &ResidualAnalysis,
        start: &[f64],
        options: &AdjustOptions,
    ) -> Result<Vec<(usize, RejectedObservation)>, Error> {
        let found = outliers(analysis, options);
        let converged = analysis.covariance.solution.converged;
        if converged && found.iter().all(|outlier| outlier.1.tested.statistic() <= GROSS) {
            return Ok(found);
        }
        let end = std::mem::replace(&mut self.state, start.into());
        let at_start = ResidualAnalysis::new(ParameterCovariance::new(self.solve_linearised()?), &self.used);
        let left =
            |found: &Vec<(usize, RejectedObservation)>| found[0].1.sums.0 - found[0].1.tested.statistic();
        let tries = [found, outliers(&at_start, options)].into_iter().filter(|found| !found.is_empty());
        let best = tries.min_by(|a, b| left(a).total_cmp(&left(b))).unwrap_or_default();
        if best.is_empty() {
            self.state = end;
        }
        Ok(best)
    }

    /// Returns whether some type's weights do not fit. With `mend`, they are changed.
    fn reweigh(&mut self, analysis: &ResidualAnalysis, mend: bool) -> bool {
        let (mut is_off, components) = (false, components(self.problem, analysis, &self.used));
        let largest =
            components.values().map(|part| self.weighting.scale(part.columns[0])).fold(0.0, f64::max);
        for VarianceSums { columns, squares, redundancy, .. } in components.into_values() {
            let least = (LEAST_SCALE * largest / self.weighting.scale(columns[0])).powi(2);
            let factor = (squares / redundancy).max(least);
            if redundancy >= LEAST_REDUNDANCY
                && squares > 1e-12 * redundancy
                && (factor - 1.0).abs() > SETTLED
            {
                is_off = true;
                for column in columns.into_iter().filter(|_| mend) {
                    let scales = &mut self.weighting.scales;
                    scales.resize(scales.len().max(column + 1), 1.0);
                    scales[column] *= factor.sqrt();
                }
            }
        }
        is_off
    }
}

impl AdjustOptions {
    /// The w² that fails a test of size `alpha`. With an unknown variance factor, that is the t-test's.
    pub(super) fn failing(&self, analysis: &ResidualAnalysis, alpha: f64) -> f64 {
        match analysis.variance_factor() {
            _ if !self.variance_is_unknown => crate::math::stats::chi_square::critical(alpha, 1),
            Some(factor) if analysis.redundancy > 1 && factor > 0.0 => {
                let t = fisher::critical(alpha, 1, analysis.redundancy - 1).sqrt();
                fisher::tau(t, analysis.redundancy).powi(2) * factor
            }
            _ => f64::INFINITY,
        }
    }
}

/// The worst observation that fails its test. In a large problem, also the next ones that would come
/// in turn anyway, as no worse one has a say in their tests.
fn outliers(analysis: &ResidualAnalysis, options: &AdjustOptions) -> Vec<(usize, RejectedObservation)> {
    let (tested, limit) = (&analysis.tested, options.failing(analysis, options.method.alpha));
    let statistic = |i: usize| tested[i].statistic();
    let observations = analysis.linear().equations.observations();
    let mut worst = Vec::from_iter(observations.filter(|&i| statistic(i) > limit));
    worst.sort_by(|&a, &b| statistic(b).total_cmp(&statistic(a)));
    let Some(largest) = worst.first().map(|&i| statistic(i)) else { return Vec::new() };
    // Of those that tie, the one with the most redundancy needs the smallest fault.
    let tied = worst.partition_point(|&i| statistic(i) >= largest * (1.0 - TIE));
    worst[..tied].sort_by_key(|&i| (std::cmp::Reverse((tested[i].redundancy / TIE).round() as i64), i));
    worst.truncate(CANDIDATES);

    let FaultNormals { mut scores, mut normal, weight } = analysis.of_each(worst.iter().copied());
    let is_alone = analysis.covariance.solution.factor.is_small()
        || !analysis.covariance.solution.converged
        || largest > GROSS;
    let mut found = Vec::new();
    for (k, &i) in worst.iter().enumerate().take(if is_alone { 1 } else { CANDIDATES }) {
        if normal[(k, k)] <= analysis.floor() * weight[(k, k)] {
            continue;
        }
        let later = Vec::from_iter(k + 1..worst.len());
        let now = take_out(k, &later, scores.as_mut_slice(), normal.as_mut_slice());
        if now > limit && (now / statistic(i) - 1.0).abs() < 0.05 {
            let is_explained = |l: usize| {
                normal[(l, l)] <= analysis.floor() * weight[(l, l)]
                    || scores[l].powi(2) <= limit * normal[(l, l)]
            };
            let is_rival =
                |&l: &usize| statistic(worst[l]) >= now * (1.0 - TIE) - ALTERNATIVE_MARGIN && is_explained(l);
            let is_linked = |&l: &usize| {
                normal[(l, k)].powi(2) > 0.5 * tested[i].information * tested[worst[l]].information
            };
            let rivals = later.into_iter().filter(is_rival).filter(is_linked).map(|l| worst[l]).collect();
            found.push((
                i,
                RejectedObservation {
                    tested: tested[i],
                    sums: (analysis.squares, analysis.redundancy),
                    rivals,
                },
            ));
        }
    }
    found
}
