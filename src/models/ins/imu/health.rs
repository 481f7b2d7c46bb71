//! An IMU that clips, or that has frozen.

use super::Sample;
use crate::model::IMU_NAMES;
use crate::persist::codec::stored;

/// An extreme that comes back to the last digit so many times is the end of the axis's range…
const HITS: u32 = 5;
/// …if it lies this many of the finest steps from the mean, and at least so many rad/s or m/s².
/// Coarse values near that come back by chance.
const FAR: (f64, [f64; 2]) = (25.0, [0.05, 0.5]);
/// The rows that the mean remembers.
const MEMORY: f64 = 2000.0;
/// What clipping hides, as a share of the span.
const HIDDEN: f64 = 0.2;
/// A noisy IMU has frozen when it has given one row so many times, and for so many seconds.
const FROZEN: (u32, f64) = (10, 0.25);

#[derive(Debug, Default)]
pub(super) struct Health {
    last: Option<[f64; 6]>,
    axes: [Axis; 6],
    /// The repeats in a row, and their seconds.
    repeats: (u32, f64),
    /// How often a change turns back, lately: never in a smooth simulation, and mostly in noise.
    jitter: f64,
    /// Whether that has ever been often.
    is_noisy: bool,
    change: f64,
    /// Those in the axes' means.
    rows: f64,
}
stored!(Health { last, axes, repeats, jitter, is_noisy, change, rows });

#[derive(Debug, Default)]
struct Axis {
    /// The lowest and the highest value, each with the times that it has come.
    extremes: [(f64, u32); 2],
    mean: f64,
    finest: f64,
    is_told: bool,
}
stored!(Axis { extremes, mean, finest, is_told });

#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) enum Freshness {
    New,
    Repeat,
    /// With whether that is news.
    Frozen(bool),
}

impl Health {
    fn is_frozen(&self) -> bool {
        self.repeats.0 >= FROZEN.0 && self.repeats.1 >= FROZEN.1 && self.is_noisy
    }

    /// Takes a row's values, `step` seconds after the last. `units` are those of its cells, in rad/s and m/s².
    pub(super) fn take(&mut self, cells: &[f64; 6], step: f64, units: [f64; 2]) -> Freshness {
        let Some(last) = self.last.replace(*cells) else {
            self.axes = cells.map(|value| Axis {
                extremes: [(value, 0); 2],
                mean: value,
                finest: f64::INFINITY,
                is_told: false,
            });
            return Freshness::New;
        };
        if last == *cells {
            let was_frozen = self.is_frozen();
            self.repeats = (self.repeats.0.saturating_add(1), self.repeats.1 + step);
            return if self.is_frozen() { Freshness::Frozen(!was_frozen) } else { Freshness::Repeat };
        }
        let change = cells[3] - last[3];
        self.is_noisy |= self.jitter > 0.2;
        self.rows = MEMORY.min(self.rows + 1.0);
        self.jitter += (f64::from(change * self.change < 0.0) - self.jitter) / 32.0;
        (self.change, self.repeats) = (if change == 0.0 { self.change } else { change }, (0, 0.0));
        let share = self.rows.recip();
        for (k, ((axis, &value), last)) in self.axes.iter_mut().zip(cells).zip(last).enumerate() {
            let step = (value - last).abs();
            if step < axis.finest && step > 0.0 {
                axis.finest = step;
            }
            axis.mean += (value - axis.mean) * share;
            if axis.extremes[0].0 < value && value < axis.extremes[1].0 {
                continue;
            }
            // The plateaus of a simulation are no clipping.
            let (off, finest) = ((value - axis.mean).abs(), axis.finest);
            let counts = || self.is_noisy && off > FAR.0 * finest && off * units[k / 3] > FAR.1[k / 3];
            for (extreme, sign) in axis.extremes.iter_mut().zip([-1.0, 1.0]) {
                if sign * value > sign * extreme.0 {
                    *extreme = (value, 1);
                } else if value == extreme.0 {
                    extreme.1 = extreme.1.saturating_add(u32::from(counts()));
                }
            }
        }
        Freshness::New
    }

    /// What clipping may hide in the last row, as cells, if it clips. An axis's first time gets a message.
    pub(super) fn clipping(&mut self, mut tell: impl FnMut(String)) -> Option<[f64; 6]> {
        let mut hidden = None;
        for (k, (axis, value)) in self.axes.iter_mut().zip(self.last?).enumerate() {
            let span = axis.extremes[1].0 - axis.extremes[0].0;
            if axis.extremes.iter().any(|&(end, hits)| value == end && hits >= HITS) {
                hidden.get_or_insert([0.0; 6])[k] = HIDDEN * span;
                if !std::mem::replace(&mut axis.is_told, true) {
                    tell(format!(
                        "column \"{}\" clips at {value}; while it does, the IMU is trusted less",
                        IMU_NAMES[k]
                    ));
                }
            }
        }
        hidden
    }
}

/// The variance that a step gains, if what is hidden keeps its sign for about a second.
pub(super) fn doubt_of_clipping(hidden: &Sample, step: f64) -> Sample {
    hidden.map(|hidden| hidden.component_mul(&hidden) * step)
}
