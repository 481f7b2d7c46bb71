//! One input for several models: its rows are read with the columns of all, and then arranged as those of one.

use std::sync::Arc;

use super::binding::{Binding, Context, Target};
use crate::equation::{Column, Origin, Role, Row};
use crate::error::{Error, quoted};

/// Every column that one of the models reads.
pub(crate) fn union<'a>(models: impl Iterator<Item = &'a [Column]>) -> Result<Arc<[Column]>, Error> {
    let mut all: Vec<Column> = Vec::new();
    for column in models.flatten().filter(|column| column.role.is_read()) {
        let Some(known) = all.iter_mut().find(|known| known.name() == column.name()) else {
            all.push(Column::new(column.name(), column.role));
            all.last_mut().into_iter().for_each(|new| new.degrees = column.degrees);
            continue;
        };
        if (known.role == Role::Label) != (column.role == Role::Label) {
            let name = quoted(column.name());
            return Err(Error::Model(format!(
                "column {name} is text in one model and a number in another; rename one"
            )));
        }
        known.degrees |= column.degrees;
        known.role = if column.is_measured() { column.role } else { known.role };
    }
    Ok(all.into())
}

/// From the rows of one input to those of one model.
#[derive(Debug)]
pub(crate) struct Rebinding {
    pub origin: Arc<Origin>,
    /// Each column that the input has, and where it goes.
    moves: Vec<(usize, Target)>,
}

impl Rebinding {
    /// Fails with the reason why the model cannot use this input.
    pub(crate) fn new(from: &Origin, columns: &Arc<[Column]>) -> Result<Self, String> {
        let mut present = Vec::from_iter((0..from.columns.len()).filter(|&j| from.places[j].is_some()));
        present.sort_by_key(|&j| from.places[j]);
        let names = Vec::from_iter(present.iter().map(|&j| from.columns[j].name()));
        let context =
            Context { name: from.name.clone(), columns: Some(columns.clone()), stream: None, is_plan: false };
        let binding = Binding::new(&context, &names);
        // A row with only a time asks for a prediction.
        if !names.is_empty() {
            binding.check(&names)?;
        }
        let origin = Origin::with_id(from.id, context.name, columns.clone(), binding.origin.places.clone());
        Ok(Self { origin, moves: present.into_iter().zip(binding.targets).collect() })
    }

    pub(crate) fn apply(&self, row: &Row) -> Row {
        let mut own = Row::empty(&self.origin, row.line);
        (own.time, own.stream) = (row.time, row.stream.clone());
        for &(from, target) in &self.moves {
            match target {
                Target::Column(to) => own.set(to, row.get(from)),
                Target::Label(to) => row.label(from).into_iter().for_each(|label| own.set_label(to, label)),
                _ => {}
            }
        }
        own
    }
}
