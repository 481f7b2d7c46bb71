//! The normalised residuals w, which are white and unit normal if the model fits.

use std::f64::consts::TAU;
use std::sync::Arc;

use indexmap::IndexMap;
use maud::{Markup, html};

use crate::base::number_text::with_decimals;
use crate::record::Observation;
use crate::render::table::TextTable;
use crate::report::axis::{Axis, Span};
use crate::report::page::{clipped, key};
use crate::report::plot::{HALF, Plot, Symbol};

/// The histogram reaches so far, and larger values count as this in the sums.
const REACH: f64 = 6.0;
const BINS: usize = 48;
const LAGS: usize = 20;
/// Further observations are in the histogram alone.
const MAX_IDS: usize = 200;

#[derive(Default)]
struct Sums {
    rejected: u64,
    /// The rest is of the values that were used.
    count: u64,
    sum: f64,
    squares: f64,
    /// The latest first.
    recent: [f64; LAGS],
    products: [f64; LAGS],
}

pub(super) struct Residuals {
    bins: [u64; BINS],
    beyond: u64,
    /// Constraints and assumptions, which are not meant to be white.
    left_out: u64,
    by_id: IndexMap<Arc<str>, Sums>,
}

impl Sums {
    /// About zero, which the model expects as the mean.
    fn correlation(&self, lag: usize) -> f64 {
        self.products[lag - 1] / self.squares.max(f64::MIN_POSITIVE)
    }
}

impl Residuals {
    pub(super) fn new() -> Self {
        Self { bins: [0; BINS], beyond: 0, left_out: 0, by_id: IndexMap::new() }
    }

    pub(super) fn add(&mut self, observation: &Observation, is_observed: bool) {
        self.left_out += u64::from(!is_observed);
        let Some(w) = observation.w.filter(|w| is_observed && !w.is_nan()) else { return };
        match w.abs() < REACH {
            true => self.bins[(((w / REACH + 1.0) * BINS as f64 / 2.0) as usize).min(BINS - 1)] += 1,
            false => self.beyond += 1,
        }
        if self.by_id.len() < MAX_IDS && !self.by_id.contains_key(&observation.id) {
            self.by_id.insert(observation.id.clone(), Sums::default());
        }
        match self.by_id.get_mut(&observation.id) {
            Some(sums) if observation.rejected => sums.rejected += 1,
            Some(sums) => {
                let w = w.clamp(-REACH, REACH);
                (sums.count, sums.sum, sums.squares) = (sums.count + 1, sums.sum + w, sums.squares + w * w);
                sums.products
                    .iter_mut()
                    .zip(sums.recent)
                    .for_each(|(product, earlier)| *product += w * earlier);
                sums.recent.copy_within(..LAGS - 1, 1);
                sums.recent[0] = w;
            }
            None => {}
        }
    }

    pub(super) fn histogram(&self) -> Markup {
        let (total, width) = (self.bins.iter().sum::<u64>() + self.beyond, 2.0 * REACH / BINS as f64);
        let bars = self.bins.iter().enumerate().filter(|bin| *bin.1 > 0);
        let bars =
            Vec::from_iter(bars.map(|(k, &count)| {
                [(k as f64 + 0.5) * width - REACH, count as f64 / (total as f64 * width)]
            }));
        let plot = Plot {
            x: Axis::in_steps(Span::of([-REACH, REACH]), "normalised residual w (sds)", 2.0),
            y: Axis::linear(
                Span::of(bars.iter().map(|bar| 1.05 * bar[1]).chain([0.0, 0.45])),
                "histogram: density (per sd)",
                3.0,
            ),
            width: HALF,
            height: 110.0,
        };
        let normal = (-60..=60).map(|k| f64::from(k) / 10.0).map(|w| [w, (-w * w / 2.0).exp() / TAU.sqrt()]);
        html! { figure {
            (plot.draw(true, html! { (plot.bars(width, bars).draw("bars")) (plot.line(normal).draw("expected")) }))
            figcaption {
                (key("expected", "unit normal")) (total) " values, of which " (self.beyond) " lie beyond ±" (REACH) ". "
                @if self.left_out > 0 { "The model's " (self.left_out) " assumed values are left out." }
            }
        } }
    }

    pub(super) fn autocorrelation(&self) -> Markup {
        let mut all = Sums::default();
        for sums in self.by_id.values() {
            (all.count, all.squares) = (all.count + sums.count, all.squares + sums.squares);
            all.products.iter_mut().zip(sums.products).for_each(|(all, product)| *all += product);
        }
        let lags = |sums: &Sums| Vec::from_iter((1..=LAGS).map(|lag| [lag as f64, sums.correlation(lag)]));
        let strength = |sums: &Sums| sums.correlation(1).abs() * (sums.count as f64).sqrt();
        let worst = self
            .by_id
            .iter()
            .filter(|_| self.by_id.len() > 1)
            .max_by(|a, b| strength(a.1).total_cmp(&strength(b.1)));
        let (bars, dots) = (lags(&all), worst.map(|worst| lags(worst.1)).unwrap_or_default());
        let bound = (1.96 / (all.count as f64).sqrt()).min(1.0);
        let span = Span::of(bars.iter().chain(&dots).map(|point| point[1]).chain([-bound, bound, -0.1, 0.1]));
        let plot = Plot {
            x: Axis::in_steps(
                Span::of([0.3, LAGS as f64 + 0.7]),
                "lag (values of the same observation)",
                2.0,
            ),
            y: Axis::linear(span.padded(0.08), "autocorrelation of w (no unit)", 3.0),
            width: HALF,
            height: 110.0,
        };
        let content = html! {
            (plot.bars(0.7, bars).draw("bars"))
            (plot.levels([-bound, bound]).draw("limit"))
            (plot.symbols(Symbol::Dot, dots).draw("sd spot"))
        };
        html! { figure {
            (plot.draw(true, content))
            figcaption {
                (key("limit", "95 % bounds of the bars"))
                @if let Some((id, _)) = worst { (Symbol::Dot.key("sd spot", &format!("{}, the worst", clipped(id, 30)))) }
            }
        } }
    }

    pub(super) fn table(&self) -> TextTable {
        let header =
            ["observation", "used", "rejected", "mean", "root mean square", "correlation with the next", ""];
        let mut grid = TextTable::new("Normalised residuals of the values in use", header);
        for (id, sums) in &self.by_id {
            let count = Some(sums.count as f64).filter(|&count| count > 0.0);
            let figures =
                count.map(|count| [sums.sum / count, (sums.squares / count).sqrt(), sums.correlation(1)]);
            let counts = [id.to_string(), sums.count.to_string(), sums.rejected.to_string()];
            grid.row(
                counts
                    .into_iter()
                    .chain([0, 1, 2].map(|k| with_decimals(figures.map(|all| all[k]), 2)))
                    .chain([String::new()]),
            );
        }
        grid
    }
}
