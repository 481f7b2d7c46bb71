//! The covariances in records: against closed forms, and through smoothing, JSON, the state table and checkpoints.

use seqadj::{Estimator, Record, Setup};

use crate::inertial::drive;
use crate::journey::ins;
use crate::support::{Run, assert_near, at, formula, state_table, table};

/// Returns the model of a straight line with the intercept `a` and the slope `b`, observed with an sd of 2.
fn line() -> Setup {
    formula("equations = ['y = a + b * u']\nparameters = { a = {}, b = {} }\nobserved.y.sd = 2")
        .with_covariances(true)
        .unwrap()
}

/// Returns a log of [`line`] at u = 1, 2, …, `count`.
fn line_log(count: usize) -> String {
    table("time,u,y", (1..=count).map(|u| format!("{u},{u},{}", 3 * u + u % 2)))
}

/// Returns the covariance of a fitted line's intercept and slope, −σ² ū / Σ(u − ū)², for u = 1, 2, …, `count`.
fn line_covariance(count: usize) -> f64 {
    let n = count as f64;
    -4.0 * ((n + 1.0) / 2.0) / (n * (n * n - 1.0) / 12.0)
}

#[test]
fn a_fitted_line_has_the_covariance_of_the_textbook() {
    let run = Run::verified(&line(), line_log(12));
    assert_eq!(run.records[0].covariance("a", "b"), None);
    for (index, record) in run.records.iter().enumerate().skip(1) {
        assert_near(record.covariance("a", "b"), line_covariance(index + 1), 1e-10);
        assert_eq!(record.covariance("b", "a"), record.covariance("a", "b"));
    }
    assert_near(run.last().covariance("b", "b"), 4.0 / 143.0, 1e-12);
    assert_eq!(run.last().covariance("a", "c"), None);
    for record in run.smoothed() {
        assert_near(record.covariance("a", "b"), line_covariance(12), 1e-10);
    }
    let plain = Run::verified(&line().with_covariances(false).unwrap(), line_log(12));
    assert_eq!(plain.last().covariance("a", "b"), None);
}

#[test]
fn a_skipped_time_stamp_has_predicted_and_smoothed_covariances() {
    let setup = formula(
        "equations = ['y = x']\nparameters.x = { dynamics = 'constant-velocity', noise = 0 }\nobserved.y.sd = 's'",
    );
    let log = "time,y,s\n0,0,1\n1,1,1\n3,3,-1\n4,4,1\n";
    let run = Run::verified(&setup.with_covariances(true).unwrap(), log);
    assert!(run.records[2].observations().is_empty());
    // A line through values of unit variance has cov(x(t), rate) = (t − t̄) / Σ(tᵢ − t̄)².
    assert_near(run.records[2].covariance("x", "x_rate"), (3.0 - 0.5) / 0.5, 1e-10);
    assert_near(run.smoothed()[2].covariance("x", "x_rate"), (3.0 - 5.0 / 3.0) / (26.0 / 3.0), 1e-10);
}

#[test]
fn covariances_end_the_state_table_and_read_back_from_json() {
    let run = Run::verified(&line(), line_log(3));
    let lines = state_table(&run.records);
    assert_eq!(lines[0].join(","), "time,a,b,sd_a,sd_b,status,statistic,dof,critical,cov_a_b");
    assert_eq!(lines[1][9], "");
    assert_near(lines[3][9].parse::<f64>().ok(), -4.0, 1e-10);
    for record in &run.records {
        let json = serde_json::to_string(record).unwrap();
        assert_eq!(serde_json::from_str::<Record>(&json).unwrap(), *record);
        let damaged = json.replace(r#""cov":{"a":{"b""#, r#""cov":{"a":{"c""#);
        assert!(serde_json::from_str::<Record>(&damaged).unwrap_err().to_string().contains("`cov`"));
    }
}

#[test]
fn the_rows_between_inertial_epochs_repeat_the_covariances_even_after_a_restore() {
    let setup = ins("platform = 'car'\n").with_covariances(true).unwrap();
    let rows = drive(40).rows(&setup);
    let epochs = Vec::from_iter(rows.chunk_by(|a, b| a.time() == b.time()));
    let mut estimator = Estimator::new(&setup.clone().with_journal(true));
    let mut records = Vec::from_iter(epochs.iter().map(|epoch| estimator.update(epoch).unwrap().clone()));
    let covariance = |record: &Record| record.covariance("north", "vn");
    assert_eq!(covariance(records.last().unwrap()), estimator.covariance("lat", "vn"));
    let tail = records.len() - 200;
    let repeats = Vec::from_iter(records[tail..].windows(2).filter(|it| it[0].sd("vn") == it[1].sd("vn")));
    assert!(repeats.len() > 50);
    assert!(
        repeats.iter().all(|it| covariance(&it[0]).is_some() && covariance(&it[0]) == covariance(&it[1]))
    );

    let mut resumed = Estimator::new(&setup);
    for (position, epoch) in epochs.iter().enumerate() {
        if (tail..tail + 12).contains(&position) {
            resumed = Estimator::restore(&setup, &resumed.save()).unwrap();
        }
        assert_eq!(covariance(resumed.update(epoch).unwrap()), covariance(&records[position]));
    }

    estimator.smooth(&mut records).unwrap();
    for record in &records[tail..] {
        let bound = record.sd("north").unwrap() * record.sd("vn").unwrap();
        assert!(covariance(record).unwrap().abs() <= bound);
    }
}

#[test]
fn a_checkpoint_does_not_depend_on_the_covariances() {
    let plain = line().with_covariances(false).unwrap();
    let mut estimator = Estimator::new(&plain);
    for u in [1.0, 2.0, 3.0] {
        estimator.update(&[plain.row(at(u), [("u", u), ("y", u)]).unwrap()]).unwrap();
    }
    let restored = Estimator::restore(&line(), &estimator.save()).unwrap();
    assert_near(restored.record().unwrap().covariance("a", "b"), line_covariance(3), 1e-10);
}

#[test]
fn too_many_estimates_and_ambiguous_titles_are_refused() {
    let with_parameters = |names: &[String]| {
        let declared = String::from_iter(names.iter().map(|name| format!("parameters.{name}.sd = 1\n")));
        formula(&format!("equations = ['y = {}']\nobserved.y.sd = 1\n{declared}", names.join(" + ")))
            .with_covariances(true)
    };
    let names = Vec::from_iter((0..101).map(|k| format!("p{k}")));
    assert!(with_parameters(&names[..100]).is_ok());
    assert!(with_parameters(&names).unwrap_err().to_string().contains("at most 100 estimates"));
    let error = with_parameters(&["a", "a_b", "b_c", "c"].map(String::from)).unwrap_err();
    assert!(error.to_string().contains("cov_a_b_c"), "{error}");
}
