//! The page of a replay, gathered in bounded memory.

mod charts;
mod events;
mod residuals;
mod timeline;
mod track;

use std::collections::HashSet;
use std::fmt;
use std::sync::Arc;

use indexmap::IndexMap;
use maud::{Markup, html};

use super::page::{self, Heading, clipped, table};
use crate::base::number_text::{counted, three_digits};
use crate::estimator::Summary;
use crate::model::ColumnRole;
use crate::record::{Event, Record};
use crate::render::table::TextTable;
use crate::setup::Setup;
use events::Events;
use residuals::Residuals;
use timeline::{BAND, Timeline};
use track::{ALARMS, Track};

/// The streams that are followed, those of them that are drawn, and those that are listed.
const MAX_STREAMS: usize = 100;
const MAX_DRAWN: usize = 6;
const MAX_LISTED: usize = 1000;
/// The quantities that are followed, and those that are drawn, in all streams together.
const MAX_SERIES: usize = 1024;
const MAX_PANELS: usize = 48;
/// A run is doubtful if more rows and values are lost than this share of its epochs.
const MAX_LOST: f64 = 0.05;

/// Gathers the records and events of a run for an HTML page that needs no other file. However long
/// the run, its memory is bounded, the page stays under 5 MB, and every spike shows.
///
/// ```
/// use seqadj::{Estimator, ReplayPage, Setup, Time};
///
/// let setup = Setup::from_file("examples/data/cart.toml")?;
/// let (mut estimator, mut page) = (Estimator::new(&setup), ReplayPage::new(&setup));
/// for second in [0.0, 1.0, 2.0] {
///     let row = setup.row(Time::from_seconds(second), [("laser", 0.5 * second), ("wheel", 0.5)])?;
///     let record = estimator.update(&[row])?;
///     record.events().iter().for_each(|event| page.event(event));
///     page.record(record);
/// }
/// let html = page.finish("A cart", [(None, estimator.summary())]);
/// assert!(html.contains("x_rate (m/s)"));
/// # Ok::<(), seqadj::Error>(())
/// ```
pub struct ReplayPage {
    setup: Setup,
    streams: IndexMap<Option<Arc<str>>, Stream>,
    events: Events,
    /// For further series.
    room: usize,
}

struct Stream {
    timeline: Timeline,
    track: Track,
    residuals: Residuals,
    /// The first few of the ids that alarms have named. Their states are the last to be left out.
    alarmed: HashSet<Arc<str>>,
    /// The most that a record had.
    quantities: usize,
}

impl ReplayPage {
    /// For the records of this model.
    pub fn new(setup: &Setup) -> Self {
        Self { setup: setup.clone(), streams: IndexMap::new(), events: Events::default(), room: MAX_SERIES }
    }

    /// Adds an epoch, and marks its events on the time axis.
    pub fn record(&mut self, record: &Record) {
        if self.streams.len() < MAX_STREAMS && !self.streams.contains_key(&record.stream) {
            let (timeline, track, alarmed, quantities) = Default::default();
            let stream = Stream { timeline, track, residuals: Residuals::new(), alarmed, quantities };
            self.streams.insert(record.stream.clone(), stream);
        }
        let Some(stream) = self.streams.get_mut(&record.stream) else { return };
        stream.timeline.open(
            record.time(),
            record.overall_test(),
            record.events().iter().map(|event| event.kind),
        );
        let place = stream.track.add(record);
        for (k, it) in record.estimates().iter().chain(record.biases()).enumerate() {
            // A latitude and a longitude come first, and are drawn in metres, like their sds.
            let is_angular = k < 2 && it.name != it.sd_name;
            let (name, value) = if is_angular {
                (&it.sd_name, place.map(|place| place[1 - k]))
            } else {
                (&it.name, it.value)
            };
            let name = if k < record.estimates().len() { name } else { &bias_name(name) };
            stream.timeline.add((name, k), [value, it.sd].map(|it| it.unwrap_or(f64::NAN)), &mut self.room);
        }
        stream.quantities = stream.quantities.max(record.estimates().len() + record.biases().len());
        let is_real = |column: usize| {
            self.setup
                .columns()
                .get(column)
                .is_none_or(|it| !matches!(it.role, ColumnRole::Assumed | ColumnRole::Constraint))
        };
        record.observations().iter().for_each(|it| stream.residuals.add(it, is_real(it.cell.1)));
        let alarms = record.events().iter().filter(|event| ALARMS.contains(&event.kind));
        stream
            .alarmed
            .extend(alarms.filter_map(|event| event.id.clone()).take(MAX_PANELS - stream.alarmed.len()));
    }

    /// Adds an event to the list. Give it every one, those in records too, as an [`Engine`](crate::Engine) hands them out.
    pub fn event(&mut self, event: &Event) {
        self.events.add(event);
    }

    /// The page, with the summary of each stream, as from [`Engine::summaries`](crate::Engine::summaries).
    pub fn finish<'a>(
        &self,
        title: &str,
        summaries: impl IntoIterator<Item = (Option<&'a str>, Summary)>,
    ) -> String {
        let summaries = Vec::from_iter(summaries);
        let (passed, mut verdict) = verdict(&summaries, self.events.lost());
        let mut drawn = Vec::from_iter(&self.streams);
        drawn.sort_by_key(|(_, stream)| stream.timeline.times_of(&ALARMS).next().is_none());
        drawn.truncate(MAX_DRAWN);
        match &summaries[..] {
            [(_, only)] => verdict += &only.to_string(),
            all => {
                verdict += &format!("{}, of which {} are drawn", counted(all.len(), "stream"), drawn.len())
            }
        }
        let (is_alone, panels) = (summaries.len() <= 1, MAX_PANELS / drawn.len().max(1));
        let [alarms, other_events] = self.events.draw();
        let body = html! {
            @if !is_alone { (table(&stream_table(&summaries))) (alarms) }
            @for (name, stream) in drawn {
                @if !is_alone {
                    h2.stream { "Stream " (clipped(name.as_deref().unwrap_or("default"), 80)) }
                    @let summary = summaries.iter().find(|pair| pair.0 == name.as_deref());
                    (page::list(summary.map(|pair| pair.1.to_string()).unwrap_or_default().lines()))
                }
                (stream.timeline.tests())
                (self.overview(stream))
                @if is_alone { (alarms) }
                (self.states(stream, panels))
                (table(&stream.residuals.table()))
            }
            (other_events)
        };
        page::write(Heading { command: "replay", title, passed, verdict: &verdict }, body)
    }

