//! A model of your own, with a control input and with variables that come and go: `cargo run --example robot`.
//!
//! `model.rs` says only how the robot moves and what a range measures. The outlier tests, the slip search,
//! checkpoints, smoothing and verification below need no code of the model's.

mod model;
mod route;

use seqadj::{Error, Estimator, Record, Setup};

use model::Robot;
use route::RouteEpoch;

/// One range to B5 is 3 m too long, and from second 40 on all ranges to B12 are 0.6 m too long.
fn fault(beacon: &str, seconds: f64) -> f64 {
    match beacon {
        "B5" if seconds == 12.0 => 3.0,
        "B12" if seconds >= 40.0 => 0.6,
        _ => 0.0,
    }
}

/// Returns the root mean square of the distance from the estimated to the true position.
fn position_error(setup: &Setup, records: &[Record], route: &[RouteEpoch]) -> Result<f64, Error> {
    let axes = [setup.estimate_id("x")?, setup.estimate_id("y")?];
    let mut sum = 0.0;
    for (record, epoch) in records.iter().zip(route) {
        for (axis, truth) in axes.iter().zip(epoch.position) {
            let estimate = record.estimate(axis).and_then(|estimate| estimate.value);
            sum += (estimate.unwrap_or(f64::NAN) - truth).powi(2);
        }
    }
    Ok((sum / records.len() as f64).sqrt())
}

fn main() -> Result<(), Error> {
    let robot = Robot::new();
    let columns = robot.columns;
    let setup = Setup::from_system(robot)?;
    let route = route::drive(&setup, columns, 160, 1, fault);

    let mut estimator = Estimator::new(&setup.clone().with_journal(true));
    let mut records = Vec::new();
    for epoch in &route {
        let record = estimator.update(&epoch.rows)?;
        for event in record.events() {
            println!("{event}");
        }
        records.push(record.clone());
    }
    print!("{}", estimator.summary());

    // A second estimator is saved and restored halfway, and must end with the same record.
    let mut interrupted = Estimator::new(&setup);
    for (step, epoch) in route.iter().enumerate() {
        interrupted.update(&epoch.rows)?;
        if step == route.len() / 2 {
            interrupted = Estimator::restore(&setup, &interrupted.save())?;
        }
    }
    println!("same result after a checkpoint: {}", interrupted.record() == records.last());
    println!("agrees with the batch solver: {}", estimator.verify()?.passed);

    println!("position error of the filter: {:.3} m", position_error(&setup, &records, &route)?);
    estimator.smooth(&mut records)?;
    println!("position error after smoothing: {:.3} m", position_error(&setup, &records, &route)?);
    Ok(())
}
