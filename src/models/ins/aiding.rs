//! The observation equations of the aiding sensors: fixes, pseudoranges, wheel speed and heading.
//!
//! `System::linearize` calls these for every row of an epoch. The predicted values and most of their
//! derivatives come from [`Kinematics`], which accounts for the lever arm and the delays.

use nalgebra::{Matrix3, Vector3};

use super::alignment::azimuth;
use super::columns::{HEADING, HEADING_SD, SEA_LEVEL, WHEEL, WHEEL_SD};
use super::imu::{FixNovelty, SLOW_LAG_SECONDS};
use super::kinematics::{AxisVelocity, Kinematics};
use super::local_frame::local_coordinates;
use super::strapdown::rotation;
use super::variables::{ATTITUDE, GYRO_BIAS, POSITION, add_terms, gradient_of};
use crate::base::angle::wrap_signed;
use crate::base::columns::fix::{GLOBAL, LOCAL, VELOCITY, VELOCITY_SD};
use crate::base::columns::range::RANGE;
use crate::base::geodesy::LocalHorizon;
use crate::model::{Equations, Row};
use crate::models::receiver::fixes::{AxisObservation, fix_horizon, has_triple, observe_triple};
use crate::models::receiver::frame::LevelFrame;

/// The thresholds at which an aiding value is refused or assumed. They are judgements.
struct AidingOptions {
    /// A heading is refused if the cosine of the baseline's elevation is below this. The value must lie between 0
    /// and 1.
    min_baseline_cosine: f64,
    /// While no fix has had a height, each second observes a height of zero with this standard deviation
    /// in metres. It only has to keep the unstable vertical channel bounded.
    unobserved_height_sd: f64,
}

impl AidingOptions {
    const DEFAULT: Self = Self { min_baseline_cosine: 0.1, unobserved_height_sd: 1000.0 };
}

const OPTIONS: AidingOptions = AidingOptions::DEFAULT;

