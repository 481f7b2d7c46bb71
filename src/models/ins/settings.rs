//! Checks the values of an inertial model's file, and converts them to metres, seconds and radians.
//!
//! The input is the raw `tables`, and the output is [`InsSettings`], from which the model is built. The
//! defaults stand here, and are listed with their units in `docs/navigation.md`.

use nalgebra::{Matrix3, Vector3};
use toml::{Spanned, Value};

use super::barometer::BarometerSettings;
use super::imu::{ImuFormat, ImuScalars, ImuVectors, max_steady_variance, parse_axes};
use super::magnetometer::MagnetometerSettings;
use super::tables::{CarTable, ImuTable, InsFile, MagnetometerTable, Platform, UncheckedValue};
use crate::base::error::Error;
use crate::base::geodesy::LocalHorizon;
use crate::model::is_usable_sd;
use crate::models::file::numbers::{Number, SettingsReader, duration_in};
use crate::models::file::{ModelFile, NoiseSetting};
use crate::models::receiver::frame::LevelFrame;
use crate::models::receiver::settings::{FixErrorSettings, FixWeighting, RangeSettings};

const RADIANS_PER_DEGREE: f64 = std::f64::consts::PI / 180.0;
const SECONDS_PER_HOUR: f64 = 3600.0;
/// Converts a random walk per √h to one per √s.
const SQRT_SECONDS_PER_HOUR: f64 = 60.0;
/// The longest delay. A delay is bridged by the velocity and acceleration, which hold for no longer.
const MAX_DELAY_SECONDS: f64 = 1.0;
/// Numbers from this magnitude on are refused. No setting is so large, and products must not overflow.
const MAX_SETTING_MAGNITUDE: f64 = 1e9;

/// The setting of a calibration constant, such as a lever arm or a delay.
#[derive(Debug, Clone, Copy, Default)]
pub(super) struct CalibrationPrior {
    /// The value, or the initial estimate.
    pub start: f64,
    /// The standard deviation of `start`. The constant is estimated if this is above zero.
    pub sd: f64,
}

/// The stochastic model of the IMU, in radians, metres and seconds.
#[derive(Debug, Clone, Copy)]
pub(super) struct ImuNoise {
    /// The power spectral density of the white noise on each axis.
    pub white_density: ImuVectors,
    /// The power spectral density of the noise that drives each bias's random walk.
    pub bias_density: ImuVectors,
    /// The standard deviation of each bias at switch-on.
    pub initial_bias_sd: ImuVectors,
    /// The error from scale factors and misaligned axes, as a fraction of the sensed rate or acceleration.
    pub scale_error: ImuScalars,
    /// The largest variance of the samples that counts as steady, which follows from the white noise.
    pub max_steady_variance: ImuScalars,
    /// Whether the noise is raised where the data show that it is too small.
    pub adapts: bool,
}

/// The settings of `platform = "car"`.
#[derive(Debug, Clone, Copy)]
pub(super) struct CarSettings {
    /// The IMU's roll, pitch and yaw against the car, in rad.
    pub mounting: [CalibrationPrior; 3],
    /// The distance by which the IMU is ahead of the axle that does not steer, in metres.
    pub axle: CalibrationPrior,
    /// The standard deviation of the sideways velocity's mean over one second, in m/s.
    pub sideslip_sd: f64,
    /// The standard deviation of the downward velocity's mean over one second, in m/s.
    pub bounce_sd: f64,
    /// The standard deviation of the velocity at a stop, in m/s.
    pub stop_sd: f64,
}

/// One value for the time delay of each aiding sensor against the IMU.
#[derive(Debug, Clone, Copy)]
pub(super) struct SensorDelays<T> {
    /// The delay of positions and pseudoranges.
    pub position: T,
    pub velocity: T,
    pub wheel: T,
    pub heading: T,
}

