//! The catalog of what may slip: each variable or group of variables, and each sensor that has been observed.
//!
//! If only one sensor observes a variable, and with constant derivatives, a jump of the variable and a bias of
//! the sensor have the same effect on all residuals. The catalog notices such *inseparable* hypotheses from the
//! equations. It then tests only the jump, and the event names the bias as an alternative.

use std::sync::Arc;

use crate::base::sparse::Term;
use crate::estimator::EstimatorConfig;
use crate::estimator::branch::Branch;
use crate::estimator::context::EpochContext;
use crate::model::{Channel, ColumnRole, Motion, SlipTarget, VariableInfo, VariableTable};
use crate::record::Cause;

/// The thresholds of the catalog. They bound its cost, and were not fitted to data.
struct CatalogOptions {
    /// If a model has at most this many jumping variables outside groups, they are also tested together.
    max_joint_variables: usize,
    /// A derivative that changes by less than this share from one epoch to the next counts as constant.
    constant_derivative_change: f64,
}

const OPTIONS: CatalogOptions = CatalogOptions { max_joint_variables: 6, constant_derivative_change: 1e-3 };

/// The most labels that have a bias hypothesis at one time, and the most that may have a learnt bias. It bounds the cost
/// of the search and the size of the filter.
pub(super) const MAX_LABELLED_CHANNELS: usize = 256;

/// One way in which the stream may slip.
#[derive(Debug, Clone)]
pub(super) struct SlipHypothesis {
    pub id: Arc<str>,
    pub cause: Cause,
    pub targets: Vec<SlipTarget>,
    /// For a jump, the sensors whose bias it would mimic exactly. They have no test of their own.
    pub inseparable_sensors: Vec<Arc<str>>,
    /// Whether the hypothesis joins variables that the model has not put in one group.
    pub is_joint: bool,
}

impl SlipHypothesis {
    fn new(id: Arc<str>, cause: Cause, targets: Vec<SlipTarget>) -> Self {
        Self { id, cause, targets, inseparable_sensors: Vec::new(), is_joint: false }
    }

    pub(super) fn overlaps(&self, other: &Self) -> bool {
        self.targets.iter().any(|target| other.targets.contains(target))
    }
}

/// Which sensor's bias a jump of a variable resembles, as far as the equations have shown.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) enum Resemblance {
    /// Nothing has observed the variable yet.
    Unobserved,
    /// Only the sensor whose first column has this index observes it, and with constant derivatives.
    Sensor(usize),
    /// The jump can be told from every bias.
    Distinct,
}

/// A label that has been observed within the window.
#[derive(Debug, Clone)]
pub(crate) struct LabelledChannel {
    pub channel: Channel,
    /// The major epochs since it was last observed.
    pub idle_epochs: usize,
}

/// How an epoch has changed the list of hypotheses. The later variant includes the earlier.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum CatalogChange {
    None,
    /// A sensor was observed for the first time, or a resemblance changed.
    Sensors,
    /// Variables or labels came or went.
    Structure,
}

/// The hypotheses of one stream.
#[derive(Debug, Clone)]
pub(crate) struct HypothesisCatalog {
    /// The table to which the indices below refer. Between epochs, it has the structure of the main branch's.
    table: Arc<VariableTable>,
    /// For each variable, which bias its jump resembles.
    pub resemblances: Vec<Resemblance>,
    /// For each unlabelled column with a bias hypothesis, its latest gradient, once it has been observed.
    pub gradients: Vec<Option<Vec<Term>>>,
    pub labelled: Vec<LabelledChannel>,
    /// Whether a label has ever been beyond [`MAX_LABELLED_CHANNELS`], and the first such label until it is reported.
    pub has_overflowed: bool,
    pub(super) unreported_overflow: Option<Channel>,
    /// Whether any epoch has told the catalog something. Until then, nothing is tested.
    pub is_in_use: bool,
}

/// Returns the name under which a variable jumps, or `None` if it never does.
fn jump_id(info: &VariableInfo) -> Option<&Arc<str>> {
    (!info.is_steady).then(|| info.group.as_ref().unwrap_or(&info.key))
}

impl HypothesisCatalog {
    pub(super) fn new(table: &Arc<VariableTable>, columns: usize) -> Self {
        let initial = |index: usize| match table.get(index).and_then(jump_id) {
            Some(_) => Resemblance::Unobserved,
            None => Resemblance::Distinct,
        };
        Self {
            table: table.clone(),
            resemblances: (0..table.len()).map(initial).collect(),
            gradients: vec![None; columns],
            labelled: Vec::new(),
            has_overflowed: false,
            unreported_overflow: None,
            is_in_use: false,
        }
    }

