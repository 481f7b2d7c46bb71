//! An inertial model's settings, checked, and in metres, seconds and radians.

use nalgebra::Vector3;
use toml::{Spanned, Value};

use super::imu::Reading;
use super::tables::{CarTable, Entry, ImuTable, InsFile, Platform};
use crate::base::error::Error;
use crate::model::is_usable_sd;
use crate::models::receiver::settings::{FixWeighting, RangeSettings};
use crate::setup::NoiseSetting;
use crate::setup::file::File;
use crate::setup::numbers::Reader;

const DEGREE: f64 = std::f64::consts::PI / 180.0;
const HOUR: f64 = 3600.0;
const ROOT_HOUR: f64 = 60.0;
/// A delay is modelled by the velocity and acceleration, which hold for no more seconds than this.
const LONGEST_DELAY: f64 = 1.0;

/// A constant of the equipment. With an sd above zero it is estimated.
#[derive(Debug, Clone, Copy, Default)]
pub(super) struct Constant {
    pub start: f64,
    pub sd: f64,
}

/// Each pair is of the gyros and of the accelerometers.
#[derive(Debug, Clone, Copy)]
pub(super) struct ImuNoise {
    /// The spectral density of the white noise on each axis, and of the noise that drives its bias.
    pub white: [Vector3<f64>; 2],
    pub wander: [Vector3<f64>; 2],
    /// The sd of each bias at switch-on.
    pub at_start: [Vector3<f64>; 2],
    /// The share of what they sense that errors of scale and of the axes add.
    pub scale_error: [f64; 2],
}

#[derive(Debug, Clone, Copy)]
pub(super) struct CarSettings {
    /// The IMU's roll, pitch and yaw against the car.
    pub mounting: [Constant; 3],
    /// How far the IMU is ahead of the axle that does not steer.
    pub axle: Constant,
    /// The sd of the mean velocity in one second, to the side and down; and of the velocity at a stop.
    pub sideslip_sd: f64,
    pub bounce_sd: f64,
    pub stop_sd: f64,
}

#[derive(Debug, Clone, Copy)]
pub(super) struct Settings {
    pub reading: Reading,
    pub noise: ImuNoise,
    pub lever_arm: [Constant; 3],
    /// The most seconds between two epochs.
    pub covariance_step: f64,
    pub car: Option<CarSettings>,
    pub position: FixWeighting,
    pub velocity: Option<FixWeighting>,
    pub ranges: RangeSettings,
    pub wheel_sd: f64,
    pub wheel_scale: Constant,
    pub is_wheel_signed: bool,
    /// In degrees, as headings come.
    pub heading_sd: f64,
    pub heading_offset: Constant,
    /// Of positions and ranges, velocities, wheel speeds and headings.
    pub delays: [Constant; 4],
}

fn number(value: &Value) -> Option<f64> {
    value.as_float().or(value.as_integer().map(|whole| whole as f64)).filter(|number| number.abs() < 1e9)
}

impl Constant {
    fn times(self, unit: f64) -> Self {
        Self { start: self.start * unit, sd: self.sd * unit }
    }
}

