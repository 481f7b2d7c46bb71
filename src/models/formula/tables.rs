//! The TOML schema of a model file with `kind = "formula"`.
//!
//! Serde fills these structs from the file, and the `build` module turns them into a model. Field names are
//! the keys of the file.
//!
//! A *slip* is a lasting jump in a parameter, or a lasting bias in an observation.

use indexmap::IndexMap;
use serde::Deserialize;
use toml::{Spanned, Value};

use super::AngleWrap;
use crate::base::unit::{AngleRange, AngleUnit};
use crate::model::{Dynamics, Parameter, RATE_SUFFIXES};
use crate::models::file::NoiseSetting;
use crate::models::file::numbers::{DynamicsName, Seconds, number_in};

/// An angle that starts at zero with a prior standard deviation below a full turn divided by this number is
/// taken for a small correction, and is reported with a sign. The limit, 30°, is a judgement.
const SMALL_ANGLES_PER_TURN: f64 = 12.0;

/// The entries of a TOML table in file order. Each key keeps its position, for error messages.
pub(super) type NamedEntries<T> = IndexMap<Spanned<String>, T>;

/// The keys and tables that are specific to a formula model.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct FormulaFile {
    pub equations: Spanned<Vec<Spanned<String>>>,
    /// Each constraint is a formula or a [`ConstraintTable`].
    #[serde(default)]
    pub constraints: Vec<Spanned<Value>>,
    /// The time that one application of the `next` formulas covers.
    pub sample_time: Option<Spanned<Seconds>>,
    /// Each constant is a number, a number with a unit, or a formula of earlier constants.
    #[serde(default)]
    pub constants: NamedEntries<Value>,
    #[serde(default)]
    pub inputs: NamedEntries<InputTable>,
    #[serde(default)]
    pub parameters: NamedEntries<ParameterTable>,
    #[serde(default)]
    pub observed: NamedEntries<ObservedTable>,
    #[serde(default)]
    pub exact: NamedEntries<ExactTable>,
    /// Each derived quantity is a formula or a [`DerivedTable`].
    #[serde(default)]
    pub derived: NamedEntries<Value>,
}

/// An entry of `[parameters]`: an unknown to estimate. Its numbers are in the unit of the parameter.
#[derive(Deserialize)]
#[serde(deny_unknown_fields, expecting = "a table such as { start = 1, sd = 0.5 }")]
pub(super) struct ParameterTable {
    /// The first linearisation point. With `sd`, it is also the mean of the prior.
    #[serde(default)]
    start: f64,
    /// The prior standard deviation: a number, or a text with an angle unit, such as "1 arcsec".
    sd: Option<Value>,
    /// The prior standard deviation of the rate, per second.
    rate_sd: Option<f64>,
    /// The prior standard deviation of the acceleration, per second squared.
    accel_sd: Option<f64>,
    dynamics: Option<DynamicsName>,
    /// The time derivative, per second.
    pub derivative: Option<FormulaText>,
    /// The value after one sample time.
    pub next: Option<FormulaText>,
    /// The square root of the spectral density of the process noise.
    pub noise: Option<f64>,
    /// The standard deviation of the noise that each application of `next` adds.
    pub step_noise: Option<f64>,
    /// The correlation time of a Gauss-Markov process.
    tau: Option<Seconds>,
    /// The unit, if the parameter is an angle.
    pub unit: Option<AngleUnit>,
    /// The unit of any other parameter. It only labels tables and plots.
    unit_name: Option<String>,
    /// The range into which an angle is wrapped for output.
    range: Option<AngleRange>,
    /// Parameters of one group are tested for a slip together.
    group: Option<String>,
    /// Whether the parameter never jumps, so that no slip is sought in it.
    #[serde(default)]
    steady: bool,
}

/// The text of a formula. A bare number is accepted too.
#[derive(Deserialize)]
#[serde(try_from = "Value")]
pub(super) struct FormulaText(pub String);

impl TryFrom<Value> for FormulaText {
    type Error = &'static str;

    fn try_from(value: Value) -> Result<Self, Self::Error> {
        match value {
            Value::String(text) => Ok(Self(text)),
            Value::Float(number) => Ok(Self(number.to_string())),
            Value::Integer(number) => Ok(Self(number.to_string())),
            _ => Err("expected a formula in quotes, such as \"u - g\""),
        }
    }
}

