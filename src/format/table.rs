//! CSV out: the state table, and rows as they were read.

use std::sync::Arc;

use super::Draft;
use crate::equation::{Origin, Role, Row};
use crate::record::Record;

/// Writes records as the state table. A record with other columns than the last gets a new header line.
#[derive(Debug, Default)]
pub struct StateTable {
    names: Option<Vec<Arc<str>>>,
    streams: bool,
    /// The last row's estimates and sds.
    cells: Vec<Option<f64>>,
    /// Between two epochs of an IMU only the first few change. This has the place and the text of the rest.
    unchanged: Option<(usize, Vec<u8>)>,
}

impl StateTable {
    /// A table that has a `stream` column from the start if `streams` is set, or else once a record needs it.
    pub fn new(streams: bool) -> Self {
        Self { streams, ..Self::default() }
    }

    /// Writes one row.
    pub fn write(&mut self, record: &Record, out: &mut Draft) {
        let estimates = record.estimates();
        let names = || estimates.iter().map(|estimate| &estimate.name);
        let is_same = |known: &Vec<Arc<str>>| {
            known.len() == estimates.len()
                && known.iter().zip(names()).all(|(a, b)| Arc::ptr_eq(a, b) || a == b)
        };
        if !self.names.as_ref().is_some_and(is_same) || (record.stream.is_some() && !self.streams) {
            (self.names, self.unchanged) = (Some(names().cloned().collect()), None);
            self.streams |= record.stream.is_some();
            out.plain(if self.streams { "time,stream" } else { "time" });
            names().for_each(|name| out.text(name));
            estimates.iter().for_each(|estimate| out.text(&format!("sd_{}", estimate.sd_name)));
            out.plain("status,statistic,dof,critical");
            record.protection.inspect(|_| out.plain("hpl,vpl"));
            out.end_line();
        }
        out.time(record.time);
        if self.streams {
            out.text(record.stream().unwrap_or_default());
        }
        self.write_estimates(record, out);
        let test = record.overall_test();
        out.plain(record.status.as_str());
        out.number(test.statistic);
        out.plain(itoa::Buffer::new().format(test.dof));
        out.number(test.critical);
        record
            .protection
            .iter()
            .flat_map(|levels| [levels.hpl, levels.vpl])
            .for_each(|level| out.number(level));
        out.end_line();
    }

    fn write_estimates(&mut self, record: &Record, out: &mut Draft) {
        const WORTH_KEEPING: usize = 16;
        let estimates = record.estimates();
        self.cells.resize(2 * estimates.len(), None);
        let ((values, sds), mut changed) = (self.cells.split_at_mut(estimates.len()), [0; 2]);
        for (k, ((estimate, value), sd)) in estimates.iter().zip(values).zip(sds).enumerate() {
            let differs = |new: Option<f64>, old: &mut Option<f64>| {
                new.map(f64::to_bits) != std::mem::replace(old, new).map(f64::to_bits)
            };
            changed[0] = if differs(estimate.value, value) { k + 1 } else { changed[0] };
            changed[1] = if differs(estimate.sd, sd) { estimates.len() + k + 1 } else { changed[1] };
        }
        let changed = changed[0].max(changed[1]);
        self.unchanged.take_if(|(first, _)| *first < changed);
        if self.unchanged.is_none() && self.cells.len() >= changed + WORTH_KEEPING {
            let (mut draft, mut text) = (Draft::default(), Vec::new());
            self.cells[changed..].iter().for_each(|&cell| draft.number(cell));
            draft.spell(&mut text);
            self.unchanged = Some((changed, text));
        }
        let (first, text) =
            self.unchanged.as_ref().map_or((self.cells.len(), &[][..]), |(first, text)| (*first, text));
        self.cells[..first].iter().for_each(|&cell| out.number(cell));
        out.cells(text);
    }
}

/// Writes rows as a table that can be read again. A row with columns that are new gets a new header line.
#[derive(Debug, Default)]
pub struct RowTable {
    names: Vec<String>,
    /// The input of the last row, and where it has each of the `names`.
    origin: Option<(Arc<Origin>, Vec<Option<usize>>)>,
    times: bool,
    streams: bool,
}

impl RowTable {
    /// A table that has a `stream` column from the start if `streams` is set, or else once a row needs it.
    pub fn new(streams: bool) -> Self {
        Self { streams, ..Self::default() }
    }

    /// Writes one row.
    pub fn write(&mut self, row: &Row, out: &mut Draft) {
        let before = (self.names.len(), self.times, self.streams);
        self.times |= row.time.is_some();
        self.streams |= row.stream.is_some();
        self.origin.take_if(|(origin, _)| !Arc::ptr_eq(origin, &row.origin));
        let (_, columns) = self.origin.get_or_insert_with(|| {
            for (_, column) in row.columns().iter().enumerate().filter(|&(i, _)| row.has_column(i)) {
                if self.names.iter().all(|name| name != column.name()) {
                    self.names.push(column.name().into());
                }
            }
            let place = |name: &String| row.columns().iter().position(|column| column.name() == name);
            (row.origin.clone(), self.names.iter().map(place).collect())
        });
        if before != (self.names.len(), self.times, self.streams) {
            [("time", self.times), ("stream", self.streams)]
                .iter()
                .filter(|own| own.1)
                .for_each(|own| out.plain(own.0));
            self.names.iter().for_each(|name| out.text(name));
            out.end_line();
        }
        match row.time {
            Some(time) => out.time(time),
            None if self.times => out.plain(""),
            None => {}
        }
        if self.streams {
            out.text(row.stream().unwrap_or_default());
        }
        for &column in &*columns {
            match column {
                Some(j) if row.columns()[j].role == Role::Label => out.text(row.label(j).unwrap_or_default()),
                _ => out.number(column.and_then(|j| row.get(j))),
            }
        }
        out.end_line();
    }
}
