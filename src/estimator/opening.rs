//! The first epochs of a nonlinear model after a start or a reset.
//!
//! An equation that is linearised before its parameters are determined is linearised at a guess,
//! and a recursion would carry that error for good. So these epochs are kept, and are solved again
//! from the estimate once there is one, with the same observations in use.

use super::entry::Entry;
use super::epoch::Epoch;
use super::state::State;
use super::track::{Snapshot, Track};
use crate::model::{Motion, Row};
use crate::persist::codec::stored;
use crate::record::{Event, EventKind};

/// The observed values that are kept, at most.
const MAX_VALUES: usize = 512;
/// Where nothing moves, each epoch brings a revision, until so many in a row have changed the
/// estimate by less than `CALM` sds.
const CALM_EPOCHS: u32 = 8;
const CALM: f64 = 0.01;
/// Otherwise they come 1, 2, 4, … this many epochs after the last guess.
const LAST_REVISION: u32 = 32;
const MAX_PASSES: usize = 10;
/// The passes where sds cannot yet tell when to stop.
const BLIND_PASSES: usize = 3;
/// A later pass that adds more than this to the sum of squares began too far from the true track.
const WORSE: f64 = 4.0;
/// The change of a pass, in sds, at which the estimate stands.
const SMALL: f64 = 1e-3;

#[derive(Debug)]
pub(super) struct Opening {
    before: Snapshot,
    entry: Entry,
    kept: Vec<Kept>,
    size: usize,
    /// Whether some equation was linearised at a guess.
    guessed: bool,
    /// The epochs since then in which none was.
    since: u32,
    /// Whether nothing has moved.
    still: bool,
    calm: u32,
}
stored!(Opening { before, entry, kept, size, guessed, since, still, calm });

#[derive(Debug)]
struct Kept {
    rows: Vec<Row>,
    dt: Option<f64>,
    /// The row and column of each value in use, sorted. A model that has grown may take others too.
    used: Vec<(usize, usize)>,
}
stored!(Kept { rows, dt, used });

impl Opening {
    /// To be called before the track enters the first epoch.
    pub(super) fn new(track: &Track, entry: Entry) -> Self {
        let before = Snapshot::of(track);
        Self { before, entry, kept: Vec::new(), size: 0, guessed: false, since: 0, still: true, calm: 0 }
    }

    /// The epochs at the journal's end that may yet be rewritten.
    pub(super) fn len(&self) -> usize {
        self.kept.len()
    }

    /// Whether it may yet solve its epochs again.
    pub(super) fn is_revising(&self) -> bool {
        self.guessed
    }

    /// Whether the epoch that the track has entered will be solved together with all before it.
    ///
    /// Its own update is then linear. A weak estimate lies in a bent valley of the cost, which an
    /// iteration against the filter's straight one would leave.
    pub(super) fn will_merge(&self, epoch: &Epoch<'_>, track: &Track) -> bool {
        self.guessed && self.still && track.motion.is_empty() && self.size_with(epoch, track) <= MAX_VALUES
    }

    fn size_with(&self, epoch: &Epoch<'_>, track: &Track) -> usize {
        self.size + track.update.used.len().max(epoch.rows.len())
    }

    /// Takes the epoch that the track has just run. Returns false once the opening is over.
    pub(super) fn follow(&mut self, epoch: &Epoch<'_>, track: &mut Track) -> bool {
        let used = &track.update.used;
        self.size = self.size_with(epoch, track);
        if self.size > MAX_VALUES {
            return false;
        }
        self.still &= self.kept.is_empty() || track.motion.is_empty();
        self.keep(epoch, track);
        let equations = track.update.arrived.iter().zip(used).filter(|(_, used)| **used);
        let guessed =
            equations.flat_map(|((_, gradient), _)| gradient).any(|term| !track.filter.determines(term.0));
        let is_spent = !track.update.whitened.non_redundant.is_empty();
        let is_due = self.guessed && if guessed { is_spent } else { used.contains(&true) };
        self.guessed |= guessed;
        self.since = if guessed { 0 } else { self.since + u32::from(is_due) };
        if is_due && self.still {
            self.adjust(epoch, track);
        } else if is_due && guessed {
            (0..BLIND_PASSES).all(|_| self.revise(epoch, track).is_some());
        } else if is_due && self.since.is_power_of_two() {
            (0..MAX_PASSES).any(|_| self.revise(epoch, track).is_none_or(|change| change <= SMALL));
        }
        match (self.guessed, self.still) {
            (false, _) => !track.filter.is_determined(),
            (true, true) => self.calm < CALM_EPOCHS,
            (true, false) => self.since < LAST_REVISION,
        }
    }

