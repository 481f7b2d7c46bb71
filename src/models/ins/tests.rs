//! The mechanisation against motions with a closed form, and every Jacobian against differences.

use std::f64::consts::TAU;

use nalgebra::{UnitQuaternion, Vector3};

use super::*;
use crate::base::geodesy::Horizon;
use crate::base::sparse::Term;
use crate::base::time::Time;
use crate::model::{Driven, Increment};
use crate::setup::Setup;

/// WGS 84, typed apart from the code under test.
const RATE: f64 = 7.292_115e-5;
const AXIS: f64 = 6_378_137.0;
const E2: f64 = 6.694_379_990_14e-3;

const EVERYTHING: &str = "kind = 'ins'
    platform = 'car'
    lever_arm = [0.8, -0.5, -1.2]
    lever_arm_sd = 0.3
    car = { mounting = [3, 8, -12], axle = { start = 1.4, sd = 1 } }
    wheel.scale = { start = 1.04, sd = 0.1 }
    heading.offset = { start = 30, sd = 5 }
    [delays]
    position = { start = 0.2, sd = 0.1 }
    velocity = { start = 0.13, sd = 0.1 }
    wheel = { start = 0.05, sd = 0.1 }
    heading = { start = 0.01, sd = 0.1 }";

fn model(text: &str) -> Ins {
    Ins::new(Settings::read(&File { is_plan: false, name: String::new(), text: text.into() }).unwrap().0)
}

/// Its roll, pitch and yaw are in degrees.
fn aligned(ins: &Ins, [lat, lon, height]: [f64; 3], velocity: [f64; 3], angles: [f64; 3]) -> Vec<f64> {
    let mut state = ins.start(&[]);
    let (kept, [roll, pitch, yaw]) = (split_mut(&mut state).1, angles.map(f64::to_radians));
    kept.strapdown.place_at(Horizon::at(lat, lon), height);
    kept.strapdown.velocity = velocity.into();
    kept.strapdown.attitude = UnitQuaternion::from_euler_angles(roll, pitch, yaw);
    kept.flags = flag::ALIGNED | flag::HEARD_HEIGHT;
    state
}

/// One epoch of 0.25 s from the time `start` on, in rows of 0.01 s.
fn step(ins: &Ins, state: &mut [f64], start: f64, sensed: &impl Fn(f64) -> [Vector3<f64>; 2]) -> Motion {
    let increment = |k: u32| {
        let sensed = sensed(start + (f64::from(k) + 0.5) * 0.01).map(|rate| rate * 0.01);
        Increment { dt: 0.01, sensed: Some(sensed), ..Increment::default() }
    };
    let mut motion = Motion::default();
    ins.drive(state, &Vec::from_iter((0..25).map(increment)));
    ins.advance(state, 0.25, &[], &mut motion);
    motion
}

/// The position, velocity and attitude after so many seconds.
fn navigate(mut state: Vec<f64>, seconds: u32, sensed: impl Fn(f64) -> [Vector3<f64>; 2]) -> [f64; 9] {
    let (ins, mut values) = (model("kind = 'ins'"), [0.0; 9]);
    (0..4 * seconds).for_each(|k| _ = step(&ins, &mut state, f64::from(k) / 4.0, &sensed));
    ins.values(&state, &mut values);
    values
}

fn start(place: [f64; 3], velocity: [f64; 3], angles: [f64; 3]) -> Vec<f64> {
    aligned(&model("kind = 'ins'"), place, velocity, angles)
}

/// Within so many metres, m/s and degrees.
#[track_caller]
fn assert_values(found: [f64; 9], expected: [f64; 9], [metres, speed, degrees]: [f64; 3]) {
    let tolerances = [
        metres / 111e3,
        metres / 111e3 / expected[0].to_radians().cos(),
        metres,
        speed,
        speed,
        speed,
        degrees,
        degrees,
        degrees,
    ];
    for k in 0..9 {
        let off = crate::base::angle::wrap_signed(found[k] - expected[k], if k == 2 { 1e9 } else { 360.0 });
        assert!(off.abs() <= tolerances[k], "value {k}: {found:?} is not {expected:?}");
    }
}

/// In north, east and down, at a steady speed eastwards: the frame's turn, and the specific force.
fn along_a_parallel(lat: f64, height: f64, speed: f64) -> ([Vector3<f64>; 2], f64) {
    let (sin, cos) = lat.to_radians().sin_cos();
    let lon_rate = speed / ((AXIS / (1.0 - E2 * sin * sin).sqrt() + height) * cos);
    let force = Vector3::new(sin, 0.0, cos) * (2.0 * RATE + lon_rate) * speed
        - Vector3::z() * Horizon::at(lat, 0.0).gravity(height);
    ([Vector3::new(cos, 0.0, -sin) * (RATE + lon_rate), force], lon_rate)
}

