//! Collects the positions of a stream as a polyline with a bounded number of points, and draws it as a map.
//!
//! The line is simplified with the Douglas-Peucker algorithm. The tolerance starts at zero and doubles
//! whenever too many points remain.

use maud::{Markup, html};

use super::events::{EventSample, MAX_EVENTS_PER_KIND};
use crate::base::geodesy::LocalHorizon;
use crate::base::number_text::three_digits;
use crate::record::{EventKind, Record};
use crate::report::axis::{ValueRange, clamp_magnitude};
use crate::report::plot::{HALF_WIDTH_PX, MapAxis, MarkerShape, Plot, PlotPoint};

/// The number of simplified points above which the tolerance is doubled.
const MAX_TRACK_POINTS: usize = 6000;
/// The number of points that are simplified together. This bounds the algorithm's quadratic worst case.
const CHUNK_POINTS: usize = 512;

/// The simplified track of one stream, with the positions of its outliers and alarms.
#[derive(Default)]
pub(super) struct SimplifiedTrack {
    /// The local frame at the first geographic position, which is the centre of the map projection.
    origin: Option<LocalHorizon>,
    /// The names of the two coordinates.
    pub axes: [&'static str; 2],
    points: Vec<PlotPoint>,
    /// The index of the first point that has not been simplified yet.
    first_unsimplified: usize,
    /// The current tolerance, in the unit of the coordinates. Because the errors of repeated simplification
    /// add up, a dropped point can lie up to twice this far from the line.
    tolerance: f64,
    outliers: EventSample<PlotPoint>,
    alarms: EventSample<PlotPoint>,
}

/// The kinds of event that a report treats as alarms.
pub(super) const ALARM_KINDS: [EventKind; 4] =
    [EventKind::Slip, EventKind::Reset, EventKind::Limit, EventKind::Drift];

/// Returns the squared distance from `point` to the line segment between `a` and `b`.
fn squared_distance_to_segment(point: PlotPoint, [a, b]: [PlotPoint; 2]) -> f64 {
    let ([x, y], [dx, dy]) = ([point[0] - a[0], point[1] - a[1]], [b[0] - a[0], b[1] - a[1]]);
    let along = ((x * dx + y * dy) / (dx * dx + dy * dy).max(f64::MIN_POSITIVE)).clamp(0.0, 1.0);
    (x - along * dx).powi(2) + (y - along * dy).powi(2)
}

/// Appends to `kept` the points that are needed to follow `points` within `tolerance`. The last point is not
/// appended, because it is the first point of the next part.
fn douglas_peucker(points: &[PlotPoint], tolerance: f64, kept: &mut Vec<PlotPoint>) {
    let ends = [points[0], points[points.len() - 1]];
    let distances = (1..points.len() - 1).map(|k| (k, squared_distance_to_segment(points[k], ends)));
    match distances.max_by(|a, b| a.1.total_cmp(&b.1)).filter(|worst| worst.1 > tolerance * tolerance) {
        Some((k, _)) => {
            douglas_peucker(&points[..=k], tolerance, kept);
            douglas_peucker(&points[k..], tolerance, kept);
        }
        None => kept.push(points[0]),
    }
}

impl SimplifiedTrack {
    /// Adds the record's position, taken from `lat` and `lon`, `east` and `north`, or `x` and `y`.
    ///
    /// If the position is geographic, returns it in metres east and north of the first position.
    pub(super) fn add(&mut self, record: &Record) -> Option<PlotPoint> {
        let values_of = |[a, b]: [&str; 2]| Some([record.value(a)?, record.value(b)?]);
        // The standard deviation of a latitude is in metres, and so has a different name.
        let is_geographic = record.estimates().first().is_some_and(|first| first.name != first.sd_name);
        let geographic = if is_geographic { values_of(["lat", "lon"]) } else { None };
        let projected = geographic.map(|[lat, lon]| self.project(lat, lon));
        let (axes, position) = match projected {
            Some(position) => (["east", "north"], position),
            None => {
                [["east", "north"], ["x", "y"]].into_iter().find_map(|axes| Some((axes, values_of(axes)?)))?
            }
        };
        self.axes = axes;
        self.push(position.map(clamp_magnitude));
        for event in record.events() {
            if event.kind == EventKind::Outlier {
                self.outliers.add(event, || position);
            } else if ALARM_KINDS.contains(&event.kind) {
                self.alarms.add(event, || position);
            }
        }
        projected
    }