/// The checked settings of an inertial model.
#[derive(Debug, Clone, Copy)]
pub(super) struct InsSettings {
    pub format: ImuFormat,
    pub noise: ImuNoise,
    /// The vector from the IMU to the antenna, in metres along the IMU's axes.
    pub lever_arm: [CalibrationPrior; 3],
    /// The longest time between two epochs, in seconds.
    pub covariance_step: f64,
    pub car: Option<CarSettings>,
    pub position: FixErrorSettings,
    /// The weighting of the receiver's velocities, or `None` if they are not used.
    pub velocity: Option<FixWeighting>,
    pub ranges: RangeSettings,
    /// The standard deviation of a wheel speed whose row states none, in m/s.
    pub wheel_sd: f64,
    /// What the wheel speed reads for 1 m/s.
    pub wheel_scale: CalibrationPrior,
    /// Whether the wheel speed is negative in reverse.
    pub is_wheel_signed: bool,
    /// The standard deviation of a heading whose row states none. It is in degrees, like the headings.
    pub heading_sd: f64,
    /// The angle from the IMU's x axis to the baseline of the two antennas, in rad to the right.
    pub heading_offset: CalibrationPrior,
    /// The delays, in seconds.
    pub delays: SensorDelays<CalibrationPrior>,
    /// Whether a delay of the positions that is given as known is tested all the same.
    pub checks_delay: bool,
    /// The frame at the origin of local fixes, or `None` if the fixes are global.
    pub origin: Option<LevelFrame>,
    /// The platform's heading at the first IMU row, in rad.
    pub start_heading: Option<CalibrationPrior>,
    pub barometer: BarometerSettings,
    pub magnetometer: MagnetometerSettings,
}

/// Returns the value if it is a float or an integer of acceptable size.
fn as_number(value: &Value) -> Option<f64> {
    let number = value.as_float().or(value.as_integer().map(|integer| integer as f64))?;
    (number.abs() < MAX_SETTING_MAGNITUDE).then_some(number)
}

/// Replaces each text in `value`, or in its list or table, by the seconds of the duration that it states.
fn convert_durations(value: &mut Value) -> Result<(), String> {
    match value {
        Value::String(_) => *value = Value::Float(duration_in(value, 1.0)?),
        Value::Array(list) => list.iter_mut().try_for_each(convert_durations)?,
        Value::Table(table) => table.iter_mut().try_for_each(|(_, entry)| convert_durations(entry))?,
        _ => {}
    }
    Ok(())
}

impl CalibrationPrior {
    fn to_radians(self) -> Self {
        Self { start: self.start * RADIANS_PER_DEGREE, sd: self.sd * RADIANS_PER_DEGREE }
    }

    /// Parses a number, which fixes the constant, or a table `{ start, sd }`, in which `start` is optional.
    fn parse(value: &Value, default_start: f64) -> Option<Self> {
        let Some(table) = value.as_table() else {
            return Some(Self { start: as_number(value)?, sd: 0.0 });
        };
        let start = table.get("start").map_or(Some(default_start), as_number)?;
        let sd = as_number(table.get("sd")?)?;
        let has_known_keys = table.keys().all(|key| key == "start" || key == "sd");
        (has_known_keys && (sd == 0.0 || is_usable_sd(sd))).then_some(Self { start, sd })
    }
}

