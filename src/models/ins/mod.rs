//! The model of `kind = "ins"`: an aided strapdown inertial navigation system with an error-state filter.
//!
//! ```text
//! IMU rows → imu (increments) → strapdown (nominal state) → error_dynamics (Φ and Q) → filter
//! fixes, ranges and other aids → aiding, car, barometer, magnetometer (observation equations) → filter
//! filter's correction → strapdown → outputs
//! ```
//!
//! The model starts without an attitude, and follows the fixes with a constant-velocity model until
//! `alignment` has found one. `noise` raises the IMU's noise where the data demand it, and `delay_probe`,
//! `mounting_survey` and `held_fix` find wrong settings and a frozen receiver. This file builds the model from its settings, and `system` connects its parts
//! to the estimator. `docs/navigation.md` describes the conventions and the settings.

mod aiding;
pub(crate) mod alignment;
mod barometer;
mod car;
pub(crate) mod columns;
mod delay_probe;
mod error_dynamics;
mod held_fix;
pub(crate) mod imu;
mod kinematics;
mod local_frame;
mod magnetometer;
mod migration;
mod mounting_survey;
mod noise;
mod outputs;
mod screening;
mod settings;
mod simulation;
mod start_heading;
pub(crate) mod state;
pub(crate) mod strapdown;
mod system;
mod tables;
#[cfg(test)]
mod tests;
mod units_advice;
mod variables;

use nalgebra::Vector3;

use crate::base::columns::fix;
use crate::base::error::Error;
use crate::model::{ColumnId, Parameter, Schema, Variable};
use crate::models::file::{ModelFile, NoiseSetting};
use crate::models::receiver::ranges::PseudorangeModel;
use alignment::AttitudeAlignmentOptions;
use car::{CarModel, MountingAxes};
use settings::{InsSettings, SensorDelays};
use state::InsState;
use variables::{ATTITUDE, CORE_KEYS, Calibration, GYRO_BIAS, POSITION, VELOCITY};

/// The commented model file that `seqadj init ins` prints.
pub(crate) const TEMPLATE: &str = include_str!("template.toml");

/// The latitude and longitude in degrees, and the height in metres, at which simulations start.
const EXAMPLE_POSITION: [f64; 3] = [52.0, 4.4, 45.0];

/// The inertial model: its settings, and the indices of its variables.
#[derive(Debug)]
pub(crate) struct InertialModel {
    schema: Schema,
    settings: InsSettings,
    /// The vector from the IMU to the antenna, in metres along the IMU's axes.
    lever_arm: [Calibration; 3],
    /// The delays of the aiding sensors, in seconds.
    delays: SensorDelays<Calibration>,
    wheel_scale: Calibration,
    /// The angle from the IMU's x axis to the baseline that gives the heading, in rad.
    heading_offset: Calibration,
    car: Option<CarModel>,
    /// The index of the first clock variable, which follows the last calibration.
    first_clock: usize,
    ranges: PseudorangeModel,
}

/// Reads a model file of `kind = "ins"`. Also returns the noise settings that can be tuned.
pub(crate) fn read(file: &ModelFile) -> Result<(InertialModel, Vec<NoiseSetting>), Error> {
    let (settings, noise) = InsSettings::read(file)?;
    Ok((InertialModel::new(settings), noise))
}

/// Declares the errors of position, velocity and attitude, and the IMU's biases.
fn declare_core_variables(settings: &InsSettings, schema: &mut Schema) {
    let AttitudeAlignmentOptions { tilt_sd, heading_sd, .. } = AttitudeAlignmentOptions::DEFAULT;
    let attitude_sds = [tilt_sd, tilt_sd, heading_sd].map(f64::to_radians);
    let bias_sds = &settings.noise.initial_bias_sd;
    for (index, key) in CORE_KEYS.into_iter().enumerate() {
        let parameter = Parameter::new(key);
        let axis = index % 3;
        schema.add_variable(match index - axis {
            POSITION => parameter.group("position").weakly_coupled(),
            VELOCITY => parameter.group("velocity"),
            ATTITUDE => parameter.sd(attitude_sds[axis]).steady().lasting_prior(),
            GYRO_BIAS => parameter.sd(bias_sds.gyro[axis]).group("gyro_bias").lasting_prior(),
            _ => parameter.sd(bias_sds.accel[axis]).group("accel_bias").lasting_prior(),
        });
    }
}

/// Declares the row from which simulations and designs start: a fix with the default precision, and an IMU.
fn declare_example_row(settings: &InsSettings, schema: &mut Schema) {
    let weighting = &settings.position.weighting;
    for (k, coordinate) in EXAMPLE_POSITION.into_iter().enumerate() {
        match settings.origin {
            Some(_) => schema.add_example_cell(ColumnId::at(fix::LOCAL + k), 0.0),
            None => schema.add_example_cell(ColumnId::at(fix::GLOBAL + k), coordinate),
        }
        schema.add_example_cell(ColumnId::at(fix::SD + k), weighting.default_sd[k] / weighting.scale[k]);
    }
    for column in columns::IMU..columns::WHEEL {
        schema.add_example_cell(ColumnId::at(column), 0.0);
    }
}

impl InertialModel {
    /// Builds the model. Variables that most logs leave unused come last, where they cost the filter least.
    fn new(settings: InsSettings) -> Self {
        let mut schema = Schema::new();
        columns::declare(&settings, &mut schema);
        declare_example_row(&settings, &mut schema);
        declare_core_variables(&settings, &mut schema);
        let car = settings.car.map(|car| CarModel::new(car, &mut schema));

        let mut declare = |key, prior| Calibration::declare(key, prior, &mut schema);
        let lever_arm = [
            declare("lever_arm_x", settings.lever_arm[0]),
            declare("lever_arm_y", settings.lever_arm[1]),
            declare("lever_arm_z", settings.lever_arm[2]),
        ];
        let delays = SensorDelays {
            position: declare("position_delay", settings.delays.position),
            velocity: declare("velocity_delay", settings.delays.velocity),
            wheel: declare("wheel_delay", settings.delays.wheel),
            heading: declare("heading_delay", settings.delays.heading),
        };
        let wheel_scale = declare("wheel_scale", settings.wheel_scale);
        let heading_offset = declare("heading_offset", settings.heading_offset);

        let first_clock = schema.variable_count();
        for parameter in PseudorangeModel::clock_parameters() {
            schema.add_variable(parameter);
        }
        let ranges = PseudorangeModel::new(settings.ranges, first_clock);
        Self { schema, settings, lever_arm, delays, wheel_scale, heading_offset, car, first_clock, ranges }
    }

    /// Returns the lever arm in metres along the IMU's axes. `values` are those of the variables.
    pub(crate) fn lever_arm(&self, values: &[f64]) -> Vector3<f64> {
        self.lever_arm.map(|component| component.value(values)).into()
    }

    /// Returns the car's model, unless the platform is no car or the IMU does not sit in it as the settings say.
    fn mounted_car(&self, state: &InsState) -> Option<&CarModel> {
        self.car.as_ref().filter(|_| state.mounting_survey.admits_constraints())
    }

    /// Returns the orientation of the IMU in its platform. `values` are those of the variables.
    fn mounting_axes(&self, values: &[f64]) -> MountingAxes {
        self.car.as_ref().map_or_else(MountingAxes::default, |car| car.mounting_axes(values))
    }

    /// Returns the prior standard deviation of the variable at `index`, or zero if it has none.
    fn prior_sd(&self, index: usize) -> f64 {
        self.schema.prior_sd(Variable::at(index)).unwrap_or(0.0)
    }
}
