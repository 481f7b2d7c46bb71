//! Groups directions into sets.
//!
//! The directions of a set were read with the instrument's circle in one position, and so share one
//! unknown orientation. Rows belong to one set if they have the same input, time, station and `set` label.

use std::collections::HashMap;
use std::hash::{DefaultHasher, Hash, Hasher};

use super::columns::{SET, point_ids};
use crate::base::angle::wrap_signed;
use crate::base::unit::AngleUnit;
use crate::model::{ColumnId, Row};

/// Two readings of one target are taken to be from opposite faces of the telescope if they differ by half
/// a turn to within this many turns (0.36°). The value is a judgement, far above any reading error.
const OPPOSITE_FACE_TOLERANCE_TURNS: f64 = 1e-3;

fn hash(value: impl Hash) -> u64 {
    let mut hasher = DefaultHasher::new();
    value.hash(&mut hasher);
    hasher.finish()
}

/// The sets that have been seen so far. Keys are hashed, so that no text is copied.
#[derive(Default)]
pub(super) struct DirectionSets {
    /// The number of each set, by the hash of what its rows have in common.
    numbers: HashMap<u64, usize>,
    /// The first reading of each target, by the hash of its set and id.
    first_readings: HashMap<u64, f64>,
}

impl DirectionSets {
    /// Returns the number of sets.
    pub(super) fn len(&self) -> usize {
        self.numbers.len()
    }

    /// Returns the number of the set that the direction `value` in `row` belongs to. Sets are numbered from
    /// zero in order of appearance. A second-face reading that is not marked as such is refused.
    pub(super) fn assign(&mut self, row: &Row, value: f64, unit: AngleUnit) -> Result<usize, &'static str> {
        let [from, to, _] = point_ids(row);
        let time = row.time().map(|time| time.seconds().to_bits());
        let set = hash((row.source(), time, from, row.text(ColumnId::at(SET))));
        let first = *self.first_readings.entry(hash((set, to))).or_insert(value);
        if wrap_signed((value - first) / unit.turn() - 0.5, 1.0).abs() < OPPOSITE_FACE_TOLERANCE_TURNS {
            return Err(
                "it is half a turn from an earlier reading of its target; mark the second face with a 2 in a column `face`",
            );
        }
        let next_number = self.numbers.len();
        Ok(*self.numbers.entry(set).or_insert(next_number))
    }
}
