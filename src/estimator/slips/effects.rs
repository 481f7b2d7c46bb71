//! What a unit slip would do to the residuals, for each part and each onset in the window.
//!
//! Y is the slip's effect on the state's error, and c that on the predicted residuals:
//! Y⁻ = Φ Y + Cₓ,  c = Cᵧ + H Y⁻,  Y = Y⁻ − K c.
//! Every row here runs over all parts and onsets, so the work is a few long, plain loops.

use smallvec::SmallVec;

use crate::equation::{Equations, Motion, Part, Term};
use crate::stored::stored;

#[derive(Debug, Default)]
pub(super) struct Effects {
    pub parts: Vec<Part>,
    /// Onsets for each part. They are used in turn, as a ring.
    slots: usize,
    /// Y, with a row for each parameter.
    errors: Vec<f64>,
    /// Rows of work: (Φ − I) Y, and then c.
    pub work: Vec<f64>,
}
stored!(Effects { parts, slots, errors } except { work });

/// sum += factor · row
pub(super) fn add_scaled(sum: &mut [f64], factor: f64, row: &[f64]) {
    if factor != 0.0 {
        sum.iter_mut().zip(row).for_each(|(sum, entry)| *sum += factor * entry);
    }
}

/// sum += Σ factor · rows[i], for the `terms` (i, factor) and rows as long as `sum`.
///
/// A block of the sum stays in registers through all terms, which halves the loads and saves the stores.
#[inline]
pub(super) fn add_rows(sum: &mut [f64], terms: impl Iterator<Item = Term>, rows: &[f64]) {
    const BLOCK: usize = 20;
    const FEW: usize = 3;
    let width = sum.len();
    if terms.size_hint().1.is_some_and(|count| count <= FEW) {
        return terms.for_each(|(i, factor)| add_scaled(sum, factor, &rows[i * width..]));
    }
    let terms: SmallVec<[(&[f64], f64); 16]> =
        terms.filter(|term| term.1 != 0.0).map(|(i, factor)| (&rows[i * width..][..width], factor)).collect();
    if terms.is_empty() {
        return;
    }
    let (blocks, rest) = sum.as_chunks_mut::<BLOCK>();
    for (k, block) in blocks.iter_mut().enumerate() {
        let mut sums = *block;
        for &(row, factor) in terms.as_slice() {
            sums.iter_mut().zip(&row[k * BLOCK..][..BLOCK]).for_each(|(sum, entry)| *sum += factor * entry);
        }
        *block = sums;
    }
    terms.iter().for_each(|&(row, factor)| add_scaled(rest, factor, &row[width - width % BLOCK..]));
}

impl Effects {
    pub(super) fn new(parts: Vec<Part>, slots: usize) -> Self {
        Self { parts, slots, ..Self::default() }
    }

    pub(super) fn width(&self) -> usize {
        self.parts.len() * self.slots
    }

    /// The time update.
    pub(super) fn predict(&mut self, motion: &Motion, parameters: usize) {
        let width = self.width();
        let Self { errors, work, .. } = self;
        errors.resize(parameters * width, 0.0);
        // Only the change (Φ − I) Y is formed, as most of Φ's diagonal is one.
        work.clear();
        work.resize(motion.transitions().count() * width, 0.0);
        for ((i, row), change) in motion.transitions().zip(work.chunks_exact_mut(width)) {
            let diagonal: f64 = row.iter().filter(|term| term.0 == i).map(|term| term.1).sum();
            add_rows(
                change,
                row.iter().copied().filter(|term| term.0 != i).chain([(i, diagonal - 1.0)]),
                errors,
            );
        }
        for ((i, _), change) in motion.transitions().zip(work.chunks_exact(width)) {
            add_scaled(&mut errors[i * width..], 1.0, change);
        }
    }

    /// The slips in `slot` begin with the time update that has just been made.
    pub(super) fn begin(&mut self, slot: usize) {
        let width = self.width();
        for (p, part) in self.parts.iter().enumerate() {
            for (i, row) in self.errors.chunks_exact_mut(width).enumerate() {
                row[p * self.slots + slot] = f64::from(*part == Part::Jump(i));
            }
        }
    }

    /// Adds Cᵧ + hᵀY, for an observation in `column`, to `row`.
    pub(super) fn add_residual(&self, column: usize, gradient: &[Term], row: &mut [f64]) {
        add_rows(row, gradient.iter().copied(), &self.errors);
        if let Some(p) = self.parts.iter().position(|part| *part == Part::Bias(column)) {
            row[p * self.slots..][..self.slots].iter_mut().for_each(|c| *c += 1.0);
        }
    }

    /// The measurement update. Returns c, with a row for each equation; one that is not used has zeros.
    pub(super) fn update(&mut self, equations: &Equations, used: &[bool], gains: &[f64]) -> &[f64] {
        let (width, mut residuals) = (self.width(), std::mem::take(&mut self.work));
        residuals.clear();
        residuals.resize(equations.len() * width, 0.0);
        for (((observation, gradient), row), _) in
            equations.iter().zip(residuals.chunks_exact_mut(width)).zip(used).filter(|(_, used)| **used)
        {
            self.add_residual(observation.column, gradient, row);
        }
        let parameters = self.errors.len() / width;
        for (i, errors) in self.errors.chunks_exact_mut(width).enumerate() {
            add_rows(
                errors,
                gains.iter().skip(i).step_by(parameters.max(1)).map(|k| -k).enumerate(),
                &residuals,
            );
        }
        self.work = residuals;
        &self.work
    }
}
