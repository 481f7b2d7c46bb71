//! The alignment detector, for a model with an [`Alignment`](crate::model::Alignment).
//!
//! While the main branch has no value for the model's quantity, one branch for each of the model's hypotheses
//! runs beside it. This is a multiple-hypothesis filter, run in rounds. When all hypotheses that still fit agree,
//! the detector proposes the best as the new main branch. Afterwards it watches for signs that the value is wrong.
//!
//! A *round* here is one trial of the hypotheses, from their fork off the main branch until one is adopted, none
//! fits or time runs out. It is unrelated to the rounds of observations that a schema can declare.

use crate::estimator::branch::Branch;
use crate::estimator::context::EpochContext;
use crate::estimator::step::{StepOutcome, Transition};
use crate::model::{AlignmentChange, AlignmentThresholds, DynAlignment, Precision};
use crate::quality::Test;

/// The thresholds that do not depend on the model. They were chosen by experiment, on simulated and recorded
/// journeys of vehicles that start with an unknown heading.
struct AlignmentOptions {
    /// A hypothesis whose cost exceeds the best by this much χ² is ruled out.
    ruled_out_margin: f64,
    /// The χ² for each degree of freedom beyond which a hypothesis does not fit at all.
    max_misfit: f64,
    /// The least number of major epochs, and of seconds, in a round.
    min_epochs: u32,
    min_seconds: f64,
    /// The least seconds in a round after a value was contradicted: time enough for a false one to show.
    probation_seconds: f64,
    /// A round that has begun to rule out hypotheses may last this many times the model's `lifetime_seconds`.
    overtime_factor: f64,
    /// After this many consecutive rounds in which no hypothesis fits, the user is told.
    reported_failures: u32,
    /// A wrong value shows in resets and gross slips that keep coming: more than `max_incidents`, where each
    /// fades over `incident_memory_epochs` major epochs.
    max_incidents: f64,
    incident_memory_epochs: f64,
    /// A slip is gross from this multiple of its critical value on. Smaller ones come from understated noise.
    gross_slip_factor: f64,
    /// A wrong value also shows in contradicted epochs: more than this share, from 0 to 1, of the last
    /// `contradiction_memory_seconds`.
    max_contradicted_share: f64,
    contradiction_memory_seconds: f64,
    /// An epoch is contradicted if at least one in this many of its values is rejected. One faulty value among
    /// many is not enough.
    contradiction_one_in: usize,
}

const OPTIONS: AlignmentOptions = AlignmentOptions {
    ruled_out_margin: 25.0,
    max_misfit: 5.0,
    min_epochs: 5,
    min_seconds: 2.0,
    probation_seconds: 15.0,
    overtime_factor: 3.0,
    reported_failures: 5,
    max_incidents: 2.5,
    incident_memory_epochs: 30.0,
    gross_slip_factor: 5.0,
    max_contradicted_share: 0.55,
    contradiction_memory_seconds: 10.0,
    contradiction_one_in: 4,
};

/// Why the aligned value is to be abandoned.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) enum AlignmentLoss {
    /// Its standard deviation has grown too large.
    Diverged,
    /// The observations keep contradicting it.
    Contradicted,
}

/// One hypothesis as it runs.
#[derive(Debug, Clone)]
pub(crate) struct HypothesisBranch {
    pub branch: Branch,
    /// The model's id of the hypothesis, until its first epoch has run.
    pub pending_id: Option<u32>,
    /// The χ² so far, with each fault that was left out at its critical value, and its degrees of freedom.
    pub cost: f64,
    pub dof: usize,
    /// The consecutive major epochs that contradicted the hypothesis.
    pub contradicted_epochs: u32,
}

/// What the detector proposes while the main branch is not aligned.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(in crate::estimator) enum AlignmentProposal {
    /// Replace the main branch by the [best hypothesis](AlignmentDetector::best), which has this standard deviation.
    Adopt { sd: f64 },
    /// Tell the user that no hypothesis fits.
    ReportFailure,
}

/// Finds the model's quantity, and notices when it is lost.
#[derive(Debug, Clone, Default)]
pub(crate) struct AlignmentDetector {
    /// The hypotheses of the current round. The list is empty between rounds.
    pub hypotheses: Vec<HypothesisBranch>,
    /// The major epochs and the seconds of the current round.
    pub round_epochs: u32,
    pub round_seconds: f64,
    /// The consecutive rounds in which no hypothesis fitted.
    pub failed_rounds: u32,
    /// Whether the last aligned value was contradicted.
    pub was_contradicted: bool,
    /// The fading count of resets and gross slips since the alignment.
    pub incidents: f64,
    /// The running share of the time in which epochs were contradicted.
    pub contradicted_share: f64,
    pub seconds_since_major: f64,
    /// The reason for which the aligned value is to be abandoned in a coming epoch, if there is one.
    pub loss: Option<AlignmentLoss>,
}

