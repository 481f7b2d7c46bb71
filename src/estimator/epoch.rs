//! An epoch as the estimator's parts see it.

use std::sync::Arc;

use super::anchor::Held;
use super::passing::Carried;
use super::sensors::Sensors;
use super::state::State;
use crate::model::{Column, ColumnRole, Drive, Driven, Equation, Equations, Increment, Model, Row};
use crate::setup::Setup;

/// A fixed constraint is an observation with this share of the sd that one epoch gives it. That leaves
/// a millionth of its misclosure after a million epochs, and the decisions on rank ten digits.
pub(super) const STIFFNESS: f64 = 1e-6;

#[derive(Clone, Copy)]
pub(super) struct Epoch<'a> {
    pub setup: &'a Setup,
    pub model: &'a dyn Model,
    pub rows: &'a [Row],
    /// Seconds since the last epoch; `None` for the first.
    pub dt: Option<f64>,
    /// What has driven the state in that time, if the model is driven.
    pub drive: Option<&'a Drive>,
    /// A state that has been driven through all increments but the last.
    pub carried: Option<&'a Carried>,
    /// Whether the window counts it with the epoch before.
    pub is_minor: bool,
    pub sensors: &'a Sensors,
    /// Whether its update is made without iterating.
    pub linear: bool,
    pub held: Option<&'a Held>,
    /// The equations to use, if an earlier run has decided that; any beyond the list are used. The
    /// epoch is then not tested.
    pub decided: Option<&'a [bool]>,
    /// Likewise, whether the platform has stopped.
    pub has_stopped: Option<bool>,
    /// Whether its update is to leave the gain.
    pub keeps_gains: bool,
}

impl<'a> Epoch<'a> {
    pub(super) fn new(
        (setup, model): (&'a Setup, &'a dyn Model),
        rows: &'a [Row],
        dt: Option<f64>,
        sensors: &'a Sensors,
    ) -> Self {
        Self {
            setup,
            model,
            rows,
            dt,
            drive: None,
            carried: None,
            is_minor: false,
            sensors,
            linear: model.is_linear(),
            held: None,
            decided: None,
            has_stopped: None,
            keeps_gains: setup.window > 0,
        }
    }

    pub(super) fn driven(&self) -> Option<&'a dyn Driven> {
        self.setup.kind.driven.as_deref()
    }

    pub(super) fn increments(&self) -> &'a [Increment] {
        self.drive.map_or(&[], |drive| &drive.increments)
    }

    /// Whether the column stands for something that the model assumes.
    pub(super) fn is_assumed(&self, column: usize) -> bool {
        self.column(column).role == ColumnRole::Assumed
    }

    /// The model's own, without those that slips have added.
    pub(super) fn parameters(&self) -> usize {
        self.model.layout().unknowns().len()
    }

    pub(super) fn column(&self, index: usize) -> &Column {
        &self.setup.columns()[index]
    }

    /// Whether the model may call observations by other names than their columns do.
    pub(super) fn has_own_names(&self) -> bool {
        self.model.extension().is_some_and(|extension| extension.has_names())
    }

    /// That of the observation in a row's column, or of its group.
    pub(super) fn name(&self, observation: &Equation, of_group: bool) -> Arc<str> {
        let (row, column) = (&self.rows[observation.row], self.column(observation.column));
        let own =
            self.model.extension().and_then(|it| it.name(row, (!of_group).then_some(observation.column)));
        own.unwrap_or_else(|| match column.named_by.and_then(|by| row.label(by)) {
            _ if of_group => column.sensor().clone(),
            label => label.map_or_else(|| column.id.clone(), Arc::from),
        })
    }

    /// Whether the column is stuck while another sensor is live. It is then no witness.
    pub(super) fn is_stuck_beside_live(&self, column: usize) -> bool {
        let is_other = |live: usize| self.setup.sensor_of(live) != self.setup.sensor_of(column);
        self.sensors.is_stuck(column)
            && (self.sensors.is_moving || self.sensors.live(self.setup.window).any(is_other))
    }

    /// Linearises at `state`. Returns false if the model gave indices that it has not declared.
    pub(super) fn evaluate(&self, state: &State, equations: &mut Equations) -> bool {
        equations.gather(self.model, self.rows, &state.own);
        self.driven().inspect(|driven| driven.assume(&state.own, state.has_stopped, equations));
        equations.gather_constraints(self.model, &state.own, |k| state.met.get(k) != Some(&true));
        self.held.inspect(|held| held.apply(equations));
        let fits = equations.fits(self.parameters(), self.setup.columns().len());
        equations.stiffen(STIFFNESS, &state.own);
        state.biases(self.parameters()).for_each(|(i, column, value)| equations.add_bias(column, i, value));
        fits
    }
}
