//! The outer loop of an adjustment, with Baarda's iterative data snooping.
//!
//! The loop solves the problem, tests the residuals, removes the observation with the largest failing
//! w-test statistic, and solves again until all tests pass. Variance components are estimated in the same
//! loop, so that outliers are judged under weights that fit the data.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};

use super::AdjustOptions;
use super::covariance::ParameterCovariance;
use super::gauss_newton::{AdjustmentRun, LinearSolution};
use super::problem::ProblemState;
use super::residuals::{EquationTest, FaultNormals, ResidualAnalysis};
use super::reweighting::ReweightingOptions;
use crate::base::error::Error;
use crate::math::stats::{chi_square, fisher};
use crate::quality::{ALTERNATIVE_MARGIN, eliminate_member};

/// The thresholds of data snooping. All values are dimensionless, and are choices of this implementation.
struct SnoopingOptions {
    /// The number of failing observations, at least 1, that one pass examines together.
    max_candidates: usize,
    /// The relative difference, just above 0, within which two statistics count as equal.
    tie_tolerance: f64,
    /// The w², far above any critical value, beyond which a blunder may have distorted the linearisation.
    /// No other observation is then rejected in the same pass.
    gross_statistic: f64,
    /// The number of passes that may fail to converge, each because of a blunder, before snooping stops.
    max_failed_passes: usize,
    /// The relative change, from 0 to 1, that removing worse candidates may cause in a candidate's w² if
    /// that candidate is to be rejected in the same pass.
    max_statistic_change: f64,
    /// The squared correlation of two w-tests, from 0 to 1, above which one observation can be named as an
    /// alternative to the other.
    min_alternative_correlation_squared: f64,
}

impl SnoopingOptions {
    const DEFAULT: Self = Self {
        max_candidates: 64,
        tie_tolerance: 1e-6,
        gross_statistic: 1e6,
        max_failed_passes: 10,
        max_statistic_change: 0.05,
        min_alternative_correlation_squared: 0.5,
    };
}

/// The test results of an observation at the moment when snooping removed it.
pub(super) struct RejectedObservation {
    pub equation: usize,
    pub test: EquationTest,
    /// The weighted sum of squared residuals of the adjustment that still included the observation.
    pub weighted_ssr: f64,
    /// The redundancy of the adjustment that still included the observation.
    pub redundancy: usize,
    /// The equations in which a fault would have explained the residuals about as well.
    pub alternatives: Vec<usize>,
}

/// How [`AdjustmentRun::adjust`] ended.
pub(super) enum RunOutcome {
    /// The problem was solved, although the iteration may not have converged.
    Adjusted(Box<FinalSolution>),
    /// The problem needs full rank, and is singular at its start values.
    Singular(Box<LinearSolution>),
}

/// The last adjustment of a run, after all snooping and reweighting.
pub(super) struct FinalSolution {
    pub analysis: ResidualAnalysis,
    /// The observations that snooping removed, by equation index.
    pub rejections: BTreeMap<usize, RejectedObservation>,
    /// Whether the variance components converged. It is `true` if they were not estimated.
    pub weights_settled: bool,
}

