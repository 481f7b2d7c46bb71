//! A frame with two axes, and the paths in it.

use std::fmt::Write;

use maud::{Markup, html};

use super::axis::{Axis, Span};
use super::page::clipped;
use crate::base::number_text::round_down_to_1_2_5;

/// The widths of a picture that fills the page, and of one of a pair. All lengths are in pixels.
pub(super) const WIDE: f64 = 928.0;
pub(super) const HALF: f64 = 460.0;
const LEFT: f64 = 62.0;
const RIGHT: f64 = 18.0;
const TOP: f64 = 20.0;

pub(super) type Point = [f64; 2];

/// The `d` of an SVG path.
#[derive(Default)]
pub(super) struct Path(pub String);

#[derive(Clone, Copy)]
pub(super) enum Symbol {
    Dot,
    Tick,
    Cross,
    Triangle,
    SmallTriangle,
    Square,
    Circle,
    Ring,
}

pub(super) fn tenths(pixels: f64) -> f64 {
    (10.0 * pixels).round() / 10.0
}

impl Path {
    /// One point alone shows as a dot.
    pub(super) fn line(&mut self, points: impl IntoIterator<Item = Point>) {
        let mut last = None;
        for point @ [x, y] in points.into_iter().map(|point| point.map(tenths)) {
            _ = match last.replace(point) {
                None => write!(self.0, "M{x} {y} {x} {y}"),
                Some(last) if last == point => continue,
                Some(_) => write!(self.0, " {x} {y}"),
            };
        }
    }

    pub(super) fn of_lines(lines: impl IntoIterator<Item = impl IntoIterator<Item = Point>>) -> Self {
        let mut path = Self::default();
        lines.into_iter().for_each(|line| path.line(line));
        path
    }

    pub(super) fn of_symbols(symbol: Symbol, points: impl IntoIterator<Item = Point>) -> Self {
        let shape = match symbol {
            Symbol::Dot => "h0",
            Symbol::Tick => "m0-4v8",
            Symbol::Cross => "m-5-5l10 10m0-10l-10 10",
            Symbol::Triangle => "m0-6l5.5 9.5h-11z",
            Symbol::SmallTriangle => "m0-3l2.5 4.5h-5z",
            Symbol::Square => "m-4-4h8v8h-8z",
            Symbol::Circle => "m-3 0a3 3 0 1 0 6 0a3 3 0 1 0-6 0",
            Symbol::Ring => "m-7 0a7 7 0 1 0 14 0a7 7 0 1 0-14 0",
        };
        Self(points.into_iter().map(|[x, y]| format!("M{} {}{shape}", tenths(x), tenths(y))).collect())
    }

    pub(super) fn draw(&self, class: &str) -> Markup {
        html! { @if !self.0.is_empty() { path class=(class) d=(self.0) {} } }
    }
}

impl Symbol {
    pub(super) fn key(self, class: &str, meaning: &str) -> Markup {
        super::page::symbol_key(class, &Path::of_symbols(self, [[15.0, 8.0]]).0, meaning)
    }
}

pub(super) struct Plot {
    pub x: Axis,
    pub y: Axis,
    /// That of the whole picture, and that of the frame.
    pub width: f64,
    pub height: f64,
}

impl Plot {
    /// A map of these spans, with one scale on both axes, and no higher than `tallest`. An axis may be reversed.
    pub(super) fn map(spans: [Span; 2], axes: [(&str, bool); 2], width: f64, tallest: f64) -> Self {
        let inner = width - LEFT - RIGHT;
        let length = spans[0].length().max(spans[1].length() * inner / tallest);
        let blur = 1e-10 * spans[0].middle().abs().max(spans[1].middle().abs());
        let per_pixel = 1.22 * if length > 1e-100 { length } else { 1.0 }.max(blur) / inner;
        let height = (spans[1].length() / per_pixel + 0.18 * tallest).clamp(0.45 * tallest, tallest).round();
        let [x, y] = [(0, inner), (1, height)].map(|(k, pixels)| {
            let ((title, is_reversed), half) = (axes[k], pixels * per_pixel / 2.0);
            let middle = if is_reversed { -spans[k].middle() } else { spans[k].middle() };
            let span = Span { low: middle - half, high: middle + half };
            let axis =
                Axis::in_steps(span, title, round_down_to_1_2_5((0.45 * height).min(150.0) * per_pixel));
            if is_reversed { axis.reversed() } else { axis }
        });
        Self { x, y, width, height }
    }

    pub(super) fn at(&self, [x, y]: Point) -> Point {
        [LEFT + self.x.share(x) * (self.width - LEFT - RIGHT), TOP + (1.0 - self.y.share(y)) * self.height]
    }

    /// The upper left and the lower right.
    pub(super) fn corners(&self) -> [Point; 2] {
        [[LEFT, TOP], [self.width - RIGHT, TOP + self.height]]
    }

    pub(super) fn line(&self, points: impl IntoIterator<Item = Point>) -> Path {
        Path::of_lines([points.into_iter().map(|point| self.at(point))])
    }

    pub(super) fn symbols(&self, symbol: Symbol, points: impl IntoIterator<Item = Point>) -> Path {
        Path::of_symbols(symbol, points.into_iter().map(|point| self.at(point)))
    }

    /// Across the whole frame.
    pub(super) fn levels(&self, levels: impl IntoIterator<Item = f64>) -> Path {
        let across = |y: f64| self.corners().map(|corner| [corner[0], self.at([0.0, y])[1]]);
        Path::of_lines(levels.into_iter().map(across))
    }

    pub(super) fn uprights(&self, places: impl IntoIterator<Item = f64>) -> Path {
        let (top, bottom) = (TOP, TOP + self.height);
        Path(
            places.into_iter().map(|x| format!("M{} {top}V{bottom}", tenths(self.at([x, 0.0])[0]))).collect(),
        )
    }

    /// From zero, each with its middle and its height.
    pub(super) fn bars(&self, width: f64, bars: impl IntoIterator<Item = Point>) -> Path {
        let corners = |[x, y]: Point| {
            [[-0.5, 0.0], [-0.5, y], [0.5, y], [0.5, 0.0]].map(|[dx, y]| self.at([x + dx * width, y]))
        };
        Path::of_lines(bars.into_iter().map(corners))
    }

    /// Without `has_foot`, the picture below it shows the x axis.
    pub(super) fn draw(&self, has_foot: bool, content: Markup) -> Markup {
        let [[left, top], [right, bottom]] = self.corners();
        let places = |axis: &Axis| Vec::from_iter(axis.ticks.iter().map(|tick| tick.0));
        let title = clipped(&self.y.title, 70);
        html! {
            svg viewBox={ "0 0 " (self.width) " " (bottom + if has_foot { 32.0 } else { 4.0 }) } role="img" aria-label=(title) {
                (self.levels(places(&self.y)).draw("grid"))
                (self.uprights(places(&self.x)).draw("grid"))
                rect.frame x=(left) y=(top) width=(right - left) height=(self.height) {}
                text.title x=(left) y=(top - 6.0) { (title) }
                g text-anchor="end" { @for (y, label) in &self.y.ticks {
                    text x=(left - 5.0) y=(tenths(self.at([0.0, *y])[1] + 4.0)) { (label) }
                } }
                @if has_foot {
                    g text-anchor="middle" { @for (x, label) in &self.x.ticks {
                        text x=(tenths(self.at([*x, 0.0])[0])) y=(bottom + 15.0) { (label) }
                    } }
                    text text-anchor="end" x=(right) y=(bottom + 28.0) { (clipped(&self.x.title, 70)) }
                }
                (content)
            }
        }
    }
}
