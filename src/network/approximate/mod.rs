//! Approximate coordinates for the points that come without.

mod frame;
mod heights;
mod links;
mod loci;
mod plane;

use super::{Sight, Survey, Type, UP};

/// How a point came by its place in plan.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) enum Found {
    /// It was given, or follows from the sights.
    Surely,
    /// It is one of many that fit, as nothing ties its part of the network to given points.
    Loosely,
    /// Two places fit equally well.
    Twice,
    Nowhere,
}

pub(crate) struct Approximations {
    /// Zero where there is none.
    pub coordinates: Vec<[f64; 3]>,
    pub found: Vec<Found>,
}

impl Approximations {
    /// From the survey's given coordinates and these of its sights.
    pub(crate) fn new(survey: &Survey, sights: &[&Sight]) -> Self {
        let mut known = Vec::from_iter(survey.points.values().map(|point| point.given));
        for sight in sights {
            if let Type::Coordinate(axis) = sight.of {
                known[sight.points[0]][usize::from(axis)].get_or_insert(sight.sign() * sight.value);
            }
        }
        let lacks = |known: &[[Option<f64>; 3]], is_wanted: fn(usize) -> bool| {
            sights
                .iter()
                .flat_map(|sight| sight.coordinates())
                .any(|(point, axis)| is_wanted(axis) && known[point][axis].is_none())
        };
        let is_placed = |place: &[Option<f64>; 3]| place[..UP].iter().all(Option::is_some);
        let mut found = Vec::from_iter(
            known.iter().map(|place| if is_placed(place) { Found::Surely } else { Found::Nowhere }),
        );
        if lacks(&known, |axis| axis != UP) {
            heights::cut_spheres(sights, &mut known);
            plane::locate(&links::Links::new(survey.unit, sights, &known), &mut known, &mut found);
        }
        if lacks(&known, |axis| axis == UP) {
            heights::carry(survey.unit, sights, &mut known);
        }
        Self { coordinates: known.iter().map(|place| place.map(Option::unwrap_or_default)).collect(), found }
    }
}