    fn unit(&self, name: &str) -> String {
        clipped(
            self.setup.kind.units.of(name.strip_prefix(BIAS).unwrap_or(name)).unwrap_or("the model's unit"),
            20,
        )
    }

    fn overview(&self, Stream { track, residuals, .. }: &Stream) -> Markup {
        let of_residuals = html! { (residuals.histogram()) (residuals.autocorrelation()) };
        html! { div.pair {
            @if track.is_empty() { (of_residuals) } @else {
                (track.draw(track.axes.map(|axis| self.unit(axis)).each_ref().map(String::as_str)))
                div { (of_residuals) }
            }
        } }
    }

    fn states(&self, Stream { timeline, alarmed, quantities, .. }: &Stream, most: usize) -> Markup {
        let mut shown = Vec::from_iter(timeline.series.iter().filter(|series| !series.1.is_empty()));
        let left_out = shown.len().saturating_sub(most) + quantities.saturating_sub(timeline.series.len());
        if shown.len() > most {
            let owner = |name: &str| name.rsplit_once('.').is_some_and(|(point, _)| alarmed.contains(point));
            shown.sort_by_key(|(name, _)| !(alarmed.contains(*name) || owner(name)));
        }
        let open = Vec::from_iter(timeline.series.iter().filter(|it| it.1.is_empty()).map(|it| &**it.0));
        html! {
            h2 { "States" }
            p {
                "Each lies in a band of ±" (BAND) " sd. "
                @if left_out > 0 { (left_out) " more are not drawn. " }
                @if !open.is_empty() { "Never determined: " (clipped(&open.join(", "), 300)) "." }
            }
            div.pair { @for (name, cells) in shown.into_iter().take(most) { (timeline.state((name, &self.unit(name)), cells)) } }
        }
    }
}

/// A sensor's bias may have the name of a state.
const BIAS: &str = "sensor: ";

fn bias_name(name: &str) -> Arc<str> {
    [BIAS, name].concat().into()
}

/// Whether all is well, and a line that says so.
fn verdict(summaries: &[(Option<&str>, Summary)], lost: u64) -> (Option<bool>, String) {
    let sum = |of: fn(&Summary) -> u64| summaries.iter().map(|pair| of(&pair.1)).sum::<u64>();
    let alarms = [
        (sum(|it| it.slips), "slip"),
        (sum(|it| it.resets), "reset"),
        (sum(|it| it.limits), "limit alarm"),
        (sum(|it| it.drifts), "drift alarm"),
    ];
    let alarms =
        Vec::from_iter(alarms.into_iter().filter(|it| it.0 > 0).map(|it| counted(it.0, it.1))).join(", ");
    let has_lost_much = lost as f64 > MAX_LOST * sum(|it| it.epochs) as f64;
    let misfit = has_lost_much
        .then_some("much of the input could not be used")
        .or_else(|| summaries.iter().find_map(|pair| pair.1.misfit()));
    let outliers = format!(
        "{} in {}",
        counted(sum(|it| it.outliers), "outlier"),
        counted(sum(|it| it.observations), "value")
    );
    let (passed, mut text) = match (alarms.is_empty(), misfit) {
        (false, Some(misfit)) => (Some(false), format!("ALARM: {alarms}, and {outliers}; {misfit}.\n")),
        (false, None) => (Some(false), format!("ALARM: {alarms}, and {outliers}.\n")),
        (true, Some(misfit)) => (Some(false), format!("DOUBTFUL: {misfit}.\n")),
        _ if sum(|it| it.redundancy + it.outliers) == 0 => {
            (None, "UNCHECKED: there is no redundancy, so no fault could show.\n".into())
        }
        _ => (Some(true), format!("PASSED: no slip, reset or alarm; {outliers}.\n")),
    };
    if lost > 0 {
        text += &format!("rows or values that were bad or late: {lost}\n");
    }
    (passed, text)
}

/// Those with alarms first.
fn stream_table(summaries: &[(Option<&str>, Summary)]) -> TextTable {
    let header =
        ["stream", "epochs", "values", "rejected", "slips", "resets", "alarms", "variance factor", ""];
    let title =
        if summaries.len() > MAX_LISTED { format!("{MAX_LISTED} of the streams") } else { "Streams".into() };
    let (mut grid, mut all) = (TextTable::new(title, header), Vec::from_iter(summaries));
    all.sort_by_key(|(_, it)| it.slips + it.resets + it.limits + it.drifts == 0);
    for (name, it) in all.into_iter().take(MAX_LISTED) {
        let counts = [it.epochs, it.observations, it.rejected, it.slips, it.resets, it.limits + it.drifts]
            .map(|count| count.to_string());
        let fit = [three_digits(it.variance_factor()), it.misfit().unwrap_or_default().into()];
        grid.row([clipped(name.unwrap_or("default"), 60)].into_iter().chain(counts).chain(fit));
    }
    grid
}

impl fmt::Debug for ReplayPage {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.debug_struct("ReplayPage").finish_non_exhaustive()
    }
}
