//! The way out when a lasting jump has everything rejected.
//!
//! From the second rejection in a row, a challenger runs beside the track. It supposes that the
//! parameters jumped. If it goes on using what the track rejects, and rejects nothing that the
//! track uses, it takes the track's place. A faulty sensor that others contradict never gets there.

use std::cmp::Reverse;

use super::entry::Entry;
use super::epoch::Epoch;
use super::release::guess;
use super::track::Track;
use crate::base::sparse::Term;
use crate::base::time::Time;
use crate::persist::codec::stored;
use crate::record::{Event, EventKind};
use crate::solver::filter::Filter;

/// Values far noisier than stated never agree among themselves. After this many times
/// `reset_after` rejections they are followed all the same, unless another sensor is being used.
const PATIENCE: u32 = 4;
/// Epochs that a challenger waits for the rejected columns to be observed again.
const LONGEST_WAIT: u32 = 1000;
/// One column may measure several things in turn, such as the range to each beacon, and a jump may
/// spare some of them. So a run ends with a used value that measures the same, or with this many others.
const MAX_PASSED: u32 = 8;
/// The [`likeness`] of observations that measure the same, and much the same.
const SAME: f64 = 0.99;
const ALIKE: f64 = 0.5;

#[derive(Debug, Default)]
pub(super) struct Recovery {
    runs: Vec<Run>,
    challenger: Box<Track>,
    challenge: Option<Challenge>,
    /// The length of the track's journal that the challenger's goes on from.
    fork: usize,
    attempts: usize,
}
stored!(Recovery { runs, challenger, challenge, fork, attempts });

/// The rejections in a row of one column.
#[derive(Debug)]
struct Run {
    column: usize,
    length: u32,
    onset: Option<Time>,
    gradient: Vec<Term>,
    /// The values that were used since the last rejection, but measure something else.
    passed: u32,
    /// The length at which a live sensor last measured much the same and was used, or felled a challenger.
    vouched_at: Option<u32>,
}
stored!(Run { column, length, onset, gradient, passed, vouched_at });

#[derive(Debug, Default)]
struct Challenge {
    /// The columns that it has used against the track.
    columns: Vec<usize>,
    /// The epochs in which it did.
    gains: u32,
    /// Whether it has passed a test with such a value.
    tested: bool,
    waited: u32,
    epochs: u32,
}
stored!(Challenge { columns, gains, tested, waited, epochs });

impl Recovery {
    /// To be called before the track enters an epoch.
    pub(super) fn prepare(&mut self, track: &Track) {
        if self.challenge.is_none() && !self.runs.is_empty() {
            self.fork = self.challenger.fork_from(track);
        }
    }

    /// Forgets the rejections so far, once they are explained or taken back.
    pub(super) fn clear(&mut self) {
        self.runs.clear();
        (self.challenge, self.attempts) = (None, 0);
    }

    /// To be called after the track has run. It may replace the track, but waits a while if a
    /// slip is `suspected`.
    pub(super) fn judge(&mut self, epoch: &Epoch<'_>, track: &mut Track, suspected: bool) {
        if self.runs.is_empty() && !track.has_rejected() {
            return;
        }
        let rejected: Vec<usize> = track.contradicting(epoch).collect();
        let again = self.count_runs(epoch, track, &rejected);
        let (mut challenge, entry) = match self.challenge.take() {
            _ if self.runs.is_empty() => return self.attempts = 0,
            Some(challenge) => (challenge, Entry::Follow),
            None if again => {
                self.attempts += 1;
                (Challenge::default(), guess(epoch, track, &rejected, self.attempts - 1))
            }
            None => return,
        };
        self.challenger.run(epoch, &entry);
        challenge.epochs = challenge.epochs.saturating_add(1);
        let Some(gained) = self.gains(epoch, track, &rejected) else {
            return self.runs.iter_mut().for_each(|run| run.vouched_at = Some(run.length));
        };
        let column = |i: usize| self.challenger.update.arrived.get(i).0.column;
        if gained.is_empty() {
            let mut missed = rejected.iter().map(|&i| track.update.arrived.get(i).0.column);
            let waiting = !missed.any(|column| challenge.columns.contains(&column))
                && self.runs.iter().any(|run| challenge.columns.contains(&run.column));
            challenge.waited += 1;
            self.challenge = (waiting && challenge.waited < LONGEST_WAIT).then_some(challenge);
            return;
        }
        challenge.columns = gained.iter().map(|&i| column(i)).collect();
        (challenge.gains, challenge.waited) = (challenge.gains.saturating_add(1), 0);
        challenge.tested |= gained.iter().any(|&i| self.challenger.update.whitened.information(i) > 0.0);
        let gives_way = suspected && challenge.gains < epoch.setup.reset_after.saturating_mul(2);
        if !gives_way && self.wins(epoch, &challenge) {
            self.replace(epoch, track, &challenge);
        } else {
            self.challenge = Some(challenge);
        }
    }