impl InsSettings {
    /// Reads a model file. Also returns the noise settings that can be tuned.
    pub(super) fn read(file: &ModelFile) -> Result<(Self, Vec<NoiseSetting>), Error> {
        let tables: InsFile = file.parse()?;
        let InsFile { imu, fixes, wheel, heading, delays, .. } = &tables;
        let mut reader = SettingsReader { file, noise: Vec::new() };
        let lever_arm = reader.vector(&tables.lever_arm)?;
        let lever_arm_sd = reader.per_axis(&tables.lever_arm_sd, 0.0, true)?;
        let axes = reader.axes(&imu.axes, Matrix3::identity())?;
        let covariance_step =
            tables.covariance_step.as_ref().map(|step| Spanned::new(step.span(), step.get_ref().0));
        let settings = Self {
            format: ImuFormat { axes, gyro: imu.gyro_unit.into(), accel: imu.accel_unit.into() },
            noise: reader.imu_noise(imu)?,
            lever_arm: [0, 1, 2].map(|k| CalibrationPrior { start: lever_arm[k], sd: lever_arm_sd[k] }),
            covariance_step: reader.positive_or_zero(&covariance_step, 0.25)?,
            car: match (tables.platform, &tables.car) {
                (Platform::Car, Some(car)) => Some(reader.car(car.get_ref())?),
                (Platform::Car, None) => Some(reader.car(&CarTable::default())?),
                (Platform::Any, Some(car)) => {
                    return Err(file.error(car.span(), "[car] needs platform = \"car\""));
                }
                (Platform::Any, None) => None,
            },
            position: reader.fix_errors(fixes)?,
            velocity: reader.velocity(fixes, true)?,
            ranges: reader.ranges(&tables.ranges)?,
            wheel_sd: reader.positive(&wheel.sd, 0.1)?,
            wheel_scale: reader.calibration(&wheel.scale, CalibrationPrior { start: 1.0, sd: 0.03 })?,
            is_wheel_signed: wheel.signed != Some(false),
            heading_sd: reader.positive(&heading.sd, 0.5)?,
            heading_offset: reader.calibration(&heading.offset, CalibrationPrior::default())?.to_radians(),
            delays: SensorDelays {
                position: reader.delay(&delays.position, 0.0)?,
                // Receivers smooth their velocities, so these nearly always lag.
                velocity: reader.delay(&delays.velocity, 0.1)?,
                wheel: reader.delay(&delays.wheel, 0.0)?,
                heading: reader.delay(&delays.heading, 0.0)?,
            },
            checks_delay: delays.check != Some(false),
            origin: reader.origin(&tables.latitude)?,
            start_heading: reader.start_heading(&tables.start_heading)?,
            barometer: BarometerSettings {
                // MEMS barometers resolve 0.1 to 0.2 m. The rest is a judgement for gusts and the platform's own airflow.
                sd: reader.positive(&tables.barometer.sd, 0.5)?,
                // The weather changes the pressure by about 1 hPa in an hour, which is 8 m.
                drift: reader.positive_or_zero(&tables.barometer.drift, 0.13)?,
            },
            magnetometer: reader.magnetometer(&tables.magnetometer, axes)?,
        };
        reader.register_noise(
            "barometer",
            &[("sd", settings.barometer.sd), ("drift", settings.barometer.drift)],
        );
        reader.register_noise("wheel", &[("sd", settings.wheel_sd)]);
        reader.register_noise("heading", &[("sd", settings.heading_sd)]);
        for setting in &mut reader.noise {
            setting.is_process_noise |= setting.path[0] == "imu";
        }
        Ok((settings, reader.noise))
    }
}

