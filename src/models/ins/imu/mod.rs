//! The front end of an inertial model: from rows to increments.
//!
//! Between two rows the rates run linearly. A time between them gets the last row's rates, and the next
//! row makes up the difference, so that a fix is used at its own time and nothing waits.

mod health;
mod plausibility;
mod reading;
mod recent;

use nalgebra::Vector3;

use super::columns::{HEADING, WHEEL};
use super::settings::Settings;
use crate::model::fix::{GLOBAL, VELOCITY};
use crate::model::range::RANGE;
use crate::model::{Increment, Intake, Lately, Rank, Remark, Row};
use crate::models::receiver::fixes::has_triple;
use crate::persist::codec::{Reader, Writer, stored};
use health::{Freshness, Health, doubt_of_clipping};
use plausibility::Plausibility;
pub(super) use reading::{AccelUnit, GyroUnit, Reading};
use recent::Recent;
pub(super) use recent::{LAGS, MEMORY};

/// An angular rate and a specific force, or their integrals.
pub(super) type Sample = [Vector3<f64>; 2];

/// After so many usual steps without a row, the motion is in doubt; after so many, that is a gap.
const OVERDUE: f64 = 2.5;
const GAP: f64 = 10.0;
/// The seconds over which the last row's rates may be held.
const LONGEST_HOLD: f64 = 0.5;
/// The rad/s and m/s² by which they may then be off: in a car, and on any platform.
const UNSEEN: [[f64; 2]; 2] = [[0.15, 1.5], [0.6, 4.0]];
/// The change from row to row, in rad/s and m/s², that the rows are taken to follow.
const RESOLVED: [f64; 2] = [1.0, 0.0];

/// The seconds since a sensor's last row, and the usual ones between two.
#[derive(Debug, Default)]
struct Beat {
    age: Option<f64>,
    usual: Option<f64>,
}
stored!(Beat { age, usual });

impl Beat {
    fn wait(&mut self, dt: f64) {
        self.age = self.age.map(|age| age + dt);
    }

    fn is_within(&self, steps: f64) -> bool {
        self.age.zip(self.usual).is_some_and(|(age, usual)| age <= steps * usual)
    }

    /// For a new row. Returns the seconds since the last, if they are a gap.
    fn strike(&mut self) -> Option<f64> {
        let age = self.age.replace(0.0).filter(|&age| age > 0.0)?;
        let usual = self.usual.get_or_insert(age);
        let is_gap = age > GAP * *usual;
        *usual += (age.min(GAP * *usual) - *usual) / 16.0;
        is_gap.then(|| (age * 1e3).round() / 1e3)
    }
}

pub(super) struct Imu {
    reading: Reading,
    is_car: bool,
    covariance_step: f64,
    rows: Beat,
    fixes: Beat,
    /// The last row's rates, and what has been given out since.
    last: Sample,
    given: Sample,
    has_row: bool,
    since_epoch: f64,
    plausibility: Plausibility,
    health: Health,
    recent: Recent,
}

impl Imu {
    pub(super) fn new(settings: &Settings) -> Self {
        let (rows, fixes, last, given, plausibility, health) = Default::default();
        Self {
            reading: settings.reading,
            is_car: settings.car.is_some(),
            covariance_step: settings.covariance_step,
            rows,
            fixes,
            last,
            given,
            has_row: false,
            since_epoch: 0.0,
            plausibility,
            health,
            recent: Recent::new(&settings.noise.white),
        }
    }

    /// The index and the values of the IMU's row, if there is one that can be used.
    fn find(&mut self, rows: &[Row], dt: f64, remarks: &mut Vec<Remark>) -> Option<(usize, [f64; 6])> {
        let (index, cells) =
            rows.iter().enumerate().rev().find_map(|(index, row)| Some((index, self.reading.cells(row)?)))?;
        self.has_row = true;
        let cells = cells.map_err(|cause| remarks.push(Remark::BadInput(index, cause))).ok()?;
        let step = self.rows.usual.unwrap_or(1.0);
        match self.health.take(&cells, dt, [0, 1].map(|k| self.reading.factor(k, step))) {
            Freshness::New => {}
            Freshness::Repeat => remarks.push(Remark::Repeat),
            Freshness::Frozen(is_news) => {
                let cause = "the IMU has frozen: it repeats its values; left out until they change";
                remarks.extend(is_news.then(|| Remark::BadInput(index, cause.into())));
                return None;
            }
        }
        Some((index, cells))
    }

