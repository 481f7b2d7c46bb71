//! Chart axes with ticks at round values, on a linear, logarithmic or calendar scale.
//!
//! An axis maps a data value to a fraction of its length, which `plot` turns into pixels. Any input, even an
//! empty or overflowing range, gives a finite axis.

use jiff::Timestamp;
use jiff::civil::date;
use jiff::tz::Offset;

use crate::base::number_text::round_down_to_1_2_5;

/// The magnitude to which plotted values are clamped, so that their sums and squares cannot overflow.
const MAX_MAGNITUDE: f64 = 1e150;
/// The longest tick label that fits beside a chart. If labels would be longer, a common offset is subtracted
/// from them and shown in the title.
const MAX_LABEL_CHARS: usize = 8;
const SECONDS_PER_DAY: f64 = 86_400.0;
/// The mean length of a month.
const SECONDS_PER_MONTH: f64 = 30.44 * SECONDS_PER_DAY;
/// The tick spacings that look round on a clock or a calendar, up to two weeks.
const CLOCK_STEPS_SECONDS: [f64; 21] = [
    1.0,
    2.0,
    5.0,
    10.0,
    15.0,
    30.0,
    60.0,
    120.0,
    300.0,
    600.0,
    900.0,
    1800.0,
    3600.0,
    7200.0,
    10_800.0,
    21_600.0,
    43_200.0,
    SECONDS_PER_DAY,
    2.0 * SECONDS_PER_DAY,
    7.0 * SECONDS_PER_DAY,
    14.0 * SECONDS_PER_DAY,
];

/// A closed interval of values. It is empty if `low` is above `high`.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) struct ValueRange {
    pub low: f64,
    pub high: f64,
}

/// Clamps `value` to ±[`MAX_MAGNITUDE`].
pub(super) fn clamp_magnitude(value: f64) -> f64 {
    value.clamp(-MAX_MAGNITUDE, MAX_MAGNITUDE)
}

impl ValueRange {
    pub(super) const EMPTY: Self = Self { low: f64::INFINITY, high: f64::NEG_INFINITY };

    /// Returns the smallest range that contains all `values`, after clamping their magnitude.
    pub(super) fn covering(values: impl IntoIterator<Item = f64>) -> Self {
        values
            .into_iter()
            .map(clamp_magnitude)
            .fold(Self::EMPTY, |range, value| range.merge(Self { low: value, high: value }))
    }

    /// Returns the smallest range that contains both ranges.
    pub(super) fn merge(self, other: Self) -> Self {
        Self { low: self.low.min(other.low), high: self.high.max(other.high) }
    }

    pub(super) fn is_empty(self) -> bool {
        self.low > self.high
    }

    pub(super) fn length(self) -> f64 {
        (self.high - self.low).max(0.0)
    }

    pub(super) fn middle(self) -> f64 {
        if self.is_empty() { 0.0 } else { self.low.midpoint(self.high) }
    }

    /// Extends the range at each end by `fraction` of its length. The result is always long enough to divide
    /// by, and to tell its ends apart.
    pub(super) fn padded(self, fraction: f64) -> Self {
        let (middle, half) = (self.middle(), self.length() * (0.5 + fraction));
        let half = if half > 1e-150 { half } else { 1.0 }.max(1e-14 * middle.abs());
        Self { low: middle - half, high: middle + half }
    }

    /// Lists the multiples of `step` in the range, up to 50 of them.
    fn multiples(self, step: f64) -> impl Iterator<Item = f64> {
        let first = (self.low / step - 1e-9).ceil();
        // Adding zero turns -0 into 0.
        (0..50).map(move |k| (first + f64::from(k)) * step + 0.0).take_while(move |&at| at <= self.high)
    }
}

/// One axis of a chart.
#[derive(Clone)]
pub(super) struct PlotAxis {
    /// The range shown: of the logarithms if the axis is logarithmic, and of the negated values if it is
    /// reversed.
    range: ValueRange,
    is_log: bool,
    is_reversed: bool,
    /// The data value and the label of each tick.
    pub ticks: Vec<(f64, String)>,
    pub title: String,
}

/// Formats a multiple of `step` with just enough digits to distinguish it from its neighbours.
pub(super) fn label(value: f64, step: f64) -> String {
    let power = |number: f64| (number.abs() * 1.0001).log10().floor();
    match value.abs() {
        size if size < 0.5 * step => "0".into(),
        size if !(0.9e-5..0.9e6).contains(&step) => {
            format!("{value:.*e}", (power(size) - power(step)).clamp(0.0, 16.0) as usize)
        }
        _ => format!("{value:.*}", (-power(step)).max(0.0) as usize),
    }
}

