//! Evaluates a formula and its exact gradient by reverse-mode automatic differentiation.
//!
//! The parser compiles each formula of a model file to a [`Tape`]: a list of operations in which every
//! operand precedes its use. A forward sweep computes the value of each operation. A backward sweep then
//! applies the chain rule, which gives the formula's row of the Jacobian.

use std::collections::BTreeSet;

use smallvec::SmallVec;

pub(super) use super::operators::{BinaryOp, UnaryOp};
use crate::base::sparse::Gradient;
use crate::model::Row;

/// A number for each node of a tape. A formula of the usual length needs no allocation.
type NodeValues = SmallVec<[f64; 64]>;

/// One operation on a [`Tape`]. An operand is the index of an earlier node.
///
/// Formulas compute with angles in radians. `to_radians` converts from the declared unit, and is 1 for a
/// quantity that is not an angle.
#[derive(Debug, Clone, Copy)]
pub(super) enum TapeNode {
    Constant(f64),
    /// The time, in seconds.
    Time,
    /// An entry of the variable vector, with respect to which the formula is differentiated. That vector
    /// holds the parameters, followed by the observed columns.
    Variable {
        index: usize,
        to_radians: f64,
    },
    /// A known value, which is read from a column of the row.
    Cell {
        column: usize,
        to_radians: f64,
    },
    /// The entry of `[inputs]` at this position: the row's own value if it has one, and otherwise the held value.
    Input {
        position: usize,
        column: usize,
        to_radians: f64,
    },
    Unary(UnaryOp, usize),
    Binary(BinaryOp, usize, usize),
    /// One of two values, chosen by a comparison.
    Conditional {
        comparison: usize,
        if_true: usize,
        if_false: usize,
    },
}

/// What a formula can read beside its variables. Anything that is missing evaluates to NaN.
#[derive(Debug, Clone, Copy)]
pub(super) struct KnownValues<'a> {
    pub row: Option<&'a Row>,
    /// The held value of each entry of `[inputs]`.
    pub inputs: &'a [f64],
    /// The time in seconds, if there is no row.
    pub time: f64,
}

impl<'a> KnownValues<'a> {
    pub(super) const NONE: Self = Self { row: None, inputs: &[], time: f64::NAN };

    pub(super) fn of_row(row: &'a Row, inputs: &'a [f64]) -> Self {
        Self { row: Some(row), inputs, time: f64::NAN }
    }

    pub(super) fn later_by(self, seconds: f64) -> Self {
        Self { time: self.time + seconds, ..self }
    }

    #[inline]
    pub(super) fn cell(self, column: usize) -> Option<f64> {
        self.row?.get(column)
    }
}

/// How a node depends on the variables, judged from the structure of the formula.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Dependence {
    /// The node is made of numbers alone.
    Fixed,
    /// The node depends on known values, but not on variables.
    Known,
    /// The node is linear in the variables, with coefficients that are made of numbers alone.
    LinearFixed,
    /// The node is linear in the variables, with coefficients that depend on known values.
    LinearKnown,
    Nonlinear,
}

impl Dependence {
    /// Returns the dependence of a product.
    fn times(self, other: Self) -> Self {
        match (self.min(other), self.max(other)) {
            (Self::Fixed, larger) | (_, larger @ Self::Known) => larger,
            (Self::Known, larger) => larger.max(Self::LinearKnown),
            _ => Self::Nonlinear,
        }
    }

    /// Returns the dependence of a nonlinear function of a node.
    fn through_function(self) -> Self {
        if self <= Self::Known { self } else { Self::Nonlinear }
    }
}

/// A compiled formula. The value of the last node is the value of the formula.
#[derive(Debug, Clone, Default)]
pub(super) struct Tape {
    nodes: Vec<(TapeNode, Dependence)>,
}

impl Tape {
    /// Returns the formula that consists of one node without operands.
    pub(super) fn of(node: TapeNode) -> Self {
        let mut tape = Self::default();
        tape.push(node);
        tape
    }

