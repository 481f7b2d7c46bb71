//! One epoch together with the settings for running it. Every part of the estimator receives this context.

use std::sync::Arc;

use super::EstimatorConfig;
use super::monitors::sensors::{SensorMonitor, SeriesId};
use super::scheduler::ControlInput;
use super::step::FirstEstimates;
use crate::model::{Column, ColumnRole, DynSystem, Epoch, Equation, Equations, NominalState, Row};

/// An exact constraint is applied as an observation whose standard deviation is this share of the one that a
/// single epoch gives it. That leaves a millionth of the misclosure after a million epochs, and still leaves
/// ten digits for decisions on rank.
pub(super) const CONSTRAINT_STIFFNESS: f64 = 1e-6;

/// How the epochs of one stream are run.
#[derive(Clone, Copy)]
pub(super) struct RunSettings<'a> {
    pub config: &'a EstimatorConfig,
    /// Whether the model is linear, so that updates do not iterate.
    pub is_linear: bool,
    /// Whether each update keeps its Kalman gain, which the slip tests and the protection levels need.
    pub keeps_gains: bool,
}

impl RunSettings<'_> {
    /// Returns these settings for a rerun of which only the fit matters.
    pub(super) fn without_gains(self) -> Self {
        Self { keeps_gains: false, ..self }
    }
}

/// An epoch as the parts of the estimator see it.
#[derive(Clone, Copy)]
pub(super) struct EpochContext<'a> {
    pub settings: RunSettings<'a>,
    /// The rows of the epoch. There is at least one.
    pub rows: &'a [Row],
    /// The seconds since the previous epoch, or `None` in the first epoch.
    pub dt: Option<f64>,
    /// The control input since the previous epoch, if the model has a preprocessor.
    pub control: Option<&'a ControlInput>,
    /// A copy of the nominal state through which all control samples but the last have been integrated.
    pub integrated: Option<&'a NominalState>,
    /// Whether the epoch counts in the slip window. See [`StepKind`](crate::model::StepKind).
    pub is_major: bool,
    pub sensors: &'a SensorMonitor,
    /// Whether the update is a single linear step. This can be true for a nonlinear model during its start.
    pub is_single_step: bool,
    /// The derivatives to use for undetermined variables, in place of those at the linearisation point.
    pub first_estimates: Option<&'a FirstEstimates>,
    /// Which equations to use, if an earlier run has decided that. The epoch is then not tested. Equations
    /// beyond the end of the list are used.
    pub selection: Option<&'a [bool]>,
    /// The model's mode in this epoch, once it has been chosen or if an earlier run has decided it.
    pub mode: Option<u8>,
    /// Whether the branch that runs the epoch is a hypothesis of an alignment.
    pub is_hypothesis: bool,
}

impl<'a> EpochContext<'a> {
    /// Creates the context of a major epoch without a control input.
    pub(super) fn new(
        settings: RunSettings<'a>,
        rows: &'a [Row],
        dt: Option<f64>,
        sensors: &'a SensorMonitor,
    ) -> Self {
        Self {
            settings,
            rows,
            dt,
            control: None,
            integrated: None,
            is_major: true,
            sensors,
            is_single_step: settings.is_linear,
            first_estimates: None,
            selection: None,
            mode: None,
            is_hypothesis: false,
        }
    }

    pub(super) fn config(&self) -> &'a EstimatorConfig {
        self.settings.config
    }

    pub(super) fn system(&self) -> &'a dyn DynSystem {
        &*self.settings.config.system
    }

    pub(super) fn columns(&self) -> &'a [Column] {
        &self.settings.config.columns.all
    }

    pub(super) fn column(&self, index: usize) -> &'a Column {
        &self.columns()[index]
    }

    /// Returns the epoch as the model sees it.
    pub(super) fn for_model(&self) -> Epoch<'a> {
        Epoch::new(self.rows, self.dt.unwrap_or(0.0)).in_mode(self.mode.unwrap_or(0))
    }

    pub(super) fn is_pseudo_observation(&self, column: usize) -> bool {
        self.column(column).role == ColumnRole::PseudoObservation
    }

    /// Returns the name that the model gives to an observation, or to its group, if it gives one.
    pub(super) fn name_from_model(&self, equation: &Equation, of_group: bool) -> Option<Arc<str>> {
        if self.column(equation.column).role != ColumnRole::ObservationType {
            return None;
        }
        self.system().observation_name(&self.rows[equation.row], equation.column, of_group).map(Arc::from)
    }

    /// Returns the name of an observation in records and events.
    pub(super) fn observation_name(&self, equation: &Equation) -> Arc<str> {
        let column = self.column(equation.column);
        self.name_from_model(equation, false)
            .unwrap_or_else(|| column.observation_id(self.rows[equation.row].label_of(equation.column)))
    }

    /// Returns the name of the group to which an observation belongs.
    pub(super) fn group_name(&self, member: &Equation) -> Arc<str> {
        self.name_from_model(member, true).unwrap_or_else(|| self.sensor_name(member.cell()))
    }

    /// Returns the name of the sensor that gave the value in this row and column.
    pub(super) fn sensor_name(&self, (row, column): (usize, usize)) -> Arc<str> {
        self.rows[row].sensor_name(column)
    }

    /// Returns the series of the value in this row and column.
    pub(super) fn series_of(&self, (row, column): (usize, usize)) -> SeriesId {
        self.rows.get(row).map_or(SeriesId { column, label: 0 }, |row| SeriesId::of(row, column))
    }

    /// Returns whether the value in this row and column is of a series that repeats its values exactly.
    pub(super) fn is_stuck(&self, cell: (usize, usize)) -> bool {
        self.sensors.is_stuck(self.series_of(cell))
    }

    /// Returns whether the value in this row and column is stuck while another sensor or the control input
    /// shows change. It is then no evidence.
    pub(super) fn is_stuck_beside_live(&self, cell: (usize, usize)) -> bool {
        let (config, series) = (self.config(), self.series_of(cell));
        let is_other_sensor = |live: SeriesId| !live.shares_sensor_with(series, config);
        self.sensors.is_stuck(series)
            && (self.sensors.input_senses_motion
                || self.sensors.live_series(config.window).any(is_other_sensor))
    }

    /// Linearises the epoch at `state`, with the learnt biases. Returns `false` if the model used an index
    /// that does not exist.
    pub(super) fn linearize(&self, state: &NominalState, equations: &mut Equations) -> bool {
        if !self.system().linearize(state, &self.for_model(), equations) {
            return false;
        }
        if let Some(first_estimates) = self.first_estimates {
            first_estimates.apply(equations);
        }
        let values = state.variables.values();
        equations.stiffen(CONSTRAINT_STIFFNESS, values);
        for (index, channel) in state.variables.table().biases() {
            let period = self.config().columns.all[channel.column].period;
            equations
                .add_bias(index, values[index], period, |it| channel.contains(&self.rows[it.row], it.column));
        }
        true
    }
}
