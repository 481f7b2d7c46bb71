//! Collects the records and events of a recursive run in bounded memory, and renders them as an HTML report.
//!
//! For each stream, `timeline` downsamples the tests and states, `track` simplifies the positions, and
//! `residuals` accumulates statistics. `events` keeps a sample of all events, and `charts` draws the
//! timeline.

#[cfg(feature = "cli")]
mod accuracy;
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

use super::page::{self, PageHeading, table, truncate_text};
use crate::base::number_text::{counted, three_digits};
use crate::model::ColumnRole;
use crate::record::Summary;
use crate::record::{Event, Record};
use crate::render::table::TextTable;
use crate::setup::Setup;
use events::EventList;
use residuals::ResidualStatistics;
use timeline::{BAND_SDS, BucketedTimeline};
use track::{ALARM_KINDS, SimplifiedTrack};

/// The number of streams whose records are collected. Later streams appear only in the table of streams.
const MAX_COLLECTED_STREAMS: usize = 100;
/// The number of streams that get charts. Streams with alarms come first.
const MAX_DRAWN_STREAMS: usize = 6;
/// The number of rows in the table of streams.
const MAX_LISTED_STREAMS: usize = 1000;
/// The number of estimated quantities whose history is collected, in all streams together.
const MAX_SERIES: usize = 1024;
/// The number of estimated quantities that get a chart, in all streams together.
const MAX_STATE_CHARTS: usize = 48;
/// The verdict is "doubtful" if the number of bad or late inputs exceeds this fraction of the number of
/// epochs. The value, between 0 and 1, is a judgement and is not derived from a test.
const MAX_UNUSABLE_FRACTION: f64 = 0.05;

/// Collects the records and events of a run, and renders them as a self-contained HTML page.
///
/// Memory is bounded and the page stays under 5 MB, however long the run is. Long series are downsampled
/// to their extremes, so every spike remains visible.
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
    streams: IndexMap<Option<Arc<str>>, StreamCharts>,
    events: EventList,
    /// The number of further series that may be started, out of [`MAX_SERIES`].
    series_budget: usize,
    /// The section on the error against a reference trajectory. It is empty if there is none.
    accuracy: Markup,
}

/// The data collected for the charts of one stream.
struct StreamCharts {
    timeline: BucketedTimeline,
    track: SimplifiedTrack,
    residuals: ResidualStatistics,
    /// The first few ids that alarms have named. If not all states can be drawn, these are preferred.
    alarmed_ids: HashSet<Arc<str>>,
    /// The largest number of estimates and biases in any one record.
    max_quantities: usize,
}

impl ReplayPage {
    /// Creates an empty page for the records of the model `setup`.
    pub fn new(setup: &Setup) -> Self {
        Self {
            setup: setup.clone(),
            streams: IndexMap::new(),
            events: EventList::default(),
            series_budget: MAX_SERIES,
            accuracy: Markup::default(),
        }
    }

    /// Adds an epoch, and marks its events on the time axis.
    pub fn record(&mut self, record: &Record) {
        if self.streams.len() < MAX_COLLECTED_STREAMS && !self.streams.contains_key(&record.stream) {
            let stream = StreamCharts {
                timeline: BucketedTimeline::default(),
                track: SimplifiedTrack::default(),
                residuals: ResidualStatistics::new(),
                alarmed_ids: HashSet::new(),
                max_quantities: 0,
            };
            self.streams.insert(record.stream.clone(), stream);
        }
        let Some(stream) = self.streams.get_mut(&record.stream) else { return };
        stream.timeline.begin_epoch(
            record.time(),
            record.overall_test(),
            record.events().iter().map(|event| event.kind),
        );
        let position = stream.track.add(record);
        for (index, estimate) in record.estimates().iter().chain(record.biases()).enumerate() {
            // Latitude and longitude are the first two estimates, and their standard deviations have other
            // names (north and east). They are drawn under those names, in metres from the start.
            let is_angular = index < 2 && estimate.name != estimate.sd_name;
            let (name, value) = if is_angular {
                (&estimate.sd_name, position.map(|[east, north]| [north, east][index]))
            } else {
                (&estimate.name, estimate.value)
            };
            let name = if index < record.estimates().len() { name } else { &bias_name(name) };
            let (value, sd) = (value.unwrap_or(f64::NAN), estimate.sd.unwrap_or(f64::NAN));
            stream.timeline.add_value(name, index, value, sd, &mut self.series_budget);
        }
        stream.max_quantities = stream.max_quantities.max(record.estimates().len() + record.biases().len());
        let is_measured = |column: usize| {
            self.setup.columns().get(column).is_none_or(|column| {
                !matches!(column.role, ColumnRole::PseudoObservation | ColumnRole::Constraint)
            })
        };
        for observation in record.observations() {
            stream.residuals.add(observation, is_measured(observation.cell.1));
        }
        let alarms = record.events().iter().filter(|event| ALARM_KINDS.contains(&event.kind));
        stream.alarmed_ids.extend(
            alarms.filter_map(|event| event.id.clone()).take(MAX_STATE_CHARTS - stream.alarmed_ids.len()),
        );
    }

