//! The measurement update of the filter, which also gives the whitened innovations that the statistical tests
//! use.
//!
//! The observations are first decorrelated (see [`ObservationNoise`]), and then processed one at a time as
//! scalar updates. With the gain kₗ and the innovation variance sₗ of each, the innovation covariance factors
//! as S = L diag(s) Lᵀ, where Lₖₗ = hₖᵀkₗ. Forward substitution with L then turns the right sides [residual | a
//! unit fault in each observation] into independent innovations, so S is never formed or inverted.

use bytemuck::cast_slice;

use super::factors::{BatchInnovations, PanelMatrix};
use super::{Filter, FilterWorkspace, ObservationNoise};
use crate::base::buffer::resized;
use crate::base::sparse::Term;
use crate::math::WhitenedResiduals;
use crate::math::simd::{Cpu, LANES, Lanes, WideLanes, all_finite, vectorised};
use crate::model::Equations;

/// In an epoch that determines a new direction, a redundancy number below this value is rounding error, and is
/// taken for zero. The value is a judgement.
const MIN_REDUNDANCY_NUMBER: f64 = 1e-20;

/// The decorrelated observations of the last update, each of which was one scalar update. They are processed in
/// *batches* of four, and the last batch is padded with observations that have no effect.
#[derive(Debug, Default)]
pub(super) struct ScalarUpdates {
    /// For each scalar update, the index of the last original observation that enters it.
    last_observations: Vec<usize>,
    /// For each batch, the start and the end of its Jacobian rows h. They refer to the terms of the original equations if R
    /// is diagonal, and to `combined_terms` otherwise.
    rows: Vec<[[usize; 2]; LANES]>,
    combined_terms: Vec<Term>,
    /// The variance of each scalar update: σ² before the update, and the innovation variance s after it.
    pub variances: Vec<Lanes>,
    /// The gain vector of each scalar update, as a column.
    pub gains: PanelMatrix,
    /// For each batch, its four right sides, which are as wide as a row of [`WhitenedResiduals`]. An entry holds the
    /// same four columns of each of them.
    pub right_sides: Vec<[Lanes; LANES]>,
    /// One vector of the state's size: first each gain that the diffuse part needs, and then the estimate.
    state_vector: Vec<WideLanes>,
}

impl Filter {
    /// Performs the measurement update. `noise` must have been factored for these `equations`.
    ///
    /// The method writes the estimate of ε to `shift`, which the caller must add to its state, and the whitened
    /// innovations to `whitened`. Returns false if the numbers overflowed.
    #[inline]
    pub(crate) fn update(
        &mut self,
        equations: &Equations,
        noise: &ObservationNoise,
        shift: &mut Vec<f64>,
        whitened: &mut WhitenedResiduals,
        scratch: &mut FilterWorkspace,
    ) -> bool {
        vectorised!(|cpu| self.update_on(cpu, equations, noise, shift, whitened, scratch))
    }