impl SettingsReader<'_> {
    /// Returns a setting that consists of durations, with each of them as a number of seconds.
    fn in_seconds(&self, value: &UncheckedValue) -> Result<UncheckedValue, Error> {
        let Some(mut value) = value.clone() else { return Ok(None) };
        convert_durations(value.get_mut()).map_err(|cause| self.file.error(value.span(), cause))?;
        Ok(Some(value))
    }

    fn axes(&self, letters: &Option<Spanned<String>>, default: Matrix3<f64>) -> Result<Matrix3<f64>, Error> {
        let Some(letters) = letters else { return Ok(default) };
        parse_axes(letters.get_ref()).map_err(|cause| self.file.error(letters.span(), cause))
    }

    /// Reads the latitude of local fixes, and returns the frame at their origin.
    fn origin(&self, latitude: &Number) -> Result<Option<LevelFrame>, Error> {
        match latitude {
            Some(degrees) if !(-90.0..=90.0).contains(degrees.get_ref()) => {
                Err(self.file.error(degrees.span(), "a latitude lies from -90 to 90 degrees"))
            }
            _ => Ok(latitude
                .as_ref()
                .map(|degrees| LevelFrame::at(LocalHorizon::from_degrees(*degrees.get_ref(), 0.0)))),
        }
    }

    /// Reads an angle in degrees that is never exact, and returns it in rad. A plain number gets `plain_sd`.
    fn uncertain_angle(
        &self,
        value: &UncheckedValue,
        default: CalibrationPrior,
        plain_sd: f64,
    ) -> Result<CalibrationPrior, Error> {
        let angle = self.calibration(value, default)?;
        Ok(CalibrationPrior { sd: if angle.sd > 0.0 { angle.sd } else { plain_sd }, ..angle }.to_radians())
    }

    fn start_heading(&self, value: &UncheckedValue) -> Result<Option<CalibrationPrior>, Error> {
        // A heading from a hand compass or a map is good to about 5°.
        value.is_some().then(|| self.uncertain_angle(value, CalibrationPrior::default(), 5.0)).transpose()
    }

    fn magnetometer(
        &self,
        table: &MagnetometerTable,
        imu_axes: Matrix3<f64>,
    ) -> Result<MagnetometerSettings, Error> {
        Ok(MagnetometerSettings {
            axes: self.axes(&table.axes, imu_axes)?,
            // A judgement: 1.5 µT of a field of 50 µT, for the currents and soft iron of a small platform.
            sd: self.positive(&table.sd, 0.03)?,
            offset: self.vector(&table.offset)?,
            // A judgement: 3.5 µT, which is what an earlier calibration may leave.
            offset_sd: self.positive(&table.offset_sd, 0.07)?,
            // The declination is within 20° in most inhabited places, and a chart gives it to about 1°.
            declination: self.uncertain_angle(
                &table.declination,
                CalibrationPrior { start: 0.0, sd: 10.0 },
                1.0,
            )?,
        })
    }

    /// Reads a list of three numbers. An error says that `expected` was expected.
    fn list_of_three(&self, value: &Spanned<Value>, expected: &str) -> Result<Vector3<f64>, Error> {
        let numbers: Option<Vec<f64>> =
            value.get_ref().as_array().and_then(|list| list.iter().map(as_number).collect());
        match numbers {
            Some(numbers) if numbers.len() == 3 => Ok(Vector3::from_vec(numbers)),
            _ => Err(self.file.error(value.span(), format!("expected {expected}"))),
        }
    }

    /// Reads a vector, which defaults to zero.
    fn vector(&self, value: &UncheckedValue) -> Result<Vector3<f64>, Error> {
        value
            .as_ref()
            .map_or(Ok(Vector3::zeros()), |value| self.list_of_three(value, "a list of three numbers"))
    }

    /// Reads a positive size that is given either once for all axes, or as a list of three.
    fn per_axis(
        &self,
        value: &UncheckedValue,
        default: f64,
        may_be_zero: bool,
    ) -> Result<Vector3<f64>, Error> {
        let Some(value) = value else { return Ok(Vector3::repeat(default)) };
        let expected =
            format!("a positive number{}, or a list of three", if may_be_zero { " or zero" } else { "" });
        let sizes = match as_number(value.get_ref()) {
            Some(size) => Vector3::repeat(size),
            None => self.list_of_three(value, &expected)?,
        };
        if sizes.iter().all(|&size| is_usable_sd(size) || (may_be_zero && size == 0.0)) {
            Ok(sizes)
        } else {
            Err(self.file.error(value.span(), format!("expected {expected}")))
        }
    }

    /// Reads the noise setting `key` of the table `[imu]`, and registers it as tunable. A list is tuned
    /// axis by axis.
    fn tunable_per_axis(
        &mut self,
        key: &str,
        value: &UncheckedValue,
        default: f64,
    ) -> Result<Vector3<f64>, Error> {
        let sizes = self.per_axis(value, default, true)?;
        if value.as_ref().is_some_and(|value| value.get_ref().is_array()) {
            self.noise.extend(
                (0..3).filter_map(|k| NoiseSetting::at(&["imu", key, NoiseSetting::AXES[k]], sizes[k])),
            );
        } else {
            self.register_noise("imu", &[(key, sizes.x)]);
        }
        Ok(sizes)
    }

    fn calibration(
        &self,
        value: &UncheckedValue,
        default: CalibrationPrior,
    ) -> Result<CalibrationPrior, Error> {
        let Some(value) = value else { return Ok(default) };
        CalibrationPrior::parse(value.get_ref(), default.start).ok_or_else(|| {
            self.file.error(
                value.span(),
                "expected a number, or to have it estimated a table such as { start = 0, sd = 0.1 }",
            )
        })
    }

    /// Reads a delay in seconds, which defaults to zero with the standard deviation `default_sd`.
    fn delay(&self, value: &UncheckedValue, default_sd: f64) -> Result<CalibrationPrior, Error> {
        let delay =
            self.calibration(&self.in_seconds(value)?, CalibrationPrior { start: 0.0, sd: default_sd })?;
        match value {
            Some(value) if delay.start.abs().max(delay.sd) > MAX_DELAY_SECONDS => {
                let cause = format!(
                    "a delay is at most {MAX_DELAY_SECONDS} s; for more, shift the input's times, as in gnss.csv@-2.5"
                );
                Err(self.file.error(value.span(), cause))
            }
            _ => Ok(delay),
        }
    }

    /// Reads the noise in the units of a data sheet: deg/√h, m/s/√h, deg/h and m/s².
    fn imu_noise(&mut self, imu: &ImuTable) -> Result<ImuNoise, Error> {
        let random_walk = ImuVectors {
            gyro: self.tunable_per_axis("angle_random_walk", &imu.angle_random_walk, 1.0)?
                * RADIANS_PER_DEGREE,
            accel: self.tunable_per_axis("velocity_random_walk", &imu.velocity_random_walk, 0.5)?,
        } / SQRT_SECONDS_PER_HOUR;
        let bias_sd = ImuVectors {
            gyro: self.tunable_per_axis("gyro_bias", &imu.gyro_bias, 50.0)? * RADIANS_PER_DEGREE
                / SECONDS_PER_HOUR,
            accel: self.tunable_per_axis("accel_bias", &imu.accel_bias, 0.02)?,
        };
        let initial_bias_sd = ImuVectors {
            gyro: self.per_axis(&imu.gyro_bias_at_start, 9000.0, false)? * RADIANS_PER_DEGREE
                / SECONDS_PER_HOUR,
            accel: self.per_axis(&imu.accel_bias_at_start, 0.2, false)?,
        };
        let scale_error = ImuScalars {
            gyro: self.positive_or_zero(&imu.gyro_scale_error, 0.005)?,
            accel: self.positive_or_zero(&imu.accel_scale_error, 0.01)?,
        };
        self.register_noise(
            "imu",
            &[("gyro_scale_error", scale_error.gyro), ("accel_scale_error", scale_error.accel)],
        );
        // A Gauss-Markov process would pull the switch-on bias towards zero. So each bias is the random
        // walk that such a process resembles within its correlation time τ, with the density 2σ²/τ.
        let correlation_time = self.per_axis(&self.in_seconds(&imu.bias_time)?, SECONDS_PER_HOUR, false)?;
        let bias_density = bias_sd.squared().map(|variance| 2.0 * variance.component_div(&correlation_time));
        let white_density = random_walk.squared();
        let max_steady_variance = max_steady_variance(&white_density);
        Ok(ImuNoise {
            white_density,
            bias_density,
            initial_bias_sd,
            scale_error,
            max_steady_variance,
            adapts: imu.adapt != Some(false),
        })
    }

    fn car(&mut self, car: &CarTable) -> Result<CarSettings, Error> {
        let mounting = self.vector(&car.mounting)?;
        let mounting_sd = self.positive_or_zero(&car.mounting_sd, 10.0)?;
        let sideslip_sd = self.positive(&car.sideslip_sd, 0.05)?;
        let bounce_sd = self.positive(&car.bounce_sd, 0.1)?;
        self.register_noise("car", &[("sideslip_sd", sideslip_sd), ("bounce_sd", bounce_sd)]);
        // The roll about the direction of travel is unobservable, so it is never estimated.
        let sds = [0.0, mounting_sd, mounting_sd];
        Ok(CarSettings {
            mounting: [0, 1, 2].map(|k| CalibrationPrior { start: mounting[k], sd: sds[k] }.to_radians()),
            axle: self.calibration(&car.axle, CalibrationPrior { start: 0.0, sd: 1.5 })?,
            sideslip_sd,
            bounce_sd,
            stop_sd: self.positive(&car.stop_sd, 0.02)?,
        })
    }
}
