//! Places the points of a survey network on a chart, for `network_map` to draw.
//!
//! A network with horizontal coordinates is drawn to scale. One without them, such as a levelling network, is
//! sketched with its points on an oval.

use std::f64::consts::TAU;

use maud::{Markup, html};

use super::axis::{PlotAxis, ValueRange, label};
use super::plot::{FULL_WIDTH_PX, MapAxis, MarkerShape, Plot, PlotPoint, SvgPath, round_to_tenth};
use crate::analysis::adjust::{SitePoint, SurveySite};
use crate::base::number_text::round_down_to_1_2_5;
use crate::models::network::{EAST, NORTH};

/// The greatest height of a map's frame.
const MAX_HEIGHT_PX: f64 = 620.0;

/// A map's frame, and the position of each point in it.
pub(super) struct MapLayout {
    pub plot: Plot,
    /// The pixel position of each point of the site, or `None` if the point is not drawn.
    pub pixels: Vec<Option<PlotPoint>>,
    /// The scale in pixels per metre, or `None` if the map is not to scale.
    pub scale: Option<f64>,
}

/// Lists the pairs of point indices that an observation joins, each with the lower index first.
///
/// `ends` holds the station and then its targets, and unused entries repeat the station. An observation of a
/// single point pairs that point with itself.
pub(super) fn joined_pairs(ends: [u32; 4]) -> impl Iterator<Item = [usize; 2]> {
    let others = (1..4).filter(move |&k| k == 1 || ends[k] != ends[0]);
    others.map(move |k| [ends[0].min(ends[k]) as usize, ends[0].max(ends[k]) as usize])
}

/// The estimated width of one character of a label.
const LABEL_CHAR_WIDTH_PX: f64 = 7.2;

/// The space that a label takes up, in pixels.
struct LabelBox {
    left: f64,
    right: f64,
    baseline: f64,
}

impl LabelBox {
    /// Returns whether the labels are a line apart vertically, or a small gap apart horizontally.
    fn is_clear_of(&self, other: &Self) -> bool {
        (other.baseline - self.baseline).abs() > 13.0
            || other.left > self.right + 4.0
            || self.left > other.right + 4.0
    }
}

impl MapLayout {
    /// Lays out the points that take part in an observation or a constraint.
    pub(super) fn new(site: &SurveySite) -> Self {
        let mut is_observed = vec![false; site.points.len()];
        site.ends.iter().flatten().for_each(|&point| is_observed[point as usize] = true);
        let position = |(point, &is_observed): (&SitePoint, &bool)| {
            Some([point.coordinates[EAST].value?, point.coordinates[NORTH].value?]).filter(|_| is_observed)
        };
        let positions = Vec::from_iter(site.points.iter().zip(&is_observed).map(position));
        let ranges = [0, 1]
            .map(|axis| ValueRange::covering(positions.iter().flatten().map(|position| position[axis])));
        let has_ellipses = site.points.iter().any(|point| point.ellipse.is_some());
        let most_are_placed = 2 * positions.iter().flatten().count()
            > is_observed.iter().filter(|&&is_observed| is_observed).count();
        if !(has_ellipses || (most_are_placed && ranges[0].length() + ranges[1].length() > 0.0)) {
            return Self::oval(site);
        }
        let titles = [EAST, NORTH].map(|internal| {
            format!("{} (m)", site.axes.iter().find(|axis| axis.1 == internal).map_or("", |axis| axis.0))
        });
        let plot = Plot::map(
            ranges,
            [EAST, NORTH].map(|k| MapAxis { title: &titles[k], is_reversed: site.is_reversed[k] }),
            FULL_WIDTH_PX,
            MAX_HEIGHT_PX,
        );
        let [low, high] =
            [plot.at([ranges[0].low, ranges[1].low]), plot.at([ranges[0].high, ranges[1].high])];
        let scale = (high[0] - low[0] + low[1] - high[1]) / (ranges[0].length() + ranges[1].length());
        let pixels =
            positions.into_iter().map(|position| position.map(|position| plot.at(position))).collect();
        Self { plot, pixels, scale: Some(scale).filter(|&scale| scale > 0.0 && scale.is_finite()) }
    }

