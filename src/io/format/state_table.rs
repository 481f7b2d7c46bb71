//! Writes records as CSV: one line for each epoch, with its estimates, their standard deviations and its test.

use std::io::{self, Write};
use std::sync::Arc;

use indexmap::IndexMap;

use super::RowBuffer;
use super::bias_cells::BiasHeader;
use super::number_cells::NumberCells;
use crate::record::{Estimate, EventKind, PairCovariances, Record};

/// The fewest estimates for which each stream keeps the cells of its own previous row. The value is a judgement: for
/// shorter rows, finding the stream's cells costs about as much as it saves.
const MIN_ESTIMATES_FOR_OWN_CELLS: usize = 10;
/// The most streams that keep cells of their own. Each takes about 500 bytes for each estimate.
const MAX_STREAMS_WITH_OWN_CELLS: usize = 1000;

/// Writes records as the state table.
///
/// A value is always written under its own title. If a record lacks some estimates that its stream's header
/// has, those cells stay empty. Any other change of the columns starts a new header line.
///
/// A line ends with the [covariances](crate::Setup::with_covariances), if the record has them, and then with the
/// learnt biases that the model [shows](crate::Column::with_bias_in_table) or that a limit names.
///
/// A record without any observation or estimated value gets no line if it has no estimates at all, or if it stands
/// for refused input. Its stream's columns may not be known yet, so it must not decide the header.
///
/// ```
/// use seqadj::{Estimator, Setup, StateTable, Time};
///
/// let setup = Setup::preset("static")?;
/// let row = setup.row(Time::from_seconds(0.0), [("east", 1.5), ("north", 2.0), ("up", 0.0)])?;
/// let mut text = Vec::new();
/// StateTable::new(false).write(Estimator::new(&setup).update(&[row])?, &mut text)?;
/// assert!(text.starts_with(b"time,east,north,up,sd_east,"));
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Debug, Default)]
pub struct StateTable {
    /// The header that was written last.
    header: Option<StateHeader>,
    has_stream_column: bool,
    /// The cells of each stream's previous row. Streams without their own share those of the stream `None`.
    previous_rows: IndexMap<Option<Arc<str>>, NumberCells>,
}

/// The columns of a header line that depend on the record.
#[derive(Debug)]
struct StateHeader {
    titles: Vec<EstimateTitles>,
    has_protection_levels: bool,
    has_covariances: bool,
    biases: BiasHeader,
    /// The stream of the record for which the header was written.
    stream: Option<Arc<str>>,
}

/// The names under which one estimate's value and standard deviation are written.
#[derive(Debug)]
struct EstimateTitles {
    name: Arc<str>,
    sd_name: Arc<str>,
}

/// How a record's estimates go under a header.
enum EstimatePlacement {
    /// The record has exactly the header's estimates, in the header's order.
    InOrder,
    /// For each of the header's estimates, this holds its index in the record, if the record has it.
    ByName(Vec<Option<usize>>),
}

impl StateTable {
    /// Creates a table. It has a `stream` column from the start if `streams` is set, or else once a record
    /// needs it.
    pub fn new(streams: bool) -> Self {
        Self { has_stream_column: streams, ..Self::default() }
    }

    /// Writes the record's row, after a header line if it needs one. Numbers read back exactly.
    pub fn write(&mut self, record: &Record, out: impl Write) -> io::Result<()> {
        RowBuffer::write_through(out, |buffer| self.append(record, buffer))
    }

    /// Adds what [`write`](Self::write) writes to a buffer.
    pub(crate) fn append(&mut self, record: &Record, out: &mut RowBuffer) {
        if is_left_out(record) {
            return;
        }
        let lacks_stream_column = record.stream.is_some() && !self.has_stream_column;
        let mut placement = match &self.header {
            Some(header) if !lacks_stream_column => header.place(record),
            _ => None,
        };
        if placement.is_none() || !self.header.as_mut().is_some_and(|header| header.biases.fits(record)) {
            self.append_header(record, placement.take().is_some(), out);
        }
        out.time(record.time);
        if self.has_stream_column {
            out.text(record.stream().unwrap_or_default());
        }
        let (estimates, test) = (record.estimates(), record.overall_test());
        // The cells are all values, all standard deviations, and then these numbers of the tests.
        let levels = record.protection.unwrap_or_default();
        let test_numbers = [test.statistic, test.critical, levels.hpl, levels.vpl];
        let count = self.header.as_ref().map_or(0, |header| header.titles.len());
        let (statistic, critical) = (2 * count, 2 * count + 1);

        let cells = self.previous_row(record);
        cells.resize(statistic + test_numbers.len());
        if let Some(EstimatePlacement::ByName(indices)) = &placement {
            cells.set(0, indices.iter().map(|&index| estimates[index?].value));
            cells.set(count, indices.iter().map(|&index| estimates[index?].sd));
        } else {
            cells.set(0, estimates.iter().map(|estimate| estimate.value));
            cells.set(count, estimates.iter().map(|estimate| estimate.sd));
        }
        cells.set(statistic, test_numbers);
        cells.format();

        out.numbers(cells, 0..statistic);
        out.plain(record.status.as_str());
        out.numbers(cells, statistic..critical);
        out.plain(itoa::Buffer::new().format(test.dof));
        out.numbers(cells, critical..critical + if record.protection.is_some() { 3 } else { 1 });
        if let Some(covariances) = &record.covariances {
            append_covariances(covariances, count, placement.as_ref(), out);
        }
        if let Some(header) = &self.header {
            header.biases.append_cells(record, out);
        }
        out.end_line();
    }

