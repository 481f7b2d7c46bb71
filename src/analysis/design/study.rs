//! The core of a static design study: the batch equations of a plan, analysed without any observed values.
//!
//! Precision and reliability depend only on the Jacobian and the weights. The plan is analysed with and without
//! the model's constraints, to show what they contribute, and its observations are ranked by how well the
//! others check them. `groups`, `proposals` and `sensitivity` build on this analysis.

use std::sync::Arc;

use super::DesignOptions;
use super::constraints::{self, DeclaredConstraint};
use super::result::{Design, PlannedObservation, Weakness};
use super::sensitivity::{self, EquationDerivatives};
use crate::analysis::adjust::{AdjustmentRun, ResidualAnalysis};
use crate::base::error::Error;
use crate::base::sparse::{Term, dot};
use crate::model::Equations;
use crate::quality::Grade;

/// The number of weakest observations that are listed, and that proposals try to help.
pub(super) const MAX_WEAKEST: usize = 12;
/// If a fault of one standard deviation moves a parameter by at most this many of its standard deviations,
/// the effect is rounding error.
const MAX_ROUNDING_EFFECT_SDS: f64 = 1e-8;

/// A plan with its analysis.
pub(super) struct DesignStudy<'a> {
    pub run: AdjustmentRun<'a>,
    pub analysis: ResidualAnalysis,
    /// The analysis without the model's constraints, if it has any.
    unconstrained: Option<UnconstrainedAnalysis>,
    /// For the equation of each observation, the observation's index in the plan.
    pub plan_indices: Vec<usize>,
    /// The equations of the weakest observations, the weakest first.
    pub weakest: Vec<usize>,
    /// For each entry of `weakest`, the change Q AᵀP e of the unknowns that a unit fault e in it causes.
    pub responses: Vec<Vec<f64>>,
    pub options: &'a DesignOptions,
    /// The largest [`DeclaredConstraint::tolerance`]. Planned points that miss their constraints slightly
    /// can produce a spurious redundancy of up to its square.
    pub constraint_tolerance: f64,
    /// A warning about a constraint that nearly repeats others.
    warning: Option<String>,
}

/// The analysis of a plan with the model's constraints left out.
struct UnconstrainedAnalysis {
    analysis: ResidualAnalysis,
    /// For each equation, whether it took part.
    used: Vec<bool>,
}

impl<'a> DesignStudy<'a> {
    /// Starts a study from the `analysis` of `run`. Fails if the `declared` constraints depend on each other.
    pub(super) fn new(
        mut run: AdjustmentRun<'a>,
        analysis: ResidualAnalysis,
        declared: &[DeclaredConstraint],
        plan_indices: Vec<usize>,
        options: &'a DesignOptions,
    ) -> Result<Self, Error> {
        let warning = constraints::check(&run, &analysis, declared)?;
        let mut unconstrained = None;
        if !declared.is_empty() {
            let all_used = run.used.clone();
            for constraint in declared {
                run.used[constraint.equation] = false;
            }
            let solution = run.solve_linearised()?;
            let analysis = run.analyse(solution)?;
            let used = std::mem::replace(&mut run.used, all_used);
            unconstrained = Some(UnconstrainedAnalysis { analysis, used });
        }
        let mut study = Self {
            run,
            analysis,
            unconstrained,
            plan_indices,
            weakest: Vec::new(),
            responses: Vec::new(),
            options,
            constraint_tolerance: declared.iter().map(|constraint| constraint.tolerance).fold(0.0, f64::max),
            warning,
        };
        study.weakest = study.rank_weakest();
        study.responses = study.weakest.iter().map(|&i| study.analysis.response_to_fault(i)).collect();
        Ok(study)
    }

    fn rank_weakest(&self) -> Vec<usize> {
        let used = self.equations().observations().filter(|&i| self.run.used[i]);
        // The key is rounded, so that observations that differ only by rounding keep the order of the plan.
        let key = |i: usize| (self.effective_redundancy(i) * 1e9) as u64;
        let mut ranked = Vec::from_iter(used.map(|i| (key(i), self.plan_indices[i], i)));
        if ranked.len() > MAX_WEAKEST {
            ranked.select_nth_unstable(MAX_WEAKEST);
            ranked.truncate(MAX_WEAKEST);
        }
        ranked.sort_unstable();
        ranked.into_iter().map(|(_, _, equation)| equation).collect()
    }

    pub(super) fn equations(&self) -> &Equations {
        &self.analysis.linear().equations
    }

    /// Whether equation `i` is an observation, and not a constraint.
    pub(super) fn is_observation(&self, i: usize) -> bool {
        i < self.plan_indices.len()
    }

    /// Returns the name of equation `i`.
    pub(super) fn id(&self, i: usize) -> String {
        self.run.problem.describe(self.equations(), i).id
    }

