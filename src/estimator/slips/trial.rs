//! A suspected slip on trial: the window is run again from its onset, with the slip as a parameter.

use std::sync::Arc;

use nalgebra::{DMatrix, DVector};

use super::history::{History, Kept, Outcome};
use super::scan::{SlipTest, Suspect};
use crate::base::sparse::{Term, dot};
use crate::base::text::with_sd;
use crate::base::time::Time;
use crate::estimator::epoch::Epoch;
use crate::estimator::track::Track;
use crate::model::{Part, Report};
use crate::quality::ALTERNATIVE_MARGIN;
use crate::record::{Event, EventKind};

/// In prior sds.
const ABSURD: f64 = 10.0;

#[derive(Debug)]
pub(super) struct Trial {
    pub suspect: Suspect,
    /// How much better the epochs fit than before.
    pub saving: f64,
    /// That less the critical value, and for a reference less a rival's lead. Trials are ranked by it.
    pub score: f64,
    /// Whether the slip holds.
    pub is_upheld: bool,
    /// Whether the latest epoch needs no rejection with it.
    pub leaves_nothing_out: bool,
    /// If all values fit it and it is no significant slip: the most that they may cost without it.
    acquitting_cost: Option<f64>,
    /// sᵀQ⁻¹s, for the size s and its covariance Q.
    pub statistic: f64,
    /// The values that are rejected even with it.
    pub left_out: usize,
    pub onset: Option<Time>,
    /// Each with its name and sd.
    sizes: Vec<(Arc<str>, f64, f64)>,
}

impl Trial {
    pub(super) fn run(now: &Epoch<'_>, history: &History, test: &SlipTest, suspect: Suspect) -> Option<Self> {
        let (first, parts) = (history.latest(suspect.age).next()?, &test.hypothesis.parts);
        let mut track = Track::at(&first.before);
        let (mut saving, mut evidence, mut cost, mut left_out) = (0.0, 0.0, 0.0, 0);
        for (k, kept) in history.latest(suspect.age).enumerate() {
            let epoch = Epoch { keeps_gains: false, ..kept.epoch(now) };
            track.run(&epoch, &if k == 0 { kept.entry.with_slip(parts, true) } else { kept.entry.clone() });
            let (was, is) = (kept.outcome, Outcome::of(&track, &epoch));
            let saved = was.cost - is.cost;
            (saving, cost, left_out) = (saving + saved, cost + is.cost, left_out + is.left_out);
            evidence += if is.left_out < was.left_out && is.cost < was.cost + test.due() {
                test.due()
            } else {
                saved
            };
        }

        let pending = track.filter.pending(false).unwrap_or_else(|| vec![0.0; track.filter.len()]);
        let (mut gauges, mut sizes) = (Vec::new(), vec![0.0; track.filter.len()]);
        for (added, i) in
            track.state.added.iter().zip(now.parameters()..).filter(|(added, _)| added.column.is_none())
        {
            gauges.push(i);
            sizes[i] = added.value + pending[i];
        }
        let known: Vec<usize> = gauges.iter().copied().filter(|&i| track.filter.determines(i)).collect();
        let covariance = |i: usize, j: usize| track.filter.covariance(&[(known[i], 1.0)], &[(known[j], 1.0)]);
        let factor =
            DMatrix::from_fn(known.len(), known.len(), |i, j| covariance(i, j).unwrap_or(0.0)).cholesky()?;
        let size = DVector::from_fn(known.len(), |i, _| sizes[known[i]]);
        let statistic = size.dot(&factor.solve(&size));
        // The equipment's priors bound what can happen to it. Far beyond them the trial is not even linear.
        let is_absurd = |(part, &gauge): (&Part, &usize)| {
            let Part::Jump(i) = *part else { return false };
            let unknown = &now.model.layout().unknowns()[i];
            unknown.prior_sd.is_some_and(|sd| unknown.keeps_prior && sizes[gauge].abs() > ABSURD * sd)
        };
        let is_reference =
            |part: &Part| matches!(*part, Part::Jump(i) if now.model.layout().unknowns()[i].is_reference);
        let measure = |(name, gradient): (Arc<str>, Vec<Term>)| {
            Some((name, dot(&gradient, &sizes), track.filter.variance(&gradient)?.sqrt()))
        };
        Some(Self {
            suspect,
            saving,
            score: saving - test.critical - f64::from(parts.iter().any(is_reference)) * ALTERNATIVE_MARGIN,
            is_upheld: suspect.margin > 0.0
                && evidence > test.critical
                && statistic > test.critical
                && !parts.iter().zip(&gauges).any(is_absurd)
                && !rests_on_stuck(now, &track, parts),
            leaves_nothing_out: track.rejected().next().is_none(),
            acquitting_cost: (suspect.margin > 0.0 && statistic <= test.critical && left_out == 0)
                .then_some(cost + test.critical),
            statistic,
            left_out,
            onset: first.rows[0].time,
            sizes: named(now, &track, parts, &gauges).into_iter().filter_map(measure).collect(),
        })
    }

