//! What each type of sight measures, and its slopes.

use nalgebra::Vector3;

use super::{Sight, Type};
use crate::equation::unit::Unit;
use crate::equation::{Gradient, wrap_signed};

/// The azimuth of `d`, clockwise from north, and its slopes to d.
fn azimuth(d: Vector3<f64>) -> (f64, Vector3<f64>) {
    (d.x.atan2(d.y), Vector3::new(d.y, -d.x, 0.0) / d.xy().norm_squared())
}

impl Sight {
    /// The computed value, and its slopes to each of its points, which `place` gives. A direction is
    /// still without its orientation.
    pub(crate) fn compute(&self, unit: Unit, place: impl Fn(usize) -> [f64; 3]) -> (f64, [Vector3<f64>; 3]) {
        let [from, to, back] = self.points;
        let from = Vector3::from(place(from));
        let d = Vector3::from(place(to)) - from + Vector3::z() * (self.heights[1] - self.heights[0]);
        let along = |axis: u8| Vector3::ith(usize::from(axis), 1.0);
        let mut by_back = Vector3::zeros();
        let (value, by_to) = match self.of {
            Type::Coordinate(axis) => {
                return (self.sign() * from[usize::from(axis)], [self.sign() * along(axis); 3]);
            }
            Type::HeightDifference => (d.z, along(2)),
            Type::Baseline(axis) => (d[usize::from(axis)], along(axis)),
            Type::Distance => (d.xy().norm(), d.xy().normalize().push(0.0)),
            Type::SlopeDistance => (d.norm(), d.normalize()),
            Type::Azimuth | Type::Direction => azimuth(d),
            Type::Angle => {
                let (ahead, behind) = (azimuth(d), azimuth(Vector3::from(place(back)) - from));
                by_back = -behind.1;
                (ahead.0 - behind.0, ahead.1)
            }
            Type::Zenith => {
                let level = d.xy().norm();
                let outwards = d.xy() * if level > 0.0 { d.z / level } else { 0.0 };
                // The second face reads a full turn less the angle.
                let face = if self.value > unit.turn() / 2.0 { -1.0 } else { 1.0 };
                (face * level.atan2(d.z), outwards.push(-level) * (face / d.norm_squared()))
            }
        };
        let scale = self.sign() / if self.of.is_angle() { unit.radians() } else { 1.0 };
        (scale * value, [-by_to - by_back, by_to, by_back].map(|slopes| scale * slopes))
    }

    /// Observed less computed, and the gradient to the coordinates that have an `index`. A direction's
    /// `orientation` is taken off.
    pub(crate) fn linearise(
        &self,
        (unit, orientation): (Unit, f64),
        place: impl Fn(usize) -> [f64; 3],
        index: impl Fn(usize, usize) -> Option<usize>,
    ) -> (f64, Gradient) {
        let (computed, slopes) = self.compute(unit, place);
        let mut gradient = Gradient::new();
        // Components are tested together, which takes the covariances of all three axes.
        let axes =
            if matches!(self.of, Type::Baseline(_) | Type::Coordinate(_)) { 0..3 } else { self.of.axes() };
        for (&point, slopes) in self.points().iter().zip(slopes) {
            gradient.extend(axes.clone().filter_map(|axis| Some((index(point, axis)?, slopes[axis]))));
        }
        let residual = self.value - (computed - orientation);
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
