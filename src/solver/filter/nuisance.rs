//! Eliminates the nuisance parameters of one epoch by sparse Givens rotations.
//!
//! A nuisance parameter, such as the orientation of a set of directions, occurs in a single epoch and has no
//! prior. Each one uses up one whitened equation. The remaining equations are combinations of the observations
//! that do not depend on any nuisance parameter, and those go to the measurement update.

use std::collections::HashMap;

use crate::base::sparse::Term;

/// A coefficient below this fraction of its row's magnitude is the rounding error of an eliminated one. The
/// value is a judgement.
const ELIMINATION_TOLERANCE: f64 = 1e-11;

/// An equation of unit weight. Both lists are sparse and sorted by index.
#[derive(Debug, Default)]
pub(super) struct WhitenedRow {
    /// The partial derivatives with respect to the nuisance parameters.
    pub nuisance: Vec<Term>,
    /// The factors with which the original observations enter the equation.
    pub observations: Vec<Term>,
}

/// The triangular system of the nuisance parameters. It maps each parameter to its pivot row and to the
/// magnitude of the coefficients that went into that row, which is the scale of the row's rounding error.
#[derive(Debug, Default)]
pub(super) struct NuisanceEliminator(HashMap<usize, (WhitenedRow, f64)>);

impl NuisanceEliminator {
    /// Rotates `row` into the triangle. Returns the factors of the observations in the remainder, which is free
    /// of nuisance parameters, or `None` if the row became the pivot row of a new parameter.
    pub(super) fn insert(&mut self, mut row: WhitenedRow) -> Option<Vec<Term>> {
        let mut magnitude = row.nuisance.iter().fold(0.0, |magnitude: f64, term| magnitude.max(term.1.abs()));
        while let Some(&(parameter, coefficient)) = row.nuisance.first() {
            match self.0.get_mut(&parameter) {
                _ if coefficient.abs() <= ELIMINATION_TOLERANCE * magnitude => {}
                Some((pivot, pivot_magnitude)) => {
                    let length = pivot.nuisance[0].1.hypot(coefficient);
                    let (c, s) = (pivot.nuisance[0].1 / length, coefficient / length);
                    rotate(&mut pivot.nuisance, &mut row.nuisance, c, s);
                    rotate(&mut pivot.observations, &mut row.observations, c, s);
                    let (c, s) = (c.abs(), s.abs());
                    (*pivot_magnitude, magnitude) =
                        (c * *pivot_magnitude + s * magnitude, c * magnitude + s * *pivot_magnitude);
                }
                None => {
                    self.0.insert(parameter, (row, magnitude));
                    return None;
                }
            }
            row.nuisance.remove(0);
        }
        Some(row.observations)
    }
}

/// Applies the Givens rotation (a, b) ← (c a + s b, c b − s a) to two sorted sparse vectors.
fn rotate(a: &mut Vec<Term>, b: &mut Vec<Term>, c: f64, s: f64) {
    let buffer = || Vec::with_capacity(a.len() + b.len());
    let (mut upper, mut lower) = (buffer(), buffer());
    let (mut rest_a, mut rest_b) = (a.iter().peekable(), b.iter().peekable());
    while let Some(index) = [rest_a.peek(), rest_b.peek()].into_iter().flatten().map(|term| term.0).min() {
        let x = rest_a.next_if(|term| term.0 == index).map_or(0.0, |term| term.1);
        let y = rest_b.next_if(|term| term.0 == index).map_or(0.0, |term| term.1);
        upper.push((index, c * x + s * y));
        lower.push((index, c * y - s * x));
    }
    *a = upper;
    *b = lower;
}
