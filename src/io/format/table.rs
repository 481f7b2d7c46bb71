//! CSV out: the state table, and rows as they were read.

use std::io::{self, Write};
use std::sync::Arc;

use indexmap::IndexMap;

use super::RowBuffer;
use crate::engine::MAX_STREAMS;
use crate::model::{CARRIED, ColumnRole, Row, RowSource};
use crate::record::Record;

/// Writes records as the state table. A record with other columns than the last gets a new header line.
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
    names: Option<Vec<Arc<str>>>,
    streams: bool,
    unchanged: IndexMap<Option<Arc<str>>, Unchanged>,
}

/// Between two epochs of an IMU only its position, velocity and attitude change. The rest is spelled once.
#[derive(Debug, Default)]
struct Unchanged {
    /// The bits of each value and sd in the text.
    cells: Vec<[u64; 2]>,
    text: Vec<u8>,
}

impl StateTable {
    /// A table that has a `stream` column from the start if `streams` is set, or else once a record needs it.
    pub fn new(streams: bool) -> Self {
        Self { streams, ..Self::default() }
    }

    /// Writes one row. Numbers read back exactly.
    pub fn write(&mut self, record: &Record, out: impl Write) -> io::Result<()> {
        RowBuffer::write_through(out, |draft| self.append(record, draft))
    }

    pub(crate) fn append(&mut self, record: &Record, out: &mut RowBuffer) {
        let estimates = record.estimates();
        let names = || estimates.iter().map(|estimate| &estimate.name);
        let is_same = |known: &Vec<Arc<str>>| {
            known.len() == estimates.len()
                && known.iter().zip(names()).all(|(a, b)| Arc::ptr_eq(a, b) || a == b)
        };
        if !self.names.as_ref().is_some_and(is_same) || (record.stream.is_some() && !self.streams) {
            self.names = Some(names().cloned().collect());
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

    fn write_estimates(&mut self, record: &Record, out: &mut RowBuffer) {
        let estimates = record.estimates();
        let (values, sds) = (estimates.iter().map(|it| it.value), estimates.iter().map(|it| it.sd));
        if estimates.len() <= CARRIED {
            return values.chain(sds).for_each(|cell| out.number(cell));
        }
        // A map of one entry is searched without a hash.
        let place = self.unchanged.get_index_of(&record.stream).unwrap_or_else(|| {
            self.unchanged.truncate(MAX_STREAMS - 1);
            self.unchanged.insert_full(record.stream.clone(), Unchanged::default()).0
        });
        let Unchanged { cells, text } = &mut self.unchanged[place];
        let bits = |cell: Option<f64>| cell.map_or(u64::MAX, f64::to_bits);
        let now = || {
            estimates.iter().enumerate().map(|(k, it)| [bits(it.value.filter(|_| k >= CARRIED)), bits(it.sd)])
        };
        if cells.len() != estimates.len() || !now().zip(&*cells).all(|(now, before)| now == *before) {
            let mut draft = RowBuffer::default();
            values.clone().skip(CARRIED).chain(sds).for_each(|cell| draft.number(cell));
            text.clear();
            draft.format(text);
            *cells = now().collect();
        }
        values.take(CARRIED).for_each(|cell| out.number(cell));
        out.cells(text);
    }
}

/// Writes rows as a table that can be read again. A row with columns that are new gets a new header line.
#[derive(Debug, Default)]
pub struct RowTable {
    names: Vec<String>,
    /// The input of the last row, and where it has each of the `names`.
    origin: Option<(Arc<RowSource>, Vec<Option<usize>>)>,
    times: bool,
    streams: bool,
}

impl RowTable {
    /// A table that has a `stream` column from the start if `streams` is set, or else once a row needs it.
    pub fn new(streams: bool) -> Self {
        Self { streams, ..Self::default() }
    }

    /// Writes one row. Numbers read back exactly.
    pub fn write(&mut self, row: &Row, out: impl Write) -> io::Result<()> {
        RowBuffer::write_through(out, |draft| self.append(row, draft))
    }

    pub(crate) fn append(&mut self, row: &Row, out: &mut RowBuffer) {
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
                Some(j) if row.columns()[j].role == ColumnRole::Label => {
                    out.text(row.label(j).unwrap_or_default())
                }
                _ => out.number(column.and_then(|j| row.get(j))),
            }
        }
        out.end_line();
    }
}
