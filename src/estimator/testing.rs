//! Detection, identification and adaptation within one epoch.

use std::sync::Arc;

use smallvec::SmallVec;

use super::epoch::Epoch;
use super::listing;
use super::long::{self, LongFaults};
use super::state::State;
use super::update::Update;
use crate::math::WhitenedResiduals;
use crate::quality::{self, IdentifiedFault, ObservationGroup, OutlierHypothesis};
use crate::record::{Event, EventKind, GroupTest, Tests};
use crate::solver::filter::Filter;

#[derive(Debug, Default)]
pub(super) struct Testing {
    /// The equations that arrived fit for use.
    pub usable: Vec<bool>,
    /// The critical values of the faults that were left out: what the epoch would at least have cost.
    pub penalty: f64,
    /// The equations whose rejection says nothing against the estimate: assumptions, reflected
    /// ranges, and sensors that are known to be stuck.
    pub excused: Vec<usize>,
    /// The equations that were rejected as too long, and yet take part with a small weight.
    pub faint: Vec<usize>,
    groups: Vec<ObservationGroup>,
    /// The residuals with every observation in, kept once something is left out.
    arrived: WhitenedResiduals,
}

impl Testing {
    /// Solves and tests the epoch, leaves out what is identified, and tests again.
    ///
    /// It ends with a solution in `update`. Returns false if that had to do without any observation.
    pub(super) fn run(
        &mut self,
        epoch: &Epoch<'_>,
        (state, prior): (&State, &Filter),
        (update, long_faults): (&mut Update, &mut LongFaults),
        (tests, events): (&mut Tests, &mut Vec<Event>),
    ) -> bool {
        self.usable.clone_from(&update.used);
        self.penalty = 0.0;
        self.excused.clear();
        self.faint.clear();
        if let Some(decided) = epoch.decided {
            update.used.iter_mut().zip(decided).for_each(|(used, decided)| *used &= decided);
            return update.solve(epoch, state, prior) || give_up(epoch, (state, prior), update, events);
        }
        self.find_groups(epoch, update);
        let mut solved = update.solve(epoch, state, prior);
        self.describe(epoch, prior, update, tests);
        if epoch.drive.is_some() && self.excuse(epoch, update) {
            solved = update.solve(epoch, state, prior);
        } else if solved && !tests.overall.failed() && long::prone(epoch, update).next().is_none() {
            return true;
        }
        self.adapt(epoch, (state, prior), (update, long_faults), (tests, events), solved)
    }

    /// The rest of [`run`](Self::run), after a first solve that needs a closer look.
    #[inline(never)]
    fn adapt(
        &mut self,
        epoch: &Epoch<'_>,
        (state, prior): (&State, &Filter),
        (update, long_faults): (&mut Update, &mut LongFaults),
        (tests, events): (&mut Tests, &mut Vec<Event>),
        mut solved: bool,
    ) -> bool {
        let (may_be_long, mut findings) = (long::prone(epoch, update).count(), Vec::new());
        while let Some(finding) = self.identify(epoch, update) {
            let members: ObservationGroup =
                finding.hypothesis.members(&self.groups).into_iter().filter(|&i| update.used[i]).collect();
            members.iter().for_each(|&i| update.used[i] = false);
            if findings.is_empty() {
                std::mem::swap(&mut self.arrived, &mut update.whitened);
            }
            findings.push((finding, members));
            solved = update.solve(epoch, state, prior);
        }
        if solved && findings.len() > 1 && (!epoch.linear || may_be_long > 0) {
            // A gross error drags the linearisation away, and sound values may have gone before it.
            findings.retain(|(_, members)| {
                members.iter().for_each(|&i| update.used[i] = true);
                let fits = update.solve(epoch, state, prior) && self.identify(epoch, update).is_none();
                members.iter().for_each(|&i| update.used[i] = fits);
                !fits
            });
            solved = update.solve(epoch, state, prior);
        }
        let is_weighed = may_be_long > 0 && self.sort_long(epoch, update, &mut findings, long_faults);
        self.report(epoch, update, &findings, events);
        self.penalty = findings.iter().filter_map(|(finding, _)| finding.test.critical).sum();
        if !epoch.setup.adapt && !findings.is_empty() {
            update.used.clone_from(&self.usable);
            solved = update.solve(epoch, state, prior);
        }
        let solved = solved || give_up(epoch, (state, prior), update, events);
        mark_rejected(update, tests);
        if solved && is_weighed {
            self.faint.iter().for_each(|&i| update.used[i] = true);
            return long_faults.weigh(epoch, (state, prior), update)
                || give_up(epoch, (state, prior), update, events);
        }
        solved
    }

