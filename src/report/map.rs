//! A network from above. One without coordinates in plan is laid out on an oval.

use std::collections::BTreeMap;
use std::f64::consts::TAU;

use maud::{Markup, html};

use super::axis::{Axis, Span, label};
use super::page::{clipped, key};
use super::plot::{Path, Plot, Point, Symbol, WIDE, tenths};
use super::strips::grade_keys;
use crate::adjust::{Site, SitePoint};
use crate::design::{Proposal, ProposalKind};
use crate::grid::{round_down, short};
use crate::network::{EAST, NORTH, OMEGA, UP};
use crate::quality::Grade;

/// With more points, none is named, and the lines are thin.
const MOST_NAMED: usize = 250;
/// The suspects and rejected values that are named, the worst first.
const MOST_FLAGS_NAMED: usize = 6;
const TALLEST: f64 = 620.0;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Flag {
    Rejected,
    Suspect,
}

/// An observation or a constraint.
pub(super) struct Line {
    /// `None` if it takes no part.
    pub grade: Option<Grade>,
    /// With its name and its |w|.
    pub flag: Option<(Flag, String, f64)>,
}

pub(super) struct Map<'a> {
    pub site: &'a Site,
    /// As [`Site::ends`]; the first so many are observations.
    pub lines: Vec<Line>,
    pub observations: usize,
    pub proposals: &'a [Proposal],
    /// A factor on all sds.
    pub posterior: Option<f64>,
}

/// Where the points are drawn.
struct Sheet {
    plot: Plot,
    pixels: Vec<Option<Point>>,
    /// Pixels for a metre, if it is to scale.
    scale: Option<f64>,
}

/// The pairs of points that a line joins, the lower first. One of a single point joins that to itself.
fn pairs(ends: [u32; 4]) -> impl Iterator<Item = [usize; 2]> {
    let others = (1..4).filter(move |&k| k == 1 || ends[k] != ends[0]);
    others.map(move |k| [ends[0].min(ends[k]) as usize, ends[0].max(ends[k]) as usize])
}

/// The value below which this share of them lies.
fn quantile(values: impl Iterator<Item = f64>, share: f64) -> Option<f64> {
    let mut values = Vec::from_iter(values.filter(|&value| value > 0.0 && value.is_finite()));
    let place = (values.len().checked_sub(1)? as f64 * share).round() as usize;
    Some(*values.select_nth_unstable_by(place, f64::total_cmp).1)
}

