//! Readers that turn bytes into rows, and writers that turn records into text.
//!
//! A [`Decoder`] detects an input's format from its first bytes and turns it into rows, if need be with a
//! [`Dialect`]. A format of your own implements [`InputFormat`] and [`FormatReader`]. A [`StateTable`] writes records
//! as CSV, and a [`RowTable`] writes rows. This layer knows a model only by its columns, and opens no file or
//! socket: callers hand it bytes.

pub(crate) mod format;
pub(crate) mod table;

pub use format::{
    Cadence, Decoder, FieldMap, FormatMatch, FormatReader, InputFormat, RowBuilder, RowSink, RowTable,
    StateTable, TimeScale,
};
pub use table::{DateOrder, DecimalMark, Dialect};
