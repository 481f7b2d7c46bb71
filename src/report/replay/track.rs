//! A track with a bounded number of points, by Douglas and Peucker's method with a tolerance that doubles as needed.

use maud::{Markup, html};

use super::events::{Kept, MAX_OF_A_KIND};
use crate::base::geodesy::Horizon;
use crate::base::number_text::three_digits;
use crate::record::{EventKind, Record};
use crate::report::axis::{Span, bounded};
use crate::report::plot::{HALF, Plot, Point, Symbol};

const MAX_POINTS: usize = 6000;
/// So many points are thinned together, which bounds the method's worst case.
const PIECE: usize = 512;

#[derive(Default)]
pub(super) struct Track {
    /// The first place on the globe.
    origin: Option<Horizon>,
    /// The names of the two coordinates.
    pub axes: [&'static str; 2],
    points: Vec<Point>,
    /// The points from this one on are not thinned yet.
    fresh: usize,
    /// No point that is left out lies further from the line than twice this.
    tolerance: f64,
    /// The places of outliers, and those of alarms.
    marks: [Kept<Point>; 2],
}

pub(super) const ALARMS: [EventKind; 4] =
    [EventKind::Slip, EventKind::Reset, EventKind::Limit, EventKind::Drift];

/// The square of the distance from the stretch between `a` and `b`.
fn miss(point: Point, [a, b]: [Point; 2]) -> f64 {
    let ([x, y], [dx, dy]) = ([point[0] - a[0], point[1] - a[1]], [b[0] - a[0], b[1] - a[1]]);
    let along = ((x * dx + y * dy) / (dx * dx + dy * dy).max(f64::MIN_POSITIVE)).clamp(0.0, 1.0);
    (x - along * dx).powi(2) + (y - along * dy).powi(2)
}

/// Adds what is needed of all but the last.
fn thin(points: &[Point], tolerance: f64, kept: &mut Vec<Point>) {
    let ends = [points[0], points[points.len() - 1]];
    let misses = (1..points.len() - 1).map(|k| (k, miss(points[k], ends)));
    match misses.max_by(|a, b| a.1.total_cmp(&b.1)).filter(|worst| worst.1 > tolerance * tolerance) {
        Some((k, _)) => {
            [&points[..=k], &points[k..]].into_iter().for_each(|part| thin(part, tolerance, kept))
        }
        None => kept.push(points[0]),
    }
}

impl Track {
    /// Notes the record's place. One on the globe is returned, in metres east and north of the first: its
    /// distance and its azimuth from there are kept, across the date line and the poles too.
    pub(super) fn add(&mut self, record: &Record) -> Option<Point> {
        let pair = |[a, b]: [&'static str; 2]| Some(([a, b], [record.value(a)?, record.value(b)?]));
        let is_global = record.estimates().first().is_some_and(|it| it.name != it.sd_name);
        let global = is_global.then(|| pair(["lat", "lon"])).flatten().map(|(_, [lat, lon])| {
            let here = Horizon::at(lat, lon);
            let origin = self.origin.get_or_insert(here);
            let ([east, north, up], radii) =
                ([origin.east, origin.north, origin.up].map(|axis| axis.dot(&here.up)), origin.radii(0.0));
            let sine = east.hypot(north).max(1e-100);
            let stretch = sine.atan2(up) / sine;
            [east * stretch * radii.1, north * stretch * radii.0]
        });
        let local = || [["east", "north"], ["x", "y"]].into_iter().find_map(pair);
        let (axes, place) = global.map(|place| (["east", "north"], place)).or_else(local)?;
        self.axes = axes;
        self.push(place.map(bounded));
        for event in
            record.events().iter().filter(|it| it.kind == EventKind::Outlier || ALARMS.contains(&it.kind))
        {
            self.marks[usize::from(event.kind != EventKind::Outlier)].add(event, || place);
        }
        global
    }

    fn push(&mut self, place: Point) {
        self.points.push(place);
        if self.points.len() - self.fresh > PIECE {
            self.thin_from(self.fresh);
        }
        while self.fresh > MAX_POINTS {
            self.tolerance = (2.0 * self.tolerance).max(1e-9);
            self.thin_from(0);
        }
    }

    fn thin_from(&mut self, first: usize) {
        let rest = self.points.split_off(first);
        for start in (0..rest.len() - 1).step_by(PIECE) {
            thin(&rest[start..rest.len().min(start + PIECE + 1)], self.tolerance, &mut self.points);
        }
        self.fresh = self.points.len();
        self.points.extend(rest.last());
    }

    pub(super) fn is_empty(&self) -> bool {
        self.points.is_empty()
    }

    /// `units` are those of its axes.
    pub(super) fn draw(&self, units: [&str; 2]) -> Markup {
        let spans = [0, 1].map(|axis| Span::of(self.points.iter().map(|point| point[axis])));
        let titles = [0, 1].map(|k| format!("{} ({})", self.axes[k], units[k]));
        let plot = Plot::map(spans, titles.each_ref().map(|title| (&**title, false)), HALF, 330.0);
        let content = html! {
            (plot.line(self.points.iter().copied()).draw("line track"))
            (plot.symbols(Symbol::Circle, self.points.first().copied()).draw("point"))
            (plot.symbols(Symbol::Triangle, self.marks[0].iter().copied()).draw("beyond"))
            (plot.symbols(Symbol::Square, self.marks[1].iter().copied()).draw("ring"))
        };
        html! { figure {
            (plot.draw(true, content))
            figcaption {
                (Symbol::Circle.key("point", "start"))
                (Symbol::Triangle.key("beyond", "outlier"))
                (Symbol::Square.key("ring", "slip, reset or alarm"))
                @if let Some((lat, lon)) = self.origin.map(|origin| origin.degrees()) {
                    p { (format!("East and north count from latitude {lat:.8}°, longitude {lon:.8}°.")) }
                }
                @if self.tolerance > 0.0 { p { "The track is drawn to within " (three_digits(2.0 * self.tolerance)) " " (units[0]) "." } }
                @if self.marks.iter().any(|marks| marks.iter().count() == MAX_OF_A_KIND) {
                    p { "Only the " (MAX_OF_A_KIND) " largest outliers, and as many alarms, are marked." }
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
        let place = |k: i32| {
            let turn = f64::from(k) / 300.0;
            [turn + 40.0 * turn.cos(), 40.0 * turn.sin() + if k == 123_456 { 9.0 } else { 0.0 }]
        };
        let mut track = Track::default();
        (0..300_000).for_each(|k| track.push(place(k)));
        assert!(track.points.len() <= MAX_POINTS + PIECE + 1 && track.points.contains(&place(123_456)));
        for k in (0..300_000).step_by(997) {
            let nearest = track
                .points
                .windows(2)
                .map(|ends| miss(place(k), [ends[0], ends[1]]))
                .fold(f64::MAX, f64::min);
            assert!(nearest.sqrt() <= 2.0 * track.tolerance && track.tolerance < 1.0);
        }
    }
}
