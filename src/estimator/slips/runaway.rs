//! A point of a network that keeps moving, faster than its dynamics allow.
//!
//! No single jump fits it, and the points around it vouch for the sensor, so no reset would come either.
//! Once it has been contradicted in as many rounds as a slip must last, it jumps to where the last one has it.

use super::Search;
use super::history::Kept;
use super::scan::Suspect;
use super::trial::Trial;
use crate::estimator::epoch::Epoch;
use crate::model::Part;

impl Search {
    pub(super) fn runaway(&self, epoch: &Epoch<'_>) -> Option<Trial> {
        let latest =
            self.history.epochs.back().filter(|latest| latest.outcome.left_out > 0 && self.waited == 0)?;
        let trial = |(index, test): (usize, &super::scan::SlipTest)| {
            let is_in = |parameters: &[usize]| {
                parameters.iter().any(|&i| test.hypothesis.parts.contains(&Part::Jump(i)))
            };
            is_in(&latest.contradicted).then_some(())?;
            let observed = self.history.epochs.iter().rev().filter(|kept| is_in(&kept.observed));
            let run: Vec<&Kept> =
                observed.take_while(|kept| is_in(&kept.contradicted)).map(|kept| &**kept).collect();
            let first = run.last().filter(|_| run.len() >= epoch.setup.lasting().max(super::FEWEST))?;
            let mut trial = Trial::run(epoch, &self.history, test, Suspect::of_latest(index))?;
            trial.onset = first.rows[0].time;
            (trial.statistic > test.critical && trial.left_out < latest.outcome.left_out).then_some(trial)
        };
        self.scan.tests.iter().enumerate().filter_map(trial).max_by(|a, b| a.score.total_cmp(&b.score))
    }
}
