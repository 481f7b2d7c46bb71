//! `Tuner` must recover the noise with which a log was simulated, and state how precisely it has done so.

use seqadj::{Engine, Error, Fault, Input, Row, SettingOutcome, Setup, Tuner, Tuning};

use crate::support::{Random, assert_near, at, formula, outlier, scenario, simulated, slip};

/// Returns the model of a random walk with this process noise, observed with this sd.
fn level(noise: f64, sd: f64) -> Setup {
    formula(&format!(
        "equations = ['y = x']\nparameters.x = {{ dynamics = 'random-walk', noise = {noise} }}\nobserved.y.sd = {sd}"
    ))
}

/// Replays the rows for a tuner, and tunes.
fn tune(tuner: Tuner, rows: &[Row]) -> Result<Tuning, Error> {
    let mut engine = Engine::new(&tuner.setup());
    for row in rows {
        engine.push(Input::Row(row.clone()), |_| {});
    }
    engine.finish(|_| {});
    tuner.tune(&engine)
}

fn tuned(setup: &Setup, rows: &[Row]) -> Tuning {
    tune(Tuner::new(setup).unwrap(), rows).unwrap()
}

/// Asserts that tuning converged, with each setting determined and within 3.5 of its sds of the truth.
#[track_caller]
fn assert_finds(tuning: &Tuning, truth: &[f64]) {
    assert!(tuning.converged, "{tuning}");
    assert_eq!(tuning.settings.len(), truth.len(), "{tuning}");
    for (setting, truth) in tuning.settings.iter().zip(truth) {
        assert!(setting.is_determined(), "{tuning}");
        assert!((setting.value / truth).ln().abs() < 3.5 * setting.relative_sd, "{tuning}");
    }
}

#[test]
fn the_sd_about_a_constant_is_the_sample_sd_with_its_closed_form_precision() {
    let setup = formula("equations = ['y = x']\nparameters.x = {}\nobserved.y.sd = 5");
    let values = [4.1, 3.0, 5.5, 4.4, 2.9, 4.9, 3.8, 3.6].repeat(5);
    let rows: Vec<Row> =
        values.iter().zip(0..).map(|(&y, k)| setup.row(at(k.into()), [("y", y)]).unwrap()).collect();
    let mean = values.iter().sum::<f64>() / 40.0;
    let found = &tuned(&setup, &rows).settings[0];
    assert_near(found.value, (values.iter().map(|y| (y - mean).powi(2)).sum::<f64>() / 39.0).sqrt(), 0.005);
    assert_near(found.relative_sd, (2.0 * 39.0_f64).sqrt().recip(), 1e-4);
}

#[test]
fn the_noise_is_found_among_faults_from_a_start_a_hundred_times_off() {
    let mut random = Random::new(2);
    let outliers: Vec<Fault> =
        (0..100).map(|k| outlier("y", 10f64.powf(random.between(0.5, 4.0)), f64::from(20 * k + 7))).collect();
    let rows = simulated(
        &level(0.03, 0.2),
        &scenario(outliers.into_iter().chain([slip("x", 300.0, 900.0)])),
        2000,
        1,
    );
    for (a, b) in [(100.0, 100.0), (0.01, 0.01), (100.0, 0.01), (0.01, 100.0)] {
        let tuning = tuned(&level(0.03 * a, 0.2 * b), &rows);
        assert_finds(&tuning, &[0.03, 0.2]);
        assert!(tuning.residuals[0].is_white());
    }
}

#[test]
fn a_slip_that_more_motion_would_explain_is_still_a_slip() {
    let setup = formula(
        "equations = ['y = x + k * warmth']
        parameters = { x = { dynamics = 'random-walk', noise = 0.02 }, k = {} }
        observed.y.sd = 0.5",
    );
    let days = (0..48).map(|k| 8.0 * (std::f64::consts::TAU * f64::from(k) / 48.0).sin());
    let rows = simulated(&setup, &scenario([slip("k", 0.3, 1000.0)]).column("warmth", days), 2000, 1);
    let tuning = tuned(&setup, &rows);
    assert_finds(&tuning, &[0.02, 0.5]);
    assert!(tuning.summaries[0].slips > 0);
}

#[test]
fn the_stated_precision_is_that_of_repeated_logs() {
    let scaled = |seed| {
        let found =
            &tuned(&level(1.0, 1.0), &simulated(&level(0.3, 1.0), &scenario([]), 400, seed)).settings[0];
        ((found.value / 0.3).ln() / found.relative_sd).powi(2)
    };
    assert_near((0..40).map(scaled).sum::<f64>() / 40.0, 1.0, 0.55);
}

