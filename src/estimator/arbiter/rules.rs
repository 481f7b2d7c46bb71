//! The rules by which the arbiter accepts or refuses proposals. All of the rules are pure functions in this module.
//!
//! Corrections take precedence in this order: a declared step, the loss of an alignment, the revision of an earlier
//! slip, a new slip, the reinstatement of rejected values, a reset, and a new alignment. The more specific explanation
//! comes first.
//!
//! A *slip* is a lasting jump or bias that began within the *window* of recent epochs. To *reinstate* rejected
//! values is to use them after all. A *reset* replaces the main filter by a *candidate* that fits the values which
//! the main filter keeps rejecting. The candidate *wins* each epoch in which it uses such a value.

use crate::estimator::detectors::reset::{ResetProposal, StreakEvidence};
use crate::estimator::detectors::slips::MIN_EVIDENCE_EPOCHS;
use crate::estimator::step::Transition;
use crate::quality::Test;

/// The thresholds of the arbiter. They were chosen by experiment on simulated faults.
struct ArbiterOptions {
    /// The most slips that are adapted to in one epoch. This bounds the epoch's cost.
    max_slips_per_epoch: usize,
    /// A reset waits for a suspected slip until its candidate has won this many times `reset_after` epochs.
    slip_patience: u32,
    /// Values that are far noisier than stated never agree with each other. They are followed all the same after
    /// this many times `reset_after` rejections, unless another sensor has confirmed the estimate meanwhile.
    noise_patience: u32,
}

const OPTIONS: ArbiterOptions =
    ArbiterOptions { max_slips_per_epoch: 8, slip_patience: 2, noise_patience: 4 };

/// What the arbiter has decided so far in one epoch.
#[derive(Debug, Clone, Default)]
pub(in crate::estimator) struct Decisions {
    /// The number of slips that were adapted to, including those that are reported as start-up errors.
    pub adaptations: usize,
    /// The test of each slip that is reported as a slip.
    pub slip_tests: Vec<Test>,
    /// Whether a slip is likely, but is still too weak, too young or too ambiguous to adapt to.
    pub is_slip_suspected: bool,
    /// Whether an earlier slip was replaced by another explanation. That counts as an adaptation.
    pub has_revised: bool,
    /// Whether values that had been rejected were used after all.
    pub has_reinstated: bool,
    /// Whether the estimate has broken with its past: by a reset, a restart or a start-up error.
    pub has_reset: bool,
    /// Whether an alignment was adopted or abandoned.
    pub has_changed_alignment: bool,
}

impl Decisions {
    /// Returns whether past epochs of the main branch were run again with other decisions.
    pub(super) fn has_rewritten_past(&self) -> bool {
        self.adaptations > 0 || self.has_reinstated
    }
}

/// Chooses how the main branch enters an epoch. A declared step comes before the loss of an alignment.
pub(super) fn choose_transition(declared: Transition, abandonment: Option<Transition>) -> Transition {
    match (declared, abandonment) {
        (Transition::Continue, Some(abandonment)) => abandonment,
        (declared, _) => declared,
    }
}

/// Returns whether this epoch may adapt to one more slip.
pub(super) fn accepts_slip(so_far: &Decisions) -> bool {
    so_far.adaptations < OPTIONS.max_slips_per_epoch
}

/// Rejected values are reinstated only if no slip has explained them.
pub(super) fn accepts_reinstatement(so_far: &Decisions) -> bool {
    so_far.adaptations == 0
}

/// Returns whether a slip is reported as an error of the first values, and not as a movement.
///
/// `epochs_before_onset` counts from the start, or from the last declared step. So few values may as well have
/// been blunders, so they are no proof that anything moved.
pub(super) fn is_startup_error(epochs_before_onset: Option<usize>) -> bool {
    epochs_before_onset.is_some_and(|epochs| (1..MIN_EVIDENCE_EPOCHS).contains(&epochs))
}

/// Returns whether the rejections so far have been explained, so that they no longer count towards a reset.
pub(super) fn are_rejections_explained(so_far: &Decisions, transition: &Transition) -> bool {
    so_far.has_rewritten_past() || *transition != Transition::Continue
}

/// Returns whether the candidate replaces the main branch: either its values agree with each other, or they have
/// long been the only evidence. `reset_after` is the configured number of consecutive rejections.
pub(super) fn accepts_reset(proposal: &ResetProposal, so_far: &Decisions, reset_after: u32) -> bool {
    // A slip says more than a reset, so a suspected one gets time to be confirmed.
    if so_far.is_slip_suspected && proposal.winning_epochs < reset_after.saturating_mul(OPTIONS.slip_patience)
    {
        return false;
    }
    let patience = reset_after.saturating_mul(OPTIONS.noise_patience);
    // The candidate starts at the second rejection, so it wins one epoch fewer than the streak is long.
    let do_values_agree = proposal.has_passed_test
        && proposal.winning_epochs >= reset_after - 1
        && !proposal.awaits_slower_sensor;
    proposal.streaks.iter().any(|&StreakEvidence { rejections, rejections_since_corroboration, is_stuck }| {
        let is_corroborated = rejections_since_corroboration.is_some_and(|since| since < patience);
        let is_believed = do_values_agree && !(is_stuck && is_corroborated);
        let is_only_evidence = rejections >= patience && !is_stuck && !is_corroborated;
        is_believed || is_only_evidence
    })
}