impl AdjustmentRun<'_> {
    /// Solves the problem, with snooping and reweighting if `options` ask for them.
    pub(super) fn adjust(&mut self, options: &AdjustOptions) -> Result<RunOutcome, Error> {
        let start = self.state.clone();
        let mut rejections = BTreeMap::new();
        let mut reinstated_before = BTreeSet::new();
        let mut reweightings = 0;
        let mut failed_passes = 0;
        loop {
            let first = self.solve_linearised()?;
            if self.problem.needs_full_rank()
                && !first.factor.dependent_unknowns.is_empty()
                && self.state.values == start.values
            {
                return Ok(RunOutcome::Singular(Box::new(first)));
            }
            let solution = self.iterate(first)?;
            let converged = solution.converged;
            let covariance = ParameterCovariance::new(solution);
            if covariance.needs_qr() && converged {
                self.uses_qr = true;
                continue;
            }
            let analysis = ResidualAnalysis::new(covariance, &self.used);

            let mut weights_settled = true;
            if options.reweights {
                let updates = self.scale_updates(&analysis);
                weights_settled = updates.is_empty();
                if !weights_settled && converged && reweightings < ReweightingOptions::DEFAULT.max_iterations
                {
                    self.apply_scale_updates(&updates);
                    reweightings += 1;
                    continue;
                }
            }

            if !converged {
                failed_passes += 1;
            }
            let mut outliers = Vec::new();
            if options.snoops && failed_passes <= SnoopingOptions::DEFAULT.max_failed_passes {
                outliers = self.next_outliers(&analysis, &start, options)?;
            }
            // An observation that was rejected while a worse one was still in use may have been sound.
            // If it fits the final solution, it is reinstated, but only once, so that the loop ends.
            let mut reinstated = Vec::new();
            if outliers.is_empty() && converged {
                let critical = options.critical_w_squared(&analysis, options.method.alpha);
                for &i in rejections.keys() {
                    let EquationTest { residual, variance, .. } = analysis.tests[i];
                    let sd = analysis.linear().equations.get(i).0.sd;
                    if residual * residual < critical * (variance + sd * sd) && reinstated_before.insert(i) {
                        reinstated.push(i);
                    }
                }
            }
            if outliers.is_empty() && reinstated.is_empty() {
                let solution = FinalSolution { analysis, rejections, weights_settled };
                return Ok(RunOutcome::Adjusted(Box::new(solution)));
            }
            for i in reinstated {
                rejections.remove(&i);
                self.used[i] = true;
            }
            for outlier in outliers {
                self.used[outlier.equation] = false;
                rejections.insert(outlier.equation, outlier);
            }
            self.weighting.leave_out(&analysis.linear().equations, &self.used);
            reweightings = 0;
        }
    }

    /// Chooses the observations to reject in this pass.
    ///
    /// A gross blunder can drag the iteration to a point where sound observations look worse than the blunder.
    /// In that case the equations linearised at `start` are searched too, the choice that leaves the smaller
    /// sum of squares wins, and the run goes back to `start`.
    fn next_outliers(
        &mut self,
        analysis: &ResidualAnalysis,
        start: &ProblemState,
        options: &AdjustOptions,
    ) -> Result<Vec<RejectedObservation>, Error> {
        let at_end = identify_outliers(analysis, options);
        let is_moderate = |outlier: &RejectedObservation| {
            outlier.test.statistic() <= SnoopingOptions::DEFAULT.gross_statistic
        };
        if analysis.covariance.solution.converged && at_end.iter().all(is_moderate) {
            return Ok(at_end);
        }
        let end = std::mem::replace(&mut self.state, start.clone());
        let start_analysis =
            ResidualAnalysis::new(ParameterCovariance::new(self.solve_linearised()?), &self.used);
        let remaining_ssr = |found: &[RejectedObservation]| found[0].weighted_ssr - found[0].test.statistic();
        let best = [at_end, identify_outliers(&start_analysis, options)]
            .into_iter()
            .filter(|found| !found.is_empty())
            .min_by(|a, b| remaining_ssr(a).total_cmp(&remaining_ssr(b)))
            .unwrap_or_default();
        if best.is_empty() {
            self.state = end;
        }
        Ok(best)
    }
}

impl AdjustOptions {
    /// Returns the w² above which a test with the false-alarm probability `alpha` fails. If the variance
    /// factor is unknown, the result is the w² that corresponds to the critical value of the t-test.
    pub(super) fn critical_w_squared(&self, analysis: &ResidualAnalysis, alpha: f64) -> f64 {
        if !self.variance_is_unknown {
            return chi_square::critical(alpha, 1);
        }
        match analysis.variance_factor() {
            Some(factor) if analysis.redundancy > 1 && factor > 0.0 => {
                let t = fisher::critical(alpha, 1, analysis.redundancy - 1).sqrt();
                fisher::tau(t, analysis.redundancy).powi(2) * factor
            }
            _ => f64::INFINITY,
        }
    }
}

