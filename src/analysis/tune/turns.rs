//! Two steps take turns: the likelihood is maximised with the outliers and slips held, and then the
//! estimator finds those anew.

use super::Tuner;
use super::search::{LikelihoodOptimum, LikelihoodSearch};
use crate::base::error::Error;
use crate::estimator::{Decisions, Innovation, Log, Summary};

/// The sds beyond which a value has no more say, in each turn. The last holds for all later turns.
const CLIPS: [f64; 3] = [2.0, 2.0, 4.0];
const MAX_TURNS: usize = 12;
/// The turns end when no setting has moved by this many of its sds.
const STEADY: f64 = 0.3;
/// Rejections at this size cut the tails off a normal so little that an sd comes out 0.1 % too small.
const ALPHA: f64 = 1e-4;
/// What an outlier and a slip cost in −ln L: about half of their critical values.
const OUTLIER_COST: f64 = 7.6;
const SLIP_COST: f64 = 13.0;
/// The motion's noise is divided by this, at most so many times, to see whether it hides a slip.
const STIFFER: f64 = 10.0;
const MAX_STIFFENINGS: usize = 3;

pub(super) struct Turns<'a> {
    pub tuner: &'a Tuner,
    pub logs: Vec<&'a Log>,
}

/// What the tests made of each log.
#[derive(Default)]
pub(super) struct Held {
    decisions: Vec<Decisions>,
    pub summaries: Vec<Summary>,
}

pub(super) struct Outcome {
    pub optimum: LikelihoodOptimum,
    pub held: Held,
    pub is_steady: bool,
}

impl Held {
    fn has_an_attitude(&self) -> bool {
        self.decisions.iter().any(Decisions::have_an_attitude)
    }

    fn changes(&self) -> u64 {
        self.summaries.iter().map(|summary| summary.slips + summary.resets).sum()
    }
}

impl Outcome {
    /// −ln L with a price on each outlier and slip. Those take values out, so each sd counts against
    /// the `usual` ln sd of its column.
    fn cost(&self, usual: &[f64]) -> f64 {
        let units: f64 = self.optimum.innovations.iter().map(|innovation| usual[innovation.column]).sum();
        let outliers: u64 = self.held.summaries.iter().map(|summary| summary.outliers).sum();
        self.optimum.cost - units + OUTLIER_COST * outliers as f64 + SLIP_COST * self.held.changes() as f64
    }

    fn usual(&self, columns: usize) -> Vec<f64> {
        let mut sums = vec![(0.0, 0.0); columns];
        for &Innovation { column, sd, .. } in &self.optimum.innovations {
            sums[column] = (sums[column].0 + sd.ln(), sums[column].1 + 1.0);
        }
        sums.into_iter().map(|(sum, count)| sum / f64::max(count, 1.0)).collect()
    }
}

impl Turns<'_> {
    /// The decisions of the first turn: none, but for an IMU, which must first be aligned.
    pub(super) fn first(&self, start: &[f64]) -> Result<Held, Error> {
        if !self.tuner.setup.is_inertial() {
            return Ok(Held::default());
        }
        let cause = "the IMU does not align on this log with the stated noise, so there is nothing to tune from; the platform must move, and too much noise is a better start than too little";
        Some(self.decide(start)?).filter(Held::has_an_attitude).ok_or_else(|| Error::input(cause.into()))
    }

    /// The first turn takes everything for noise, so that a wrong start has no sound data rejected.
    /// But the motion's noise may then grow to swallow a slip, so it is also tried from below.
    pub(super) fn best(&self, start: Vec<f64>, held: Held) -> Result<Outcome, Error> {
        let mut best = self.settle(start, held)?;
        for _ in 0..MAX_STIFFENINGS {
            let settings = self.tuner.free.iter().zip(&best.optimum.values);
            let stiffer: Vec<f64> = settings
                .map(|(setting, value)| if setting.is_of_motion() { value / STIFFER } else { *value })
                .collect();
            let other = self.decide(&stiffer).ok().filter(|held| {
                held.changes() > best.held.changes() && held.has_an_attitude() == best.held.has_an_attitude()
            });
            let usual = best.usual(self.tuner.setup.columns().len());
            match other.and_then(|held| self.settle(stiffer, held).ok()) {
                Some(other) if other.cost(&usual) < best.cost(&usual) - 1.0 => best = other,
                _ => break,
            }
        }
        Ok(best)
    }

    pub(super) fn innovations(&self, values: &[f64], held: &Held) -> Option<Vec<Innovation>> {
        let (setup, mut innovations) = (self.tuner.setup_with(values).ok()?.with_window(0).ok()?, Vec::new());
        for (k, log) in self.logs.iter().enumerate() {
            log.innovations(&setup, held.decisions.get(k).unwrap_or(&Decisions::default()), &mut innovations);
        }
        Some(innovations)
    }

    fn decide(&self, values: &[f64]) -> Result<Held, Error> {
        let setup = self.tuner.setup_with(values)?.with_tests(ALPHA, 0.8)?;
        let (decisions, summaries) = self.logs.iter().map(|log| log.decide(&setup)).unzip();
        Ok(Held { decisions, summaries })
    }

    fn settle(&self, mut values: Vec<f64>, mut held: Held) -> Result<Outcome, Error> {
        let mut turn = 0;
        loop {
            let innovations = |values: &[f64]| self.innovations(values, &held);
            let optimum = LikelihoodSearch { innovations, clip_sds: CLIPS[turn.min(CLIPS.len() - 1)] }
                .maximise(&values);
            let optimum = optimum.ok_or_else(|| {
                Error::input("the log's likelihood overflows; is it for this model?".into())
            })?;
            let has_moved = |k: usize| {
                optimum.sds[k].is_some_and(|sd| (optimum.values[k] / values[k]).ln().abs() > STEADY * sd)
            };
            let is_steady = turn >= CLIPS.len() && !(0..values.len()).any(has_moved);
            if is_steady || turn == MAX_TURNS {
                return Ok(Outcome { optimum, held, is_steady });
            }
            let next = self.decide(&optimum.values)?;
            if held.has_an_attitude() && !next.has_an_attitude() {
                return Ok(Outcome { optimum, held, is_steady: false });
            }
            (held, turn) = (next, turn + 1);
            values = optimum.values;
        }
    }
}
