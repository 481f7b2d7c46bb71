//! From the file's tables to a model, with every name resolved.

use toml::{Spanned, Value};

use super::parse::{is_name, parse};
use super::relations::{Equation, sort_out};
use super::tables::{DerivedTable, FormulaFile, ObservedTable};
use super::tape::{Node, Tape};
use super::{Formula, Link, Observed, Output, Stated};
use crate::base::error::{Error, hint, quoted};
use crate::base::unit::{AngleUnit, radians};
use crate::model::{Column, Layout, MAX_COLUMNS, is_usable_sd};
use crate::setup::file::{File, explain};
use crate::setup::numbers::number_in;

/// Names with a meaning of their own in formulas, in the input or in the state table.
const RESERVED: [&str; 7] = ["pi", "time", "stream", "status", "statistic", "dof", "critical"];

pub(super) struct Builder<'a> {
    pub tables: &'a FormulaFile,
    pub layout: Layout,
    /// For each entry of the state, what formulas see for one of its unit.
    radians: Vec<f64>,
    outputs: Vec<Output>,
    of_observations: Vec<Output>,
    links: Vec<Link>,
    /// The exact columns met so far. They follow the observed ones.
    exact: Vec<String>,
}

pub(super) fn formula(file: &File, tables: &FormulaFile) -> Result<Formula, Error> {
    let about = |name: &Spanned<String>, cause: String| {
        file.error(name.span(), format!("{}: {cause}", quoted(name.get_ref())))
    };
    if tables.equations.get_ref().is_empty() {
        return Err(file.error(tables.equations.span(), "a model needs at least one equation"));
    }
    let lists = [
        tables.equations.get_ref().len(),
        tables.observed.len(),
        tables.exact.len(),
        tables.constraints.len(),
        tables.derived.len(),
    ];
    if lists.into_iter().any(|length| length > MAX_COLUMNS) {
        let cause = format!(
            "a model can have at most {MAX_COLUMNS} each of equations, columns, constraints and derived values"
        );
        return Err(file.error(0..0, cause));
    }
    let (layout, radians, outputs, of_observations, links, exact) = Default::default();
    let mut builder = Builder { tables, layout, radians, outputs, of_observations, links, exact };
    for name in tables.parameters.keys() {
        builder.parameter(name).map_err(|cause| about(name, cause))?;
    }
    for name in tables.observed.keys().chain(tables.exact.keys()) {
        builder.check_new(name.get_ref()).map_err(|cause| about(name, cause))?;
    }

    let mut equations: Vec<Equation> = Vec::new();
    for text in tables.equations.get_ref() {
        let equation = builder.equation(text.get_ref()).map_err(|cause| about(text, cause))?;
        let own = &equation.condition.observed;
        if own.len() == 1 && equations.iter().any(|other| other.condition.observed == *own) {
            return Err(about(text, "its observed column already has an equation".into()));
        }
        equations.push(equation);
    }
    let mut observed = Vec::new();
    for (column, (name, table)) in tables.observed.iter().enumerate() {
        let added = builder.observed(column, name.get_ref(), table, &equations);
        observed.push(added.map_err(|cause| about(name, cause))?);
    }
    let conditions = sort_out(equations, &builder.links, &mut observed);
    let mut constraints = Vec::new();
    for value in &tables.constraints {
        constraints
            .push(builder.constraint(value.get_ref()).map_err(|cause| file.error(value.span(), cause))?);
    }
    for (name, value) in &tables.derived {
        builder.derived(name.get_ref(), value).map_err(|cause| about(name, cause))?;
    }
    for name in &builder.exact {
        builder.layout.column(column_in(Column::exact(name), builder.exact_unit(name)));
    }
    if !constraints.is_empty() {
        builder.layout.column(Column::of_constraints());
    }
    let Builder { layout, outputs, of_observations, links, .. } = builder;
    let is_in_one = |i: &usize| conditions.iter().any(|condition| condition.formula.parameters().contains(i));
    let in_conditions = (0..layout.unknowns().len()).filter(is_in_one).collect();
    Ok(Formula { layout, observed, links, conditions, in_conditions, constraints, outputs, of_observations })
}

