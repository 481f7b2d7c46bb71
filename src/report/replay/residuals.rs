//! Accumulates statistics of a stream's normalised residuals w, and draws their histogram and
//! autocorrelation.
//!
//! If the model fits, w is white noise with a standard normal distribution, so these charts show wrong noise
//! settings and correlated errors.

use std::f64::consts::TAU;
use std::sync::Arc;

use indexmap::IndexMap;
use maud::{Markup, html};

use crate::base::number_text::with_decimals;
use crate::record::Observation;
use crate::render::table::TextTable;
use crate::report::axis::{PlotAxis, ValueRange};
use crate::report::page::{legend_entry, truncate_text};
use crate::report::plot::{HALF_WIDTH_PX, MarkerShape, Plot};

/// The histogram covers w from minus to plus this value. In the sums, w is clamped to that range.
const MAX_ABS_W: f64 = 6.0;
const BIN_COUNT: usize = 48;
/// The largest lag of the autocorrelation, counted in values of the same observation.
const MAX_LAG: usize = 20;
/// The number of observation ids that get sums of their own. Further ids count only in the histogram.
const MAX_OBSERVATION_IDS: usize = 200;

/// Running sums of w for one observation id. Only `rejected` counts rejected values.
#[derive(Default)]
struct ResidualSums {
    rejected: u64,
    /// The number of values that were used.
    count: u64,
    sum: f64,
    squares: f64,
    /// The most recent values, the latest first.
    recent: [f64; MAX_LAG],
    /// The sum of w(t) · w(t − lag) for each lag, starting at lag 1.
    products: [f64; MAX_LAG],
}

/// The statistics of the normalised residuals of one stream.
pub(super) struct ResidualStatistics {
    bins: [u64; BIN_COUNT],
    /// The number of values outside the histogram's range.
    out_of_range: u64,
    /// The number of constraints and pseudo-observations, which are left out because their residuals are not
    /// expected to be white.
    pseudo_observations: u64,
    by_id: IndexMap<Arc<str>, ResidualSums>,
}

impl ResidualSums {
    /// Returns the autocorrelation at `lag`. It is taken about zero, which is the mean that the model
    /// expects.
    fn correlation(&self, lag: usize) -> f64 {
        self.products[lag - 1] / self.squares.max(f64::MIN_POSITIVE)
    }
}

impl ResidualStatistics {
    pub(super) fn new() -> Self {
        Self { bins: [0; BIN_COUNT], out_of_range: 0, pseudo_observations: 0, by_id: IndexMap::new() }
    }

    /// Adds an observation's residual. `is_measured` is false for a constraint or a pseudo-observation.
    pub(super) fn add(&mut self, observation: &Observation, is_measured: bool) {
        if !is_measured {
            self.pseudo_observations += 1;
            return;
        }
        let Some(w) = observation.w.filter(|w| !w.is_nan()) else { return };
        match w.abs() < MAX_ABS_W {
            true => {
                self.bins[(((w / MAX_ABS_W + 1.0) * BIN_COUNT as f64 / 2.0) as usize).min(BIN_COUNT - 1)] += 1
            }
            false => self.out_of_range += 1,
        }
        if self.by_id.len() < MAX_OBSERVATION_IDS && !self.by_id.contains_key(&observation.id) {
            self.by_id.insert(observation.id.clone(), ResidualSums::default());
        }
        match self.by_id.get_mut(&observation.id) {
            Some(sums) if observation.rejected => sums.rejected += 1,
            Some(sums) => {
                let w = w.clamp(-MAX_ABS_W, MAX_ABS_W);
                sums.count += 1;
                sums.sum += w;
                sums.squares += w * w;
                for (product, earlier) in sums.products.iter_mut().zip(sums.recent) {
                    *product += w * earlier;
                }
                sums.recent.copy_within(..MAX_LAG - 1, 1);
                sums.recent[0] = w;
            }
            None => {}
        }
    }

