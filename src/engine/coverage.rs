//! Records the periods in which each measured column of a stream had no values.
//!
//! A clock that is set back produces rows for times that already have data. A logger that uploads what it had
//! missed produces rows for times that have none. The sequencer tells the two apart with this record. It is kept
//! for each column, because one logger may be out while another feeds the same stream.

use super::clock::TypicalInterval;
use super::rules::JUMPS;
use crate::base::buffer::push_bounded;
use crate::base::time::Time;
use crate::model::Row;

/// The number of gaps that are remembered. The shortest is forgotten first.
pub(crate) const MAX_GAPS: usize = 64;

/// The timing of one column's values.
#[derive(Debug, Clone, Copy)]
pub(crate) struct ColumnTiming {
    /// The time of the latest closed epoch in which the column had a value.
    pub latest: Time,
    pub interval: TypicalInterval,
}

/// A period without values in some columns. Its ends are times that have values.
#[derive(Debug, Clone)]
pub(crate) struct DataGap {
    pub from: Time,
    pub to: Time,
    /// The indices of the columns.
    pub columns: Vec<usize>,
}

/// How an old row relates to the data that a stream already has.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) enum RowCoverage {
    /// The stream has data of the row's kind at that time, or knows nothing of that time.
    Covered,
    /// The row lies in a gap of its columns.
    InGap { from: Time, to: Time },
    /// The row is later than all other values of its columns, so its sensor lags behind the others.
    AfterLatest,
}

/// The times that a stream's closed epochs cover.
#[derive(Debug, Default)]
pub(crate) struct Coverage {
    /// The timing of each of the model's columns, or `None` for a column that has had no measured value.
    pub columns: Vec<Option<ColumnTiming>>,
    /// The gaps, in the order in which they ended.
    pub gaps: Vec<DataGap>,
}

/// Returns whether `time` lies strictly between `from` and `to`.
pub(super) fn is_between(time: Time, from: Time, to: Time) -> bool {
    time.since(from) > Some(0.0) && to.since(time) > Some(0.0)
}

impl Coverage {
    /// Records a row of the epoch that has closed at `time`.
    pub(super) fn record(&mut self, row: &Row, time: Time) {
        if self.columns.len() < row.origin.span().end {
            self.columns.resize(row.origin.span().end, None);
        }
        for column in row.measured_columns() {
            let Some(timing) = &mut self.columns[column] else {
                self.columns[column] =
                    Some(ColumnTiming { latest: time, interval: TypicalInterval::default() });
                continue;
            };
            let from = std::mem::replace(&mut timing.latest, time);
            let Some(seconds) = time.since(from).filter(|&seconds| seconds > 0.0) else { continue };
            let is_gap = timing.interval.0.is_some_and(|usual| seconds > JUMPS.column_gap_factor * usual);
            timing.interval.observe(seconds);
            if is_gap {
                self.add_gap(column, from, time);
            }
        }
    }

    #[cold]
    fn add_gap(&mut self, column: usize, from: Time, to: Time) {
        let mut ending_now = self.gaps.iter_mut().rev().take_while(|gap| gap.to == to);
        if let Some(gap) = ending_now.find(|gap| gap.from == from) {
            return gap.columns.push(column);
        }
        let gap = DataGap { from, to, columns: vec![column] };
        push_bounded(&mut self.gaps, gap, MAX_GAPS, |gap| gap.to.seconds() - gap.from.seconds());
    }

    /// Classifies an old row. It is covered if any of its columns is. Columns that are new do not count.
    pub(super) fn classify(&self, row: &Row, time: Time) -> RowCoverage {
        let mut found = RowCoverage::Covered;
        for column in row.measured_columns() {
            let Some(Some(timing)) = self.columns.get(column) else { continue };
            let contains =
                |gap: &&DataGap| is_between(time, gap.from, gap.to) && gap.columns.contains(&column);
            if let Some(gap) = self.gaps.iter().find(contains) {
                found = RowCoverage::InGap { from: gap.from, to: gap.to };
            } else if !time.since(timing.latest).is_some_and(|lead| lead > 0.0) {
                return RowCoverage::Covered;
            } else if found == RowCoverage::Covered {
                found = RowCoverage::AfterLatest;
            }
        }
        found
    }

    /// Forgets everything after `time`, from which the stream goes on after its clock has jumped back.
    pub(super) fn rewind_to(&mut self, time: Time) {
        let is_earlier = |known: Time| time.since(known).is_some_and(|lead| lead >= 0.0);
        self.gaps.retain(|gap| is_earlier(gap.to));
        for timing in self.columns.iter_mut().flatten().filter(|timing| !is_earlier(timing.latest)) {
            timing.latest = time;
        }
    }
}
