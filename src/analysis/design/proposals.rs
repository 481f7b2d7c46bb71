//! What each possible change would do for the weakest observations, and the choice among them.
//!
//! A change is some rows B of unit weight, with a sign S: 1 for a row that comes, −1 for one that goes, and 0
//! for a fixed constraint. It leaves Q − Q Bᵀ M B Q, with M = (S + B Q Bᵀ)⁻¹. So its gain is exact, and takes
//! no new factors.

use nalgebra::{DMatrix, DVector};

use super::result::{Gain, Proposal, ProposalKind};
use super::study::DesignStudy;
use crate::base::sparse::{Term, dot};
use crate::quality::Grade;

/// So many of each kind are proposed, at most.
const MOST: [(ProposalKind, usize); 3] =
    [(ProposalKind::Observation, 3), (ProposalKind::Constraint, 2), (ProposalKind::Move, 2)];
/// The rise of some redundancy number that is worth a proposal, and that which is worth naming.
pub(crate) const MIN_USEFUL_GAIN: f64 = 0.02;
const NOTICEABLE: f64 = 0.005;
/// A repetition shares the errors of setting up and of identifying the target, so it counts for less.
const OF_A_REPETITION: f64 = 0.5;

/// An observation that gets other slopes.
pub(super) struct ReplacedRow {
    pub equation: usize,
    pub row: Vec<Term>,
    pub sd: f64,
}

pub(super) struct PlanChange {
    /// Still without its gains.
    pub proposal: Proposal,
    pub added: Vec<Vec<Term>>,
    pub replaced: Vec<ReplacedRow>,
    pub is_repetition: bool,
}

/// A change, with what it leaves of each of the weakest: its control, its redundancy number and its N.
struct EvaluatedChange {
    proposal: Proposal,
    after: Vec<[f64; 3]>,
    /// What the other observations that it touches, and its own, add to the cost.
    harm: f64,
    worth: f64,
}

/// About (mdb/sd)², but finite for an observation that nothing checks.
fn cost(control: f64) -> f64 {
    (control.max(0.0) + MIN_USEFUL_GAIN).recip()
}

impl PlanChange {
    pub(super) fn new(kind: ProposalKind, text: String) -> Self {
        let proposal = Proposal { kind, text, add: Vec::new(), shift: Vec::new(), gains: Vec::new() };
        Self { proposal, added: Vec::new(), replaced: Vec::new(), is_repetition: false }
    }
}

