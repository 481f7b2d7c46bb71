//! The first epochs of a nonlinear model after a start or a reset.
//!
//! An equation that is linearised before its parameters are determined is linearised at a guess,
//! and a recursion would carry that error for good. So these epochs are kept, and are solved again
//! from the estimate once there is one, with the same observations in use.

use super::epoch::Epoch;
use super::track::{Entry, Track};
use crate::equation::{Motion, Row};

/// The rows that are kept, at most.
const MOST_ROWS: usize = 512;
/// A first estimate may be poor, so the epochs are solved again 1, 2, 4, … this many epochs on.
const LAST_REVISION: u32 = 32;
const MOST_PASSES: usize = 10;
/// The passes where sds cannot yet tell when to stop.
const BLIND_PASSES: usize = 3;
/// A later pass that adds more than this to the sum of squares began too far from the true track.
const WORSE: f64 = 4.0;
/// The change of a pass, in sds, at which the estimate stands.
const SMALL: f64 = 1e-3;

#[derive(Debug)]
pub(super) struct Opening {
    before: Track,
    entry: Entry,
    kept: Vec<Kept>,
    /// Whether some equation was linearised at a guess.
    guessed: bool,
    /// The epochs since then in which none was.
    since: u32,
}

#[derive(Debug)]
struct Kept {
    rows: Vec<Row>,
    dt: Option<f64>,
    used: Vec<bool>,
}

impl Opening {
    /// To be called before the track enters the first epoch.
    pub(super) fn new(track: &Track, entry: Entry) -> Self {
        let mut before = Track::default();
        before.copy_estimate(track);
        Self { before, entry, kept: Vec::new(), guessed: false, since: 0 }
    }

    /// The epochs at the journal's end that may yet be rewritten.
    pub(super) fn len(&self) -> usize {
        self.kept.len()
    }

    /// Takes the epoch that the track has just run. Returns false once the opening is over.
    pub(super) fn follow(&mut self, epoch: &Epoch<'_>, track: &mut Track) -> bool {
        if self.kept.iter().map(|kept| kept.rows.len()).sum::<usize>() + epoch.rows.len() > MOST_ROWS {
            return false;
        }
        let used = &track.update.used;
        self.kept.push(Kept { rows: epoch.rows.to_vec(), dt: epoch.dt, used: used.clone() });
        let equations = track.update.arrived.iter().zip(used).filter(|(_, used)| **used);
        let guessed =
            equations.flat_map(|((_, gradient), _)| gradient).any(|term| !track.filter.determines(term.0));
        if !(guessed || self.guessed) {
            return !track.filter.is_determined();
        }
        let passes = if guessed {
            let is_due = self.guessed && !track.update.whitened.spent.is_empty();
            (self.guessed, self.since) = (true, 0);
            if is_due { BLIND_PASSES } else { 0 }
        } else if used.contains(&true) {
            self.since += 1;
            if self.since.is_power_of_two() { MOST_PASSES } else { 0 }
        } else {
            0
        };
        (0..passes).any(|_| self.revise(epoch, track).is_none_or(|change| !guessed && change <= SMALL));
        self.since < LAST_REVISION
    }

    /// One pass. Returns the largest change in sds, or `None` if the track was left as it is.
    fn revise(&self, epoch: &Epoch<'_>, track: &mut Track) -> Option<f64> {
        let span: f64 = self.kept[1..].iter().filter_map(|kept| kept.dt).sum();
        let mut seed = track.state.clone();
        epoch.model.layout().advance(&mut seed, -span, &mut Motion::default());

        let mut again = Track::default();
        again.copy_estimate(&self.before);
        for (k, Kept { rows, dt, used }) in self.kept.iter().enumerate() {
            let entry = if k == 0 { (&self.entry, Some(&seed[..])) } else { (&Entry::Follow, None) };
            again.repeat(&Epoch { rows, dt: *dt, ..*epoch }, entry, used).then_some(())?;
        }
        if self.since > 1 && again.sum_of_squares > track.sum_of_squares + WORSE {
            return None;
        }
        let change = |i: usize| {
            let sd = again.filter.variance(&[(i, 1.0)])?.sqrt();
            Some((again.state[i] - track.state[i]).abs() / sd)
        };
        let largest = (0..epoch.parameters()).filter_map(change).fold(0.0, f64::max);
        track.copy_estimate(&again);
        track.journal.truncate(track.journal.len() - again.journal.len());
        track.journal.append(&mut again.journal);
        Some(largest)
    }
}
