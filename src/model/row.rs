//! One row of input, arranged as the columns of its model. Readers produce rows, and models read them.

use std::fmt;
use std::hash::{BuildHasher, RandomState};
use std::ops::Range;
use std::sync::{Arc, OnceLock};

use smallvec::{SmallVec, smallvec};

use super::{Column, ColumnId, ColumnRole};
use crate::base::digest::Digest;
use crate::base::time::Time;

/// The bits of an empty cell. They are those of a NaN that [`Row::set`] never stores.
const EMPTY: u64 = u64::MAX;

/// The cells that a row holds without an allocation: enough for an IMU's row, or a position with its standard
/// deviations. A stream keeps dozens of rows, so each further cell would cost it hundreds of bytes.
const INLINE: usize = 10;

/// What all rows of one input share.
///
/// The alignment keeps these fields out of the cache line of the reference count, which the reading thread
/// and the estimating thread both change.
#[repr(align(64))]
pub(crate) struct RowSource {
    /// Tells this input from all others, including those that an earlier process read.
    pub id: u64,
    /// The file name or address. It is empty for rows that are made in code.
    pub name: Arc<str>,
    pub columns: Arc<[Column]>,
    /// The position of each of the model's columns in the input, if the input has it. Records list
    /// observations in this order.
    pub places: Vec<Option<usize>>,
    /// The model's columns from the first to the last that the input has. A row stores only these cells.
    span: Range<usize>,
    /// The columns of the span that hold observations or control inputs, and not labels or standard deviations.
    measured_columns: Box<[usize]>,
    /// This input with all other columns appended. It is created when a row first needs it.
    widened: OnceLock<Arc<RowSource>>,
}

impl RowSource {
    /// Creates a source with a random id.
    pub(crate) fn new(name: Arc<str>, columns: Arc<[Column]>, places: Vec<Option<usize>>) -> Arc<Self> {
        Self::with_id(RandomState::new().hash_one(&name), name, columns, places)
    }

    pub(crate) fn with_id(
        id: u64,
        name: Arc<str>,
        columns: Arc<[Column]>,
        places: Vec<Option<usize>>,
    ) -> Arc<Self> {
        let end = places.iter().rposition(Option::is_some).map_or(0, |last| last + 1);
        let span = places.iter().position(Option::is_some).unwrap_or(0)..end;
        let is_measured = |column: &Column| column.is_observed() || column.role == ColumnRole::ControlInput;
        let measured_columns =
            span.clone().filter(|&index| columns.get(index).is_some_and(is_measured)).collect();
        Arc::new(Self { id, name, columns, places, span, measured_columns, widened: OnceLock::new() })
    }

    /// Returns the model's columns from the first to the last that the input has.
    pub(crate) fn span(&self) -> Range<usize> {
        self.span.clone()
    }
}

impl fmt::Debug for RowSource {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.debug_struct("RowSource")
            .field("name", &self.name)
            .field("places", &self.places)
            .finish_non_exhaustive()
    }
}

/// The values of one input row. It comes from a [`Decoder`](crate::Decoder), from
/// [`Setup::row`](crate::Setup::row) or from [`Schema::row`](super::Schema::row).
#[derive(Debug)]
pub struct Row {
    pub(crate) time: Option<Time>,
    pub(crate) stream: Option<Arc<str>>,
    /// The bits of each value in the source's span.
    cells: SmallVec<[u64; INLINE]>,
    /// The row's labels, each followed by a line end. The cell of a label holds its position among them.
    labels: Box<str>,
    pub(crate) origin: Arc<RowSource>,
    /// The line in the input, counted from 1. It is zero for a row that is made in code.
    pub(crate) line: u64,
}

/// The epoch log copies every row. A derived `Clone` would copy the cells one by one, and would update the shared
/// reference counts even where the source and the stream stay the same.
impl Clone for Row {
    fn clone(&self) -> Self {
        Self {
            time: self.time,
            stream: self.stream.clone(),
            cells: SmallVec::from_slice(&self.cells),
            labels: self.labels.clone(),
            origin: self.origin.clone(),
            line: self.line,
        }
    }

    fn clone_from(&mut self, other: &Self) {
        let Self { time, stream, cells, labels, origin, line } = other;
        (self.time, self.line) = (*time, *line);
        self.cells.clear();
        self.cells.extend_from_slice(cells);
        if self.stream != *stream {
            self.stream.clone_from(stream);
        }
        if !(self.labels.is_empty() && labels.is_empty()) {
            self.labels.clone_from(labels);
        }
        if !Arc::ptr_eq(&self.origin, origin) {
            self.origin = origin.clone();
        }
    }
}

impl Row {
    /// Returns the time stamp. A row without one is an epoch of its own, one second after the last.
    pub fn time(&self) -> Option<Time> {
        self.time
    }

    /// Returns the name of the row's stream, if it has one.
    pub fn stream(&self) -> Option<&str> {
        self.stream.as_deref()
    }