impl Settings {
    pub(super) fn read(file: &File) -> Result<(Self, Vec<NoiseSetting>), Error> {
        let tables: InsFile = file.parse()?;
        let InsFile { imu, fixes, wheel, heading, delays, .. } = &tables;
        let mut reader = Reader { file, noise: Vec::new() };
        let reading = Reading::new(
            imu.gyro_unit,
            imu.accel_unit,
            imu.axes.as_ref().map_or("frd", |axes| axes.get_ref()),
        );
        let (lever_arm, lever_arm_sd) =
            (reader.vector(&tables.lever_arm)?, reader.triple(&tables.lever_arm_sd, 0.0, true)?);
        let settings = Self {
            reading: reading
                .map_err(|cause| file.error(imu.axes.as_ref().map_or(0..0, Spanned::span), cause))?,
            noise: reader.imu_noise(imu)?,
            lever_arm: [0, 1, 2].map(|k| Constant { start: lever_arm[k], sd: lever_arm_sd[k] }),
            covariance_step: reader.positive_or_zero(&tables.covariance_step, 0.25)?,
            car: match (tables.platform, &tables.car) {
                (Platform::Car, car) => {
                    Some(reader.car(car.as_ref().map_or(&CarTable::default(), Spanned::get_ref))?)
                }
                (Platform::Any, Some(car)) => {
                    return Err(file.error(car.span(), "[car] needs platform = \"car\""));
                }
                (Platform::Any, None) => None,
            },
            position: reader.position(fixes, [3.0, 6.0], false)?,
            velocity: reader.velocity(fixes, true)?,
            ranges: reader.ranges(&tables.ranges)?,
            wheel_sd: reader.positive(&wheel.sd, 0.1)?,
            wheel_scale: reader.constant(&wheel.scale, Constant { start: 1.0, sd: 0.03 })?,
            is_wheel_signed: wheel.signed != Some(false),
            heading_sd: reader.positive(&heading.sd, 0.5)?,
            heading_offset: reader.constant(&heading.offset, Constant::default())?.times(DEGREE),
            // Receivers smooth their velocities, so these nearly always lag.
            delays: [
                reader.delay(&delays.position, 0.0)?,
                reader.delay(&delays.velocity, 0.1)?,
                reader.delay(&delays.wheel, 0.0)?,
                reader.delay(&delays.heading, 0.0)?,
            ],
        };
        reader.note("wheel", &[("sd", settings.wheel_sd)]);
        reader.note("heading", &[("sd", settings.heading_sd)]);
        Ok((settings, reader.noise))
    }
}

