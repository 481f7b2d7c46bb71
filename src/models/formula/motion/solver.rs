//! Takes the steps of one block of coupled variables, by the method that fits its equations.

use nalgebra::DMatrix;

use super::{Block, Interval, Method};
use crate::base::sparse::{SparseRows, Term, dot};
use crate::math::ode::{ErrorPropagation, LinearSolver, NonlinearSolver};
use crate::model::Motion;
use crate::models::formula::tape::{KnownValues, Tape};

/// The number of discretisations of a linear block that are kept. Sensors with different rates give several lengths of
/// step, and the rounding of time stamps gives two or three versions of each.
const MAX_KEPT_STEPS: usize = 16;

/// The most sample times that the `next` formulas are applied for between two rows. After a longer gap, the estimate
/// starts afresh.
const MAX_SAMPLES_PER_STEP: f64 = 1e6;

/// The working memory of one block.
#[derive(Debug)]
pub(super) struct BlockSolver {
    /// The values of the block's variables.
    values: Vec<f64>,
    /// The values of the block's formulas, and their derivatives.
    results: Vec<f64>,
    jacobian: DMatrix<f64>,
    method: MethodSolver,
}

#[derive(Debug)]
enum MethodSolver {
    Linear(Box<KeptSteps>),
    Nonlinear(Box<NonlinearSolver>, SparseStep),
    Discrete(Box<DiscreteSteps>, SparseStep),
}

/// The solver of a linear block, with its latest results.
#[derive(Debug)]
struct KeptSteps {
    solver: LinearSolver,
    steps: Vec<LinearStep>,
    /// The position in `steps` that the next new step takes.
    next: usize,
}

/// The exact discretisation of a linear block.
#[derive(Debug, Default)]
struct LinearStep {
    seconds: f64,
    /// The coefficients for which the step was computed, if they depend on inputs.
    coefficients: Vec<f64>,
    /// For each moving variable, the factors that turn the rates at the start of the step into its change.
    integral: SparseRows<()>,
    step: SparseStep,
}

/// The product of the steps of a discrete block.
#[derive(Debug)]
struct DiscreteSteps {
    sample_seconds: f64,
    /// The covariance of the noise of one step.
    noise: DMatrix<f64>,
    total: ErrorPropagation,
}

/// Φ and Q of a block, in the form that [`Motion`] takes and with the indices of the whole model.
#[derive(Debug, Default)]
struct SparseStep {
    transitions: SparseRows<usize>,
    noises: SparseRows<f64>,
    is_finite: bool,
}

/// Returns the entries that are not zero, each with its index.
fn nonzero(entries: impl Iterator<Item = Term>) -> impl Iterator<Item = Term> {
    entries.filter(|term| term.1 != 0.0)
}

impl SparseStep {
    fn read(&mut self, block: &Block, step: &mut ErrorPropagation) {
        self.transitions.clear();
        self.noises.clear();
        self.is_finite = step.is_finite();
        let indices = || block.variables.iter().copied();
        for (index, row) in indices().zip(step.transition.row_iter()).take(block.formulas.len()) {
            self.transitions.push(index, &[]);
            self.transitions.extend_last(nonzero(indices().zip(row.iter().copied())));
        }
        step.take_independent_noises(|variance, direction| {
            self.noises.push(variance, &[]);
            self.noises.extend_last(nonzero(indices().zip(direction.iter().copied())));
        });
    }

    /// Adds the step to `motion`, unless its numbers have overflowed. Returns whether it was added.
    fn write(&self, motion: &mut Motion) -> bool {
        if self.is_finite {
            self.transitions.iter().for_each(|(&index, row)| motion.transition(index, row));
            self.noises.iter().for_each(|(&variance, direction)| motion.noise(variance, direction));
        }
        self.is_finite
    }
}

impl Block {
    /// Evaluates the formulas with their derivatives. `jacobian` must be zero on entry.
    fn evaluate(
        &self,
        values: &[f64],
        known: KnownValues<'_>,
        results: &mut [f64],
        jacobian: &mut DMatrix<f64>,
    ) {
        for (i, formula) in self.formulas.iter().enumerate() {
            let gradient;
            (results[i], gradient) = formula.evaluate(values, known);
            // A root has a value at zero but no derivative there. Taking that as zero lets the integration go on.
            for (j, derivative) in gradient.into_iter().filter(|term| term.1.is_finite()) {
                jacobian[(i, j)] = derivative;
            }
        }
    }
}

