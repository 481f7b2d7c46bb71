//! Reads the entries of `[observed]`: their standard deviations, sensors and covariances.

use std::collections::BTreeSet;

use toml::Value;

use super::build::{FormulaBuilder, with_unit};
use super::names::FormulaUse;
use super::parse::{is_name, parse, words};
use super::relations::ParsedEquation;
use super::tables::ObservedTable;
use super::tape::TapeNode;
use super::{ColumnCovariance, ObservedColumn, RowValue};
use crate::base::duration::split_duration;
use crate::base::error::quoted;
use crate::model::{Column, ColumnId, is_usable_sd};
use crate::models::file::numbers::number_in;

impl FormulaBuilder<'_> {
    /// Reads the entry of `[observed]` that has the column number `index`, and returns it with its declaration
    /// for the schema. The column gets its formula later, when the equations are classified. `motion_inputs` are the
    /// inputs that the equations of motion read.
    pub(super) fn read_observed(
        &mut self,
        index: usize,
        name: &str,
        table: &ObservedTable,
        equations: &[ParsedEquation],
        motion_inputs: &[usize],
    ) -> Result<(ObservedColumn, Column), String> {
        let own =
            equations.iter().map(|it| &it.condition).filter(|condition| condition.observed.contains(&index));
        let mut formulas = Vec::from_iter(own.map(|condition| &condition.formula));
        if formulas.is_empty() {
            return Err("it is observed, but stands in no equation".into());
        }
        let sd = self.read_sd(table)?;
        let sd_scale = table.scale.unwrap_or(1.0);
        if !is_usable_sd(sd_scale) {
            return Err("scale must be a positive number".into());
        }
        let mut sd_column = None;
        match &sd {
            RowValue::Number(sd) if !is_usable_sd(*sd) => return Err("sd must be a positive number".into()),
            RowValue::Number(_) => {}
            RowValue::Column(column) => sd_column = Some(*column),
            RowValue::Formula(formula) => formulas.push(formula),
        }

        let mut column = with_unit(Column::observed(name), table.unit).may_drift().with_bias_in_table();
        let needed = formulas.iter().flat_map(|formula| formula.cell_columns()).chain(sd_column);
        column = needed.filter(|&other| other != index).fold(column, Column::needs);
        if let Some(group) = &table.group {
            column = column.group(group);
        }
        let labels = table.sensor.as_deref().map(|name| self.label_column(name.trim())).transpose()?;
        if let Some(labels) = labels {
            column = column.labelled_by(ColumnId::at(labels));
        }
        self.add_covariances(index, name, table)?;
        let inputs =
            formulas.iter().flat_map(|formula| formula.inputs()).chain(motion_inputs.iter().copied());
        let inputs = BTreeSet::from_iter(inputs).into_iter().collect();
        Ok((ObservedColumn { unit: table.unit, formula: None, sd, sd_scale, labels, inputs }, column))
    }

    /// Reads the key `sd`: a number, which may have an angle unit, the name of a column, or a formula.
    fn read_sd(&mut self, table: &ObservedTable) -> Result<RowValue, String> {
        match table.sd.as_str().map(str::trim) {
            Some(text) if self.is_formula(text) => {
                let formula = self.compile(text, FormulaUse::Sd { is_angle: table.unit.is_some() });
                formula.map(RowValue::Formula).map_err(|cause| format!("`sd`: {cause}"))
            }
            _ => match number_in(&table.sd, table.unit)? {
                Some(number) => Ok(RowValue::Number(number)),
                None => self.number_or_column(&table.sd),
            },
        }
    }

    /// Returns whether the text of an `sd` is a formula, and neither a number nor the title of a column.
    ///
    /// A title may contain any character, so `sd-east`, `sd/m` and `sd (m)` are titles although they look like formulas.
    /// A well-formed text that uses the name of a constant or an input is a formula all the same.
    fn is_formula(&self, text: &str) -> bool {
        if text.starts_with(|first: char| first.is_ascii_digit() || ".+-".contains(first)) {
            return split_duration(text).0.parse::<f64>().is_err();
        }
        let is_declared =
            |word: &str| self.constants.contains_key(word) || self.tables.inputs.contains_key(word);
        let is_title =
            !words(text).any(is_declared) && text.split('/').all(|part| is_name(&part.replace('-', "_")));
        let is_well_formed = || parse(text, &mut |_, tape| Ok(tape.push(TapeNode::Time))).is_ok();
        !is_title && (is_well_formed() || text.contains(" * ") || text.contains(" + "))
    }

    /// Reads a setting that is a number, or the name of a constant or of a column of known values.
    fn number_or_column(&mut self, value: &Value) -> Result<RowValue, String> {
        if let Some(number) = number_in(value, None)? {
            return Ok(RowValue::Number(number));
        }
        let name = value.as_str().unwrap_or_default().trim();
        if let Some(constant) = self.constants.get(name) {
            return Ok(RowValue::Number(constant.value));
        }
        if name.is_empty() || self.tables.observed.contains_key(name) || self.tables.inputs.contains_key(name)
        {
            return Err(format!("{} is no column of exact numbers", quoted(name)));
        }
        self.known_column(name).map(RowValue::Column)
    }

    /// Registers the correlations and covariances in the entry of the observed column `index`.
    fn add_covariances(&mut self, index: usize, name: &str, table: &ObservedTable) -> Result<(), String> {
        for (is_correlation, entries) in [(true, &table.correlation), (false, &table.covariance)] {
            for (other_name, value) in entries {
                let found = self.tables.observed.get_full(other_name).filter(|found| found.0 != index);
                let Some((other, _, other_table)) = found else {
                    return Err(format!("{} is not another observed column", quoted(other_name.get_ref())));
                };
                let is_mirrored =
                    other_table.correlation.contains_key(name) || other_table.covariance.contains_key(name);
                if is_mirrored
                    || self.covariances.iter().any(|pair| pair.first == index && pair.second == other)
                {
                    return Err(format!("its link with {} is stated twice", quoted(other_name.get_ref())));
                }
                let value = self.number_or_column(value)?;
                let limit = if is_correlation { 1.0 } else { f64::INFINITY };
                if matches!(value, RowValue::Number(number) if number.is_nan() || number.abs() >= limit) {
                    return Err("a correlation must lie between -1 and 1, and a covariance be finite".into());
                }
                self.covariances.push(ColumnCovariance {
                    first: index,
                    second: other,
                    value,
                    is_correlation,
                });
            }
        }
        Ok(())
    }
}
