//! Formats numbers and counts for people.
//!
//! Messages in every layer and the tables of `render` use these functions. A missing value gives an
//! empty string, so that the result can go straight into a table cell.

use std::fmt;

/// Formats a value with a fixed number of decimals, or in scientific notation from 1e10 on.
pub(crate) fn with_decimals(value: impl Into<Option<f64>>, decimals: usize) -> String {
    match value.into() {
        None => String::new(),
        Some(value) if value.abs() >= 1e10 => format!("{value:.6e}"),
        // A small negative value would otherwise print as "-0.00".
        Some(value) if value.abs() < 0.5 * 0.1_f64.powi(decimals as i32) => format!("{:.decimals$}", 0.0),
        Some(value) => format!("{value:.decimals$}"),
    }
}

/// Formats a value down to the third significant digit of the standard deviation `sd`.
///
/// Without a positive `sd` the value gets six decimals.
pub(crate) fn with_precision_of(value: Option<f64>, sd: Option<f64>) -> String {
    let Some(value) = value else { return String::new() };
    let Some(sd) = sd.filter(|&sd| sd > 0.0) else { return with_decimals(value, 6) };
    if sd < 1e-10 {
        let digits = (2.0 + (value.abs() / sd).log10()).clamp(2.0, 15.0) as usize;
        return format!("{value:.digits$e}");
    }
    // The factor gives an sd that rounding left just below a power of ten the decimals of that power.
    let decimals = (2.0 - (sd * 1.0001).log10().floor()).max(0.0) as usize;
    with_decimals(value, decimals)
}

/// Formats a value with three significant digits. Digits before the decimal point are all kept.
pub(crate) fn three_digits(value: impl Into<Option<f64>>) -> String {
    match value.into() {
        Some(0.0) => "0".into(),
        value => with_precision_of(value, value.map(f64::abs)),
    }
}

/// Rounds a positive value down to 1, 2 or 5 times a power of ten.
pub(crate) fn round_down_to_1_2_5(value: f64) -> f64 {
    let power = 10_f64.powf(value.log10().floor());
    power * [5.0, 2.0].into_iter().find(|step| step * power <= value).unwrap_or(1.0)
}

/// Formats a duration in the largest unit, up to years, in which it is at least 3.
pub(crate) fn duration_text(seconds: f64) -> String {
    let units = [(31_557_600.0, "years"), (86_400.0, "days"), (3600.0, "h"), (60.0, "min")];
    let (unit_seconds, unit) =
        units.into_iter().find(|&(unit_seconds, _)| seconds >= 3.0 * unit_seconds).unwrap_or((1.0, "s"));
    format!("{} {unit}", three_digits(seconds / unit_seconds))
}

/// Formats a count with a noun whose plural ends in "s": "1 epoch", "2 epochs".
pub(crate) fn counted<T: fmt::Display + PartialEq + From<u8>>(number: T, noun: &str) -> String {
    format!("{number} {noun}{}", if number == T::from(1) { "" } else { "s" })
}