    /// Performs [`update`](Self::update) with the instruction set of `cpu`.
    #[inline(always)]
    fn update_on(
        &mut self,
        cpu: impl Cpu,
        equations: &Equations,
        noise: &ObservationNoise,
        shift: &mut Vec<f64>,
        whitened: &mut WhitenedResiduals,
        FilterWorkspace { updates, kernels }: &mut FilterWorkspace,
    ) -> bool {
        whitened.reset(equations.len());
        updates.begin(equations, noise, whitened);
        let ScalarUpdates { last_observations, rows, combined_terms, variances, gains, right_sides, .. } =
            updates;
        let terms = if noise.is_diagonal() { equations.terms() } else { &combined_terms[..] };
        let width = whitened.width();
        let (variances, right_sides) = (&mut variances[..rows.len()], &mut right_sides[..rows.len() * width]);

        gains.reshape(self.len(), last_observations.len());
        let has_plain_residuals = noise.is_diagonal() && !self.has_diffuse_part();
        for (batch, (rows, observations)) in rows.iter().zip(last_observations.chunks(LANES)).enumerate() {
            let h = terms_of(rows, terms);
            let innovations = self.factors.observe(cpu, h, variances[batch], (gains, batch), kernels);
            variances[batch] = innovations.variances;
            // The columns after the last observation of the batch are zero in all right sides so far.
            let used_width = observations.last().map_or(0, |last| (1 + last) / LANES + 1);
            let (earlier, own) = right_sides.split_at_mut(batch * width);
            let earlier =
                EarlierBatches { gains, variances: &variances[..batch], innovations: earlier, width };
            let explained = earlier.subtract_from(cpu, &mut own[..used_width], h);
            let prior_variances =
                cpu.add(explained, substitute_within_batch(cpu, &mut own[..used_width], &innovations));
            let inverse_sds = cpu.div(Lanes::ONE, cpu.sqrt(innovations.variances));
            let own = &right_sides[batch * width..][..width];
            for (k, &observation) in observations.iter().enumerate() {
                for (entry, innovations) in whitened.push_row().iter_mut().zip(own) {
                    *entry = cpu.scale(inverse_sds.0[k], innovations[k]);
                }
                if has_plain_residuals {
                    whitened.set_variance(observation, prior_variances.0[k]);
                }
            }
        }
        if self.has_diffuse_part() {
            self.update_diffuse_part(updates, equations, noise, whitened);
        }
        whitened.finish(cpu);
        if !whitened.non_redundant.is_empty() {
            whitened.clear_negligible_information(MIN_REDUNDANCY_NUMBER);
        }

        let estimate = resized(&mut updates.state_vector, updates.gains.panels());
        for (p, estimate) in estimate.iter_mut().enumerate() {
            let mut sum = WideLanes::ZERO;
            for (batch, gains) in updates.gains.panel(p).iter().enumerate() {
                for (&gain, innovations) in gains.iter().zip(&updates.right_sides[batch * width]) {
                    sum = cpu.wide_add_scaled(sum, innovations.0[0], gain);
                }
            }
            *estimate = sum;
        }
        resized(shift, self.len()).copy_from_slice(&cast_slice(estimate)[..self.len()]);
        whitened.statistic.is_finite() && self.factors.is_finite(cpu) && all_finite(cpu, cast_slice(estimate))
    }

    /// Passes each row of `whitened` through the diffuse part, and drops the rows that determine a new direction.
    #[inline(never)]
    fn update_diffuse_part(
        &mut self,
        updates: &mut ScalarUpdates,
        equations: &Equations,
        noise: &ObservationNoise,
        whitened: &mut WhitenedResiduals,
    ) {
        let terms = if noise.is_diagonal() { equations.terms() } else { &updates.combined_terms[..] };
        let gain = resized(&mut updates.state_vector, updates.gains.panels());
        self.diffuse.begin_update(1 + equations.len());
        whitened.retain_rows(|k, row| {
            for (p, gain) in gain.iter_mut().enumerate() {
                *gain = *updates.gains.column(p, k);
            }
            let h = terms_of(&updates.rows[k / LANES], terms)[k % LANES];
            let sd = updates.variances[k / LANES].0[k % LANES].sqrt();
            self.diffuse.observe(h, cast_slice(gain), sd, row).then_some(updates.last_observations[k])
        });
    }
}

#[inline(always)]
fn terms_of<'a>([a, b, c, d]: &[[usize; 2]; LANES], terms: &'a [Term]) -> [&'a [Term]; LANES] {
    [&terms[a[0]..a[1]], &terms[b[0]..b[1]], &terms[c[0]..c[1]], &terms[d[0]..d[1]]]
}

/// The batches that precede one batch, for the forward substitution with L.
struct EarlierBatches<'a> {
    gains: &'a PanelMatrix,
    /// The innovation variances s of each batch.
    variances: &'a [Lanes],
    /// The right sides after the substitution, `width` entries for each batch.
    innovations: &'a [[Lanes; LANES]],
    width: usize,
}