    /// Adds an event to the page's list. Pass every event, including those that are also part of a record,
    /// just as an [`Engine`](crate::Engine) emits them.
    pub fn event(&mut self, event: &Event) {
        self.events.add(event);
    }

    /// Adds the comparison with a reference trajectory.
    #[cfg(feature = "cli")]
    pub(crate) fn set_accuracy(&mut self, accuracy: &crate::analysis::accuracy::Accuracy) {
        self.accuracy = accuracy::draw_accuracy(accuracy);
    }

    /// Renders the page. `summaries` has the name and the summary of each stream, as returned by
    /// [`Engine::summaries`](crate::Engine::summaries).
    pub fn finish<'a>(
        &self,
        title: &str,
        summaries: impl IntoIterator<Item = (Option<&'a str>, Summary)>,
    ) -> String {
        let summaries = Vec::from_iter(summaries);
        let (passed, mut verdict) = verdict(&summaries, self.events.unusable_inputs());
        let mut drawn = Vec::from_iter(&self.streams);
        drawn.sort_by_key(|(_, stream)| stream.timeline.event_times(&ALARM_KINDS).next().is_none());
        drawn.truncate(MAX_DRAWN_STREAMS);
        match &summaries[..] {
            [(_, only)] => verdict += &only.to_string(),
            all => {
                verdict += &format!("{}, of which {} are drawn", counted(all.len(), "stream"), drawn.len())
            }
        }
        let (is_single_stream, charts_per_stream) =
            (summaries.len() <= 1, MAX_STATE_CHARTS / drawn.len().max(1));
        let [alarms, other_events] = self.events.draw();
        let body = html! {
            (self.accuracy)
            @if !is_single_stream { (table(&stream_table(&summaries))) (alarms) }
            @for (name, stream) in drawn {
                @if !is_single_stream {
                    h2.stream { "Stream " (truncate_text(name.as_deref().unwrap_or("default"), 80)) }
                    @let summary = summaries.iter().find(|pair| pair.0 == name.as_deref());
                    (page::list(summary.map(|pair| pair.1.to_string()).unwrap_or_default().lines()))
                }
                (stream.timeline.draw_tests())
                (self.overview(stream))
                @if is_single_stream { (alarms) }
                (self.states(stream, charts_per_stream))
                (table(&stream.residuals.table()))
            }
            (other_events)
        };
        page::render(PageHeading { command: "replay", title, passed, verdict: &verdict }, body)
    }

    /// Returns the unit of the series `name`, for an axis title.
    fn unit(&self, name: &str) -> String {
        truncate_text(
            self.setup.unit(name.strip_prefix(BIAS_PREFIX).unwrap_or(name)).unwrap_or("the model's unit"),
            20,
        )
    }

    /// Draws the track, if the stream has one, beside the histogram and the autocorrelation of the residuals.
    fn overview(&self, StreamCharts { track, residuals, .. }: &StreamCharts) -> Markup {
        let of_residuals = html! { (residuals.histogram()) (residuals.autocorrelation()) };
        html! { div.pair {
            @if track.is_empty() { (of_residuals) } @else {
                (track.draw(track.axes.map(|axis| self.unit(axis)).each_ref().map(String::as_str)))
                div { (of_residuals) }
            }
        } }
    }