impl PlotAxis {
    /// Creates a linear axis with the given ticks.
    pub(super) fn with_ticks(range: ValueRange, title: &str, ticks: Vec<(f64, String)>) -> Self {
        Self { range, is_log: false, is_reversed: false, ticks, title: title.into() }
    }

    /// Creates a linear axis with about `count` ticks.
    pub(super) fn linear(range: ValueRange, title: &str, count: f64) -> Self {
        Self::with_step(range, title, round_down_to_1_2_5(1.6 * range.padded(0.0).length() / count))
    }

    /// Creates a linear axis with a tick at each multiple of `step`.
    pub(super) fn with_step(range: ValueRange, title: &str, step: f64) -> Self {
        let range = range.padded(0.0);
        let unit = 10_f64.powf((10.0 * step).log10().ceil());
        let is_long = range.multiples(step).any(|at| label(at, step).len() > MAX_LABEL_CHARS);
        let offset = if is_long && range.low.abs() > unit { (range.low / unit).floor() * unit } else { 0.0 };
        let relative = ValueRange { low: range.low - offset, high: range.high - offset };
        let ticks = relative.multiples(step).map(|at| (offset + at, label(at, step))).collect();
        let title =
            if offset == 0.0 { title.into() } else { format!("{title}, from {}", label(offset, unit)) };
        Self::with_ticks(range, &title, ticks)
    }

    /// Creates a logarithmic axis that covers whole decades, with about `count` ticks.
    pub(super) fn log(range: ValueRange, title: &str, count: f64) -> Self {
        let high = range.high.max(1e-150).log10().ceil();
        let decades = ValueRange { low: range.low.max(1e-150).log10().floor().min(high - 1.0), high };
        let powers = decades.multiples((decades.length() / count).ceil()).map(|power| 10_f64.powf(power));
        Self {
            is_log: true,
            ..Self::with_ticks(decades, title, powers.map(|at| (at, label(at, at))).collect())
        }
    }

    /// Creates a UTC time axis for a range of Unix seconds, with about `count` ticks.
    pub(super) fn calendar(range: ValueRange, count: f64) -> Self {
        let range = range.padded(0.0);
        let civil = |seconds: f64| {
            Offset::UTC.to_datetime(Timestamp::from_second(seconds.floor() as i64).unwrap_or_default())
        };
        let min_step = range.length() / count;
        let first = civil(range.low);
        // For ticks within a second, count seconds from the start.
        if min_step < 0.5 {
            let start = range.low.floor();
            let since =
                Self::linear(ValueRange { low: range.low - start, high: range.high - start }, "", count);
            let ticks = since.ticks.into_iter().map(|(at, label)| (start + at, label)).collect();
            return Self::with_ticks(range, &format!("time (s) after {first} UTC"), ticks);
        }
        // Beyond the clock's steps, the ticks fall on the first day of a month, and `step` is in months.
        let Some(step) = CLOCK_STEPS_SECONDS.into_iter().find(|&step| step >= min_step) else {
            let in_years =
                || 12.0 * round_down_to_1_2_5(2.5 * min_step / (12.0 * SECONDS_PER_MONTH)).max(1.0);
            let step = [1.0, 2.0, 3.0, 6.0]
                .into_iter()
                .find(|months| months * SECONDS_PER_MONTH >= min_step)
                .unwrap_or_else(in_years);
            let month = |at: f64| 12.0 * f64::from(civil(at).year()) + f64::from(civil(at).month() - 1);
            let ticks = ValueRange::covering([month(range.low), month(range.high)])
                .multiples(step)
                .filter_map(|months| {
                    let day = date((months / 12.0) as i16, (months % 12.0) as i8 + 1, 1);
                    let at = Offset::UTC.to_timestamp(day.at(0, 0, 0, 0)).ok()?.as_second() as f64;
                    (at >= range.low)
                        .then(|| (at, day.strftime(if step < 12.0 { "%Y-%m" } else { "%Y" }).to_string()))
                });
            return Self::with_ticks(range, "time (UTC)", ticks.collect());
        };
        let label_format = |at: f64| {
            if at % SECONDS_PER_DAY == 0.0 {
                "%b %-d"
            } else if step < 60.0 {
                "%T"
            } else {
                "%R"
            }
        };
        let ticks =
            range.multiples(step).map(|at| (at, civil(at).strftime(label_format(at)).to_string())).collect();
        let start = range.multiples(step).next().map_or(first, civil).strftime(if step < SECONDS_PER_DAY {
            "%F"
        } else {
            "%Y"
        });
        Self::with_ticks(range, &format!("time (UTC), from {start}"), ticks)
    }

