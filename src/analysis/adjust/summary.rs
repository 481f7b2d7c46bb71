//! Turns the final solution of a run into the public [`Adjustment`]: observations, tests and the verdict.
//!
//! Parameters and ellipses depend on the kind of problem, and are added by the caller.

use std::ops::Range;

use super::AdjustOptions;
use super::gauss_newton::AdjustmentRun;
use super::groups::GroupTester;
use super::problem::{EquationDescription, FaultPattern, GroupHypothesis};
use super::residuals::ResidualAnalysis;
use super::result::{AdjustedObservation, Adjustment, VarianceComponent, Verdict};
use super::snooping::FinalSolution;
use crate::base::error::Error;
use crate::math::stats::{chi_square, fisher};
use crate::quality::Test;

/// The false-alarm probability of each of the verdict's two tests; the customary 5 %.
const VERDICT_ALPHA: f64 = 0.05;
/// The number of constraints up to which they are tested jointly. The algebra of that test is dense.
const MAX_JOINTLY_TESTED_CONSTRAINTS: usize = 1000;
/// A type of observation needs more redundancy than this for its variance factor to be reported.
const MIN_COMPONENT_REDUNDANCY: f64 = 1e-3;

impl AdjustedObservation {
    /// Lists an observation that took no part in the adjustment.
    pub(super) fn unused(EquationDescription { id, value, source, line }: EquationDescription) -> Self {
        Self { id, value, source, line, unused: true, ..Self::default() }
    }
}

impl AdjustmentRun<'_> {
    /// Builds the result, with its observations and constraints in the order of the equations.
    /// Fails if a fixed constraint repeats or contradicts others.
    pub(super) fn summarise(
        &self,
        outcome: &FinalSolution,
        options: &AdjustOptions,
    ) -> Result<Adjustment, Error> {
        let (problem, analysis) = (self.problem, &outcome.analysis);
        let (solution, equations) = (&analysis.covariance.solution, &analysis.linear().equations);
        if let Some(dependent) = solution.constraints.first_dependent(|_| 0.0) {
            return Err(problem.conflict(equations, dependent.equation, &dependent.depends_on));
        }
        let mut tester = GroupTester::new(analysis, options);
        let (groups, untested_groups) = tester.test_all(problem.groups(&self.state, equations));
        let mut constraints_test = None;
        if (1..=MAX_JOINTLY_TESTED_CONSTRAINTS).contains(&equations.constraints().len()) {
            let fault = FaultPattern::PerEquation(equations.constraints().collect());
            constraints_test = tester.test(GroupHypothesis { id: "constraints".into(), fault });
        }
        let mut warnings = Vec::new();
        if !solution.converged {
            warnings.push(
                "the iteration does not converge; check the start values, and look for a gross blunder"
                    .into(),
            );
        } else if !outcome.weights_settled {
            warnings.push("the weights have not settled".into());
        }
        let list = |range: Range<usize>| range.map(|i| self.observation(outcome, options, i)).collect();
        Ok(Adjustment {
            converged: solution.converged,
            iterations: self.iterations,
            redundancy: analysis.redundancy,
            defect: analysis.defect,
            weighted_ssr: analysis.weighted_ssr,
            variance_factor: analysis.variance_factor(),
            overall_test: Test::new(analysis.weighted_ssr, analysis.redundancy, &options.method),
            verdict: verdict(outcome, options),
            observations: list(equations.observations()),
            constraints: list(equations.constraints()),
            constraints_test,
            groups,
            untested_groups,
            variance_components: self.variance_components(analysis),
            warnings,
            ..Adjustment::default()
        })
    }

    fn variance_components(&self, analysis: &ResidualAnalysis) -> Vec<(String, VarianceComponent)> {
        let mut components = Vec::new();
        for (name, sums) in self.variance_sums(analysis) {
            let (scale, redundancy) = (self.weighting.scale(sums.columns[0]), sums.redundancy);
            let variance_factor = (redundancy > MIN_COMPONENT_REDUNDANCY)
                .then(|| scale * scale * sums.weighted_ssr / redundancy);
            let component =
                VarianceComponent { observations: sums.count, redundancy, variance_factor, scale };
            components.push((name.into(), component));
        }
        components
    }

    /// Builds the result of equation `i`.
    fn observation(&self, outcome: &FinalSolution, options: &AdjustOptions, i: usize) -> AdjustedObservation {
        let analysis = &outcome.analysis;
        let equations = &analysis.linear().equations;
        let rejection = outcome.rejections.get(&i);
        let described = AdjustedObservation::unused(self.problem.describe(equations, i));
        if !self.used[i] && rejection.is_none() {
            return described;
        }
        let last = analysis.tests[i];
        // A rejected observation reports the tests that rejected it.
        let (test, weighted_ssr, redundancy) = match rejection {
            Some(rejected) => (rejected.test, rejected.weighted_ssr, rejected.redundancy),
            None => (last, analysis.weighted_ssr, analysis.redundancy),
        };
        let reliability = test.reliability(&options.method);
        let is_fixed = equations.is_fixed(i);
        let w = reliability.map(|reliability| reliability.w);
        let alternatives = rejection.iter().flat_map(|rejected| &rejected.alternatives);
        AdjustedObservation {
            sd: Some(if is_fixed { 0.0 } else { equations.get(i).0.sd }),
            adjusted: described.value.map(|value| value - last.residual),
            residual: Some(last.residual),
            // The adjusted value of a rejected observation in a condition equation also carries the noise of
            // the other observations in that condition, which `variance` does not include.
            sd_adjusted: (self.used[i] || !equations.has_nuisance_terms(i))
                .then(|| last.variance.max(0.0).sqrt()),
            redundancy: Some(last.redundancy),
            w,
            tau: w.filter(|_| weighted_ssr > 0.0).map(|w| w / (weighted_ssr / redundancy as f64).sqrt()),
            t: w.and_then(|w| {
                let explained = fisher::SumOfSquares { value: w * w, dof: 1 };
                let total = fisher::SumOfSquares { value: weighted_ssr, dof: redundancy };
                Some(fisher::statistic(explained, total)?.sqrt().copysign(w))
            }),
            mdb: reliability.map(|reliability| reliability.mdb),
            bnr: reliability.filter(|_| !is_fixed).map(|reliability| reliability.bnr),
            rejected: rejection.is_some(),
            alternatives: alternatives.map(|&other| self.problem.describe(equations, other).id).collect(),
            unused: false,
            ..described
        }
    }
}

