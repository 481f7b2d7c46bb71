//! Decides which observations the rows of a plan stand for, and makes up values for them.
//!
//! A model writes an equation only for a cell that holds a value, but a plan need not have values. [`mark`]
//! puts a placeholder into each planned cell as the row is added. Before the study, [`fill`] replaces the
//! placeholders by values that fit the model at its start values.

use std::collections::HashSet;

use indexmap::IndexSet;

use crate::analysis::held_inputs::fill_held_inputs;
use crate::analysis::pseudorange_column;
use crate::base::error::{Error, quoted, quoted_list};
use crate::base::time::Time;
use crate::model::{
    ColumnId, ColumnRole, DynSystem, Epoch, Equations, NoisePurpose, NominalState, Row, WeightOverrides,
};
use crate::setup::Setup;

/// Marks a value that is planned and has no number yet. No usable observation is so large.
const PLACEHOLDER: f64 = f64::MAX;
/// Stands for a planned latitude or longitude of zero, because a fix at exactly 0°, 0° would be refused.
const NEAR_ZERO_DEGREES: f64 = 1e-12;
/// The number of times that the values are corrected by their residuals. Once is enough for an observation
/// equation, but a nonlinear condition may need more.
const FILL_ITERATIONS: usize = 4;

/// Returns `row` with a placeholder in each empty cell that it plans, or the reason why it plans nothing.
///
/// A row that has observed values plans only those. A row without any plans the observed columns of its
/// input. If the input has none, it plans those of the model's example row, or else all. In each case, a
/// column is planned only if the row has the known inputs that it needs, and a condition needs all its values.
pub(super) fn mark(setup: &Setup, row: &Row, warnings: &mut Vec<String>) -> Result<Row, String> {
    let (columns, example) = (setup.columns(), setup.schema().example_cells());
    if let Some(range) = pseudorange_column(columns)
        && row.get(range).is_none()
        && columns[range].needs.first().is_some_and(|&satellite_x| row.get(satellite_x).is_some())
    {
        return Err(
            "a satellite needs its range, which tells where the receiver is; take an epoch of a log".into()
        );
    }
    let observed = || (0..columns.len()).filter(|&j| columns[j].role == ColumnRole::Observed);
    let in_conditions = |j: usize| columns[j].is_in_conditions;
    let given = Vec::from_iter(observed().filter(|&j| row.get(j).is_some()));
    // A row that was made in code has every column, so its columns say nothing of what it plans.
    let input_names_columns = row.line().is_some() && observed().any(|j| row.has_column(j));
    let is_wanted = |j: usize| {
        if !given.is_empty() {
            in_conditions(j) && given.iter().any(|&k| in_conditions(k))
        } else if input_names_columns {
            row.has_column(j) || in_conditions(j)
        } else {
            example.is_empty() || example.iter().any(|&(column, _)| column == j)
        }
    };
    let wanted = Vec::from_iter(observed().filter(|&j| row.get(j).is_none() && is_wanted(j)));
    let missing_inputs = |j: usize| {
        columns[j].needs.iter().copied().filter(|&k| !columns[k].is_observed() && row.get(k).is_none())
    };
    let planned = Vec::from_iter(wanted.iter().copied().filter(|&j| missing_inputs(j).next().is_none()));
    if given.is_empty() && planned.is_empty() {
        let missing = wanted.iter().flat_map(|&j| missing_inputs(j));
        let names = IndexSet::<_>::from_iter(missing.map(|k| columns[k].name()));
        return Err(format!("the plan needs numbers for {}", quoted_list(names)));
    }
    let mut marked = row.widened();
    for &j in &planned {
        marked.set_number(ColumnId::at(j), Some(PLACEHOLDER));
    }
    let warning = "the values in conditions are made up; where those are not linear, give approximate ones";
    let system = setup.system();
    if planned.iter().filter(|&&j| in_conditions(j)).count() > 1
        && !warnings.iter().any(|known| known == warning)
        && !system.is_linear(&system.initialize(&Epoch::new(&[], 0.0)))
    {
        warnings.push(warning.into());
    }
    Ok(marked)
}

