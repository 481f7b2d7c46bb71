//! The parameters of an inertial model, and what it keeps behind them.
//!
//! The first nine are errors of the [`Strapdown`] solution, which takes each correction at once, so
//! their own entries stay zero. The attitude's error φ is in the frame's axes: C = exp(φ×) Ĉ.

use bytemuck::{Pod, Zeroable, cast_slice, cast_slice_mut};
use nalgebra::Vector3;

use super::imu::Sample;
use super::settings::Constant;
use super::strapdown::Strapdown;
use crate::base::sparse::Term;
use crate::model::{Guess, Lately, Layout, Manoeuvre, Parameter};
use crate::models::receiver::ranges::WideGradient;
use crate::models::receiver::systems::SYSTEM_COUNT;

/// Each is the first of three.
pub(super) const POSITION: usize = 0;
pub(super) const VELOCITY: usize = 3;
pub(super) const ATTITUDE: usize = 6;
pub(super) const GYRO_BIAS: usize = 9;
pub(super) const ACCEL_BIAS: usize = 12;

#[rustfmt::skip]
pub(super) const NAMES: [&str; 15] = [
    "north", "east", "down",
    "vn", "ve", "vd",
    "tilt_north", "tilt_east", "turn_down",
    "gyro_bias_x", "gyro_bias_y", "gyro_bias_z",
    "accel_bias_x", "accel_bias_y", "accel_bias_z",
];

/// m/s
const STILL: f64 = 0.3;

/// The bits of [`Kept::flags`].
pub(super) mod flag {
    /// The attitude, the biases and the calibration have a value. Without them the position is the
    /// antenna's, and its velocity is a random walk.
    pub const ALIGNED: u32 = 1;
    pub const HEARD_HEIGHT: u32 = 2;
    pub const HEARD_VELOCITY: u32 = 4;
    pub const HEARD_WHEEL: u32 = 8;
    pub const HEARD_HEADING: u32 = 16;
}

#[derive(Debug, Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub(super) struct Kept {
    pub strapdown: Strapdown,
    pub lately: Lately,
    /// The sum of the increments' doubts since the last epoch.
    pub doubt: Sample,
    /// The last step's seconds, and the gyros' mean in it.
    pub step: f64,
    pub mean_rate: Vector3<f64>,
    /// The corrections since the last epoch: to the velocity, and to the attitude.
    pub corrected: [Vector3<f64>; 2],
    /// The lever arm in the frame at that epoch, before and after them.
    pub arms: [Vector3<f64>; 2],
    pub spread: Spread,
    /// The seconds since it has had a place.
    pub age: f64,
    /// The velocity's mean, with the memory of the IMU's.
    pub mean_velocity: Vector3<f64>,
    pub systems: [f64; SYSTEM_COUNT],
    pub flags: u32,
    /// The guess that the next step ends with, if it does: its manoeuvre from 1 on, and its heading.
    pub guess: [u16; 2],
}

/// The sds at the last epoch, each the largest of its axes. The equations leave out products of two
/// errors, and allow for these as noise. That matters while the attitude is young and the fixes are rough.
#[derive(Debug, Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub(super) struct Spread {
    pub velocity: f64,
    pub tilt: f64,
    pub heading: f64,
    pub gyro_bias: f64,
    pub lever_arm: f64,
}

impl Kept {
    pub(super) const SLOTS: usize = size_of::<Self>() / size_of::<f64>();

    pub(super) fn set_guess(&mut self, guess: Guess) {
        self.guess = [guess.manoeuvre as u16 + 1, guess.heading.into()];
    }

    pub(super) fn take_guess(&mut self) -> Option<Guess> {
        let [number, heading] = std::mem::take(&mut self.guess);
        let mut manoeuvres = [Manoeuvre::Resting, Manoeuvre::Cruising, Manoeuvre::Banking].into_iter();
        Some(Guess {
            manoeuvre: manoeuvres.find(|&known| known as u16 + 1 == number)?,
            heading: heading as u8,
        })
    }

    /// What the IMU then senses is noise, and must be no slope: it would seem to show headings and delays.
    pub(super) fn is_still(&self) -> bool {
        self.lately.quiet > 0.0 && self.strapdown.velocity.norm() < STILL
    }

    pub(super) fn has(&self, flag: u32) -> bool {
        self.flags & flag != 0
    }
}

/// The parameters, and what is kept behind them.
pub(super) fn split(state: &[f64]) -> (&[f64], &Kept) {
    let (parameters, kept) = state.split_at(state.len() - Kept::SLOTS);
    (parameters, &cast_slice(kept)[0])
}

pub(super) fn split_mut(state: &mut [f64]) -> (&mut [f64], &mut Kept) {
    let (parameters, kept) = state.split_at_mut(state.len() - Kept::SLOTS);
    (parameters, &mut cast_slice_mut(kept)[0])
}

pub(super) fn three(parameters: &[f64], first: usize) -> Vector3<f64> {
    Vector3::from_column_slice(&parameters[first..first + 3])
}

pub(super) fn biases(parameters: &[f64]) -> Sample {
    [GYRO_BIAS, ACCEL_BIAS].map(|first| three(parameters, first))
}

/// The slopes to three parameters in a row, without those that are zero.
pub(super) fn terms(first: usize, slopes: Vector3<f64>) -> impl Iterator<Item = Term> {
    (first..).zip([slopes.x, slopes.y, slopes.z]).filter(|term| term.1 != 0.0)
}

/// Adds those to a gradient, which is quicker than to `extend` it.
#[inline(always)]
pub(super) fn add_terms(gradient: &mut WideGradient, first: usize, slopes: Vector3<f64>) {
    for k in 0..3 {
        if slopes[k] != 0.0 {
            gradient.push((first + k, slopes[k]));
        }
    }
}

/// A gradient that begins with them.
#[inline(always)]
pub(super) fn gradient_of(first: usize, slopes: Vector3<f64>) -> WideGradient {
    let mut gradient = WideGradient::new();
    add_terms(&mut gradient, first, slopes);
    gradient
}

/// A constant of the equipment, which is set or else a parameter.
#[derive(Debug, Clone, Copy)]
pub(super) struct Calibration {
    pub name: &'static str,
    pub constant: Constant,
    pub index: Option<usize>,
}

impl Calibration {
    pub(super) fn declare(name: &'static str, constant: Constant, layout: &mut Layout) -> Self {
        let parameter = || Parameter::new(name).start(constant.start).sd(constant.sd).steady().of_equipment();
        Self { name, constant, index: (constant.sd > 0.0).then(|| layout.parameter(parameter())) }
    }

    pub(super) fn value(&self, parameters: &[f64]) -> f64 {
        self.index.map_or(self.constant.start, |i| parameters[i])
    }

    pub(super) fn term(&self, slope: f64) -> Option<Term> {
        self.index.map(|i| (i, slope))
    }
}
