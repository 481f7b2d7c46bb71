//! Evaluates candidate changes of a plan, and proposes those that help the weakest observations most.
//!
//! A change is a set of whitened rows B with a diagonal matrix of signs S: 1 for a row that is added, −1 for a
//! row that is removed, and 0 for a fixed constraint. By the Woodbury identity, the covariance Q of the unknowns
//! becomes Q − Q Bᵀ M B Q, with M = (S + B Q Bᵀ)⁻¹. The effect of a change is therefore exact, and needs no new
//! factorisation. A is the Jacobian of the plan, R its covariance and P its weight matrix.
//!
//! A *plan* lists the observations that are intended, and need not have their values.

use nalgebra::{DMatrix, DVector};

use super::result::{Gain, Proposal, ProposalKind};
use super::study::DesignStudy;
use crate::base::sparse::{Term, dot};
use crate::quality::Grade;

/// A change is proposed only if it raises some redundancy number by at least this much.
pub(crate) const MIN_USEFUL_GAIN: f64 = 0.02;

/// The rules for choosing proposals. All values are dimensionless, and are choices of this implementation.
struct ProposalOptions {
    /// The number of new observations that are proposed, at most.
    max_observations: usize,
    /// The number of new constraints that are proposed, at most.
    max_constraints: usize,
    /// The number of moves of points that are proposed, at most.
    max_moves: usize,
    /// The rise of a redundancy number, from 0 to [`MIN_USEFUL_GAIN`], from which a proposal lists it.
    min_listed_gain: f64,
    /// The weight, from 0 to 1, of the benefit of repeating an observation. It is below 1 because a repetition
    /// shares the original's errors in setting up the instrument and in identifying the target.
    repetition_weight: f64,
    /// The bound, far above 1, on a new constraint's variance with all other unknowns known, over its actual
    /// variance. Beyond the bound, the constraint repeats existing ones.
    max_constraint_variance_ratio: f64,
}

impl ProposalOptions {
    const DEFAULT: Self = Self {
        max_observations: 3,
        max_constraints: 2,
        max_moves: 2,
        min_listed_gain: 0.005,
        repetition_weight: 0.5,
        max_constraint_variance_ratio: 1e5,
    };
}

/// The new form of an existing observation, after one of its points has moved.
pub(super) struct ReplacedRow {
    pub equation: usize,
    /// The new gradient, divided by `sd`.
    pub row: Vec<Term>,
    /// The new standard deviation.
    pub sd: f64,
}

/// A candidate change of the plan.
pub(super) struct PlanChange {
    /// The description of the change, whose `gains` are still empty.
    pub proposal: Proposal,
    /// The whitened rows of the new observations or constraints.
    pub added: Vec<Vec<Term>>,
    pub replaced: Vec<ReplacedRow>,
    /// Whether the change repeats an observation that the plan already has.
    pub is_repetition: bool,
}

impl PlanChange {
    /// Creates a change that has a description and no rows yet.
    pub(super) fn new(kind: ProposalKind, text: String) -> Self {
        let proposal = Proposal { kind, text, add: Vec::new(), shift: Vec::new(), gains: Vec::new() };
        Self { proposal, added: Vec::new(), replaced: Vec::new(), is_repetition: false }
    }
}

/// A change with its effects.
struct EvaluatedChange {
    proposal: Proposal,
    /// The reliability of each of the weakest observations after the change.
    after: Vec<ReliabilityAfterChange>,
    /// The [`penalty`] that the change adds, by weakening observations or by adding weak ones.
    harm: f64,
    /// The factor on the benefit of the change.
    benefit_weight: f64,
}

/// How well one observation is checked after a change.
struct ReliabilityAfterChange {
    /// See [`DesignStudy::effective_redundancy`].
    effective_redundancy: f64,
    redundancy: f64,
    /// The inverse variance of an estimated fault in the observation.
    information: f64,
}

/// Two vectors over the unknowns, from which the effect of any change on one observation follows.
/// The unit vector e selects that observation.
struct ObservationResponse<'a> {
    /// Q AᵀP e, which gives the change of the information.
    to_fault: &'a [f64],
    /// Q AᵀP R e, which together with `to_fault` gives the change of the redundancy number.
    to_noise: Vec<f64>,
}

/// The quantity that proposals minimise, for one observation. It is about proportional to the square of the
/// minimal detectable bias in standard deviations, but stays finite for an observation that nothing checks.
fn penalty(effective_redundancy: f64) -> f64 {
    (effective_redundancy.max(0.0) + MIN_USEFUL_GAIN).recip()
}

