//! Implements `replay --fail-on`, which turns events of chosen kinds into an exit status for scripts.

use std::process::ExitCode;

use serde::Deserialize;
use serde::de::value::{Error as ValueError, StrDeserializer};

use super::output::ResultSink;
use crate::base::number_text::counted;
use crate::{Error, Event, EventKind, Record};

/// The exit status of a run that has raised an event of a chosen kind.
const EVENT_EXIT_STATUS: u8 = 3;

/// Parses a kind of event as the JSON output spells it. The error lists all kinds.
pub fn parse_event_kind(text: &str) -> Result<EventKind, String> {
    EventKind::deserialize(StrDeserializer::<ValueError>::new(text.trim()))
        .map_err(|error| error.to_string().replacen("unknown variant", "there is no kind of event", 1))
}

/// A sink that passes all results on to another sink, and counts the raised events of some kinds.
pub struct FailOnSink<S> {
    sink: S,
    kinds: Vec<EventKind>,
    count: u64,
    /// The first event that was counted.
    first: Option<Event>,
}

impl<S> FailOnSink<S> {
    pub fn new(sink: S, kinds: Vec<EventKind>) -> Self {
        Self { sink, kinds, count: 0, first: None }
    }

    /// Returns the exit status of a run that has ended without an error, and logs the reason for a failure.
    pub fn exit_status(&self) -> ExitCode {
        let Some(first) = &self.first else { return ExitCode::SUCCESS };
        tracing::warn!(
            "the exit status is {EVENT_EXIT_STATUS}, because --fail-on matched {}; the first was {first}",
            counted(self.count, "event")
        );
        ExitCode::from(EVENT_EXIT_STATUS)
    }
}

impl<S: ResultSink> ResultSink for FailOnSink<S> {
    fn record(&mut self, record: &Record) -> Result<(), Error> {
        self.sink.record(record)
    }

    fn event(&mut self, event: &Event) -> Result<(), Error> {
        let clears_alarm = event.raised == Some(false);
        if self.kinds.contains(&event.kind) && !clears_alarm {
            self.count += 1;
            self.first.get_or_insert_with(|| event.clone());
        }
        self.sink.event(event)
    }

    fn flush(&mut self) -> Result<(), Error> {
        self.sink.flush()
    }

    fn finish(&mut self) -> Result<(), Error> {
        self.sink.finish()
    }

    fn abandon(&mut self, keeps_events: bool) -> Result<(), Error> {
        self.sink.abandon(keeps_events)
    }
}
