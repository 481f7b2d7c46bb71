//! Input rows in a version-2 checkpoint. What the rows of one input share is stored once, as a [`SourceV2`].

use std::sync::Arc;

use serde::{Deserialize, Serialize, Serializer};

use super::values::TimeV2;
use super::{Checked, Inconsistency, Loader, Saver, require};
use crate::model::{Column, Row, RowSource};

/// One input, as far as it feeds one stream.
#[derive(Debug, Serialize, Deserialize)]
pub(super) struct SourceV2 {
    /// A number that tells this input from others of the same name.
    id: u64,
    /// The file name or address.
    name: Arc<str>,
    stream: Option<Arc<str>>,
    /// The index of the first of the model's columns that the input has.
    first_column: usize,
    /// For each column from `first_column` to the last that the input has, its position in the input.
    positions: Vec<Option<usize>>,
}

/// One row of input. A checkpoint has dozens of rows, so each is an array of its fields in this order, without names.
#[derive(Debug, Deserialize)]
pub(in crate::persist) struct RowV2 {
    /// An index into the checkpoint's list of sources.
    source: usize,
    time: Option<TimeV2>,
    /// The line in the input, or 0 for a row that was made in code.
    #[serde(default)]
    line: u64,
    /// One cell for each of the source's `positions`. The cell of a label holds its index in `labels`.
    cells: Vec<Option<f64>>,
    /// The row's labels, each followed by a line end.
    #[serde(default)]
    labels: Box<str>,
}

impl Serialize for RowV2 {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let Self { source, time, line, cells, labels } = self;
        (source, time, line, cells, labels).serialize(serializer)
    }
}

impl SourceV2 {
    fn save(row: &Row) -> Self {
        let source = &row.origin;
        Self {
            id: source.id,
            name: source.name.clone(),
            stream: row.stream.clone(),
            first_column: source.span().start,
            positions: source.places[source.span()].to_vec(),
        }
    }

    /// Returns a row of this source in which every cell is empty.
    pub(super) fn load(self, columns: &Arc<[Column]>) -> Checked<Row> {
        // No input has as many columns as this, and a bound keeps sums of positions from overflowing.
        require(self.positions.iter().flatten().all(|&position| u32::try_from(position).is_ok()), "sources")?;
        let mut places = vec![None; columns.len()];
        let span = places.get_mut(self.first_column..).and_then(|rest| rest.get_mut(..self.positions.len()));
        span.ok_or(Inconsistency("sources"))?.copy_from_slice(&self.positions);
        let mut blank = Row::empty(&RowSource::with_id(self.id, self.name, columns.clone(), places), 0);
        blank.stream = self.stream;
        Ok(blank)
    }
}

impl Saver<'_> {
    /// Converts rows, and adds their sources to the checkpoint.
    pub(in crate::persist) fn rows(&mut self, rows: &[Row]) -> Vec<RowV2> {
        let save = |row: &Row| RowV2 {
            source: self.source_index(row),
            time: row.time.map(TimeV2::from),
            line: row.line,
            cells: row.origin.span().map(|column| row.get(column)).collect(),
            labels: row.raw_labels().into(),
        };
        rows.iter().map(save).collect()
    }

    fn source_index(&mut self, row: &Row) -> usize {
        let sources = &mut self.shared.sources;
        if sources.last().is_some_and(|last| last.id == row.origin.id && last.stream == row.stream) {
            return sources.len() - 1;
        }
        *self.source_indices.entry((row.origin.id, row.stream.clone())).or_insert_with(|| {
            sources.push(SourceV2::save(row));
            sources.len() - 1
        })
    }
}

impl Loader<'_> {
    /// Converts a list of rows, which may be empty.
    pub(super) fn rows(&self, rows: Vec<RowV2>) -> Checked<Vec<Row>> {
        rows.into_iter().map(|row| self.row(row).ok_or(Inconsistency("rows"))).collect()
    }

    /// Converts the rows of an epoch, of which there must be at least one.
    pub(super) fn epoch_rows(&self, rows: Vec<RowV2>) -> Checked<Vec<Row>> {
        require(!rows.is_empty(), "epochs")?;
        self.rows(rows)
    }

    fn row(&self, stored: RowV2) -> Option<Row> {
        let blank = self.blank_rows.get(stored.source)?;
        let span = blank.origin.span();
        if stored.cells.len() != span.len() {
            return None;
        }
        let mut row = Row::from_raw(blank.origin.clone(), blank.raw_cells().into(), stored.labels)?;
        for (column, cell) in span.zip(stored.cells) {
            row.set(column, cell);
        }
        row.time = stored.time.map(Into::into);
        row.stream = blank.stream.clone();
        row.line = stored.line;
        Some(row)
    }
}
