//! Deals with the one intended difference from the release: by default, `gnss` and `ins` learn their noise from the data.
//!
//! With that learning switched off, the output must still be the release's. With the default settings, a checkpoint of
//! the release must open, and go on close to the release's output.

use seqadj::{Engine, Error, Estimator, Setup};

use super::damaged::{with_checksum, without_checksum};
use super::replay::{Driver, Runner};
use super::{Case, cases, files};
use crate::support::with_white_fixes;

/// Parses a model file, with all learning of the noise switched off.
pub fn without_learning(file: &str) -> Result<Setup, Error> {
    let of_imu = if file.contains("kind = 'ins'") { "imu.adapt = false\ndelays.check = false\n" } else { "" };
    Setup::from_toml(&format!("{of_imu}{}", with_white_fixes(file)))
}

/// Returns a version-1 checkpoint with its model's fingerprint replaced by the one that `setup` requires.
pub fn refitted(checkpoint: Vec<u8>, driver: Driver, setup: &Setup) -> Vec<u8> {
    let refusal = match driver {
        Driver::Engine => Engine::restore(setup, &checkpoint).err(),
        Driver::Estimator => Estimator::restore(setup, &checkpoint).err(),
    };
    let Some(message) = refusal.map(|error| error.to_string()) else { return checkpoint };
    let [saved, required] = ["fingerprint ", "now "].map(|label| {
        u64::from_str_radix(&message.rsplit_once(label).unwrap().1[..16], 16).unwrap().to_le_bytes()
    });
    let mut content = without_checksum(&checkpoint).to_vec();
    let start = content.windows(8).position(|bytes| bytes == saved).unwrap();
    content[start..start + 8].copy_from_slice(&required);
    with_checksum(content)
}

/// Continues each checkpoint of a case with and without learning. At the end, the positions must agree within three
/// standard deviations, and learning must not have claimed a much better precision.
fn assert_continues_with_defaults(name: &str, case: &Case) {
    let (steps, defaults) = (case.steps(name), case.released_setup.as_ref().unwrap());
    let replay = case.start().replay(&steps, 0);
    let expected = &replay.records.last().unwrap().1;
    let stored = case
        .moments
        .iter()
        .map(|it| (files::read(&format!("{name}.{}.checkpoint", it.name)), it.steps(&replay)));
    let checkpoints =
        Vec::from_iter(stored.chain(case.initial_checkpoint.map(|file| (files::read_sample(file), 0))));
    assert!(!checkpoints.is_empty());
    for (checkpoint, cut) in checkpoints {
        let records = Runner::restore(case.driver, defaults, &checkpoint).replay(&steps, cut).records;
        let found = &records.last().unwrap().1;
        assert_eq!(found.time(), expected.time());
        let (axis, metres_per_unit) =
            if found.value("lat").is_some() { ("lat", 111_000.0) } else { ("north", 1.0) };
        let (sd, expected_sd) = (found.sd("north").unwrap(), expected.sd("north").unwrap());
        let difference = (found.value(axis).unwrap() - expected.value(axis).unwrap()) * metres_per_unit;
        assert!(difference.abs() < 3.0 * sd, "{name} from step {cut}: {difference} m with an sd of {sd} m");
        assert!(sd > 0.7 * expected_sd, "{name} from step {cut}: an sd of {sd} m against {expected_sd} m");
    }
}

#[test]
fn checkpoints_of_the_release_continue_with_the_default_settings() {
    for (name, case) in [
        ("gnss_local", cases::gnss_local()),
        ("gnss_global", cases::gnss_global()),
        ("sample_vehicle", cases::sample_vehicle()),
        ("ins_car", cases::ins_car()),
        ("ins_car_aids", cases::ins_car_aids()),
        ("ins_lost_attitude", cases::ins_lost_attitude()),
        ("ins_stuck_receiver", cases::ins_stuck_receiver()),
        ("ins_ranges", cases::ins_ranges()),
        ("sample_ins", cases::sample_ins()),
    ] {
        assert_continues_with_defaults(name, &case);
    }
}
