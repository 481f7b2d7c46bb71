//! A bias that grows at a steady rate, as a further explanation of a slip in a sensor that may drift.
//!
//! The [bank](super::bank) tests only steps. That loses little, because the best step has 8/9 of the statistic of a
//! ramp, and it keeps the cost and the false-alarm rate of sound epochs as they are. Once a step's test fails, the
//! window is also run with a *ramp*: a bias and its rate, both unknown.
//!
//! A sensor that drifts looks like a structure that creeps, and to overlook the creep would be the worse mistake. So a
//! ramp must also fit clearly better than its *mimic*, which is the steady motion of the variables that the sensor
//! observes. Only other sensors can tell the two apart.

use std::collections::BTreeSet;

use super::bank::{GlrTest, SlipCandidate};
use super::catalog::SlipHypothesis;
use super::confirmation::{Confirmation, cost_of_all_values};
use super::trial::Trials;
use crate::estimator::branch::FilterState;
use crate::estimator::context::EpochContext;
use crate::estimator::step::Transition;
use crate::estimator::timeline::Timeline;
use crate::model::{Column, Equations, Row, SlipTarget, VariableInfo};
use crate::record::SizeEstimate;

/// The χ² by which each rate must improve the fit. A constant bias gets a rate by chance once in a thousand times.
const RATE_PENALTY: f64 = 10.83;

/// The χ² by which a growing bias must fit better than its mimic. If the mimic is right, that happens with a probability
/// below exp(−margin/2), which is 0.5 %, however long the two are compared.
pub(super) const MIMIC_MARGIN: f64 = 10.83;

impl GlrTest {
    /// Returns the test of the ramp, if this is the test of a bias in a sensor that may drift.
    pub(super) fn as_ramp(&self, columns: &[Column]) -> Option<Self> {
        let rate_of = |target: &SlipTarget| match target {
            SlipTarget::Bias(channel) if columns[channel.column].may_drift => {
                Some(SlipTarget::Rate(channel.bias_key(columns)))
            }
            _ => None,
        };
        let rates: Vec<SlipTarget> = self.hypothesis.targets.iter().map(rate_of).collect::<Option<_>>()?;
        let critical = self.critical + RATE_PENALTY * rates.len() as f64;
        let targets = [&self.hypothesis.targets[..], &rates].concat();
        Some(Self { hypothesis: SlipHypothesis { targets, ..self.hypothesis.clone() }, critical })
    }
}

/// Returns whether a slip with these `targets` has a rate.
pub(super) fn is_ramp(targets: &[SlipTarget]) -> bool {
    targets.iter().any(|target| matches!(target, SlipTarget::Rate(_)))
}

/// Returns the ramp of the bias whose `test` has led to the confirmation `step`, if that is the better explanation.
/// The ramp begins in one of this number of latest `onsets`.
pub(super) fn confirm_ramp(
    epoch: &EpochContext<'_>,
    timeline: &Timeline,
    test: &GlrTest,
    step: &Confirmation,
    onsets: usize,
    trials: &mut Trials,
) -> Option<(SlipHypothesis, Confirmation)> {
    let mut test = test.as_ramp(epoch.columns())?;
    // A step fits only the last few values of a steep ramp, whose earlier values have all been rejected.
    let majors = timeline.log.iter().rev().filter(|logged| logged.is_major).take(onsets);
    let rejecting = majors.zip(1..).filter(|(logged, _)| logged.fit.rejected > 0);
    let earlier = rejecting.map(|(_, age)| age).filter(|&age| age > step.candidate.age).last();
    let confirm = |age: usize| {
        Confirmation::run(epoch, &timeline.log, &test, SlipCandidate { age, ..step.candidate }, trials)
    };
    let upheld =
        [step.candidate.age].into_iter().chain(earlier).filter_map(confirm).filter(|it| it.is_upheld);
    let ramp = upheld.max_by(|a, b| a.score.total_cmp(&b.score))?;
    if step.is_upheld && step.score >= ramp.score {
        return None;
    }
    let hypothesis = test.hypothesis.clone();
    test.hypothesis.targets = mimic_of(&hypothesis.targets, epoch, timeline);
    let mimic = trials.run(epoch, &timeline.log, &test, ramp.candidate)?.totals;
    // If the mimic rejects one of its first values by chance, it rejects all that follow. So it is also run untested.
    let untested = cost_of_all_values(epoch, &timeline.log, ramp.candidate.age, &test.hypothesis.targets);
    let mimic_reduction = mimic.cost_reduction + untested.map_or(0.0, |cost| (mimic.cost - cost).max(0.0));
    // Other slips since the onset were fitted to a state that did not move. They help the ramp, and the mimic may well
    // have needed none of them.
    let other_slips =
        timeline.log.since(ramp.candidate.age).filter(|logged| logged.transition != Transition::Continue);
    let margin = MIMIC_MARGIN * (1 + other_slips.count()) as f64;
    (ramp.cost_reduction >= mimic_reduction + margin).then_some((hypothesis, ramp))
}