/// Tests the variance factor and the largest |w|, each with the false-alarm probability [`VERDICT_ALPHA`].
fn verdict(FinalSolution { analysis, rejections, .. }: &FinalSolution, options: &AdjustOptions) -> Verdict {
    let (redundancy, alpha) = (analysis.redundancy, options.method.alpha);
    let checked = analysis.tests.iter().filter(|test| test.information > 0.0);
    // Bonferroni's correction, but never with a higher false-alarm probability than that of a single test.
    let corrected_alpha = alpha.min(VERDICT_ALPHA / checked.clone().count().max(1) as f64);
    let w_squared_limit = options.critical_w_squared(analysis, corrected_alpha);
    let suspects = checked.filter(|test| test.statistic() > w_squared_limit).count();

    let tests_variance = redundancy > 0 && !options.variance_is_unknown && !options.reweights;
    let variance_interval = tests_variance.then(|| {
        let quantile = |tail: f64| chi_square::critical(tail, redundancy) / redundancy as f64;
        // Snooping also cuts the tails off sound observations, which lowers the variance factor. Beyond its
        // critical value, w² averages about that value plus 2, and one degree of freedom goes with it.
        let truncation = rejections.len() as f64 * (options.method.critical(1) + 1.0) / redundancy as f64;
        [(quantile(1.0 - VERDICT_ALPHA / 2.0) - truncation).max(0.0), quantile(VERDICT_ALPHA / 2.0)]
    });
    let is_plausible =
        |factor: f64| variance_interval.is_none_or(|[low, high]| (low..=high).contains(&factor));
    let too_many_rejected = rejections.len() > 1 && 5 * rejections.len() > redundancy + rejections.len();
    let passed = if too_many_rejected {
        Some(false)
    } else if analysis.covariance.solution.converged {
        analysis.variance_factor().map(|factor| is_plausible(factor) && suspects == 0)
    } else {
        None
    };
    let t_critical = (redundancy > 1).then(|| fisher::critical(alpha, 1, redundancy - 1).sqrt());
    Verdict {
        passed,
        too_many_rejected,
        variance_interval,
        w_limit: w_squared_limit.is_finite().then(|| w_squared_limit.sqrt()),
        suspects,
        w_critical: options.method.critical(1).sqrt(),
        tau_critical: t_critical.map(|t| fisher::tau(t, redundancy)),
        t_critical,
    }
}
