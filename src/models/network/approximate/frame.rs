//! A horizontal coordinate frame that grows point by point.
//!
//! Starting from a few placed points, the frame places each neighbour where its loci cross, taking the
//! neighbour with the most links first. A point with two possible positions is deferred, and later
//! resolved by trying both and comparing how well the following points fit.

use std::collections::{BTreeSet, BinaryHeap};
use std::f64::consts::PI;

use indexmap::IndexMap;

use super::graph::{AZIMUTH_BUNDLE, Bearing, HorizontalGraph};
use super::loci::{LociIntersection, Locus, PlanPosition, azimuth_of, intersect, misfit, unit_vector};

/// Thresholds for choosing between two positions of a point. They are judgements, not derived values.
struct LookaheadOptions {
    /// The number of further points that are placed on trial for each position (at least 1).
    point_count: usize,
    /// The difference in summed [`misfit`] that decides between the positions (above 0), in radians
    /// and relative distance errors.
    min_misfit_difference: f64,
}

impl LookaheadOptions {
    const DEFAULT: Self = Self { point_count: 12, min_misfit_difference: 0.01 };
}

/// The points that have been placed in one horizontal frame, and the state of the search for more.
pub(super) struct PlanFrame<'a> {
    graph: &'a HorizontalGraph,
    /// The placed points, in the order in which they were placed.
    pub positions: IndexMap<usize, PlanPosition>,
    /// The orientation, in radians, of each bundle that has been oriented in this frame.
    pub orientations: IndexMap<usize, f64>,
    /// Whether the frame is in metres. Distances cannot be used in a frame with an arbitrary scale.
    pub has_scale: bool,
    /// Whether the frame is local, so that no given points define its handedness.
    is_local: bool,
    /// Whether the handedness was chosen arbitrarily, so that the frame may be a mirror image.
    pub may_be_mirrored: bool,
    /// The candidates for placing, each as its number of links to placed points and its index.
    queue: BinaryHeap<(usize, usize)>,
    /// The points that have two possible positions, or only a weak crossing.
    pub deferred: BTreeSet<usize>,
}

impl<'a> PlanFrame<'a> {
    /// Creates an empty frame with an arbitrary origin and orientation.
    pub(super) fn local(graph: &'a HorizontalGraph, has_scale: bool) -> Self {
        Self {
            graph,
            positions: IndexMap::new(),
            orientations: IndexMap::new(),
            has_scale,
            is_local: true,
            may_be_mirrored: false,
            queue: BinaryHeap::new(),
            deferred: BTreeSet::new(),
        }
    }

    /// Creates the empty frame of the survey itself, in which distances and azimuths hold as observed.
    pub(super) fn main(graph: &'a HorizontalGraph) -> Self {
        let orientations = IndexMap::from([(AZIMUTH_BUNDLE, 0.0)]);
        Self { orientations, is_local: false, ..Self::local(graph, true) }
    }

    /// Places `points`, orients each bundle that thereby gets a line between placed points, and queues
    /// the points that may have become placeable.
    pub(super) fn add(&mut self, points: &[(usize, PlanPosition)]) {
        self.positions.extend(points.iter().copied());
        // An orientation is the mean of the unit vectors that its lines imply, weighted by their lengths.
        let mut sums = IndexMap::<usize, PlanPosition>::new();
        for &(point, position) in points {
            for bearing in self.usable_bearings(point) {
                if !self.orientations.contains_key(&bearing.bundle)
                    && let Some(other) = self.positions.get(&bearing.other)
                {
                    let line = other - position;
                    *sums.entry(bearing.bundle).or_default() +=
                        unit_vector(azimuth_of(line) - bearing.angle) * line.norm();
                }
            }
        }
        self.orientations.extend(sums.iter().map(|(&bundle, &sum)| (bundle, azimuth_of(sum))));

        let in_oriented_bundles = sums.keys().flat_map(|&bundle| &self.graph.bundles[bundle]).copied();
        let neighbours = points.iter().flat_map(|&(point, _)| self.graph.neighbours(point));
        let affected =
            neighbours.chain(in_oriented_bundles).filter(|point| !self.positions.contains_key(point));
        for point in BTreeSet::from_iter(affected) {
            let link_count =
                self.graph.neighbours(point).filter(|other| self.positions.contains_key(other)).count();
            if link_count > 1 {
                self.queue.push((link_count, point));
            }
        }
    }

