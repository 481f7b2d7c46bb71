//! Draws a chart as SVG: a frame with two axes and a grid, and the lines, markers and bars inside it.
//!
//! The methods of [`Plot`] take data coordinates, and [`SvgPath`] takes pixels, with y pointing down.

use std::fmt::Write;

use maud::{Markup, html};

use super::axis::{PlotAxis, ValueRange};
use super::page::truncate_text;
use crate::base::number_text::round_down_to_1_2_5;

/// The width of a chart that fills the page.
pub(super) const FULL_WIDTH_PX: f64 = 928.0;
/// The width of each of two charts that stand side by side.
pub(super) const HALF_WIDTH_PX: f64 = 460.0;
/// The space to the left of the frame, which holds the labels of the y axis.
const MARGIN_LEFT_PX: f64 = 62.0;
const MARGIN_RIGHT_PX: f64 = 18.0;
const MARGIN_TOP_PX: f64 = 20.0;

/// A point `[x, y]`, in data coordinates or in pixels.
pub(super) type PlotPoint = [f64; 2];

/// The drawing commands of an SVG path, which become its attribute `d`.
#[derive(Default)]
pub(super) struct SvgPath(pub String);

/// The shape that marks a point.
#[derive(Clone, Copy)]
pub(super) enum MarkerShape {
    Dot,
    Tick,
    Cross,
    Triangle,
    SmallTriangle,
    Square,
    Circle,
    Ring,
}

/// Rounds a coordinate to a tenth of a pixel, which keeps the page small.
pub(super) fn round_to_tenth(pixels: f64) -> f64 {
    (10.0 * pixels).round() / 10.0
}

impl SvgPath {
    /// Appends a polyline. The first point is written twice, so that a line of one point shows as a dot.
    pub(super) fn line(&mut self, points: impl IntoIterator<Item = PlotPoint>) {
        let mut last = None;
        for point @ [x, y] in points.into_iter().map(|point| point.map(round_to_tenth)) {
            _ = match last.replace(point) {
                None => write!(self.0, "M{x} {y} {x} {y}"),
                Some(last) if last == point => continue,
                Some(_) => write!(self.0, " {x} {y}"),
            };
        }
    }

    /// Creates a path of several separate polylines.
    pub(super) fn from_lines(lines: impl IntoIterator<Item = impl IntoIterator<Item = PlotPoint>>) -> Self {
        let mut path = Self::default();
        lines.into_iter().for_each(|line| path.line(line));
        path
    }

    /// Creates a path with a marker at each of the `points`.
    pub(super) fn from_symbols(symbol: MarkerShape, points: impl IntoIterator<Item = PlotPoint>) -> Self {
        let shape = match symbol {
            MarkerShape::Dot => "h0",
            MarkerShape::Tick => "m0-4v8",
            MarkerShape::Cross => "m-5-5l10 10m0-10l-10 10",
            MarkerShape::Triangle => "m0-6l5.5 9.5h-11z",
            MarkerShape::SmallTriangle => "m0-3l2.5 4.5h-5z",
            MarkerShape::Square => "m-4-4h8v8h-8z",
            MarkerShape::Circle => "m-3 0a3 3 0 1 0 6 0a3 3 0 1 0-6 0",
            MarkerShape::Ring => "m-7 0a7 7 0 1 0 14 0a7 7 0 1 0-14 0",
        };
        Self(
            points
                .into_iter()
                .map(|[x, y]| format!("M{} {}{shape}", round_to_tenth(x), round_to_tenth(y)))
                .collect(),
        )
    }

    pub(super) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Renders the path with the CSS class `class`. An empty path gives no markup.
    pub(super) fn draw(&self, class: &str) -> Markup {
        html! { @if !self.is_empty() { path class=(class) d=(self.0) {} } }
    }
}

impl MarkerShape {
    /// Renders a legend entry that shows this marker.
    pub(super) fn legend_entry(self, class: &str, meaning: &str) -> Markup {
        super::page::legend_entry_with_path(class, &SvgPath::from_symbols(self, [[15.0, 8.0]]).0, meaning)
    }
}

/// The description of one axis of a map.
#[derive(Clone, Copy)]
pub(super) struct MapAxis<'a> {
    pub title: &'a str,
    /// Whether the values decrease to the right, or upwards.
    pub is_reversed: bool,
}

/// The axes and the size of a chart.
pub(super) struct Plot {
    pub x: PlotAxis,
    pub y: PlotAxis,
    /// The width of the whole picture in pixels, including the margins.
    pub width: f64,
    /// The height of the frame in pixels, without the margins.
    pub height: f64,
}

