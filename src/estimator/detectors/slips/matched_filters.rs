//! The arithmetic of the [bank](super::bank): a matched filter for each hypothesis and each onset.
//!
//! Each step of the Kalman filter is read into [`step_matrices`](super::step_matrices). They move the
//! [`signatures`](super::signatures) on, and the [`sums`](super::sums) match the residuals against those. This module
//! drives the three, and merges their [`subsystems`](super::subsystems) when a step links some.

use bytemuck::cast_slice_mut;

use super::signatures::{FaultSignatures, SignatureStep, SignatureWorkspace};
use super::step_matrices::{StepMatrices, link_equation};
use super::sums::{GlrSums, WhitenedInnovations};
use crate::base::sparse::Term;
use crate::estimator::step::MeasurementUpdate;
use crate::math::simd::{Lanes, vectorised};
use crate::model::{Equation, Equations, Motion};

/// A signature below this share of the slip's direct effect is rounding error, and explains no rejected value.
const NEGLIGIBLE_SIGNATURE: f64 = 1e-12;

/// The signatures of all targets, and the sums of all hypotheses.
#[derive(Debug, Clone, Default)]
pub(super) struct MatchedFilters {
    signatures: FaultSignatures,
    pub sums: Vec<GlrSums>,
    /// For each target, the index of the variable that jumps. It is `None` for a bias or a missing variable.
    jump_indices: Vec<Option<usize>>,
    pub workspace: Box<MatchWorkspace>,
}

/// Memory that an epoch reuses.
#[derive(Debug, Clone, Default)]
pub(super) struct MatchWorkspace {
    matrices: StepMatrices,
    signatures: SignatureWorkspace,
    innovations: WhitenedInnovations,
    sums: Vec<Lanes>,
}

/// One step of the Kalman filter.
pub(super) struct FilterStep<'a> {
    pub motion: &'a Motion,
    pub update: &'a MeasurementUpdate,
    /// The slot of the slips that begin with this step's time update, if it is an onset.
    pub new_slot: Option<usize>,
    /// Whether the statistics are needed after this step. Otherwise only the sums are brought up to date.
    pub is_evaluated: bool,
}

/// A value that the Kalman filter rejected, at the updated state.
pub(super) struct RejectedValue<'a> {
    pub gradient: &'a [Term],
    /// The bias target that would act on the value.
    pub bias: Option<usize>,
    pub residual: f64,
    /// The standard deviation of `residual`.
    pub sd: f64,
}

impl MatchedFilters {
    /// Creates filters for this number of `targets` and of onset `slots`. A hypothesis is a list of targets.
    pub(super) fn new(targets: usize, hypotheses: Vec<Vec<usize>>, slots: usize) -> Self {
        let signatures = FaultSignatures::new(targets, slots);
        let sums = hypotheses.into_iter().map(|targets| GlrSums::new(targets, slots, &signatures)).collect();
        Self { signatures, sums, jump_indices: vec![None; targets], workspace: Box::default() }
    }

    /// Sets the index of the variable that jumps, for each target.
    pub(super) fn set_jump_indices(&mut self, jump_indices: Vec<Option<usize>>) {
        let subsystems =
            self.signatures.including_variables(jump_indices.iter().flatten().max().map_or(0, |it| it + 1));
        for (target, jump_index) in jump_indices.iter().enumerate() {
            let jump = jump_index.map(|variable| (variable, 1.0));
            link_equation(Some(target), jump.as_slice(), subsystems, &mut self.workspace.matrices.links);
        }
        self.jump_indices = jump_indices;
        self.merge_linked_subsystems();
    }

