//! From the file's tables to a model, with every name resolved.

use toml::{Spanned, Value};

use super::parse::{is_name, parse};
use super::tables::{DerivedTable, FormulaFile, ObservedTable, number_in};
use super::tape::{Node, Tape};
use super::unit::{Unit, radians};
use super::{Equation, Formula, Link, Output, Stated};
use crate::equation::{Column, Layout, is_usable_sd};
use crate::error::{Error, nearest, quoted};
use crate::model::file::File;

/// Names with a meaning of their own in formulas, in the input or in the state table.
const RESERVED: [&str; 7] = ["pi", "time", "stream", "status", "statistic", "dof", "critical"];

struct Builder<'a> {
    tables: &'a FormulaFile,
    layout: Layout,
    /// For each entry of the state, what formulas see for one of its unit.
    radians: Vec<f64>,
    outputs: Vec<Output>,
    /// The exact columns met so far. They follow the observed ones.
    exact: Vec<String>,
}

pub(super) fn formula(file: &File, tables: &FormulaFile) -> Result<Formula, Error> {
    let about = |name: &Spanned<String>, cause: String| {
        file.error(name.span(), format!("{}: {cause}", quoted(name.get_ref())))
    };
    if let Some(constraints) = tables.constraints.as_ref().filter(|list| !list.get_ref().is_empty()) {
        return Err(
            file.error(constraints.span(), "constraints are not supported; state them as observations")
        );
    }
    if tables.equations.get_ref().is_empty() || tables.parameters.is_empty() {
        return Err(
            file.error(tables.equations.span(), "a model needs at least one equation and one parameter")
        );
    }
    let mut builder =
        Builder { tables, layout: Layout::new(), radians: vec![], outputs: vec![], exact: vec![] };
    for name in tables.parameters.keys() {
        builder.parameter(name).map_err(|cause| about(name, cause))?;
    }
    for name in tables.observed.keys().chain(tables.exact.keys()) {
        builder.check_new(name.get_ref()).map_err(|cause| about(name, cause))?;
    }

    let mut formulas: Vec<Option<Tape>> = tables.observed.iter().map(|_| None).collect();
    for text in tables.equations.get_ref() {
        let (column, formula) = builder.equation(text.get_ref()).map_err(|cause| about(text, cause))?;
        if formulas[column].replace(formula).is_some() {
            return Err(about(text, "its observed column already has an equation".into()));
        }
    }
    let mut equations = Vec::new();
    for (column, ((name, table), formula)) in tables.observed.iter().zip(formulas).enumerate() {
        let formula =
            formula.ok_or_else(|| about(name, "it is observed, but stands in no equation".into()))?;
        equations.push(
            builder.observed(column, name.get_ref(), table, formula).map_err(|cause| about(name, cause))?,
        );
    }
    for (name, value) in &tables.derived {
        builder.derived(name.get_ref(), value).map_err(|cause| about(name, cause))?;
    }
    for name in &builder.exact {
        builder.layout.column(column_in(Column::exact(name), builder.exact_unit(name)));
    }
    Ok(Formula { layout: builder.layout, equations, outputs: builder.outputs })
}

fn column_in(column: Column, unit: Option<Unit>) -> Column {
    if unit == Some(Unit::Deg) { column.degrees() } else { column }
}

