//! Integrates nonlinear equations of motion with error control, together with Φ and Q.
//!
//! Each step of the [Radau method](super::collocation) is taken once whole and once in two halves. The halves are
//! kept, and their difference from the whole step is the error estimate. Neither has a stage at the very start, so the
//! rates there are checked separately, which finds a switch that both would miss. Q is that of the
//! [linear system](super::linear) with the mean Jacobian of each half, which is right however stiff the system is.
//!
//! The error of Φ is controlled as well as that of the state. Otherwise a pendulum at rest would get one long step,
//! whose Φ would miss the swings that an error of the state makes.
//!
//! Variables have units, and the user is not asked for tolerances. So each quantity is compared with its *peak*: the
//! furthest that the variable moves within the interval, or the largest magnitude of the entry of Φ. The peaks are not
//! known beforehand, so the interval is integrated in *passes*. The first pass takes the longest steps that have a
//! solution, and each later pass takes its tolerances from the peaks of the pass before. A pass is final if its errors
//! are small beside its own peaks. For a short interval, that is true of the first pass with its single step.

use nalgebra::DMatrix;

use super::collocation::{CollocationStep, NODES};
use super::{ErrorPropagation, LinearSolver, VectorField, multiply};

/// The tolerances and limits of the integration. They are judgements.
struct IntegrationOptions {
    /// The largest error estimate of a variable in one step, as a share of its peak. The estimate is that of the whole
    /// step, and the halves are about 30 times more accurate.
    state_tolerance: f64,
    /// The largest error estimate of an entry of the transition matrix Φ in one step. This tolerance is wider than
    /// `state_tolerance` because Φ only carries errors, which are small themselves.
    transition_tolerance: f64,
    /// The most steps that the first pass attempts. Its results only set the tolerances of the second.
    max_first_pass_steps: usize,
    /// The most steps that a later pass attempts, which is enough for some hundred periods of an oscillation.
    max_steps: usize,
    max_passes: usize,
}

const OPTIONS: IntegrationOptions = IntegrationOptions {
    state_tolerance: 1e-8,
    transition_tolerance: 1e-5,
    max_first_pass_steps: 32,
    max_steps: 20_000,
    max_passes: 4,
};

/// The factors by which one step may be shorter or longer than the one before.
const MIN_STEP_FACTOR: f64 = 0.1;
const MAX_STEP_FACTOR: f64 = 5.0;

/// Integrates a system whose leading variables move, and whose other variables are constants.
#[derive(Debug, Clone)]
pub(crate) struct NonlinearSolver {
    /// Φ and Q of the latest interval.
    pub step: ErrorPropagation,
    /// The seconds to which the rates round the time, if they depend on it. Unix time is rounded to a fraction of a
    /// microsecond, and no step can be more accurate than that is beside its length.
    pub time_resolution: f64,
    /// The variables at the start of the interval.
    start: Vec<f64>,
    whole: CollocationStep,
    halves: [CollocationStep; 2],
    linear: LinearSolver,
    /// The rates and their Jacobian at the start of the attempted step.
    rates: Vec<f64>,
    jacobian: DMatrix<f64>,
    /// Φ from the start of the interval to the end of the attempted step, by its halves and by the whole step.
    by_halves: DMatrix<f64>,
    by_whole: DMatrix<f64>,
    control: ErrorControl,
}

/// The errors and peaks of all controlled quantities. Each matrix has a row for each moving variable, with a column for
/// each entry of its row of Φ, and a last column for the variable itself.
#[derive(Debug, Clone)]
struct ErrorControl {
    /// The magnitudes at the end of the attempted step.
    magnitudes: DMatrix<f64>,
    /// The error estimates of the attempted step, divided by the tolerance of their column.
    errors: DMatrix<f64>,
    /// The largest of each in the accepted steps of this pass.
    peaks: DMatrix<f64>,
    largest_errors: DMatrix<f64>,
    /// The peaks of the previous pass. They are infinite in the first.
    expected_peaks: DMatrix<f64>,
}

impl ErrorControl {
    /// Returns the largest ratio of an error of the attempted step to the error that is allowed.
    fn error_ratio(&self) -> f64 {
        let scales = self.magnitudes.iter().zip(&self.peaks).zip(&self.expected_peaks);
        let ratios = self.errors.iter().zip(scales).map(|(error, ((magnitude, peak), expected))| {
            error / magnitude.max(*peak).max(*expected).max(f64::MIN_POSITIVE)
        });
        ratios.fold(0.0, f64::max)
    }

    fn accept_step(&mut self) {
        self.peaks.zip_apply(&self.magnitudes, |peak, magnitude| *peak = peak.max(magnitude));
        self.largest_errors.zip_apply(&self.errors, |largest, error| *largest = largest.max(error));
    }

    /// Returns whether the errors of the pass were within the tolerances for its own peaks. The factor of 2 allows for
    /// peaks that were a little overestimated.
    fn is_pass_accurate(&self) -> bool {
        self.largest_errors.iter().zip(&self.peaks).all(|(error, peak)| *error <= 2.0 * peak)
    }
}

impl NonlinearSolver {
    /// Creates a solver for `size` variables, of which the first `moving` have rates.
    pub(crate) fn new(moving: usize, size: usize) -> Self {
        let (step, controlled) = (CollocationStep::new(moving, size), || DMatrix::zeros(moving, size + 1));
        Self {
            step: ErrorPropagation::new(size),
            time_resolution: 0.0,
            start: vec![0.0; size],
            halves: [step.clone(), step.clone()],
            whole: step,
            linear: LinearSolver::new(size),
            rates: vec![0.0; moving],
            jacobian: DMatrix::zeros(size, size),
            by_halves: DMatrix::zeros(size, size),
            by_whole: DMatrix::zeros(size, size),
            control: ErrorControl {
                magnitudes: controlled(),
                errors: controlled(),
                peaks: controlled(),
                largest_errors: controlled(),
                expected_peaks: controlled(),
            },
        }
    }

