//! Decides which time stamps are epochs when the model has a high-rate control input, and collects the control
//! samples from one epoch to the next. The scheduler is the first stage of the estimator.
//!
//! An *epoch* is a time stamp at which the filter runs. The model's preprocessor gives each time stamp a kind:
//! `Measurement` is a *major* epoch, `Covariance` is a *minor* epoch, and `Propagate` is no epoch. The *window* is
//! the log of recent epochs that is searched for lasting faults, and its length counts only major epochs.

use super::context::EpochContext;
use crate::model::{DynControl, Epoch, InputNotices, Opaque, Row, StepKind};

/// After this many time stamps without a major epoch, the next is major whatever it holds. Minor epochs do
/// not count towards the length of the window, so this bounds the window's memory.
const MAX_STAMPS_BETWEEN_MAJOR_EPOCHS: u32 = 1024;

/// The control samples between the previous epoch and this one.
#[derive(Debug)]
pub(crate) struct ControlInput {
    /// The list of the preprocessor's samples, one for each time stamp. Only the model knows their type.
    pub samples: Opaque,
    /// The seconds that each sample covers.
    pub durations: Vec<f64>,
}

impl Clone for ControlInput {
    fn clone(&self) -> Self {
        Self { samples: self.samples.clone(), durations: self.durations.clone() }
    }

    fn clone_from(&mut self, other: &Self) {
        self.samples.clone_from(&other.samples);
        self.durations.clone_from(&other.durations);
    }
}

impl ControlInput {
    pub(super) fn len(&self) -> usize {
        self.durations.len()
    }
}

/// Runs the model's preprocessor on every time stamp of one stream.
#[derive(Debug, Clone)]
pub(crate) struct EpochScheduler {
    /// The model's preprocessor for this stream, with its type erased.
    pub preprocessor: Opaque,
    /// The samples since the last epoch or, if the latest time stamp was an epoch, those that led to it.
    pub input: ControlInput,
    /// The kind of the latest time stamp.
    pub kind: StepKind,
    /// The number of time stamps since the last major epoch.
    pub stamps_since_major: u32,
    /// The faults that the preprocessor found at the latest time stamp.
    pub notices: InputNotices,
}

impl EpochScheduler {
    /// Creates a scheduler for which the first time stamp is a major epoch.
    pub(crate) fn new(control: &dyn DynControl) -> Self {
        Self {
            preprocessor: control.new_preprocessor(),
            input: ControlInput { samples: control.new_samples(), durations: Vec::new() },
            kind: StepKind::Measurement,
            stamps_since_major: MAX_STAMPS_BETWEEN_MAJOR_EPOCHS,
            notices: InputNotices::default(),
        }
    }

    /// Processes the rows that come `dt` seconds after the previous ones. Returns whether they are an epoch.
    pub(super) fn push(&mut self, control: &dyn DynControl, rows: &[Row], dt: f64) -> bool {
        if self.is_at_epoch() {
            control.clear_samples(&mut self.input.samples);
            self.input.durations.clear();
        }
        self.notices.0.clear();
        let stamp = Epoch::new(rows, dt);
        let kind =
            control.process(&mut self.preprocessor, &stamp, &mut self.input.samples, &mut self.notices);
        self.input.durations.push(dt);
        let is_overdue = self.stamps_since_major >= MAX_STAMPS_BETWEEN_MAJOR_EPOCHS;
        self.kind = if is_overdue { StepKind::Measurement } else { kind };
        self.stamps_since_major =
            if self.kind == StepKind::Measurement { 0 } else { self.stamps_since_major + 1 };
        if self.is_at_epoch() {
            control.finish_epoch(&self.preprocessor, &mut self.input.samples);
        }
        self.is_at_epoch()
    }

    /// Makes the next time stamp a major epoch.
    pub(super) fn force_epoch(&mut self) {
        self.stamps_since_major = MAX_STAMPS_BETWEEN_MAJOR_EPOCHS;
    }

    /// Returns whether the latest time stamp was an epoch.
    pub(super) fn is_at_epoch(&self) -> bool {
        self.kind != StepKind::Propagate
    }

    /// Returns the samples that have come since the last epoch, if any have.
    pub(crate) fn pending_input(&self) -> Option<&ControlInput> {
        (!self.is_at_epoch()).then_some(&self.input)
    }

    /// Turns the context of the latest time stamp into that of an epoch, which reaches back to the previous epoch.
    pub(super) fn complete<'a>(&'a self, stamp: EpochContext<'a>) -> EpochContext<'a> {
        EpochContext {
            dt: stamp.dt.map(|_| self.input.durations.iter().sum()),
            control: Some(&self.input),
            is_major: self.kind == StepKind::Measurement,
            ..stamp
        }
    }
}
