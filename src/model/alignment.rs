//! Alignment: finding a quantity that cannot be linearised while it is unknown, such as a heading.
//!
//! The model proposes a few hypotheses. The estimator runs one filter for each beside the main filter, and
//! adopts the best once all hypotheses that still fit the data agree with it.

use super::{Precision, Variables};

/// The model's part of an alignment. `State` is the model's [`System::State`](super::System::State).
///
/// Standard deviations and separations are in one unit of the model's choice, such as radians.
pub trait Alignment<State> {
    /// Returns the name of the quantity, which is the `id` of the events about it.
    fn subject(&self) -> &str;

    /// Returns the thresholds at which the quantity is accepted and abandoned.
    fn thresholds(&self, state: &State) -> AlignmentThresholds;

    /// Returns the hypotheses to try. The list is empty while the state is too poor to guess from.
    /// `has_failed` says that the last hypotheses did not fit the data, so that less likely ones are worth a try.
    fn hypotheses(
        &self,
        state: &State,
        precision: &Precision<'_>,
        has_failed: bool,
    ) -> Vec<AlignmentHypothesis>;

    /// Makes the coming [`System::propagate`](super::System::propagate) start the quantity from the
    /// hypothesis with this `id`. With `None`, the model abandons the quantity.
    fn adopt(&self, state: &mut State, variables: &mut Variables, id: Option<u32>);

    /// Returns the standard deviation of the quantity, or `None` while the state has no value for it.
    fn uncertainty(&self, state: &State, precision: &Precision<'_>) -> Option<f64>;

    /// Returns the distance between the values that two aligned states have for the quantity.
    fn separation(&self, first: &State, second: &State) -> f64;

    /// Returns the message of the event that tells the user of a change.
    fn describe(&self, change: AlignmentChange) -> String;
}

/// One starting point for an [`Alignment`].
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct AlignmentHypothesis {
    /// The model's own code for the hypothesis. Checkpoints store it.
    pub id: u32,
    /// The evidence against the hypothesis before any data are seen, in units of χ².
    pub prior_cost: f64,
}

/// The thresholds of an [`Alignment`] that depend on the quantity.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct AlignmentThresholds {
    /// A hypothesis is adopted only when its standard deviation is at most this.
    pub accept_sd: f64,
    /// The quantity is abandoned when its standard deviation grows beyond this.
    pub abandon_sd: f64,
    /// Two hypotheses agree when they are within two standard deviations plus this margin.
    pub agreement_margin: f64,
    /// The seconds for which hypotheses stay meaningful while the data do not tell them apart.
    pub lifetime_seconds: f64,
}

/// A change in an [`Alignment`] that the user is told of.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum AlignmentChange {
    /// A hypothesis was adopted.
    Aligned {
        /// The standard deviation of the quantity.
        sd: f64,
    },
    /// The quantity was abandoned, because its standard deviation grew too large.
    Diverged,
    /// The quantity was abandoned, because the observations kept contradicting it.
    Contradicted,
    /// In several attempts in a row, no hypothesis fitted the observations.
    NothingFits,
}
