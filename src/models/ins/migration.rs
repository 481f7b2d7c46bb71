//! Carries the state of a running stream over to an inertial model with changed settings.
//!
//! The estimator keeps the variables that both models have, and noise settings need nothing more. A change
//! of the lever arm does, because the fixes have determined the antenna's position while the state holds the
//! IMU's. This module keeps the antenna where it was, and as well known as it was.

use nalgebra::Vector3;

use super::InertialModel;
use super::alignment::restart_error;
use super::state::{InsState, NewCalibrations};
use super::variables::Calibration;
use crate::model::{Motion, VariableEditor, Variables};

impl InertialModel {
    /// Adapts the state of an earlier model, whose variables were `previous`, to this model.
    pub(super) fn migrate_state(
        &self,
        mut state: InsState,
        previous: &Variables,
        variables: &mut VariableEditor<'_>,
    ) -> InsState {
        state.fix_errors.migrate(variables);
        state.barometer.migrate(variables);
        state.magnetometer.migrate(variables);
        // The changed settings may be the remedy for a delay or a mounting that was found wrong.
        self.migrate_delay_probe(&mut state.delay_probe, variables);
        state.mounting_survey = Default::default();
        // Before alignment the position is the antenna's, and the alignment will restart all calibrations.
        if !state.is_aligned {
            return state;
        }
        let estimate =
            |constant: &Calibration| constant.index.and(previous.find(constant.key)).map(|it| previous[it]);
        let lever_arm = Vector3::from(self.lever_arm.map(|part| estimate(&part).unwrap_or(part.prior.start)));
        let change = lever_arm - state.lever_arm.in_imu_axes;
        if change != Vector3::zeros() {
            let shift = state.strapdown.attitude * change;
            state.strapdown.translate(-shift);
            state.lever_arm.predicted += shift;
            state.lever_arm.corrected += shift;
            state.lever_arm.in_imu_axes = lever_arm;
        }

        let is_new =
            |constant: &Calibration| constant.index.is_some() && previous.find(constant.key).is_none();
        for (flag, component) in state.new_calibrations.lever_arm.iter_mut().zip(&self.lever_arm) {
            *flag |= is_new(component);
        }
        state.new_calibrations.position_delay |= is_new(&self.delays.position);
        state
    }

    /// Correlates the position with the calibrations that a migration has newly made variables.
    ///
    /// Otherwise the IMU's position would keep its small variance, and the next fix would seem to measure
    /// such a calibration directly.
    pub(super) fn correlate_new_calibrations(&self, state: &mut InsState, motion: &mut Motion) {
        let NewCalibrations { lever_arm, position_delay } = std::mem::take(&mut state.new_calibrations);
        let flagged = self.lever_arm.iter().zip(lever_arm).chain([(&self.delays.position, position_delay)]);
        for (constant, is_new) in flagged {
            if let Some(index) = constant.index
                && is_new
                && state.is_aligned
            {
                let antenna_shift = self.antenna_shift(state, &state.strapdown.attitude, index);
                restart_error(motion, index, constant.prior.sd, antenna_shift);
            }
        }
    }
}
