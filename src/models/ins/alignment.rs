//! In-motion coarse alignment: the hypotheses from which the inertial model starts its attitude.
//!
//! The tilt follows from the mean specific force (levelling). The heading cannot be linearised while it is
//! unknown, so several headings around the circle are proposed. The estimator runs a filter for each, and
//! adopts the one that fits the fixes.

use std::f64::consts::{PI, TAU};

use nalgebra::{UnitQuaternion, Vector3};
use serde::{Deserialize, Serialize};

use super::InertialModel;
use super::imu::MEAN_SECONDS;
use super::state::InsState;
use super::variables::{ACCEL_BIAS, ATTITUDE, GYRO_BIAS, POSITION, VELOCITY, gradient_of};
use crate::model::{
    Alignment, AlignmentChange, AlignmentHypothesis, AlignmentThresholds, Motion, Precision, Variable,
    Variables,
};

/// The number of headings that are tried, evenly spaced. It is part of the meaning of a stored hypothesis.
const HEADING_COUNT: u8 = 8;

/// The values of [`HeadingHypothesis::eighths_from_course`] that stand for the heading from the setting `start_heading`,
/// and for the heading from the magnetometer.
const STATED_HEADING: u8 = HEADING_COUNT;
const MAGNETIC_HEADING: u8 = HEADING_COUNT + 1;

/// The priors and thresholds of the alignment. All are empirical, and all are positive.
pub(super) struct AttitudeAlignmentOptions {
    /// The standard deviation of a hypothesis's tilt, in degrees.
    pub tilt_sd: f64,
    /// The standard deviation of a hypothesis's heading, in degrees. It is about half their spacing.
    pub heading_sd: f64,
    /// The standard deviation of the tilt of a platform at rest, in degrees.
    resting_tilt_sd: f64,
    /// The standard deviation of the rate of a platform at rest, in deg/s. The gyros then read their bias.
    pub resting_rate_sd: f64,
    /// A platform with a steady IMU is taken to be at rest below this speed, in m/s.
    max_resting_speed: f64,
    /// Hypotheses are proposed once the horizontal velocity's standard deviation is at most this, in m/s.
    max_velocity_sd: f64,
    /// A car that is surely faster than this, in m/s, heads along its course or against it.
    min_course_speed: f64,
    /// The standard deviation of a car's speed in reverse, in m/s. It sets the prior cost of reversing.
    reverse_speed_sd: f64,
    /// The largest prior cost of reversing, in units of χ².
    max_reverse_cost: f64,
    /// An attitude is adopted only when its standard deviation is at most this, in degrees.
    accept_sd: f64,
    /// The bound that replaces `accept_sd` with a magnetometer or a start heading, which leave no doubt between opposite
    /// headings.
    aided_accept_sd: f64,
    /// The prior cost of the other headings beside such an aid's, in units of χ². They count as ruled out, unless the
    /// fixes speak for them.
    unaided_cost: f64,
    /// An attitude is abandoned when its standard deviation exceeds this, in degrees. Above `accept_sd`.
    abandon_sd: f64,
    /// Two attitudes agree when they are within two standard deviations plus this angle, in rad.
    agreement_margin: f64,
    /// The bounds on the time for which one set of hypotheses is kept, in seconds.
    min_lifetime: f64,
    max_lifetime: f64,
}

impl AttitudeAlignmentOptions {
    pub(super) const DEFAULT: Self = Self {
        tilt_sd: 10.0,
        heading_sd: 25.0,
        resting_tilt_sd: 3.0,
        resting_rate_sd: 0.2,
        max_resting_speed: 1.5,
        max_velocity_sd: 4.0,
        min_course_speed: 2.0,
        reverse_speed_sd: 1.5,
        max_reverse_cost: 60.0,
        accept_sd: 12.0,
        aided_accept_sd: 20.0,
        unaided_cost: 40.0,
        abandon_sd: 35.0,
        agreement_margin: 0.05,
        min_lifetime: 20.0,
        max_lifetime: 600.0,
    };
}

const OPTIONS: AttitudeAlignmentOptions = AttitudeAlignmentOptions::DEFAULT;

/// The motion that a hypothesis assumes when it derives the tilt from the specific force.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Manoeuvre {
    /// The platform is at rest, so the IMU senses only gravity and its biases.
    Resting = 0,
    /// The platform moves, but gravity is most of the specific force.
    Cruising = 1,
    /// The specific force includes the acceleration that the fixes show.
    Accelerating = 2,
}

