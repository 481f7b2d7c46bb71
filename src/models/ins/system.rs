//! Connects the inertial model to the estimator, by implementing [`System`] and [`Preprocessor`].
//!
//! For every time stamp, the estimator calls `screen`, `process` and `integrate`. At an epoch it goes on to `propagate`,
//! `select_mode`, `linearize`, `retract` and `outputs`. The methods here do the bookkeeping of the state, and
//! leave the navigation equations to the neighbouring modules.

use std::ops::Range;

use super::imu::{ImuIncrement, ImuPreprocessor, MEAN_SECONDS};
use super::kinematics::Kinematics;
use super::outputs::{VELOCITY_OUTPUT, navigation_values};
use super::state::{ErrorSds, InsState, LeverArmHistory};
use super::strapdown::rotation;
use super::variables::{ACCEL_BIAS, ATTITUDE, GYRO_BIAS, POSITION, VELOCITY, imu_biases, vector_at};
use super::{InertialModel, car, columns};
use crate::base::columns::{fix, range};
use crate::model::{
    Alignment, Epoch, Equations, InputNotices, Motion, Outputs, Precision, PredictedOutputs, Preprocessor,
    Row, Schema, Screening, SimulationStep, StepKind, System, Variable, VariableEditor, Variables,
};
use crate::models::receiver::fixes::{fix_horizon, has_triple};
use crate::models::receiver::satellites::single_point_position;
use crate::models::units::navigation_unit;

/// The [`Epoch::mode`] of a platform that may be moving.
pub(super) const MOVING: u8 = 0;
/// The [`Epoch::mode`] of a car that stands still.
pub(super) const STOPPED: u8 = 1;

/// A shorter step gets no pseudo-observations, whose variances grow with the inverse of the step.
const MIN_PSEUDO_OBSERVATION_STEP_SECONDS: f64 = 1e-6;

/// After this many seconds without any row, the model starts afresh. The attitude is lost by then, and the platform
/// may be further from its prediction than one linear update can correct. The value is a judgement.
const MAX_STEP_SECONDS: f64 = 300.0;

impl System for InertialModel {
    type State = InsState;
    type Preprocessor = ImuPreprocessor;

    fn schema(&self) -> &Schema {
        &self.schema
    }

    fn screen(
        &self,
        previous: Option<(&InsState, &Variables)>,
        epoch: &Epoch<'_>,
        screening: &mut Screening,
    ) {
        self.screen_rows(previous.map(|(state, _)| state), epoch.rows(), screening);
    }

    fn initialize(&self, variables: &mut VariableEditor<'_>, epoch: &Epoch<'_>) -> InsState {
        let mut state = InsState::default();
        self.acquire(&mut state, variables.values_mut(), epoch.rows(), &mut Motion::default());
        state
    }

    fn propagate(
        &self,
        state: &mut InsState,
        variables: &mut Variables,
        epoch: &Epoch<'_>,
        motion: &mut Motion,
    ) {
        let (values, dt) = (variables.values_mut(), epoch.dt());
        if dt > MAX_STEP_SECONDS {
            return motion.noise(f64::INFINITY, &[(POSITION, 1.0)]);
        }
        if state.is_aligned {
            self.aligned_motion(state, dt, motion);
        } else {
            self.unaligned_motion(state, dt, motion);
        }
        finish_step(state, values, dt);
        self.correlate_new_calibrations(state, motion);
        if let Some(hypothesis) = state.pending_hypothesis.take() {
            self.start_attitude(state, values, hypothesis, motion);
        }
        let in_imu_axes = self.lever_arm(values);
        let in_frame = state.strapdown.attitude * in_imu_axes;
        state.lever_arm = LeverArmHistory { predicted: in_frame, corrected: in_frame, in_imu_axes };
        self.ranges.advance(values, &state.satellite_systems, dt, motion);
        self.acquire(state, values, epoch.rows(), motion);
    }

