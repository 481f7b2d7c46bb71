//! Things that happened, as opposed to estimates.

use std::fmt;
use std::sync::Arc;

use serde::{Serialize, Serializer};

use crate::base::error::Error;
use crate::base::time::Time;
use crate::model::Row;

/// What an [`Event`] is about.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Serialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum EventKind {
    /// A fault was identified in an observation, or in a group of them.
    Outlier,
    /// The state jumped, or a sensor took on a lasting bias, within the window.
    Slip,
    /// The overall test over the window began to fail, or passes again.
    Drift,
    /// An estimate went beyond one of its limits, or came back.
    Limit,
    /// Values that had been rejected for several epochs are now believed, or an attitude is given up.
    Reset,
    /// An IMU's attitude has been found.
    Aligned,
    /// Time jumped, forwards or back, or a sensor paused.
    Gap,
    /// A row came after its epoch had closed, and was not used.
    Late,
    /// A row or a value could not be used.
    BadInput,
    /// A connection has sent nothing for too long.
    Silent,
}

/// What slipped.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Serialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum Cause {
    /// Parameters jumped.
    Jump,
    /// A sensor took on a lasting bias.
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

/// Something that happened. Its `Display` is a sentence for a log.
#[derive(Debug, Clone, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Event {
    /// The epoch or the row's time stamp, if that could be read.
    pub time: Option<Time>,
    /// The name of the feed, if it has one.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub stream: Option<Arc<str>>,
    /// What it is about.
    pub kind: EventKind,
    /// The observation, parameter or group concerned.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub id: Option<Arc<str>>,
    /// For a slip, what slipped.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub cause: Option<Cause>,
    /// For a limit or a drift: true when it is raised, false when it is cleared.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub raised: Option<bool>,
    /// When it began, if that was before `time`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub onset: Option<Time>,
    /// The estimated size of the fault or jump, for each observation or parameter.
    #[serde(skip_serializing_if = "Vec::is_empty", serialize_with = "as_map")]
    pub size: Vec<(Arc<str>, f64)>,
    /// The sd of each size.
    #[serde(skip_serializing_if = "Vec::is_empty", serialize_with = "as_map")]
    pub sd: Vec<(Arc<str>, f64)>,
    /// The statistic of the test that found it.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub statistic: Option<f64>,
    /// That test's critical value.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub critical: Option<f64>,
    /// What else would explain the data about as well: for an outlier, other observations or groups;
    /// for a slip, other causes, such as `bias of laser`.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub alternatives: Vec<Arc<str>>,
    /// The file or address that it came from.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub source: Option<Arc<str>>,
    /// The row's line in its input, counted from 1.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub line: Option<u64>,
    /// What happened, in words.
    pub message: String,
}

fn as_map<S: Serializer>(pairs: &[(Arc<str>, f64)], serializer: S) -> Result<S::Ok, S::Error> {
    serializer.collect_map(pairs.iter().map(|(id, value)| (id, value)))
}

impl Event {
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
            statistic: None,
            critical: None,
            alternatives: Vec::new(),
            source: None,
            line: None,
            message: message.into(),
        }
    }

    /// An event of the epoch that `row` is in. It is the same from a file as from a socket.
    pub(crate) fn at(row: &Row, kind: EventKind, id: Arc<str>, message: impl Into<String>) -> Self {
        Self { time: row.time, stream: row.stream.clone(), id: Some(id), ..Self::new(kind, message) }
    }

    pub(crate) fn add_size(&mut self, id: &Arc<str>, size: f64, sd: f64) {
        self.size.push((id.clone(), size));
        self.sd.push((id.clone(), sd));
    }

    /// The error for a row that cannot be used.
    pub(crate) fn refusal(row: &Row, cause: &str) -> Error {
        Error::input(Self::about(row, EventKind::BadInput, cause).to_string())
    }

    /// An event that says where `row` came from.
    pub(crate) fn about(row: &Row, kind: EventKind, message: impl Into<String>) -> Self {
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
            write!(out, "stream {}: ", crate::base::error::quoted(&**stream))?;
        }
        out.write_str(&self.message)
    }
}