    /// Goes on with another table of variables. What is known of each variable follows its key.
    #[inline]
    pub(super) fn follow_table(&mut self, table: &Arc<VariableTable>) -> CatalogChange {
        if Arc::ptr_eq(&self.table, table) { CatalogChange::None } else { self.change_table(table) }
    }

    #[cold]
    fn change_table(&mut self, table: &Arc<VariableTable>) -> CatalogChange {
        let fresh = Self::new(table, 0);
        let earlier_table = std::mem::replace(&mut self.table, fresh.table);
        let earlier = std::mem::replace(&mut self.resemblances, fresh.resemblances);
        let new_index = |old: usize| table.find(&earlier_table.get(old)?.key);
        for (old, resemblance) in earlier.into_iter().enumerate() {
            if let Some(index) = new_index(old) {
                self.resemblances[index] = resemblance;
            }
        }
        for gradient in self.gradients.iter_mut().flatten() {
            *gradient = gradient.iter().filter_map(|&(old, slope)| Some((new_index(old)?, slope))).collect();
        }
        let (old_keys, new_keys) = (earlier_table.of_model(), table.of_model());
        if old_keys.map(|(_, info)| &info.key).eq(new_keys.map(|(_, info)| &info.key)) {
            return CatalogChange::None;
        }
        self.is_in_use = true;
        CatalogChange::Structure
    }

    /// Takes in the equations and the motion of the step that `branch` has just made.
    pub(super) fn observe(&mut self, epoch: &EpochContext<'_>, branch: &Branch) -> CatalogChange {
        let mut change = self.follow_table(branch.state.nominal.variables.table());
        let mut has_sensors_changed = self.observe_motion(&branch.outcome.motion);
        if !self.labelled.is_empty() {
            change = change.max(self.forget_idle_labels(epoch));
        }
        for (equation, gradient) in branch.outcome.update.prefit.iter() {
            // A sensor's gradient that has been taken in before tells nothing new.
            if self.gradients.get(equation.column).is_some_and(|last| last.as_deref() == Some(gradient)) {
                continue;
            }
            let column = epoch.column(equation.column);
            if column.has_bias_hypothesis && column.named_by.is_none() {
                let sensor = epoch.config().columns.sensor_of(equation.column);
                has_sensors_changed |= self.observe_sensor(equation.column, sensor, gradient);
                continue;
            }
            if column.role != ColumnRole::PseudoObservation {
                for term in gradient.iter().filter(|term| term.1 != 0.0) {
                    has_sensors_changed |= self.note(term.0, Resemblance::Distinct);
                }
            }
            if column.has_bias_hypothesis
                && let Some(label) = epoch.rows[equation.row].label_of(equation.column)
            {
                change = change.max(self.observe_label(equation.column, label));
            }
        }
        if has_sensors_changed {
            change = change.max(CatalogChange::Sensors);
        }
        self.is_in_use |= change != CatalogChange::None;
        change
    }

    /// Returns whether a variable's jump may still be inseparable from a bias. For most variables it soon is not.
    #[inline]
    fn is_open(&self, variable: usize) -> bool {
        self.resemblances.get(variable).is_some_and(|known| !matches!(known, Resemblance::Distinct))
    }

    /// Combines what is known of a variable with a new finding. Returns whether that changed anything.
    #[inline]
    fn note(&mut self, variable: usize, found: Resemblance) -> bool {
        if !self.is_open(variable) || self.resemblances[variable] == found {
            return false;
        }
        let known = &mut self.resemblances[variable];
        *known = if *known == Resemblance::Unobserved { found } else { Resemblance::Distinct };
        true
    }

    /// Marks as distinct each variable that drives another or decays, because its jump does not act as a bias does.
    /// Returns whether that changed anything.
    fn observe_motion(&mut self, motion: &Motion) -> bool {
        let mut has_changed = false;
        for (index, row) in motion.transitions() {
            for &term in row {
                if self.is_open(term.0)
                    && term != (index, 1.0)
                    && self.table.get(term.0).is_none_or(|info| !info.is_weakly_coupled)
                {
                    has_changed |= self.note(term.0, Resemblance::Distinct);
                }
            }
        }
        has_changed
    }

