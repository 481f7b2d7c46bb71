//! The part of the state's error that began without a prior: A δ, with δ known only from the data.

use smallvec::SmallVec;

use super::factors::Factors;
use super::triangle::{ROUNDING, Triangle};
use crate::base::sparse::{Term, dot};
use crate::model::{Equations, Motion};
use crate::persist::codec::stored;

/// A share of an undetermined direction that is smaller than this, against the terms that cancel in
/// it, is rounding. It is wider than [`ROUNDING`] because A gathers error as it is carried along.
const NEGLIGIBLE: f64 = 1e-11;
/// The covariance form loses digits in proportion to the condition at which it takes over.
const WELL_CONDITIONED: f64 = 1e3;
/// The first estimates may be wild, so the hand-over waits this many updates after the last new direction.
const SETTLING: u32 = 8;
/// The triangle's rounding grows with the estimate that it holds, so that is moved out this often.
const MATURING: u32 = 128;

/// A number for each direction, of which a slip brings only a few.
type Few = SmallVec<[f64; 6]>;

#[derive(Debug, Default)]
pub(super) struct Diffuse {
    /// A, column by column.
    effects: Vec<Vec<f64>>,
    /// The largest term that has gone into each entry of A: the scale of its rounding error.
    peaks: Vec<Vec<f64>>,
    triangle: Triangle,
    /// Updates since a new direction was determined.
    quiet: u32,
}
stored!(Diffuse { effects, peaks, triangle, quiet });

impl Diffuse {
    /// Nothing is known along any of these directions.
    pub(super) fn new(effects: Vec<Vec<f64>>) -> Self {
        let peaks = effects.iter().map(|column| column.iter().map(|a| a.abs()).collect()).collect();
        Self { triangle: Triangle::new(effects.len()), effects, peaks, quiet: 0 }
    }

    pub(super) fn copy_from(&mut self, other: &Self) {
        if !(self.is_empty() && other.is_empty()) {
            self.effects.clone_from(&other.effects);
            self.peaks.clone_from(&other.peaks);
            self.triangle.copy_from(&other.triangle);
            self.quiet = other.quiet;
        }
    }

    pub(super) fn is_empty(&self) -> bool {
        self.effects.is_empty()
    }

    pub(super) fn grow(&mut self) {
        self.effects.iter_mut().chain(&mut self.peaks).for_each(|column| column.push(0.0));
    }

    /// Takes the rounding of what is observed from now on to be so many times larger, and each of the
    /// `coming` equations of unit weight to have that of them all.
    pub(super) fn widen_rounding(&mut self, factor: f64, coming: &Equations) {
        self.peaks.iter_mut().flatten().for_each(|peak| *peak *= factor);
        for (_, gradient) in coming.iter() {
            self.triangle.add_sizes(&self.project(gradient).1);
        }
    }

    /// A = Φ A
    pub(super) fn predict(&mut self, motion: &Motion, parameters: usize) {
        let old = &mut vec![0.0; parameters];
        for (column, peaks) in self.effects.iter_mut().zip(&mut self.peaks) {
            old.copy_from_slice(column);
            for (i, row) in motion.transitions() {
                column[i] = dot(row, old);
                peaks[i] = row.iter().fold(peaks[i], |peak, &(j, phi)| larger(peak, (phi * old[j]).abs()));
            }
        }
    }

    /// Prepares for an update whose equations have right sides of this width.
    #[inline]
    pub(super) fn begin_update(&mut self, width: usize) {
        if !self.is_empty() {
            self.triangle.widen_sides(width);
            self.quiet = self.quiet.saturating_add(1);
        }
    }

    /// hᵀA, and the size of the terms in each of its entries.
    fn project(&self, h: &[Term]) -> (Few, Few) {
        let size = |peaks: &Vec<f64>| h.iter().map(|&(i, coefficient)| coefficient.abs() * peaks[i]).sum();
        (self.effects.iter().map(|column| dot(h, column)).collect(), self.peaks.iter().map(size).collect())
    }

    /// Takes one observation, given the `gain` and residual `sd` that hold for a known δ.
    ///
    /// Returns true if it was spent on a new direction. Otherwise `side` is left as its residual.
    pub(super) fn observe(&mut self, h: &[Term], gain: &[f64], sd: f64, side: &mut [f64]) -> bool {
        let (mut row, mut sizes) = self.project(h);
        // The gain would spread what is only rounding to entries of A that are exactly zero.
        row.iter_mut().zip(&sizes).for_each(|(g, size)| *g *= f64::from(g.abs() > ROUNDING * size));
        for ((column, peaks), &g) in self.effects.iter_mut().zip(&mut self.peaks).zip(&row) {
            for ((a, peak), k) in column.iter_mut().zip(peaks).zip(gain) {
                *a -= k * g;
                *peak = larger(larger(*peak, (k * g).abs()), a.abs());
            }
        }
        row.iter_mut().chain(&mut sizes).for_each(|entry| *entry /= sd);
        let spent = self.triangle.insert(&mut row, &sizes, side);
        if spent {
            self.quiet = 0;
        }
        spent
    }