/// One starting point for the attitude.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub(crate) struct HeadingHypothesis {
    pub manoeuvre: Manoeuvre,
    /// The heading, in eighths of a turn clockwise from the course, or [`STATED_HEADING`] or [`MAGNETIC_HEADING`].
    pub eighths_from_course: u8,
    /// Whether the hypothesis also supposes that the fixes have an unknown delay.
    #[serde(default)]
    pub frees_delay: bool,
}

impl HeadingHypothesis {
    /// Returns the code under which the estimator knows and stores this hypothesis.
    pub(crate) fn id(self) -> u32 {
        u32::from(self.frees_delay) * 1024 + self.manoeuvre as u32 * 256 + u32::from(self.eighths_from_course)
    }

    fn from_id(id: u32) -> Option<Self> {
        let manoeuvre = match id % 1024 / 256 {
            0 => Manoeuvre::Resting,
            1 => Manoeuvre::Cruising,
            2 => Manoeuvre::Accelerating,
            _ => return None,
        };
        Some(Self { manoeuvre, eighths_from_course: (id % 256) as u8, frees_delay: id >= 1024 })
    }
}

/// Returns whether the platform is so nearly at rest that the specific force gives its roll and pitch.
pub(super) fn can_level(state: &InsState) -> bool {
    state.imu.is_steady()
        && state.mean_velocity.norm() < OPTIONS.max_resting_speed
        && state.strapdown.velocity.norm() < 2.0 * OPTIONS.max_resting_speed
}

/// Returns the direction of a vector's horizontal part, in rad clockwise from the first axis.
pub(super) fn azimuth(vector: &Vector3<f64>) -> f64 {
    vector.y.atan2(vector.x)
}

impl Alignment<InsState> for InertialModel {
    fn subject(&self) -> &str {
        "attitude"
    }

    fn thresholds(&self, state: &InsState) -> AlignmentThresholds {
        // A hypothesis loses its meaning once the switch-on bias may have turned it into its neighbour.
        let spacing = (360.0 / f64::from(HEADING_COUNT)).to_radians();
        let lifetime = spacing / self.settings.noise.initial_bias_sd.gyro.max();
        let is_aided = self.settings.start_heading.is_some() || state.magnetometer.variables.is_some();
        AlignmentThresholds {
            accept_sd: if is_aided { OPTIONS.aided_accept_sd } else { OPTIONS.accept_sd }.to_radians(),
            abandon_sd: OPTIONS.abandon_sd.to_radians(),
            agreement_margin: OPTIONS.agreement_margin,
            lifetime_seconds: lifetime.clamp(OPTIONS.min_lifetime, OPTIONS.max_lifetime),
        }
    }

    fn hypotheses(
        &self,
        state: &InsState,
        precision: &Precision<'_>,
        has_failed: bool,
    ) -> Vec<AlignmentHypothesis> {
        let has_means =
            state.seconds_since_position >= MEAN_SECONDS && state.imu.continuous_seconds >= MEAN_SECONDS;
        if state.is_aligned || !has_means {
            return Vec::new();
        }
        let sd = match [VELOCITY, VELOCITY + 1].map(|index| precision.sd(Variable::at(index))) {
            [Some(first), Some(second)] if first.max(second) <= OPTIONS.max_velocity_sd => first.max(second),
            _ => return Vec::new(),
        };
        // Late fixes are a common reason for which no attitude fits.
        let frees_delay = has_failed && state.delay_probe.index().is_some();
        let hypothesis = |manoeuvre, eighths_from_course, prior_cost| AlignmentHypothesis {
            id: HeadingHypothesis { manoeuvre, eighths_from_course, frees_delay }.id(),
            prior_cost,
        };

        let velocity = state.strapdown.velocity;
        let speed = velocity.xy().norm();
        if self.mounted_car(state).is_some() && speed > OPTIONS.min_course_speed + 3.0 * sd {
            let reverse_cost = (speed / OPTIONS.reverse_speed_sd).powi(2).min(OPTIONS.max_reverse_cost);
            return vec![
                hypothesis(Manoeuvre::Cruising, 0, 0.0),
                hypothesis(Manoeuvre::Cruising, HEADING_COUNT / 2, reverse_cost),
            ];
        }
        let manoeuvre = if state.imu.is_steady() && speed < OPTIONS.max_resting_speed + 2.0 * sd {
            Manoeuvre::Resting
        } else if self.car.is_none() && (velocity - state.mean_velocity).norm() > 2.0 * sd {
            Manoeuvre::Accelerating
        } else {
            Manoeuvre::Cruising
        };
        let magnetic =
            || self.magnetic_turn(state, &levelled_attitude(state, manoeuvre).0).map(|_| MAGNETIC_HEADING);
        let aided = self.stated_heading(state).map(|_| STATED_HEADING).or_else(magnetic);
        let cost = if aided.is_some() { OPTIONS.unaided_cost } else { 0.0 };
        let others = (0..HEADING_COUNT).map(|eighths| hypothesis(manoeuvre, eighths, cost));
        aided.map(|code| hypothesis(manoeuvre, code, 0.0)).into_iter().chain(others).collect()
    }