impl Sheet {
    fn new(site: &Site) -> Self {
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
    fn oval(site: &Site) -> Self {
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

    fn ends(&self, [a, b]: [usize; 2]) -> Option<[Point; 2]> {
        Some([self.pixels[a]?, self.pixels[b]?])
    }

    /// A pair of one point is a ring around it.
    fn lines(&self, pairs: impl Iterator<Item = [usize; 2]>) -> Path {
        let (rings, lines): (Vec<_>, Vec<_>) = pairs.partition(|[a, b]| a == b);
        let rings = Path::of_symbols(Symbol::Ring, rings.into_iter().filter_map(|pair| self.pixels[pair[0]]));
        Path(Path::of_lines(lines.into_iter().filter_map(|pair| self.ends(pair))).0 + &rings.0)
    }

    /// A bar of a round length at the lower edge, on the left or the right.
    fn scale_bar(&self, scale: f64, (unit, metres): (&str, f64), is_left: bool) -> Markup {
        let ([[left, _], [right, bottom]], length) =
            (self.plot.corners(), round_down(110.0 / (scale * metres)));
        let (pixels, y) = (length * metres * scale, bottom - 10.0);
        let x = if is_left { left + 12.0 } else { right - 12.0 - pixels };
        html! {
            (Path::of_lines([[[x, y - 4.0], [x, y], [x + pixels, y], [x + pixels, y - 4.0]]]).draw("sd"))
            text.label x=(tenths(if is_left { x } else { x + pixels })) y=(y - 8.0) text-anchor=[(!is_left).then_some("end")] {
                (label(length, length)) " " (unit)
            }
        }
    }
}

impl Map<'_> {
    pub(super) fn draw(&self) -> Markup {
        let (sheet, points) = (Sheet::new(self.site), &self.site.points);
        // Each pair takes the grade of its weakest observation.
        let mut grades = BTreeMap::<[usize; 2], Option<Grade>>::new();
        for (line, &ends) in self.lines.iter().zip(&self.site.ends).take(self.observations) {
            for pair in pairs(ends) {
                let grade = grades.entry(pair).or_default();
                *grade = grade.iter().copied().chain(line.grade).min();
            }
        }
        let of_grade =
            |grade: Option<Grade>| sheet.lines(grades.iter().filter(|it| *it.1 == grade).map(|it| *it.0));
        let lengths = grades
            .keys()
            .filter_map(|&pair| sheet.ends(pair))
            .map(|[a, b]| f64::hypot(a[0] - b[0], a[1] - b[1]));
        let room = (0.3 * quantile(lengths, 0.5).unwrap_or(TALLEST)).min(36.0);

        let placed =
            || points.iter().zip(&sheet.pixels).filter_map(|(point, pixel)| Some((point, (*pixel)?)));
        let is_dense = placed().count() > MOST_NAMED;
        let kinds = [
            (Symbol::Circle, "point", "point"),
            (Symbol::Square, "ring", "camera"),
            (Symbol::Triangle, "ring", "fixed point"),
        ];
        let of_kind = [0, 1, 2].map(|k| {
            let all = placed().filter(|(point, _)| {
                k == if point.is_fixed.contains(&true) {
                    2
                } else {
                    usize::from(point.coordinates[OMEGA].value.is_some())
                }
            });
            Path::of_symbols(kinds[k].0, all.filter(|_| k > 0 || !is_dense).map(|pair| pair.1))
        });
        let constraints =
            sheet.lines(self.site.ends[self.observations..].iter().flat_map(|&ends| pairs(ends)));
        let (idle, proposed) = (of_grade(None), self.proposed(&sheet));
        let ((sds, sds_key), (flags, flags_key)) = (self.sds(&sheet, room), self.flags(&sheet));
        let content = html! {
            g.dense[is_dense] {
                (constraints.draw("constraint")) (proposed.draw("proposed")) (idle.draw("idle"))
                @for grade in Grade::ALL.into_iter().rev() { (of_grade(Some(grade)).draw(grade.name())) }
                (sds)
                @for (path, kind) in of_kind.iter().zip(kinds) { (path.draw(kind.1)) }
                @for (point, [x, y]) in placed().filter(|_| !is_dense) {
                    text.label x=(tenths(x + 8.0)) y=(tenths(y - 7.0)) { (clipped(&point.id, 24)) }
                }
                (flags)
                @if let Some(scale) = sheet.scale { (sheet.scale_bar(scale, ("m", 1.0), true)) }
            }
        };
        let others = [
            (&idle, "idle", "not used"),
            (&constraints, "constraint", "constraint"),
            (&proposed, "proposed", "proposed"),
        ];
        html! { figure {
            (sheet.plot.draw(true, content))
            figcaption {
                (grade_keys(None))
                @for (_, class, meaning) in others.iter().filter(|it| !it.0.0.is_empty()) { (key(class, meaning)) }
                @for (_, kind) in of_kind.iter().zip(kinds).skip(1).filter(|it| !it.0.0.is_empty()) { (kind.0.key(kind.1, kind.2)) }
                (flags_key)
                p { "A line has the colour of its weakest observation, and a ring is for those of a point itself. " (sds_key) }
            }
        } }
    }

    /// Ellipses, and bars for the heights, of which most reach no further than `room` pixels. Then their caption.
    fn sds(&self, sheet: &Sheet, room: f64) -> (Markup, String) {
        let (factor, [[left, top], [right, bottom]]) = (self.posterior.unwrap_or(1.0), sheet.plot.corners());
        let placed = || {
            self.site.points.iter().zip(&sheet.pixels).filter_map(|(point, pixel)| Some((point, (*pixel)?)))
        };
        let ellipses = Vec::from_iter(placed().filter_map(|(point, pixel)| Some((point.ellipse?, pixel))));
        let heights =
            Vec::from_iter(placed().filter_map(|(point, pixel)| Some((point.coordinates[UP].sd?, pixel))));
        let sizes =
            [quantile(ellipses.iter().map(|it| it.0.a), 0.9), quantile(heights.iter().map(|it| it.0), 0.9)];
        let usual = sizes.into_iter().flatten().fold(0.0, f64::max) * factor;
        let Some(scale) = Some(room / usual).filter(|scale| scale.is_normal()) else {
            return Default::default();
        };
        let pixels = |sd: f64| (sd * factor * scale).min(1e5);
        let bars =
            Path::of_lines(heights.iter().map(|&(sd, [x, y])| [[x, y - pixels(sd)], [x, y + pixels(sd)]]));
        let area = format!("{left} {top} {} {}", right - left, bottom - top);
        let picture = html! {
            // The inner picture cuts off what is too large for the frame.
            svg x=(left) y=(top) width=(right - left) height=(bottom - top) viewBox=(area) {
                @for (ellipse, [x, y]) in &ellipses {
                    @let turn = tenths(360.0 * ellipse.bearing / self.site.unit.turn());
                    ellipse.ellipse rx=(tenths(pixels(ellipse.b)).max(0.1)) ry=(tenths(pixels(ellipse.a)).max(0.1))
                        transform={ "translate(" (tenths(*x)) " " (tenths(*y)) ")rotate(" (turn) ")" } {}
                }
                (bars.draw("sd"))
            }
            (sheet.scale_bar(scale, ("mm of sd", 1e-3), false))
        };
        let what = match (ellipses.is_empty(), heights.is_empty()) {
            (false, false) => "Ellipses, and upright bars for the heights,",
            (false, true) => "Ellipses",
            (true, _) => "Upright bars for the heights",
        };
        let basis = if self.posterior.is_some() { "a posteriori" } else { "a priori" };
        (picture, format!("{what} reach one sd from their point, {basis}, at the scale on the right."))
    }

    /// The marks, and their keys.
    fn flags(&self, sheet: &Sheet) -> (Markup, Markup) {
        let flagged = self.lines.iter().zip(&self.site.ends).filter_map(|(line, ends)| {
            // Nearer to the station, so that the two ways of a line differ.
            let [from, to] = sheet.ends([ends[0] as usize, ends[1] as usize])?;
            Some((line.flag.as_ref()?, [0, 1].map(|k| 0.6 * from[k] + 0.4 * to[k])))
        });
        let mut flagged = Vec::from_iter(flagged);
        flagged.sort_by(|a, b| b.0.2.total_cmp(&a.0.2));
        let kinds = [
            (Flag::Suspect, Symbol::Triangle, "beyond flag", "suspect"),
            (Flag::Rejected, Symbol::Cross, "mark", "rejected"),
        ];
        let of = |flag: Flag| flagged.iter().filter(move |it| it.0.0 == flag).map(|it| it.1);
        let is_clear = |k: usize| {
            flagged[..k].iter().all(|it| {
                (it.1[1] - flagged[k].1[1]).abs() > 14.0 || (it.1[0] - flagged[k].1[0]).abs() > 170.0
            })
        };
        let marks = html! {
            @for (flag, symbol, class, _) in kinds { (Path::of_symbols(symbol, of(flag)).draw(class)) }
            @for k in (0..flagged.len().min(MOST_FLAGS_NAMED)).filter(|&k| is_clear(k)) {
                @let ((_, name, w), [x, y]) = flagged[k];
                text.label x=(tenths(x + 9.0)) y=(tenths(y + 16.0)) { (clipped(name, 40)) ", |w| " (short(*w)) }
            }
        };
        let shown = kinds.into_iter().filter(|kind| of(kind.0).next().is_some());
        (marks, html! { @for (_, symbol, class, meaning) in shown { (symbol.key(class, meaning)) } })
    }

    fn proposed(&self, sheet: &Sheet) -> Path {
        let index = |id: &String| self.site.points.iter().position(|point| *point.id == **id);
        let additions = self.proposals.iter().filter(|it| it.kind == ProposalKind::Observation);
        let ends = additions
            .filter_map(|it| it.add.first())
            .map(|it| [it.points.first(), it.points.get(1).or(it.points.first())]);
        sheet.lines(ends.filter_map(|[from, to]| Some([index(from?)?, index(to?)?])))
    }
}