    /// y with var(hᵀA δ) = y·y, or `None` if hᵀA δ is not determined.
    pub(super) fn root(&self, h: &[Term]) -> Option<Few> {
        let mut t: Few = self.effects.iter().map(|column| dot(h, column)).collect();
        self.triangle.substitute_forward(&mut t);
        if self.triangle.free().next().is_none() {
            return Some(t);
        }
        let sizes = self.project(h).1;
        let root: Few = self.triangle.pivots().map(|i| t[i]).collect();
        let sd = root.iter().map(|y| y * y).sum::<f64>().sqrt();
        let is_rounding = |j: usize| {
            let direction = self.triangle.inverse_column(j);
            let terms: f64 = direction.iter().zip(&sizes).map(|(x, size)| x.abs() * size).sum();
            t[j].abs() <= NEGLIGIBLE * terms + ROUNDING * sd * self.triangle.size_of(&direction)
        };
        self.triangle.free().all(|j| t[j] == 0.0 || is_rounding(j)).then_some(root)
    }

    /// Adds A δ̂ to `sum`. Where δ is undetermined, `shortest` picks the smallest δ̂ that fits.
    pub(super) fn add_estimate(&self, shortest: bool, sum: &mut [f64]) {
        if !self.is_empty() {
            let delta = if shortest { self.triangle.shortest_solution() } else { self.triangle.solution(0) };
            combine(&self.effects, &delta, sum);
        }
    }

    /// Adds the effect on A δ̂ of a unit fault in one of the last update's observations.
    pub(super) fn add_gain(&self, observation: usize, sum: &mut [f64]) {
        combine(&self.effects, &self.triangle.solution(1 + observation), sum);
    }

    /// Notes that the estimate has been moved into the state.
    pub(super) fn recentre(&mut self) {
        self.triangle.clear_sides();
    }

    pub(super) fn is_mature(&self) -> bool {
        self.quiet > 0 && self.quiet.is_multiple_of(MATURING)
    }

    /// Whether the covariance form can take over the determined part without loss.
    pub(super) fn is_settled(&self) -> bool {
        // The condition costs a matrix inverse, so it is looked at only now and then.
        self.quiet > 0
            && self.quiet.is_multiple_of(SETTLING)
            && self.triangle.pivots().next().is_some()
            && self.triangle.is_decoupled()
            && self.triangle.condition() <= WELL_CONDITIONED
    }

    /// Adds the determined part to `factors`, and goes on with the undetermined directions, to
    /// which the `released` ones are added. The estimate must have been moved into the state.
    pub(super) fn hand_over(&mut self, factors: &mut Factors, released: Vec<Vec<f64>>) {
        let n = factors.len();
        let through = |columns: &[Vec<f64>], weights: &[f64]| {
            let mut sum = vec![0.0; n];
            combine(columns, weights, &mut sum);
            sum
        };
        let (mut variances, mut roots) = (vec![0.0; n], Motion::default());
        for j in self.triangle.pivots() {
            let root = through(&self.effects, &self.triangle.inverse_column(j));
            variances.iter_mut().zip(&root).for_each(|(variance, y)| *variance += y * y);
            roots.noise(1.0, &Vec::from_iter(root.into_iter().enumerate().filter(|term| term.1 != 0.0)));
        }
        factors.advance(&roots, &mut Default::default());
        let mut next = Self::new(released);
        for j in self.triangle.free() {
            let null = self.triangle.inverse_column(j);
            let mut direction = through(&self.effects, &null);
            let mut peaks = through(&self.peaks, &null.iter().map(|x| x.abs()).collect::<Vec<_>>());
            let size = self.triangle.size_of(&null);
            // The same rule as in `root`. What stays keeps the scale of its rounding error.
            for ((a, peak), variance) in direction.iter_mut().zip(&mut peaks).zip(&variances) {
                let leak = variance.sqrt() * size;
                let is_rounding = a.abs() <= NEGLIGIBLE * *peak + ROUNDING * leak;
                (*a, *peak) = if is_rounding { (0.0, 0.0) } else { (*a, *peak + leak) };
            }
            next.extend(direction, peaks);
        }
        next.triangle = Triangle::new(next.effects.len());
        *self = next;
    }

    /// Adds a column to A unless the others span it, so that repeated resets cannot make A grow.
    fn extend(&mut self, mut direction: Vec<f64>, mut peaks: Vec<f64>) {
        for (known, known_peaks) in self.effects.iter().zip(&self.peaks) {
            let digits = |i: usize| known[i].abs() / known_peaks[i];
            let filled = (0..known.len()).filter(|&i| known[i] != 0.0);
            let Some(lead) = filled.max_by(|&i, &j| digits(i).total_cmp(&digits(j))) else { continue };
            let share = direction[lead] / known[lead];
            let share_peak = (peaks[lead] + share.abs() * known_peaks[lead]) / known[lead].abs();
            for i in (0..known.len()).filter(|&i| known[i] != 0.0 && share != 0.0) {
                let left = direction[i] - share * known[i];
                let peak = peaks[i] + share.abs() * known_peaks[i] + share_peak * known[i].abs();
                (direction[i], peaks[i]) =
                    if left.abs() <= NEGLIGIBLE * peak { (0.0, 0.0) } else { (left, peak) };
            }
        }
        if direction.iter().any(|&a| a != 0.0) {
            self.effects.push(direction);
            self.peaks.push(peaks);
        }
    }
}

/// As `f64::max` for a `peak` that is a number, but in one instruction.
fn larger(peak: f64, other: f64) -> f64 {
    if other > peak { other } else { peak }
}

pub(super) fn unit(n: usize, i: usize) -> Vec<f64> {
    (0..n).map(|j| f64::from(i == j)).collect()
}

fn combine(columns: &[Vec<f64>], weights: &[f64], sum: &mut [f64]) {
    for (column, weight) in columns.iter().zip(weights) {
        sum.iter_mut().zip(column).for_each(|(sum, a)| *sum += a * weight);
    }
}
