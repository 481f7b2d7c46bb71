//! The list of events: of each kind the first, and of outliers the largest.

use indexmap::IndexMap;
use maud::{Markup, html};

use super::track::ALARMS;
use crate::base::number_text::with_decimals;
use crate::record::{Event, EventKind};
use crate::render::table::TextTable;
use crate::report::page::{clipped, table};

pub(super) const MAX_OF_A_KIND: usize = 200;

#[derive(Default)]
pub(super) struct Events {
    /// How many came, and those that are kept, each with its number among all.
    kinds: IndexMap<EventKind, (u64, Kept<(u64, Event)>)>,
    count: u64,
}

pub(super) fn name(kind: EventKind) -> String {
    serde_json::to_value(kind).ok().and_then(|name| name.as_str().map(String::from)).unwrap_or_default()
}

/// Something of each of the largest outliers, or of the first of other events.
pub(super) struct Kept<T>(Vec<(f64, T)>);

impl<T> Kept<T> {
    pub(super) fn add(&mut self, event: &Event, item: impl FnOnce() -> T) {
        let test = event.statistic.zip(event.critical).filter(|_| event.kind == EventKind::Outlier);
        let strain = test.map_or(0.0, |(statistic, critical)| statistic / critical);
        let place = self.0.partition_point(|other| other.0 >= strain);
        if place < MAX_OF_A_KIND {
            self.0.insert(place, (strain, item()));
            self.0.truncate(MAX_OF_A_KIND);
        }
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = &T> {
        self.0.iter().map(|pair| &pair.1)
    }
}

impl<T> Default for Kept<T> {
    fn default() -> Self {
        Self(Vec::new())
    }
}

impl Events {
    pub(super) fn add(&mut self, event: &Event) {
        let (count, kept) = self.kinds.entry(event.kind).or_default();
        (self.count, *count) = (self.count + 1, *count + 1);
        kept.add(event, || (self.count, event.clone()));
    }

    /// The rows and values that could not be used.
    pub(super) fn lost(&self) -> u64 {
        [EventKind::BadInput, EventKind::Late]
            .iter()
            .filter_map(|kind| self.kinds.get(kind))
            .map(|it| it.0)
            .sum()
    }

    /// The alarms, and all else, which would bury them.
    pub(super) fn draw(&self) -> [Markup; 2] {
        let has_alarms = ALARMS.iter().any(|kind| self.kinds.contains_key(kind));
        [
            self.list("Slips, resets and alarms", true),
            self.list(if has_alarms { "Other events" } else { "Events" }, false),
        ]
    }

    fn list(&self, title: &str, of_alarms: bool) -> Markup {
        let kinds = || self.kinds.iter().filter(|kind| ALARMS.contains(kind.0) == of_alarms);
        let mut all = Vec::from_iter(kinds().flat_map(|(_, (_, kept))| kept.iter()));
        all.sort_unstable_by_key(|pair| pair.0);
        let mut grid =
            TextTable::new(title, ["kind", "stream", "time", "statistic", "critical", "what happened"]);
        for (_, event) in all {
            let place = event
                .source
                .as_ref()
                .zip(event.line)
                .map(|(source, line)| format!("{}:{line}: ", clipped(source, 60)));
            grid.row([
                name(event.kind),
                clipped(event.stream.as_deref().unwrap_or_default(), 40),
                event.time.map(|time| time.to_string()).unwrap_or_default(),
                with_decimals(event.statistic, 1),
                with_decimals(event.critical, 1),
                place.unwrap_or_default() + &event.message,
            ]);
        }
        html! {
            (table(&grid))
            @for (&kind, (count, _)) in kinds().filter(|kind| kind.1.0 > MAX_OF_A_KIND as u64) {
                @let which = if kind == EventKind::Outlier { "largest" } else { "first" };
                p { "Of " (count) " " (name(kind)) " events, the " (MAX_OF_A_KIND) " " (which) " are listed." }
            }
        }
    }
}
