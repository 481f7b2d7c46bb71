//! Finds out whether the fixes are stamped late against the IMU, although the model file gives their delay as known.
//!
//! Estimating a delay that is truly known would cost precision along the track. So the delay gets a variable with a prior
//! so narrow that it changes no estimate. What the fixes say about the delay still accumulates in that variable, and
//! taking the prior's weight out again gives the estimate that a free delay would have (a score test). Only if that is
//! significant does the variable get a wide prior. From then on the delay is estimated, and the user is told its size.

use nalgebra::Vector3;
use serde::{Deserialize, Serialize};

use super::InertialModel;
use super::alignment::restart_error;
use super::kinematics::Kinematics;
use super::state::InsState;
use super::variables::{ACCEL_BIAS, ATTITUDE, Calibration, VELOCITY};
use crate::model::{Advice, Motion, Parameter, Precision, Variable, VariableEditor, Variables};

/// The thresholds of the probe. They are judgements, and all are positive.
struct DelayProbeOptions {
    /// The narrow prior, in seconds. At the speed of a car it is some hundredths of a millimetre.
    probe_sd: f64,
    /// The wide prior, in seconds.
    free_sd: f64,
    /// A delay must be this many of its standard deviations from the stated one. The bound is high because the test is
    /// repeated in every epoch, and because real errors have heavy tails.
    significance_sds: f64,
    /// A delay that is being estimated is reported from this many of its standard deviations on. The bound is lower than
    /// `significance_sds`, because the random walk widens the standard deviation.
    confirming_sds: f64,
    /// A delay must also differ by this many seconds. A receiver's own smoothing looks like a smaller one.
    min_seconds: f64,
    /// A significant delay is reported once its estimate has changed by less than `max_settled_change`, as a fraction,
    /// in `settling_seconds`.
    max_settled_change: f64,
    settling_seconds: f64,
    /// A delay is bridged with the recent acceleration. This is the error of that acceleration in m/s², for each second of
    /// the delay and of its standard deviation.
    acceleration_error_per_second: f64,
    /// The further error of that acceleration from vibration, in m/s². It counts only in a velocity.
    vibration_error: f64,
    /// The random walk of a delay that is not yet confirmed, in s/√s. The first updates are linearised about a wrong delay,
    /// and the walk lets the estimate forget them.
    random_walk: f64,
    /// The errors, in m/s and in degrees, that are added to the velocity and the attitude when a delay is suspected.
    freed_velocity_sd: f64,
    freed_attitude_degrees: f64,
}

const OPTIONS: DelayProbeOptions = DelayProbeOptions {
    probe_sd: 1e-6,
    free_sd: 0.5,
    significance_sds: 7.0,
    confirming_sds: 4.0,
    min_seconds: 0.03,
    max_settled_change: 0.1,
    settling_seconds: 15.0,
    acceleration_error_per_second: 2.0,
    vibration_error: 2.0,
    random_walk: 0.01,
    freed_velocity_sd: 0.5,
    freed_attitude_degrees: 3.0,
};

#[derive(Debug, Clone, Copy, Default, PartialEq, PartialOrd, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
enum DelayStage {
    /// The variable has its narrow prior.
    #[default]
    Probing,
    /// The delay is significant, and the next time update gives the variable its wide prior.
    Suspected,
    Estimated,
    /// The estimate is precise enough to be reported.
    Confirmed,
}

/// The state of the probe of one stream.
#[derive(Debug, Clone, Copy, Default, Serialize, Deserialize)]
pub(crate) struct DelayProbe {
    /// The difference between the true and the stated delay, in seconds.
    variable: Option<Variable>,
    stage: DelayStage,
    /// The standard deviation of the estimated delay at the latest epoch, in seconds.
    sd: f64,
    /// An earlier estimate of the delay, and the seconds since it.
    earlier_value: f64,
    seconds: f64,
}

