//! A lasting mistake in the settings of `kind = "ins"` gives one message, which names the remedy.

use seqadj::EventKind;

use crate::inertial::drive;
use crate::journey::{Journey, aircraft, imu_rows, ins, merged};
use crate::support::{Random, Run, assert_near, at};

/// Replays a journey after `change` has been applied to each IMU sample with its time.
fn run(journey: &Journey, settings: &str, change: impl Fn(f64, [f64; 6]) -> [f64; 6]) -> Run {
    let setup = ins(settings);
    let imu = Vec::from_iter(journey.imu().into_iter().map(|(time, values)| (time, change(time, values))));
    Run::of_rows(&setup, merged([imu_rows(&setup, &imu), journey.fix_rows(&setup, &journey.fixes())]))
}

/// Returns the only message about the input, in a run that has few other events.
#[track_caller]
fn only_message(run: &Run) -> &str {
    let messages = Vec::from_iter(run.events.iter().map(|event| &event.message));
    let about_input = run.events_of(EventKind::BadInput);
    assert!(about_input.len() == 1 && messages.len() <= 12, "{messages:#?}");
    &about_input[0].message
}

/// Returns the word that follows `label` in a message, without its quotes.
fn word_after<'a>(message: &'a str, label: &str) -> &'a str {
    let rest = message.split_once(label).unwrap_or_else(|| panic!("{message}")).1;
    rest.trim_start_matches('"').split([' ', '"']).next().unwrap()
}

#[test]
fn late_fixes_are_reported_with_their_delay() {
    let journey = Journey { delay: 0.3, ..Journey::new(aircraft(), 120) };
    let run = run(&journey, "", |_, values| values);
    assert_near(word_after(only_message(&run), "position = ").parse().ok(), 0.3, 0.04);
    // In the delay, the aircraft flies 10 m.
    assert_near(journey.max_horizontal_error(&run.records, 100.0..120.0), 0.0, 1.5);
}

/// A delayed velocity is bridged with the latest acceleration, which vibration spoils.
#[test]
fn a_delay_is_found_in_full_with_velocities_and_a_vibrating_imu() {
    let (journey, setup) = (Journey { delay: 0.5, fix_sd: 1.0, ..Journey::new(aircraft(), 240) }, ins(""));
    let mut random = Random::new(1);
    let mut imu = journey.imu();
    imu.iter_mut().flat_map(|(_, values)| &mut values[3..]).for_each(|force| *force += 0.5 * random.normal());
    let velocities = journey.fixes().into_iter().map(|(time, _)| {
        let velocity = (journey.antenna(time + 0.01) - journey.antenna(time - 0.01)) / 0.02;
        let values =
            ["vn", "ve", "vd"].into_iter().zip(velocity.iter().map(|part| part + 0.03 * random.normal()));
        setup.row(at(time), values.chain(["sd_vn", "sd_ve", "sd_vd"].map(|name| (name, 0.03)))).unwrap()
    });
    let rows = [imu_rows(&setup, &imu), journey.fix_rows(&setup, &journey.fixes()), velocities.collect()];
    let run = Run::of_rows(&setup, merged(rows));
    let message = &run.events_of(EventKind::BadInput)[0].message;
    assert_near(word_after(message, "position = ").parse().ok(), 0.5, 0.15);
}

#[test]
fn the_axes_that_are_advised_for_an_imu_on_its_side_are_the_remedy() {
    // The sensor's axes point to the right, down and forward.
    let turned = |_, [gx, gy, gz, ax, ay, az]: [f64; 6]| [gy, gz, gx, ay, az, ax];
    let journey = drive(90);
    assert_eq!(word_after(only_message(&run(&journey, "platform = 'car'", turned)), "axes = "), "rdf");
    let corrected = run(&journey, "platform = 'car'\nimu.axes = 'rdf'", turned);
    assert_eq!(corrected.events_of(EventKind::BadInput).len(), 0);
    assert_near(journey.attitude_error(corrected.last(), 2), 0.0, 1.0);
}

#[test]
fn the_advice_on_a_unit_takes_the_declared_unit_into_account() {
    let in_g = |_, values: [f64; 6]| std::array::from_fn(|k| values[k] / if k < 3 { 1.0 } else { 9.806_65 });
    assert_eq!(word_after(only_message(&run(&drive(30), "", in_g)), "accel_unit = "), "g");
    let declared_g = run(&drive(30), "imu.accel_unit = 'g'", |_, values| values);
    assert_eq!(word_after(only_message(&declared_g), "accel_unit = "), "m/s2");
}

#[test]
fn no_unit_is_blamed_after_minutes_of_good_data() {
    let run = run(&drive(200), "", |time, values| {
        std::array::from_fn(|k| values[k] / if k < 3 || time < 180.0 { 1.0 } else { 9.806_65 })
    });
    let messages = Vec::from_iter(run.events.iter().map(|event| &event.message));
    assert!(
        messages.len() > 1 && !messages.iter().any(|message| message.contains("accel_unit = ")),
        "{messages:#?}"
    );
}

#[test]
fn a_log_without_imu_rows_says_so() {
    let (journey, setup) = (drive(60), ins(""));
    let run = Run::of_rows(&setup, journey.fix_rows(&setup, &journey.fixes()));
    assert!(only_message(&run).contains("no IMU row"), "{}", only_message(&run));
}