/// The state of a round, as far as the decision about it needs it.
#[derive(Debug, Clone, Copy)]
struct RoundStanding {
    /// The standard deviation, the χ² for each degree of freedom, and the contradicted epochs of the best hypothesis.
    best_sd: f64,
    best_misfit: f64,
    best_contradicted_epochs: u32,
    /// Whether all hypotheses that are not ruled out agree with the best.
    is_unanimous: bool,
    is_any_ruled_out: bool,
}

#[derive(Debug, Clone, Copy, PartialEq)]
enum RoundDecision {
    Continue,
    Adopt,
    /// No hypothesis fits.
    Fail,
    /// The data did not tell the hypotheses apart in time.
    Expire,
}

fn is_contradicted(epoch: &EpochContext<'_>, outcome: &StepOutcome) -> bool {
    let observed =
        outcome.update.prefit.headers().filter(|equation| !epoch.column(equation.column).is_auxiliary);
    OPTIONS.contradiction_one_in * outcome.contradicting(epoch).count() >= observed.count().max(1)
}

impl HypothesisBranch {
    fn step(&mut self, epoch: &EpochContext<'_>, transition: &Transition) {
        let first = self.pending_id.take().map(|id| Transition::Align(Some(id)));
        self.branch.step(epoch, first.as_ref().unwrap_or(transition));
        let outcome = &self.branch.outcome;
        self.cost += outcome.update.whitened.statistic + outcome.outliers.penalty;
        self.dof = self.dof.saturating_add(outcome.update.used.len());
        if epoch.is_major {
            self.contradicted_epochs =
                if is_contradicted(epoch, outcome) { self.contradicted_epochs.saturating_add(1) } else { 0 };
        }
    }
}

impl AlignmentDetector {
    /// Returns the transition with which the main branch should abandon the aligned value, if it should.
    pub(in crate::estimator) fn propose_abandonment(&self, is_major: bool) -> Option<Transition> {
        match self.loss? {
            AlignmentLoss::Diverged => Some(Transition::Align(None)),
            // All that was estimated with a wrong value is wrong too, so the next observations start afresh.
            AlignmentLoss::Contradicted => is_major.then_some(Transition::Restart),
        }
    }

    /// Starts anew after the abandonment has been applied, and returns the change to report.
    pub(in crate::estimator) fn confirm_abandonment(&mut self) -> AlignmentChange {
        let was_contradicted = self.loss == Some(AlignmentLoss::Contradicted);
        *self = Self { was_contradicted, ..Self::default() };
        if was_contradicted { AlignmentChange::Contradicted } else { AlignmentChange::Diverged }
    }

    /// Begins a round from the main branch before its step, if none is running and the model has hypotheses.
    pub(in crate::estimator) fn before_step(&mut self, alignment: &dyn DynAlignment, main: &Branch) {
        if self.loss.is_some() || !self.hypotheses.is_empty() {
            return;
        }
        let sd = |index: usize| main.state.filter.sd(index);
        let has_failed = self.failed_rounds > 0 || self.was_contradicted;
        for hypothesis in alignment.hypotheses(&main.state.nominal, &Precision::new(&sd), has_failed) {
            let mut branch = Branch::default();
            branch.fork_from(main);
            self.hypotheses.push(HypothesisBranch {
                branch,
                pending_id: Some(hypothesis.id),
                cost: hypothesis.prior_cost,
                dof: 0,
                contradicted_epochs: 0,
            });
        }
        self.round_epochs = 0;
        self.round_seconds = 0.0;
    }

    /// Ends the current round, because the main branch from which it was forked has been changed.
    pub(in crate::estimator) fn cancel_round(&mut self) {
        self.hypotheses.clear();
    }

    /// Returns the branch that an [`AlignmentProposal::Adopt`] refers to.
    pub(in crate::estimator) fn best(&mut self) -> &mut Branch {
        &mut self.hypotheses[0].branch
    }