    /// Moves `variables` forward by `seconds`. `densities` has the spectral density of the noise of each moving
    /// variable. Returns `false` if the equations have no finite solution, or need too many steps.
    pub(crate) fn solve(
        &mut self,
        field: &impl VectorField,
        variables: &mut [f64],
        densities: &[f64],
        seconds: f64,
    ) -> bool {
        self.start.copy_from_slice(variables);
        self.control.expected_peaks.fill(f64::INFINITY);
        for pass in 0..OPTIONS.max_passes {
            let max_steps = if pass == 0 { OPTIONS.max_first_pass_steps } else { OPTIONS.max_steps };
            let has_arrived = self.run_pass(field, variables, densities, seconds, max_steps);
            if has_arrived && self.control.is_pass_accurate() {
                return true;
            } else if !has_arrived && pass > 0 {
                return false;
            }
            self.control.expected_peaks.copy_from(&self.control.peaks);
        }
        false
    }

    /// Integrates the interval once. Returns whether its end was reached within `max_steps` attempts.
    fn run_pass(
        &mut self,
        field: &impl VectorField,
        variables: &mut [f64],
        densities: &[f64],
        seconds: f64,
        max_steps: usize,
    ) -> bool {
        variables.copy_from_slice(&self.start);
        self.step.reset();
        self.control.peaks.fill_with_identity();
        self.control.largest_errors.fill(0.0);
        let (mut elapsed, mut length) = (0.0, seconds);
        for _ in 0..max_steps {
            let is_last = length >= seconds - elapsed;
            length = length.min(seconds - elapsed);
            let is_solved = self.attempt(field, elapsed, variables, length);
            let ratio = if is_solved { self.control.error_ratio() } else { f64::INFINITY };
            if ratio <= 1.0 {
                self.control.accept_step();
                for half in &self.halves {
                    self.linear.solve(&half.mean_jacobian, densities, length / 2.0);
                    self.step.append_noise(&self.linear.step.transition, &self.linear.step.noise);
                }
                self.step.transition.copy_from(&self.by_halves);
                variables.copy_from_slice(&self.halves[1].end);
                elapsed += length;
                if is_last {
                    return true;
                }
            }
            // The error grows with the sixth power of the length, and the factor of 0.8 makes a rejection unlikely.
            length *= (0.8 * ratio.powf(-1.0 / 6.0)).clamp(MIN_STEP_FACTOR, MAX_STEP_FACTOR);
            if elapsed + length == elapsed {
                break;
            }
        }
        false
    }

    /// Takes a step whole and in halves, and estimates its errors. Returns `false` if it has no solution.
    fn attempt(&mut self, field: &impl VectorField, time: f64, variables: &[f64], seconds: f64) -> bool {
        let ([first, second], half) = (&mut self.halves, seconds / 2.0);
        if !(self.whole.solve(field, time, variables, seconds)
            && first.solve(field, time, variables, half)
            && second.solve(field, time + half, &first.end, half))
        {
            return false;
        }
        multiply(&mut self.by_whole, &first.transition, &self.step.transition);
        multiply(&mut self.by_halves, &second.transition, &self.by_whole);
        multiply(&mut self.by_whole, &self.whole.transition, &self.step.transition);

        self.jacobian.fill(0.0);
        field(time, variables, &mut self.rates, &mut self.jacobian);

        let ErrorControl { magnitudes, errors, .. } = &mut self.control;
        let [state_tolerance, transition_tolerance] = [OPTIONS.state_tolerance, OPTIONS.transition_tolerance]
            .map(|tolerance| tolerance.max(self.time_resolution / seconds));
        let beyond = |difference: f64, rounding: f64| (difference.abs() - rounding).max(0.0);
        for i in 0..errors.nrows() {
            let (rounding, last) = (self.whole.rounding(i, variables), variables.len());
            magnitudes[(i, last)] = (second.end[i] - self.start[i]).abs();
            // If the rates are smooth, the polynomial misses the one at the start by a term in h³, which this
            // extrapolation removes. What is left acts until the first stage, or until a stiff variable has decayed.
            let extrapolated =
                (8.0 * first.starting_rate(i, half) - self.whole.starting_rate(i, seconds)) / 7.0;
            let unseen_seconds = NODES[0] * half / (1.0 + half * self.jacobian[(i, i)].abs());
            let unseen = beyond((self.rates[i] - extrapolated) * unseen_seconds, rounding);
            errors[(i, last)] =
                beyond(second.end[i] - self.whole.end[i], rounding).max(unseen) / state_tolerance;
            for (j, &value) in self.start.iter().enumerate() {
                // An error of Φ does not matter if the whole value of its variable would only cause rounding error.
                let negligible = if value == 0.0 { 0.0 } else { rounding / value.abs() };
                let difference = self.by_halves[(i, j)] - self.by_whole[(i, j)];
                magnitudes[(i, j)] = self.by_halves[(i, j)].abs();
                errors[(i, j)] = beyond(difference, negligible) / transition_tolerance;
            }
        }
        magnitudes.iter().all(|magnitude| magnitude.is_finite())
    }
}
