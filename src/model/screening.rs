//! Removes the values that a model refuses from an epoch, before the model or a solver works with that epoch.
//!
//! A refused value must leave no trace in the results. So a model names such values in
//! [`System::screen`](super::System::screen), and all its other methods get rows from which they are missing.

use super::{ColumnRole, DynSystem, Epoch, MAX_MAGNITUDE, NominalState, Row, is_usable_sd};
use crate::base::error::quoted;

/// Collects the values of an epoch that a model cannot use. See [`System::screen`](super::System::screen).
///
/// A row is named by its index in [`Epoch::rows`], and a column by its index in the model's schema.
#[derive(Debug, Default)]
pub struct Screening {
    refusals: Vec<RefusedValue>,
    /// The row and the column of each cell that is to be emptied.
    discarded: Vec<(usize, usize)>,
    unused_readings: usize,
    /// Whether a row that has lost all its measured values stays in the epoch if it has a known value.
    keeps_known_values: bool,
}

/// A value that the model cannot use.
#[derive(Debug, Clone)]
pub(crate) struct RefusedValue {
    pub row: usize,
    pub column: usize,
    pub reason: String,
    /// Whether a wrong setting is the likely cause, so that only the first such value of the column gets an event.
    pub is_of_setting: bool,
}

impl Screening {
    /// Removes a value from its row. The user gets an event with the `reason`, and the value is counted.
    #[cold]
    pub fn refuse(&mut self, row: usize, column: usize, reason: impl Into<String>) {
        self.refusals.push(RefusedValue { row, column, reason: reason.into(), is_of_setting: false });
        self.discarded.push((row, column));
    }

    /// Refuses a value for a `reason` that names a wrong setting. Every such value is counted, but only the first of its
    /// column in the stream gets an event.
    #[cold]
    pub fn refuse_for_setting(&mut self, row: usize, column: usize, reason: impl Into<String>) {
        self.refusals.push(RefusedValue { row, column, reason: reason.into(), is_of_setting: true });
        self.discarded.push((row, column));
    }

    /// Removes values from a row without a message. This is for the values that belong to a refused one.
    #[cold]
    pub fn discard(&mut self, row: usize, columns: impl IntoIterator<Item = usize>) {
        self.discarded.extend(columns.into_iter().map(|column| (row, column)));
    }

    /// Refuses the value in `column` of `row`, which is the epoch's row with this `index`, if that value or a value
    /// that it [needs](super::Column::needs) is no usable number. Returns whether the value is kept.
    #[inline]
    pub fn check_number(&mut self, index: usize, row: &Row, column: usize) -> bool {
        let flaw = number_flaw(row, column);
        flaw.map(|reason| self.refuse(index, column, reason)).is_none()
    }

    /// Refuses a value unless its standard deviation `sd` [is usable](is_usable_sd). Returns whether the value is
    /// kept.
    #[inline]
    pub fn check_sd(&mut self, row: usize, column: usize, sd: f64) -> bool {
        sd_flaw(sd).map(|reason| self.refuse(row, column, reason)).is_none()
    }

    /// Counts a reading that has no fault, but that the model cannot use yet. The reading stays in its row.
    pub fn count_unused(&mut self) {
        self.unused_readings += 1;
    }

    /// Returns whether nothing has been refused or discarded so far.
    pub fn is_clean(&self) -> bool {
        self.discarded.is_empty()
    }

    /// Screens an epoch for a model that has no rules of its own. Such a model may read a control input from a
    /// column of known values, so rows with known values stay.
    pub(super) fn check_all_numbers(&mut self, epoch: &Epoch<'_>) {
        self.keeps_known_values = true;
        for (index, row) in epoch.rows().iter().enumerate() {
            if row.has_only_usable_numbers() {
                continue;
            }
            for column in row.origin.span() {
                if row.columns()[column].role == ColumnRole::Observed && row.get(column).is_some() {
                    self.check_number(index, row, column);
                }
            }
        }
    }

    /// Returns whether a row from which values were removed still has something for the model.
    fn keeps(&self, row: &Row) -> bool {
        let is_needed = |column: usize| row.columns().iter().any(|other| other.needs.contains(&column));
        row.origin.span().filter(|&column| row.get(column).is_some()).any(|column| {
            let declared = &row.columns()[column];
            declared.is_measured()
                || (self.keeps_known_values && declared.role == ColumnRole::Exact && !is_needed(column))
        })
    }
}

/// Returns whether a value is neither NaN nor so large that it would overflow.
#[inline]
fn is_usable_number(value: f64) -> bool {
    value.abs() <= MAX_MAGNITUDE
}