    /// For an epoch that both determines something and has tests, which at a guess would fail: it
    /// linearises the epochs before at the adjustment of them all. The track must then enter again.
    pub(super) fn look_ahead(&mut self, epoch: &Epoch<'_>, track: &mut Track) {
        self.keep(epoch, track);
        let ahead = self.adjustment(epoch, track);
        self.kept.pop();
        let linear = Epoch { linear: true, ..*epoch };
        if let Some(again) = ahead.and_then(|ahead| self.repeat(&linear, &self.kept, Some(&ahead.state))) {
            take_over(track, again);
        }
    }

    fn keep(&mut self, epoch: &Epoch<'_>, track: &Track) {
        let observations = track.update.arrived.iter().take(track.update.arrived.observations().len());
        let accepted = observations.zip(track.accepted()).filter(|pair| pair.1);
        let mut used =
            Vec::from_iter(accepted.map(|((observation, _), _)| (observation.row, observation.column)));
        used.sort_unstable();
        self.kept.push(Kept { rows: epoch.rows.to_vec(), dt: epoch.dt, used });
    }

    /// The nonlinear adjustment of all that is kept. The first few values may have led the estimate
    /// astray, so it is tried from the start values too.
    fn adjustment(&self, epoch: &Epoch<'_>, track: &Track) -> Option<Track> {
        let merged = self.merged();
        let tries =
            [None, Some(&track.state)].into_iter().filter_map(|seed| self.repeat(epoch, &merged, seed));
        tries.reduce(|a, b| if b.sums.squares < a.sums.squares - SMALL { b } else { a })
    }

    fn adjust(&mut self, epoch: &Epoch<'_>, track: &mut Track) {
        let change = self.adjustment(epoch, track).map(|best| take_over(track, best));
        self.calm =
            if self.since > 0 && change.is_some_and(|change| change <= CALM) { self.calm + 1 } else { 0 };
        if change.is_none() {
            let cause = "the adjustment does not converge yet; this estimate is a single linear step";
            track.events.push(Event::about(&epoch.rows[0], EventKind::BadInput, cause));
        }
    }

    /// One pass from the estimate, carried back in time. `None` if the track was left as it is.
    fn revise(&self, epoch: &Epoch<'_>, track: &mut Track) -> Option<f64> {
        let span: f64 = self.kept[1..].iter().filter_map(|kept| kept.dt).sum();
        let mut seed = track.state.clone();
        epoch.model.layout().advance(&mut seed.own, -span, &mut Motion::default());
        let again = self.repeat(epoch, &self.kept, Some(&seed))?;
        (self.since <= 1 || again.sums.squares <= track.sums.squares + WORSE).then(|| take_over(track, again))
    }

    fn repeat(&self, epoch: &Epoch<'_>, epochs: &[Kept], seed: Option<&State>) -> Option<Track> {
        let mut again = Track::at(&self.before);
        for (k, Kept { rows, dt, used }) in epochs.iter().enumerate() {
            let entry = if k == 0 { (&self.entry, seed) } else { (&Entry::Follow, None) };
            again.repeat(&Epoch { rows, dt: *dt, ..*epoch }, entry, used, !self.still).then_some(())?;
        }
        Some(again)
    }

    /// Where nothing moves, the last epoch can take all observations, and iterate on them together.
    fn merged(&self) -> Vec<Kept> {
        let unused = |kept: &Kept| Kept { rows: kept.rows.clone(), dt: kept.dt, used: Vec::new() };
        let mut merged: Vec<Kept> = self.kept.iter().map(unused).collect();
        if let Some(last) = merged.last_mut() {
            last.rows.clear();
            for kept in &self.kept {
                last.used.extend(kept.used.iter().map(|&(row, column)| (last.rows.len() + row, column)));
                last.rows.extend_from_slice(&kept.rows);
            }
        }
        merged
    }
}

/// Returns the largest change of the estimate, in sds.
fn take_over(track: &mut Track, again: Track) -> f64 {
    let pending = track.filter.pending(true);
    let change = |i: usize| {
        let sd = again.filter.variance(&[(i, 1.0)])?.sqrt();
        Some(
            (again.state.own[i] - track.state.own[i] - pending.as_ref().map_or(0.0, |pending| pending[i]))
                .abs()
                / sd,
        )
    };
    let largest = (0..track.filter.len() - track.state.added.len()).filter_map(change).fold(0.0, f64::max);
    track.restore(&Snapshot::of(&again));
    for (page, revised) in track.journal.iter_mut().rev().zip(again.journal.into_iter().rev()) {
        (page.step, page.state) = (revised.step, revised.state);
    }
    largest
}