    /// Draws the histogram of w as a density, with the standard normal density for comparison.
    pub(super) fn histogram(&self) -> Markup {
        let (total, width) =
            (self.bins.iter().sum::<u64>() + self.out_of_range, 2.0 * MAX_ABS_W / BIN_COUNT as f64);
        let bars = self.bins.iter().enumerate().filter(|bin| *bin.1 > 0);
        let bars = Vec::from_iter(bars.map(|(k, &count)| {
            [(k as f64 + 0.5) * width - MAX_ABS_W, count as f64 / (total as f64 * width)]
        }));
        let plot = Plot {
            x: PlotAxis::with_step(
                ValueRange::covering([-MAX_ABS_W, MAX_ABS_W]),
                "normalised residual w (sds)",
                2.0,
            ),
            y: PlotAxis::linear(
                ValueRange::covering(bars.iter().map(|bar| 1.05 * bar[1]).chain([0.0, 0.45])),
                "histogram: density (per sd)",
                3.0,
            ),
            width: HALF_WIDTH_PX,
            height: 110.0,
        };
        let normal = (-60..=60).map(|k| f64::from(k) / 10.0).map(|w| [w, (-w * w / 2.0).exp() / TAU.sqrt()]);
        html! { figure {
            (plot.draw(true, html! {
                (plot.bars(width, bars).draw("bars"))
                (plot.line(normal).draw("expected"))
            }))
            figcaption {
                (legend_entry("expected", "unit normal"))
                (total) " values, of which " (self.out_of_range) " lie beyond ±" (MAX_ABS_W) ". "
                @if self.pseudo_observations > 0 {
                    "The model's " (self.pseudo_observations) " assumed values are left out."
                }
            }
        } }
    }

    /// Draws the pooled autocorrelation of all observations as bars, with the 95 % bounds for white noise.
    /// Dots show the one observation whose correlation at lag 1 is most significant.
    pub(super) fn autocorrelation(&self) -> Markup {
        let mut all = ResidualSums::default();
        for sums in self.by_id.values() {
            all.count += sums.count;
            all.squares += sums.squares;
            for (total, product) in all.products.iter_mut().zip(sums.products) {
                *total += product;
            }
        }
        let lags = |sums: &ResidualSums| {
            Vec::from_iter((1..=MAX_LAG).map(|lag| [lag as f64, sums.correlation(lag)]))
        };
        let significance = |sums: &ResidualSums| sums.correlation(1).abs() * (sums.count as f64).sqrt();
        let worst = self
            .by_id
            .iter()
            .filter(|_| self.by_id.len() > 1)
            .max_by(|a, b| significance(a.1).total_cmp(&significance(b.1)));
        let (bars, dots) = (lags(&all), worst.map(|worst| lags(worst.1)).unwrap_or_default());
        let bound = (1.96 / (all.count as f64).sqrt()).min(1.0);
        let range = ValueRange::covering(
            bars.iter().chain(&dots).map(|point| point[1]).chain([-bound, bound, -0.1, 0.1]),
        );
        let plot = Plot {
            x: PlotAxis::with_step(
                ValueRange::covering([0.3, MAX_LAG as f64 + 0.7]),
                "lag (values of the same observation)",
                2.0,
            ),
            y: PlotAxis::linear(range.padded(0.08), "autocorrelation of w (no unit)", 3.0),
            width: HALF_WIDTH_PX,
            height: 110.0,
        };
        let content = html! {
            (plot.bars(0.7, bars).draw("bars"))
            (plot.horizontal_lines([-bound, bound]).draw("limit"))
            (plot.symbols(MarkerShape::Dot, dots).draw("sd spot"))
        };
        html! { figure {
            (plot.draw(true, content))
            figcaption {
                (legend_entry("limit", "95 % bounds of the bars"))
                @if let Some((id, _)) = worst {
                    @let meaning = format!("{}, the worst", truncate_text(id, 30));
                    (MarkerShape::Dot.legend_entry("sd spot", &meaning))
                }
            }
        } }
    }

    /// Builds the table with the counts, mean, RMS and lag-1 correlation of each observation.
    pub(super) fn table(&self) -> TextTable {
        let header =
            ["observation", "used", "rejected", "mean", "root mean square", "correlation with the next", ""];
        let mut text_table = TextTable::new("Normalised residuals of the values in use", header);
        for (id, sums) in &self.by_id {
            let count = Some(sums.count as f64).filter(|&count| count > 0.0);
            let figures =
                count.map(|count| [sums.sum / count, (sums.squares / count).sqrt(), sums.correlation(1)]);
            let counts = [id.to_string(), sums.count.to_string(), sums.rejected.to_string()];
            text_table.row(
                counts
                    .into_iter()
                    .chain([0, 1, 2].map(|k| with_decimals(figures.map(|all| all[k]), 2)))
                    .chain([String::new()]),
            );
        }
        text_table
    }
}
