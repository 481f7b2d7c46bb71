//! Keeps other explanations of a slip running beside the estimate, so that later data can revise the first choice.
//!
//! The window is often too short to tell which sensor has a bias, or whether that bias grows. The answer may only come
//! when the geometry has changed. So each explanation that is not far behind becomes a *rival*: a branch that has
//! adapted to it in place of the chosen slip. This is a small multiple-model filter, which runs only after a slip.
//!
//! The *cost* of a branch is its χ², plus the critical value of each outlier and slip that it has needed. The *lead* of a
//! rival is the cost of the main branch minus its own, which is about twice the logarithm of a likelihood ratio. A rival
//! replaces the main branch when its lead is decisive, and is dropped when it is far behind or old.
//!
//! The [mimics](super::ramp) of the biases run too. They are never adopted, but a bias must fit better than its own.

use std::sync::Arc;

use super::bank::GlrTest;
use super::ramp::{MIMIC_MARGIN, is_ramp, mimic_of, present_biases};
use super::{ConfirmedSlip, SlipDetector};
use crate::base::time::Time;
use crate::estimator::branch::Branch;
use crate::estimator::context::EpochContext;
use crate::estimator::step::{StepOutcome, Transition};
use crate::estimator::timeline::Timeline;
use crate::model::SlipTarget;
use crate::quality::Test;
use crate::record::{Cause, SizeEstimate, SlipName, SlipReport};

/// The thresholds of the rivals.
struct RivalOptions {
    /// The lead at which a rival replaces the main branch. By Ville's inequality, a wrong explanation ever gains this
    /// much on the right one with a probability below exp(−lead/2), which is 0.5 %.
    decisive_lead: f64,
    /// The lead below which a rival is dropped. It allows for values from before the onset that have spoilt the estimate.
    hopeless_lead: f64,
    /// The major epochs after which a rival is dropped. This bounds the time for which epochs cost more.
    max_major_epochs: usize,
    /// The most rivals at one time, without mimics. It is also the most biases that are tried without being candidates.
    max_rivals: usize,
}

const OPTIONS: RivalOptions =
    RivalOptions { decisive_lead: 10.83, hopeless_lead: -40.0, max_major_epochs: 1000, max_rivals: 8 };

/// One explanation of a slip.
#[derive(Debug, Clone)]
pub(crate) struct Finding {
    pub id: Arc<str>,
    pub cause: Cause,
    pub targets: Vec<SlipTarget>,
    pub onset: Option<Time>,
    /// The size of a jump, as its confirmation estimated it. The size of a bias is a variable of the branch.
    pub jump_sizes: Vec<SizeEstimate>,
}

impl Finding {
    pub(super) fn new(test: &GlrTest, onset: Option<Time>, sizes: &[SizeEstimate]) -> Self {
        let (id, cause) = (test.hypothesis.id.clone(), test.hypothesis.cause);
        let jump_sizes = if cause == Cause::Jump { sizes.to_vec() } else { Vec::new() };
        Self { id, cause, targets: test.hypothesis.targets.clone(), onset, jump_sizes }
    }

    fn name(&self) -> SlipName {
        SlipName { id: self.id.clone(), cause: self.cause, is_growing: is_ramp(&self.targets) }
    }
}

/// A candidate that was confirmed beside the chosen slip.
#[derive(Debug)]
pub(super) struct RunnerUp {
    /// The position of its hypothesis among the bank's tests, and the age of its onset.
    pub test: usize,
    pub age: usize,
    pub sizes: Vec<SizeEstimate>,
}

/// A branch that explains the latest slips of the main branch in another way.
#[derive(Debug, Clone)]
pub(crate) struct Rival {
    pub branch: Branch,
    /// The rival's own explanation, or `None` for a mimic.
    pub finding: Option<Finding>,
    /// The slips of the main branch since the two have parted, in their order. Rivals that parted from it at the same
    /// slip have equally many, and are called a *cohort*.
    pub disputed: Vec<Finding>,
    /// A number that a mimic shares with the biases that it mimics, and with no other rival of its cohort.
    pub mimic: Option<usize>,
    pub lead: f64,
    /// The epochs since the two have parted, with and without the minor ones.
    pub epochs: usize,
    pub major_epochs: usize,
}

/// The rivals of one stream.
#[derive(Debug, Default)]
pub(crate) struct Rivals {
    pub list: Vec<Rival>,
    /// Buffers for a step, which are several times as large as a state. Only a rival that may be adopted keeps them.
    buffers: Option<Box<StepOutcome>>,
}

impl Clone for Rivals {
    fn clone(&self) -> Self {
        Self { list: self.list.clone(), buffers: None }
    }
}

