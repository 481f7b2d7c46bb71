//! The arbiter: the only code that changes the main branch (the filter whose estimate is published) beyond its
//! ordinary predict-and-update step.
//!
//! In each epoch the arbiter runs the step, asks the detectors for proposals in their order of precedence, and
//! applies those that the [`rules`] accept. Detectors learn of each other only through the arbiter's [`Decisions`].
//!
//! There are three detectors. The first finds *slips*: lasting jumps of variables or biases of sensors, which are
//! corrected by running the *window* of recent epochs again. The second proposes a *reset* when values keep being
//! rejected. The third seeks an *alignment*: a value for a quantity that cannot be linearised while it is unknown.
//! The parent module defines the other terms.

mod rules;

use super::context::EpochContext;
use super::detectors::Detectors;
use super::detectors::alignment::{AlignmentDetector, AlignmentProposal};
use super::detectors::slips::{Rivals, SlipDetector, SlipProposal};
use super::log::Selection;
use super::step::Transition;
use super::timeline::Timeline;
use crate::model::{AlignmentChange, DynAlignment, NominalState};
use crate::record::Event;
pub(super) use rules::Decisions;

/// Takes the main branch through one epoch.
pub(super) struct Arbiter<'a> {
    epoch: &'a EpochContext<'a>,
    timeline: &'a mut Timeline,
    detectors: &'a mut Detectors,
    /// The events of the corrections that were applied. They follow those of the step in the record.
    events: &'a mut Vec<Event>,
    decisions: Decisions,
}

impl<'a> Arbiter<'a> {
    pub(super) fn new(
        epoch: &'a EpochContext<'a>,
        timeline: &'a mut Timeline,
        detectors: &'a mut Detectors,
        events: &'a mut Vec<Event>,
    ) -> Self {
        Self { epoch, timeline, detectors, events, decisions: Decisions::default() }
    }

    /// Runs the epoch and returns what was decided. `declared` holds the jumps that the user has announced for this
    /// epoch. `integrated` is the main branch's nominal state after all control samples but the last, if that is at
    /// hand.
    pub(super) fn run(mut self, declared: Transition, integrated: Option<&NominalState>) -> Decisions {
        let (epoch, alignment) = (self.epoch, self.epoch.system().alignment());
        let abandonment = self.detectors.alignment.propose_abandonment(epoch.is_major);
        let transition = rules::choose_transition(declared, abandonment);
        if let Some(alignment) =
            alignment.filter(|_| epoch.dt.is_some() && transition == Transition::Continue)
        {
            self.detectors.alignment.before_step(alignment, &self.timeline.branch);
        }
        self.detectors.reset.before_step(&self.timeline.branch);

        self.timeline.step(&EpochContext { integrated, ..*epoch }, &transition);

        if let Some(mut slips) = self.detectors.slips.take() {
            slips.observe(epoch, &transition, self.timeline);
            self.events.extend(slips.take_label_overflow(epoch));
            self.consider_revision(&mut slips, &transition);
            self.consider_slips(&mut slips);
            self.detectors.slips = Some(slips);
        }
        self.consider_reset(&transition);
        self.decisions.has_reset |= self.timeline.branch.outcome.has_diverged;
        if let Some(alignment) = alignment {
            self.consider_alignment(alignment, &transition);
        }
        if !rules::keeps_window(&self.decisions) {
            self.timeline.log.clear();
        }
        if let Some(slips) = &mut self.detectors.slips {
            if !rules::keeps_rivals(&self.decisions) {
                slips.rivals = Rivals::default();
            }
            self.events.extend(slips.finish(epoch, self.timeline, self.decisions.is_slip_suspected));
        }
        self.decisions
    }

    /// Replaces the main branch by a rival, if later data have shown that it explains an earlier slip better.
    fn consider_revision(&mut self, slips: &mut SlipDetector, transition: &Transition) {
        let (epoch, main) = (self.epoch, &mut self.timeline.branch);
        if !slips.rivals.list.is_empty()
            && let Some(position) = slips.rivals.propose(epoch, transition, main)
            && let Some(report) = slips.rivals.adopt(position, epoch, main)
        {
            self.decisions.has_revised = true;
            self.decisions.adaptations += 1;
            self.decisions.slip_tests.push(report.test);
            self.events.push(Event::slip(&epoch.rows[0], report));
            slips.stop_waiting();
        }
    }

