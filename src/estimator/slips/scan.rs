//! The recursive tests of every hypothesis, for every onset in the window.

use bytemuck::cast_slice_mut;

use super::effects::Effects;
use super::history::{FEWEST, History};
use super::hypotheses::Hypothesis;
use super::sums::{Rejected, Residuals, Sums};
use crate::estimator::epoch::Epoch;
use crate::estimator::track::Track;
use crate::math::simd::{LANES, Lanes};
use crate::math::stats::SlipTests;
use crate::model::{Equations, Layout, Part};
use crate::persist::codec::stored;
use crate::quality::ALTERNATIVE_MARGIN;
use crate::record::Detectable;
use crate::setup::Setup;

/// The share of a critical value that one epoch's rejected values may bring.
const DUE: f64 = 0.9 / (FEWEST - 1) as f64;
/// Statistics this near have seen nothing that tells their hypotheses apart.
pub(super) const TIE: f64 = 0.01;
/// An effect below this share of a slip's direct one is rounding, and must explain no rejected value.
const ROUNDING: f64 = 1e-12;

#[derive(Debug, Default)]
pub(super) struct Scan {
    pub tests: Vec<SlipTest>,
    effects: Effects,
    /// The slot of the latest onset, and the number of onsets.
    latest: usize,
    onsets: usize,
    slots: usize,
    /// For each part: the first test that has it, and its place there.
    owners: Vec<(usize, usize)>,
    residuals: Vec<f64>,
    work: Vec<Lanes>,
}
stored!(Scan { tests, effects, latest, onsets, slots, owners } except { residuals, work });

#[derive(Debug)]
pub(super) struct SlipTest {
    pub hypothesis: Hypothesis,
    pub critical: f64,
    lambda: f64,
    sums: Sums,
}
stored!(SlipTest { hypothesis, critical, lambda, sums });

/// A hypothesis at its likeliest onset.
#[derive(Debug, Clone, Copy)]
pub(super) struct Suspect {
    pub test: usize,
    /// The epochs from the onset to the latest, both counted.
    pub age: usize,
    /// How far the evidence exceeds the critical value.
    pub margin: f64,
    /// The same with rejected values counted in full.
    full_margin: f64,
}

impl Suspect {
    /// One that the scan has no evidence for.
    pub(super) fn of_latest(test: usize) -> Self {
        Self { test, age: 1, margin: 0.0, full_margin: 0.0 }
    }

    pub(super) fn rank(&self) -> f64 {
        if self.margin > 0.0 { self.full_margin } else { self.margin }
    }
}

impl SlipTest {
    /// The most that an epoch's rejected values count for.
    pub(super) fn due(&self) -> f64 {
        DUE * self.critical
    }
}

impl Scan {
    /// Goes on with these hypotheses. Returns true if they are other tests, which begin with no onset.
    pub(super) fn renew(&mut self, hypotheses: Vec<Hypothesis>, setup: &Setup) -> bool {
        let tested = self.tests.iter().map(|test| &test.hypothesis.parts);
        let is_new = tested.ne(hypotheses.iter().map(|hypothesis| &hypothesis.parts));
        if is_new {
            *self = Self::new(hypotheses, setup);
        } else {
            self.tests.iter_mut().zip(hypotheses).for_each(|(test, hypothesis)| test.hypothesis = hypothesis);
        }
        is_new
    }

    fn new(hypotheses: Vec<Hypothesis>, setup: &Setup) -> Self {
        let (mut parts, mut owners, slots) = (Vec::new(), Vec::new(), setup.window);
        let count = hypotheses.len();
        let test = |(h, hypothesis): (usize, Hypothesis)| {
            let place = |(k, part): (usize, &Part)| {
                parts.iter().position(|known| known == part).unwrap_or_else(|| {
                    parts.push(*part);
                    owners.push((h, k));
                    parts.len() - 1
                })
            };
            let tests =
                SlipTests { hypotheses: count, ages: setup.lasting()..=slots, dof: hypothesis.parts.len() };
            let (critical, lambda) = setup.levels.slip(tests, setup.method.power);
            SlipTest {
                sums: Sums::new(hypothesis.parts.iter().enumerate().map(place), slots),
                critical,
                lambda,
                hypothesis,
            }
        };
        let tests = hypotheses.into_iter().enumerate().map(test).collect();
        Self { tests, effects: Effects::new(parts, slots), slots, owners, ..Self::default() }
    }

    pub(super) fn swap_scratch(&mut self, other: &mut Self) {
        std::mem::swap(&mut self.work, &mut other.work);
        std::mem::swap(&mut self.effects.work, &mut other.effects.work);
    }

    pub(super) fn clear(&mut self) {
        self.onsets = 0;
    }

    /// Takes in the epoch that the track has just run.
    pub(super) fn follow(&mut self, epoch: &Epoch<'_>, track: &Track) {
        if self.tests.is_empty() || (epoch.is_minor && self.onsets == 0) {
            return;
        }
        if !epoch.is_minor {
            self.latest = if self.latest + 1 < self.slots { self.latest + 1 } else { 0 };
            self.onsets = (self.onsets + 1).min(self.slots);
            self.tests.iter_mut().for_each(|test| test.sums.begin(self.latest));
        }
        let (width, onset) = (self.effects.width(), (!epoch.is_minor).then_some(self.latest));
        let effects = self.effects.follow(&track.motion, onset, &track.update);
        self.residuals.clear();
        self.residuals.extend(track.update.whitened.residuals());
        let residuals = Residuals { values: &self.residuals, effects, width };
        self.tests.iter_mut().for_each(|test| test.sums.add(residuals, &mut self.work));
        if track.has_rejected() {
            self.take_back(epoch, track);
        }
    }

