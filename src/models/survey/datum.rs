//! The ways in which a network can move as a whole, and the inner constraints that hold it.
//!
//! Each connected part is tried with shifts, turns and scales. The combinations that no equation sees
//! are its defect, so that follows from the data, and takes no decision on the rank of a large matrix.

use indexmap::IndexMap;
use nalgebra::{DMatrix, DVector, SVector, Vector3};

use super::camera::Camera;
use super::geometry::position;
use super::{Net, OMEGA, Shape, Status, Type, UP, Unknown};
use crate::base::sparse::Term;
use crate::model::Equations;

/// Three shifts, a turn about the vertical, two tilts, and a scale in plan and one in height.
type Similarity = SVector<f64, 8>;

/// A sum below this share of its terms is rounding.
const CANCELLED: f64 = 1e-12;
/// What is left of a vector, against its length, when others span it.
const SPANNED: f64 = 1e-7;

/// The free motions G. Inner constraints ask that Gᵀ(x − x₀) = 0 over the coordinates that carry the datum.
#[derive(Debug, Default)]
pub(crate) struct Datum {
    /// Each over all unknowns of its part. Over the carriers alone they are orthonormal.
    pub motions: Vec<Vec<Term>>,
    /// x₀ for each unknown that is a carrier.
    pub origins: Vec<Option<f64>>,
    /// As many unknowns as there are motions. Holding them is a minimal datum.
    pub pins: Vec<usize>,
    /// The number of motions that no carriers hold.
    pub unheld: usize,
    /// Whether several parts, in plan or in height, each have a datum of their own.
    pub is_split: bool,
}

/// Adds what `basis` does not span of `vector` to it, with unit length. Returns whether there was any.
fn extend(basis: &mut Vec<Similarity>, mut vector: Similarity) -> bool {
    let length = vector.norm();
    basis.iter().chain(basis.iter()).for_each(|known| vector -= known * known.dot(&vector));
    let is_new = vector.norm() > SPANNED * length;
    basis.extend(is_new.then(|| vector.normalize()));
    is_new
}

/// For each unknown, the first of those that equations connect it with.
fn parts(unknowns: usize, equations: &Equations) -> Vec<usize> {
    let mut firsts = Vec::from_iter(0..unknowns);
    let root = |firsts: &mut [usize], mut i: usize| {
        while firsts[i] != i {
            (firsts[i], i) = (firsts[firsts[i]], firsts[i]);
        }
        i
    };
    for pair in equations.iter().flat_map(|(_, gradient)| gradient.windows(2)) {
        let (a, b) = (root(&mut firsts, pair[0].0), root(&mut firsts, pair[1].0));
        firsts[a.max(b)] = a.min(b);
    }
    (0..unknowns).map(|i| root(&mut firsts, i)).collect()
}

