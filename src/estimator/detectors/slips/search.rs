//! The arithmetic of the [bank](super::bank), which knows hypotheses only as lists of targets.
//!
//! The statistic of a hypothesis at an onset always comes from the same recursion: the
//! [`signatures`](super::signatures) and the [`sums`](super::sums). A small bank runs it for all hypotheses and onsets
//! in every epoch ([`matched_filters`](super::matched_filters)). That cost grows with the cube of the model's size,
//! so a large bank first bounds the statistics, and runs the recursion only where one might be near its critical
//! value ([`screen`](super::screen)). Both find the same candidates, with the same statistics.

use std::sync::Arc;

use super::MIN_EVIDENCE_EPOCHS;
use super::matched_filters::MatchedFilters;
use super::rejected::RejectedValues;
use super::screen::ScreenedSearch;
use crate::estimator::step::MeasurementUpdate;
use crate::model::{Equation, Motion};

/// A bank with at least this many targets is screened. Below that, a tile of signatures is too large a part of the
/// whole for the bounds to repay their cost. The value is a judgement.
pub(crate) const MIN_SCREENED_TARGETS: usize = 64;

/// The share of a critical value that the rejected values of one epoch may contribute. One epoch fewer than
/// [`MIN_EVIDENCE_EPOCHS`] then reaches only 90% of the critical value, so a short burst of outliers is no slip.
pub(super) const MAX_REJECTED_SHARE: f64 = 0.9 / (MIN_EVIDENCE_EPOCHS - 1) as f64;

/// What the search needs to know of the test of one hypothesis.
#[derive(Debug, Clone)]
pub(super) struct SearchedTest {
    /// The positions of the hypothesis's targets among the bank's.
    pub targets: Vec<usize>,
    pub critical: f64,
    /// The non-centrality λ at which the test has the configured power.
    pub noncentrality: f64,
}

impl SearchedTest {
    /// Returns the minimal detectable slip √(λ/N) of a target with the information N, if that is finite.
    #[inline]
    pub(super) fn minimal_detectable(&self, information: f64) -> Option<f64> {
        Some((self.noncentrality / information).sqrt()).filter(|&mds| mds < f64::INFINITY)
    }
}

/// The outcome of one hypothesis's test at one onset.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) struct OnsetTest {
    /// The onset's slot in the ring.
    pub slot: usize,
    /// The statistic with rejected values counted in full, and counted only up to their bound.
    pub statistic: f64,
    pub evidence: f64,
}

/// One step of the Kalman filter.
pub(super) struct FilterStep<'a> {
    pub motion: &'a Motion,
    pub update: &'a MeasurementUpdate,
    pub rejected: Option<&'a RejectedValues>,
    /// For each target, the index of the variable that jumps. It is `None` for a bias or a missing variable.
    pub jump_indices: &'a Arc<[Option<usize>]>,
    /// The slot of the slips that begin with this step's time update, if it is an onset.
    pub new_slot: Option<usize>,
    /// The number of latest onsets that are tested after this step.
    pub onsets: usize,
}

impl FilterStep<'_> {
    /// Returns whether the statistics are needed after this step. Slips are proposed only at onsets.
    #[inline]
    pub(super) fn is_evaluated(&self) -> bool {
        self.new_slot.is_some() || self.rejected.is_some()
    }
}

/// The tests of all hypotheses at all onsets.
#[derive(Debug, Clone)]
pub(super) enum Search {
    Exhaustive(MatchedFilters),
    Screened(Box<ScreenedSearch>),
}

impl Default for Search {
    fn default() -> Self {
        Self::Exhaustive(MatchedFilters::default())
    }
}

impl Search {
    /// Creates the search for this number of `targets`, and a ring with this number of onset `slots`.
    pub(super) fn new(targets: usize, tests: Vec<SearchedTest>, slots: usize) -> Self {
        match targets >= MIN_SCREENED_TARGETS {
            true => Self::Screened(Box::new(ScreenedSearch::new(targets, tests, slots))),
            false => Self::Exhaustive(MatchedFilters::new(targets, tests, slots)),
        }
    }

    /// Follows one step. `bias_of` gives the bias target that acts on an equation.
    #[inline]
    pub(super) fn follow(&mut self, step: &FilterStep<'_>, bias_of: impl Fn(&Equation) -> Option<usize>) {
        match self {
            Self::Exhaustive(filters) => filters.follow(step, bias_of),
            Self::Screened(search) => search.follow(step, bias_of),
        }
    }

    /// Returns whether every test passes at every onset, as in most epochs.
    #[inline]
    pub(super) fn is_quiet(&self) -> bool {
        match self {
            Self::Exhaustive(filters) => filters.is_quiet(),
            Self::Screened(search) => search.is_quiet(),
        }
    }

    /// Returns the onsets at which a test comes near enough to failing to be an alternative.
    pub(super) fn near_failing(&self, test: usize) -> Vec<OnsetTest> {
        match self {
            Self::Exhaustive(filters) => filters.near_failing(test),
            Self::Screened(search) => search.near_failing(test),
        }
    }
}

#[cfg(test)]
mod tests;
