//! The items that flow from the readers of input formats to the engine.

use crate::model::Row;
use crate::record::Event;

/// One item of input for an [`Engine`](crate::Engine).
#[derive(Debug, Clone)]
#[non_exhaustive]
#[allow(clippy::large_enum_variant, reason = "nearly every input is a row")]
pub enum Input {
    /// A row of values.
    Row(Row),
    /// Something that happened to the source, such as a line that could not be read.
    Event(Box<Event>),
    /// A message about the source, to be shown to the user.
    Notice(String),
    /// A sign that wall-clock time has passed. A stream that has had no row for
    /// [`Engine::SILENT_TICKS`](crate::Engine::SILENT_TICKS) ticks closes its open epochs.
    Tick,
}
