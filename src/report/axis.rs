//! Axes with round ticks: linear, logarithmic, and of the calendar.

use jiff::Timestamp;
use jiff::civil::date;
use jiff::tz::Offset;

use crate::base::number_text::round_down_to_1_2_5;

/// Values are cut off here, so that no sum or square of them overflows.
const LARGEST: f64 = 1e150;
/// The characters that fit beside a frame. Of longer labels, the common part goes into the title.
const LONGEST_LABEL: usize = 8;
const DAY: f64 = 86_400.0;
const MONTH: f64 = 30.44 * DAY;
/// The steps of a clock, in seconds.
const STEPS: [f64; 21] = [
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
    DAY,
    2.0 * DAY,
    7.0 * DAY,
    14.0 * DAY,
];

/// The least and the largest of some values.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) struct Span {
    pub low: f64,
    pub high: f64,
}

pub(super) fn bounded(value: f64) -> f64 {
    value.clamp(-LARGEST, LARGEST)
}

impl Span {
    pub(super) const EMPTY: Self = Self { low: f64::INFINITY, high: f64::NEG_INFINITY };

    pub(super) fn of(values: impl IntoIterator<Item = f64>) -> Self {
        values
            .into_iter()
            .map(bounded)
            .fold(Self::EMPTY, |span, value| span.with(Self { low: value, high: value }))
    }

    pub(super) fn with(self, other: Self) -> Self {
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

    /// Longer by this share at each end, and always long enough to be divided.
    pub(super) fn padded(self, share: f64) -> Self {
        let (middle, half) = (self.middle(), self.length() * (0.5 + share));
        let half = if half > 1e-150 { half } else { 1.0 }.max(1e-14 * middle.abs());
        Self { low: middle - half, high: middle + half }
    }

    /// The multiples of `step` in it.
    fn multiples(self, step: f64) -> impl Iterator<Item = f64> {
        let first = (self.low / step - 1e-9).ceil();
        (0..50).map(move |k| (first + f64::from(k)) * step + 0.0).take_while(move |&at| at <= self.high)
    }
}

#[derive(Clone)]
pub(super) struct Axis {
    /// In decades if it is logarithmic.
    span: Span,
    is_log: bool,
    is_reversed: bool,
    pub ticks: Vec<(f64, String)>,
    pub title: String,
}

/// A multiple of `step`, with the digits that this needs.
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

impl Axis {
    pub(super) fn with_ticks(span: Span, title: &str, ticks: Vec<(f64, String)>) -> Self {
        Self { span, is_log: false, is_reversed: false, ticks, title: title.into() }
    }

    /// With about `count` ticks.
    pub(super) fn linear(span: Span, title: &str, count: f64) -> Self {
        Self::in_steps(span, title, round_down_to_1_2_5(1.6 * span.padded(0.0).length() / count))
    }

    pub(super) fn in_steps(span: Span, title: &str, step: f64) -> Self {
        let span = span.padded(0.0);
        let unit = 10_f64.powf((10.0 * step).log10().ceil());
        let is_long = span.multiples(step).any(|at| label(at, step).len() > LONGEST_LABEL);
        let base = if is_long && span.low.abs() > unit { (span.low / unit).floor() * unit } else { 0.0 };
        let rest = Span { low: span.low - base, high: span.high - base };
        let ticks = rest.multiples(step).map(|at| (base + at, label(at, step))).collect();
        let title = if base == 0.0 { title.into() } else { format!("{title}, from {}", label(base, unit)) };
        Self::with_ticks(span, &title, ticks)
    }

    /// In whole decades.
    pub(super) fn log(span: Span, title: &str, count: f64) -> Self {
        let high = span.high.max(1e-150).log10().ceil();
        let decades = Span { low: span.low.max(1e-150).log10().floor().min(high - 1.0), high };
        let powers = decades.multiples((decades.length() / count).ceil()).map(|power| 10_f64.powf(power));
        Self {
            is_log: true,
            ..Self::with_ticks(decades, title, powers.map(|at| (at, label(at, at))).collect())
        }
    }