    /// Takes a row, `age` seconds after the last. Returns what is left of the integrals since that,
    /// and the doubt that clipping and vibration add.
    fn integrate(
        &mut self,
        (index, cells): (usize, [f64; 6]),
        age: f64,
        remarks: &mut Vec<Remark>,
    ) -> (Sample, Sample) {
        let step = if self.rows.is_within(1.5) { age } else { self.rows.usual.unwrap_or(age) };
        remarks.extend(self.rows.strike().map(|gap| Remark::Gap("imu", format!("no IMU row for {gap} s"))));
        if step == 0.0 {
            // Increments have no rate yet.
            self.last = self.reading.sample(&cells, f64::INFINITY);
            return Default::default();
        }
        let sample = self.reading.sample(&cells, step);
        let before = std::mem::replace(&mut self.last, sample);
        let mut tell = |cause: String| remarks.push(Remark::BadInput(index, cause));
        self.plausibility.take(&sample, step, self.is_car).into_iter().flatten().for_each(&mut tell);
        let hidden = self.health.clipping(tell).map(|hidden| self.reading.sample(&hidden, step));
        self.recent.take(&sample, step);

        let mean =
            |k: usize| if self.reading.are_increments[k] { sample[k] } else { (before[k] + sample[k]) / 2.0 };
        // Coning and sculling, for rates that run linearly.
        let twist = [before[0].cross(&sample[0]), before[0].cross(&sample[1]) + before[1].cross(&sample[0])];
        let given = std::mem::take(&mut self.given);
        let left = [0, 1].map(|k| mean(k) * age + twist[k] * (age * age / 12.0) - given[k]);
        let mut doubt = hidden.map(|hidden| doubt_of_clipping(&hidden, step)).unwrap_or_default();
        for k in (0..2).filter(|&k| !self.reading.are_increments[k]) {
            // Vibration and shocks are faster than the rows, so the mean may lie anywhere between two of them.
            let unresolved = |change: f64| {
                if change.abs() > RESOLVED[k] { (change * step).powi(2) * (1.0 / 12.0) } else { 0.0 }
            };
            doubt[k] += (sample[k] - before[k]).map(unresolved);
        }
        (left, doubt)
    }

    fn rank(&mut self, rows: &[Row], dt: f64, remarks: &mut Vec<Remark>) -> Rank {
        self.since_epoch += dt;
        let rank = if rows
            .iter()
            .any(|row| has_triple(row, GLOBAL) || has_triple(row, VELOCITY) || row.get(RANGE).is_some())
        {
            remarks.extend(
                self.fixes.strike().map(|gap| Remark::Gap("position", format!("no fix for {gap} s"))),
            );
            Rank::Major
        } else if self.since_epoch > self.covariance_step + 1e-6
            || !self.has_row
            || rows.iter().any(|row| row.get(WHEEL).or(row.get(HEADING)).is_some())
        {
            Rank::Minor
        } else {
            return Rank::Passing;
        };
        self.since_epoch = 0.0;
        rank
    }
}

impl Intake for Imu {
    fn take(&mut self, rows: &[Row], dt: f64, remarks: &mut Vec<Remark>) -> (Increment, Rank) {
        self.rows.wait(dt);
        self.fixes.wait(dt);
        self.has_row = false;
        let age = self.rows.age.unwrap_or(0.0);
        let is_overdue = !self.rows.is_within(OVERDUE);
        let is_held = age <= LONGEST_HOLD || !is_overdue;
        if !is_held {
            self.recent.forget();
        }
        let is_sensed = is_held && self.plausibility.is_trusted;
        let (sensed, mut doubt) = match self.find(rows, dt, remarks) {
            Some(row) => self.integrate(row, age, remarks),
            None => {
                let held = self.last.map(|rate| rate * dt);
                self.given = [0, 1].map(|k| self.given[k] + held[k]);
                (held, Sample::default())
            }
        };
        if is_overdue {
            // What goes unseen keeps its sign for about a second, and then wanders.
            let growth = |age: f64| if age < 1.0 { age * age } else { 2.0 * age - 1.0 };
            let unseen = UNSEEN[usize::from(!self.is_car)];
            let grown = growth(age) - growth((age - dt).max(0.0));
            (0..2).for_each(|k| doubt[k].add_scalar_mut(unseen[k].powi(2) * grown));
        }
        (Increment { dt, sensed: is_sensed.then_some(sensed), doubt }, self.rank(rows, dt, remarks))
    }

    fn save(&self, out: &mut Writer) {
        let Self {
            reading: _,
            is_car: _,
            covariance_step: _,
            rows,
            fixes,
            last,
            given,
            has_row,
            since_epoch,
            plausibility,
            health,
            recent,
        } = self;
        [rows, fixes].into_iter().for_each(|beat| out.put(beat));
        out.put(&([*last, *given], *has_row, *since_epoch));
        out.put(plausibility);
        out.put(health);
        out.put(recent);
    }

    fn restore(&mut self, from: &mut Reader<'_>) -> Option<()> {
        [self.rows, self.fixes] = from.take()?;
        ([self.last, self.given], self.has_row, self.since_epoch) = from.take()?;
        (self.plausibility, self.health, self.recent) = from.take()?;
        Some(())
    }

    fn lately(&self) -> Lately {
        if self.plausibility.is_trusted { self.recent.lately() } else { Lately::default() }
    }

    fn is_between_rows(&self) -> bool {
        !self.has_row && self.rows.is_within(OVERDUE)
    }
}
