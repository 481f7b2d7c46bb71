//! Measures by simulation how a growing bias in one of two equal sensors is found, and how often a finding about a
//! constant bias is wrongly revised.

use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};
use rand_distr::StandardNormal;
use seqadj::{Error, Estimator, Event, EventKind, Fault, Scenario, Setup, Time};

use crate::statistics::median;

pub const TWO_SENSORS: &str = "kind = 'formula'
equations = ['a = x', 'b = x']
parameters.x = { dynamics = 'random-walk', noise = 0.01 }
observed = { a.sd = 1, b.sd = 1 }";

const TRIALS: u64 = 500;
const ONSET_EPOCH: usize = 300;
const EPOCHS_AFTER_ONSET: usize = 1000;

/// The slips of one log from the onset on, and the error of its last estimate in standard deviations.
struct Outcome {
    slips: Vec<Event>,
    error_sds: f64,
}

fn run(setup: &Setup, fault: &Fault, seed: u64) -> Result<Outcome, Error> {
    let mut simulator = Scenario::new(Time::from_seconds(0.0), 1.0).fault(fault.clone()).simulate(setup)?;
    let (mut estimator, mut random) = (Estimator::new(setup), Xoshiro256PlusPlus::seed_from_u64(seed));
    let mut outcome = Outcome { slips: Vec::new(), error_sds: f64::NAN };
    for epoch in 0..ONSET_EPOCH + EPOCHS_AFTER_ONSET {
        let sample = simulator.next(|| random.sample(StandardNormal))?;
        let record = estimator.update(sample.row.as_slice())?;
        let slips =
            record.events().iter().filter(|event| event.kind == EventKind::Slip && epoch >= ONSET_EPOCH);
        outcome.slips.extend(slips.cloned());
        let estimate = record.value("x").zip(record.sd("x"));
        outcome.error_sds = estimate.map_or(f64::NAN, |(value, sd)| (value - sample.truth[0].1) / sd);
    }
    Ok(outcome)
}

fn print_row(title: &str, setup: &Setup, fault: &Fault) -> Result<(), Error> {
    let outcomes: Vec<Outcome> = (0..TRIALS).map(|seed| run(setup, fault, seed)).collect::<Result<_, _>>()?;
    let mean = |value: &dyn Fn(&Outcome) -> f64| outcomes.iter().map(value).sum::<f64>() / TRIALS as f64;
    let delay = |is_wanted: fn(&Event) -> bool| {
        median(outcomes.iter().map(|outcome| {
            let time = outcome.slips.iter().find(|slip| is_wanted(slip)).and_then(|slip| slip.time);
            time.map_or(f64::INFINITY, |time| time.seconds() - ONSET_EPOCH as f64 + 1.0)
        }))
    };
    let names_sensor =
        |slip: Option<&Event>| f64::from(slip.is_some_and(|slip| slip.id.as_deref() == Some("a")));
    println!(
        "{title:16}{:12}{:12}{:10.1} %{:10.1} %{:10.1} %{:8.2}{:12.2}",
        delay(|_| true),
        delay(|slip| !slip.rate.is_empty()),
        100.0 * mean(&|outcome| names_sensor(outcome.slips.first())),
        100.0 * mean(&|outcome| names_sensor(outcome.slips.last())),
        100.0 * mean(&|outcome| f64::from(outcome.slips.last().is_some_and(|slip| !slip.rate.is_empty()))),
        mean(&|outcome| outcome.slips.len() as f64),
        mean(&|outcome| outcome.error_sds.powi(2)).sqrt(),
    );
    Ok(())
}

pub fn print() -> Result<(), Error> {
    let (setup, time) = (Setup::from_toml(TWO_SENSORS)?, Time::from_seconds(ONSET_EPOCH as f64));
    println!(
        "A fault in the sensor a, in sds: the median epochs until an event, and the state after {EPOCHS_AFTER_ONSET}"
    );
    println!("{:16} first slip  first rate  first is a   last is a  last a rate  events  error / sd", "");
    for rate in [0.003, 0.01, 0.1, 1.0, 10.0] {
        print_row(&format!("{rate} an epoch"), &setup, &Fault::Drift { id: "a".into(), rate, time })?;
    }
    for size in [2.0, 5.0] {
        print_row(&format!("constant {size}"), &setup, &Fault::Bias { id: "a".into(), size, time })?;
    }
    Ok(())
}
