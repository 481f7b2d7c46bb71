//! The hashes that tie a checkpoint to the model with which it was made.
//!
//! An estimator that went on from a checkpoint under another model would give wrong results without any sign,
//! so `restore` compares fingerprints first. The hashes are stored, so what goes into them must not change
//! within a version of the checkpoint format. They do not depend on the order of a model's variables.

use serde::{Deserialize, Serialize};

use super::codec::Writer;
use super::v1::{write_file_settings, write_network_points};
use crate::base::error::Error;
use crate::estimator::EstimatorConfig;
use crate::model::{ColumnRole, Dynamics, Schema, SlipTarget, VariableInfo};

/// Hashes of all that bears on a model's results. The comments, spacing and location of a model file do not.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub(crate) struct ModelFingerprint {
    /// A hash of which variables and columns the model declares.
    structure: u64,
    /// A hash of everything else: equations, priors, noise, tests, limits, steps and a network's points.
    settings: u64,
}

impl ModelFingerprint {
    /// Computes the fingerprint of a model and its settings. This parses the model file again.
    pub(crate) fn of(config: &EstimatorConfig) -> Self {
        Self {
            structure: Writer::digest_of(|out| write_structure(config.system.schema(), out)),
            settings: Writer::digest_of(|out| write_settings(config, out)),
        }
    }

    /// Fails with [`Error::ModelChanged`] unless a checkpoint's fingerprint, `saved`, equals this one.
    pub(super) fn require_same(self, saved: Self) -> Result<(), Error> {
        let cause = if saved.structure != self.structure {
            format!(
                "it was saved with another model, which has other variables or columns (fingerprint {:016x}, now {:016x})",
                saved.structure, self.structure
            )
        } else if saved.settings != self.settings {
            format!(
                "it was saved with the same variables and columns, but other equations, numbers or test settings (fingerprint {:016x}, now {:016x})",
                saved.settings, self.settings
            )
        } else {
            return Ok(());
        };
        Err(Error::ModelChanged(cause.into()))
    }
}

fn variables_by_key(schema: &Schema) -> Vec<&VariableInfo> {
    let mut variables: Vec<&VariableInfo> = schema.variables().iter().map(|(_, info)| info).collect();
    variables.sort_by_key(|info| &info.key);
    variables
}

fn write_structure(schema: &Schema, out: &mut Writer) {
    out.put_all(variables_by_key(schema).into_iter().map(|info| &info.key));
    for column in schema.columns() {
        out.put_text(column.name());
        out.put(&column.is_observed());
        out.put(&(column.role == ColumnRole::Label));
    }
}

fn write_settings(config: &EstimatorConfig, out: &mut Writer) {
    let schema = config.system.schema();
    write_test_settings(config, out);
    for variable in variables_by_key(schema) {
        write_variable_settings(variable, out);
    }
    for column in schema.columns() {
        out.put(&column.group);
    }
    for (_, constraint) in schema.variables().constraints() {
        out.put(&constraint.name);
        out.put(&constraint.sd);
        out.put(&constraint.holds_once);
    }
    out.put(&config.identity.revision);
    write_network_points(config, out);
    write_file_settings(config, out);
}

fn write_test_settings(config: &EstimatorConfig, out: &mut Writer) {
    out.put(&[config.method.alpha, config.method.power, config.levels.alpha]);
    out.put(&config.adapt);
    out.put(&config.reset_after);
    out.put(&config.window);
    out.put(&config.limits.len());
    for limit in config.limits.iter() {
        out.put(&limit.name);
        out.put(&[limit.min, limit.max, limit.displacement]);
        out.put(&limit.baseline);
    }
    out.put(&config.steps.len());
    for step in config.steps.iter() {
        out.put(&step.time);
        out.put(&step.targets.len());
        for target in &step.targets {
            out.put(&matches!(target, SlipTarget::Jump(_)));
            out.put(&target.id(config.system.schema().columns()));
        }
    }
}

fn write_variable_settings(variable: &VariableInfo, out: &mut Writer) {
    out.put(&variable.start);
    out.put(&variable.prior_sd);
    let (name, numbers) = match variable.dynamics {
        Dynamics::Constant => ("constant", vec![]),
        Dynamics::Custom => ("custom", vec![]),
        Dynamics::RandomWalk { noise } => ("random-walk", vec![noise]),
        Dynamics::ConstantVelocity { noise } => ("constant-velocity", vec![noise]),
        Dynamics::ConstantAcceleration { noise } => ("constant-acceleration", vec![noise]),
        Dynamics::GaussMarkov { sd, tau } => ("gauss-markov", vec![sd, tau]),
    };
    out.put_text(name);
    out.put(&numbers);
    out.put(&variable.group);
    out.put(&[variable.keeps_prior, variable.is_weakly_coupled, variable.is_reference, variable.is_steady]);
}
