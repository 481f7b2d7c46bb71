//! Things that happened, as opposed to estimates.

use std::fmt;
use std::sync::Arc;

use serde::{Serialize, Serializer};

use crate::equation::{Row, Time};

/// What an [`Event`] is about.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Serialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum EventKind {
    /// A fault was identified in an observation, or in a group of them.
    Outlier,
    /// Values that had been rejected for several epochs are now believed.
    Reset,
    /// Time jumped, forwards or back.
    Gap,
    /// A row came after its epoch had closed, and was not used.
    Late,
    /// A row or a value could not be used.
    BadInput,
    /// A connection has sent nothing for too long.
    Silent,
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
    /// The observation or group concerned.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub id: Option<Arc<str>>,
    /// When it began, if that was before `time`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub onset: Option<Time>,
    /// The estimated size of the fault or jump, for each observation.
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
    /// Other observations or groups whose fault would explain the data about as well.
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
            write!(out, "stream {}: ", crate::error::quoted(&**stream))?;
        }
        out.write_str(&self.message)
    }
}
