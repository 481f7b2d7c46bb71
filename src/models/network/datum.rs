//! The datum defect of a free network, and the inner constraints that remove it.
//!
//! Observations such as distances and directions do not change when the network is shifted or rotated
//! as a whole, so the normal equations are singular. This module applies eight small transformations to
//! each connected component of a [`BatchNetwork`]. The combinations that change no equation are the
//! component's datum defect. The defect thus follows from the data, without a decision on the rank of a
//! large matrix. The solvers then impose inner constraints (the minimum-norm datum) on the coordinates
//! that the user chose as datum coordinates.

use indexmap::IndexMap;
use nalgebra::{DMatrix, DVector, SVector, Vector3};

use super::camera::Camera;
use super::geometry::position;
use super::{
    BatchNetwork, ConstraintShape, CoordinateStatus, EAST, NORTH, NetworkUnknown, OMEGA, ObservationType, UP,
};
use crate::base::disjoint_sets::DisjointSets;
use crate::base::sparse::Term;
use crate::model::Equations;

/// The number of elementary transformations of a network, which `DatumVector` lists.
const TRANSFORMATION_COUNT: usize = 8;

/// One number for each transformation: three shifts, a rotation about the vertical, two tilts, a
/// horizontal scale and a vertical scale.
type DatumVector = SVector<f64, TRANSFORMATION_COUNT>;

/// A sum counts as zero below this fraction of the summed magnitudes of its terms. The value leaves a
/// margin of about 10⁴ over the rounding of `f64`.
const CANCELLATION_TOLERANCE: f64 = 1e-12;
/// A vector counts as linearly dependent on others if orthogonalisation leaves less than this fraction
/// of its length. The value is near the square root of the rounding of `f64`.
const DEPENDENCE_TOLERANCE: f64 = 1e-7;
/// A quantity counts as independent of the datum if each free motion changes it by less than this
/// fraction of the summed magnitudes of the change's terms.
const INVARIANCE_TOLERANCE: f64 = 1e-6;

/// The null space G of a free network. The inner constraints require Gᵀ(x − x₀) = 0, where the sum runs
/// over the datum coordinates only.
#[derive(Debug, Default)]
pub(crate) struct FreeDatum {
    /// The columns of G. Each has a term for every unknown of its connected component, in ascending
    /// order. Restricted to the datum coordinates, the columns are orthonormal.
    pub motions: Vec<Vec<Term>>,
    /// For each unknown, its reference value x₀ if it is a datum coordinate.
    pub origins: Vec<Option<f64>>,
    /// One unknown for each motion. Holding these unknowns fixed gives a minimal datum.
    pub pins: Vec<usize>,
    /// The defect that remains because some component has too few datum coordinates.
    pub remaining_defect: usize,
    /// Whether several components, horizontal or vertical, each have a datum of their own.
    pub is_split: bool,
}

/// A set of unknowns that equations connect.
#[derive(Default)]
struct ConnectedComponent {
    unknowns: Vec<usize>,
    /// An orthonormal basis of the combinations of transformations that change some equation.
    observable: Vec<DatumVector>,
}

/// Orthogonalises `vector` against `basis` by two Gram-Schmidt passes, and appends the normalised
/// remainder unless it is negligible.
fn extend_basis(basis: &mut Vec<DatumVector>, mut vector: DatumVector) {
    let length = vector.norm();
    for known in basis.iter().chain(basis.iter()) {
        vector -= known * known.dot(&vector);
    }
    if vector.norm() > DEPENDENCE_TOLERANCE * length {
        basis.push(vector.normalize());
    }
}

/// Returns, for each unknown, the lowest unknown that equations connect it with.
fn component_roots(unknown_count: usize, equations: &Equations) -> Vec<usize> {
    let mut components = DisjointSets::new(unknown_count);
    for pair in (0..equations.len()).flat_map(|equation| equations.gradient(equation).windows(2)) {
        components.join(pair[0].0, pair[1].0);
    }
    (0..unknown_count).map(|unknown| components.root(unknown)).collect()
}

