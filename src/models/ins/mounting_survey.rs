//! Finds out how the IMU sits in a car, to check the settings `axes` and `mounting`.
//!
//! The filter can refine a mounting that is some 25° off, but a larger error makes the car's constraints contradict every
//! fix. This survey needs no attitude. Down is opposite to the mean specific force. Forward follows from a regression of
//! the specific force on the car's own acceleration, which is the change of its speed along the track, and its speed
//! times its rate of turn across it. While the settings do not fit, the constraints and the wheel speed are not used.

use nalgebra::{Matrix3, Rotation3, Vector2, Vector3};
use serde::{Deserialize, Serialize};

use super::InertialModel;
use super::imu::{MEAN_SECONDS, axes_advice, axes_letters, nearest_axes};
use super::state::InsState;
use crate::model::Advice;

/// The thresholds of the survey. They are judgements, and all are positive.
struct SurveyOptions {
    /// The mounting is wrong if it is off by more than this many degrees. No road is so steep, and braking with 0.7 g
    /// tilts the specific force by no more.
    max_error_degrees: f64,
    /// The time constants of the regression, and of the recent mean force that shows when the IMU has been moved.
    memory_seconds: f64,
    recent_seconds: f64,
    /// The time for which the regression's residuals, such as those from a slope, stay alike.
    correlation_seconds: f64,
    /// The forward direction is known once its standard deviation is below this many degrees, and the car has driven
    /// `min_metres`, which is further than it reverses out of a parking space.
    max_forward_sd_degrees: f64,
    min_metres: f64,
    /// An IMU that faces backwards is reported only after this distance. The constraints hold all the same.
    min_backwards_metres: f64,
    /// Above this many m/s the fixes give the acceleration across the track. Below it, the gyros are more precise.
    min_course_speed: f64,
    /// The typical acceleration along the track in m/s², against which the noise of the measured one is weighed.
    typical_acceleration: f64,
    /// If a car has not driven off after this time, the user is told what gravity alone shows.
    max_wait_seconds: f64,
}

const OPTIONS: SurveyOptions = SurveyOptions {
    max_error_degrees: 35.0,
    memory_seconds: 600.0,
    recent_seconds: 10.0,
    correlation_seconds: 2.0,
    max_forward_sd_degrees: 12.0,
    min_metres: 60.0,
    min_backwards_metres: 500.0,
    min_course_speed: 5.0,
    typical_acceleration: 0.5,
    max_wait_seconds: 60.0,
};

/// Fading integrals over time. The specific force is in the axes that the setting `axes` gives, and the acceleration is
/// the car's, forward and to the right.
#[derive(Debug, Clone, Copy, Default, Serialize, Deserialize)]
struct SurveySums {
    seconds: f64,
    metres: f64,
    force: Vector3<f64>,
    force_squares: f64,
    acceleration: Vector2<f64>,
    acceleration_squares: f64,
    /// The force times the forward acceleration, and times the acceleration to the right.
    products: [Vector3<f64>; 2],
    /// The acceleration to the right from the fixes (a) and from the gyros (b), at speed: the integrals of a², a b and b².
    turns: [f64; 3],
}

/// What the survey has found wrong.
#[derive(Debug, Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
enum MountingVerdict {
    #[default]
    Fits,
    /// The down direction is wrong, and the forward direction is not known yet.
    Tilted,
    /// The mounting is wrong, and the right one is known.
    Wrong,
    Backwards,
}

/// The survey of one stream.
#[derive(Debug, Clone, Copy, Default, Serialize, Deserialize)]
pub(crate) struct MountingSurvey {
    sums: SurveySums,
    recent_force: Vector3<f64>,
    seconds_since_sample: f64,
    verdict: MountingVerdict,
    /// Whether the gyros read 57 times too little.
    are_rates_too_small: bool,
}

impl SurveySums {
    fn down(&self) -> Vector3<f64> {
        -self.force.normalize()
    }

