//! Splits one line into its fields, and parses each field into a row. This is the innermost loop of reading a table.

use super::TableLine;
use crate::io::table::cells::TimeCells;
use crate::io::table::fields::FieldSeparator;
use crate::io::table::unreadable_rows::RowFault;
use crate::io::table::{CellError, CellParser, ColumnBinding, FieldTarget};
use crate::model::Row;

/// Parses the fields of one line into `row`, and counts them. It continues after an error, so that the cell parser
/// learns the table's conventions from every cell.
pub(super) struct RowFiller<'a> {
    row: &'a mut Row,
    binding: &'a mut ColumnBinding,
    cells: &'a mut CellParser,
    time_parts: Option<Box<TimeCells>>,
    pub field_count: usize,
    /// The number of fields up to the last one that is not empty.
    pub filled_count: usize,
    /// The number of labels that equal their own title.
    pub title_count: usize,
    /// The row's first error, except that an invalid cell takes precedence over an ambiguous one.
    pub error: Option<(CellError, RowFault)>,
}

impl<'a> RowFiller<'a> {
    pub(super) fn new(row: &'a mut Row, binding: &'a mut ColumnBinding, cells: &'a mut CellParser) -> Self {
        Self {
            row,
            binding,
            cells,
            time_parts: None,
            field_count: 0,
            filled_count: 0,
            title_count: 0,
            error: None,
        }
    }

    /// Parses all fields of `line`. It fails, with the cause, if the line cannot be split.
    #[inline(always)]
    pub(super) fn fill(&mut self, separator: &FieldSeparator, line: TableLine<'_>) -> Result<(), String> {
        match separator.delimiter() {
            Some(delimiter) if !line.may_have_quote => self.fill_unquoted(line.text, delimiter),
            _ => separator.split(line.text, |text| self.fill_field(text))?,
        }
        if let Err(error) = self.cells.set_time_from_parts(self.row, self.binding, self.time_parts.take()) {
            self.keep_worst(error, RowFault::Time);
        }
        Ok(())
    }

    /// Parses a line without quotes. A plain number shows where it ends, so only the other fields need a search
    /// for the delimiter.
    #[inline(always)]
    fn fill_unquoted(&mut self, line: &[u8], delimiter: u8) {
        let mut unread = Some(line);
        while let Some(text) = unread {
            let field = self.binding.fields.get(self.field_count);
            let plain_len = field.and_then(|field| self.cells.fill_plain(self.row, field, text, delimiter));
            let len = if let Some(len) = plain_len {
                self.field_count += 1;
                self.filled_count = self.field_count;
                len
            } else if text.first().is_none_or(|&byte| byte == delimiter) {
                self.field_count += 1;
                0
            } else {
                let len = memchr::memchr(delimiter, text).unwrap_or(text.len());
                self.fill_field(text[..len].trim_ascii());
                len
            };
            unread = text.get(len + 1..);
        }
    }

    /// Parses the next field, whose trimmed and unquoted content is `text`.
    #[inline(never)]
    fn fill_field(&mut self, text: &[u8]) {
        let index = self.field_count;
        self.field_count += 1;
        if text.is_empty() {
            return;
        }
        self.filled_count = self.field_count;
        let Some(field) = self.binding.fields.get(index) else { return };
        if matches!(field.target, FieldTarget::Label(_)) && text.eq_ignore_ascii_case(field.title.as_bytes())
        {
            self.title_count += 1;
        }
        if let Err(error) = self.cells.fill(self.row, self.binding, index, text, &mut self.time_parts) {
            self.keep_worst(error, RowFault::Cell(index));
        }
    }

    #[cold]
    fn keep_worst(&mut self, new: CellError, fault: RowFault) {
        if matches!(
            (&self.error, &new),
            (None, _) | (Some((CellError::Ambiguous(_), _)), CellError::Invalid(_))
        ) {
            self.error = Some((new, fault));
        }
    }
}

#[cfg(test)]
mod tests {
    use crate::io::format::Decoder;
    use crate::record::Input;

    /// Reads `line` after enough rows to settle the table's conventions. Returns its time, `a` and `b`, or `None` if
    /// it is refused.
    fn read(line: &str) -> Option<(f64, Option<f64>, Option<f64>)> {
        let settled: String = (1..100).map(|second| format!("{second}.5,0.25,x,0.75\n")).collect();
        let mut inputs = Vec::new();
        let text = format!("time,a,note,b\n{settled}{line}\n");
        let columns = ["a", "b"].map(crate::model::Column::observed);
        Decoder::of_columns("log", Some(columns.into())).push(text.as_bytes(), &mut inputs).unwrap();
        let Some(Input::Row(row)) = inputs.last() else { return None };
        assert_eq!(row.line(), Some(101));
        Some((row.time()?.seconds(), row.value("a"), row.value("b")))
    }

    #[test]
    fn plain_numbers_may_stand_beside_any_other_cell() {
        assert_eq!(read("100,-1.5e2,,+.5"), Some((100.0, Some(-150.0), Some(0.5))));
        assert_eq!(read("100 , 2 ,some text,3\t"), Some((100.0, Some(2.0), Some(3.0))));
        assert_eq!(read("100,,7,"), Some((100.0, None, None)));
        assert_eq!(read("100,n/a,7,4,,"), Some((100.0, None, Some(4.0))));
        assert_eq!(read("100,2-,7,1D2"), Some((100.0, Some(-2.0), Some(100.0))));
    }

    #[test]
    fn a_cell_that_only_begins_like_a_number_is_refused() {
        for line in ["100,1.5.2,,3", "100,2,,3e", "100x,2,,3", "1e999,2,,3", "100,2,,3,4", "100,2"] {
            assert_eq!(read(line), None, "{line}");
        }
    }
}
