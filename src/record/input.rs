//! What readers hand to the engine.

use crate::model::Row;
use crate::record::Event;

/// What an [`Engine`](crate::Engine) is fed.
#[derive(Debug, Clone)]
#[non_exhaustive]
#[allow(clippy::large_enum_variant, reason = "nearly every input is a row")]
pub enum Input {
    /// A row of values.
    Row(Row),
    /// Something that happened to the source, such as a line that could not be read.
    Event(Box<Event>),
    /// A remark on the source, for its user.
    Notice(String),
    /// Some time has passed. A stream that has had no row for [`Engine::SILENT_TICKS`](crate::Engine::SILENT_TICKS)
    /// of them closes its epochs.
    Tick,
}
