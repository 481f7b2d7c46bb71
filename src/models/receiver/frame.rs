//! A level frame that travels with the antenna and never turns about the vertical.
//!
//! North and east spin without bound near a pole. This frame does not, so the same simple dynamics
//! hold in it everywhere.

use nalgebra::{Matrix2, Matrix3, Vector2, Vector3};

use crate::base::geodesy::Horizon;

/// The entries that a frame takes in the state. All zero means that there is no frame yet.
pub(in crate::models) const SLOTS: usize = 6;

#[derive(Debug, Clone, Copy)]
pub(in crate::models) struct Frame {
    pub horizon: Horizon,
    /// The first axis, in Earth-fixed coordinates. The second is a quarter turn clockwise from it.
    axis: Vector3<f64>,
}

impl Frame {
    /// The frame whose axes point north and east.
    pub(in crate::models) fn at(horizon: Horizon) -> Self {
        Self { horizon, axis: horizon.north }
    }

    pub(in crate::models) fn load(slots: &[f64]) -> Option<Self> {
        let up = Vector3::from_column_slice(&slots[..3]);
        (up != Vector3::zeros())
            .then(|| Self { horizon: Horizon::under(up), axis: Vector3::from_column_slice(&slots[3..SLOTS]) })
    }

    /// For reporting before the first fix, when nothing is determined and any frame will do.
    pub(in crate::models) fn load_or_any(slots: &[f64]) -> Self {
        Self::load(slots).unwrap_or_else(|| Self::at(Horizon::at(0.0, 0.0)))
    }

    pub(in crate::models) fn store(&self, slots: &mut [f64]) {
        slots[..3].copy_from_slice(self.horizon.up.as_slice());
        slots[3..SLOTS].copy_from_slice(self.axis.as_slice());
    }

    /// Turns the frame's components into north and east at `place`.
    pub(in crate::models) fn to_north_east(self, place: &Horizon) -> Matrix2<f64> {
        let axis = self.axis_at(&place.up);
        let (cos, sin) = (axis.dot(&place.north), axis.dot(&place.east));
        Matrix2::new(cos, -sin, sin, cos)
    }

    /// The two level axes and down, in Earth-fixed coordinates.
    pub(in crate::models) fn axes(&self) -> Matrix3<f64> {
        let down = -self.horizon.up;
        Matrix3::from_columns(&[self.axis, down.cross(&self.axis), down])
    }

    /// The first axis, carried along the great circle to the normal `up`.
    fn axis_at(&self, up: &Vector3<f64>) -> Vector3<f64> {
        let (from, cos) = (self.horizon.up, self.horizon.up.dot(up));
        // At the antipode every great circle will do.
        let carried = self.axis - (from + up) * (self.axis.dot(up) / (1.0 + cos).max(1e-12));
        (carried - up * carried.dot(up)).normalize()
    }

    /// The frame after a level step of so many metres along its own axes.
    pub(in crate::models) fn moved(&self, step: Vector2<f64>, height: f64) -> Self {
        let (here, metres) = (&self.horizon, self.to_north_east(&self.horizon) * step);
        let (northwards, eastwards) = here.radii(height);
        let turn = here.north * (metres.x / northwards) + here.east * (metres.y / eastwards);
        let angle = turn.norm();
        if angle == 0.0 {
            return *self;
        }
        let up = (here.up * angle.cos() + turn * (angle.sin() / angle)).normalize();
        Self { horizon: Horizon::under(up), axis: self.axis_at(&up) }
    }

    /// The way from the frame to `place`, in metres north and east at that place.
    pub(in crate::models) fn way_to(&self, place: &Horizon, height: f64) -> Vector2<f64> {
        let chord = place.up - self.horizon.up;
        let level = Vector2::new(chord.dot(&place.north), chord.dot(&place.east));
        let sin = level.norm();
        let angle = sin.atan2(place.up.dot(&self.horizon.up));
        let turn = if sin > 0.0 { level * (angle / sin) } else { Vector2::new(angle, 0.0) };
        let (northwards, eastwards) = place.radii(height);
        Vector2::new(turn.x * northwards, turn.y * eastwards)
    }
}