/// An entry of `[inputs]`: a column of known values, each of which holds until the next.
#[derive(Deserialize)]
#[serde(deny_unknown_fields, expecting = "a table such as {} or { sd = 0.1 }")]
pub(super) struct InputTable {
    /// The value before the first row.
    pub start: Option<f64>,
    /// The standard deviation of each value: a number, or a text with an angle unit.
    sd: Option<Value>,
    /// The unit, if the input is an angle or an angular rate.
    pub unit: Option<AngleUnit>,
    /// The age at which a value is stale. Zero means never.
    pub max_age: Option<Seconds>,
}

/// An entry of `[observed]`: an input column that holds measurements.
#[derive(Deserialize)]
#[serde(deny_unknown_fields, expecting = "a table such as { sd = 0.05 }")]
pub(super) struct ObservedTable {
    /// The standard deviation: a number, the name of the column that holds it, or a formula.
    pub sd: Value,
    /// A factor on the standard deviation.
    pub scale: Option<f64>,
    /// The unit, if the measurement is an angle.
    pub unit: Option<AngleUnit>,
    /// Columns of one group are tested together, as one sensor.
    pub group: Option<String>,
    /// The column of labels that says which sensor made each row's measurement.
    pub sensor: Option<String>,
    /// Correlations with other observed columns, by name. Each is a number or the name of a column.
    #[serde(default)]
    pub correlation: NamedEntries<Value>,
    /// Covariances with other observed columns, by name. Each is a number or the name of a column.
    #[serde(default)]
    pub covariance: NamedEntries<Value>,
}

/// An entry of `[exact]`, which gives the angle unit of a column of known values. Other such columns need no entry.
#[derive(Deserialize)]
#[serde(deny_unknown_fields, expecting = "a table such as { unit = \"deg\" }")]
pub(super) struct ExactTable {
    pub unit: AngleUnit,
}

/// An entry of `[derived]`: an output that is computed from parameters or adjusted observations.
#[derive(Deserialize)]
#[serde(
    deny_unknown_fields,
    expecting = "a formula, or a table such as { formula = \"a + b\", unit = \"deg\" }"
)]
pub(super) struct DerivedTable {
    pub formula: String,
    pub unit: Option<AngleUnit>,
    pub unit_name: Option<String>,
    pub range: Option<AngleRange>,
}

/// An entry of `constraints`: an equation among the parameters alone.
#[derive(Deserialize)]
#[serde(deny_unknown_fields, expecting = "a formula, or a table such as { formula = \"a = b\", sd = 0.1 }")]
pub(super) struct ConstraintTable {
    pub formula: String,
    /// The standard deviation of a weighted constraint. Without it, the constraint holds exactly.
    pub sd: Option<Value>,
}

impl FormulaFile {
    /// Returns the parameters, rates and derived quantities that have a unit, each as (name, unit).
    pub(super) fn units(&self) -> Vec<(String, String)> {
        let unit_label = |unit: Option<AngleUnit>, name: &Option<String>| {
            unit.map(|unit| unit.name().into()).or(name.clone())
        };
        let of_parameters = self.parameters.iter().flat_map(|(name, table)| {
            RATE_SUFFIXES.into_iter().zip(["", "/s", "/s²"]).filter_map(move |(suffix, per)| {
                Some((format!("{name}{suffix}"), unit_label(table.unit, &table.unit_name)? + per))
            })
        });
        let of_derived = self.derived.iter().filter_map(|(name, value)| {
            let table: DerivedTable = value.clone().try_into().ok()?;
            Some((name.to_string(), unit_label(table.unit, &table.unit_name)?))
        });
        of_parameters.chain(of_derived).collect()
    }