impl DesignStudy<'_> {
    /// Returns the best candidates of each kind. The changes in one batch should involve about the same
    /// unknowns, so that they can share their covariances.
    pub(super) fn propose(&self, batches: impl Iterator<Item = Vec<PlanChange>>) -> Vec<Proposal> {
        let responses = Vec::from_iter(
            self.weakest.iter().zip(&self.responses).map(|(&i, to_fault)| self.response(i, to_fault)),
        );
        let mut evaluated = Vec::new();
        for batch in batches {
            let rows = Vec::from_iter(batch.iter().map(|change| self.changed_rows(change)));
            for ((change, rows), covariance) in batch.iter().zip(&rows).zip(self.row_covariances(&rows)) {
                evaluated.extend(self.evaluate_change(change, rows, covariance, &responses));
            }
        }
        let options = ProposalOptions::DEFAULT;
        let mut proposals = self.choose(&evaluated, ProposalKind::Observation, options.max_observations);
        proposals.extend(self.choose(&evaluated, ProposalKind::Constraint, options.max_constraints));
        proposals.extend(self.choose(&evaluated, ProposalKind::Move, options.max_moves));
        proposals
    }

    fn response<'a>(&self, i: usize, to_fault: &'a [f64]) -> ObservationResponse<'a> {
        let (equations, solution) = (self.equations(), &self.analysis.covariance.solution);
        // R e is the observation's own variance, and its covariances with the other observations.
        let involving = equations.covariances().iter().filter(|&&(j, k, _)| j == i || k == i);
        let others =
            Vec::from_iter(involving.map(|&(j, k, covariance)| (if j == i { k } else { j }, covariance)));
        let mut to_noise = if others.is_empty() {
            vec![0.0; to_fault.len()]
        } else {
            solution.covariance_times(&self.analysis.whiten_fault(&others).normal_side)
        };
        let variance = equations.get(i).0.sd.powi(2);
        to_noise.iter_mut().zip(to_fault).for_each(|(sum, part)| *sum += variance * part);
        ObservationResponse { to_fault, to_noise }
    }

    /// Returns the rows B of a change: the added rows, then the replacing rows, then the rows that they replace.
    fn changed_rows<'a>(&'a self, change: &'a PlanChange) -> Vec<&'a [Term]> {
        let linear = self.analysis.linear();
        let new = change.added.iter().chain(change.replaced.iter().map(|replaced| &replaced.row));
        let old = change.replaced.iter().filter_map(|replaced| linear.row_of(replaced.equation));
        new.map(Vec::as_slice).chain(old.map(|row| linear.rows.get(row).1)).collect()
    }

    /// Returns B Q Bᵀ for each change. If the changes involve fewer unknowns than they have rows, it is
    /// cheaper to compute the submatrix of Q for those unknowns once.
    fn row_covariances(&self, changes: &[Vec<&[Term]>]) -> Vec<DMatrix<f64>> {
        let covariance = &self.analysis.covariance;
        let mut unit_vectors =
            Vec::from_iter(changes.iter().flatten().copied().flatten().map(|term| [(term.0, 1.0)]));
        unit_vectors.sort_unstable_by_key(|unit| unit[0].0);
        unit_vectors.dedup();
        if changes.len() == 1 || changes.iter().map(Vec::len).sum::<usize>() <= unit_vectors.len() {
            return changes.iter().map(|rows| covariance.products(rows)).collect();
        }
        let submatrix = covariance.products(&Vec::from_iter(unit_vectors.iter().map(|unit| &unit[..])));
        let reindexed = |&(j, partial): &Term| (unit_vectors.partition_point(|unit| unit[0].0 < j), partial);
        let product = |rows: &Vec<&[Term]>| {
            let rows = Vec::from_iter(rows.iter().map(|row| Vec::from_iter(row.iter().map(reindexed))));
            DMatrix::from_fn(rows.len(), rows.len(), |k, l| {
                let times_row_l = |i: usize| rows[l].iter().map(|&(j, b)| b * submatrix[(j, i)]).sum::<f64>();
                rows[k].iter().map(|&(i, a)| a * times_row_l(i)).sum()
            })
        };
        changes.iter().map(product).collect()
    }

    /// Computes the effects of a change with the rows B and the `row_covariance` B Q Bᵀ.
    /// Returns `None` if the change would repeat a constraint or make the plan singular.
    fn evaluate_change(
        &self,
        change: &PlanChange,
        rows: &[&[Term]],
        row_covariance: DMatrix<f64>,
        responses: &[ObservationResponse<'_>],
    ) -> Option<EvaluatedChange> {
        let options = ProposalOptions::DEFAULT;
        let added = change.added.len();
        let is_constraint = change.proposal.kind == ProposalKind::Constraint;
        let new_sign = if is_constraint { 0.0 } else { 1.0 };
        let signs =
            DVector::from_fn(
                rows.len(),
                |k, _| if k < added + change.replaced.len() { new_sign } else { -1.0 },
            );
        let m = (DMatrix::from_diagonal(&signs) + &row_covariance).try_inverse()?;
        let column_norms = &self.analysis.covariance.solution.column_norms;
        let is_implied = |k: usize| {
            let conditional_variance: f64 = rows[k].iter().map(|&(j, a)| (a / column_norms[j]).powi(2)).sum();
            m[(k, k)] * conditional_variance > options.max_constraint_variance_ratio || m[(k, k)] <= 0.0
        };
        if (is_constraint && (0..added).any(is_implied)) || m.iter().any(|entry| !entry.is_finite()) {
            return None;
        }
        // The redundancy number of a new row is its diagonal entry in M.
        let redundancy_of_row = |k: usize| m[(k, k)].clamp(0.0, 1.0);
        let replaced_rows = || change.replaced.iter().zip(added..);
        let rows_times =
            |vector: &[f64]| DVector::from_iterator(rows.len(), rows.iter().map(|row| dot(row, vector)));
        let reliability_after = |(&i, response): (&usize, &ObservationResponse<'_>)| {
            if let Some((replaced, k)) = replaced_rows().find(|(replaced, _)| replaced.equation == i) {
                let redundancy = redundancy_of_row(k);
                let information = redundancy / (replaced.sd * replaced.sd);
                return ReliabilityAfterChange { effective_redundancy: redundancy, redundancy, information };
            }
            let (before, fault_in_rows) = (self.analysis.tests[i], rows_times(response.to_fault));
            let weighted = &m * &fault_in_rows;
            let information = before.information + fault_in_rows.dot(&weighted);
            ReliabilityAfterChange {
                effective_redundancy: information * self.effective_variance(i),
                redundancy: before.redundancy + rows_times(&response.to_noise).dot(&weighted),
                information,
            }
        };
        let after = Vec::from_iter(self.weakest.iter().zip(responses).map(reliability_after));

        let worsening = |before: f64, after: f64| (penalty(after) - penalty(before)).max(0.0);
        let mut harm = 0.0;
        for (replaced, k) in
            replaced_rows().filter(|(replaced, _)| !self.weakest.contains(&replaced.equation))
        {
            harm += worsening(self.effective_redundancy(replaced.equation), redundancy_of_row(k));
        }
        if !is_constraint {
            // A new observation does harm as far as it falls short of the best grade.
            for k in 0..added {
                harm += worsening(Grade::BOUNDS[2], redundancy_of_row(k));
            }
        }
        for (&i, after) in self.weakest.iter().zip(&after) {
            harm += worsening(self.effective_redundancy(i), after.effective_redundancy);
        }
        let benefit_weight = if change.is_repetition { options.repetition_weight } else { 1.0 };
        Some(EvaluatedChange { proposal: change.proposal.clone(), after, harm, benefit_weight })
    }

    /// Chooses up to `limit` changes of one kind greedily: each is the best for what the earlier ones leave weak.
    fn choose(&self, changes: &[EvaluatedChange], kind: ProposalKind, limit: usize) -> Vec<Proposal> {
        let mut reached = Vec::from_iter(self.weakest.iter().map(|&i| self.effective_redundancy(i)));
        let mut chosen = Vec::new();
        while chosen.len() < limit {
            let of_kind = changes.iter().filter(|change| change.proposal.kind == kind);
            let rated = of_kind.filter_map(|change| Some((change, change.merit(&reached)?)));
            // Unlike `max_by`, `min_by` returns the first of equal elements.
            let Some((best, _)) = rated.min_by(|a, b| b.1.total_cmp(&a.1)) else { break };
            for (reached, after) in reached.iter_mut().zip(&best.after) {
                *reached = reached.max(after.effective_redundancy);
            }
            chosen.push(Proposal { gains: self.gains(best), ..best.proposal.clone() });
        }
        chosen
    }

    /// Lists the weakest observations that a change helps noticeably.
    fn gains(&self, change: &EvaluatedChange) -> Vec<Gain> {
        let min_gain = ProposalOptions::DEFAULT.min_listed_gain;
        let gain = |(&i, after): (&usize, &ReliabilityAfterChange)| Gain {
            observation: self.plan_indices[i],
            id: self.id(i),
            redundancy: after.redundancy,
            gain: after.redundancy - self.analysis.tests[i].redundancy,
            mdb: (self.options.method.lambda() / after.information).sqrt(),
        };
        let all = self.weakest.iter().zip(&change.after);
        all.filter(|&(&i, after)| after.effective_redundancy >= self.effective_redundancy(i) + min_gain)
            .map(gain)
            .collect()
    }
}

impl EvaluatedChange {
    /// Returns the benefit minus the harm, given the effective redundancy that each of the weakest observations
    /// has `reached` already. Returns `None` if the change is not worth proposing.
    ///
    /// The result is in single precision, so that changes which differ only by rounding tie.
    fn merit(&self, reached: &[f64]) -> Option<f32> {
        let mut benefit = 0.0;
        let mut is_useful = false;
        for (&before, after) in reached.iter().zip(&self.after) {
            let after = after.effective_redundancy.max(before);
            benefit += penalty(before) - penalty(after);
            is_useful |= after >= before + MIN_USEFUL_GAIN;
        }
        let merit = (self.benefit_weight * benefit - self.harm) as f32;
        (merit > 0.0 && is_useful).then_some(merit)
    }
}