    /// Returns the smaller of observation `i`'s stated variance and the inverse of its weight. The two differ
    /// only if the observation is correlated with others or shares nuisance parameters with them.
    pub(super) fn effective_variance(&self, i: usize) -> f64 {
        self.equations().get(i).0.sd.powi(2).min(self.analysis.tests[i].weight.recip())
    }

    /// Returns the redundancy number of observation `i`, if it is uncorrelated. For a correlated observation,
    /// returns the redundancy number that an uncorrelated one would need for the same minimal detectable
    /// bias or the same bias-to-noise ratio, whichever is lower.
    pub(super) fn effective_redundancy(&self, i: usize) -> f64 {
        self.analysis.tests[i].information * self.effective_variance(i)
    }

    /// Builds the result of each equation. `derivatives` names the coordinates with respect to which the
    /// redundancy numbers are differentiated, and says how the equations change with each.
    pub(super) fn observations(
        &self,
        derivatives: &[(Arc<str>, EquationDerivatives)],
    ) -> Vec<PlannedObservation> {
        let (equations, method) = (self.equations(), &*self.options.method);
        let gradients = sensitivity::redundancy_derivatives(&self.analysis, &self.run.used, derivatives);
        let unconstrained_gradients = match &self.unconstrained {
            Some(UnconstrainedAnalysis { analysis, used }) => {
                sensitivity::redundancy_derivatives(analysis, used, derivatives)
            }
            None => Vec::new(),
        };
        let gradient_of = |by_coordinate: &[Vec<f64>], i: usize| {
            let named = derivatives.iter().zip(by_coordinate);
            named.filter_map(|((name, _), by_equation)| Some((name.clone(), *by_equation.get(i)?))).collect()
        };
        let planned = |i: usize| {
            let described = PlannedObservation::unused(self.run.problem.describe(equations, i));
            if !self.run.used[i] {
                return described;
            }
            let test = self.analysis.tests[i];
            let reliability = test.reliability(method);
            let (is_fixed, is_observation) = (equations.is_fixed(i), self.is_observation(i));
            let unconstrained = self.unconstrained.as_ref().map_or(test, |other| other.analysis.tests[i]);
            PlannedObservation {
                sd: Some(if is_fixed { 0.0 } else { equations.get(i).0.sd }),
                sd_adjusted: Some(test.variance.max(0.0).sqrt()),
                redundancy: Some(test.redundancy),
                redundancy_gain: is_observation.then_some(test.redundancy - unconstrained.redundancy),
                mdb: reliability.map(|reliability| reliability.mdb),
                bnr: reliability.filter(|_| !is_fixed).map(|reliability| reliability.bnr),
                grade: is_observation.then(|| Grade::of(self.effective_redundancy(i))),
                redundancy_gradient: gradient_of(&gradients, i),
                redundancy_gradient_unconstrained: gradient_of(&unconstrained_gradients, i),
                unused: false,
                ..described
            }
        };
        (0..equations.len()).map(planned).collect()
    }

    /// Completes a design that already has its parameters and observations.
    ///
    /// `watched` lists the parameters on which the effect of a fault is reported, each as its index in
    /// `design.parameters` and its gradient with respect to the unknowns.
    pub(super) fn finish(&self, mut design: Design, watched: &[(usize, Vec<Term>)]) -> Design {
        let weakest = (0..self.weakest.len()).map(|rank| self.weakness(rank, &design, watched)).collect();
        let (groups, untested_groups) = self.groups();
        design.warnings.extend(self.warning.clone());
        let (redundancy, defect) = (self.analysis.redundancy, self.analysis.defect);
        Design { redundancy, defect, weakest, groups, untested_groups, ..design }
            .with_verdict(&self.options.method)
    }

    /// Finds the watched parameter that a fault in `self.weakest[rank]` moves by the most standard deviations.
    fn weakness(&self, rank: usize, design: &Design, watched: &[(usize, Vec<Term>)]) -> Weakness {
        let i = self.weakest[rank];
        let mut change = self.responses[rank].clone();
        self.analysis.covariance.solution.datum.project_change(&mut change);
        let observation_sd = self.equations().get(i).0.sd;
        let mut most_moved = None;
        let mut largest_sds = 0.0_f32;
        for (k, gradient) in watched {
            let (name, precision) = &design.parameters[*k];
            let Some(sd) = precision.sd.filter(|&sd| sd > 0.0) else { continue };
            let shift = dot(gradient, &change);
            // In single precision, parameters that differ only by rounding tie, and the first one wins.
            let sds = (shift / sd).abs() as f32;
            if f64::from(sds) * observation_sd > MAX_ROUNDING_EFFECT_SDS && sds > largest_sds {
                most_moved = Some((name, shift));
                largest_sds = sds;
            }
        }
        let reliability = self.analysis.tests[i].reliability(&self.options.method);
        Weakness {
            observation: self.plan_indices[i],
            id: self.id(i),
            parameter: most_moved.map(|(name, _)| name.clone()),
            shift: most_moved.zip(reliability).map(|((_, shift), reliability)| shift * reliability.mdb),
        }
    }
}
