//! Simulation, tuning and batch adjustment of models that are written in Rust, as a `Model` or as a `System`.

use seqadj::model::{ColumnId, Epoch, NoPreprocessor, Schema, System, Variable, VariableEditor, Variables};
use seqadj::{
    Adjuster, Column, Dynamics, Equations, Error, Estimator, Fault, Layout, Model, Motion, Parameter, Report,
    Row, Sample, Scenario, Setup, TunableNoise, Tuner, Tuning,
};

use crate::support::{Random, assert_near, at};

/// A water level that follows a random walk, and a gauge that reads it.
struct Gauge {
    layout: Layout,
    sd: f64,
}

impl Model for Gauge {
    fn layout(&self) -> &Layout {
        &self.layout
    }

    fn observe(&self, row: &Row, state: &[f64], equations: &mut Equations) {
        if let Some(reading) = row.get(0) {
            equations.observe(0, reading - state[0], self.sd, &[(0, 1.0)]);
        }
    }

    fn is_linear(&self) -> bool {
        true
    }
}

fn gauge(drift: f64, sd: f64) -> Result<Setup, Error> {
    let mut layout = Layout::new();
    layout.parameter(Parameter::new("level").dynamics(Dynamics::RandomWalk { noise: drift }));
    layout.column(Column::observed("reading"));
    Setup::new(Gauge { layout, sd })
}

fn gauge_tuner(drift: f64, sd: f64) -> Tuner {
    let settings = [TunableNoise::process("level.drift", drift), TunableNoise::observation("gauge.sd", sd)];
    Tuner::from_fn(settings, |values| gauge(values[0], values[1])).unwrap()
}

/// Generates a gauge's log without the simulator, so that the true noise does not depend on the library.
fn gauge_log(drift: f64, sd: f64, epochs: u32) -> Vec<Row> {
    let (setup, mut random) = (gauge(drift, sd).unwrap(), Random::new(1));
    let mut level = 4.0;
    let row = |second: u32| {
        level += drift * random.normal();
        setup.row(at(second.into()), [("reading", level + sd * random.normal())]).unwrap()
    };
    (0..epochs).map(row).collect()
}

/// A cart on a rail. Its commanded speed drives it, and it measures its offset from labelled markers. The
/// position of a marker becomes a variable when the marker is first seen.
struct Cart {
    schema: Schema,
    position: Variable,
    speed: ColumnId,
    marker: ColumnId,
    offset: ColumnId,
    /// The noise of the motion, in m/√s.
    slip: f64,
    /// The standard deviation of an offset, in metres.
    offset_sd: f64,
}

const MARKER_PRIOR_SD: f64 = 20.0;

fn cart(slip: f64, offset_sd: f64) -> Result<Setup, Error> {
    let mut schema = Schema::new();
    let position = schema.add_variable(Parameter::new("position").sd(0.5));
    let speed = schema.add_column(Column::control_input("speed"));
    let marker = schema.add_column(Column::label("marker"));
    let offset = schema.add_column(Column::observed("offset").labelled_by(marker));
    Setup::from_system(Cart { schema, position, speed, marker, offset, slip, offset_sd })
}

impl System for Cart {
    type State = ();
    type Preprocessor = NoPreprocessor;

    fn schema(&self) -> &Schema {
        &self.schema
    }

    fn initialize(&self, _: &mut VariableEditor<'_>, _: &Epoch<'_>) {}

    fn restructure(&self, (): &mut (), variables: &mut VariableEditor<'_>, epoch: &Epoch<'_>) {
        for marker in epoch.rows().iter().filter_map(|row| row.text(self.marker)) {
            let key = format!("marker {marker}");
            if variables.find(&key).is_none() {
                variables.add(&Parameter::new(key).sd(MARKER_PRIOR_SD)).unwrap();
            }
        }
    }

    fn propagate(&self, (): &mut (), variables: &mut Variables, epoch: &Epoch<'_>, motion: &mut Motion) {
        let speed = epoch.rows().iter().find_map(|row| row.number(self.speed)).unwrap_or(0.0);
        variables[self.position] += speed * epoch.dt();
        motion.noise(self.slip * self.slip * epoch.dt(), &[self.position.term(1.0)]);
    }

    fn linearize(&self, (): &(), variables: &Variables, epoch: &Epoch<'_>, equations: &mut Equations) {
        equations.for_each_row(epoch, |row, equations| {
            let marker = row.text(self.marker).and_then(|name| variables.find(&format!("marker {name}")));
            if let Some((marker, offset)) = marker.zip(row.number(self.offset)) {
                let computed = variables[marker] - variables[self.position];
                let gradient = [marker.term(1.0), self.position.term(-1.0)];
                equations.add(self.offset, offset - computed, self.offset_sd, &gradient);
            }
        });
    }

