//! The design study of a table of rows, under any model whose variables have no dynamics.
//!
//! The rows already hold the values that `values` made up for them. The model is linearised once, at its
//! start values.

use std::sync::Arc;

use super::DesignOptions;
use super::constraints::DeclaredConstraint;
use super::proposals::PlanChange;
use super::result::{Addition, Design, ProposalKind};
use super::sensitivity::EquationDerivatives;
use super::study::DesignStudy;
use crate::analysis::adjust::{AdjustmentRun, LeastSquaresProblem, TableProblem, sum_terms};
use crate::base::error::{Error, quoted_list, unknown_name_message};
use crate::model::{Equations, Row};
use crate::setup::Setup;

/// Studies the plan `rows` under the model of `setup`. Values that cannot be used are reported in `warnings`.
pub(super) fn study(
    setup: &Setup,
    rows: &[Row],
    options: &DesignOptions,
    warnings: &mut Vec<String>,
) -> Result<Design, Error> {
    let (table, start, equations) = TableProblem::new(setup, rows)?;
    let mut run = AdjustmentRun::new(&table, start, equations.screen().0);
    warnings.extend(table.refusals(&equations, &run.used));
    if !run.used[equations.observations()].contains(&true) {
        return Err(Error::input("the plan has no usable observation".into()));
    }
    run.weighting.leave_out(&equations, &run.used);
    run.used[equations.constraints()].fill(true);
    let solution = run.solve_linearised()?;
    let analysis = run.analyse(solution)?;
    let results = table.parameter_results(&run, &analysis, |i| table.describe(&equations, i).value);
    let mut quantities = results.parameters.iter().chain(&results.derived);
    if !results.parameters.is_empty() && quantities.all(|(_, quantity)| quantity.sd.is_none()) {
        return Err(determines_nothing(results.parameters.iter().map(|(name, _)| name)));
    }

    let input_order = table.input_order(&equations);
    let mut plan_indices = vec![0; input_order.len()];
    for (plan_index, &i) in input_order.iter().enumerate() {
        plan_indices[i] = plan_index;
    }
    let declared = equations.constraints().filter(|&i| table.is_declared_constraint(&equations, i));
    let declared = Vec::from_iter(declared.map(|equation| DeclaredConstraint {
        equation,
        tolerance: 0.0,
        points: Vec::new(),
    }));
    let study = DesignStudy::new(run, analysis, &declared, plan_indices, options)?;
    let mut design = Design::default().with_values(results);
    let mut by_equation = study.observations(&requested_derivatives(&table, &study)?);
    design.constraints = by_equation.split_off(input_order.len());
    design.observations = input_order.into_iter().map(|i| std::mem::take(&mut by_equation[i])).collect();
    design.proposals = study.propose(study.weakest.iter().map(|&i| vec![repetition(&study, i)]));

    let outputs = table.outputs(&study.run.state);
    let parameters = outputs.checked(table.unknowns()).filter(|(quantity, _)| !quantity.is_derived);
    let watched =
        Vec::from_iter(parameters.enumerate().filter_map(|(k, (_, gradient))| Some((k, gradient?.to_vec()))));
    Ok(study.finish(design, &watched))
}

/// Builds the error for a plan that determines none of the parameters `names`.
pub(super) fn determines_nothing(names: impl IntoIterator<Item = impl AsRef<[u8]>>) -> Error {
    Error::input(format!(
        "the plan determines none of {}; add observations or constraints, or try another `start`",
        quoted_list(names)
    ))
}

/// Builds the only change that every model allows: repeating observation `i`, together with the observations
/// with which it shares covariances or nuisance parameters.
fn repetition(study: &DesignStudy<'_>, i: usize) -> PlanChange {
    let (linear, equations) = (study.analysis.linear(), study.equations());
    let block = Vec::from_iter(linear.block_of(i).filter(|&j| study.run.used[j]));
    let ids = Vec::from_iter(block.iter().map(|&j| study.id(j)));
    let row = match study.run.problem.describe(equations, i).line {
        Some(line) => format!("line {line}"),
        None => format!("row {}", equations.get(i).0.row + 1),
    };
    let mut change =
        PlanChange::new(ProposalKind::Observation, format!("measure {} of {row} again", ids.join(" and ")));
    change.added =
        block.iter().filter_map(|&j| linear.row_of(j)).map(|row| linear.rows.get(row).1.into()).collect();
    let addition = |(&j, id): (&usize, String)| Addition {
        of: id,
        points: Vec::new(),
        sd: Some(equations.sd(j)),
        like: Some(study.plan_indices[j]),
    };
    change.proposal.add = block.iter().zip(ids).map(addition).collect();
    change
}

/// Differentiates the Jacobian with respect to each variable whose sensitivity was asked for, by name or by group.
fn requested_derivatives(
    table: &TableProblem<'_>,
    study: &DesignStudy<'_>,
) -> Result<Vec<(Arc<str>, EquationDerivatives)>, Error> {
    if !study.options.points.is_empty() && !study.equations().nuisance_terms().is_empty() {
        return Err(Error::model("a sensitivity needs observation equations, and no conditions".into()));
    }
    let variables = || table.variable_table().iter();
    let mut derivatives = Vec::<(Arc<str>, EquationDerivatives)>::new();
    for name in &study.options.points {
        let named = Vec::from_iter(
            variables().filter(|(_, info)| *info.key == **name || info.group.as_deref() == Some(name)),
        );
        if named.is_empty() {
            let known = variables().flat_map(|(_, info)| info.group.iter().chain([&info.key]));
            return Err(Error::input(unknown_name_message("parameter", name, known.map(|name| &**name))));
        }
        for (variable, info) in named {
            if derivatives.iter().all(|(key, _)| *key != info.key) {
                derivatives.push((info.key.clone(), differentiate_jacobian(table, study, variable)));
            }
        }
    }
    Ok(derivatives)
}

/// Differentiates the Jacobian by central differences, since a model gives no second derivatives.
fn differentiate_jacobian(
    table: &TableProblem<'_>,
    study: &DesignStudy<'_>,
    variable: usize,
) -> EquationDerivatives {
    let value = study.run.state[variable];
    // The step is a hundredth of the variable's standard deviation with all others known. It is kept small
    // against the value, and large against the value's rounding error.
    let step = (0.01 / study.analysis.covariance.solution.column_norms[variable])
        .min(1e-4 * value.abs().max(1.0))
        .max(1e-10 * value.abs());
    let equations_at = |value: f64| {
        let mut state = study.run.state.clone();
        state.values[variable] = value;
        let mut equations = Equations::default();
        table.evaluate(&state, &mut equations);
        equations
    };
    let (high, low) = (value + step, value - step);
    let (above, below) = (equations_at(high), equations_at(low));
    let rows = above.iter().zip(below.iter()).map(|((_, above), (_, below))| {
        let difference =
            sum_terms(above.iter().copied().chain(below.iter().map(|&(k, partial)| (k, -partial))));
        Vec::from_iter(difference.into_iter().map(|(k, change)| (k, change / (high - low))))
    });
    EquationDerivatives {
        partials: rows.take(study.equations().len()).enumerate().collect(),
        covariances: Vec::new(),
    }
}
