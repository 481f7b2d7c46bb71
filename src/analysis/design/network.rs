//! The design of a survey network.

use std::sync::Arc;

use indexmap::IndexSet;
use num_dual::Dual64;

use super::DesignOptions;
use super::candidates::CandidateGenerator;
use super::constraints::DeclaredConstraint;
use super::result::{Design, PlannedObservation};
use super::sensitivity::EquationDerivatives;
use super::study::DesignStudy;
use crate::analysis::adjust::AdjustmentRun;
use crate::analysis::adjust::network::{Selection, with_unused};
use crate::base::error::{Error, listed, no_such, quoted};
use crate::models::network::{BatchNetwork, NetworkUnknown, OMEGA, Survey, UP};

/// A shape that its planned points miss by more than this share of its length is hardly meant.
const MISSED: f64 = 0.01;

pub(super) fn study(
    survey: &Survey,
    options: &DesignOptions,
    warnings: &mut Vec<String>,
) -> Result<Design, Error> {
    let mut selection = Selection::new(survey, warnings);
    let start = selection.locate();
    loop {
        let net = selection.net(&start)?;
        if !net.unknowns.iter().any(|unknown| matches!(unknown, NetworkUnknown::Coordinate { .. })) {
            let names = listed(IndexSet::<_>::from_iter(
                net.observations().flat_map(|sight| sight.points()).map(|&point| survey.id(point)),
            ));
            return Err(Error::input(format!(
                "the plan determines nothing: what is left of it joins only the fixed points {names}"
            )));
        }
        let mut run = AdjustmentRun::new(&net, net.start_state(), vec![true; net.indices.len()]);
        let solution = run.solve_linearised()?;
        if !solution.factor.dead.is_empty() {
            selection.drop_singular(&net, &run, &solution)?;
            continue;
        }
        let analysis = run.analyse(solution)?;
        let values = selection.values(&net, &run.state, &analysis);
        let declared = net.indices.partition_point(|&k| k < survey.observations.len() + survey.weighted)
            ..net.indices.len();
        // Shapes that repeat each other do so exactly only where their points meet them.
        let missed = declared.clone().map(|i| net.relative_offset(net.observation(i))).fold(0.0, f64::max);
        let declared = Vec::from_iter(declared.map(|equation| {
            let (sight, mut points) =
                (net.observation(equation), net.observation(equation).points().to_vec());
            points.sort_unstable();
            DeclaredConstraint {
                equation,
                tolerance: if sight.kind.is_offset() { (10.0 * missed).min(MISSED) } else { 0.0 },
                points,
            }
        }));
        let places = net.indices.iter().copied().take_while(|&k| k < survey.observations.len()).collect();
        let study = DesignStudy::new(run, analysis, &declared, places, options)?;
        return finish(&study, &net, Design::default().with_values(values));
    }
}

fn finish(study: &DesignStudy<'_>, net: &BatchNetwork<'_>, mut design: Design) -> Result<Design, Error> {
    let bends = study.options.points.iter().map(|id| bends(net, id)).collect::<Result<Vec<_>, _>>()?;
    let observations = study.observations(&Vec::from_iter(bends.into_iter().flatten()));
    (design.observations, design.constraints) = with_unused(net, observations, PlannedObservation::unused);
    design.proposals = study.propose(CandidateGenerator::batches(study, net));
    design.warnings.extend(net.observations().filter(|sight| net.relative_offset(sight) > MISSED).map(
        |sight| {
            let (name, offset) = (
                quoted(net.survey.name(sight)),
                sight.compute(net.survey.unit, |point| net.model.start[point]).0,
            );
            format!("the planned coordinates miss the constraint {name} by {:.2} m", offset.abs())
        },
    ));
    let narrow = IndexSet::<_>::from_iter(
        net.observations().filter(|sight| net.is_narrow_plane(sight)).map(|sight| &sight.points[1..]),
    );
    design.warnings.extend(narrow.into_iter().map(|bases| {
        let ids = listed(bases.iter().map(|&point| net.survey.id(point)));
        format!(
            "the points of the plane through {ids} lie nearly on one line, which leaves its tilt to chance"
        )
    }));
    // A plan need not say how high its points are.
    for (point, listed) in
        design.site.iter_mut().flat_map(|site| &mut site.points).zip(net.survey.points.values())
    {
        point.coordinates[UP].value = listed.given[UP];
    }
    let watched = net.unknowns.iter().enumerate().filter_map(|(j, unknown)| match *unknown {
        NetworkUnknown::Coordinate { axis: axis @ ..OMEGA, .. } => {
            Some((j, vec![(j, net.survey.apply_axis_sign(axis, 1.0))]))
        }
        _ => None,
    });
    Ok(study.finish(design, &Vec::from_iter(watched)))
}

/// For each coordinate of a point, the exact derivatives of the slopes and covariances.
fn bends(net: &BatchNetwork<'_>, id: &str) -> Result<Vec<(Arc<str>, EquationDerivatives)>, Error> {
    let survey = net.survey;
    let point = survey
        .points
        .get_index_of(id)
        .ok_or_else(|| Error::input(no_such("point", id, survey.points.keys().map(|id| &**id))))?;
    let touching =
        Vec::from_iter((0..net.indices.len()).filter(|&i| net.observation(i).points().contains(&point)));
    if touching.is_empty() {
        return Err(Error::input(format!(
            "point {} takes no part in the plan, and so has no sensitivity",
            quoted(id)
        )));
    }
    let is_needed = |&axis: &usize| {
        let needs =
            |&i: &usize| net.observation(i).coordinates().any(|coordinate| coordinate == (point, axis));
        axis < OMEGA && (survey.points[point].given[axis].is_some() || touching.iter().any(needs))
    };
    let along = |moved: usize| {
        let place = |end: usize| {
            let rate = |axis: usize| survey.apply_axis_sign(axis, f64::from((end, axis) == (point, moved)));
            std::array::from_fn(|axis| Dual64::new(net.model.start[end][axis], rate(axis)))
        };
        let mut bends = EquationDerivatives::default();
        for &i in &touching {
            let (sight, terms) = (net.observation(i), bends.partials.entry(i).or_default());
            sight.for_each_partial(
                sight.compute(survey.unit, place).1,
                |end, axis| net.model.variables[end][axis],
                |j, slope| terms.push((j, slope.eps)),
            );
            bends.covariances.extend(survey.sd(net.indices[i], place).map(|sd| (i, i, (sd * sd).eps)));
        }
        for (i, &k) in net.indices.iter().enumerate().skip_while(|pair| *pair.1 < survey.observations.len()) {
            let in_use = |(l, covariance): (usize, Dual64)| {
                Some((net.indices.binary_search(&l).ok()?, i, covariance.eps))
            };
            bends.covariances.extend(survey.covariances_in_shape(k, place).filter_map(in_use));
        }
        (survey.coordinate_name(point, moved).into(), bends)
    };
    Ok(survey.axis_order().into_iter().filter(is_needed).map(along).collect())
}
