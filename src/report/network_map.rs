//! Draws the map of a survey network for the report of an adjustment or a design.
//!
//! Observations are lines, coloured by their reliability grade. Points have error ellipses and height bars,
//! and suspect or rejected observations are marked. `map_layout` decides where the points go.

use std::collections::BTreeMap;

use maud::{Markup, html};

use super::map_layout::{MapLayout, joined_pairs};
use super::observation_charts::grade_legend;
use super::page::{legend_entry, truncate_text};
use super::plot::{FULL_WIDTH_PX, MarkerShape, PlotPoint, SvgPath, round_to_tenth};
use crate::analysis::adjust::{SitePoint, SurveySite};
use crate::analysis::design::{Proposal, ProposalKind};
use crate::base::number_text::three_digits;
use crate::models::network::{OMEGA, UP};
use crate::quality::Grade;

/// The number of points above which a map is dense: only fixed points are labelled, and lines are thin.
const MAX_LABELLED_POINTS: usize = 250;
/// The number of suspect or rejected observations that are labelled, starting with the largest |w|.
const MAX_LABELLED_OUTLIERS: usize = 6;

/// Why an observation is marked on the map.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum OutlierStatus {
    /// Data snooping removed the observation.
    Rejected,
    /// The observation fails its test, but is still in use.
    Suspect,
}

/// A suspect or rejected observation.
pub(super) struct MapOutlier {
    pub status: OutlierStatus,
    pub id: String,
    /// The magnitude of the normalised residual w.
    pub abs_w: f64,
}

/// How one kind of marker is drawn and explained.
#[derive(Clone, Copy)]
struct MarkerStyle {
    shape: MarkerShape,
    /// The CSS class.
    class: &'static str,
    /// The text in the legend.
    meaning: &'static str,
}

impl MarkerStyle {
    fn legend_entry(self) -> Markup {
        self.shape.legend_entry(self.class, self.meaning)
    }
}

impl OutlierStatus {
    fn style(self) -> MarkerStyle {
        match self {
            Self::Suspect => {
                MarkerStyle { shape: MarkerShape::Triangle, class: "beyond flag", meaning: "suspect" }
            }
            Self::Rejected => MarkerStyle { shape: MarkerShape::Cross, class: "mark", meaning: "rejected" },
        }
    }
}

/// The kinds of point that have markers of their own.
#[derive(Clone, Copy, PartialEq)]
enum MapPointKind {
    Ordinary,
    Camera,
    Fixed,
    Undetermined,
}

impl MapPointKind {
    const ALL: [Self; 4] = [Self::Ordinary, Self::Camera, Self::Fixed, Self::Undetermined];

    fn of(point: &SitePoint) -> Self {
        if point.is_fixed.contains(&true) {
            Self::Fixed
        } else if point.coordinates.iter().all(|coordinate| coordinate.sd.is_none()) {
            Self::Undetermined
        } else if point.coordinates[OMEGA].value.is_some() {
            // Only a camera has rotation angles.
            Self::Camera
        } else {
            Self::Ordinary
        }
    }

    fn style(self) -> MarkerStyle {
        let (shape, class, meaning) = match self {
            Self::Ordinary => (MarkerShape::Circle, "point", "point"),
            Self::Camera => (MarkerShape::Square, "ring", "camera"),
            Self::Fixed => (MarkerShape::Triangle, "ring", "fixed point"),
            Self::Undetermined => (MarkerShape::Circle, "ring", "not determined"),
        };
        MarkerStyle { shape, class, meaning }
    }
}

/// What the map shows of an observation or a constraint.
pub(super) struct MapObservation {
    /// The reliability grade, or `None` if the observation is not used.
    pub grade: Option<Grade>,
    pub outlier: Option<MapOutlier>,
}

/// The contents of a network map.
pub(super) struct NetworkMap<'a> {
    pub site: &'a SurveySite,
    /// The observations and then the constraints, in the order of [`SurveySite::ends`].
    pub lines: Vec<MapObservation>,
    /// The number of `lines` that are observations.
    pub observations: usize,
    /// The changes that a design study proposes. Added observations are drawn.
    pub proposals: &'a [Proposal],
    /// The a posteriori factor for all standard deviations, or `None` to draw them a priori.
    pub posterior: Option<f64>,
}

/// Returns the value below which `fraction` of the positive, finite `values` lie.
fn quantile(values: impl Iterator<Item = f64>, fraction: f64) -> Option<f64> {
    let mut values = Vec::from_iter(values.filter(|&value| value > 0.0 && value.is_finite()));
    let index = (values.len().checked_sub(1)? as f64 * fraction).round() as usize;
    Some(*values.select_nth_unstable_by(index, f64::total_cmp).1)
}

