//! Compares the estimator with output that release 0.1.0 recorded ("golden output").
//!
//! Each case in `cases.rs` replays stored input rows, and every record, event and summary must agree with
//! the stored output to rounding. Some cases also have version-1 checkpoints, saved while a mechanism of the
//! estimator was in the middle of its work. The output that follows a restore must agree in the same way.
//!
//! The cases of `gnss` and `ins` run without learning their noise; see the module `learning`.
//!
//! The tests in this file use only the public API of release 0.1.0, so that the release can run them.
//! The modules `version_2` and `damaged` use the same cases to test the current checkpoint format.
//! `tests/samples/golden/README.md` describes the data, and how to record a new case.

mod cases;
mod damaged;
mod fields;
mod files;
mod inputs;
mod learning;
mod replay;
mod version_2;

use seqadj::{EventKind, Record, Row, Setup};

use fields::{Entry, assert_agree_within};
use inputs::InputRow;
use replay::{Driver, Replay, Runner};

/// A model, a log, and the checkpoints that were saved along it.
pub struct Case {
    setup: Setup,
    /// The model with which the release saved the checkpoints, if `setup` differs from it by having learning switched off.
    released_setup: Option<Setup>,
    driver: Driver,
    /// Generates the log. Only the recorder calls this; the tests read the stored rows.
    generate: fn(&Setup) -> Vec<InputRow>,
    /// The kinds and ids of events that the log must cause, to show that it exercises what it is meant to.
    required_events: Vec<(EventKind, &'static str)>,
    /// A checkpoint in `tests/samples` from which the replay starts, in place of a new engine.
    initial_checkpoint: Option<&'static str>,
    moments: Vec<Moment>,
    /// Whether the smoothed records are compared too.
    is_smoothed: bool,
    /// A point that joins a network late, and the time in seconds at which it does. Release 0.1.0 gave such a
    /// point smoothed values back to the start of the slip window. They now begin when the point joins.
    late_point: Option<(&'static str, f64)>,
    /// The difference that is accepted, relative to a number's scale.
    tolerance: f64,
}

/// A point in a log at which a checkpoint was saved.
struct Moment {
    name: &'static str,
    position: Position,
    /// Tells from the records before and after the checkpoint whether the moment is what its name says.
    is_as_named: fn(&[Record], &[Record]) -> bool,
}

/// Where in a log a checkpoint is saved.
#[derive(Clone, Copy)]
enum Position {
    /// After this number of input steps.
    AfterSteps(usize),
    /// After the input step that puts out the first record at or after this time, in seconds.
    AfterRecord(f64),
}

impl Moment {
    /// Returns the number of input steps that precede the checkpoint.
    fn steps(&self, replay: &Replay) -> usize {
        match self.position {
            Position::AfterSteps(steps) => steps,
            Position::AfterRecord(seconds) => {
                let first = replay.records.iter().find(|(_, record)| record.time().seconds() >= seconds);
                first.expect("the log should reach the moment").0 + 1
            }
        }
    }
}

impl Case {
    fn start(&self) -> Runner {
        match self.initial_checkpoint {
            Some(file) => Runner::restore(self.driver, &self.setup, &self.refitted(files::read_sample(file))),
            None => Runner::new(self.driver, &self.setup),
        }
    }

    /// Makes a version-1 checkpoint fit the case's model.
    fn refitted(&self, checkpoint: Vec<u8>) -> Vec<u8> {
        match self.released_setup {
            Some(_) => learning::refitted(checkpoint, self.driver, &self.setup),
            None => checkpoint,
        }
    }

    fn stored_checkpoint(&self, name: &str, moment: &Moment) -> Vec<u8> {
        self.refitted(files::read(&format!("{name}.{}.checkpoint", moment.name)))
    }

    /// Replays the log with a journal, and returns the smoothed records.
    fn smoothed(&self, steps: &[Vec<Row>]) -> Vec<Entry> {
        let mut runner = Runner::new(self.driver, &self.setup.clone().with_journal(true));
        let mut records = runner.replay(steps, 0).records;
        runner.estimators()[0].smooth(records.iter_mut().map(|(_, record)| record)).unwrap();
        records.iter().map(|(step, record)| Entry::of_record(*step, record)).collect()
    }

    /// Asserts that the log causes the required events, and that each moment is what its name says.
    fn assert_is_as_described(&self, name: &str, replay: &Replay) {
        for &(kind, id) in &self.required_events {
            let is_found =
                replay.events.iter().any(|it| it.kind == kind && it.id.as_deref().unwrap_or("") == id);
            assert!(is_found, "{name}: there is no {kind:?} event of {id:?}");
        }
        let records = Vec::from_iter(replay.records.iter().map(|(_, record)| record.clone()));
        for moment in &self.moments {
            let steps = moment.steps(replay);
            let (before, after) = records.split_at(replay.records.partition_point(|(step, _)| *step < steps));
            assert!((moment.is_as_named)(before, after), "{name}: the moment is not {:?}", moment.name);
        }
    }

    /// Writes the case's input, output and checkpoints. An input that is already stored is kept.
    fn record(&self, name: &str) {
        if !files::exists(&format!("{name}.input")) {
            files::write_lines(&format!("{name}.input"), (self.generate)(&self.setup));
        }
        let steps = self.steps(name);
        let replay = self.start().replay(&steps, 0);
        let cuts = Vec::from_iter(self.moments.iter().map(|moment| moment.steps(&replay)));
        files::write_lines(&format!("{name}.output"), fields::to_lines(&replay.entries, &cuts));
        if self.is_smoothed {
            files::write_lines(&format!("{name}.smoothed"), fields::to_lines(&self.smoothed(&steps), &[]));
        }
        for (moment, &cut) in self.moments.iter().zip(&cuts) {
            files::write(&format!("{name}.{}.checkpoint", moment.name), &self.save_after(&steps[..cut]));
        }
        self.assert_is_as_described(name, &replay);
    }

    /// Compares the unbroken replay, and the replay from each checkpoint, with the stored output.
    fn check(&self, name: &str) {
        let steps = self.steps(name);
        let expected = fields::from_lines(&files::read_lines(&format!("{name}.output")));
        let replay = self.start().replay(&steps, 0);
        assert_agree_within(self.tolerance, name, &replay.entries, &expected);
        self.assert_is_as_described(name, &replay);

        if self.is_smoothed {
            let mut expected = fields::from_lines(&files::read_lines(&format!("{name}.smoothed")));
            if let Some((point, seconds)) = self.late_point {
                expected.iter_mut().for_each(|entry| entry.clear_point_before(point, seconds));
            }
            assert_agree_within(
                self.tolerance,
                &format!("{name}, smoothed"),
                &self.smoothed(&steps),
                &expected,
            );
        }

        for moment in &self.moments {
            let cut = moment.steps(&replay);
            let following = &expected[expected.partition_point(|entry| entry.step < cut)..];
            let restore = |checkpoint: &[u8]| Runner::restore(self.driver, &self.setup, checkpoint);
            let stored = self.stored_checkpoint(name, moment);
            for (origin, mut runner) in [
                ("the version-1 checkpoint", restore(&stored)),
                ("the version-1 checkpoint, saved again", restore(&restore(&stored).save())),
                ("a new checkpoint", restore(&self.save_after(&steps[..cut]))),
            ] {
                let context = format!("{name}, restored at {:?} from {origin}", moment.name);
                assert_agree_within(self.tolerance, &context, &runner.replay(&steps, cut).entries, following);
            }
        }
    }

    /// Reads the stored rows, and groups them into the driver's input steps.
    fn steps(&self, name: &str) -> Vec<Vec<Row>> {
        let lines = files::read_lines(&format!("{name}.input"));
        self.driver.steps(lines.iter().map(|line| InputRow::parse(line).to_row(&self.setup)).collect())
    }

    fn save_after(&self, steps: &[Vec<Row>]) -> Vec<u8> {
        let mut runner = self.start();
        runner.advance(steps, 0);
        runner.save()
    }
}

/// The release took longer to give up a stuck sensor, so its output is no longer required. Its checkpoint must still go
/// on to the true position, which moves at 3 m/s from 40 s to 79 s.
#[test]
fn a_checkpoint_of_the_release_with_a_stuck_sensor_goes_on_with_the_live_one() {
    let (name, case) = ("formula_stuck_sensor", cases::formula_stuck_sensor());
    let (steps, moment) = (case.steps(name), &case.moments[0]);
    let replay = case.start().replay(&steps, 0);
    case.assert_is_as_described(name, &replay);
    let mut restored = Runner::restore(case.driver, &case.setup, &case.stored_checkpoint(name, moment));
    let records = restored.replay(&steps, moment.steps(&replay)).records;
    crate::support::assert_near(records.last().unwrap().1.value("x"), 117.0, 1.5);
}

/// Defines one test for each named function of `cases.rs`.
macro_rules! golden_tests {
    ($($name:ident),* $(,)?) => {$(
        #[test]
        fn $name() {
            let case = cases::$name();
            if std::env::var_os("SEQADJ_RECORD_GOLDEN").is_some() {
                case.record(stringify!($name));
            }
            case.check(stringify!($name));
        }
    )*};
}

golden_tests! {
    formula_linear,
    formula_every_key,
    formula_limit,
    formula_reset,
    formula_reinstated,
    formula_without_adaptation,
    formula_disordered_streams,
    formula_curve_fit,
    formula_beacons,
    formula_conditions,
    formula_constraints,
    rust_model,
    gnss_local,
    gnss_global,
    gnss_ranges,
    gnss_reflections,
    station_declared_step,
    station_earthquake,
    ins_car,
    ins_car_aids,
    ins_lost_attitude,
    ins_imu_outage,
    ins_ranges,
    network_fixed,
    network_free,
    network_moving,
    network_runaway,
    sample_formula,
    sample_shadow,
    sample_vehicle,
    sample_station,
    sample_ins,
    sample_network,
}
