//! The processing of one stream: a sequencer forms epochs from its rows, and an estimator turns each epoch
//! into a record. The engine and the daemon both hold one of these for each stream.

use super::rules::OrderingRules;
use super::sequencer::{Sequencer, SequencerOutput, SequencerSink};
use super::{Engine, Output};
use crate::estimator::Estimator;
use crate::model::Row;
use crate::record::{Event, EventKind, Input, Summary};
use crate::setup::Setup;

/// The number of ticks of a long silence, after which a row that follows a gap stops waiting for the next row.
/// With the default silence this is 1.5 s, so the next row of a 1 Hz sensor can still expose a wild time stamp.
const LONG_SILENCE_TICKS: u32 = 6 * Engine::SILENT_TICKS;

/// One stream's sequencer and estimator.
#[derive(Debug)]
pub(crate) struct StreamEstimator {
    pub sequencer: Sequencer,
    pub estimator: Estimator,
    /// The counts of what the sequencer has reported. Only `late`, `repeated`, `gaps` and `wild` are used.
    pub counts: Summary,
    /// The number of [`Input::Tick`]s since the last row.
    pub quiet_ticks: u32,
}

impl StreamEstimator {
    /// A stream that has had no rows.
    pub(crate) fn new(setup: &Setup, rules: OrderingRules) -> Self {
        Self {
            sequencer: Sequencer::new(rules),
            estimator: Estimator::new(setup),
            counts: Summary::default(),
            quiet_ticks: 0,
        }
    }

    /// Takes over the working memory of the stream that was estimated just before this one, if there is one.
    pub(crate) fn take_workspace_from(&mut self, previous: Option<&mut Self>) {
        if let Some(previous) = previous {
            self.estimator.swap_workspace(&mut previous.estimator);
        }
    }

    /// Takes an input that [`Engine::route`] has assigned to this stream.
    #[inline]
    pub(crate) fn take(&mut self, input: Input, sink: &mut impl FnMut(Output<'_>)) {
        match input {
            Input::Row(row) => self.push(row, sink),
            Input::Event(event) => self.note(*event),
            Input::Notice(_) | Input::Tick => {}
        }
    }

    /// Takes one row, and estimates any epochs that it closes.
    #[inline]
    pub(crate) fn push(&mut self, row: Row, sink: &mut impl FnMut(Output<'_>)) {
        if self.with_sequencer(sink, |sequencer, sink| sequencer.push(row, sink)) {
            self.quiet_ticks = 0;
        }
    }

    /// Keeps an event from the stream's source for the next record. The caller has already reported it.
    pub(crate) fn note(&mut self, event: Event) {
        self.sequencer.report(event, &mut |_| {});
    }

    /// Counts one tick of the clock. Returns true for the tick with which the stream becomes silent, and again
    /// for the tick with which the silence becomes long, if rows are still waiting then.
    pub(crate) fn tick(&mut self) -> bool {
        self.quiet_ticks = self.quiet_ticks.saturating_add(1);
        self.quiet_ticks == Engine::SILENT_TICKS + 1
            || (self.quiet_ticks == LONG_SILENCE_TICKS + 1 && self.sequencer.is_waiting())
    }

    /// Estimates the open epochs because the stream has fallen silent.
    pub(crate) fn pause(&mut self, sink: &mut impl FnMut(Output<'_>)) {
        self.with_sequencer(sink, Sequencer::pause);
    }

    /// Estimates the open epochs because the input has ended.
    pub(crate) fn finish(&mut self, sink: &mut impl FnMut(Output<'_>)) {
        self.with_sequencer(sink, Sequencer::finish);
    }

    /// The estimator's summary, with the counts of rows that the sequencer kept from it.
    pub(crate) fn summary(&self) -> Summary {
        let Summary { diagnoses, learnt_noise, .. } = self.estimator.summary();
        Summary { diagnoses, learnt_noise, ..self.counts() }
    }

    /// The [summary](Self::summary) without its diagnoses, which are slow to compute.
    pub(crate) fn counts(&self) -> Summary {
        let estimated = self.estimator.counts();
        let Summary { late, repeated, gaps, wild, .. } = self.counts;
        Summary { late, repeated, gaps: gaps + estimated.gaps, wild, ..estimated }
    }

    /// Runs `action` on the sequencer, estimates each epoch that it closes, and counts what it reports.
    fn with_sequencer<T>(
        &mut self,
        sink: &mut impl FnMut(Output<'_>),
        action: impl FnOnce(&mut Sequencer, &mut SequencerSink<'_>) -> T,
    ) -> T {
        action(&mut self.sequencer, &mut |ordered| match ordered {
            SequencerOutput::Epoch { time, dt, rows, events } => {
                let already_reported = events.len();
                let record = self.estimator.advance(rows, time, dt, events);
                for event in &record.events()[already_reported..] {
                    sink(Output::Event(event));
                }
                sink(Output::Record(record));
            }
            SequencerOutput::Event(event) => {
                match event.kind {
                    EventKind::Late => self.counts.late += 1,
                    EventKind::Gap => self.counts.gaps += 1,
                    _ => self.counts.wild += 1,
                }
                sink(Output::Event(event));
            }
            SequencerOutput::MoreBackfill => self.counts.late += 1,
            SequencerOutput::Duplicate => self.counts.repeated += 1,
        })
    }
}
