//! Input and output formats.
//!
//! ```text
//! bytes → decompression → format detection → FormatReader → RowSink → rows, events and notices
//! records → Cadence → StateTable → NumberCells → RowBuffer
//! ```
//!
//! [`Decoder`] runs the input side. An added format implements [`InputFormat`] and [`FormatReader`]. The built-in
//! text formats share one such reader, in [`text`], which splits lines and recognises the format by them.

mod bias_cells;
mod cadence;
mod compression;
mod decoder;
mod detection;
mod jsonl;
mod line_shape;
mod lines;
mod nevada;
mod nmea;
mod number_cells;
mod pbo;
mod reader;
#[cfg(feature = "daemon")]
mod rebinding;
mod row_buffer;
mod row_table;
mod rtklib;
mod sink;
mod state_table;
mod text;
mod time_scale;

pub use cadence::Cadence;
pub(crate) use compression::decompress;
pub use decoder::Decoder;
#[cfg(feature = "pipeline")]
pub(crate) use detection::FormatList;
pub(crate) use line_shape::LineShape;
#[cfg(feature = "pipeline")]
pub(crate) use nmea::SentenceProgress;
pub use reader::{FormatMatch, FormatReader, InputFormat};
pub(crate) use row_buffer::RowBuffer;
pub use row_table::RowTable;
pub use sink::{FieldMap, RowBuilder, RowSink};
pub use state_table::StateTable;
pub use time_scale::TimeScale;
#[cfg(feature = "daemon")]
pub(crate) use {
    nmea::writer::write as write_nmea,
    rebinding::{Rebinding, union_of_columns},
};