/// Returns the `marked` rows with values that leave no residual at the model's start values.
/// Without any row, returns one row with everything that the model observes.
pub(super) fn fill(setup: &Setup, marked: &[Row], warnings: &mut Vec<String>) -> Result<Vec<Row>, Error> {
    let mut rows = marked.to_vec();
    if rows.is_empty() {
        rows.push(mark(setup, &setup.row(Time::from_seconds(0.0), [])?, warnings).map_err(Error::input)?);
    }
    supply_held_inputs(setup, &mut rows, warnings);
    // A model has an example row if its residuals may be in other units than its columns, as those of
    // latitudes are. Its values cannot be corrected by their residuals, so they are left at zero.
    let has_example_row = !setup.schema().example_cells().is_empty();
    let mut made_up = HashSet::new();
    for (k, row) in rows.iter_mut().enumerate() {
        for j in 0..setup.columns().len() {
            if row.get(j) == Some(PLACEHOLDER) {
                made_up.insert((k, j));
                row.set(j, Some(if has_example_row { 0.0 } else { 1.0 }));
            }
            if has_example_row && setup.columns()[j].degrees && row.get(j) == Some(0.0) {
                row.set(j, Some(NEAR_ZERO_DEGREES));
            }
        }
    }
    if !has_example_row {
        remove_residuals(setup, &mut rows, &made_up, warnings);
    }
    Ok(rows)
}

/// Gives each held input a value in the first row. If the plan has none at all, every row gets the input's start value,
/// or else zero.
fn supply_held_inputs(setup: &Setup, rows: &mut [Row], warnings: &mut Vec<String>) {
    for (j, column) in setup.columns().iter().enumerate().filter(|(_, column)| column.is_held) {
        // The plan is repeated, so its last value holds when it begins again.
        let last = rows.iter().rev().find_map(|row| row.get(j));
        if last.or(column.start).is_none() {
            warnings.push(format!(
                "the plan has no value for the input {}, so it is taken as 0",
                quoted(column.name())
            ));
        }
        let count = if last.is_some() { 1 } else { rows.len() };
        for row in rows[..count].iter_mut().filter(|row| row.get(j).is_none()) {
            row.set_number(ColumnId::at(j), last.or(column.start).or(Some(0.0)));
        }
    }
    if !setup.moves(&rows[0]) {
        fill_held_inputs(setup.columns(), rows);
    }
}

/// Subtracts from the values in `rows` their residuals at the model's start values.
/// `made_up` holds the row and the column of each value that the user did not give.
fn remove_residuals(
    setup: &Setup,
    rows: &mut [Row],
    made_up: &HashSet<(usize, usize)>,
    warnings: &mut Vec<String>,
) {
    let system = setup.stated_system(NoisePurpose::Simulation);
    let state = system.initialize(&Epoch::new(rows, 0.0));
    let variables = state.variables.table().iter().map(|(_, info)| info);
    let at_zero = Vec::from_iter(
        variables.filter(|info| info.start == 0.0 && info.derivative == 0).map(|info| &*info.key),
    );
    if !system.is_linear(&state) && !at_zero.is_empty() {
        let names = quoted_list(at_zero);
        warnings
            .push(format!("the model is not linear, and its figures are for the `start` of 0 in {names}"));
    }
    let mut equations = Equations::default();
    if !system.linearize(&state, &Epoch::new(rows, 0.0), &mut equations) {
        return;
    }
    // The made-up values get almost no weight, so that they alone change to meet the conditions.
    let is_given = Vec::from_iter(equations.headers().map(|equation| !made_up.contains(&equation.cell())));
    let mut weighting = WeightOverrides::default();
    weighting.leave_out(&equations, &is_given);
    equations.weighting = weighting;
    fit_values(&*system, &state, rows, &mut equations);
}

/// Changes the observed values in `rows` until they have no residuals at `state`. `equations` has their weighting.
pub(super) fn fit_values(
    system: &dyn DynSystem,
    state: &NominalState,
    rows: &mut [Row],
    equations: &mut Equations,
) {
    for _ in 0..FILL_ITERATIONS {
        if !system.linearize(state, &Epoch::new(rows, 0.0), equations) {
            return;
        }
        for equation in equations.observations().map(|i| equations.get(i).0) {
            let row = &mut rows[equation.row];
            if let Some(value) = row.get(equation.column).filter(|_| equation.residual.is_finite()) {
                row.set(equation.column, Some(value - equation.residual));
            }
        }
    }
}