    /// Notes the size of the predicted errors, and decides whether a car has stopped.
    fn select_mode(&self, state: &mut InsState, variables: &Variables, precision: &Precision<'_>) -> u8 {
        if !state.is_aligned {
            return MOVING;
        }
        let sd = |index: usize| precision.sd(Variable::at(index));
        let largest_sd = |indices: Range<usize>| indices.filter_map(sd).fold(0.0, f64::max);
        state.error_sds = ErrorSds {
            velocity: largest_sd(VELOCITY..VELOCITY + 2),
            tilt: largest_sd(ATTITUDE..ATTITUDE + 2),
            heading: largest_sd(ATTITUDE + 2..GYRO_BIAS),
            gyro_bias: largest_sd(GYRO_BIAS..ACCEL_BIAS),
            lever_arm: self.lever_arm.iter().filter_map(|part| sd(part.index?)).fold(0.0, f64::max),
        };
        let has_stopped =
            self.car.is_some() && sd(VELOCITY).is_some() && car::has_stopped(state, variables.values());
        if has_stopped { STOPPED } else { MOVING }
    }

    fn linearize(
        &self,
        state: &InsState,
        variables: &Variables,
        epoch: &Epoch<'_>,
        equations: &mut Equations,
    ) {
        let kinematics = Kinematics::new(self, state, variables.values());
        equations.for_each_row(epoch, |row, equations| kinematics.observe_row(row, equations));

        if state.step_seconds < MIN_PSEUDO_OBSERVATION_STEP_SECONDS || state.strapdown.frame.is_none() {
            return;
        }
        equations.select_row(0);
        if !state.observed.height {
            kinematics.observe_sea_level(equations);
        }
        match &self.car {
            Some(car) if state.is_aligned && epoch.mode() == STOPPED => {
                car.observe_stop(&kinematics, equations)
            }
            Some(car) if state.is_aligned => car.observe_rolling(&kinematics, equations),
            _ => {}
        }
    }

    /// Feeds the errors of position, velocity and attitude back into the strapdown solution, and adds the
    /// rest of the correction to the variables.
    fn retract(&self, state: &mut InsState, variables: &mut Variables, correction: &[f64]) {
        let velocity = vector_at(correction, VELOCITY);
        let attitude = vector_at(correction, ATTITUDE);
        state.correction.velocity += velocity;
        state.correction.attitude += attitude;
        state.strapdown.velocity += velocity;
        state.strapdown.attitude = rotation(attitude) * state.strapdown.attitude;
        state.strapdown.translate(vector_at(correction, POSITION));
        for (value, change) in variables.values_mut().iter_mut().zip(correction).skip(GYRO_BIAS) {
            *value += change;
        }
        state.lever_arm.in_imu_axes = self.lever_arm(variables.values());
        state.lever_arm.corrected = state.strapdown.attitude * state.lever_arm.in_imu_axes;
    }

    fn outputs(&self, state: &InsState, variables: &Variables, outputs: &mut Outputs) {
        let values = variables.values();
        self.report_navigation(state, outputs);
        self.report_calibration(state, values, outputs);
        self.report_sensor_errors(state, values, outputs);
        self.ranges.report(values, &state.satellite_systems, false, outputs);
    }

    /// One linear update is enough, because the alignment abandons an attitude whose errors grow large.
    fn is_linear(&self, _: &InsState) -> bool {
        true
    }

    fn has_protection_levels(&self, _: &InsState) -> bool {
        true
    }

    fn migrate(&self, state: InsState, previous: &Variables, _: &mut VariableEditor<'_>) -> Option<InsState> {
        Some(self.migrate_state(state, previous))
    }

    fn preprocessor(&self) -> Option<ImuPreprocessor> {
        Some(ImuPreprocessor::default())
    }

    fn alignment(&self) -> Option<&dyn Alignment<InsState>> {
        Some(self)
    }

    fn unit(&self, name: &str) -> Option<&str> {
        Some(navigation_unit(name))
    }
}

