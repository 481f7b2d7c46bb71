//! Work on a whole log or plan at once: batch adjustment, design studies, noise tuning, simulation and
//! verification.
//!
//! | Type | Takes | Returns |
//! |---|---|---|
//! | [`Adjuster`] | All rows at once, or a survey network of any size | An [`Adjustment`] |
//! | [`Designer`] | A plan without values | A [`Design`], which says what faults would go unnoticed |
//! | [`Tuner`] | A log | A [`Tuning`] with estimated noise settings |
//! | [`Scenario`] | Times and faults | A [`Simulator`] of rows with their true states |
//! | [`Estimator::verify`](crate::Estimator::verify) | A journal of epochs | A [`Verification`] against the batch solver |

#[cfg(feature = "cli")]
pub(crate) mod accuracy;
pub(crate) mod adjust;
pub(crate) mod design;
mod held_inputs;
pub(crate) mod simulate;
pub(crate) mod tune;
pub(crate) mod verify;

use crate::base::columns::range;
use crate::model::Column;
pub use adjust::{
    AdjustedGroup, AdjustedObservation, AdjustedValue, Adjuster, Adjustment, Ellipse, VarianceComponent,
    Verdict,
};
pub use design::{
    Addition, Design, DesignVerdict, Designer, Gain, PlannedGroup, PlannedObservation, Precision, Proposal,
    ProposalKind, SteadyState, Trend, Weakness,
};
pub use simulate::{Fault, Sample, Scenario, Simulator};
pub use tune::{SettingOutcome, TunableNoise, TunedSetting, Tuner, Tuning, Whiteness};
pub use verify::{Comparison, Verification};

/// Returns the index of the range among `columns`, if they include the standard columns of a pseudorange.
///
/// Design studies and simulations make up observed values, but cannot make up a pseudorange: it depends on where
/// on the globe the receiver is, and on the satellite's orbit.
fn pseudorange_column(columns: &[Column]) -> Option<usize> {
    let has_standard_labels = columns.get(range::SAT)?.name() == "sat";
    (has_standard_labels && columns.get(range::RANGE)?.named_by == Some(range::SAT)).then_some(range::RANGE)
}