    /// A large slip first looks like a run of outliers, so rejected values count too.
    fn take_back(&mut self, epoch: &Epoch<'_>, track: &Track) {
        let mut equations = Equations::default();
        if !epoch.evaluate(&track.state, &mut equations)
            || equations.observations() != track.update.arrived.observations()
        {
            return;
        }
        let against_estimate = track.filter.residuals();
        let floors: Vec<f64> =
            self.effects.parts.iter().map(|&part| ROUNDING * directness(part, &equations)).collect();
        let rejected = |i: usize| {
            let (observation, gradient) = equations.get(i);
            let (residual, sd) = against_estimate(observation, gradient)?;
            let mut effects = self.effects.on_residual(observation.column, gradient);
            let parts =
                cast_slice_mut::<_, f64>(&mut effects).chunks_exact_mut(self.slots.next_multiple_of(LANES));
            for (effects, floor) in parts.zip(&floors) {
                effects
                    .iter_mut()
                    .for_each(|effect| *effect *= f64::from((*effect / sd).abs() > *floor) / sd);
            }
            Some(Rejected { residual: residual / sd, effects })
        };
        let mut values: Vec<Rejected> = track
            .rejected()
            .filter(|&i| {
                equations.observations().contains(&i)
                    && equations.is_usable(i)
                    && !epoch.is_stuck_beside_live(equations.get(i).0.column)
            })
            .filter_map(rejected)
            .collect();
        // The order of the columns must not matter.
        values.sort_by(|a, b| a.residual.abs().total_cmp(&b.residual.abs()));
        for test in &mut self.tests {
            let limits = (epoch.setup.method.critical(1), test.due());
            test.sums.take_back(&values, limits, &mut self.work);
        }
    }

    /// Whether no onset of any test fails, as in most epochs.
    pub(super) fn is_quiet(&self) -> bool {
        let fails = |test: &SlipTest| test.sums.evidence().fold(false, |any, it| any | (it > test.critical));
        !self.tests.iter().any(fails)
    }

    /// This test's likeliest onset, if it comes within a rival's reach of failing. Rejected values
    /// counted in full may speak for a second one.
    pub(super) fn suspects(&self, test: usize) -> impl Iterator<Item = Suspect> + use<> {
        let SlipTest { sums, critical, .. } = &self.tests[test];
        let near = || {
            let near =
                sums.evidence().enumerate().filter(|&(_, evidence)| evidence > critical - ALTERNATIVE_MARGIN);
            let suspects = near.map(|(slot, evidence)| Suspect {
                test,
                age: (self.latest + self.slots - slot) % self.slots + 1,
                margin: evidence - critical,
                full_margin: sums.statistics()[slot] - critical,
            });
            suspects.filter(|suspect| suspect.age <= self.onsets)
        };
        // Of onsets that tie, the latest is the first at which the slip shows.
        let best = |by: fn(&Suspect) -> f64| {
            let most = near().map(|suspect| by(&suspect)).reduce(f64::max)?;
            near()
                .filter(|suspect| by(suspect) >= most - TIE - 1e-9 * most.abs())
                .min_by_key(|suspect| suspect.age)
        };
        let first = best(|suspect| suspect.margin);
        let second = first.and_then(|first| best(Suspect::rank).filter(|second| second.age != first.age));
        first.into_iter().chain(second)
    }

    /// A list for [`write_detectable`](Self::write_detectable) to fill in.
    pub(super) fn blank_detectable(&self, layout: &Layout) -> Vec<Detectable> {
        let blank = |(part, &(test, _)): (&Part, &(usize, usize))| Detectable {
            id: layout.name_of(*part).clone(),
            cause: self.tests[test].hypothesis.cause,
            mds: None,
        };
        self.effects.parts.iter().zip(&self.owners).map(blank).collect()
    }

    /// mds = √(λ/N), for the oldest onset.
    pub(super) fn write_detectable(&self, history: &History, list: &mut [Detectable]) {
        // Without a test there are no slots.
        let oldest = (self.latest + self.slots + 1 - self.onsets) % self.slots.max(1);
        let shows = |part: Part| self.onsets >= FEWEST && history.would_show(part);
        let shows_jumps = shows(Part::Jump(0));
        for ((detectable, &(test, place)), &part) in
            list.iter_mut().zip(&self.owners).zip(&self.effects.parts)
        {
            let test = &self.tests[test];
            let mds = (test.lambda / test.sums.information(place, oldest)).sqrt();
            let is_shown = if let Part::Jump(_) = part { shows_jumps } else { shows(part) };
            detectable.mds = (is_shown && mds.is_finite()).then_some(mds);
        }
    }
}

/// The most sds by which a unit slip would at once put one of these observations off.
fn directness(part: Part, equations: &Equations) -> f64 {
    let effects = equations.iter().map(|(observation, gradient)| match part {
        Part::Jump(i) => {
            gradient.iter().filter(|term| term.0 == i).map(|term| term.1.abs()).sum::<f64>() / observation.sd
        }
        Part::Bias(column) => f64::from(column == observation.column) / observation.sd,
    });
    effects.filter(|effect| effect.is_finite()).fold(0.0, f64::max)
}
