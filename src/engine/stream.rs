//! One stream: its sequencer in front of its estimator.

use super::order::{Ordered, Rules, Sequencer, Sink};
use super::{Engine, Output};
use crate::estimator::{Estimator, Summary};
use crate::model::Row;
use crate::persist::codec::{Reader, Writer};
use crate::record::Input;
use crate::record::{Event, EventKind};
use crate::setup::Setup;

/// The observed values that one epoch may hold. Its tests need memory in their square.
const MAX_OBSERVATIONS: usize = 1024;

impl Rules {
    pub(crate) fn of(setup: &Setup) -> Self {
        let observed = setup.columns().iter().filter(|column| column.is_observed()).count();
        let has_rounds = setup.kind.survey.is_some();
        Self {
            depth: if setup.is_inertial() { 50 } else { 8 },
            memory: 32_768,
            most_rows: (MAX_OBSERVATIONS / if has_rounds { 1 } else { observed.max(1) }).max(1),
            // An IMU's intake tells which of the sensors has paused.
            reports_gaps: !setup.is_inertial(),
            has_rounds,
        }
    }

    pub(crate) fn with_depth(self, epochs: usize) -> Self {
        Self { depth: epochs.max(2), ..self }
    }
}

#[derive(Debug)]
pub(crate) struct Stream {
    pub sequencer: Sequencer,
    pub estimator: Estimator,
    /// What the sequencer has reported.
    pub counts: Summary,
    pub quiet_ticks: u32,
}

impl Stream {
    pub(crate) fn new(setup: &Setup, rules: Rules) -> Self {
        let (sequencer, estimator) = (Sequencer::new(rules), Estimator::new(setup));
        Self { sequencer, estimator, counts: Summary::default(), quiet_ticks: 0 }
    }

    /// For an input that has been routed here.
    #[inline]
    pub(crate) fn take(&mut self, input: Input, sink: &mut impl FnMut(Output<'_>)) {
        match input {
            Input::Row(row) => self.push(row, sink),
            Input::Event(event) => self.note(*event),
            Input::Notice(_) | Input::Tick => {}
        }
    }

    #[inline]
    pub(crate) fn push(&mut self, row: Row, sink: &mut impl FnMut(Output<'_>)) {
        self.quiet_ticks = 0;
        self.drive(sink, |sequencer, sink| sequencer.push(row, sink));
    }

    /// Keeps an event of the source for the next record.
    pub(crate) fn note(&mut self, event: Event) {
        self.sequencer.announce(event, &mut |_| {});
    }

    /// Returns whether this tick has made a silence.
    pub(crate) fn tick(&mut self) -> bool {
        self.quiet_ticks = self.quiet_ticks.saturating_add(1);
        self.quiet_ticks == Engine::SILENT_TICKS + 1
    }

    pub(crate) fn pause(&mut self, sink: &mut impl FnMut(Output<'_>)) {
        self.drive(sink, Sequencer::pause);
    }

    pub(crate) fn finish(&mut self, sink: &mut impl FnMut(Output<'_>)) {
        self.drive(sink, Sequencer::finish);
    }

    /// With the rows that never reached its estimator.
    pub(crate) fn summary(&self) -> Summary {
        Summary { diagnoses: self.estimator.summary().diagnoses, ..self.counts() }
    }

    /// The same without diagnoses.
    pub(crate) fn counts(&self) -> Summary {
        let (own, &Summary { late, repeated, gaps, wild, .. }) = (self.estimator.counts(), &self.counts);
        Summary { late, repeated, gaps: gaps + own.gaps, wild, ..own }
    }

    pub(crate) fn save(&self, out: &mut Writer) {
        let Self { sequencer, estimator, counts, quiet_ticks } = self;
        out.put(sequencer);
        out.put(counts);
        out.put(quiet_ticks);
        estimator.write(out);
    }

    pub(crate) fn load(setup: &Setup, from: &mut Reader<'_>) -> Option<Self> {
        let (sequencer, counts, quiet_ticks) = from.take()?;
        Some(Self { sequencer, counts, quiet_ticks, estimator: Estimator::read(setup, from)? })
    }

    fn drive(&mut self, sink: &mut impl FnMut(Output<'_>), act: impl FnOnce(&mut Sequencer, &mut Sink<'_>)) {
        act(&mut self.sequencer, &mut |ordered| match ordered {
            Ordered::Epoch { time, dt, rows, events } => {
                let announced = events.len();
                let record = self.estimator.advance(rows, time, dt, events);
                record.events()[announced..].iter().for_each(|event| sink(Output::Event(event)));
                sink(Output::Record(record));
            }
            Ordered::Event(event) => {
                *match event.kind {
                    EventKind::Late => &mut self.counts.late,
                    EventKind::Gap => &mut self.counts.gaps,
                    _ => &mut self.counts.wild,
                } += 1;
                sink(Output::Event(event));
            }
            Ordered::Repeat => self.counts.repeated += 1,
        });
    }
}