    /// Returns the bearings of a point. None can be used in a possible mirror image, where angles might
    /// count the wrong way round.
    fn usable_bearings(&self, point: usize) -> &'a [Bearing] {
        if self.may_be_mirrored { &[] } else { &self.graph.bearings[point] }
    }

    /// Returns the loci that the placed neighbours of a point give it.
    fn loci(&self, point: usize) -> Vec<Locus> {
        let mut loci = Vec::new();
        for &(other, radius) in &self.graph.distances[point] {
            if self.has_scale
                && radius > 0.0
                && let Some(&centre) = self.positions.get(&other)
            {
                loci.push(Locus::Circle { centre, radius });
            }
        }
        // In a bundle without an orientation, each bearing forms an angle with the previous one.
        let mut previous_in_bundle = IndexMap::new();
        for bearing in self.usable_bearings(point) {
            let Some(&other) = self.positions.get(&bearing.other) else { continue };
            if let Some(orientation) = self.orientations.get(&bearing.bundle) {
                loci.push(Locus::Ray { origin: other, azimuth: bearing.angle + orientation + PI });
            } else if let Some((first, angle)) =
                previous_in_bundle.insert(bearing.bundle, (other, bearing.angle))
            {
                loci.push(Locus::Arc { first, second: other, angle: bearing.angle - angle });
            }
        }
        loci
    }

    /// Places up to `max_count` queued points that have one clear position, and defers the unclear ones.
    /// Returns the summed misfit of both kinds.
    fn place_unambiguous(&mut self, max_count: usize) -> f64 {
        let limit = self.positions.len().saturating_add(max_count);
        let mut total_misfit = 0.0;
        while self.positions.len() < limit
            && let Some((_, point)) = self.queue.pop()
        {
            if self.positions.contains_key(&point) {
                continue;
            }
            let loci = self.loci(point);
            let Some(LociIntersection { position, alternative, is_weak }) = intersect(&loci) else {
                continue;
            };
            if alternative.is_some() || is_weak {
                self.deferred.insert(point);
            } else {
                self.add(&[(point, position)]);
            }
            total_misfit += misfit(&loci, position);
        }
        total_misfit
    }

    /// Returns the misfit of the points that would be placed next if `point` were at `position`. The
    /// trial is undone. The queue must be empty.
    fn trial_misfit(&mut self, point: usize, position: PlanPosition) -> f64 {
        let (placed_count, oriented_count) = (self.positions.len(), self.orientations.len());
        let deferred = std::mem::take(&mut self.deferred);
        self.add(&[(point, position)]);
        let misfit = self.place_unambiguous(LookaheadOptions::DEFAULT.point_count);
        self.positions.truncate(placed_count);
        self.orientations.truncate(oriented_count);
        self.queue.clear();
        self.deferred = deferred;
        misfit
    }

    /// Chooses the position of a deferred point, or returns `None` if two remain equally good.
    fn resolve(&mut self, point: usize) -> Option<PlanPosition> {
        let LociIntersection { position, alternative, .. } = intersect(&self.loci(point))?;
        let Some(alternative) = alternative else { return Some(position) };
        let advantage = self.trial_misfit(point, alternative) - self.trial_misfit(point, position);
        if advantage.abs() > LookaheadOptions::DEFAULT.min_misfit_difference {
            return Some(if advantage > 0.0 { position } else { alternative });
        }
        // The third point of a local frame may lie on either side: the choice only sets the handedness.
        if self.is_local && self.positions.len() == 2 {
            self.may_be_mirrored = true;
            return Some(position);
        }
        None
    }

    /// Places every point that can be placed. The points that then remain in `deferred` are ambiguous.
    pub(super) fn grow(&mut self) {
        loop {
            self.place_unambiguous(usize::MAX);
            let mut has_resolved_any = false;
            for point in self.deferred.clone() {
                if !self.positions.contains_key(&point)
                    && let Some(position) = self.resolve(point)
                {
                    self.add(&[(point, position)]);
                    self.place_unambiguous(usize::MAX);
                    has_resolved_any = true;
                }
            }
            self.deferred.retain(|point| !self.positions.contains_key(point));
            if !has_resolved_any {
                return;
            }
        }
    }
}
