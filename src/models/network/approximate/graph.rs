//! The observations reduced to a graph of horizontal distances and bearings between points.
//!
//! The graph is the input for placing points in the horizontal plane. Repeated observations of one line
//! are replaced by their median. Sets of directions that share a line must rotate together, so they are
//! merged into a *bundle* with one unknown orientation. An angle counts as a set of two directions, and
//! all azimuths form one set.

use std::collections::{BTreeMap, VecDeque};
use std::f64::consts::{PI, TAU};

use super::PartialPosition;
use crate::base::unit::AngleUnit;
use crate::models::network::{ObservationType, SurveyObservation, UP, circular_median};

/// The number of the set, and of the bundle, that holds the azimuths. Its orientation is zero.
pub(super) const AZIMUTH_BUNDLE: usize = 0;

/// The direction from a point to a neighbour.
#[derive(Debug, Clone, Copy)]
pub(super) struct Bearing {
    pub other: usize,
    pub bundle: usize,
    /// The direction in radians. Adding the bundle's orientation gives the azimuth.
    pub angle: f64,
}

/// The horizontal distances and bearings between the points of a network.
pub(super) struct HorizontalGraph {
    /// For each point, its neighbours with their horizontal distances in metres.
    pub distances: Vec<Vec<(usize, f64)>>,
    /// For each point, the bearings to its neighbours.
    pub bearings: Vec<Vec<Bearing>>,
    /// For each bundle, the points at the ends of its lines.
    pub bundles: Vec<Vec<usize>>,
    /// Points of unknown height with a slope distance that had to be treated as horizontal.
    pub unreduced_points: Vec<usize>,
}

/// The line between two points, with the lower index first.
pub(super) type PointPair = (usize, usize);

/// The lines of one set of directions, each with its direction in radians from the lower point to the higher.
type SetLines = Vec<(PointPair, f64)>;

pub(super) fn point_pair(a: usize, b: usize) -> PointPair {
    (a.min(b), a.max(b))
}

/// Returns the median of `values`, which must not be empty.
fn median(mut values: Vec<f64>) -> f64 {
    values.sort_unstable_by(f64::total_cmp);
    values[values.len() / 2]
}

impl HorizontalGraph {
    /// Builds the graph. Slope distances are reduced with a zenith angle of the same line, or else with
    /// the `known` heights.
    pub(super) fn new(
        unit: AngleUnit,
        observations: &[&SurveyObservation],
        known: &[PartialPosition],
    ) -> Self {
        let zenith_sines: BTreeMap<PointPair, f64> = (observations.iter())
            .filter(|it| it.kind == ObservationType::Zenith)
            .map(|it| (point_pair(it.points[0], it.points[1]), (it.value * unit.radians()).sin().abs()))
            .collect();
        let mut distances = BTreeMap::<PointPair, Vec<f64>>::new();
        let mut sets = vec![SetLines::new()];
        let mut set_indices = BTreeMap::new();
        let mut unreduced_points = Vec::new();
        for (k, observation) in observations.iter().enumerate() {
            let [from, to, back, _] = observation.points;
            let angle = observation.sign() * observation.value * unit.radians();
            let towards =
                |to: usize, angle: f64| (point_pair(from, to), if from < to { angle } else { angle + PI });
            let mut add_distance =
                |distance: f64| distances.entry(point_pair(from, to)).or_default().push(distance);
            match observation.kind {
                ObservationType::Distance => add_distance(observation.value),
                ObservationType::SlopeDistance => {
                    let sine_from_heights = || {
                        let height_offset = observation.heights[1] - observation.heights[0];
                        let cosine = (known[to][UP]? - known[from][UP]? + height_offset) / observation.value;
                        Some((1.0 - cosine * cosine).max(0.0).sqrt())
                    };
                    let sine = zenith_sines.get(&point_pair(from, to)).copied().or_else(sine_from_heights);
                    add_distance(observation.value * sine.unwrap_or(1.0));
                    if sine.is_none() {
                        unreduced_points
                            .extend([from, to].into_iter().filter(|&end| known[end][UP].is_none()));
                    }
                }
                ObservationType::Baseline(0) => {
                    // The components of one baseline are adjacent, in any order.
                    let mut nearby = observations[k.saturating_sub(2)..].iter().take(5);
                    let north = nearby.find(|it| {
                        it.kind == ObservationType::Baseline(1) && it.points == observation.points
                    });
                    if let Some(north) = north {
                        let (east, north) =
                            (observation.sign() * observation.value, north.sign() * north.value);
                        add_distance(east.hypot(north));
                        sets[AZIMUTH_BUNDLE].push(towards(to, east.atan2(north)));
                    }
                }
                ObservationType::Azimuth => sets[AZIMUTH_BUNDLE].push(towards(to, angle)),
                ObservationType::Angle => sets.push(vec![towards(back, 0.0), towards(to, angle)]),
                ObservationType::Direction => {
                    let index = *set_indices.entry(observation.set).or_insert(sets.len());
                    if index == sets.len() {
                        sets.push(SetLines::new());
                    }
                    sets[index].push(towards(to, angle));
                }
                _ => {}
            }
        }

        let mut graph = Self {
            distances: vec![Vec::new(); known.len()],
            bearings: vec![Vec::new(); known.len()],
            bundles: Vec::new(),
            unreduced_points,
        };
        for ((a, b), values) in distances {
            let distance = median(values);
            graph.distances[a].push((b, distance));
            graph.distances[b].push((a, distance));
        }
        graph.merge_into_bundles(&sets);
        graph
    }

