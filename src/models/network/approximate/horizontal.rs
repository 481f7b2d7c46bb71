//! Approximate horizontal positions for a whole network.
//!
//! The main frame starts from the given points and grows to their neighbours. Where it can grow no
//! further, a local frame is grown from one line between unplaced points. A similarity (Helmert)
//! transformation through the points that both frames contain then brings it into the main frame.

use nalgebra::Complex;

use super::frame::PlanFrame;
use super::graph::HorizontalGraph;
use super::loci::{PlanPosition, unit_vector};
use super::{PartialPosition, Placement};
use crate::models::network::{EAST, NORTH};

/// The arbitrary length of the first line of a local frame that has no distance.
const DEFAULT_LINE_LENGTH_METRES: f64 = 100.0;
/// A frame and its mirror image fit equally well if their scale factors differ by less than this
/// fraction. The value is a judgement.
const MIRROR_TIE_RATIO: f64 = 1e-3;

/// Fills in the east and north of every point in `known` that can be placed, and records in
/// `placements` how each was found.
pub(super) fn locate(graph: &HorizontalGraph, known: &mut [PartialPosition], placements: &mut [Placement]) {
    let given = (known.iter().enumerate())
        .filter_map(|(point, position)| Some((point, PlanPosition::new(position[EAST]?, position[NORTH]?))));
    let mut main = PlanFrame::main(graph);
    main.add(&Vec::from_iter(given));
    main.grow();
    while join_local_frames(graph, &mut main, false) {}
    let determined_count = main.positions.len();
    join_local_frames(graph, &mut main, true);

    for &point in &main.deferred {
        placements[point] = Placement::Ambiguous;
    }
    for (order, (&point, position)) in main.positions.iter().enumerate() {
        placements[point] = if order < determined_count { Placement::Determined } else { Placement::Guessed };
        known[point][EAST].get_or_insert(position.x);
        known[point][NORTH].get_or_insert(position.y);
    }
}

/// Grows a local frame from each unplaced point, and adds it to `main` if the transformation is
/// determined or `may_guess` is set. Returns whether `main` gained a point.
fn join_local_frames(graph: &HorizontalGraph, main: &mut PlanFrame<'_>, may_guess: bool) -> bool {
    let point_count = graph.distances.len();
    let placed_before = main.positions.len();
    let mut is_tried = vec![false; point_count];
    let mut unplaced = Vec::from_iter((0..point_count).filter(|point| !main.positions.contains_key(point)));
    unplaced.sort_by_key(|&point| std::cmp::Reverse(graph.neighbours(point).count()));
    for seed in unplaced {
        if is_tried[seed] || main.positions.contains_key(&seed) {
            continue;
        }
        let Some(local) = grow_local_frame(graph, seed) else { continue };
        for &point in local.positions.keys() {
            is_tried[point] = true;
        }
        // A guess is not made for a point that hangs on a single line, nor between two equally good positions.
        let is_substantial = local.positions.len() > 2 || main.positions.is_empty();
        let is_ambiguous = local.positions.keys().any(|point| main.deferred.contains(point));
        if let Some(transform) = fit_similarity(&local, main, may_guess && is_substantial && !is_ambiguous) {
            let new = local.positions.iter().filter(|(point, _)| !main.positions.contains_key(*point));
            main.add(&Vec::from_iter(new.map(|(&point, &position)| (point, transform(position)))));
            main.grow();
        }
    }
    main.positions.len() > placed_before
}

/// Grows a frame with `seed` at its origin. The first line preferably has both a bearing and a distance.
/// The result is `None` if the point has no neighbour.
fn grow_local_frame(graph: &HorizontalGraph, seed: usize) -> Option<PlanFrame<'_>> {
    let distance_to =
        |other: usize| graph.distances[seed].iter().find(|link| link.0 == other).map(|link| link.1);
    let bearing_to = |other: usize| graph.bearings[seed].iter().find(|bearing| bearing.other == other);
    let preference = |&other: &usize| {
        let link_count = graph.bearings[other].len() + graph.distances[other].len();
        (bearing_to(other).is_some(), distance_to(other).is_some(), link_count)
    };
    let other = graph.neighbours(seed).max_by_key(preference)?;
    let azimuth = bearing_to(other).map_or(0.0, |bearing| bearing.angle);
    let distance = distance_to(other);
    let end = unit_vector(azimuth) * distance.unwrap_or(DEFAULT_LINE_LENGTH_METRES);
    let mut frame = PlanFrame::local(graph, distance.is_some());
    frame.add(&[(seed, PlanPosition::zeros()), (other, end)]);
    frame.grow();
    Some(frame)
}

/// Returns the least-squares similarity transformation from `local` to `main`, or `None` if their common
/// points and bundles do not determine it. With `may_guess`, an undetermined shift, rotation or scale is
/// left as it is in `local`.
fn fit_similarity(
    local: &PlanFrame<'_>,
    main: &PlanFrame<'_>,
    may_guess: bool,
) -> Option<impl Fn(PlanPosition) -> PlanPosition + use<>> {
    // North is the real axis, so that the argument of a complex number is its azimuth.
    let complex =
        |at: PlanPosition, is_mirrored: bool| Complex::new(at.y, if is_mirrored { -at.x } else { at.x });
    let common = Vec::from_iter(
        local.positions.iter().filter_map(|(point, &at)| Some((at, *main.positions.get(point)?))),
    );
    let count = common.len().max(1) as f64;
    let (mut local_centre, mut main_centre) = (PlanPosition::zeros(), PlanPosition::zeros());
    for (in_local, in_main) in &common {
        local_centre += in_local / count;
        main_centre += in_main / count;
    }
    let spread: f64 = common.iter().map(|(in_local, _)| (in_local - local_centre).norm_squared()).sum();
    // The fitted factor holds the rotation as its argument and the scale as its modulus.
    let fit_factor = |is_mirrored: bool| {
        let products = common.iter().map(|(in_local, in_main)| {
            complex(in_main - main_centre, false) * complex(in_local - local_centre, is_mirrored).conj()
        });
        products.sum::<Complex<f64>>() / spread
    };
    let bundle_rotation = (local.orientations.iter())
        .find_map(|(bundle, orientation)| Some(main.orientations.get(bundle)? - orientation));
    let one_point_suffices = bundle_rotation.is_some() && local.has_scale && !local.may_be_mirrored;

    let (factor, is_mirrored) = if spread > 0.0 {
        // The better of two fits has the factor with the larger modulus.
        let mirror_ratio = fit_factor(true).norm() / fit_factor(false).norm();
        if local.may_be_mirrored && (mirror_ratio - 1.0).abs() < MIRROR_TIE_RATIO {
            return None;
        }
        let is_mirrored = local.may_be_mirrored && mirror_ratio > 1.0;
        (fit_factor(is_mirrored), is_mirrored)
    } else if may_guess || (one_point_suffices && common.len() == 1) {
        (complex(unit_vector(bundle_rotation.unwrap_or(0.0)), false), false)
    } else {
        return None;
    };
    Some(move |at: PlanPosition| {
        let moved = factor * complex(at - local_centre, is_mirrored);
        main_centre + PlanPosition::new(moved.im, moved.re)
    })
}
