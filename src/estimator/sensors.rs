//! What each observed column has done lately.

use crate::equation::{Column, Row};

#[derive(Debug, Default)]
pub(super) struct Sensors(Vec<Sensor>);

#[derive(Debug, Clone, Copy)]
struct Sensor {
    column: usize,
    /// The bits of its last values, and how often they came again.
    last: u64,
    repeats: u32,
    /// The epochs since it had a value.
    age: u32,
}

impl Sensors {
    pub(super) fn new(columns: &[Column]) -> Self {
        let observed = (0..columns.len()).filter(|&i| columns[i].observed);
        Self(observed.map(|column| Sensor { column, last: u64::MAX, repeats: 0, age: u32::MAX }).collect())
    }

    pub(super) fn copy_from(&mut self, other: &Self) {
        self.0.clone_from(&other.0);
    }

    pub(super) fn note(&mut self, rows: &[Row]) {
        for Sensor { column, last, repeats, age } in &mut self.0 {
            let values = rows.iter().filter_map(|row| row.get(*column));
            *age = age.saturating_add(1);
            if let Some(bits) = values.map(f64::to_bits).reduce(u64::wrapping_add) {
                *repeats = if bits == *last { repeats.saturating_add(1) } else { 0 };
                (*last, *age) = (bits, 0);
            }
        }
    }

    /// Whether the column has had one value three times running, as a frozen or clipping sensor does.
    pub(super) fn is_stuck(&self, column: usize) -> bool {
        self.0.binary_search_by_key(&column, |sensor| sensor.column).is_ok_and(|at| self.0[at].repeats >= 2)
    }

    /// The columns that had a value within so many epochs, and are not stuck.
    pub(super) fn live(&self, epochs: usize) -> impl Iterator<Item = usize> {
        let recent = self.0.iter().filter(move |sensor| (sensor.age as usize) < epochs);
        recent.map(|sensor| sensor.column).filter(|&column| !self.is_stuck(column))
    }

    /// Whether a slower sensor is about due, and has not had its say on the last `epochs`.
    pub(super) fn awaits_one(&self, epochs: u32, reset_after: u32) -> bool {
        self.0.iter().any(|sensor| (epochs..reset_after.saturating_mul(2)).contains(&sensor.age))
    }
}
