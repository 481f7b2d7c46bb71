//! Converts version-1 states, filters and transitions to version 2.
//!
//! Version 1 refers to variables by index, and version 2 by key. The variables keep their order, so the
//! covariance factors carry over unchanged.

use std::sync::Arc;

use super::estimator::sensors;
use super::format::{
    DiffuseV1, ImuBatchV1, ModelChoiceV1, SensorsV1, SlipPartV1, SnapshotV1, StartupV1, StateV1, TrackV1,
    TransitionV1,
};
use super::{declared_variables, formula, gnss, ins, network};
use crate::estimator::branch::FilterState;
use crate::model::{Channel, DynSystem, Epoch, NominalState, Opaque, VariableInfo, VariableTable, Variables};
use crate::persist::v2::{
    BranchV2, BytesV2, ChannelV2, Checked, ControlInputV2, DiffuseV2, FilterStateV2, Inconsistency,
    LoggedEpochV2, OneSidedFaultsV2, ResidualSumV2, Saver, SelectionV2, SlipTargetV2, StartupV2,
    TransitionV2, require,
};

/// Converts the parts of one estimator.
pub(super) struct Upgrader<'a, 'b> {
    pub system: &'a dyn DynSystem,
    pub model: &'a ModelChoiceV1,
    /// What the sensors had done up to the latest epoch.
    pub sensors: &'a SensorsV1,
    pub saver: &'a mut Saver<'b>,
}

impl Upgrader<'_, '_> {
    /// Returns the model's typed state, with the learnt biases after the model's own variables.
    pub(super) fn nominal_state(&self, stored: &StateV1) -> Checked<NominalState> {
        let NominalState { mut variables, data } =
            self.model_state(&stored.own).ok_or(Inconsistency("model state"))?;
        let columns = self.system.schema().columns();
        for added in &stored.added {
            // A parameter without a column measures a slip, and exists only while that slip is being confirmed.
            let column =
                added.column.filter(|&column| column < columns.len()).ok_or(Inconsistency("biases"))?;
            let index = variables.insert(vec![VariableInfo::bias(Channel::whole(column), columns)]);
            variables.values_mut()[index] = added.value;
        }
        let variables =
            Variables::from_parts(variables.table().clone(), variables.values().to_vec(), stored.met.clone());
        Ok(NominalState { variables: variables.ok_or(Inconsistency("constraints"))?, data })
    }

    fn model_state(&self, own: &[f64]) -> Option<NominalState> {
        let variant = match self.model {
            ModelChoiceV1::Undecided => return None,
            ModelChoiceV1::Network(growth) => return network::state(self.system.downcast()?, growth, own),
            ModelChoiceV1::Variant(variant) => *variant,
        };
        if let Some(system) = self.system.downcast() {
            return formula::state(system, own);
        }
        if let Some(system) = self.system.downcast() {
            return ins::state(system, own);
        }
        gnss::state(self.system, variant, own).or_else(|| self.rust_model_state(own))
    }

    /// Converts the state of a [`Model`](crate::Model). Its adapter keeps the numbers that follow the parameters.
    fn rust_model_state(&self, own: &[f64]) -> Option<NominalState> {
        let schema = self.system.schema();
        let (parameters, extra) = own.split_at_checked(schema.variable_count())?;
        let data = self.system.decode_state(&Opaque::new(extra.to_vec()).encode())?;
        Some(NominalState { variables: declared_variables(schema, parameters)?, data })
    }

    pub(super) fn filter_state(&mut self, stored: SnapshotV1) -> Checked<FilterStateV2> {
        let nominal = self.nominal_state(&stored.state)?;
        let first_estimate = stored.anchor.map(|anchor| self.nominal_state(&anchor)).transpose()?;
        let (full_u, size) = (stored.factors.u, stored.factors.d.len());
        require(size.checked_mul(size) == Some(full_u.len()), "covariance")?;
        Ok(FilterStateV2 {
            nominal: self.saver.nominal_state(&nominal),
            u: (0..size).flat_map(|column| &full_u[column * size..][..column]).copied().collect(),
            d: stored.factors.d,
            diffuse: diffuse(stored.diffuse)?,
            first_estimate: first_estimate.map(|state| self.saver.nominal_state(&state)),
            residuals: ResidualSumV2 { squares: stored.sums.squares, redundancy: stored.sums.redundancy },
            pseudo_residuals: ResidualSumV2 {
                squares: stored.pseudo_sums.squares,
                redundancy: stored.pseudo_sums.redundancy,
            },
            one_sided_faults: OneSidedFaultsV2 {
                marginal_share: stored.nlos.share,
                epochs: stored.nlos.epochs,
            },
        })
    }

