//! One step of the three-stage Radau IIA method, with the derivative of its result with respect to its start.
//!
//! The method is implicit, of order 5 and L-stable (Hairer and Wanner, *Solving Ordinary Differential Equations II*,
//! section IV.5). Its three *stages* Zᵢ are the changes of the state up to the times cᵢ h, and they solve
//!
//! ```text
//! Zᵢ = h Σⱼ aᵢⱼ f(t + cⱼ h, x + Zⱼ)
//! ```
//!
//! The last stage is the step. Newton's method solves these equations, and the same matrix gives ∂Z/∂x.

use nalgebra::DMatrix;

use super::VectorField;

const STAGES: usize = 3;
const ROOT_6: f64 = 2.449_489_742_783_178;

/// The times cᵢ of the stages, as fractions of the step.
pub(super) const NODES: [f64; STAGES] = [(4.0 - ROOT_6) / 10.0, (4.0 + ROOT_6) / 10.0, 1.0];

/// The coefficients aᵢⱼ. The last row also holds the weights of the method's quadrature.
const COEFFICIENTS: [[f64; STAGES]; STAGES] = [
    [(88.0 - 7.0 * ROOT_6) / 360.0, (296.0 - 169.0 * ROOT_6) / 1800.0, (-2.0 + 3.0 * ROOT_6) / 225.0],
    [(296.0 + 169.0 * ROOT_6) / 1800.0, (88.0 + 7.0 * ROOT_6) / 360.0, (-2.0 - 3.0 * ROOT_6) / 225.0],
    [(16.0 - ROOT_6) / 36.0, (16.0 + ROOT_6) / 36.0, 1.0 / 9.0],
];

/// The slopes at zero of the Lagrange polynomials of the stages, on the nodes and zero.
const STARTING_SLOPES: [f64; STAGES] = [(13.0 + 7.0 * ROOT_6) / 3.0, (13.0 - 7.0 * ROOT_6) / 3.0, 1.0 / 3.0];

/// The step is given up if Newton's method needs more iterations than this. A shorter step is then cheaper.
const MAX_ITERATIONS: usize = 8;

/// Newton's method has converged when it changes the stages by less than this share. It converges quadratically, so
/// far less than that is left.
const CONVERGED_SHARE: f64 = 1e-7;

/// The share of a variable's value that rounding may change in one step. It is about 50 units in the last place.
const ROUNDING_SHARE: f64 = 1e-14;

/// A step of a system with `moving` variables that have rates, followed by constants.
#[derive(Debug, Clone)]
pub(super) struct CollocationStep {
    /// The variables after the step.
    pub end: Vec<f64>,
    /// The derivative of `end` with respect to the variables before the step.
    pub transition: DMatrix<f64>,
    /// The mean of the Jacobian ∂f/∂x over the step.
    pub mean_jacobian: DMatrix<f64>,
    moving: usize,
    /// The stages, one after another.
    stages: Vec<f64>,
    rates: Vec<f64>,
    jacobian: DMatrix<f64>,
    /// Newton's equations, row by row. A row has a coefficient for each entry of `stages`, then the right side for the
    /// correction, and then a right side for the derivative with respect to each variable.
    system: Vec<f64>,
}

impl CollocationStep {
    pub(super) fn new(moving: usize, size: usize) -> Self {
        let unknowns = STAGES * moving;
        Self {
            end: vec![0.0; size],
            transition: DMatrix::identity(size, size),
            mean_jacobian: DMatrix::zeros(size, size),
            moving,
            stages: vec![0.0; unknowns],
            rates: vec![0.0; moving],
            jacobian: DMatrix::zeros(size, size),
            system: vec![0.0; unknowns * (unknowns + 1 + size)],
        }
    }

    /// Takes a step of `seconds` from the variables `start` at `time`. Returns `false` if it has no solution.
    pub(super) fn solve(&mut self, field: &impl VectorField, time: f64, start: &[f64], seconds: f64) -> bool {
        self.stages.fill(0.0);
        for _ in 0..MAX_ITERATIONS {
            self.assemble(field, time, start, seconds);
            self.eliminate();
            let has_converged = self.correct(start);
            if !self.stages.iter().chain(&self.transition).all(|entry| entry.is_finite()) {
                return false;
            }
            if has_converged {
                self.move_to_stage(start, STAGES - 1);
                return true;
            }
        }
        false
    }

    /// Returns how much of the variable with this `index` after the step may be rounding error.
    pub(super) fn rounding(&self, index: usize, start: &[f64]) -> f64 {
        let parts = start.iter().enumerate().map(|(j, value)| (self.transition[(index, j)] * value).abs());
        ROUNDING_SHARE * (start[index].abs() + parts.sum::<f64>())
    }