#[test]
fn a_flight_along_a_parallel_keeps_to_it_across_the_date_line() {
    for (lat, speed) in [(52.0, 0.0), (-35.0, 250.0), (89.9, 50.0)] {
        let (sensed, lon_rate) = along_a_parallel(lat, 3000.0, speed);
        let to_imu = UnitQuaternion::from_euler_angles(0.1, -0.2, 2.0).inverse();
        let [roll, pitch, yaw] = [0.1, -0.2, 2.0].map(f64::to_degrees);
        let found = navigate(start([lat, 179.5, 3000.0], [0.0, speed, 0.0], [roll, pitch, yaw]), 600, |_| {
            sensed.map(|vector| to_imu * vector)
        });
        let lon = 179.5 + (lon_rate * 600.0).to_degrees();
        assert_values(found, [lat, lon, 3000.0, 0.0, speed, 0.0, roll, pitch, yaw], [0.2, 1e-3, 1e-3]);
    }
}

#[test]
fn a_flight_along_a_meridian_crosses_the_pole() {
    // At the pole the radius of curvature is a/√(1 − e²), and within 12 km it hardly changes.
    let (radius, speed) = (AXIS / (1.0 - E2).sqrt(), 200.0);
    let lat = |time: f64| TAU / 4.0 + speed * (time - 60.0) / radius;
    let sensed = |time: f64| {
        let (sin, cos) = lat(time).sin_cos();
        let down = speed * speed / radius - Horizon::at(lat(time).to_degrees(), 0.0).gravity(0.0);
        [
            Vector3::new(RATE * cos, -speed / radius, -RATE * sin),
            Vector3::new(0.0, -2.0 * RATE * sin * speed, down),
        ]
    };
    let found = navigate(start([lat(0.0).to_degrees(), 20.0, 0.0], [speed, 0.0, 0.0], [0.0; 3]), 120, sensed);
    assert_values(
        found,
        [lat(0.0).to_degrees(), -160.0, 0.0, -speed, 0.0, 0.0, 0.0, 0.0, 180.0],
        [0.01, 1e-4, 1e-4],
    );
}

#[test]
fn a_circle_closes() {
    let (turn, speed, (earth, _)) = (TAU / 20.0, 10.0, along_a_parallel(0.0, 0.0, 0.0));
    let sensed = |time: f64| {
        let earth_rate = UnitQuaternion::from_euler_angles(0.0, 0.0, -turn * time) * earth[0];
        let frame_rate = earth_rate - Vector3::y() * speed / AXIS;
        let coriolis = (frame_rate + earth_rate).cross(&Vector3::x()) * speed;
        [frame_rate + Vector3::z() * turn, earth[1] + Vector3::y() * turn * speed + coriolis]
    };
    let found = navigate(start([0.0; 3], [speed, 0.0, 0.0], [0.0; 3]), 60, sensed);
    assert_values(found, [0.0, 0.0, 0.0, speed, 0.0, 0.0, 0.0, 0.0, 0.0], [0.01, 3e-4, 1e-4]);
}

#[test]
fn an_error_of_the_velocity_swings_with_schulers_period() {
    // Northwards on the equator, nothing couples it to the other axes: x = (v/ω) sin ωt, with ω² = g/M.
    let (sensed, _) = along_a_parallel(0.0, 0.0, 0.0);
    let (radius, seconds) = (AXIS * (1.0 - E2), 1264);
    let swing = (9.780_325 / radius).sqrt();
    let found = navigate(start([0.0; 3], [0.01, 0.0, 0.0], [0.0; 3]), seconds, |_| sensed);
    assert!(
        (found[0].to_radians() * radius - 0.01 / swing).abs() < 0.01 && found[3].abs() < 2e-5,
        "{found:?}"
    );
}

/// In a climbing turn, with biases.
fn busy(ins: &Ins) -> Vec<f64> {
    let mut state = aligned(ins, [48.0, 9.0, 500.0], [12.0, -7.0, -1.0], [15.0, 20.0, -40.0]);
    state[GYRO_BIAS..GYRO_BIAS + 6].copy_from_slice(&[0.01, -0.02, 0.03, 0.1, 0.2, -0.1]);
    // Far from where the frame began, so that its axes are not north and east.
    ins.correct(&mut state, &nudge(ins, 1, 2e6));
    step(ins, &mut state, 0.0, &turning);
    let kept = split_mut(&mut state).1;
    (kept.lately.now, kept.lately.mean, kept.lately.sensing) = (turning(0.0), turning(0.0), 1.0);
    kept.lately.earlier = turning(-0.3);
    state
}

fn turning(time: f64) -> [Vector3<f64>; 2] {
    [Vector3::new(0.3, -0.2, 0.5 + time), Vector3::new(4.0 - 3.0 * time, 1.5, -9.0)]
}

fn nudge(ins: &Ins, parameter: usize, size: f64) -> Vec<f64> {
    Vec::from_iter((0..ins.layout.unknowns().len()).map(|i| if i == parameter { size } else { 0.0 }))
}

