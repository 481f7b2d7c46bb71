//! Which directions share an orientation: those of one input with one time, one station and one `set`.

use std::collections::HashMap;
use std::hash::{DefaultHasher, Hash, Hasher};

use super::columns::{SET, ids};
use crate::base::angle::wrap_signed;
use crate::base::time::Time;
use crate::base::unit::AngleUnit;
use crate::model::Row;

/// Two readings of one target within this share of a turn from opposite are of both faces.
const OPPOSITE: f64 = 1e-3;

fn hash(value: impl Hash) -> u64 {
    let mut hasher = DefaultHasher::new();
    value.hash(&mut hasher);
    hasher.finish()
}

#[derive(Default)]
pub(super) struct Sets {
    /// By the hash of what its directions share.
    numbers: HashMap<u64, usize>,
    /// The first reading of each set's targets.
    readings: HashMap<u64, f64>,
}

impl Sets {
    /// The number of a direction's set, counted from 0 in the order in which they begin.
    pub(super) fn join(&mut self, row: &Row, value: f64, unit: AngleUnit) -> Result<usize, &'static str> {
        let ([from, to, _], count) = (ids(row), self.numbers.len());
        let set = hash((&row.origin.name, row.time.map(Time::bits), from, row.label(SET)));
        let first = *self.readings.entry(hash((set, to))).or_insert(value);
        if wrap_signed((value - first) / unit.turn() - 0.5, 1.0).abs() < OPPOSITE {
            return Err(
                "it is half a turn from an earlier reading of its target; mark the second face with a 2 in a column `face`",
            );
        }
        Ok(*self.numbers.entry(set).or_insert(count))
    }
}
