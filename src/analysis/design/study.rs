//! The equations of a plan, analysed with and without the model's constraints.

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

/// So many observations are ranked, and helped by proposals.
pub(super) const WEAKEST: usize = 12;

pub(super) struct DesignStudy<'a> {
    pub run: AdjustmentRun<'a>,
    pub analysis: ResidualAnalysis,
    /// With the equations that it uses, if the model has constraints.
    unconstrained: Option<(ResidualAnalysis, Vec<bool>)>,
    /// For each observation's equation, its place in the plan.
    pub places: Vec<usize>,
    /// The equations of the weakest, in that order.
    pub weakest: Vec<usize>,
    /// What a unit fault in each of them does to the unknowns: Q AᵀP e.
    pub responses: Vec<Vec<f64>>,
    pub options: &'a DesignOptions,
    /// The largest tolerance of a constraint: what the planned points' missing their shapes may feign.
    pub strain: f64,
    warning: Option<String>,
}

impl<'a> DesignStudy<'a> {
    pub(super) fn new(
        mut run: AdjustmentRun<'a>,
        analysis: ResidualAnalysis,
        declared: &[DeclaredConstraint],
        places: Vec<usize>,
        options: &'a DesignOptions,
    ) -> Result<Self, Error> {
        let warning = constraints::check(&run, &analysis, declared)?;
        let strain = declared.iter().map(|it| it.tolerance).fold(0.0, f64::max);
        let mut unconstrained = None;
        if !declared.is_empty() {
            let all = run.used.clone();
            declared.iter().for_each(|it| run.used[it.equation] = false);
            let solution = run.solve_linearised()?;
            unconstrained = Some((run.analyse(solution)?, std::mem::replace(&mut run.used, all)));
        }
        let mut study = Self {
            run,
            analysis,
            unconstrained,
            places,
            weakest: Vec::new(),
            responses: Vec::new(),
            options,
            strain,
            warning,
        };
        let used = study.equations().observations().filter(|&i| study.run.used[i]);
        // Rounded, so that equals come in the order of the plan.
        let mut ranked = Vec::from_iter(used.map(|i| ((study.control(i) * 1e9) as u64, study.places[i], i)));
        if ranked.len() > WEAKEST {
            ranked.select_nth_unstable(WEAKEST);
            ranked.truncate(WEAKEST);
        }
        ranked.sort_unstable();
        study.weakest = ranked.into_iter().map(|entry| entry.2).collect();
        study.responses = study.weakest.iter().map(|&i| study.analysis.response(i)).collect();
        Ok(study)
    }

    pub(super) fn equations(&self) -> &Equations {
        &self.analysis.linear().equations
    }

    pub(super) fn id(&self, i: usize) -> String {
        self.run.problem.describe(self.equations(), i).id
    }

    /// What turns an observation's N into its [`control`](Self::control).
    pub(super) fn variance(&self, i: usize) -> f64 {
        self.equations().get(i).0.sd.powi(2).min(self.analysis.tested[i].weight.recip())
    }

    /// Its redundancy number. For a correlated value, that which would give its mdb or its bnr, whichever is worse.
    pub(super) fn control(&self, i: usize) -> f64 {
        self.analysis.tested[i].information * self.variance(i)
    }

    /// One for each equation. `bends` has the coordinates whose sensitivity is wanted.
    pub(super) fn observations(&self, bends: &[(Arc<str>, EquationDerivatives)]) -> Vec<PlannedObservation> {
        let (equations, method) = (self.equations(), &*self.options.method);
        let with = sensitivity::gradients(&self.analysis, &self.run.used, bends);
        let without =
            self.unconstrained.as_ref().map(|(analysis, used)| sensitivity::gradients(analysis, used, bends));
        let named = |gradients: &[Vec<f64>], i: usize| {
            let pairs =
                bends.iter().zip(gradients).filter_map(|((name, _), all)| Some((name.clone(), *all.get(i)?)));
            pairs.collect()
        };
        let planned = |i: usize| {
            let (listed, tested) = (
                PlannedObservation::unused(self.run.problem.describe(equations, i)),
                self.analysis.tested[i],
            );
            if !self.run.used[i] {
                return listed;
            }
            let (reliability, is_fixed, is_observed) =
                (tested.reliability(method), equations.is_fixed(i), i < self.places.len());
            let before = self.unconstrained.as_ref().map_or(tested, |(analysis, _)| analysis.tested[i]);
            PlannedObservation {
                sd: Some(if is_fixed { 0.0 } else { equations.get(i).0.sd }),
                sd_adjusted: Some(tested.variance.max(0.0).sqrt()),
                redundancy: Some(tested.redundancy),
                redundancy_gain: is_observed.then_some(tested.redundancy - before.redundancy),
                mdb: reliability.map(|found| found.mdb),
                bnr: reliability.filter(|_| !is_fixed).map(|found| found.bnr),
                grade: is_observed.then(|| Grade::of(self.control(i))),
                redundancy_gradient: named(&with, i),
                redundancy_gradient_unconstrained: named(without.as_deref().unwrap_or_default(), i),
                unused: false,
                ..listed
            }
        };
        (0..equations.len()).map(planned).collect()
    }

    /// Adds the rest to a design that has its parameters and observations. The effect of a fault is given for
    /// the `watched` parameters, each with its place and its gradient.
    pub(super) fn finish(&self, mut design: Design, watched: &[(usize, Vec<Term>)]) -> Design {
        let (analysis, method) = (&self.analysis, &*self.options.method);
        let weakness = |(&i, response): (&usize, &Vec<f64>)| {
            let mut change = response.clone();
            analysis.covariance.solution.datum.project_change(&mut change);
            let shifts = watched.iter().filter_map(|(k, gradient)| {
                let ((name, precision), shift) = (&design.parameters[*k], dot(gradient, &change));
                Some((name, shift, (shift / precision.sd.filter(|&sd| sd > 0.0)?).abs() as f32))
            });
            // A fault of one sd that moves nothing by 1e-8 of an sd leaves only rounding.
            let sd = self.equations().get(i).0.sd;
            let most =
                shifts.filter(|shift| f64::from(shift.2) * sd > 1e-8).min_by(|a, b| b.2.total_cmp(&a.2));
            let mdb = analysis.tested[i].reliability(method).map(|found| found.mdb);
            Weakness {
                observation: self.places[i],
                id: self.id(i),
                parameter: most.map(|most| most.0.clone()),
                shift: most.zip(mdb).map(|(most, mdb)| most.1 * mdb),
            }
        };
        let weakest = self.weakest.iter().zip(&self.responses).map(weakness).collect();
        let (groups, untested_groups) = self.groups();
        design.warnings.extend(self.warning.clone());
        Design {
            redundancy: analysis.redundancy,
            defect: analysis.defect,
            weakest,
            groups,
            untested_groups,
            ..design
        }
        .judged(method)
    }
}
