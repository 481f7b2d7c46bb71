//! Approximate heights by levelling and trigonometric heighting, and positions in space by trilateration.
//!
//! These steps run before the horizontal positions are derived, because heights reduce slope distances
//! to the horizontal. Heights are propagated once more afterwards, when horizontal distances are known.

use std::collections::{BTreeMap, VecDeque};

use nalgebra::Vector3;

use super::PartialPosition;
use super::graph::point_pair;
use crate::base::unit::AngleUnit;
use crate::models::network::{EAST, NORTH, ObservationType, SurveyObservation, UP};

/// Thresholds for choosing among the intersections of spheres. They are judgements, not derived values.
struct TrilaterationOptions {
    /// Of two intersections, the worse must have more than this many times the misfit of the better
    /// (above 1), plus `misfit_margin`. Otherwise the point is not placed.
    misfit_ratio: f64,
    /// The additional misfit by which the worse intersection must lose, as a sum of relative distance
    /// errors (above 0).
    misfit_margin: f64,
    /// The number of spheres that propose candidates for a height (at least 1). It bounds the cost.
    max_height_spheres: usize,
    /// The least squared sine of the inclination that a guessed height gives a slope distance (0 to 1).
    /// A horizontal slope distance would have no derivative with respect to the height.
    min_squared_inclination: f64,
}

impl TrilaterationOptions {
    const DEFAULT: Self =
        Self { misfit_ratio: 3.0, misfit_margin: 1e-5, max_height_spheres: 8, min_squared_inclination: 1e-4 };
}

/// A slope distance, as seen from one of its two points.
#[derive(Clone, Copy)]
struct SlopeLink {
    /// The point at the other end.
    other: usize,
    /// The instrument or target height at the other end minus that at this end, in metres.
    height_offset: f64,
    distance: f64,
}

/// The sphere on which a slope distance to a known point places a point.
#[derive(Clone, Copy)]
struct RangeSphere {
    centre: Vector3<f64>,
    radius: f64,
}

/// What [`propagate`] does with points that no observation connects to a known height.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Unconnected {
    LeaveUnknown,
    /// One point of each such part gets the height that fits its slope distances, or else zero.
    Guess,
}

/// Returns the slope distances of each point.
fn slope_links(observations: &[&SurveyObservation], point_count: usize) -> Vec<Vec<SlopeLink>> {
    let mut links = vec![Vec::new(); point_count];
    for observation in observations.iter().filter(|it| it.kind == ObservationType::SlopeDistance) {
        let [from, to, ..] = observation.points;
        let height_offset = observation.heights[1] - observation.heights[0];
        let distance = observation.value;
        links[from].push(SlopeLink { other: to, height_offset, distance });
        links[to].push(SlopeLink { other: from, height_offset: -height_offset, distance });
    }
    links
}

/// Returns the spheres of those `links` whose other point is fully known.
fn known_spheres(links: &[SlopeLink], known: &[PartialPosition]) -> Vec<RangeSphere> {
    let sphere = |link: &SlopeLink| {
        let [east, north, up] = known[link.other];
        let centre = Vector3::new(east?, north?, up? + link.height_offset);
        Some(RangeSphere { centre, radius: link.distance })
    };
    links.iter().filter_map(sphere).collect()
}

/// Returns the sum of the relative distance errors that a position would imply.
fn misfit(spheres: &[RangeSphere], at: Vector3<f64>) -> f64 {
    spheres.iter().map(|sphere| ((at - sphere.centre).norm() / sphere.radius - 1.0).abs()).sum()
}

/// Places every point that has slope distances to at least four known points that are not coplanar.
pub(super) fn trilaterate(observations: &[&SurveyObservation], known: &mut [PartialPosition]) {
    let links = slope_links(observations, known.len());
    let mut queue = VecDeque::from_iter(0..known.len());
    while let Some(point) = queue.pop_front() {
        if known[point][EAST].is_none()
            && let Some(position) = intersect_spheres(&known_spheres(&links[point], known))
        {
            known[point] = std::array::from_fn(|axis| known[point][axis].or(Some(position[axis])));
            queue.extend(links[point].iter().map(|link| link.other));
        }
    }
}

