//! What the sights say of each point's neighbours in plan.
//!
//! Sets of directions that share a line turn together, and form a bundle with one unknown orientation.
//! An angle is a set of two directions, and all azimuths are one set.

use std::collections::{BTreeMap, VecDeque};
use std::f64::consts::{PI, TAU};

use crate::base::unit::AngleUnit;
use crate::models::survey::{Sight, Type, middle_angle};

/// The bundle whose orientation is zero.
pub(super) const AZIMUTHS: usize = 0;

#[derive(Debug, Clone, Copy)]
pub(super) struct Bearing {
    pub other: usize,
    pub bundle: usize,
    /// Towards the other point, in radians. The bundle's orientation makes it an azimuth.
    pub angle: f64,
}

pub(super) struct Links {
    /// For each point, its level distances to others.
    pub distances: Vec<Vec<(usize, f64)>>,
    pub bearings: Vec<Vec<Bearing>>,
    /// The points of each bundle.
    pub bundles: Vec<Vec<usize>>,
    /// The points with a slope distance that had to be taken as level.
    pub unlevelled: Vec<usize>,
}

/// Two points, the lower first.
pub(super) type Line = (usize, usize);

pub(super) fn line(a: usize, b: usize) -> Line {
    (a.min(b), a.max(b))
}

fn median(mut values: Vec<f64>) -> f64 {
    values.sort_unstable_by(f64::total_cmp);
    values[values.len() / 2]
}

impl Links {
    pub(super) fn new(unit: AngleUnit, sights: &[&Sight], known: &[[Option<f64>; 3]]) -> Self {
        let mut distances = BTreeMap::<Line, Vec<f64>>::new();
        let mut sets = vec![Vec::<(Line, f64)>::new()];
        let (mut set_numbers, mut unlevelled) = (BTreeMap::new(), Vec::new());
        let zeniths = sights.iter().filter(|sight| sight.of == Type::Zenith);
        let sines: BTreeMap<Line, f64> = zeniths
            .map(|sight| (line(sight.points[0], sight.points[1]), (sight.value * unit.radians()).sin().abs()))
            .collect();
        for (k, sight) in sights.iter().enumerate() {
            let [from, to, back, _] = sight.points;
            let angle = sight.sign() * sight.value * unit.radians();
            let towards =
                |to: usize, angle: f64| (line(from, to), if from < to { angle } else { angle + PI });
            let mut note = |distance: f64| distances.entry(line(from, to)).or_default().push(distance);
            match sight.of {
                Type::Distance => note(sight.value),
                Type::SlopeDistance => {
                    let above = sight.heights[1] - sight.heights[0];
                    let rise =
                        known[to][2].zip(known[from][2]).map(|(to, from)| (to - from + above) / sight.value);
                    let sine = sines
                        .get(&line(from, to))
                        .copied()
                        .or(rise.map(|rise| (1.0 - rise * rise).max(0.0).sqrt()));
                    note(sight.value * sine.unwrap_or(1.0));
                    unlevelled.extend(
                        [from, to].into_iter().filter(|&end| sine.is_none() && known[end][2].is_none()),
                    );
                }
                Type::Baseline(0) => {
                    let near = sights[k.saturating_sub(2)..].iter().take(5);
                    if let Some(north) = near
                        .into_iter()
                        .find(|other| other.of == Type::Baseline(1) && other.points == sight.points)
                    {
                        let (east, north) = (sight.sign() * sight.value, north.sign() * north.value);
                        note(east.hypot(north));
                        sets[AZIMUTHS].push(towards(to, east.atan2(north)));
                    }
                }
                Type::Azimuth => sets[AZIMUTHS].push(towards(to, angle)),
                Type::Angle => sets.push(vec![towards(back, 0.0), towards(to, angle)]),
                Type::Direction => {
                    let number = *set_numbers.entry(sight.set).or_insert(sets.len());
                    sets.resize(sets.len().max(number + 1), Vec::new());
                    sets[number].push(towards(to, angle));
                }
                _ => {}
            }
        }
        let mut links = Self {
            distances: vec![Vec::new(); known.len()],
            bearings: vec![Vec::new(); known.len()],
            bundles: Vec::new(),
            unlevelled,
        };
        for ((a, b), values) in distances {
            let distance = median(values);
            links.distances[a].push((b, distance));
            links.distances[b].push((a, distance));
        }
        links.bundle(&sets);
        links
    }

    /// Each set holds its lines with their angles, from the lower point to the higher.
    fn bundle(&mut self, sets: &[Vec<(Line, f64)>]) {
        let mut users = BTreeMap::<Line, Vec<usize>>::new();
        sets.iter()
            .enumerate()
            .for_each(|(k, set)| set.iter().for_each(|(line, _)| users.entry(*line).or_default().push(k)));
        let (mut is_met, mut angles) = (vec![false; sets.len()], BTreeMap::<Line, (usize, Vec<f64>)>::new());
        for first in 0..sets.len() {
            if std::mem::replace(&mut is_met[first], true) {
                continue;
            }
            let (mut queue, bundle) = (VecDeque::from([first]), self.bundles.len());
            self.bundles.push(Vec::new());
            while let Some(k) = queue.pop_front() {
                let turns = sets[k].iter().filter_map(|(line, angle)| Some(angles.get(line)?.1[0] - angle));
                let turn = middle_angle(&mut Vec::from_iter(turns), TAU);
                for &(line, angle) in &sets[k] {
                    angles.entry(line).or_insert((bundle, Vec::new())).1.push(angle + turn);
                    let next = users.remove(&line).unwrap_or_default().into_iter();
                    queue.extend(next.filter(|&other| !std::mem::replace(&mut is_met[other], true)));
                }
            }
        }
        for ((a, b), (bundle, mut values)) in angles {
            let angle = middle_angle(&mut values, TAU);
            self.bearings[a].push(Bearing { other: b, bundle, angle });
            self.bearings[b].push(Bearing { other: a, bundle, angle: angle + PI });
            self.bundles[bundle].extend([a, b]);
        }
    }

    /// Some come twice.
    pub(super) fn neighbours(&self, point: usize) -> impl Iterator<Item = usize> {
        self.distances[point]
            .iter()
            .map(|link| link.0)
            .chain(self.bearings[point].iter().map(|bearing| bearing.other))
    }
}