    /// Follows one step. `bias_of` gives the bias target that acts on an equation.
    #[inline]
    pub(super) fn follow(&mut self, step: &FilterStep<'_>, bias_of: impl Fn(&Equation) -> Option<usize>) {
        let FilterStep { motion, update, new_slot, is_evaluated } = *step;
        self.signatures.set_variables(update.shift.len());
        self.workspace.matrices.read(motion, update, self.signatures.subsystems(), bias_of);
        self.merge_linked_subsystems();
        let MatchWorkspace { matrices, signatures, innovations, sums: scratch } = &mut *self.workspace;
        let (equations, jump_indices) = (update.solved_equations(), &self.jump_indices[..]);
        let step = SignatureStep { motion, equations, matrices, new_slot, jump_indices };
        vectorised!(|cpu| self.signatures.follow(cpu, &step, signatures, innovations));
        vectorised!(|cpu| for sums in &mut self.sums {
            if let Some(slot) = new_slot {
                sums.begin(cpu, slot);
            }
            sums.add(cpu, innovations, is_evaluated, scratch);
        });
    }

    #[inline]
    fn merge_linked_subsystems(&mut self) {
        #[cold]
        fn merge(filters: &mut MatchedFilters) {
            let links = std::mem::take(&mut filters.workspace.matrices.links);
            let hypotheses = Vec::from_iter(filters.sums.iter().map(GlrSums::targets));
            filters.signatures.rearrange(filters.signatures.subsystems().merged(&links, &hypotheses));
            for sums in &mut filters.sums {
                sums.arrange(&filters.signatures);
            }
        }
        if !self.workspace.matrices.links.is_empty() {
            merge(self);
        }
    }

    /// Adds the values that the latest step rejected, which must have been evaluated. See
    /// [`GlrSums::add_rejected`] for `critical` and for `max_evidence`, which has an entry for each hypothesis.
    /// `direct_effects` has an entry for each target, from [`Self::direct_effects`].
    pub(super) fn add_rejected(
        &mut self,
        values: &[RejectedValue<'_>],
        direct_effects: &[f64],
        critical: f64,
        max_evidence: impl Iterator<Item = f64>,
    ) {
        let links = &mut self.workspace.matrices.links;
        let link =
            |it: &RejectedValue<'_>| link_equation(it.bias, it.gradient, self.signatures.subsystems(), links);
        let nodes = Vec::from_iter(values.iter().map(link));
        self.merge_linked_subsystems();
        let subsystems = self.signatures.subsystems();
        let standardized = |(value, node): (&RejectedValue<'_>, Option<usize>)| {
            let (subsystem, sd) = (subsystems.of(node?), value.sd);
            let mut signatures = self.signatures.on_residual(value.bias, value.gradient);
            for target in (0..subsystems.targets()).filter(|&target| subsystems.of(target) == subsystem) {
                let floor = NEGLIGIBLE_SIGNATURE * direct_effects[target];
                for signature in cast_slice_mut::<_, f64>(&mut signatures[self.signatures.blocks_of(target)])
                {
                    *signature *= f64::from((*signature / sd).abs() > floor) / sd;
                }
            }
            Some(WhitenedInnovations::single(subsystems.count(), subsystem, value.residual / sd, signatures))
        };
        let values = Vec::from_iter(values.iter().zip(nodes).filter_map(standardized));
        for (sums, max_evidence) in self.sums.iter_mut().zip(max_evidence) {
            sums.add_rejected(&values, critical, max_evidence, &mut self.workspace.sums);
        }
    }

    /// Returns for each target the most standard deviations by which its unit slip would at once change one of the
    /// `equations`. `bias_of` gives the bias target that acts on an equation.
    pub(super) fn direct_effects(
        &self,
        equations: &Equations,
        bias_of: impl Fn(&Equation) -> Option<usize>,
    ) -> Vec<f64> {
        let variables = self.signatures.subsystems().of_variables().len();
        let (mut of_targets, mut of_variables) = (vec![0.0; self.jump_indices.len()], vec![0.0; variables]);
        let mut slopes = vec![0.0; variables];
        let raise =
            |most: &mut f64, effect: f64| *most = if effect.is_finite() { most.max(effect) } else { *most };
        for (equation, gradient) in equations.iter() {
            // A gradient may have several terms for one variable.
            for &(variable, slope) in gradient {
                slopes[variable] += slope.abs();
            }
            for &(variable, _) in gradient {
                raise(&mut of_variables[variable], std::mem::take(&mut slopes[variable]) / equation.sd);
            }
            if let Some(target) = bias_of(equation) {
                raise(&mut of_targets[target], 1.0 / equation.sd);
            }
        }
        for (effect, jump_index) in of_targets.iter_mut().zip(&self.jump_indices) {
            *effect = jump_index.map_or(*effect, |variable| of_variables[variable]);
        }
        of_targets
    }
}

#[cfg(test)]
mod tests {
    use nalgebra::{DMatrix, DVector};
    use rand::rngs::Xoshiro256PlusPlus;
    use rand::{RngExt, SeedableRng};

