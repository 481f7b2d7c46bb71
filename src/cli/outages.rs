//! Implements `replay --outage`, which withholds a receiver's rows from the estimator for chosen times.
//!
//! The states then show how the estimate drifts without fixes, and `reference` measures that drift.

use std::sync::OnceLock;
use std::sync::atomic::{AtomicBool, Ordering};

use super::flag_values::OutageArg;
use crate::model::{has_fix_columns, withhold_receiver_values};
use crate::{Error, Input, Setup, Time};

/// The times at which fixes are withheld.
#[derive(Debug)]
pub struct OutageSchedule {
    outages: Vec<OutageArg>,
    /// The seconds after which each outage repeats, if it does.
    period: Option<f64>,
    /// Whether a row that has lost its values still asks for a prediction. With an IMU, its rows do that.
    keeps_empty_rows: bool,
    /// The time of the log's first row, from which relative outages count.
    log_start: OnceLock<Time>,
    has_withheld: AtomicBool,
}

impl OutageSchedule {
    /// Checks the values of `--outage` and `--outage-every` against each other and against the model.
    pub fn new(outages: Vec<OutageArg>, period: Option<f64>, setup: &Setup) -> Result<Self, Error> {
        if !outages.is_empty() && !has_fix_columns(setup.columns()) {
            return Err(Error::input(
                "--outage withholds fixes, so it needs a model of kind gnss or ins".into(),
            ));
        }
        if period.is_some_and(|period| {
            !period.is_finite() || outages.iter().any(|outage| outage.seconds >= period)
        }) {
            return Err(Error::input("--outage-every must be longer than each --outage".into()));
        }
        let keeps_empty_rows = !setup.has_control_input();
        Ok(Self {
            outages,
            period,
            keeps_empty_rows,
            log_start: OnceLock::new(),
            has_withheld: AtomicBool::new(false),
        })
    }

    pub fn is_empty(&self) -> bool {
        self.outages.is_empty()
    }

    /// Returns the position among the flags and the repetition of the outage that `time` lies in, if it lies
    /// in one.
    pub fn outage_at(&self, time: Time) -> Option<(usize, u64)> {
        self.outages.iter().enumerate().find_map(|(position, outage)| {
            let elapsed = match outage.is_relative {
                true => time.since(*self.log_start.get()?)? - outage.start.seconds(),
                false => time.since(outage.start)?,
            };
            // A row at exactly the start or the end must not change sides by rounding.
            let elapsed = elapsed + 1e-7;
            let (repetition, within) =
                self.period.map_or((0.0, elapsed), |period| ((elapsed / period).floor(), elapsed % period));
            (elapsed >= 0.0 && within < outage.seconds).then_some((position, repetition as u64))
        })
    }

    /// Removes the receiver's values from those rows among `inputs` that lie in an outage.
    pub fn withhold(&self, inputs: &mut Vec<Input>) {
        if self.is_empty() {
            return;
        }
        let mut last_emptied = None;
        inputs.retain_mut(|input| {
            let Input::Row(row) = input else { return true };
            let Some(time) = row.time() else { return true };
            self.log_start.get_or_init(|| time);
            if self.outage_at(time).is_none() || !withhold_receiver_values(row) {
                return true;
            }
            self.has_withheld.store(true, Ordering::Relaxed);
            let place = Some((time, row.stream.clone()));
            row.filled_columns().next().is_some()
                || (self.keeps_empty_rows && std::mem::replace(&mut last_emptied, place.clone()) != place)
        });
    }

    /// Returns whether a receiver's value has been withheld so far.
    pub fn has_withheld(&self) -> bool {
        self.has_withheld.load(Ordering::Relaxed)
    }

    /// Warns if outages were asked for, but no fix lay in any of them.
    pub fn warn_if_unused(&self) {
        if !self.is_empty() && !self.has_withheld() {
            let start =
                self.log_start.get().map(|start| format!("; the log starts at {start}")).unwrap_or_default();
            tracing::warn!(
                "--outage withheld no fix{start}. Give times as the log has them, or seconds from its start, as in +60..+75"
            );
        }
    }
}
