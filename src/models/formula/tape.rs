//! A formula as a list of operations, with exact derivatives by one sweep backwards.

use smallvec::SmallVec;

use crate::base::sparse::Gradient;
use crate::model::Row;

#[derive(Debug, Clone, Copy)]
pub(super) enum Unary {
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

#[derive(Debug, Clone, Copy)]
pub(super) enum Binary {
    Add,
    Subtract,
    Multiply,
    Divide,
    Power,
    Atan2,
    Hypot,
}

/// Operands are earlier nodes. A parameter or a column has the factor that turns its unit into radians.
#[derive(Debug, Clone, Copy)]
pub(super) enum Node {
    Constant(f64),
    Time,
    Parameter(usize, f64),
    Column(usize, f64),
    Unary(Unary, usize),
    Binary(Binary, usize, usize),
}

/// How a node depends on the parameters.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Degree {
    Constant,
    Linear,
    Nonlinear,
}

/// The last node is the result.
#[derive(Debug, Clone, Default)]
pub(super) struct Tape(Vec<(Node, Degree)>);

impl Tape {
    pub(super) fn push(&mut self, node: Node) -> usize {
        let of = |i: usize| self.0[i].1;
        let curved = |degree| if degree == Degree::Constant { degree } else { Degree::Nonlinear };
        let degree = match node {
            Node::Constant(_) | Node::Time | Node::Column(..) => Degree::Constant,
            Node::Parameter(..) => Degree::Linear,
            Node::Unary(Unary::Negate, a) => of(a),
            Node::Unary(_, a) => curved(of(a)),
            Node::Binary(Binary::Add | Binary::Subtract, a, b) => of(a).max(of(b)),
            Node::Binary(Binary::Multiply, a, b) if of(a) == Degree::Constant => of(b),
            Node::Binary(Binary::Multiply | Binary::Divide, a, b) if of(b) == Degree::Constant => of(a),
            Node::Binary(_, a, b) => curved(of(a).max(of(b))),
        };
        self.0.push((node, degree));
        self.0.len() - 1
    }

    /// This formula less another.
    pub(super) fn minus(&self, other: &Self) -> Self {
        let (mut both, shift) = (self.clone(), self.0.len());
        for &(node, _) in &other.0 {
            both.push(match node {
                Node::Unary(function, a) => Node::Unary(function, shift + a),
                Node::Binary(function, a, b) => Node::Binary(function, shift + a, shift + b),
                leaf => leaf,
            });
        }
        both.push(Node::Binary(Binary::Subtract, shift - 1, both.0.len() - 1));
        both
    }

    pub(super) fn is_linear(&self) -> bool {
        self.0.iter().all(|&(_, degree)| degree < Degree::Nonlinear)
    }

    pub(super) fn columns(&self) -> impl Iterator<Item = usize> {
        self.0.iter().filter_map(|(node, _)| if let Node::Column(i, _) = node { Some(*i) } else { None })
    }

    /// Each once, in rising order.
    pub(super) fn parameters(&self) -> Vec<usize> {
        let named = self
            .0
            .iter()
            .filter_map(|(node, _)| if let Node::Parameter(i, _) = node { Some(*i) } else { None });
        std::collections::BTreeSet::from_iter(named).into_iter().collect()
    }

    /// The value, and its derivatives to the parameters. A cell that `row` lacks is not a number.
    pub(super) fn evaluate(&self, state: &[f64], row: Option<&Row>) -> (f64, Gradient) {
        let mut values = SmallVec::<[f64; 64]>::new();
        for &(node, _) in &self.0 {
            values.push(match node {
                Node::Constant(value) => value,
                Node::Time => row.and_then(Row::time).map_or(f64::NAN, |time| time.seconds()),
                Node::Parameter(i, radians) => state[i] * radians,
                Node::Column(i, radians) => row.and_then(|row| row.get(i)).unwrap_or(f64::NAN) * radians,
                Node::Unary(function, a) => function.value(values[a]),
                Node::Binary(function, a, b) => function.value(values[a], values[b]),
            });
        }
        let last = values.len() - 1;
        let mut adjoints = SmallVec::<[f64; 64]>::from_elem(0.0, values.len());
        adjoints[last] = 1.0;
        let mut gradient = Gradient::new();
        for (k, &(node, degree)) in self.0.iter().enumerate().rev() {
            let adjoint = adjoints[k];
            match node {
                Node::Parameter(i, radians) => match gradient.iter_mut().find(|term| term.0 == i) {
                    Some(term) => term.1 += adjoint * radians,
                    None => gradient.push((i, adjoint * radians)),
                },
                _ if degree == Degree::Constant || adjoint == 0.0 => {}
                Node::Unary(function, a) => adjoints[a] += adjoint * function.slope(values[a], values[k]),
                Node::Binary(function, a, b) => {
                    let (by_a, by_b) = function.slopes(values[a], values[b], values[k]);
                    adjoints[a] += adjoint * by_a;
                    adjoints[b] += adjoint * by_b;
                }
                Node::Constant(_) | Node::Time | Node::Column(..) => {}
            }
        }
        (values[last], gradient)
    }
}

impl Unary {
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

    /// The derivative at `x`, where the value is `y`.
    fn slope(self, x: f64, y: f64) -> f64 {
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

impl Binary {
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

    /// The derivatives to `a` and to `b`, where the value is `y`.
    fn slopes(self, a: f64, b: f64, y: f64) -> (f64, f64) {
        match self {
            Self::Add => (1.0, 1.0),
            Self::Subtract => (1.0, -1.0),
            Self::Multiply => (b, a),
            Self::Divide => (1.0 / b, -y / b),
            // The limits at a = 0 are zero, where the plain formulas give 0 · ∞.
            Self::Power => {
                (if b == 0.0 { 0.0 } else { b * a.powf(b - 1.0) }, if y == 0.0 { 0.0 } else { y * a.ln() })
            }
            Self::Atan2 => (b / (a * a + b * b), -a / (a * a + b * b)),
            Self::Hypot => (a / y, b / y),
        }
    }
}
