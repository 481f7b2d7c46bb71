//! Which values a table's rows plan, and numbers for them that fit the model at its start.

use std::collections::HashSet;

use indexmap::IndexSet;

use crate::base::error::{Error, listed};
use crate::base::time::Time;
use crate::model::{ColumnRole, Equations, Row, WeightOverrides, range};
use crate::setup::Setup;

/// Marks a value that is planned and has no number yet. No observation can be so large.
const UNKNOWN: f64 = f64::MAX;
/// One is enough for an observation equation. A condition may take more.
const STEPS: usize = 4;

/// The row with every value that it plans filled in. A row without values plans those of the table's
/// observed columns, or else all, for which it has the exact numbers. A condition needs all its values.
pub(super) fn mark(setup: &Setup, row: &Row, warnings: &mut Vec<String>) -> Result<Row, String> {
    let (columns, sample, model) = (setup.columns(), &setup.kind.sample, &setup.kind.variants[0].model);
    if !sample.is_empty() && row.get(range::PLACE).is_some() && row.get(range::RANGE).is_none() {
        return Err(
            "a satellite needs its range, which tells where the receiver is; take an epoch of a log".into()
        );
    }
    let observed = || (0..columns.len()).filter(|&j| columns[j].role == ColumnRole::Observed);
    let is_conditioned = |j: usize| model.extension().is_some_and(|extension| extension.is_conditioned(j));
    let filled = || observed().filter(|&j| row.get(j).is_some());
    // A row that is made in code has no line, and has all columns.
    let lists_some = row.line > 0 && observed().any(|j| row.has_column(j));
    let is_wanted = |&j: &usize| match filled().next() {
        _ if row.get(j).is_some() => false,
        Some(_) => is_conditioned(j) && filled().any(is_conditioned),
        None if lists_some => row.has_column(j) || is_conditioned(j),
        None => sample.is_empty() || sample.iter().any(|cell| cell.0 == j),
    };
    let lacking = |j: usize| {
        columns[j].needs.iter().copied().filter(|&k| !columns[k].is_observed() && row.get(k).is_none())
    };
    let mut marked = row.widened();
    observed()
        .filter(is_wanted)
        .filter(|&j| lacking(j).next().is_none())
        .for_each(|j| marked.set(j, Some(UNKNOWN)));
    if observed().all(|j| marked.get(j).is_none()) {
        let needs = IndexSet::<_>::from_iter(
            observed().filter(is_wanted).flat_map(lacking).map(|k| columns[k].name()),
        );
        return Err(format!("the plan needs numbers for {}", listed(needs)));
    }
    let made_up = observed().filter(|&j| is_conditioned(j) && marked.get(j) == Some(UNKNOWN)).count();
    let warning = "the values in conditions are made up; where those are not linear, give approximate ones";
    if made_up > 1 && !model.is_linear() && !warnings.iter().any(|known| known == warning) {
        warnings.push(warning.into());
    }
    Ok(marked)
}

/// The marked rows, or else one of all that the model observes, with values that leave no residual.
pub(super) fn fill(setup: &Setup, marked: &[Row], warnings: &mut Vec<String>) -> Result<Vec<Row>, Error> {
    let mut rows = marked.to_vec();
    if rows.is_empty() {
        rows.push(mark(setup, &setup.row(Time::from_seconds(0.0), [])?, warnings).map_err(Error::input)?);
    }
    // A receiver's residuals are not in the units of its columns, and its slopes hardly depend on them.
    let is_receiver = !setup.kind.sample.is_empty();
    let mut unknown = HashSet::new();
    for (k, row) in rows.iter_mut().enumerate() {
        for j in 0..setup.columns().len() {
            if row.get(j) == Some(UNKNOWN) {
                unknown.insert((k, j));
                row.set(j, Some(f64::from(!is_receiver)));
            }
        }
    }
    if is_receiver {
        return Ok(rows);
    }
    let (model, mut equations) = (&*setup.kind.variant_for(&rows[..1]).stated, Equations::default());
    let state = model.layout().padded(model.start(&rows));
    let unknowns = model.layout().unknowns().iter();
    let unset = Vec::from_iter(unknowns.filter(|it| it.start == 0.0 && !it.is_rate).map(|it| &*it.name));
    if !model.is_linear() && !unset.is_empty() {
        let names = listed(unset);
        warnings
            .push(format!("the model is not linear, and its figures are for the `start` of 0 in {names}"));
    }
    for step in 0..=STEPS {
        equations.gather(model, &rows, &state);
        if step == 0 {
            // So the values that are given stay as they are, and the others meet the conditions.
            let is_given =
                Vec::from_iter(equations.iter().map(|(it, _)| !unknown.contains(&(it.row, it.column))));
            let mut weighting = WeightOverrides::default();
            weighting.leave_out(&equations, &is_given);
            equations.weighting = weighting;
            continue;
        }
        for (it, _) in
            equations.iter().filter(|(it, _)| it.residual.is_finite() && it.column < setup.columns().len())
        {
            let value = rows[it.row].get(it.column).map(|value| value - it.residual);
            rows[it.row].set(it.column, value);
        }
    }
    Ok(rows)
}
