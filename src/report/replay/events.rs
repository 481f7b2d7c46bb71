//! Keeps a bounded sample of a run's events, and renders it as tables.
//!
//! The sample has the largest outliers, and the earliest events of every other kind.

use indexmap::IndexMap;
use maud::{Markup, html};

use super::track::ALARM_KINDS;
use crate::base::number_text::with_decimals;
use crate::record::{Event, EventKind};
use crate::render::table::TextTable;
use crate::report::page::{table, truncate_text};

/// The number of events of one kind that are kept.
pub(super) const MAX_EVENTS_PER_KIND: usize = 200;

/// The events of all streams, for the report's tables.
#[derive(Default)]
pub(super) struct EventList {
    kinds: IndexMap<EventKind, EventsOfKind>,
    /// The number of events so far, of all kinds.
    count: u64,
}

/// The events of one kind.
#[derive(Default)]
struct EventsOfKind {
    /// The number of events, including those that are not kept.
    count: u64,
    /// The events that are kept, each with its sequence number among the events of all kinds.
    sample: EventSample<(u64, Event)>,
}

/// Returns the name that an event kind has in JSON.
pub(super) fn kind_name(kind: EventKind) -> String {
    serde_json::to_value(kind).ok().and_then(|name| name.as_str().map(String::from)).unwrap_or_default()
}

/// Up to [`MAX_EVENTS_PER_KIND`] items that belong to events, sorted by falling severity.
///
/// The severity of an outlier is its test statistic divided by the critical value. Other events have severity
/// zero, so the earliest of them are kept.
pub(super) struct EventSample<T>(Vec<(f64, T)>);

impl<T> EventSample<T> {
    /// Adds an item for `event` if the event is severe enough. `item` is called only in that case.
    pub(super) fn add(&mut self, event: &Event, item: impl FnOnce() -> T) {
        let test = event.statistic.zip(event.critical).filter(|_| event.kind == EventKind::Outlier);
        let severity = test.map_or(0.0, |(statistic, critical)| statistic / critical);
        let position = self.0.partition_point(|other| other.0 >= severity);
        if position < MAX_EVENTS_PER_KIND {
            self.0.insert(position, (severity, item()));
            self.0.truncate(MAX_EVENTS_PER_KIND);
        }
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = &T> {
        self.0.iter().map(|pair| &pair.1)
    }
}

impl<T> Default for EventSample<T> {
    fn default() -> Self {
        Self(Vec::new())
    }
}

impl EventList {
    pub(super) fn add(&mut self, event: &Event) {
        self.count += 1;
        let of_kind = self.kinds.entry(event.kind).or_default();
        of_kind.count += 1;
        of_kind.sample.add(event, || (self.count, event.clone()));
    }

    /// Counts the rows and values that were bad or late.
    pub(super) fn unusable_inputs(&self) -> u64 {
        [EventKind::BadInput, EventKind::Late]
            .iter()
            .filter_map(|kind| self.kinds.get(kind))
            .map(|events| events.count)
            .sum()
    }

    /// Renders two tables: the alarms, and the other events, among which the alarms would be hard to find.
    pub(super) fn draw(&self) -> [Markup; 2] {
        let has_alarms = ALARM_KINDS.iter().any(|kind| self.kinds.contains_key(kind));
        [
            self.list("Slips, resets and alarms", true),
            self.list(if has_alarms { "Other events" } else { "Events" }, false),
        ]
    }

    /// Renders the table of either the alarms or the other events, in their order of arrival.
    fn list(&self, title: &str, of_alarms: bool) -> Markup {
        let kinds = || self.kinds.iter().filter(|(kind, _)| ALARM_KINDS.contains(kind) == of_alarms);
        let mut all = Vec::from_iter(kinds().flat_map(|(_, events)| events.sample.iter()));
        all.sort_unstable_by_key(|(sequence, _)| *sequence);
        let mut text_table =
            TextTable::new(title, ["kind", "stream", "time", "statistic", "critical", "what happened"]);
        for (_, event) in all {
            let position = event
                .source
                .as_ref()
                .zip(event.line)
                .map(|(source, line)| format!("{}:{line}: ", truncate_text(source, 60)));
            text_table.row([
                kind_name(event.kind),
                truncate_text(event.stream.as_deref().unwrap_or_default(), 40),
                event.time.map(|time| time.to_string()).unwrap_or_default(),
                with_decimals(event.statistic, 1),
                with_decimals(event.critical, 1),
                position.unwrap_or_default() + &event.message,
            ]);
        }
        html! {
            (table(&text_table))
            @for (&kind, events) in kinds().filter(|(_, events)| events.count > MAX_EVENTS_PER_KIND as u64) {
                @let which = if kind == EventKind::Outlier { "largest" } else { "first" };
                p {
                    "Of " (events.count) " " (kind_name(kind)) " events, the "
                    (MAX_EVENTS_PER_KIND) " " (which) " are listed."
                }
            }
        }
    }
}