impl KeptSteps {
    /// Returns the step of this length with these coefficients, and computes it unless it has been kept.
    fn get(&mut self, block: &Block, jacobian: &DMatrix<f64>, seconds: f64) -> &LinearStep {
        let is_fixed = block.method == Method::Linear { has_fixed_coefficients: true };
        let coefficients = if is_fixed { &[] } else { jacobian.as_slice() };
        let is_same =
            |kept: &LinearStep| kept.seconds == seconds && (is_fixed || kept.coefficients == coefficients);
        if let Some(position) = self.steps.iter().position(is_same) {
            return &self.steps[position];
        }
        let position = self.next;
        self.next = (position + 1) % MAX_KEPT_STEPS;
        self.steps.resize_with(self.steps.len().max(position + 1), LinearStep::default);
        self.solver.solve(jacobian, &block.noises, seconds);

        let (kept, moving) = (&mut self.steps[position], block.formulas.len());
        kept.seconds = seconds;
        coefficients.clone_into(&mut kept.coefficients);
        kept.integral.clear();
        for row in self.solver.integral.row_iter().take(moving) {
            kept.integral.push((), &[]);
            kept.integral.extend_last(nonzero(row.iter().copied().enumerate().take(moving)));
        }
        kept.step.read(block, &mut self.solver.step);
        kept
    }
}

impl BlockSolver {
    pub(super) fn new(block: &Block) -> Self {
        let (moving, size) = (block.formulas.len(), block.variables.len());
        let (values, mut results) = (vec![0.0; size], vec![0.0; moving]);
        let mut jacobian = DMatrix::zeros(size, size);
        let method = match block.method {
            Method::Linear { .. } => {
                // Fixed coefficients are evaluated only here.
                block.evaluate(&values, KnownValues::NONE, &mut results, &mut jacobian);
                let steps = KeptSteps { solver: LinearSolver::new(size), steps: Vec::new(), next: 0 };
                MethodSolver::Linear(Box::new(steps))
            }
            Method::Nonlinear => {
                MethodSolver::Nonlinear(Box::new(NonlinearSolver::new(moving, size)), SparseStep::default())
            }
            Method::Discrete { sample_seconds } => {
                let mut noise = DMatrix::zeros(size, size);
                noise.set_partial_diagonal(block.noises.iter().copied());
                let steps = DiscreteSteps { sample_seconds, noise, total: ErrorPropagation::new(size) };
                MethodSolver::Discrete(Box::new(steps), SparseStep::default())
            }
        };
        Self { values, results, jacobian, method }
    }

    /// Moves the block's variables among `all_values` through `interval`, and adds the step to `motion`. Returns `false`
    /// if the equations cannot be solved.
    pub(super) fn advance(
        &mut self,
        block: &Block,
        all_values: &mut [f64],
        interval: Interval<'_>,
        motion: &mut Motion,
    ) -> bool {
        let Self { values, results, jacobian, method } = self;
        values.iter_mut().zip(&block.variables).for_each(|(value, &index)| *value = all_values[index]);
        let known = interval.known;
        let step = match method {
            MethodSolver::Linear(kept) => {
                if block.method == (Method::Linear { has_fixed_coefficients: true }) {
                    let formulas = results.iter_mut().zip(&block.formulas);
                    formulas.for_each(|(rate, formula)| *rate = formula.value(values, known));
                } else {
                    jacobian.fill(0.0);
                    block.evaluate(values, known, results, jacobian);
                }
                let linear = kept.get(block, jacobian, interval.seconds);
                for (value, (_, factors)) in values.iter_mut().zip(linear.integral.iter()) {
                    *value += dot(factors, results);
                }
                &linear.step
            }
            MethodSolver::Nonlinear(solver, step) => {
                let field = |elapsed: f64, values: &[f64], rates: &mut [f64], jacobian: &mut DMatrix<f64>| {
                    block.evaluate(values, known.later_by(elapsed), rates, jacobian);
                };
                let uses_time = block.formulas.iter().any(Tape::uses_time);
                solver.time_resolution = if uses_time { f64::EPSILON * known.time.abs() } else { 0.0 };
                if !solver.solve(&field, values, &block.noises, interval.seconds) {
                    return false;
                }
                step.read(block, &mut solver.step);
                step
            }
            MethodSolver::Discrete(steps, step) => {
                if interval.samples > MAX_SAMPLES_PER_STEP {
                    return false;
                }
                steps.total.reset();
                for sample in 0..interval.samples as u32 {
                    let elapsed = f64::from(sample) * steps.sample_seconds - interval.sample_lag;
                    jacobian.fill_with_identity();
                    jacobian.rows_mut(0, results.len()).fill(0.0);
                    block.evaluate(values, known.later_by(elapsed), results, jacobian);
                    values[..results.len()].copy_from_slice(results);
                    steps.total.append(jacobian, &steps.noise);
                }
                step.read(block, &mut steps.total);
                step
            }
        };
        for (&index, &value) in block.variables.iter().zip(&values[..results.len()]) {
            all_values[index] = value;
        }
        step.write(motion)
    }
}
