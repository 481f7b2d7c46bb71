//! Collinearity and coplanarity constraints: points on one line or in one plane.
//!
//! Two or three of the points are chosen as base points, which define the line or plane. Every other
//! point has an offset h from it, and each offset becomes a constraint with the value zero.
//!
//! The partial derivatives are those of h · L₀/L, where L is the distance between the first two base
//! points and L₀ is its start value. The constraint therefore carries no information about the scale
//! of the network, even while it is not yet satisfied.

use nalgebra::{Vector3, convert};

use super::observation::matches_name;
use super::{ObservationType, Real, SurveyObservation};
use crate::base::unit::AngleUnit;

/// Points define no plane if all lie within this fraction of their extent from one line.
const MIN_PLANE_WIDTH_RATIO: f64 = 1e-6;
/// A line counts as steep if the sine of its inclination exceeds this (about 64°).
const STEEP_LINE_SINE: f64 = 0.9;

/// The figure on which a group of points is constrained to lie.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum ConstraintShape {
    /// A line in the horizontal plane; heights are ignored.
    LineInPlan,
    /// A line in space.
    Line,
    Plane,
}

/// One component of a point's offset from a [`ConstraintShape`].
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum ShapeOffset {
    /// The offset from a line in the horizontal plane.
    Horizontal,
    /// The offset from a line in space, perpendicular to both the line and the vertical. For a steep
    /// line, east replaces the vertical.
    Across,
    /// The offset from a line in space, perpendicular to both the line and [`Across`](Self::Across).
    Above,
    /// The offset along the normal of a plane.
    FromPlane,
}

impl ConstraintShape {
    pub(crate) const ALL: [Self; 3] = [Self::LineInPlan, Self::Line, Self::Plane];

    /// Returns the `type` that selects this shape in a model file's `constraints`.
    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::LineInPlan => "collinear",
            Self::Line => "collinear_3d",
            Self::Plane => "coplanar",
        }
    }

    /// Parses the name of a shape.
    pub(crate) fn named(name: &str) -> Option<Self> {
        Self::ALL.into_iter().find(|known| matches_name(known.name(), name))
    }

    /// Returns the number of points that define the shape.
    pub(crate) fn base_point_count(self) -> usize {
        if self == Self::Plane { 3 } else { 2 }
    }

    fn offsets(self) -> &'static [ShapeOffset] {
        match self {
            Self::LineInPlan => &[ShapeOffset::Horizontal],
            Self::Line => &[ShapeOffset::Across, ShapeOffset::Above],
            Self::Plane => &[ShapeOffset::FromPlane],
        }
    }

    /// Returns the constraints that hold `points` on this shape, or `None` if their positions define no
    /// such shape. There must be more points than base points.
    ///
    /// If every point has a `position`, the base points are those that lie farthest apart. Otherwise
    /// they are the first, the last and the second point.
    pub(crate) fn constraints(
        self,
        points: &[usize],
        position: impl Fn(usize) -> Option<Vector3<f64>>,
    ) -> Option<Vec<SurveyObservation>> {
        let project = |at: Vector3<f64>| if self == Self::LineInPlan { at.xy().push(0.0) } else { at };
        let positions: Option<Vec<_>> = points.iter().map(|&point| position(point).map(project)).collect();
        let bases = match positions {
            Some(positions) => self.widest_base(&positions)?,
            None => [0, points.len() - 1, 1],
        };
        let bases = &bases.map(|k| points[k])[..self.base_point_count()];
        let mut constraints = Vec::new();
        for &point in points.iter().filter(|point| !bases.contains(point)) {
            let involved = [&[point], bases].concat();
            for &offset in self.offsets() {
                constraints.push(SurveyObservation::new(ObservationType::Offset(offset), &involved, 0.0));
            }
        }
        Some(constraints)
    }

    /// Returns the indices of two positions that are far apart, and of the one farthest from their
    /// line. The result is `None` if the positions are too degenerate to define this shape.
    fn widest_base(self, positions: &[Vector3<f64>]) -> Option<[usize; 3]> {
        let farthest = |measure: &dyn Fn(Vector3<f64>) -> f64| {
            let compare = |&a: &usize, &b: &usize| measure(positions[a]).total_cmp(&measure(positions[b]));
            (0..positions.len()).max_by(compare).unwrap_or(0)
        };
        let first = farthest(&|at| (at - positions[0]).norm());
        let second = farthest(&|at| (at - positions[first]).norm());
        let line = positions[second] - positions[first];
        let area = |at: Vector3<f64>| (at - positions[first]).cross(&line).norm();
        let third = farthest(&area);
        let is_collinear = area(positions[third]) <= MIN_PLANE_WIDTH_RATIO * line.norm_squared();
        if line.norm() == 0.0 || (self == Self::Plane && is_collinear) {
            return None;
        }
        Some([first.min(second), first.max(second), third])
    }
}

