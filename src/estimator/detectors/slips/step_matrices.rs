//! The matrices of one filter step, in the sparse form that the [signatures](super::signatures) are multiplied by.
//!
//! While it collects their non-zero entries, this module also notes each entry that links two
//! [subsystems](super::subsystems), which must be merged before the matrices are applied.

use super::subsystems::{Link, Subsystems};
use crate::base::sparse::{SparseRows, Term};
use crate::estimator::step::MeasurementUpdate;
use crate::model::{Equation, Motion};

/// An equation that the update used, and that some slip may act on.
#[derive(Debug, Clone, Copy)]
pub(super) struct UsedEquation {
    /// The index of the equation in the update.
    pub index: usize,
    /// The bias target that would act on it.
    pub bias: Option<usize>,
    /// One node of its subsystem, and the number of that subsystem before any merger in this step.
    node: usize,
    subsystem: u32,
}

/// The gain K and the whitening matrix W of one step. Their columns are the positions in `used`.
#[derive(Debug, Clone, Default)]
pub(super) struct StepMatrices {
    pub used: Vec<UsedEquation>,
    /// The non-zero rows of −K, each with the index of its variable.
    pub gains: SparseRows<usize>,
    /// The non-zero rows of W, each with its whitened residual.
    pub weights: SparseRows<f64>,
    /// Whether each row of Φ reads only variables that no earlier row has changed.
    pub is_transition_triangular: bool,
    /// The links between different subsystems that the step has.
    pub links: Vec<Link>,
}

impl StepMatrices {
    /// Reads the matrices of a step. `bias_of` gives the bias target that acts on an equation.
    #[inline]
    pub(super) fn read(
        &mut self,
        motion: &Motion,
        update: &MeasurementUpdate,
        subsystems: &Subsystems,
        bias_of: impl Fn(&Equation) -> Option<usize>,
    ) {
        let Self { used, gains, weights, is_transition_triangular, links } = self;
        let (targets, of_variables) = (subsystems.targets(), subsystems.of_variables());
        let mut first_unchanged = 0;
        *is_transition_triangular = true;
        for (variable, row) in motion.transitions() {
            for &(other, factor) in row {
                *is_transition_triangular &= other >= first_unchanged;
                if factor != 0.0 && of_variables[other] != of_variables[variable] {
                    note(links, (targets + variable, targets + other));
                }
            }
            first_unchanged = first_unchanged.max(variable + 1);
        }

        used.clear();
        for (index, ((equation, gradient), &is_used)) in
            update.solved_equations().iter().zip(&update.used).enumerate()
        {
            if is_used {
                let bias = bias_of(equation);
                if let Some(node) = link_equation(bias, gradient, subsystems, links) {
                    used.push(UsedEquation { index, bias, node, subsystem: subsystems.of(node) as u32 });
                }
            }
        }

        gains.clear();
        for (variable, &subsystem) in of_variables[..update.shift.len()].iter().enumerate() {
            for (position, equation) in used.iter().enumerate() {
                let gain = update.gains.entry(variable, equation.index);
                if gain != 0.0 {
                    gains.push_term((position, -gain));
                    if equation.subsystem != subsystem {
                        note(links, (targets + variable, equation.node));
                    }
                }
            }
            gains.end_row_unless_empty(variable);
        }

        weights.clear();
        for (residual, row) in update.whitened.rows() {
            let mut first = None;
            for (position, equation) in used.iter().enumerate() {
                let weight = row[equation.index];
                if weight != 0.0 {
                    weights.push_term((position, weight));
                    let first = first.get_or_insert(equation);
                    if equation.subsystem != first.subsystem {
                        note(links, (first.node, equation.node));
                    }
                }
            }
            weights.end_row_unless_empty(residual);
        }
    }

    /// Returns a node of the subsystem to which a row of `weights` belongs.
    #[inline(always)]
    pub(super) fn node_of(&self, weights: &[Term]) -> usize {
        self.used[weights[0].0].node
    }
}

/// Appends to `links` what an equation links: its `bias` target and the variables in its `gradient`. Returns one of
/// those nodes, or `None` if no slip can act on the equation.
#[inline(always)]
pub(super) fn link_equation(
    bias: Option<usize>,
    gradient: &[Term],
    subsystems: &Subsystems,
    links: &mut Vec<Link>,
) -> Option<usize> {
    let mut first = bias;
    for &(variable, derivative) in gradient {
        let node = subsystems.targets() + variable;
        match first {
            _ if derivative == 0.0 => {}
            None => first = Some(node),
            Some(first) if subsystems.of(first) != subsystems.of(node) => note(links, (first, node)),
            Some(_) => {}
        }
    }
    first
}

/// Notes a link between different subsystems. After the first epochs of a stream there are hardly any.
#[cold]
fn note(links: &mut Vec<Link>, link: Link) {
    links.push(link);
}
