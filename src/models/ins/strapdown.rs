//! Strapdown navigation on WGS 84.
//!
//! The axes are those of a [`LevelFrame`]: level, level and down, carried along without a turn about the
//! vertical, so that the poles are no special place. Within one step between epochs the frame's Earth
//! rate, curvature and gravity are held, and the way is summed up as metres from it.

use bytemuck::{Pod, Zeroable};
use nalgebra::{Matrix2, Matrix3, Quaternion, UnitQuaternion, Vector2, Vector3};

use super::imu::Sample;
use crate::base::geodesy::{EARTH_RATE, Horizon};
use crate::models::receiver::frame::{self, LevelFrame};

#[derive(Debug, Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub(super) struct Strapdown {
    frame: [f64; frame::SLOTS],
    pub height: f64,
    /// The level way from the frame.
    way: Vector2<f64>,
    pub velocity: Vector3<f64>,
    /// Turns the IMU's axes into the frame's.
    pub attitude: UnitQuaternion<f64>,
    pub earth_rate: Vector3<f64>,
    /// From a level velocity to the transport rate.
    pub curvature: Matrix2<f64>,
    pub gravity: f64,
    /// The frame's latitude and longitude, its turn into north and east, and the degrees in a metre of those.
    degrees: Vector2<f64>,
    compass: Matrix2<f64>,
    per_metre: Vector2<f64>,
    pub sums: Sums,
}

/// Integrals since the last epoch, for Φ and Q. C is the attitude, and f the specific force in the frame.
#[derive(Debug, Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub(super) struct Sums {
    /// ∫ f, and the integral of that.
    pub force: [Vector3<f64>; 2],
    /// A = ∫ C, and the integral of that.
    pub attitude: [Matrix3<f64>; 2],
    /// ∫ f × A, and the integral of that.
    pub leak: [Matrix3<f64>; 2],
    /// The turn in the IMU's axes.
    pub turn: Vector3<f64>,
}

/// The rotation by a rotation vector.
#[inline]
pub(super) fn rotation(turn: Vector3<f64>) -> UnitQuaternion<f64> {
    let x = turn.norm_squared() / 4.0;
    if x > 1e-3 {
        return UnitQuaternion::from_scaled_axis(turn);
    }
    // The series of cos and sinc, which are exact to rounding here.
    let cos = 1.0 - x * (1.0 / 2.0 - x * (1.0 / 24.0 - x * (1.0 / 720.0)));
    let sinc = 1.0 - x * (1.0 / 6.0 - x * (1.0 / 120.0 - x * (1.0 / 5040.0)));
    UnitQuaternion::new_unchecked(Quaternion::from_parts(cos, turn * (sinc / 2.0)))
}

impl Strapdown {
    /// At rest, level, and nowhere yet.
    pub(super) fn new() -> Self {
        Self { attitude: UnitQuaternion::identity(), ..Self::zeroed() }
    }

    /// As of the last epoch.
    pub(super) fn frame(&self) -> Option<LevelFrame> {
        LevelFrame::load(&self.frame)
    }

    /// As of now.
    fn frame_now(&self) -> Option<LevelFrame> {
        Some(self.frame()?.moved(self.way, self.height))
    }

    pub(super) fn place_at(&mut self, place: Horizon, height: f64) {
        self.height = height;
        self.settle_in(LevelFrame::at(place), &place);
    }

    /// Moves by so many metres along its axes, and takes the frame along.
    pub(super) fn shift(&mut self, way: Vector3<f64>) {
        (self.way, self.height) = (self.way + way.xy(), self.height - way.z);
        self.attitude.renormalize();
        self.frame_now().into_iter().for_each(|frame| self.settle_in(frame, frame.horizon()));
    }

    fn settle_in(&mut self, frame: LevelFrame, horizon: &Horizon) {
        frame.store(&mut self.frame);
        let (turn, (northwards, eastwards)) = (frame.to_north_east(horizon), horizon.radii(self.height));
        self.way = Vector2::zeros();
        self.earth_rate = frame.axes().row(2).transpose() * EARTH_RATE;
        // About north it is v_east/(N + h), and about east −v_north/(M + h).
        self.curvature =
            turn.transpose() * Matrix2::new(0.0, eastwards.recip(), -northwards.recip(), 0.0) * turn;
        self.gravity = frame.horizon().gravity(self.height);
        (self.degrees, self.compass) = (<[f64; 2]>::from(horizon.degrees()).into(), turn);
        self.per_metre =
            Vector2::new(northwards, eastwards * horizon.north.z).map(|radius| radius.recip().to_degrees());
    }

    /// The latitude and longitude of now, and the turn into north and east there.
    pub(super) fn bearings(&self) -> Option<(Vector2<f64>, Matrix2<f64>)> {
        let metres = self.compass * self.way;
        let degrees = self.degrees + metres.component_mul(&self.per_metre);
        // Meridians are taken as parallel while that is off by less than 0.1 mm.
        let bend = metres.norm_squared() * self.per_metre.y.to_radians();
        if self.gravity > 0.0 && bend < 1e-4 && degrees.x.abs() < 89.0 && degrees.y.abs() < 180.0 {
            return Some((degrees, self.compass));
        }
        let frame = self.frame_now()?;
        Some((<[f64; 2]>::from(frame.horizon().degrees()).into(), frame.to_north_east(frame.horizon())))
    }

    pub(super) fn transport_rate(&self) -> Vector3<f64> {
        (self.curvature * self.velocity.xy()).push(0.0)
    }

    /// The acceleration without any specific force: g − (2 ω_ie + ω_en) × v.
    pub(super) fn free_fall(&self, velocity: &Vector3<f64>) -> Vector3<f64> {
        Vector3::z() * self.gravity - (2.0 * self.earth_rate + self.transport_rate()).cross(velocity)
    }

    /// One step, with the IMU's increments free of their biases.
    pub(super) fn integrate(&mut self, [turn, push]: Sample, dt: f64) {
        let (half, half_back) =
            (rotation(turn / 2.0), rotation((self.earth_rate + self.transport_rate()) * (-dt / 2.0)));
        let middle = half_back * self.attitude * half;
        self.attitude = half_back * middle * half;
        let middle = middle.to_rotation_matrix().into_inner();
        let push = middle * push;
        let halfway = self.velocity + (push + Vector3::z() * (self.gravity * dt)) / 2.0;
        self.sums.turn += turn;
        self.step(push + self.free_fall(&halfway) * dt, (push, middle * dt), dt);
    }

    /// One step of which nothing is known: no acceleration, and no turn.
    pub(super) fn coast(&mut self, dt: f64) {
        self.step(Vector3::zeros(), Default::default(), dt);
    }

    #[inline]
    fn step(&mut self, change: Vector3<f64>, (push, swept): (Vector3<f64>, Matrix3<f64>), dt: f64) {
        let way = (self.velocity + change / 2.0) * dt;
        (self.way, self.height, self.velocity) =
            (self.way + way.xy(), self.height - way.z, self.velocity + change);

        let Sums { force, attitude, leak, .. } = &mut self.sums;
        let halfway = attitude[0] + swept / 2.0;
        let leaked = Matrix3::from_columns(&[0, 1, 2].map(|k| push.cross(&halfway.column(k))));
        *force = [force[0] + push, force[1] + (force[0] + push / 2.0) * dt];
        *attitude = [attitude[0] + swept, attitude[1] + halfway * dt];
        *leak = [leak[0] + leaked, leak[1] + (leak[0] + leaked / 2.0) * dt];
    }
}