    /// Appends a node, and returns its index.
    pub(super) fn push(&mut self, node: TapeNode) -> usize {
        let of = |operand: usize| self.nodes[operand].1;
        let dependence = match node {
            TapeNode::Constant(_) => Dependence::Fixed,
            TapeNode::Time | TapeNode::Cell { .. } | TapeNode::Input { .. } => Dependence::Known,
            TapeNode::Variable { .. } => Dependence::LinearFixed,
            TapeNode::Unary(UnaryOp::Negate, a) => of(a),
            TapeNode::Unary(_, a) => of(a).through_function(),
            TapeNode::Binary(BinaryOp::Add | BinaryOp::Subtract, a, b) => of(a).max(of(b)),
            TapeNode::Binary(BinaryOp::Multiply, a, b) => of(a).times(of(b)),
            TapeNode::Binary(BinaryOp::Divide, a, b) => of(a).times(of(b).through_function()),
            TapeNode::Binary(_, a, b) => of(a).max(of(b)).through_function(),
            TapeNode::Conditional { comparison, if_true, if_false } => {
                of(comparison).times(of(if_true).max(of(if_false)))
            }
        };
        self.nodes.push((node, dependence));
        self.nodes.len() - 1
    }

    /// Returns the formula that applies `operator` to this formula and `other`.
    pub(super) fn combined(&self, operator: BinaryOp, other: &Self) -> Self {
        let mut result = self.clone();
        let shift = self.nodes.len();
        for &(node, _) in &other.nodes {
            result.push(match node {
                TapeNode::Unary(op, a) => TapeNode::Unary(op, shift + a),
                TapeNode::Binary(op, a, b) => TapeNode::Binary(op, shift + a, shift + b),
                TapeNode::Conditional { comparison, if_true, if_false } => TapeNode::Conditional {
                    comparison: shift + comparison,
                    if_true: shift + if_true,
                    if_false: shift + if_false,
                },
                leaf => leaf,
            });
        }
        result.push(TapeNode::Binary(operator, shift - 1, result.nodes.len() - 1));
        result
    }

    /// Returns this formula for a variable vector in which each variable has the index that `new_index` gives.
    pub(super) fn renumbered(&self, new_index: impl Fn(usize) -> usize) -> Self {
        let mut result = self.clone();
        for (node, _) in &mut result.nodes {
            if let TapeNode::Variable { index, .. } = node {
                *index = new_index(*index);
            }
        }
        result
    }

    /// Returns whether the formula is linear in the variables, whatever the known values are.
    pub(super) fn is_linear(&self) -> bool {
        self.nodes.iter().all(|&(_, dependence)| dependence < Dependence::Nonlinear)
    }

    /// Returns whether the gradient depends neither on variables nor on known values.
    pub(super) fn has_fixed_gradient(&self) -> bool {
        self.nodes.iter().all(|&(_, dependence)| dependence <= Dependence::LinearFixed)
    }

    pub(super) fn uses_time(&self) -> bool {
        self.nodes.iter().any(|(node, _)| matches!(node, TapeNode::Time))
    }

    /// Returns whether every part of the formula that is made of numbers alone is finite, and no such divisor is zero.
    pub(super) fn has_finite_constants(&self) -> bool {
        let (variables, mut values) =
            (vec![0.0; self.variables().last().map_or(0, |last| last + 1)], NodeValues::new());
        self.sweep_forward(&variables, KnownValues::NONE, &mut values);
        let is_fixed_zero =
            |operand: usize| self.nodes[operand].1 == Dependence::Fixed && values[operand] == 0.0;
        self.nodes.iter().zip(&values).all(|(&(node, dependence), value)| match node {
            TapeNode::Binary(BinaryOp::Divide, _, divisor) if is_fixed_zero(divisor) => false,
            _ => dependence != Dependence::Fixed || value.is_finite(),
        })
    }

    /// Returns the columns whose cells the formula reads as known values. A column may be repeated.
    pub(super) fn cell_columns(&self) -> impl Iterator<Item = usize> {
        self.nodes.iter().filter_map(|&(node, _)| match node {
            TapeNode::Cell { column, .. } => Some(column),
            _ => None,
        })
    }

