//! The `[inputs]` of a formula model: known values that hold from their row until the next.
//!
//! The values are part of the model's state, [`HeldValues`]. An input with a standard deviation also has a variable for
//! the error of its current value, which is drawn afresh with each new value. So that error counts once, however many
//! epochs the value holds for, and the equations that use the input share it with the equations of motion.
//!
//! The model's preprocessor, [`InputMonitor`], reports inputs that go stale. It also keeps time stamps that have only
//! inputs from counting in the slip window, which a fast input would otherwise fill.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::{FormulaState, FormulaSystem};
use crate::base::error::quoted;
use crate::model::{Epoch, InputNotices, Motion, Preprocessor, Row, StepKind, Variables};

/// When an input without a `max_age` is stale. The values are judgements.
struct StalenessOptions {
    /// The number of intervals between values that must have been seen first.
    min_intervals: u32,
    /// The input is stale once its value is this many times as old as its longest recent interval.
    max_age_factor: f64,
    /// The factor by which the longest interval is forgotten with each new value.
    decay: f64,
    /// The most that one pause can multiply the longest interval by, so that an outage does not hide the next.
    max_growth: f64,
    /// The time stamps with observations after which a start value is stale. The column may then be misspelt.
    max_stamps_at_start: u32,
}

const OPTIONS: StalenessOptions = StalenessOptions {
    min_intervals: 3,
    max_age_factor: 5.0,
    decay: 0.95,
    max_growth: 2.0,
    max_stamps_at_start: 20,
};

/// An entry of `[inputs]`.
#[derive(Debug)]
pub(super) struct Input {
    pub column: usize,
    /// The value before the first row, or NaN if there is none.
    pub start: f64,
    /// The index of the variable that holds the error of the current value, with that error's standard deviation.
    pub error: Option<(usize, f64)>,
    /// The seconds after which a value is stale, if the file states them. Zero means never.
    pub max_age: Option<f64>,
}

/// The current value of each input.
#[derive(Debug, Default, Serialize, Deserialize)]
pub(super) struct HeldValues {
    /// The names of the inputs, by which the values pass to a changed model.
    names: Arc<[String]>,
    /// The values. NaN stands for an input that has had none.
    pub values: Vec<f64>,
}

impl Clone for HeldValues {
    fn clone(&self) -> Self {
        Self { names: self.names.clone(), values: self.values.clone() }
    }

    /// Reuses the allocation, because the state is copied several times in each epoch.
    fn clone_from(&mut self, other: &Self) {
        if !Arc::ptr_eq(&self.names, &other.names) {
            self.names = other.names.clone();
        }
        self.values.clone_from(&other.values);
    }
}

impl HeldValues {
    pub(super) fn is_empty(&self) -> bool {
        self.values.is_empty()
    }
}

impl Input {
    /// Returns the last value that the input has among the rows of an epoch.
    ///
    /// A batch adjustment passes all its rows as one epoch. Only those of the first time count then, so that a later
    /// value is never used for an earlier row.
    pub(super) fn value_in(&self, rows: &[Row]) -> Option<f64> {
        let time = rows.first()?.time();
        rows.iter().take_while(|row| row.time() == time).filter_map(|row| row.get(self.column)).last()
    }
}

impl FormulaSystem {
    fn input_name(&self, input: &Input) -> &str {
        self.schema.columns()[input.column].name()
    }

    /// Returns the values with which a stream starts. An input keeps its value in `earlier` if it has one there.
    pub(super) fn starting_inputs(&self, earlier: &HeldValues) -> HeldValues {
        let value = |input: &Input| {
            let mut known = earlier.names.iter().zip(&earlier.values);
            known
                .find(|(name, value)| *name == self.input_name(input) && !value.is_nan())
                .map_or(input.start, |it| *it.1)
        };
        HeldValues {
            names: self.inputs.iter().map(|input| self.input_name(input).into()).collect(),
            values: self.inputs.iter().map(value).collect(),
        }
    }

    /// Replaces the `values` of the inputs by those in `rows`.
    pub(super) fn hold_inputs(&self, values: &mut [f64], rows: &[Row]) {
        for (input, held) in self.inputs.iter().zip(values) {
            *held = input.value_in(rows).unwrap_or(*held);
        }
    }

