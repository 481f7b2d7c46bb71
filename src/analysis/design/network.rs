//! The design study of a survey network: its precision and reliability before anything is measured.
//!
//! The planned observations are linearised once, at the planned coordinates. This module sets up that
//! system, hands it to the general [`DesignStudy`], and adds what only a network has: error ellipses,
//! warnings about shape constraints, and the sensitivity of the results to the position of a point.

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
use crate::analysis::adjust::network::{ObservationSelection, with_unused};
use crate::base::error::{Error, quoted, quoted_list, unknown_name_message};
use crate::models::network::{BatchNetwork, NetworkUnknown, OMEGA, Survey, UP};

/// Thresholds for lines and planes that the planned coordinates do not satisfy exactly. Both are
/// judgements. An offset is measured as a fraction of the length of its shape's base line.
struct PlannedShapeOptions {
    /// A larger offset is probably a mistake in the plan, and gets a warning (0 to 1).
    max_relative_offset: f64,
    /// Redundant shape constraints are exactly dependent only where they are satisfied. They are
    /// therefore compared with a tolerance of this many times the largest offset (at least 1).
    tolerance_factor: f64,
}

impl PlannedShapeOptions {
    const DEFAULT: Self = Self { max_relative_offset: 0.01, tolerance_factor: 10.0 };
}

/// Studies a planned survey. Warnings about observations and points that are left out are added to `warnings`.
pub(super) fn study(
    survey: &Survey,
    options: &DesignOptions,
    warnings: &mut Vec<String>,
) -> Result<Design, Error> {
    let mut selection = ObservationSelection::new(survey, warnings);
    let start = selection.approximate_coordinates();
    loop {
        let network = selection.network(&start)?;
        check_has_free_coordinate(&network)?;
        let mut run = AdjustmentRun::new(&network, network.start_state(), vec![true; network.indices.len()]);
        let solution = run.solve_linearised()?;
        if !solution.factor.dependent_unknowns.is_empty() {
            selection.drop_singular(&network, &run, &solution)?;
            continue;
        }
        let analysis = run.analyse(solution)?;
        let results = selection.into_results(&network, &run.state, &analysis);
        let observation_indices =
            network.indices.iter().copied().take_while(|&index| index < survey.observations.len()).collect();
        let study =
            DesignStudy::new(run, analysis, &declared_constraints(&network), observation_indices, options)?;
        return complete(&study, &network, Design::default().with_values(results));
    }
}

fn check_has_free_coordinate(network: &BatchNetwork<'_>) -> Result<(), Error> {
    if network.unknowns.iter().any(|unknown| matches!(unknown, NetworkUnknown::Coordinate { .. })) {
        return Ok(());
    }
    let points = network.observations().flat_map(|observation| observation.points());
    let names = quoted_list(IndexSet::<_>::from_iter(points.map(|&point| network.survey.id(point))));
    Err(Error::input(format!(
        "the plan determines nothing: what is left of it joins only the fixed points {names}"
    )))
}

/// Returns the constraints in use that the model file declares. The priors of weighted points are not among them.
fn declared_constraints(network: &BatchNetwork<'_>) -> Vec<DeclaredConstraint> {
    let options = PlannedShapeOptions::DEFAULT;
    let first_declared = network.survey.observations.len() + network.survey.weighted;
    let equations = network.indices.partition_point(|&index| index < first_declared)..network.indices.len();
    let offsets = equations.clone().map(|equation| network.relative_offset(network.observation(equation)));
    let largest_offset = offsets.fold(0.0, f64::max);
    let shape_tolerance = (options.tolerance_factor * largest_offset).min(options.max_relative_offset);
    let declared = |equation: usize| {
        let constraint = network.observation(equation);
        let mut points = constraint.points().to_vec();
        points.sort_unstable();
        let tolerance = if constraint.kind.is_offset() { shape_tolerance } else { 0.0 };
        DeclaredConstraint { equation, tolerance, points }
    };
    equations.map(declared).collect()
}

/// Adds the observations, proposals, warnings and overall figures to a `design` that has its coordinates.
fn complete(
    study: &DesignStudy<'_>,
    network: &BatchNetwork<'_>,
    mut design: Design,
) -> Result<Design, Error> {
    let survey = network.survey;
    let mut derivatives = Vec::new();
    for id in &study.options.points {
        derivatives.extend(derivatives_for_point(network, id)?);
    }
    (design.observations, design.constraints) =
        with_unused(network, study.observations(&derivatives), PlannedObservation::unused);
    design.proposals = study.propose(CandidateGenerator::batches(study, network));
    design.warnings.extend(shape_warnings(network));
    if let Some(site) = &mut design.site {
        // A plan need not state heights, and the zeros that replace them must not be shown.
        for (point, listed) in site.points.iter_mut().zip(survey.points.values()) {
            point.coordinates[UP].value = listed.given[UP];
        }
    }
    // External reliability is judged on the positions, along the user's axes.
    let positions = network.unknowns.iter().enumerate().filter_map(|(i, unknown)| match *unknown {
        NetworkUnknown::Coordinate { axis, .. } if axis < OMEGA => {
            Some((i, vec![(i, survey.apply_axis_sign(axis, 1.0))]))
        }
        _ => None,
    });
    Ok(study.finish(design, &Vec::from_iter(positions)))
}

