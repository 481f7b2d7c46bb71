//! Chooses the variables that a [reset candidate](super::reset) releases, when observations keep being rejected.
//!
//! To *release* a variable is to make its variance infinite, so that the coming observations determine it afresh.

use std::collections::BTreeSet;

use crate::estimator::branch::Branch;
use crate::estimator::context::EpochContext;
use crate::estimator::step::Transition;
use crate::model::{Motion, VariableInfo, VariableTable};

/// Attempts at a reset go through these scopes in turn, the narrowest first.
#[derive(Debug, Clone, Copy, PartialEq)]
enum ReleaseScope {
    /// The observed variables that have dynamics or process noise.
    Moving,
    /// All observed variables that may jump, including constants of the equipment.
    All,
    /// As `Moving`, but only for the rejected column at this position, in case another column is truly faulty.
    OneColumn(usize),
}

impl ReleaseScope {
    /// Returns the scope of an attempt, counted from zero. The narrowest scope gets two attempts.
    fn of_attempt(attempt: usize, rejected_columns: usize) -> Self {
        match attempt % (3 + rejected_columns) {
            0 | 1 => Self::Moving,
            2 => Self::All,
            stage => Self::OneColumn(stage - 3),
        }
    }
}

/// Returns the transition with which this `attempt` tries to explain the `rejected` equations of `main`.
pub(super) fn transition_for(
    epoch: &EpochContext<'_>,
    main: &Branch,
    rejected: &[usize],
    attempt: usize,
) -> Transition {
    let outcome = &main.outcome;
    // If the model cannot even be computed at the estimate, every second attempt starts afresh.
    if outcome.has_failed && !attempt.is_multiple_of(2) {
        return Transition::Restart;
    }
    let attempt = if outcome.has_failed { attempt / 2 } else { attempt };
    // Columns are ordered by name, so that the order of the observations does not matter.
    let column_of = |index: usize| epoch.column(outcome.equation(index).column).name();
    let columns = Vec::from_iter(BTreeSet::from_iter(rejected.iter().map(|&index| column_of(index))));
    let scope = ReleaseScope::of_attempt(attempt, columns.len());
    let in_scope = rejected.iter().filter(|&&index| match scope {
        ReleaseScope::OneColumn(position) => columns[position] == column_of(index),
        _ => true,
    });
    let terms = in_scope.flat_map(|&index| outcome.update.prefit.gradient(index));
    let observed = terms.filter(|term| term.1 != 0.0).map(|term| term.0);
    choose_variables(main.state.nominal.variables.table(), &outcome.motion, observed, scope)
}

/// Chooses which of the `observed` variables to release, and adds the rates that drive them.
fn choose_variables(
    table: &VariableTable,
    motion: &Motion,
    observed: impl Iterator<Item = usize>,
    scope: ReleaseScope,
) -> Transition {
    let has = |index: usize, test: &dyn Fn(&VariableInfo) -> bool| table.get(index).is_some_and(test);
    let observed: BTreeSet<usize> =
        observed.filter(|&index| has(index, &|info| info.is_of_model() && !info.is_reference)).collect();
    let is_all = scope == ReleaseScope::All;
    let may_jump = |&index: &usize| has(index, &|info| !info.is_steady && (is_all || !info.keeps_prior));
    let jumping: BTreeSet<usize> = observed.iter().copied().filter(may_jump).collect();
    let moving: BTreeSet<usize> =
        jumping.iter().copied().filter(|&index| is_all || motion.moves(index)).collect();
    let mut chosen = [moving, jumping].into_iter().find(|set| !set.is_empty()).unwrap_or(observed);
    // A wrong rate is the usual reason for a wrong value.
    let rows = motion.transitions().filter(|(index, _)| chosen.contains(index));
    let drivers =
        rows.flat_map(|(index, row)| row.iter().map(|term| term.0).filter(move |&other| other != index));
    let may_be_wrong = |info: &VariableInfo| info.is_stationary() || !(info.is_steady || info.keeps_prior);
    let rates = Vec::from_iter(drivers.filter(|&index| has(index, &may_be_wrong)));
    chosen.extend(&rates);
    let key = |index: usize| Some(table.get(index)?.key.clone());
    Transition::Release {
        keys: chosen.into_iter().filter_map(key).collect(),
        rates: rates.into_iter().filter_map(key).collect(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::{Dynamics, Parameter, Schema};

    /// Returns the keys that are released when a moving `x`, a constant `c`, a calibration `k` and a reference
    /// `r` are all observed.
    fn released(scope: ReleaseScope) -> Vec<String> {
        let mut schema = Schema::new();
        let observed = [
            Parameter::new("x").dynamics(Dynamics::ConstantVelocity { noise: 1.0 }),
            Parameter::new("c"),
            Parameter::new("k").sd(1.0).lasting_prior(),
            Parameter::new("r").reference(),
        ]
        .map(|parameter| schema.add_variable(parameter).index());
        let mut motion = Motion::default();
        schema.variables().apply_dynamics(&mut [0.0; 5], 1.0, &mut motion);
        match choose_variables(schema.variables(), &motion, observed.into_iter(), scope) {
            Transition::Release { keys, .. } => keys.iter().map(|key| key.to_string()).collect(),
            other => panic!("{other:?} is no release"),
        }
    }

    #[test]
    fn the_first_attempt_releases_only_what_moves_and_its_rate() {
        assert_eq!(released(ReleaseScope::Moving), ["x", "x_rate"]);
    }

    #[test]
    fn the_widest_attempt_releases_constants_but_never_a_reference() {
        assert_eq!(released(ReleaseScope::All), ["x", "x_rate", "c", "k"]);
    }

    #[test]
    fn attempts_widen_and_then_try_each_column_alone() {
        use ReleaseScope::{All, Moving, OneColumn};
        let scopes = Vec::from_iter((0..6).map(|attempt| ReleaseScope::of_attempt(attempt, 2)));
        assert_eq!(scopes, [Moving, Moving, All, OneColumn(0), OneColumn(1), Moving]);
    }
}