    /// Returns this row as part of the stream called `name`.
    #[must_use]
    pub fn in_stream(mut self, name: impl Into<Arc<str>>) -> Self {
        self.stream = Some(name.into());
        self
    }

    /// Returns the file name or address that the row came from. It is empty for a row that was made in code.
    pub fn source(&self) -> &Arc<str> {
        &self.origin.name
    }

    /// Returns the row's line in its input, counted from 1, unless the row was made in code.
    pub fn line(&self) -> Option<u64> {
        (self.line > 0).then_some(self.line)
    }

    /// Returns the model's columns, in the order of their indices.
    pub fn columns(&self) -> &[Column] {
        &self.origin.columns
    }

    /// Returns whether the row's input has the column with this index, even if the cell is empty.
    pub fn has_column(&self, column: usize) -> bool {
        self.origin.places.get(column).is_some_and(Option::is_some)
    }

    /// Returns the indices of the model's columns from the first to the last that the row's input has. All other cells
    /// are empty.
    #[inline]
    pub fn column_range(&self) -> Range<usize> {
        self.origin.span()
    }

    /// Returns the number in a column, unless the cell is empty.
    #[inline]
    pub fn number(&self, column: ColumnId) -> Option<f64> {
        self.get(column.index())
    }

    /// Returns the text in a column of labels, unless the cell is empty.
    pub fn text(&self, column: ColumnId) -> Option<&str> {
        self.label(column.index())
    }

    /// Returns the number in the column with this index, unless the cell is empty.
    #[inline]
    pub fn get(&self, column: usize) -> Option<f64> {
        let cell = self.cells.get(column.wrapping_sub(self.origin.span.start));
        cell.filter(|&&bits| bits != EMPTY).map(|&bits| f64::from_bits(bits))
    }

    /// Returns the number in the column called `name`. This searches the columns; a loop is faster with
    /// [`number`](Self::number).
    pub fn value(&self, name: &str) -> Option<f64> {
        let is_wanted = |column: &Column| column.name() == name && column.role != ColumnRole::Label;
        self.get(self.columns().iter().position(is_wanted)?)
    }

    /// Sets or empties the number in a column.
    ///
    /// # Panics
    /// If the column belongs to another model and this one has fewer columns.
    #[inline]
    pub fn set_number(&mut self, column: ColumnId, value: Option<f64>) {
        self.make_room_for(column);
        self.set(column.index(), value);
    }

    /// Returns this row with a number in a column. See [`set_number`](Self::set_number).
    #[must_use]
    pub fn with_number(mut self, column: ColumnId, value: f64) -> Self {
        self.set_number(column, Some(value));
        self
    }

    /// Returns this row with text in a column of labels. It panics as [`set_number`](Self::set_number) does.
    #[must_use]
    pub fn with_text(mut self, column: ColumnId, text: &str) -> Self {
        self.make_room_for(column);
        self.set_label(column.index(), text);
        self
    }

    #[inline]
    fn make_room_for(&mut self, column: ColumnId) {
        if !self.has_column(column.index()) {
            *self = self.widened();
        }
    }
}

/// These methods are for readers, writers and the engine.
impl Row {
    #[inline(always)]
    pub(crate) fn empty(origin: &Arc<RowSource>, line: u64) -> Self {
        let mut row = Self::without_cells(origin, line);
        row.add_empty_cells();
        row
    }

    /// Creates a row that is unusable until [`add_empty_cells`](Self::add_empty_cells) has been called. A reader
    /// moves the row to its place in between, so that the cells need not be copied.
    #[inline(always)]
    pub(crate) fn without_cells(origin: &Arc<RowSource>, line: u64) -> Self {
        let origin = origin.clone();
        Self { time: None, stream: None, cells: SmallVec::new(), labels: Box::default(), origin, line }
    }

    /// Gives the row an empty cell for each column of its source's span.
    #[inline(always)]
    pub(crate) fn add_empty_cells(&mut self) {
        match self.origin.span.len() {
            length @ ..=INLINE => self.cells.extend_from_slice(&[EMPTY; INLINE][..length]),
            length => self.cells = smallvec![EMPTY; length],
        }
    }

    /// Returns the text in the column of labels with this index.
    pub(crate) fn label(&self, column: usize) -> Option<&str> {
        self.labels.split('\n').nth(self.get(column)? as usize)
    }

    /// Returns the label that names the observation in a [labelled](Column::labelled_by) column.
    pub(crate) fn label_of(&self, observed_column: usize) -> Option<&str> {
        self.label(self.columns()[observed_column].named_by?)
    }

    /// Returns the name of the sensor that gave the value in an observed column: that of its group, with the label if it has one.
    pub(crate) fn sensor_name(&self, observed_column: usize) -> Arc<str> {
        let group = self.columns()[observed_column].sensor();
        self.label_of(observed_column)
            .map_or_else(|| group.clone(), |label| format!("{group}[{label}]").into())
    }

