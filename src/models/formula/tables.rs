//! The tables of a formula model's file, as they are typed.

use indexmap::IndexMap;
use serde::Deserialize;
use toml::{Spanned, Value};

use crate::base::unit::{AngleRange, AngleUnit};
use crate::model::{Parameter, SUFFIXES};
use crate::setup::NoiseSetting;
use crate::setup::numbers::{DynamicsName, number_in};
use crate::setup::units::Units;

pub(super) type Named<T> = IndexMap<Spanned<String>, T>;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct FormulaFile {
    pub equations: Spanned<Vec<Spanned<String>>>,
    /// Each a formula, or a [`ConstraintTable`].
    #[serde(default)]
    pub constraints: Vec<Spanned<Value>>,
    #[serde(default)]
    pub parameters: Named<ParameterTable>,
    #[serde(default)]
    pub observed: Named<ObservedTable>,
    #[serde(default)]
    pub exact: Named<ExactTable>,
    /// A formula, or a [`DerivedTable`].
    #[serde(default)]
    pub derived: Named<Value>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields, expecting = "a table such as { start = 1, sd = 0.5 }")]
pub(super) struct ParameterTable {
    #[serde(default)]
    start: f64,
    sd: Option<Value>,
    rate_sd: Option<f64>,
    accel_sd: Option<f64>,
    #[serde(default)]
    dynamics: DynamicsName,
    noise: Option<f64>,
    tau: Option<f64>,
    pub unit: Option<AngleUnit>,
    unit_name: Option<String>,
    range: Option<AngleRange>,
    group: Option<String>,
    #[serde(default)]
    steady: bool,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields, expecting = "a table such as { sd = 0.05 }")]
pub(super) struct ObservedTable {
    pub sd: Value,
    pub scale: Option<f64>,
    pub unit: Option<AngleUnit>,
    pub group: Option<String>,
    #[serde(default)]
    pub correlation: Named<Value>,
    #[serde(default)]
    pub covariance: Named<Value>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields, expecting = "a table such as { unit = \"deg\" }")]
pub(super) struct ExactTable {
    pub unit: AngleUnit,
}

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

#[derive(Deserialize)]
#[serde(deny_unknown_fields, expecting = "a formula, or a table such as { formula = \"a = b\", sd = 0.1 }")]
pub(super) struct ConstraintTable {
    pub formula: String,
    pub sd: Option<Value>,
}

impl FormulaFile {
    pub(super) fn units(&self) -> Units {
        let named = |unit: Option<AngleUnit>, name: &Option<String>| {
            unit.map(|unit| unit.name().into()).or(name.clone())
        };
        let of_parameters = self.parameters.iter().flat_map(|(name, table)| {
            SUFFIXES.into_iter().zip(["", "/s", "/s²"]).filter_map(move |(suffix, per)| {
                Some((format!("{name}{suffix}"), named(table.unit, &table.unit_name)? + per))
            })
        });
        let of_derived = self.derived.iter().filter_map(|(name, value)| {
            let table: DerivedTable = value.clone().try_into().ok()?;
            Some((name.to_string(), named(table.unit, &table.unit_name)?))
        });
        Units::Stated(of_parameters.chain(of_derived).collect())
    }

    pub(super) fn noise_settings(&self) -> Vec<NoiseSetting> {
        let mut settings = Vec::new();
        for (name, table) in &self.parameters {
            let sd = table.sd().ok().flatten().filter(|_| table.tau.is_some());
            for (key, value) in [("noise", table.noise), ("sd", sd), ("tau", table.tau)] {
                settings.extend(NoiseSetting::at(&["parameters", name.get_ref(), key], value));
            }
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

impl ParameterTable {
    fn sd(&self) -> Result<Option<f64>, &'static str> {
        self.sd.as_ref().map(|sd| number_in(sd, self.unit)?.ok_or("sd must be a number")).transpose()
    }

    pub(super) fn parameter(&self, name: &str) -> Result<Parameter, &'static str> {
        let sd = self.sd()?;
        let dynamics = self.dynamics.with(self.noise, self.tau, sd)?;
        if self.range.is_some() && self.unit.is_none() {
            return Err("`range` is for angles, and needs `unit`");
        }
        let mut parameter = Parameter::new(name).start(self.start).dynamics(dynamics);
        parameter = sd.into_iter().fold(parameter, Parameter::sd);
        parameter = self.rate_sd.into_iter().fold(parameter, Parameter::rate_sd);
        parameter = self.accel_sd.into_iter().fold(parameter, Parameter::accel_sd);
        parameter = self.group.as_deref().into_iter().fold(parameter, Parameter::group);
        parameter = if self.steady { parameter.steady() } else { parameter };
        parameter.fault().map_or(Ok(parameter), Err)
    }

    /// A full turn, and the range unless it follows the data. Small angles, such as biases, are signed.
    pub(super) fn wrap(&self) -> Option<(f64, Option<AngleRange>)> {
        let unit = self.unit?;
        let near_zero =
            self.start == 0.0 && self.sd().ok().flatten().is_some_and(|sd| sd < unit.turn() / 12.0);
        let small = near_zero || matches!(unit, AngleUnit::Mgon | AngleUnit::Arcsec);
        Some((unit.turn(), self.range.or(small.then_some(AngleRange::Signed))))
    }
}
