//! Alternates between estimating the noise and finding the outliers and slips of a log.
//!
//! Each depends on the other: the tests need the noise, and faults would inflate the estimated noise. So each
//! round first maximises the likelihood with the tests' decisions held fixed, which makes it a smooth function
//! of the settings. The estimator then runs with the new settings, and decides anew. Only the last round
//! needs the exact maximum, so the others stop near it.
//!
//! A *slip* is a lasting jump in a parameter, or a lasting bias in an observation.

use super::restraint::{RestrainedSetting, collapsed_settings, restrain};
use super::score::PredictionScores;
use super::search::{LikelihoodOptimum, LikelihoodSearch, SearchMemory, SearchProgress};
use super::{SettingOutcome, Tuner};
use crate::base::error::Error;
use crate::estimator::{Innovation, TuningDecisions, TuningLog};
use crate::model::NoisePurpose;
use crate::record::Summary;

/// The thresholds of the alternation. Those without a stated origin are choices of this implementation.
struct AlternationOptions {
    /// For the first rounds, the size of an innovation in standard deviations, above 1, beyond which it gains no
    /// influence. The last entry holds for all later rounds, and the alternation cannot end before it applies.
    clip_sds: [f64; 3],
    /// The number of times that the decisions are made anew; at least the length of `clip_sds`.
    max_rounds: usize,
    /// The alternation ends when no setting has moved by more than this many of its standard deviations, or when
    /// ln L has risen by less in a round than a move of that size in every setting would give. It must be positive.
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
    /// A restart that finds no more slips is given up once every setting is back within this many standard
    /// deviations of the earlier result; above 0.
    max_rejoined_distance_sds: f64,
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
        max_rejoined_distance_sds: 2.0,
    };
}

/// A tuner with the epochs of each stream. Its methods take one value for each free setting of the tuner.
pub(super) struct Alternation<'a> {
    pub tuner: &'a Tuner,
    pub logs: Vec<TuningLog<'a>>,
    /// The lowest value of each free setting.
    pub floors: Vec<f64>,
    /// The free settings that stay at their start values, each with the reason.
    pub kept: Vec<(usize, SettingOutcome)>,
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

/// Returns whether any of the `values` is more than `max_sds` of its standard deviations from its `reference`.
fn has_moved(values: &[f64], reference: &[f64], sds: &[Option<f64>], max_sds: f64) -> bool {
    (0..values.len()).any(|k| sds[k].is_some_and(|sd| (values[k] / reference[k]).ln().abs() > max_sds * sd))
}

/// Returns whether a round that began at `start` has changed so little that the alternation may end.
fn has_settled(start: &[f64], SearchProgress { values, sds, gain }: SearchProgress<'_>) -> bool {
    let max_sds = AlternationOptions::DEFAULT.max_settled_change_sds;
    // Among many settings, some always move when a few decisions change, so their joint change counts too.
    let max_gain = sds.iter().flatten().count() as f64 * max_sds * max_sds / 2.0;
    gain <= max_gain || !has_moved(values, start, sds, max_sds)
}

fn overflow() -> Error {
    Error::input("the log's likelihood overflows; is it for this model?".into())
}

impl AlternationOutcome {
    /// Returns whether a restart has come back to the `earlier` outcome, and so has revealed nothing.
    fn has_rejoined(&self, earlier: &Self) -> bool {
        let LikelihoodOptimum { values, sds, .. } = &earlier.optimum;
        let max_sds = AlternationOptions::DEFAULT.max_rejoined_distance_sds;
        self.decisions.slips_and_resets() <= earlier.decisions.slips_and_resets()
            && !has_moved(&self.optimum.values, values, sds, max_sds)
    }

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

    /// Estimates the settings from `start`, and returns the outcome with the settings that were restrained.
    ///
    /// A collapse spoils the decisions too, so the alternation begins again without the settings that collapsed.
    pub(super) fn estimate(
        &mut self,
        start: &[f64],
        first_decisions: StreamDecisions,
    ) -> Result<(AlternationOutcome, Vec<RestrainedSetting>), Error> {
        let settings = Vec::from_iter(self.tuner.free_settings());
        let mut best = self.best(start.to_vec(), first_decisions)?;
        loop {
            let collapsed = collapsed_settings(&best.optimum, &self.floors, |k| settings[k].is_process_noise);
            if collapsed.is_empty() {
                break;
            }
            self.kept.extend(collapsed.into_iter().map(|index| (index, SettingOutcome::Collapsed)));
            best = self.best(start.to_vec(), self.first_decisions(start)?)?;
        }
        let AlternationOutcome { mut optimum, decisions, is_settled } = best;
        let is_settled = is_settled && optimum.is_converged;
        let search = self.search(&decisions, AlternationOptions::DEFAULT.max_rounds);
        // An alternation that ended early has used another loss.
        if !is_settled {
            optimum.cost = search.cost(&optimum.values);
        }
        let (optimum, mut restrained) = restrain(search, optimum, start).ok_or_else(overflow)?;
        restrained.extend(self.kept.iter().map(|&(index, outcome)| RestrainedSetting {
            index,
            outcome,
            relative_sd: f64::INFINITY,
        }));
        Ok((AlternationOutcome { optimum, decisions, is_settled }, restrained))
    }

