//! The reset detector recovers a filter that rejects every observation after a lasting jump.
//!
//! From the second consecutive rejection of an input column, a *candidate* branch (a copy of the filter) runs
//! beside the main one. The candidate supposes that some variables jumped, and *releases* them: it makes their
//! variance infinite. As long as it uses values that the main branch rejects, and rejects nothing that the main
//! branch uses, the detector proposes it as the new main branch. A faulty sensor that other sensors contradict
//! never gets that far.
//!
//! The candidate *wins* an epoch in which it uses a value that the main branch rejects. A column is *stuck* while
//! it repeats its values exactly, and *live* otherwise. An *auxiliary* column is one that the model has declared
//! unable to cause or prevent a reset.

use std::cmp::Reverse;

use super::release::transition_for;
use crate::base::sparse::Term;
use crate::base::time::Time;
use crate::estimator::branch::Branch;
use crate::estimator::context::EpochContext;
use crate::estimator::step::{StepOutcome, Transition};
use crate::record::{ResetReport, SizeEstimate};
use crate::solver::filter::Filter;

/// The thresholds of the reset detector. They were chosen by experiment on simulated faults.
struct ResetOptions {
    /// The epochs that a candidate waits for the rejected columns to be observed again.
    max_idle_epochs: u32,
    /// One column may measure several things in turn, such as the range to each beacon, and a jump may spare
    /// some of them. So a streak ends with a used value that measures the same thing, or with this many others.
    max_other_values: u32,
    /// The [`similarity`], from 0 to 1, above which two observations measure the same thing.
    same_similarity: f64,
    /// The similarity above which a used observation corroborates the estimate against a rejected one.
    corroborating_similarity: f64,
}

const OPTIONS: ResetOptions = ResetOptions {
    max_idle_epochs: 1000,
    max_other_values: 8,
    same_similarity: 0.99,
    corroborating_similarity: 0.5,
};

/// The consecutive rejections of one column.
#[derive(Debug, Clone)]
pub(crate) struct RejectionStreak {
    pub column: usize,
    /// The number of epochs of the streak in which the column was rejected.
    pub length: u32,
    /// The time of the first rejection.
    pub onset: Option<Time>,
    /// The gradient of the latest rejected equation.
    pub gradient: Vec<Term>,
    /// The number of values of the column that were used since the latest rejection, but that measure something
    /// else.
    pub other_values: u32,
    /// The streak's length when a live sensor last confirmed the estimate, or refuted a candidate.
    pub corroborated_at: Option<u32>,
}

/// The record of a running candidate.
#[derive(Debug, Clone, Default)]
pub(crate) struct CandidateScore {
    /// The columns that the candidate last used while the main branch rejected them.
    pub columns: Vec<usize>,
    /// The number of epochs in which the candidate used values that the main branch rejected.
    pub winning_epochs: u32,
    /// Whether such a value was checked by a test, and did not merely determine the released variables.
    pub has_passed_test: bool,
    /// The epochs since the last winning one.
    pub idle_epochs: u32,
    /// The epochs that the candidate has run.
    pub epochs: u32,
}

/// The evidence for replacing the main branch by the candidate. The arbiter's rules weigh it.
#[derive(Debug, Clone)]
pub(in crate::estimator) struct ResetProposal {
    /// See [`CandidateScore::winning_epochs`].
    pub winning_epochs: u32,
    pub has_passed_test: bool,
    /// Whether a sensor with a lower rate has given no value since the candidate began, but is expected soon.
    pub awaits_slower_sensor: bool,
    /// The streak of each column that the candidate uses.
    pub streaks: Vec<StreakEvidence>,
}

/// What speaks for and against believing one rejected column.
#[derive(Debug, Clone, Copy)]
pub(in crate::estimator) struct StreakEvidence {
    pub rejections: u32,
    /// The rejections since another sensor last confirmed the estimate, if one has.
    pub rejections_since_corroboration: Option<u32>,
    /// Whether the column repeats one value.
    pub is_stuck: bool,
}

/// Follows consecutive rejections, and runs a candidate for a reset.
#[derive(Debug, Clone, Default)]
pub(crate) struct ResetDetector {
    pub streaks: Vec<RejectionStreak>,
    /// The candidate's branch. While no candidate runs, it is a fork that waits to become one. It exists only
    /// during a streak, because it holds as many buffers as the main branch.
    pub candidate: Option<Box<Branch>>,
    /// The running candidate's record, or `None` while no candidate runs.
    pub score: Option<CandidateScore>,
    /// The number of candidates that have been started during the current streaks. It selects the variables that
    /// the next candidate releases.
    pub attempts: usize,
}

impl ResetDetector {
    /// Forks the main branch before its step, in case this epoch starts a candidate.
    pub(in crate::estimator) fn before_step(&mut self, main: &Branch) {
        if self.score.is_none() && !self.streaks.is_empty() {
            self.candidate.get_or_insert_default().fork_from(main);
        }
    }