    /// Returns the positions in `[inputs]` of the inputs that the formula reads. A position may be repeated.
    pub(super) fn inputs(&self) -> impl Iterator<Item = usize> {
        self.nodes.iter().filter_map(|&(node, _)| match node {
            TapeNode::Input { position, .. } => Some(position),
            _ => None,
        })
    }

    /// Returns the indices of the variables that the formula uses, sorted and without repeats.
    pub(super) fn variables(&self) -> Vec<usize> {
        let indices = self.nodes.iter().filter_map(|&(node, _)| match node {
            TapeNode::Variable { index, .. } => Some(index),
            _ => None,
        });
        BTreeSet::from_iter(indices).into_iter().collect()
    }

    /// Appends the value of each node to `values`.
    #[inline(always)]
    fn sweep_forward(&self, variables: &[f64], known: KnownValues<'_>, values: &mut NodeValues) {
        for &(node, _) in &self.nodes {
            values.push(match node {
                TapeNode::Constant(value) => value,
                TapeNode::Time => known.row.and_then(Row::time).map_or(known.time, |time| time.seconds()),
                TapeNode::Variable { index, to_radians } => variables[index] * to_radians,
                TapeNode::Cell { column, to_radians } => known.cell(column).unwrap_or(f64::NAN) * to_radians,
                TapeNode::Input { position, column, to_radians } => {
                    known.cell(column).or(known.inputs.get(position).copied()).unwrap_or(f64::NAN)
                        * to_radians
                }
                TapeNode::Unary(op, a) => op.value(values[a]),
                TapeNode::Binary(op, a, b) => op.value(values[a], values[b]),
                TapeNode::Conditional { comparison, if_true, if_false } => match values[comparison] {
                    1.0 => values[if_true],
                    0.0 => values[if_false],
                    _ => f64::NAN,
                },
            });
        }
    }

    /// Returns the value of the formula.
    pub(super) fn value(&self, variables: &[f64], known: KnownValues<'_>) -> f64 {
        let mut values = NodeValues::new();
        self.sweep_forward(variables, known, &mut values);
        values[values.len() - 1]
    }

    /// Returns the value of the formula and its gradient with respect to `variables`.
    pub(super) fn evaluate(&self, variables: &[f64], known: KnownValues<'_>) -> (f64, Gradient) {
        let mut values = NodeValues::new();
        self.sweep_forward(variables, known, &mut values);

        // The adjoint of a node is the derivative of the result with respect to that node.
        let last = values.len() - 1;
        let mut adjoints = NodeValues::new();
        adjoints.resize(values.len(), 0.0);
        adjoints[last] = 1.0;
        let mut gradient = Gradient::new();
        for (k, &(node, dependence)) in self.nodes.iter().enumerate().rev() {
            let adjoint = adjoints[k];
            match node {
                TapeNode::Variable { index, to_radians } => {
                    match gradient.iter_mut().find(|term| term.0 == index) {
                        Some(term) => term.1 += adjoint * to_radians,
                        None => gradient.push((index, adjoint * to_radians)),
                    }
                }
                _ if dependence <= Dependence::Known || adjoint == 0.0 => {}
                TapeNode::Unary(op, a) => adjoints[a] += adjoint * op.derivative(values[a], values[k]),
                // Only the chosen operand gets the adjoint, which may be infinite, as in the root of a clipped value.
                TapeNode::Binary(BinaryOp::Min | BinaryOp::Max, a, b) => {
                    adjoints[if values[k] == values[a] { a } else { b }] += adjoint;
                }
                TapeNode::Conditional { comparison, if_true, if_false } => {
                    adjoints[if values[comparison] == 1.0 { if_true } else { if_false }] += adjoint;
                }
                TapeNode::Binary(op, a, b) => {
                    let (by_a, by_b) = op.partial_derivatives(values[a], values[b], values[k]);
                    adjoints[a] += adjoint * by_a;
                    adjoints[b] += adjoint * by_b;
                }
                TapeNode::Constant(_) | TapeNode::Time | TapeNode::Cell { .. } | TapeNode::Input { .. } => {}
            }
        }
        (values[last], gradient)
    }
}
