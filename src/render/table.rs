//! A table of formatted cells, which prints as aligned text and which the HTML reports also draw.

use std::fmt;
use std::sync::Arc;

/// A table with more rows than this is printed only in the alternate format `{:#}`.
pub(super) const MAX_LISTED_ROWS: usize = 200;
/// Cells are padded to at most this many characters, so that one huge cell does not widen every row.
const MAX_COLUMN_WIDTH: usize = 1000;

/// A titled table of text. Its first and last columns hold words, and the others hold numbers.
pub(crate) struct TextTable {
    pub title: String,
    /// The header, followed by the body. Every row has as many cells as the header.
    pub rows: Vec<Vec<String>>,
}

/// Escapes control characters, so that a name from the input cannot send commands to the terminal.
pub(crate) fn escape_control(cell: String) -> String {
    if cell.contains(char::is_control) { cell.escape_debug().to_string() } else { cell }
}

impl TextTable {
    pub(crate) fn new(title: impl Into<String>, header: impl IntoIterator<Item = impl Into<String>>) -> Self {
        let header = header.into_iter().map(|name| escape_control(name.into())).collect();
        Self { title: title.into(), rows: vec![header] }
    }

    /// Appends a row, which must have one cell for each column.
    pub(crate) fn row(&mut self, cells: impl IntoIterator<Item = String>) {
        self.rows.push(cells.into_iter().map(escape_control).collect());
    }

    /// Replaces the header and the cells of the last column.
    pub(crate) fn replace_last(&mut self, header: &str, cells: impl IntoIterator<Item = String>) {
        let last_cells = self.rows.iter_mut().filter_map(|row| row.last_mut());
        for (last, cell) in last_cells.zip([header.into()].into_iter().chain(cells)) {
            *last = escape_control(cell);
        }
    }

    /// Returns the indices of the columns that have text below the header. Only these are displayed.
    pub(crate) fn non_empty_columns(&self) -> impl Iterator<Item = usize> {
        (0..self.rows[0].len()).filter(|&column| self.rows[1..].iter().any(|row| !row[column].is_empty()))
    }

    /// Whether a column holds words, which are aligned left. Numbers are aligned right.
    pub(crate) fn is_text(&self, column: usize) -> bool {
        column == 0 || column + 1 == self.rows[0].len()
    }

    fn width(&self, column: usize) -> usize {
        self.rows.iter().map(|row| row[column].chars().count()).max().unwrap_or(0).min(MAX_COLUMN_WIDTH)
    }
}

/// A table with an empty body prints nothing, not even its title.
impl fmt::Display for TextTable {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.rows.len() < 2 {
            return Ok(());
        }
        let widths = Vec::from_iter(self.non_empty_columns().map(|column| (column, self.width(column))));
        writeln!(out, "\n{}", self.title)?;
        for row in &self.rows {
            let padded = |&(column, width): &(usize, usize)| {
                let cell = &row[column];
                if self.is_text(column) { format!("  {cell:width$}") } else { format!("  {cell:>width$}") }
            };
            writeln!(out, "{}", String::from_iter(widths.iter().map(padded)).trim_end())?;
        }
        Ok(())
    }
}

/// Labels observations with their line in the input: `12`, or `a.csv:12` if there are several inputs.
pub(crate) struct LineLabels {
    has_several_sources: bool,
}

impl LineLabels {
    /// Takes the input name of every observation, to see whether the names differ.
    pub(crate) fn new<'a>(mut sources: impl Iterator<Item = &'a Option<Arc<str>>>) -> Self {
        let first = sources.next();
        Self { has_several_sources: sources.any(|source| Some(source) != first) }
    }

    /// Returns the label of one observation, which is empty if it has no line.
    pub(crate) fn of(&self, source: &Option<Arc<str>>, line: Option<u64>) -> String {
        match (source, line) {
            (_, None) => String::new(),
            (Some(source), Some(line)) if self.has_several_sources => format!("{source}:{line}"),
            (_, Some(line)) => line.to_string(),
        }
    }
}

/// Builds the table of the points or parameters that are not determined, from their names and the reasons.
pub(super) fn undetermined_table(undetermined: &[(String, String)]) -> TextTable {
    let mut table = TextTable::new("Not determined", ["name", "reason"]);
    for (name, reason) in undetermined {
        table.row([name.clone(), reason.clone()]);
    }
    table
}

/// Writes the table of all `count` observations, which `table` builds from a title. If the table is long and
/// the format is not `{:#}`, writes a hint in its place.
pub(super) fn write_all_observations(
    out: &mut fmt::Formatter<'_>,
    count: usize,
    table: impl FnOnce(&str) -> TextTable,
) -> fmt::Result {
    if count > MAX_LISTED_ROWS && !out.alternate() {
        writeln!(out, "\nLong lists are left out; --all or --json has all {count} observations.")
    } else {
        write!(out, "{}", table("All observations"))
    }
}
