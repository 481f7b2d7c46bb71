//! The golden cases, and the conditions that show a checkpoint's moment to be what its name says.
//!
//! A model must stay exactly as it is here, because its checkpoints hold its fingerprint.

mod formula;
mod navigation;
mod network;
mod rust_model;
mod samples;

use seqadj::{Event, EventKind, Record, Setup};

use super::inputs::InputRow;
use super::replay::Driver;
use super::{Case, Moment, Position};
pub(super) use {formula::*, navigation::*, network::*, rust_model::*, samples::*};

impl Case {
    fn new(setup: Setup, generate: fn(&Setup) -> Vec<InputRow>) -> Self {
        Self {
            setup,
            released_setup: None,
            driver: Driver::Engine,
            generate,
            required_events: Vec::new(),
            initial_checkpoint: None,
            moments: Vec::new(),
            is_smoothed: false,
            late_point: None,
            tolerance: super::fields::TOLERANCE,
        }
    }

    /// Creates a case from the model file of a `gnss` or `ins` model. The release has no settings for learning, so it
    /// runs the file as it is.
    fn without_learning(file: &str, generate: fn(&Setup) -> Vec<InputRow>) -> Self {
        let released = Setup::from_toml(file).unwrap();
        let setup = super::learning::without_learning(file).unwrap_or_else(|_| released.clone());
        Self { released_setup: Some(released), ..Self::new(setup, generate) }
    }

    fn through_estimator(self) -> Self {
        Self { driver: Driver::Estimator, ..self }
    }

    fn with_tolerance(self, tolerance: f64) -> Self {
        Self { tolerance, ..self }
    }

    fn with_smoothing(self) -> Self {
        Self { is_smoothed: true, ..self }
    }

    fn with_late_point(self, point: &'static str, seconds: f64) -> Self {
        Self { late_point: Some((point, seconds)), ..self }
    }

    /// Requires an event of this kind and id. An empty `id` stands for an event without one.
    fn requiring(mut self, kind: EventKind, id: &'static str) -> Self {
        self.required_events.push((kind, id));
        self
    }

    /// Adds a checkpoint after the first record at or after `seconds`.
    fn checkpoint(
        self,
        name: &'static str,
        seconds: f64,
        is_as_named: fn(&[Record], &[Record]) -> bool,
    ) -> Self {
        self.with_moment(Moment { name, position: Position::AfterRecord(seconds), is_as_named })
    }

    /// Adds a checkpoint after a number of input steps that is too small to complete an epoch.
    fn checkpoint_before_first_epoch(self, steps: usize) -> Self {
        self.with_moment(Moment {
            name: "before-first-epoch",
            position: Position::AfterSteps(steps),
            is_as_named: |before, after| before.is_empty() && !after.is_empty(),
        })
    }

    fn with_moment(mut self, moment: Moment) -> Self {
        self.moments.push(moment);
        self
    }
}

fn last(records: &[Record]) -> &Record {
    records.last().expect("there should be a record before the checkpoint")
}

fn events(records: &[Record], kind: EventKind) -> impl Iterator<Item = &Event> {
    records.iter().flat_map(Record::events).filter(move |event| event.kind == kind)
}

fn has_rejection(record: &Record) -> bool {
    record.observations().iter().any(|observation| observation.rejected)
}

/// Whether the next event of this kind comes after the checkpoint, but has its onset before the last epoch.
fn is_pending(kind: EventKind, before: &[Record], after: &[Record]) -> bool {
    let onset = events(after, kind).next().and_then(|event| event.onset);
    onset.is_some_and(|onset| onset.seconds() < last(before).time().seconds())
}

fn slip_is_pending(before: &[Record], after: &[Record]) -> bool {
    is_pending(EventKind::Slip, before, after)
}

/// A reset candidate runs from the second rejection in a row until the reset.
fn reset_candidate_is_running(before: &[Record], after: &[Record]) -> bool {
    before[before.len() - 2..].iter().all(has_rejection) && is_pending(EventKind::Reset, before, after)
}

/// Whether a slip has left a sensor with a bias that the filter goes on estimating.
fn has_learnt_bias(before: &[Record], after: &[Record]) -> bool {
    let is_bias = |event: &Event| event.cause == Some(seqadj::Cause::Bias);
    events(before, EventKind::Slip).any(is_bias)
        && !last(before).biases().is_empty()
        && !after[0].biases().is_empty()
}

/// Whether a limit is raised at the checkpoint, and is cleared after it.
fn limit_is_raised(before: &[Record], after: &[Record]) -> bool {
    let latest = events(before, EventKind::Limit).last().and_then(|event| event.raised);
    let next = events(after, EventKind::Limit).next().and_then(|event| event.raised);
    (latest, next) == (Some(true), Some(false))
}
