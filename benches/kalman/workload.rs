//! The four linear systems of the benchmark, W1 to W4, each with simulated observations.
//!
//! Φ is the transition matrix, Q the process noise covariance, and H the design matrix of an epoch.

use nalgebra::{DMatrix, DVector, Rotation3, Vector3};
use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};
use rand_distr::StandardNormal;
use seqadj::{Dynamics, Term};

/// The standard deviation of each state at the start.
pub const PRIOR_SD: f64 = 1.0;
/// The standard deviation of each observation.
pub const OBSERVATION_SD: f64 = 0.5;
/// The standard deviation that a random walk gains per √s.
const PROCESS_NOISE: f64 = 0.3;
/// The time between epochs.
pub const STEP_SECONDS: f64 = 0.125;

/// A design matrix H, as the non-zero terms of each row.
pub type SparseDesign = Vec<Vec<Term>>;

/// A linear system and its observations.
#[derive(Default)]
pub struct Workload {
    pub name: &'static str,
    /// The rows of Φ that are not those of the identity, in rising order.
    pub transitions: Vec<(usize, Vec<Term>)>,
    /// The terms of Q = Σ variance · direction · directionᵀ, each as its variance and its direction.
    pub noises: Vec<(f64, Vec<Term>)>,
    /// The built-in dynamics of seqadj that equal this Φ and Q, if there are any, and the number of states
    /// that each parameter then has.
    pub dynamics: Option<(Dynamics, usize)>,
    /// The design matrices, which the epochs use cyclically.
    pub designs: Vec<SparseDesign>,
    /// The observed values of each epoch.
    pub values: Vec<Vec<f64>>,
    states: usize,
}

impl Workload {
    /// Builds W1: constant velocity on three axes, with the positions observed.
    pub fn vehicle() -> Self {
        let design = (0..3).map(|axis| vec![(2 * axis, 1.0)]).collect();
        Self { name: "W1", designs: vec![design], ..Self::constant_velocities(3) }.simulated(20_000)
    }

    /// Builds W2: the 15 error states of an INS (position, velocity, attitude, accelerometer bias and gyro
    /// bias), with position and velocity observed.
    pub fn inertial() -> Self {
        let (attitude, force) = (Rotation3::from_euler_angles(0.1, -0.2, 0.7), Vector3::new(0.4, -0.3, -9.8));
        let mut transitions: Vec<(usize, Vec<Term>)> = (0..9).map(|i| (i, vec![(i, 1.0)])).collect();
        let (unit, turn) = (Rotation3::identity().into_inner(), attitude.into_inner());
        for (row, column, block) in
            [(0, 3, unit), (3, 6, -force.cross_matrix()), (3, 9, -turn), (6, 12, -turn)]
        {
            for (i, j) in (0..9).map(|at| (at / 3, at % 3)).filter(|&at| block[at] != 0.0) {
                transitions[row + i].1.push((column + j, STEP_SECONDS * block[(i, j)]));
            }
        }
        let noises =
            (0..15).map(|i| ([1e-4, 1e-2, 1e-5, 1e-6, 1e-8][i / 3] * STEP_SECONDS, vec![(i, 1.0)])).collect();
        let designs = vec![(0..6).map(|i| vec![(i, 1.0)]).collect()];
        Self { name: "W2", transitions, noises, designs, states: 15, ..Self::default() }.simulated(2000)
    }

    /// Builds W3: 30 pairs of position and velocity, with 20 observations of four positions each. `designs`
    /// is the number of different design matrices.
    pub fn pairs(designs: usize) -> Self {
        let designs = random_designs(designs, 20, &Vec::from_iter((0..60).step_by(2)));
        Self { name: "W3", designs, ..Self::constant_velocities(30) }.simulated(200)
    }

    /// Builds W4: 300 random walks, with 100 observations of four states each. `designs` is the number of
    /// different design matrices.
    pub fn walks(designs: usize) -> Self {
        let noises =
            (0..300).map(|i| (PROCESS_NOISE * PROCESS_NOISE * STEP_SECONDS, vec![(i, 1.0)])).collect();
        let designs = random_designs(designs, 100, &Vec::from_iter(0..300));
        let dynamics = Some((Dynamics::RandomWalk { noise: PROCESS_NOISE }, 1));
        Self { name: "W4", dynamics, noises, designs, states: 300, ..Self::default() }.simulated(40)
    }

    /// Builds the dynamics of independent pairs of position and velocity. For each pair, Q = q·[[dt³/3,
    /// dt²/2], [dt²/2, dt]].
    fn constant_velocities(pairs: usize) -> Self {
        let (firsts, variance) = ((0..2 * pairs).step_by(2), PROCESS_NOISE * PROCESS_NOISE * STEP_SECONDS);
        let noises = |i: usize| {
            [
                (variance, vec![(i, STEP_SECONDS / 2.0), (i + 1, 1.0)]),
                (variance * STEP_SECONDS * STEP_SECONDS / 12.0, vec![(i, 1.0)]),
            ]
        };
        Self {
            transitions: firsts.clone().map(|i| (i, vec![(i, 1.0), (i + 1, STEP_SECONDS)])).collect(),
            noises: firsts.flat_map(noises).collect(),
            dynamics: Some((Dynamics::ConstantVelocity { noise: PROCESS_NOISE }, 2)),
            states: 2 * pairs,
            ..Self::default()
        }
    }

    /// Simulates the observations. Errors are clamped to 1.5 standard deviations, so that seqadj rejects
    /// nothing and all filters use the same values.
    fn simulated(mut self, epochs: usize) -> Self {
        let mut rng = Xoshiro256PlusPlus::seed_from_u64(1);
        let mut error = |sd: f64| sd * rng.sample::<f64, _>(StandardNormal).clamp(-1.5, 1.5);
        let (mut truth, transition) = (DVector::from_fn(self.states, |_, _| error(0.1)), self.transition());
        for epoch in 0..epochs {
            let observe = |row: &Vec<Term>| dot(row, truth.as_slice()) + error(OBSERVATION_SD / 2.0);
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

    /// Returns Φ as a dense matrix.
    pub fn transition(&self) -> DMatrix<f64> {
        let mut matrix = DMatrix::identity(self.states, self.states);
        self.transitions.iter().for_each(|(i, row)| matrix.set_row(*i, &self.dense(row).transpose()));
        matrix
    }

    /// Returns Q as a dense matrix.
    pub fn noise(&self) -> DMatrix<f64> {
        let mut matrix = DMatrix::zeros(self.states, self.states);
        for (variance, direction) in &self.noises {
            matrix.ger(*variance, &self.dense(direction), &self.dense(direction), 1.0);
        }
        matrix
    }

    /// Returns each H as a dense matrix.
    pub fn design_matrices(&self) -> impl Iterator<Item = DMatrix<f64>> {
        let rows =
            |design: &SparseDesign| Vec::from_iter(design.iter().map(|row| self.dense(row).transpose()));
        self.designs.iter().map(move |design| DMatrix::from_rows(&rows(design)))
    }

    fn dense(&self, terms: &[Term]) -> DVector<f64> {
        let mut vector = DVector::zeros(self.states);
        terms.iter().for_each(|&(i, coefficient)| vector[i] += coefficient);
        vector
    }
}

/// Multiplies a sparse row by the state vector.
pub fn dot(terms: &[Term], state: &[f64]) -> f64 {
    terms.iter().map(|&(i, coefficient)| coefficient * state[i]).sum()
}

/// Draws design matrices in which each row has random coefficients for four different `states`.
fn random_designs(designs: usize, rows: usize, states: &[usize]) -> Vec<SparseDesign> {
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
