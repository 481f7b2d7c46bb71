//! Draws a stream's downsampled timeline: the overall test with a lane for each kind of event, and each state
//! with its standard deviation.

use maud::{Markup, html};

use super::events;
use super::timeline::{BucketedTimeline, SeriesBucket, TimeBucket};
use super::track::ALARM_KINDS;
use crate::base::number_text::{counted, duration_text};
use crate::record::EventKind;
use crate::report::axis::{PlotAxis, ValueRange};
use crate::report::page::{legend_entry, truncate_text};
use crate::report::plot::{FULL_WIDTH_PX, HALF_WIDTH_PX, MarkerShape, Plot, SvgPath};

/// The number of failed tests above which smaller markers are used, so that they do not run together.
const MAX_LARGE_MARKERS: usize = 100;
/// The order of the event lanes, from the bottom up.
const EVENT_LANES: [EventKind; 10] = {
    use EventKind::*;
    [Silent, Late, BadInput, Gap, Aligned, Drift, Limit, Reset, Slip, Outlier]
};

impl BucketedTimeline {
    /// Creates a chart with this timeline's time axis, which has a tick about every 95 pixels.
    fn plot(&self, y: PlotAxis, width: f64, height: f64) -> Plot {
        let (span, count) = (self.span().padded(0.01), width / 95.0);
        let x = if self.is_calendar {
            PlotAxis::calendar(span, count)
        } else {
            PlotAxis::linear(span, "time (s)", count)
        };
        Plot { x, y, width, height }
    }

    /// Lists the middle time of each bucket that has an event of one of these `kinds`.
    pub(super) fn event_times(&self, kinds: &[EventKind]) -> impl Iterator<Item = f64> {
        self.buckets
            .iter()
            .filter(|bucket| kinds.iter().any(|&kind| bucket.has(kind)))
            .map(|bucket| bucket.times.middle())
    }

    /// Draws the overall test statistic against its critical value, with the event lanes below it.
    pub(super) fn draw_tests(&self) -> Markup {
        let tests = Vec::from_iter(
            self.buckets.iter().filter_map(|bucket| Some((bucket.times.middle(), bucket.test?))),
        );
        let span = ValueRange::covering(
            tests
                .iter()
                .flat_map(|(_, test)| [test.statistic.max(test.critical) * 1.3, test.critical / 30.0]),
        );
        let span = if span.is_empty() { ValueRange::covering([1.0, 10.0]) } else { span };
        let plot =
            self.plot(PlotAxis::log(span, "overall test statistic (χ², no unit)", 5.0), FULL_WIDTH_PX, 140.0);
        let points = |fails: bool| {
            tests
                .iter()
                .filter(move |(_, test)| (test.statistic > test.critical) == fails)
                .map(|&(x, test)| [x, test.statistic])
        };
        // In a long run, the worst epoch of most buckets fails by chance alone.
        let failure = if points(true).count() > MAX_LARGE_MARKERS {
            MarkerShape::SmallTriangle
        } else {
            MarkerShape::Triangle
        };
        let content = html! {
            (plot.vertical_lines(self.event_times(&ALARM_KINDS)).draw("alarm"))
            (plot.symbols(MarkerShape::Dot, points(false)).draw("dots"))
            (plot.symbols(failure, points(true)).draw("beyond"))
            (plot.line(tests.iter().map(|&(x, test)| [x, test.critical])).draw("limit"))
        };
        let kinds = Vec::from_iter(
            EVENT_LANES
                .into_iter()
                .filter(|&kind| self.event_times(&[kind]).next().is_some())
                .zip((0..).map(f64::from)),
        );
        let (count, names) =
            (kinds.len() as f64, kinds.iter().map(|&(kind, y)| (y, events::kind_name(kind))));
        let lanes = self.plot(
            PlotAxis::with_ticks(ValueRange::covering([-0.6, count - 0.4]), "events", names.collect()),
            FULL_WIDTH_PX,
            14.0 * count + 3.0,
        );
        let marks = html! { @for &(kind, y) in &kinds {
            @let ticks = lanes.symbols(MarkerShape::Tick, self.event_times(&[kind]).map(|x| [x, y]));
            (ticks.draw(&format!("mark {}", events::kind_name(kind))))
        } };
        html! { figure {
            (plot.draw(kinds.is_empty(), content))
            @if !kinds.is_empty() { (lanes.draw(true, marks)) }
            figcaption {
                (MarkerShape::Dot.legend_entry("dots", "passes"))
                @let failures = format!("fails: {} of {}", self.failed, counted(self.tested, "epoch"));
                (failure.legend_entry("beyond", &failures))
                (legend_entry("limit", "critical value")) (legend_entry("alarm", "slip, reset or alarm"))
                @if self.bucket_seconds > 0.0 {
                    "Each point is the worst of " (duration_text(self.bucket_seconds)) ". "
                }
                @if self.clock_offset != 0.0 { "Where the clock jumped back, the axis goes on." }
            }
        } }
    }