impl DesignStudy<'_> {
    /// The best of some changes. Those of one batch should name about the same unknowns.
    pub(super) fn propose(&self, batches: impl Iterator<Item = Vec<PlanChange>>) -> Vec<Proposal> {
        let spreads = Vec::from_iter(
            self.weakest.iter().zip(&self.responses).map(|(&i, response)| self.spreads(i, response)),
        );
        let mut outcomes = Vec::new();
        for batch in batches {
            let rows = Vec::from_iter(batch.iter().map(|change| self.rows(change)));
            let (products, changes) = (self.products(&rows), batch.iter().zip(&rows));
            outcomes.extend(
                changes
                    .zip(products)
                    .filter_map(|((change, rows), products)| self.outcome(change, rows, products, &spreads)),
            );
        }
        MOST.into_iter()
            .flat_map(|(kind, most)| {
                self.choose(outcomes.iter().filter(move |it| it.proposal.kind == kind), most)
            })
            .collect()
    }

    /// Q g and Q AᵀP R e for an observation's g = AᵀP e. They give the changes of its N and of its redundancy number.
    fn spreads(&self, i: usize, response: &[f64]) -> [Vec<f64>; 2] {
        let (equations, solution) = (self.equations(), &self.analysis.covariance.solution);
        let others = equations.covariances().iter().filter(|entry| entry.0 == i || entry.1 == i);
        let others = Vec::from_iter(others.map(|&(j, k, covariance)| (j + k - i, covariance)));
        let mut spread = match others.is_empty() {
            true => vec![0.0; response.len()],
            false => solution.times(&self.analysis.effects(&others).1),
        };
        spread.iter_mut().zip(response).for_each(|(sum, part)| *sum += equations.get(i).0.sd.powi(2) * part);
        [response.into(), spread]
    }

    /// Those that are added, those that replace others, and those others.
    fn rows<'a>(&'a self, change: &'a PlanChange) -> Vec<&'a [Term]> {
        let linear = self.analysis.linear();
        let old = change
            .replaced
            .iter()
            .filter_map(|it| linear.row_of(it.equation))
            .map(|row| linear.rows.get(row).1);
        change
            .added
            .iter()
            .chain(change.replaced.iter().map(|it| &it.row))
            .map(Vec::as_slice)
            .chain(old)
            .collect()
    }

    /// B Q Bᵀ for each change: from its rows, or from Q among all their unknowns if those are fewer.
    fn products(&self, changes: &[Vec<&[Term]>]) -> Vec<DMatrix<f64>> {
        let covariance = &self.analysis.covariance;
        let mut units =
            Vec::from_iter(changes.iter().flatten().copied().flatten().map(|term| [(term.0, 1.0)]));
        units.sort_unstable_by_key(|unit| unit[0].0);
        units.dedup();
        if changes.len() == 1 || changes.iter().map(Vec::len).sum::<usize>() <= units.len() {
            return changes.iter().map(|rows| covariance.products(rows)).collect();
        }
        let among = covariance.products(&Vec::from_iter(units.iter().map(|unit| &unit[..])));
        let product = |rows: &Vec<&[Term]>| {
            let local = |&(j, slope): &Term| (units.partition_point(|unit| unit[0].0 < j), slope);
            let rows = Vec::from_iter(rows.iter().map(|row| Vec::from_iter(row.iter().map(local))));
            DMatrix::from_fn(rows.len(), rows.len(), |k, l| {
                rows[k]
                    .iter()
                    .map(|&(i, a)| a * rows[l].iter().map(|&(j, b)| b * among[(j, i)]).sum::<f64>())
                    .sum()
            })
        };
        changes.iter().map(product).collect()
    }

    /// `None` if it would repeat a constraint, or leave the plan singular.
    fn outcome(
        &self,
        change: &PlanChange,
        rows: &[&[Term]],
        products: DMatrix<f64>,
        spreads: &[[Vec<f64>; 2]],
    ) -> Option<EvaluatedChange> {
        let (added, coming) = (change.added.len(), change.added.len() + change.replaced.len());
        let is_fixed = change.proposal.kind == ProposalKind::Constraint;
        let signs = DVector::from_fn(rows.len(), |k, _| if k < coming { f64::from(!is_fixed) } else { -1.0 });
        let inverse = (DMatrix::from_diagonal(&signs) + &products).try_inverse()?;
        let sizes = &self.analysis.covariance.solution.sizes;
        // Against the variance that it would have with all other unknowns known.
        let is_implied = |k: usize| {
            inverse[(k, k)] * rows[k].iter().map(|&(j, a)| (a / sizes[j]).powi(2)).sum::<f64>() > 1e5
                || inverse[(k, k)] <= 0.0
        };
        if (is_fixed && (0..added).any(is_implied)) || inverse.iter().any(|entry| !entry.is_finite()) {
            return None;
        }
        // The redundancy number of a row that comes is its entry in M.
        let own = |k: usize| inverse[(k, k)].clamp(0.0, 1.0);
        let replaced = || change.replaced.iter().zip(added..);
        let after = |(&i, spreads): (&usize, &[Vec<f64>; 2])| {
            if let Some((new, k)) = replaced().find(|pair| pair.0.equation == i) {
                return [own(k), own(k), own(k) / (new.sd * new.sd)];
            }
            let [pull, spread] = spreads
                .each_ref()
                .map(|spread| DVector::from_iterator(rows.len(), rows.iter().map(|row| dot(row, spread))));
            let (tested, passed) = (self.analysis.tested[i], &inverse * &pull);
            let information = tested.information + pull.dot(&passed);
            [information * self.variance(i), tested.redundancy + spread.dot(&passed), information]
        };
        let others = replaced().filter(|pair| !self.weakest.contains(&pair.0.equation));
        let others = others.map(|(new, k)| (self.control(new.equation), own(k)));
        let new = (0..added).filter(|_| !is_fixed).map(|k| (Grade::BOUNDS[2], own(k)));
        let after = Vec::from_iter(self.weakest.iter().zip(spreads).map(after));
        let weakest = self.weakest.iter().zip(&after).map(|(&i, after)| (self.control(i), after[0]));
        let harm = others
            .chain(new)
            .chain(weakest)
            .map(|(before, after)| (cost(after) - cost(before)).max(0.0))
            .sum();
        let worth = if change.is_repetition { OF_A_REPETITION } else { 1.0 };
        Some(EvaluatedChange { proposal: change.proposal.clone(), after, harm, worth })
    }

    /// One after another, each for what those before it leave weak.
    fn choose<'a>(
        &self,
        outcomes: impl Iterator<Item = &'a EvaluatedChange> + Clone,
        most: usize,
    ) -> Vec<Proposal> {
        let (mut reached, mut chosen) =
            (Vec::from_iter(self.weakest.iter().map(|&i| self.control(i))), Vec::new());
        while chosen.len() < most {
            let merit = |outcome: &EvaluatedChange| {
                let pairs = || {
                    reached.iter().zip(&outcome.after).map(|(&before, after)| (before, after[0].max(before)))
                };
                let help: f64 = pairs().map(|(before, after)| cost(before) - cost(after)).sum();
                // In single precision, so that of equals the first is taken.
                let merit = (outcome.worth * help - outcome.harm) as f32;
                (merit > 0.0 && pairs().any(|(before, after)| after >= before + MIN_USEFUL_GAIN))
                    .then_some(merit)
            };
            let rated = outcomes.clone().filter_map(|outcome| Some((outcome, merit(outcome)?)));
            let Some((best, _)) = rated.min_by(|a, b| b.1.total_cmp(&a.1)) else { break };
            reached.iter_mut().zip(&best.after).for_each(|(reached, after)| *reached = reached.max(after[0]));
            let helped = self
                .weakest
                .iter()
                .zip(&best.after)
                .filter(|&(&i, after)| after[0] >= self.control(i) + NOTICEABLE);
            let gain = |(&i, &[_, redundancy, information]): (&usize, &[f64; 3])| Gain {
                observation: self.places[i],
                id: self.id(i),
                redundancy,
                gain: redundancy - self.analysis.tested[i].redundancy,
                mdb: (self.options.method.lambda() / information).sqrt(),
            };
            chosen.push(Proposal { gains: helped.map(gain).collect(), ..best.proposal.clone() });
        }
        chosen
    }
}
