//! Held inputs in the analyses that take all rows as one epoch, where the model cannot hold the values itself.

use crate::model::{Column, ColumnId, Row};

/// Copies each value of a held input into the rows of its time and of later times that have none.
pub(super) fn fill_held_inputs(columns: &[Column], rows: &mut [Row]) {
    let seconds = Vec::from_iter(rows.iter().map(|row| row.time().map_or(0.0, |time| time.seconds())));
    for column in (0..columns.len()).filter(|&column| columns[column].is_held) {
        let mut order = Vec::from_iter(0..rows.len());
        let comes_last = |index: usize| rows[index].time().is_some() && rows[index].get(column).is_none();
        order.sort_by(|&a, &b| seconds[a].total_cmp(&seconds[b]).then(comes_last(a).cmp(&comes_last(b))));
        let mut held = columns[column].start;
        for index in order {
            let row = &mut rows[index];
            match row.get(column) {
                Some(value) => held = Some(value).filter(|value| value.is_finite()).or(held),
                None => row.set_number(ColumnId::at(column), held),
            }
        }
    }
}
