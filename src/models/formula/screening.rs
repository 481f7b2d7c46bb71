//! Finds the values of a row that a formula model cannot use, whatever its estimate is.

use smallvec::SmallVec;

use super::tape::KnownValues;
use super::{FormulaState, FormulaSystem};
use crate::base::error::quoted;
use crate::model::{Row, Screening};
use crate::models::correlation::{NOT_POSITIVE_DEFINITE, first_indefinite};

impl FormulaSystem {
    /// Screens the rows of an epoch. `previous` is the state after the last epoch, if there was one.
    pub(super) fn screen_rows(
        &self,
        previous: Option<&FormulaState>,
        rows: &[Row],
        screening: &mut Screening,
    ) {
        for input in &self.inputs {
            for (index, row) in rows.iter().enumerate().filter(|(_, row)| row.get(input.column).is_some()) {
                screening.check_number(index, row, input.column);
            }
        }
        // The observations are screened in the next pass, against the inputs that remain.
        if !screening.is_clean() {
            return;
        }
        let mut inputs = match previous {
            Some(state) => SmallVec::<[f64; 32]>::from_slice(&state.inputs.values),
            None => self.inputs.iter().map(|input| input.start).collect(),
        };
        self.hold_inputs(&mut inputs, rows);
        for (index, row) in rows.iter().enumerate() {
            self.screen_row(index, row, &inputs, screening);
        }
    }

    /// Screens `row`, which has this `index` in its epoch. `inputs` has the held value of each input.
    fn screen_row(&self, index: usize, row: &Row, inputs: &[f64], screening: &mut Screening) {
        let known = KnownValues::of_row(row, inputs);
        // Only covariances and conditions make one value depend on the others.
        let is_independent = self.covariances.is_empty() && self.conditions.is_empty();
        let mut is_usable =
            SmallVec::<[bool; 32]>::from_elem(false, if is_independent { 0 } else { self.observed.len() });
        for column in (0..self.observed.len()).filter(|&column| row.get(column).is_some()) {
            let empty_label = self.observed[column].labels.filter(|&labels| row.get(labels).is_none());
            if let Some(reason) =
                self.missing_input(known, column).or_else(|| Some(self.needs_empty_cell(empty_label?)))
            {
                screening.refuse(index, column, reason);
            } else if screening.check_number(index, row, column)
                && screening.check_sd(index, column, self.sd(column, known))
                && !is_independent
            {
                is_usable[column] = true;
            }
        }
        if !self.covariances.is_empty() {
            self.screen_covariances(index, known, &mut is_usable, screening);
        }
        if !self.conditions.is_empty() {
            self.screen_conditions(index, row, &is_usable, screening);
        }
    }

    /// Returns the reason for refusing the value in `column`, if it needs a known value that its row lacks, or an input
    /// that has had no value.
    pub(super) fn missing_input(&self, known: KnownValues<'_>, column: usize) -> Option<String> {
        let needed = self.schema.columns()[column].needed_columns();
        if let Some(&empty) = needed.iter().find(|&&other| known.cell(other).is_none()) {
            return Some(self.needs_empty_cell(empty));
        }
        let is_absent = |&&position: &&usize| {
            known.inputs[position].is_nan() && known.cell(self.inputs[position].column).is_none()
        };
        self.observed[column].inputs.iter().find(is_absent).map(|&position| self.needs_absent_input(position))
    }

    fn needs_empty_cell(&self, empty: usize) -> String {
        format!("it needs {}, which is empty", quoted(self.schema.columns()[empty].name()))
    }

    /// Refuses a set of correlated values whose covariance matrix is not positive definite. The next pass of the
    /// screening finds any further such set.
    fn screen_covariances(
        &self,
        index: usize,
        known: KnownValues<'_>,
        is_usable: &mut [bool],
        screening: &mut Screening,
    ) {
        let applies =
            |&(a, b, covariance): &(usize, usize, f64)| is_usable[a] && is_usable[b] && covariance != 0.0;
        let pairs = SmallVec::<[_; 8]>::from_iter(self.covariances_in(known).filter(applies));
        let mut columns = SmallVec::<[usize; 16]>::from_iter(pairs.iter().flat_map(|&(a, b, _)| [a, b]));
        columns.sort_unstable();
        columns.dedup();
        let position = |column: usize| columns.partition_point(|&other| other < column);
        let correlations = (pairs.iter()).map(|&(a, b, covariance)| {
            (position(a), position(b), covariance / (self.sd(a, known) * self.sd(b, known)))
        });
        let Some(failed) = first_indefinite(columns.len(), correlations) else { return };

        // A value is refused if a chain of covariances joins it to the one at which the factorisation failed.
        let mut pending = vec![columns[failed]];
        while let Some(column) = pending.pop() {
            if std::mem::take(&mut is_usable[column]) {
                screening.refuse(index, column, NOT_POSITIVE_DEFINITE);
                let joined = pairs.iter().filter(|&&(a, b, _)| a == column || b == column);
                pending.extend(joined.flat_map(|&(a, b, _)| [a, b]));
            }
        }
    }

    /// Removes each value whose conditions all lack another value, because nothing can be learnt from it.
    fn screen_conditions(&self, index: usize, row: &Row, is_usable: &[bool], screening: &mut Screening) {
        if !is_usable.contains(&false) {
            return;
        }
        for column in (0..is_usable.len()).filter(|&column| is_usable[column]) {
            let own = self.conditions.iter().filter(|condition| condition.observed.contains(&column));
            let lacking: Option<Vec<usize>> = own
                .map(|condition| condition.observed.iter().copied().find(|&other| !is_usable[other]))
                .collect();
            match lacking.as_deref() {
                // The other value has been refused with a message of its own.
                Some(&[other, ..]) if row.get(other).is_some() => screening.discard(index, [column]),
                Some(&[other, ..]) => screening.refuse(index, column, self.needs_empty_cell(other)),
                _ => {}
            }
        }
    }
}
