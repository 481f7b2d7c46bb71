//! Compares the strapdown mechanisation with motions that have a closed form.

use std::f64::consts::TAU;

use super::*;
use crate::base::angle::wrap_signed;

// These constants of WGS 84 are typed here apart from the code under test.
/// The Earth's rate, in rad/s.
const EARTH_RATE_RAD_PER_S: f64 = 7.292_115e-5;
/// The semi-major axis, in metres.
const SEMI_MAJOR_AXIS: f64 = 6_378_137.0;
const ECCENTRICITY_SQUARED: f64 = 6.694_379_990_14e-3;

/// Returns the pose after `seconds` of free inertial navigation. `sample` gives the IMU's sample at a time.
fn navigate(start: NavigationPose, seconds: u32, sample: impl Fn(f64) -> ImuVectors) -> NavigationPose {
    let model = model("kind = 'ins'");
    let mut state = aligned_state(start);
    let mut variables = Variables::of_schema(model.schema());
    for k in 0..4 * seconds {
        propagate(
            &model,
            &mut state,
            &mut variables,
            &epoch_increments(f64::from(k) * EPOCH_SECONDS, &sample),
        );
    }
    pose_of(&state)
}

struct PoseTolerance {
    metres: f64,
    metres_per_second: f64,
    degrees: f64,
}

#[track_caller]
fn assert_pose(found: NavigationPose, expected: NavigationPose, tolerance: PoseTolerance) {
    let degrees_north = tolerance.metres / 111e3;
    let degrees_east = degrees_north / expected.position[0].to_radians().cos();
    let errors_and_tolerances = [
        (found.position[0] - expected.position[0], degrees_north),
        (wrap_signed(found.position[1] - expected.position[1], 360.0), degrees_east),
        (found.position[2] - expected.position[2], tolerance.metres),
    ]
    .into_iter()
    .chain((0..3).map(|k| (found.velocity[k] - expected.velocity[k], tolerance.metres_per_second)))
    .chain((0..3).map(|k| (wrap_signed(found.angles[k] - expected.angles[k], 360.0), tolerance.degrees)));
    for (k, (error, tolerance)) in errors_and_tolerances.enumerate() {
        assert!(error.abs() <= tolerance, "value {k}: {found:?} is not {expected:?}");
    }
}

/// Returns the rate of the longitude in rad/s, for a `speed` eastwards in m/s.
fn longitude_rate(lat: f64, height: f64, speed: f64) -> f64 {
    let (sin, cos) = lat.to_radians().sin_cos();
    speed / ((SEMI_MAJOR_AXIS / (1.0 - ECCENTRICITY_SQUARED * sin * sin).sqrt() + height) * cos)
}

/// Returns what an IMU with the axes north, east and down senses at a constant `speed` eastwards.
fn along_a_parallel(lat: f64, height: f64, speed: f64) -> ImuVectors {
    let (sin, cos) = lat.to_radians().sin_cos();
    let lon_rate = longitude_rate(lat, height, speed);
    ImuVectors {
        gyro: Vector3::new(cos, 0.0, -sin) * (EARTH_RATE_RAD_PER_S + lon_rate),
        accel: Vector3::new(sin, 0.0, cos) * (2.0 * EARTH_RATE_RAD_PER_S + lon_rate) * speed
            - Vector3::z() * LocalHorizon::from_degrees(lat, 0.0).gravity(height),
    }
}

#[test]
fn a_flight_along_a_parallel_keeps_to_it_across_the_date_line() {
    for (lat, speed) in [(52.0, 0.0), (-35.0, 250.0), (89.9, 50.0)] {
        let to_imu = UnitQuaternion::from_euler_angles(0.1, -0.2, 2.0).inverse();
        let sample = along_a_parallel(lat, 3000.0, speed).map(|vector| to_imu * vector);
        let angles = [0.1, -0.2, 2.0].map(f64::to_degrees);
        let start = NavigationPose { position: [lat, 179.5, 3000.0], velocity: [0.0, speed, 0.0], angles };
        let lon = 179.5 + (longitude_rate(lat, 3000.0, speed) * 600.0).to_degrees();
        let expected = NavigationPose { position: [lat, lon, 3000.0], ..start };
        let tolerance = PoseTolerance { metres: 0.2, metres_per_second: 1e-3, degrees: 1e-3 };
        assert_pose(navigate(start, 600, |_| sample), expected, tolerance);
    }
}

