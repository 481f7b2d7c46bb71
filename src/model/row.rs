//! One row of input, arranged as its model's columns.

use std::fmt;
use std::hash::{BuildHasher, RandomState};
use std::ops::Range;
use std::sync::{Arc, OnceLock};

use smallvec::{SmallVec, smallvec};

use crate::base::digest::Digest;
use crate::base::time::Time;
use crate::model::{Column, ColumnRole, fix};

/// The bits of an empty cell: a NaN that [`Row::set`] never stores.
const EMPTY: u64 = u64::MAX;
const INLINE: usize = fix::NAMES.len();

/// What the rows of one input share. It keeps off the cache line of its count, which two threads change.
#[repr(align(64))]
pub(crate) struct RowSource {
    /// It tells one input from another, also from one that an earlier process read.
    pub id: u64,
    /// The file or address; empty for rows made in code.
    pub name: Arc<str>,
    pub columns: Arc<[Column]>,
    /// Where the input has each column, if it has it. Records list observations in this order.
    pub places: Vec<Option<usize>>,
    /// From the first to the last column that it has.
    span: Range<usize>,
    /// The same input with the other columns after its own, once a row has needed that.
    whole: OnceLock<Arc<RowSource>>,
}

impl RowSource {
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
        Arc::new(Self { id, name, columns, places, span, whole: OnceLock::new() })
    }

    /// The range from the first to the last column that the input has. Rows have a cell for each of these.
    pub(crate) fn span(&self) -> Range<usize> {
        self.span.clone()
    }
}

impl fmt::Debug for RowSource {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.debug_struct("Origin")
            .field("name", &self.name)
            .field("places", &self.places)
            .finish_non_exhaustive()
    }
}

/// The values of one input row. It comes from a [`Decoder`](crate::Decoder) or from
/// [`Setup::row`](crate::Setup::row).
#[derive(Debug, Clone)]
pub struct Row {
    pub(crate) time: Option<Time>,
    pub(crate) stream: Option<Arc<str>>,
    /// The bits of each value in its input's span. A fix needs no allocation.
    cells: SmallVec<[u64; INLINE]>,
    /// The labels, each followed by a line end. A label's cell holds its number among them.
    labels: Box<str>,
    pub(crate) origin: Arc<RowSource>,
    pub(crate) line: u64,
}

impl Row {
    #[inline(always)]
    pub(crate) fn empty(origin: &Arc<RowSource>, line: u64) -> Self {
        let cells = match origin.span.len() {
            length @ ..=INLINE => SmallVec::from_buf_and_len([EMPTY; INLINE], length),
            length => smallvec![EMPTY; length],
        };
        Self { time: None, stream: None, cells, labels: Box::default(), origin: origin.clone(), line }
    }

    /// The time stamp. A row without one is an epoch of its own, one second after the last.
    pub fn time(&self) -> Option<Time> {
        self.time
    }

    /// The name of the feed, if it has one.
    pub fn stream(&self) -> Option<&str> {
        self.stream.as_deref()
    }

    /// This row as part of the feed called `name`.
    #[must_use]
    pub fn in_stream(mut self, name: impl Into<Arc<str>>) -> Self {
        self.stream = Some(name.into());
        self
    }

    /// The columns that [`get`](Self::get) counts.
    pub fn columns(&self) -> &[Column] {
        &self.origin.columns
    }

    /// The value in a column, by the index that [`Layout::column`](crate::Layout::column) gave.
    #[inline]
    pub fn get(&self, column: usize) -> Option<f64> {
        let cell = self.cells.get(column.wrapping_sub(self.origin.span.start));
        cell.filter(|&&bits| bits != EMPTY).map(|&bits| f64::from_bits(bits))
    }

    /// The text in a column of labels.
    pub(crate) fn label(&self, column: usize) -> Option<&str> {
        self.labels.split('\n').nth(self.get(column)? as usize)
    }

    pub(crate) fn set_label(&mut self, column: usize, label: &str) {
        self.set(column, Some(self.labels.matches('\n').count() as f64));
        self.labels = [&self.labels, &*label.replace('\n', " "), "\n"].concat().into();
    }

    /// The row's input must have the column.
    #[inline]
    pub(crate) fn set(&mut self, column: usize, value: Option<f64>) {
        self.cells[column - self.origin.span.start] =
            value.map_or(EMPTY, |value| if value.is_nan() { f64::NAN } else { value }.to_bits());
    }

    /// The row with room for every column.
    pub(crate) fn widened(&self) -> Self {
        let RowSource { name, columns, places, whole, .. } = &*self.origin;
        let whole = whole.get_or_init(|| {
            let after = places.iter().flatten().max().map_or(0, |last| last + 1);
            let places = places.iter().zip(after..).map(|(place, other)| place.or(Some(other)));
            RowSource::new(name.clone(), columns.clone(), places.collect())
        });
        let mut cells = SmallVec::from_elem(EMPTY, columns.len());
        cells[self.origin.span.clone()].copy_from_slice(&self.cells);
        Self {
            cells,
            origin: whole.clone(),
            stream: self.stream.clone(),
            labels: self.labels.clone(),
            ..*self
        }
    }

    /// The value in the column called `name`.
    pub fn value(&self, name: &str) -> Option<f64> {
        self.get(
            self.columns()
                .iter()
                .position(|column| column.name() == name && column.role != ColumnRole::Label)?,
        )
    }

    /// Whether the row's input has this column, be the cell filled or not.
    pub fn has_column(&self, column: usize) -> bool {
        self.origin.places.get(column).is_some_and(Option::is_some)
    }

    /// Whether time and values are the very same.
    pub(crate) fn repeats(&self, other: &Self) -> bool {
        self.time == other.time && self.filled().eq(other.filled()) && self.labels == other.labels
    }

    /// The bits of each value, with its column.
    fn filled(&self) -> impl Iterator<Item = (u64, usize)> {
        self.cells.iter().copied().zip(self.origin.span.start..).filter(|&(bits, _)| bits != EMPTY)
    }

    /// A hash of time and values, the same on every machine, by which repeats are known.
    pub(crate) fn fingerprint(&self) -> u64 {
        let digest = Digest::NEW.word(self.time.map_or(0, Time::bits)).bytes(self.labels.as_bytes());
        let add = |digest: Digest, (bits, column): (u64, usize)| {
            Digest(digest.0.wrapping_add(column as u64 + 1)).word(bits)
        };
        self.filled().fold(digest, add).0
    }

    /// The bits of the cells in the source's [span](RowSource::span), empty cells included.
    pub(crate) fn raw_cells(&self) -> &[u64] {
        &self.cells
    }

    /// The row's labels, each followed by a line end.
    pub(crate) fn raw_labels(&self) -> &str {
        &self.labels
    }

    /// Rebuilds a stored row, without its time, stream and line. Returns `None` if the number of cells is wrong.
    pub(crate) fn from_raw(
        origin: Arc<RowSource>,
        cells: SmallVec<[u64; INLINE]>,
        labels: Box<str>,
    ) -> Option<Self> {
        (cells.len() == origin.span.len()).then(|| Self {
            time: None,
            stream: None,
            cells,
            labels,
            origin,
            line: 0,
        })
    }
}