/// Returns whether the hypotheses of an alignment, which were forked from the main branch, are still comparable.
pub(super) fn keeps_alignment_round(so_far: &Decisions) -> bool {
    !so_far.has_rewritten_past() && !so_far.has_reset
}

/// Returns whether the window may still reach back before this epoch. It may not once the main branch has been
/// replaced or restarted, because a rerun would not repeat that.
pub(super) fn keeps_window(so_far: &Decisions) -> bool {
    keeps_rivals(so_far) && !so_far.has_revised
}

/// Returns whether other explanations of earlier slips can still be compared with the main branch. They cannot once
/// the main branch has broken with its past.
pub(super) fn keeps_rivals(so_far: &Decisions) -> bool {
    !so_far.has_reset && !so_far.has_changed_alignment
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::SlipTarget;

    const RESET_AFTER: u32 = 5;

    /// Returns the proposal for a live column that was rejected this many times, with values that agree.
    fn agreeing(rejections: u32) -> ResetProposal {
        ResetProposal {
            winning_epochs: rejections - 1,
            has_passed_test: true,
            awaits_slower_sensor: false,
            streaks: vec![StreakEvidence {
                rejections,
                rejections_since_corroboration: None,
                is_stuck: false,
            }],
        }
    }

    /// Returns the proposal for a column whose values are too noisy for a candidate to last.
    fn noisy(rejections: u32) -> ResetProposal {
        ResetProposal { winning_epochs: 1, has_passed_test: false, ..agreeing(rejections) }
    }

    fn is_accepted(proposal: &ResetProposal) -> bool {
        accepts_reset(proposal, &Decisions::default(), RESET_AFTER)
    }

    #[test]
    fn agreeing_values_cause_a_reset_after_the_set_number_of_rejections() {
        assert!(!is_accepted(&agreeing(4)));
        assert!(is_accepted(&agreeing(5)));
    }

    #[test]
    fn a_stuck_sensor_never_causes_a_reset_against_a_live_one() {
        for rejections in [5, 20, 1000] {
            let mut proposal = agreeing(rejections);
            proposal.streaks[0].is_stuck = true;
            proposal.streaks[0].rejections_since_corroboration = Some(0);
            assert!(!is_accepted(&proposal), "{rejections}");
        }
    }

    #[test]
    fn a_reset_waits_for_a_slower_sensor() {
        assert!(!is_accepted(&ResetProposal { awaits_slower_sensor: true, ..agreeing(6) }));
    }

    #[test]
    fn a_reset_waits_for_a_suspected_slip_but_not_for_ever() {
        let suspected = Decisions { is_slip_suspected: true, ..Decisions::default() };
        assert!(!accepts_reset(&agreeing(10), &suspected, RESET_AFTER));
        assert!(accepts_reset(&agreeing(11), &suspected, RESET_AFTER));
    }

    #[test]
    fn noisy_values_are_followed_in_the_end() {
        assert!(!is_accepted(&noisy(19)));
        assert!(is_accepted(&noisy(20)));
    }

    #[test]
    fn noisy_values_are_not_followed_while_another_sensor_confirms_the_estimate() {
        let mut proposal = noisy(100);
        proposal.streaks[0].rejections_since_corroboration = Some(3);
        assert!(!is_accepted(&proposal));
    }

    #[test]
    fn a_declared_step_comes_before_the_loss_of_an_alignment() {
        let step = Transition::Continue.with_slip(&[SlipTarget::Jump("x".into())], false);
        assert_eq!(choose_transition(step.clone(), Some(Transition::Restart)), step);
        assert_eq!(choose_transition(Transition::Continue, Some(Transition::Restart)), Transition::Restart);
    }

    #[test]
    fn a_slip_rules_out_reinstatement_and_reset_and_ends_a_round_of_alignment() {
        let slipped = Decisions { adaptations: 1, ..Decisions::default() };
        assert!(!accepts_reinstatement(&slipped));
        assert!(are_rejections_explained(&slipped, &Transition::Continue));
        assert!(!keeps_alignment_round(&slipped));
        assert!(keeps_window(&slipped));
    }

    #[test]
    fn the_slips_of_one_epoch_are_bounded() {
        assert!(accepts_slip(&Decisions { adaptations: 7, ..Decisions::default() }));
        assert!(!accepts_slip(&Decisions { adaptations: 8, ..Decisions::default() }));
    }

    #[test]
    fn a_reset_or_an_alignment_empties_the_window() {
        assert!(!keeps_window(&Decisions { has_reset: true, ..Decisions::default() }));
        assert!(!keeps_window(&Decisions { has_changed_alignment: true, ..Decisions::default() }));
    }

    #[test]
    fn a_revision_empties_the_window_but_keeps_the_other_rivals() {
        let revised = Decisions { has_revised: true, ..Decisions::default() };
        assert!(!keeps_window(&revised) && keeps_rivals(&revised));
        assert!(!keeps_rivals(&Decisions { has_reset: true, ..Decisions::default() }));
    }

    #[test]
    fn a_slip_after_one_or_two_values_is_a_startup_error() {
        let verdicts = [None, Some(0), Some(1), Some(2), Some(3)].map(is_startup_error);
        assert_eq!(verdicts, [false, false, true, true, false]);
    }
}