    /// Forgets the rejections so far, once something else has explained them.
    pub(in crate::estimator) fn clear(&mut self) {
        self.candidate = None;
        self.streaks.clear();
        self.score = None;
        self.attempts = 0;
    }

    /// Reads the main branch's step and runs the candidate. Returns a proposal if the candidate did better.
    pub(in crate::estimator) fn propose(
        &mut self,
        epoch: &EpochContext<'_>,
        main: &Branch,
    ) -> Option<ResetProposal> {
        if self.streaks.is_empty() && !main.outcome.has_rejected() {
            return None;
        }
        let rejected: Vec<usize> = main.outcome.contradicting(epoch).collect();
        let is_repeated = self.update_streaks(epoch, main, &rejected);
        if self.streaks.is_empty() {
            self.clear();
            return None;
        }
        let (mut score, transition) = match self.score.take() {
            Some(score) => (score, Transition::Continue),
            None if is_repeated => {
                self.attempts += 1;
                (CandidateScore::default(), transition_for(epoch, main, &rejected, self.attempts - 1))
            }
            None => return None,
        };
        let candidate = self.candidate.as_deref_mut()?;
        candidate.step(epoch, &transition);
        let candidate = &candidate.outcome;
        score.epochs = score.epochs.saturating_add(1);
        let Some(won) = won_equations(epoch, &main.outcome, candidate, &rejected) else {
            for streak in &mut self.streaks {
                streak.corroborated_at = Some(streak.length);
            }
            return None;
        };
        if won.is_empty() {
            self.keep_waiting(score, &main.outcome, &rejected);
            return None;
        }
        score.columns = won.iter().map(|&index| candidate.equation(index).column).collect();
        score.winning_epochs = score.winning_epochs.saturating_add(1);
        score.idle_epochs = 0;
        score.has_passed_test |= won.iter().any(|&index| candidate.update.whitened.information(index) > 0.0);
        let proposal = self.proposal(epoch, &score);
        self.score = Some(score);
        Some(proposal)
    }

    /// Describes the proposed reset for its event. `main` must not have been replaced yet.
    pub(in crate::estimator) fn report(
        &self,
        epoch: &EpochContext<'_>,
        main: &StepOutcome,
    ) -> Option<ResetReport> {
        let columns = &self.score.as_ref()?.columns;
        let streaks = self.streaks.iter().filter(|streak| columns.contains(&streak.column));
        let longest =
            streaks.min_by_key(|streak| (Reverse(streak.length), epoch.column(streak.column).name()))?;
        let equation =
            main.rejected().map(|index| main.equation(index)).find(|it| it.column == longest.column);
        let own_name = equation.and_then(|equation| epoch.name_from_model(equation, false));
        let mut sizes: Vec<SizeEstimate> = Vec::new();
        for observation in
            main.tests.observations.iter().filter(|it| it.rejected && columns.contains(&it.cell.1))
        {
            if let (Some(value), Some(sd)) = (observation.residual, observation.sd)
                && sizes.iter().all(|size| size.name != observation.id)
            {
                sizes.push(SizeEstimate { name: observation.id.clone(), value, sd });
            }
        }
        let id = own_name.unwrap_or_else(|| epoch.column(longest.column).sensor().clone());
        Some(ResetReport { id, rejections: longest.length, onset: longest.onset, sizes })
    }

    fn proposal(&self, epoch: &EpochContext<'_>, score: &CandidateScore) -> ResetProposal {
        let evidence = |streak: &RejectionStreak| StreakEvidence {
            rejections: streak.length,
            rejections_since_corroboration: streak.corroborated_at.map(|at| streak.length.saturating_sub(at)),
            is_stuck: epoch.sensors.is_column_stuck(streak.column),
        };
        ResetProposal {
            winning_epochs: score.winning_epochs,
            has_passed_test: score.has_passed_test,
            awaits_slower_sensor: epoch
                .sensors
                .awaits_slower_sensor(score.epochs, epoch.config().reset_after),
            streaks: self
                .streaks
                .iter()
                .filter(|it| score.columns.contains(&it.column))
                .map(evidence)
                .collect(),
        }
    }

    /// Keeps a candidate that won nothing in this epoch only if its columns were simply not observed.
    fn keep_waiting(&mut self, mut score: CandidateScore, main: &StepOutcome, rejected: &[usize]) {
        let has_missed = rejected.iter().any(|&index| score.columns.contains(&main.equation(index).column));
        let is_still_disputed = self.streaks.iter().any(|streak| score.columns.contains(&streak.column));
        score.idle_epochs = score.idle_epochs.saturating_add(1);
        if !has_missed && is_still_disputed && score.idle_epochs < OPTIONS.max_idle_epochs {
            self.score = Some(score);
        }
    }

