//! Parses tables as people and programs save them: logs, plans and points files.
//!
//! ```text
//! lines → HeaderSearch → TableReader → RowParser → FieldSeparator → CellParser → rows
//! ```
//!
//! [`HeaderSearch`] finds the header among the lines above the data. The header's [`ColumnBinding`] says which
//! field fills which of the model's columns; the other input formats use it too. [`TableReader`] then turns
//! lines into rows, while its [`CellParser`] infers the table's decimal mark and date order from the cells.
//!
//! In this module a *field* is a position in the input's rows, its *title* is the header's text for it, and a
//! *column* is one of the model's.

mod binding;
mod cells;
mod context;
mod csv_fields;
mod date_number;
mod dialect;
mod fields;
mod first_row;
mod fix_forms;
mod header;
mod inferred_columns;
mod mapping;
mod matching;
mod names;
mod pace;
mod reader;
mod row_parser;
mod summary_rows;
mod toa5;
mod units;
mod unreadable_rows;

pub(crate) use binding::ColumnBinding;
pub(crate) use cells::{CellError, CellParser, is_missing, parse_label};
pub(crate) use context::{HeaderValidator, InputContext, InputPurpose};
#[cfg(feature = "cli")]
pub(crate) use dialect::SharedTitle;
pub use dialect::{DateOrder, DecimalMark, Dialect};
pub(crate) use fix_forms::FixConverter;
pub(crate) use header::HeaderSearch;
pub(crate) use matching::FieldTarget;
pub(crate) use names::normalize_name;
pub(crate) use pace::ExpectedPace;
pub(crate) use reader::TableReader;
pub(crate) use unreadable_rows::UnreadableRows;

/// The length of the longest label or stream name. Each stream's name stays in memory for the whole run.
pub(crate) const MAX_NAME_BYTES: usize = 256;
