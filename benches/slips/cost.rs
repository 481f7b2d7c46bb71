//! Measures what the slip search costs in models of 300 parameters: the time of an epoch with the default window,
//! divided by its time with `window = 0`.
//!
//! The data have the stated noise, so some values are rejected by chance. The start, in which the window fills, is
//! not timed.

use std::hint::black_box;
use std::time::Instant;

use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};
use rand_distr::StandardNormal;
use seqadj::{
    Column, Dynamics, Equations, Error, Estimator, Layout, Model, Parameter, Row, Setup, Term, Time,
};

use crate::statistics::median;

const PARAMETERS: usize = 300;
/// The standard deviation that each parameter gains in an epoch, and that of each observation.
const PROCESS_NOISE: f64 = 0.1;
const OBSERVATION_SD: f64 = 0.5;
/// The epochs before the timing begins.
const WARM_UP_EPOCHS: usize = 30;
/// The number of times that the two estimators run in turn. Alternating makes a busy machine slow both alike.
const TURNS: usize = 15;
const EPOCHS_PER_TURN: usize = 10;

/// Random walks, of which each sensor observes a fixed linear combination.
struct Walks {
    layout: Layout,
    /// The gradient of each sensor.
    design: Vec<Vec<Term>>,
}

impl Model for Walks {
    fn layout(&self) -> &Layout {
        &self.layout
    }

    fn is_linear(&self) -> bool {
        true
    }

    fn observe(&self, row: &Row, state: &[f64], equations: &mut Equations) {
        for (column, gradient) in self.design.iter().enumerate() {
            if let Some(value) = row.get(column) {
                equations.observe(column, value - dot(gradient, state), OBSERVATION_SD, gradient);
            }
        }
    }
}

fn dot(terms: &[Term], state: &[f64]) -> f64 {
    terms.iter().map(|&(i, coefficient)| coefficient * state[i]).sum()
}

/// Builds the model of a `design`, and simulates one row for each epoch.
fn simulate(design: &[Vec<Term>]) -> Result<(Setup, Vec<Row>), Error> {
    let mut layout = Layout::new();
    for i in 0..PARAMETERS {
        let dynamics = Dynamics::RandomWalk { noise: PROCESS_NOISE };
        layout.parameter(Parameter::new(format!("x{i}")).dynamics(dynamics).sd(1.0));
    }
    let names = Vec::from_iter((0..design.len()).map(|k| format!("y{k}")));
    names.iter().for_each(|name| _ = layout.column(Column::observed(name)));
    let setup = Setup::new(Walks { layout, design: design.to_vec() })?;

    let mut random = Xoshiro256PlusPlus::seed_from_u64(1);
    let mut error = |sd: f64| sd * random.sample::<f64, _>(StandardNormal);
    let (mut truth, mut rows) = (Vec::from_iter((0..PARAMETERS).map(|_| error(1.0))), Vec::new());
    for epoch in 0..WARM_UP_EPOCHS + TURNS * EPOCHS_PER_TURN {
        let values = design.iter().map(|gradient| dot(gradient, &truth) + error(OBSERVATION_SD));
        rows.push(setup.row(Time::from_seconds(epoch as f64), names.iter().map(String::as_str).zip(values))?);
        truth.iter_mut().for_each(|value| *value += error(PROCESS_NOISE));
    }
    Ok((setup, rows))
}

/// Returns the mean seconds that the estimator takes for each of the `rows`.
fn time(estimator: &mut Estimator, rows: &[Row]) -> Result<f64, Error> {
    let start = Instant::now();
    for epoch in rows.chunks(1) {
        black_box(estimator.update(epoch)?);
    }
    Ok(start.elapsed().as_secs_f64() / rows.len() as f64)
}

fn compare(title: &str, design: &[Vec<Term>]) -> Result<(), Error> {
    let (setup, rows) = simulate(design)?;
    let (mut searching, mut plain) = (Estimator::new(&setup), Estimator::new(&setup.with_window(0)?));
    let mut time_both = |rows: &[Row]| Ok((time(&mut searching, rows)?, time(&mut plain, rows)?));
    time_both(&rows[..WARM_UP_EPOCHS])?;
    let turns = rows[WARM_UP_EPOCHS..].chunks(EPOCHS_PER_TURN).map(time_both);
    let turns = turns.collect::<Result<Vec<_>, Error>>()?;
    println!(
        "{title:44} ratio {:5.1} ({:.2} ms against {:.2} ms an epoch)",
        median(turns.iter().map(|(with, without)| with / without)),
        1e3 * median(turns.iter().map(|turn| turn.0)),
        1e3 * median(turns.iter().map(|turn| turn.1)),
    );
    Ok(())
}

/// Prints the cost of the search for independent parameters and for coupled ones.
pub fn print() -> Result<(), Error> {
    println!("Slip search at {PARAMETERS} parameters, against window = 0");
    compare(
        "independent, each with its own sensor",
        &Vec::from_iter((0..PARAMETERS).map(|i| vec![(i, 1.0)])),
    )?;

    // As in the workload W4 of the benchmark `peers`, 100 sensors each observe four parameters chosen at random.
    let (mut random, mut parameters) = (Xoshiro256PlusPlus::seed_from_u64(2), Vec::from_iter(0..PARAMETERS));
    let mut term = |k: usize| {
        parameters.swap(k, random.random_range(k..PARAMETERS));
        (parameters[k], random.random_range(-1.0..1.0))
    };
    let random_design = Vec::from_iter((0..100).map(|_| (0..4).map(&mut term).collect()));
    compare("coupled, 100 sensors of four parameters", &random_design)?;

    // As in a survey of 100 points from one station, each value also depends on a parameter of the station.
    let of_point =
        |i: usize| if i < 3 { vec![(i, 1.0)] } else { vec![(i % 3, -1.0), ((i + 1) % 3, 0.3), (i, 1.0)] };
    compare("coupled, 300 sensors from one station", &Vec::from_iter((0..PARAMETERS).map(of_point)))
}
