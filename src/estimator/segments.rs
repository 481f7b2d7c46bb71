//! Divides a stream into segments whose records and equations can be computed again one segment at a time.
//!
//! The equations and the record of an epoch take ten times the memory of its input. So an estimator that is to
//! smooth keeps only its [input log](super::input_log), and a snapshot of itself at each *boundary* between two
//! segments. The smoother runs a segment again whenever it needs it.

use std::mem::take;

use super::input_log::StampInput;
use super::journal::Journal;
use super::{Estimator, EstimatorConfig};
use crate::record::Record;

/// The number of epochs in the first segment. A snapshot takes about as much memory as the equations and records of
/// 30 epochs with the default window, so it adds little to a segment of this length.
const FIRST_SEGMENT_EPOCHS: usize = 1024;

/// Each segment is longer than the one before by this many epochs. The number of snapshots and the length of a
/// segment then both grow with the square root of the stream's length, and take similar amounts of memory.
const SEGMENT_GROWTH_EPOCHS: usize = 32;

/// The boundaries between the segments of one stream.
#[derive(Debug, Clone, Default)]
pub(crate) struct Segments {
    boundaries: Vec<SegmentBoundary>,
    /// The number of time stamps in the longest segment.
    pub longest_stamps: usize,
    /// The number of epochs in the longest segment.
    pub longest_epochs: usize,
    /// The size of the latest epoch's motion, as given by [`motion_size`](super::journal::motion_size).
    pub motion_size: usize,
}

/// The start of a segment other than the first. It directly follows an epoch.
#[derive(Debug, Clone)]
struct SegmentBoundary {
    /// The estimator at the boundary, without its history.
    snapshot: Estimator,
    /// The number of time stamps before the boundary.
    stamps: usize,
    /// The number of epochs before the boundary.
    epochs: usize,
    /// The number of time stamps that a rerun must cover. A slip or a reset up to there revised the equations of an
    /// epoch before the boundary, or of the first epoch after it.
    settled_stamps: usize,
}

impl Segments {
    pub(crate) fn snapshot_count(&self) -> usize {
        self.boundaries.len()
    }

    /// Returns the number of epochs in the segment that is still growing, once it is complete.
    fn epochs_to_reach(&self) -> usize {
        FIRST_SEGMENT_EPOCHS + SEGMENT_GROWTH_EPOCHS * self.boundaries.len()
    }
}

impl Estimator {
    /// Updates the segments after a time stamp has been run. `stamps` counts that one and all before it.
    pub(super) fn extend_segments(&mut self, stamps: usize) {
        let is_epoch = self.scheduler.as_ref().is_none_or(|scheduler| scheduler.is_at_epoch());
        let Some(running) = self.running.as_mut().filter(|_| is_epoch) else { return };
        let (branch, segments) = (&mut running.timeline.branch, &mut self.segments);
        let (epochs, first_changed) = (branch.journal.epochs(), branch.journal.take_first_changed());
        for boundary in segments.boundaries.iter_mut().rev().take_while(|it| it.epochs >= first_changed) {
            boundary.settled_stamps = stamps;
        }
        let (first_stamp, first_epoch) =
            segments.boundaries.last().map_or((0, 0), |it| (it.stamps, it.epochs));
        let length = epochs.saturating_sub(first_epoch);
        segments.longest_stamps = segments.longest_stamps.max(stamps - first_stamp);
        segments.longest_epochs = segments.longest_epochs.max(length);
        segments.motion_size = super::journal::motion_size(&branch.outcome.motion);
        if length >= segments.epochs_to_reach() {
            let snapshot = self.snapshot();
            self.segments.boundaries.push(SegmentBoundary {
                snapshot,
                stamps,
                epochs,
                settled_stamps: stamps,
            });
        }
    }

    /// Returns a copy of the estimator without all that grows with the stream.
    fn snapshot(&mut self) -> Self {
        let entries = self.journal_mut().map(|journal| take(&mut journal.entries));
        let history = (take(&mut self.input_log), take(&mut self.segments));
        let snapshot = self.clone();
        (self.input_log, self.segments) = history;
        if let Some((journal, entries)) = self.journal_mut().zip(entries) {
            journal.entries = entries;
        }
        snapshot
    }

    fn journal_mut(&mut self) -> Option<&mut Journal> {
        self.running.as_mut().map(|running| &mut running.timeline.branch.journal)
    }

    /// Returns the boundaries that an epoch follows. Time stamps after the last epoch belong to that epoch's segment.
    fn boundaries(&self) -> &[SegmentBoundary] {
        let epochs = self.running.as_ref().map_or(0, |running| running.timeline.branch.journal.epochs());
        let boundaries = &self.segments.boundaries;
        &boundaries[..boundaries.partition_point(|boundary| boundary.epochs < epochs)]
    }

    pub(super) fn segment_count(&self) -> usize {
        self.boundaries().len() + 1
    }

    /// Runs the segment with this index again, and calls `visit` with the input and the record of each of its time
    /// stamps. `inputs_since` gives the stream's inputs from a position on.
    ///
    /// Returns the final equations of the segment's epochs, followed by those of the next segment's first epoch.
    pub(super) fn rerun_segment<'a, I: Iterator<Item = StampInput<'a>>>(
        &self,
        index: usize,
        inputs_since: impl FnOnce(usize) -> I,
        mut visit: impl FnMut(StampInput<'a>, &Record),
    ) -> Result<Journal, String> {
        let (start, end) = (self.boundaries()[..index].last(), self.boundaries().get(index));
        let config = EstimatorConfig { journal: true, ..self.config.without_history() };
        let mut estimator = match start {
            Some(start) => Self { config, ..start.snapshot.clone() },
            None => Self::with_config(config),
        };
        let (first_stamp, first_epoch) = start.map_or((0, 0), |start| (start.stamps, start.epochs));
        let positions = first_stamp..end.map_or(usize::MAX, |end| end.settled_stamps);
        for (position, input) in positions.zip(inputs_since(first_stamp)) {
            let record = estimator.repeat(input);
            if end.is_none_or(|end| position < end.stamps) {
                visit(input, record);
            }
        }
        let journal = estimator.journal_mut().map(take).unwrap_or_default();
        let epochs = first_epoch..end.map_or(journal.epochs(), |end| end.epochs + 1);
        journal.into_range(epochs).ok_or_else(|| "the model gave other results in a second run".into())
    }
}