impl Reader<'_> {
    fn three(&self, entry: &Spanned<Value>, wanted: &str) -> Result<Vector3<f64>, Error> {
        let numbers: Option<Vec<f64>> =
            entry.get_ref().as_array().and_then(|list| list.iter().map(number).collect());
        let three = numbers.filter(|numbers| numbers.len() == 3).map(Vector3::from_vec);
        three.ok_or_else(|| self.file.error(entry.span(), format!("expected {wanted}")))
    }

    fn vector(&self, entry: &Entry) -> Result<Vector3<f64>, Error> {
        entry.as_ref().map_or(Ok(Vector3::zeros()), |entry| self.three(entry, "a list of three numbers"))
    }

    /// One size for all axes, or one for each.
    fn triple(&self, entry: &Entry, default: f64, may_be_zero: bool) -> Result<Vector3<f64>, Error> {
        let Some(entry) = entry else { return Ok(Vector3::repeat(default)) };
        let wanted =
            format!("a positive number{}, or a list of three", if may_be_zero { " or zero" } else { "" });
        let sizes = number(entry.get_ref())
            .map_or_else(|| self.three(entry, &wanted), |size| Ok(Vector3::repeat(size)))?;
        let is_usable = sizes.iter().all(|&size| is_usable_sd(size) || (may_be_zero && size == 0.0));
        is_usable.then_some(sizes).ok_or_else(|| self.file.error(entry.span(), format!("expected {wanted}")))
    }

    /// Likewise, for a noise of the IMU that `tune` can estimate.
    fn tunable(&mut self, key: &str, entry: &Entry, default: f64) -> Result<Vector3<f64>, Error> {
        let sizes = self.triple(entry, default, true)?;
        if entry.as_ref().is_some_and(|entry| entry.get_ref().is_array()) {
            self.noise.extend(
                (0..3).filter_map(|k| NoiseSetting::at(&["imu", key, NoiseSetting::AXES[k]], sizes[k])),
            );
        } else {
            self.note("imu", &[(key, sizes.x)]);
        }
        Ok(sizes)
    }

    fn constant(&self, entry: &Entry, default: Constant) -> Result<Constant, Error> {
        let Some(entry) = entry else { return Ok(default) };
        let read = || {
            let Some(table) = entry.get_ref().as_table() else {
                return Some(Constant { start: number(entry.get_ref())?, sd: 0.0 });
            };
            let (start, sd) =
                (table.get("start").map_or(Some(default.start), number)?, number(table.get("sd")?)?);
            let is_known = table.keys().all(|key| key == "start" || key == "sd");
            (is_known && (sd == 0.0 || is_usable_sd(sd))).then_some(Constant { start, sd })
        };
        read().ok_or_else(|| {
            self.file.error(
                entry.span(),
                "expected a number, or to have it estimated a table such as { start = 0, sd = 0.1 }",
            )
        })
    }

    fn delay(&self, entry: &Entry, sd: f64) -> Result<Constant, Error> {
        let delay = self.constant(entry, Constant { start: 0.0, sd })?;
        match entry {
            Some(entry) if delay.start.abs().max(delay.sd) > LONGEST_DELAY => {
                let cause = format!(
                    "a delay is at most {LONGEST_DELAY} s; for more, shift the input's times, as in gnss.csv@-2.5"
                );
                Err(self.file.error(entry.span(), cause))
            }
            _ => Ok(delay),
        }
    }

    fn imu_noise(&mut self, imu: &ImuTable) -> Result<ImuNoise, Error> {
        let square = |sizes: Vector3<f64>| sizes.component_mul(&sizes);
        let white = [
            self.tunable("angle_random_walk", &imu.angle_random_walk, 1.0)? * DEGREE / ROOT_HOUR,
            self.tunable("velocity_random_walk", &imu.velocity_random_walk, 0.5)? / ROOT_HOUR,
        ];
        let bias = [
            self.tunable("gyro_bias", &imu.gyro_bias, 50.0)? * DEGREE / HOUR,
            self.tunable("accel_bias", &imu.accel_bias, 0.02)?,
        ];
        let at_start = [
            self.triple(&imu.gyro_bias_at_start, 9000.0, false)? * DEGREE / HOUR,
            self.triple(&imu.accel_bias_at_start, 0.2, false)?,
        ];
        let scale_error = [
            self.positive_or_zero(&imu.gyro_scale_error, 0.005)?,
            self.positive_or_zero(&imu.accel_scale_error, 0.01)?,
        ];
        self.note("imu", &[("gyro_scale_error", scale_error[0]), ("accel_scale_error", scale_error[1])]);
        // A Gauss-Markov process would pull the bias of switch-on towards zero. So this is the random
        // walk that it resembles within its correlation time, of the density 2σ²/τ.
        let time = self.triple(&imu.bias_time, HOUR, false)?;
        let wander = bias.map(|sd| 2.0 * square(sd).component_div(&time));
        Ok(ImuNoise { white: white.map(square), wander, at_start, scale_error })
    }

    fn car(&mut self, car: &CarTable) -> Result<CarSettings, Error> {
        let (mounting, sd) = (self.vector(&car.mounting)?, self.positive_or_zero(&car.mounting_sd, 10.0)?);
        let (sideslip_sd, bounce_sd) =
            (self.positive(&car.sideslip_sd, 0.05)?, self.positive(&car.bounce_sd, 0.1)?);
        self.note("car", &[("sideslip_sd", sideslip_sd), ("bounce_sd", bounce_sd)]);
        Ok(CarSettings {
            // A roll about the way of travel does not show.
            mounting: [0, 1, 2]
                .map(|k| Constant { start: mounting[k], sd: if k == 0 { 0.0 } else { sd } }.times(DEGREE)),
            axle: self.constant(&car.axle, Constant { start: 0.0, sd: 1.5 })?,
            sideslip_sd,
            bounce_sd,
            stop_sd: self.positive(&car.stop_sd, 0.02)?,
        })
    }
}
