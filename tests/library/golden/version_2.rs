//! Restores stored version-2 checkpoints, so that a change of a field name or of a fingerprint is noticed.
//!
//! The samples are saved at moments of the golden cases, and the golden output must follow them. Together they
//! hold every part of the format, and the state of every built-in model.

use super::fields::{self, assert_agree};
use super::replay::Runner;
use super::{Case, cases, files};

/// Checks the version-2 sample of one moment. `SEQADJ_RECORD_CHECKPOINTS` writes the samples that are missing.
fn check(name: &str, case: &Case, moment_name: &str) {
    let steps = case.steps(name);
    let moment = case.moments.iter().find(|moment| moment.name == moment_name).unwrap();
    let cut = moment.steps(&case.start().replay(&steps, 0));
    let file = format!("{name}.{moment_name}.checkpoint-v2");
    if std::env::var_os("SEQADJ_RECORD_CHECKPOINTS").is_some() && !files::exists(&file) {
        files::write(&file, &case.save_after(&steps[..cut]));
    }
    let stored = files::read(&file);
    assert_eq!(stored[0], 2, "{file} should have format version 2");

    let expected = fields::from_lines(&files::read_lines(&format!("{name}.output")));
    let following = &expected[expected.partition_point(|entry| entry.step < cut)..];
    let mut runner = Runner::restore(case.driver, &case.setup, &stored);
    assert_agree(&file, &runner.replay(&steps, cut).entries, following);
}

/// Defines one test for each case, which checks the samples of the listed moments.
macro_rules! samples {
    ($($name:ident: $moments:expr),* $(,)?) => {$(
        #[test]
        fn $name() {
            for moment in $moments {
                check(stringify!($name), &cases::$name(), moment);
            }
        }
    )*};
}

samples! {
    formula_linear: ["before-first-epoch", "bias-ending"],
    formula_every_key: ["slip-pending"],
    formula_limit: ["declared-step", "drift-raised"],
    formula_reset: ["reset-candidate"],
    formula_without_adaptation: ["slip-pending"],
    formula_disordered_streams: ["slip-pending"],
    formula_beacons: ["undetermined-start"],
    formula_constraints: ["learnt-bias"],
    rust_model: ["learnt-bias"],
    gnss_ranges: ["clock-jump"],
    gnss_reflections: ["among-reflections"],
    station_earthquake: ["postseismic"],
    ins_car: ["aligning", "between-epochs"],
    ins_ranges: ["faulty-satellite"],
    network_fixed: ["first-round"],
    network_free: ["grown"],
}
