//! What a unit slip would do to the residuals, for each part and each onset in the window.
//!
//! Y is the slip's effect on the state's error, and c that on the predicted residuals:
//! Y⁻ = Φ Y + Cₓ,  c = Cᵧ + H Y⁻,  Y = Y⁻ − K c.
//! Every row here runs over all parts and onsets, so the work is a few long, plain loops.

use crate::equation::{Equations, Motion, Part, Term};

#[derive(Debug, Default)]
pub(super) struct Effects {
    pub parts: Vec<Part>,
    /// Onsets for each part. They are used in turn, as a ring.
    slots: usize,
    /// Y, with a row for each parameter.
    errors: Vec<f64>,
    /// Rows of work: (Φ − I) Y, and then c.
    work: Vec<f64>,
}

/// sum += factor · row
pub(super) fn add_scaled(sum: &mut [f64], factor: f64, row: &[f64]) {
    if factor != 0.0 {
        sum.iter_mut().zip(row).for_each(|(sum, entry)| *sum += factor * entry);
    }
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
            for (j, phi) in row.iter().copied().filter(|term| term.0 != i).chain([(i, diagonal - 1.0)]) {
                add_scaled(change, phi, &errors[j * width..]);
            }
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
        gradient.iter().for_each(|&(i, h)| add_scaled(row, h, &self.errors[i * self.width()..]));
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
        for (gain, residual) in
            gains.chunks_exact(self.errors.len() / width).zip(residuals.chunks_exact(width))
        {
            for (k, errors) in gain.iter().zip(self.errors.chunks_exact_mut(width)) {
                add_scaled(errors, -k, residual);
            }
        }
        self.work = residuals;
        &self.work
    }
}