    /// Draws a chart for each estimated quantity, up to `limit` charts.
    fn states(
        &self,
        StreamCharts { timeline, alarmed_ids, max_quantities, .. }: &StreamCharts,
        limit: usize,
    ) -> Markup {
        let mut shown = Vec::from_iter(timeline.series.iter().filter(|(_, cells)| !cells.is_empty()));
        let left_out =
            shown.len().saturating_sub(limit) + max_quantities.saturating_sub(timeline.series.len());
        if shown.len() > limit {
            let is_of_alarmed_point =
                |name: &str| name.rsplit_once('.').is_some_and(|(point, _)| alarmed_ids.contains(point));
            shown.sort_by_key(|(name, _)| !(alarmed_ids.contains(*name) || is_of_alarmed_point(name)));
        }
        let undetermined = Vec::from_iter(
            timeline.series.iter().filter(|(_, cells)| cells.is_empty()).map(|(name, _)| &**name),
        );
        html! {
            h2 { "States" }
            p {
                "Each lies in a band of ±" (BAND_SDS) " sd. "
                @if left_out > 0 { (left_out) " more are not drawn. " }
                @if !undetermined.is_empty() {
                    "Never determined: " (truncate_text(&undetermined.join(", "), 300)) "."
                }
            }
            div.pair { @for (name, cells) in shown.into_iter().take(limit) {
                (timeline.draw_state(name, &self.unit(name), cells))
            } }
        }
    }
}

/// The prefix of the series of a sensor's bias, which could otherwise have the same name as a state.
const BIAS_PREFIX: &str = "sensor: ";

fn bias_name(name: &str) -> Arc<str> {
    [BIAS_PREFIX, name].concat().into()
}

/// Decides whether the run passed (`None` if nothing could be tested), and returns that with the headline.
/// `unusable` counts the bad and late inputs.
fn verdict(summaries: &[(Option<&str>, Summary)], unusable: u64) -> (Option<bool>, String) {
    let sum =
        |counter: fn(&Summary) -> u64| summaries.iter().map(|(_, summary)| counter(summary)).sum::<u64>();
    let alarms = [
        (sum(|summary| summary.slips), "slip"),
        (sum(|summary| summary.resets), "reset"),
        (sum(|summary| summary.limits), "limit alarm"),
        (sum(|summary| summary.drifts), "drift alarm"),
    ];
    let alarms = Vec::from_iter(
        alarms.into_iter().filter(|&(count, _)| count > 0).map(|(count, noun)| counted(count, noun)),
    )
    .join(", ");
    let is_much_unusable = unusable as f64 > MAX_UNUSABLE_FRACTION * sum(|summary| summary.epochs) as f64;
    let misfit = is_much_unusable
        .then_some("much of the input could not be used")
        .or_else(|| summaries.iter().find_map(|(_, summary)| summary.misfit()));
    let outliers = format!(
        "{} in {}",
        counted(sum(|summary| summary.outliers), "outlier"),
        counted(sum(|summary| summary.observations), "value")
    );
    let (passed, mut text) = match (alarms.is_empty(), misfit) {
        (false, Some(misfit)) => (Some(false), format!("ALARM: {alarms}, and {outliers}; {misfit}.\n")),
        (false, None) => (Some(false), format!("ALARM: {alarms}, and {outliers}.\n")),
        (true, Some(misfit)) => (Some(false), format!("DOUBTFUL: {misfit}.\n")),
        _ if sum(|summary| summary.redundancy + summary.outliers) == 0 => {
            (None, "UNCHECKED: there is no redundancy, so no fault could show.\n".into())
        }
        _ => (Some(true), format!("PASSED: no slip, reset or alarm; {outliers}.\n")),
    };
    if unusable > 0 {
        text += &format!("rows or values that were bad or late: {unusable}\n");
    }
    (passed, text)
}

/// Builds the table with one row per stream. Streams with alarms come first.
fn stream_table(summaries: &[(Option<&str>, Summary)]) -> TextTable {
    let header =
        ["stream", "epochs", "values", "rejected", "slips", "resets", "alarms", "variance factor", ""];
    let title = if summaries.len() > MAX_LISTED_STREAMS {
        format!("{MAX_LISTED_STREAMS} of the streams")
    } else {
        "Streams".into()
    };
    let (mut text_table, mut all) = (TextTable::new(title, header), Vec::from_iter(summaries));
    all.sort_by_key(|(_, summary)| summary.slips + summary.resets + summary.limits + summary.drifts == 0);
    for (name, summary) in all.into_iter().take(MAX_LISTED_STREAMS) {
        let counts = [
            summary.epochs,
            summary.observations,
            summary.rejected,
            summary.slips,
            summary.resets,
            summary.limits + summary.drifts,
        ]
        .map(|count| count.to_string());
        let fit = [three_digits(summary.variance_factor()), summary.misfit().unwrap_or_default().into()];
        text_table.row([truncate_text(name.unwrap_or("default"), 60)].into_iter().chain(counts).chain(fit));
    }
    text_table
}

impl fmt::Debug for ReplayPage {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.debug_struct("ReplayPage").finish_non_exhaustive()
    }
}