    /// Returns whether some column has now been rejected more than once in a row.
    fn count_runs(&mut self, epoch: &Epoch<'_>, track: &Track, rejected: &[usize]) -> bool {
        let equations = &track.update.arrived;
        let used = || {
            let used = equations.iter().zip(&track.update.used).filter(|(_, used)| **used);
            used.map(|(equation, _)| equation)
                .filter(|(observation, _)| !epoch.column(observation.column).is_auxiliary)
        };
        let mut suspects: Vec<_> = rejected.iter().map(|&i| equations.get(i)).collect();
        suspects.sort_by_key(|(observation, _)| observation.column);
        suspects.dedup_by_key(|(observation, _)| observation.column);
        self.runs.retain_mut(|run| {
            if suspects.iter().any(|(suspect, _)| suspect.column == run.column) {
                return true;
            }
            let column = run.column;
            for (_, gradient) in used().filter(|(observation, _)| observation.column == column) {
                let same = likeness(gradient, &run.gradient, &track.filter) > SAME;
                (run.passed, run.vouched_at) =
                    (if same { MAX_PASSED } else { run.passed + 1 }, Some(run.length));
            }
            run.passed < MAX_PASSED
        });
        let mut again = false;
        for (observation, gradient) in suspects {
            let (column, gradient) = (observation.column, gradient.to_vec());
            if let Some(run) = self.runs.iter_mut().find(|run| run.column == column) {
                (run.length, run.gradient, again) = (run.length.saturating_add(1), gradient, true);
                run.passed = 0;
            } else {
                self.runs.push(Run {
                    column,
                    length: 1,
                    onset: epoch.rows[0].time,
                    gradient,
                    passed: 0,
                    vouched_at: None,
                });
            }
        }
        for run in &mut self.runs {
            let mut live = used().filter(|(observation, _)| !epoch.sensors.is_stuck(observation.column));
            if live.any(|(_, gradient)| likeness(gradient, &run.gradient, &track.filter) > ALIKE) {
                run.vouched_at = Some(run.length);
            }
        }
        again
    }

    /// The challenger's equations that the track rejected, or `None` if the track's data contradict it.
    fn gains(&self, epoch: &Epoch<'_>, track: &Track, rejected: &[usize]) -> Option<Vec<usize>> {
        let update = &self.challenger.update;
        let cell = |track: &Track, i: usize| {
            let observation = track.update.arrived.get(i).0;
            (observation.row, observation.column)
        };
        let rejected: Vec<_> = rejected.iter().map(|&i| cell(track, i)).collect();
        let is_gain = |&i: &usize| update.used[i] && rejected.contains(&cell(&self.challenger, i));
        let gained: Vec<usize> = (0..update.used.len()).filter(is_gain).collect();
        // A stuck sensor is no witness against a live one, and an auxiliary one is none at all.
        let live = gained.iter().any(|&i| !epoch.sensors.is_stuck(cell(&self.challenger, i).1));
        let kept = update.used_cells();
        let is_kept = |cell: &(usize, usize)| {
            kept.binary_search(cell).is_ok()
                || (live && epoch.sensors.is_stuck(cell.1))
                || epoch.column(cell.1).is_auxiliary
        };
        track.update.used_cells().iter().all(is_kept).then_some(gained)
    }

    fn wins(&self, epoch: &Epoch<'_>, challenge: &Challenge) -> bool {
        let patience = epoch.setup.reset_after.saturating_mul(PATIENCE);
        let heard = !epoch.sensors.awaits_one(challenge.epochs, epoch.setup.reset_after);
        let agreed = heard && challenge.tested && challenge.gains >= epoch.setup.reset_after - 1;
        self.runs.iter().filter(|run| challenge.columns.contains(&run.column)).any(|run| {
            let vouched = run.vouched_at.is_some_and(|length| run.length - length < patience);
            let stuck = epoch.sensors.is_stuck(run.column);
            (agreed && !(stuck && vouched)) || (run.length >= patience && !stuck && !vouched)
        })
    }

    fn replace(&mut self, epoch: &Epoch<'_>, track: &mut Track, challenge: &Challenge) {
        track.yield_to(&mut self.challenger, self.fork);
        let loser = &mut *self.challenger;

        let runs = self.runs.iter().filter(|run| challenge.columns.contains(&run.column));
        let Some(longest) = runs.min_by_key(|run| (Reverse(run.length), epoch.column(run.column).name()))
        else {
            return;
        };
        let rejected =
            loser.rejected().map(|i| loser.update.arrived.get(i).0).find(|it| it.column == longest.column);
        let own = rejected.and_then(|it| epoch.model.extension()?.name(&epoch.rows[it.row], Some(it.column)));
        let id = own.unwrap_or_else(|| epoch.column(longest.column).sensor().clone());
        let message =
            format!("{id} was rejected {} times in a row; the estimate now follows it", longest.length);
        let mut event = Event::at(&epoch.rows[0], EventKind::Reset, id, message);
        event.onset = longest.onset;
        for observation in loser.tests.observations.iter().filter(|observation| observation.rejected) {
            if let (Some(residual), Some(sd)) = (observation.residual, observation.sd)
                && challenge.columns.contains(&observation.cell.1)
                && event.size.iter().all(|(id, _)| *id != observation.id)
            {
                event.add_size(&observation.id, residual, sd);
            }
        }
        track.events.push(event);
        if loser.stranded.is_empty() {
            track.show_as_arrived(&mut loser.tests);
        }
        self.clear();
    }
}

/// The cosine between two gradients, with each parameter in units of its sd.
fn likeness(a: &[Term], b: &[Term], filter: &Filter) -> f64 {
    let inner = |a: &[Term], b: &[Term]| -> f64 {
        // A restart drops the biases, which an older gradient may still name.
        let pairs = a
            .iter()
            .filter(|a| a.0 < filter.len())
            .flat_map(|a| b.iter().filter(|b| b.0 == a.0).map(|b| (a.0, a.1 * b.1)));
        pairs.map(|(i, product)| product * filter.variance(&[(i, 1.0)]).unwrap_or(1.0)).sum()
    };
    inner(a, b).abs() / (inner(a, a).sqrt() * inner(b, b).sqrt())
}
