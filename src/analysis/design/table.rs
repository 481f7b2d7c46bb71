//! The design of a table under any model whose parameters stand still.

use std::sync::Arc;

use super::DesignOptions;
use super::constraints::DeclaredConstraint;
use super::proposals::PlanChange;
use super::result::{Addition, Design, ProposalKind};
use super::sensitivity::EquationDerivatives;
use super::study::DesignStudy;
use crate::analysis::adjust::{AdjustmentRun, LeastSquaresProblem, TableProblem, sum_terms};
use crate::base::error::{Error, listed, no_such};
use crate::model::{Equations, Part, Report, Row};
use crate::setup::Setup;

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
    let values = table.values(&run, &analysis, |i| table.describe(&equations, i).value);
    if !values.parameters.is_empty()
        && values.parameters.iter().chain(&values.derived).all(|(_, found)| found.sd.is_none())
    {
        return Err(determines_nothing(values.parameters.iter().map(|pair| &pair.0)));
    }

    let (order, layout) = (table.order(&equations), table.model.layout());
    let mut places = vec![0; order.len()];
    order.iter().enumerate().for_each(|(place, &i)| places[i] = place);
    let declared =
        equations.constraints().filter(|&i| equations.constraint_number(i) < layout.constraints().len());
    let study = DesignStudy::new(
        run,
        analysis,
        &Vec::from_iter(declared.map(|equation| DeclaredConstraint {
            equation,
            tolerance: 0.0,
            points: Vec::new(),
        })),
        places,
        options,
    )?;
    let mut design = Design::default().with_values(values);
    let mut observations = study.observations(&bends(&table, &study)?);
    design.constraints = observations.split_off(order.len());
    design.observations = order.into_iter().map(|i| std::mem::take(&mut observations[i])).collect();
    design.proposals = study.propose(study.weakest.iter().map(|&i| vec![repetition(&study, i)]));

    let mut report = Report::default();
    table.model.report(&study.run.state, &mut report);
    let gradients = report.iter(table.unknowns()).take(design.parameters.len()).enumerate();
    let watched = Vec::from_iter(gradients.filter_map(|(k, (_, gradient))| Some((k, gradient?.to_vec()))));
    Ok(study.finish(design, &watched))
}

pub(super) fn determines_nothing(names: impl IntoIterator<Item = impl AsRef<[u8]>>) -> Error {
    Error::input(format!(
        "the plan determines none of {}; add observations or constraints, or try another `start`",
        listed(names)
    ))
}

/// The only change that any model allows: an observation again, with those that it is bound up with.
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
    let addition = |(&j, of): (&usize, String)| Addition {
        of,
        points: Vec::new(),
        sd: Some(equations.get(j).0.sd),
        like: Some(study.plan_indices[j]),
    };
    change.proposal.add = block.iter().zip(ids).map(addition).collect();
    change
}

/// A model gives only slopes, so theirs are central differences, over a hundredth of the parameter's sd.
fn bends(
    table: &TableProblem<'_>,
    study: &DesignStudy<'_>,
) -> Result<Vec<(Arc<str>, EquationDerivatives)>, Error> {
    let (layout, state, mut all) =
        (table.model.layout(), &study.run.state, Vec::<(Arc<str>, EquationDerivatives)>::new());
    if !study.options.points.is_empty() && !study.equations().nuisance_terms().is_empty() {
        return Err(Error::model("a sensitivity needs observation equations, and no conditions".into()));
    }
    for name in &study.options.points {
        let parts = layout.parts_named(name).ok().filter(|parts| matches!(parts[0], Part::Jump(_)));
        let known = layout.unknowns().iter().flat_map(|unknown| unknown.group.iter().chain([&unknown.name]));
        for part in
            parts.ok_or_else(|| Error::input(no_such("parameter", name, known.map(|name| &**name))))?
        {
            let Part::Jump(j) = part else { continue };
            let step = (0.01 / study.analysis.covariance.solution.column_norms[j])
                .min(1e-4 * state[j].abs().max(1.0))
                .max(1e-10 * state[j].abs());
            let ends = [state[j] + step, state[j] - step];
            let [ahead, behind] = ends.map(|value| {
                let (mut state, mut equations) = (state.clone(), Equations::default());
                state[j] = value;
                table.evaluate(&state, &mut equations);
                equations
            });
            let differences = ahead.iter().zip(behind.iter()).map(|((_, ahead), (_, behind))| {
                let both = ahead.iter().copied().chain(behind.iter().map(|&(k, slope)| (k, -slope)));
                Vec::from_iter(
                    sum_terms(both).into_iter().map(|(k, change)| (k, change / (ends[0] - ends[1]))),
                )
            });
            if all.iter().all(|known| known.0 != *layout.name_of(part)) {
                all.push((
                    layout.name_of(part).clone(),
                    EquationDerivatives {
                        partials: differences.enumerate().collect(),
                        covariances: Vec::new(),
                    },
                ));
            }
        }
    }
    Ok(all)
}