    /// Adapts to the slips that the detector proposes, one at a time, each by a rerun of the window.
    fn consider_slips(&mut self, slips: &mut SlipDetector) {
        // While one-sided faults (values that are too large) are frequent, the detector would invent a slip to fit
        // them. A true jump is then left to a reset.
        if !self.epoch.is_major
            || self.decisions.has_revised
            || self.timeline.branch.state.one_sided.are_faults_frequent()
        {
            return;
        }
        loop {
            match slips.propose(self.epoch, self.timeline) {
                SlipProposal::Adapt(slip) if rules::accepts_slip(&self.decisions) => {
                    slips.start_rivals(self.epoch, self.timeline, &slip);
                    if let Some(onset) = self.timeline.log.since_mut(slip.age()).next() {
                        onset.transition = onset.transition.with_slip(slip.targets(), false);
                    }
                    self.rerun_window(slips);
                    self.decisions.adaptations += 1;
                    let is_startup_error = rules::is_startup_error(slips.epochs_before(slip.age()));
                    let (row, report) =
                        (&self.epoch.rows[0], slips.report(*slip, self.epoch, &self.timeline.branch.state));
                    if is_startup_error {
                        self.decisions.has_reset = true;
                        self.events.push(Event::startup_error(row, report));
                    } else {
                        self.decisions.slip_tests.push(report.test);
                        self.events.push(Event::slip(row, report));
                    }
                    continue;
                }
                SlipProposal::Reinstate { age } if rules::accepts_reinstatement(&self.decisions) => {
                    for logged in self.timeline.log.since_mut(age) {
                        logged.selection = Selection::Reinstated;
                    }
                    self.rerun_window(slips);
                    self.decisions.has_reinstated = true;
                }
                SlipProposal::Wait => self.decisions.is_slip_suspected = self.decisions.adaptations == 0,
                _ => {}
            }
            break;
        }
        if !self.decisions.is_slip_suspected {
            slips.stop_waiting();
        }
    }

    /// Runs the window again as its log now says, and rebuilds the slip tests from that run.
    fn rerun_window(&mut self, slips: &mut SlipDetector) {
        slips.bank.clear();
        let mut cost_change = -self.timeline.log.iter().map(|logged| logged.fit.cost).sum::<f64>();
        self.timeline.rerun(self.epoch.settings, |epoch, timeline| {
            slips.bank.follow(epoch, timeline);
            cost_change += timeline.branch.outcome.cost(epoch);
        });
        slips.rivals.follow_rerun(cost_change);
    }

    /// Replaces the main branch by the reset detector's candidate, if the detector proposes that and the rules
    /// agree.
    fn consider_reset(&mut self, transition: &Transition) {
        let (epoch, detector, main) = (self.epoch, &mut self.detectors.reset, &mut self.timeline.branch);
        if rules::are_rejections_explained(&self.decisions, transition) {
            return detector.clear();
        }
        if epoch.config().adapt
            && let Some(proposal) = detector.propose(epoch, main)
            && rules::accepts_reset(&proposal, &self.decisions, epoch.config().reset_after)
            && let Some(mut candidate) = detector.candidate.take()
        {
            let report = detector.report(epoch, &main.outcome);
            main.replace_keeping_tests(&mut candidate);
            detector.clear();
            self.decisions.has_reset = true;
            self.events.extend(report.map(|report| Event::reset(&epoch.rows[0], report)));
        }
    }

    /// Watches the aligned quantity if the main branch has a value for it, and otherwise runs the hypotheses and
    /// adopts the one that is proposed. Each change is reported as an event.
    fn consider_alignment(&mut self, alignment: &dyn DynAlignment, transition: &Transition) {
        let (epoch, detector, main) = (self.epoch, &mut self.detectors.alignment, &mut self.timeline.branch);
        let change = if matches!(transition, Transition::Align(None) | Transition::Restart) {
            detector.confirm_abandonment()
        } else if let Some(sd) = main.state.alignment_sd(epoch) {
            let is_too_uncertain = sd > alignment.thresholds(&main.state.nominal).abandon_sd;
            let Decisions { has_reset, slip_tests, .. } = &self.decisions;
            return detector.watch(epoch, &main.outcome, is_too_uncertain, *has_reset, slip_tests);
        } else if !rules::keeps_alignment_round(&self.decisions) {
            return detector.cancel_round();
        } else {
            match detector.propose(alignment, epoch, transition) {
                None => return,
                Some(AlignmentProposal::ReportFailure) => AlignmentChange::NothingFits,
                Some(AlignmentProposal::Adopt { sd }) => {
                    main.replace_by(detector.best());
                    *detector = AlignmentDetector::default();
                    self.detectors.reset.clear();
                    AlignmentChange::Aligned { sd }
                }
            }
        };
        self.decisions.has_changed_alignment = change != AlignmentChange::NothingFits;
        self.events.push(Event::alignment(
            &epoch.rows[0],
            alignment.subject(),
            change,
            alignment.describe(change),
        ));
    }
}