    fn is_linear(&self, (): &()) -> bool {
        true
    }
}

fn cart_scenario() -> Scenario {
    Scenario::new(at(0.0), 1.0).column("speed", [1.0, 2.0]).labels("marker", ["A", "B", "C"])
}

fn draw(setup: &Setup, scenario: &Scenario, epochs: usize, mut normal: impl FnMut() -> f64) -> Vec<Sample> {
    let mut simulator = scenario.simulate(setup).unwrap();
    (0..epochs).map(|_| simulator.next(&mut normal).unwrap()).collect()
}

/// Asserts that a setting is well determined, and within four of its standard deviations of the truth.
#[track_caller]
fn assert_recovered(tuning: &Tuning, name: &str, truth: f64) {
    let setting = tuning.settings.iter().find(|setting| setting.name == name).unwrap();
    assert!(setting.relative_sd < 0.1, "{setting:?}");
    assert_near(setting.value / truth, 1.0, 4.0 * setting.relative_sd);
}

/// Filters many short simulated logs, and returns the mean squared error of each quantity in `names` at the last
/// epoch, in units of its stated variance. For a consistent filter, each mean is χ²(runs)/runs.
fn mean_normalised_squared_errors(setup: &Setup, scenario: &Scenario, names: &[&str], runs: u32) -> Vec<f64> {
    let setup = setup.clone().with_adaptation(false);
    let mut random = Random::new(2);
    let mut means = vec![0.0; names.len()];
    for _ in 0..runs {
        let mut estimator = Estimator::new(&setup);
        let samples = draw(&setup, scenario, 8, || random.normal());
        for sample in &samples {
            estimator.update(sample.row.as_slice()).unwrap();
        }
        let record = estimator.record().unwrap();
        for (mean, name) in means.iter_mut().zip(names) {
            let (_, truth) = samples[7].truth.iter().find(|(known, _)| **known == **name).unwrap();
            let error = (record.value(name).unwrap() - truth) / record.sd(name).unwrap();
            *mean += error * error / f64::from(runs);
        }
    }
    means
}

#[test]
fn tuning_recovers_the_noise_of_a_model() {
    let tuner = gauge_tuner(5.0, 0.01);
    let tuning = tuner.tune_rows(&gauge_log(0.2, 0.5, 1500)).unwrap();
    assert!(tuning.converged);
    assert_recovered(&tuning, "level.drift", 0.2);
    assert_recovered(&tuning, "gauge.sd", 0.5);

    // After one reading, the level is known exactly as well as the tuned gauge reads it.
    let tuned = tuner.tuned_setup(&tuning).unwrap();
    let mut estimator = Estimator::new(&tuned);
    let record = estimator.update(&[tuned.row(at(0.0), [("reading", 1.0)]).unwrap()]).unwrap();
    assert_near(record.sd("level"), tuning.settings[1].value, 1e-12);
}

#[test]
fn a_held_setting_keeps_its_start_value() {
    let tuning = gauge_tuner(0.2, 3.0).hold("drift").unwrap().tune_rows(&gauge_log(0.2, 0.5, 600)).unwrap();
    assert_eq!(Vec::from_iter(tuning.settings.iter().map(|setting| &*setting.name)), ["gauge.sd"]);
    assert_recovered(&tuning, "gauge.sd", 0.5);
}

#[test]
fn tuning_recovers_the_noise_of_a_system_whose_variables_are_added() {
    let mut random = Random::new(3);
    let samples = draw(&cart(0.1, 0.2).unwrap(), &cart_scenario(), 1200, || random.normal());
    let rows = Vec::from_iter(samples.into_iter().filter_map(|sample| sample.row));
    let settings = [TunableNoise::process("slip", 1.0), TunableNoise::observation("offset", 1.0)];
    let tuner = Tuner::from_fn(settings, |values| cart(values[0], values[1])).unwrap();
    let tuning = tuner.tune_rows(&rows).unwrap();
    assert_recovered(&tuning, "slip", 0.1);
    assert_recovered(&tuning, "offset", 0.2);
}

#[test]
fn a_tuner_refuses_what_it_cannot_tune() {
    let refusal = |settings: &[TunableNoise]| {
        Tuner::from_fn(settings.to_vec(), |_| gauge(1.0, 1.0)).unwrap_err().to_string()
    };
    assert!(refusal(&[TunableNoise::observation("sd", 0.0)]).contains("start value"));
    assert!(
        refusal(&[TunableNoise::observation("sd", 1.0), TunableNoise::process("sd", 1.0)]).contains("twice")
    );
    assert!(Tuner::new(&gauge(1.0, 1.0).unwrap()).unwrap_err().to_string().contains("from_fn"));

    let foreign = cart(1.0, 1.0).unwrap().row(at(0.0), [("speed", 1.0)]).unwrap();
    assert!(gauge_tuner(1.0, 1.0).tune_rows(&[foreign]).unwrap_err().to_string().contains("another model"));
}