    fn adopt(&self, state: &mut InsState, variables: &mut Variables, id: Option<u32>) {
        match id {
            Some(id) => state.pending_hypothesis = HeadingHypothesis::from_id(id),
            None => {
                // Without an attitude, the position is the antenna's.
                state.strapdown.translate(state.strapdown.attitude * self.lever_arm(variables.values()));
                state.is_aligned = false;
            }
        }
    }

    /// Returns the attitude's largest standard deviation about any axis, in rad.
    fn uncertainty(&self, state: &InsState, precision: &Precision<'_>) -> Option<f64> {
        let sd = |index| precision.sd(Variable::at(index)).unwrap_or(f64::INFINITY);
        state.is_aligned.then(|| (ATTITUDE..ATTITUDE + 3).map(sd).fold(0.0, f64::max))
    }

    fn separation(&self, first: &InsState, second: &InsState) -> f64 {
        first.strapdown.attitude.angle_to(&second.strapdown.attitude)
    }

    fn describe(&self, change: AlignmentChange) -> String {
        let abandoned = |cause: &str| format!("the attitude is given up, as {cause}; it is sought anew");
        match change {
            AlignmentChange::Aligned { sd } => format!("aligned: the attitude is known to {:.1}°", sd.to_degrees()),
            AlignmentChange::Diverged => abandoned("nothing has held it for too long"),
            AlignmentChange::Contradicted => abandoned("the fixes keep contradicting it"),
            AlignmentChange::NothingFits => "no attitude makes the IMU fit the fixes; check its units and axes, its noise, that both keep one time, and any wheel speed or heading".into(),
        }
    }
}

/// Returns an attitude that rotates the IMU's mean specific force into the force that a `manoeuvre` implies, and the
/// direction opposite to that force. The attitude may still be turned about that direction.
fn levelled_attitude(state: &InsState, manoeuvre: Manoeuvre) -> (UnitQuaternion<f64>, Vector3<f64>) {
    let gravity = state.strapdown.earth.gravity;
    let mut force = -Vector3::z() * gravity;
    if manoeuvre == Manoeuvre::Accelerating {
        force += ((state.strapdown.velocity - state.mean_velocity) / MEAN_SECONDS).cap_magnitude(gravity);
    }
    // There is no shortest rotation between opposite vectors, which means that the IMU is upside down.
    let levelled = UnitQuaternion::rotation_between(&state.imu.mean.accel, &force)
        .unwrap_or_else(|| UnitQuaternion::from_euler_angles(PI, 0.0, 0.0));
    (levelled, force.try_normalize(0.0).map_or(Vector3::z(), |up| -up))
}

impl InertialModel {
    /// Returns the attitude of a hypothesis, and the standard deviation of its heading in rad.
    fn hypothesis_attitude(
        &self,
        state: &InsState,
        values: &[f64],
        hypothesis: HeadingHypothesis,
    ) -> (UnitQuaternion<f64>, f64) {
        let (levelled, down) = levelled_attitude(state, hypothesis.manoeuvre);
        let present = azimuth(&(levelled * self.mounting_axes(values).axis(0)));
        let usual_sd = self.prior_sd(ATTITUDE + 2);
        let (turn, sd) =
            match (hypothesis.eighths_from_course, self.stated_heading(state), &state.strapdown.frame) {
                (STATED_HEADING, Some((heading, sd)), Some(frame)) => {
                    let north = self.to_north_east(frame, frame.horizon()).row(0).transpose();
                    (azimuth(&north.push(0.0)) + heading - present, sd)
                }
                (MAGNETIC_HEADING, ..) => (self.magnetic_turn(state, &levelled).unwrap_or(0.0), usual_sd),
                (eighths, ..) => {
                    let heading = azimuth(&state.strapdown.velocity)
                        + f64::from(eighths) / f64::from(HEADING_COUNT) * TAU;
                    (heading - present, usual_sd)
                }
            };
        (UnitQuaternion::from_scaled_axis(down * turn) * levelled, sd)
    }

