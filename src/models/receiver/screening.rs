//! Finds the fixes, velocities and pseudoranges that cannot be used, for [`System::screen`].
//!
//! [`System::screen`]: crate::model::System::screen

use std::ops::Range;

use super::fixes::{GLOBAL_COLUMNS, LOCAL_COLUMNS, check_global_fix, has_triple};
use super::satellites::{Pseudorange, single_point_position};
use super::settings::{FixWeighting, RangeSettings};
use crate::base::columns::fix::{GLOBAL, LOCAL, PAIRS, PLACEHOLDER_FIX, SD, VELOCITY, VELOCITY_SD};
use crate::base::columns::range::RANGE;
use crate::model::{Row, Screening};
use crate::models::correlation::{NOT_POSITIVE_DEFINITE, first_indefinite};

const VELOCITY_COLUMNS: [usize; 3] = [VELOCITY, VELOCITY + 1, VELOCITY + 2];
/// The columns of a position and a velocity, with their standard deviations and covariances.
const WHOLE_FIX: Range<usize> = GLOBAL..VELOCITY_SD + 6;

const ZERO_SDS: &str = "every sd of the fix is 0; if that is a placeholder, set ignore_zero_sds = true in the \
    model's [fixes], and the model's horizontal_sd, vertical_sd and velocity_sd are used";

/// The settings by which a model screens the output of a receiver.
pub(in crate::models) struct ReceiverScreen<'a> {
    pub position: &'a FixWeighting,
    /// The weighting of velocities, or `None` if the model does not use them.
    pub velocity: Option<&'a FixWeighting>,
    /// The weighting of pseudoranges, or the reason for which the stream takes none.
    pub ranges: Result<&'a RangeSettings, &'static str>,
    /// Whether the stream has global fixes, or `None` if this epoch is still to decide that.
    pub is_global: Option<bool>,
}

/// Returns whether the latitude and the longitude are both exactly zero, which loggers write while there is no fix.
pub(in crate::models) fn is_placeholder_fix(row: &Row) -> bool {
    row.get(GLOBAL) == Some(0.0) && row.get(GLOBAL + 1) == Some(0.0)
}

/// Returns whether the row has a value in some of the three columns from `first` on, and all those values are zero.
fn is_zero_triple(row: &Row, first: usize) -> bool {
    (first..first + 3).all(|column| row.get(column).is_none_or(|value| value == 0.0))
        && has_triple(row, first)
}

impl ReceiverScreen<'_> {
    /// Screens the fix and the pseudorange of `row`, which has this `index` in its epoch.
    #[inline]
    pub(in crate::models) fn screen_row(&self, index: usize, row: &Row, screening: &mut Screening) {
        if row.get(RANGE).is_some() {
            self.screen_range(index, row, screening);
        }
        let (has_global, has_local) = (has_triple(row, GLOBAL), has_triple(row, LOCAL));
        if has_global || has_local {
            let is_global = self.is_global.unwrap_or(has_global);
            if let Some((column, reason)) = flaw_of_whole_fix(row, is_global) {
                screening.refuse(index, column, reason);
                return screening.discard(index, WHOLE_FIX);
            }
            let (columns, other) = if is_global { (GLOBAL_COLUMNS, LOCAL) } else { (LOCAL_COLUMNS, GLOBAL) };
            if !screen_triple(index, row, columns, SD, self.position, screening) {
                // Values that the model ignores must not keep the row in its epoch.
                screening.discard(index, other..other + 3);
                screening.discard(index, VELOCITY_COLUMNS.into_iter().filter(|_| self.velocity.is_none()));
            }
        }
        if let Some(weighting) = self.velocity.filter(|_| has_triple(row, VELOCITY)) {
            screen_triple(index, row, VELOCITY_COLUMNS, VELOCITY_SD, weighting, screening);
        }
    }

    fn screen_range(&self, index: usize, row: &Row, screening: &mut Screening) {
        match (Pseudorange::from_row(row), self.ranges) {
            (_, Err(reason)) | (Some(Err(reason)), _) => screening.refuse(index, RANGE, reason),
            (_, Ok(settings)) => _ = screening.check_sd(index, RANGE, settings.sd(row)),
        }
    }

    /// Screens an epoch of a global stream that has no position yet. Unless the epoch gives one, its heights and
    /// velocities are refused, and its pseudoranges are counted as unused. The rows must have passed
    /// [`screen_row`](Self::screen_row).
    pub(in crate::models) fn screen_before_first_position(&self, rows: &[Row], screening: &mut Screening) {
        if rows.iter().any(|row| row.get(GLOBAL).is_some()) || single_point_position(rows).is_some() {
            return;
        }
        for (index, row) in rows.iter().enumerate() {
            let velocity = VELOCITY_COLUMNS.into_iter().filter(|_| self.velocity.is_some());
            if let Some(column) = [GLOBAL + 2].into_iter().chain(velocity).find(|&it| row.get(it).is_some()) {
                screening.refuse(
                    index,
                    column,
                    "it comes before the first fix with a latitude and a longitude",
                );
                screening.discard(index, WHOLE_FIX);
            }
            if row.get(RANGE).is_some() {
                screening.count_unused();
            }
        }
    }
}

