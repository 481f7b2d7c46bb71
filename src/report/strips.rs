//! One figure for each observation, in the order of the input. Of those that share a pixel, the worst is shown.

use maud::{Markup, html};

use super::axis::{Axis, Span};
use super::page::key;
use super::plot::{Path, Plot, Point, Symbol, WIDE};
use crate::analysis::adjust::{AdjustedObservation, Adjustment};
use crate::base::number_text::round_down_to_1_2_5;
use crate::quality::Grade;

const COLUMNS: usize = 850;

fn plot(count: usize, y: Axis) -> Plot {
    let span = Span { low: 0.5, high: count as f64 + 0.5 };
    let x = Axis::in_steps(
        span,
        "observation, by its number in the input",
        round_down_to_1_2_5(count as f64 / 5.0).max(1.0),
    );
    Plot { x, y, width: WIDE, height: 130.0 }
}

fn note(count: usize) -> Markup {
    html! { @if count > COLUMNS { "Each mark is the worst of " (count.div_ceil(COLUMNS)) "." } }
}

/// Each item's number, with the item that is highest `by` in its column.
fn thinned<T>(
    count: usize,
    items: impl Iterator<Item = (usize, T)>,
    by: impl Fn(&T) -> f64,
) -> Vec<(f64, T)> {
    let (mut kept, each) = (Vec::<(usize, T)>::new(), count.div_ceil(COLUMNS));
    for (k, item) in items {
        match kept.last_mut().filter(|last| last.0 / each == k / each) {
            Some(last) if by(&item) > by(&last.1) => *last = (k, item),
            Some(_) => {}
            None => kept.push((k, item)),
        }
    }
    kept.into_iter().map(|(k, item)| (k as f64 + 1.0, item)).collect()
}

pub(super) fn grade_keys(symbol: Option<Symbol>) -> Markup {
    html! { @for (k, grade) in Grade::ALL.into_iter().enumerate() {
        @let range = Grade::BOUNDS.get(k).map_or(format!("≥ {}", Grade::BOUNDS[2]), |bound| format!("< {bound}"));
        @let meaning = format!("{}, r {range}", grade.name());
        (symbol.map_or_else(|| key(grade.name(), &meaning), |it| it.key(&format!("{} spot", grade.name()), &meaning)))
    } }
}

/// From each observation's grade, its redundancy number, and the part of that which constraints bring.
pub(super) fn redundancy(all: impl ExactSizeIterator<Item = Option<(Grade, f64, f64)>>) -> Markup {
    let count = all.len();
    let plot =
        plot(count, Axis::in_steps(Span { low: -0.04, high: 1.04 }, "redundancy number r (no unit)", 0.2));
    let shown = thinned(count, all.enumerate().filter_map(|(k, it)| Some((k, it?))), |it| -it.1);
    let gains = shown.iter().filter(|(_, it)| it.2 > 0.005).map(|&(x, (_, r, gain))| [[x, r - gain], [x, r]]);
    let gains = Path::of_lines(gains.map(|ends| ends.map(|end| plot.at(end))));
    let of = |grade: Grade| shown.iter().filter(move |(_, it)| it.0 == grade).map(|&(x, it)| [x, it.1]);
    let content = html! {
        (plot.levels([Grade::BOUNDS[1]]).draw("limit"))
        (gains.draw("sd"))
        @for grade in Grade::ALL { (plot.symbols(Symbol::Dot, of(grade)).draw(&format!("{} spot", grade.name()))) }
    };
    html! { figure {
        (plot.draw(true, content))
        figcaption { (grade_keys(Some(Symbol::Dot))) (key("limit", "weak below this")) @if !gains.0.is_empty() { (key("sd", "brought by the constraints")) } (note(count)) }
    } }
}

/// Nothing if no observation is tested.
pub(super) fn tests(adjustment: &Adjustment) -> Markup {
    let (all, Some(limit)) = (&adjustment.observations, adjustment.verdict.w_limit) else { return html! {} };
    let of = |is_wanted: &dyn Fn(&AdjustedObservation) -> bool| -> Vec<Point> {
        let sizes = all
            .iter()
            .enumerate()
            .filter(|(_, it)| is_wanted(it))
            .filter_map(|(k, it)| Some((k, it.w?.abs())));
        thinned(all.len(), sizes, |&w| w).into_iter().map(<[f64; 2]>::from).collect()
    };
    let span = Span::of(all.iter().filter_map(|it| it.w).map(f64::abs).chain([0.0, limit]));
    let title = "size of the normalised residual, |w| (sds)";
    let y = match span.high > 10.0 * limit {
        true => Axis::log(Span { low: 1e-2 * limit, ..span }, title, 5.0),
        false => Axis::linear(Span { high: 1.1 * span.high, ..span }, title, 4.0),
    };
    let plot = plot(all.len(), y);
    let content = html! {
        (plot.levels([limit]).draw("limit"))
        (plot.symbols(Symbol::Dot, of(&|it| !it.rejected && !adjustment.is_suspect(it))).draw("good spot"))
        (plot.symbols(Symbol::Triangle, of(&|it| adjustment.is_suspect(it))).draw("beyond"))
        (plot.symbols(Symbol::Cross, of(&|it| it.rejected)).draw("mark"))
    };
    html! { figure {
        (plot.draw(true, content))
        figcaption {
            (key("limit", "limit")) (Symbol::Triangle.key("beyond", "suspect")) (Symbol::Cross.key("mark", "rejected"))
            (note(all.len()))
        }
    } }
}
