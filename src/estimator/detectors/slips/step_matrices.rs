//! The matrices of one filter step, in the sparse form that the [signatures](super::signatures) are multiplied by.
//!
//! While it collects their non-zero entries, this module also notes each entry that links two
//! [subsystems](super::subsystems), which must be merged before the matrices are applied.

use super::subsystems::{Link, Subsystems};
use crate::base::sparse::{SparseRows, Term};
use crate::estimator::step::MeasurementUpdate;
use crate::model::{Equation, Motion};

/// Two rows of a matrix are multiplied together if they begin with at least this many of the same columns. Shorter
/// rows do not repay the comparison.
const MIN_PAIRED_TERMS: usize = 16;

/// For rows 0 and 1 of a matrix, rows 2 and 3, and so on: the number of leading terms in which both rows have the
/// same columns. The list is empty if the matrix has only short rows.
type RowPairs = Vec<usize>;

/// An equation that the update used, and that some slip may act on.
#[derive(Debug, Clone, Copy)]
pub(super) struct UsedEquation {
    /// The index of the equation in the update.
    index: usize,
    /// The bias target that would act on it.
    pub bias: Option<usize>,
    /// One node of its subsystem, and the number of that subsystem before any merger in this step.
    node: usize,
    subsystem: u32,
}

/// The design matrix H, the gain K and the whitening matrix W of one step.
#[derive(Debug, Clone, Default)]
pub(super) struct StepMatrices {
    /// The rows of H. Their positions are the columns of K and W.
    pub used: SparseRows<UsedEquation>,
    /// The non-zero rows of −K, each with the index of its variable.
    pub gains: SparseRows<usize>,
    /// The non-zero rows of W, each with its whitened residual and a node of its subsystem.
    pub weights: SparseRows<(f64, usize)>,
    /// The rows of K and of W that are multiplied in pairs.
    pub gain_pairs: RowPairs,
    pub weight_pairs: RowPairs,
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
        self.read_transition(motion, subsystems);
        self.used.clear();
        let equations = update.solved_equations();
        for (index, &is_used) in update.used.iter().enumerate() {
            if is_used {
                let (equation, gradient) = equations.get(index);
                let bias = bias_of(equation);
                if let Some(node) = link_equation(bias, gradient, subsystems, &mut self.links) {
                    let subsystem = subsystems.of(node) as u32;
                    self.used.push(UsedEquation { index, bias, node, subsystem }, gradient);
                }
            }
        }
        self.read_gains(update, subsystems);
        self.read_weights(update);
        find_pairs(&self.gains, self.used.len(), &mut self.gain_pairs);
        find_pairs(&self.weights, self.used.len(), &mut self.weight_pairs);
    }

    // The loops below are short in a small model. Each is a function of its own so that its values stay in registers.

    #[inline(never)]
    fn read_transition(&mut self, motion: &Motion, subsystems: &Subsystems) {
        let of_variables = subsystems.of_variables();
        let (mut first_unchanged, mut is_triangular) = (0, true);
        for (variable, row) in motion.transitions() {
            let own = of_variables[variable];
            for &(other, factor) in row {
                is_triangular &= other >= first_unchanged;
                if of_variables[other] != own && factor != 0.0 {
                    note(&mut self.links, (subsystems.targets() + variable, subsystems.targets() + other));
                }
            }
            first_unchanged = first_unchanged.max(variable + 1);
        }
        self.is_transition_triangular = is_triangular;
    }

    #[inline(never)]
    fn read_gains(&mut self, update: &MeasurementUpdate, subsystems: &Subsystems) {
        let Self { used, gains, links, .. } = self;
        gains.clear();
        if used.len() == 0 {
            return;
        }
        for (variable, &subsystem) in subsystems.of_variables()[..update.shift.len()].iter().enumerate() {
            for (position, equation) in used.labels().enumerate() {
                let gain = update.gains.entry(variable, equation.index);
                if gain != 0.0 {
                    gains.push_term((position, -gain));
                    if equation.subsystem != subsystem {
                        note(links, (subsystems.targets() + variable, equation.node));
                    }
                }
            }
            gains.end_row_unless_empty(variable);
        }
    }

    #[inline(never)]
    fn read_weights(&mut self, update: &MeasurementUpdate) {
        let Self { used, weights, links, .. } = self;
        weights.clear();
        for (residual, row) in update.whitened.rows() {
            let mut first = None;
            for (position, equation) in used.labels().enumerate() {
                let weight = row[equation.index];
                if weight != 0.0 {
                    weights.push_term((position, weight));
                    let first = first.get_or_insert(equation);
                    if equation.subsystem != first.subsystem {
                        note(links, (first.node, equation.node));
                    }
                }
            }
            if let Some(first) = first {
                weights.end_row_unless_empty((residual, first.node));
            }
        }
    }
}

/// Lists the `pairs` of rows of a matrix with this number of `columns`.
#[inline(always)]
fn find_pairs<L>(matrix: &SparseRows<L>, columns: usize, pairs: &mut RowPairs) {
    pairs.clear();
    if columns >= MIN_PAIRED_TERMS && matrix.terms().len() >= MIN_PAIRED_TERMS / 2 * matrix.len() {
        pairs.extend((0..matrix.len() / 2).map(|pair| {
            let (first, second) = (matrix.get(2 * pair).1, matrix.get(2 * pair + 1).1);
            first.iter().zip(second).take_while(|(a, b)| a.0 == b.0).count()
        }));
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
