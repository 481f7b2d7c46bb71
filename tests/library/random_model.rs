//! Random linear models with logs, for the property tests in `properties.rs`.
//!
//! A problem mixes all kinds of dynamics, and has some priors, uneven time steps, empty cells, correlated
//! pairs of sensors, blunders and lasting jumps.

use proptest::collection::vec;
use proptest::option;
use proptest::prelude::*;
use seqadj::{Column, Dynamics, Equations, Estimator, Layout, Model, Parameter, Record, Row, Setup, Term};

use crate::support::{Random, at};

pub const MAX_PARAMETERS: usize = 4;
pub const MAX_SENSORS: usize = 6;
const MAX_EPOCHS: usize = 40;
/// The number of kinds of dynamics that [`ParameterSpec::dynamics`] chooses from.
const DYNAMICS_KINDS: usize = 5;
/// The size of a jump of the first parameter.
const JUMP: f64 = 300.0;
/// The time step of a gap, in seconds. Other steps are at most 1 s.
const GAP_SECONDS: f64 = 8.0;

/// A linear model and its log.
#[derive(Debug, Clone)]
pub struct Problem {
    parameters: Vec<ParameterSpec>,
    sensors: Vec<Sensor>,
    epochs: Vec<EpochSpec>,
}

#[derive(Debug, Clone)]
struct ParameterSpec {
    /// The kind of dynamics, as an index into the list in [`Problem::model`].
    dynamics: usize,
    process_noise: f64,
    prior_sd: Option<f64>,
    /// The true value at the start. It changes only by jumps.
    truth: f64,
}

#[derive(Debug, Clone)]
struct Sensor {
    /// The coefficients of the observation equation. In a [`Problem`] their indices count parameters, and in
    /// a [`LinearModel`] they count state elements, which include rates.
    terms: Vec<Term>,
    sd: f64,
    /// The correlation with the sensor before this one.
    correlation: f64,
}

#[derive(Debug, Clone)]
struct EpochSpec {
    /// The seconds since the previous epoch.
    dt: f64,
    has_jump: bool,
    /// The error of each sensor's value, or `None` for an empty cell.
    errors: Vec<Option<ValueError>>,
}

#[derive(Debug, Clone, Copy)]
struct ValueError {
    is_blunder: bool,
    /// A random number with a variance near 1.
    deviate: f64,
}

impl ValueError {
    /// Returns the error of a sensor. Ordinary errors are smaller than stated, so that few are rejected.
    fn size(self, sd: f64) -> f64 {
        let factor = if self.is_blunder { 40.0 } else { 0.6 };
        factor * sd * self.deviate
    }
}

/// How a problem is presented to the estimator. No choice here should change the results.
#[derive(Debug, Clone)]
pub struct Presentation {
    /// The sensors, in the order of the model's columns.
    pub sensor_order: Vec<usize>,
    /// The factor by which each parameter's values are multiplied.
    pub parameter_units: Vec<f64>,
    /// The factor by which each sensor's values are multiplied.
    pub sensor_units: Vec<f64>,
}

/// Returns a `proptest` strategy for problems. It shrinks towards fewer epochs, sensors and parameters.
pub fn problems() -> impl Strategy<Value = Problem> {
    let parameter = (0..DYNAMICS_KINDS, 0.0..0.5, option::weighted(0.4, 1.0..9.0), -0.2..0.2).prop_map(
        |(dynamics, process_noise, prior_sd, truth)| ParameterSpec {
            dynamics,
            process_noise,
            prior_sd,
            truth,
        },
    );
    let sensor = (vec((0..MAX_PARAMETERS, -2.0..2.0), 1..=2), -2.0..0.5, option::of(-0.8..0.8)).prop_map(
        |(terms, log_sd, correlation)| Sensor {
            terms,
            sd: 10f64.powf(log_sd),
            correlation: correlation.unwrap_or(0.0),
        },
    );
    let error = (prop::bool::weighted(0.03), -2.0..2.0)
        .prop_map(|(is_blunder, deviate)| ValueError { is_blunder, deviate });
    let dt = prop_oneof![9 => 0.1..1.0, 1 => Just(GAP_SECONDS)];
    let epoch = (dt, prop::bool::weighted(0.02), vec(option::weighted(0.8, error), MAX_SENSORS))
        .prop_map(|(dt, has_jump, errors)| EpochSpec { dt, has_jump, errors });

    let parts =
        (vec(parameter, 1..=MAX_PARAMETERS), vec(sensor, 1..=MAX_SENSORS), vec(epoch, 1..=MAX_EPOCHS));
    // The parts are drawn independently, so that each can shrink alone, and are then made to fit each other.
    parts.prop_map(|(parameters, mut sensors, mut epochs)| {
        for (index, sensor) in sensors.iter_mut().enumerate() {
            for (parameter, _) in &mut sensor.terms {
                *parameter %= parameters.len();
            }
            if index.is_multiple_of(2) {
                sensor.correlation = 0.0;
            }
        }
        for epoch in &mut epochs {
            epoch.errors.truncate(sensors.len());
        }
        Problem { parameters, sensors, epochs }
    })
}

