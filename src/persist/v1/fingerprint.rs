//! The fingerprint in a version-1 checkpoint: one hash of a model and all its settings.
//!
//! This code is frozen. It must give the values of the first release, or no version-1 checkpoint opens.

use toml::Value;

use super::format::{
    ConstraintV1, CoordinateStatusV1, DynamicsV1, LayoutV1, LimitV1, ParameterV1, PointV1, SlipPartV1,
    UnknownV1,
};
use crate::estimator::EstimatorConfig;
use crate::model::{Constraint, Dynamics, Parameter, Schema, SlipTarget, VariableInfo};
use crate::models::ins::InertialModel;
use crate::models::ins::columns::RELEASED_COUNT;
use crate::models::network::{CoordinateStatus, StreamingNetwork};
use crate::persist::codec::Writer;

/// The keys of a model file that are hashed by their effect, and not as they are written.
const RESOLVED_KEYS: [&str; 4] = ["version", "test", "limits", "points"];

/// Computes the fingerprint that the first release gave to this model.
pub(super) fn fingerprint(config: &EstimatorConfig) -> u64 {
    let schema = config.system.schema();
    Writer::digest_of(|out| {
        out.put(&[config.method.alpha, config.method.power, config.levels.alpha]);
        out.put(&(config.adapt, config.reset_after, config.window));
        out.put(&config.limits.len());
        for limit in config.limits.iter() {
            out.put(&LimitV1 {
                name: limit.name.clone(),
                min: limit.min,
                max: limit.max,
                displacement: limit.displacement,
                baseline: limit.baseline,
            });
        }
        out.put(&config.steps.len());
        for step in config.steps.iter() {
            out.put(&step.time);
            out.put(&Vec::from_iter(step.targets.iter().filter_map(|target| slip_part(target, schema))));
        }
        out.put(&config.identity.revision);
        out.put(&layout(schema));
        let is_inertial = config.system.downcast::<InertialModel>().is_some();
        for column in schema.columns().iter().take(if is_inertial { RELEASED_COUNT } else { usize::MAX }) {
            out.put_text(column.name());
            out.put(&column.group);
        }
        write_network_points(config, out);
        write_file_settings(config, out);
    })
}

fn slip_part(target: &SlipTarget, schema: &Schema) -> Option<SlipPartV1> {
    match target {
        SlipTarget::Jump(key) => schema.variables().find(key).map(SlipPartV1::Jump),
        SlipTarget::Bias(channel) => Some(SlipPartV1::Bias(channel.column)),
        SlipTarget::Rate(_) => None,
    }
}

fn layout(schema: &Schema) -> LayoutV1 {
    LayoutV1 {
        parameters: schema.parameters().iter().map(|(index, it)| (*index, parameter(it))).collect(),
        unknowns: schema.variables().iter().map(|(_, info)| unknown(info)).collect(),
        constraints: schema.variables().constraints().map(|(_, it)| constraint(it)).collect(),
    }
}

fn parameter(parameter: &Parameter) -> ParameterV1 {
    ParameterV1 {
        name: parameter.name.clone(),
        start: parameter.start,
        sds: parameter.sds,
        dynamics: match parameter.dynamics {
            // Version 1 had no custom dynamics. The text of the model file tells such a model from any of its time.
            Dynamics::Constant | Dynamics::Custom => DynamicsV1::Constant,
            Dynamics::RandomWalk { noise } => DynamicsV1::RandomWalk { noise },
            Dynamics::ConstantVelocity { noise } => DynamicsV1::ConstantVelocity { noise },
            Dynamics::ConstantAcceleration { noise } => DynamicsV1::ConstantAcceleration { noise },
            Dynamics::GaussMarkov { sd, tau } => DynamicsV1::GaussMarkov { sd, tau },
        },
        group: parameter.group.clone(),
        steady_from: parameter.steady_from,
        keeps_prior: parameter.keeps_prior,
        drives_nothing: parameter.is_weakly_coupled,
        is_reference: parameter.is_reference,
    }
}

fn unknown(info: &VariableInfo) -> UnknownV1 {
    UnknownV1 {
        name: info.key.clone(),
        start: info.start,
        prior_sd: info.prior_sd,
        stationary: info.is_stationary(),
        keeps_prior: info.keeps_prior,
        drives_nothing: info.is_weakly_coupled,
        is_reference: info.is_reference,
        steady: info.is_steady,
        is_rate: info.derivative > 0,
        group: info.group.clone(),
    }
}

fn constraint(constraint: &Constraint) -> ConstraintV1 {
    ConstraintV1 {
        name: constraint.name.clone(),
        sd: constraint.sd,
        parameters: constraint.variables.clone(),
        holds_once: constraint.holds_once,
        covariances: constraint.covariances.clone(),
    }
}

/// Appends the listed points, if the model is a network. They may come from a file beside the model file.
pub(in crate::persist) fn write_network_points(config: &EstimatorConfig, out: &mut Writer) {
    let Some(network) = config.system.downcast::<StreamingNetwork>() else { return };
    let points = &network.survey().points;
    out.put(&points.len());
    for (id, point) in points {
        let status = point.status.map(|status| match status {
            CoordinateStatus::Free => CoordinateStatusV1::Free,
            CoordinateStatus::Datum => CoordinateStatusV1::Datum,
            CoordinateStatus::Fixed => CoordinateStatusV1::Fixed,
            CoordinateStatus::Unused => CoordinateStatusV1::Unused,
        });
        out.put(id);
        out.put(&PointV1 { given: point.given, status });
    }
}

/// Appends the values in the model file, if there is one, in a form that does not depend on how they are typed.
pub(in crate::persist) fn write_file_settings(config: &EstimatorConfig, out: &mut Writer) {
    let text = config.identity.file_text.as_deref();
    if let Some(mut table) = text.and_then(|text| text.parse::<toml::Table>().ok()) {
        table.retain(|key, _| !RESOLVED_KEYS.contains(&key));
        write_value(&Value::Table(table), out);
    }
}

fn write_value(value: &Value, out: &mut Writer) {
    match value {
        Value::String(text) => out.put(text),
        Value::Integer(number) => out.put(&(*number as f64)),
        Value::Float(number) => out.put(number),
        Value::Boolean(flag) => out.put(flag),
        Value::Datetime(time) => out.put(&time.to_string()),
        Value::Array(items) => {
            out.put(&items.len());
            for item in items {
                write_value(item, out);
            }
        }
        Value::Table(table) => {
            let mut entries = Vec::from_iter(table);
            entries.sort_by_key(|(key, _)| *key);
            out.put(&entries.len());
            for (key, value) in entries {
                out.put(key);
                write_value(value, out);
            }
        }
    }
}