#[test]
fn residuals_are_white_only_if_the_model_has_the_correlated_noise() {
    let with = |sd: f64, tau: f64, white: f64| {
        formula(&format!(
            "equations = ['y = x + e']\nparameters = {{ x = {{}}, e = {{ dynamics = 'gauss-markov', sd = {sd}, tau = {tau} }} }}\nobserved.y.sd = {white}"
        ))
    };
    let rows = simulated(&with(1.0, 5.0, 0.5), &scenario([]), 2000, 1);
    let plain = tuned(
        &formula("equations = ['y = x']\nparameters.x = {}\nobserved.y.sd = 1\ntest.window = 0"),
        &rows,
    );
    assert!(!plain.residuals[0].is_white());
    assert!(plain.to_string().contains("NOT white"));
    // The first correlation of such a sum is e^(−1/5)/(1 + 0.5²).
    assert_near(plain.residuals[0].correlation, 0.655, 0.06);
    for start in [with(0.01, 500.0, 50.0), with(100.0, 0.05, 0.005)] {
        let tuning = tuned(&start, &rows);
        assert_finds(&tuning, &[1.0, 5.0, 0.5]);
        assert!(tuning.residuals[0].is_white());
    }
}

#[test]
fn the_tuned_file_changes_only_in_the_tuned_settings() {
    let text = "# A gauge\nkind = 'formula'\nequations = ['y = x']\n\n[parameters]\nx = { dynamics = 'random-walk', noise = 0.50 }  # m/√s\n\n[observed.y]\nsd = 's' # from the logger\n";
    let setup = Setup::from_toml(text).unwrap();
    let rows = simulated(
        &Setup::from_toml(&format!("{text}scale = 4")).unwrap(),
        &scenario([]).column("s", [0.5, 2.0]),
        1000,
        1,
    );
    let tuning = tune(Tuner::new(&setup).unwrap().hold("x.noise").unwrap(), &rows).unwrap();
    assert_finds(&tuning, &[4.0]);
    assert_eq!(tuning.text, format!("{text}scale = {:?}\n", tuning.settings[0].value));
    let windows = Setup::from_toml(&text.replace('\n', "\r\n")).unwrap();
    assert_eq!(
        tune(Tuner::new(&windows).unwrap().hold("x").unwrap(), &rows).unwrap().text,
        tuning.text.replace('\n', "\r\n")
    );
    assert!(
        Tuner::new(&setup).unwrap().hold("x.nose").unwrap_err().to_string().contains("parameters.x.noise")
    );
}

#[test]
fn omitted_settings_are_added_if_they_affect_the_log() {
    let truth = Setup::from_toml(
        "kind = 'gnss'\nmotion = { horizontal_noise = 0.2, vertical_noise = 2 }\nfixes = { position_scale = 3, correlated_share = 0 }",
    )
    .unwrap();
    let tuning = tuned(
        &Setup::from_toml("kind = 'gnss'\nfixes.correlated_share = 0").unwrap(),
        &simulated(&truth, &scenario([]), 600, 1),
    );
    assert_finds(&tuning, &[0.2, 2.0, 3.0]);
    assert!(Setup::from_toml(&tuning.text).is_ok(), "{}", tuning.text);
    assert!(!tuning.text.contains("velocity"), "{}", tuning.text);
}

#[test]
fn a_setting_that_the_log_does_not_determine_is_marked() {
    let rows = simulated(&level(0.0, 1.0), &scenario([]), 300, 1);
    let tuning = tuned(&level(1.0, 1.0), &rows);
    assert_eq!(Vec::from_iter(tuning.settings.iter().map(|setting| setting.is_determined())), [false, true]);
}

fn outcomes(tuning: &Tuning) -> Vec<SettingOutcome> {
    tuning.settings.iter().map(|setting| setting.outcome).collect()
}

/// Returns `count` values of normal noise with an sd of 1, and their sample sd.
fn white_noise(count: usize) -> (Vec<f64>, f64) {
    let mut random = Random::new(1);
    let values = Vec::from_iter((0..count).map(|_| random.normal()));
    let mean = values.iter().sum::<f64>() / count as f64;
    let variance = values.iter().map(|y| (y - mean).powi(2)).sum::<f64>() / (count - 1) as f64;
    (values, variance.sqrt())
}

/// Returns one row for each second, with the `values` in the column `y`.
fn rows_of(setup: &Setup, values: impl IntoIterator<Item = f64>) -> Vec<Row> {
    values.into_iter().zip(0..).map(|(y, k)| setup.row(at(k.into()), [("y", y)]).unwrap()).collect()
}

