//! Chooses which of the bank's candidates to propose as a slip, and when.
//!
//! A *candidate* is a hypothesis and an onset whose likelihood ratio test fails or nearly fails. Its *confirmation*
//! runs the window of recent epochs again with the slip as an unknown, and *upholds* the slip if it is significant
//! and plausible.

use std::borrow::Cow;

use super::bank::{GlrTest, SlipCandidate, TIE};
use super::catalog::SlipHypothesis;
use super::confirmation::Confirmation;
use super::ramp::confirm_ramp;
use super::rivals::RunnerUp;
use super::{ConfirmedSlip, SlipDetector, SlipProposal};
use crate::estimator::EstimatorConfig;
use crate::estimator::context::EpochContext;
use crate::estimator::log::EpochLog;
use crate::estimator::timeline::Timeline;
use crate::quality::ALTERNATIVE_MARGIN;
use crate::record::Cause;

/// The most candidates that are confirmed in one epoch. Each new one costs a rerun of the window, or up to
/// five if it may be a ramp.
const MAX_CONFIRMATIONS: usize = 8;

/// Returns whether a slip of this age has been observed in enough epochs, or is about to leave the window.
fn has_lasted(log: &EpochLog, age: usize, config: &EstimatorConfig) -> bool {
    let tested = log.since(age).filter(|logged| logged.is_major && logged.fit.is_tested());
    age == config.window || tested.count() >= config.min_slip_epochs()
}

fn wait_if(is_likely: bool) -> SlipProposal {
    if is_likely { SlipProposal::Wait } else { SlipProposal::None }
}

/// A confirmation with its hypothesis.
struct Tried<'a> {
    hypothesis: Cow<'a, SlipHypothesis>,
    confirmation: Confirmation,
}

/// Returns the position of the upheld slip that explains the window best.
///
/// To overlook that a structure has moved is the worse mistake, so a jump wins a close call against a bias. But
/// enough variables together can mimic any bias, and that is no likely way to move.
fn select_best(tried: &[Tried<'_>]) -> Option<usize> {
    let best_of = |is_eligible: &dyn Fn(&Tried<'_>) -> bool| {
        let eligible =
            (0..tried.len()).filter(|&i| tried[i].confirmation.is_upheld && is_eligible(&tried[i]));
        eligible.reduce(
            |i, j| if tried[j].confirmation.score > tried[i].confirmation.score + TIE { j } else { i },
        )
    };
    let best = best_of(&|_| true)?;
    let is_close_jump = |Tried { hypothesis, confirmation }: &Tried<'_>| {
        let is_contrived =
            hypothesis.is_joint && hypothesis.targets.len() > tried[best].hypothesis.targets.len() + 1;
        let is_close =
            confirmation.cost_reduction >= tried[best].confirmation.cost_reduction - ALTERNATIVE_MARGIN / 2.0;
        hypothesis.cause == Cause::Jump && is_close && !is_contrived
    };
    Some(best_of(&is_close_jump).unwrap_or(best))
}

/// Returns whether `other` is a different explanation that fits about as well as `best`.
fn is_alternative(other: &Tried<'_>, best: &Tried<'_>) -> bool {
    other.confirmation.cost_reduction >= best.confirmation.cost_reduction - ALTERNATIVE_MARGIN
        && !other.hypothesis.overlaps(&best.hypothesis)
}

