//! Points on one line or in one plane.
//!
//! Two or three of them are the bases, and each other one has an offset h from their line or plane that is
//! held at zero. The slopes are those of h · L₀/L, for the first base line L: a shape then says nothing of the
//! scale, even while it is not met.

use nalgebra::{Vector3, convert};

use super::sight::is_spelt;
use super::{Real, Sight, Type};
use crate::base::unit::AngleUnit;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Shape {
    LineInPlan,
    Line,
    Plane,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Offset {
    InPlan,
    /// From a line in space: level, and square to that. For a steep line, east stands in for the vertical.
    Across,
    Above,
    FromPlane,
}

impl Shape {
    pub(crate) const ALL: [Self; 3] = [Self::LineInPlan, Self::Line, Self::Plane];

    pub(crate) fn name(self) -> &'static str {
        ["collinear", "collinear_3d", "coplanar"][self as usize]
    }

    pub(crate) fn named(name: &str) -> Option<Self> {
        Self::ALL.into_iter().find(|known| is_spelt(known.name(), name))
    }

    pub(crate) fn bases(self) -> usize {
        if self == Self::Plane { 3 } else { 2 }
    }

    fn offsets(self) -> &'static [Offset] {
        match self {
            Self::LineInPlan => &[Offset::InPlan],
            Self::Line => &[Offset::Across, Offset::Above],
            Self::Plane => &[Offset::FromPlane],
        }
    }

    /// Its constraints on more `points` than it has bases. The bases are those that lie farthest apart, if
    /// all have a `place`, and otherwise the first, the last and the second. `None` if they span no such shape.
    pub(crate) fn sights(
        self,
        points: &[usize],
        place: impl Fn(usize) -> Option<Vector3<f64>>,
    ) -> Option<Vec<Sight>> {
        let mut bases = [points[0], points[points.len() - 1], points[1]];
        let flat = |place: Vector3<f64>| if self == Self::LineInPlan { place.xy().push(0.0) } else { place };
        if let Some(places) = points.iter().map(|&point| place(point).map(flat)).collect::<Option<Vec<_>>>() {
            let farthest = |by: &dyn Fn(Vector3<f64>) -> f64| {
                (0..places.len()).max_by(|&a, &b| by(places[a]).total_cmp(&by(places[b]))).unwrap_or(0)
            };
            let one = farthest(&|place| (place - places[0]).norm());
            let other = farthest(&|place| (place - places[one]).norm());
            let line = places[other] - places[one];
            let area = |place: Vector3<f64>| (place - places[one]).cross(&line).norm();
            let third = farthest(&area);
            if line.norm() == 0.0
                || (self == Self::Plane && area(places[third]) <= 1e-6 * line.norm_squared())
            {
                return None;
            }
            bases = [one.min(other), one.max(other), third].map(|k| points[k]);
        }
        let bases = &bases[..self.bases()];
        let sights = points.iter().filter(|point| !bases.contains(point)).flat_map(|&point| {
            self.offsets()
                .iter()
                .map(move |&offset| Sight::new(Type::Offset(offset), &[&[point], bases].concat(), 0.0))
        });
        Some(sights.collect())
    }
}

impl Offset {
    pub(crate) fn shape(self) -> Shape {
        match self {
            Self::InPlan => Shape::LineInPlan,
            Self::Across | Self::Above => Shape::Line,
            Self::FromPlane => Shape::Plane,
        }
    }

    /// From the first base to the second.
    pub(crate) fn span<T: Real>(self, [_, first, second, _]: [Vector3<T>; 4]) -> Vector3<T> {
        if self == Self::InPlan { (second - first).xy().push(T::zero()) } else { second - first }
    }

    /// h = n·p for the unit normal n of d × e, and the slopes to the point and its bases.
    pub(super) fn compute<T: Real>(self, places: [Vector3<T>; 4]) -> (T, [Vector3<T>; 4]) {
        let ([point, first, _, third], d) = (places, self.span(places));
        let p = if self == Self::InPlan { (point - first).xy().push(T::zero()) } else { point - first };
        let vertical = if d.z.abs() > d.norm() * convert(0.9) { Vector3::x() } else { Vector3::z() };
        let e = match self {
            Self::InPlan | Self::Across => vertical,
            Self::Above => vertical.cross(&d),
            Self::FromPlane => third - first,
        };
        let (normal, area) = (d.cross(&e).normalize(), d.cross(&e).norm());
        let offset = normal.dot(&p);
        let by_normal = (p - normal * offset) / area;
        let (mut by_d, by_e) = (e.cross(&by_normal) - d * (offset / d.norm_squared()), by_normal.cross(&d));
        let mut by_third = Vector3::zeros();
        match self {
            Self::InPlan | Self::Across => {}
            Self::Above => by_d += by_e.cross(&vertical),
            Self::FromPlane => by_third = by_e,
        }
        (offset, [normal, -normal - by_d - by_third, by_d, by_third])
    }
}

impl Sight {
    /// That of two offsets of one stochastic shape, whose points each lie off it by its sd, independently.
    /// So it does not matter which of them are the bases.
    pub(crate) fn covariance_in_shape<T: Real>(
        &self,
        other: &Self,
        unit: AngleUnit,
        place: impl Fn(usize) -> [T; 6],
    ) -> Option<T> {
        let sd = self.sd.filter(|_| self.of.is_offset() && other.of.is_offset() && self.set == other.set)?;
        let (ours, theirs) = (self.compute(unit, &place).1, other.compute(unit, &place).1);
        let shared = (0..self.of.points()).filter(|&end| self.points[end] == other.points[end]);
        Some(shared.fold(T::zero(), |sum, end| sum + ours[end].dot(&theirs[end])) * convert(sd * sd))
    }
}