    /// Sorts the findings in observations that err long. Returns whether these are to be weighed.
    fn sort_long(
        &mut self,
        epoch: &Epoch<'_>,
        update: &mut Update,
        findings: &mut Vec<(IdentifiedFault, ObservationGroup)>,
        faults: &mut LongFaults,
    ) -> bool {
        let long = || {
            findings
                .iter()
                .filter(|(finding, members)| finding.is_long && long::errs_long(epoch, update, members[0]))
        };
        faults.note(
            long().filter(|(finding, _)| long::is_narrow(&finding.test)).count(),
            long::prone(epoch, update).count(),
        );
        if !long::leaves_enough(epoch, update) {
            return false;
        }
        self.excused.extend(long().map(|(_, members)| members[0]));
        if !(faults.abound() && epoch.setup.adapt) {
            return false;
        }
        self.faint.extend(long().map(|(_, members)| members[0]));
        // Among reflections, a value that is a little short is the most likely of all to be sound.
        findings.retain(|(finding, members)| {
            let is_sound = !finding.is_long
                && long::errs_long(epoch, update, members[0])
                && long::is_narrow(&finding.test);
            update.used[members[0]] |= is_sound;
            !is_sound
        });
        true
    }

    /// Leaves out the sensors that are known to be stuck. Returns whether there are any.
    fn excuse(&mut self, epoch: &Epoch<'_>, update: &mut Update) -> bool {
        let mut has_left_out = false;
        for i in (0..self.usable.len()).filter(|&i| self.usable[i]) {
            let column = update.arrived.get(i).0.column;
            let is_blamed = epoch.setup.adapt && epoch.sensors.is_blamed(column);
            self.excused.extend((is_blamed || epoch.is_assumed(column)).then_some(i));
            update.used[i] &= !is_blamed;
            has_left_out |= is_blamed;
        }
        has_left_out
    }

    /// The observations of one row that share a group's name.
    fn find_groups(&mut self, epoch: &Epoch<'_>, update: &Update) {
        self.groups.clear();
        if !epoch.setup.has_groups {
            return;
        }
        // The row, and its groups so far: each with its number and its place.
        let (mut row, mut open) = (0, SmallVec::<[(usize, usize); 4]>::new());
        for (i, (observation, &is_usable)) in update.arrived.stated().zip(&self.usable).enumerate() {
            let Some(number) = epoch.setup.group_of(observation.column).filter(|_| is_usable) else {
                continue;
            };
            if std::mem::replace(&mut row, observation.row) != row {
                open.clear();
            }
            match open.iter().find(|group| group.0 == number) {
                Some(&(_, place)) => self.groups[place].push(i),
                None => {
                    open.push((number, self.groups.len()));
                    self.groups.push(ObservationGroup::from_buf_and_len([i; 4], 1));
                }
            }
        }
        self.groups.retain(|group| group.len() > 1);
    }

    fn describe(&self, epoch: &Epoch<'_>, prior: &Filter, update: &Update, tests: &mut Tests) {
        let (whitened, method) = (&update.whitened, &*epoch.setup.method);
        tests.overall = quality::overall_test(whitened, method);
        listing::write(epoch, prior, (update, &self.usable), &mut tests.observations);
        tests.groups.clear();
        for (g, members) in self.groups.iter().enumerate() {
            let test = quality::group_test(whitened, members, method);
            tests.groups.push(GroupTest {
                id: self.name(epoch, update, OutlierHypothesis::ObservationGroup(g)),
                test,
            });
        }
    }

    fn name(&self, epoch: &Epoch<'_>, update: &Update, hypothesis: OutlierHypothesis) -> Arc<str> {
        match hypothesis {
            OutlierHypothesis::Single(i) => epoch.name(update.arrived.get(i).0, false),
            OutlierHypothesis::ObservationGroup(g) => {
                epoch.name(update.arrived.get(self.groups[g][0]).0, true)
            }
        }
    }