impl BatchNetwork<'_> {
    /// Finds the datum defect, and its inner constraints. `equations` must have been evaluated at
    /// `state`, and `used` marks those that take part in the solution.
    pub(crate) fn datum(&self, state: &[f64], equations: &Equations, used: &[bool]) -> FreeDatum {
        let unknown_count = self.unknowns.len();
        let mut components = IndexMap::<usize, ConnectedComponent>::new();
        let mut component_of = Vec::with_capacity(unknown_count);
        for (unknown, root) in component_roots(unknown_count, equations).into_iter().enumerate() {
            let entry = components.entry(root);
            component_of.push(entry.index());
            entry.or_default().unknowns.push(unknown);
        }
        let mut effects = vec![DatumVector::zeros(); unknown_count];
        for component in components.values() {
            self.write_effects(state, &component.unknowns, &mut effects);
        }

        for (equation, &is_used) in used.iter().enumerate() {
            let gradient = equations.gradient(equation);
            if !is_used || gradient.is_empty() || self.is_unanchored_shape(equation) {
                continue;
            }
            let observable = &mut components[component_of[gradient[0].0]].observable;
            let change: DatumVector = gradient.iter().map(|&(i, partial)| effects[i] * partial).sum();
            let magnitude: f64 = gradient.iter().map(|&(i, partial)| effects[i].amax() * partial.abs()).sum();
            let rounding = CANCELLATION_TOLERANCE * magnitude;
            if observable.len() < TRANSFORMATION_COUNT && change.amax() > rounding {
                let significant = change.map(|entry| entry * if entry.abs() > rounding { 1.0 } else { 0.0 });
                extend_basis(observable, significant);
            }
        }

        let mut datum = FreeDatum { origins: vec![None; unknown_count], ..FreeDatum::default() };
        let (mut horizontal_datums, mut vertical_datums) = (0, 0);
        for ConnectedComponent { unknowns, observable: mut basis } in components.into_values() {
            // Completing the basis appends the combinations that change no equation.
            let rank = basis.len();
            for k in 0..TRANSFORMATION_COUNT {
                extend_basis(&mut basis, DatumVector::ith(k, 1.0));
            }
            let motions = DMatrix::from_fn(unknowns.len(), TRANSFORMATION_COUNT - rank, |i, k| {
                effects[unknowns[i]].dot(&basis[rank + k])
            });
            if self.add_inner_constraints(&unknowns, &motions, &mut datum) {
                match self.unknowns[unknowns[0]] {
                    NetworkUnknown::Coordinate { axis: UP, .. } => vertical_datums += 1,
                    _ => horizontal_datums += 1,
                }
            }
        }
        FreeDatum { is_split: horizontal_datums > 1 || vertical_datums > 1, ..datum }
    }

    /// Returns whether an equation is an offset from a line in space or a plane, with no fixed
    /// coordinate. A transformation changes such an equation only in proportion to its misclosure, so
    /// it must not count towards the datum.
    fn is_unanchored_shape(&self, equation: usize) -> bool {
        let observation = self.observation(equation);
        let ObservationType::Offset(offset) = observation.kind else { return false };
        offset.shape() != ConstraintShape::LineInPlan
            && observation.coordinates().all(|(point, axis)| self.model.variables[point][axis].is_some())
    }

    /// Writes into `effects` how much each transformation changes each of `unknowns`, which form one
    /// component. Lever arms are divided by the component's size, so that all effects are of order one.
    fn write_effects(&self, state: &[f64], unknowns: &[usize], effects: &mut [DatumVector]) {
        let position_of = |&i: &usize| match self.unknowns[i] {
            NetworkUnknown::Coordinate { point, .. } => Some(position(self.model.pose(state, point))),
            NetworkUnknown::Orientation { .. } => None,
        };
        let positions = || unknowns.iter().filter_map(position_of);
        let centre = positions().sum::<Vector3<f64>>() / positions().count().max(1) as f64;
        let size = positions().map(|at| (at - centre).amax()).fold(1.0, f64::max);
        // All directions of a survey count in the same sense, so the first one gives the sign.
        let find_direction_sign = || {
            let first = self.observations().find(|it| it.kind == ObservationType::Direction);
            first.map_or(1.0, |direction| direction.sign())
        };
        let mut direction_sign = None;
        for i in unknowns {
            let d = position_of(i).map_or(Vector3::zeros(), |at| (at - centre) / size);
            effects[*i] = DatumVector::from(match self.unknowns[*i] {
                NetworkUnknown::Coordinate { axis: EAST, .. } => [1.0, 0.0, 0.0, d.y, d.z, 0.0, d.x, 0.0],
                NetworkUnknown::Coordinate { axis: NORTH, .. } => [0.0, 1.0, 0.0, -d.x, 0.0, d.z, d.y, 0.0],
                NetworkUnknown::Coordinate { axis: UP, .. } => [0.0, 0.0, 1.0, 0.0, -d.x, -d.y, 0.0, d.z],
                NetworkUnknown::Coordinate { point, axis } => {
                    // The rotation is about −z, and the tilts are about y and −x.
                    let camera = Camera::new(self.model.pose(state, point), self.survey.unit);
                    let inverse = camera.attitude_jacobian.try_inverse().unwrap_or_default();
                    let by_rotation = inverse.row(axis - OMEGA) / size;
                    [0.0, 0.0, 0.0, -by_rotation[2], by_rotation[1], -by_rotation[0], 0.0, 0.0]
                }
                NetworkUnknown::Orientation { .. } => {
                    let sign = *direction_sign.get_or_insert_with(find_direction_sign);
                    [0.0, 0.0, 0.0, sign / (size * self.survey.unit.radians()), 0.0, 0.0, 0.0, 0.0]
                }
            });
        }
    }

    /// Adds the free `motions` of one component to `datum`, if the component has a defect and its datum
    /// coordinates remove all of it. Returns whether it did. `motions` has a row for each of `unknowns`.
    ///
    /// Datum coordinates without a given value are used only if those with one do not suffice.
    fn add_inner_constraints(
        &self,
        unknowns: &[usize],
        motions: &DMatrix<f64>,
        datum: &mut FreeDatum,
    ) -> bool {
        let position_rows = |is_wanted: &dyn Fn(usize, usize) -> bool| -> Vec<usize> {
            let is_selected = |&row: &usize| match self.unknowns[unknowns[row]] {
                NetworkUnknown::Coordinate { point, axis } => axis < OMEGA && is_wanted(point, axis),
                NetworkUnknown::Orientation { .. } => false,
            };
            (0..unknowns.len()).filter(is_selected).collect()
        };
        let defect = orthonormalize(motions, &position_rows(&|_, _| true)).len();
        if defect == 0 {
            return false;
        }
        let points = &self.survey.points;
        let is_datum = |point: usize, axis: usize| points[point].status[axis] == CoordinateStatus::Datum;
        let is_given_datum = |point, axis| is_datum(point, axis) && points[point].given[axis].is_some();
        for rows in [position_rows(&is_given_datum), position_rows(&is_datum)] {
            let basis = orthonormalize(motions, &rows);
            if basis.len() != defect {
                continue;
            }
            for motion in &basis {
                datum.motions.push(unknowns.iter().copied().zip(motion.iter().copied()).collect());
            }
            datum.pins.extend(pivot_rows(basis, &rows).into_iter().map(|row| unknowns[row]));
            for i in rows.iter().map(|&row| unknowns[row]) {
                if let NetworkUnknown::Coordinate { point, axis } = self.unknowns[i] {
                    datum.origins[i] =
                        Some(points[point].given[axis].unwrap_or(self.model.start[point][axis]));
                }
            }
            return true;
        }
        datum.remaining_defect += defect;
        false
    }
}