    /// Starts the attitude from a hypothesis, and restarts the biases and calibrations from their priors.
    pub(super) fn start_attitude(
        &self,
        state: &mut InsState,
        values: &mut [f64],
        hypothesis: HeadingHypothesis,
        motion: &mut Motion,
    ) {
        let values = &mut values[..self.first_clock];
        for (index, value) in values.iter_mut().enumerate().skip(GYRO_BIAS) {
            *value = self.schema.start(Variable::at(index)).unwrap_or(0.0);
        }
        let (attitude, heading_sd) = self.hypothesis_attitude(state, values, hypothesis);
        let lever_arm = attitude * self.lever_arm(values);
        state.strapdown.attitude = attitude;
        state.mean_rate = state.imu.mean.gyro;
        state.is_aligned = true;
        if hypothesis.frees_delay {
            state.delay_probe.suspect();
        }
        // The position has been the antenna's, and becomes the IMU's.
        state.strapdown.translate(-lever_arm);

        let is_resting = hypothesis.manoeuvre == Manoeuvre::Resting;
        let bias_at_rest = state.imu.mean.gyro - attitude.inverse() * state.strapdown.earth.rate;
        let resting_rate_sd = OPTIONS.resting_rate_sd.to_radians();
        // A steady IMU may be in a steady turn. Its rate is no bias if it is too large for one. A magnetometer would be
        // blamed for even a slow turn, and soon shows the bias by itself.
        let turn_rate = (attitude * bias_at_rest).z.abs();
        let shows_biases = is_resting
            && turn_rate < 3.0 * self.settings.noise.initial_bias_sd.gyro.max()
            && hypothesis.eighths_from_course != MAGNETIC_HEADING;
        for (index, value) in values.iter_mut().enumerate().skip(ATTITUDE) {
            let mut sd = if index == ATTITUDE + 2 { heading_sd } else { self.prior_sd(index) };
            if is_resting && index < ATTITUDE + 2 {
                sd = OPTIONS.resting_tilt_sd.to_radians();
            } else if shows_biases && (GYRO_BIAS..ACCEL_BIAS).contains(&index) && sd > resting_rate_sd {
                let axis = index - GYRO_BIAS;
                *value = bias_at_rest[axis];
                let white_variance = self.settings.noise.white_density.gyro[axis] / MEAN_SECONDS;
                sd = (resting_rate_sd * resting_rate_sd + white_variance).sqrt();
            }
            let antenna_shift = if index < GYRO_BIAS {
                Vector3::ith(index - ATTITUDE, 1.0).cross(&lever_arm)
            } else {
                self.antenna_shift(state, &attitude, index)
            };
            restart_error(motion, index, sd, antenna_shift);
        }
    }

    /// Returns the derivative of the antenna's delayed position with respect to the calibration at `index`.
    pub(super) fn antenna_shift(
        &self,
        state: &InsState,
        attitude: &UnitQuaternion<f64>,
        index: usize,
    ) -> Vector3<f64> {
        if let Some(k) = self.lever_arm.iter().position(|component| component.index == Some(index)) {
            attitude * Vector3::ith(k, 1.0)
        } else if self.delays.position.index == Some(index) {
            -state.strapdown.velocity
        } else {
            Vector3::zeros()
        }
    }
}

/// Replaces the error of the variable at `index` by a new one with the standard deviation `sd`: its row of Φ
/// becomes zero, and its prior enters as noise.
///
/// The fixes have determined the antenna's position, not the IMU's. So the IMU's position gets the opposite
/// of `antenna_shift`, which is how far one unit of the variable moves the antenna.
pub(super) fn restart_error(motion: &mut Motion, index: usize, sd: f64, antenna_shift: Vector3<f64>) {
    let mut direction = gradient_of(POSITION, -antenna_shift);
    direction.push((index, 1.0));
    motion.transition(index, &[]);
    motion.noise(sd * sd, &direction);
}
