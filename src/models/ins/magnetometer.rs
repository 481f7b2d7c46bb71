//! The magnetometer as an aid: the Earth's field in the sensor's axes, plus an offset from the platform's own
//! iron.
//!
//! ```text
//! reading = Cᵀ (H cos D, H sin D, Z) + offset
//! ```
//!
//! C is the attitude, H and Z are the horizontal and the downward field, and D is the declination. All of
//! these but C are variables of this module. No model of the Earth's field is built in, so H and Z start from
//! the first reading, and the readings may have any unit. The offset shows when the platform turns, and the
//! declination once the fixes have given the true heading. A reading that is far from the predicted one is a
//! disturbance, such as passing steel, and is left out.

use nalgebra::{Matrix3, UnitQuaternion, Vector2, Vector3};
use serde::{Deserialize, Serialize};

use super::InertialModel;
use super::alignment::{azimuth, restart_error};
use super::columns::MAGNETOMETER;
use super::kinematics::Kinematics;
use super::settings::CalibrationPrior;
use super::state::InsState;
use super::variables::{ATTITUDE, AidInterval, gradient_of};
use crate::model::{
    Advice, Equations, Motion, Outputs, Parameter, Row, Variable, VariableEditor, is_usable_sd,
};

/// The keys of the variables. The constants below are positions in this list.
const KEYS: [&str; 6] =
    ["mag_offset_x", "mag_offset_y", "mag_offset_z", "mag_horizontal", "mag_down", "mag_declination"];
const HORIZONTAL: usize = 3;
const DOWN: usize = 4;
const DECLINATION: usize = 5;

/// The thresholds of the magnetometer. They are judgements. Fields are fractions of the field's strength.
struct MagnetometerOptions {
    /// The prior standard deviation of the horizontal and the downward field, about their first readings.
    field_sd: f64,
    /// The random walk of the offset and of the field in one second, and that of the declination in rad/√s.
    random_walk: f64,
    declination_random_walk: f64,
    /// A reading is disturbed if it is further from its prediction than this many times the setting `sd`.
    disturbance_sds: f64,
    /// Readings are not tested for this many seconds after a start, while the heading may still be far off.
    /// After a disturbance, they must fit for as long before they are used again.
    settling_seconds: f64,
    /// After a disturbance of this many seconds, the field and the offset are learnt afresh, with an offset
    /// of `unknown_offset_sd`. The platform or its surroundings have then changed for good.
    max_disturbed_seconds: f64,
    unknown_offset_sd: f64,
    /// The field may then point anywhere, so the declination gets this standard deviation, in rad. The
    /// readings still hold the heading, but do not turn it.
    unknown_declination_sd: f64,
    /// A sensor is uncalibrated if its offset is further from the stated one than this many times
    /// `offset_sd`, or if a lasting disturbance begins before its readings have fitted for
    /// `min_fitted_seconds`.
    max_offset_sds: f64,
    min_fitted_seconds: f64,
    /// An uncalibrated sensor is no longer used. The heading has relied on it, so it gets an error of this
    /// many rad, which is enough for the attitude to be sought anew.
    misled_heading_sd: f64,
    /// A reading gives no heading if it is older than this many seconds, or if its horizontal part is below
    /// `min_horizontal`, as it is near a magnetic pole, or below `min_horizontal_offset_sds` times the
    /// setting `offset_sd`.
    max_age_seconds: f64,
    min_horizontal: f64,
    min_horizontal_offset_sds: f64,
}

const OPTIONS: MagnetometerOptions = MagnetometerOptions {
    field_sd: 0.5,
    random_walk: 3e-4,
    declination_random_walk: 3e-4,
    disturbance_sds: 4.0,
    settling_seconds: 2.0,
    max_disturbed_seconds: 30.0,
    unknown_offset_sd: 1.0,
    unknown_declination_sd: 1.0,
    max_offset_sds: 4.0,
    min_fitted_seconds: 30.0,
    misled_heading_sd: 1.0,
    max_age_seconds: 1.5,
    min_horizontal: 0.1,
    min_horizontal_offset_sds: 1.5,
};

/// The settings of the table `[magnetometer]`.
#[derive(Debug, Clone, Copy)]
pub(super) struct MagnetometerSettings {
    /// The rotation from the sensor's own axes to forward, right and down.
    pub axes: Matrix3<f64>,
    /// The standard deviation of the readings' mean over one second, as a fraction of the field's strength.
    pub sd: f64,
    /// The known part of the offset, in the unit and the axes of the readings.
    pub offset: Vector3<f64>,
    /// The standard deviation of `offset`, as a fraction of the field's strength.
    pub offset_sd: f64,
    /// The angle from true to magnetic north, in rad to the east.
    pub declination: CalibrationPrior,
}