impl Kinematics<'_> {
    /// Adds the equations of those aiding values in a row that are new. Wheel speed and heading need an attitude.
    pub(super) fn observe_row(&self, row: &Row, equations: &mut Equations) {
        let (state, aids) = (self.state, &self.state.aids);
        if has_triple(row, GLOBAL) || has_triple(row, LOCAL) || has_triple(row, VELOCITY) {
            self.observe_fix(row, equations);
        }
        if row.get(RANGE).is_some() {
            self.observe_range(row, equations);
        }
        if let Some(speed) = row.get(WHEEL).filter(|_| !aids.skips_wheel && state.uses_wheel_speed()) {
            self.observe_wheel_speed(row, speed, equations);
        }
        if let Some(heading) = row.get(HEADING).filter(|_| !aids.skips_heading && state.is_aligned) {
            self.observe_heading(row, heading, equations);
        }
        if !aids.skips_barometer {
            self.observe_barometer(row, equations);
        }
        if !aids.skips_magnetometer {
            self.observe_magnetometer(row, equations);
        }
    }

    fn observe_fix(&self, row: &Row, equations: &mut Equations) {
        let horizon = match fix_horizon(row) {
            Ok(horizon) => horizon,
            Err(fault) => return equations.refuse(fault.column, fault.reason),
        };
        let Some(frame) = &self.state.strapdown.frame else { return };
        let to_ned =
            self.model.to_north_east(frame, horizon.as_ref().unwrap_or(frame.horizon())).to_homogeneous();
        let (aids, skips_position) = (&self.state.aids, self.state.held_fix.skips_position);
        if !skips_position
            && self.model.position_columns().into_iter().any(|column| row.get(column).is_some())
        {
            self.observe_position(row, frame, horizon, &to_ned, equations);
        }
        let is_repeated =
            aids.is_velocity_repeated && (skips_position || aids.position == FixNovelty::Absent);
        if has_triple(row, VELOCITY) && !is_repeated {
            self.observe_velocity(row, &to_ned, equations);
        }
    }

    /// Observes north, east and up. `horizon` is that of a global fix, and `to_ned` rotates the frame into it.
    fn observe_position(
        &self,
        row: &Row,
        frame: &LevelFrame,
        horizon: Option<LocalHorizon>,
        to_ned: &Matrix3<f64>,
        equations: &mut Equations,
    ) {
        let height = self.state.strapdown.height;
        let antenna = to_ned * self.antenna_offset();
        let columns = self.model.position_columns();
        let offsets = match &self.model.settings.origin {
            Some(origin) => {
                let here = local_coordinates(origin, frame);
                [0, 1].map(|k| row.get(columns[k]).map(|observed| observed - here[k]))
            }
            None => {
                let offset = horizon.map(|horizon| frame.offset_to(&horizon, height));
                [0, 1].map(|k| offset.map(|offset| offset[k]))
            }
        };
        let residuals = [
            offsets[0].map(|offset| offset - antenna.x),
            offsets[1].map(|offset| offset - antenna.y),
            row.get(columns[2]).map(|observed| observed - height + antenna.z),
        ];
        let gradient = |k: usize, sign: f64| self.antenna_position_gradient(to_ned.row(k).transpose() * sign);
        // The third value is the height, and the third axis points down.
        let gradients = [gradient(0, 1.0), gradient(1, 1.0), gradient(2, -1.0)];
        let [model_sd, _] = self.bridging_sds();
        let position = std::array::from_fn(|k| {
            Some(AxisObservation {
                column: columns[k],
                residual: residuals[k]?,
                gradient: &gradients[k],
                model_sd,
            })
        });
        self.state.fix_errors.observe(&self.model.settings.position, row, position, self.values, equations);
    }

    /// Observes the velocity north, east and down, unless the settings turn velocities off.
    fn observe_velocity(&self, row: &Row, to_ned: &Matrix3<f64>, equations: &mut Equations) {
        let Some(weighting) = &self.model.settings.velocity else { return };
        let calibration = &self.model.delays.velocity;
        // A receiver that stamps its positions late does so with its velocities too.
        let probe = &self.state.delay_probe;
        let delay = calibration.value(self.values) + probe.found_delay(self.values);
        let computed = to_ned * self.antenna_velocity(delay, delay / 2.0);
        let gradient = |k: usize| {
            let axis = to_ned.row(k).transpose();
            let mut gradient = self.antenna_velocity_gradient(axis, delay, delay / 2.0);
            let by_delay = -axis.dot(&self.acceleration(delay));
            // Vibration in the latest acceleration would pull the probe's estimate towards zero (errors in variables),
            // so its derivative is taken from the slower average.
            let by_probe = || -axis.dot(&self.acceleration(SLOW_LAG_SECONDS));
            gradient.extend(
                calibration.term(by_delay).into_iter().chain(probe.index().map(|index| (index, by_probe()))),
            );
            gradient
        };
        let gradients = [gradient(0), gradient(1), gradient(2)];
        let [_, model_sd] = self.bridging_sds();
        let velocity = std::array::from_fn(|k| {
            let residual = row.get(VELOCITY + k)? - computed[k];
            Some(AxisObservation { column: VELOCITY + k, residual, gradient: &gradients[k], model_sd })
        });
        observe_triple(row, velocity, VELOCITY_SD, weighting, equations);
    }

    fn observe_range(&self, row: &Row, equations: &mut Equations) {
        let frame = self.state.strapdown.frame.as_ref();
        let antenna = frame.map(|frame| self.antenna_position(frame));
        let gradient = |earth_fixed: Vector3<f64>| {
            self.antenna_position_gradient(
                frame.map_or(earth_fixed, |frame| frame.axes().tr_mul(&earth_fixed)),
            )
        };
        self.model.ranges.observe(
            row,
            self.values,
            &self.state.satellite_systems,
            antenna,
            gradient,
            equations,
        );
    }

    /// Observes the IMU's speed along the platform's forward axis, times the wheel's scale factor.
    fn observe_wheel_speed(&self, row: &Row, observed: f64, equations: &mut Equations) {
        let model = self.model;
        let scale = model.wheel_scale.value(self.values);
        let delay = model.delays.wheel.value(self.values);
        let AxisVelocity { value: speed, mut gradient, axis: forward } = self.platform_velocity(0, delay);
        gradient.extend(model.delays.wheel.term(-forward.dot(&self.acceleration(delay))));
        let sign = if model.settings.is_wheel_signed { 1.0 } else { speed.signum() };
        for (_, derivative) in &mut gradient {
            *derivative *= sign * scale;
        }
        gradient.extend(model.wheel_scale.term(sign * speed));
        let sd = row.get(WHEEL_SD).unwrap_or(model.settings.wheel_sd);
        equations.observe(WHEEL, observed - sign * scale * speed, sd, &gradient);
    }

    /// Observes the azimuth of the baseline between two antennas, in degrees.
    ///
    /// The baseline is the IMU's x axis, rotated about its z axis by the heading offset.
    fn observe_heading(&self, row: &Row, observed: f64, equations: &mut Equations) {
        let Some(frame) = &self.state.strapdown.frame else { return };
        let model = self.model;
        let (sin, cos) = model.heading_offset.value(self.values).sin_cos();
        let delay = model.delays.heading.value(self.values);
        let delayed_attitude = self.attitude * rotation(-self.rate * delay).to_rotation_matrix();
        let baseline = delayed_attitude * Vector3::new(cos, sin, 0.0);
        let level_squared = baseline.xy().norm_squared();
        if level_squared < OPTIONS.min_baseline_cosine * OPTIONS.min_baseline_cosine {
            return equations.refuse(HEADING, "the baseline is all but vertical");
        }
        // The derivatives of the heading for a rotation about each axis of the frame, and then of the IMU.
        let by_rotation = Vector3::new(
            -baseline.x * baseline.z / level_squared,
            -baseline.y * baseline.z / level_squared,
            1.0,
        )
        .map(f64::to_degrees);
        let by_imu_rotation = self.attitude.tr_mul(&by_rotation);
        let mut gradient = gradient_of(ATTITUDE, by_rotation);
        add_terms(&mut gradient, GYRO_BIAS, by_imu_rotation * delay);
        gradient.extend(model.heading_offset.term(delayed_attitude.tr_mul(&by_rotation).z));
        gradient.extend(model.delays.heading.term(-by_imu_rotation.dot(&self.rate)));

        let computed =
            azimuth(&(model.to_north_east(frame, frame.horizon()).to_homogeneous() * baseline)).to_degrees();
        let sd = row.get(HEADING_SD).unwrap_or(model.settings.heading_sd);
        equations.observe(HEADING, wrap_signed(observed - computed, 360.0), sd, &gradient);
    }

    /// Adds a loose pseudo-observation that the height is zero, for a stream whose fixes have no height.
    pub(super) fn observe_sea_level(&self, equations: &mut Equations) {
        let sd = OPTIONS.unobserved_height_sd / self.state.step_seconds.sqrt();
        equations.observe(SEA_LEVEL, -self.state.strapdown.height, sd, &[(POSITION + 2, -1.0)]);
    }
}