impl Rival {
    /// Runs the window with a slip in `targets` at this `age`. The lead is that over the main branch as it is now, less
    /// the `penalty` for the slip. Returns `None` if the filter diverges.
    fn run_window(
        now: &EpochContext<'_>,
        timeline: &Timeline,
        targets: &[SlipTarget],
        age: usize,
        penalty: f64,
    ) -> Option<Self> {
        let (log, mut branch) = (&timeline.log, Branch::default());
        // A later slip may rewrite the whole window of the main branch, so the two part before the window.
        branch.fork_from(&timeline.branch);
        branch.rewind(log.state_before_oldest(now.settings)?, log.len());
        let (onset, mut lead) = (log.position_of(age), -penalty);
        for (position, logged) in log.iter().enumerate() {
            let with_slip = (position == onset).then(|| logged.transition.with_slip(targets, false));
            let epoch = logged.context(now.settings.without_gains());
            branch.step(&epoch, with_slip.as_ref().unwrap_or(&logged.transition));
            lead += logged.fit.cost - branch.outcome.cost(&epoch);
            if branch.outcome.has_diverged {
                return None;
            }
        }
        branch.outcome = Box::default();
        Some(Self {
            branch,
            finding: None,
            disputed: Vec::new(),
            mimic: None,
            lead,
            epochs: log.len(),
            major_epochs: 0,
        })
    }

    /// Returns the cohort and the number of the mimic that this rival is, or that it must beat.
    fn mimic_key(&self) -> Option<(usize, usize)> {
        Some((self.disputed.len(), self.mimic?))
    }

    fn is_decisive(&self) -> bool {
        self.finding.is_some() && self.lead > OPTIONS.decisive_lead
    }
}

impl SlipDetector {
    /// Starts the rivals of a `slip` to which the main branch is about to adapt.
    pub(in crate::estimator) fn start_rivals(
        &mut self,
        epoch: &EpochContext<'_>,
        timeline: &Timeline,
        slip: &ConfirmedSlip,
    ) {
        let mut cohort = Vec::new();
        let mut mimics: Vec<(Vec<SlipTarget>, usize)> = Vec::new();
        // The main branch's cost is about to change by this much.
        let change = slip.test.critical - slip.confirmation.cost_reduction;
        let start = |targets: &[SlipTarget], age: usize, penalty: f64| {
            let rival = Rival::run_window(epoch, timeline, targets, age, penalty);
            rival.filter(|rival| rival.lead + change > OPTIONS.hopeless_lead)
        };
        for (step, age, sizes) in self.rival_hypotheses(epoch, slip) {
            let (ramp, count) = (step.as_ramp(epoch.columns()), cohort.len());
            let onset = timeline.log.since(age).next().and_then(|logged| logged.rows[0].time);
            for test in [step].into_iter().chain(&ramp).filter(|it| it.hypothesis.targets != slip.targets()) {
                let rival = start(&test.hypothesis.targets, age, test.critical);
                cohort.extend(
                    rival.map(|rival| Rival { finding: Some(Finding::new(test, onset, sizes)), ..rival }),
                );
            }
            if let Some(ramp) = ramp.filter(|_| cohort.len() > count) {
                let mimic = (mimic_of(&ramp.hypothesis.targets, epoch, timeline), age);
                let number = mimics.iter().position(|known| *known == mimic).unwrap_or(mimics.len());
                if number == mimics.len() && !mimic.0.is_empty() {
                    cohort.extend(start(&mimic.0, age, ramp.critical));
                }
                mimics.push(mimic);
                cohort[count..].iter_mut().for_each(|rival| rival.mimic = Some(number));
            }
        }
        self.rivals.list.append(&mut cohort);
        for rival in &mut self.rivals.list {
            rival.lead += slip.test.critical;
            rival.disputed.push(Finding::new(&slip.test, slip.confirmation.onset, &slip.confirmation.sizes));
        }
    }

    /// Returns the tests whose hypotheses may become rivals of `slip`, each with the age of its onset and its sizes.
    ///
    /// A rival is the bias of a sensor that may drift, or a jump if the chosen slip is such a bias. So a model without
    /// such sensors has no rivals.
    fn rival_hypotheses<'a>(
        &'a self,
        epoch: &EpochContext<'_>,
        slip: &'a ConfirmedSlip,
    ) -> Vec<(&'a GlrTest, usize, &'a [SizeEstimate])> {
        let tests = &self.bank.tests;
        let may_drift = |position: usize| tests[position].as_ramp(epoch.columns()).is_some();
        let chosen = slip.confirmation.candidate.test;
        let mut starts: Vec<(usize, usize, &[SizeEstimate])> = Vec::new();
        let drifting = Vec::from_iter((0..tests.len()).filter(|&position| may_drift(position)));
        let untried = drifting.iter().filter(|_| drifting.len() <= OPTIONS.max_rivals);
        let confirmed = slip.runners_up.iter().map(|it| (it.test, it.age, &it.sizes[..]));
        let all = [(chosen, slip.age(), &[][..])].into_iter().chain(confirmed);
        for start @ (position, ..) in all.chain(untried.map(|&position| (position, slip.age(), &[][..]))) {
            let is_eligible =
                may_drift(position) || (tests[position].hypothesis.cause == Cause::Jump && may_drift(chosen));
            if is_eligible && starts.iter().all(|known| known.0 != position) {
                starts.push(start);
            }
        }
        starts.into_iter().map(|(position, age, sizes)| (&tests[position], age, sizes)).collect()
    }
}