#[test]
fn an_undetermined_setting_keeps_its_value_and_the_others_allow_for_it() {
    // With so short a correlation time, the log shows only the sum of the two variances.
    let setup = formula(
        "equations = ['y = x + e']\nobserved.y.sd = 3
        parameters = { x = {}, e = { dynamics = 'gauss-markov', sd = 0.5, tau = 0.01 } }",
    );
    let (values, sample_sd) = white_noise(500);
    let tuning = tune(Tuner::new(&setup).unwrap().hold("tau").unwrap(), &rows_of(&setup, values)).unwrap();
    assert_eq!(outcomes(&tuning), [SettingOutcome::Undetermined, SettingOutcome::Estimated], "{tuning}");
    assert!(tuning.text.contains("sd = 0.5, tau = 0.01"));
    assert_near(tuning.settings[1].value, (sample_sd.powi(2) - 0.25).sqrt(), 0.01);
}

#[test]
fn a_noise_that_the_log_cannot_tell_from_zero_stops_at_a_floor_that_tuning_again_keeps() {
    let floor_in = |unit: f64| {
        let setup = level(unit, unit);
        let values = || white_noise(300).0.into_iter().map(|y| y * unit);
        let tuning = tuned(&setup, &rows_of(&setup, values()));
        assert_eq!(outcomes(&tuning), [SettingOutcome::Bounded, SettingOutcome::Estimated], "{tuning}");
        assert!(tuning.to_string().contains("at its floor"));
        let result = Setup::from_toml(&tuning.text).unwrap();
        let again = tuned(&result, &rows_of(&result, values()));
        assert_eq!(again.settings[0].value, tuning.settings[0].value, "{again}");
        tuning.settings[0].value / unit
    };
    // Over n values with an sd of 1, a random walk begins to show at a noise of the order of 1/n.
    let floor = floor_in(1.0);
    assert!((1.0 / 300.0..20.0 / 300.0).contains(&floor), "{floor}");
    assert_near(floor_in(1e-9), floor, 0.02 * floor);
}

#[test]
fn a_column_without_noise_keeps_its_sd() {
    let setup = formula(
        "equations = ['y = x', 'z = c']\nparameters = { x = {}, c = {} }\nobserved = { y.sd = 3, z.sd = 0.2 }",
    );
    let (values, sample_sd) = white_noise(300);
    let row = |(y, k): (f64, i32)| setup.row(at(k.into()), [("y", y), ("z", 7.1)]).unwrap();
    let tuning = tuned(&setup, &Vec::from_iter(values.into_iter().zip(0..).map(row)));
    assert_eq!(outcomes(&tuning), [SettingOutcome::Estimated, SettingOutcome::Collapsed], "{tuning}");
    assert_near(tuning.settings[0].value, sample_sd, 0.01);
    assert!(tuning.text.contains("z.sd = 0.2 "));
}

#[test]
fn a_start_that_is_a_billion_times_too_large_is_no_collapse() {
    let setup = formula("equations = ['y = x']\nparameters.x = {}\nobserved.y.sd = 1");
    let (values, sample_sd) = white_noise(300);
    let tuning = tuned(&setup, &rows_of(&setup, values.into_iter().map(|y| y * 1e-9)));
    assert_near(tuning.settings[0].value * 1e9, sample_sd, 0.01);
}

#[test]
fn a_result_that_predicts_worse_is_not_written() {
    // The likeliest account of a square wave is a constant with slips, which follows each step only after a delay.
    let setup = level(0.3, 0.1);
    let wave = white_noise(600).0.into_iter().zip(0..).map(|(error, k)| f64::from(k / 20 % 2) + 0.1 * error);
    let tuning = tuned(&setup, &rows_of(&setup, wave));
    assert!(tuning.prediction_gain < 0.0, "{tuning}");
    assert!(tuning.settings.iter().all(|setting| setting.value == setting.before));
    assert!(tuning.text.contains("noise = 0.3 }\nobserved.y.sd = 0.1"));
    assert!(tuning.to_string().contains("the model is unchanged"));
}

#[test]
fn tuning_without_enough_to_go_on_is_refused() {
    let rows = simulated(&level(0.0, 1.0), &scenario([]), 300, 1);
    let refusal = |tuner: Tuner, rows: &[Row]| tune(tuner, rows).unwrap_err().to_string();
    let tuner = || Tuner::new(&level(1.0, 1.0)).unwrap();
    assert!(refusal(tuner(), &rows[..12]).contains("too little data to tune from: the log has 11 values"));
    assert!(refusal(tuner().hold("x").unwrap().hold("y").unwrap(), &rows).contains("no noise setting left"));
    let same: Vec<Row> = (0..50).map(|k| level(1.0, 1.0).row(at(k.into()), [("y", 7.0)]).unwrap()).collect();
    assert!(refusal(tuner(), &same).contains("no noise to tune to"));
}
