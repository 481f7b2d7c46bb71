//! The values that the filter rejected in one epoch, in the form in which the [bank](super::bank) counts them.
//! Rejected values are evidence for a slip, because a large slip first looks like a series of outliers.

use crate::base::sparse::Term;
use crate::estimator::branch::Branch;
use crate::estimator::context::EpochContext;
use crate::model::{Equation, Equations};

/// A signature below this share of the slip's direct effect is rounding error, and explains no rejected value.
const NEGLIGIBLE_SIGNATURE: f64 = 1e-12;

/// A rejected value fits a slip if it misses it by no more than the test of one epoch allows, plus this share of
/// its own square. A large slip is neither quite linear nor quite complete within one epoch.
const NONLINEARITY_ALLOWANCE: f64 = 0.01;

/// One rejected value, at the updated state.
#[derive(Debug, Clone)]
pub(super) struct RejectedValue {
    pub gradient: Vec<Term>,
    /// The bias target that would act on the value.
    pub bias: Option<usize>,
    /// The residual divided by `sd`, which is its standard deviation.
    pub residual: f64,
    pub sd: f64,
}

/// The rejected values of one epoch.
#[derive(Debug, Clone)]
pub(super) struct RejectedValues {
    /// The values, the smallest residual first, so that the order of the columns does not matter.
    pub values: Vec<RejectedValue>,
    /// For each target, the most standard deviations by which its unit slip would at once change an equation.
    pub direct_effects: Vec<f64>,
    /// The critical value of the test of one value in one epoch.
    pub critical: f64,
}

impl RejectedValues {
    /// Collects what the latest step of `branch` has rejected. `jump_indices` has the variable that jumps for each
    /// target, and `bias_of` gives the bias target that acts on an equation.
    pub(super) fn of(
        epoch: &EpochContext<'_>,
        branch: &Branch,
        jump_indices: &[Option<usize>],
        bias_of: impl Fn(&Equation) -> Option<usize>,
    ) -> Option<Self> {
        let outcome = &branch.outcome;
        let mut postfit = Equations::default();
        let in_mode = EpochContext { mode: Some(outcome.mode), ..*epoch };
        if !in_mode.linearize(&branch.state.nominal, &mut postfit)
            || postfit.observations() != outcome.update.prefit.observations()
        {
            return None;
        }
        let residual_of = branch.state.filter.residuals();
        let value = |index: usize| {
            let (equation, gradient) = postfit.get(index);
            let (residual, sd) = residual_of(equation, gradient)?;
            Some(RejectedValue {
                gradient: gradient.to_vec(),
                bias: bias_of(equation),
                residual: residual / sd,
                sd,
            })
        };
        let is_evidence = |&index: &usize| {
            postfit.observations().contains(&index)
                && postfit.is_usable(index)
                && !epoch.is_stuck_beside_live(postfit.get(index).0.cell())
        };
        let mut values = Vec::from_iter(outcome.rejected().filter(is_evidence).filter_map(value));
        values.sort_by(|a, b| a.residual.abs().total_cmp(&b.residual.abs()));
        let direct_effects = direct_effects(&postfit, branch.state.filter.len(), jump_indices, &bias_of);
        Some(Self { values, direct_effects, critical: epoch.config().method.critical(1) })
    }

    /// Divides a `target`'s signature on a value by the value's standard deviation. Rounding error becomes zero.
    pub(super) fn standardize(&self, value: &RejectedValue, target: usize, signature: &mut f64) {
        let is_real = (*signature / value.sd).abs() > NEGLIGIBLE_SIGNATURE * self.direct_effects[target];
        *signature *= f64::from(is_real) / value.sd;
    }

    /// Returns the most of a squared residual that a slip may leave unexplained if the value is to count for it.
    pub(super) fn max_unexplained(&self, square: f64) -> f64 {
        self.critical + NONLINEARITY_ALLOWANCE * square
    }
}

fn direct_effects(
    equations: &Equations,
    variables: usize,
    jump_indices: &[Option<usize>],
    bias_of: impl Fn(&Equation) -> Option<usize>,
) -> Vec<f64> {
    let (mut of_targets, mut of_variables) = (vec![0.0; jump_indices.len()], vec![0.0; variables]);
    let mut slopes = vec![0.0; variables];
    let raise =
        |most: &mut f64, effect: f64| *most = if effect.is_finite() { most.max(effect) } else { *most };
    for (equation, gradient) in equations.iter() {
        // A gradient may have several terms for one variable.
        for &(variable, slope) in gradient {
            slopes[variable] += slope.abs();
        }
        for &(variable, _) in gradient {
            raise(&mut of_variables[variable], std::mem::take(&mut slopes[variable]) / equation.sd);
        }
        if let Some(target) = bias_of(equation) {
            raise(&mut of_targets[target], 1.0 / equation.sd);
        }
    }
    for (effect, jump_index) in of_targets.iter_mut().zip(jump_indices) {
        *effect = jump_index.map_or(*effect, |variable| of_variables[variable]);
    }
    of_targets
}