    /// Takes in the gradient of an unlabelled column of this `sensor`. Returns whether the list may have changed.
    #[inline(never)]
    fn observe_sensor(&mut self, column: usize, sensor: usize, gradient: &[Term]) -> bool {
        let mut has_changed = self.gradients[column].is_none();
        if self.gradients[column].as_deref() != Some(gradient) {
            let mut last = self.gradients[column].take().unwrap_or_else(|| gradient.to_vec());
            let vanished = last.iter().filter(|old| gradient.iter().all(|new| new.0 != old.0));
            for &(variable, _) in gradient.iter().chain(vanished) {
                if self.is_open(variable) && !self.is_constant(variable, &last, gradient) {
                    has_changed |= self.note(variable, Resemblance::Distinct);
                }
            }
            gradient.clone_into(&mut last);
            self.gradients[column] = Some(last);
        }
        for term in gradient.iter().filter(|term| term.1 != 0.0) {
            has_changed |= self.note(term.0, Resemblance::Sensor(sensor));
        }
        has_changed
    }

    /// Returns whether the derivative for a variable has hardly changed, compared with the derivatives for the
    /// variables with which it jumps.
    fn is_constant(&self, variable: usize, last: &[Term], gradient: &[Term]) -> bool {
        let derivative =
            |terms: &[Term]| terms.iter().find(|term| term.0 == variable).map_or(0.0, |term| term.1);
        let change = (derivative(gradient) - derivative(last)).abs();
        let id = |index: usize| self.table.get(index).and_then(jump_id);
        let dwarfs_change = |other: &Term| {
            change <= OPTIONS.constant_derivative_change * other.1.abs() && id(other.0) == id(variable)
        };
        change == 0.0 || change.is_nan() || gradient.iter().any(dwarfs_change)
    }

    fn observe_label(&mut self, column: usize, label: &str) -> CatalogChange {
        let is_same = |it: &&mut LabelledChannel| {
            it.channel.column == column && it.channel.label.as_deref() == Some(label)
        };
        if let Some(known) = self.labelled.iter_mut().find(is_same) {
            known.idle_epochs = 0;
            return CatalogChange::None;
        }
        let channel = Channel { column, label: Some(label.into()) };
        let learnt = || self.table.biases().map(|(_, learnt)| learnt).filter(|learnt| learnt.label.is_some());
        let may_be_learnt = learnt().count() < MAX_LABELLED_CHANNELS || learnt().any(|it| *it == channel);
        if may_be_learnt && self.labelled.len() < MAX_LABELLED_CHANNELS {
            self.labelled.push(LabelledChannel { channel, idle_epochs: 0 });
            return CatalogChange::Structure;
        }
        if !std::mem::replace(&mut self.has_overflowed, true) {
            self.unreported_overflow = Some(channel);
        }
        CatalogChange::None
    }

    /// Drops the labels that the window no longer holds.
    fn forget_idle_labels(&mut self, epoch: &EpochContext<'_>) -> CatalogChange {
        let count = self.labelled.len();
        self.labelled.retain_mut(|known| {
            known.idle_epochs = known.idle_epochs.saturating_add(usize::from(epoch.is_major));
            known.idle_epochs <= epoch.config().window
        });
        if self.labelled.len() < count { CatalogChange::Structure } else { CatalogChange::None }
    }

    /// Returns the hypotheses: the jumps, then the biases of sensors, then those of labels.
    pub(super) fn list(&self, config: &EstimatorConfig) -> Vec<SlipHypothesis> {
        let (mut list, jump_of_variable) = self.jumps();
        let columns = &config.columns;
        for (sensor, column) in columns.all.iter().enumerate() {
            let is_member =
                |&other: &usize| self.gradients[other].is_some() && columns.sensor_of(other) == sensor;
            let members = (sensor..self.gradients.len()).filter(is_member);
            let targets = Vec::from_iter(members.map(|member| SlipTarget::Bias(Channel::whole(member))));
            let resembling = jump_of_variable.iter().zip(&self.resemblances);
            let resembling = resembling.filter(|(_, it)| **it == Resemblance::Sensor(sensor));
            let mut jumps = Vec::from_iter(resembling.filter_map(|(jump, _)| *jump));
            jumps.sort_unstable();
            let mut is_tested = !targets.is_empty();
            // A jump mimics the bias only if it has a resembling variable for each of the sensor's columns.
            for variables in
                jumps.chunk_by(|a, b| a == b).filter(|variables| variables.len() >= targets.len())
            {
                list[variables[0]].inseparable_sensors.push(column.sensor().clone());
                is_tested = false;
            }
            if is_tested {
                list.push(SlipHypothesis::new(column.sensor().clone(), Cause::Bias, targets));
            }
        }
        list.extend(self.labelled.iter().map(|LabelledChannel { channel, .. }| {
            SlipHypothesis::new(
                channel.id(&columns.all),
                Cause::Bias,
                vec![SlipTarget::Bias(channel.clone())],
            )
        }));
        list
    }

