//! Keeps tuning from making an inertial model drift further in outages of the fixes.
//!
//! The likelihood rewards the prediction from one fix to the next. Errors that last for seconds hardly show in that, so
//! its maximum may have less noise than an outage needs. This check withholds the fixes of the log itself for a while,
//! again and again, and measures how far the first fix after each outage lies from the prediction.

use super::alternation::Alternation;
use crate::base::error::Error;
use crate::estimator::{EstimatorConfig, TuningLog};
use crate::model::{has_fix_columns, withhold_receiver_values};

/// The length of an outage: that of a short tunnel, and the usual one in tests of consumer IMUs.
pub(crate) const OUTAGE_SECONDS: f64 = 15.0;
/// The time from the start of one outage to that of the next, which leaves the filter time to recover.
const PERIOD_SECONDS: f64 = 3.0 * OUTAGE_SECONDS;
/// The number of runs, whose outages are shifted evenly. The errors have heavy tails, so with fewer outages some settings
/// would pass by chance.
const RUNS: usize = 9;

/// An error that is larger by less than this factor counts as equal. The value is a judgement. Without such a margin,
/// chance can rule out even the true settings of a simulated log.
const CHANCE_FACTOR: f64 = 1.03;

/// The squared horizontal error at the end of each outage, in m². It is `None` if the model was not aligned before the
/// outage, or had no position after it.
type OutageErrors = Vec<Option<f64>>;

/// Runs the estimator over `log` with the outages of one of the [`RUNS`].
fn errors_of_run(log: &TuningLog<'_>, config: &EstimatorConfig, run: usize) -> OutageErrors {
    let first_start = OUTAGE_SECONDS + PERIOD_SECONDS * run as f64 / RUNS as f64;
    let is_outage =
        |elapsed: f64| elapsed >= first_start && (elapsed - first_start) % PERIOD_SECONDS < OUTAGE_SECONDS;
    let (mut errors, mut was_aligned, mut pending) = (Vec::new(), false, None);
    log.run_edited(
        config,
        |elapsed, row| _ = is_outage(elapsed) && withhold_receiver_values(row),
        |elapsed, record| {
            if is_outage(elapsed) {
                pending.get_or_insert(was_aligned);
                return;
            }
            was_aligned = record.value("yaw").is_some();
            let residual = |id: &str| Some(record.observations().iter().find(|it| &*it.id == id)?.residual);
            if let Some((north, east)) = residual("north").zip(residual("east"))
                && let Some(counts) = pending.take()
            {
                errors.push(
                    north.zip(east).filter(|_| counts).map(|(north, east)| north * north + east * east),
                );
            }
        },
    );
    errors
}

/// The result of the check.
pub(super) struct OutageCheck {
    /// The settings that passed.
    pub values: Vec<f64>,
    /// The RMS error at the ends of the outages with the start values, and with `values`, in metres.
    pub errors: [f64; 2],
}

impl Alternation<'_> {
    fn outage_errors(&self, values: &[f64]) -> Result<Vec<OutageErrors>, Error> {
        let setup = self.tuner.setup_with(values)?;
        let runs = Vec::from_iter(self.logs.iter().flat_map(|log| (0..RUNS).map(move |run| (log, run))));
        Ok(self.tuner.threads.map(&runs, |&(log, run)| errors_of_run(log, &setup.config, run)))
    }

    /// Returns the first of these settings that drifts no further than the `start` values: the `tuned` ones; those
    /// without any lowered setting but the fixes'; those without any lowered setting; and the start values. Returns
    /// `None` if the model or the log cannot be tested in this way.
    pub(super) fn check_outages(&self, start: &[f64], tuned: &[f64]) -> Result<Option<OutageCheck>, Error> {
        let setup = &self.tuner.setup;
        if !(setup.has_control_input() && has_fix_columns(setup.columns())) || tuned == start {
            return Ok(None);
        }
        let before = self.outage_errors(start)?;
        let count = before.iter().flatten().flatten().count();
        if count == 0 {
            return Ok(None);
        }
        // Only the outages that the start values bridge are compared. To bridge one of them no longer is a failure.
        let rms = |runs: &[OutageErrors]| {
            let of_run = |(before, own): (&OutageErrors, &OutageErrors)| {
                let counted = (0..before.len()).filter(|&k| before[k].is_some());
                counted.map(|k| own.get(k).copied().flatten().unwrap_or(f64::INFINITY)).sum::<f64>()
            };
            (before.iter().zip(runs).map(of_run).sum::<f64>() / count as f64).sqrt()
        };
        let not_lowered = |spares_fixes: bool| {
            let may_fall = |path: &[String]| spares_fixes && path[0] == "fixes";
            let settings = self.tuner.free_settings().enumerate();
            Vec::from_iter(
                settings.map(|(k, it)| if may_fall(&it.path) { tuned[k] } else { tuned[k].max(start[k]) }),
            )
        };
        let mut candidates = vec![tuned.to_vec(), not_lowered(true), not_lowered(false)];
        candidates.dedup();
        let at_start = rms(&before);
        for values in candidates {
            let error = rms(&self.outage_errors(&values)?);
            if error <= CHANCE_FACTOR * at_start {
                return Ok(Some(OutageCheck { values, errors: [at_start, error] }));
            }
        }
        Ok(Some(OutageCheck { values: start.to_vec(), errors: [at_start; 2] }))
    }
}