    /// Fills in the bundles and bearings. Sets are visited breadth first along shared lines, and each is
    /// rotated to agree with the lines that its bundle already has.
    fn merge_into_bundles(&mut self, sets: &[SetLines]) {
        let mut sets_of_line = BTreeMap::<PointPair, Vec<usize>>::new();
        for (index, set) in sets.iter().enumerate() {
            for (line, _) in set {
                sets_of_line.entry(*line).or_default().push(index);
            }
        }
        let mut is_visited = vec![false; sets.len()];
        // For each line: its bundle, and its direction in that bundle according to each set.
        let mut lines = BTreeMap::<PointPair, (usize, Vec<f64>)>::new();
        for first in 0..sets.len() {
            if is_visited[first] {
                continue;
            }
            is_visited[first] = true;
            let bundle = self.bundles.len();
            self.bundles.push(Vec::new());
            let mut queue = VecDeque::from([first]);
            while let Some(index) = queue.pop_front() {
                let set = &sets[index];
                let rotations = set.iter().filter_map(|(line, angle)| Some(lines.get(line)?.1[0] - angle));
                let rotation = circular_median(&mut Vec::from_iter(rotations), TAU);
                for &(line, angle) in set {
                    lines.entry(line).or_insert((bundle, Vec::new())).1.push(angle + rotation);
                    for other in sets_of_line.remove(&line).unwrap_or_default() {
                        if !is_visited[other] {
                            is_visited[other] = true;
                            queue.push_back(other);
                        }
                    }
                }
            }
        }
        for ((a, b), (bundle, mut angles)) in lines {
            let angle = circular_median(&mut angles, TAU);
            self.bearings[a].push(Bearing { other: b, bundle, angle });
            self.bearings[b].push(Bearing { other: a, bundle, angle: angle + PI });
            self.bundles[bundle].extend([a, b]);
        }
    }

    /// Returns the neighbours of a point. A neighbour with both a distance and a bearing appears twice.
    pub(super) fn neighbours(&self, point: usize) -> impl Iterator<Item = usize> {
        let by_distance = self.distances[point].iter().map(|&(other, _)| other);
        by_distance.chain(self.bearings[point].iter().map(|bearing| bearing.other))
    }
}
