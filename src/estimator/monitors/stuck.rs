//! Finds a stuck sensor that is in conflict with a live one, so that it can be left out until its values change.
//!
//! A stuck sensor repeats its values exactly, and so always fits an estimate that follows it. If it reports more often than
//! a live sensor, it outweighs that one, and the tests would blame the live sensor for ever. The two need not report in
//! the same epoch, so this monitor keeps the last gradient of each stuck column.

use crate::base::sparse::Term;
use crate::estimator::EstimatorConfig;
use crate::estimator::monitors::sensors::SensorMonitor;
use crate::estimator::step::StepOutcome;
use crate::model::Motion;

/// A live column contradicts a stuck one from this many consecutive rejections on. Fewer may be outliers, and a column
/// that has jumped to another constant value is itself stuck by then.
const MIN_LIVE_REJECTIONS: u32 = 3;

/// The latest equation of a stuck column.
#[derive(Debug, Clone)]
pub(crate) struct StuckColumn {
    pub column: usize,
    pub gradient: Vec<Term>,
    pub was_rejected: bool,
}

/// A stuck sensor and a live one that disagree, each given by one of its columns.
#[derive(Debug, Clone, Copy)]
pub(in crate::estimator) struct Conflict {
    pub stuck: usize,
    pub live: usize,
}

/// What is known of the stuck columns of one stream. It is empty while there are none.
#[derive(Debug, Clone, Default)]
pub(crate) struct StuckSensors {
    pub stuck: Vec<StuckColumn>,
    /// The live columns whose latest values were rejected, each with the number of those values.
    pub rejections: Vec<(usize, u32)>,
}

/// Returns whether two observations depend on a common variable, directly or through the time update `motion`, as a
/// position and its velocity do.
fn are_related(first: &[Term], second: &[Term], motion: &Motion) -> bool {
    let overlap = |these: &[Term], those: &[Term]| {
        these.iter().any(|this| this.1 != 0.0 && those.iter().any(|that| that.0 == this.0 && that.1 != 0.0))
    };
    overlap(first, second)
        || overlap(&motion.pull_back(first), second)
        || overlap(first, &motion.pull_back(second))
}

impl StuckSensors {
    /// Takes in the main branch's step, and returns a conflict if the step shows one.
    #[inline]
    pub(in crate::estimator) fn observe(
        &mut self,
        config: &EstimatorConfig,
        sensors: &SensorMonitor,
        outcome: &StepOutcome,
    ) -> Option<Conflict> {
        if !sensors.has_stuck_column() {
            self.stuck.clear();
            self.rejections.clear();
            return None;
        }
        self.find_conflict(config, sensors, outcome)
    }

    #[cold]
    fn find_conflict(
        &mut self,
        config: &EstimatorConfig,
        sensors: &SensorMonitor,
        outcome: &StepOutcome,
    ) -> Option<Conflict> {
        let columns = &config.columns;
        let is_suspect = |column: usize| {
            sensors.is_frozen_for_unusually_long(config, column) && !sensors.is_excluded(column)
        };
        self.stuck.retain(|known| is_suspect(known.column));
        // An auxiliary sensor, such as a wheel speed, cannot overrule another, and may well be constant.
        let equations =
            outcome.update.prefit.iter().zip(&outcome.update.used).filter(|((equation, _), _)| {
                let column = &columns.all[equation.column];
                column.is_observed() && !column.is_auxiliary
            });
        let (stuck, live): (Vec<_>, Vec<_>) =
            equations.partition(|((equation, _), _)| sensors.is_stuck(equation.column));
        for ((equation, gradient), is_used) in
            stuck.into_iter().filter(|((equation, _), _)| is_suspect(equation.column))
        {
            self.stuck.retain(|known| known.column != equation.column);
            self.stuck.push(StuckColumn {
                column: equation.column,
                gradient: gradient.to_vec(),
                was_rejected: !is_used,
            });
        }
        if self.stuck.is_empty() {
            self.rejections.clear();
            return None;
        }
        let mut conflict = None;
        for ((equation, gradient), &is_used) in live {
            let earlier = self.rejections.iter().position(|known| known.0 == equation.column);
            let earlier = earlier.map_or(0, |position| self.rejections.swap_remove(position).1);
            let count = if is_used { 0 } else { earlier.saturating_add(1) };
            self.rejections.extend((count > 0).then_some((equation.column, count)));
            let disagrees = |known: &&StuckColumn| {
                (count >= MIN_LIVE_REJECTIONS || (is_used && known.was_rejected))
                    && are_related(&known.gradient, gradient, &outcome.motion)
            };
            let found =
                || Some(Conflict { stuck: self.stuck.iter().find(disagrees)?.column, live: equation.column });
            conflict = conflict.or_else(found);
        }
        conflict
    }
}
