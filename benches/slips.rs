//! Measures the slip detector: what its search costs in large models (`cost`), and by simulation how soon it detects
//! a step of a given size and how often it reports a slip where there is none (`detection`), and how it finds a sensor
//! that drifts (`drift`).
//!
//! Run it with `cargo bench --bench slips [-- [cost] [detection] [drift]]`. The simulations of `detection` take minutes.

#[path = "slips/cost.rs"]
mod cost;
#[path = "slips/drift.rs"]
mod drift;
mod statistics;

use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};
use rand_distr::StandardNormal;
use seqadj::{Error, Estimator, Event, EventKind, Fault, Scenario, Setup, Time};

const LEVEL: &str = "kind = 'formula'
equations = ['y = x']
parameters.x = { dynamics = 'random-walk', noise = 0.01 }
observed.y.sd = 1";
const THREE_SENSORS: &str = "kind = 'formula'
equations = ['a = x', 'b = x', 'c = x_rate']
parameters.x = { dynamics = 'constant-velocity', noise = 0.01 }
observed = { a.sd = 1, b.sd = 0.5, c.sd = 0.1 }";

/// The values of `slip_alpha`, the detector's false-alarm probability, that are compared.
const ALPHAS: [f64; 3] = [1e-3, 1e-4, 1e-5];
/// The number of simulated logs for each size of step.
const TRIALS: u64 = 1000;
/// The epoch at which the step occurs.
const ONSET_EPOCH: usize = 300;
/// The number of epochs within which a step has to be detected.
const EPOCHS_AFTER_ONSET: usize = 20;
/// The length of the log without a step, in which false alarms are counted.
const QUIET_EPOCHS: usize = 4_000_000;

/// Simulates and estimates a log with a step of `size`, or with none if that is zero. Returns the slip events
/// and the estimator.
fn run(setup: &Setup, size: f64, epochs: usize, seed: u64) -> Result<(Vec<Event>, Estimator), Error> {
    let mut scenario = Scenario::new(Time::from_seconds(0.0), 1.0);
    if size != 0.0 {
        scenario = scenario.fault(Fault::Slip {
            id: "x".into(),
            size,
            time: Time::from_seconds(ONSET_EPOCH as f64),
        });
    }
    let (mut simulator, mut random) = (scenario.simulate(setup)?, Xoshiro256PlusPlus::seed_from_u64(seed));
    let (mut slips, mut estimator) = (Vec::new(), Estimator::new(setup));
    for _ in 0..epochs {
        let sample = simulator.next(|| random.sample(StandardNormal))?;
        let events = estimator.update(sample.row.as_slice())?.events();
        slips.extend(events.iter().filter(|event| event.kind == EventKind::Slip).cloned());
    }
    Ok((slips, estimator))
}

/// Formats the percentage of steps that are detected, the median delay in epochs, and the percentage of
/// detections whose onset is within two epochs of the truth.
fn detection(setup: &Setup, size: f64) -> Result<String, Error> {
    let since = |time: Option<Time>| time.map_or(f64::NAN, |time| time.seconds() - ONSET_EPOCH as f64);
    let (mut delays, mut correct_onsets) = (Vec::new(), 0);
    for seed in 0..TRIALS {
        let (slips, _) = run(setup, size, ONSET_EPOCH + EPOCHS_AFTER_ONSET, seed)?;
        if let Some(slip) = slips.iter().find(|slip| since(slip.time) >= 0.0) {
            delays.push(since(slip.time) + 1.0);
            correct_onsets += usize::from(since(slip.onset).abs() <= 2.0);
        }
    }
    delays.sort_by(f64::total_cmp);
    let (found, delay) = (delays.len() as f64, delays.get(delays.len() / 2).unwrap_or(&f64::NAN));
    Ok(format!(
        "{:3.0} % in {delay:2}, {:3.0} %",
        100.0 * found / TRIALS as f64,
        100.0 * correct_onsets as f64 / found
    ))
}

/// Prints one row of the table, with a `cell` for each value in [`ALPHAS`].
fn print_row(
    title: &str,
    setup: &Setup,
    cell: impl Fn(&Setup) -> Result<String, Error>,
) -> Result<(), Error> {
    let cells =
        ALPHAS.iter().map(|&alpha| Ok(format!("{:>20}", cell(&setup.clone().with_slip_alpha(alpha)?)?)));
    println!("{title:28}{}", cells.collect::<Result<String, Error>>()?);
    Ok(())
}

fn print_detection() -> Result<(), Error> {
    let level = Setup::from_toml(LEVEL)?;
    println!("{:28}{}", "slip_alpha", String::from_iter(ALPHAS.map(|alpha| format!("{alpha:>20e}"))));
    println!(
        "Steps in sds: found within {EPOCHS_AFTER_ONSET} epochs, the median epochs that took, and onsets right to 2 epochs"
    );
    for size in [1.0, 1.5, 2.0, 2.5, 3.0, 5.0, 100.0] {
        print_row(&format!("{size}"), &level, |setup| detection(setup, size))?;
    }
    print_row("minimal detectable slip", &level, |setup| {
        let (_, estimator) = run(setup, 0.0, ONSET_EPOCH, 0)?;
        let mds = estimator.record().and_then(|record| record.window()?.detectable.first()?.mds);
        Ok(format!("{:.2}", mds.unwrap_or(f64::NAN)))
    })?;
    println!("No step: false slips for each epoch, and their count in {QUIET_EPOCHS}");
    for (title, setup) in [
        ("level", level.clone()),
        ("level, window 100", level.with_window(100)?),
        ("two sensors", Setup::from_toml(drift::TWO_SENSORS)?),
        ("three sensors", Setup::from_toml(THREE_SENSORS)?),
        ("vehicle", Setup::preset("vehicle")?),
    ] {
        print_row(title, &setup, |setup| {
            let slips = run(setup, 0.0, QUIET_EPOCHS, 1)?.0.len();
            Ok(format!("{:.1e} ({slips})", slips as f64 / QUIET_EPOCHS as f64))
        })?;
    }
    Ok(())
}

fn main() -> Result<(), Error> {
    let is_given = |name: &str| std::env::args().any(|arg| arg == name);
    let is_wanted = |name: &str| is_given(name) || !["cost", "detection", "drift"].into_iter().any(is_given);
    if is_wanted("cost") {
        cost::print()?;
    }
    if is_wanted("detection") {
        print_detection()?;
    }
    if is_wanted("drift") {
        drift::print()?;
    }
    Ok(())
}