impl DelayProbe {
    /// Returns the state for a restart, which keeps what the probe has found.
    pub(super) fn restarted(&self) -> Self {
        Self { stage: self.stage, ..Self::default() }
    }

    pub(super) fn is_consistent(&self, variables: &Variables) -> bool {
        self.variable.is_none_or(|variable| variable.index() < variables.values().len())
    }

    pub(super) fn index(&self) -> Option<usize> {
        self.variable.map(Variable::index)
    }

    /// Returns the variable, once the delay is being estimated.
    pub(super) fn estimated(&self) -> Option<Variable> {
        self.variable.filter(|_| self.stage >= DelayStage::Estimated)
    }

    /// Returns the seconds by which the fixes have been found to be later than stated. `values` are those of the variables.
    #[inline]
    pub(super) fn found_delay(&self, values: &[f64]) -> f64 {
        self.estimated().map_or(0.0, |variable| values[variable.index()])
    }

    /// Has the delay estimated from the coming time update on, unless it is already.
    pub(super) fn suspect(&mut self) {
        if self.stage == DelayStage::Probing {
            self.stage = DelayStage::Suspected;
        }
    }

    /// Tests the probe, or the estimate, at the predicted state of an aligned model.
    pub(super) fn test(&mut self, variables: &Variables, precision: &Precision<'_>) {
        let Some((variable, sd)) = self.variable.and_then(|it| Some((it, precision.sd(it)?))) else { return };
        let (value, weight) = (variables[variable], sd.powi(-2));
        let is_significant = |delay: f64, weight: f64, sds: f64| {
            delay.abs() > OPTIONS.min_seconds && delay * delay * weight > sds * sds
        };
        self.sd = sd;
        match self.stage {
            DelayStage::Probing => {
                let weight_of_fixes = weight - OPTIONS.probe_sd.powi(-2);
                // The lower bound of the weight keeps rounding errors out.
                if weight_of_fixes > 1.0
                    && is_significant(
                        value * weight / weight_of_fixes,
                        weight_of_fixes,
                        OPTIONS.significance_sds,
                    )
                {
                    self.stage = DelayStage::Suspected;
                }
            }
            DelayStage::Estimated if self.seconds > OPTIONS.settling_seconds => {
                let has_settled =
                    (value - self.earlier_value).abs() < OPTIONS.max_settled_change * value.abs();
                if has_settled && is_significant(value, weight, OPTIONS.confirming_sds) {
                    self.stage = DelayStage::Confirmed;
                }
                (self.earlier_value, self.seconds) = (value, 0.0);
            }
            _ => {}
        }
    }
}

impl InertialModel {
    /// Returns the delay of the positions in seconds, and the calibration whose variable it depends on.
    #[inline]
    pub(super) fn position_delay(&self, state: &InsState, values: &[f64]) -> (f64, Calibration) {
        let stated = self.delays.position;
        let index = stated.index.or(state.delay_probe.index());
        (stated.value(values) + state.delay_probe.found_delay(values), Calibration { index, ..stated })
    }

    /// Adds the probe's variable, unless it exists or the model file has the delay estimated.
    #[inline]
    pub(super) fn add_delay_probe(&self, probe: &mut DelayProbe, variables: &mut VariableEditor<'_>) {
        if probe.variable.is_none() && self.settings.checks_delay && self.delays.position.index.is_none() {
            let parameter = Parameter::new("unstated_delay").sd(OPTIONS.probe_sd).steady().lasting_prior();
            probe.variable = variables.add(&parameter).ok();
        }
    }

    /// Adds the probe's variable to those of a changed model. A delay that has been found is estimated afresh, because the
    /// stated delay may have changed.
    pub(super) fn migrate_delay_probe(&self, probe: &mut DelayProbe, variables: &mut VariableEditor<'_>) {
        let stage =
            if probe.stage == DelayStage::Probing { DelayStage::Probing } else { DelayStage::Suspected };
        *probe = DelayProbe { stage, ..DelayProbe::default() };
        self.add_delay_probe(probe, variables);
    }

