//! Readers that turn bytes into rows, and writers that turn records into text.

pub(crate) mod format;
pub(crate) mod table;