    /// Extends, starts and ends streaks. Returns whether some column was rejected again.
    fn update_streaks(&mut self, epoch: &EpochContext<'_>, main: &Branch, rejected: &[usize]) -> bool {
        let (update, filter) = (&main.outcome.update, &main.state.filter);
        let used = || {
            let used = update.prefit.iter().zip(&update.used).filter(|(_, used)| **used).map(|(it, _)| it);
            used.filter(|(equation, _)| !epoch.column(equation.column).is_auxiliary)
        };
        let mut first_of_column = Vec::from_iter(rejected.iter().map(|&index| update.prefit.get(index)));
        first_of_column.sort_by_key(|(equation, _)| equation.column);
        first_of_column.dedup_by_key(|(equation, _)| equation.column);

        self.streaks.retain_mut(|streak| {
            let column = streak.column;
            if first_of_column.iter().any(|(equation, _)| equation.column == column) {
                return true;
            }
            for (_, gradient) in used().filter(|(equation, _)| equation.column == column) {
                let is_same = similarity(gradient, &streak.gradient, filter) > OPTIONS.same_similarity;
                streak.other_values =
                    if is_same { OPTIONS.max_other_values } else { streak.other_values.saturating_add(1) };
                streak.corroborated_at = Some(streak.length);
            }
            streak.other_values < OPTIONS.max_other_values
        });

        let mut is_repeated = false;
        for (equation, gradient) in first_of_column {
            if let Some(streak) = self.streaks.iter_mut().find(|streak| streak.column == equation.column) {
                streak.length = streak.length.saturating_add(1);
                streak.gradient = gradient.to_vec();
                streak.other_values = 0;
                is_repeated = true;
            } else {
                self.streaks.push(RejectionStreak {
                    column: equation.column,
                    length: 1,
                    onset: epoch.rows[0].time,
                    gradient: gradient.to_vec(),
                    other_values: 0,
                    corroborated_at: None,
                });
            }
        }

        for streak in &mut self.streaks {
            let mut live = used().filter(|(equation, _)| !epoch.is_stuck(equation.cell()));
            if live.any(|(_, it)| similarity(it, &streak.gradient, filter) > OPTIONS.corroborating_similarity)
            {
                streak.corroborated_at = Some(streak.length);
            }
        }
        is_repeated
    }
}

/// Returns the candidate's equations that it used while the main branch `rejected` them. Returns `None` if the
/// candidate is refuted, because it rejected something that the main branch used.
fn won_equations(
    epoch: &EpochContext<'_>,
    main: &StepOutcome,
    candidate: &StepOutcome,
    rejected: &[usize],
) -> Option<Vec<usize>> {
    let rejected = Vec::from_iter(rejected.iter().map(|&index| main.equation(index).cell()));
    let is_won =
        |&index: &usize| candidate.update.used[index] && rejected.contains(&candidate.equation(index).cell());
    let won = Vec::from_iter((0..candidate.update.used.len()).filter(is_won));
    // A stuck sensor cannot refute a live one, and an auxiliary sensor cannot refute any.
    let has_won_live = won.iter().any(|&index| !epoch.is_stuck(candidate.equation(index).cell()));
    let kept = candidate.update.used_cells();
    let is_explained = |cell: &(usize, usize)| {
        kept.binary_search(cell).is_ok()
            || (has_won_live && epoch.is_stuck(*cell))
            || epoch.column(cell.1).is_auxiliary
    };
    main.update.used_cells().iter().all(is_explained).then_some(won)
}

/// Returns the absolute cosine between two gradients, with each variable in units of its standard deviation.
fn similarity(a: &[Term], b: &[Term], filter: &Filter) -> f64 {
    let inner_product = |a: &[Term], b: &[Term]| -> f64 {
        // A restart can shrink the filter, so an older gradient may name an index that no longer exists.
        let existing = a.iter().filter(|a| a.0 < filter.len());
        let products = existing.flat_map(|a| b.iter().filter(|b| b.0 == a.0).map(|b| (a.0, a.1 * b.1)));
        products.map(|(index, product)| product * filter.variance(&[(index, 1.0)]).unwrap_or(1.0)).sum()
    };
    inner_product(a, b).abs() / (inner_product(a, a).sqrt() * inner_product(b, b).sqrt())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn similarity_weighs_each_variable_by_its_standard_deviation() {
        let filter = Filter::new(&[Some(3.0), Some(4.0)]);
        let (first, sum) = ([(0, 1.0)], [(0, 1.0), (1, 1.0)]);
        assert!((similarity(&first, &sum, &filter) - 0.6).abs() < 1e-15);
        assert_eq!(similarity(&first, &[(0, -2.0)], &filter), 1.0);
        assert_eq!(similarity(&first, &[(1, 1.0)], &filter), 0.0);
    }
}
