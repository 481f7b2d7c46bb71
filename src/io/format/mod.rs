//! Readers and writers. They know nothing of estimation.

mod cadence;
mod decoder;
mod draft;
mod jsonl;
mod nevada;
mod nmea;
mod pos;
#[cfg(feature = "daemon")]
mod rebinding;
mod sniff;
mod table;
mod time_scale;

pub(crate) use super::table::decompress;
pub use cadence::Cadence;
pub use decoder::Decoder;
pub(crate) use draft::RowBuffer;
pub use table::{RowTable, StateTable};
pub use time_scale::TimeScale;
#[cfg(feature = "daemon")]
pub(crate) use {
    nmea::writer::write as write_nmea,
    rebinding::{Rebinding, union_of_columns},
};