impl Problem {
    /// Draws a problem from a seeded generator. The regression seeds depend on the order of the draws.
    pub fn draw(random: &mut Random) -> Self {
        let mut parameters = Vec::from_iter((0..1 + random.below(MAX_PARAMETERS)).map(|_| ParameterSpec {
            dynamics: random.below(DYNAMICS_KINDS),
            process_noise: random.between(0.0, 0.5),
            prior_sd: random.chance(0.4).then(|| random.between(1.0, 9.0)),
            truth: 0.0,
        }));
        let sensors = Vec::from_iter((0..1 + random.below(MAX_SENSORS)).map(|index| Sensor {
            terms:
                (0..1 + random.below(2)).map(|_| (random.below(parameters.len()), random.normal())).collect(),
            sd: 10f64.powf(random.between(-2.0, 0.5)),
            correlation: if index % 2 == 1 && random.chance(0.5) { random.between(-0.8, 0.8) } else { 0.0 },
        }));
        for parameter in &mut parameters {
            parameter.truth = random.normal() / 10.0;
        }
        let draw_error = |random: &mut Random| {
            let error = ValueError { is_blunder: random.chance(0.03), deviate: random.normal() };
            random.chance(0.8).then_some(error)
        };
        let epochs = Vec::from_iter((0..1 + random.below(MAX_EPOCHS)).map(|_| EpochSpec {
            dt: if random.chance(0.1) { GAP_SECONDS } else { random.between(0.1, 1.0) },
            has_jump: random.chance(0.02),
            errors: sensors.iter().map(|_| draw_error(random)).collect(),
        }));
        Self { parameters, sensors, epochs }
    }

    /// Returns the presentation with the sensors in their own order, and with all units equal to 1.
    pub fn plain_presentation(&self) -> Presentation {
        Presentation {
            sensor_order: (0..self.sensors.len()).collect(),
            parameter_units: vec![1.0; self.parameters.len()],
            sensor_units: vec![1.0; self.sensors.len()],
        }
    }

    /// Runs the log through an estimator with a journal. Parameters are named `p0`, `p1`, … and sensors
    /// `y0`, `y1`, …
    pub fn solve(&self, presentation: &Presentation) -> (Vec<Record>, Estimator) {
        let setup = Setup::new(self.model(presentation)).unwrap().with_journal(true);
        let names = Vec::from_iter((0..self.sensors.len()).map(|index| format!("y{index}")));
        let mut estimator = Estimator::new(&setup);
        let mut truth = Vec::from_iter(self.parameters.iter().map(|parameter| parameter.truth));
        let mut time = 0.0;
        let mut records = Vec::new();
        for epoch in &self.epochs {
            time += epoch.dt;
            if epoch.has_jump {
                truth[0] += JUMP;
            }
            let cells = self.sensors.iter().enumerate().filter_map(|(index, sensor)| {
                let value = sensor.evaluate(&truth) + epoch.errors[index]?.size(sensor.sd);
                Some((&*names[index], value * presentation.sensor_units[index]))
            });
            records.push(estimator.update(&[setup.row(at(time), cells).unwrap()]).unwrap().clone());
        }
        (records, estimator)
    }

    fn model(&self, presentation: &Presentation) -> LinearModel {
        let mut layout = Layout::new();
        let mut state_indices = Vec::new();
        for (index, (spec, unit)) in self.parameters.iter().zip(&presentation.parameter_units).enumerate() {
            let noise = spec.process_noise * unit;
            let kinds: [Dynamics; DYNAMICS_KINDS] = [
                Dynamics::Constant,
                Dynamics::RandomWalk { noise },
                Dynamics::ConstantVelocity { noise },
                Dynamics::ConstantAcceleration { noise },
                Dynamics::GaussMarkov { sd: noise, tau: 5.0 },
            ];
            let mut parameter = Parameter::new(format!("p{index}")).dynamics(kinds[spec.dynamics]);
            if let Some(sd) = spec.prior_sd {
                parameter = parameter.sd(sd * unit);
            }
            state_indices.push(layout.parameter(parameter));
        }
        let mut columns = Vec::new();
        for &index in &presentation.sensor_order {
            layout.column(Column::observed(&format!("y{index}")).group(&format!("pair{}", index / 2)));
            let sensor = &self.sensors[index];
            let unit = presentation.sensor_units[index];
            let terms = sensor.terms.iter().map(|&(parameter, coefficient)| {
                (state_indices[parameter], coefficient * unit / presentation.parameter_units[parameter])
            });
            columns.push((index, Sensor { terms: terms.collect(), sd: sensor.sd * unit, ..*sensor }));
        }
        LinearModel { layout, columns }
    }
}

impl Sensor {
    fn evaluate(&self, values: &[f64]) -> f64 {
        self.terms.iter().map(|&(index, coefficient)| coefficient * values[index]).sum()
    }
}

/// A problem's model in one presentation.
struct LinearModel {
    layout: Layout,
    /// For each column: the sensor's index in the problem, and the sensor in the presentation's units.
    columns: Vec<(usize, Sensor)>,
}

impl Model for LinearModel {
    fn layout(&self) -> &Layout {
        &self.layout
    }

    fn is_linear(&self) -> bool {
        true
    }

    fn observe(&self, row: &Row, state: &[f64], equations: &mut Equations) {
        let mut equation_of_sensor = vec![None; self.columns.len()];
        for (column, (index, sensor)) in self.columns.iter().enumerate() {
            let Some(value) = row.get(column) else { continue };
            let equation =
                equations.observe(column, value - sensor.evaluate(state), sensor.sd, &sensor.terms);
            equation_of_sensor[*index] = Some((equation, sensor));
        }
        for pair in equation_of_sensor.windows(2) {
            if let [Some((i, first)), Some((j, second))] = *pair {
                equations.covariance(i, j, second.correlation * first.sd * second.sd);
            }
        }
    }
}
