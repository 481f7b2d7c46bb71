//! Carries an estimator over to a changed model. Variables are matched by their keys, and columns by their names.
//!
//! The change is applied to the filter as one time step whose transition matrix moves each variable to its new
//! index. A variable that the new model lacks is marginalised, and a new one starts from its own prior.

use super::branch::FilterState;
use super::monitors::limits::LimitMonitor;
use super::{Estimator, EstimatorConfig, RunningFilter};
use crate::base::error::Error;
use crate::model::{Channel, Motion, NominalState, SlipTarget, VariableInfo};
use crate::solver::filter::{Filter, FilterWorkspace};

const LATE_JOURNAL: &str = "a journal must begin with the first epoch";

fn refusal(cause: &str) -> Error {
    Error::ModelChanged(format!("the estimate cannot be carried over to the new model: {cause}").into())
}

impl Estimator {
    /// Returns an estimator with the settings `config` that goes on from this one. See [`Estimator::migrate`].
    pub(crate) fn migrate_to(&self, config: EstimatorConfig) -> Result<Self, Error> {
        let mut new = self.migrate_filter(config)?;
        new.counts = self.counts.clone();
        if let Some(skipped) = &self.skipped {
            if new.config.journal {
                return Err(refusal(LATE_JOURNAL));
            }
            let time = skipped.record.time;
            let mut row = new.config.system.schema().row(time);
            row.stream.clone_from(&skipped.record.stream);
            new.skip(row, time, skipped.seconds);
        }
        Ok(new)
    }

    /// Returns an estimator with the settings `config` that goes on from this one's last epoch.
    fn migrate_filter(&self, config: EstimatorConfig) -> Result<Self, Error> {
        let mut new = Self::with_config(config);
        let Some(old_running) = &self.running else { return Ok(new) };
        if new.config.journal {
            return Err(refusal(LATE_JOURNAL));
        }
        if let Some(shadow) = &mut new.shadow {
            **shadow = self.shadow.as_deref().unwrap_or(self).migrate_filter(shadow.config.clone())?;
        }
        self.migrate_scheduler(&mut new)?;
        let state = self.migrate_state(&old_running.timeline.branch.state, &new.config)?;
        let mut running = RunningFilter::at(&new.config, state);
        running.declared =
            old_running.declared.iter().filter(|it| matches!(it, SlipTarget::Jump(_))).cloned().collect();
        if let (Some(old), Some(new)) = (&old_running.detectors.slips, &mut running.detectors.slips) {
            new.epochs_since_start = old.epochs_since_start;
            new.drift = old.drift.clone();
            // The critical value depends on the settings, and is computed again for the next window.
            new.drift.test = Default::default();
        }
        new.record.time = self.record.time;
        new.record.stream.clone_from(&self.record.stream);
        running.publish(&new.config, &mut new.record);
        running.recompute(&new.config, new.scheduler.as_deref(), 0);
        let is_filter_determined = running.timeline.branch.state.filter.is_determined();
        new.record.set_status(
            super::publish::is_determined(&*new.config.system, is_filter_determined, &new.record),
            false,
        );

        new.limits = self.migrate_limits(&new.config, &running);
        for (column, histogram) in self.histograms.iter().enumerate() {
            if let Some(column) = self.column_in(&new.config, column) {
                new.histograms[column].clone_from(histogram);
            }
        }
        new.running = Some(Box::new(running));
        Ok(new)
    }

    /// Returns the index that one of this estimator's columns has in another model.
    fn column_in(&self, config: &EstimatorConfig, column: usize) -> Option<usize> {
        let name = self.config.columns.all[column].name();
        config.columns.all.iter().position(|other| other.name() == name)
    }

    fn migrate_scheduler(&self, new: &mut Self) -> Result<(), Error> {
        let (old, control) = match (&self.scheduler, new.config.system.control()) {
            (Some(old), Some(control)) => (old, control),
            (None, None) => return Ok(()),
            // Held inputs are part of the model's state, so a model may gain its first or lose its last.
            _ if !self.config.has_control_input() && !new.config.has_control_input() => return Ok(()),
            _ => return Err(refusal("only one of the two has a high-rate control input")),
        };
        let other_input = || refusal("it has another kind of control input");
        let mut scheduler = old.clone();
        scheduler.preprocessor =
            control.decode_preprocessor(&old.preprocessor.encode()).ok_or_else(other_input)?;
        scheduler.input.samples =
            control.decode_samples(&old.input.samples.encode()).ok_or_else(other_input)?;
        new.scheduler = Some(scheduler);
        Ok(())
    }