/// Returns the column at fault and the reason, if nothing of the fix in `row` can be trusted.
#[inline]
fn flaw_of_whole_fix(row: &Row, is_global: bool) -> Option<(usize, &'static str)> {
    let (own, other) = if is_global { (GLOBAL, LOCAL) } else { (LOCAL, GLOBAL) };
    let first_filled = |first: usize| (first..first + 3).find(|&column| row.get(column).is_some());
    if !has_triple(row, own) {
        Some((first_filled(other)?, "global and local fixes cannot share a stream"))
    } else if is_global && is_placeholder_fix(row) {
        Some((GLOBAL, PLACEHOLDER_FIX))
    } else if is_global {
        check_global_fix(row).err().map(|invalid| (invalid.column, invalid.reason))
    } else if is_zero_triple(row, SD) && is_zero_triple(row, LOCAL) {
        Some((first_filled(LOCAL)?, "coordinates and sds that are all 0 mean that there is no fix"))
    } else {
        None
    }
}

/// Screens a position or a velocity, whose standard deviations and covariances start at the column `first_sd`.
/// Returns whether nothing of it was refused.
#[inline]
fn screen_triple(
    index: usize,
    row: &Row,
    columns: [usize; 3],
    first_sd: usize,
    weighting: &FixWeighting,
    screening: &mut Screening,
) -> bool {
    let is_present = columns.map(|column| row.get(column).is_some());
    let refuse_all = |screening: &mut Screening, reason: &str| {
        screening.refuse(index, columns[is_present.iter().position(|&it| it).unwrap_or(0)], reason);
        screening.discard(index, columns);
        false
    };
    if is_zero_triple(row, first_sd) {
        if !weighting.ignores_zero_sds {
            return refuse_all(screening, ZERO_SDS);
        }
        // The next pass of the screening sees a fix that states no precision.
        screening.discard(index, first_sd..first_sd + 6);
        return true;
    }

    let sds = [0, 1, 2].map(|axis| weighting.sd(row, first_sd, axis));
    let mut is_usable = [false; 3];
    for (axis, column) in columns.into_iter().enumerate().filter(|&(axis, _)| is_present[axis]) {
        is_usable[axis] =
            screening.check_number(index, row, column) && screening.check_sd(index, column, sds[axis]);
    }
    if is_usable != is_present {
        // A latitude and a longitude can be used only together.
        if columns == GLOBAL_COLUMNS && is_usable[..2] != is_present[..2] {
            screening.discard(index, [GLOBAL, GLOBAL + 1]);
        }
        return false;
    }

    let correlation = |(k, (a, b)): (usize, (usize, usize))| {
        let covariance = row.get(first_sd + 3 + k).filter(|_| is_present[a] && is_present[b])?;
        Some((a, b, covariance * weighting.scale[a] * weighting.scale[b] / (sds[a] * sds[b])))
    };
    let correlations = PAIRS.into_iter().enumerate().filter_map(correlation);
    if has_triple(row, first_sd + 3) && first_indefinite(3, correlations).is_some() {
        return refuse_all(screening, NOT_POSITIVE_DEFINITE);
    }
    true
}