    /// Watches an aligned main branch for signs that its value is wrong or `is_too_uncertain`. `has_reset` and
    /// `slip_tests` tell what the arbiter has applied in this epoch.
    pub(in crate::estimator) fn watch(
        &mut self,
        epoch: &EpochContext<'_>,
        main: &StepOutcome,
        is_too_uncertain: bool,
        has_reset: bool,
        slip_tests: &[Test],
    ) {
        let is_gross = |test: &&Test| test.statistic > test.critical.map(|it| OPTIONS.gross_slip_factor * it);
        let incidents = usize::from(has_reset) + slip_tests.iter().filter(is_gross).count();
        let fading = if epoch.is_major { 1.0 - OPTIONS.incident_memory_epochs.recip() } else { 1.0 };
        self.incidents = self.incidents * fading + incidents as f64;
        self.seconds_since_major += epoch.dt.unwrap_or(0.0);
        if epoch.is_major {
            // An epoch counts for at most a second, so that the first after an outage does not decide alone.
            let weight =
                std::mem::take(&mut self.seconds_since_major).min(1.0) / OPTIONS.contradiction_memory_seconds;
            self.contradicted_share +=
                (f64::from(is_contradicted(epoch, main)) - self.contradicted_share) * weight;
        }
        if is_too_uncertain {
            self.loss = Some(AlignmentLoss::Diverged);
        } else if self.incidents > OPTIONS.max_incidents
            || self.contradicted_share > OPTIONS.max_contradicted_share
        {
            self.loss = Some(AlignmentLoss::Contradicted);
        }
    }

    /// Runs the hypotheses through the epoch, and decides on the round if the epoch is major.
    pub(in crate::estimator) fn propose(
        &mut self,
        alignment: &dyn DynAlignment,
        epoch: &EpochContext<'_>,
        transition: &Transition,
    ) -> Option<AlignmentProposal> {
        if self.hypotheses.is_empty() {
            return None;
        }
        // Only a hypothesis that is adopted needs its gains, and that can happen only in a major epoch.
        let settings = if epoch.is_major { epoch.settings } else { epoch.settings.without_gains() };
        for hypothesis in &mut self.hypotheses {
            hypothesis.step(&EpochContext { settings, is_hypothesis: true, ..*epoch }, transition);
        }
        self.round_seconds += epoch.dt.unwrap_or(0.0);
        if !epoch.is_major {
            return None;
        }
        self.round_epochs = self.round_epochs.saturating_add(1);
        let standing = self.rank_hypotheses(alignment, epoch)?;
        match self.decide(&standing, &alignment.thresholds(&self.hypotheses[0].branch.state.nominal)) {
            RoundDecision::Continue => None,
            RoundDecision::Adopt => Some(AlignmentProposal::Adopt { sd: standing.best_sd }),
            RoundDecision::Expire => {
                self.hypotheses.clear();
                self.failed_rounds = 0;
                None
            }
            RoundDecision::Fail => {
                self.hypotheses.clear();
                self.failed_rounds = self.failed_rounds.saturating_add(1);
                (self.failed_rounds == OPTIONS.reported_failures).then_some(AlignmentProposal::ReportFailure)
            }
        }
    }

    /// Drops the hypotheses that have diverged, and sorts the others by cost. Returns `None` if none is left.
    fn rank_hypotheses(
        &mut self,
        alignment: &dyn DynAlignment,
        epoch: &EpochContext<'_>,
    ) -> Option<RoundStanding> {
        self.hypotheses.retain(|it| it.cost.is_finite() && it.branch.state.alignment_sd(epoch).is_some());
        self.hypotheses.sort_by(|a, b| a.cost.total_cmp(&b.cost));
        let best = self.hypotheses.first()?;
        let best_sd = best.branch.state.alignment_sd(epoch)?;
        let best_misfit = best.cost / best.dof.max(1) as f64;
        // If the noise is understated, differences of χ² are too large by the same factor as the misfit.
        let max_cost = best.cost + OPTIONS.ruled_out_margin * best_misfit.max(1.0);
        let plausible = || self.hypotheses.iter().filter(|hypothesis| hypothesis.cost < max_cost);
        let max_separation =
            2.0 * best_sd + alignment.thresholds(&best.branch.state.nominal).agreement_margin;
        let agrees = |other: &HypothesisBranch| {
            alignment.separation(&other.branch.state.nominal, &best.branch.state.nominal) <= max_separation
        };
        Some(RoundStanding {
            best_sd,
            best_misfit,
            best_contradicted_epochs: best.contradicted_epochs,
            is_unanimous: plausible().all(agrees),
            is_any_ruled_out: plausible().count() < self.hypotheses.len(),
        })
    }

