//! An epoch as the estimator's parts see it.

use crate::equation::{Column, Equations, Model, Row};
use crate::model::Setup;

#[derive(Clone, Copy)]
pub(super) struct Epoch<'a> {
    pub setup: &'a Setup,
    pub model: &'a dyn Model,
    pub rows: &'a [Row],
    /// Seconds since the last epoch; `None` for the first.
    pub dt: Option<f64>,
    pub repeats: &'a Repeats,
}

impl Epoch<'_> {
    pub(super) fn parameters(&self) -> usize {
        self.model.layout().unknowns().len()
    }

    pub(super) fn column(&self, index: usize) -> &Column {
        &self.setup.columns()[index]
    }

    /// Linearises at `state`. Returns false if the model gave indices that it has not declared.
    pub(super) fn evaluate(&self, state: &[f64], equations: &mut Equations) -> bool {
        equations.clear();
        for (index, row) in self.rows.iter().enumerate() {
            equations.row = index;
            self.model.observe(row, state, equations);
        }
        equations.fits(self.parameters(), self.setup.columns().len())
    }
}

/// Which observed columns keep giving the very same value, as a frozen or clipping sensor does.
#[derive(Debug)]
pub(super) struct Repeats {
    /// For each observed column: its index, the bits of its last values, and how often they came again.
    columns: Vec<(usize, u64, u32)>,
}

impl Repeats {
    pub(super) fn new(columns: &[Column]) -> Self {
        Self {
            columns: (0..columns.len()).filter(|&i| columns[i].observed).map(|i| (i, u64::MAX, 0)).collect(),
        }
    }

    pub(super) fn note(&mut self, rows: &[Row]) {
        for (column, last, count) in &mut self.columns {
            if let Some(bits) =
                rows.iter().filter_map(|row| row.get(*column)).map(f64::to_bits).reduce(u64::wrapping_add)
            {
                *count = if bits == *last { count.saturating_add(1) } else { 0 };
                *last = bits;
            }
        }
    }

    /// Whether the column has had one value three times running.
    pub(super) fn is_stuck(&self, column: usize) -> bool {
        self.columns.binary_search_by_key(&column, |entry| entry.0).is_ok_and(|at| self.columns[at].2 >= 2)
    }
}