    /// Reverses the direction of an axis that was built from negated values, so that it takes the original
    /// values and they decrease along it.
    pub(super) fn reversed(mut self) -> Self {
        self.ticks.iter_mut().for_each(|tick| tick.0 = -tick.0);
        Self { is_reversed: true, ..self }
    }

    /// Returns the position of `value` along the axis, from 0 to 1. A value outside the range is clamped.
    pub(super) fn fraction(&self, value: f64) -> f64 {
        let value = if self.is_log {
            value.max(0.0).log10()
        } else if self.is_reversed {
            -value
        } else {
            value
        };
        let fraction = (value - self.range.low) / self.range.length();
        let fraction = if fraction.is_nan() { 0.0 } else { fraction.clamp(0.0, 1.0) };
        if self.is_reversed { 1.0 - fraction } else { fraction }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::base::time::Time;

    fn labels(axis: &PlotAxis) -> String {
        Vec::from_iter(axis.ticks.iter().map(|tick| &*tick.1)).join(" ")
    }

    #[test]
    fn ticks_are_round_and_short() {
        assert_eq!(labels(&PlotAxis::linear(ValueRange::covering([-0.25, 0.31]), "x", 4.0)), "-0.2 0 0.2");
        let large_values =
            PlotAxis::linear(ValueRange::covering([4_000_000.001_5, 4_000_000.005_5]), "x (m)", 4.0);
        assert_eq!(
            (&*labels(&large_values), &*large_values.title),
            ("0.002 0.003 0.004 0.005", "x (m), from 4000000.00")
        );
        assert_eq!(
            labels(&PlotAxis::log(ValueRange::covering([0.02, 30.0]), "sd", 4.0)),
            "0.01 0.1 1 10 100"
        );
        assert_eq!(
            labels(&PlotAxis::linear(ValueRange::covering([0.0, 1.6e7]), "x", 4.0)),
            "0 5e6 1.0e7 1.5e7"
        );
        for (power, fraction) in (-30..30).flat_map(|power| (0..13).map(move |fraction| (power, fraction))) {
            let low = -6.02 * 10_f64.powi(power);
            let axis =
                PlotAxis::linear(ValueRange::covering([low, low * (1.0 - 10_f64.powi(-fraction))]), "x", 4.0);
            assert!(axis.ticks.iter().all(|tick| tick.1.len() <= MAX_LABEL_CHARS), "{}", labels(&axis));
        }
    }

    #[test]
    fn a_calendar_has_ticks_on_hours_months_and_years() {
        let between = |from: &str, to: &str| {
            labels(&PlotAxis::calendar(
                ValueRange::covering([from, to].map(|text| text.parse::<Time>().unwrap().seconds())),
                4.0,
            ))
        };
        assert_eq!(between("2024-02-29T21:30", "2024-03-01T04:10"), "22:00 Mar 1 02:00 04:00");
        assert_eq!(between("2023-10-15", "2024-05-02"), "2023-11 2024-01 2024-03 2024-05");
        assert_eq!(between("2006-06-01", "2021-01-01"), "2010 2015 2020");
    }

    #[test]
    fn any_range_gives_a_finite_axis() {
        for ends in
            [vec![], vec![0.0], vec![1e300, -1e300], vec![1e-320, 0.0], vec![1e17, 1e17 + 16.0], vec![1e300]]
        {
            let range = ValueRange::covering(ends);
            for axis in [
                PlotAxis::linear(range, "", 5.0),
                PlotAxis::log(range, "", 3.0),
                PlotAxis::calendar(range, 5.0),
            ] {
                assert!((0.0..=1.0).contains(&axis.fraction(1.0)), "{range:?}");
                assert!(axis.ticks.len() < 20, "{range:?}");
                // No label is "NaN" or "inf".
                assert!(!labels(&axis).contains(['N', 'i']), "{range:?}");
            }
        }
    }
}
