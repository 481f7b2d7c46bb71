//! One input for several models: its rows are read with the columns of all, and then arranged as those of one.

use std::sync::Arc;

use crate::base::error::{Error, quoted};
use crate::base::measure::Factor;
use crate::io::table::{ColumnBinding, Context, Target};
use crate::model::{Column, ColumnRole, Row, RowSource};

/// Every column that one of the models reads.
pub(crate) fn union_of_columns<'a>(
    models: impl Iterator<Item = &'a [Column]>,
) -> Result<Arc<[Column]>, Error> {
    let mut all: Vec<Column> = Vec::new();
    for column in models.flatten().filter(|column| column.role.is_read()) {
        let Some(known) = all.iter_mut().find(|known| known.name() == column.name()) else {
            let mut new = Column::new(column.name(), column.role);
            (new.degrees, new.units) = (column.degrees, column.units.clone());
            all.push(new);
            continue;
        };
        if (known.role == ColumnRole::Label) != (column.role == ColumnRole::Label) {
            let name = quoted(column.name());
            return Err(Error::model(format!(
                "column {name} is text in one model and a number in another; rename one"
            )));
        }
        // Where the models differ, values are taken as they stand.
        if known.units != column.units {
            known.units.clear();
        }
        known.degrees |= column.degrees;
        known.role = if column.is_measured() { column.role } else { known.role };
    }
    Ok(all.into())
}

/// From the rows of one input to those of one model.
#[derive(Debug)]
pub(crate) struct Rebinding {
    pub origin: Arc<RowSource>,
    /// Each column that the input has, and where it goes.
    moves: Vec<(usize, Target, Factor)>,
}

impl Rebinding {
    /// Fails with the reason why the model cannot use this input.
    pub(crate) fn new(from: &RowSource, columns: &Arc<[Column]>) -> Result<Self, String> {
        let mut present = Vec::from_iter((0..from.columns.len()).filter(|&j| from.places[j].is_some()));
        present.sort_by_key(|&j| from.places[j]);
        let names = Vec::from_iter(present.iter().map(|&j| from.columns[j].name()));
        let context = Context::new(&from.name, Some(columns.clone()));
        let binding = ColumnBinding::new(&context, &names);
        // A row with only a time asks for a prediction.
        if !names.is_empty() {
            binding.check()?;
        }
        let origin =
            RowSource::with_id(from.id, context.name, columns.clone(), binding.origin.places.clone());
        Ok(Self {
            origin,
            moves: present
                .into_iter()
                .zip(binding.fields)
                .map(|(from, it)| (from, it.target, it.factor))
                .collect(),
        })
    }

    pub(crate) fn apply(&self, row: &Row) -> Row {
        let mut own = Row::empty(&self.origin, row.line);
        (own.time, own.stream) = (row.time, row.stream.clone());
        for &(from, target, factor) in &self.moves {
            match target {
                Target::Column(to) => own.set(to, row.get(from).map(|value| factor.apply(value))),
                Target::Label(to) => row.label(from).into_iter().for_each(|label| own.set_label(to, label)),
                _ => {}
            }
        }
        own
    }
}