    /// Returns by how much the complete estimator predicts the log better with `values` than with `start`, as the
    /// mean gain in the score of a value.
    pub(super) fn prediction_gain(&self, start: &[f64], values: &[f64]) -> Result<f64, Error> {
        let setups = [self.tuner.setup_with(start)?, self.tuner.setup_with(values)?];
        let (mut total_gain, mut total_count) = (0.0, 0);
        for log in &self.logs {
            let scores = self.tuner.threads.map(&setups, |setup| PredictionScores::of(log, &setup.config));
            let (gain, count) = scores[1].gain_over(&scores[0]);
            total_gain += gain;
            total_count += count;
        }
        Ok(total_gain / total_count.max(1) as f64)
    }

    /// Alternates from `start`, and returns the best outcome.
    ///
    /// The first round treats every fault as noise, so the process noise may grow until it absorbs a slip, which
    /// is then never found. The alternation is therefore restarted from the decisions under less process noise, for
    /// as long as that reveals more slips and lowers the penalised cost.
    fn best(&self, start: Vec<f64>, decisions: StreamDecisions) -> Result<AlternationOutcome, Error> {
        let options = AlternationOptions::DEFAULT;
        let mut best = self.alternate(start, decisions, None)?;
        for _ in 0..options.max_restarts {
            let mut restart = best.optimum.values.clone();
            for (k, setting) in self.tuner.free_settings().enumerate() {
                if setting.is_process_noise && best.optimum.sds[k].is_some() {
                    restart[k] = (restart[k] / options.restart_noise_divisor).max(self.floors[k]);
                }
            }
            let Ok(decisions) = self.decide(&restart) else { break };
            if decisions.slips_and_resets() <= best.decisions.slips_and_resets()
                || decisions.include_alignment() != best.decisions.include_alignment()
            {
                break;
            }
            // Only the decisions need the low noise, so the search begins wherever the log is likelier under them.
            let [low, high] = [&restart, &best.optimum.values].map(|it| self.search(&decisions, 0).cost(it));
            let start = if high < low { best.optimum.values.clone() } else { restart };
            let Ok(other) = self.alternate(start, decisions, Some(&best)) else { break };
            if other.has_rejoined(&best) {
                break;
            }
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
        let mut setup = self.tuner.setup_with(values).ok()?.with_window(0).ok()?;
        setup.config.system = setup.stated_system(NoisePurpose::Tuning);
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
    pub(super) fn decide(&self, values: &[f64]) -> Result<StreamDecisions, Error> {
        let options = AlternationOptions::DEFAULT;
        let setup = self.tuner.setup_with(values)?.with_tests(options.alpha, options.power)?;
        let (by_stream, summaries) = self.logs.iter().map(|log| log.decide(&setup.config)).unzip();
        Ok(StreamDecisions { by_stream, summaries })
    }

    /// Returns the search of one round, counted from zero.
    fn search(
        &self,
        decisions: &StreamDecisions,
        round: usize,
    ) -> LikelihoodSearch<'_, impl Fn(&[f64]) -> Option<Vec<Innovation>> + Sync> {
        let clip_sds = AlternationOptions::DEFAULT.clip_sds;
        LikelihoodSearch {
            innovations: move |values: &[f64]| self.innovations(values, decisions),
            clip_sds: clip_sds[round.min(clip_sds.len() - 1)],
            // A noise that the first round left too small would make slips of sound data in all later rounds.
            always_probes: round == 0,
            floors: &self.floors,
            held: self.kept.iter().map(|&(index, _)| index).collect(),
            threads: self.tuner.threads,
        }
    }

    /// Alternates between maximising and deciding, until the settings stop changing. A restart also ends when it
    /// has rejoined the `earlier` outcome.
    fn alternate(
        &self,
        mut values: Vec<f64>,
        mut decisions: StreamDecisions,
        earlier: Option<&AlternationOutcome>,
    ) -> Result<AlternationOutcome, Error> {
        let options = AlternationOptions::DEFAULT;
        let (mut round, mut memory) = (0, SearchMemory::default());
        loop {
            let settles = |progress: SearchProgress<'_>| {
                round >= options.clip_sds.len() && has_settled(&values, progress)
            };
            let is_last = round == options.max_rounds;
            let optimum = self
                .search(&decisions, round)
                .maximise(&values, &mut memory, |progress| !is_last && !settles(progress))
                .ok_or_else(overflow)?;
            let is_settled = settles(optimum.progress());
            if is_settled || is_last {
                return Ok(AlternationOutcome { optimum, decisions, is_settled });
            }
            let next = self.decide(&optimum.values)?;
            // If the model no longer aligns under the new settings, a further round would have no innovations.
            if decisions.include_alignment() && !next.include_alignment() {
                let optimum = self
                    .search(&decisions, round)
                    .maximise(&optimum.values, &mut memory, |_| false)
                    .ok_or_else(overflow)?;
                return Ok(AlternationOutcome { optimum, decisions, is_settled: false });
            }
            let outcome = AlternationOutcome { optimum, decisions: next, is_settled: false };
            if earlier.is_some_and(|earlier| outcome.has_rejoined(earlier)) {
                return Ok(outcome);
            }
            (values, decisions) = (outcome.optimum.values, outcome.decisions);
            round += 1;
        }
    }
}