/// Returns combinations of the columns of `motions` that are orthonormal when restricted to `rows`.
/// The method is Gram-Schmidt with column pivoting; dependent columns are dropped.
fn orthonormalize(motions: &DMatrix<f64>, rows: &[usize]) -> Vec<DVector<f64>> {
    let inner = |a: &DVector<f64>, b: &DVector<f64>| rows.iter().map(|&i| a[i] * b[i]).sum::<f64>();
    let mut remaining = Vec::from_iter(motions.column_iter().map(|motion| motion.into_owned()));
    let mut basis = Vec::new();
    loop {
        let squared_length = |k: usize| inner(&remaining[k], &remaining[k]);
        let longest = (0..remaining.len()).max_by(|&a, &b| squared_length(a).total_cmp(&squared_length(b)));
        let Some(longest) = longest else { return basis };
        let motion = remaining.swap_remove(longest);
        let length = inner(&motion, &motion).sqrt();
        if length > DEPENDENCE_TOLERANCE {
            let motion = motion / length;
            for other in &mut remaining {
                *other -= inner(other, &motion) * &motion;
            }
            basis.push(motion);
        }
    }
}

/// Chooses one of `rows` for each vector of `basis`, such that holding those rows at zero leaves no
/// combination of the vectors free. The method is Gaussian elimination with partial pivoting.
fn pivot_rows(mut basis: Vec<DVector<f64>>, rows: &[usize]) -> Vec<usize> {
    let mut pivots = Vec::new();
    while let Some(motion) = basis.pop() {
        let largest = rows.iter().copied().max_by(|&a, &b| motion[a].abs().total_cmp(&motion[b].abs()));
        let pivot = largest.unwrap_or(0);
        for other in &mut basis {
            *other -= other[pivot] / motion[pivot] * &motion;
        }
        pivots.push(pivot);
    }
    pivots
}

