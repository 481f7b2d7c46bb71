//! Finds a stuck sensor that is in conflict with a live one, so that it can be left out until its values change.
//!
//! A stuck sensor repeats its values exactly, and so always fits an estimate that follows it. If it reports more often than
//! a live sensor, it outweighs that one, and the tests would blame the live sensor for ever. The two need not report in
//! the same epoch, so this monitor keeps the last gradient of each stuck series.

use std::sync::Arc;

use crate::base::sparse::Term;
use crate::estimator::context::EpochContext;
use crate::estimator::monitors::sensors::SeriesId;
use crate::estimator::step::StepOutcome;
use crate::model::Motion;

/// A live series contradicts a stuck one from this many consecutive rejections on. Fewer may be outliers, and a series
/// that has jumped to another constant value is itself stuck by then.
const MIN_LIVE_REJECTIONS: u32 = 3;

/// The latest equation of a stuck series.
#[derive(Debug, Clone)]
pub(crate) struct StuckSeries {
    pub id: SeriesId,
    /// The name of its sensor.
    pub sensor: Arc<str>,
    pub gradient: Vec<Term>,
    pub was_rejected: bool,
}

/// A stuck sensor and a live one that disagree.
#[derive(Debug, Clone)]
pub(in crate::estimator) struct Conflict {
    /// One series of the stuck sensor.
    pub stuck: SeriesId,
    pub stuck_name: Arc<str>,
    pub live_name: Arc<str>,
}

/// What is known of the stuck series of one stream. It is empty while there are none.
#[derive(Debug, Clone, Default)]
pub(crate) struct StuckSensors {
    pub stuck: Vec<StuckSeries>,
    /// The live series whose latest values were rejected, each with the number of those values.
    pub rejections: Vec<(SeriesId, u32)>,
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
        epoch: &EpochContext<'_>,
        outcome: &StepOutcome,
    ) -> Option<Conflict> {
        if !epoch.sensors.has_stuck_series() {
            self.stuck.clear();
            self.rejections.clear();
            return None;
        }
        self.find_conflict(epoch, outcome)
    }

    #[cold]
    fn find_conflict(&mut self, epoch: &EpochContext<'_>, outcome: &StepOutcome) -> Option<Conflict> {
        let sensors = epoch.sensors;
        let is_suspect = |id: SeriesId| {
            sensors.is_stuck(id)
                && !sensors.is_excluded(id)
                && sensors.is_frozen_for_unusually_long(epoch.config(), id)
        };
        self.stuck.retain(|known| is_suspect(known.id));
        self.rejections.retain(|known| sensors.is_tracked(known.0));
        // An auxiliary sensor, such as a wheel speed, cannot overrule another, and may well be constant.
        let equations =
            outcome.update.prefit.iter().zip(&outcome.update.used).filter(|((equation, _), _)| {
                let column = epoch.column(equation.column);
                column.is_observed() && !column.is_auxiliary
            });
        let (stuck, live): (Vec<_>, Vec<_>) =
            equations.partition(|((equation, _), _)| epoch.is_stuck(equation.cell()));
        for ((equation, gradient), is_used) in stuck {
            let id = epoch.series_of(equation.cell());
            if is_suspect(id) {
                self.stuck.retain(|known| known.id != id);
                let sensor = epoch.sensor_name(equation.cell());
                self.stuck.push(StuckSeries {
                    id,
                    sensor,
                    gradient: gradient.to_vec(),
                    was_rejected: !is_used,
                });
            }
        }
        if self.stuck.is_empty() {
            self.rejections.clear();
            return None;
        }
        let mut conflict = None;
        for ((equation, gradient), &is_used) in live {
            let id = epoch.series_of(equation.cell());
            let earlier = self.rejections.iter().position(|known| known.0 == id);
            let earlier = earlier.map_or(0, |position| self.rejections.swap_remove(position).1);
            let count = if is_used { 0 } else { earlier.saturating_add(1) };
            self.rejections.extend((count > 0).then_some((id, count)));
            let disagrees = |known: &&StuckSeries| {
                (count >= MIN_LIVE_REJECTIONS || (is_used && known.was_rejected))
                    && are_related(&known.gradient, gradient, &outcome.motion)
            };
            conflict = conflict.or_else(|| {
                let stuck = self.stuck.iter().find(disagrees)?;
                let live_name = epoch.sensor_name(equation.cell());
                Some(Conflict { stuck: stuck.id, stuck_name: stuck.sensor.clone(), live_name })
            });
        }
        conflict
    }
}
