//! What each observed column has done lately.

use crate::model::{Column, Row};
use crate::persist::codec::stored;
use crate::record::{Event, EventKind};
use crate::setup::Setup;

#[derive(Debug, Default)]
pub(super) struct Sensors {
    all: Vec<Sensor>,
    /// Whether an IMU that drives the model senses motion. It is then a live sensor too.
    pub is_moving: bool,
}
stored!(Sensors { all, is_moving });

#[derive(Debug, Clone, Copy)]
struct Sensor {
    column: usize,
    /// The bits of its last values, and how often they came again.
    last: u64,
    repeats: u32,
    /// The epochs since it had a value.
    age: u32,
    /// Whether it is left out until its value changes.
    is_blamed: bool,
}
stored!(Sensor { column, last, repeats, age, is_blamed });

impl Sensor {
    fn is_stuck(&self) -> bool {
        self.repeats >= 2
    }
}

impl Sensors {
    pub(super) fn new(columns: &[Column]) -> Self {
        let observed = (0..columns.len()).filter(|&i| columns[i].is_observed());
        let unheard = |column| Sensor { column, last: u64::MAX, repeats: 0, age: u32::MAX, is_blamed: false };
        Self { all: observed.map(unheard).collect(), is_moving: false }
    }

    pub(super) fn copy_from(&mut self, other: &Self) {
        self.all.clone_from(&other.all);
        self.is_moving = other.is_moving;
    }

    pub(super) fn note(&mut self, rows: &[Row]) {
        for Sensor { column, last, repeats, age, is_blamed } in &mut self.all {
            let (mut bits, mut is_heard) = (0_u64, false);
            for row in rows {
                if let Some(value) = row.get(*column) {
                    (bits, is_heard) = (bits.wrapping_add(value.to_bits()), true);
                }
            }
            *age = age.saturating_add(1);
            if is_heard {
                *repeats = if bits == *last { repeats.saturating_add(1) } else { 0 };
                (*last, *age, *is_blamed) = (bits, 0, *is_blamed && bits == *last);
            }
        }
    }

    /// Whether the column has had one value three times running, as a frozen or clipping sensor does.
    pub(super) fn is_stuck(&self, column: usize) -> bool {
        self.of(column).is_some_and(Sensor::is_stuck)
    }

    pub(super) fn is_blamed(&self, column: usize) -> bool {
        self.of(column).is_some_and(|sensor| sensor.is_blamed)
    }

    fn of(&self, column: usize) -> Option<&Sensor> {
        self.all.binary_search_by_key(&column, |sensor| sensor.column).ok().map(|at| &self.all[at])
    }

    /// For a value in `row` that was rejected. If all of its sensor is stuck while the IMU moves, what
    /// is stuck in the row is blamed: the estimate's sd would soon grow until the values passed again.
    pub(super) fn blame(&mut self, setup: &Setup, row: &Row, column: usize) -> Option<Event> {
        let is_filled = |sensor: &Sensor| row.get(sensor.column).is_some();
        let mut mates =
            self.all.iter().filter(|mate| setup.sensor_of(mate.column) == setup.sensor_of(column));
        let is_frozen = self.is_stuck(column) && mates.all(|mate| mate.is_stuck() || !is_filled(mate));
        (self.is_moving && is_frozen && !self.is_blamed(column)).then(|| {
            self.all.iter_mut().for_each(|sensor| sensor.is_blamed |= sensor.is_stuck() && is_filled(sensor));
            let id = setup.columns()[column].sensor().clone();
            let cause = format!(
                "{id} is stuck: it repeats its values while the IMU moves on; left out until they change"
            );
            Event { id: Some(id), ..Event::about(row, EventKind::BadInput, cause) }
        })
    }

    /// The columns that had a value within so many epochs, and are not stuck.
    pub(super) fn live(&self, epochs: usize) -> impl Iterator<Item = usize> {
        let recent = self.all.iter().filter(move |sensor| (sensor.age as usize) < epochs);
        recent.map(|sensor| sensor.column).filter(|&column| !self.is_stuck(column))
    }

    /// Whether a slower sensor is about due, and has not had its say on the last `epochs`.
    pub(super) fn awaits_one(&self, epochs: u32, reset_after: u32) -> bool {
        self.all.iter().any(|sensor| (epochs..reset_after.saturating_mul(2)).contains(&sensor.age))
    }
}
