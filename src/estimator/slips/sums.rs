//! The normal equations of one kind of slip, for every onset at once: a = Σ cᵀS⁻¹v and N = Σ cᵀS⁻¹c.

use super::effects::add_scaled;
use crate::quality::DEPENDENT;
use crate::stored::stored;

/// A value is taken back if it misses the slip by no more than the one-epoch test allows, plus this
/// share of its own square: a large slip is neither quite linear nor quite over at once.
const SLACK: f64 = 0.01;

#[derive(Debug)]
pub(super) struct Sums {
    /// Where each of its parts begins in a row of effects.
    starts: Vec<usize>,
    slots: usize,
    /// Rows over the onsets: for each part i in turn, Nᵢ₀ … Nᵢᵢ and aᵢ.
    rows: Vec<f64>,
    /// aᵀN⁻¹a
    pub statistics: Vec<f64>,
    /// The part of that which values that were taken back have brought beyond their due.
    excess: Vec<f64>,
}
stored!(Sums { starts, slots, rows, statistics, excess });

/// A value that the filter rejected: its residual and a unit slip's effect on it, both over its sd.
pub(super) struct Rejected {
    pub residual: f64,
    pub effects: Vec<f64>,
}

/// The row of Nᵢⱼ, or with j = i + 1 that of aᵢ.
fn place(i: usize, j: usize) -> usize {
    i * (i + 3) / 2 + j
}

impl Sums {
    pub(super) fn new(parts: impl Iterator<Item = usize>, slots: usize) -> Self {
        let starts: Vec<usize> = parts.map(|part| part * slots).collect();
        let rows = vec![0.0; place(starts.len(), 0) * slots];
        Self { starts, slots, rows, statistics: vec![0.0; slots], excess: vec![0.0; slots] }
    }

    pub(super) fn begin(&mut self, slot: usize) {
        self.rows.chunks_exact_mut(self.slots).for_each(|row| row[slot] = 0.0);
        self.excess[slot] = 0.0;
    }

    /// Adds an independent residual of unit variance, with a unit slip's `effects` on it.
    pub(super) fn add(&mut self, residual: f64, effects: &[f64]) {
        let mut rows = self.rows.chunks_exact_mut(self.slots);
        for (i, &start) in self.starts.iter().enumerate() {
            let own = &effects[start..][..self.slots];
            for (&other, row) in self.starts[..=i].iter().zip(rows.by_ref()) {
                row.iter_mut().zip(own).zip(&effects[other..]).for_each(|((sum, a), b)| *sum += a * b);
            }
            rows.next().into_iter().for_each(|row| add_scaled(row, residual, own));
        }
    }

    /// Brings the statistics up to date, by elimination. A part that the others explain does not count.
    pub(super) fn solve(&mut self, work: &mut Vec<f64>) {
        let (size, slots) = (self.starts.len(), self.slots);
        work.clone_from(&self.rows);
        work.resize(self.rows.len() + 2 * slots, 0.0);
        let (rows, rest) = work.split_at_mut(self.rows.len());
        let (inverses, shares) = rest.split_at_mut(slots);
        let at = |i: usize, j: usize| place(i, j) * slots..(place(i, j) + 1) * slots;
        self.statistics.fill(0.0);
        for k in 0..size {
            for ((inverse, pivot), whole) in
                inverses.iter_mut().zip(&rows[at(k, k)]).zip(&self.rows[at(k, k)])
            {
                *inverse = if *pivot > DEPENDENT * whole + f64::MIN_POSITIVE { pivot.recip() } else { 0.0 };
            }
            for ((statistic, a), inverse) in
                self.statistics.iter_mut().zip(&rows[at(k, k + 1)]).zip(&*inverses)
            {
                *statistic += a * inverse * a;
            }
            for i in k + 1..size {
                shares
                    .iter_mut()
                    .zip(&rows[at(i, k)])
                    .zip(&*inverses)
                    .for_each(|((share, n), inverse)| *share = n * inverse);
                for j in k + 1..=i + 1 {
                    let (before, row) = rows.split_at_mut(at(i, j).start);
                    let by = &before[if j > i { at(k, k + 1) } else { at(j, k) }];
                    row.iter_mut()
                        .zip(&*shares)
                        .zip(by)
                        .for_each(|((entry, share), by)| *entry -= share * by);
                }
            }
        }
    }

    /// Adds the epoch's rejected values to each onset whose slip they fit, within `critical`.
    /// Together they count for at most `due`, so that a lone outlier makes no slip, however large.
    ///
    /// Rejected values share the error of one prediction, which these sums leave out. So they only
    /// raise a suspicion, and a run with the slip as a parameter decides.
    pub(super) fn take_back(
        &mut self,
        values: &[Rejected],
        (critical, due): (f64, f64),
        work: &mut Vec<f64>,
    ) {
        let first = self.statistics.clone();
        for value in values {
            let (rows, statistics) = (self.rows.clone(), self.statistics.clone());
            self.add(value.residual, &value.effects);
            self.solve(work);
            let square = value.residual * value.residual;
            for (slot, before) in statistics.into_iter().enumerate() {
                let fits = square - (self.statistics[slot] - before) <= critical + SLACK * square;
                if !fits {
                    self.statistics[slot] = before;
                    (slot..rows.len()).step_by(self.slots).for_each(|at| self.rows[at] = rows[at]);
                }
            }
        }
        for ((excess, now), first) in self.excess.iter_mut().zip(&self.statistics).zip(first) {
            *excess += (now - first - due).max(0.0);
        }
    }

    /// What speaks for a slip from each onset.
    pub(super) fn evidence(&self) -> impl Iterator<Item = f64> {
        self.statistics.iter().zip(&self.excess).map(|(statistic, excess)| statistic - excess)
    }

    /// Nᵢᵢ
    pub(super) fn information(&self, part: usize, slot: usize) -> f64 {
        self.rows[place(part, part) * self.slots + slot]
    }
}
