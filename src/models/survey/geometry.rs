//! What each type of sight measures, and its slopes.
//!
//! It is written for any [`Real`], so that dual numbers give the exact derivatives of the slopes too.

use nalgebra::{RealField, Vector3, Vector6, convert};

use super::{ATTITUDE, OMEGA, Pose, Sight, Type, camera};
use crate::base::angle::wrap_signed;
use crate::base::sparse::Gradient;
use crate::base::unit::AngleUnit;

pub(crate) trait Real: RealField + Copy {}

impl<T: RealField + Copy> Real for T {}

/// To the coordinates of each of a sight's points.
pub(crate) type Slopes<T> = [Vector6<T>; 4];

pub(super) fn position<T: Real>(pose: [T; 6]) -> Vector3<T> {
    Vector3::new(pose[0], pose[1], pose[2])
}

/// The azimuth of `d`, clockwise from north, and its slopes to d.
fn azimuth<T: Real>(d: Vector3<T>) -> (T, Vector3<T>) {
    (d.x.atan2(d.y), Vector3::new(d.y, -d.x, T::zero()) / d.xy().norm_squared())
}

impl Sight {
    /// The computed value, and its slopes to each of its points, which `place` gives. A direction is
    /// still without its orientation.
    pub(crate) fn compute<T: Real>(
        &self,
        unit: AngleUnit,
        place: impl Fn(usize) -> [T; 6],
    ) -> (T, Slopes<T>) {
        let ([from, to, back, _], zero) = (self.points, T::zero());
        let (pose, sign, mut slopes) = (place(from), convert::<f64, T>(self.sign()), [Vector6::zeros(); 4]);
        let from = position(pose);
        let mut d = position(place(to)) - from;
        d.z += convert(self.heights[1] - self.heights[0]);
        let along = |axis: u8| Vector3::ith(usize::from(axis), T::one());
        let (mut by_back, mut by_attitude) = (Vector3::zeros(), Vector3::zeros());
        let (value, by_to) = match self.of {
            Type::Coordinate(axis) => {
                slopes[0][usize::from(axis)] = sign;
                return (sign * pose[usize::from(axis)], slopes);
            }
            Type::Offset(offset) => {
                let (value, by_points) = offset.compute(self.points.map(|point| position(place(point))));
                return (value, by_points.map(|by| Vector6::new(by.x, by.y, by.z, zero, zero, zero)));
            }
            Type::HeightDifference => (d.z, along(2)),
            Type::Baseline(axis) => (d[usize::from(axis)], along(axis)),
            Type::Distance => (d.xy().norm(), d.xy().normalize().push(zero)),
            Type::SlopeDistance => (d.norm(), d.normalize()),
            Type::Azimuth | Type::Direction => azimuth(d),
            Type::Angle => {
                let (ahead, behind) = (azimuth(d), azimuth(position(place(back)) - from));
                by_back = -behind.1;
                (ahead.0 - behind.0, ahead.1)
            }
            Type::Zenith => {
                let level = d.xy().norm();
                let outwards = d.xy() * if level > zero { d.z / level } else { zero };
                // The second face reads a full turn less the angle.
                let face: T = convert(if self.value > unit.turn() / 2.0 { -1.0 } else { 1.0 });
                (face * level.atan2(d.z), outwards.push(-level) * (face / d.norm_squared()))
            }
            Type::Image(axis) => {
                let camera = camera::Camera::new(pose, unit);
                let (value, by_to) =
                    camera.image(d, usize::from(axis), convert(self.length.unwrap_or(f64::NAN)));
                by_attitude = camera.slopes_to_attitude(d, by_to);
                (value, by_to)
            }
        };
        let scale = sign / convert(if self.of.is_angle() { unit.radians() } else { 1.0 });
        for (slopes, by) in slopes.iter_mut().zip([-by_to - by_back, by_to, by_back]) {
            slopes.fixed_rows_mut::<3>(0).copy_from(&(by * scale));
        }
        slopes[0].fixed_rows_mut::<3>(OMEGA).copy_from(&by_attitude);
        (scale * value, slopes)
    }

    /// The slopes to the coordinates that have an `index`.
    pub(crate) fn terms<T: Real>(
        &self,
        slopes: Slopes<T>,
        index: impl Fn(usize, usize) -> Option<usize>,
        mut each: impl FnMut(usize, T),
    ) {
        for (end, (&point, slopes)) in self.points().iter().zip(slopes).enumerate() {
            // Components are tested together, which takes the covariances of all three axes.
            let axes = match self.of {
                Type::Baseline(_) | Type::Coordinate(..3) => 0..ATTITUDE.start,
                of => of.axes(end),
            };
            axes.for_each(|axis| index(point, axis).into_iter().for_each(|i| each(i, slopes[axis])));
        }
    }

    /// Observed less computed, and the gradient to the coordinates that have an `index`. A direction's
    /// `orientation` is taken off. An offset is taken at the scale that its shape had at the `start`.
    pub(crate) fn linearise(
        &self,
        (unit, orientation): (AngleUnit, f64),
        (place, start): (impl Fn(usize) -> Pose, &[Pose]),
        index: impl Fn(usize, usize) -> Option<usize>,
    ) -> (f64, Gradient) {
        let (computed, slopes) = self.compute(unit, &place);
        let scale = match self.of {
            Type::Offset(offset) => {
                let span = |place: &dyn Fn(usize) -> Pose| {
                    offset.span(self.points.map(|point| position(place(point))))
                };
                span(&|point| start[point]).norm() / span(&place).norm()
            }
            _ => 1.0,
        };
        let mut gradient = Gradient::new();
        self.terms(slopes, index, |i, slope| gradient.push((i, scale * slope)));
        let residual = self.value - (scale * computed - orientation);
        (if self.of.is_angle() { wrap_signed(residual, unit.turn()) } else { residual }, gradient)
    }
}

/// The middle one of some angles, counted from their mean direction. It reorders and wraps them.
pub(crate) fn middle_angle(angles: &mut [f64], turn: f64) -> f64 {
    let radians = std::f64::consts::TAU / turn;
    let (sin, cos) = angles
        .iter()
        .filter(|angle| angle.is_finite())
        .fold((0.0, 0.0), |(s, c), a| (s + (a * radians).sin(), c + (a * radians).cos()));
    let mean = f64::atan2(sin, cos) / radians;
    angles.iter_mut().for_each(|angle| *angle = mean + wrap_signed(*angle - mean, turn));
    angles.sort_unstable_by(f64::total_cmp);
    angles.get(angles.len() / 2).copied().unwrap_or(0.0)
}
