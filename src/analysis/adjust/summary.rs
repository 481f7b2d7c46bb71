//! From an analysis to the results that every problem has.

use super::AdjustOptions;
use super::gauss_newton::AdjustmentRun;
use super::groups::GroupTester;
use super::problem::{EquationDescription, FaultPattern, GroupHypothesis};
use super::result::{AdjustedObservation, Adjustment, VarianceComponent, Verdict};
use super::snooping::{FinalSolution, components};
use crate::base::error::Error;
use crate::math::stats::{chi_square, fisher};
use crate::quality::Test;

/// The size of each of the verdict's two tests.
const SIZE: f64 = 0.05;

impl AdjustedObservation {
    pub(super) fn unused(EquationDescription { id, value, source, line }: EquationDescription) -> Self {
        Self { id, value, source, line, unused: true, ..Self::default() }
    }
}

impl AdjustmentRun<'_> {
    /// It has an observation or a constraint for each equation.
    pub(super) fn summarise(
        &self,
        outcome: &FinalSolution,
        options: &AdjustOptions,
    ) -> Result<Adjustment, Error> {
        let (problem, analysis) = (self.problem, &outcome.analysis);
        let (solution, equations) = (&analysis.covariance.solution, &analysis.linear().equations);
        if let Some((i, others)) = solution.binding.first_dependent(|_| 0.0) {
            return Err(problem.conflict(equations, i, &others));
        }
        let mut tester = GroupTester::new(analysis, options);
        let (groups, untested_groups) = tester.test_all(problem.groups(&self.state, equations));
        let all_constraints = GroupHypothesis {
            id: "constraints".into(),
            fault: FaultPattern::PerEquation(equations.constraints().collect()),
        };
        let component = |(name, part): (&str, super::snooping::VarianceSums)| {
            let scale = self.weighting.scale(part.columns[0]);
            let variance_factor =
                (part.redundancy > 1e-3).then(|| scale * scale * part.squares / part.redundancy);
            (
                name.into(),
                VarianceComponent {
                    observations: part.count,
                    redundancy: part.redundancy,
                    variance_factor,
                    scale,
                },
            )
        };
        let mut warnings = Vec::new();
        if !solution.converged {
            warnings.push(
                "the iteration does not converge; check the start values, and look for a gross blunder"
                    .into(),
            );
        } else if !outcome.weights_settled {
            warnings.push("the weights have not settled".into());
        }
        let list =
            |range: std::ops::Range<usize>| range.map(|i| self.observation(outcome, options, i)).collect();
        Ok(Adjustment {
            converged: solution.converged,
            iterations: self.iterations,
            redundancy: analysis.redundancy,
            defect: analysis.defect,
            weighted_ssr: analysis.squares,
            variance_factor: analysis.variance_factor(),
            overall_test: Test::new(analysis.squares, analysis.redundancy, &options.method),
            verdict: verdict(outcome, options),
            observations: list(equations.observations()),
            constraints: list(equations.constraints()),
            constraints_test: (1..=1000)
                .contains(&equations.constraints().len())
                .then(|| tester.test(all_constraints))
                .flatten(),
            groups,
            untested_groups,
            variance_components: components(problem, analysis, &self.used)
                .into_iter()
                .map(component)
                .collect(),
            warnings,
            ..Adjustment::default()
        })
    }

    fn observation(
        &self,
        FinalSolution { analysis, rejections, .. }: &FinalSolution,
        options: &AdjustOptions,
        i: usize,
    ) -> AdjustedObservation {
        let (equations, now, rejection) =
            (&analysis.linear().equations, analysis.tested[i], rejections.get(&i));
        let listed = AdjustedObservation::unused(self.problem.describe(equations, i));
        if !self.used[i] && rejection.is_none() {
            return listed;
        }
        let (tested, sums) =
            rejection.map_or((now, (analysis.squares, analysis.redundancy)), |then| (then.tested, then.sums));
        let (reliability, is_fixed) = (tested.reliability(&options.method), equations.is_fixed(i));
        let w = reliability.map(|found| found.w);
        let rivals = rejection.iter().flat_map(|rejection| &rejection.rivals);
        AdjustedObservation {
            sd: Some(if is_fixed { 0.0 } else { equations.get(i).0.sd }),
            adjusted: listed.value.map(|value| value - now.residual),
            residual: Some(now.residual),
            // A rejected value in a condition would also have the noise of its mates.
            sd_adjusted: (self.used[i] || !equations.has_nuisance_terms(i))
                .then(|| now.variance.max(0.0).sqrt()),
            redundancy: Some(now.redundancy),
            w,
            tau: w.filter(|_| sums.0 > 0.0).map(|w| w / (sums.0 / sums.1 as f64).sqrt()),
            t: w.and_then(|w| Some(fisher::statistic((w * w, 1), sums)?.sqrt().copysign(w))),
            mdb: reliability.map(|found| found.mdb),
            bnr: reliability.filter(|_| !is_fixed).map(|found| found.bnr),
            rejected: rejection.is_some(),
            alternatives: rivals.map(|&rival| self.problem.describe(equations, rival).id).collect(),
            unused: false,
            ..listed
        }
    }
}

fn verdict(FinalSolution { analysis, rejections, .. }: &FinalSolution, options: &AdjustOptions) -> Verdict {
    let (redundancy, alpha) = (analysis.redundancy, options.method.alpha);
    let checked = analysis.tested.iter().filter(|tested| tested.information > 0.0);
    // Bonferroni's share, but no test is larger than a single one.
    let limit = options.failing(analysis, alpha.min(SIZE / checked.clone().count().max(1) as f64));
    let suspects = checked.filter(|tested| tested.statistic() > limit).count();
    let bound = |alpha: f64| chi_square::critical(alpha, redundancy) / redundancy as f64;
    let is_stated = redundancy > 0 && !options.variance_is_unknown && !options.reweights;
    // Snooping cuts the tails off sound values too. Beyond a critical value, w² averages about 2 more.
    let cut_off = rejections.len() as f64 * (options.method.critical(1) + 1.0) / redundancy as f64;
    let variance_interval =
        is_stated.then(|| [(bound(1.0 - SIZE / 2.0) - cut_off).max(0.0), bound(SIZE / 2.0)]);
    let fits = |factor: f64| variance_interval.is_none_or(|[low, high]| (low..=high).contains(&factor));
    let t_critical = (redundancy > 1).then(|| fisher::critical(alpha, 1, redundancy - 1).sqrt());
    let factor = analysis.variance_factor().filter(|_| analysis.covariance.solution.converged);
    let too_many_rejected = rejections.len() > 1 && 5 * rejections.len() > redundancy + rejections.len();
    Verdict {
        passed: if too_many_rejected {
            Some(false)
        } else {
            factor.map(|factor| fits(factor) && suspects == 0)
        },
        too_many_rejected,
        variance_interval,
        w_limit: limit.is_finite().then(|| limit.sqrt()),
        suspects,
        w_critical: options.method.critical(1).sqrt(),
        tau_critical: t_critical.map(|t| fisher::tau(t, redundancy)),
        t_critical,
    }
}
