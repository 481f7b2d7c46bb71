//! Evaluates a formula and its exact gradient by reverse-mode automatic differentiation.
//!
//! The parser compiles each formula of a model file to a [`Tape`]: a list of operations in which every
//! operand precedes its use. A forward sweep computes the value of each operation. A backward sweep then
//! applies the chain rule, which gives the formula's row of the Jacobian.

use std::collections::BTreeSet;

use smallvec::SmallVec;

use crate::base::sparse::Gradient;
use crate::model::Row;

/// An operator or function with one argument.
#[derive(Debug, Clone, Copy)]
pub(super) enum UnaryOp {
    Negate,
    Sin,
    Cos,
    Tan,
    Asin,
    Acos,
    Atan,
    Sinh,
    Cosh,
    Tanh,
    Sqrt,
    Exp,
    Ln,
    Log10,
    Abs,
}

/// An operator or function with two arguments.
#[derive(Debug, Clone, Copy)]
pub(super) enum BinaryOp {
    Add,
    Subtract,
    Multiply,
    Divide,
    Power,
    Atan2,
    Hypot,
}

/// One operation on a [`Tape`]. An operand is the index of an earlier node.
///
/// Formulas compute with angles in radians. `to_radians` converts from the declared unit, and is 1 for a
/// quantity that is not an angle.
#[derive(Debug, Clone, Copy)]
pub(super) enum TapeNode {
    Constant(f64),
    /// The time of the row, in seconds.
    Time,
    /// An entry of the variable vector, with respect to which the formula is differentiated. That vector
    /// holds the parameters, followed by the observed columns.
    Variable {
        index: usize,
        to_radians: f64,
    },
    /// A known input, which is read from a column of the row and has no error.
    Input {
        column: usize,
        to_radians: f64,
    },
    Unary(UnaryOp, usize),
    Binary(BinaryOp, usize, usize),
}

/// How a node depends on the variables, judged from the structure of the formula.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Linearity {
    Constant,
    Linear,
    Nonlinear,
}

/// A compiled formula. The value of the last node is the value of the formula.
#[derive(Debug, Clone, Default)]
pub(super) struct Tape {
    nodes: Vec<(TapeNode, Linearity)>,
}

impl Tape {
    /// Appends a node, and returns its index.
    pub(super) fn push(&mut self, node: TapeNode) -> usize {
        use BinaryOp::{Add, Divide, Multiply, Subtract};
        use Linearity::{Constant, Linear, Nonlinear};

        let of = |operand: usize| self.nodes[operand].1;
        let nonlinear_unless_constant = |operand| if operand == Constant { Constant } else { Nonlinear };
        let linearity = match node {
            TapeNode::Constant(_) | TapeNode::Time | TapeNode::Input { .. } => Constant,
            TapeNode::Variable { .. } => Linear,
            TapeNode::Unary(UnaryOp::Negate, a) => of(a),
            TapeNode::Unary(_, a) => nonlinear_unless_constant(of(a)),
            TapeNode::Binary(Add | Subtract, a, b) => of(a).max(of(b)),
            TapeNode::Binary(Multiply, a, b) if of(a) == Constant => of(b),
            TapeNode::Binary(Multiply | Divide, a, b) if of(b) == Constant => of(a),
            TapeNode::Binary(_, a, b) => nonlinear_unless_constant(of(a).max(of(b))),
        };
        self.nodes.push((node, linearity));
        self.nodes.len() - 1
    }

    /// Returns the formula `self - other`.
    pub(super) fn minus(&self, other: &Self) -> Self {
        let mut difference = self.clone();
        let shift = self.nodes.len();
        for &(node, _) in &other.nodes {
            difference.push(match node {
                TapeNode::Unary(op, a) => TapeNode::Unary(op, shift + a),
                TapeNode::Binary(op, a, b) => TapeNode::Binary(op, shift + a, shift + b),
                leaf => leaf,
            });
        }
        difference.push(TapeNode::Binary(BinaryOp::Subtract, shift - 1, difference.nodes.len() - 1));
        difference
    }

    /// Returns whether the formula is linear in the variables, whatever the known inputs are.
    pub(super) fn is_linear(&self) -> bool {
        self.nodes.iter().all(|&(_, linearity)| linearity < Linearity::Nonlinear)
    }

