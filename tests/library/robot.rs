//! The example `robot`: a user's `System` gets tests, slips, smoothing, verification and checkpoints.

#[path = "../../examples/robot/model.rs"]
mod model;
#[path = "../../examples/robot/route.rs"]
mod route;

use seqadj::model::{Epoch, JacobianChecker};
use seqadj::{Cause, Estimator, Event, EventKind, Record, Setup};

use model::Robot;
use route::RouteEpoch;

fn drive(epochs: usize, seed: u64, fault: impl Fn(&str, f64) -> f64) -> (Setup, Vec<RouteEpoch>) {
    let robot = Robot::new();
    let columns = robot.columns;
    let setup = Setup::from_system(robot).unwrap();
    let route = route::drive(&setup, columns, epochs, seed, fault);
    (setup, route)
}

fn biased_beacon(beacon: &str, seconds: f64) -> f64 {
    if beacon == "B7" && seconds >= 20.0 { 0.6 } else { 0.0 }
}

fn run(setup: &Setup, route: &[RouteEpoch]) -> (Estimator, Vec<Record>) {
    let mut estimator = Estimator::new(setup);
    let records = route.iter().map(|epoch| estimator.update(&epoch.rows).unwrap().clone()).collect();
    (estimator, records)
}

fn events_of(records: &[Record], kind: EventKind) -> Vec<&Event> {
    records.iter().flat_map(Record::events).filter(|event| event.kind == kind).collect()
}

/// Returns the mean square of the position errors, each in units of its stated standard deviation.
fn normalized_error(records: &[Record], route: &[RouteEpoch]) -> f64 {
    let errors = records.iter().zip(route).flat_map(|(record, epoch)| {
        let axes = ["x", "y"].into_iter().zip(epoch.position);
        axes.map(|(name, truth)| (record.value(name).unwrap() - truth) / record.sd(name).unwrap())
    });
    errors.map(|error| error * error).sum::<f64>() / (2 * records.len()) as f64
}

#[test]
fn the_models_derivatives_match_differences() {
    let (robot, (_, route)) = (Robot::new(), drive(3, 1, |_, _| 0.0));
    let checker = JacobianChecker::new(&robot, &route[0].rows);
    assert_eq!(checker.check_observations(&route[0].rows, 0), Ok(route[0].rows.len() - 1));
    assert_eq!(checker.check_outputs(), Ok(3));
    assert_eq!(checker.check_transition(&Epoch::new(&route[1].rows, 0.5), &[]), Ok(3));
}

#[test]
fn errors_match_the_stated_precision_while_beacons_come_and_go() {
    let (mut filtered, mut smoothed) = (0.0, 0.0);
    for seed in 0..10 {
        let (setup, route) = drive(200, seed, |_, _| 0.0);
        let (estimator, mut records) = run(&setup.with_journal(true), &route);
        assert!(events_of(&records, EventKind::Slip).is_empty(), "seed {seed}");
        filtered += normalized_error(&records, &route) / 10.0;
        estimator.smooth(&mut records).unwrap();
        smoothed += normalized_error(&records, &route) / 10.0;
    }
    assert!((0.7..1.4).contains(&filtered), "{filtered}");
    assert!((0.7..1.4).contains(&smoothed), "{smoothed}");
}

#[test]
fn an_outlier_names_its_beacon() {
    let (setup, route) =
        drive(40, 1, |beacon, seconds| if beacon == "B5" && seconds == 12.0 { 3.0 } else { 0.0 });
    let (_, records) = run(&setup, &route);
    let outliers = events_of(&records[24..=24], EventKind::Outlier);
    assert_eq!(outliers[0].id.as_deref(), Some("range[B5]"));
    assert!((outliers[0].size[0].1 - 3.0).abs() < 4.0 * outliers[0].sd[0].1);
}

#[test]
fn the_bias_of_one_beacon_is_found_beside_variables_that_come_and_go() {
    let (setup, route) = drive(120, 1, biased_beacon);
    let (estimator, records) = run(&setup.with_journal(true), &route);
    let [slip] = events_of(&records, EventKind::Slip)[..] else {
        panic!("{:?}", events_of(&records, EventKind::Slip))
    };
    assert_eq!((slip.id.as_deref(), slip.cause), (Some("range[B7]"), Some(Cause::Bias)));
    assert_eq!(slip.onset.unwrap().seconds(), 20.0);
    let bias = &records[60].biases()[0];
    assert!((bias.value.unwrap() - 0.6).abs() < 4.0 * bias.sd.unwrap(), "{bias:?}");
    let verification = estimator.verify().unwrap();
    assert!(verification.passed, "{verification}");
}

#[test]
fn a_checkpoint_from_any_epoch_goes_on_with_the_same_bits() {
    let (setup, route) = drive(90, 2, biased_beacon);
    let (_, expected) = run(&setup, &route);
    let mut estimator = Estimator::new(&setup);
    for (epoch, expected) in route.iter().zip(&expected) {
        assert_eq!(estimator.update(&epoch.rows).unwrap(), expected);
        estimator = Estimator::restore(&setup, &estimator.save()).unwrap();
    }
}

#[test]
fn the_state_does_not_grow_with_the_route() {
    let (setup, route) = drive(1200, 3, |_, _| 0.0);
    let [early, late] = [200, 1200].map(|epochs| run(&setup, &route[..epochs]).0.save().len() as f64);
    assert!(late < 1.3 * early, "{early} bytes have become {late}");
}