    /// Splits a series into the segments that are drawn as unbroken lines, each bucket with its time. A
    /// segment ends where values are missing, or at a gap of ten times the mean spacing of the buckets.
    fn segments<'a>(&'a self, cells: &'a [SeriesBucket]) -> Vec<Vec<(f64, &'a SeriesBucket)>> {
        let mean_spacing = self.span().length() / self.buckets.len() as f64;
        let all = Vec::from_iter(self.buckets.iter().zip(cells));
        let is_joined = |(bucket, cell): &(&TimeBucket, &SeriesBucket),
                         (next_bucket, next_cell): &(&TimeBucket, &SeriesBucket)| {
            cell.values.is_empty() == next_cell.values.is_empty()
                && next_bucket.times.low - bucket.times.high < 10.0 * mean_spacing
        };
        let segments = all.chunk_by(is_joined).filter(|segment| !segment[0].1.values.is_empty());
        segments
            .map(|segment| segment.iter().map(|&(bucket, cell)| (bucket.times.middle(), cell)).collect())
            .collect()
    }

    /// Draws one estimated quantity inside its uncertainty band, with a chart of its standard deviation
    /// below.
    pub(super) fn draw_state(&self, name: &str, unit: &str, cells: &[SeriesBucket]) -> Markup {
        let segments = self.segments(cells);
        let all = || segments.iter().flatten().map(|pair| pair.1);
        // The margin is based on the upper quartile of the standard deviations. The much wider band at the
        // start of a run is clipped, because it would flatten the rest of the chart.
        let mut sds = Vec::from_iter(all().map(|cell| cell.sd));
        sds.sort_by(f64::total_cmp);
        let margin = 3.0 * sds.get(sds.len() * 3 / 4).unwrap_or(&0.0);
        let span = ValueRange::covering(
            all().flat_map(|cell| [cell.values.low - margin, cell.values.high + margin]),
        );
        let plot = self.plot(
            PlotAxis::linear(span.padded(0.04), &format!("{} ({unit})", truncate_text(name, 40)), 3.5),
            HALF_WIDTH_PX,
            100.0,
        );
        let sd_plot = PlotAxis::log(
            ValueRange::covering(sds.into_iter().filter(|&sd| sd > 0.0)),
            &format!("its sd ({unit})"),
            2.0,
        );
        let sd_plot = self.plot(sd_plot, HALF_WIDTH_PX, 36.0);

        let [mut band, mut line, mut sd] = <[SvgPath; 3]>::default();
        for segment in &segments {
            let upper = segment.iter().map(|(x, cell)| [*x, cell.band.high]);
            band.line(
                upper
                    .chain(segment.iter().rev().map(|(x, cell)| [*x, cell.band.low]))
                    .map(|point| plot.at(point)),
            );
            // Draw both extremes of each bucket, starting with the one nearer to the end of the line so far.
            let mut last = segment[0].1.values.low;
            let extremes = segment.iter().flat_map(|&(x, &SeriesBucket { values, .. })| {
                let ends = if last <= values.middle() {
                    [values.low, values.high]
                } else {
                    [values.high, values.low]
                };
                last = ends[1];
                ends.map(|y| plot.at([x, y]))
            });
            line.line(extremes);
            sd.line(segment.iter().map(|(x, cell)| sd_plot.at([*x, cell.sd])));
        }
        let alarms = plot.vertical_lines(self.event_times(&ALARM_KINDS));
        html! { figure {
            (plot.draw(false, html! { (band.draw("band")) (alarms.draw("alarm")) (line.draw("line")) }))
            (sd_plot.draw(true, sd.draw("sd")))
        } }
    }
}