/// Returns warnings about shapes that the planned coordinates miss, and about planes that they barely define.
fn shape_warnings(network: &BatchNetwork<'_>) -> Vec<String> {
    let survey = network.survey;
    let mut warnings = Vec::new();
    for constraint in network.observations() {
        if network.relative_offset(constraint) > PlannedShapeOptions::DEFAULT.max_relative_offset {
            let name = quoted(survey.name(constraint));
            let (offset, _) = constraint.compute(survey.unit, |point| network.model.start[point]);
            warnings
                .push(format!("the planned coordinates miss the constraint {name} by {:.2} m", offset.abs()));
        }
    }
    let narrow_planes = network.observations().filter(|constraint| network.is_narrow_plane(constraint));
    for base_points in IndexSet::<_>::from_iter(narrow_planes.map(|constraint| &constraint.points[1..])) {
        let ids = quoted_list(base_points.iter().map(|&point| survey.id(point)));
        warnings.push(format!(
            "the points of the plane through {ids} lie nearly on one line, which leaves its tilt to chance"
        ));
    }
    warnings
}

/// Returns, for each position coordinate of the point `id`, its name and the derivatives of the equations
/// with respect to it.
fn derivatives_for_point(
    network: &BatchNetwork<'_>,
    id: &str,
) -> Result<Vec<(Arc<str>, EquationDerivatives)>, Error> {
    let survey = network.survey;
    let point = (survey.points.get_index_of(id)).ok_or_else(|| {
        Error::input(unknown_name_message("point", id, survey.points.keys().map(|id| &**id)))
    })?;
    let names_point = |&equation: &usize| network.observation(equation).points().contains(&point);
    let equations = Vec::from_iter((0..network.indices.len()).filter(names_point));
    if equations.is_empty() {
        return Err(Error::input(format!(
            "point {} takes no part in the plan, and so has no sensitivity",
            quoted(id)
        )));
    }
    let is_relevant = |&axis: &usize| {
        let needs_axis =
            |&equation: &usize| network.observation(equation).coordinates().any(|it| it == (point, axis));
        axis < OMEGA && (survey.points[point].given[axis].is_some() || equations.iter().any(needs_axis))
    };
    let along = |axis: usize| {
        (survey.coordinate_name(point, axis).into(), differentiate(network, &equations, point, axis))
    };
    Ok(survey.axis_order().into_iter().filter(is_relevant).map(along).collect())
}

/// Differentiates the Jacobian and the covariances with respect to one coordinate, along the user's axis.
/// Dual numbers make the derivatives exact. `equations` are those that name the point.
fn differentiate(
    network: &BatchNetwork<'_>,
    equations: &[usize],
    moved_point: usize,
    moved_axis: usize,
) -> EquationDerivatives {
    let (survey, model) = (network.survey, &network.model);
    let pose = |point: usize| {
        std::array::from_fn(|axis| {
            let rate = if point == moved_point && axis == moved_axis { 1.0 } else { 0.0 };
            Dual64::new(model.start[point][axis], survey.apply_axis_sign(axis, rate))
        })
    };
    let mut derivatives = EquationDerivatives::default();
    for &equation in equations {
        let observation = network.observation(equation);
        let terms = derivatives.partials.entry(equation).or_default();
        observation.for_each_partial(
            observation.compute(survey.unit, pose).1,
            |point, axis| model.variables[point][axis],
            |unknown, partial| terms.push((unknown, partial.eps)),
        );
        if let Some(sd) = survey.sd(network.indices[equation], pose) {
            derivatives.covariances.push((equation, equation, (sd * sd).eps));
        }
    }
    let constraints =
        network.indices.iter().enumerate().skip_while(|&(_, &index)| index < survey.observations.len());
    for (equation, &index) in constraints {
        for (earlier_index, covariance) in survey.covariances_in_shape(index, pose) {
            if let Ok(earlier) = network.indices.binary_search(&earlier_index) {
                derivatives.covariances.push((earlier, equation, covariance.eps));
            }
        }
    }
    derivatives
}
