//! One row of input, arranged as its model's columns.

use std::sync::Arc;

use smallvec::{SmallVec, smallvec};

use super::{Column, Time, fix};

/// The bits of an empty cell: a NaN that [`Row::set`] never stores.
const EMPTY: u64 = u64::MAX;

/// What the rows of one input share.
#[derive(Debug)]
pub(crate) struct Origin {
    /// The file or address; empty for rows made in code.
    pub name: Arc<str>,
    pub columns: Arc<[Column]>,
    /// Where the input has each column, if it has it. Records list observations in this order.
    pub places: Vec<Option<usize>>,
}

/// The values of one input row. It comes from a [`Decoder`](crate::Decoder) or from
/// [`Setup::row`](crate::Setup::row).
#[derive(Debug, Clone)]
pub struct Row {
    pub(crate) time: Option<Time>,
    pub(crate) stream: Option<Arc<str>>,
    /// The bits of each value. A fix needs no allocation.
    cells: SmallVec<[u64; fix::NAMES.len()]>,
    pub(crate) origin: Arc<Origin>,
    pub(crate) line: u64,
}

impl Row {
    pub(crate) fn empty(origin: &Arc<Origin>, line: u64) -> Self {
        Self {
            time: None,
            stream: None,
            cells: smallvec![EMPTY; origin.columns.len()],
            origin: origin.clone(),
            line,
        }
    }

    /// The time stamp. A row without one is an epoch of its own, one second after the last.
    pub fn time(&self) -> Option<Time> {
        self.time
    }

    /// The name of the feed, if it has one.
    pub fn stream(&self) -> Option<&str> {
        self.stream.as_deref()
    }

    /// This row as part of the feed called `name`.
    #[must_use]
    pub fn in_stream(mut self, name: impl Into<Arc<str>>) -> Self {
        self.stream = Some(name.into());
        self
    }

    /// The columns that [`get`](Self::get) counts.
    pub fn columns(&self) -> &[Column] {
        &self.origin.columns
    }

    /// The value in a column, by the index that [`Layout::column`](crate::Layout::column) gave.
    pub fn get(&self, column: usize) -> Option<f64> {
        self.cells.get(column).filter(|&&bits| bits != EMPTY).map(|&bits| f64::from_bits(bits))
    }

    pub(crate) fn set(&mut self, column: usize, value: Option<f64>) {
        self.cells[column] =
            value.map_or(EMPTY, |value| if value.is_nan() { f64::NAN } else { value }.to_bits());
    }

    /// The value in the column called `name`.
    pub fn value(&self, name: &str) -> Option<f64> {
        self.get(self.columns().iter().position(|column| column.name() == name)?)
    }

    /// Whether the row's input has this column, be the cell filled or not.
    pub fn has_column(&self, column: usize) -> bool {
        self.origin.places.get(column).is_some_and(Option::is_some)
    }

    /// Whether time and values are the very same.
    pub(crate) fn repeats(&self, other: &Self) -> bool {
        self.time == other.time && self.cells == other.cells
    }

    /// A hash of time and values, the same on every machine, by which repeats are known.
    pub(crate) fn fingerprint(&self) -> u64 {
        let mix = |hash: u64, word: u64| {
            let product = u128::from(hash ^ word) * 0x9E37_79B9_7F4A_7C15;
            (product >> 64) as u64 ^ product as u64
        };
        let filled = self.cells.iter().zip(1..).filter(|&(&bits, _)| bits != EMPTY);
        filled.fold(mix(0x243F_6A88_85A3_08D3, self.time.map_or(0, Time::bits)), |hash, (&bits, i)| {
            mix(hash.wrapping_add(i), bits)
        })
    }
}
