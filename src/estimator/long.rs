//! Observations whose faults make them too long, as reflections do to ranges.
//!
//! Where many fail the usual test narrowly, many more lie just under it, and together these drag the
//! estimate away. So such values also get a one-sided test, whose size follows the share of narrow
//! failures. Under an open sky that leaves the usual test.

use statrs::function::erf::erfc_inv;

use super::epoch::Epoch;
use super::update::Update;
use crate::quality::{Finding, Hypothesis, Test};

/// The epochs that the share is a mean of.
const MEMORY: u32 = 30;
/// A failure is narrow up to this multiple of the critical w.
const NARROW: f64 = 2.5;
/// The one-sided size over that share, and the largest size.
const SIZE_PER_SHARE: f64 = 1.5;
const LARGEST_SIZE: f64 = 0.1;
/// A value that is too short is blamed first only if its w is so many times larger.
const GROSS: f64 = 1.5;
/// While so many such values are in use, or a third of them, the long ones are taken for reflections.
const ENOUGH: usize = 5;

#[derive(Debug, Clone, Copy, Default)]
pub(super) struct LongFaults {
    share: f64,
    epochs: u32,
}

/// The equations of such observations.
fn prone<'a>(epoch: &'a Epoch<'_>, update: &'a Update) -> impl Iterator<Item = usize> + 'a {
    (0..update.used.len()).filter(|&i| epoch.column(update.arrived.get(i).0.column).errs_long)
}

/// The critical w² of the one-sided test.
#[derive(Debug, Clone, Copy)]
pub(super) struct LongTest(f64);

impl LongFaults {
    /// `None` if the epoch has no such observation.
    pub(super) fn test(&self, epoch: &Epoch<'_>, update: &Update) -> Option<LongTest> {
        prone(epoch, update).next()?;
        let size = (SIZE_PER_SHARE * self.share).clamp(f64::MIN_POSITIVE, LARGEST_SIZE);
        Some(LongTest((2.0 * erfc_inv(2.0 * size).powi(2)).min(epoch.setup.method.critical(1))))
    }

    /// Takes in the w² of each value that was found too long. Returns whether enough others stand for
    /// these to be no sign of a wrong estimate.
    pub(super) fn note(
        &mut self,
        epoch: &Epoch<'_>,
        update: &Update,
        found: impl Iterator<Item = f64>,
    ) -> bool {
        let (all, used) =
            prone(epoch, update).fold((0, 0), |(all, used), i| (all + 1, used + usize::from(update.used[i])));
        let critical = epoch.setup.method.critical(1);
        let narrow =
            found.filter(|statistic| (critical..NARROW * NARROW * critical).contains(statistic)).count();
        self.epochs = MEMORY.min(self.epochs + 1);
        self.share += (narrow as f64 / all as f64 - self.share) / f64::from(self.epochs);
        used >= ENOUGH || 3 * used >= all
    }
}

impl LongTest {
    /// What to blame, given what the two-sided tests would.
    pub(super) fn prefer(
        self,
        epoch: &Epoch<'_>,
        update: &Update,
        plain: Option<Finding>,
    ) -> Option<Finding> {
        let ws = prone(epoch, update).filter_map(|i| Some((i, update.whitened.w(i)?)));
        let Some((i, w)) = ws.filter(|&(_, w)| w > 0.0 && w * w > self.0).max_by(|a, b| a.1.total_cmp(&b.1))
        else {
            return plain;
        };
        let stands = |plain: &Finding| {
            let is_short = prone(epoch, update).any(|j| j != i && plain.hypothesis == Hypothesis::Single(j));
            !is_short || plain.test.statistic > Some((GROSS * w).powi(2))
        };
        plain.filter(stands).or_else(|| {
            let test = Test { statistic: Some(w * w), dof: 1, critical: Some(self.0) };
            Some(Finding { hypothesis: Hypothesis::Single(i), test, rivals: Vec::new(), is_long: true })
        })
    }
}