impl SlipDetector {
    /// Confirms the bank's best candidates, and proposes the one that explains the window best.
    pub(super) fn choose(&mut self, epoch: &EpochContext<'_>, timeline: &Timeline) -> SlipProposal {
        if self.bank.is_quiet() {
            return SlipProposal::None;
        }
        let (config, tests, log) = (epoch.config(), &self.bank.tests, &timeline.log);
        let mut candidates = Vec::from_iter((0..tests.len()).flat_map(|test| self.bank.candidates(test)));
        let failing = || candidates.iter().filter(|candidate| candidate.margin > 0.0);
        if !failing().any(|candidate| has_lasted(log, candidate.age, config)) {
            return wait_if(failing().next().is_some());
        }
        // Scores are compared in single precision and ties go by name, so that neither rounding nor the order of
        // the columns decides.
        candidates.sort_by_key(|candidate| &tests[candidate.test].hypothesis.id);
        candidates.sort_by(|a, b| (b.priority() as f32).total_cmp(&(a.priority() as f32)));
        let onsets = self.bank.onsets();
        let trials = &mut self.bank.trials;
        let confirm = |candidate: &SlipCandidate| {
            let test = &tests[candidate.test];
            let step = Confirmation::run(epoch, log, test, *candidate, trials)?;
            Some(match confirm_ramp(epoch, timeline, test, &step, onsets, trials) {
                Some((ramp, confirmation)) => Tried { hypothesis: Cow::Owned(ramp), confirmation },
                None => Tried { hypothesis: Cow::Borrowed(&test.hypothesis), confirmation: step },
            })
        };
        let mut tried = Vec::from_iter(candidates.iter().take(MAX_CONFIRMATIONS).filter_map(confirm));
        let may_drift = epoch.columns().iter().any(|column| column.may_drift);
        self.bank.trials.keep_latest(MAX_CONFIRMATIONS * if may_drift { 4 } else { 1 });

        let Some(position) = select_best(&tried) else { return propose_without_slip(epoch, log, &tried) };
        let best = tried.remove(position);
        let alternatives = || tried.iter().filter(|other| is_alternative(other, &best));
        let age = best.confirmation.candidate.age;
        if !has_lasted(log, age, config) {
            return SlipProposal::Wait;
        }
        // Alternatives that fit differently may part with more data, and a slower sensor may decide between any.
        let differs = |other: &Tried<'_>| {
            (other.confirmation.cost_reduction - best.confirmation.cost_reduction).abs() > TIE
        };
        let may_separate = self.waited_epochs < config.reset_after && alternatives().any(differs);
        let awaits_sensor = alternatives().next().is_some()
            && epoch.sensors.awaits_slower_sensor(age as u32, config.reset_after);
        if (may_separate || awaits_sensor) && age < config.window {
            self.waited_epochs = self.waited_epochs.saturating_add(1);
            return SlipProposal::Wait;
        }
        let alternatives = alternatives().map(|other| other.hypothesis.as_ref().clone()).collect();
        let runner_up = |Tried { confirmation: Confirmation { candidate, sizes, .. }, .. }| RunnerUp {
            test: candidate.test,
            age: candidate.age,
            sizes,
        };
        SlipProposal::Adapt(Box::new(ConfirmedSlip {
            test: GlrTest {
                hypothesis: best.hypothesis.into_owned(),
                critical: best.confirmation.test.critical.unwrap_or_default(),
            },
            confirmation: best.confirmation,
            alternatives,
            runners_up: tried.into_iter().map(runner_up).collect(),
        }))
    }
}

/// Decides about a window in which no slip is upheld. The confirmations may have shown rejected values to be sound.
fn propose_without_slip(epoch: &EpochContext<'_>, log: &EpochLog, tried: &[Tried<'_>]) -> SlipProposal {
    let is_rejecting = log.since(1).any(|logged| logged.fit.rejected > 0);
    let confirmations = || tried.iter().map(|tried| &tried.confirmation);
    let reinstating = confirmations().filter(|it| is_rejecting && it.shows_values_sound(epoch, log));
    match reinstating.map(|it| it.candidate.age).max().filter(|&age| has_lasted(log, age, epoch.config())) {
        Some(age) => SlipProposal::Reinstate { age },
        None => wait_if(confirmations().any(|it| it.explains_latest_epoch)),
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::{Channel, SlipTarget};

    fn jump(keys: &[&str]) -> SlipHypothesis {
        SlipHypothesis {
            id: keys.join("+").into(),
            cause: Cause::Jump,
            targets: keys.iter().map(|&key| SlipTarget::Jump(key.into())).collect(),
            inseparable_sensors: Vec::new(),
            is_joint: keys.len() > 1,
        }
    }

    fn bias() -> SlipHypothesis {
        SlipHypothesis {
            cause: Cause::Bias,
            targets: vec![SlipTarget::Bias(Channel::whole(0))],
            ..jump(&["sensor"])
        }
    }

    fn upheld(hypothesis: &SlipHypothesis, cost_reduction: f64) -> Tried<'_> {
        Tried {
            hypothesis: Cow::Borrowed(hypothesis),
            confirmation: Confirmation::upheld_with(cost_reduction),
        }
    }

    #[test]
    fn a_jump_wins_a_close_call_against_a_bias_but_not_a_clear_one() {
        let (bias, jump) = (bias(), jump(&["x"]));
        assert_eq!(select_best(&[upheld(&bias, 50.0), upheld(&jump, 48.5)]), Some(1));
        assert_eq!(select_best(&[upheld(&bias, 50.0), upheld(&jump, 47.0)]), Some(0));
    }

    #[test]
    fn a_joint_jump_of_many_variables_does_not_win_a_close_call() {
        let (bias, joint) = (bias(), jump(&["x", "y", "z"]));
        assert_eq!(select_best(&[upheld(&bias, 50.0), upheld(&joint, 49.5)]), Some(0));
    }

    #[test]
    fn a_slip_that_is_not_upheld_is_never_chosen() {
        let jump = jump(&["x"]);
        let mut refuted = upheld(&jump, 100.0);
        refuted.confirmation.is_upheld = false;
        assert_eq!(select_best(&[refuted]), None);
    }

    #[test]
    fn an_alternative_fits_about_as_well_and_shares_no_target() {
        let (x, y, both) = (jump(&["x"]), jump(&["y"]), jump(&["x", "y"]));
        let best = upheld(&x, 50.0);
        assert!(is_alternative(&upheld(&y, 47.0), &best));
        assert!(!is_alternative(&upheld(&y, 45.0), &best));
        assert!(!is_alternative(&upheld(&both, 50.0), &best));
    }
}