fn column_in(column: Column, unit: Option<AngleUnit>) -> Column {
    unit.into_iter().fold(column, Column::angular)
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

    pub(super) fn parameter_node(&self, name: &str) -> Option<Node> {
        let i = self.layout.unknowns().iter().position(|unknown| &*unknown.name == name)?;
        Some(Node::Parameter(i, self.radians[i]))
    }

    pub(super) fn exact_unit(&self, name: &str) -> Option<AngleUnit> {
        self.tables.exact.get(name).map(|table| table.unit)
    }

    pub(super) fn exact_column(&mut self, name: &str) -> usize {
        let place = self.exact.iter().position(|known| known == name).unwrap_or_else(|| {
            self.exact.push(name.into());
            self.exact.len() - 1
        });
        self.tables.observed.len() + place
    }

    /// Observed columns are variables that follow the parameters.
    pub(super) fn observed_node(&self, name: &str) -> Option<Node> {
        let (column, _, table) = self.tables.observed.get_full(name)?;
        Some(Node::Parameter(self.layout.unknowns().len() + column, radians(table.unit)))
    }

    pub(super) fn observed_in(&self, formula: &Tape) -> Vec<usize> {
        formula.parameters().into_iter().filter_map(|i| i.checked_sub(self.layout.unknowns().len())).collect()
    }

    pub(super) fn no_parameter(&self, name: &str) -> String {
        let known = self.layout.unknowns().iter().map(|unknown| &*unknown.name);
        format!("{} is no parameter{}", quoted(name), hint(name, known))
    }

    fn stated(&mut self, value: &Value, unit: Option<AngleUnit>) -> Result<Stated, String> {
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
        equations: &[Equation],
    ) -> Result<Observed, String> {
        let own = || {
            equations.iter().map(|equation| &equation.condition).filter(|own| own.observed.contains(&index))
        };
        own().next().ok_or("it is observed, but stands in no equation")?;
        let mut column = own()
            .flat_map(|own| own.formula.columns())
            .fold(column_in(Column::observed(name), table.unit), Column::needs);
        column = table.group.as_deref().into_iter().fold(column, Column::group);
        let sd = self.stated(&table.sd, table.unit)?;
        match sd {
            Stated::Column(sd) => column = column.needs(sd),
            Stated::Number(sd) if !is_usable_sd(sd) => return Err("sd must be a positive number".into()),
            Stated::Number(_) => {}
        }
        let scale = Some(table.scale.unwrap_or(1.0)).filter(|&scale| is_usable_sd(scale));
        let scale = scale.ok_or("scale must be a positive number")?;
        for (is_correlation, others) in [(true, &table.correlation), (false, &table.covariance)] {
            for (other_name, value) in others {
                let (other, _, other_table) =
                    (self.tables.observed.get_full(other_name).filter(|other| other.0 != index)).ok_or_else(
                        || format!("{} is not another observed column", quoted(other_name.get_ref())),
                    )?;
                let mirrored =
                    other_table.correlation.contains_key(name) || other_table.covariance.contains_key(name);
                if mirrored || self.links.iter().any(|link| (link.first, link.second) == (index, other)) {
                    return Err(format!("its link with {} is stated twice", quoted(other_name.get_ref())));
                }
                let value = self.stated(value, None)?;
                let limit = if is_correlation { 1.0 } else { f64::INFINITY };
                if matches!(value, Stated::Number(number) if number.is_nan() || number.abs() >= limit) {
                    return Err("a correlation must lie between -1 and 1, and a covariance be finite".into());
                }
                self.links.push(Link { first: index, second: other, value, is_correlation });
            }
        }
        self.layout.column(column);
        Ok(Observed { unit: table.unit, formula: None, sd, scale })
    }

    fn derived(&mut self, name: &str, value: &Value) -> Result<(), String> {
        self.check_new(name)?;
        let table = match value {
            Value::String(formula) => {
                DerivedTable { formula: formula.clone(), unit: None, unit_name: None, range: None }
            }
            table => table.clone().try_into().map_err(|error| explain(&error))?,
        };
        let formula = parse(&table.formula, &mut |name| {
            self.parameter_node(name)
                .or_else(|| self.observed_node(name))
                .ok_or_else(|| self.no_parameter(name))
        })?;
        let wrap = table.unit.map(|unit| (unit.turn(), table.range.or(Some(super::AngleRange::Unbounded))));
        let list =
            if self.observed_in(&formula).is_empty() { &mut self.outputs } else { &mut self.of_observations };
        list.push(Output { name: name.into(), formula, radians: radians(table.unit), wrap });
        Ok(())
    }
}
