//! Alternates between estimating the noise and finding the outliers and slips of a log.
//!
//! Each depends on the other: the tests need the noise, and faults would inflate the estimated noise. So each
//! round first maximises the likelihood with the tests' decisions held fixed, which makes it a smooth function
//! of the settings. The estimator then runs with the new settings, and decides anew.
//!
//! A *slip* is a lasting jump in a parameter, or a lasting bias in an observation.

use super::Tuner;
use super::search::{LikelihoodOptimum, LikelihoodSearch};
use crate::base::error::Error;
use crate::estimator::{Innovation, TuningDecisions, TuningLog};
use crate::record::Summary;

/// The thresholds of the alternation. Those without a stated origin are choices of this implementation.
struct AlternationOptions {
    /// For the first rounds, the size of an innovation in standard deviations, above 1, beyond which it gains no
    /// influence. The last entry holds for all later rounds, and the alternation cannot end before it applies.
    clip_sds: [f64; 3],
    /// The number of times that the decisions are made anew; at least the length of `clip_sds`.
    max_rounds: usize,
    /// The alternation ends when no setting has moved by more than this many of its standard deviations; above 0.
    max_settled_change_sds: f64,
    /// The false-alarm probability of the tests, from 0 to 1. Rejections at this level cut so little off the
    /// tails of a normal distribution that a standard deviation comes out only 0.1 % too small.
    alpha: f64,
    /// The power of the tests, from `alpha` to 1; the customary value.
    power: f64,
    /// What an outlier adds to −ln L when two outcomes are compared: about half of its test's critical value.
    outlier_cost: f64,
    /// What a slip or a reset adds to −ln L: about half of the slip test's critical value.
    slip_cost: f64,
    /// The factor, above 1, by which a restart divides the process noise, to see whether that hides a slip.
    restart_noise_divisor: f64,
    /// The number of such restarts.
    max_restarts: usize,
    /// The gain in ln L, at least 0, that a restart must bring to be preferred.
    min_restart_gain: f64,
}

impl AlternationOptions {
    const DEFAULT: Self = Self {
        clip_sds: [2.0, 2.0, 4.0],
        max_rounds: 12,
        max_settled_change_sds: 0.3,
        alpha: 1e-4,
        power: 0.8,
        outlier_cost: 7.6,
        slip_cost: 13.0,
        restart_noise_divisor: 10.0,
        max_restarts: 3,
        min_restart_gain: 1.0,
    };
}

/// A tuner with the epochs of each stream. Its methods take one value for each free setting of the tuner.
pub(super) struct Alternation<'a> {
    pub tuner: &'a Tuner,
    pub logs: Vec<TuningLog<'a>>,
}

/// What the tests decided for each stream. The default decides nothing, so that every value is used.
#[derive(Default)]
pub(super) struct StreamDecisions {
    by_stream: Vec<TuningDecisions>,
    pub summaries: Vec<Summary>,
}

/// The settings at which an alternation ended.
pub(super) struct AlternationOutcome {
    pub optimum: LikelihoodOptimum,
    /// The decisions under which `optimum` was found.
    pub decisions: StreamDecisions,
    /// Whether the settings had stopped changing.
    pub is_settled: bool,
}

impl StreamDecisions {
    /// Whether the model's alignment, such as the search for an IMU's heading, succeeded in any stream.
    fn include_alignment(&self) -> bool {
        self.by_stream.iter().any(TuningDecisions::include_alignment)
    }

    fn slips_and_resets(&self) -> u64 {
        self.summaries.iter().map(|summary| summary.slips + summary.resets).sum()
    }
}

impl AlternationOutcome {
    /// Returns −ln L with a penalty for each outlier, slip and reset, by which outcomes can be compared.
    ///
    /// Outcomes differ in their number of innovations, so −ln L alone would depend on the units. Each
    /// innovation's ln σ is therefore taken relative to the entry of `reference_log_sds` for its column.
    fn penalised_cost(&self, reference_log_sds: &[f64]) -> f64 {
        let options = AlternationOptions::DEFAULT;
        let reference: f64 = self.optimum.innovations.iter().map(|it| reference_log_sds[it.column]).sum();
        let outliers: u64 = self.decisions.summaries.iter().map(|summary| summary.outliers).sum();
        self.optimum.cost - reference
            + options.outlier_cost * outliers as f64
            + options.slip_cost * self.decisions.slips_and_resets() as f64
    }

    /// Returns the mean of ln σ over the innovations of each column.
    fn mean_log_sds(&self, columns: usize) -> Vec<f64> {
        let mut sums = vec![0.0; columns];
        let mut counts = vec![0_usize; columns];
        for &Innovation { column, sd, .. } in &self.optimum.innovations {
            sums[column] += sd.ln();
            counts[column] += 1;
        }
        sums.into_iter().zip(counts).map(|(sum, count)| sum / count.max(1) as f64).collect()
    }
}

