//! Lines of position in the horizontal plane, and the point where several of them cross.
//!
//! Each observation between an unknown point and known points confines the unknown point to a curve,
//! its locus. Intersecting loci covers the polar method, forward intersection, resection and
//! trilateration in one procedure. A [`PlanFrame`](super::frame::PlanFrame) uses it to place one point at a time.

use std::f64::consts::TAU;

use nalgebra::{Matrix2, Vector2};

use crate::base::angle::wrap_signed;

/// East and north, in metres.
pub(super) type PlanPosition = Vector2<f64>;

/// Thresholds for intersecting loci. They are judgements, not derived values.
///
/// The miss of a locus is an angle in radians, or a distance error as a fraction of the distance.
struct IntersectionOptions {
    /// At most this many loci are intersected pairwise (at least 2). All loci then score the crossings.
    max_intersected: usize,
    /// A larger miss is treated as a blunder, and counts only this much (0 to 1).
    blunder_miss: f64,
    /// Two crossings fit equally well if their summed misses differ by at most this (0 to `blunder_miss`).
    tie_misfit: f64,
    /// Two crossings are different solutions if they are farther apart than this fraction of the
    /// distance to the nearest known point (0 to 1).
    min_separation_ratio: f64,
    /// A crossing is weak if the sine of its angle is less than this (0 to 1).
    min_crossing_sine: f64,
}

impl IntersectionOptions {
    const DEFAULT: Self = Self {
        max_intersected: 8,
        blunder_miss: 0.2,
        tie_misfit: 0.003,
        min_separation_ratio: 0.1,
        min_crossing_sine: 0.1,
    };
}

/// An arc whose angle has a smaller sine than this is treated as a straight line.
const STRAIGHT_ARC_SINE: f64 = 1e-5;
/// A crossing coincides with a known point if it is nearer than this fraction of the largest distance
/// to any known point.
const COINCIDENCE_RATIO: f64 = 1e-6;

/// The curve on which one observation places an unknown point. Angles are in radians, clockwise.
#[derive(Debug, Clone, Copy)]
pub(super) enum Locus {
    /// The point lies at a known azimuth from `origin`.
    Ray { origin: PlanPosition, azimuth: f64 },
    /// The point lies at a known distance from `centre`.
    Circle { centre: PlanPosition, radius: f64 },
    /// Seen from the point, `second` lies at a known angle from `first`.
    Arc { first: PlanPosition, second: PlanPosition, angle: f64 },
}

/// The position that fits a set of loci best.
#[derive(Debug, Clone, Copy)]
pub(super) struct LociIntersection {
    pub position: PlanPosition,
    /// Another position that fits equally well.
    pub alternative: Option<PlanPosition>,
    /// Whether the loci cross at so small an angle that other points should be placed first.
    pub is_weak: bool,
}

/// Returns the unit vector with this azimuth, in radians.
pub(super) fn unit_vector(azimuth: f64) -> PlanPosition {
    PlanPosition::new(azimuth.sin(), azimuth.cos())
}

/// Returns the azimuth of `d` in radians, clockwise from north.
pub(super) fn azimuth_of(d: PlanPosition) -> f64 {
    d.x.atan2(d.y)
}

/// Rotates `d` by a quarter turn clockwise.
fn rotate_right(d: PlanPosition) -> PlanPosition {
    PlanPosition::new(d.y, -d.x)
}

/// The whole line or circle of which a [`Locus`] is a part.
enum LocusCurve {
    /// A point on the line, and a unit vector along it.
    Line(PlanPosition, PlanPosition),
    /// The centre and the radius.
    Circle(PlanPosition, f64),
}

impl Locus {
    /// Returns by how much the locus misses the position `at`, and the gradient of that miss. The miss
    /// is an angle in radians or, for a circle, a fraction of the radius.
    fn miss(self, at: PlanPosition) -> (f64, PlanPosition) {
        let azimuth_gradient = |d: PlanPosition| rotate_right(d) / d.norm_squared();
        match self {
            Self::Ray { origin, azimuth } => {
                (wrap_signed(azimuth_of(at - origin) - azimuth, TAU), azimuth_gradient(at - origin))
            }
            Self::Circle { centre, radius } => {
                ((at - centre).norm() / radius - 1.0, (at - centre).normalize() / radius)
            }
            Self::Arc { first, second, angle } => (
                wrap_signed(azimuth_of(second - at) - azimuth_of(first - at) - angle, TAU),
                azimuth_gradient(first - at) - azimuth_gradient(second - at),
            ),
        }
    }

    fn curve(self) -> LocusCurve {
        match self {
            Self::Ray { origin, azimuth } => LocusCurve::Line(origin, unit_vector(azimuth)),
            Self::Circle { centre, radius } => LocusCurve::Circle(centre, radius),
            Self::Arc { first, second, angle } if angle.sin().abs() < STRAIGHT_ARC_SINE => {
                LocusCurve::Line(first, (second - first).normalize())
            }
            Self::Arc { first, second, angle } => {
                // The centre follows from the inscribed angle theorem.
                let centre = (first + second + rotate_right(second - first) / angle.tan()) / 2.0;
                LocusCurve::Circle(centre, (first - centre).norm())
            }
        }
    }

