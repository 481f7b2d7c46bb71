//! What is drawn against time: the overall test, the events, and the states.

use maud::{Markup, html};

use super::events;
use super::timeline::{Cell, Slot, Timeline};
use super::track::ALARMS;
use crate::base::number_text::{counted, duration_text};
use crate::record::EventKind;
use crate::report::axis::{Axis, Span};
use crate::report::page::{clipped, key};
use crate::report::plot::{HALF, Path, Plot, Symbol, WIDE};

/// More marks than this would run together.
const CROWD: usize = 100;
/// From the bottom up.
const LANES: [EventKind; 10] = {
    use EventKind::*;
    [Silent, Late, BadInput, Gap, Aligned, Drift, Limit, Reset, Slip, Outlier]
};

impl Timeline {
    fn plot(&self, y: Axis, width: f64, height: f64) -> Plot {
        let (span, count) = (self.span().padded(0.01), width / 95.0);
        let x = if self.is_calendar {
            Axis::calendar(span, count)
        } else {
            Axis::linear(span, "time (s)", count)
        };
        Plot { x, y, width, height }
    }

    pub(super) fn times_of(&self, kinds: &[EventKind]) -> impl Iterator<Item = f64> {
        self.slots
            .iter()
            .filter(|slot| kinds.iter().any(|&kind| slot.has(kind)))
            .map(|slot| slot.times.middle())
    }

    pub(super) fn tests(&self) -> Markup {
        let tests =
            Vec::from_iter(self.slots.iter().filter_map(|slot| Some((slot.times.middle(), slot.test?))));
        let span = Span::of(
            tests
                .iter()
                .flat_map(|(_, [statistic, critical])| [statistic.max(*critical) * 1.3, critical / 30.0]),
        );
        let span = if span.is_empty() { Span::of([1.0, 10.0]) } else { span };
        let plot = self.plot(Axis::log(span, "overall test statistic (χ², no unit)", 5.0), WIDE, 140.0);
        let of = |fails: bool| {
            tests.iter().filter(move |(_, test)| (test[0] > test[1]) == fails).map(|&(x, test)| [x, test[0]])
        };
        // In a long run chance alone fails the worst epoch of most slots.
        let failure = if of(true).count() > CROWD { Symbol::SmallTriangle } else { Symbol::Triangle };
        let content = html! {
            (plot.uprights(self.times_of(&ALARMS)).draw("alarm"))
            (plot.symbols(Symbol::Dot, of(false)).draw("dots"))
            (plot.symbols(failure, of(true)).draw("beyond"))
            (plot.line(tests.iter().map(|&(x, test)| [x, test[1]])).draw("limit"))
        };
        let kinds = Vec::from_iter(
            LANES
                .into_iter()
                .filter(|&kind| self.times_of(&[kind]).next().is_some())
                .zip((0..).map(f64::from)),
        );
        let (count, names) = (kinds.len() as f64, kinds.iter().map(|&(kind, y)| (y, events::name(kind))));
        let lanes = self.plot(
            Axis::with_ticks(Span::of([-0.6, count - 0.4]), "events", names.collect()),
            WIDE,
            14.0 * count + 3.0,
        );
        let marks = html! { @for &(kind, y) in &kinds {
            (lanes.symbols(Symbol::Tick, self.times_of(&[kind]).map(|x| [x, y])).draw(&format!("mark {}", events::name(kind))))
        } };
        html! { figure {
            (plot.draw(kinds.is_empty(), content))
            @if !kinds.is_empty() { (lanes.draw(true, marks)) }
            figcaption {
                (Symbol::Dot.key("dots", "passes")) (failure.key("beyond", &format!("fails: {} of {}", self.failed, counted(self.tested, "epoch"))))
                (key("limit", "critical value")) (key("alarm", "slip, reset or alarm"))
                @if self.width > 0.0 { "Each point is the worst of " (duration_text(self.width)) ". " }
                @if self.offset != 0.0 { "Where the clock jumped back, the axis goes on." }
            }
        } }
    }

    /// The stretches in which a series has values, and time does not leap.
    fn stretches<'a>(&'a self, cells: &'a [Cell]) -> Vec<Vec<(f64, &'a Cell)>> {
        let usual = self.span().length() / self.slots.len() as f64;
        let all = Vec::from_iter(self.slots.iter().zip(cells));
        let is_joined = |a: &(&Slot, &Cell), b: &(&Slot, &Cell)| {
            a.1.values.is_empty() == b.1.values.is_empty() && b.0.times.low - a.0.times.high < 10.0 * usual
        };
        let stretches = all.chunk_by(is_joined).filter(|stretch| !stretch[0].1.values.is_empty());
        stretches
            .map(|stretch| stretch.iter().map(|&(slot, cell)| (slot.times.middle(), cell)).collect())
            .collect()
    }

    /// A state in its band, and its sd below.
    pub(super) fn state(&self, (name, unit): (&str, &str), cells: &[Cell]) -> Markup {
        let stretches = self.stretches(cells);
        let all = || stretches.iter().flatten().map(|pair| pair.1);
        // The wide band of a start would flatten all else, and so may be cut off.
        let mut sds = Vec::from_iter(all().map(|cell| cell.sd));
        sds.sort_by(f64::total_cmp);
        let margin = 3.0 * sds.get(sds.len() * 3 / 4).unwrap_or(&0.0);
        let span = Span::of(all().flat_map(|cell| [cell.values.low - margin, cell.values.high + margin]));
        let plot = self.plot(
            Axis::linear(span.padded(0.04), &format!("{} ({unit})", clipped(name, 40)), 3.5),
            HALF,
            100.0,
        );
        let below =
            Axis::log(Span::of(sds.into_iter().filter(|&sd| sd > 0.0)), &format!("its sd ({unit})"), 2.0);
        let below = self.plot(below, HALF, 36.0);

        let [mut band, mut line, mut sd] = <[Path; 3]>::default();
        for stretch in &stretches {
            let upper = stretch.iter().map(|(x, cell)| [*x, cell.band.high]);
            band.line(
                upper
                    .chain(stretch.iter().rev().map(|(x, cell)| [*x, cell.band.low]))
                    .map(|point| plot.at(point)),
            );
            // The extreme that lies nearer to the slot before comes first.
            let mut last = stretch[0].1.values.low;
            let extremes = stretch.iter().flat_map(|&(x, &Cell { values, .. })| {
                let ends = if last <= values.middle() {
                    [values.low, values.high]
                } else {
                    [values.high, values.low]
                };
                last = ends[1];
                ends.map(|y| plot.at([x, y]))
            });
            line.line(extremes);
            sd.line(stretch.iter().map(|(x, cell)| below.at([*x, cell.sd])));
        }
        let alarms = plot.uprights(self.times_of(&ALARMS));
        html! { figure {
            (plot.draw(false, html! { (band.draw("band")) (alarms.draw("alarm")) (line.draw("line")) }))
            (below.draw(true, sd.draw("sd")))
        } }
    }
}
