//! Models that an IMU drives.
//!
//! Its rows come far too often for each to be an epoch. So an [`Intake`] turns them into increments
//! once, the state alone is carried through those, and Φ and Q are stated only at the next epoch.

use bytemuck::{Pod, Zeroable};
use nalgebra::{UnitQuaternion, Vector3};

use crate::model::{Equations, Row};
use crate::persist::codec::{Reader, Writer, stored};

/// The columns of an IMU: three rates and three specific forces.
pub(crate) const IMU_NAMES: [&str; 6] = ["gx", "gy", "gz", "ax", "ay", "az"];

/// The values that change between two epochs: position, velocity, and roll, pitch and yaw.
pub(crate) const CARRIED: usize = 9;

/// What the rows of one time count for.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub(crate) enum Rank {
    /// They only carry the state on.
    Passing,
    /// An epoch, but none that the window counts.
    Minor,
    #[default]
    Major,
}
stored!(enum Rank { 0: Passing, 1: Minor, 2: Major });

/// What the IMU sensed from one time to the next, in its own axes.
#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct Increment {
    pub dt: f64,
    /// The rotation vector in rad, and the integral of the specific force in m/s. `None` in a gap.
    pub sensed: Option<[Vector3<f64>; 2]>,
    /// The variance that vibration, clipping or a gap adds to each of the two, on each axis.
    pub doubt: [Vector3<f64>; 2],
}
stored!(Increment { dt, sensed, doubt });

/// What the IMU has sensed lately. Each pair is an angular rate and a specific force.
#[derive(Debug, Clone, Copy, Default, Pod, Zeroable)]
#[repr(C)]
pub(crate) struct Lately {
    /// Without the vibration.
    pub now: [Vector3<f64>; 2],
    /// The same with a longer memory, which gives their trend.
    pub earlier: [Vector3<f64>; 2],
    /// Over about a second.
    pub mean: [Vector3<f64>; 2],
    /// The seconds for which the IMU has given rows without a gap, and for which they have been steady.
    pub sensing: f64,
    pub quiet: f64,
}
stored!(Lately { now, earlier, mean, sensing, quiet });

/// All that drives the state from one epoch to the next.
#[derive(Debug, Clone, Default)]
pub(crate) struct Drive {
    /// One for each time.
    pub increments: Vec<Increment>,
    pub lately: Lately,
}
stored!(Drive { increments, lately });

/// Trouble with the input that no test would name.
#[derive(Debug, Clone)]
pub(crate) enum Remark {
    /// With the index of its row.
    BadInput(usize, String),
    /// With the sensor that paused.
    Gap(&'static str, String),
    /// The IMU's row has the values of the one before.
    Repeat,
}

/// The front end of one stream. It sees each row once, and knows nothing of the estimate.
pub(crate) trait Intake: Send + Sync {
    /// Takes the rows that come `dt` seconds after the last.
    fn take(&mut self, rows: &[Row], dt: f64, remarks: &mut Vec<Remark>) -> (Increment, Rank);

    fn lately(&self) -> Lately;

    /// Whether the last rows had none of the IMU, and its next one is about due.
    fn is_between_rows(&self) -> bool;

    /// Writes what it has learnt from the rows.
    fn save(&self, out: &mut Writer);

    fn restore(&mut self, from: &mut Reader<'_>) -> Option<()>;
}

/// The sd of the parameter with this index, if it is determined.
pub(crate) type Sds<'a> = &'a dyn Fn(usize) -> Option<f64>;

/// With its largest sd about any axis, in rad.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Attitude {
    pub rotation: UnitQuaternion<f64>,
    pub sd: f64,
}

/// How an attitude is started.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) struct Guess {
    pub manoeuvre: Manoeuvre,
    /// In eighths of a turn from the course.
    pub heading: u8,
}
stored!(Guess { manoeuvre, heading });

#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) enum Manoeuvre {
    Resting,
    /// Gravity is most of what the IMU senses.
    Cruising,
    /// The acceleration that the fixes show is a part of it.
    Banking,
}
stored!(enum Manoeuvre { 0: Resting, 1: Cruising, 2: Banking });

/// What such a model says beyond [`Model`](crate::model::Model). The `advance` of that follows `drive`.
pub(crate) trait Driven: Send + Sync {
    fn intake(&self) -> Box<dyn Intake>;

    /// Carries the state through the increments.
    fn drive(&self, state: &mut [f64], increments: &[Increment]);

    /// Tells the state what the IMU has sensed, on arrival at an epoch.
    fn arrive(&self, state: &mut [f64], lately: &Lately);

    /// The first values of the report, which are those that `drive` changes. Returns their number.
    fn values(&self, state: &[f64], values: &mut [f64; CARRIED]) -> usize;

    /// Tells the state how well it is known, after the time update. Returns whether the platform seems
    /// to stand still.
    fn survey(&self, state: &mut [f64], sds: Sds<'_>) -> bool;

    /// Adds what is assumed of the platform's motion.
    fn assume(&self, state: &[f64], has_stopped: bool, equations: &mut Equations);

    /// `None` until a guess has given the state one.
    fn attitude(&self, state: &[f64], sds: Sds<'_>) -> Option<Attitude>;

    /// The guesses at the attitude, each with what speaks against it beforehand, in units of χ². There
    /// are none while the state is too poor to guess from.
    fn guesses(&self, state: &[f64], sds: Sds<'_>) -> Vec<(Guess, f64)>;

    /// The seconds for which a guess keeps its meaning while nothing tells the guesses apart.
    fn patience(&self) -> f64;

    /// Has the next `advance` take up one of the guesses, or else give up the attitude.
    fn guess(&self, state: &mut [f64], guess: Option<Guess>);

    /// Moves a true state on by `step` seconds, to the time `since` the start of a simulated log, and
    /// writes what the IMU then reads into `row`. At the start, it draws what the state leaves open.
    fn steer(&self, state: &mut [f64], since: f64, step: f64, row: &mut Row, normal: &mut dyn FnMut() -> f64);
}
