//! The outcome of one filter step. Detectors and monitors read it; they never read events or records.

use std::cell::{Cell, OnceCell};
use std::sync::Arc;

use super::outliers::OutlierDecisions;
use super::update::MeasurementUpdate;
use crate::estimator::context::EpochContext;
use crate::math::simd::Lanes;
use crate::model::{Equation, Motion, NominalState, VariableResets, VariableTable};
use crate::record::{EpochTests, Event};
use crate::solver::filter::Filter;

/// What the latest step of a branch did. Each step overwrites all of it, and so reuses its allocations.
#[derive(Debug, Default)]
pub(in crate::estimator) struct StepOutcome {
    pub motion: Motion,
    /// The variables that the model added, reset or removed.
    pub resets: VariableResets,
    /// The mode that the model was in.
    pub mode: u8,
    pub update: MeasurementUpdate,
    pub outliers: OutlierDecisions,
    /// The equations whose rows are sound, but which the model could not compute at the predicted state.
    pub unevaluable: Vec<usize>,
    /// Whether an equation was unevaluable, or the update did not converge.
    pub has_failed: bool,
    /// Whether the time update failed, so that the branch started afresh.
    pub has_diverged: bool,
    /// Whether the time update has forgotten variables because of a long gap.
    pub(super) has_forgotten: bool,
    /// The tests as the record shows them.
    pub tests: EpochTests,
    /// The events of the step, for the record.
    pub events: Vec<Event>,
    pub sds: SdBuffer,
    /// The nominal state before the time update, in the steps that need it.
    pub previous_nominal: NominalState,
}

/// How well a branch fitted one epoch.
#[derive(Debug, Clone, Default)]
pub(crate) struct EpochFit {
    /// The overall test statistic of the real observations that were used, and its degrees of freedom.
    pub statistic: f64,
    pub dof: usize,
    /// The statistic of all that was used, plus the critical value of each fault that was left out.
    pub cost: f64,
    /// The number of equations that were rejected.
    pub rejected: usize,
    /// For a model with rounds (`Schema::observe_in_rounds`), the keys of the variables on which the observations
    /// depend.
    pub observed_variables: Vec<Arc<str>>,
    /// For a model with rounds, the keys of the variables on which rejected observations depend.
    pub contradicted_variables: Vec<Arc<str>>,
}

impl EpochFit {
    /// Returns whether any observation of the epoch was checked against the estimate.
    pub(in crate::estimator) fn is_tested(&self) -> bool {
        self.dof + self.rejected > 0
    }
}

impl StepOutcome {
    /// Clears what a step adds to.
    pub(super) fn begin(&mut self) {
        self.motion.clear();
        self.resets.clear();
        self.events.clear();
        self.has_diverged = false;
        self.has_forgotten = false;
    }

    /// Returns the prefit equation with this index, without its gradient.
    pub fn equation(&self, index: usize) -> &Equation {
        self.update.prefit.get(index).0
    }

    /// Returns the equations that came from sound rows and were not used. They are evidence against the estimate.
    pub fn rejected(&self) -> impl Iterator<Item = usize> {
        let OutlierDecisions { usable, exempt_from_reset, .. } = &self.outliers;
        let is_rejected =
            move |&i: &usize| usable[i] && !self.update.used[i] && !exempt_from_reset.contains(&i);
        (0..self.update.used.len()).filter(is_rejected).chain(self.unevaluable.iter().copied())
    }

    #[inline]
    pub fn has_rejected(&self) -> bool {
        let has_used_all = self.unevaluable.is_empty() && self.update.used.iter().all(|&used| used);
        !has_used_all && self.rejected().next().is_some()
    }

    /// Returns the [rejected](Self::rejected) equations that do not belong to an auxiliary sensor.
    pub fn contradicting<'a>(&'a self, epoch: &'a EpochContext<'_>) -> impl Iterator<Item = usize> + 'a {
        self.rejected().filter(|&index| !epoch.column(self.equation(index).column).is_auxiliary)
    }

    /// Returns for each equation whether it was used with its full weight.
    pub fn accepted(&self) -> Vec<bool> {
        let is_accepted =
            |index: usize| self.update.used[index] && !self.outliers.downweighted.contains(&index);
        (0..self.update.used.len()).map(is_accepted).collect()
    }

    /// Returns the statistic of all that was used, plus the critical value of each fault that was left out.
    #[inline]
    pub fn cost(&self, epoch: &EpochContext<'_>) -> f64 {
        let penalty = match self.has_failed {
            true => self.rejected().count() as f64 * epoch.config().method.critical(1),
            false => self.outliers.penalty,
        };
        self.update.whitened.statistic + penalty
    }

    /// Describes in `fit` how well the step fitted its epoch.
    pub fn write_fit(&self, epoch: &EpochContext<'_>, table: &VariableTable, fit: &mut EpochFit) {
        let (whitened, pseudo) = (&self.update.whitened, self.update.pseudo);
        fit.rejected = self.rejected().count();
        fit.statistic = whitened.statistic - pseudo.squares;
        fit.dof = whitened.dof - pseudo.redundancy as usize;
        fit.cost = self.cost(epoch);
        if epoch.system().schema().has_rounds() {
            fit.observed_variables = self.keys_of(self.update.prefit.observations(), table);
            fit.contradicted_variables = self.keys_of(self.rejected(), table);
        }
    }

    /// Returns the key of each variable on which one of the `equations` depends.
    fn keys_of(&self, equations: impl Iterator<Item = usize>, table: &VariableTable) -> Vec<Arc<str>> {
        let mut is_involved = vec![false; table.len()];
        for term in
            equations.flat_map(|index| self.update.prefit.gradient(index)).filter(|term| term.1 != 0.0)
        {
            is_involved[term.0] = true;
        }
        table.iter().filter(|(index, _)| is_involved[*index]).map(|(_, info)| info.key.clone()).collect()
    }

    /// Takes the tests out, so that they can be [restored](Self::restore_tests) after the epoch has been run in
    /// another way. Returns `None` if they are incomplete, because some equation could not be computed.
    pub fn take_tests(&mut self) -> Option<EpochTests> {
        self.unevaluable.is_empty().then(|| std::mem::take(&mut self.tests))
    }

    /// Shows the tests of an earlier run of the epoch, with the rejections of this run.
    pub fn restore_tests(&mut self, tests: Option<EpochTests>) {
        if let Some(tests) = tests {
            self.tests = tests;
            self.mark_rejected();
        }
    }

    /// Marks each listed observation that the update does not use as rejected.
    pub(super) fn mark_rejected(&mut self) {
        let used = self.update.used_cells();
        for observation in &mut self.tests.observations {
            observation.rejected = used.binary_search(&observation.cell).is_err();
        }
    }
}

/// Memory for the standard deviations of all variables, which the filter computes faster together than singly.
#[derive(Debug, Default)]
pub(in crate::estimator) struct SdBuffer(pub Vec<Lanes>);

impl SdBuffer {
    /// Calls `read` with a function that gives a variable's standard deviation. The standard deviations are
    /// computed only if that function is called.
    pub(super) fn with_lazy<T>(
        &mut self,
        filter: &Filter,
        read: impl FnOnce(&dyn Fn(usize) -> Option<f64>) -> T,
    ) -> T {
        let buffer = Cell::new(Some(&mut self.0));
        let all = OnceCell::new();
        read(&|index: usize| match all.get_or_init(|| filter.sds(buffer.take()?)) {
            _ if index >= filter.len() => None,
            Some(sds) => Some(sds[index]),
            None => filter.sd(index),
        })
    }
}