impl Rivals {
    /// Notes that the cost of the main branch's past has risen by `change`, and drops the rivals that are too far behind.
    pub(in crate::estimator) fn follow_rerun(&mut self, change: f64) {
        self.list.iter_mut().for_each(|rival| rival.lead += change);
        self.prune();
    }

    /// Runs the rivals through the epoch that the `main` branch has just run with this `transition`. Returns the position
    /// of the rival that should replace the main branch, if there is one.
    #[cold]
    pub(in crate::estimator) fn propose(
        &mut self,
        epoch: &EpochContext<'_>,
        transition: &Transition,
        main: &Branch,
    ) -> Option<usize> {
        let (main_cost, buffers) = (main.outcome.cost(epoch), self.buffers.get_or_insert_default());
        for rival in &mut self.list {
            std::mem::swap(buffers, &mut rival.branch.outcome);
            rival.branch.step(epoch, transition);
            let outcome = &rival.branch.outcome;
            rival.lead +=
                if outcome.has_diverged { f64::NEG_INFINITY } else { main_cost - outcome.cost(epoch) };
            rival.epochs += 1;
            rival.major_epochs += usize::from(epoch.is_major);
            if !rival.is_decisive() {
                std::mem::swap(buffers, &mut rival.branch.outcome);
            }
        }
        self.prune();
        let beats_mimic = |rival: &Rival| {
            let mut own =
                self.list.iter().filter(|it| it.finding.is_none() && it.mimic_key() == rival.mimic_key());
            own.all(|mimic| rival.lead >= mimic.lead + MIMIC_MARGIN)
        };
        // A rival that is rejecting values has not explained them, however badly the main branch fits.
        let is_winner =
            |rival: &Rival| rival.is_decisive() && !rival.branch.outcome.has_rejected() && beats_mimic(rival);
        self.list.iter().position(is_winner).filter(|_| epoch.is_major)
    }

    /// Sorts the rivals, the best first, and drops those that are hopeless, old or too many.
    fn prune(&mut self) {
        self.list.retain(|it| it.lead > OPTIONS.hopeless_lead && it.major_epochs <= OPTIONS.max_major_epochs);
        self.list.sort_by(|a, b| b.lead.total_cmp(&a.lead));
        let mut kept = smallvec::SmallVec::<[_; 8]>::new();
        self.list.retain(|rival| {
            let has_room = kept.len() < OPTIONS.max_rivals;
            kept.extend((has_room && rival.finding.is_some()).then(|| rival.mimic_key()));
            has_room || rival.finding.is_none()
        });
        self.list.retain(|rival| kept.contains(&rival.mimic_key()));
        if self.list.is_empty() {
            *self = Self::default();
        }
    }

    /// Makes the rival at this `position` the `main` branch, and describes its slip for the event. The old main branch
    /// becomes a rival itself if it has only one slip that the new one lacks.
    pub(in crate::estimator) fn adopt(
        &mut self,
        position: usize,
        epoch: &EpochContext<'_>,
        main: &mut Branch,
    ) -> Option<SlipReport> {
        let mut winner = self.list.remove(position);
        let (finding, lead, withdrawn) = (winner.finding.take()?, winner.lead, winner.disputed.len());
        let old_journal = main.journal.fork(winner.epochs);
        main.replace_keeping_tests(&mut winner.branch);
        winner.branch.journal = old_journal;

        let is_close = |rival: &&Rival| rival.lead > lead - OPTIONS.decisive_lead;
        let close = self.list.iter().filter(is_close).filter_map(|rival| rival.finding.as_ref());
        let mut alternatives =
            Vec::from_iter(close.filter(|it| it.id != finding.id).map(|it| (it.cause, it.id.clone())));
        alternatives.sort_by_key(|(_, id)| id.clone());
        alternatives.dedup();
        let [biases, rates] = present_biases(&finding.targets, &main.state, epoch.columns());
        let report = SlipReport {
            id: finding.id.clone(),
            cause: finding.cause,
            onset: finding.onset,
            test: Test {
                statistic: Some(lead),
                dof: finding.targets.len(),
                critical: Some(OPTIONS.decisive_lead),
            },
            sizes: [biases, finding.jump_sizes.clone()].concat(),
            rates,
            alternatives,
            revised: winner.disputed.iter().map(Finding::name).collect(),
        };

        // A rival that parted from the old main branch later than the winner did has no past in common with the winner.
        self.list.retain(|rival| rival.disputed.len() >= withdrawn);
        if withdrawn == 1 {
            self.list.push(Rival {
                finding: winner.disputed.first().cloned(),
                mimic: None,
                lead: 0.0,
                ..winner
            });
        }
        for rival in &mut self.list {
            rival.disputed.truncate(rival.disputed.len() - withdrawn);
            rival.disputed.push(finding.clone());
        }
        self.follow_rerun(-lead);
        Some(report)
    }
}