    use super::*;
    use crate::solver::filter::Filter;

    /// The number of onsets. A target then takes six blocks, so that targets straddle the tiles.
    const SLOTS: usize = 23;
    const EPOCHS: usize = 30;
    /// The targets are jumps of variables 3, 0, 1 and 4, and biases of columns 1 and 2.
    const JUMP_INDICES: [Option<usize>; 6] = [Some(3), None, Some(0), None, Some(1), Some(4)];
    const BIAS_COLUMNS: [Option<usize>; 6] = [None, Some(1), None, Some(2), None, None];
    const HYPOTHESES: [&[usize]; 5] = [&[0], &[1, 3], &[2, 4, 0], &[0, 5, 2, 4], &[3]];

    /// A filter step, with its matrices in dense form.
    struct Step {
        motion: Motion,
        update: MeasurementUpdate,
        phi: DMatrix<f64>,
        h: DMatrix<f64>,
    }

    /// Simulates a system of `n` variables and `m` equations, one of which is left out in most epochs. Entry (i, j)
    /// of Φ and of H is zero unless `is_linked(epoch, i, j)`. Φ is triangular in every other epoch.
    fn simulate(n: usize, m: usize, is_linked: impl Fn(usize, usize, usize) -> bool) -> Vec<Step> {
        let (mut rng, mut filter) = (Xoshiro256PlusPlus::seed_from_u64(1), Filter::new(&vec![Some(1.0); n]));
        let step = |epoch: usize| {
            let mut random = |i, j| f64::from(is_linked(epoch, i, j)) * rng.random_range(-1.0..1.0);
            let [phi, h] = [n, m].map(|rows| DMatrix::from_fn(rows, n, &mut random));
            let phi = if epoch.is_multiple_of(2) { phi.upper_triangle() } else { phi } / (n as f64).sqrt();
            let terms = |matrix: &DMatrix<f64>, i| {
                Vec::from_iter(matrix.row(i).iter().copied().enumerate().filter(|term| term.1 != 0.0))
            };
            let (mut motion, mut update) = (Motion::default(), MeasurementUpdate::default());
            (0..n).for_each(|i| motion.transition(i, &terms(&phi, i)));
            (0..n).for_each(|i| motion.noise(1.0, &[(i, 1.0)]));
            (0..m)
                .for_each(|i| _ = update.prefit.observe(i, rng.random_range(-2.0..2.0), 1.0, &terms(&h, i)));
            update.used = (0..m).map(|i| i != epoch % 7).collect();
            let MeasurementUpdate { prefit, used, noise, shift, whitened, workspace, gains, .. } =
                &mut update;
            assert!(noise.factor(prefit, used).is_ok());
            assert!(filter.predict(&motion, workspace));
            assert!(filter.update(prefit, noise, shift, whitened, workspace));
            filter.gains(whitened, workspace, gains);
            Step { motion, update, phi, h }
        };
        (0..EPOCHS).map(step).collect()
    }

    fn new_filters() -> MatchedFilters {
        let mut filters = MatchedFilters::new(6, HYPOTHESES.map(<[usize]>::to_vec).into(), SLOTS);
        filters.set_jump_indices(JUMP_INDICES.into());
        filters
    }