impl Builder<'_> {
    fn check_new(&self, name: &str) -> Result<(), String> {
        if !is_name(name) {
            Err("a name has letters, digits and \"_\", and does not begin with a digit".into())
        } else if RESERVED.contains(&name) {
            Err("this name is reserved".into())
        } else if self.outputs.iter().any(|output| output.name == name) {
            Err("a parameter already has this name".into())
        } else {
            Ok(())
        }
    }

    fn parameter(&mut self, name: &Spanned<String>) -> Result<(), String> {
        let table = &self.tables.parameters[name];
        let first = self.layout.parameter(table.parameter(name.get_ref())?);
        for i in first..self.layout.unknowns().len() {
            let name = self.layout.unknowns()[i].name.to_string();
            self.check_new(&name)?;
            let mut formula = Tape::default();
            formula.push(Node::Parameter(i, 1.0));
            self.outputs.push(Output {
                name,
                formula,
                radians: 1.0,
                wrap: table.wrap().filter(|_| i == first),
            });
            self.radians.push(radians(table.unit));
        }
        self.layout.fault().map_or(Ok(()), Err)
    }

    fn parameter_node(&self, name: &str) -> Option<Node> {
        let i = self.layout.unknowns().iter().position(|unknown| &*unknown.name == name)?;
        Some(Node::Parameter(i, self.radians[i]))
    }

    fn exact_unit(&self, name: &str) -> Option<Unit> {
        self.tables.exact.get(name).map(|table| table.unit)
    }

    fn exact_column(&mut self, name: &str) -> usize {
        let place = self.exact.iter().position(|known| known == name).unwrap_or_else(|| {
            self.exact.push(name.into());
            self.exact.len() - 1
        });
        self.tables.observed.len() + place
    }

    /// The observed column, and the formula on the other side.
    fn equation(&mut self, text: &str) -> Result<(usize, Tape), String> {
        let (left, right) = text.split_once('=').ok_or("an equation needs \"=\"")?;
        let observed = &self.tables.observed;
        let (column, formula) = (observed.get_index_of(left.trim()).map(|column| (column, right)))
            .or_else(|| observed.get_index_of(right.trim()).map(|column| (column, left)))
            .ok_or("one side must be a name from [observed], alone")?;
        let formula = parse(formula, &mut |name| match self.parameter_node(name) {
            Some(node) => Ok(node),
            None if name == "time" => Ok(Node::Time),
            None if observed.contains_key(name) => {
                Err(format!("{} is a second observed column; an equation takes one", quoted(name)))
            }
            None => Ok(Node::Column(self.exact_column(name), radians(self.exact_unit(name)))),
        })?;
        Ok((column, formula))
    }

    fn stated(&mut self, value: &Value, unit: Option<Unit>) -> Result<Stated, String> {
        Ok(match (number_in(value, unit)?, value.as_str().unwrap_or_default().trim()) {
            (Some(number), _) => Stated::Number(number),
            (None, name) if name.is_empty() || self.tables.observed.contains_key(name) => {
                return Err(format!("{} is no column of exact numbers", quoted(name)));
            }
            (None, name) => Stated::Column(self.exact_column(name)),
        })
    }

    fn observed(
        &mut self,
        index: usize,
        name: &str,
        table: &ObservedTable,
        formula: Tape,
    ) -> Result<Equation, String> {
        let mut column = formula.columns().fold(column_in(Column::observed(name), table.unit), Column::needs);
        column = table.group.as_deref().into_iter().fold(column, Column::group);
        let sd = self.stated(&table.sd, table.unit)?;
        match sd {
            Stated::Column(sd) => column = column.needs(sd),
            Stated::Number(sd) if !is_usable_sd(sd) => return Err("sd must be a positive number".into()),
            Stated::Number(_) => {}
        }
        let scale = Some(table.scale.unwrap_or(1.0)).filter(|&scale| is_usable_sd(scale));
        let scale = scale.ok_or("scale must be a positive number")?;
        let mut links: Vec<Link> = Vec::new();
        for (is_correlation, others) in [(true, &table.correlation), (false, &table.covariance)] {
            for (other_name, value) in others {
                let (other, _, other_table) =
                    (self.tables.observed.get_full(other_name).filter(|other| other.0 != index)).ok_or_else(
                        || format!("{} is not another observed column", quoted(other_name.get_ref())),
                    )?;
                let mirrored =
                    other_table.correlation.contains_key(name) || other_table.covariance.contains_key(name);
                if mirrored || links.iter().any(|link| link.other == other) {
                    return Err(format!("its link with {} is stated twice", quoted(other_name.get_ref())));
                }
                let value = self.stated(value, None)?;
                let limit = if is_correlation { 1.0 } else { f64::INFINITY };
                if matches!(value, Stated::Number(number) if number.is_nan() || number.abs() >= limit) {
                    return Err("a correlation must lie between -1 and 1, and a covariance be finite".into());
                }
                links.push(Link { other, value, is_correlation });
            }
        }
        self.layout.column(column);
        Ok(Equation { column: index, unit: table.unit, formula, sd, scale, links })
    }

    fn derived(&mut self, name: &str, value: &Value) -> Result<(), String> {
        self.check_new(name)?;
        let table = match value {
            Value::String(formula) => DerivedTable { formula: formula.clone(), unit: None, range: None },
            table => table.clone().try_into().map_err(|error| crate::model::file::explain(&error))?,
        };
        let formula = parse(&table.formula, &mut |name| {
            self.parameter_node(name).ok_or_else(|| {
                let hint = nearest(name, self.layout.unknowns().iter().map(|unknown| &*unknown.name));
                format!(
                    "{} is no parameter; the nearest is {}",
                    quoted(name),
                    quoted(hint.unwrap_or_default())
                )
            })
        })?;
        let wrap = table.unit.map(|unit| (unit.turn(), table.range.or(Some(super::Range::Unbounded))));
        self.outputs.push(Output { name: name.into(), formula, radians: radians(table.unit), wrap });
        Ok(())
    }
}