#[test]
fn a_flight_along_a_meridian_crosses_the_pole() {
    // At the pole the radius of curvature is a/√(1 − e²), and within 12 km it hardly changes.
    let radius = SEMI_MAJOR_AXIS / (1.0 - ECCENTRICITY_SQUARED).sqrt();
    let speed = 200.0;
    let lat = |time: f64| TAU / 4.0 + speed * (time - 60.0) / radius;
    let sample = |time: f64| {
        let (sin, cos) = lat(time).sin_cos();
        let down =
            speed * speed / radius - LocalHorizon::from_degrees(lat(time).to_degrees(), 0.0).gravity(0.0);
        ImuVectors {
            gyro: Vector3::new(EARTH_RATE_RAD_PER_S * cos, -speed / radius, -EARTH_RATE_RAD_PER_S * sin),
            accel: Vector3::new(0.0, -2.0 * EARTH_RATE_RAD_PER_S * sin * speed, down),
        }
    };
    let first_lat = lat(0.0).to_degrees();
    let start =
        NavigationPose { position: [first_lat, 20.0, 0.0], velocity: [speed, 0.0, 0.0], angles: [0.0; 3] };
    let expected = NavigationPose {
        position: [first_lat, -160.0, 0.0],
        velocity: [-speed, 0.0, 0.0],
        angles: [0.0, 0.0, 180.0],
    };
    let tolerance = PoseTolerance { metres: 0.01, metres_per_second: 1e-4, degrees: 1e-4 };
    assert_pose(navigate(start, 120, sample), expected, tolerance);
}

#[test]
fn a_circle_closes() {
    let (yaw_rate, speed) = (TAU / 20.0, 10.0);
    let at_rest = along_a_parallel(0.0, 0.0, 0.0);
    let sample = |time: f64| {
        let earth_rate = UnitQuaternion::from_euler_angles(0.0, 0.0, -yaw_rate * time) * at_rest.gyro;
        let frame_rate = earth_rate - Vector3::y() * speed / SEMI_MAJOR_AXIS;
        let coriolis = (frame_rate + earth_rate).cross(&Vector3::x()) * speed;
        ImuVectors {
            gyro: frame_rate + Vector3::z() * yaw_rate,
            accel: at_rest.accel + Vector3::y() * yaw_rate * speed + coriolis,
        }
    };
    let start = NavigationPose { velocity: [speed, 0.0, 0.0], ..NavigationPose::default() };
    let tolerance = PoseTolerance { metres: 0.01, metres_per_second: 3e-4, degrees: 1e-4 };
    assert_pose(navigate(start, 60, sample), start, tolerance);
}

#[test]
fn a_velocity_error_oscillates_with_the_schuler_period() {
    // Northwards on the equator, nothing couples the error to the other axes: x = (v/ω) sin ωt, with ω² = g/M.
    let at_rest = along_a_parallel(0.0, 0.0, 0.0);
    let radius = SEMI_MAJOR_AXIS * (1.0 - ECCENTRICITY_SQUARED);
    let schuler_rate = (9.780_325 / radius).sqrt();
    let quarter_period = 1264;
    let found = navigate(
        NavigationPose { velocity: [0.01, 0.0, 0.0], ..NavigationPose::default() },
        quarter_period,
        |_| at_rest,
    );
    assert!((found.position[0].to_radians() * radius - 0.01 / schuler_rate).abs() < 0.01, "{found:?}");
    assert!(found.velocity[0].abs() < 2e-5, "{found:?}");
}