impl NetworkMap<'_> {
    /// Renders the map with its legend.
    pub(super) fn draw(&self) -> Markup {
        let layout = MapLayout::new(self.site);
        let grades = self.grades_by_pair();
        let lines_of_grade = |wanted: Option<Grade>| {
            layout.lines(grades.iter().filter(|&(_, &grade)| grade == wanted).map(|(&pair, _)| pair))
        };
        let unused = lines_of_grade(None);
        let proposed = self.proposed_lines(&layout);
        let constraints =
            layout.lines(self.site.ends[self.observations..].iter().flat_map(|&ends| joined_pairs(ends)));

        // Size the ellipses in proportion to the median line, so that neighbours seldom overlap.
        let lengths = grades
            .keys()
            .filter_map(|&pair| layout.ends(pair))
            .map(|[a, b]| f64::hypot(a[0] - b[0], a[1] - b[1]));
        let typical_size_px = (0.3 * quantile(lengths, 0.5).unwrap_or(FULL_WIDTH_PX)).min(36.0);
        let (ellipses, ellipse_caption) = self.error_ellipses(&layout, typical_size_px);

        let is_dense = self.drawn_points(&layout).count() > MAX_LABELLED_POINTS;
        let point_markers = MapPointKind::ALL.map(|kind| {
            let is_hidden = is_dense && kind == MapPointKind::Ordinary;
            let points =
                self.drawn_points(&layout).filter(|(point, _)| !is_hidden && MapPointKind::of(point) == kind);
            (kind.style(), SvgPath::from_symbols(kind.style().shape, points.map(|(_, pixel)| pixel)))
        });
        let outliers = self.outliers(&layout);
        let outlier_markers = [OutlierStatus::Suspect, OutlierStatus::Rejected].map(|status| {
            let pixels =
                outliers.iter().filter(|(outlier, _)| outlier.status == status).map(|&(_, pixel)| pixel);
            (status.style(), SvgPath::from_symbols(status.style().shape, pixels))
        });

        let outlier_labels = outliers.iter().take(MAX_LABELLED_OUTLIERS).map(|&(outlier, pixel)| {
            (format!("{}, |w| {}", truncate_text(&outlier.id, 40), three_digits(outlier.abs_w)), pixel)
        });
        let point_labels = self
            .drawn_points(&layout)
            .filter(|(point, _)| !is_dense || point.is_fixed.contains(&true))
            .take(MAX_LABELLED_POINTS)
            .map(|(point, pixel)| (truncate_text(&point.id, 24), pixel));
        let labels = layout.labels(outlier_labels.chain(point_labels));

        let content = html! {
            g.dense[is_dense] {
                (constraints.draw("constraint")) (proposed.draw("proposed")) (unused.draw("idle"))
                @for grade in Grade::ALL.into_iter().rev() {
                    (lines_of_grade(Some(grade)).draw(grade.name()))
                }
                (ellipses)
                @for (style, path) in &point_markers { (path.draw(style.class)) }
                (labels)
                @for (style, path) in &outlier_markers { (path.draw(style.class)) }
                @if let Some(scale) = layout.scale { (layout.scale_bar(scale, "m", 1.0, true)) }
            }
        };
        let other_lines = [
            (&unused, "idle", "not used"),
            (&constraints, "constraint", "constraint"),
            (&proposed, "proposed", "proposed"),
        ];
        html! { figure {
            (layout.plot.draw(true, content))
            figcaption {
                (grade_legend(None))
                @for (path, class, meaning) in other_lines {
                    @if !path.is_empty() { (legend_entry(class, meaning)) }
                }
                // The first kind of point, the ordinary one, needs no explanation.
                @for (style, path) in point_markers[1..].iter().chain(&outlier_markers) {
                    @if !path.is_empty() { (style.legend_entry()) }
                }
                p {
                    "A line has the colour of its weakest observation, "
                    "and a ring is for those of a point itself. "
                    (ellipse_caption)
                }
            }
        } }
    }

    /// Finds the lowest grade among the observations between each pair of points.
    fn grades_by_pair(&self) -> BTreeMap<[usize; 2], Option<Grade>> {
        let mut grades = BTreeMap::<[usize; 2], Option<Grade>>::new();
        for (line, &ends) in self.lines.iter().zip(&self.site.ends).take(self.observations) {
            for pair in joined_pairs(ends) {
                let grade = grades.entry(pair).or_default();
                *grade = grade.iter().copied().chain(line.grade).min();
            }
        }
        grades
    }

    /// Lists the points that are drawn, each with its pixel position.
    fn drawn_points(&self, layout: &MapLayout) -> impl Iterator<Item = (&SitePoint, PlotPoint)> {
        self.site.points.iter().zip(&layout.pixels).filter_map(|(point, pixel)| Some((point, (*pixel)?)))
    }

    /// Draws the standard error ellipses and the height bars, and returns them with their caption.
    ///
    /// They share one scale, at which 90 % of each kind reach no further than `typical_size_px`.
    fn error_ellipses(&self, layout: &MapLayout, typical_size_px: f64) -> (Markup, String) {
        let factor = self.posterior.unwrap_or(1.0);
        let [[left, top], [right, bottom]] = layout.plot.corners();
        let placed = || self.drawn_points(layout);
        let ellipses = Vec::from_iter(placed().filter_map(|(point, pixel)| Some((point.ellipse?, pixel))));
        let heights =
            Vec::from_iter(placed().filter_map(|(point, pixel)| Some((point.coordinates[UP].sd?, pixel))));
        let sizes = [
            quantile(ellipses.iter().map(|(ellipse, _)| ellipse.a), 0.9),
            quantile(heights.iter().map(|&(sd, _)| sd), 0.9),
        ];
        let typical_sd = sizes.into_iter().flatten().fold(0.0, f64::max) * factor;
        let Some(scale) = Some(typical_size_px / typical_sd).filter(|scale| scale.is_normal()) else {
            return Default::default();
        };
        let pixels = |sd: f64| (sd * factor * scale).min(1e5);
        let bars = SvgPath::from_lines(
            heights.iter().map(|&(sd, [x, y])| [[x, y - pixels(sd)], [x, y + pixels(sd)]]),
        );
        let area = format!("{left} {top} {} {}", right - left, bottom - top);
        let picture = html! {
            // A nested SVG element clips the ellipses that extend beyond the frame.
            svg x=(left) y=(top) width=(right - left) height=(bottom - top) viewBox=(area) {
                @for (ellipse, [x, y]) in &ellipses {
                    @let turn = round_to_tenth(360.0 * ellipse.bearing / self.site.unit.turn());
                    @let is_large = pixels(ellipse.a) > 3.0 * typical_size_px;
                    @let [x, y] = [*x, *y].map(round_to_tenth);
                    ellipse.ellipse.large[is_large]
                        rx=(round_to_tenth(pixels(ellipse.b)).max(0.1))
                        ry=(round_to_tenth(pixels(ellipse.a)).max(0.1))
                        transform={ "translate(" (x) " " (y) ")rotate(" (turn) ")" } {}
                }
                (bars.draw("sd"))
            }
            (layout.scale_bar(scale, "mm of sd", 1e-3, false))
        };
        let what = match (ellipses.is_empty(), heights.is_empty()) {
            (false, false) => "Ellipses, and upright bars for the heights,",
            (false, true) => "Ellipses",
            (true, _) => "Upright bars for the heights",
        };
        let basis = if self.posterior.is_some() { "a posteriori" } else { "a priori" };
        (picture, format!("{what} reach one sd from their point, {basis}, at the scale on the right."))
    }

    /// Lists the suspect and rejected observations with the pixel positions of their markers, by falling |w|.
    fn outliers(&self, layout: &MapLayout) -> Vec<(&MapOutlier, PlotPoint)> {
        let outliers = self.lines.iter().zip(&self.site.ends).filter_map(|(line, ends)| {
            // The marker lies nearer to the station, to tell the two directions of a line apart.
            let [from, to] = layout.ends([ends[0] as usize, ends[1] as usize])?;
            Some((line.outlier.as_ref()?, [0, 1].map(|k| 0.6 * from[k] + 0.4 * to[k])))
        });
        let mut outliers = Vec::from_iter(outliers);
        outliers.sort_by(|(a, _), (b, _)| b.abs_w.total_cmp(&a.abs_w));
        outliers
    }

    /// Creates a line for each proposal to add an observation.
    fn proposed_lines(&self, layout: &MapLayout) -> SvgPath {
        let index = |id: &String| self.site.points.iter().position(|point| *point.id == **id);
        let additions = self.proposals.iter().filter(|proposal| proposal.kind == ProposalKind::Observation);
        let ends = additions
            .filter_map(|proposal| proposal.add.first())
            .map(|added| [added.points.first(), added.points.get(1).or(added.points.first())]);
        layout.lines(ends.filter_map(|[from, to]| Some([index(from?)?, index(to?)?])))
    }
}