/// Compares `gradients` with the central differences of `values`, in each parameter.
#[track_caller]
fn assert_slopes(
    ins: &Ins,
    state: &[f64],
    gradients: &[Vec<Term>],
    values: impl Fn(&[f64]) -> Vec<f64>,
    tolerance: f64,
) {
    for (i, unknown) in ins.layout.unknowns().iter().enumerate() {
        let size = if (VELOCITY..ins.calibrated).contains(&i) { 1e-3 } else { 0.1 };
        let [above, below] = [size, -size].map(|size| {
            let mut state = state.to_vec();
            ins.correct(&mut state, &nudge(ins, i, size));
            values(&state)
        });
        for (k, gradient) in gradients.iter().enumerate() {
            let stated: f64 = gradient.iter().filter(|term| term.0 == i).map(|term| term.1).sum();
            let found = (above[k] - below[k]) / (2.0 * size);
            assert!(
                (found - stated).abs() <= tolerance * (1.0 + stated.abs()),
                "row {k}, {}: {stated} is not {found}",
                unknown.name
            );
        }
    }
}

#[test]
fn every_observation_has_the_slopes_that_it_states() {
    let (ins, setup) = (model(EVERYTHING), Setup::from_toml(EVERYTHING).unwrap());
    let (mut state, mut here) = (busy(&ins), [0.0; 9]);
    ins.values(&state, &mut here);
    let fix = [
        ("lat", here[0]),
        ("lon", here[1]),
        ("height", 505.0),
        ("vn", 1.0),
        ("ve", 2.0),
        ("vd", 3.0),
        ("wheel_speed", 4.0),
        ("heading", 5.0),
    ];
    let range = [("x", 1.5e7), ("y", 9e6), ("z", 2e7), ("range", 2.1e7)];
    let time = Time::from_seconds(0.0);
    let rows = ["G1", "E2"].map(|sat| setup.labelled_row(time, [("sat", sat)], range).unwrap());
    let rows = [&rows[..], &[setup.row(time, fix).unwrap()]].concat();
    let (parameters, kept) = split_mut(&mut state);
    ins.meet(parameters, kept, &rows, &mut Motion::default());
    kept.flags &= !flag::HEARD_HEIGHT;
    // At a stop the gyros read little but their bias.
    kept.mean_rate = biases(parameters)[0];
    let equations = |state: &[f64]| {
        let mut equations = Equations::default();
        rows.iter().for_each(|row| ins.observe(row, state, &mut equations));
        [false, true].into_iter().for_each(|has_stopped| ins.assume(state, has_stopped, &mut equations));
        equations
    };
    let gradients = Vec::from_iter(equations(&state).iter().map(|(_, gradient)| gradient.to_vec()));
    assert_eq!(gradients.len(), 2 + 8 + 3 + 5);
    let computed =
        |state: &[f64]| equations(state).iter().map(|(observation, _)| -observation.residual).collect();
    assert_slopes(&ins, &state, &gradients, computed, 3e-3);
}

#[test]
fn what_is_reported_has_the_slopes_that_it_states() {
    let ins = model(EVERYTHING);
    let (state, report_of) = (busy(&ins), |state: &[f64]| {
        let mut report = Report::default();
        ins.report(state, &mut report);
        report
    });
    let report = report_of(&state);
    let in_full = |(quantity, gradient): (&crate::model::Quantity, Option<&[Term]>)| {
        (quantity.scale, gradient.unwrap().to_vec())
    };
    let (scales, gradients): (Vec<f64>, Vec<_>) = report.iter(usize::MAX).map(in_full).unzip();
    let values = |state: &[f64]| {
        report_of(state).iter(0).zip(&scales).map(|((quantity, _), scale)| quantity.value / scale).collect()
    };
    assert_slopes(&ins, &state, &gradients, values, 1e-4);
}

#[test]
fn the_transition_is_that_of_the_mechanisation() {
    let ins = model(EVERYTHING);
    let (state, stepped) = (busy(&ins), |state: &[f64]| {
        let mut state = state.to_vec();
        (step(&ins, &mut state, 0.0, &turning), split(&state).1.strapdown)
    });
    let (motion, there) = stepped(&state);
    let errors = |state: &[f64]| {
        let (moved, frame) = (stepped(state).1, there.frame().unwrap());
        let way = frame.axes().tr_mul(
            &(moved.frame().unwrap().horizon().point(moved.height) - frame.horizon().point(there.height)),
        );
        let turn = (moved.attitude * there.attitude.inverse()).scaled_axis();
        [way, moved.velocity - there.velocity, turn].iter().flatten().copied().collect()
    };
    let rows = Vec::from_iter(motion.transitions().map(|(_, row)| row.to_vec()));
    assert_eq!(rows.len(), 9);
    assert_slopes(&ins, &state, &rows, errors, 1e-4);

    // The Earth's terms lie below that tolerance, so each is checked against its own size.
    let nudged = |i: usize, size: f64| {
        let mut state = state.clone();
        ins.correct(&mut state, &nudge(&ins, i, size));
        errors(&state)
    };
    for (k, i, size) in [(5, 2, 10.0), (3, 4, 0.1), (6, 4, 1.0), (7, 3, 1.0), (6, 7, 1e-3)] {
        let (stated, found): (f64, Vec<f64>) =
            (rows[k].iter().find(|term| term.0 == i).unwrap().1, nudged(i, size));
        assert!(
            (found[k] / size / stated - 1.0).abs() < 0.03,
            "{k}, {i}: {stated} is not {}",
            found[k] / size
        );
    }
}