    fn follow(mut filters: MatchedFilters, steps: &[Step]) -> MatchedFilters {
        for (epoch, Step { motion, update, .. }) in steps.iter().enumerate() {
            let step = FilterStep { motion, update, new_slot: Some(epoch % SLOTS), is_evaluated: true };
            filters.follow(&step, |equation| BIAS_COLUMNS.iter().position(|&it| it == Some(equation.column)));
        }
        filters
    }

    /// Returns a target's whitened signatures over all `steps`, by the plain recursion in dense matrices.
    fn plain_signature(target: usize, steps: &[Step]) -> DVector<f64> {
        let ((m, n), mut signature) = (steps[0].h.shape(), Vec::new());
        let mut y = DVector::from_fn(n, |i, _| f64::from(JUMP_INDICES[target] == Some(i)));
        for (age, Step { update, phi, h, .. }) in steps.iter().enumerate() {
            if age > 0 {
                y = phi * y;
            }
            let c = DVector::from_fn(m, |i, _| f64::from(BIAS_COLUMNS[target] == Some(i))) + h * &y;
            y -= DMatrix::from_fn(n, m, |i, j| update.gains.entry(i, j)) * &c;
            signature.extend(update.whitened.rows().map(|(_, w)| DVector::from_column_slice(w).dot(&c)));
        }
        signature.into()
    }

    /// Compares each statistic with the square of the residuals' projection on the plain signatures, and each
    /// information with the square of a plain signature.
    fn assert_plain(filters: &MatchedFilters, steps: &[Step]) {
        for onset in EPOCHS - SLOTS..EPOCHS {
            let (since, slot) = (&steps[onset..], onset % SLOTS);
            let residuals = Vec::from_iter(since.iter().flat_map(|step| step.update.whitened.residuals()));
            for (sums, targets) in filters.sums.iter().zip(HYPOTHESES) {
                let columns = Vec::from_iter(targets.iter().map(|&target| plain_signature(target, since)));
                let svd = DMatrix::from_columns(&columns).svd(true, false);
                let projections = svd.u.unwrap().tr_mul(&DVector::from_column_slice(&residuals));
                let spanned =
                    projections.iter().zip(&svd.singular_values).filter(|(_, value)| **value > 1e-9);
                let expected: f64 = spanned.map(|(projection, _)| projection * projection).sum();
                assert!((sums.statistics()[slot] - expected).abs() < 1e-7, "{onset} {targets:?}");
                for (position, column) in columns.iter().enumerate() {
                    assert!((sums.information(position, slot) - column.norm_squared()).abs() < 1e-10);
                }
            }
        }
    }

    #[test]
    fn a_dense_system_gives_the_statistics_of_the_plain_recursion() {
        for (n, m) in [(5, 4), (19, 22)] {
            let steps = simulate(n, m, |_, _, _| true);
            assert_plain(&follow(new_filters(), &steps), &steps);
        }
    }

    #[test]
    fn independent_subsystems_share_columns() {
        let steps = simulate(10, 10, |_, i, j| i % 5 == j % 5);
        let filters = follow(new_filters(), &steps);
        assert_eq!(filters.signatures.subsystems().columns(), 2);
        assert_plain(&filters, &steps);
    }

    /// A restored bank has seen only the window, so its subsystems may be smaller than those of the live bank.
    #[test]
    fn subsystems_that_merge_late_give_the_same_bits_as_one_system() {
        let is_linked =
            |epoch, i, j| i % 5 == j % 5 || (epoch, i, j) == (15, 0, 3) || (epoch, i, j) == (21, 1, 2);
        let steps = simulate(10, 10, is_linked);
        let (divided, mut whole) = (follow(new_filters(), &steps), new_filters());
        assert_plain(&divided, &steps);
        whole.signatures.set_variables(10);
        whole.workspace.matrices.links.extend((1..16).map(|node| (0, node)));
        whole.merge_linked_subsystems();
        for (divided, whole) in divided.sums.iter().zip(&follow(whole, &steps).sums) {
            assert_eq!(divided.statistics(), whole.statistics());
        }
    }
}
