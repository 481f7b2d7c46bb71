//! Approximate coordinates of tie points, by forward intersection of rays from cameras with known poses.
//!
//! The point is the one with the least sum of squared distances from the rays. For rays with unit
//! directions r from cameras at c, it solves Σ(I − r rᵀ) x = Σ(I − r rᵀ) c.

use std::collections::BTreeMap;

use nalgebra::{Matrix3, Vector3};

use crate::base::unit::AngleUnit;
use crate::models::network::camera::Camera;
use crate::models::network::geometry::position;
use crate::models::network::{OMEGA, ObservationType, SurveyObservation};

/// Rays count as parallel unless the determinant of their normal matrix exceeds this. Two rays reach it
/// when they meet at about 10⁻⁴ rad.
const MIN_DETERMINANT: f64 = 1e-8;

/// Fills in the missing coordinates in `poses` of points that cameras see. If the height of a point is
/// known, one ray is enough.
pub(super) fn intersect(
    unit: AngleUnit,
    observations: &[&SurveyObservation],
    poses: &mut [[Option<f64>; 6]],
) {
    // For each point and camera, the ray in the camera's axes: (u, v, −f).
    let mut rays = BTreeMap::<[usize; 2], [Option<f64>; 3]>::new();
    for observation in observations {
        let [camera, point, ..] = observation.points;
        if let ObservationType::Image(axis) = observation.kind
            && poses[point][..OMEGA].contains(&None)
        {
            let ray = rays.entry([point, camera]).or_default();
            ray[usize::from(axis)] = Some(observation.value);
            ray[2] = observation.length.map(|focal_length| -focal_length);
        }
    }

    let mut normal_equations = BTreeMap::<usize, (Matrix3<f64>, Vector3<f64>)>::new();
    for ([point, camera], ray) in rays {
        if ray.contains(&None) || poses[camera].contains(&None) {
            continue;
        }
        let pose = poses[camera].map(Option::unwrap_or_default);
        let in_camera = Vector3::from(ray.map(Option::unwrap_or_default));
        let direction = Camera::new(pose, unit).rotation.tr_mul(&in_camera).normalize();
        let projector = Matrix3::identity() - direction * direction.transpose();
        let (matrix, right_side) = normal_equations.entry(point).or_default();
        *matrix += projector;
        *right_side += projector * position(pose);
    }

    for (point, (mut matrix, mut right_side)) in normal_equations {
        let position = &mut poses[point][..OMEGA];
        for (axis, given) in position.iter().enumerate() {
            if let Some(given) = given {
                matrix.set_row(axis, &Vector3::ith(axis, 1.0).transpose());
                right_side[axis] = *given;
            }
        }
        if matrix.determinant() > MIN_DETERMINANT
            && let Some(solution) = matrix.lu().solve(&right_side)
        {
            for (coordinate, &value) in position.iter_mut().zip(&solution) {
                coordinate.get_or_insert(value);
            }
        }
    }
}
