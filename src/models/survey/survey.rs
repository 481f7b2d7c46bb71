//! A network as it was given.

use std::sync::Arc;

use indexmap::IndexMap;
use nalgebra::convert;

use super::{Accuracy, COORDINATES, OMEGA, Offset, Real, Sight, Type};
use crate::base::error::quoted;
use crate::base::unit::AngleUnit;
use crate::persist::codec::stored;

/// The part that a coordinate takes.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub(crate) enum Status {
    /// It is adjusted if something observes it.
    #[default]
    Free,
    /// Likewise, and it carries a free datum.
    Datum,
    Fixed,
    /// What observes it is left out.
    Unused,
}
stored!(enum Status { 0: Free, 1: Datum, 2: Fixed, 3: Unused });

#[derive(Debug, Clone, Default)]
pub(crate) struct Point {
    /// For each of the [`COORDINATES`].
    pub given: [Option<f64>; 6],
    pub status: [Status; 6],
}
stored!(Point { given, status });

impl Point {
    /// Its attitude never carries a datum.
    pub(crate) fn free_the_datum(&mut self) {
        self.status[..OMEGA]
            .iter_mut()
            .filter(|status| **status == Status::Free)
            .for_each(|status| *status = Status::Datum);
    }
}

#[derive(Debug, Clone)]
pub(crate) struct Survey {
    pub points: IndexMap<Arc<str>, Point>,
    pub sights: Vec<Sight>,
    /// Each with its two sights.
    pub covariances: Vec<(usize, usize, f64)>,
    /// The first so many are those of weighted points.
    pub constraints: Vec<Sight>,
    pub weighted: usize,
    /// The station of each set of directions.
    pub sets: Vec<usize>,
    pub unit: AngleUnit,
    pub accuracy: Accuracy,
    /// That of images whose rows state none.
    pub focal_length: Option<f64>,
    /// What the user calls each coordinate, and whether that axis points the other way.
    pub axes: [(&'static str, bool); 6],
    /// A point that only sights name.
    pub unlisted: Point,
    /// Whether the directions of a set with one target are left out.
    pub drops_lone_sets: bool,
    /// The names of the inputs.
    pub sources: Vec<Arc<str>>,
}

impl Survey {
    pub(crate) fn new(unit: AngleUnit) -> Self {
        let (points, sights, covariances, constraints, sets, accuracy, unlisted, sources) =
            Default::default();
        let (axes, drops_lone_sets) = (COORDINATES.map(|name| (name, false)), false);
        Self {
            points,
            sights,
            covariances,
            constraints,
            weighted: 0,
            sets,
            unit,
            accuracy,
            focal_length: None,
            axes,
            unlisted,
            drops_lone_sets,
            sources,
        }
    }

    /// The index of a point, which is added if it is new.
    pub(crate) fn point(&mut self, id: &str) -> usize {
        self.points
            .get_index_of(id)
            .unwrap_or_else(|| self.points.insert_full(id.into(), self.unlisted.clone()).0)
    }

    pub(crate) fn id(&self, point: usize) -> &str {
        self.points.get_index(point).map_or("", |(id, _)| id)
    }

    /// Whether some point carries a free datum.
    pub(crate) fn is_free(&self) -> bool {
        self.points.values().any(|point| point.status.contains(&Status::Datum))
    }

    /// Such as `G.east`.
    pub(crate) fn coordinate_name(&self, point: usize, axis: usize) -> String {
        [self.id(point), ".", self.axes[axis].0].concat()
    }

    /// Our axes in the order of the user's.
    pub(crate) fn axis_order(&self) -> [usize; 6] {
        if self.axes[0].0 == "y" { [1, 0, 2, 3, 4, 5] } else { [0, 1, 2, 3, 4, 5] }
    }

    /// From our axis to the user's, or back.
    pub(crate) fn along(&self, axis: usize, value: f64) -> f64 {
        // Unlike a plain minus, this gives no negative zero.
        if self.axes[axis].1 { 0.0 - value } else { value }
    }

    pub(crate) fn name(&self, sight: &Sight) -> String {
        let ids = sight.points.map(|point| self.id(point));
        let Type::Offset(offset) = sight.of else { return self.name_of(sight.of, [ids[0], ids[1], ids[2]]) };
        let component = match offset {
            Offset::Across => " across",
            Offset::Above => " above",
            Offset::InPlan | Offset::FromPlane => "",
        };
        format!("{} {}: {}{component}", sight.of.name(), ids[0], ids[1..sight.of.points()].join("-"))
    }

    /// Such as `distance 1-3`, `angle 1: 2-3` or `east 1`, from the ids of `from`, `to` and `back`.
    pub(crate) fn name_of(&self, of: Type, [from, to, back]: [&str; 3]) -> String {
        match of {
            Type::Angle => ["angle ", from, ": ", back, "-", to].concat(),
            Type::Coordinate(axis) => [self.axes[usize::from(axis)].0, " ", from].concat(),
            Type::Baseline(axis) => {
                ["baseline ", from, "-", to, " ", self.axes[usize::from(axis)].0].concat()
            }
            _ => [of.name(), " ", from, "-", to].concat(),
        }
    }

    /// What tells each set from the others of its station: nothing for the first, then `.2`, `.3` and so on.
    pub(crate) fn set_suffixes(&self) -> Vec<String> {
        let mut counts = vec![0; self.points.len()];
        let suffix = |&station: &usize| {
            counts[station] += 1;
            if counts[station] > 1 { format!(".{}", counts[station]) } else { String::new() }
        };
        self.sets.iter().map(suffix).collect()
    }

    /// The observations, and then the constraints.
    pub(crate) fn all_sights(&self) -> impl Iterator<Item = &Sight> + Clone {
        self.sights.iter().chain(&self.constraints)
    }

    /// By its place in [`all_sights`](Self::all_sights).
    pub(crate) fn sight(&self, k: usize) -> &Sight {
        self.sights.get(k).unwrap_or_else(|| &self.constraints[k - self.sights.len()])
    }

    /// What a sight would measure at the given coordinates of its points, whose `id`s need not be listed yet.
    pub(crate) fn planned_value<'a>(
        &self,
        sight: &Sight,
        id: impl Fn(usize) -> &'a str,
    ) -> Result<f64, String> {
        let given = |point: usize| self.points.get(id(point)).unwrap_or(&self.unlisted).given;
        if let Some((point, axis)) =
            sight.coordinates().find(|&(point, axis)| given(point)[axis].is_none() && !sight.of.is_linear())
        {
            let (id, axis) = (quoted(id(point)), self.axes[axis].0);
            return Err(format!("a plan needs the approximate {axis} of point {id} in the points file"));
        }
        let value = sight.compute(self.unit, |point| given(point).map(Option::unwrap_or_default)).0;
        let is_length = matches!(sight.of, Type::Distance | Type::SlopeDistance);
        let is_sound = value.is_finite() && !(is_length && value == 0.0);
        is_sound
            .then_some(value)
            .ok_or_else(|| "its points are in one place, or one is level with its camera".into())
    }

    /// The sd of sight `k` of all, with its points at `place`. `None` for a fixed constraint.
    pub(crate) fn sd<T: Real>(&self, k: usize, place: impl Fn(usize) -> [T; 6]) -> Option<T> {
        let sight = self.sight(k);
        if k < self.sights.len() {
            return self.accuracy.sd(sight, self.unit, place).or(Some(convert(f64::NAN)));
        }
        sight.covariance_in_shape(sight, self.unit, place).map(T::sqrt).or(sight.sd.map(convert))
    }

    /// The covariances of sight `k` of all with the earlier ones of its shape, each with its number.
    pub(crate) fn covariances_in_shape<T: Real>(
        &self,
        k: usize,
        place: impl Fn(usize) -> [T; 6],
    ) -> impl Iterator<Item = (usize, T)> {
        (self.sights.len()..k).rev().map_while(move |l| {
            Some((l, self.sight(k).covariance_in_shape(self.sight(l), self.unit, &place)?))
        })
    }

    /// Such as `day.csv:12: `, for a message. It is empty for a sight that came from no line.
    pub(crate) fn place_of(&self, sight: &Sight) -> String {
        let source = self.sources.get(sight.source as usize).filter(|_| sight.line > 0);
        source.map(|source| format!("{source}:{}: ", sight.line)).unwrap_or_default()
    }
}
