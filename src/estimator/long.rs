//! Observations whose faults make them too long, as reflections do to ranges.
//!
//! Those that are too long are suspected first. But where many fail the test narrowly, as in streets,
//! many more lie just under it. To leave all these out would let a wrong estimate reject whatever
//! contradicts it. So there the estimate follows the shortest values instead: the cost of a residual is
//! its square while it is short, and grows only linearly once it is long. That cost has one minimum.

use super::epoch::Epoch;
use super::state::State;
use super::update::Update;
use crate::persist::codec::stored;
use crate::quality::{IdentifiedFault, OutlierHypothesis, Test};
use crate::solver::filter::Filter;

/// The epochs that the share of narrow failures is a mean of.
const MEMORY: u32 = 30;
/// A failure is narrow up to this multiple of the critical w.
const NARROW: f64 = 2.5;
/// From the first share on, long values are weighed down; from the second on, in full.
const STREET: [f64; 2] = [0.025, 0.05];
/// The sds at which their cost then turns linear, which is the most that each can pull.
const KNEE: f64 = 0.1;
const REWEIGHINGS: usize = 4;
/// A value that is too short is blamed first only if its w is so many times larger.
const GROSS: f64 = 1.5;
/// While so many such values are in use, or a third of them, the long ones are taken for reflections.
const ENOUGH: usize = 5;

#[derive(Debug, Clone, Copy, Default)]
pub(super) struct LongFaults {
    share: f64,
    epochs: u32,
}
stored!(LongFaults { share, epochs });

pub(super) fn errs_long(epoch: &Epoch<'_>, update: &Update, i: usize) -> bool {
    epoch.column(update.arrived.get(i).0.column).errs_long
}

/// The equations of such observations.
pub(super) fn prone<'a>(epoch: &'a Epoch<'_>, update: &'a Update) -> impl Iterator<Item = usize> + 'a {
    (0..update.used.len()).filter(|&i| errs_long(epoch, update, i))
}

pub(super) fn is_narrow(test: &Test) -> bool {
    test.statistic < test.critical.map(|critical| NARROW * NARROW * critical)
}

/// Whether enough values stand for the long ones to be no sign of a wrong estimate.
pub(super) fn leaves_enough(epoch: &Epoch<'_>, update: &Update) -> bool {
    let used = prone(epoch, update).filter(|&i| update.used[i]).count();
    used >= ENOUGH || 3 * used >= prone(epoch, update).count()
}

/// What to blame, given what the two-sided tests would.
pub(super) fn prefer(
    epoch: &Epoch<'_>,
    update: &Update,
    plain: Option<IdentifiedFault>,
) -> Option<IdentifiedFault> {
    let critical = epoch.setup.method.critical(1);
    let ws = prone(epoch, update).filter_map(|i| Some((i, update.whitened.w(i)?)));
    let Some((i, w)) = ws.filter(|&(_, w)| w > 0.0 && w * w > critical).max_by(|a, b| a.1.total_cmp(&b.1))
    else {
        return plain;
    };
    let stands = |plain: &IdentifiedFault| {
        let is_short =
            matches!(plain.hypothesis, OutlierHypothesis::Single(j) if j != i && errs_long(epoch, update, j));
        !is_short || plain.test.statistic > Some((GROSS * w).powi(2))
    };
    plain.filter(stands).or_else(|| {
        let test = Test { statistic: Some(w * w), dof: 1, critical: Some(critical) };
        Some(IdentifiedFault {
            hypothesis: OutlierHypothesis::Single(i),
            test,
            rivals: Vec::new(),
            is_long: true,
        })
    })
}

impl LongFaults {
    /// Takes in an epoch with so many narrow failures among so many values.
    pub(super) fn note(&mut self, narrow: usize, all: usize) {
        self.epochs = MEMORY.min(self.epochs + 1);
        self.share += (narrow as f64 / all as f64 - self.share) / f64::from(self.epochs);
    }

    pub(super) fn abound(&self) -> bool {
        self.share > STREET[0]
    }

    /// The values in use that are likely too long all the same: as many again as fail narrowly.
    pub(super) fn hidden(&self, epoch: &Epoch<'_>, update: &Update) -> usize {
        if self.abound() { (self.share * prone(epoch, update).count() as f64) as usize } else { 0 }
    }

    /// Solves the epoch by reweighted least squares, with the variance of a residual of r sds
    /// multiplied by √(1 + (r/knee)²) where r is positive. Returns false if there is no solution.
    pub(super) fn weigh(
        &self,
        epoch: &Epoch<'_>,
        (state, prior): (&State, &Filter),
        update: &mut Update,
    ) -> bool {
        let knee = KNEE * (STREET[1] / self.share).max(1.0).powi(5);
        let stated: Vec<(usize, f64)> =
            prone(epoch, update).map(|i| (i, update.arrived.get(i).0.sd)).collect();
        let mut is_solved = update.solve(epoch, state, prior);
        for _ in 0..REWEIGHINGS {
            for &(i, sd) in stated.iter().filter(|&&(i, _)| is_solved && update.used[i]) {
                // The residual after the update is R S⁻¹ v.
                let long = (update.arrived.get(i).0.sd.powi(2) * update.whitened.score(i) / sd).max(0.0);
                update.arrived.set_sd(i, sd * (long / knee).hypot(1.0).sqrt());
            }
            is_solved = update.solve(epoch, state, prior);
        }
        is_solved
    }
}