    fn decide(&self, standing: &RoundStanding, thresholds: &AlignmentThresholds) -> RoundDecision {
        let is_mature = self.round_epochs >= OPTIONS.min_epochs && self.round_seconds >= OPTIONS.min_seconds;
        let is_past_probation = !self.was_contradicted || self.round_seconds >= OPTIONS.probation_seconds;
        let is_clear = standing.best_sd <= thresholds.accept_sd && standing.is_unanimous;
        let fits = standing.best_misfit <= OPTIONS.max_misfit && standing.best_contradicted_epochs == 0;
        let has_failed = standing.best_contradicted_epochs >= OPTIONS.min_epochs
            || standing.best_misfit > OPTIONS.max_misfit;
        let overtime = if standing.is_any_ruled_out { OPTIONS.overtime_factor } else { 1.0 };
        let has_expired = self.round_epochs >= 2 * OPTIONS.min_epochs
            && self.round_seconds > thresholds.lifetime_seconds * overtime;
        if is_mature && is_past_probation && is_clear && fits {
            RoundDecision::Adopt
        } else if is_mature && has_failed {
            RoundDecision::Fail
        } else if has_expired {
            RoundDecision::Expire
        } else {
            RoundDecision::Continue
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const THRESHOLDS: AlignmentThresholds = AlignmentThresholds {
        accept_sd: 0.2,
        abandon_sd: 0.6,
        agreement_margin: 0.05,
        lifetime_seconds: 20.0,
    };

    const CLEAR: RoundStanding = RoundStanding {
        best_sd: 0.1,
        best_misfit: 1.0,
        best_contradicted_epochs: 0,
        is_unanimous: true,
        is_any_ruled_out: true,
    };

    /// Returns a detector whose round has had one major epoch in each of `seconds`.
    fn round_of(seconds: u32) -> AlignmentDetector {
        AlignmentDetector {
            round_epochs: seconds,
            round_seconds: seconds.into(),
            ..AlignmentDetector::default()
        }
    }

    #[test]
    fn a_clear_result_is_adopted_only_after_the_shortest_round() {
        assert_eq!(round_of(4).decide(&CLEAR, &THRESHOLDS), RoundDecision::Continue);
        assert_eq!(round_of(5).decide(&CLEAR, &THRESHOLDS), RoundDecision::Adopt);
    }

    #[test]
    fn a_contradicted_value_puts_the_next_round_on_probation() {
        let decide = |seconds| {
            AlignmentDetector { was_contradicted: true, ..round_of(seconds) }.decide(&CLEAR, &THRESHOLDS)
        };
        assert_eq!(decide(14), RoundDecision::Continue);
        assert_eq!(decide(15), RoundDecision::Adopt);
    }

    #[test]
    fn an_imprecise_or_disputed_result_is_not_adopted() {
        for standing in
            [RoundStanding { best_sd: 0.3, ..CLEAR }, RoundStanding { is_unanimous: false, ..CLEAR }]
        {
            assert_eq!(round_of(10).decide(&standing, &THRESHOLDS), RoundDecision::Continue);
        }
    }

    #[test]
    fn a_round_fails_if_even_the_best_hypothesis_does_not_fit() {
        let standing = RoundStanding { best_misfit: 6.0, ..CLEAR };
        assert_eq!(round_of(5).decide(&standing, &THRESHOLDS), RoundDecision::Fail);
    }

    #[test]
    fn a_round_that_is_making_progress_may_outlast_the_lifetime() {
        let progressing = RoundStanding { is_unanimous: false, ..CLEAR };
        let stalled = RoundStanding { is_any_ruled_out: false, ..progressing };
        assert_eq!(round_of(21).decide(&stalled, &THRESHOLDS), RoundDecision::Expire);
        assert_eq!(round_of(21).decide(&progressing, &THRESHOLDS), RoundDecision::Continue);
        assert_eq!(round_of(61).decide(&progressing, &THRESHOLDS), RoundDecision::Expire);
    }

    #[test]
    fn a_contradicted_value_is_abandoned_only_when_observations_come() {
        let detector =
            AlignmentDetector { loss: Some(AlignmentLoss::Contradicted), ..AlignmentDetector::default() };
        assert_eq!(detector.propose_abandonment(false), None);
        assert_eq!(detector.propose_abandonment(true), Some(Transition::Restart));
    }
}
