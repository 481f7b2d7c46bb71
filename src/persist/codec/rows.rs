//! The positional encoding of input rows and time stamps, as the daemon stores and forwards them.

use std::sync::Arc;

use super::{Reader, Stored, Writer, stored};
use crate::base::time::Time;
use crate::engine::OrderingRules;
use crate::model::{Column, Row, RowSource};

// The daemon stores the sequencer's settings beside the rows, so that an export forms the same epochs.
stored!(OrderingRules { depth, memory, max_rows, reports_gaps, has_rounds });

/// A time is a one-byte tag followed by plain seconds (tag 0) or by a calendar instant in nanoseconds (tag 1).
impl Stored for Time {
    fn save(&self, out: &mut Writer) {
        out.put(&self.is_calendar());
        out.put(&self.bits());
    }

    fn load(from: &mut Reader<'_>) -> Option<Self> {
        let is_calendar = from.take()?;
        Some(Self::from_bits(is_calendar, from.take()?))
    }
}

/// A row's source is written once for each blob. The names of the columns are not written, so the reader
/// needs the model's columns, an `Arc<[Column]>`, as its [context](Reader::with_context).
impl Stored for Row {
    fn save(&self, out: &mut Writer) {
        let source = &self.origin;
        out.share(source.id, |out| {
            out.put(&source.id);
            out.put(&source.name);
            out.put(&source.span().start);
            out.put_all(source.places[source.span()].iter());
        });
        out.put(&self.time);
        out.put(&self.stream);
        for cell in self.raw_cells() {
            out.put(cell);
        }
        out.put_text(self.raw_labels());
        out.put(&self.line);
    }

    fn load(from: &mut Reader<'_>) -> Option<Self> {
        let source = from.shared(load_source)?;
        let time = from.take()?;
        let stream = from.take()?;
        let cells = source.span().map(|_| from.take()).collect::<Option<_>>()?;
        let mut row = Self::from_raw(source, cells, from.take()?)?;
        row.time = time;
        row.stream = stream;
        row.line = from.take()?;
        Some(row)
    }
}

fn load_source(from: &mut Reader<'_>) -> Option<Arc<RowSource>> {
    let id = from.take()?;
    let name = from.take()?;
    let first_column: usize = from.take()?;
    let stored_places: Vec<Option<usize>> = from.take()?;
    let columns = from.context::<Arc<[Column]>>()?.clone();
    let mut places = vec![None; columns.len()];
    places.get_mut(first_column..)?.get_mut(..stored_places.len())?.copy_from_slice(&stored_places);
    Some(RowSource::with_id(id, name, columns, places))
}
