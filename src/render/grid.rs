//! Tables for people, and the numbers in them.

use std::fmt;
use std::sync::Arc;

pub(crate) struct Grid {
    pub title: String,
    /// The first is the header.
    pub rows: Vec<Vec<String>>,
}

/// A user's text must not steer the terminal.
pub(crate) fn plain(cell: String) -> String {
    if cell.contains(char::is_control) { cell.escape_debug().to_string() } else { cell }
}

impl Grid {
    pub(crate) fn new(title: impl Into<String>, header: impl IntoIterator<Item = impl Into<String>>) -> Self {
        Self { title: title.into(), rows: vec![header.into_iter().map(|name| plain(name.into())).collect()] }
    }

    pub(crate) fn row(&mut self, cells: impl IntoIterator<Item = String>) {
        self.rows.push(cells.into_iter().map(plain).collect());
    }

    /// Gives the last column another header and other cells.
    pub(crate) fn replace_last(&mut self, header: &str, cells: impl IntoIterator<Item = String>) {
        let lasts = self.rows.iter_mut().filter_map(|row| row.last_mut());
        lasts.zip([header.into()].into_iter().chain(cells)).for_each(|(last, cell)| *last = plain(cell));
    }

    /// The columns that are not empty.
    pub(crate) fn shown(&self) -> impl Iterator<Item = usize> {
        (0..self.rows[0].len()).filter(|&k| self.rows[1..].iter().any(|row| !row[k].is_empty()))
    }

    /// The first and the last column are text, and the others numbers.
    pub(crate) fn is_text(&self, column: usize) -> bool {
        column == 0 || column + 1 == self.rows[0].len()
    }
}

/// It shows nothing without a row.
impl fmt::Display for Grid {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.rows.len() < 2 {
            return Ok(());
        }
        let widths =
            Vec::from_iter(self.shown().map(|k| {
                (k, self.rows.iter().map(|row| row[k].chars().count()).max().unwrap_or(0).min(1000))
            }));
        writeln!(out, "\n{}", self.title)?;
        for row in &self.rows {
            let cell = |&(k, width): &(usize, usize)| {
                if self.is_text(k) { format!("  {:width$}", row[k]) } else { format!("  {:>width$}", row[k]) }
            };
            writeln!(out, "{}", String::from_iter(widths.iter().map(cell)).trim_end())?;
        }
        Ok(())
    }
}

/// With so many decimals, or empty.
pub(crate) fn fixed(value: impl Into<Option<f64>>, decimals: usize) -> String {
    match value.into() {
        None => String::new(),
        Some(value) if value.abs() >= 1e10 => format!("{value:.6e}"),
        // Rounded first, so that no "-0.00" shows.
        Some(value) if value.abs() < 0.5 * 0.1_f64.powi(decimals as i32) => format!("{:.decimals$}", 0.0),
        Some(value) => format!("{value:.decimals$}"),
    }
}

/// Down to the third digit of `sd`.
pub(crate) fn like(value: Option<f64>, sd: Option<f64>) -> String {
    match (value, sd.filter(|&sd| sd > 0.0)) {
        (Some(value), Some(sd)) if sd < 1e-10 => {
            format!("{value:.*e}", (2.0 + (value.abs() / sd).log10()).clamp(2.0, 15.0) as usize)
        }
        (_, sd) => fixed(value, sd.map_or(6.0, |sd| (2.0 - (sd * 1.0001).log10().floor()).max(0.0)) as usize),
    }
}

/// With three digits.
pub(crate) fn short(value: impl Into<Option<f64>>) -> String {
    match value.into() {
        Some(0.0) => "0".into(),
        value => like(value, value.map(f64::abs)),
    }
}

/// Down to 1, 2 or 5 times a power of ten.
pub(crate) fn round_down(length: f64) -> f64 {
    let unit = 10_f64.powf(length.log10().floor());
    unit * [5.0, 2.0].into_iter().find(|step| step * unit <= length).unwrap_or(1.0)
}

/// Seconds, in the largest unit of which they are three.
pub(crate) fn duration(seconds: f64) -> String {
    let units = [(31_557_600.0, "years"), (86_400.0, "days"), (3600.0, "h"), (60.0, "min")];
    let (length, unit) = units.into_iter().find(|unit| seconds >= 3.0 * unit.0).unwrap_or((1.0, "s"));
    format!("{} {unit}", short(seconds / length))
}

/// "1 epoch", "2 epochs".
pub(crate) fn counted<T: fmt::Display + PartialEq + From<u8>>(number: T, noun: &str) -> String {
    format!("{number} {noun}{}", if number == T::from(1) { "" } else { "s" })
}

/// Says where rows came from. The input is named only if there are several.
pub(crate) struct Lines {
    has_several: bool,
}

impl Lines {
    pub(crate) fn new<'a>(mut sources: impl Iterator<Item = &'a Option<Arc<str>>>) -> Self {
        let first = sources.next();
        Self { has_several: sources.any(|source| Some(source) != first) }
    }

    pub(crate) fn of(&self, source: &Option<Arc<str>>, line: Option<u64>) -> String {
        let source = source.as_ref().filter(|_| self.has_several).map(|source| format!("{source}:"));
        line.map(|line| format!("{}{line}", source.unwrap_or_default())).unwrap_or_default()
    }
}
