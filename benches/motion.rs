//! Measures what equations of motion in a model file cost: the time of an epoch with `derivative`, divided by the time
//! of the same model with built-in dynamics.
//!
//! Run it with `cargo bench --bench motion`.

mod statistics;

use std::hint::black_box;
use std::time::Instant;

use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};
use rand_distr::StandardNormal;
use seqadj::{Error, Estimator, Row, Scenario, Setup, Time};
use statistics::median;

const EPOCHS: usize = 20_000;
/// The number of times that the two estimators run in turn. Alternating makes a busy machine slow both alike.
const TURNS: usize = 21;

/// The parameters of one axis, in which `#` stands for its number: with built-in dynamics, and with derivatives.
const VELOCITY: [&str; 2] = [
    "x# = { dynamics = 'constant-velocity', noise = 0.1 }",
    "x#.derivative = 'v#'\nv# = { derivative = 0, noise = 0.1 }",
];
const ACCELERATION: [&str; 2] = [
    "x# = { dynamics = 'constant-acceleration', noise = 0.001 }",
    "x#.derivative = 'v#'\nv#.derivative = 'a#'\na# = { derivative = 0, noise = 0.001 }",
];
const DECAY: [&str; 2] = [
    "x# = { dynamics = 'gauss-markov', sd = 1, tau = 50 }",
    "x# = { sd = 1, derivative = '-x# / 50', noise = 0.2, steady = true }",
];
/// The same motion as [`VELOCITY`], written so that it is integrated numerically.
const INTEGRATED: [&str; 2] =
    [VELOCITY[0], "x#.derivative = 'max(v#, -1e9)'\nv# = { derivative = 0, noise = 0.1 }"];

/// Builds a model with this number of `axes`, each of which is observed directly.
fn model(parameters: &str, axes: usize) -> Result<Setup, Error> {
    let each =
        |text: &str| String::from_iter((0..axes).map(|axis| text.replace('#', &axis.to_string()) + "\n"));
    let (equations, observed, parameters) = (each("'y# = x#',"), each("y#.sd = 1"), each(parameters));
    Setup::from_toml(&format!(
        "kind = 'formula'\nequations = [{equations}]\n[observed]\n{observed}[parameters]\n{parameters}"
    ))
}

/// Simulates a log at 10 Hz. With `jitter`, no two steps have the same length.
fn simulate(setup: &Setup, axes: usize, jitter: bool) -> Result<Vec<Row>, Error> {
    let mut simulator = Scenario::new(Time::from_seconds(0.0), 0.1).simulate(setup)?;
    let mut random = Xoshiro256PlusPlus::seed_from_u64(1);
    let names = Vec::from_iter((0..axes).map(|axis| format!("y{axis}")));
    let mut rows = Vec::new();
    for _ in 0..EPOCHS {
        let sample = simulator.next(|| random.sample(StandardNormal))?;
        let delay = if jitter { random.random_range(0.0..1e-6) } else { 0.0 };
        let cells = names.iter().filter_map(|name| Some((name.as_str(), sample.row.as_ref()?.value(name)?)));
        rows.push(setup.row(Time::from_seconds(sample.time.seconds() + delay), cells)?);
    }
    Ok(rows)
}

/// Returns the seconds that an epoch takes.
fn time_epochs(setup: &Setup, rows: &[Row]) -> Result<f64, Error> {
    let (mut estimator, start) = (Estimator::new(setup), Instant::now());
    for row in rows.chunks(1) {
        black_box(estimator.update(row)?);
    }
    Ok(start.elapsed().as_secs_f64() / rows.len() as f64)
}

fn main() -> Result<(), Error> {
    println!("{:52}{:>12}{:>12}{:>8}", "", "built-in", "derivative", "ratio");
    for (title, parameters, axes, jitter) in [
        ("Gauss-Markov, 1 axis", DECAY, 1, false),
        ("Constant velocity, 1 axis", VELOCITY, 1, false),
        ("Constant velocity, 3 axes", VELOCITY, 3, false),
        ("Constant acceleration, 3 axes", ACCELERATION, 3, false),
        ("Constant velocity, 3 axes, steps that all differ", VELOCITY, 3, true),
        ("Constant velocity, 3 axes, integrated numerically", INTEGRATED, 3, false),
    ] {
        let (built_in, written) = (model(parameters[0], axes)?, model(parameters[1], axes)?);
        let rows = simulate(&built_in, axes, jitter)?;
        let turn = |_| Ok((time_epochs(&built_in, &rows)?, time_epochs(&written, &rows)?));
        let turns: Vec<(f64, f64)> = (0..TURNS).map(turn).collect::<Result<_, Error>>()?;
        println!(
            "{title:52}{:9.2} µs{:9.2} µs{:8.2}",
            1e6 * median(turns.iter().map(|turn| turn.0)),
            1e6 * median(turns.iter().map(|turn| turn.1)),
            median(turns.iter().map(|turn| turn.1 / turn.0)),
        );
    }
    Ok(())
}