    /// Returns the known points that define the locus. A single point is returned twice.
    fn known_points(self) -> [PlanPosition; 2] {
        match self {
            Self::Ray { origin, .. } => [origin; 2],
            Self::Circle { centre, .. } => [centre; 2],
            Self::Arc { first, second, .. } => [first, second],
        }
    }

    /// Returns the two crossings of the curves of two loci, which may coincide. Curves that do not
    /// quite meet are taken to touch where they come closest.
    fn crossings(self, other: Self) -> [PlanPosition; 2] {
        let chord_ends = |middle: PlanPosition, along: PlanPosition, squared_half_length: f64| {
            [1.0, -1.0].map(|side| middle + along * (side * squared_half_length.max(0.0).sqrt()))
        };
        match (self.curve(), other.curve()) {
            (LocusCurve::Line(a, u), LocusCurve::Line(b, v)) => [a + u * ((b - a).perp(&v) / u.perp(&v)); 2],
            (LocusCurve::Line(a, u), LocusCurve::Circle(centre, radius))
            | (LocusCurve::Circle(centre, radius), LocusCurve::Line(a, u)) => {
                let foot = a + u * (centre - a).dot(&u);
                chord_ends(foot, u, radius * radius - (foot - centre).norm_squared())
            }
            (LocusCurve::Circle(a, r), LocusCurve::Circle(b, s)) => {
                let (distance, u) = ((b - a).norm(), (b - a).normalize());
                let to_chord = (distance + (r - s) * (r + s) / distance) / 2.0;
                chord_ends(a + u * to_chord, rotate_right(u), (r - to_chord) * (r + to_chord))
            }
        }
    }
}

/// Returns the sum of the misses of all loci at a position. Each miss is capped, so that a blunder
/// cannot dominate.
pub(super) fn misfit(loci: &[Locus], at: PlanPosition) -> f64 {
    loci.iter().map(|locus| locus.miss(at).0.abs().min(IntersectionOptions::DEFAULT.blunder_miss)).sum()
}

/// Returns the normal matrix and right-hand side for minimising the squared distances from the loci,
/// linearised at `at`. Blunders are left out.
fn normal_equations(loci: &[Locus], at: PlanPosition) -> (Matrix2<f64>, Vector2<f64>) {
    let mut matrix = Matrix2::zeros();
    let mut right_side = Vector2::zeros();
    for (miss, gradient) in loci.iter().map(|locus| locus.miss(at)) {
        if miss.abs() < IntersectionOptions::DEFAULT.blunder_miss {
            let weight = gradient.norm_squared().recip();
            matrix += weight * gradient * gradient.transpose();
            right_side += weight * miss * gradient;
        }
    }
    (matrix, right_side)
}

/// Finds the crossing that fits all loci best, or `None` if they do not cross. An unambiguous, strong
/// crossing is refined by one Gauss-Newton step.
pub(super) fn intersect(loci: &[Locus]) -> Option<LociIntersection> {
    let options = IntersectionOptions::DEFAULT;
    let sample = Vec::from_iter(loci.iter().step_by(loci.len().div_ceil(options.max_intersected).max(1)));
    let distances = |at: PlanPosition| {
        sample.iter().flat_map(|locus| locus.known_points()).map(move |known| (known - at).norm())
    };
    let nearest = |at: PlanPosition| distances(at).fold(f64::INFINITY, f64::min);
    // Two arcs also cross in a known point that they share, which is no solution.
    let is_candidate = |at: &PlanPosition| {
        at.iter().all(|x| x.is_finite())
            && nearest(*at) > COINCIDENCE_RATIO * distances(*at).fold(0.0, f64::max)
    };
    let pairs = (0..sample.len()).flat_map(|i| (0..i).map(move |j| (i, j)));
    let crossings = pairs.flat_map(|(i, j)| sample[i].crossings(*sample[j]));
    let scored = Vec::from_iter(crossings.filter(is_candidate).map(|at| (at, misfit(loci, at))));

    let &(mut position, least_misfit) = scored.iter().min_by(|a, b| a.1.total_cmp(&b.1))?;
    let is_alternative = |&&(at, misfit): &&(PlanPosition, f64)| {
        misfit <= least_misfit + options.tie_misfit
            && (at - position).norm() > options.min_separation_ratio * nearest(position)
    };
    let alternative =
        scored.iter().filter(is_alternative).min_by(|a, b| a.1.total_cmp(&b.1)).map(|&(at, _)| at);

    let (matrix, right_side) = normal_equations(loci, position);
    // For two loci, the determinant is the squared sine of the angle at which they cross.
    let is_weak = matrix.determinant() < options.min_crossing_sine * options.min_crossing_sine;
    if !is_weak
        && alternative.is_none()
        && let Some(inverse) = matrix.try_inverse()
    {
        position -= inverse * right_side;
    }
    let alternative = alternative.filter(|_| least_misfit < options.blunder_miss);
    Some(LociIntersection { position, alternative, is_weak })
}