/// Returns the equations of the observations whose w² exceeds `critical`, the largest first.
fn ranked_candidates(analysis: &ResidualAnalysis, critical: f64) -> Vec<usize> {
    let SnoopingOptions { tie_tolerance, max_candidates, .. } = SnoopingOptions::DEFAULT;
    let statistic = |i: usize| analysis.tests[i].statistic();
    let observations = analysis.linear().equations.observations();
    let mut candidates = Vec::from_iter(observations.filter(|&i| statistic(i) > critical));
    candidates.sort_by(|&a, &b| statistic(b).total_cmp(&statistic(a)));
    if let Some(largest) = candidates.first().map(|&i| statistic(i)) {
        // Among ties, the observation with the most redundancy comes first: it needs the smallest fault.
        let tied = candidates.partition_point(|&i| statistic(i) >= largest * (1.0 - tie_tolerance));
        let rounded_redundancy = |i: usize| (analysis.tests[i].redundancy / tie_tolerance).round() as i64;
        candidates[..tied].sort_by_key(|&i| (Reverse(rounded_redundancy(i)), i));
    }
    candidates.truncate(max_candidates);
    candidates
}

/// Identifies the worst observation that fails its w-test.
///
/// A pass over a large problem is expensive, so there the result also holds the next candidates whose
/// statistics hardly change when the worse ones are removed. Later passes would reject those anyway.
fn identify_outliers(analysis: &ResidualAnalysis, options: &AdjustOptions) -> Vec<RejectedObservation> {
    let snooping = SnoopingOptions::DEFAULT;
    let (tests, solution) = (&analysis.tests, &analysis.covariance.solution);
    let critical = options.critical_w_squared(analysis, options.method.alpha);
    let candidates = ranked_candidates(analysis, critical);
    if candidates.is_empty() {
        return Vec::new();
    }
    let has_gross_blunder = candidates.iter().any(|&i| tests[i].statistic() > snooping.gross_statistic);
    let takes_only_one = solution.factor.is_small() || !solution.converged || has_gross_blunder;
    let FaultNormals { mut scores, mut normal, weight } =
        analysis.normals_of_each(candidates.iter().copied());
    let floor = analysis.information_floor();
    let mut outliers = Vec::new();
    for (k, &i) in candidates.iter().enumerate().take(if takes_only_one { 1 } else { candidates.len() }) {
        if normal[(k, k)] <= floor * weight[(k, k)] {
            continue;
        }
        // `statistic` allows for faults in all earlier candidates, and the later ones now allow for this one.
        let later = Vec::from_iter(k + 1..candidates.len());
        let statistic = eliminate_member(k, &later, scores.as_mut_slice(), normal.as_mut_slice());
        let is_unaffected = (statistic / tests[i].statistic() - 1.0).abs() < snooping.max_statistic_change;
        if statistic > critical && is_unaffected {
            let is_alternative = |&l: &usize| {
                let other = &tests[candidates[l]];
                let fits_as_well =
                    other.statistic() >= statistic * (1.0 - snooping.tie_tolerance) - ALTERNATIVE_MARGIN;
                let passes_without_outlier = normal[(l, l)] <= floor * weight[(l, l)]
                    || scores[l].powi(2) <= critical * normal[(l, l)];
                let is_correlated = normal[(l, k)].powi(2)
                    > snooping.min_alternative_correlation_squared * tests[i].information * other.information;
                fits_as_well && passes_without_outlier && is_correlated
            };
            outliers.push(RejectedObservation {
                equation: i,
                test: tests[i],
                weighted_ssr: analysis.weighted_ssr,
                redundancy: analysis.redundancy,
                alternatives: later.into_iter().filter(is_alternative).map(|l| candidates[l]).collect(),
            });
        }
    }
    outliers
}
