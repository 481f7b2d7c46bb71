//! The output side of a [`FormatReader`](super::FormatReader): rows in the model's columns, events and notices.

use std::fmt;

use crate::base::error::{Error, Reason};
use crate::base::time::Time;
use crate::io::table::{ColumnBinding, FieldTarget, InputContext};
use crate::model::Row;
use crate::record::Input;

/// Receives what a [`FormatReader`](crate::FormatReader) finds in its input.
///
/// A `position` is the number of a line or record, counted from 1. Messages show it after the input's name.
#[derive(Debug)]
pub struct RowSink<'a> {
    pub(super) context: &'a InputContext,
    pub(super) out: &'a mut Vec<Input>,
}

/// The fields of one kind of record, matched to the model's columns by [`RowSink::map_fields`].
#[derive(Debug)]
pub struct FieldMap(ColumnBinding);

/// Fills in a row that [`RowSink::add_row`] has added. A field that is not set stays empty.
#[derive(Debug)]
pub struct RowBuilder<'a> {
    row: &'a mut Row,
    binding: &'a ColumnBinding,
}

impl RowSink<'_> {
    /// Matches the names of a record's fields to the model's columns. Call it once for each kind of record,
    /// and keep the result. The time is not a field: [`RowBuilder::set_time`] sets it.
    ///
    /// Names are matched like the titles of a table, so `north (mm)` is converted to the model's unit. A field
    /// that the model does not read is ignored.
    ///
    /// # Errors
    /// Returns [`Error::Columns`] if the model observes none of the fields, or needs one that is missing. A
    /// reader with several kinds of record may discard the error and skip that kind.
    pub fn map_fields(&self, names: &[&str]) -> Result<FieldMap, Error> {
        let mut names = names.to_vec();
        if self.context.columns.is_none() {
            // Without a model, only an input with a time keeps columns of its own.
            names.push("time");
        }
        match ColumnBinding::of_fixed_names(self.context, &names) {
            Ok(binding) => Ok(FieldMap(binding)),
            Err(cause) => Err(Error::Columns(Reason::in_file(&self.context.name, cause))),
        }
    }

    /// Adds an empty row with the given fields, and returns the builder that fills it in.
    #[inline]
    pub fn add_row<'a>(&'a mut self, fields: &'a FieldMap, position: u64) -> RowBuilder<'a> {
        RowBuilder { row: fields.0.push_empty_row(position, self.out), binding: &fields.0 }
    }

    /// Reports a record that cannot be read, as a `bad-input` event. Reading continues.
    pub fn skip_row(&mut self, position: u64, cause: impl fmt::Display) {
        self.out.push(self.context.bad_row(position, &cause.to_string()));
    }

    /// Tells the user something about the input as a whole, such as which of two receivers is read.
    pub fn notice(&mut self, text: impl fmt::Display) {
        self.out.push(self.context.notice(&text.to_string()));
    }

    /// Makes the error that a reader returns when the input is unusable. Its message names the input.
    pub fn error(&self, cause: impl fmt::Display) -> Error {
        Error::Input(Reason::in_file(&self.context.name, cause))
    }
}

impl RowBuilder<'_> {
    /// Sets the row's time stamp.
    #[inline]
    pub fn set_time(&mut self, time: Time) -> &mut Self {
        self.row.time = Some(time);
        self
    }

    /// Sets a number. `field` is an index into the names that were given to [`RowSink::map_fields`]. The call
    /// has no effect unless the model reads that field as a number.
    #[inline]
    pub fn set_value(&mut self, field: usize, value: f64) -> &mut Self {
        if let Some(field) = self.binding.fields.get(field)
            && let FieldTarget::Column(column) = field.target
        {
            self.row.set(column, Some(field.factor.apply(value)));
        }
        self
    }

    /// Sets a label, such as a satellite's name. `field` is an index into the names that were given to
    /// [`RowSink::map_fields`]. The call has no effect unless the model reads that field as text.
    pub fn set_label(&mut self, field: usize, label: &str) -> &mut Self {
        if let Some(field) = self.binding.fields.get(field)
            && let FieldTarget::Label(column) = field.target
        {
            self.row.set_label(column, label);
        }
        self
    }
}
