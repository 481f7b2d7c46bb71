//! Lets one input feed streams that have different models.
//!
//! The model of a row is not known until its `stream` field has been parsed. So the daemon decodes rows under
//! the union of all models' columns, and then copies each row into the columns of its own model.

use std::sync::Arc;

use crate::base::error::{Error, quoted};
use crate::base::measure::UnitConversion;
use crate::io::table::{ColumnBinding, FieldTarget, InputContext};
use crate::model::{Column, ColumnRole, Row, RowSource};

/// Returns every column that at least one of the models reads. It fails if two disagree on a column's type.
pub(crate) fn union_of_columns<'a>(
    models: impl Iterator<Item = &'a [Column]>,
) -> Result<Arc<[Column]>, Error> {
    let mut all: Vec<Column> = Vec::new();
    for column in models.flatten().filter(|column| column.role.is_read()) {
        let Some(known) = all.iter_mut().find(|known| known.name() == column.name()) else {
            let mut new = Column::new(column.name(), column.role);
            new.degrees = column.degrees;
            new.units.clone_from(&column.units);
            all.push(new);
            continue;
        };
        if (known.role == ColumnRole::Label) != (column.role == ColumnRole::Label) {
            let name = quoted(column.name());
            return Err(Error::model(format!(
                "column {name} is text in one model and a number in another; rename one"
            )));
        }
        // If the models disagree on the unit, values are not converted.
        if known.units != column.units {
            known.units.clear();
        }
        known.degrees |= column.degrees;
        if column.is_measured() {
            known.role = column.role;
        }
    }
    Ok(all.into())
}

/// Copies the rows of one input from the union of columns into the columns of one model.
#[derive(Debug)]
pub(crate) struct Rebinding {
    /// The source that the copied rows refer to. It has the `id` of the original source.
    pub origin: Arc<RowSource>,
    copies: Vec<ColumnCopy>,
}

/// Where the values of one of the input's columns go.
#[derive(Debug)]
struct ColumnCopy {
    /// The column's index in the union.
    from: usize,
    target: FieldTarget,
    /// The conversion to the unit of the target.
    factor: UnitConversion,
}

impl Rebinding {
    /// Matches the columns that the input `from` has to a model's `columns`. The error says why the model
    /// cannot use the input.
    pub(crate) fn new(from: &RowSource, columns: &Arc<[Column]>) -> Result<Self, String> {
        let mut present: Vec<usize> =
            (0..from.columns.len()).filter(|&column| from.places[column].is_some()).collect();
        present.sort_by_key(|&column| from.places[column]);
        let names: Vec<&str> = present.iter().map(|&column| from.columns[column].name()).collect();
        let context = InputContext::new(&from.name, Some(columns.clone()));
        let binding = ColumnBinding::new(&context, &names);
        // A row that has only a time is accepted: it asks for a prediction.
        if !names.is_empty() {
            binding.check()?;
        }
        let origin =
            RowSource::with_id(from.id, context.name, columns.clone(), binding.origin.places.clone());
        let copies = present
            .into_iter()
            .zip(binding.fields)
            .map(|(from, field)| ColumnCopy { from, target: field.target, factor: field.factor })
            .collect();
        Ok(Self { origin, copies })
    }

    /// Returns `row` in the model's columns.
    pub(crate) fn apply(&self, row: &Row) -> Row {
        let mut copy = Row::empty(&self.origin, row.line);
        copy.time = row.time;
        copy.stream.clone_from(&row.stream);
        for &ColumnCopy { from, target, factor } in &self.copies {
            match target {
                FieldTarget::Column(to) => copy.set(to, row.get(from).map(|value| factor.apply(value))),
                FieldTarget::Label(to) => {
                    if let Some(label) = row.label(from) {
                        copy.set_label(to, label);
                    }
                }
                _ => {}
            }
        }
        copy
    }
}