impl EarlierBatches<'_> {
    /// Subtracts Σ Lₖₗ · (innovation l) from the `right_sides` of the batch whose Jacobian rows are `h`. Returns
    /// Σ Lₖₗ² sₗ for each observation k of that batch.
    #[inline(always)]
    fn subtract_from(&self, cpu: impl Cpu, right_sides: &mut [[Lanes; LANES]], h: [&[Term]; LANES]) -> Lanes {
        let mut explained = Lanes::ZERO;
        for (batch, variances) in self.variances.iter().enumerate() {
            let mut rows = [Lanes::ZERO; LANES];
            for k in 0..LANES {
                rows[k] = self.gains.project(cpu, h[k], batch);
            }
            if cpu.nonzero_in_any(rows) == 0 {
                continue;
            }
            for (column, variance) in cpu.transpose(rows).into_iter().zip(variances.0) {
                explained = cpu.add_scaled(explained, variance, cpu.mul(column, column));
            }
            for (own, &sources) in right_sides.iter_mut().zip(&self.innovations[batch * self.width..]) {
                for (own, factors) in own.iter_mut().zip(&rows) {
                    for (source, factor) in sources.into_iter().zip(factors.0) {
                        *own = cpu.sub_product(*own, cpu.splat(factor), source);
                    }
                }
            }
        }
        explained
    }
}

/// Ends the forward substitution of the `right_sides` of one batch. Returns sₖ + Σ Lₖₗ² sₗ for each observation k,
/// summed over the batch's own observations l.
#[inline(always)]
fn substitute_within_batch(
    cpu: impl Cpu,
    right_sides: &mut [[Lanes; LANES]],
    batch: &BatchInnovations,
) -> Lanes {
    for own in right_sides {
        for k in 1..LANES {
            for l in 0..k {
                own[k] = cpu.sub_product(own[k], cpu.splat(batch.factors[l].0[k]), own[l]);
            }
        }
    }
    let mut variances = batch.variances;
    for l in 0..LANES - 1 {
        variances =
            cpu.add_scaled(variances, batch.variances.0[l], cpu.mul(batch.factors[l], batch.factors[l]));
    }
    variances
}

impl ScalarUpdates {
    /// Forms the decorrelated rows, variances and right sides, and adds the diagonal of R⁻¹ to `whitened`.
    ///
    /// This is kept out of line, because the kernel would leave too few registers for its loop.
    #[inline(never)]
    fn begin(&mut self, equations: &Equations, noise: &ObservationNoise, whitened: &mut WhitenedResiduals) {
        let Self { last_observations, rows, combined_terms, variances, right_sides, .. } = self;
        let (width, batches) = (whitened.width(), noise.independent().count().div_ceil(LANES));
        let (rows, variances) = (resized(rows, batches), resized(variances, batches));
        let right_sides = resized(right_sides, batches * width);
        right_sides.fill([Lanes::ZERO; LANES]);
        if let (Some(rows), Some(variances)) = (rows.last_mut(), variances.last_mut()) {
            (*rows, *variances) = ([[0; 2]; LANES], Lanes::ONE);
        }
        last_observations.clear();
        combined_terms.clear();
        for (j, variance) in noise.independent() {
            let ((equation, span), weight) = (equations.locate(j), variance.recip());
            let (batch, k) = (last_observations.len() / LANES, last_observations.len() % LANES);
            last_observations.push(j);
            variances[batch].0[k] = variance;
            rows[batch][k] = [span.start, span.end];
            let right_side = &mut right_sides[batch * width..];
            right_side[(1 + j) / LANES][k].0[(1 + j) % LANES] = 1.0;
            right_side[0][k].0[0] = equation.residual;
            whitened.add_weight(j, weight);
            if !noise.is_diagonal() {
                let start = combined_terms.len();
                combined_terms.extend_from_slice(equations.gradient(j));
                for (i, factor) in noise.earlier_terms(j) {
                    let (observation, gradient) = equations.get(i);
                    combined_terms.extend(gradient.iter().map(|&(parameter, h)| (parameter, factor * h)));
                    right_side[(1 + i) / LANES][k].0[(1 + i) % LANES] = factor;
                    right_side[0][k].0[0] += factor * observation.residual;
                    whitened.add_weight(i, factor * factor * weight);
                }
                rows[batch][k] = [start, combined_terms.len()];
            }
        }
    }
}