/// What the model keeps for a magnetometer.
#[derive(Debug, Clone, Copy, Default, Serialize, Deserialize)]
pub(crate) struct Magnetometer {
    /// The variables in the order of [`KEYS`], once there has been a reading.
    pub variables: Option<[Variable; 6]>,
    /// The latest reading, and the seconds since it.
    reading: Vector3<f64>,
    interval: AidInterval,
    /// The strength of the field in the readings' unit, or `None` while the variables have not been started.
    strength: Option<f64>,
    seconds_since_start: f64,
    /// The length of the current disturbance, and the time for which the readings have fitted since.
    disturbance: Option<(f64, f64)>,
    has_been_disturbed: bool,
    /// Whether the stated offset is no longer believed. The sensor then serves no further alignment.
    has_unknown_offset: bool,
    /// Whether the readings have proved not to fit the settings `offset` and `axes`.
    is_uncalibrated: bool,
    /// Whether the start is put off, because the horizontal field is too weak to give a heading.
    is_too_weak: bool,
}

fn reading_of(row: &Row) -> Option<Vector3<f64>> {
    Some(Vector3::new(row.get(MAGNETOMETER)?, row.get(MAGNETOMETER + 1)?, row.get(MAGNETOMETER + 2)?))
}

fn estimated_offset(variables: &[Variable; 6], values: &[f64]) -> Vector3<f64> {
    Vector3::from_fn(|k, _| values[variables[k].index()])
}

impl Magnetometer {
    /// Adds the variables if `rows` have the first reading. They get their values and priors with the first
    /// attitude.
    #[inline]
    pub(super) fn restructure(&mut self, variables: &mut VariableEditor<'_>, rows: &[Row]) {
        if self.variables.is_none()
            && let Some(reading) = rows.iter().find_map(reading_of)
        {
            self.reading = reading;
            self.add_variables(variables);
        }
    }

    /// Adds the variables to those of a changed model.
    pub(super) fn migrate(&mut self, variables: &mut VariableEditor<'_>) {
        if self.variables.is_some() {
            self.add_variables(variables);
        }
    }

    fn add_variables(&mut self, variables: &mut VariableEditor<'_>) {
        let added = KEYS
            .iter()
            .map_while(|key| variables.add(&Parameter::new(*key).sd(1.0).steady().lasting_prior()).ok());
        self.variables = Vec::from_iter(added).try_into().ok();
    }

    /// Returns the state for a restart. An attitude that has proved wrong may have come from readings that
    /// did not fit.
    pub(super) fn restarted(&self) -> Self {
        let has_unknown_offset = self.has_unknown_offset || self.disturbance.is_some();
        let Self { has_been_disturbed, is_uncalibrated, .. } = *self;
        Self { has_unknown_offset, has_been_disturbed, is_uncalibrated, ..Self::default() }
    }

    /// Returns the variables if they have been started.
    fn started(&self) -> Option<([Variable; 6], f64)> {
        self.variables.zip(self.strength)
    }

    pub(super) fn report(&self, values: &[f64], outputs: &mut Outputs) {
        let Some((variables, _)) = self.started() else { return };
        for (k, factor) in [(0, 1.0), (1, 1.0), (2, 1.0), (DECLINATION, 1_f64.to_degrees())] {
            outputs.sensor_error(
                KEYS[k],
                values[variables[k].index()] * factor,
                &[variables[k].term(factor)],
            );
        }
    }

    pub(super) fn advise(&self, advice: &mut Advice) {
        if self.is_uncalibrated {
            let message = "the magnetometer's readings do not fit its `offset` and `axes`, so it is no longer used, and the heading is sought anew. Calibrate it, and give both in [magnetometer]";
            advice.give("magnetometer calibration", || message.into());
        } else if self.is_too_weak {
            let message = "the magnetometer is not used, because its horizontal field is too weak beside `offset_sd` to give a heading. Calibrate it, and give its `offset` and a smaller `offset_sd` in [magnetometer]";
            advice.give("magnetometer field", || message.into());
        } else if self.has_been_disturbed {
            let message = "the magnetic field is disturbed; the magnetometer is left out whenever it is. If that is often, calibrate it, and give its `offset` and `axes` in [magnetometer]";
            advice.give("magnetometer", || message.into());
        }
    }
}

/// The reading that a state predicts, in the sensor's own axes.
struct PredictedReading {
    value: Vector3<f64>,
    /// The rotation from the sensor's axes to the navigation frame's.
    sensor_axes: Matrix3<f64>,
    /// The Earth's field, and the unit vector of magnetic north, in the navigation frame's axes.
    field: Vector3<f64>,
    north: Vector3<f64>,
}

