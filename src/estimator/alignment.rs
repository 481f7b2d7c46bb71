//! Finds a driven model's attitude from the data, and gives it up when it is lost.
//!
//! A heading that may be anything cannot be linearised. So while the track has none, guesses at it run
//! beside it as tracks of their own, in rounds. When all that still fit agree, the best takes its place.

use super::entry::Entry;
use super::epoch::Epoch;
use super::track::Track;
use crate::model::Attitude;
use crate::persist::codec::stored;
use crate::record::{Event, EventKind};

/// A guess that fits worse than the best by this much χ² is ruled out.
const MARGIN: f64 = 25.0;
/// The major epochs, and the seconds, that a round takes at least.
const FEWEST: u32 = 5;
const SHORTEST: f64 = 2.0;
/// The seconds after the fixes have contradicted an attitude, in which a false heading would show.
const PROBATION: f64 = 15.0;
/// The sd of an attitude that is taken up, and of one that is given up. Degrees.
const KNOWN: f64 = 12.0;
const LOST: f64 = 35.0;
/// χ² for each degree of freedom beyond which a guess does not fit at all.
const MISFIT: f64 = 5.0;
/// A round that has begun to tell its guesses apart may last this many times longer.
const OVERTIME: f64 = 3.0;
/// A wrong attitude shows in resets and slips that keep coming: more than `MAX_TROUBLES`, where
/// each fades over this many major epochs.
const FADING: f64 = 30.0;
const MAX_TROUBLES: f64 = 2.5;
/// A slip counts from this multiple of its critical value on. Smaller ones come of noise that is stated too small.
const GROSS: f64 = 5.0;
/// It also shows in fixes that are rejected for over this share of the last so many seconds.
const DISSENT: (f64, f64) = (0.55, 10.0);
/// After so many rounds in a row in which no guess fits, the user hears of it.
const MAX_FAILURES: u32 = 5;

#[derive(Debug, Default)]
pub(super) struct Alignment {
    guesses: Vec<Candidate>,
    /// The length of the track's journal that theirs go on from.
    fork: usize,
    /// The round's major epochs and seconds.
    epochs: u32,
    age: f64,
    troubles: f64,
    dissent: f64,
    since_major: f64,
    failures: u32,
    /// Whether the fixes contradicted the last attitude.
    was_wrong: bool,
    loss: Option<Loss>,
}
stored!(Alignment { guesses, fork, epochs, age, troubles, dissent, since_major, failures, was_wrong, loss });

/// Why the attitude is to be given up.
#[derive(Debug, Clone, Copy, PartialEq)]
enum Loss {
    Faded,
    Contradicted,
}
stored!(enum Loss { 0: Faded, 1: Contradicted });

/// A guess, as it runs.
#[derive(Debug)]
struct Candidate {
    track: Box<Track>,
    /// For its first epoch.
    entry: Option<Entry>,
    /// χ², with each fault that was left out at its critical value, and its degrees of freedom.
    cost: f64,
    dof: usize,
    /// The major epochs in a row that have contradicted it.
    rejections: u32,
}
stored!(Candidate { track, entry, cost, dof, rejections });

/// Whether the track has rejected a quarter of the epoch's values. One faulty satellite or velocity is less.
fn is_contradicted(epoch: &Epoch<'_>, track: &Track) -> bool {
    let observed =
        track.update.arrived.iter().filter(|(observation, _)| !epoch.column(observation.column).is_auxiliary);
    4 * track.contradicting(epoch).count() >= observed.count().max(1)
}

impl Candidate {
    fn run(&mut self, epoch: &Epoch<'_>, entry: &Entry) {
        let track = &mut self.track;
        track.run(epoch, self.entry.take().as_ref().unwrap_or(entry));
        self.cost += track.update.whitened.statistic + track.testing.penalty;
        self.dof += track.update.used.len();
        if !epoch.is_minor {
            self.rejections = if is_contradicted(epoch, track) { self.rejections + 1 } else { 0 };
        }
    }

    fn misfit(&self) -> f64 {
        self.cost / self.dof.max(1) as f64
    }
}

impl Alignment {
    /// To be called before the track enters an epoch, whose `entry` it may change.
    pub(super) fn prepare(&mut self, epoch: &Epoch<'_>, entry: &mut Entry, track: &Track) {
        let Some(driven) = epoch.driven().filter(|_| epoch.dt.is_some() && *entry == Entry::Follow) else {
            return;
        };
        if let Some(loss) = self.loss {
            // What was made of the fixes meanwhile is as wrong as the attitude, so all starts afresh from the next.
            *entry = match loss {
                Loss::Faded => Entry::Align(None),
                Loss::Contradicted if epoch.is_minor => Entry::Follow,
                Loss::Contradicted => Entry::Restart,
            };
        } else if self.guesses.is_empty() {
            for (guess, cost) in driven.guesses(&track.state.own, &|i| track.filter.sd(i)) {
                let mut beside = Box::<Track>::default();
                self.fork = beside.fork_from(track);
                self.guesses.push(Candidate {
                    track: beside,
                    entry: Some(Entry::Align(Some(guess))),
                    cost,
                    dof: 0,
                    rejections: 0,
                });
            }
            (self.epochs, self.age) = (0, 0.0);
        }
    }

