//! A network from above: its lines by redundancy, its ellipses, and its suspects.

use std::collections::BTreeMap;

use maud::{Markup, html};

use super::page::{clipped, key};
use super::plot::{Path, Point, Symbol, WIDE, tenths};
use super::sheet::{Sheet, pairs};
use super::strips::grade_keys;
use crate::analysis::adjust::SurveySite;
use crate::analysis::design::{Proposal, ProposalKind};
use crate::base::number_text::three_digits;
use crate::models::network::{OMEGA, UP};
use crate::quality::Grade;

/// With more points, only fixed ones are named, and the lines are thin.
const MAX_NAMED: usize = 250;
/// The suspects and rejected values that are named, the worst first.
const MAX_FLAGS_NAMED: usize = 6;

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Flag {
    Rejected,
    Suspect,
}

/// Each with its symbol, its class and its meaning.
const FLAGS: [(Flag, Symbol, &str, &str); 2] = [
    (Flag::Suspect, Symbol::Triangle, "beyond flag", "suspect"),
    (Flag::Rejected, Symbol::Cross, "mark", "rejected"),
];

/// An observation or a constraint.
pub(super) struct Line {
    /// `None` if it takes no part.
    pub grade: Option<Grade>,
    /// With its name and its |w|.
    pub flag: Option<(Flag, String, f64)>,
}

pub(super) struct Map<'a> {
    pub site: &'a SurveySite,
    /// As [`SurveySite::ends`]; the first so many are observations.
    pub lines: Vec<Line>,
    pub observations: usize,
    pub proposals: &'a [Proposal],
    /// A factor on all sds.
    pub posterior: Option<f64>,
}

/// The value below which this share of them lies.
fn quantile(values: impl Iterator<Item = f64>, share: f64) -> Option<f64> {
    let mut values = Vec::from_iter(values.filter(|&value| value > 0.0 && value.is_finite()));
    let place = (values.len().checked_sub(1)? as f64 * share).round() as usize;
    Some(*values.select_nth_unstable_by(place, f64::total_cmp).1)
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
        let room = (0.3 * quantile(lengths, 0.5).unwrap_or(WIDE)).min(36.0);

        let placed =
            || points.iter().zip(&sheet.pixels).filter_map(|(point, pixel)| Some((point, (*pixel)?)));
        let is_dense = placed().count() > MAX_NAMED;
        let kinds = [
            (Symbol::Circle, "point", "point"),
            (Symbol::Square, "ring", "camera"),
            (Symbol::Triangle, "ring", "fixed point"),
            (Symbol::Circle, "ring", "not determined"),
        ];
        let of_kind = [0, 1, 2, 3].map(|k| {
            let all = placed().filter(|(point, _)| {
                k == if point.is_fixed.contains(&true) {
                    2
                } else if point.coordinates.iter().all(|it| it.sd.is_none()) {
                    3
                } else {
                    usize::from(point.coordinates[OMEGA].value.is_some())
                }
            });
            Path::of_symbols(kinds[k].0, all.filter(|_| k > 0 || !is_dense).map(|pair| pair.1))
        });
        let constraints =
            sheet.lines(self.site.ends[self.observations..].iter().flat_map(|&ends| pairs(ends)));
        let (idle, proposed) = (of_grade(None), self.proposed(&sheet));
        let ((sds, sds_key), flagged) = (self.sds(&sheet, room), self.flagged(&sheet));
        let flags = FLAGS.map(|kind| {
            Path::of_symbols(kind.1, flagged.iter().filter(|it| it.0.0 == kind.0).map(|it| it.1))
        });
        let worst = flagged
            .iter()
            .take(MAX_FLAGS_NAMED)
            .map(|&((_, name, w), at)| (format!("{}, |w| {}", clipped(name, 40), three_digits(*w)), at));
        let named = placed().filter(|(point, _)| !is_dense || point.is_fixed.contains(&true)).take(MAX_NAMED);
        let labels = sheet.labels(worst.chain(named.map(|(point, at)| (clipped(&point.id, 24), at))));
        let content = html! {
            g.dense[is_dense] {
                (constraints.draw("constraint")) (proposed.draw("proposed")) (idle.draw("idle"))
                @for grade in Grade::ALL.into_iter().rev() { (of_grade(Some(grade)).draw(grade.name())) }
                (sds)
                @for (path, kind) in of_kind.iter().zip(kinds) { (path.draw(kind.1)) }
                (labels)
                @for (path, kind) in flags.iter().zip(FLAGS) { (path.draw(kind.2)) }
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
                @for (_, kind) in flags.iter().zip(FLAGS).filter(|it| !it.0.0.is_empty()) { (kind.1.key(kind.2, kind.3)) }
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
                    ellipse.ellipse.large[pixels(ellipse.a) > 3.0 * room] rx=(tenths(pixels(ellipse.b)).max(0.1)) ry=(tenths(pixels(ellipse.a)).max(0.1))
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

    /// The flags with their places, the worst first.
    fn flagged(&self, sheet: &Sheet) -> Vec<(&(Flag, String, f64), Point)> {
        let flagged = self.lines.iter().zip(&self.site.ends).filter_map(|(line, ends)| {
            // Nearer to the station, so that the two ways of a line differ.
            let [from, to] = sheet.ends([ends[0] as usize, ends[1] as usize])?;
            Some((line.flag.as_ref()?, [0, 1].map(|k| 0.6 * from[k] + 0.4 * to[k])))
        });
        let mut flagged = Vec::from_iter(flagged);
        flagged.sort_by(|a, b| b.0.2.total_cmp(&a.0.2));
        flagged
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