    /// Adds a header line for `record`. If the previous header `lacks_only_biases`, its biases are kept.
    #[cold]
    fn append_header(&mut self, record: &Record, lacks_only_biases: bool, out: &mut RowBuffer) {
        let previous_biases = self.header.take().filter(|_| lacks_only_biases).map(|header| header.biases);
        let header = StateHeader::of(record, previous_biases);
        self.has_stream_column |= record.stream.is_some();
        out.plain(if self.has_stream_column { "time,stream" } else { "time" });
        for titles in &header.titles {
            out.text(&titles.name);
        }
        for titles in &header.titles {
            out.text(&format!("sd_{}", titles.sd_name));
        }
        out.plain("status,statistic,dof,critical");
        if header.has_protection_levels {
            out.plain("hpl,vpl");
        }
        if header.has_covariances {
            for (first, second) in PairCovariances::pairs(header.titles.len()) {
                out.text(&PairCovariances::title(
                    &header.titles[first].sd_name,
                    &header.titles[second].sd_name,
                ));
            }
        }
        header.biases.append_titles(out);
        out.end_line();
        self.header = Some(header);
    }

    /// Returns the cells that are most likely to hold the numbers of `record` already.
    fn previous_row(&mut self, record: &Record) -> &mut NumberCells {
        let rows = &mut self.previous_rows;
        let has_room = rows.len() < MAX_STREAMS_WITH_OWN_CELLS;
        let stream =
            if record.estimates().len() < MIN_ESTIMATES_FOR_OWN_CELLS { &None } else { &record.stream };
        // `IndexMap` searches a map of one entry without hashing.
        let index = rows.get_index_of(stream).unwrap_or_else(|| {
            let entry = rows.entry(stream.clone().filter(|_| has_room));
            let index = entry.index();
            entry.or_default();
            index
        });
        &mut rows[index]
    }
}

impl StateHeader {
    fn of(record: &Record, previous_biases: Option<BiasHeader>) -> Self {
        let titles_of = |estimate: &Estimate| EstimateTitles {
            name: estimate.name.clone(),
            sd_name: estimate.sd_name.clone(),
        };
        Self {
            titles: record.estimates().iter().map(titles_of).collect(),
            has_protection_levels: record.protection.is_some(),
            has_covariances: record.covariances.is_some(),
            biases: BiasHeader::new(record, previous_biases),
            stream: record.stream.clone(),
        }
    }

    /// Returns how `record` goes under this header, or `None` if it needs a new one.
    #[inline]
    fn place(&self, record: &Record) -> Option<EstimatePlacement> {
        let estimates = record.estimates();
        if record.protection.is_some() != self.has_protection_levels
            || record.covariances.is_some() != self.has_covariances
        {
            None
        } else if self.titles.len() == estimates.len()
            && self.titles.iter().zip(estimates).all(|(titles, estimate)| titles.belong_to(estimate))
        {
            Some(EstimatePlacement::InOrder)
        } else if record.stream == self.stream {
            self.place_by_name(estimates).map(EstimatePlacement::ByName)
        } else {
            // Another stream may have another model, in which the missing estimates do not exist at all.
            None
        }
    }

    /// Returns the index in `estimates` for each of the header's titles, or `None` if an estimate has no title.
    fn place_by_name(&self, estimates: &[Estimate]) -> Option<Vec<Option<usize>>> {
        let count = self.titles.len();
        let mut indices = vec![None; count];
        // Estimates usually keep their order, so each search begins after the previous match.
        let mut start = 0;
        for (index, estimate) in estimates.iter().enumerate() {
            let column = (start..count)
                .chain(0..start)
                .find(|&column| indices[column].is_none() && self.titles[column].belong_to(estimate))?;
            indices[column] = Some(index);
            start = column + 1;
        }
        Some(indices)
    }
}

impl EstimateTitles {
    #[inline(always)]
    fn belong_to(&self, estimate: &Estimate) -> bool {
        // The records of one model share their names, so comparing pointers usually suffices.
        let is_same = |a: &Arc<str>, b: &Arc<str>| Arc::ptr_eq(a, b) || a == b;
        is_same(&self.name, &estimate.name) && is_same(&self.sd_name, &estimate.sd_name)
    }
}

