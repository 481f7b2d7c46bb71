//! A network as it was given.

use std::sync::Arc;

use indexmap::IndexMap;

use super::{AXES, Accuracy, Sight, Type};
use crate::equation::unit::Unit;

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

#[derive(Debug, Clone, Default)]
pub(crate) struct Point {
    /// East, north and up.
    pub given: [Option<f64>; 3],
    pub status: [Status; 3],
}

#[derive(Debug, Clone)]
pub(crate) struct Survey {
    pub points: IndexMap<Arc<str>, Point>,
    pub sights: Vec<Sight>,
    /// Each with its two sights.
    pub covariances: Vec<(usize, usize, f64)>,
    /// Weighted points among them.
    pub constraints: Vec<Sight>,
    /// The station of each set of directions.
    pub sets: Vec<usize>,
    pub unit: Unit,
    pub accuracy: Accuracy,
    /// What the user calls east, north and up, and whether that axis points the other way.
    pub axes: [(&'static str, bool); 3],
    /// That of a point that only sights name.
    pub unlisted: Status,
    /// Whether the directions of a set with one target are left out.
    pub drops_lone_sets: bool,
    /// The names of the inputs.
    pub sources: Vec<Arc<str>>,
}

impl Survey {
    pub(crate) fn new(unit: Unit) -> Self {
        let (points, sights, covariances, constraints, sets, accuracy, unlisted, sources) =
            Default::default();
        let (axes, drops_lone_sets) = (AXES.map(|name| (name, false)), false);
        Self {
            points,
            sights,
            covariances,
            constraints,
            sets,
            unit,
            accuracy,
            axes,
            unlisted,
            drops_lone_sets,
            sources,
        }
    }

    /// The index of a point, which is added if it is new.
    pub(crate) fn point(&mut self, id: &str) -> usize {
        self.points.get_index_of(id).unwrap_or_else(|| {
            self.points.insert_full(id.into(), Point { given: [None; 3], status: [self.unlisted; 3] }).0
        })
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
    pub(crate) fn axis_order(&self) -> [usize; 3] {
        if self.axes[0].0 == "y" { [1, 0, 2] } else { [0, 1, 2] }
    }

    /// From our axis to the user's, or back.
    pub(crate) fn along(&self, axis: usize, value: f64) -> f64 {
        // Unlike a plain minus, this gives no negative zero.
        if self.axes[axis].1 { 0.0 - value } else { value }
    }

    pub(crate) fn name(&self, sight: &Sight) -> String {
        self.name_of(sight.of, sight.points.map(|point| self.id(point)))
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

    /// Such as `day.csv:12: `, for a message. It is empty for a sight that came from no line.
    pub(crate) fn place_of(&self, sight: &Sight) -> String {
        let source = self.sources.get(sight.source as usize).filter(|_| sight.line > 0);
        source.map(|source| format!("{source}:{}: ", sight.line)).unwrap_or_default()
    }
}