    /// Returns the forward direction, once it is known.
    fn forward(&self) -> Option<Vector3<f64>> {
        let (down, mean_force) = (self.down(), self.force / self.seconds);
        let [along, across] = [0, 1].map(|k| self.products[k] - mean_force * self.acceleration[k]);
        let forward = along - down * down.dot(&along) + across.cross(&down);
        let signal = self.acceleration_squares - self.acceleration.norm_squared() / self.seconds;
        let unexplained = self.force_squares - self.force.dot(&mean_force) - forward.norm_squared() / signal;
        let density = unexplained.max(0.0) / (2.0 * self.seconds) * OPTIONS.correlation_seconds;
        let sd = (density * signal).sqrt() / forward.norm();
        (self.metres > OPTIONS.min_metres && sd.to_degrees() < OPTIONS.max_forward_sd_degrees)
            .then(|| forward.normalize())
    }

    /// Returns whether the turns that the fixes show are those of the gyros, taken in rad/s in place of deg/s.
    fn are_rates_too_small(&self) -> bool {
        let [of_fixes, product, of_gyros] = self.turns;
        let is_clear = of_fixes > 10.0 && product * product > 0.6 * of_fixes * of_gyros;
        is_clear && (0.5..2.0).contains(&(product / of_gyros).to_radians())
    }
}

impl MountingSurvey {
    /// Returns whether the car's constraints and its wheel speed can be used.
    pub(super) fn admits_constraints(&self) -> bool {
        matches!(self.verdict, MountingVerdict::Fits | MountingVerdict::Backwards)
    }

    /// Adds a sample that stands for `dt` seconds. `velocity_sd` is that of the state's velocity, in m/s.
    fn add(&mut self, state: &InsState, velocity_sd: Option<f64>, dt: f64) {
        let force = state.imu.mean.accel;
        self.recent_force += (force - self.recent_force) * (dt / OPTIONS.recent_seconds).min(1.0);
        if self.recent_force.angle(&self.sums.force).to_degrees() > OPTIONS.max_error_degrees {
            self.sums = SurveySums::default();
        }
        let (velocity, change) =
            (state.strapdown.velocity.xy(), (state.strapdown.velocity - state.mean_velocity).xy());
        // A velocity that only the IMU has carried through an outage would be no independent evidence.
        let sd = velocity_sd
            .filter(|_| state.seconds_since_position > 2.0 * MEAN_SECONDS)
            .unwrap_or(f64::INFINITY);
        let speed = if sd.is_finite() { velocity.norm() } else { 0.0 };
        let course = velocity.try_normalize(0.0).unwrap_or_default();
        let weight = 1.0 / (1.0 + (sd / (OPTIONS.typical_acceleration * MEAN_SECONDS)).powi(2));
        let by_gyros = -speed * state.imu.mean.gyro.dot(&self.recent_force.normalize());
        let by_fixes = course.perp(&change) / MEAN_SECONDS;
        let is_fast = speed > OPTIONS.min_course_speed;
        let along = weight * course.dot(&change) / MEAN_SECONDS;
        let acceleration = Vector2::new(along, if is_fast { by_fixes } else { by_gyros });

        let kept = 1.0 - dt / OPTIONS.memory_seconds;
        let sums = &mut self.sums;
        sums.seconds = sums.seconds * kept + dt;
        sums.metres += speed * dt;
        sums.force = sums.force * kept + force * dt;
        sums.force_squares = sums.force_squares * kept + force.norm_squared() * dt;
        sums.acceleration = sums.acceleration * kept + acceleration * dt;
        sums.acceleration_squares = sums.acceleration_squares * kept + acceleration.norm_squared() * dt;
        sums.products = [0, 1].map(|k| sums.products[k] * kept + force * (acceleration[k] * dt));
        if is_fast {
            let terms = [by_fixes * by_fixes, by_fixes * by_gyros, by_gyros * by_gyros];
            sums.turns = [0, 1, 2].map(|k| sums.turns[k] * kept + terms[k] * dt);
        }
    }