    /// Gives each input that has a new value in `rows` an error that is independent of the past.
    pub(super) fn renew_input_errors(&self, variables: &mut Variables, rows: &[Row], motion: &mut Motion) {
        for input in &self.inputs {
            if let Some((index, sd)) = input.error.filter(|_| input.value_in(rows).is_some()) {
                variables.values_mut()[index] = 0.0;
                motion.transition(index, &[]);
                motion.noise(sd * sd, &[(index, 1.0)]);
            }
        }
    }

    /// Returns the reason for refusing a value that needs the input at this position before its first value.
    pub(super) fn needs_absent_input(&self, position: usize) -> String {
        format!(
            "it needs the input {}, which has had no value yet (supply that column from this time on, or give the input a `start`)",
            quoted(self.input_name(&self.inputs[position]))
        )
    }
}

/// Watches when the values of one stream's inputs arrive.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub(crate) struct InputMonitor {
    inputs: Vec<InputActivity>,
    /// The number of time stamps with observations so far.
    observed_stamps: u32,
}

/// The recent timing of one input.
#[derive(Debug, Clone, Copy, Default, Serialize, Deserialize)]
struct InputActivity {
    has_had_value: bool,
    /// The seconds since the latest value, or since the start of the stream.
    age: f64,
    /// The longest recent interval between two values, in seconds.
    longest_interval: f64,
    intervals: u32,
    is_stale: bool,
}

impl InputActivity {
    /// Returns whether the current value of `input` is too old, after this number of time stamps with observations.
    fn is_too_old(&self, input: &Input, observed_stamps: u32) -> bool {
        match input.max_age {
            // Without any value, the observations are refused with a message of their own.
            _ if !self.has_had_value && input.start.is_nan() => false,
            Some(seconds) => seconds > 0.0 && rounded(self.age) > seconds,
            None if !self.has_had_value => observed_stamps >= OPTIONS.max_stamps_at_start,
            None => {
                self.intervals >= OPTIONS.min_intervals
                    && rounded(self.age) > rounded(OPTIONS.max_age_factor * self.longest_interval)
            }
        }
    }

    fn note_value(&mut self) {
        if self.has_had_value && self.age > 0.0 {
            let is_learnt = self.intervals >= OPTIONS.min_intervals;
            let interval =
                if is_learnt { self.age.min(OPTIONS.max_growth * self.longest_interval) } else { self.age };
            self.longest_interval = interval.max(OPTIONS.decay * self.longest_interval);
            self.intervals = self.intervals.saturating_add(1);
        }
        (self.has_had_value, self.age, self.is_stale) = (true, 0.0, false);
    }
}

/// Rounds seconds to microseconds, so that the rounding errors of time stamps affect no comparison or message.
fn rounded(seconds: f64) -> f64 {
    (seconds * 1e6).round() / 1e6
}

impl Preprocessor<FormulaSystem> for InputMonitor {
    type Sample = ();

    fn process(
        &mut self,
        system: &FormulaSystem,
        stamp: &Epoch<'_>,
        notices: &mut InputNotices,
    ) -> ((), StepKind) {
        let has_observation = |row: &Row| (0..system.observed.len()).any(|column| row.get(column).is_some());
        let is_observed = stamp.rows().iter().any(has_observation);
        self.observed_stamps = self.observed_stamps.saturating_add(u32::from(is_observed));
        self.inputs.resize(system.inputs.len(), InputActivity::default());
        for (input, activity) in system.inputs.iter().zip(&mut self.inputs) {
            activity.age += stamp.dt();
            let (name, age) = (system.input_name(input), rounded(activity.age));
            if input.value_in(stamp.rows()).is_some() {
                if activity.is_stale {
                    notices.gap(name, format!("the input {name} has a new value after {age} s"));
                }
                activity.note_value();
            } else if !activity.is_stale && activity.is_too_old(input, self.observed_stamps) {
                activity.is_stale = true;
                let held = if activity.has_had_value { "last value" } else { "`start`" };
                notices.silent(name, format!("the input {name} is stale: it has had no value for {age} s, and its {held} is still in use"));
            }
        }
        ((), if is_observed { StepKind::Measurement } else { StepKind::Covariance })
    }

    fn integrate(_: &FormulaSystem, _: &mut FormulaState, _: &mut Variables, (): &()) {}
}
