//! Detectors look at several epochs together, and propose corrections that one step cannot decide on.
//!
//! A detector reads the outcome of the main branch's step and the epoch log, and may run branches of its own.
//! It never changes the main branch. The [`arbiter`](super::arbiter) accepts or refuses its proposals.
//!
//! | Detector | Looks for | Proposes |
//! |---|---|---|
//! | [`slips`] | A jump of variables or a bias of a sensor, with its onset in the window | To adapt to the slip, to revise an earlier one, or to reinstate rejected values |
//! | [`reset`] | Values that keep being rejected and agree with each other | To follow them |
//! | [`alignment`] | The value of a quantity that cannot be linearised, or its loss | To adopt a hypothesis, or to abandon the quantity |

pub(crate) mod alignment;
mod release;
pub(crate) mod reset;
pub(crate) mod slips;

use alignment::AlignmentDetector;
use reset::ResetDetector;
use slips::SlipDetector;

/// The detectors of one stream.
#[derive(Debug, Clone, Default)]
pub(crate) struct Detectors {
    /// The slip detector. It is `None` unless the estimator searches for slips and adapts to them.
    pub slips: Option<Box<SlipDetector>>,
    pub reset: ResetDetector,
    pub alignment: AlignmentDetector,
}
