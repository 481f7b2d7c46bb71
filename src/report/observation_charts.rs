//! Charts with one marker per observation, in input order: redundancy numbers and w-test statistics.
//!
//! If there are more observations than pixel columns, each column shows only its worst observation.

use maud::{Markup, html};

use super::axis::{PlotAxis, ValueRange};
use super::page::legend_entry;
use super::plot::{FULL_WIDTH_PX, MarkerShape, Plot, PlotPoint, SvgPath};
use crate::analysis::adjust::{AdjustedObservation, Adjustment};
use crate::base::number_text::round_down_to_1_2_5;
use crate::quality::Grade;

/// The number of markers that fit across a chart, at about one per pixel.
const MAX_COLUMNS: usize = 850;

/// Creates the frame for `count` observations, numbered from 1.
fn plot(count: usize, y: PlotAxis) -> Plot {
    let range = ValueRange { low: 0.5, high: count as f64 + 0.5 };
    let x = PlotAxis::with_step(
        range,
        "observation, by its number in the input",
        round_down_to_1_2_5(count as f64 / 5.0).max(1.0),
    );
    Plot { x, y, width: FULL_WIDTH_PX, height: 130.0 }
}

/// Says in the caption how many observations share a marker, if any do.
fn decimation_note(count: usize) -> Markup {
    html! { @if count > MAX_COLUMNS { "Each mark is the worst of " (count.div_ceil(MAX_COLUMNS)) "." } }
}

/// Keeps the item of highest `severity` in each pixel column. `items` have their indices among `count`
/// observations, in ascending order. The result has their x values, which count from 1.
fn worst_per_column<T>(
    count: usize,
    items: impl Iterator<Item = (usize, T)>,
    severity: impl Fn(&T) -> f64,
) -> Vec<(f64, T)> {
    let (mut kept, per_column) = (Vec::<(usize, T)>::new(), count.div_ceil(MAX_COLUMNS));
    for (k, item) in items {
        match kept.last_mut().filter(|last| last.0 / per_column == k / per_column) {
            Some(last) if severity(&item) > severity(&last.1) => *last = (k, item),
            Some(_) => {}
            None => kept.push((k, item)),
        }
    }
    kept.into_iter().map(|(k, item)| (k as f64 + 1.0, item)).collect()
}

/// Renders the legend of the reliability grades, with markers of the shape `symbol`, or else with lines.
pub(super) fn grade_legend(symbol: Option<MarkerShape>) -> Markup {
    let entry = |index: usize, grade: Grade| {
        // `BOUNDS` has the upper bound on r of each grade but the best.
        let range = match Grade::BOUNDS.get(index) {
            Some(bound) => format!("< {bound}"),
            None => format!("≥ {}", Grade::BOUNDS[2]),
        };
        let meaning = format!("{}, r {range}", grade.name());
        match symbol {
            Some(shape) => shape.legend_entry(&format!("{} spot", grade.name()), &meaning),
            None => legend_entry(grade.name(), &meaning),
        }
    };
    html! { @for (index, grade) in Grade::ALL.into_iter().enumerate() { (entry(index, grade)) } }
}

/// What the chart of redundancy numbers shows of one observation.
#[derive(Clone, Copy)]
pub(super) struct RedundancyMark {
    pub grade: Grade,
    /// The redundancy number r, from 0 to 1.
    pub redundancy: f64,
    /// The part of r that is due to constraints.
    pub gain: f64,
}

/// Draws the redundancy number of each observation. An unused observation is `None`, and leaves a gap.
pub(super) fn redundancy(marks: impl ExactSizeIterator<Item = Option<RedundancyMark>>) -> Markup {
    let count = marks.len();
    let y = PlotAxis::with_step(ValueRange { low: -0.04, high: 1.04 }, "redundancy number r (no unit)", 0.2);
    let plot = plot(count, y);
    let used = marks.enumerate().filter_map(|(index, mark)| Some((index, mark?)));
    let shown = worst_per_column(count, used, |mark| -mark.redundancy);
    // A smaller gain would be less than a pixel long.
    let gains = shown.iter().filter(|(_, mark)| mark.gain > 0.005);
    let gains = SvgPath::from_lines(
        gains.map(|&(x, mark)| [plot.at([x, mark.redundancy - mark.gain]), plot.at([x, mark.redundancy])]),
    );
    let points_of = |grade: Grade| {
        shown.iter().filter(move |(_, mark)| mark.grade == grade).map(|&(x, mark)| [x, mark.redundancy])
    };
    let content = html! {
        (plot.horizontal_lines([Grade::BOUNDS[1]]).draw("limit"))
        (gains.draw("sd"))
        @for grade in Grade::ALL {
            (plot.symbols(MarkerShape::Dot, points_of(grade)).draw(&format!("{} spot", grade.name())))
        }
    };
    html! { figure {
        (plot.draw(true, content))
        figcaption {
            (grade_legend(Some(MarkerShape::Dot)))
            (legend_entry("limit", "weak below this"))
            @if !gains.is_empty() { (legend_entry("sd", "brought by the constraints")) }
            (decimation_note(count))
        }
    } }
}

/// Draws |w|, the normalised residual of each observation, against its critical value. The scale is
/// logarithmic if some value is far above that limit. Gives no markup if no observation was tested.
pub(super) fn w_tests(adjustment: &Adjustment) -> Markup {
    let Some(limit) = adjustment.verdict.w_limit else { return html! {} };
    let all = &adjustment.observations;
    let points_where = |is_wanted: &dyn Fn(&AdjustedObservation) -> bool| -> Vec<PlotPoint> {
        let sizes = all
            .iter()
            .enumerate()
            .filter(|(_, observation)| is_wanted(observation))
            .filter_map(|(k, observation)| Some((k, observation.w?.abs())));
        worst_per_column(all.len(), sizes, |&w| w).into_iter().map(<[f64; 2]>::from).collect()
    };
    let range = ValueRange::covering(
        all.iter().filter_map(|observation| observation.w).map(f64::abs).chain([0.0, limit]),
    );
    let title = "size of the normalised residual, |w| (sds)";
    let y = match range.high > 10.0 * limit {
        true => PlotAxis::log(ValueRange { low: 1e-2 * limit, ..range }, title, 5.0),
        false => PlotAxis::linear(ValueRange { high: 1.1 * range.high, ..range }, title, 4.0),
    };
    let plot = plot(all.len(), y);
    let passed = points_where(&|observation| !observation.rejected && !adjustment.is_suspect(observation));
    let suspect = points_where(&|observation| adjustment.is_suspect(observation));
    let rejected = points_where(&|observation| observation.rejected);
    let content = html! {
        (plot.horizontal_lines([limit]).draw("limit"))
        (plot.symbols(MarkerShape::Dot, passed).draw("good spot"))
        (plot.symbols(MarkerShape::Triangle, suspect).draw("beyond"))
        (plot.symbols(MarkerShape::Cross, rejected).draw("mark"))
    };
    html! { figure {
        (plot.draw(true, content))
        figcaption {
            (legend_entry("limit", "limit"))
            (MarkerShape::Triangle.legend_entry("beyond", "suspect"))
            (MarkerShape::Cross.legend_entry("mark", "rejected"))
            (decimation_note(all.len()))
        }
    } }
}
