//! Readers and writers. They know nothing of estimation.

mod binding;
mod cadence;
mod clock_time;
mod csv;
mod decoder;
mod draft;
pub(crate) mod gama;
mod jsonl;
mod lines;
mod nmea;
mod pos;
mod sniff;
mod table;
mod time_scale;

pub use cadence::Cadence;
pub use decoder::Decoder;
pub use draft::Draft;
pub use table::{RowTable, StateTable};
pub use time_scale::TimeScale;
