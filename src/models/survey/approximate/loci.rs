//! Where a point can lie, given one sight to known points, and where several such curves meet.

use std::f64::consts::TAU;

use nalgebra::{Matrix2, Vector2};

use crate::base::angle::wrap_signed;

/// East and north.
pub(super) type Place = Vector2<f64>;

/// So many loci are cut with each other. All of them judge the results.
const MAX_CUT: usize = 8;
/// A locus that misses by more than this, in radians or as a share of its length, is taken for a blunder.
const BLUNDER: f64 = 0.2;
/// Misses that add up to less than this do not tell two places apart.
const TIE: f64 = 0.003;
/// The sine below which a crossing is too flat to build on while there is any other.
const FLAT: f64 = 0.1;

#[derive(Debug, Clone, Copy)]
pub(super) enum Locus {
    /// From a place, at an azimuth.
    Ray(Place, f64),
    /// About a place, with a radius.
    Circle(Place, f64),
    /// Where the angle from the first place to the second, clockwise, is this.
    Arc(Place, Place, f64),
}

#[derive(Debug, Clone, Copy)]
pub(super) struct Fix {
    pub place: Place,
    /// Another place that fits as well.
    pub rival: Option<Place>,
    pub is_flat: bool,
}

pub(super) fn heading(azimuth: f64) -> Place {
    Place::new(azimuth.sin(), azimuth.cos())
}

pub(super) fn azimuth(d: Place) -> f64 {
    d.x.atan2(d.y)
}

/// A quarter turn clockwise.
fn right(d: Place) -> Place {
    Place::new(d.y, -d.x)
}

enum Curve {
    /// Through a place, along a unit vector.
    Line(Place, Place),
    Circle(Place, f64),
}

impl Locus {
    /// By how much it misses a place, and the slopes of that.
    fn miss(self, at: Place) -> (f64, Place) {
        let turn = |d: Place| right(d) / d.norm_squared();
        match self {
            Self::Ray(from, angle) => (wrap_signed(azimuth(at - from) - angle, TAU), turn(at - from)),
            Self::Circle(centre, radius) => {
                ((at - centre).norm() / radius - 1.0, (at - centre).normalize() / radius)
            }
            Self::Arc(a, b, angle) => {
                (wrap_signed(azimuth(b - at) - azimuth(a - at) - angle, TAU), turn(a - at) - turn(b - at))
            }
        }
    }

    fn curve(self) -> Curve {
        match self {
            Self::Ray(from, angle) => Curve::Line(from, heading(angle)),
            Self::Circle(centre, radius) => Curve::Circle(centre, radius),
            Self::Arc(a, b, angle) if angle.sin().abs() < 1e-5 => Curve::Line(a, (b - a).normalize()),
            Self::Arc(a, b, angle) => {
                let centre = (a + b + right(b - a) / angle.tan()) / 2.0;
                Curve::Circle(centre, (a - centre).norm())
            }
        }
    }

    fn ends(self) -> [Place; 2] {
        match self {
            Self::Ray(place, _) | Self::Circle(place, _) => [place; 2],
            Self::Arc(a, b, _) => [a, b],
        }
    }

    /// Curves that just miss each other meet where they come nearest.
    fn cut(self, other: Self) -> [Place; 2] {
        let both = |foot: Place, along: Place, square: f64| {
            [1.0, -1.0].map(|side| foot + along * (side * square.max(0.0).sqrt()))
        };
        match (self.curve(), other.curve()) {
            (Curve::Line(a, u), Curve::Line(b, v)) => [a + u * ((b - a).perp(&v) / u.perp(&v)); 2],
            (Curve::Line(a, u), Curve::Circle(centre, radius))
            | (Curve::Circle(centre, radius), Curve::Line(a, u)) => {
                let foot = a + u * (centre - a).dot(&u);
                both(foot, u, radius * radius - (foot - centre).norm_squared())
            }
            (Curve::Circle(a, r), Curve::Circle(b, s)) => {
                let (apart, u) = ((b - a).norm(), (b - a).normalize());
                let reach = (apart + (r - s) * (r + s) / apart) / 2.0;
                both(a + u * reach, right(u), (r - reach) * (r + reach))
            }
        }
    }
}

/// The sum of the misses, with a blunder counted as no more than that.
pub(super) fn misfit(loci: &[Locus], at: Place) -> f64 {
    loci.iter().map(|locus| locus.miss(at).0.abs().min(BLUNDER)).sum()
}

/// For the least squares of the distances from the loci that come near.
fn normal_equations(loci: &[Locus], at: Place) -> (Matrix2<f64>, Place) {
    let weight = |slope: Place| slope.norm_squared().recip();
    let near = loci.iter().map(|locus| locus.miss(at)).filter(|(miss, _)| miss.abs() < BLUNDER);
    near.fold(Default::default(), |(normal, side): (Matrix2<f64>, Place), (miss, slope)| {
        (normal + weight(slope) * slope * slope.transpose(), side + weight(slope) * miss * slope)
    })
}

/// The place that fits best, if the loci cross anywhere.
pub(super) fn fix(loci: &[Locus]) -> Option<Fix> {
    let cut = Vec::from_iter(loci.iter().step_by(loci.len().div_ceil(MAX_CUT).max(1)));
    let reaches = |at: Place| cut.iter().flat_map(|locus| locus.ends()).map(move |end| (end - at).norm());
    let nearest = |at: Place| reaches(at).fold(f64::INFINITY, f64::min);
    // Arcs also meet in the known points that they share.
    let is_new = |at: &Place| {
        at.iter().all(|x| x.is_finite()) && nearest(*at) > 1e-6 * reaches(*at).fold(0.0, f64::max)
    };
    let crossings =
        (0..cut.len()).flat_map(|i| (0..i).map(move |j| (i, j))).flat_map(|(i, j)| cut[i].cut(*cut[j]));
    let judged = Vec::from_iter(crossings.filter(is_new).map(|at| (at, misfit(loci, at))));
    let &(mut place, least) = judged.iter().min_by(|a, b| a.1.total_cmp(&b.1))?;
    let is_rival =
        |&&(at, misfit): &&(Place, f64)| misfit <= least + TIE && (at - place).norm() > 0.1 * nearest(place);
    let rival = judged.iter().filter(is_rival).min_by(|a, b| a.1.total_cmp(&b.1)).map(|found| found.0);

    let (normal, side) = normal_equations(loci, place);
    // For two loci, the determinant is the square of their crossing's sine.
    let is_flat = normal.determinant() < FLAT * FLAT;
    if let Some(inverse) = normal.try_inverse().filter(|_| !is_flat && rival.is_none()) {
        place -= inverse * side;
    }
    Some(Fix { place, rival: rival.filter(|_| least < BLUNDER), is_flat })
}