    /// Places the points on an oval in depth-first order along the observations, so that few lines cross.
    fn oval(site: &SurveySite) -> Self {
        let mut neighbours = vec![Vec::new(); site.points.len()];
        for [a, b] in site.ends.iter().rev().flat_map(|&ends| joined_pairs(ends)) {
            neighbours[a].push(b);
            neighbours[b].push(a);
        }
        let (mut ranks, mut count) = (vec![None; neighbours.len()], 0.0);
        let mut stack =
            Vec::from_iter((0..neighbours.len()).rev().filter(|&point| !neighbours[point].is_empty()));
        while let Some(point) = stack.pop() {
            if ranks[point].is_none() {
                ranks[point] = Some(count);
                count += 1.0;
                stack.extend(&neighbours[point]);
            }
        }
        let [x, y] = ["", "a sketch, as the points have no places in plan"]
            .map(|title| PlotAxis::with_ticks(ValueRange { low: -1.45, high: 1.45 }, title, Vec::new()));
        let plot = Plot { x, y, width: FULL_WIDTH_PX, height: 0.7 * MAX_HEIGHT_PX };
        let pixel = |rank: f64| plot.at([-(TAU * rank / count).cos(), (TAU * rank / count).sin()]);
        Self { pixels: ranks.into_iter().map(|rank| rank.map(pixel)).collect(), plot, scale: None }
    }

    /// Returns the pixel positions of two points, if both are drawn.
    pub(super) fn ends(&self, [a, b]: [usize; 2]) -> Option<[PlotPoint; 2]> {
        Some([self.pixels[a]?, self.pixels[b]?])
    }

    /// Creates a line for each pair of points. A point that is paired with itself gets a ring instead.
    pub(super) fn lines(&self, pairs: impl Iterator<Item = [usize; 2]>) -> SvgPath {
        let (rings, lines): (Vec<_>, Vec<_>) = pairs.partition(|[a, b]| a == b);
        let rings = SvgPath::from_symbols(
            MarkerShape::Ring,
            rings.into_iter().filter_map(|pair| self.pixels[pair[0]]),
        );
        SvgPath(SvgPath::from_lines(lines.into_iter().filter_map(|pair| self.ends(pair))).0 + &rings.0)
    }

    /// Draws a scale bar of round length in the lower left or right corner. `scale` is in pixels per metre,
    /// and the bar is labelled in `unit`, which is `metres` long.
    pub(super) fn scale_bar(&self, scale: f64, unit: &str, metres: f64, is_left: bool) -> Markup {
        let [[left, _], [right, bottom]] = self.plot.corners();
        let length = round_down_to_1_2_5(110.0 / (scale * metres));
        let (pixels, y) = (length * metres * scale, bottom - 10.0);
        let x = if is_left { left + 12.0 } else { right - 12.0 - pixels };
        html! {
            (SvgPath::from_lines([[[x, y - 4.0], [x, y], [x + pixels, y], [x + pixels, y - 4.0]]]).draw("sd"))
            @let label_x = round_to_tenth(if is_left { x } else { x + pixels });
            text.label x=(label_x) y=(y - 8.0) text-anchor=[(!is_left).then_some("end")] {
                (label(length, length)) " " (unit)
            }
        }
    }

    /// Draws each label at the first free one of four positions around its point.
    ///
    /// A label is omitted if it would leave the frame or overlap an earlier label in all four, so the most
    /// important labels should come first.
    pub(super) fn labels(&self, labels: impl Iterator<Item = (String, PlotPoint)>) -> Markup {
        let [[left, _], [right, _]] = self.plot.corners();
        let mut placed = Vec::<(LabelBox, String)>::new();
        for (text, [x, y]) in labels {
            let width = LABEL_CHAR_WIDTH_PX * text.chars().count() as f64;
            let candidates = [x + 8.0, x - 8.0 - width].map(|left| {
                [y - 7.0, y + 16.0].map(|baseline| LabelBox { left, right: left + width, baseline })
            });
            let is_free = |label: &LabelBox| {
                label.left > left
                    && label.right < right
                    && placed.iter().all(|(other, _)| label.is_clear_of(other))
            };
            if let Some(label) = candidates.into_iter().flatten().find(is_free) {
                placed.push((label, text));
            }
        }
        html! { @for (label, text) in placed {
            text.label x=(round_to_tenth(label.left)) y=(round_to_tenth(label.baseline)) { (text) }
        } }
    }
}