/// Intersects three spheres whose centres are far from collinear. They meet in two points, and the
/// result is the one that the remaining spheres clearly prefer, if any.
fn intersect_spheres(spheres: &[RangeSphere]) -> Option<Vector3<f64>> {
    let &RangeSphere { centre: a, radius: r } = spheres.first()?;
    let farthest = |measure: &dyn Fn(Vector3<f64>) -> f64| {
        spheres.iter().max_by(|x, y| measure(x.centre - a).total_cmp(&measure(y.centre - a)))
    };
    let &RangeSphere { centre: b, radius: s } = farthest(&|d| d.norm())?;
    let &RangeSphere { centre: c, radius: t } = farthest(&|d| d.cross(&(b - a)).norm())?;

    // The orthonormal frame u, v, w has its origin at a, with b on the u axis and c in the u-v plane.
    let u = (b - a).normalize();
    let w = (b - a).cross(&(c - a)).normalize();
    let v = w.cross(&u);
    let x = (r * r - s * s + (b - a).norm_squared()) / (2.0 * (b - a).norm());
    let y = ((r * r - t * t + (c - a).norm_squared()) / 2.0 - x * u.dot(&(c - a))) / v.dot(&(c - a));
    let z = (r * r - x * x - y * y).max(0.0).sqrt();
    let [first, second] = [1.0, -1.0].map(|side| a + x * u + y * v + side * z * w);

    let options = TrilaterationOptions::DEFAULT;
    let (first_misfit, second_misfit) = (misfit(spheres, first), misfit(spheres, second));
    let (worse, better) = (first_misfit.max(second_misfit), first_misfit.min(second_misfit));
    let is_clear = worse > options.misfit_margin + options.misfit_ratio * better;
    is_clear.then_some(if first_misfit < second_misfit { first } else { second })
}

/// Returns, for each point, its neighbours with their heights above it in metres.
fn height_differences(
    unit: AngleUnit,
    observations: &[&SurveyObservation],
    known: &[PartialPosition],
) -> Vec<Vec<(usize, f64)>> {
    /// A zenith angle that implies a larger height difference, in metres, is taken to be vertical.
    const MAX_RISE_METRES: f64 = 1e9;

    let slope_distances: BTreeMap<_, _> = (observations.iter())
        .filter(|it| it.kind == ObservationType::SlopeDistance)
        .map(|it| (point_pair(it.points[0], it.points[1]), it.value))
        .collect();
    let mut differences = vec![Vec::new(); known.len()];
    for observation in observations {
        let [from, to, ..] = observation.points;
        let rise = match observation.kind {
            ObservationType::HeightDifference | ObservationType::Baseline(2) => {
                Some(observation.sign() * observation.value)
            }
            ObservationType::Zenith => {
                let zenith = observation.value * unit.radians();
                let along = |axis: usize| Some(known[to][axis]? - known[from][axis]?);
                let from_positions = || Some(f64::hypot(along(EAST)?, along(NORTH)?) / zenith.sin().abs());
                let distance = slope_distances.get(&point_pair(from, to)).copied().or_else(from_positions);
                distance.map(|distance| distance * zenith.cos()).filter(|rise| rise.abs() < MAX_RISE_METRES)
            }
            _ => None,
        };
        if let Some(rise) = rise {
            let rise = rise + observation.heights[0] - observation.heights[1];
            differences[from].push((to, rise));
            differences[to].push((from, -rise));
        }
    }
    differences
}

/// Propagates known heights to other points, breadth first. If no height is known at all, the first
/// point with a height difference gets the height zero.
pub(super) fn propagate(
    unit: AngleUnit,
    observations: &[&SurveyObservation],
    known: &mut [PartialPosition],
    unconnected: Unconnected,
) {
    let differences = height_differences(unit, observations, known);
    let spread_from = |known: &mut [PartialPosition], mut queue: VecDeque<usize>| {
        while let Some(point) = queue.pop_front() {
            for &(other, rise) in &differences[point] {
                if known[other][UP].is_none() {
                    known[other][UP] = known[point][UP].map(|height| height + rise);
                    queue.push_back(other);
                }
            }
        }
    };
    if known.iter().all(|position| position[UP].is_none())
        && let Some(point) = differences.iter().position(|neighbours| !neighbours.is_empty())
    {
        known[point][UP] = Some(0.0);
    }
    spread_from(known, (0..known.len()).filter(|&point| known[point][UP].is_some()).collect());
    if unconnected == Unconnected::LeaveUnknown {
        return;
    }
    let links = slope_links(observations, known.len());
    for point in 0..known.len() {
        let needs_height = !differences[point].is_empty() || !links[point].is_empty();
        if needs_height && known[point][UP].is_none() {
            let height = best_height(&known_spheres(&links[point], known), known[point]);
            known[point][UP] = Some(height.unwrap_or(0.0));
            spread_from(known, [point].into());
        }
    }
}

/// Returns the height at which a horizontal position fits the spheres best. A tie goes to the upper height.
fn best_height(spheres: &[RangeSphere], [east, north, _]: PartialPosition) -> Option<f64> {
    let options = TrilaterationOptions::DEFAULT;
    let foot = Vector3::new(east?, north?, 0.0);
    let candidates =
        spheres.iter().take(options.max_height_spheres).flat_map(|&RangeSphere { centre, radius }| {
            let squared_rise = radius * radius - (foot - centre).xy().norm_squared();
            let rise = squared_rise.max(options.min_squared_inclination * radius * radius).sqrt();
            [centre.z + rise, centre.z - rise]
        });
    // Single precision turns misfits that differ only by rounding into a tie.
    let misfit_at = |height: &f64| misfit(spheres, foot + Vector3::z() * *height) as f32;
    candidates.min_by(|a, b| misfit_at(a).total_cmp(&misfit_at(b)))
}
