//! Text and tables as people save them. Logs, plans, points files and sockets are all read here.
//!
//! Bytes become [`Lines`]. A [`Search`] finds the header, whose [`ColumnBinding`] says which field fills which
//! of a model's columns. A [`Table`] then makes rows of the lines, and its [`Cells`] learn how it spells.

mod binding;
mod cells;
mod context;
mod dialect;
mod fields;
mod inspection;
mod lines;
mod matching;
mod names;
mod own_columns;
mod packing;
mod rows;
mod search;
mod sheet;
mod units;

pub(crate) use binding::ColumnBinding;
pub(crate) use cells::{Cells, Flaw, is_missing, label};
pub(crate) use context::{Context, Purpose};
pub use dialect::{DateOrder, DecimalMark, Dialect};
pub(crate) use lines::Lines;
pub(crate) use matching::Target;
pub(crate) use names::normalize_name;
pub(crate) use packing::decompress;
pub(crate) use rows::Table;
pub(crate) use search::Search;

pub(crate) const MAX_NAME_BYTES: usize = 256;
