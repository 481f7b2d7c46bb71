//! Connects the inertial model to the estimator, by implementing [`System`] and [`Preprocessor`].
//!
//! For every time stamp, the estimator calls `screen`, `process` and `integrate`. At an epoch it goes on to `propagate`,
//! `select_mode`, `linearize`, `retract` and `outputs`. The methods here do the bookkeeping of the state, and
//! leave the navigation equations to the neighbouring modules.

use std::ops::Range;

use nalgebra::{Matrix3, Vector3};

use super::imu::{ImuIncrement, ImuPreprocessor, MEAN_SECONDS};
use super::kinematics::Kinematics;
use super::outputs::{VELOCITY_OUTPUT, navigation_values};
use super::state::{ErrorSds, InsState, LeverArmHistory};
use super::strapdown::rotation;
use super::variables::{
    ACCEL_BIAS, ATTITUDE, GYRO_BIAS, POSITION, VELOCITY, gradient_of, imu_biases, vector_at,
};
use super::{InertialModel, car, columns};
use crate::base::columns::{fix, range};
use crate::model::{
    Advice, Alignment, Epoch, Equations, InputNotices, Motion, NoisePurpose, Outputs, Precision,
    PredictedOutputs, Preprocessor, Row, Schema, Screening, SimulationStep, StepKind, System, Update,
    Variable, VariableEditor, Variables,
};
use crate::models::has_declared_variables;
use crate::models::receiver::fixes::has_triple;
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
        self.follow_start_turn(state);
        let hypothesis = state.pending_hypothesis.take();
        if let Some(hypothesis) = hypothesis {
            self.start_attitude(state, values, hypothesis, motion);
        }
        self.advance_delay_probe(state, values, hypothesis.is_some(), motion);
        self.advance_aid_errors(state, values, epoch, hypothesis.is_some(), motion);
        state.held_fix.advance(&state.strapdown.velocity, dt);
        self.check_units(state, values, epoch.rows());
        let in_imu_axes = self.lever_arm(values);
        let in_frame = state.strapdown.attitude * in_imu_axes;
        state.lever_arm = LeverArmHistory { predicted: in_frame, corrected: in_frame, in_imu_axes };
        self.ranges.advance(values, &state.satellite_systems, dt, motion);
        self.acquire(state, values, epoch.rows(), motion);
    }

    fn restructure(&self, state: &mut InsState, variables: &mut VariableEditor<'_>, epoch: &Epoch<'_>) {
        state.fix_errors.restructure(&self.settings.position, variables, epoch.rows());
        if state.strapdown.frame.is_some() {
            self.add_delay_probe(&mut state.delay_probe, variables);
        }
        let height = state.strapdown.frame.is_some().then_some(state.strapdown.height);
        state.barometer.restructure(variables, epoch.rows(), height);
        state.magnetometer.restructure(variables, epoch.rows());
    }

    /// Keeps what has been learnt about the equipment.
    fn restart(&self, state: &mut InsState, variables: &mut VariableEditor<'_>, epoch: &Epoch<'_>) {
        variables.replace_with(&self.schema);
        *state = InsState {
            fix_errors: state.fix_errors.restarted(),
            delay_probe: state.delay_probe.restarted(),
            magnetometer: state.magnetometer.restarted(),
            mounting_survey: state.mounting_survey,
            units: state.units,
            ..self.initialize(variables, epoch)
        };
        state.turn_since_start.is_spent = true;
    }

    fn learn(&self, state: &mut InsState, variables: &Variables, epoch: &Epoch<'_>, update: &Update<'_>) {
        let (settings, dt) = (&self.settings, epoch.dt());
        let has_fix = state.fix_errors.learn(
            &settings.position,
            self.position_columns(),
            (update, dt),
            variables.values(),
        );
        if settings.noise.adapts && state.is_aligned && !update.is_hypothesis() {
            state.imu_noise.learn(update, dt, has_fix);
        }
    }

    fn describe_learnt_noise(&self, state: &InsState) -> Vec<String> {
        state
            .fix_errors
            .describe(&self.settings.position)
            .into_iter()
            .chain(state.imu_noise.describe())
            .collect()
    }

    fn advise(&self, state: &InsState, variables: &Variables, advice: &mut Advice) {
        state.held_fix.advise(advice);
        state.magnetometer.advise(advice);
        self.advise_on_units(&state.units, advice);
        self.advise_on_mounting(&state.mounting_survey, advice);
        self.advise_on_delay(state, variables.values(), advice);
    }

    fn is_consistent(&self, state: &InsState, variables: &Variables) -> bool {
        let mut of_aids =
            state.barometer.bias.into_iter().chain(state.magnetometer.variables.into_iter().flatten());
        has_declared_variables(&self.schema, variables)
            && of_aids.all(|variable| variable.index() < variables.values().len())
            && state.fix_errors.is_consistent(variables)
            && state.delay_probe.is_consistent(variables)
    }

    fn unobservable_noise(&self, state: &InsState) -> Vec<String> {
        state.fix_errors.unobservable_settings()
    }

    fn with_stated_noise(&self, purpose: NoisePurpose) -> Option<Self> {
        let mut settings = self.settings;
        settings.position = settings.position.stated(purpose);
        settings.noise.adapts = false;
        settings.checks_delay &= purpose == NoisePurpose::Tuning;
        Some(Self::new(settings))
    }

    /// Notes the size of the predicted errors, makes the decisions that depend on it, and tells whether a car has stopped.
    fn select_mode(&self, state: &mut InsState, variables: &Variables, precision: &Precision<'_>) -> u8 {
        let sd = |index: usize| precision.sd(Variable::at(index));
        let velocity_sd = || Some(sd(VELOCITY)?.max(sd(VELOCITY + 1)?));
        state.held_fix.decide(state.aids.position, &state.strapdown.velocity, velocity_sd);
        self.survey_mounting(state, velocity_sd);
        if !state.is_aligned {
            return MOVING;
        }
        state.delay_probe.test(variables, precision);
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
            Some(car) if state.is_aligned && self.mounted_car(state).is_some() => {
                car.observe_rolling(&kinematics, equations)
            }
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

    fn migrate(
        &self,
        state: InsState,
        previous: &Variables,
        variables: &mut VariableEditor<'_>,
    ) -> Option<InsState> {
        Some(self.migrate_state(state, previous, variables))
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
    /// Moves the errors of the aids forward. The position moves too if the size of the fixes' errors has been revised.
    /// `is_attitude_new` says that the attitude has just been started from a hypothesis.
    pub(super) fn advance_aid_errors(
        &self,
        state: &mut InsState,
        values: &mut [f64],
        epoch: &Epoch<'_>,
        is_attitude_new: bool,
        motion: &mut Motion,
    ) {
        let frame = state.strapdown.frame;
        let from_north_east_up = || {
            let to_ned = frame.map_or(Matrix3::identity(), |frame| {
                self.to_north_east(&frame, frame.horizon()).to_homogeneous()
            });
            to_ned.transpose() * Matrix3::from_diagonal(&Vector3::new(1.0, 1.0, -1.0))
        };
        let direction = |axis: usize| gradient_of(POSITION, from_north_east_up().column(axis).into());
        let step = (epoch.rows(), epoch.dt());
        if let Some(shift) =
            state.fix_errors.advance(&self.settings.position, step, direction, values, motion)
        {
            state.strapdown.translate(from_north_east_up() * Vector3::from(shift));
        }
        self.settings.barometer.advance(state, epoch.rows(), epoch.dt(), motion);
        self.advance_magnetometer(state, values, step, is_attitude_new, motion);
    }

    /// Notes which sensors occur in `rows`, and takes the first position and the first clocks from them.
    pub(super) fn acquire(
        &self,
        state: &mut InsState,
        values: &mut [f64],
        rows: &[Row],
        motion: &mut Motion,
    ) {
        let height = |row: &Row| row.get(self.position_columns()[2]);
        if state.strapdown.frame.is_none() {
            let first_fix = rows.iter().find_map(|row| self.position_of_fix(row));
            if let Some((horizon, height)) = first_fix.or_else(|| single_point_position(rows)) {
                state.strapdown.set_position(horizon, height);
            }
        }
        let mut has_ranges = false;
        for row in rows {
            has_ranges |= row.get(range::RANGE).is_some();
            state.observed.height |= has_ranges || height(row).is_some();
            state.observed.velocity |= has_triple(row, fix::VELOCITY) && self.settings.velocity.is_some();
            if row.get(self.position_columns()[0]).is_some() {
                state.held_fix.fix_sd = self.settings.position.weighting.sd(row, fix::SD, 0);
            }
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
        if let Some(findings) = &increment.findings {
            (state.imu_noise.measured, state.aids) = (findings.noise, findings.aids);
            state.units.observe_rate(findings.excessive_rate);
        }
    }

    fn finish_epoch(&self, last: &mut ImuIncrement) {
        last.statistics = Some(self.statistics());
        last.findings = Some(self.findings());
    }

    fn predict_outputs(
        model: &InertialModel,
        state: &InsState,
        _: &Variables,
        predicted: &mut PredictedOutputs<'_>,
    ) {
        // Without a velocity, a position holds only at its own time.
        let can_predict = predicted.was_determined(VELOCITY_OUTPUT);
        navigation_values(model, state, |value| predicted.push(if can_predict { value } else { f64::NAN }));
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