#[test]
fn simulated_logs_are_filtered_consistently() {
    // The mean of 400 values of χ²(1) has the standard deviation √(2/400), so this is 3.5 of them.
    let (runs, tolerance) = (400, 0.25);
    let of_gauge = mean_normalised_squared_errors(
        &gauge(0.2, 0.5).unwrap(),
        &Scenario::new(at(0.0), 2.0),
        &["level"],
        runs,
    );
    assert_near(of_gauge[0], 1.0, tolerance);
    let names = ["position", "marker A", "marker C"];
    for mean in mean_normalised_squared_errors(&cart(0.1, 0.2).unwrap(), &cart_scenario(), &names, runs) {
        assert_near(mean, 1.0, tolerance);
    }
}

#[test]
fn a_simulation_follows_the_control_input_through_an_outage() {
    let scenario = cart_scenario().fault(Fault::Outage { time: at(2.0), end: at(3.0) });
    let samples = draw(&cart(0.1, 0.2).unwrap(), &scenario, 4, || 0.0);
    let cells = |name: &str| Vec::from_iter(samples.iter().map(|it| it.row.as_ref().unwrap().value(name)));
    assert_eq!(cells("speed"), [Some(1.0), Some(2.0), Some(1.0), Some(2.0)]);
    // Without noise, the markers stand at zero and the cart is at 0, 2, 3 and 5 m.
    assert_eq!(cells("offset"), [Some(0.0), Some(-2.0), None, Some(-5.0)]);
}

#[test]
fn a_fault_can_name_a_label() {
    let scenario = Scenario::new(at(0.0), 1.0)
        .labels("marker", ["A", "B"])
        .fault(Fault::Bias { id: "offset[A]".into(), size: 1.0, time: at(1.0) })
        .fault(Fault::Outlier { id: "offset[B]".into(), size: 7.0, time: at(2.0) });
    let samples = draw(&cart(0.1, 0.2).unwrap(), &scenario, 6, || 0.0);
    let offsets = Vec::from_iter(samples.iter().map(|it| it.row.as_ref().unwrap().value("offset").unwrap()));
    assert_eq!(offsets, [0.0, 0.0, 1.0, 7.0, 1.0, 0.0]);
}

#[test]
fn a_labelled_observation_cannot_be_simulated_without_labels() {
    let error = Scenario::new(at(0.0), 1.0).simulate(&cart(0.1, 0.2).unwrap()).unwrap_err();
    assert!(error.to_string().contains("marker"), "{error}");
}

/// A gain that is kept in the state. The only variable is its relative error, which is always zero.
struct Gain {
    schema: Schema,
    error: Variable,
    output: ColumnId,
}

impl System for Gain {
    type State = f64;
    type Preprocessor = NoPreprocessor;

    fn schema(&self) -> &Schema {
        &self.schema
    }

    fn initialize(&self, _: &mut VariableEditor<'_>, _: &Epoch<'_>) -> f64 {
        1.0
    }

    fn linearize(&self, &gain: &f64, _: &Variables, epoch: &Epoch<'_>, equations: &mut Equations) {
        equations.for_each_row(epoch, |row, equations| {
            if let Some(output) = row.number(self.output) {
                equations.add(self.output, output - gain, 0.2, &[self.error.term(gain)]);
            }
        });
    }

    fn retract(&self, gain: &mut f64, _: &mut Variables, correction: &[f64]) {
        *gain *= correction[self.error.index()].exp();
    }

    fn outputs(&self, &gain: &f64, _: &Variables, outputs: &mut Report) {
        outputs.quantity("gain", gain, &[self.error.term(gain)]);
    }
}

#[test]
fn a_batch_adjustment_corrects_the_typed_state_of_a_system() {
    let mut schema = Schema::new();
    let error = schema.add_variable(Parameter::new("error"));
    let output = schema.add_column(Column::observed("output"));
    let setup = Setup::from_system(Gain { schema, error, output }).unwrap();
    let mut adjuster = Adjuster::new(&setup);
    for value in [2.9, 3.2, 2.8, 3.1] {
        adjuster.push(setup.row(at(0.0), [("output", value)]).unwrap()).unwrap();
    }
    // The mean of the four values, with the standard deviation 0.2/√4.
    let gain = adjuster.solve().unwrap().get("gain").unwrap();
    assert_near(gain.value, 3.0, 1e-8);
    assert_near(gain.sd, 0.1, 1e-8);
}