/// Returns the slip of variables that would look like a growing bias in these `targets`.
///
/// Each variable that the sensor observes jumps, together with the variables that drive it. If there are none, it gets
/// a rate instead. All learnt biases, and the rates of other sensors, start afresh too, because they may be earlier
/// misreadings of the same motion.
pub(super) fn mimic_of(
    targets: &[SlipTarget],
    epoch: &EpochContext<'_>,
    timeline: &Timeline,
) -> Vec<SlipTarget> {
    let (nominal, motion) = (&timeline.branch.state.nominal, &timeline.branch.outcome.motion);
    let is_biased = |row: &Row, column: usize| targets.iter().any(|target| target.is_bias_of(row, column));
    let has_value = |row: &Row| row.filled_columns().any(|column| is_biased(row, column));
    let (mut equations, mut observed) = (Equations::default(), BTreeSet::new());
    if let Some(logged) = timeline.log.iter().rfind(|logged| logged.rows.iter().any(has_value))
        && logged.context(epoch.settings).linearize(nominal, &mut equations)
    {
        let own =
            equations.iter().filter(|(equation, _)| is_biased(&logged.rows[equation.row], equation.column));
        observed
            .extend(own.flat_map(|(_, gradient)| gradient).filter(|term| term.1 != 0.0).map(|term| term.0));
    }
    let table = nominal.variables.table();
    let jumping = |index: usize| table.get(index).filter(|info: &&VariableInfo| !info.is_steady);
    let mut mimic = Vec::new();
    for (index, info) in observed.into_iter().filter_map(|index| Some((index, jumping(index)?))) {
        let row = motion.transitions().filter(|(other, _)| *other == index).flat_map(|(_, row)| row);
        let drivers = row.filter(|term| term.0 != index).filter_map(|term| jumping(term.0));
        let mut own =
            Vec::from_iter([info].into_iter().chain(drivers).map(|it| SlipTarget::Jump(it.key.clone())));
        if own.len() == 1 {
            own.push(SlipTarget::Rate(info.key.clone()));
        }
        own.retain(|target| !mimic.contains(target));
        mimic.append(&mut own);
    }
    if !mimic.is_empty() {
        for (_, channel) in table.biases() {
            let (bias, key) = (SlipTarget::Bias(channel.clone()), channel.bias_key(epoch.columns()));
            let has_other_rate = !targets.contains(&bias) && table.rate_of(&key).is_some();
            mimic.push(bias);
            mimic.extend(has_other_rate.then_some(SlipTarget::Rate(key)));
        }
    }
    mimic
}

/// Returns the present value of each bias among `targets`, and the rate of each that has one.
pub(super) fn present_biases(
    targets: &[SlipTarget],
    state: &FilterState,
    columns: &[Column],
) -> [Vec<SizeEstimate>; 2] {
    let (variables, pending) = (&state.nominal.variables, state.filter.pending(false));
    let (mut biases, mut rates) = (Vec::new(), Vec::new());
    for target in targets {
        let SlipTarget::Bias(channel) = target else { continue };
        let estimate = |index: Option<usize>| {
            let (index, sd) = (index?, state.filter.sd(index?)?);
            let value = variables.values()[index] + pending.as_ref().map_or(0.0, |pending| pending[index]);
            Some(SizeEstimate { name: channel.id(columns), value, sd })
        };
        let key = channel.bias_key(columns);
        biases.extend(estimate(variables.table().find(&key)));
        rates.extend(estimate(variables.table().rate_of(&key)));
    }
    [biases, rates]
}
