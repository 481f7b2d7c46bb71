//! Where a network's points are drawn: to scale, or on an oval if they have no places in plan.

use std::f64::consts::TAU;

use maud::{Markup, html};

use super::axis::{Axis, Span, label};
use super::plot::{Path, Plot, Point, Symbol, WIDE, tenths};
use crate::analysis::adjust::{SitePoint, SurveySite};
use crate::base::number_text::round_down_to_1_2_5;
use crate::models::network::{EAST, NORTH};

const TALLEST: f64 = 620.0;

pub(super) struct Sheet {
    pub plot: Plot,
    pub pixels: Vec<Option<Point>>,
    /// Pixels for a metre, if it is to scale.
    pub scale: Option<f64>,
}

/// The pairs of points that a line joins, the lower first. One of a single point joins that to itself.
pub(super) fn pairs(ends: [u32; 4]) -> impl Iterator<Item = [usize; 2]> {
    let others = (1..4).filter(move |&k| k == 1 || ends[k] != ends[0]);
    others.map(move |k| [ends[0].min(ends[k]) as usize, ends[0].max(ends[k]) as usize])
}

impl Sheet {
    pub(super) fn new(site: &SurveySite) -> Self {
        let mut is_met = vec![false; site.points.len()];
        site.ends.iter().flatten().for_each(|&point| is_met[point as usize] = true);
        let place = |(point, &is_met): (&SitePoint, &bool)| {
            Some([point.coordinates[EAST].value?, point.coordinates[NORTH].value?]).filter(|_| is_met)
        };
        let places = Vec::from_iter(site.points.iter().zip(&is_met).map(place));
        let spans = [0, 1].map(|axis| Span::of(places.iter().flatten().map(|place| place[axis])));
        let has_plan = site.points.iter().any(|point| point.ellipse.is_some());
        let is_placed = 2 * places.iter().flatten().count() > is_met.iter().filter(|&&is_met| is_met).count();
        if !(has_plan || (is_placed && spans[0].length() + spans[1].length() > 0.0)) {
            return Self::oval(site);
        }
        let titles = [EAST, NORTH].map(|ours| {
            format!("{} (m)", site.axes.iter().find(|axis| axis.1 == ours).map_or("", |axis| axis.0))
        });
        let plot = Plot::map(spans, [EAST, NORTH].map(|k| (&*titles[k], site.is_reversed[k])), WIDE, TALLEST);
        let [low, high] = [plot.at([spans[0].low, spans[1].low]), plot.at([spans[0].high, spans[1].high])];
        let scale = (high[0] - low[0] + low[1] - high[1]) / (spans[0].length() + spans[1].length());
        let pixels = places.into_iter().map(|place| place.map(|place| plot.at(place))).collect();
        Self { plot, pixels, scale: Some(scale).filter(|&scale| scale > 0.0 && scale.is_finite()) }
    }

    /// In the order of a walk along the lines, so that few of them cross.
    fn oval(site: &SurveySite) -> Self {
        let mut joined = vec![Vec::new(); site.points.len()];
        for [a, b] in site.ends.iter().rev().flat_map(|&ends| pairs(ends)) {
            joined[a].push(b);
            joined[b].push(a);
        }
        let (mut ranks, mut count) = (vec![None; joined.len()], 0.0);
        let mut waiting = Vec::from_iter((0..joined.len()).rev().filter(|&point| !joined[point].is_empty()));
        while let Some(point) = waiting.pop() {
            if ranks[point].is_none() {
                (ranks[point], count) = (Some(count), count + 1.0);
                waiting.extend(&joined[point]);
            }
        }
        let [x, y] = ["", "a sketch, as the points have no places in plan"]
            .map(|title| Axis::with_ticks(Span { low: -1.45, high: 1.45 }, title, Vec::new()));
        let plot = Plot { x, y, width: WIDE, height: 0.7 * TALLEST };
        let pixel = |rank: f64| plot.at([-(TAU * rank / count).cos(), (TAU * rank / count).sin()]);
        Self { pixels: ranks.into_iter().map(|rank| rank.map(pixel)).collect(), plot, scale: None }
    }

    pub(super) fn ends(&self, [a, b]: [usize; 2]) -> Option<[Point; 2]> {
        Some([self.pixels[a]?, self.pixels[b]?])
    }

    /// A pair of one point is a ring around it.
    pub(super) fn lines(&self, pairs: impl Iterator<Item = [usize; 2]>) -> Path {
        let (rings, lines): (Vec<_>, Vec<_>) = pairs.partition(|[a, b]| a == b);
        let rings = Path::of_symbols(Symbol::Ring, rings.into_iter().filter_map(|pair| self.pixels[pair[0]]));
        Path(Path::of_lines(lines.into_iter().filter_map(|pair| self.ends(pair))).0 + &rings.0)
    }

    /// A bar of a round length at the lower edge, on the left or the right.
    pub(super) fn scale_bar(&self, scale: f64, (unit, metres): (&str, f64), is_left: bool) -> Markup {
        let ([[left, _], [right, bottom]], length) =
            (self.plot.corners(), round_down_to_1_2_5(110.0 / (scale * metres)));
        let (pixels, y) = (length * metres * scale, bottom - 10.0);
        let x = if is_left { left + 12.0 } else { right - 12.0 - pixels };
        html! {
            (Path::of_lines([[[x, y - 4.0], [x, y], [x + pixels, y], [x + pixels, y - 4.0]]]).draw("sd"))
            text.label x=(tenths(if is_left { x } else { x + pixels })) y=(y - 8.0) text-anchor=[(!is_left).then_some("end")] {
                (label(length, length)) " " (unit)
            }
        }
    }

    /// Each text at a corner of its point, unless the frame and those before it leave no room.
    pub(super) fn labels(&self, labels: impl Iterator<Item = (String, Point)>) -> Markup {
        let ([[left, _], [right, _]], mut placed) = (self.plot.corners(), Vec::<(Span, f64, String)>::new());
        for (text, [x, y]) in labels {
            let width = 7.2 * text.chars().count() as f64;
            let corners = [x + 8.0, x - 8.0 - width]
                .map(|low| [y - 7.0, y + 16.0].map(|y| (Span { low, high: low + width }, y)));
            let is_free = |&(span, y): &(Span, f64)| {
                let is_apart = |it: &(Span, f64, String)| {
                    (it.1 - y).abs() > 13.0 || it.0.low > span.high + 4.0 || span.low > it.0.high + 4.0
                };
                span.low > left && span.high < right && placed.iter().all(is_apart)
            };
            let free = corners.into_iter().flatten().find(is_free);
            placed.extend(free.map(|(span, y)| (span, y, text)));
        }
        html! { @for (span, y, text) in placed { text.label x=(tenths(span.low)) y=(tenths(y)) { (text) } } }
    }
}
