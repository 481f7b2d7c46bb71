//! Eliminates local unknowns: what is left are the combinations of observations that do not see them.

use std::collections::HashMap;

use crate::base::sparse::Term;

/// A slope below this share of its row's is the rounding of one that has been eliminated.
const ELIMINATED: f64 = 1e-11;

/// A whitened equation, as sparse and sorted factors on the local unknowns and on the observations.
#[derive(Debug, Default)]
pub(super) struct Combination {
    pub locals: Vec<Term>,
    pub observations: Vec<Term>,
}

/// For each local unknown, the row that determines it, with the size of the slopes that went into that.
#[derive(Debug, Default)]
pub(super) struct Elimination(HashMap<usize, (Combination, f64)>);

impl Elimination {
    /// Rotates a row in, by Givens. Returns what is left of it, unless it was spent on a new unknown.
    pub(super) fn insert(&mut self, mut row: Combination) -> Option<Vec<Term>> {
        let mut size = row.locals.iter().fold(0.0, |size: f64, term| size.max(term.1.abs()));
        while let Some(&(unknown, slope)) = row.locals.first() {
            match self.0.get_mut(&unknown) {
                _ if slope.abs() <= ELIMINATED * size => {}
                Some((pivot, pivot_size)) => {
                    let length = pivot.locals[0].1.hypot(slope);
                    let (c, s) = (pivot.locals[0].1 / length, slope / length);
                    rotate(&mut pivot.locals, &mut row.locals, (c, s));
                    rotate(&mut pivot.observations, &mut row.observations, (c, s));
                    let (c, s) = (c.abs(), s.abs());
                    (*pivot_size, size) = (c * *pivot_size + s * size, c * size + s * *pivot_size);
                }
                None => {
                    self.0.insert(unknown, (row, size));
                    return None;
                }
            }
            row.locals.remove(0);
        }
        Some(row.observations)
    }
}

/// (a, b) = (c a + s b, c b − s a)
fn rotate(a: &mut Vec<Term>, b: &mut Vec<Term>, (c, s): (f64, f64)) {
    let room = || Vec::with_capacity(a.len() + b.len());
    let (mut upper, mut lower) = (room(), room());
    let (mut rest_a, mut rest_b) = (a.iter().peekable(), b.iter().peekable());
    while let Some(at) = [rest_a.peek(), rest_b.peek()].into_iter().flatten().map(|term| term.0).min() {
        let x = rest_a.next_if(|term| term.0 == at).map_or(0.0, |term| term.1);
        let y = rest_b.next_if(|term| term.0 == at).map_or(0.0, |term| term.1);
        upper.push((at, c * x + s * y));
        lower.push((at, c * y - s * x));
    }
    (*a, *b) = (upper, lower);
}
