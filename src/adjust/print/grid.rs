//! Columns of text that line up.

use std::fmt;

pub(super) struct Grid {
    title: String,
    /// The first is the header.
    rows: Vec<Vec<String>>,
}

impl Grid {
    pub(super) fn new(title: impl Into<String>, header: impl IntoIterator<Item = impl Into<String>>) -> Self {
        Self { title: title.into(), rows: vec![header.into_iter().map(Into::into).collect()] }
    }

    /// A user's text must not steer the terminal.
    pub(super) fn row(&mut self, cells: impl IntoIterator<Item = String>) {
        let plain = |cell: String| {
            if cell.contains(char::is_control) { cell.escape_debug().to_string() } else { cell }
        };
        self.rows.push(cells.into_iter().map(plain).collect());
    }
}

/// It shows nothing without a row, and no column that is empty. The first and the last column are text.
impl fmt::Display for Grid {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Some((header, body)) = self.rows.split_first().filter(|(_, body)| !body.is_empty()) else {
            return Ok(());
        };
        let shown = (0..header.len()).filter(|&k| body.iter().any(|row| !row[k].is_empty()));
        let widths =
            Vec::from_iter(shown.map(|k| {
                (k, self.rows.iter().map(|row| row[k].chars().count()).max().unwrap_or(0).min(1000))
            }));
        writeln!(out, "\n{}", self.title)?;
        for row in &self.rows {
            let cell = |&(k, width): &(usize, usize)| {
                if k == 0 || k + 1 == header.len() {
                    format!("  {:width$}", row[k])
                } else {
                    format!("  {:>width$}", row[k])
                }
            };
            writeln!(out, "{}", String::from_iter(widths.iter().map(cell)).trim_end())?;
        }
        Ok(())
    }
}

/// With so many decimals, or empty.
pub(super) fn fixed(value: impl Into<Option<f64>>, decimals: usize) -> String {
    match value.into() {
        None => String::new(),
        Some(value) if value.abs() >= 1e10 => format!("{value:.6e}"),
        // Rounded first, so that no "-0.00" shows.
        Some(value) if value.abs() < 0.5 * 0.1_f64.powi(decimals as i32) => format!("{:.decimals$}", 0.0),
        Some(value) => format!("{value:.decimals$}"),
    }
}

/// Down to the third digit of `sd`.
pub(super) fn like(value: Option<f64>, sd: Option<f64>) -> String {
    match (value, sd.filter(|&sd| sd > 0.0)) {
        (Some(value), Some(sd)) if sd < 1e-10 => {
            format!("{value:.*e}", (2.0 + (value.abs() / sd).log10()).clamp(2.0, 15.0) as usize)
        }
        (_, sd) => fixed(value, sd.map_or(6.0, |sd| (2.0 - (sd * 1.0001).log10().floor()).max(0.0)) as usize),
    }
}
