//! The smoother, against closed forms. In most other tests, `verify` also compares it with the batch solver.

use seqadj::{Estimator, EventKind, Setup, Status};

use crate::support::{Random, Run, assert_near, formula, scenario, simulated, slip, table, walk};

#[test]
fn a_line_without_noise_or_prior_is_the_regression_from_the_first_epoch_on() {
    let setup = formula(
        "equations = ['y = x']\nparameters.x = { dynamics = 'constant-velocity', noise = 0 }\nobserved.y.sd = 2",
    );
    let run = Run::verified(&setup, "time,y\n-2,1\n-1,2\n0,4\n1,4\n2,7");
    assert_eq!(run.records[0].status(), Status::Undetermined);
    for (record, time) in run.smoothed().iter().zip(-2..) {
        // The mean is 3.6, and the slope Σ t·y/Σ t² = 14/10.
        let time = f64::from(time);
        assert_near(record.value("x"), 3.6 + 1.4 * time, 1e-12);
        assert_near(record.value("x_rate"), 1.4, 1e-12);
        assert_near(record.sd("x"), 2.0 * (0.2 + time * time / 10.0).sqrt(), 1e-12);
        assert_eq!(record.status(), Status::Ok);
    }
}

#[test]
fn a_gap_in_a_random_walk_is_a_brownian_bridge() {
    let setup = formula(
        "equations = ['y = x']\nparameters.x = { dynamics = 'random-walk', noise = 3 }\nobserved.y.sd = 1e-9",
    );
    let log =
        table("time,y", (0..=10).map(|k| if k % 10 == 0 { format!("{k},{k}") } else { format!("{k},") }));
    for (record, time) in Run::verified(&setup, log).smoothed().iter().zip(0..) {
        let time = f64::from(time);
        assert_near(record.value("x"), time, 1e-9);
        assert_near(record.sd("x"), 3.0 * (time * (10.0 - time) / 10.0).sqrt(), 1e-8);
    }
}

#[test]
fn a_slip_is_smoothed_as_a_step_at_its_onset() {
    let setup = formula("equations = ['y = x']\nparameters.x = {}\nobserved.y.sd = 1");
    let run = Run::with_faults(&setup, 125, [slip("x", 50.0, 100.0)]);
    let smoothed = run.smoothed();
    assert_near(run.records[100].value("x"), 0.0, 0.4);
    assert_near(smoothed[100].value("x"), 50.0, 0.8);
    assert_near(smoothed[100].sd("x"), 0.2, 1e-12);
    assert_near(smoothed[99].value("x"), 0.0, 0.4);
    assert_near(smoothed[0].sd("x"), 0.1, 1e-12);
}

#[test]
fn parameters_that_the_whole_log_does_not_determine_stay_empty() {
    let setup = formula(
        "equations = ['d = b - a']\nderived.way = 'b - a'\nobserved.d.sd = 1
        parameters = { a = { dynamics = 'constant-velocity', noise = 0.1 }, b = { dynamics = 'random-walk', noise = 0.3 } }",
    );
    for record in Run::with_faults(&setup, 3000, []).smoothed() {
        assert!(record.value("a").is_none());
        assert!(record.value("b").is_none());
        assert!(record.value("way").is_some());
    }
}

/// In a log of a few minutes, a station's seasonal terms can hardly be separated from its position.
#[test]
fn nearly_dependent_parameters_lose_no_digits() {
    let fixes = scenario([])
        .column("cov_north_east", [4.0])
        .column("cov_north_up", [5.0])
        .column("cov_east_up", [-2.0, 3.0]);
    let run = Run::of_rows(
        &Setup::preset("station").unwrap(),
        simulated(&Setup::preset("static").unwrap(), &fixes, 300, 2),
    );
    assert!(run.smoothed()[0].sd("up") < run.records[0].sd("up"));
}

/// Returns 2500 readings of a level with unit noise, which jumps by `size` at `onset`. A log of this length is
/// smoothed in three segments, of which the second begins with the epoch 1024.
fn long_readings(onset: usize, size: f64) -> Vec<f64> {
    let mut random = Random::new(4);
    (0..2500).map(|k| random.normal().clamp(-2.0, 2.0) + if k >= onset { size } else { 0.0 }).collect()
}

/// Returns the means and variances of a random walk without a prior, by the smoother of Rauch, Tung and Striebel.
/// Each step has the variance `q`, and each reading the variance 1. The first reading must be present.
fn smoothed_walk(readings: &[Option<f64>], q: f64) -> Vec<(f64, f64)> {
    let mut states = vec![(readings[0].unwrap(), 1.0)];
    for reading in &readings[1..] {
        let (x, p) = states[states.len() - 1];
        let gain = reading.map_or(0.0, |_| (p + q) / (p + q + 1.0));
        states.push((x + gain * (reading.unwrap_or(x) - x), (1.0 - gain) * (p + q)));
    }
    for k in (0..states.len() - 1).rev() {
        let ((x, p), (next_x, next_p)) = (states[k], states[k + 1]);
        let gain = p / (p + q);
        states[k] = (x + gain * (next_x - x), p + gain * gain * (next_p - p - q));
    }
    states
}

/// A slip or a reset is found some epochs after its onset, and so changes equations on both sides of a boundary.
#[test]
fn a_long_log_with_a_jump_and_refused_values_is_smoothed_as_a_whole() {
    for (noise, window, onset) in
        [(0.1, 20, 1022), (0.1, 20, 1024), (0.1, 0, 1021), (0.0, 20, 1023), (0.0, 20, 100)]
    {
        let setup = formula(&format!(
            "equations = ['y = x']\nparameters.x = {{ dynamics = 'random-walk', noise = {noise} }}
            observed.y.sd = 's'\ntest.window = {window}"
        ));
        let readings = long_readings(onset, 50.0);
        let is_refused = |k: usize| k % 100 == 50 && k > 1100;
        let rows = readings
            .iter()
            .enumerate()
            .map(|(k, y)| format!("{k},{y},{}", if is_refused(k) { -1 } else { 1 }));
        let run = Run::verified(&setup, table("time,y,s", rows));
        assert_eq!(run.events_of(if window > 0 { EventKind::Slip } else { EventKind::Reset }).len(), 1);

        // A reset leaves out the first value after the jump, and takes the level to jump after that.
        let jump = onset + usize::from(window == 0);
        let is_used = |k: usize| !is_refused(k) && !(onset..jump).contains(&k);
        let used = Vec::from_iter(readings.iter().enumerate().map(|(k, &y)| is_used(k).then_some(y)));
        let expected = [&used[..jump], &used[jump..]].map(|part| smoothed_walk(part, noise * noise)).concat();
        let smoothed = run.smoothed();
        assert_eq!(smoothed.len(), expected.len());
        for (record, (mean, variance)) in smoothed.iter().zip(expected) {
            assert_near(record.value("x"), mean, 1e-10);
            assert_near(record.sd("x"), variance.sqrt(), 1e-10);
        }
    }
}

/// Returns the error from smoothing no records.
fn refusal(estimator: &Estimator) -> String {
    estimator.smooth([]).unwrap_err().to_string()
}

#[test]
fn smoothing_needs_the_journal() {
    assert!(refusal(&Estimator::new(&walk())).contains("keeps no journal"));
}

#[test]
fn smoothing_needs_every_record() {
    let run = Run::with_faults(&walk(), 3, []);
    assert!(refusal(run.engine.estimators().next().unwrap().1).contains("0 records for 3 epochs"));
}