    /// Returns the rate of a moving variable at the start of the step, as the polynomial through its stages has it.
    /// `seconds` is the length of the step.
    pub(super) fn starting_rate(&self, variable: usize, seconds: f64) -> f64 {
        let stages = self.stages[variable..].iter().step_by(self.moving);
        stages.zip(STARTING_SLOPES).map(|(stage, slope)| slope * stage).sum::<f64>() / seconds
    }

    /// Returns the length of a row of `system`.
    fn width(&self) -> usize {
        self.stages.len() + 1 + self.end.len()
    }

    /// Sets `end` to the variables at a stage.
    fn move_to_stage(&mut self, start: &[f64], stage: usize) {
        self.end.copy_from_slice(start);
        let changes = &self.stages[stage * self.moving..][..self.moving];
        self.end.iter_mut().zip(changes).for_each(|(value, change)| *value += change);
    }

    /// Linearises the stage equations at the current stages.
    fn assemble(&mut self, field: &impl VectorField, time: f64, start: &[f64], seconds: f64) {
        let (moving, unknowns, width) = (self.moving, self.stages.len(), self.width());
        self.system.fill(0.0);
        self.mean_jacobian.fill(0.0);
        for (index, row) in self.system.chunks_exact_mut(width).enumerate() {
            (row[index], row[unknowns]) = (1.0, -self.stages[index]);
        }
        for stage in 0..STAGES {
            self.move_to_stage(start, stage);
            self.jacobian.fill(0.0);
            field(time + NODES[stage] * seconds, &self.end, &mut self.rates, &mut self.jacobian);
            let weight = COEFFICIENTS[STAGES - 1][stage];
            self.mean_jacobian.zip_apply(&self.jacobian, |mean, entry| *mean += weight * entry);
            for (index, row) in self.system.chunks_exact_mut(width).enumerate() {
                let (factor, variable) = (seconds * COEFFICIENTS[index / moving][stage], index % moving);
                row[unknowns] += factor * self.rates[variable];
                for other in 0..start.len() {
                    let slope = factor * self.jacobian[(variable, other)];
                    row[unknowns + 1 + other] += slope;
                    if other < moving {
                        row[stage * moving + other] -= slope;
                    }
                }
            }
        }
    }

    /// Solves the system by Gaussian elimination with partial pivoting. The solutions replace the right sides, but the
    /// derivatives are completed only for the last stage.
    fn eliminate(&mut self) {
        let (unknowns, width) = (self.stages.len(), self.width());
        for k in 0..unknowns {
            let magnitude = |row: &usize| self.system[row * width + k].abs();
            let largest = (k..unknowns).max_by(|a, b| magnitude(a).total_cmp(&magnitude(b))).unwrap_or(k);
            let (pivot_row, later) = self.system[k * width..].split_at_mut(width);
            if largest > k {
                pivot_row.swap_with_slice(&mut later[(largest - k - 1) * width..][..width]);
            }
            let inverse = pivot_row[k].recip();
            pivot_row[k..].iter_mut().for_each(|entry| *entry *= inverse);
            for row in later.chunks_exact_mut(width) {
                let factor = row[k];
                subtract_multiple(&mut row[k..], factor, &pivot_row[k..]);
            }
        }
        for k in (0..unknowns).rev() {
            let (earlier, solved) = self.system.split_at_mut(k * width);
            for (index, row) in earlier.chunks_exact_mut(width).enumerate() {
                let (factor, end) =
                    (row[k], if index + self.moving < unknowns { unknowns + 1 } else { width });
                subtract_multiple(&mut row[unknowns..end], factor, &solved[unknowns..end]);
            }
        }
    }

    /// Applies the solved correction to the stages, and reads the transition matrix. Returns whether the correction
    /// was negligible.
    fn correct(&mut self, start: &[f64]) -> bool {
        let (moving, unknowns, width) = (self.moving, self.stages.len(), self.width());
        let mut has_converged = true;
        for variable in 0..moving {
            let derivatives = &self.system[(unknowns - moving + variable) * width + unknowns + 1..];
            for (other, derivative) in derivatives[..start.len()].iter().enumerate() {
                self.transition[(variable, other)] = f64::from(variable == other) + derivative;
            }
            let (mut largest_stage, mut largest_correction) = (0.0_f64, 0.0_f64);
            for index in (variable..unknowns).step_by(moving) {
                let correction = self.system[index * width + unknowns];
                self.stages[index] += correction;
                largest_stage = largest_stage.max(self.stages[index].abs());
                largest_correction = largest_correction.max(correction.abs());
            }
            has_converged &=
                largest_correction <= CONVERGED_SHARE * largest_stage + self.rounding(variable, start);
        }
        has_converged
    }
}

fn subtract_multiple(row: &mut [f64], factor: f64, other: &[f64]) {
    if factor != 0.0 {
        row.iter_mut().zip(other).for_each(|(entry, other)| *entry -= factor * other);
    }
}