    fn migrate_state(&self, old: &FilterState, config: &EstimatorConfig) -> Result<FilterState, Error> {
        let mut nominal = config.system.migrate(&old.nominal).ok_or_else(|| {
            refusal("it is of another kind, or a setting has changed that gives the state its meaning")
        })?;
        let (old_variables, variables) = (&old.nominal.variables, &mut nominal.variables);
        for (_, channel) in old_variables.table().biases() {
            let column =
                self.column_in(config, channel.column).filter(|&it| config.columns.all[it].is_observed());
            if let Some(column) = column {
                let bias = VariableInfo::bias(Channel { column, ..channel.clone() }, &config.columns.all);
                let rate = old_variables.table().rate_of(&bias.key).map(|_| VariableInfo::rate(&bias.key));
                variables.insert([bias].into_iter().chain(rate).collect());
            }
        }
        // The filter cannot shrink, so the indices of dropped variables stay as vacancies.
        variables.pad_to(old_variables.len());
        variables.copy_values_by_key(old_variables, |_, _| true);
        // A constraint that the filter already holds must not be applied twice.
        let table = variables.table().clone();
        for (number, constraint) in table.constraints().filter(|(_, it)| !it.holds_once) {
            let mut held = old_variables.table().constraints().filter(|it| old_variables.is_satisfied(it.0));
            if held.any(|(_, old)| old.name == constraint.name && old.sd == constraint.sd) {
                variables.mark_satisfied(number);
            }
        }

        let mut state = FilterState { first_estimate: None, ..old.clone() };
        let mut shift = vec![0.0; nominal.variables.len()];
        if !rearrange(&mut state.filter, &old.nominal, &nominal, &mut shift) {
            return Err(refusal("its covariance overflows"));
        }
        config.system.retract(&mut nominal, &shift);
        if !state.filter.is_determined() && !config.system.is_linear(&nominal) {
            state.first_estimate = Some(nominal.clone());
        }
        state.nominal = nominal;
        Ok(state)
    }

    /// Returns a monitor for each limit of `config` whose estimate exists. A limit on an estimate that was already
    /// watched keeps the baseline, and the alarms of the bounds that it still has.
    fn migrate_limits(&self, config: &EstimatorConfig, running: &RunningFilter) -> Vec<LimitMonitor> {
        let mut unmatched = Vec::from_iter(&self.limits);
        let monitors = config.limits.iter().map(|limit| {
            let is_same = |old: &&LimitMonitor| old.limit.name == limit.name && old.limit.bias == limit.bias;
            let Some(position) = unmatched.iter().position(is_same) else {
                return LimitMonitor::new(limit.clone());
            };
            let mut monitor = LimitMonitor { limit: limit.clone(), ..unmatched.remove(position).clone() };
            let bounds = [limit.min, limit.max, limit.displacement, limit.displacement];
            for (is_raised, bound) in monitor.raised.iter_mut().zip(bounds) {
                *is_raised &= bound.is_some();
            }
            monitor
        });
        monitors.filter(|monitor| monitor.applies_to(&running.outputs)).collect()
    }
}

/// Turns the filter of the state `old` into one of `new`, which has at least as many indices. Adds to `shift` the
/// correction that `new` must then take. Returns `false` if the numbers overflow.
fn rearrange(filter: &mut Filter, old: &NominalState, new: &NominalState, shift: &mut [f64]) -> bool {
    let table = new.variables.table();
    let (mut motion, mut released) = (Motion::default(), Vec::new());
    for (index, prior_sd) in table.priors().into_iter().enumerate() {
        match table.get(index).and_then(|info| old.variables.table().find(&info.key)) {
            Some(source) if source == index => {}
            Some(source) => motion.transition(index, &[(source, 1.0)]),
            None => {
                motion.transition(index, &[]);
                match prior_sd {
                    Some(sd) => motion.noise(sd * sd, &[(index, 1.0)]),
                    None => released.push(index),
                }
            }
        }
    }
    if motion.is_empty() {
        return true;
    }
    while filter.len() < table.len() {
        filter.grow();
    }
    if !filter.predict(&motion, &mut FilterWorkspace::default()) {
        return false;
    }
    filter.reset_covariance(&released, &[], shift);
    true
}