    /// Gives the probe's variable its prior: after a delay has been suspected, or if the attitude `is_new`.
    pub(super) fn advance_delay_probe(
        &self,
        state: &mut InsState,
        values: &mut [f64],
        is_new: bool,
        motion: &mut Motion,
    ) {
        let probe = &mut state.delay_probe;
        let Some(variable) = probe.variable.filter(|_| state.is_aligned) else { return };
        probe.seconds += state.step_seconds;
        if probe.stage == DelayStage::Estimated {
            motion.noise(OPTIONS.random_walk.powi(2) * state.step_seconds, &[(variable.index(), 1.0)]);
        }
        if !is_new && probe.stage != DelayStage::Suspected {
            return;
        }
        if probe.stage == DelayStage::Suspected {
            probe.stage = DelayStage::Estimated;
        }
        let sd = if probe.stage == DelayStage::Probing { OPTIONS.probe_sd } else { OPTIONS.free_sd };
        // A new attitude starts from the delay that is known by now.
        if probe.stage != DelayStage::Confirmed {
            values[variable.index()] = 0.0;
        }
        (probe.earlier_value, probe.seconds) = (0.0, 0.0);
        // The velocities' own delay has taken up a part of the common one.
        if let Some(index) = self.delays.velocity.index.filter(|_| !is_new) {
            values[index] = self.delays.velocity.prior.start;
            restart_error(motion, index, self.delays.velocity.prior.sd, Vector3::zeros());
        }
        restart_error(motion, variable.index(), sd, -state.strapdown.velocity);
        if !is_new {
            state.imu_noise.forget_factors();
            // The velocity and the attitude have taken up a part too. Their small variances would hold the estimate back.
            for axis in 0..3 {
                motion.noise(OPTIONS.freed_velocity_sd.powi(2), &[(VELOCITY + axis, 1.0)]);
                motion.noise(OPTIONS.freed_attitude_degrees.to_radians().powi(2), &[(ATTITUDE + axis, 1.0)]);
                motion.noise(self.prior_sd(ACCEL_BIAS + axis).powi(2), &[(ACCEL_BIAS + axis, 1.0)]);
            }
        }
    }

    pub(super) fn advise_on_delay(&self, state: &InsState, values: &[f64], advice: &mut Advice) {
        if state.delay_probe.stage != DelayStage::Confirmed {
            return;
        }
        advice.give("position_delay", || {
            let delay = self.position_delay(state, values).0;
            let side = if delay > 0.0 { "late" } else { "early" };
            format!(
                "the fixes are stamped about {:.2} s {side} against the IMU, so their delay is now being estimated; shift their times with @{:+.2} after the input's name, or set position = {delay:.2} in [delays]",
                delay.abs(),
                -delay
            )
        });
    }
}

impl Kinematics<'_> {
    /// Returns the error with which a delay that has been found is bridged, in a position (m) and in a velocity (m/s).
    ///
    /// Such a delay may be long and poorly known, so the terms that the linear equations leave out can exceed the errors of
    /// precise fixes.
    #[inline]
    pub(super) fn bridging_sds(&self) -> [f64; 2] {
        let probe = &self.state.delay_probe;
        if probe.estimated().is_none() || !self.state.is_aligned {
            return [0.0; 2];
        }
        let reach = probe.found_delay(self.values).hypot(probe.sd);
        let acceleration_error = OPTIONS.acceleration_error_per_second * reach;
        // The error of the delay multiplies that of the velocity. Such a product has heavy tails, so it counts twice.
        let of_products =
            2.0 * probe.sd * (self.state.error_sds.velocity + self.acceleration(0.0).norm() * probe.sd);
        [
            (acceleration_error * reach * reach / 2.0).hypot(of_products),
            (acceleration_error + OPTIONS.vibration_error) * reach,
        ]
    }
}