    /// Whether it shows the rejected values to be sound. That may take one more run of its epochs.
    pub(super) fn acquits(&self, now: &Epoch<'_>, history: &History) -> bool {
        self.acquitting_cost.is_some_and(|most| cost_of_all(now, history, self.suspect.age) <= most)
    }

    pub(super) fn event(&self, epoch: &Epoch<'_>, test: &SlipTest) -> Event {
        let hypothesis = &test.hypothesis;
        let mut message = format!("slip: a {}", hypothesis.name());
        message.extend(self.onset.map(|onset| format!(" from {onset} on")));
        let mut event = Event::at(&epoch.rows[0], EventKind::Slip, hypothesis.id.clone(), message);
        for (name, size, sd) in &self.sizes {
            // A point's `P.east` is its displacement's `east`.
            let name = name
                .strip_prefix(&*hypothesis.id)
                .and_then(|rest| rest.strip_prefix('.'))
                .map_or(name.clone(), Arc::from);
            event.message += &format!(", {name} by {}", with_sd(*size, *sd));
            event.add_size(&name, *size, *sd);
        }
        (event.cause, event.onset) = (Some(hypothesis.cause), self.onset);
        (event.statistic, event.critical) = (Some(self.statistic), Some(test.critical));
        event
    }
}

/// That of the latest `age` epochs with all their values in use, and no slip. Unlike the slip's own
/// statistic, it also sees the parts of a slip that are not determined one by one.
fn cost_of_all(now: &Epoch<'_>, history: &History, age: usize) -> f64 {
    let mut track = history.latest(age).next().map(|first| Track::at(&first.before)).unwrap_or_default();
    let cost = |kept: &Kept| {
        track.run(&Epoch { decided: Some(&[]), keeps_gains: false, ..kept.epoch(now) }, &kept.entry);
        if track.failed { f64::INFINITY } else { track.update.whitened.statistic }
    };
    history.latest(age).map(cost).sum()
}

/// Whether the slip is a bias that a stuck sensor would show as well, in itself or in one that measures the same.
fn rests_on_stuck(epoch: &Epoch<'_>, track: &Track, parts: &[Part]) -> bool {
    let equations = || track.update.arrived.iter();
    let biased = equations().filter(|(observation, _)| parts.contains(&Part::Bias(observation.column)));
    let measured: Vec<usize> = biased.flat_map(|(_, gradient)| gradient.iter().map(|term| term.0)).collect();
    equations().any(|(observation, gradient)| {
        gradient.iter().any(|term| measured.contains(&term.0))
            && epoch.is_stuck_beside_live(observation.column)
    })
}

/// The sizes to report, as gradients to the gauges. A model's parameters may be in axes of its own,
/// so a jump is told in the first quantities that the model reports of them, if there are enough.
fn named(epoch: &Epoch<'_>, track: &Track, parts: &[Part], gauges: &[usize]) -> Vec<(Arc<str>, Vec<Term>)> {
    let mut report = Report::default();
    epoch.model.report(&track.state.own, &mut report);
    let gauge_of = |i: usize| {
        parts.iter().zip(gauges).find(|(part, _)| **part == Part::Jump(i)).map(|(_, &gauge)| gauge)
    };
    let reported = report.iter(epoch.parameters()).filter_map(|(quantity, gradient)| {
        let terms = gradient?.iter().filter(|term| term.1 != 0.0);
        let gradient: Vec<Term> = terms.filter_map(|&(i, slope)| Some((gauge_of(i)?, slope))).collect();
        (!gradient.is_empty()).then(|| (quantity.sd_name.clone(), gradient))
    });
    let reported: Vec<_> = reported.take(parts.len()).collect();
    let own =
        |(&part, &gauge): (&Part, &usize)| (epoch.model.layout().name_of(part).clone(), vec![(gauge, 1.0)]);
    if reported.len() == parts.len() { reported } else { parts.iter().zip(gauges).map(own).collect() }
}