/// Closes a step of `dt` seconds: keeps its means, and clears what accumulates from one epoch to the next.
fn finish_step(state: &mut InsState, values: &[f64], dt: f64) {
    state.strapdown.recentre();
    state.step_seconds = dt;
    state.mean_rate = state.strapdown.integrals.rotation / dt.max(1e-9) + imu_biases(values).gyro;
    state.strapdown.integrals = Default::default();
    state.extra_variance = Default::default();
    state.correction = Default::default();
    if state.strapdown.frame.is_some() {
        state.seconds_since_position += dt;
    }
    // The first velocities are too imprecise to be remembered.
    let weight =
        if state.seconds_since_position < MEAN_SECONDS { 1.0 } else { -(-dt / MEAN_SECONDS).exp_m1() };
    state.mean_velocity += (state.strapdown.velocity - state.mean_velocity) * weight;
}

impl InertialModel {
    /// Notes which sensors occur in `rows`, and takes the first position and the first clocks from them.
    pub(super) fn acquire(
        &self,
        state: &mut InsState,
        values: &mut [f64],
        rows: &[Row],
        motion: &mut Motion,
    ) {
        let height = |row: &Row| row.get(fix::GLOBAL + 2);
        if state.strapdown.frame.is_none() {
            let first_fix =
                rows.iter().find_map(|row| Some((fix_horizon(row).ok()??, height(row).unwrap_or(0.0))));
            if let Some((horizon, height)) = first_fix.or_else(|| single_point_position(rows)) {
                state.strapdown.set_position(horizon, height);
            }
        }
        let mut has_ranges = false;
        for row in rows {
            has_ranges |= row.get(range::RANGE).is_some();
            state.observed.height |= has_ranges || height(row).is_some();
            state.observed.velocity |= has_triple(row, fix::VELOCITY) && self.settings.velocity.is_some();
            state.observed.wheel |= row.get(columns::WHEEL).is_some();
            state.observed.heading |= row.get(columns::HEADING).is_some();
        }
        if has_ranges {
            let frame = state.strapdown.frame.as_ref();
            let antenna = frame.map(|frame| Kinematics::new(self, state, values).antenna_position(frame));
            self.ranges.align_clocks(values, &mut state.satellite_systems, rows, || antenna, motion);
        }
    }
}

impl Preprocessor<InertialModel> for ImuPreprocessor {
    type Sample = ImuIncrement;

    fn process(
        &mut self,
        model: &InertialModel,
        rows: &Epoch<'_>,
        notices: &mut InputNotices,
    ) -> (ImuIncrement, StepKind) {
        let increment = self.increment(&model.settings, rows, notices);
        (increment, self.schedule(&model.settings, rows, notices))
    }

    #[inline]
    fn integrate(
        _: &InertialModel,
        state: &mut InsState,
        variables: &mut Variables,
        increment: &ImuIncrement,
    ) {
        let dt = increment.dt;
        match increment.delta {
            Some(delta) if state.is_aligned => {
                state.strapdown.integrate(delta - imu_biases(variables.values()) * dt, dt)
            }
            _ => state.strapdown.coast(dt),
        }
        state.extra_variance += increment.extra_variance;
        if let Some(statistics) = &increment.statistics {
            state.imu = *statistics;
        }
    }

    fn finish_epoch(&self, last: &mut ImuIncrement) {
        last.statistics = Some(self.statistics());
    }

    fn predict_outputs(
        _: &InertialModel,
        state: &InsState,
        _: &Variables,
        predicted: &mut PredictedOutputs<'_>,
    ) {
        // Without a velocity, a position holds only at its own time.
        let can_predict = predicted.was_determined(VELOCITY_OUTPUT);
        navigation_values(state, |value| predicted.push(if can_predict { value } else { f64::NAN }));
    }

    fn senses_motion(&self) -> bool {
        let statistics = self.statistics();
        statistics.is_available() && !statistics.is_steady()
    }

    fn is_between_samples(&self) -> bool {
        self.is_waiting_for_row()
    }

    fn simulate(
        model: &InertialModel,
        state: &mut InsState,
        variables: &mut Variables,
        step: &mut SimulationStep<'_>,
    ) -> bool {
        model.simulate_step(state, variables.values_mut(), step);
        true
    }
}