    /// To be called after the track has run. `is_revised` tells that its past has been rewritten.
    /// Returns whether a guess has taken its place.
    pub(super) fn judge(
        &mut self,
        epoch: &Epoch<'_>,
        entry: &Entry,
        track: &mut Track,
        is_revised: bool,
    ) -> bool {
        let is_reset = track.events.iter().any(|event| event.kind == EventKind::Reset);
        let is_gross = |event: &Event| event.statistic > event.critical.map(|critical| GROSS * critical);
        let slips =
            track.events.iter().filter(|event| event.kind == EventKind::Slip && is_gross(event)).count();
        if let Some(loss) = self.loss.take_if(|_| matches!(entry, Entry::Align(None) | Entry::Restart)) {
            *self = Self { was_wrong: loss == Loss::Contradicted, ..Self::default() };
            let cause = match loss {
                Loss::Faded => "nothing has held it for too long",
                Loss::Contradicted => "the fixes keep contradicting it",
            };
            let message = format!("the attitude is given up, as {cause}; it is sought anew");
            track.events.push(Event::at(&epoch.rows[0], EventKind::Reset, "attitude".into(), message));
        } else if let Some(attitude) = track.attitude(epoch) {
            self.watch(epoch, track, attitude, usize::from(is_reset) + slips);
        } else if is_revised || is_reset {
            self.guesses.clear();
        } else if !self.guesses.is_empty() {
            self.guesses.iter_mut().for_each(|guess| guess.run(epoch, entry));
            self.age += epoch.dt.unwrap_or(0.0);
            return !epoch.is_minor && self.decide(epoch, track);
        }
        false
    }

    fn watch(&mut self, epoch: &Epoch<'_>, track: &Track, attitude: Attitude, troubles: usize) {
        let fading = if epoch.is_minor { 1.0 } else { 1.0 - FADING.recip() };
        self.troubles = self.troubles * fading + troubles as f64;
        self.since_major += epoch.dt.unwrap_or(0.0);
        if !epoch.is_minor {
            let weight = std::mem::take(&mut self.since_major).min(1.0) / DISSENT.1;
            self.dissent += (f64::from(is_contradicted(epoch, track)) - self.dissent) * weight;
        }
        if attitude.sd > LOST.to_radians() {
            self.loss = Some(Loss::Faded);
        } else if self.troubles > MAX_TROUBLES || self.dissent > DISSENT.0 {
            self.loss = Some(Loss::Contradicted);
        }
    }

    fn decide(&mut self, epoch: &Epoch<'_>, track: &mut Track) -> bool {
        self.epochs += 1;
        self.guesses.retain(|guess| guess.cost.is_finite() && guess.track.attitude(epoch).is_some());
        self.guesses.sort_by(|a, b| a.cost.total_cmp(&b.cost));
        let Some((best, attitude)) =
            self.guesses.first().and_then(|best| Some((best, best.track.attitude(epoch)?)))
        else {
            return false;
        };
        // Where the noise is stated too small, differences of χ² are too large by as much.
        let (margin, least) = (MARGIN * best.misfit().max(1.0), best.cost);
        let agrees =
            |other: Attitude| other.rotation.angle_to(&attitude.rotation) <= 2.0 * attitude.sd + 0.05;
        let rivals = || self.guesses.iter().filter(|guess| guess.cost < least + margin);
        let is_ripe = self.epochs >= FEWEST && self.age >= SHORTEST;
        let has_waited = !self.was_wrong || self.age >= PROBATION;
        let is_clear = attitude.sd <= KNOWN.to_radians()
            && rivals().all(|rival| rival.track.attitude(epoch).is_some_and(agrees));
        if is_ripe && has_waited && is_clear && best.misfit() <= MISFIT && best.rejections == 0 {
            track.yield_to(&mut self.guesses[0].track, self.fork);
            let message = format!("aligned: the attitude is known to {:.1}°", attitude.sd.to_degrees());
            track.events.push(Event::at(&epoch.rows[0], EventKind::Aligned, "attitude".into(), message));
            *self = Self::default();
            return true;
        }

        let has_failed = is_ripe && (best.rejections >= FEWEST || best.misfit() > MISFIT);
        let is_telling = rivals().count() < self.guesses.len();
        let patience = epoch.driven().map_or(0.0, |driven| driven.patience());
        let is_over =
            self.epochs >= 2 * FEWEST && self.age > patience * if is_telling { OVERTIME } else { 1.0 };
        if has_failed || is_over {
            self.guesses.clear();
            self.failures = if has_failed { self.failures.saturating_add(1) } else { 0 };
            if self.failures == MAX_FAILURES {
                let cause = "no attitude makes the IMU fit the fixes; check its units and axes, its noise, that both keep one time, and any wheel speed or heading";
                track.events.push(Event::at(&epoch.rows[0], EventKind::BadInput, "attitude".into(), cause));
            }
        }
        false
    }
}