impl InertialModel {
    fn predict_reading(
        &self,
        state: &InsState,
        variables: &[Variable; 6],
        values: &[f64],
    ) -> PredictedReading {
        let value = |k: usize| values[variables[k].index()];
        let (sin, cos) = value(DECLINATION).sin_cos();
        let north = state.strapdown.earth.to_north_east.tr_mul(&Vector2::new(cos, sin)).push(0.0);
        let field = north * value(HORIZONTAL) + Vector3::z() * value(DOWN);
        let sensor_axes = state.strapdown.attitude_matrix() * self.settings.magnetometer.axes;
        PredictedReading {
            value: sensor_axes.tr_mul(&field) + estimated_offset(variables, values),
            sensor_axes,
            field,
            north,
        }
    }

    /// Returns the angle in rad by which a `levelled` attitude must turn about the vertical to fit the latest
    /// reading, or `None` if there is no reading that gives a heading.
    pub(super) fn magnetic_turn(&self, state: &InsState, levelled: &UnitQuaternion<f64>) -> Option<f64> {
        let (magnetometer, settings) = (&state.magnetometer, &self.settings.magnetometer);
        let field = levelled * (settings.axes * (magnetometer.reading - settings.offset));
        let is_usable = magnetometer.variables.is_some()
            && magnetometer.interval.seconds_since_value() < OPTIONS.max_age_seconds
            && !magnetometer.has_unknown_offset
            && settings.gives_heading(&field);
        let true_north = azimuth(&state.strapdown.earth.to_north_east.row(0).transpose().push(0.0));
        is_usable.then(|| true_north + self.settings.magnetometer.declination.start - azimuth(&field))
    }

    /// Moves the magnetometer's variables forward by `dt` seconds to the epoch of `rows`, and tests its
    /// reading for a disturbance. `is_attitude_new` says that the attitude has just been started from a
    /// hypothesis.
    pub(super) fn advance_magnetometer(
        &self,
        state: &mut InsState,
        values: &mut [f64],
        (rows, dt): (&[Row], f64),
        is_attitude_new: bool,
        motion: &mut Motion,
    ) {
        let Some(variables) = state.magnetometer.variables else { return };
        let reading = rows.iter().find_map(reading_of).filter(|_| !state.aids.skips_magnetometer);
        let mut own = state.magnetometer;
        own.interval.advance(dt, reading.is_some());
        own.reading = reading.unwrap_or(own.reading);
        own.seconds_since_start += dt;
        if is_attitude_new || !state.is_aligned {
            own.strength = None;
        }
        if reading.is_some() && state.is_aligned {
            self.take_reading(&mut own, &variables, state, values, motion);
        }
        if let Some(strength) = own.strength.filter(|_| own.seconds_since_start > 0.0) {
            add_random_walks(&variables, strength, dt, motion);
        }
        state.magnetometer = own;
    }

    /// Starts the variables with the latest reading, or else tests it, and acts on a misfit that lasts.
    fn take_reading(
        &self,
        own: &mut Magnetometer,
        variables: &[Variable; 6],
        state: &InsState,
        values: &mut [f64],
        motion: &mut Motion,
    ) {
        let settings = &self.settings.magnetometer;
        let Some(strength) = own.strength else {
            if !own.has_unknown_offset {
                self.start_magnetometer(own, settings.offset, state, values, motion);
            }
            return;
        };
        if own.seconds_since_start > OPTIONS.settling_seconds {
            let misfit = (own.reading - self.predict_reading(state, variables, values).value).norm();
            own.follow_disturbance(misfit > OPTIONS.disturbance_sds * settings.sd * strength);
        }
        let offset = estimated_offset(variables, values);
        let disturbed_seconds = own.disturbance.map_or(0.0, |(seconds, _)| seconds);
        let is_lasting = disturbed_seconds > OPTIONS.max_disturbed_seconds;
        let has_never_fitted =
            is_lasting && own.seconds_since_start - disturbed_seconds < OPTIONS.min_fitted_seconds;
        if !own.has_unknown_offset && (has_never_fitted || settings.rules_out(&offset, strength)) {
            (own.strength, own.has_unknown_offset, own.is_uncalibrated) = (None, true, true);
            motion.noise(OPTIONS.misled_heading_sd.powi(2), &[(ATTITUDE + 2, 1.0)]);
        } else if is_lasting {
            own.has_unknown_offset = true;
            self.start_magnetometer(own, offset, state, values, motion);
        }
    }

