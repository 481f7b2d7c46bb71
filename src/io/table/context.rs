//! The settings of one input, which every stage of its decoding needs, and the messages that name that input.

use std::sync::Arc;

use super::{ColumnBinding, Dialect, ExpectedPace};
use crate::base::error::{Error, Reason};
use crate::model::Column;
use crate::record::{Event, EventKind, Input};

/// Decides whether the header of a list is acceptable. The error is the cause, for a message.
pub(crate) type HeaderValidator = fn(&ColumnBinding) -> Result<(), String>;

/// What an input is read for. This decides which columns it must have.
#[derive(Debug, Clone, Copy)]
pub(crate) enum InputPurpose {
    /// Observations to estimate from. At least one observed column must be present.
    Log,
    /// Planned observations, which have no values. Any column that the model reads will do.
    Plan,
    /// A table with one row for each name in the first column, such as a points file. It has no time, and its
    /// rows may omit their last fields.
    List(HeaderValidator),
}

/// The name and the settings of one input.
#[derive(Debug, Clone)]
pub(crate) struct InputContext {
    /// The file or address, as messages show it.
    pub name: Arc<str>,
    /// The model's columns, or `None` to infer the columns from the input.
    pub columns: Option<Arc<[Column]>>,
    /// How quickly the model expects its rows to follow each other.
    pub pace: ExpectedPace,
    /// The stream of rows that do not name one.
    pub stream: Option<Arc<str>>,
    pub purpose: InputPurpose,
    pub dialect: Dialect,
    /// Whether the rows pass through a [`FixConverter`](super::FixConverter), so that fixes may come in other forms.
    pub converts_fixes: bool,
}

impl InputContext {
    pub(crate) fn new(name: &str, columns: Option<Arc<[Column]>>) -> Self {
        Self {
            name: name.into(),
            pace: ExpectedPace::Unknown,
            columns,
            stream: None,
            purpose: InputPurpose::Log,
            dialect: Dialect::default(),
            converts_fixes: false,
        }
    }

    /// Makes the event for a row that is skipped.
    pub(crate) fn bad_row(&self, line: u64, cause: &str) -> Input {
        let event = Event::new(EventKind::BadInput, format!("{cause}; row skipped"));
        Input::Event(Box::new(Event {
            source: Some(self.name.clone()),
            line: Some(line),
            stream: self.stream.clone(),
            ..event
        }))
    }

    /// Makes a notice about the input as a whole.
    pub(crate) fn notice(&self, text: &str) -> Input {
        Input::Notice(format!("{}: {text}", self.name))
    }

    /// Makes an error that names the input and a line. `kind` is a variant of [`Error`].
    pub(crate) fn error_at(&self, kind: fn(Reason) -> Error, line: u64, cause: impl ToString) -> Error {
        kind(Reason::at_line(&self.name, line, cause))
    }
}