    fn identify(&self, epoch: &Epoch<'_>, update: &Update) -> Option<IdentifiedFault> {
        long::prefer(epoch, update, self.identify_either_way(epoch, update))
    }

    /// The fault behind a failed overall test. If stuck sensors alone explain it, one of them is blamed.
    fn identify_either_way(&self, epoch: &Epoch<'_>, update: &Update) -> Option<IdentifiedFault> {
        let (whitened, method) = (&update.whitened, &*epoch.setup.method);
        if !quality::overall_test(whitened, method).failed() {
            return None;
        }
        let observation = |i: usize| update.arrived.get(i).0;
        let order = |i: usize, j: usize| {
            let (a, b) = (observation(i), observation(j));
            let by_name = epoch.column(a.column).name().cmp(epoch.column(b.column).name());
            (b.residual / b.sd).abs().total_cmp(&(a.residual / a.sd).abs()).then(by_name)
        };
        let is_stuck = |i: usize| epoch.sensors.is_stuck(observation(i).column);
        let is_observed = |i: usize| update.arrived.observations().contains(&i);
        let stuck: ObservationGroup =
            (0..update.used.len()).filter(|&i| update.used[i] && is_stuck(i)).collect();
        let explained = quality::group_test(whitened, &stuck, method);
        let (rest, dof) = (
            whitened.statistic - explained.statistic.unwrap_or(0.0),
            whitened.dof.saturating_sub(explained.dof),
        );
        (explained.dof > 0 && (dof == 0 || rest <= method.critical(dof)))
            .then(|| quality::identify(whitened, &self.groups, method, is_stuck, order))
            .flatten()
            .or_else(|| quality::identify(whitened, &self.groups, method, is_observed, order))
    }

    /// One event for each finding. The sizes are estimated together, so that one fault does not bias another.
    fn report(
        &self,
        epoch: &Epoch<'_>,
        update: &Update,
        findings: &[(IdentifiedFault, ObservationGroup)],
        events: &mut Vec<Event>,
    ) {
        let all: Vec<usize> = findings.iter().flat_map(|(_, members)| members.iter().copied()).collect();
        let mut sizes = quality::fault_sizes(&self.arrived, &all).into_iter();
        for (finding, members) in findings {
            let name = |hypothesis: OutlierHypothesis| self.name(epoch, update, hypothesis);
            let (row, id) = (&epoch.rows[update.arrived.get(members[0]).0.row], name(finding.hypothesis));
            let mut event = Event::at(row, EventKind::Outlier, id.clone(), format!("outlier in {id}"));
            (event.statistic, event.critical) = (finding.test.statistic, finding.test.critical);
            event.alternatives = finding.rivals.iter().copied().map(name).collect();
            for (&i, size) in members.iter().zip(&mut sizes) {
                if let Some((size, sd)) = size {
                    let id = name(OutlierHypothesis::Single(i));
                    event.message += &format!(", {id} off by {}", crate::base::text::with_sd(size, sd));
                    event.add_size(&id, size, sd);
                }
            }
            if !event.alternatives.is_empty() {
                event.message +=
                    &format!("; it cannot be told from a fault in {}", event.alternatives.join(" or "));
            }
            event.message += if epoch.setup.adapt { "; rejected" } else { "; used all the same" };
            events.push(event);
        }
    }
}

/// Leaves the whole epoch out, and returns false.
fn give_up(
    epoch: &Epoch<'_>,
    prior: (&State, &Filter),
    update: &mut Update,
    events: &mut Vec<Event>,
) -> bool {
    let cause = "the update does not converge (check the values, and each `start`); epoch left out";
    events.push(Event::about(&epoch.rows[0], EventKind::BadInput, cause));
    update.used.fill(false);
    update.solve(epoch, prior.0, prior.1);
    false
}

/// Marks what `update` does not use as rejected.
pub(super) fn mark_rejected(update: &Update, tests: &mut Tests) {
    let used = update.used_cells();
    for observation in &mut tests.observations {
        observation.rejected = used.binary_search(&observation.cell).is_err();
    }
}