    /// Starts the variables from the latest reading, an `offset` and the settings. A reading of zero starts
    /// nothing.
    fn start_magnetometer(
        &self,
        own: &mut Magnetometer,
        offset: Vector3<f64>,
        state: &InsState,
        values: &mut [f64],
        motion: &mut Motion,
    ) {
        let settings = &self.settings.magnetometer;
        let field = state.strapdown.attitude * (settings.axes * (own.reading - offset));
        let Some(variables) = own.variables.filter(|_| is_usable_sd(field.norm())) else { return };
        own.is_too_weak = !own.has_unknown_offset && !settings.gives_heading(&field);
        if own.is_too_weak {
            return;
        }
        let (offset_sd, declination) = if own.has_unknown_offset {
            let north_east = state.strapdown.earth.to_north_east * field.xy();
            (OPTIONS.unknown_offset_sd, (azimuth(&north_east.push(0.0)), OPTIONS.unknown_declination_sd))
        } else {
            let CalibrationPrior { start, sd } = settings.declination;
            (settings.offset_sd, (start, sd.max(OPTIONS.declination_random_walk)))
        };
        for (k, variable) in variables.into_iter().enumerate() {
            let (value, sd) = match k {
                HORIZONTAL => (field.xy().norm(), OPTIONS.field_sd * field.norm()),
                DOWN => (field.z, OPTIONS.field_sd * field.norm()),
                DECLINATION => declination,
                _ => (offset[k], offset_sd * field.norm()),
            };
            values[variable.index()] = value;
            restart_error(motion, variable.index(), sd, Vector3::zeros());
        }
        (own.strength, own.seconds_since_start, own.disturbance) = (Some(field.norm()), 0.0, None);
    }
}

/// Adds the drift of the variables over `dt` seconds, in a field of this `strength`.
fn add_random_walks(variables: &[Variable; 6], strength: f64, dt: f64, motion: &mut Motion) {
    for (k, variable) in variables.iter().enumerate() {
        let walk =
            if k == DECLINATION { OPTIONS.declination_random_walk } else { OPTIONS.random_walk * strength };
        motion.noise(walk * walk * dt, &[variable.term(1.0)]);
    }
}

impl MagnetometerSettings {
    /// Returns whether a `field` in level axes has enough of a horizontal part to give a heading.
    fn gives_heading(&self, field: &Vector3<f64>) -> bool {
        let min_horizontal = OPTIONS.min_horizontal.max(OPTIONS.min_horizontal_offset_sds * self.offset_sd);
        field.xy().norm() > min_horizontal * field.norm()
    }

    /// Returns whether an estimated `offset` is too far from the stated one, in a field of this `strength`.
    fn rules_out(&self, offset: &Vector3<f64>, strength: f64) -> bool {
        (offset - self.offset).norm() > OPTIONS.max_offset_sds * self.offset_sd.max(self.sd) * strength
    }
}

impl Magnetometer {
    /// Takes in whether the latest reading is too far from its prediction.
    fn follow_disturbance(&mut self, is_far: bool) {
        let step = self.interval.seconds_before_value();
        self.has_been_disturbed |= is_far;
        self.disturbance = match (self.disturbance, is_far) {
            (None, false) => None,
            (None, true) => Some((0.0, 0.0)),
            (Some((seconds, _)), true) => Some((seconds + step, 0.0)),
            (Some((seconds, quiet)), false) => {
                (quiet < OPTIONS.settling_seconds).then_some((seconds, quiet + step))
            }
        };
    }
}

impl Kinematics<'_> {
    /// Adds the three equations of the row's reading, if it has one and the field is not disturbed.
    pub(super) fn observe_magnetometer(&self, row: &Row, equations: &mut Equations) {
        let own = &self.state.magnetometer;
        let Some((variables, strength)) = own.started().filter(|_| own.disturbance.is_none()) else { return };
        let Some(reading) = reading_of(row) else { return };
        let PredictedReading { value, sensor_axes, field, north } =
            self.model.predict_reading(self.state, &variables, self.values);
        let sd = own.interval.sd_of_value(self.model.settings.magnetometer.sd * strength);
        for k in 0..3 {
            let axis: Vector3<f64> = sensor_axes.column(k).into();
            let by_attitude = axis.cross(&field);
            let mut gradient = gradient_of(ATTITUDE, by_attitude);
            gradient.extend([
                variables[k].term(1.0),
                variables[HORIZONTAL].term(axis.dot(&north)),
                variables[DOWN].term(axis.z),
                variables[DECLINATION].term(-by_attitude.z),
            ]);
            equations.observe(MAGNETOMETER + k, reading[k] - value[k], sd, &gradient);
        }
    }
}
