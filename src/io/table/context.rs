//! What all readers of one input share.

use std::sync::Arc;

use super::{ColumnBinding, Dialect};
use crate::base::error::{Error, Reason};
use crate::model::Column;
use crate::record::Input;
use crate::record::{Event, EventKind};

#[derive(Debug, Clone, Copy)]
pub(crate) enum Purpose {
    Log,
    /// It needs no column of observed values.
    Plan,
    /// A row for each name in the first column. It has no time, its rows may stop short, and this vets its header.
    List(fn(&ColumnBinding) -> Result<(), String>),
}

#[derive(Debug, Clone)]
pub(crate) struct Context {
    pub name: Arc<str>,
    /// The model's columns; `None` to take the input's own.
    pub columns: Option<Arc<[Column]>>,
    /// The stream of rows that name none.
    pub stream: Option<Arc<str>>,
    pub purpose: Purpose,
    pub dialect: Dialect,
}

impl Context {
    pub(crate) fn new(name: &str, columns: Option<Arc<[Column]>>) -> Self {
        Self { name: name.into(), columns, stream: None, purpose: Purpose::Log, dialect: Dialect::default() }
    }

    pub(crate) fn bad_row(&self, line: u64, cause: &str) -> Input {
        let event = Event::new(EventKind::BadInput, format!("{cause}; row skipped"));
        Input::Event(Box::new(Event {
            source: Some(self.name.clone()),
            line: Some(line),
            stream: self.stream.clone(),
            ..event
        }))
    }

    pub(crate) fn notice(&self, remark: &str) -> Input {
        Input::Notice(format!("{}: {remark}", self.name))
    }

    pub(crate) fn failure(&self, kind: fn(Reason) -> Error, line: u64, cause: impl ToString) -> Error {
        kind(Reason::at(&self.name, line, cause))
    }
}