impl Net<'_> {
    /// The equations must be those at `state`.
    pub(crate) fn datum(&self, state: &[f64], equations: &Equations, used: &[bool]) -> Datum {
        let firsts = parts(self.unknowns.len(), equations);
        // For each part: its unknowns, and the similarities that its equations see.
        let mut parts = IndexMap::<usize, (Vec<usize>, Vec<Similarity>)>::new();
        let numbers = Vec::from_iter(firsts.iter().enumerate().map(|(i, &first)| {
            let part = parts.entry(first);
            (part.index(), part.or_default().0.push(i)).0
        }));
        let mut effects = vec![Similarity::zeros(); firsts.len()];
        parts.values().for_each(|(unknowns, _)| self.write_effects(state, unknowns, &mut effects));
        for i in
            (0..equations.len()).filter(|&i| used[i] && !equations.get(i).1.is_empty() && !self.is_afloat(i))
        {
            let gradient = equations.get(i).1;
            let seen = &mut parts[numbers[gradient[0].0]].1;
            let sum: Similarity = gradient.iter().map(|&(i, slope)| effects[i] * slope).sum();
            let size: f64 = gradient.iter().map(|&(i, slope)| effects[i].amax() * slope.abs()).sum();
            if seen.len() < sum.len() && sum.amax() > CANCELLED * size {
                extend(seen, sum.map(|entry| entry * f64::from(entry.abs() > CANCELLED * size)));
            }
        }

        let (mut datum, mut held) = (Datum { origins: vec![None; firsts.len()], ..Datum::default() }, [0, 0]);
        for (unknowns, mut basis) in parts.into_values() {
            let seen = basis.len();
            (0..8).for_each(|k| _ = extend(&mut basis, Similarity::ith(k, 1.0)));
            let motions =
                DMatrix::from_fn(unknowns.len(), 8 - seen, |i, k| effects[unknowns[i]].dot(&basis[seen + k]));
            if self.hold(&unknowns, &motions, &mut datum) {
                held[usize::from(matches!(self.unknowns[unknowns[0]], Unknown::Coordinate(_, UP)))] += 1;
            }
        }
        Datum { is_split: held.iter().any(|&parts| parts > 1), ..datum }
    }

    /// Whether the equation is of a shape in space with no fixed point. Only its misclosure would see a similarity.
    fn is_afloat(&self, equation: usize) -> bool {
        let sight = self.sight(equation);
        matches!(sight.of, Type::Offset(offset) if offset.shape() != Shape::LineInPlan)
            && sight.coordinates().all(|(point, axis)| self.coordinates[point][axis].is_some())
    }

    /// What each similarity does to each unknown of one part. Levers count in the part's size.
    fn write_effects(&self, state: &[f64], unknowns: &[usize], effects: &mut [Similarity]) {
        let place = |&i: &usize| match self.unknowns[i] {
            Unknown::Coordinate(point, _) => Some(position(self.place(state, point))),
            Unknown::Orientation(_) => None,
        };
        let places = || unknowns.iter().filter_map(place);
        let centre = places().sum::<Vector3<f64>>() / places().count().max(1) as f64;
        let size = places().map(|place| (place - centre).amax()).fold(1.0, f64::max);
        let first_direction = || self.each_sight().find(|sight| sight.of == Type::Direction);
        let mut turn = None;
        for i in unknowns {
            let d = place(i).map_or(Vector3::zeros(), |place| (place - centre) / size);
            effects[*i] = Similarity::from(match self.unknowns[*i] {
                Unknown::Coordinate(_, 0) => [1.0, 0.0, 0.0, d.y, d.z, 0.0, d.x, 0.0],
                Unknown::Coordinate(_, 1) => [0.0, 1.0, 0.0, -d.x, 0.0, d.z, d.y, 0.0],
                Unknown::Coordinate(_, UP) => [0.0, 0.0, 1.0, 0.0, -d.x, -d.y, 0.0, d.z],
                Unknown::Coordinate(point, angle) => {
                    // The turn is about −z, and the tilts are about y and −x.
                    let hinges = Camera::new(self.place(state, point), self.survey.unit).hinges;
                    let by = hinges.try_inverse().unwrap_or_default().row(angle - OMEGA) / size;
                    [0.0, 0.0, 0.0, -by[2], by[1], -by[0], 0.0, 0.0]
                }
                Unknown::Orientation(_) => {
                    let sign =
                        *turn.get_or_insert_with(|| first_direction().map_or(1.0, |sight| sight.sign()));
                    [0.0, 0.0, 0.0, sign / (size * self.survey.unit.radians()), 0.0, 0.0, 0.0, 0.0]
                }
            });
        }
    }

    /// Adds one part's motions to the datum, if its carriers hold them all. Points whose coordinates
    /// had to be computed carry it only where the given ones do not suffice.
    fn hold(&self, unknowns: &[usize], motions: &DMatrix<f64>, datum: &mut Datum) -> bool {
        let rows = |is_wanted: &dyn Fn(usize, usize) -> bool| -> Vec<usize> {
            let is_in = |&row: &usize| matches!(self.unknowns[unknowns[row]], Unknown::Coordinate(p, axis @ ..OMEGA) if is_wanted(p, axis));
            (0..unknowns.len()).filter(is_in).collect()
        };
        let points = &self.survey.points;
        let defect = orthonormal(motions, &rows(&|_, _| true)).0.len();
        let is_marked = |point: usize, axis: usize| points[point].status[axis] == Status::Datum;
        let choices = [
            rows(&|point, axis| is_marked(point, axis) && points[point].given[axis].is_some()),
            rows(&is_marked),
        ];
        let mut tries = choices.iter().map(|carriers| (orthonormal(motions, carriers), carriers));
        let Some(((held, pins), carriers)) = tries.find(|((held, _), _)| defect > 0 && held.len() == defect)
        else {
            datum.unheld += defect;
            return false;
        };
        datum
            .motions
            .extend(held.iter().map(|motion| unknowns.iter().copied().zip(motion.iter().copied()).collect()));
        datum.pins.extend(pins.iter().map(|&row| unknowns[row]));
        for i in carriers.iter().map(|&row| unknowns[row]) {
            if let Unknown::Coordinate(point, axis) = self.unknowns[i] {
                datum.origins[i] = Some(points[point].given[axis].unwrap_or(self.start[point][axis]));
            }
        }
        true
    }
}

