//! Tie points, where the rays of known cameras meet.

use std::collections::BTreeMap;

use nalgebra::{Matrix3, Vector3};

use crate::base::unit::AngleUnit;
use crate::models::survey::camera::Camera;
use crate::models::survey::geometry::position;
use crate::models::survey::{Sight, Type};

/// Two rays that meet at under 10⁻⁴ rad give less than this determinant.
const PARALLEL: f64 = 1e-8;

/// Fills in what the points lack. With a known height, one ray will do.
pub(super) fn intersect(unit: AngleUnit, sights: &[&Sight], known: &mut [[Option<f64>; 6]]) {
    // By point and camera: u, v and −f, which is along the ray.
    let mut images = BTreeMap::<[usize; 2], [Option<f64>; 3]>::new();
    for sight in sights {
        let [camera, point, ..] = sight.points;
        if let Type::Image(axis) = sight.of
            && known[point][..3].contains(&None)
        {
            let image = images.entry([point, camera]).or_default();
            (image[usize::from(axis)], image[2]) = (Some(sight.value), sight.length.map(|length| -length));
        }
    }
    let mut sums = BTreeMap::<usize, (Matrix3<f64>, Vector3<f64>)>::new();
    for ([point, camera], image) in images {
        if !image.contains(&None) && !known[camera].contains(&None) {
            let pose = known[camera].map(Option::unwrap_or_default);
            let ray = Camera::new(pose, unit)
                .rotation
                .tr_mul(&Vector3::from(image.map(Option::unwrap_or_default)))
                .normalize();
            let (across, sums) =
                (Matrix3::identity() - ray * ray.transpose(), sums.entry(point).or_default());
            *sums = (sums.0 + across, sums.1 + across * position(pose));
        }
    }
    for (point, (mut normal, mut side)) in sums {
        for (axis, given) in (0..3).filter_map(|axis| Some((axis, known[point][axis]?))) {
            normal.set_row(axis, &Vector3::ith(axis, 1.0).transpose());
            side[axis] = given;
        }
        if let Some(place) = normal.lu().solve(&side).filter(|_| normal.determinant() > PARALLEL) {
            (0..3).for_each(|axis| _ = known[point][axis].get_or_insert(place[axis]));
        }
    }
}