    /// Projects a latitude and a longitude, in degrees, to metres east and north of the first position.
    ///
    /// The projection is azimuthal equidistant: it preserves the distance and the azimuth from the origin,
    /// even across the antimeridian and the poles.
    fn project(&mut self, lat: f64, lon: f64) -> PlotPoint {
        let here = LocalHorizon::from_degrees(lat, lon);
        let origin = self.origin.get_or_insert(here);
        let [east, north, up] = [origin.east, origin.north, origin.up].map(|axis| axis.dot(&here.up));
        let (north_radius, east_radius) = origin.radii(0.0);
        let sine = east.hypot(north).max(1e-100);
        let angle_over_sine = sine.atan2(up) / sine;
        [east * angle_over_sine * east_radius, north * angle_over_sine * north_radius]
    }

    /// Appends a point, simplifies each completed chunk, and raises the tolerance if too many points remain.
    fn push(&mut self, position: PlotPoint) {
        self.points.push(position);
        if self.points.len() - self.first_unsimplified > CHUNK_POINTS {
            self.simplify_from(self.first_unsimplified);
        }
        while self.first_unsimplified > MAX_TRACK_POINTS {
            self.tolerance = (2.0 * self.tolerance).max(1e-9);
            self.simplify_from(0);
        }
    }

    /// Simplifies the points from the index `first` on, chunk by chunk.
    fn simplify_from(&mut self, first: usize) {
        let rest = self.points.split_off(first);
        for start in (0..rest.len() - 1).step_by(CHUNK_POINTS) {
            douglas_peucker(
                &rest[start..rest.len().min(start + CHUNK_POINTS + 1)],
                self.tolerance,
                &mut self.points,
            );
        }
        self.first_unsimplified = self.points.len();
        self.points.extend(rest.last());
    }

    pub(super) fn is_empty(&self) -> bool {
        self.points.is_empty()
    }

    /// Draws the track with its start, outliers and alarms. `units` are the units of the two coordinates.
    pub(super) fn draw(&self, units: [&str; 2]) -> Markup {
        let ranges = [0, 1].map(|axis| ValueRange::covering(self.points.iter().map(|point| point[axis])));
        let titles = [0, 1].map(|k| format!("{} ({})", self.axes[k], units[k]));
        let plot = Plot::map(
            ranges,
            titles.each_ref().map(|title| MapAxis { title, is_reversed: false }),
            HALF_WIDTH_PX,
            330.0,
        );
        let content = html! {
            (plot.line(self.points.iter().copied()).draw("line track"))
            (plot.symbols(MarkerShape::Circle, self.points.first().copied()).draw("point"))
            (plot.symbols(MarkerShape::Triangle, self.outliers.iter().copied()).draw("beyond"))
            (plot.symbols(MarkerShape::Square, self.alarms.iter().copied()).draw("ring"))
        };
        let is_sampled =
            [&self.outliers, &self.alarms].iter().any(|marks| marks.iter().count() == MAX_EVENTS_PER_KIND);
        html! { figure {
            (plot.draw(true, content))
            figcaption {
                (MarkerShape::Circle.legend_entry("point", "start"))
                (MarkerShape::Triangle.legend_entry("beyond", "outlier"))
                (MarkerShape::Square.legend_entry("ring", "slip, reset or alarm"))
                @if let Some((lat, lon)) = self.origin.map(|origin| origin.lat_lon_degrees()) {
                    p { (format!("East and north count from latitude {lat:.8}°, longitude {lon:.8}°.")) }
                }
                @if self.tolerance > 0.0 {
                    p {
                        "The track is drawn to within " (three_digits(2.0 * self.tolerance))
                        " " (units[0]) "."
                    }
                }
                @if is_sampled {
                    p { "Only the " (MAX_EVENTS_PER_KIND) " largest outliers, and as many alarms, are marked." }
                }
            }
        } }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_long_track_keeps_its_spike_and_its_stated_tolerance() {
        let position = |k: i32| {
            let angle = f64::from(k) / 300.0;
            [angle + 40.0 * angle.cos(), 40.0 * angle.sin() + if k == 123_456 { 9.0 } else { 0.0 }]
        };
        let mut track = SimplifiedTrack::default();
        (0..300_000).for_each(|k| track.push(position(k)));
        assert!(track.points.len() <= MAX_TRACK_POINTS + CHUNK_POINTS + 1);
        assert!(track.points.contains(&position(123_456)));
        for k in (0..300_000).step_by(997) {
            let nearest = track
                .points
                .windows(2)
                .map(|ends| squared_distance_to_segment(position(k), [ends[0], ends[1]]))
                .fold(f64::MAX, f64::min);
            assert!(nearest.sqrt() <= 2.0 * track.tolerance);
        }
        assert!(track.tolerance < 1.0);
    }
}