impl Plot {
    /// Creates a map that covers the x and y `ranges` with the same scale on both axes. Its frame is at most
    /// `max_height` pixels high.
    pub(super) fn map(ranges: [ValueRange; 2], axes: [MapAxis<'_>; 2], width: f64, max_height: f64) -> Self {
        let frame_width = width - MARGIN_LEFT_PX - MARGIN_RIGHT_PX;
        let length = ranges[0].length().max(ranges[1].length() * frame_width / max_height);
        // Do not zoom in so far that rounding errors of the coordinates become visible.
        let min_length = 1e-10 * ranges[0].middle().abs().max(ranges[1].middle().abs());
        let units_per_pixel = 1.22 * if length > 1e-100 { length } else { 1.0 }.max(min_length) / frame_width;
        let height = (ranges[1].length() / units_per_pixel + 0.18 * max_height)
            .clamp(0.45 * max_height, max_height)
            .round();
        let [x, y] = [(0, frame_width), (1, height)].map(|(k, pixels)| {
            let MapAxis { title, is_reversed } = axes[k];
            let half = pixels * units_per_pixel / 2.0;
            let middle = if is_reversed { -ranges[k].middle() } else { ranges[k].middle() };
            let range = ValueRange { low: middle - half, high: middle + half };
            let axis = PlotAxis::with_step(
                range,
                title,
                round_down_to_1_2_5((0.45 * height).min(150.0) * units_per_pixel),
            );
            if is_reversed { axis.reversed() } else { axis }
        });
        Self { x, y, width, height }
    }

    /// Converts data coordinates to pixels. A point outside the frame is moved onto its edge.
    pub(super) fn at(&self, [x, y]: PlotPoint) -> PlotPoint {
        [
            MARGIN_LEFT_PX + self.x.fraction(x) * (self.width - MARGIN_LEFT_PX - MARGIN_RIGHT_PX),
            MARGIN_TOP_PX + (1.0 - self.y.fraction(y)) * self.height,
        ]
    }

    /// Returns the frame's upper left and lower right corners, in pixels.
    pub(super) fn corners(&self) -> [PlotPoint; 2] {
        [[MARGIN_LEFT_PX, MARGIN_TOP_PX], [self.width - MARGIN_RIGHT_PX, MARGIN_TOP_PX + self.height]]
    }

    pub(super) fn line(&self, points: impl IntoIterator<Item = PlotPoint>) -> SvgPath {
        SvgPath::from_lines([points.into_iter().map(|point| self.at(point))])
    }

    pub(super) fn symbols(
        &self,
        symbol: MarkerShape,
        points: impl IntoIterator<Item = PlotPoint>,
    ) -> SvgPath {
        SvgPath::from_symbols(symbol, points.into_iter().map(|point| self.at(point)))
    }

    /// Creates a line across the frame at each of the y values `levels`.
    pub(super) fn horizontal_lines(&self, levels: impl IntoIterator<Item = f64>) -> SvgPath {
        let across = |y: f64| self.corners().map(|corner| [corner[0], self.at([0.0, y])[1]]);
        SvgPath::from_lines(levels.into_iter().map(across))
    }

    /// Creates a line from the top of the frame to its bottom at each of the x values `positions`.
    pub(super) fn vertical_lines(&self, positions: impl IntoIterator<Item = f64>) -> SvgPath {
        let (top, bottom) = (MARGIN_TOP_PX, MARGIN_TOP_PX + self.height);
        SvgPath(
            positions
                .into_iter()
                .map(|x| format!("M{} {top}V{bottom}", round_to_tenth(self.at([x, 0.0])[0])))
                .collect(),
        )
    }

    /// Creates bars that rise from zero. Each is given as `[centre, height]`, and `width` is in units of x.
    pub(super) fn bars(&self, width: f64, bars: impl IntoIterator<Item = PlotPoint>) -> SvgPath {
        let corners = |[x, y]: PlotPoint| {
            [[-0.5, 0.0], [-0.5, y], [0.5, y], [0.5, 0.0]].map(|[dx, y]| self.at([x + dx * width, y]))
        };
        SvgPath::from_lines(bars.into_iter().map(corners))
    }

    /// Renders the chart with `content` on top of the grid. `show_x_axis` is false for a chart that shares
    /// the x labels of the chart below it.
    pub(super) fn draw(&self, show_x_axis: bool, content: Markup) -> Markup {
        let [[left, top], [right, bottom]] = self.corners();
        let positions = |axis: &PlotAxis| Vec::from_iter(axis.ticks.iter().map(|tick| tick.0));
        let title = truncate_text(&self.y.title, 70);
        let total_height = bottom + if show_x_axis { 32.0 } else { 4.0 };
        html! {
            svg viewBox={ "0 0 " (self.width) " " (total_height) } role="img" aria-label=(title) {
                (self.horizontal_lines(positions(&self.y)).draw("grid"))
                (self.vertical_lines(positions(&self.x)).draw("grid"))
                rect.frame x=(left) y=(top) width=(right - left) height=(self.height) {}
                text.title x=(left) y=(top - 6.0) { (title) }
                g text-anchor="end" { @for (y, label) in &self.y.ticks {
                    text x=(left - 5.0) y=(round_to_tenth(self.at([0.0, *y])[1] + 4.0)) { (label) }
                } }
                @if show_x_axis {
                    g text-anchor="middle" { @for (x, label) in &self.x.ticks {
                        text x=(round_to_tenth(self.at([*x, 0.0])[0])) y=(bottom + 15.0) { (label) }
                    } }
                    text text-anchor="end" x=(right) y=(bottom + 28.0) { (truncate_text(&self.x.title, 70)) }
                }
                (content)
            }
        }
    }
}