/// Adds the covariance of each pair among the `count` estimates of the header.
#[inline(never)]
fn append_covariances(
    covariances: &PairCovariances,
    count: usize,
    placement: Option<&EstimatePlacement>,
    out: &mut RowBuffer,
) {
    let position = |column: usize| match placement {
        Some(EstimatePlacement::ByName(indices)) => indices[column],
        _ => Some(column),
    };
    for (first, second) in PairCovariances::pairs(count) {
        out.number(position(first).zip(position(second)).and_then(|(a, b)| covariances.get(a, b)));
    }
}

/// Returns whether a record has nothing to show, and may have other columns than the later ones of its stream.
#[inline]
fn is_left_out(record: &Record) -> bool {
    let estimates = record.estimates();
    record.observations().is_empty()
        && estimates.iter().all(|estimate| estimate.value.is_none())
        && (estimates.is_empty() || record.events().iter().any(|event| event.kind == EventKind::BadInput))
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Returns a record whose estimates have the given names and values, and a tenth of each value as its sd.
    fn record(stream: Option<&str>, values: &[(&str, f64)]) -> Record {
        let estimate = |&(name, value): &(&str, f64)| Estimate {
            name: name.into(),
            sd_name: name.into(),
            value: Some(value),
            sd: Some(value / 10.0),
        };
        let mut record = Record::empty();
        record.stream = stream.map(Arc::from);
        record.estimates = values.iter().map(estimate).collect();
        record
    }

    /// Returns the lines of the table, without the time and the four columns of the test.
    fn lines(records: &[Record]) -> Vec<String> {
        let mut table = StateTable::new(false);
        let mut text = Vec::new();
        for record in records {
            table.write(record, &mut text).unwrap();
        }
        let middle = |line: &str| {
            let cells: Vec<&str> = line.split(',').collect();
            cells[1..cells.len() - 4].join(",")
        };
        str::from_utf8(&text).unwrap().lines().map(middle).collect()
    }

    #[test]
    fn estimates_that_come_and_go_stay_under_their_titles() {
        let records = [
            record(None, &[("a", 1.0), ("b", 2.0)]),
            record(None, &[("b", 3.0)]),
            record(None, &[("b", 4.0), ("a", 5.0)]),
            record(None, &[("a", 6.0), ("c", 7.0)]),
        ];
        let expected = [
            "a,b,sd_a,sd_b",
            "1.0,2.0,0.1,0.2",
            ",3.0,,0.3",
            "5.0,4.0,0.5,0.4",
            "a,c,sd_a,sd_c",
            "6.0,7.0,0.6,0.7",
        ];
        assert_eq!(lines(&records), expected);
    }

    #[test]
    fn covariances_follow_their_estimates_to_the_columns_of_the_header() {
        let (mut table, mut text) = (StateTable::new(false), Vec::new());
        for values in [&[("a", 2.0), ("b", 3.0), ("c", 5.0)][..], &[("c", 7.0), ("a", 11.0)]] {
            let mut record = record(None, values);
            record
                .covariances
                .get_or_insert_default()
                .fill(values.len(), |a, b| Some(values[a].1 * values[b].1));
            table.write(&record, &mut text).unwrap();
        }
        let last_cells = |line: &str| line.splitn(12, ',').last().unwrap().to_owned();
        let found = Vec::from_iter(str::from_utf8(&text).unwrap().lines().map(last_cells));
        assert_eq!(found, ["cov_a_b,cov_a_c,cov_b_c", "6.0,10.0,15.0", ",77.0,"]);
    }

    #[test]
    fn another_stream_with_fewer_estimates_gets_its_own_header() {
        let records = [record(Some("s"), &[("a", 1.0), ("b", 2.0)]), record(Some("t"), &[("b", 3.0)])];
        let expected = ["stream,a,b,sd_a,sd_b", "s,1.0,2.0,0.1,0.2", "stream,b,sd_b", "t,3.0,0.3"];
        assert_eq!(lines(&records), expected);
    }

    #[test]
    fn a_change_of_any_cell_replaces_its_cached_text() {
        let names: Vec<String> = (0..25).map(|index| format!("x{index}")).collect();
        let values: Vec<(&str, f64)> = names.iter().map(|name| (name.as_str(), 1.0)).collect();
        let mut current = record(None, &values);
        let mut records = Vec::new();
        for index in (0..25).chain((0..25).rev()) {
            current.estimates[index].value = Some(records.len() as f64);
            records.extend([current.clone(), current.clone()]);
            if index % 3 == 0 {
                current.estimates[index].sd = current.estimates[index].sd.xor(Some(0.5));
                records.push(current.clone());
            }
        }
        let lines = lines(&records);
        assert_eq!(lines.len(), 1 + records.len());
        for (line, record) in lines[1..].iter().zip(&records) {
            let parsed: Vec<Option<f64>> = line.split(',').map(|cell| cell.parse().ok()).collect();
            let (values, sds): (Vec<_>, Vec<_>) = record.estimates.iter().map(|it| (it.value, it.sd)).unzip();
            assert_eq!(parsed, [values, sds].concat());
        }
    }
}