impl Alternation<'_> {
    /// Returns the decisions for the first round. There are none, so that poor start values get no sound data
    /// rejected, unless the model must be aligned before its innovations mean anything.
    pub(super) fn first_decisions(&self, start: &[f64]) -> Result<StreamDecisions, Error> {
        let system = self.tuner.setup.system();
        let Some(alignment) = system.alignment() else { return Ok(StreamDecisions::default()) };
        let decisions = self.decide(start)?;
        if !decisions.include_alignment() {
            return Err(Error::input(format!(
                "the {} does not align on this log with the stated noise, so there is nothing to tune from; the platform must move, and too much noise is a better start than too little",
                alignment.subject()
            )));
        }
        Ok(decisions)
    }

    /// Alternates from `start`, and returns the best outcome.
    ///
    /// The first round treats every fault as noise, so the process noise may grow until it absorbs a slip, which
    /// is then never found. The alternation is therefore restarted with less process noise, for as long as that
    /// reveals more slips and lowers the penalised cost.
    pub(super) fn best(
        &self,
        start: Vec<f64>,
        decisions: StreamDecisions,
    ) -> Result<AlternationOutcome, Error> {
        let options = AlternationOptions::DEFAULT;
        let mut best = self.alternate(start, decisions)?;
        for _ in 0..options.max_restarts {
            let mut restart = best.optimum.values.clone();
            for (setting, value) in self.tuner.free_settings().zip(&mut restart) {
                if setting.is_process_noise {
                    *value /= options.restart_noise_divisor;
                }
            }
            let Ok(decisions) = self.decide(&restart) else { break };
            if decisions.slips_and_resets() <= best.decisions.slips_and_resets()
                || decisions.include_alignment() != best.decisions.include_alignment()
            {
                break;
            }
            let Ok(other) = self.alternate(restart, decisions) else { break };
            let reference = best.mean_log_sds(self.tuner.setup.columns().len());
            if other.penalised_cost(&reference) >= best.penalised_cost(&reference) - options.min_restart_gain
            {
                break;
            }
            best = other;
        }
        Ok(best)
    }

    /// Runs the filter over all streams with `decisions` held fixed. Returns `None` if the model refuses `values`.
    pub(super) fn innovations(&self, values: &[f64], decisions: &StreamDecisions) -> Option<Vec<Innovation>> {
        let setup = self.tuner.setup_with(values).ok()?.with_window(0).ok()?;
        let undecided = TuningDecisions::default();
        let mut innovations = Vec::new();
        for (k, log) in self.logs.iter().enumerate() {
            log.innovations(
                &setup.config,
                decisions.by_stream.get(k).unwrap_or(&undecided),
                &mut innovations,
            );
        }
        Some(innovations)
    }

    /// Runs the whole estimator, with its tests, over all streams.
    fn decide(&self, values: &[f64]) -> Result<StreamDecisions, Error> {
        let options = AlternationOptions::DEFAULT;
        let setup = self.tuner.setup_with(values)?.with_tests(options.alpha, options.power)?;
        let (by_stream, summaries) = self.logs.iter().map(|log| log.decide(&setup.config)).unzip();
        Ok(StreamDecisions { by_stream, summaries })
    }

    /// Alternates between maximising and deciding, until the settings stop changing.
    fn alternate(
        &self,
        mut values: Vec<f64>,
        mut decisions: StreamDecisions,
    ) -> Result<AlternationOutcome, Error> {
        let options = AlternationOptions::DEFAULT;
        let mut round = 0;
        loop {
            let search = LikelihoodSearch {
                innovations: |values: &[f64]| self.innovations(values, &decisions),
                clip_sds: options.clip_sds[round.min(options.clip_sds.len() - 1)],
            };
            let Some(optimum) = search.maximise(&values) else {
                return Err(Error::input("the log's likelihood overflows; is it for this model?".into()));
            };
            let has_moved = |k: usize| {
                let change = (optimum.values[k] / values[k]).ln().abs();
                optimum.sds[k].is_some_and(|sd| change > options.max_settled_change_sds * sd)
            };
            let is_settled = round >= options.clip_sds.len() && !(0..values.len()).any(has_moved);
            if is_settled || round == options.max_rounds {
                return Ok(AlternationOutcome { optimum, decisions, is_settled });
            }
            let next = self.decide(&optimum.values)?;
            // If the model no longer aligns under the new settings, a further round would have no innovations.
            if decisions.include_alignment() && !next.include_alignment() {
                return Ok(AlternationOutcome { optimum, decisions, is_settled: false });
            }
            decisions = next;
            values = optimum.values;
            round += 1;
        }
    }
}
