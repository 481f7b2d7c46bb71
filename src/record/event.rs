//! Events: reports of outliers, slips, alarms and problems with the input.
//!
//! The readers, the engine and the estimator raise events. An event reaches the user on its own, and in the
//! [`Record`](super::Record) of its epoch. Events are output only: the estimator never reads them back.

use std::fmt;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::json::{deserialize_sizes, serialize_sizes};
use crate::base::error::{Error, quoted};
use crate::base::time::Time;
use crate::model::Row;

/// The kind of an [`Event`].
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum EventKind {
    /// A fault was identified in an observation, or in a group of them.
    Outlier,
    /// Within the window of recent epochs, the state jumped or a sensor acquired a lasting bias.
    Slip,
    /// The overall test over the window of recent epochs began to fail, or passes again.
    Drift,
    /// An estimate went beyond one of its limits, or came back.
    Limit,
    /// The estimate was reset to follow values that had been rejected for several epochs, or the model
    /// discarded its alignment or its state and starts again.
    Reset,
    /// The model's alignment is complete. For inertial navigation, the attitude has been found.
    Aligned,
    /// Time jumped, forwards or back, or a sensor paused.
    Gap,
    /// A row came after its epoch had closed, and was not used.
    Late,
    /// A row or a value could not be used.
    BadInput,
    /// A connection has sent nothing for longer than its timeout, or a known input has gone stale.
    Silent,
}

/// The kind of lasting change that explains a slip.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum Cause {
    /// One or more parameters jumped.
    Jump,
    /// A sensor acquired a lasting bias.
    Bias,
}

impl fmt::Display for Cause {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.pad(match self {
            Self::Jump => "jump",
            Self::Bias => "bias",
        })
    }
}

/// A report of something that happened in a stream. Its `Display` is one line for a log.
///
/// It serialises as an event of the JSON Lines output, and deserialises from that form. A size or a standard
/// deviation that is not finite is `null` in JSON, and is read back as NaN.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Event {
    /// The time of the epoch or the row, unless the row's time stamp could not be parsed.
    pub time: Option<Time>,
    /// The name of the stream, if it has one.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub stream: Option<Arc<str>>,
    /// The kind of event.
    pub kind: EventKind,
    /// The observation, parameter or group concerned.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub id: Option<Arc<str>>,
    /// For a slip, whether parameters jumped or a sensor acquired a bias.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub cause: Option<Cause>,
    /// For a limit or a drift, `true` when the alarm is raised and `false` when it is cleared.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub raised: Option<bool>,
    /// The time at which the change began, if that was before `time`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub onset: Option<Time>,
    /// The estimated size of the fault or jump, for each observation or parameter.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[serde(serialize_with = "serialize_sizes", deserialize_with = "deserialize_sizes")]
    pub size: Vec<(Arc<str>, f64)>,
    /// The standard deviation of each entry of `size`.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[serde(serialize_with = "serialize_sizes", deserialize_with = "deserialize_sizes")]
    pub sd: Vec<(Arc<str>, f64)>,
    /// For a slip that is a growing bias, its change per second for each observation. `size` is then the bias at `time`.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[serde(serialize_with = "serialize_sizes", deserialize_with = "deserialize_sizes")]
    pub rate: Vec<(Arc<str>, f64)>,
    /// The standard deviation of each entry of `rate`.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[serde(serialize_with = "serialize_sizes", deserialize_with = "deserialize_sizes")]
    pub sd_rate: Vec<(Arc<str>, f64)>,
    /// The statistic of the test that raised the event.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub statistic: Option<f64>,
    /// The critical value for `statistic`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub critical: Option<f64>,
    /// Other explanations that fit the data about as well. For an outlier, they are other observations or
    /// groups. For a slip, they are other causes, such as `bias of laser`.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub alternatives: Vec<Arc<str>>,
    /// For a slip, the earlier slips that later data have contradicted and that this one replaces, such as
    /// `bias of range[A]`.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub revises: Vec<Arc<str>>,
    /// The file or address of the input that caused the event.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub source: Option<Arc<str>>,
    /// The row's line in its input, counted from 1.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub line: Option<u64>,
    /// A description of the event, for people to read.
    pub message: String,
}

impl Event {
    /// Creates an event that has only a kind and a message.
    pub(crate) fn new(kind: EventKind, message: impl Into<String>) -> Self {
        Self {
            time: None,
            stream: None,
            kind,
            id: None,
            cause: None,
            raised: None,
            onset: None,
            size: Vec::new(),
            sd: Vec::new(),
            rate: Vec::new(),
            sd_rate: Vec::new(),
            statistic: None,
            critical: None,
            alternatives: Vec::new(),
            revises: Vec::new(),
            source: None,
            line: None,
            message: message.into(),
        }
    }

    /// Creates an event about `id` in the epoch that contains `row`. The event has no source and no line, so
    /// it is the same whether the rows came from a file or from a socket.
    pub(crate) fn for_epoch(row: &Row, kind: EventKind, id: Arc<str>, message: impl Into<String>) -> Self {
        Self { time: row.time, stream: row.stream.clone(), id: Some(id), ..Self::new(kind, message) }
    }

    /// Returns the error for a row that cannot be used, with the row's location in its message.
    pub(crate) fn row_error(row: &Row, cause: &str) -> Error {
        Error::input(Self::for_row(row, EventKind::BadInput, cause).to_string())
    }

    /// Creates an event about `row` itself, with the row's source and line if it was read from an input.
    pub(crate) fn for_row(row: &Row, kind: EventKind, message: impl Into<String>) -> Self {
        let source = (row.line > 0).then(|| row.origin.name.clone());
        let line = (row.line > 0).then_some(row.line);
        Self { time: row.time, stream: row.stream.clone(), source, line, ..Self::new(kind, message) }
    }
}

impl fmt::Display for Event {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match (&self.source, self.line, self.time) {
            (Some(source), Some(line), _) => write!(out, "{source}:{line}: ")?,
            (Some(source), None, _) => write!(out, "{source}: ")?,
            (None, _, Some(time)) => write!(out, "at {time}: ")?,
            (None, _, None) => {}
        }
        if let Some(stream) = &self.stream {
            write!(out, "stream {}: ", quoted(&**stream))?;
        }
        out.write_str(&self.message)
    }
}
