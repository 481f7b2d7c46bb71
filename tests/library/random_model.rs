//! Seeded linear models and logs: mixed dynamics, some priors, uneven steps, empty cells,
//! correlated pairs, blunders and a lasting jump.

use seqadj::{
    Column, Dynamics, Equations, Estimator, Layout, Model, Parameter, Record, Row, Setup, Term, Time,
};

use crate::support::Random;

pub struct Problem {
    /// Dynamics by number, the size of their noise, and a prior sd.
    parameters: Vec<(usize, f64, Option<f64>)>,
    sensors: Vec<Sensor>,
    epochs: Vec<(f64, Vec<Option<f64>>)>,
}

#[derive(Clone)]
struct Sensor {
    /// By parameter, which is not the index in the state.
    terms: Vec<Term>,
    sd: f64,
    /// With the sensor before it.
    correlation: f64,
}

/// How a problem is put to the estimator. None of this should matter.
pub struct Form {
    pub order: Vec<usize>,
    pub parameter_units: Vec<f64>,
    pub sensor_units: Vec<f64>,
}

struct Linear {
    layout: Layout,
    /// For each column: the sensor's number, and the sensor in the form's units and indices.
    sensors: Vec<(usize, Sensor)>,
}

impl Problem {
    pub fn new(random: &mut Random) -> Self {
        let parameters: Vec<_> = (0..1 + random.below(4))
            .map(|_| {
                (
                    random.below(5),
                    random.between(0.0, 0.5),
                    random.chance(0.4).then(|| random.between(1.0, 9.0)),
                )
            })
            .collect();
        let sensors: Vec<_> = (0..1 + random.below(6))
            .map(|k| Sensor {
                terms: (0..1 + random.below(2))
                    .map(|_| (random.below(parameters.len()), random.normal()))
                    .collect(),
                sd: 10f64.powf(random.between(-2.0, 0.5)),
                correlation: if k % 2 == 1 && random.chance(0.5) { random.between(-0.8, 0.8) } else { 0.0 },
            })
            .collect();
        let mut truth: Vec<f64> = parameters.iter().map(|_| random.normal() / 10.0).collect();
        let (mut time, mut epochs) = (0.0, Vec::new());
        for _ in 0..1 + random.below(40) {
            time += if random.chance(0.1) { 8.0 } else { random.between(0.1, 1.0) };
            truth[0] += if random.chance(0.02) { 300.0 } else { 0.0 };
            let value = |sensor: &Sensor| {
                let error = if random.chance(0.03) { 40.0 } else { 0.6 } * sensor.sd * random.normal();
                random
                    .chance(0.8)
                    .then(|| sensor.terms.iter().map(|&(i, h)| h * truth[i]).sum::<f64>() + error)
            };
            epochs.push((time, sensors.iter().map(value).collect()));
        }
        Self { parameters, sensors, epochs }
    }

    pub fn plain_form(&self) -> Form {
        let (n, m) = (self.parameters.len(), self.sensors.len());
        Form { order: (0..m).collect(), parameter_units: vec![1.0; n], sensor_units: vec![1.0; m] }
    }

    fn model(&self, form: &Form) -> Linear {
        let (mut layout, mut indices) = (Layout::new(), Vec::new());
        for (i, (&(kind, noise, prior), unit)) in
            self.parameters.iter().zip(&form.parameter_units).enumerate()
        {
            let noise = noise * unit;
            let dynamics = [
                Dynamics::Constant,
                Dynamics::RandomWalk { noise },
                Dynamics::ConstantVelocity { noise },
                Dynamics::ConstantAcceleration { noise },
                Dynamics::GaussMarkov { sd: noise, tau: 5.0 },
            ][kind];
            let parameter = Parameter::new(format!("p{i}")).dynamics(dynamics);
            indices.push(layout.parameter(prior.map_or(parameter.clone(), |sd| parameter.sd(sd * unit))));
        }
        let sensor = |&k: &usize| {
            layout.column(Column::observed(&format!("y{k}")).group(&format!("pair{}", k / 2)));
            let (sensor, unit) = (&self.sensors[k], form.sensor_units[k]);
            let terms = sensor.terms.iter().map(|&(i, h)| (indices[i], h * unit / form.parameter_units[i]));
            (k, Sensor { terms: terms.collect(), sd: sensor.sd * unit, ..*sensor })
        };
        let sensors = form.order.iter().map(sensor).collect();
        Linear { layout, sensors }
    }

    pub fn solve(&self, form: &Form) -> (Vec<Record>, Estimator) {
        let setup = Setup::new(self.model(form)).unwrap().with_journal(true);
        let mut estimator = Estimator::new(&setup);
        let names: Vec<String> = (0..self.sensors.len()).map(|k| format!("y{k}")).collect();
        let record = |(time, values): &(f64, Vec<Option<f64>>)| {
            let cells =
                (0..names.len()).filter_map(|k| Some((&*names[k], values[k]? * form.sensor_units[k])));
            estimator.update(&[setup.row(Time::from_seconds(*time), cells).unwrap()]).unwrap().clone()
        };
        (self.epochs.iter().map(record).collect(), estimator)
    }
}

impl Model for Linear {
    fn layout(&self) -> &Layout {
        &self.layout
    }

    fn is_linear(&self) -> bool {
        true
    }

    fn observe(&self, row: &Row, state: &[f64], equations: &mut Equations) {
        let mut added = vec![None; self.sensors.len()];
        for (column, (k, sensor)) in self.sensors.iter().enumerate() {
            let Some(value) = row.get(column) else { continue };
            let computed: f64 = sensor.terms.iter().map(|&(i, h)| h * state[i]).sum();
            added[*k] = Some((equations.observe(column, value - computed, sensor.sd, &sensor.terms), sensor));
        }
        for pair in added.windows(2) {
            if let [Some((i, first)), Some((j, second))] = *pair {
                equations.covariance(i, j, second.correlation * first.sd * second.sd);
            }
        }
    }
}
