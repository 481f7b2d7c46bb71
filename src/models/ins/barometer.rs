//! The barometer as an aid: a height with a bias that drifts.
//!
//! A pressure is converted to a height in the International Standard Atmosphere. That height differs from the
//! true one by the weather and the geoid, so a bias is estimated, and the barometer adds nothing to the
//! absolute height. It bridges outages, and steadies the vertical velocity. The bias is a random walk in time
//! and in the height that is climbed.

use serde::{Deserialize, Serialize};

use super::columns::{BARO_HEIGHT, BARO_PRESSURE};
use super::kinematics::Kinematics;
use super::state::InsState;
use super::variables::{AidInterval, POSITION};
use crate::model::{Equations, Motion, Outputs, Parameter, Row, Variable, VariableEditor};

const BIAS_KEY: &str = "baro_bias";
/// The prior standard deviation of the bias, in metres. The bias starts at what the first value says, so the
/// prior only has to be wide enough to add nothing to that value.
const BIAS_SD_METRES: f64 = 1000.0;
/// The variance that each metre of climb or descent adds to the bias, in m². Air that is 10 K warmer than the
/// standard makes height differences 3.5 % too small, and this random walk reaches 3.5 m in 100 m.
const CLIMB_VARIANCE_PER_METRE: f64 = 0.12;
/// The units that a pressure may have, in Pa: the pascal, the hectopascal and the kilopascal.
const PRESSURE_UNITS_PASCALS: [f64; 3] = [1.0, 100.0, 1000.0];

/// The settings of the table `[barometer]`.
#[derive(Debug, Clone, Copy)]
pub(super) struct BarometerSettings {
    /// The standard deviation of the height's mean over one second, in metres.
    pub sd: f64,
    /// The random walk of the bias, in m/√s.
    pub drift: f64,
}

/// What the model keeps for a barometer.
#[derive(Debug, Clone, Copy, Default, Serialize, Deserialize)]
pub(crate) struct Barometer {
    /// The barometric height minus the true one, in metres, once there has been a value.
    pub bias: Option<Variable>,
    interval: AidInterval,
}

/// Returns the height in metres at which the International Standard Atmosphere (ISO 2533) has a pressure in
/// Pa. The temperature falls by 6.5 K/km up to 11 km, and is constant above.
fn standard_height(pascals: f64) -> f64 {
    const TROPOPAUSE_PASCALS: f64 = 22_632.06;
    match pascals > TROPOPAUSE_PASCALS {
        true => 288.15 / 0.0065 * (1.0 - (pascals / 101_325.0).powf(0.190_263)),
        false => 11_000.0 + 6341.62 * (TROPOPAUSE_PASCALS / pascals).ln(),
    }
}

/// Returns the column of the row's barometric value and its height in metres. A height is preferred to a
/// pressure.
///
/// A pressure is taken in the unit that comes nearest to the `estimated_height`. A wrong unit is off by some
/// 15 km.
fn reading(row: &Row, estimated_height: f64) -> Option<(usize, f64)> {
    let from_pressure = || {
        let pressure = row.get(BARO_PRESSURE)?;
        let heights = PRESSURE_UNITS_PASCALS.map(|unit| standard_height(pressure * unit));
        let distance = |height: &f64| (height - estimated_height).abs();
        Some((BARO_PRESSURE, heights.into_iter().min_by(|a, b| distance(a).total_cmp(&distance(b)))?))
    };
    row.get(BARO_HEIGHT).map(|height| (BARO_HEIGHT, height)).or_else(from_pressure)
}

fn bias_parameter(start: f64) -> Parameter {
    Parameter::new(BIAS_KEY).start(start).sd(BIAS_SD_METRES).steady().lasting_prior()
}

impl Barometer {
    /// Adds the bias if `rows` have the first barometric value. `height` is the estimated height, if there is
    /// a position.
    #[inline]
    pub(super) fn restructure(
        &mut self,
        variables: &mut VariableEditor<'_>,
        rows: &[Row],
        height: Option<f64>,
    ) {
        if self.bias.is_none()
            && let Some(height) = height
            && let Some((_, observed)) = rows.iter().find_map(|row| reading(row, height))
        {
            self.bias = variables.add(&bias_parameter(observed - height)).ok();
        }
    }

    /// Adds the bias to the variables of a changed model.
    pub(super) fn migrate(&mut self, variables: &mut VariableEditor<'_>) {
        self.bias = self.bias.and_then(|_| variables.add(&bias_parameter(0.0)).ok());
    }

    pub(super) fn report(&self, values: &[f64], outputs: &mut Outputs) {
        if let Some(bias) = self.bias {
            outputs.sensor_error(BIAS_KEY, values[bias.index()], &[bias.term(1.0)]);
        }
    }
}

impl BarometerSettings {
    /// Adds the drift of the bias over the `dt` seconds to the epoch of `rows`.
    pub(super) fn advance(&self, state: &mut InsState, rows: &[Row], dt: f64, motion: &mut Motion) {
        let Some(bias) = state.barometer.bias else { return };
        let climb = (state.mean_velocity.z * dt).abs();
        motion.noise(self.drift * self.drift * dt + CLIMB_VARIANCE_PER_METRE * climb, &[bias.term(1.0)]);
        let has_value = |row: &Row| row.get(BARO_HEIGHT).or(row.get(BARO_PRESSURE)).is_some();
        let is_used = !state.aids.skips_barometer && rows.iter().any(has_value);
        state.barometer.interval.advance(dt, is_used);
    }
}

impl Kinematics<'_> {
    /// Adds the equation of the row's barometric value, if it has one. The equation is in metres, also for a
    /// pressure.
    pub(super) fn observe_barometer(&self, row: &Row, equations: &mut Equations) {
        let Barometer { bias, interval } = &self.state.barometer;
        let height = self.state.strapdown.height;
        let Some((bias, (column, observed))) = bias.and_then(|bias| Some((bias, reading(row, height)?)))
        else {
            return;
        };
        let residual = observed - height - self.values[bias.index()];
        let sd = interval.sd_of_value(self.model.settings.barometer.sd);
        equations.observe(column, residual, sd, &[(POSITION + 2, -1.0), bias.term(1.0)]);
    }
}

#[cfg(test)]
mod tests {
    use super::standard_height;

    /// The pressures are those of the table in ISO 2533, at geopotential heights.
    #[test]
    fn the_standard_atmosphere_has_its_published_pressures() {
        for (pascals, metres) in
            [(101_325.0, 0.0), (89_874.6, 1000.0), (54_019.9, 5000.0), (5474.9, 20_000.0)]
        {
            assert!((standard_height(pascals) - metres).abs() < 0.2, "{metres}");
        }
    }
}
