//! Draws the comparison with a reference trajectory: its table, and the errors over time with their
//! protection levels.

use maud::{Markup, html};

use crate::analysis::accuracy::{Accuracy, PositionError};
use crate::report::axis::{PlotAxis, ValueRange};
use crate::report::page::{legend_entry, table};
use crate::report::plot::{HALF_WIDTH_PX, MarkerShape, Plot};

/// The chart reaches down to this fraction of its largest value. The axis is logarithmic, and an error may be
/// zero.
const MIN_DRAWN_FRACTION: f64 = 1e-4;

/// Draws the section of the report.
pub(super) fn draw_accuracy(accuracy: &Accuracy) -> Markup {
    html! {
        @if let Some(failure) = accuracy.failure() { h2 { "Error against the reference" } p { (failure) } }
        (table(&accuracy.table()))
        div.pair { (draw_errors(accuracy, 0, "horizontal error (m)")) (draw_errors(accuracy, 1, "vertical error (m)")) }
    }
}

/// Draws the errors in one `direction`, which is 0 for horizontal and 1 for vertical.
fn draw_errors(accuracy: &Accuracy, direction: usize, title: &str) -> Markup {
    let errors =
        Vec::from_iter(accuracy.chart.iter().filter_map(|(time, errors)| Some((*time, errors[direction]?))));
    let Some((first, _)) = errors.first() else { return html! {} };
    let values =
        ValueRange::covering(errors.iter().flat_map(|(_, it)| [it.size, it.sd, it.level.unwrap_or(it.sd)]));
    let lowest = values.low.max(values.high * MIN_DRAWN_FRACTION).max(f64::MIN_POSITIVE);
    let span = ValueRange::covering(errors.iter().map(|(time, _)| time.seconds())).padded(0.01);
    let ticks = HALF_WIDTH_PX / 95.0;
    let plot = Plot {
        x: if first.is_calendar() {
            PlotAxis::calendar(span, ticks)
        } else {
            PlotAxis::linear(span, "time (s)", ticks)
        },
        y: PlotAxis::log(ValueRange::covering([lowest, values.high]), title, 4.0),
        width: HALF_WIDTH_PX,
        height: 140.0,
    };
    let points = |of: fn(&PositionError) -> Option<f64>| {
        errors.iter().filter_map(move |(time, error)| Some([time.seconds(), of(error)?.max(lowest)]))
    };
    let beyond = points(|error| error.level.filter(|&level| error.size > level).and(Some(error.size)));
    html! { figure {
        (plot.draw(true, html! {
            (plot.line(points(|error| Some(error.size))).draw("line"))
            (plot.line(points(|error| Some(error.sd))).draw("sd"))
            (plot.line(points(|error| error.level)).draw("limit"))
            (plot.symbols(MarkerShape::SmallTriangle, beyond).draw("beyond"))
        }))
        figcaption {
            (legend_entry("line", "error")) (legend_entry("sd", "stated sd")) (legend_entry("limit", "protection level"))
            (MarkerShape::SmallTriangle.legend_entry("beyond", "beyond the level"))
        }
    } }
}