/// Returns the entry of a sparse, sorted `motion` for one unknown.
fn entry_of(motion: &[Term], unknown: usize) -> f64 {
    motion.binary_search_by_key(&unknown, |term| term.0).map_or(0.0, |k| motion[k].1)
}

impl FreeDatum {
    /// Returns the inner constraint of one of the motions: its terms for the datum coordinates.
    pub(crate) fn constraint<'a>(&'a self, motion: &'a [Term]) -> impl Iterator<Item = Term> + 'a {
        motion.iter().copied().filter(|term| self.origins[term.0].is_some())
    }

    /// Adds free motions to `step` so that `state` + `step` satisfies the inner constraints. This is
    /// the S-transformation.
    pub(crate) fn project(&self, state: &[f64], step: &mut [f64]) {
        for motion in &self.motions {
            let moved = |(i, g): Term| g * (state[i] - self.origins[i].unwrap_or(0.0) + step[i]);
            let misclosure: f64 = self.constraint(motion).map(moved).sum();
            for &(i, g) in motion {
                step[i] -= misclosure * g;
            }
        }
    }

    /// Adds free motions to `change` so that a state that satisfies the inner constraints still does
    /// after the change.
    pub(crate) fn project_change(&self, change: &mut [f64]) {
        self.project(&Vec::from_iter(self.origins.iter().map(|origin| origin.unwrap_or(0.0))), change);
    }

    /// Returns whether a free motion changes the quantity with this gradient. Observing such a quantity
    /// would reduce the defect.
    pub(crate) fn is_seen_by(&self, gradient: &[Term]) -> bool {
        self.motions.iter().any(|motion| {
            let terms = gradient.iter().map(|&(i, partial)| partial * entry_of(motion, i));
            terms.clone().sum::<f64>().abs() > INVARIANCE_TOLERANCE * terms.map(f64::abs).sum::<f64>()
        })
    }

    /// Returns `direction` minus the combination of free motions that best cancels it, by least squares,
    /// on the unknowns that `gradient` names. The result is `None` if there are no such motions or unknowns.
    pub(crate) fn cancel_on(&self, gradient: &[Term], direction: &[f64]) -> Option<Vec<f64>> {
        let design = DMatrix::from_fn(gradient.len(), self.motions.len(), |i, k| {
            entry_of(&self.motions[k], gradient[i].0)
        });
        if design.is_empty() {
            return None;
        }
        let target = DVector::from_fn(gradient.len(), |i, _| direction[gradient[i].0]);
        let factors = design.try_svd(true, true, f64::EPSILON, 1000)?.solve(&target, 1e-14).ok()?;
        let mut remainder = direction.to_vec();
        for (motion, factor) in self.motions.iter().zip(&factors) {
            for &(i, g) in motion {
                remainder[i] -= factor * g;
            }
        }
        Some(remainder)
    }
}
