//! The sights that are in use, with their unknowns numbered: one problem for all rounds at once.

use super::geometry::position;
use super::{Pose, Sight, Status, Survey, Type, middle_angle};
use crate::model::Equations;

#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) enum Unknown {
    /// Of a point, along an axis.
    Coordinate(usize, usize),
    /// Of a set.
    Orientation(usize),
}

pub(crate) struct Net<'a> {
    pub survey: &'a Survey,
    /// Each point's given or approximate coordinates.
    pub start: &'a [Pose],
    /// For each equation, its place among all the survey's sights.
    pub sights: Vec<usize>,
    /// The sd of each; `None` for a fixed constraint.
    sds: Vec<Option<f64>>,
    /// Each with its two equations.
    covariances: Vec<(usize, usize, f64)>,
    pub unknowns: Vec<Unknown>,
    /// The unknown of each point's coordinates, and of each set.
    pub coordinates: Vec<[Option<usize>; 6]>,
    orientations: Vec<Option<usize>>,
}

impl<'a> Net<'a> {
    /// `sights` must be in rising order.
    pub(crate) fn new(survey: &'a Survey, start: &'a [Pose], sights: Vec<usize>) -> Self {
        let (mut coordinates, mut orientations) =
            (vec![[None; 6]; start.len()], vec![None; survey.sets.len()]);
        for sight in sights.iter().map(|&k| survey.sight(k)) {
            for (point, axis) in sight.coordinates() {
                coordinates[point][axis] =
                    Some(0).filter(|_| survey.points[point].status[axis] != Status::Fixed);
            }
            if sight.of == Type::Direction {
                orientations[sight.set] = Some(0);
            }
        }
        let mut unknowns = Vec::new();
        let mut number = |index: &mut Option<usize>, unknown: Unknown| {
            *index = index.map(|_| unknowns.len());
            unknowns.extend(index.map(|_| unknown));
        };
        for (point, indices) in coordinates.iter_mut().enumerate() {
            survey
                .axis_order()
                .into_iter()
                .for_each(|axis| number(&mut indices[axis], Unknown::Coordinate(point, axis)));
        }
        orientations.iter_mut().enumerate().for_each(|(set, index)| number(index, Unknown::Orientation(set)));
        let equation = |k: usize| sights.binary_search(&k).ok();
        let in_shapes = (survey.sights.len()..survey.all_sights().count()).flat_map(|k| {
            survey
                .covariances_in_shape(k, |point| start[point])
                .map(move |(l, covariance)| (l, k, covariance))
        });
        let stated = survey.covariances.iter().copied().chain(in_shapes);
        let covariances =
            stated.filter_map(|(i, j, value)| Some((equation(i)?, equation(j)?, value))).collect();
        let sds = sights.iter().map(|&k| survey.sd(k, |point| start[point])).collect();
        Self { survey, start, sights, sds, covariances, unknowns, coordinates, orientations }
    }

    pub(crate) fn sight(&self, equation: usize) -> &'a Sight {
        self.survey.sight(self.sights[equation])
    }

    /// In the order of the equations.
    pub(crate) fn each_sight(&self) -> impl Iterator<Item = &'a Sight> {
        self.sights.iter().map(|&k| self.survey.sight(k))
    }

    /// The unknown of a direction's set.
    pub(crate) fn orientation_of(&self, sight: &Sight) -> Option<usize> {
        (sight.of == Type::Direction).then(|| self.orientations[sight.set]).flatten()
    }

    /// The share of its shape's length by which an offset's point starts off it. Zero for any other sight.
    pub(crate) fn misses(&self, sight: &Sight) -> f64 {
        let Type::Offset(offset) = sight.of else { return 0.0 };
        let places = sight.points.map(|point| position(self.start[point]));
        offset.compute(places).0.abs() / offset.span(places).norm()
    }

    /// Whether it is an offset from a plane whose points start within a hundredth of their length of one line.
    pub(crate) fn is_narrow(&self, sight: &Sight) -> bool {
        let [_, first, second, third] = sight.points.map(|point| position(self.start[point]));
        let line = second - first;
        sight.of.is_offset()
            && sight.of.points() == 4
            && (third - first).cross(&line).norm() < 0.01 * line.norm_squared()
    }

    /// The largest share by which an sd would change, were it taken at other coordinates.
    pub(crate) fn sds_differ(&self, other: &Self) -> f64 {
        let pairs = self.sds.iter().zip(&other.sds).filter_map(|(a, b)| a.zip(*b));
        pairs.map(|(a, b)| (a / b - 1.0).abs()).fold(0.0, f64::max)
    }

    /// A point's coordinates at this state.
    pub(crate) fn place(&self, state: &[f64], point: usize) -> Pose {
        std::array::from_fn(|axis| {
            self.coordinates[point][axis].map_or(self.start[point][axis], |i| state[i])
        })
    }

    /// The start coordinates, and the orientations that fit them.
    pub(crate) fn start_state(&self) -> Vec<f64> {
        let (unit, mut offsets) = (self.survey.unit, vec![Vec::new(); self.orientations.len()]);
        for sight in self.each_sight().filter(|sight| sight.of == Type::Direction) {
            offsets[sight.set].push(sight.compute(unit, |point| self.start[point]).0 - sight.value);
        }
        let start = |unknown: &Unknown| match *unknown {
            Unknown::Coordinate(point, axis) => self.start[point][axis],
            Unknown::Orientation(set) => middle_angle(&mut offsets[set], unit.turn()),
        };
        self.unknowns.iter().map(start).collect()
    }

    /// An equation's column is the index of its type.
    pub(crate) fn evaluate(&self, state: &[f64], equations: &mut Equations) {
        equations.clear();
        // As many as a direction has in the plane.
        equations.reserve(self.sights.len(), 5 * self.sights.len());
        for (i, (&k, &sd)) in self.sights.iter().zip(&self.sds).enumerate() {
            let sight = self.survey.sight(k);
            let orientation = self.orientation_of(sight);
            let (residual, mut gradient) = sight.linearise(
                (self.survey.unit, orientation.map_or(0.0, |j| state[j])),
                (|point| self.place(state, point), self.start),
                |point, axis| self.coordinates[point][axis],
            );
            gradient.extend(orientation.map(|j| (j, -1.0)));
            equations.row = i;
            match k.checked_sub(self.survey.sights.len()) {
                Some(number) => equations.constrain((number, Type::ALL.len()), residual, sd, &gradient),
                None => _ = equations.observe(sight.of.index(), residual, sd.unwrap_or(f64::NAN), &gradient),
            }
        }
        self.covariances.iter().for_each(|&(i, j, covariance)| equations.covariance(i, j, covariance));
    }
}
