//! The wander-azimuth frame, in which the GNSS and inertial models express horizontal positions.
//!
//! The frame is level, travels with the platform, and never rotates about the vertical. North and east
//! spin without bound near a pole. This frame does not, so the same simple dynamics hold everywhere.

use nalgebra::{Matrix2, Matrix3, Vector2, Vector3};
use serde::{Deserialize, Serialize};

use crate::base::geodesy::LocalHorizon;

/// A wander-azimuth frame at a point of the WGS 84 ellipsoid. Its axes are level, level and down.
#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
#[serde(from = "LevelFrameAxes", into = "LevelFrameAxes")]
pub(crate) struct LevelFrame {
    /// North, east and up at the origin. North and east are always derived from up, so that a stored
    /// frame comes back with the same bits.
    horizon: LocalHorizon,
    /// The first axis, in Earth-fixed coordinates. The second is a quarter turn clockwise from it.
    first_axis: Vector3<f64>,
}

/// The two Earth-fixed unit vectors that define a [`LevelFrame`]. This is the stored form of a frame.
#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
pub(crate) struct LevelFrameAxes {
    /// The ellipsoid's normal at the origin.
    pub up: [f64; 3],
    /// The first level axis.
    pub first_axis: [f64; 3],
}

impl From<LevelFrameAxes> for LevelFrame {
    fn from(axes: LevelFrameAxes) -> Self {
        Self { horizon: LocalHorizon::from_normal(axes.up.into()), first_axis: axes.first_axis.into() }
    }
}

impl From<LevelFrame> for LevelFrameAxes {
    fn from(frame: LevelFrame) -> Self {
        Self { up: frame.horizon.up.into(), first_axis: frame.first_axis.into() }
    }
}

impl LevelFrame {
    /// Returns the frame at `horizon` whose level axes point north and east.
    pub(in crate::models) fn at(horizon: LocalHorizon) -> Self {
        Self { horizon: LocalHorizon::from_normal(horizon.up), first_axis: horizon.north }
    }

    /// Returns a frame for reports before the first fix, when nothing is determined and any frame will do.
    pub(in crate::models) fn placeholder() -> Self {
        Self::at(LocalHorizon::from_degrees(0.0, 0.0))
    }

    /// Returns north, east and up at the frame's origin.
    pub(in crate::models) fn horizon(&self) -> &LocalHorizon {
        &self.horizon
    }

    /// Returns the rotation from the frame's level components to north and east at `horizon`.
    pub(in crate::models) fn to_north_east(self, horizon: &LocalHorizon) -> Matrix2<f64> {
        let axis = self.transported_axis(&horizon.up);
        let (cos, sin) = (axis.dot(&horizon.north), axis.dot(&horizon.east));
        Matrix2::new(cos, -sin, sin, cos)
    }

    /// Returns the two level axes and down as columns, in Earth-fixed coordinates.
    pub(in crate::models) fn axes(&self) -> Matrix3<f64> {
        let down = -self.horizon.up;
        Matrix3::from_columns(&[self.first_axis, down.cross(&self.first_axis), down])
    }

    /// Returns the first axis after parallel transport along the great circle to the normal `up`.
    fn transported_axis(&self, up: &Vector3<f64>) -> Vector3<f64> {
        let (from, cos) = (self.horizon.up, self.horizon.up.dot(up));
        // The divisor is bounded for the antipode, where every great circle will do.
        let axis = self.first_axis - (from + up) * (self.first_axis.dot(up) / (1.0 + cos).max(1e-12));
        (axis - up * axis.dot(up)).normalize()
    }

    /// Returns the frame after a level `step`, in metres along its own axes, at `height` metres.
    pub(in crate::models) fn moved(&self, step: Vector2<f64>, height: f64) -> Self {
        let here = &self.horizon;
        let north_east = self.to_north_east(here) * step;
        let (north_radius, east_radius) = here.radii(height);
        let arc = here.north * (north_east.x / north_radius) + here.east * (north_east.y / east_radius);
        let angle = arc.norm();
        if angle == 0.0 {
            return *self;
        }
        let up = (here.up * angle.cos() + arc * (angle.sin() / angle)).normalize();
        Self { horizon: LocalHorizon::from_normal(up), first_axis: self.transported_axis(&up) }
    }

    /// Returns the offset from the frame's origin to `target`, in metres north and east at the target.
    pub(in crate::models) fn offset_to(&self, target: &LocalHorizon, height: f64) -> Vector2<f64> {
        let chord = target.up - self.horizon.up;
        let level = Vector2::new(chord.dot(&target.north), chord.dot(&target.east));
        let sin = level.norm();
        let angle = sin.atan2(target.up.dot(&self.horizon.up));
        let arc = if sin > 0.0 { level * (angle / sin) } else { Vector2::new(angle, 0.0) };
        let (north_radius, east_radius) = target.radii(height);
        Vector2::new(arc.x * north_radius, arc.y * east_radius)
    }
}