    /// Of Unix seconds.
    pub(super) fn calendar(span: Span, count: f64) -> Self {
        let span = span.padded(0.0);
        let civil = |seconds: f64| {
            Offset::UTC.to_datetime(Timestamp::from_second(seconds.floor() as i64).unwrap_or_default())
        };
        let (wanted, first) = (span.length() / count, civil(span.low));
        if wanted < 0.5 {
            let start = span.low.floor();
            let since = Self::linear(Span { low: span.low - start, high: span.high - start }, "", count);
            let ticks = since.ticks.into_iter().map(|(at, label)| (start + at, label)).collect();
            return Self::with_ticks(span, &format!("time (s) after {first} UTC"), ticks);
        }
        let Some(step) = STEPS.into_iter().find(|&step| step >= wanted) else {
            let in_years = || 12.0 * round_down_to_1_2_5(2.5 * wanted / (12.0 * MONTH)).max(1.0);
            let step = [1.0, 2.0, 3.0, 6.0]
                .into_iter()
                .find(|months| months * MONTH >= wanted)
                .unwrap_or_else(in_years);
            let month = |at: f64| 12.0 * f64::from(civil(at).year()) + f64::from(civil(at).month() - 1);
            let ticks = Span::of([month(span.low), month(span.high)]).multiples(step).filter_map(|months| {
                let day = date((months / 12.0) as i16, (months % 12.0) as i8 + 1, 1);
                let at = Offset::UTC.to_timestamp(day.at(0, 0, 0, 0)).ok()?.as_second() as f64;
                (at >= span.low)
                    .then(|| (at, day.strftime(if step < 12.0 { "%Y-%m" } else { "%Y" }).to_string()))
            });
            return Self::with_ticks(span, "time (UTC)", ticks.collect());
        };
        let form = |at: f64| {
            if at % DAY == 0.0 {
                "%b %-d"
            } else if step < 60.0 {
                "%T"
            } else {
                "%R"
            }
        };
        let ticks = span.multiples(step).map(|at| (at, civil(at).strftime(form(at)).to_string())).collect();
        let start =
            span.multiples(step).next().map_or(first, civil).strftime(if step < DAY { "%F" } else { "%Y" });
        Self::with_ticks(span, &format!("time (UTC), from {start}"), ticks)
    }

    /// For the negatives of its values.
    pub(super) fn reversed(mut self) -> Self {
        self.ticks.iter_mut().for_each(|tick| tick.0 = -tick.0);
        Self { is_reversed: true, ..self }
    }

    /// From 0 to 1. What lies beyond an end is put on it.
    pub(super) fn share(&self, value: f64) -> f64 {
        let value = if self.is_log {
            value.max(0.0).log10()
        } else if self.is_reversed {
            -value
        } else {
            value
        };
        let share = (value - self.span.low) / self.span.length();
        let share = if share.is_nan() { 0.0 } else { share.clamp(0.0, 1.0) };
        if self.is_reversed { 1.0 - share } else { share }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Time;

    fn labels(axis: &Axis) -> String {
        Vec::from_iter(axis.ticks.iter().map(|tick| &*tick.1)).join(" ")
    }

    #[test]
    fn ticks_are_round_and_short() {
        assert_eq!(labels(&Axis::linear(Span::of([-0.25, 0.31]), "x", 4.0)), "-0.2 0 0.2");
        let far = Axis::linear(Span::of([4_000_000.001_5, 4_000_000.005_5]), "x (m)", 4.0);
        assert_eq!((&*labels(&far), &*far.title), ("0.002 0.003 0.004 0.005", "x (m), from 4000000.00"));
        assert_eq!(labels(&Axis::log(Span::of([0.02, 30.0]), "sd", 4.0)), "0.01 0.1 1 10 100");
        assert_eq!(labels(&Axis::linear(Span::of([0.0, 1.6e7]), "x", 4.0)), "0 5e6 1.0e7 1.5e7");
        for (power, share) in (-30..30).flat_map(|power| (0..13).map(move |share| (power, share))) {
            let low = -6.02 * 10_f64.powi(power);
            let axis = Axis::linear(Span::of([low, low * (1.0 - 10_f64.powi(-share))]), "x", 4.0);
            assert!(axis.ticks.iter().all(|tick| tick.1.len() <= LONGEST_LABEL), "{}", labels(&axis));
        }
    }

    #[test]
    fn a_calendar_has_ticks_on_hours_months_and_years() {
        let between = |from: &str, to: &str| {
            labels(&Axis::calendar(
                Span::of([from, to].map(|text| text.parse::<Time>().unwrap().seconds())),
                4.0,
            ))
        };
        assert_eq!(between("2024-02-29T21:30", "2024-03-01T04:10"), "22:00 Mar 1 02:00 04:00");
        assert_eq!(between("2023-10-15", "2024-05-02"), "2023-11 2024-01 2024-03 2024-05");
        assert_eq!(between("2006-06-01", "2021-01-01"), "2010 2015 2020");
    }

    #[test]
    fn any_span_gives_a_finite_axis() {
        for ends in
            [vec![], vec![0.0], vec![1e300, -1e300], vec![1e-320, 0.0], vec![1e17, 1e17 + 16.0], vec![1e300]]
        {
            let span = Span::of(ends);
            for axis in [Axis::linear(span, "", 5.0), Axis::log(span, "", 3.0), Axis::calendar(span, 5.0)] {
                assert!((0.0..=1.0).contains(&axis.share(1.0)) && axis.ticks.len() < 20, "{span:?}");
                assert!(!labels(&axis).contains(['N', 'i']), "{span:?}");
            }
        }
    }
}