    /// Returns the columns of known inputs that the formula reads. A column may be repeated.
    pub(super) fn input_columns(&self) -> impl Iterator<Item = usize> {
        self.nodes.iter().filter_map(|&(node, _)| match node {
            TapeNode::Input { column, .. } => Some(column),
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

    /// Returns the value of the formula and its gradient with respect to `variables`.
    ///
    /// The time and the known inputs come from `row`. One that is missing evaluates to NaN.
    pub(super) fn evaluate(&self, variables: &[f64], row: Option<&Row>) -> (f64, Gradient) {
        let mut values = SmallVec::<[f64; 64]>::new();
        for &(node, _) in &self.nodes {
            values.push(match node {
                TapeNode::Constant(value) => value,
                TapeNode::Time => row.and_then(Row::time).map_or(f64::NAN, |time| time.seconds()),
                TapeNode::Variable { index, to_radians } => variables[index] * to_radians,
                TapeNode::Input { column, to_radians } => {
                    row.and_then(|row| row.get(column)).unwrap_or(f64::NAN) * to_radians
                }
                TapeNode::Unary(op, a) => op.value(values[a]),
                TapeNode::Binary(op, a, b) => op.value(values[a], values[b]),
            });
        }

        // The adjoint of a node is the derivative of the result with respect to that node.
        let last = values.len() - 1;
        let mut adjoints = SmallVec::<[f64; 64]>::new();
        adjoints.resize(values.len(), 0.0);
        adjoints[last] = 1.0;
        let mut gradient = Gradient::new();
        for (k, &(node, linearity)) in self.nodes.iter().enumerate().rev() {
            let adjoint = adjoints[k];
            match node {
                TapeNode::Variable { index, to_radians } => {
                    match gradient.iter_mut().find(|term| term.0 == index) {
                        Some(term) => term.1 += adjoint * to_radians,
                        None => gradient.push((index, adjoint * to_radians)),
                    }
                }
                _ if linearity == Linearity::Constant || adjoint == 0.0 => {}
                TapeNode::Unary(op, a) => adjoints[a] += adjoint * op.derivative(values[a], values[k]),
                TapeNode::Binary(op, a, b) => {
                    let (by_a, by_b) = op.partial_derivatives(values[a], values[b], values[k]);
                    adjoints[a] += adjoint * by_a;
                    adjoints[b] += adjoint * by_b;
                }
                TapeNode::Constant(_) | TapeNode::Time | TapeNode::Input { .. } => {}
            }
        }
        (values[last], gradient)
    }
}

impl UnaryOp {
    fn value(self, x: f64) -> f64 {
        match self {
            Self::Negate => -x,
            Self::Sin => x.sin(),
            Self::Cos => x.cos(),
            Self::Tan => x.tan(),
            Self::Asin => x.asin(),
            Self::Acos => x.acos(),
            Self::Atan => x.atan(),
            Self::Sinh => x.sinh(),
            Self::Cosh => x.cosh(),
            Self::Tanh => x.tanh(),
            Self::Sqrt => x.sqrt(),
            Self::Exp => x.exp(),
            Self::Ln => x.ln(),
            Self::Log10 => x.log10(),
            Self::Abs => x.abs(),
        }
    }

    /// Returns the derivative at `x`. `y` is the value of the function there, which several derivatives reuse.
    fn derivative(self, x: f64, y: f64) -> f64 {
        match self {
            Self::Negate => -1.0,
            Self::Sin => x.cos(),
            Self::Cos => -x.sin(),
            Self::Tan => 1.0 + y * y,
            Self::Asin => 1.0 / (1.0 - x * x).sqrt(),
            Self::Acos => -1.0 / (1.0 - x * x).sqrt(),
            Self::Atan => 1.0 / (1.0 + x * x),
            Self::Sinh => x.cosh(),
            Self::Cosh => x.sinh(),
            Self::Tanh => 1.0 - y * y,
            Self::Sqrt => 0.5 / y,
            Self::Exp => y,
            Self::Ln => 1.0 / x,
            Self::Log10 => std::f64::consts::LOG10_E / x,
            Self::Abs => x.signum(),
        }
    }
}

impl BinaryOp {
    fn value(self, a: f64, b: f64) -> f64 {
        match self {
            Self::Add => a + b,
            Self::Subtract => a - b,
            Self::Multiply => a * b,
            Self::Divide => a / b,
            Self::Power if b == 2.0 => a * a,
            Self::Power => a.powf(b),
            Self::Atan2 => a.atan2(b),
            Self::Hypot => a.hypot(b),
        }
    }

    /// Returns the partial derivatives with respect to `a` and `b`. `y` is the value of the function there.
    fn partial_derivatives(self, a: f64, b: f64, y: f64) -> (f64, f64) {
        match self {
            Self::Add => (1.0, 1.0),
            Self::Subtract => (1.0, -1.0),
            Self::Multiply => (b, a),
            Self::Divide => (1.0 / b, -y / b),
            // The limits at a = 0 are zero, where the plain formulas give 0 · ∞.
            Self::Power => {
                let by_base = if b == 0.0 { 0.0 } else { b * a.powf(b - 1.0) };
                let by_exponent = if y == 0.0 { 0.0 } else { y * a.ln() };
                (by_base, by_exponent)
            }
            Self::Atan2 => (b / (a * a + b * b), -a / (a * a + b * b)),
            Self::Hypot => (a / y, b / y),
        }
    }
}
