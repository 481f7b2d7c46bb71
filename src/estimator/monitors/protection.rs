//! Protection levels: how far the position may be off while the tests see nothing.
//!
//! A level is the largest effect on the position of a fault of one minimal detectable bias (K · mdb), plus the
//! multiple of the position's standard deviation that noise exceeds with the probability alpha. The effect of
//! each sensor's latest value is carried on, by Φ and by I − K H, until that sensor gives another value. Where
//! one-sided faults are frequent, as many of the largest effects are added up as faults are likely to be hidden.

use smallvec::SmallVec;

use crate::base::sparse::{Term, dot};
use crate::estimator::branch::Branch;
use crate::estimator::context::EpochContext;
use crate::model::{Outputs, PositionAxis};
use crate::record::Protection;

/// The number of faults that are carried through a step together, so that Φ and H are read once for all of them.
const FAULTS_PER_PASS: usize = 4;

/// One number for each of the faults that are carried together.
type FaultLanes = [f64; FAULTS_PER_PASS];

/// The effects of undetected faults on the state of one stream.
#[derive(Debug, Clone, Default)]
pub(crate) struct ProtectionLevels {
    /// The column of each fault that is followed.
    pub columns: Vec<usize>,
    /// The effect of each of those faults on all variables, one fault after the other.
    pub effects: Vec<f64>,
    /// The effects that are being carried on, before and after a step, with one entry for each variable.
    pub workspace: Vec<FaultLanes>,
}

impl ProtectionLevels {
    /// Takes in the step that `branch` has just made, and returns the levels of the position among `outputs`.
    pub(in crate::estimator) fn update(
        &mut self,
        epoch: &EpochContext<'_>,
        branch: &Branch,
        outputs: &Outputs,
    ) -> Protection {
        let (update, filter, method) = (&branch.outcome.update, &branch.state.filter, &epoch.config().method);
        if filter.len() == 0 {
            return Protection::default();
        }
        self.carry_earlier_effects(branch);
        for (index, gain) in update.gains.columns().enumerate().filter(|&(index, _)| update.used[index]) {
            // A value that nothing checks has an infinite mdb, and leaves what depends on it unprotected.
            let mdb = (method.lambda() / update.whitened.information(index)).sqrt();
            self.columns.push(branch.outcome.equation(index).column);
            self.effects.extend(gain.iter().map(|&k| if k == 0.0 { 0.0 } else { k * mdb }));
        }
        let faults = 1 + branch.state.one_sided.undetected_faults(epoch, update);
        let worst_case = |size: &dyn Fn(&[f64]) -> f64| {
            sum_of_largest(self.effects.chunks_exact(filter.len()).map(size).collect(), faults)
        };
        let gradient = |axis: PositionAxis| {
            let (quantity, gradient) = outputs.iter().find(|(quantity, _)| quantity.axis == Some(axis))?;
            quantity.usable(gradient, filter.len())
        };
        let horizontal = || {
            let (north, east) = (gradient(PositionAxis::North)?, gradient(PositionAxis::East)?);
            let (nn, ee, ne) =
                (filter.variance(north)?, filter.variance(east)?, filter.covariance(north, east)?);
            let major_variance = (nn + ee) / 2.0 + ((nn - ee).powi(2) / 4.0 + ne * ne).sqrt();
            let fault =
                worst_case(&|effect| (dot(north, effect).powi(2) + dot(east, effect).powi(2)).sqrt())?;
            // χ² with two degrees of freedom exceeds −2 ln alpha with the probability alpha.
            Some(fault + (-2.0 * method.alpha.ln() * major_variance).sqrt())
        };
        let vertical = || {
            let up = gradient(PositionAxis::Up)?;
            Some(
                worst_case(&|effect| dot(up, effect).abs())?
                    + (method.critical(1) * filter.variance(up)?).sqrt(),
            )
        };
        Protection { hpl: horizontal(), vpl: vertical() }
    }

    /// Moves the effects of earlier faults through this step, and drops those of columns that have a new value.
    fn carry_earlier_effects(&mut self, branch: &Branch) {
        let (outcome, size) = (&branch.outcome, branch.state.filter.len());
        let update = &outcome.update;
        let used = || (0..update.used.len()).filter(|&index| update.used[index]);
        let renewed: SmallVec<[usize; 16]> = used().map(|index| outcome.equation(index).column).collect();
        // The effects no longer fit once the number of variables has changed.
        if self.effects.len() != size * self.columns.len() {
            self.columns.clear();
        }
        let carried: SmallVec<[usize; 16]> =
            (0..self.columns.len()).filter(|&fault| !renewed.contains(&self.columns[fault])).collect();
        self.workspace.resize(2 * size, [0.0; FAULTS_PER_PASS]);
        let (before, after) = self.workspace.split_at_mut(size);
        let mut kept = 0;
        for faults in carried.chunks(FAULTS_PER_PASS) {
            before.fill([0.0; FAULTS_PER_PASS]);
            for (lane, &fault) in faults.iter().enumerate() {
                for (entries, &effect) in before.iter_mut().zip(&self.effects[fault * size..]) {
                    entries[lane] = effect;
                }
            }
            after.copy_from_slice(before);
            for (variable, row) in outcome.motion.transitions() {
                after[variable] = dot_each(row, before);
            }
            before.copy_from_slice(after);
            for index in used() {
                let on_residual = dot_each(update.prefit.gradient(index), before);
                for (entries, gain) in after.iter_mut().zip(update.gains.column(index)) {
                    *entries = std::array::from_fn(|lane| entries[lane] - gain * on_residual[lane]);
                }
            }
            for (lane, &fault) in faults.iter().enumerate() {
                let effect = &mut self.effects[kept * size..][..size];
                for (entry, entries) in effect.iter_mut().zip(&*after) {
                    *entry = entries[lane];
                }
                self.columns[kept] = self.columns[fault];
                kept += usize::from(effect.iter().all(|entry| entry.is_finite()));
            }
        }
        self.columns.truncate(kept);
        self.effects.truncate(kept * size);
    }
}

/// Returns the product of a sparse row with each fault's `effects`.
#[inline]
fn dot_each(row: &[Term], effects: &[FaultLanes]) -> FaultLanes {
    row.iter().fold([0.0; FAULTS_PER_PASS], |sums, &(variable, coefficient)| {
        let entries = effects[variable];
        std::array::from_fn(|lane| sums[lane] + coefficient * entries[lane])
    })
}

/// Returns the sum of the `count` largest sizes, or `None` if any size is not finite.
fn sum_of_largest(mut sizes: SmallVec<[f64; 16]>, count: usize) -> Option<f64> {
    if count < sizes.len() {
        sizes.select_nth_unstable_by(count - 1, |a, b| b.total_cmp(a));
    }
    sizes.iter().all(|size| size.is_finite()).then(|| sizes.iter().take(count).sum())
}