/// Explains why the value in `column`, or a value that it needs, is not finite or would overflow.
#[inline]
pub(crate) fn number_flaw(row: &Row, column: usize) -> Option<String> {
    #[cold]
    fn explain(row: &Row, column: usize, input: usize, value: f64) -> String {
        if input == column {
            format!("{value:?} is no usable number")
        } else {
            format!("it needs {}, which is {value:?}", quoted(row.columns()[input].name()))
        }
    }
    let flaw_in = |input: usize| {
        let value = row.get(input).filter(|&value| !is_usable_number(value))?;
        Some(explain(row, column, input, value))
    };
    flaw_in(column).or_else(|| row.columns()[column].needs.iter().copied().find_map(flaw_in))
}

/// Explains why a standard deviation cannot be used.
#[inline]
pub(crate) fn sd_flaw(sd: f64) -> Option<String> {
    (!is_usable_sd(sd)).then(|| format!("its sd is {sd:?}, and must be positive, from 1e-60 to 1e60"))
}

/// The result of screening an epoch.
#[derive(Debug, Default)]
pub(crate) struct ScreenedRows {
    /// The rows that remain, or `None` if the epoch has not changed.
    remaining: Option<Vec<Row>>,
    /// The index that each remaining row had in the original epoch.
    original_indices: Vec<usize>,
    /// The refused values, in the order of the original rows and with the indices of those.
    pub refusals: Vec<RefusedValue>,
    /// The number of readings that the model cannot use yet.
    pub unused_readings: usize,
}

impl ScreenedRows {
    /// Screens `rows` until the model removes nothing more. `state` is the nominal state after the previous epoch.
    #[inline]
    pub(crate) fn new(system: &dyn DynSystem, state: Option<&NominalState>, rows: &[Row]) -> Self {
        let mut screened = Self::default();
        loop {
            let mut screening = Screening::default();
            system.screen(state, &Epoch::new(screened.rows(rows), 0.0), &mut screening);
            screened.unused_readings = screening.unused_readings;
            if screening.is_clean() || !screened.apply(rows, screening) {
                return screened;
            }
        }
    }

    /// Returns the rows that remain of the `original` ones.
    #[inline]
    pub(crate) fn rows<'a>(&'a self, original: &'a [Row]) -> &'a [Row] {
        self.remaining.as_deref().unwrap_or(original)
    }

    /// Returns whether any value was removed.
    pub(crate) fn has_changed(&self) -> bool {
        self.remaining.is_some()
    }

    /// Returns the index in the original epoch of the remaining row with this index.
    pub(crate) fn original_index(&self, index: usize) -> usize {
        self.original_indices.get(index).copied().unwrap_or(index)
    }

    /// Empties the cells that one pass has named, and drops the rows that are of no use without them. Returns
    /// whether another pass is needed.
    #[cold]
    fn apply(&mut self, original: &[Row], mut screening: Screening) -> bool {
        let rows = self.remaining.take().unwrap_or_else(|| original.to_vec());
        for refusal in std::mem::take(&mut screening.refusals) {
            if rows.get(refusal.row).is_some_and(|row| refusal.column < row.columns().len()) {
                self.refusals.push(RefusedValue { row: self.original_index(refusal.row), ..refusal });
            }
        }
        self.refusals.sort_by_key(|refusal| refusal.row);

        let mut rows = Vec::from_iter(rows.into_iter().map(|row| (row, false)));
        for &(index, column) in &screening.discarded {
            if let Some((row, has_changed)) = rows.get_mut(index).filter(|it| it.0.get(column).is_some()) {
                row.set(column, None);
                *has_changed = true;
            }
        }
        let has_removed = rows.iter().any(|&(_, has_changed)| has_changed);
        let kept =
            rows.into_iter().enumerate().filter(|(_, (row, changed))| !changed || screening.keeps(row));
        let (indices, rows): (_, Vec<Row>) =
            kept.map(|(index, (row, _))| (self.original_index(index), row)).unzip();
        self.original_indices = indices;
        has_removed & !self.remaining.insert(rows).is_empty()
    }
}

impl Row {
    /// Returns whether no cell holds NaN or a number that would overflow.
    #[inline]
    fn has_only_usable_numbers(&self) -> bool {
        self.origin.span().filter_map(|column| self.get(column)).all(is_usable_number)
    }

    /// Returns a copy of the row without its measured values.
    pub(crate) fn without_measurements(&self) -> Self {
        let mut row = self.clone();
        for column in self.origin.span().filter(|&column| self.columns()[column].is_measured()) {
            row.set(column, None);
        }
        row
    }

    /// Returns the row's observed values and control inputs, finite or not.
    #[cfg(feature = "daemon")]
    pub(crate) fn measurements(&self) -> impl Iterator<Item = f64> {
        let measured = self.origin.span().filter(|&column| self.columns()[column].is_measured());
        measured.filter_map(|column| self.get(column))
    }
}
