//! The noise of the IMU as the filter uses it: the stated noise, raised where the data show that it is too small.
//!
//! A data sheet describes a sensor on a still bench. Three things add to it in use. The preprocessor measures white noise
//! and vibration in the samples themselves (`imu::noise_meter`). Strong vibration also shifts the accelerometers' biases.
//! Whatever else the model lacks shows in the filter's corrections, from which a factor on the noise is learnt.

use nalgebra::Vector3;
use serde::{Deserialize, Serialize};

use super::InertialModel;
use super::imu::{ImuVectors, MeasuredNoise};
use super::state::InsState;
use super::variables::{ATTITUDE, VELOCITY};
use crate::model::{Update, Variable};
use crate::models::noise_factor::{NoiseFactor, NoiseFactorOptions};

/// The factors on the variances. A wrong attitude takes longer to show in the fixes than a wrong velocity. The largest
/// factor is 20 on the standard deviation, which is about the step from one grade of IMU to the next.
const GYRO_FACTOR: NoiseFactorOptions =
    NoiseFactorOptions { window_seconds: 4.0, allowance: 4.0, max_factor: 400.0 };
const ACCEL_FACTOR: NoiseFactorOptions =
    NoiseFactorOptions { window_seconds: 1.0, allowance: 6.8, max_factor: 400.0 };

/// The shift of an accelerometer's bias for each (m/s²)² of vibration, in m/s² (vibration rectification). The value is
/// about 50 mg/g², a judgement for consumer MEMS sensors, whose data sheets seldom state it.
const RECTIFICATION_PER_SQUARED_ACCELERATION: f64 = 0.005;
/// The time for which such a shift is taken to last.
const RECTIFICATION_SECONDS: f64 = 1.0;

/// What has been found out about the IMU's noise.
#[derive(Debug, Clone, Copy, Default, Serialize, Deserialize)]
pub(crate) struct LearntImuNoise {
    pub measured: MeasuredNoise,
    /// The factor on the gyros' noise, from the corrections of the attitude.
    gyro: NoiseFactor,
    /// The factor on the accelerometers' noise, from the corrections of the velocity.
    accel: NoiseFactor,
}

impl LearntImuNoise {
    /// Learns from the update of an aligned state, `dt` seconds after the previous one.
    pub(super) fn learn(&mut self, update: &Update<'_>, dt: f64, has_fix: bool) {
        for (factor, first, options) in
            [(&mut self.gyro, ATTITUDE, GYRO_FACTOR), (&mut self.accel, VELOCITY, ACCEL_FACTOR)]
        {
            factor.add((first..first + 3).map(|index| update.correction(Variable::at(index))), dt);
            if has_fix {
                factor.close_window(&options);
            }
        }
    }

    /// Forgets the factors, because something else has turned out to explain the corrections.
    pub(super) fn forget_factors(&mut self) {
        *self = Self { measured: self.measured, ..Self::default() };
    }

    /// Describes the factors on the standard deviations for the summary, unless both are 1.
    pub(super) fn describe(&self) -> Option<String> {
        let [gyro, accel] = [self.gyro, self.accel].map(|factor| factor.get().sqrt());
        (gyro.max(accel) > 1.05)
            .then(|| format!("the noise of the gyros is raised {gyro:.1} times, and that of the accelerometers {accel:.1} times"))
    }
}

impl InertialModel {
    /// Returns the densities of the IMU's white noise, and of the noise that drives its biases.
    pub(super) fn noise_densities(&self, state: &InsState) -> [ImuVectors; 2] {
        let stated = &self.settings.noise;
        if !stated.adapts {
            return [stated.white_density, stated.bias_density];
        }
        let LearntImuNoise { measured, gyro, accel } = &state.imu_noise;
        // The measured density includes the stated one, and scatters. Taking the stated one off keeps a correct data sheet
        // from being raised by that scatter.
        let larger = |stated: Vector3<f64>, measured: Vector3<f64>| {
            stated.zip_map(&measured, |stated, measured| stated.max(measured - stated))
        };
        let rectification = (RECTIFICATION_PER_SQUARED_ACCELERATION * measured.vibration).powi(2)
            * 2.0
            * RECTIFICATION_SECONDS;
        let white = ImuVectors {
            gyro: larger(stated.white_density.gyro, measured.white_density.gyro) * gyro.get(),
            accel: (larger(stated.white_density.accel, measured.white_density.accel) * accel.get())
                .add_scalar(rectification),
        };
        let bias = ImuVectors {
            gyro: stated.bias_density.gyro * gyro.get(),
            accel: stated.bias_density.accel * accel.get(),
        };
        [white, bias]
    }
}