    /// Returns the numbers of the file that tuning can estimate.
    ///
    /// A parameter's `sd` counts only for a Gauss-Markov process, where it sets the process noise. An observed
    /// column is tuned through `scale` if its standard deviation is not a number, or it has covariances.
    pub(super) fn noise_settings(&self) -> Vec<NoiseSetting> {
        let mut settings = Vec::new();
        for (name, table) in &self.parameters {
            let tau = table.tau.map(|tau| tau.0);
            let sd = table.sd().ok().flatten().filter(|_| tau.is_some());
            for (key, value) in
                [("noise", table.noise), ("step_noise", table.step_noise), ("sd", sd), ("tau", tau)]
            {
                settings.extend(NoiseSetting::at(&["parameters", name.get_ref(), key], value));
            }
        }
        for (name, table) in &self.inputs {
            let setting = NoiseSetting::at(&["inputs", name.get_ref(), "sd"], table.sd().ok().flatten());
            settings.extend(setting.map(|setting| NoiseSetting { is_process_noise: true, ..setting }));
        }
        for (name, table) in &self.observed {
            settings.extend(match number_in(&table.sd, table.unit) {
                Ok(Some(sd)) if table.covariance.is_empty() => {
                    NoiseSetting::at(&["observed", name.get_ref(), "sd"], sd)
                }
                _ => NoiseSetting::at(&["observed", name.get_ref(), "scale"], table.scale.unwrap_or(1.0)),
            });
        }
        settings
    }
}

/// Reads an optional standard deviation, and converts it to `unit`.
fn optional_sd(sd: Option<&Value>, unit: Option<AngleUnit>) -> Result<Option<f64>, &'static str> {
    sd.map(|sd| number_in(sd, unit)?.ok_or("sd must be a number")).transpose()
}

impl InputTable {
    /// Returns the standard deviation in the unit of the input, if the file gives one.
    pub(super) fn sd(&self) -> Result<Option<f64>, &'static str> {
        optional_sd(self.sd.as_ref(), self.unit)
    }
}

impl ParameterTable {
    /// Returns the prior standard deviation in the unit of the parameter, if the file gives one.
    fn sd(&self) -> Result<Option<f64>, &'static str> {
        optional_sd(self.sd.as_ref(), self.unit)
    }

    /// Returns how the parameter moves, or the reason why the keys that describe this do not fit together.
    pub(super) fn dynamics(&self) -> Result<Dynamics, &'static str> {
        match [self.dynamics.is_some(), self.derivative.is_some(), self.next.is_some()] {
            [true, true, _] | [true, _, true] | [_, true, true] => {
                Err("give only one of `dynamics`, `derivative` and `next`")
            }
            [_, _, false] if self.step_noise.is_some() => {
                Err("`step_noise` needs `next`; other motion takes `noise`")
            }
            [_, _, true] if self.noise.is_some() => {
                Err("`next` takes `step_noise`, the sd that one step adds, and no `noise`")
            }
            [_, false, false] => {
                self.dynamics.unwrap_or_default().with(self.noise, self.tau.map(|tau| tau.0), self.sd()?)
            }
            _ if self.tau.is_some() => {
                Err("only gauss-markov takes `tau`; write a time constant into the formula")
            }
            _ => Ok(Dynamics::Custom),
        }
    }

    /// Validates the entry, and converts it to the declaration of the parameter `name`.
    pub(super) fn parameter(&self, name: &str) -> Result<Parameter, &'static str> {
        let (sd, dynamics) = (self.sd()?, self.dynamics()?);
        if self.range.is_some() && self.unit.is_none() {
            return Err("`range` is for angles, and needs `unit`");
        }
        let mut parameter = Parameter::new(name).start(self.start).dynamics(dynamics);
        if let Some(sd) = sd {
            parameter = parameter.sd(sd);
        }
        if let Some(sd) = self.rate_sd {
            parameter = parameter.rate_sd(sd);
        }
        if let Some(sd) = self.accel_sd {
            parameter = parameter.accel_sd(sd);
        }
        if let Some(group) = &self.group {
            parameter = parameter.group(group);
        }
        if self.steady {
            parameter = parameter.steady();
        }
        parameter.validate()?;
        Ok(parameter)
    }

    /// Returns how the parameter is wrapped for output, or `None` if it is not an angle.
    ///
    /// Unless the file gives a `range`, a small angle such as a bias is signed, and any other angle follows
    /// the range of the observed angles.
    pub(super) fn angle_wrap(&self) -> Option<AngleWrap> {
        let unit = self.unit?;
        let has_narrow_prior =
            self.sd().ok().flatten().is_some_and(|sd| sd < unit.turn() / SMALL_ANGLES_PER_TURN);
        let is_small =
            (self.start == 0.0 && has_narrow_prior) || matches!(unit, AngleUnit::Mgon | AngleUnit::Arcsec);
        Some(AngleWrap { period: unit.turn(), range: self.range.or(is_small.then_some(AngleRange::Signed)) })
    }
}
