//! Readers that turn bytes into rows, and writers that turn records into text.
//!
//! This layer knows a model only by its columns, and opens no file or socket: callers hand it bytes.
//! [`format`](mod@format) has the decoder, the input formats and the writers. [`table`] parses delimited tables,
//! and matches the field names of any format to a model's columns.

pub(crate) mod format;
pub(crate) mod table;
