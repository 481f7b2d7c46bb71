//! Moves the parameters of a formula model from one time stamp to the next.
//!
//! A parameter with a `derivative` or a `next` formula belongs to a *block*, together with all moving variables that
//! its formula reads. A block is solved as one system, so that the process noise of one variable reaches the others
//! within the step. All other parameters follow their built-in dynamics. `build` forms the blocks when the model file
//! is loaded, and `solver` takes their steps.

mod build;
mod solver;

use std::cell::RefCell;

use thread_local::ThreadLocal;

use super::tape::{KnownValues, Tape};
use crate::model::{Dynamics, Motion};
use solver::BlockSolver;

/// The equations of motion of a formula model.
#[derive(Debug, Default)]
pub(super) struct EquationsOfMotion {
    /// The index and the dynamics of each moving parameter that is in no block.
    separate: Vec<(usize, Dynamics)>,
    blocks: Vec<Block>,
    /// The positions of the inputs that the blocks read, in ascending order.
    pub inputs: Vec<usize>,
    /// The seconds that one application of the `next` formulas covers, if there are any.
    sample_seconds: Option<f64>,
    /// A solver for each block. The solvers hold working memory and recent results, and change no result, so all
    /// streams on a thread share them.
    solvers: ThreadLocal<RefCell<Vec<BlockSolver>>>,
}

/// Variables whose equations of motion are coupled.
#[derive(Debug)]
struct Block {
    /// The indices of the variables that move, followed by those of the constants that their formulas read.
    variables: Vec<usize>,
    /// For each variable that moves, its derivative or its next value. The formulas refer to positions in `variables`.
    formulas: Vec<Tape>,
    /// For each variable that moves, the spectral density of its noise, or the variance of one discrete step.
    noises: Vec<f64>,
    method: Method,
}

/// How a block is solved.
#[derive(Debug, Clone, Copy, PartialEq)]
enum Method {
    /// The derivatives are linear, and are discretised exactly. Their coefficients may depend on inputs.
    Linear { has_fixed_coefficients: bool },
    /// The derivatives are nonlinear or depend on the time, and are integrated numerically.
    Nonlinear,
    /// The formulas give the values after one sample time.
    Discrete { sample_seconds: f64 },
}

/// The time from one time stamp to the next.
#[derive(Debug, Clone, Copy)]
struct Interval<'a> {
    /// The inputs that hold throughout the interval, and the time of its start.
    known: KnownValues<'a>,
    seconds: f64,
    /// The number of sample times that discrete parameters advance by.
    samples: f64,
    /// The seconds by which the interval starts after the sample time at which those parameters are.
    sample_lag: f64,
}

impl EquationsOfMotion {
    /// Returns whether all equations are linear in the variables.
    pub(super) fn is_linear(&self) -> bool {
        self.blocks.iter().flat_map(|block| &block.formulas).all(Tape::is_linear)
    }

    /// Moves `values` forward by `seconds`, and describes the step in `motion`. `known` has the time at the start of
    /// the step. `sample_lag` is the seconds since the sample time at which the discrete parameters are, and is updated.
    pub(super) fn advance(
        &self,
        values: &mut [f64],
        known: KnownValues<'_>,
        seconds: f64,
        sample_lag: &mut f64,
        motion: &mut Motion,
    ) {
        for &(index, dynamics) in &self.separate {
            dynamics.advance(index, values, seconds, motion);
        }
        if self.blocks.is_empty() {
            return;
        }
        // Observations are refused until these inputs have values, so the blocks start only then. Their rows of the
        // identity show callers that the model is not a static one.
        if self.inputs.iter().any(|&input| known.inputs[input].is_nan()) {
            for block in &self.blocks {
                motion.transition(block.variables[0], &[(block.variables[0], 1.0)]);
            }
            return;
        }
        let mut interval = Interval { known, seconds, samples: 0.0, sample_lag: *sample_lag };
        if let Some(sample_seconds) = self.sample_seconds {
            // Going to the nearest sample time makes the count immune to jitter in the time stamps.
            interval.samples = ((*sample_lag + seconds) / sample_seconds).round().max(0.0);
            *sample_lag += seconds - interval.samples * sample_seconds;
        }
        let solvers =
            self.solvers.get_or(|| RefCell::new(self.blocks.iter().map(BlockSolver::new).collect()));
        for (block, solver) in self.blocks.iter().zip(solvers.borrow_mut().iter_mut()) {
            if !solver.advance(block, values, interval, motion) {
                // An infinite noise makes the estimator report a reset and start afresh.
                motion.noise(f64::INFINITY, &[(block.variables[0], 1.0)]);
            }
        }
    }
}
