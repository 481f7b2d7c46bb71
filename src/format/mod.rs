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
#[cfg(feature = "daemon")]
mod rebinding;
mod sniff;
mod table;
mod time_scale;

pub use cadence::Cadence;
pub use decoder::Decoder;
pub use draft::Draft;
pub use table::{RowTable, StateTable};
pub use time_scale::TimeScale;
#[cfg(feature = "daemon")]
pub(crate) use {
    binding::LONGEST_STREAM_NAME,
    nmea::writer::write as write_nmea,
    rebinding::{Rebinding, union},
};
