//! Points in one frame, which grows from them to their neighbours.

use std::collections::{BTreeSet, BinaryHeap};

use indexmap::IndexMap;

use super::links::{Bearing, Links};
use super::loci::{Fix, Locus, Place, azimuth, fix, heading, misfit};

/// So many further points are placed to tell which of two places is right.
const LOOKAHEAD: usize = 12;
/// The misfit by which the wrong one must then lose.
const CLEAR: f64 = 0.01;

pub(super) struct Frame<'a> {
    links: &'a Links,
    pub places: IndexMap<usize, Place>,
    /// Those of the bundles that have one.
    pub orientations: IndexMap<usize, f64>,
    /// Without it, the distances do not hold here.
    pub has_scale: bool,
    /// Whether nothing else has a say in its handedness; and whether that was then picked.
    pub is_own: bool,
    pub may_be_mirrored: bool,
    /// The points to try, each with the number of its links to known ones.
    queue: BinaryHeap<(usize, usize)>,
    /// Those that have two places, or only a flat crossing.
    pub doubtful: BTreeSet<usize>,
}

impl<'a> Frame<'a> {
    pub(super) fn new(links: &'a Links, has_scale: bool, is_own: bool) -> Self {
        let (places, orientations, queue, doubtful) = Default::default();
        Self { links, places, orientations, has_scale, is_own, may_be_mirrored: false, queue, doubtful }
    }

    /// Adds points, and orients the bundles that thereby have a known line. Long lines count most.
    pub(super) fn add(&mut self, points: &[(usize, Place)]) {
        self.places.extend(points.iter().copied());
        let mut turns = IndexMap::<usize, Place>::new();
        for &(point, place) in points {
            for bearing in
                self.bearings(point).iter().filter(|bearing| !self.orientations.contains_key(&bearing.bundle))
            {
                if let Some(d) = self.places.get(&bearing.other).map(|other| other - place) {
                    *turns.entry(bearing.bundle).or_default() +=
                        heading(azimuth(d) - bearing.angle) * d.norm();
                }
            }
        }
        self.orientations.extend(turns.iter().map(|(&bundle, &turn)| (bundle, azimuth(turn))));
        let of_bundles = turns.keys().flat_map(|&bundle| &self.links.bundles[bundle]).copied();
        let near = points.iter().flat_map(|&(point, _)| self.links.neighbours(point)).chain(of_bundles);
        for point in BTreeSet::from_iter(near.filter(|point| !self.places.contains_key(point))) {
            let known = self.links.neighbours(point).filter(|other| self.places.contains_key(other)).count();
            self.queue.extend((known > 1).then_some((known, point)));
        }
    }

    /// Angles have a sense, and so do not hold in what may be a mirror image.
    fn bearings(&self, point: usize) -> &'a [Bearing] {
        if self.may_be_mirrored { &[] } else { &self.links.bearings[point] }
    }

    fn loci(&self, point: usize) -> Vec<Locus> {
        let distances = self.links.distances[point].iter().filter(|link| self.has_scale && link.1 > 0.0);
        let mut loci = Vec::from_iter(
            distances.filter_map(|(other, radius)| Some(Locus::Circle(*self.places.get(other)?, *radius))),
        );
        let mut last_of_bundle = IndexMap::new();
        for bearing in self.bearings(point) {
            let Some(&other) = self.places.get(&bearing.other) else { continue };
            loci.extend(match self.orientations.get(&bearing.bundle) {
                Some(turn) => Some(Locus::Ray(other, bearing.angle + turn + std::f64::consts::PI)),
                None => (last_of_bundle.insert(bearing.bundle, (other, bearing.angle)))
                    .map(|(before, angle)| Locus::Arc(before, other, bearing.angle - angle)),
            });
        }
        loci
    }

    /// Places up to `most` points whose place is clear, the best linked first. Returns their misfit.
    fn place_clear(&mut self, most: usize) -> f64 {
        let (end, mut sum) = (self.places.len().saturating_add(most), 0.0);
        while self.places.len() < end
            && let Some((_, point)) = self.queue.pop()
        {
            let loci = if self.places.contains_key(&point) { Vec::new() } else { self.loci(point) };
            let Some(Fix { place, rival, is_flat }) = fix(&loci) else { continue };
            if rival.is_some() || is_flat {
                self.doubtful.insert(point);
            } else {
                self.add(&[(point, place)]);
            }
            sum += misfit(&loci, place);
        }
        sum
    }

    /// The misfit of what would follow from a point at this place. The frame stays as it is.
    fn try_out(&mut self, point: usize, place: Place) -> f64 {
        let before = (self.places.len(), self.orientations.len(), std::mem::take(&mut self.doubtful));
        self.add(&[(point, place)]);
        let misfit = self.place_clear(LOOKAHEAD);
        self.places.truncate(before.0);
        self.orientations.truncate(before.1);
        self.queue.clear();
        self.doubtful = before.2;
        misfit
    }

    fn settle(&mut self, point: usize) -> Option<Place> {
        let Fix { place, rival, .. } = fix(&self.loci(point))?;
        let Some(rival) = rival else { return Some(place) };
        let lead = self.try_out(point, rival) - self.try_out(point, place);
        if lead.abs() > CLEAR {
            return Some(if lead > 0.0 { place } else { rival });
        }
        let is_first_triangle = self.is_own && self.places.len() == 2;
        self.may_be_mirrored |= is_first_triangle;
        is_first_triangle.then_some(place)
    }

    /// Places all that can be placed. What then stays in `doubtful` has two places.
    pub(super) fn grow(&mut self) {
        let mut has_grown = true;
        while std::mem::take(&mut has_grown) {
            self.place_clear(usize::MAX);
            for point in self.doubtful.clone() {
                let settled = if self.places.contains_key(&point) { None } else { self.settle(point) };
                if let Some(place) = settled {
                    self.add(&[(point, place)]);
                    self.place_clear(usize::MAX);
                    has_grown = true;
                }
            }
            self.doubtful.retain(|point| !self.places.contains_key(point));
        }
    }
}