    /// Returns the jump hypotheses, and for each variable the position of the hypothesis of its group.
    fn jumps(&self) -> (Vec<SlipHypothesis>, Vec<Option<usize>>) {
        let mut jumps: Vec<SlipHypothesis> = Vec::new();
        let mut jump_of_variable = vec![None; self.table.len()];
        for (index, info) in self.table.of_model() {
            let Some(id) = jump_id(info) else { continue };
            let position = jumps.iter().position(|known| known.id == *id).unwrap_or_else(|| {
                jumps.push(SlipHypothesis::new(id.clone(), Cause::Jump, Vec::new()));
                jumps.len() - 1
            });
            jumps[position].targets.push(SlipTarget::Jump(info.key.clone()));
            jump_of_variable[index] = Some(position);
        }
        let ungrouped =
            self.table.of_model().filter(|(_, info)| info.jumps_by_default() && info.group.is_none());
        let keys = Vec::from_iter(ungrouped.map(|(_, info)| info.key.clone()));
        if (2..=OPTIONS.max_joint_variables).contains(&keys.len()) {
            let (id, targets) = (keys.join("+").into(), keys.into_iter().map(SlipTarget::Jump).collect());
            jumps.push(SlipHypothesis { is_joint: true, ..SlipHypothesis::new(id, Cause::Jump, targets) });
        }
        (jumps, jump_of_variable)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::{Parameter, Schema};

    fn catalog_of(parameters: impl IntoIterator<Item = Parameter>) -> HypothesisCatalog {
        let mut schema = Schema::new();
        for parameter in parameters {
            schema.add_variable(parameter);
        }
        HypothesisCatalog::new(schema.variables(), 2)
    }

    #[test]
    fn a_jump_resembles_the_bias_of_its_only_sensor_until_a_second_observes_it() {
        let mut catalog = catalog_of([Parameter::new("x")]);
        catalog.observe_sensor(0, 0, &[(0, 1.0)]);
        assert_eq!(catalog.resemblances, [Resemblance::Sensor(0)]);
        catalog.observe_sensor(1, 1, &[(0, 1.0)]);
        assert_eq!(catalog.resemblances, [Resemblance::Distinct]);
    }

    #[test]
    fn a_changing_derivative_tells_a_jump_from_a_bias() {
        let mut catalog = catalog_of([Parameter::new("x")]);
        catalog.observe_sensor(0, 0, &[(0, 1.0)]);
        assert!(!catalog.observe_sensor(0, 0, &[(0, 1.0001)]));
        assert!(catalog.observe_sensor(0, 0, &[(0, 1.1)]));
        assert_eq!(catalog.resemblances, [Resemblance::Distinct]);
    }

    #[test]
    fn groups_jump_together_and_steady_variables_never() {
        let grouped = ["e", "n"].map(|name| Parameter::new(name).group("point"));
        let others = [Parameter::new("a"), Parameter::new("b"), Parameter::new("k").steady()];
        let (jumps, _) = catalog_of(grouped.into_iter().chain(others)).jumps();
        let found = Vec::from_iter(jumps.iter().map(|jump| (&*jump.id, jump.targets.len())));
        assert_eq!(found, [("point", 2), ("a", 1), ("b", 1), ("a+b", 2)]);
    }

    #[test]
    fn what_is_known_of_a_variable_follows_its_key_to_another_index() {
        let mut catalog = catalog_of([Parameter::new("x")]);
        catalog.observe_sensor(0, 0, &[(0, 2.0)]);
        let grown = catalog_of([Parameter::new("new"), Parameter::new("x")]).table;
        assert_eq!(catalog.follow_table(&grown), CatalogChange::Structure);
        assert_eq!(catalog.resemblances, [Resemblance::Unobserved, Resemblance::Sensor(0)]);
        assert_eq!(catalog.gradients[0], Some(vec![(1, 2.0)]));
    }
}
