//! The backward (adjoint) form of the [signatures'](super::signatures) recursion, as in the modified Bryson-Frazier
//! smoother. One vector λ gives the score a = Σ cᵀS⁻¹v of every target at every onset:
//!
//! μ = S⁻¹v − Kᵀλ,  λ⁻ = λ + Hᵀμ,  λ = Φᵀλ⁻ for the step before.
//!
//! The score of a jump is its variable's entry of λ⁻ at the onset. That of a bias is the sum of its equations'
//! entries of μ since the onset. Without S⁻¹v, and started from the gradient of a rejected value, the same recursion
//! gives every signature on that value. Lane 0 of each SIMD vector has the scores, and each other lane one value.

use std::sync::Arc;

use super::history::RecordedStep;
use super::rejected::RejectedValue;
use crate::base::buffer::resized;
use crate::math::simd::{Cpu, LANES, Lanes, vectorised};

/// The number of rejected values that one pass can take.
pub(super) const VALUES_PER_PASS: usize = LANES - 1;

/// The result of a backward pass, with the memory that the next one reuses.
#[derive(Debug, Clone, Default)]
pub(super) struct AdjointScores {
    /// For each slot and each target, the score and the standardised signatures on the rejected values.
    scores: Vec<Lanes>,
    targets: usize,
    /// λ, μ, and the sum of μ for each bias target.
    of_variables: Vec<Lanes>,
    of_equations: Vec<Lanes>,
    of_biases: Vec<Lanes>,
    /// The entries of λ⁻ whose rows of Φ are set, with their indices.
    moved: Vec<(usize, Lanes)>,
}

impl AdjointScores {
    pub(super) fn new(targets: usize, slots: usize) -> Self {
        Self { scores: vec![Lanes::ZERO; slots * targets], targets, ..Self::default() }
    }

    /// Returns the result for each target at the onset in this slot.
    pub(super) fn at(&self, slot: usize) -> &[Lanes] {
        &self.scores[slot * self.targets..][..self.targets]
    }

    /// Runs back through the `steps`. The latest has rejected the `values`, of which there are at most
    /// [`VALUES_PER_PASS`].
    pub(super) fn run(&mut self, steps: &[Arc<RecordedStep>], values: &[RejectedValue]) {
        let variables = steps.last().map_or(0, |latest| latest.variables);
        resized(&mut self.of_variables, variables).fill(Lanes::ZERO);
        resized(&mut self.of_biases, self.targets).fill(Lanes::ZERO);
        for (lane, value) in (1..LANES).zip(values) {
            for &(variable, derivative) in &value.gradient {
                self.of_variables[variable].0[lane] += derivative / value.sd;
            }
            if let Some(target) = value.bias {
                self.of_biases[target].0[lane] = 1.0 / value.sd;
            }
        }
        vectorised!(|cpu| for step in steps.iter().rev() {
            self.step_back(cpu, step);
        });
    }

    #[inline(always)]
    fn step_back(&mut self, cpu: impl Cpu, step: &RecordedStep) {
        let of_variables = resized(&mut self.of_variables, step.variables);
        let of_equations = resized(&mut self.of_equations, step.scores.len());
        for (lanes, &score) in of_equations.iter_mut().zip(&step.scores) {
            *lanes = Lanes([score, 0.0, 0.0, 0.0]);
        }
        for (&variable, gains) in step.matrices.gains.iter() {
            let adjoint = of_variables[variable];
            if !cpu.is_zero(adjoint) {
                for &(equation, gain) in gains {
                    of_equations[equation] = cpu.add_scaled(of_equations[equation], gain, adjoint);
                }
            }
        }
        for ((equation, gradient), &adjoint) in step.matrices.used.iter().zip(&*of_equations) {
            for &(variable, derivative) in gradient {
                of_variables[variable] = cpu.add_scaled(of_variables[variable], derivative, adjoint);
            }
            if let Some(target) = equation.bias {
                self.of_biases[target] = cpu.add(self.of_biases[target], adjoint);
            }
        }
        if let Some(slot) = step.new_slot {
            let scores = &mut self.scores[slot * self.targets..][..self.targets];
            for ((score, jump_index), &of_bias) in
                scores.iter_mut().zip(&*step.jump_indices).zip(&self.of_biases)
            {
                *score = jump_index.map_or(of_bias, |variable| of_variables[variable]);
            }
        }
        // Of a row that is set twice the last counts, so the rows take their entries in reverse order.
        self.moved.clear();
        for (variable, _) in step.motion.transitions() {
            self.moved.push((variable, Lanes::ZERO));
        }
        for (variable, adjoint) in self.moved.iter_mut().rev() {
            *adjoint = std::mem::take(&mut of_variables[*variable]);
        }
        for ((_, row), &(_, adjoint)) in step.motion.transitions().zip(&self.moved) {
            for &(variable, factor) in row {
                of_variables[variable] = cpu.add_scaled(of_variables[variable], factor, adjoint);
            }
        }
    }
}