    pub(super) fn branch(&mut self, stored: TrackV1) -> Checked<BranchV2> {
        let table = self.nominal_state(&stored.snapshot.state)?.variables.table().clone();
        Ok(BranchV2 {
            state: self.filter_state(stored.snapshot)?,
            startup: stored
                .startup
                .map(|startup| self.startup(*startup, &table).map(Box::new))
                .transpose()?,
        })
    }

    /// Converts the start of a branch that has the variables of `table`.
    fn startup(&mut self, stored: StartupV1, table: &VariableTable) -> Checked<StartupV2> {
        let before = match stored.epochs.first() {
            // Version 1 has no state before a stream's first epoch, as the model makes that from the epoch's rows.
            Some(first) if first.dt.is_none() => {
                let initial = FilterState::initial(self.system.initialize(&Epoch::new(&first.rows, 0.0)));
                self.saver.filter_state(&initial)
            }
            _ => self.filter_state(stored.before)?,
        };
        let mut first_transition = transition(stored.transition, table)?;
        let epochs = stored.epochs.into_iter().map(|epoch| LoggedEpochV2 {
            rows: self.saver.rows(&epoch.rows),
            dt: epoch.dt,
            control: None,
            is_minor: false,
            sensors: Some(sensors(self.sensors)),
            transition: std::mem::take(&mut first_transition),
            selection: SelectionV2::Cells(epoch.used),
        });
        Ok(StartupV2 {
            before,
            epochs: epochs.collect(),
            value_count: stored.size,
            has_guessed: stored.guessed,
            epochs_since_guess: stored.since,
            is_static: stored.still,
            settled_epochs: stored.calm,
        })
    }
}

fn diffuse(stored: DiffuseV1) -> Checked<Option<DiffuseV2>> {
    let size = stored.effects.len();
    if size == 0 {
        return Ok(None);
    }
    require(size.checked_mul(size) == Some(stored.r.len()), "covariance")?;
    let full_r = &stored.r;
    let z: Option<Vec<f64>> = stored.sides.iter().map(|sides| sides.first().copied()).collect();
    Ok(Some(DiffuseV2 {
        directions: stored.effects,
        magnitudes: stored.peaks,
        r: (0..size).flat_map(|column| (0..=column).map(move |row| full_r[row * size + column])).collect(),
        z: z.ok_or(Inconsistency("covariance"))?,
        column_squares: stored.magnitudes,
        updates_since_rank_gain: stored.quiet,
    }))
}

fn key(index: usize, table: &VariableTable) -> Checked<Arc<str>> {
    Ok(table.get(index).ok_or(Inconsistency("variables"))?.key.clone())
}

pub(super) fn slip_targets(parts: &[SlipPartV1], table: &VariableTable) -> Checked<Vec<SlipTargetV2>> {
    let target = |part: &SlipPartV1| match *part {
        SlipPartV1::Jump(index) => key(index, table).map(SlipTargetV2::Jump),
        SlipPartV1::Bias(column) => Ok(SlipTargetV2::Bias(ChannelV2 { column, label: None })),
    };
    parts.iter().map(target).collect()
}

pub(super) fn transition(stored: TransitionV1, table: &VariableTable) -> Checked<TransitionV2> {
    let keys =
        |indices: Vec<usize>| indices.into_iter().map(|index| key(index, table)).collect::<Checked<_>>();
    Ok(match stored {
        TransitionV1::Follow => TransitionV2::Continue,
        TransitionV1::Slip { parts, .. } => TransitionV2::Slip(slip_targets(&parts, table)?),
        TransitionV1::Release { parameters, rates } => {
            TransitionV2::Release { keys: keys(parameters)?, rates: keys(rates)? }
        }
        TransitionV1::Restart => TransitionV2::Restart,
        TransitionV1::Align(hypothesis) => TransitionV2::Align(hypothesis.as_ref().map(ins::hypothesis)),
    })
}

/// Converts the increments of an IMU. `is_finished` says whether they end at an epoch.
pub(super) fn control_input(batch: &ImuBatchV1, is_finished: bool) -> ControlInputV2 {
    ControlInputV2 {
        samples: BytesV2(ins::samples(batch, is_finished).encode()),
        durations: batch.increments.iter().map(|increment| increment.dt).collect(),
    }
}
