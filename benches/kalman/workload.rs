//! Four linear systems, each with a simulated log.

use nalgebra::{DMatrix, DVector, Rotation3, Vector3};
use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};
use rand_distr::StandardNormal;
use seqadj::{Dynamics, Term};

/// The sds of each state at the start, and of each observation.
pub const PRIOR_SD: f64 = 1.0;
pub const SD: f64 = 0.5;
/// Of the random walks, for each √s.
const NOISE: f64 = 0.3;
/// Seconds.
pub const STEP: f64 = 0.125;

/// The rows of H.
pub type Design = Vec<Vec<Term>>;

#[derive(Default)]
pub struct Workload {
    pub name: &'static str,
    /// The rows of Φ that are not those of the identity, in rising order.
    pub transitions: Vec<(usize, Vec<Term>)>,
    /// Q = Σ variance · direction · directionᵀ
    pub noises: Vec<(f64, Vec<Term>)>,
    /// The same in seqadj's words, where it has a name for them. Each parameter then takes so many states.
    pub dynamics: Option<(Dynamics, usize)>,
    /// The epochs take them in turn.
    pub designs: Vec<Design>,
    pub values: Vec<Vec<f64>>,
    states: usize,
}

impl Workload {
    /// Constant velocity on three axes, with the positions observed.
    pub fn vehicle() -> Self {
        let design = (0..3).map(|axis| vec![(2 * axis, 1.0)]).collect();
        Self { name: "W1", designs: vec![design], ..Self::constant_velocities(3) }.simulated(20_000)
    }

    /// The errors of position, velocity, attitude, accelerometers and gyros, with the first two observed.
    pub fn inertial() -> Self {
        let (attitude, force) = (Rotation3::from_euler_angles(0.1, -0.2, 0.7), Vector3::new(0.4, -0.3, -9.8));
        let mut transitions: Vec<(usize, Vec<Term>)> = (0..9).map(|i| (i, vec![(i, 1.0)])).collect();
        let (unit, turn) = (Rotation3::identity().into_inner(), attitude.into_inner());
        for (row, column, block) in
            [(0, 3, unit), (3, 6, -force.cross_matrix()), (3, 9, -turn), (6, 12, -turn)]
        {
            for (i, j) in (0..9).map(|at| (at / 3, at % 3)).filter(|&at| block[at] != 0.0) {
                transitions[row + i].1.push((column + j, STEP * block[(i, j)]));
            }
        }
        let noises =
            (0..15).map(|i| ([1e-4, 1e-2, 1e-5, 1e-6, 1e-8][i / 3] * STEP, vec![(i, 1.0)])).collect();
        let designs = vec![(0..6).map(|i| vec![(i, 1.0)]).collect()];
        Self { name: "W2", transitions, noises, designs, states: 15, ..Self::default() }.simulated(2000)
    }

    /// Thirty constant-velocity pairs, and 20 observations of four positions each.
    pub fn pairs(designs: usize) -> Self {
        let designs = random_designs(designs, 20, &Vec::from_iter((0..60).step_by(2)));
        Self { name: "W3", designs, ..Self::constant_velocities(30) }.simulated(200)
    }

    /// 300 random walks, and 100 observations of four each.
    pub fn walks(designs: usize) -> Self {
        let noises = (0..300).map(|i| (NOISE * NOISE * STEP, vec![(i, 1.0)])).collect();
        let designs = random_designs(designs, 100, &Vec::from_iter(0..300));
        let dynamics = Some((Dynamics::RandomWalk { noise: NOISE }, 1));
        Self { name: "W4", dynamics, noises, designs, states: 300, ..Self::default() }.simulated(40)
    }

    /// For each pair, Q = q·[[dt³/3, dt²/2], [dt²/2, dt]].
    fn constant_velocities(pairs: usize) -> Self {
        let (firsts, variance) = ((0..2 * pairs).step_by(2), NOISE * NOISE * STEP);
        let noises = |i: usize| {
            [(variance, vec![(i, STEP / 2.0), (i + 1, 1.0)]), (variance * STEP * STEP / 12.0, vec![(i, 1.0)])]
        };
        Self {
            transitions: firsts.clone().map(|i| (i, vec![(i, 1.0), (i + 1, STEP)])).collect(),
            noises: firsts.flat_map(noises).collect(),
            dynamics: Some((Dynamics::ConstantVelocity { noise: NOISE }, 2)),
            states: 2 * pairs,
            ..Self::default()
        }
    }

    /// Errors are cut off at 1.5 sds, so that seqadj rejects nothing and all filters use the same values.
    fn simulated(mut self, epochs: usize) -> Self {
        let mut rng = Xoshiro256PlusPlus::seed_from_u64(1);
        let mut error = |sd: f64| sd * rng.sample::<f64, _>(StandardNormal).clamp(-1.5, 1.5);
        let (mut truth, transition) = (DVector::from_fn(self.states, |_, _| error(0.1)), self.transition());
        for epoch in 0..epochs {
            let observe = |row: &Vec<Term>| dot(row, truth.as_slice()) + error(SD / 2.0);
            self.values.push(self.designs[epoch % self.designs.len()].iter().map(observe).collect());
            truth = &transition * truth;
            for (variance, direction) in &self.noises {
                let size = error(variance.sqrt() / 2.0);
                direction.iter().for_each(|&(i, share)| truth[i] += share * size);
            }
        }
        self
    }

    pub fn states(&self) -> usize {
        self.states
    }

    /// Φ
    pub fn transition(&self) -> DMatrix<f64> {
        let mut matrix = DMatrix::identity(self.states, self.states);
        self.transitions.iter().for_each(|(i, row)| matrix.set_row(*i, &self.dense(row).transpose()));
        matrix
    }

    /// Q
    pub fn noise(&self) -> DMatrix<f64> {
        let mut matrix = DMatrix::zeros(self.states, self.states);
        for (variance, direction) in &self.noises {
            matrix.ger(*variance, &self.dense(direction), &self.dense(direction), 1.0);
        }
        matrix
    }

    /// Each H.
    pub fn design_matrices(&self) -> impl Iterator<Item = DMatrix<f64>> {
        let rows = |design: &Design| Vec::from_iter(design.iter().map(|row| self.dense(row).transpose()));
        self.designs.iter().map(move |design| DMatrix::from_rows(&rows(design)))
    }

    fn dense(&self, terms: &[Term]) -> DVector<f64> {
        let mut vector = DVector::zeros(self.states);
        terms.iter().for_each(|&(i, coefficient)| vector[i] += coefficient);
        vector
    }
}

pub fn dot(terms: &[Term], state: &[f64]) -> f64 {
    terms.iter().map(|&(i, coefficient)| coefficient * state[i]).sum()
}

fn random_designs(designs: usize, rows: usize, states: &[usize]) -> Vec<Design> {
    let (mut rng, mut states) = (Xoshiro256PlusPlus::seed_from_u64(2), states.to_vec());
    let mut row = |_| {
        let term = |k: usize| {
            let chosen = rng.random_range(k..states.len());
            states.swap(k, chosen);
            (states[k], rng.random_range(-1.0..1.0))
        };
        (0..4).map(term).collect()
    };
    (0..designs).map(|_| (0..rows).map(&mut row).collect()).collect()
}