/// Combinations of the columns that are orthonormal over some `rows`, and for each the row that holds it best.
fn orthonormal(motions: &DMatrix<f64>, rows: &[usize]) -> (Vec<DVector<f64>>, Vec<usize>) {
    let inner = |a: &DVector<f64>, b: &DVector<f64>| rows.iter().map(|&i| a[i] * b[i]).sum::<f64>();
    let (mut left, mut found) =
        (Vec::from_iter(motions.column_iter().map(|motion| motion.into_owned())), Vec::new());
    while let Some(longest) =
        (0..left.len()).max_by(|&a, &b| inner(&left[a], &left[a]).total_cmp(&inner(&left[b], &left[b])))
    {
        let motion = left.swap_remove(longest);
        let length = inner(&motion, &motion).sqrt();
        if length > SPANNED {
            let motion = motion / length;
            left.iter_mut().for_each(|other| *other -= inner(other, &motion) * &motion);
            found.push(motion);
        }
    }
    let (mut rest, mut pins) = (found.clone(), Vec::new());
    while let Some(motion) = rest.pop() {
        let pin =
            rows.iter().copied().max_by(|&a, &b| motion[a].abs().total_cmp(&motion[b].abs())).unwrap_or(0);
        rest.iter_mut().for_each(|other| *other -= other[pin] / motion[pin] * &motion);
        pins.push(pin);
    }
    (found, pins)
}

fn at(motion: &[Term], unknown: usize) -> f64 {
    motion.binary_search_by_key(&unknown, |term| term.0).map_or(0.0, |k| motion[k].1)
}

impl Datum {
    /// A motion over the carriers alone: one inner constraint.
    pub(crate) fn constraint<'a>(&'a self, motion: &'a [Term]) -> impl Iterator<Item = Term> + 'a {
        motion.iter().copied().filter(|term| self.origins[term.0].is_some())
    }

    /// Adds the motion after which `state` + `step` meets the inner constraints.
    pub(crate) fn project(&self, state: &[f64], step: &mut [f64]) {
        for motion in &self.motions {
            let moved = |(i, g): Term| g * (state[i] - self.origins[i].unwrap_or(0.0) + step[i]);
            let excess: f64 = self.constraint(motion).map(moved).sum();
            motion.iter().for_each(|&(i, g)| step[i] -= excess * g);
        }
    }

    /// The same for a change of a state that meets them.
    pub(crate) fn project_change(&self, change: &mut [f64]) {
        self.project(&Vec::from_iter(self.origins.iter().map(|origin| origin.unwrap_or(0.0))), change);
    }

    /// Whether one of the motions changes what has this gradient.
    pub(crate) fn is_seen_by(&self, gradient: &[Term]) -> bool {
        self.motions.iter().any(|motion| {
            let terms = gradient.iter().map(|&(i, slope)| slope * at(motion, i));
            terms.clone().sum::<f64>().abs() > 1e-6 * terms.map(f64::abs).sum::<f64>()
        })
    }

    /// Takes as much of the motions off `direction` as brings the unknowns of `gradient` to rest.
    pub(crate) fn rest(&self, gradient: &[Term], direction: &[f64]) -> Option<Vec<f64>> {
        let design =
            DMatrix::from_fn(gradient.len(), self.motions.len(), |i, k| at(&self.motions[k], gradient[i].0));
        let side = DVector::from_fn(gradient.len(), |i, _| direction[gradient[i].0]);
        let shares = (!design.is_empty())
            .then(|| design.try_svd(true, true, f64::EPSILON, 1000))??
            .solve(&side, 1e-14)
            .ok()?;
        let mut left = direction.to_vec();
        self.motions
            .iter()
            .zip(&shares)
            .for_each(|(motion, share)| motion.iter().for_each(|&(i, g)| left[i] -= share * g));
        Some(left)
    }
}