    /// Compares the survey with the rotation `to_car` that the settings give.
    fn judge(&mut self, to_car: &Rotation3<f64>) {
        let limit = OPTIONS.max_error_degrees.to_radians().cos();
        let is_level = (to_car * self.sums.down()).z > limit;
        let margin = (OPTIONS.max_error_degrees + OPTIONS.max_forward_sd_degrees).to_radians().cos();
        self.verdict = match (self.sums.forward().map(|forward| (to_car * forward).x), self.verdict) {
            (None, MountingVerdict::Wrong) if !is_level => MountingVerdict::Wrong,
            (None, _) if !is_level => MountingVerdict::Tilted,
            (None, MountingVerdict::Tilted) => MountingVerdict::Fits,
            (None, earlier) => earlier,
            (Some(cosine), _) if !is_level || cosine.abs() < margin => MountingVerdict::Wrong,
            (Some(cosine), MountingVerdict::Wrong) if cosine.abs() < limit => MountingVerdict::Wrong,
            (Some(..0.0), _) if self.sums.metres > OPTIONS.min_backwards_metres => MountingVerdict::Backwards,
            (Some(_), _) => MountingVerdict::Fits,
        };
        self.are_rates_too_small |= self.sums.are_rates_too_small();
    }
}

impl InertialModel {
    /// Surveys the mounting at an epoch of a car, about twice a second. `velocity_sd` gives the standard deviation of the
    /// horizontal velocity, if that is determined.
    pub(super) fn survey_mounting(&self, state: &mut InsState, velocity_sd: impl FnOnce() -> Option<f64>) {
        let Some(car) = &self.car else { return };
        state.mounting_survey.seconds_since_sample += state.step_seconds;
        if state.mounting_survey.seconds_since_sample < MEAN_SECONDS / 2.0
            || state.imu.continuous_seconds < MEAN_SECONDS / 2.0
        {
            return;
        }
        let mut survey = state.mounting_survey;
        let dt = std::mem::take(&mut survey.seconds_since_sample).min(MEAN_SECONDS);
        survey.add(state, velocity_sd(), dt);
        survey.judge(&car.stated_mounting());
        state.mounting_survey = survey;
    }

    pub(super) fn advise_on_mounting(&self, survey: &MountingSurvey, advice: &mut Advice) {
        let (format, sums) = (&self.settings.format, &survey.sums);
        if survey.are_rates_too_small
            && let Some(unit) = format.gyro.in_radians()
        {
            advice.give("gyro_unit", || {
                format!("the gyros read 57 times less than the car turns, so their unit is likely {unit}; set gyro_unit = \"{unit}\" in [imu]")
            });
        }
        match survey.verdict {
            MountingVerdict::Fits => {}
            MountingVerdict::Tilted if sums.seconds < OPTIONS.max_wait_seconds || sums.metres > sums.seconds / 2.0 => {}
            MountingVerdict::Tilted => advice.give("axes", || {
                let consequence = "Until then, the car's constraints and wheel speeds are not used";
                format!("{}. {consequence}", axes_advice(&format.axes.tr_mul(&sums.down())))
            }),
            MountingVerdict::Wrong | MountingVerdict::Backwards => advice.give("mounting", || {
                let (down, forward) = (sums.down(), sums.forward().unwrap_or_else(Vector3::x));
                let to_car = Matrix3::from_columns(&[forward, down.cross(&forward), down]).transpose() * format.axes;
                let axes = nearest_axes(&to_car);
                let (roll, pitch, yaw) = Rotation3::from_matrix_unchecked(to_car * axes.transpose()).euler_angles();
                // Adding zero turns −0 into 0.
                let [roll, pitch, yaw] = [roll, pitch, yaw].map(|angle| angle.to_degrees().round() + 0.0);
                let consequence = match survey.admits_constraints() {
                    true => "",
                    false => ". Until then, the car's constraints and wheel speeds are not used",
                };
                format!(
                    "the IMU does not sit in the car as the model says; set axes = \"{}\" in [imu], and mounting = [{roll}, {pitch}, {yaw}] in [car]{consequence}",
                    axes_letters(&axes)
                )
            }),
        }
    }
}