impl ShapeOffset {
    pub(crate) fn shape(self) -> ConstraintShape {
        match self {
            Self::Horizontal => ConstraintShape::LineInPlan,
            Self::Across | Self::Above => ConstraintShape::Line,
            Self::FromPlane => ConstraintShape::Plane,
        }
    }

    /// Returns the vector from the first base point to the second. The argument holds the positions of
    /// the constrained point and of the base points.
    pub(crate) fn base_line<T: Real>(self, [_, first, second, _]: [Vector3<T>; 4]) -> Vector3<T> {
        if self == Self::Horizontal { (second - first).xy().push(T::zero()) } else { second - first }
    }

    /// Computes the offset, and its partial derivatives with respect to each of `positions`: the
    /// constrained point and the base points.
    ///
    /// The offset is h = n·p. Here p runs from the first base point to the constrained point, and n is
    /// the unit vector along d × e, for the base line d and a second direction e.
    pub(super) fn compute<T: Real>(self, positions: [Vector3<T>; 4]) -> (T, [Vector3<T>; 4]) {
        let [point, first, _, third] = positions;
        let d = self.base_line(positions);
        let p = if self == Self::Horizontal { (point - first).xy().push(T::zero()) } else { point - first };
        let is_steep = d.z.abs() > d.norm() * convert(STEEP_LINE_SINE);
        let vertical = if is_steep { Vector3::x() } else { Vector3::z() };
        let e = match self {
            Self::Horizontal | Self::Across => vertical,
            Self::Above => vertical.cross(&d),
            Self::FromPlane => third - first,
        };
        let normal = d.cross(&e).normalize();
        let offset = normal.dot(&p);

        let by_cross_product = (p - normal * offset) / d.cross(&e).norm();
        // The second term is the derivative of the scale factor L₀/L.
        let mut by_d = e.cross(&by_cross_product) - d * (offset / d.norm_squared());
        let by_e = by_cross_product.cross(&d);
        let mut by_third = Vector3::zeros();
        match self {
            Self::Horizontal | Self::Across => {}
            Self::Above => by_d += by_e.cross(&vertical),
            Self::FromPlane => by_third = by_e,
        }
        (offset, [normal, -normal - by_d - by_third, by_d, by_third])
    }
}

impl SurveyObservation {
    /// Computes the covariance of two offsets that belong to one shape with a standard deviation. The
    /// result is `None` for any other pair.
    ///
    /// Every point of the shape, base points included, is taken to deviate from it independently with
    /// that standard deviation. The adjustment is therefore independent of the choice of base points.
    pub(crate) fn covariance_in_shape<T: Real>(
        &self,
        other: &Self,
        unit: AngleUnit,
        pose: impl Fn(usize) -> [T; 6],
    ) -> Option<T> {
        let is_same_shape = self.kind.is_offset() && other.kind.is_offset() && self.set == other.set;
        let sd = self.sd.filter(|_| is_same_shape)?;
        let (_, own_partials) = self.compute(unit, &pose);
        let (_, other_partials) = other.compute(unit, &pose);
        let shared = (0..self.kind.point_count()).filter(|&end| self.points[end] == other.points[end]);
        let cofactor = shared.fold(T::zero(), |sum, end| sum + own_partials[end].dot(&other_partials[end]));
        Some(cofactor * convert(sd * sd))
    }
}
