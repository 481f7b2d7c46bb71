//! Makes up a log: the robot weaves along an aisle that has a beacon every four metres, on alternating sides.

use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};
use rand_distr::StandardNormal;
use seqadj::{Row, Setup, Time};

use super::model::{DISTANCE_NOISE, HEADING_NOISE, RANGE_SD, RobotColumns, SURVEY_SD};

const STEP_SECONDS: f64 = 0.5;
const SPEED: f64 = 1.0;
const REACH_METRES: f64 = 14.0;

/// The rows of one epoch, with the robot's true position.
pub struct RouteEpoch {
    pub rows: Vec<Row>,
    pub position: [f64; 2],
}

/// Simulates this many `epochs`. `fault` gives the error in metres of the range to a beacon at a time in seconds.
pub fn drive(
    setup: &Setup,
    columns: RobotColumns,
    epochs: usize,
    seed: u64,
    fault: impl Fn(&str, f64) -> f64,
) -> Vec<RouteEpoch> {
    let mut random = Xoshiro256PlusPlus::seed_from_u64(seed);
    let mut normal = move || random.sample::<f64, _>(StandardNormal);
    let beacons = Vec::from_iter((0..epochs / 8 + 8).map(|k| {
        let position = [4.0 * k as f64 - 8.0, if k % 2 == 0 { 6.0 } else { -6.0 }];
        (format!("B{k}"), position, position.map(|coordinate| coordinate + SURVEY_SD * normal()))
    }));
    let (mut x, mut y, mut heading) = (0.0, 0.0, 0.0);
    let mut route = Vec::new();
    for step in 0..epochs {
        let seconds = step as f64 * STEP_SECONDS;
        let turn_rate = 0.1 * (0.4 * seconds).cos();
        if step > 0 {
            let (sin, cos) = f64::sin_cos(heading + turn_rate * STEP_SECONDS / 2.0);
            x += SPEED * STEP_SECONDS * cos;
            y += SPEED * STEP_SECONDS * sin;
            heading += turn_rate * STEP_SECONDS;
        }
        let row = || setup.empty_row(Time::from_seconds(seconds));
        let odometry = row()
            .with_number(columns.speed, SPEED + DISTANCE_NOISE / STEP_SECONDS.sqrt() * normal())
            .with_number(columns.turn_rate, turn_rate + HEADING_NOISE / STEP_SECONDS.sqrt() * normal());
        let mut rows = vec![odometry];
        for (name, position, broadcast) in &beacons {
            let range = f64::hypot(x - position[0], y - position[1]);
            if range <= REACH_METRES {
                rows.push(
                    row()
                        .with_text(columns.beacon, name)
                        .with_number(columns.beacon_position[0], broadcast[0])
                        .with_number(columns.beacon_position[1], broadcast[1])
                        .with_number(columns.range, range + RANGE_SD * normal() + fault(name, seconds)),
                );
            }
        }
        route.push(RouteEpoch { rows, position: [x, y] });
    }
    route
}
