//! Heights, and places that only slope distances give.

use std::collections::{BTreeMap, VecDeque};

use nalgebra::Vector3;

use super::links::line;
use crate::base::unit::AngleUnit;
use crate::models::survey::{Sight, Type, UP};

type Known = [[Option<f64>; 3]];

/// For each point: the other end of each slope distance, raised by the heights above the two, and its length.
fn spheres(sights: &[&Sight], points: usize) -> Vec<Vec<(usize, f64, f64)>> {
    let mut spheres = vec![Vec::new(); points];
    for sight in sights.iter().filter(|sight| sight.of == Type::SlopeDistance) {
        let ([from, to, ..], rise) = (sight.points, sight.heights[1] - sight.heights[0]);
        spheres[from].push((to, rise, sight.value));
        spheres[to].push((from, -rise, sight.value));
    }
    spheres
}

/// Those whose centres are known.
fn about_known(spheres: &[(usize, f64, f64)], known: &Known) -> Vec<(Vector3<f64>, f64)> {
    let centre =
        |[east, north, up]: [Option<f64>; 3], rise: f64| Some(Vector3::new(east?, north?, up? + rise));
    spheres.iter().filter_map(|&(other, rise, radius)| Some((centre(known[other], rise)?, radius))).collect()
}

fn misfit(spheres: &[(Vector3<f64>, f64)], at: Vector3<f64>) -> f64 {
    spheres.iter().map(|(centre, radius)| ((at - centre).norm() / radius - 1.0).abs()).sum()
}

/// Places the points that have slope distances to four known ones, which lie in no plane.
pub(super) fn cut_spheres(sights: &[&Sight], known: &mut Known) {
    let all = spheres(sights, known.len());
    let mut queue = VecDeque::from_iter(0..known.len());
    while let Some(point) = queue.pop_front() {
        let spheres = if known[point][0].is_none() { about_known(&all[point], known) } else { Vec::new() };
        if let Some(place) = cut(&spheres) {
            known[point] = std::array::from_fn(|axis| known[point][axis].or(Some(place[axis])));
            queue.extend(all[point].iter().map(|sphere| sphere.0));
        }
    }
}

/// Three spheres that are far from one line meet twice, and the others must tell which place is right.
fn cut(spheres: &[(Vector3<f64>, f64)]) -> Option<Vector3<f64>> {
    let &(a, r) = spheres.first()?;
    let farthest =
        |by: &dyn Fn(Vector3<f64>) -> f64| spheres.iter().max_by(|x, y| by(x.0 - a).total_cmp(&by(y.0 - a)));
    let &(b, s) = farthest(&|d| d.norm())?;
    let &(c, t) = farthest(&|d| d.cross(&(b - a)).norm())?;
    let (u, w) = ((b - a).normalize(), (b - a).cross(&(c - a)).normalize());
    let v = w.cross(&u);
    let x = (r * r - s * s + (b - a).norm_squared()) / (2.0 * (b - a).norm());
    let y = ((r * r - t * t + (c - a).norm_squared()) / 2.0 - x * u.dot(&(c - a))) / v.dot(&(c - a));
    let [first, second] =
        [1.0, -1.0].map(|side| a + x * u + y * v + side * (r * r - x * x - y * y).max(0.0).sqrt() * w);
    let (misses, other_misses) = (misfit(spheres, first), misfit(spheres, second));
    (misses.max(other_misses) > 1e-5 + 3.0 * misses.min(other_misses)).then_some(if misses < other_misses {
        first
    } else {
        second
    })
}

/// Carries heights along the sights. With `is_last`, a part that reaches no known height gets one that fits its
/// slope distances, or else zero. So does one part anyway if no height is known at all.
pub(super) fn carry(unit: AngleUnit, sights: &[&Sight], known: &mut Known, is_last: bool) {
    let slopes = sights.iter().filter(|sight| sight.of == Type::SlopeDistance);
    let slopes: BTreeMap<_, _> =
        slopes.map(|sight| (line(sight.points[0], sight.points[1]), sight.value)).collect();
    let mut rises = vec![Vec::new(); known.len()];
    for sight in sights {
        let ([from, to, ..], angle) = (sight.points, sight.value * unit.radians());
        let level = || Some(f64::hypot(known[to][0]? - known[from][0]?, known[to][1]? - known[from][1]?));
        let rise = match sight.of {
            Type::HeightDifference | Type::Baseline(2) => Some(sight.sign() * sight.value),
            Type::Zenith => {
                let slope =
                    slopes.get(&line(from, to)).copied().or_else(|| Some(level()? / angle.sin().abs()));
                slope.map(|slope| slope * angle.cos()).filter(|rise| rise.abs() < 1e9)
            }
            _ => None,
        };
        if let Some(rise) = rise.map(|rise| rise + sight.heights[0] - sight.heights[1]) {
            rises[from].push((to, rise));
            rises[to].push((from, -rise));
        }
    }
    let spread = |known: &mut Known, mut queue: VecDeque<usize>| {
        while let Some(point) = queue.pop_front() {
            for &(other, rise) in &rises[point] {
                if known[other][UP].is_none() {
                    known[other][UP] = known[point][UP].map(|height| height + rise);
                    queue.push_back(other);
                }
            }
        }
    };
    if known.iter().all(|place| place[UP].is_none()) {
        rises
            .iter()
            .position(|rises| !rises.is_empty())
            .into_iter()
            .for_each(|point| known[point][UP] = Some(0.0));
    }
    spread(known, (0..known.len()).filter(|&point| known[point][UP].is_some()).collect());
    let all = spheres(sights, known.len());
    for point in (0..known.len()).filter(|_| is_last) {
        if known[point][UP].is_none() && !(rises[point].is_empty() && all[point].is_empty()) {
            known[point][UP] = Some(height_on(&about_known(&all[point], known), known[point]).unwrap_or(0.0));
            spread(known, [point].into());
        }
    }
}

/// The height at which a place in plan fits the spheres best. Of two that tie it is the upper.
fn height_on(spheres: &[(Vector3<f64>, f64)], [east, north, _]: [Option<f64>; 3]) -> Option<f64> {
    let place = Vector3::new(east?, north?, 0.0);
    let heights = spheres.iter().take(8).flat_map(|(centre, radius)| {
        // Level with the centre, a slope distance would have no slope to the height.
        let rise =
            (radius * radius - (place - centre).xy().norm_squared()).max(1e-4 * radius * radius).sqrt();
        [centre.z + rise, centre.z - rise]
    });
    let misses = |height: &f64| misfit(spheres, place + Vector3::z() * *height) as f32;
    heights.min_by(|a, b| misses(a).total_cmp(&misses(b)))
}
