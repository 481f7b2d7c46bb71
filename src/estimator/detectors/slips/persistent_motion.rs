//! Finds a group of variables that keeps moving faster than its dynamics allow, in a model with rounds.
//!
//! No single jump fits such a motion. The other rows of the same columns fit, so no reset would come either. Once
//! the group has been contradicted in as many rounds as a slip must last, it jumps to where the latest round has it.
//!
//! A *round* is an epoch of many rows, each of which observes a few of many variables
//! (`Schema::observe_in_rounds`). A round *contradicts* a variable if a rejected observation depends on it.

use super::bank::{GlrTest, SlipCandidate};
use super::confirmation::Confirmation;
use super::trial::Trials;
use super::{ConfirmedSlip, MIN_EVIDENCE_EPOCHS, SlipDetector};
use crate::estimator::context::EpochContext;
use crate::estimator::log::{EpochLog, LoggedEpoch};
use crate::model::SlipTarget;

impl SlipDetector {
    /// Returns the jump in the latest epoch that best follows a persistent motion, if there is one.
    pub(super) fn find_persistent_motion(
        &self,
        epoch: &EpochContext<'_>,
        log: &EpochLog,
    ) -> Option<ConfirmedSlip> {
        let latest = &log.iter().next_back()?.fit;
        if latest.contradicted_variables.is_empty() || self.waited_epochs > 0 {
            return None;
        }
        let confirm = |(position, test): (usize, &GlrTest)| {
            let contradicting = contradicting_rounds(log, &test.hypothesis.targets);
            if contradicting.len() < epoch.config().min_slip_epochs().max(MIN_EVIDENCE_EPOCHS) {
                return None;
            }
            let candidate = SlipCandidate { test: position, age: 1, margin: 0.0, full_margin: 0.0 };
            let mut confirmation = Confirmation::run(epoch, log, test, candidate, &mut Trials::default())?;
            confirmation.onset = contradicting.last()?.rows[0].time;
            (confirmation.test.failed() && confirmation.rejected < latest.rejected).then(|| ConfirmedSlip {
                test: test.clone(),
                confirmation,
                alternatives: Vec::new(),
                runners_up: Vec::new(),
            })
        };
        let confirmed = self.bank.tests.iter().enumerate().filter_map(confirm);
        confirmed.max_by(|a, b| a.confirmation.score.total_cmp(&b.confirmation.score))
    }
}

/// Returns the unbroken series of rounds that contradicted the targets, from the latest round back. Rounds that
/// did not observe the targets do not break the series, but the latest round must belong to it.
fn contradicting_rounds<'a>(log: &'a EpochLog, targets: &[SlipTarget]) -> Vec<&'a LoggedEpoch> {
    let is_among = |keys: &[std::sync::Arc<str>]| {
        targets.iter().any(|target| matches!(target, SlipTarget::Jump(key) if keys.contains(key)))
    };
    if !log.iter().next_back().is_some_and(|latest| is_among(&latest.fit.contradicted_variables)) {
        return Vec::new();
    }
    let observing = log.iter().rev().filter(|logged| is_among(&logged.fit.observed_variables));
    observing.take_while(|logged| is_among(&logged.fit.contradicted_variables)).collect()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::estimator::step::EpochFit;

    /// Counts the series for a pattern of rounds: `x` contradicts the variable, `o` fits it, `-` does not observe it.
    fn series_length(pattern: &str) -> usize {
        let keys = |is_listed: bool| Vec::from_iter(is_listed.then(|| "p".into()));
        let round = |mark: char| LoggedEpoch {
            fit: EpochFit {
                observed_variables: keys(mark != '-'),
                contradicted_variables: keys(mark == 'x'),
                ..EpochFit::default()
            },
            ..LoggedEpoch::default()
        };
        contradicting_rounds(&pattern.chars().map(round).collect(), &[SlipTarget::Jump("p".into())]).len()
    }

    #[test]
    fn only_a_round_that_fits_breaks_the_series() {
        assert_eq!(series_length("xox-xx"), 3);
    }

    #[test]
    fn the_series_must_reach_the_latest_round() {
        assert_eq!(series_length("xxx-"), 0);
    }
}