    /// Sets the text of a column that the row's input has.
    pub(crate) fn set_label(&mut self, column: usize, label: &str) {
        self.set(column, Some(self.labels.matches('\n').count() as f64));
        self.labels = [&self.labels, &*label.replace('\n', " "), "\n"].concat().into();
    }

    /// Drops the text of all labels, so that a row that is filled again and again does not grow. The caller
    /// must then set or empty each cell that held a label.
    pub(crate) fn clear_labels(&mut self) {
        self.labels = Box::default();
    }

    /// Sets the number of a column that the row's input has.
    #[inline]
    pub(crate) fn set(&mut self, column: usize, value: Option<f64>) {
        self.cells[column - self.origin.span.start] =
            value.map_or(EMPTY, |value| if value.is_nan() { f64::NAN } else { value }.to_bits());
    }

    /// Returns a copy of the row that has every column of the model.
    pub(crate) fn widened(&self) -> Self {
        let RowSource { name, columns, places, widened, .. } = &*self.origin;
        let origin = widened.get_or_init(|| {
            let first_unused = places.iter().flatten().max().map_or(0, |last| last + 1);
            let places = places.iter().zip(first_unused..).map(|(place, unused)| place.or(Some(unused)));
            RowSource::new(name.clone(), columns.clone(), places.collect())
        });
        let mut cells = SmallVec::from_elem(EMPTY, columns.len());
        cells[self.origin.span()].copy_from_slice(&self.cells);
        Self {
            cells,
            origin: origin.clone(),
            stream: self.stream.clone(),
            labels: self.labels.clone(),
            ..*self
        }
    }

    /// Returns whether both rows have the same time, values and labels.
    pub(crate) fn repeats(&self, other: &Self) -> bool {
        self.time == other.time && self.filled().eq(other.filled()) && self.labels == other.labels
    }

    /// Returns the columns that have a value, in rising order.
    #[inline]
    pub(crate) fn filled_columns(&self) -> impl Iterator<Item = usize> {
        self.filled().map(|(_, column)| column)
    }

    /// Returns the bits of each value that is present, with its column.
    #[inline]
    fn filled(&self) -> impl Iterator<Item = (u64, usize)> {
        self.cells.iter().copied().zip(self.origin.span.start..).filter(|&(bits, _)| bits != EMPTY)
    }

    /// Returns a mask in which each value that is present flips the bit of its column, modulo 64.
    #[inline]
    pub(crate) fn filled_mask(&self) -> u64 {
        let from_span =
            self.cells.iter().rfold(0_u64, |mask, &bits| mask.rotate_left(1) ^ u64::from(bits != EMPTY));
        from_span.rotate_left((self.origin.span.start % 64) as u32)
    }

    /// Returns the columns in which the row has an observation or a control input.
    #[inline]
    pub(crate) fn measured_columns(&self) -> impl Iterator<Item = usize> {
        let (cells, first) = (&self.cells[..], self.origin.span.start);
        self.origin.measured_columns.iter().copied().filter(move |&column| cells[column - first] != EMPTY)
    }

    /// Returns a hash of the time, values and labels, by which repeated rows are recognised. It is stored, so
    /// it must be the same on every machine and in every release.
    pub(crate) fn fingerprint(&self) -> u64 {
        let digest = Digest::NEW.word(self.time.map_or(0, Time::bits)).bytes(self.labels.as_bytes());
        let add = |digest: Digest, (bits, column): (u64, usize)| {
            Digest(digest.0.wrapping_add(column as u64 + 1)).word(bits)
        };
        self.filled().fold(digest, add).0
    }

    /// Returns the bits of the cells in the source's [span](RowSource::span), empty cells included.
    pub(crate) fn raw_cells(&self) -> &[u64] {
        &self.cells
    }

    /// Returns the row's labels, each followed by a line end.
    pub(crate) fn raw_labels(&self) -> &str {
        &self.labels
    }

    /// Rebuilds a stored row, without its time, stream and line. Returns `None` if the number of cells is wrong.
    pub(crate) fn from_raw(
        origin: Arc<RowSource>,
        cells: SmallVec<[u64; INLINE]>,
        labels: Box<str>,
    ) -> Option<Self> {
        let fits = cells.len() == origin.span.len();
        fits.then(|| Self { time: None, stream: None, cells, labels, origin, line: 0 })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_mask_of_filled_columns_wraps_around_at_64() {
        let columns: Arc<[Column]> = (0..140).map(|index| Column::observed(&format!("x{index}"))).collect();
        let places = (0..140).map(|index| (index >= 3).then_some(index)).collect();
        let mut row = Row::empty(&RowSource::new("".into(), columns, places), 1);
        for column in [3, 5, 63, 64 + 5, 128 + 1] {
            row.set(column, Some(1.0));
        }
        assert_eq!(row.filled_mask(), 1 << 1 | 1 << 3 | 1 << 63);
    }
}
