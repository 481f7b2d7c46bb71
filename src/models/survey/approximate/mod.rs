//! Approximate coordinates for the points that come without.

mod frame;
mod heights;
mod links;
mod loci;
mod plane;
mod rays;

use super::{OMEGA, Pose, Sight, Survey, Type, UP};

/// How a point came by its place in plan.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) enum Found {
    /// It was given, or follows from the sights.
    Surely,
    /// It is a guess: nothing ties its part of the network to given points, or a slope had to be taken as level.
    Loosely,
    /// Two places fit equally well.
    Twice,
    Nowhere,
}

pub(crate) struct Approximations {
    /// Zero where there is none.
    pub coordinates: Vec<Pose>,
    pub found: Vec<Found>,
}

impl Approximations {
    /// From the survey's given coordinates and these of its sights.
    pub(crate) fn new(survey: &Survey, sights: &[&Sight]) -> Self {
        let mut poses = Vec::from_iter(survey.points.values().map(|point| point.given));
        for sight in sights {
            if let Type::Coordinate(axis) = sight.of {
                poses[sight.points[0]][usize::from(axis)].get_or_insert(sight.sign() * sight.value);
            }
        }
        rays::intersect(survey.unit, sights, &mut poses);
        let mut known = Vec::from_iter(poses.iter().map(|pose| [pose[0], pose[1], pose[2]]));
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
        if lacks(&known, |axis| axis < UP) {
            // Heights make slope distances level.
            heights::carry(survey.unit, sights, &mut known, false);
            heights::cut_spheres(sights, &mut known);
            let links = links::Links::new(survey.unit, sights, &known);
            let is_vague = |&point: &usize| known[point][0].is_none();
            let vague = Vec::from_iter(links.unlevelled.iter().copied().filter(is_vague));
            plane::locate(&links, &mut known, &mut found);
            for point in vague {
                found[point] = if found[point] == Found::Surely { Found::Loosely } else { found[point] };
            }
        }
        if lacks(&known, |axis| axis == UP) {
            heights::carry(survey.unit, sights, &mut known, true);
        }
        poses.iter_mut().zip(known).for_each(|(pose, place)| pose[..OMEGA].copy_from_slice(&place));
        // An image is too far from linear to start from a zero.
        for (point, axis) in sights
            .iter()
            .filter(|sight| matches!(sight.of, Type::Image(_)))
            .flat_map(|sight| sight.coordinates())
        {
            found[point] = if poses[point][axis].is_some() { found[point] } else { Found::Nowhere };
        }
        Self { coordinates: poses.iter().map(|pose| pose.map(Option::unwrap_or_default)).collect(), found }
    }
}
