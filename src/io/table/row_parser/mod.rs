//! Classifies and parses one line below a table's header.
//!
//! Nearly every line is a row, so each line is parsed as one first. Only if that fails is it examined for being
//! a comment, a row of units, a ruler or another header. Until the first row has been read, the header itself is
//! provisional: it may prove to be a caption above the real one.
//!
//! The *binding* assigns the header's fields to the model's columns. A field is *read* if the binding does not
//! ignore it.

mod filler;
mod header_lines;
mod messages;

use super::cells::looks_numeric;
use super::fields::FieldSeparator;
use super::header::{TableHeader, uncomment};
use super::summary_rows::summary_word;
use super::unreadable_rows::{RowFault, UnreadableRows};
use super::{
    CellError, CellParser, ColumnBinding, FieldTarget, InputContext, InputPurpose, is_missing, toa5,
};
use crate::base::error::Error;
use crate::base::text::decode;
use crate::model::Row;
use crate::record::Input;
use filler::RowFiller;

/// One line of a table, or the joined lines of one row.
#[derive(Clone, Copy)]
pub(super) struct TableLine<'a> {
    pub text: &'a [u8],
    /// The line's number in the input, counted from 1.
    pub number: u64,
    /// False if the text is known to contain no quote, which allows faster splitting.
    pub may_have_quote: bool,
}

impl<'a> TableLine<'a> {
    pub(super) fn new(text: &'a [u8], number: u64) -> Self {
        Self { text, number, may_have_quote: true }
    }

    pub(super) fn to_buffered(self) -> BufferedLine {
        BufferedLine { number: self.number, text: self.text.into() }
    }
}

/// A copy of a line that waits for later lines.
#[derive(Debug)]
pub(super) struct BufferedLine {
    pub number: u64,
    pub text: Vec<u8>,
}

impl BufferedLine {
    pub(super) fn as_line(&self) -> TableLine<'_> {
        TableLine::new(&self.text, self.number)
    }
}

/// The result of [`RowParser::parse`].
#[derive(Clone, Copy, PartialEq)]
pub(super) enum LineOutcome {
    /// The line has been read, reported or ignored.
    Handled,
    /// A cell has two possible meanings. Nothing was emitted, and the line should be parsed again later.
    Ambiguous,
}

/// What a line without an invalid cell holds.
enum LineContent {
    Row,
    /// A comment, a row of empty cells, or a repeated header.
    Nothing,
}

/// Parses the lines of one table under its current header.
#[derive(Debug)]
pub(super) struct RowParser {
    pub separator: FieldSeparator,
    pub binding: ColumnBinding,
    pub cells: CellParser,
    /// Why the last ambiguous line was ambiguous, for a message.
    pub ambiguity: String,
    /// Whether any row has been read. Until then, the header is provisional.
    pub has_rows: bool,
    /// Whether no row has followed the latest header yet, so that a row of units may still come.
    is_below_header: bool,
    /// Whether every row must have a time.
    requires_time: bool,
    /// Whether the user has been told that names that begin with `#` need quotes.
    has_warned_of_hash_names: bool,
    /// Whether the user has been told that summary rows are passed over.
    has_reported_summary: bool,
    /// Messages about the lines before the first row.
    withheld: UnreadableRows,
    /// Whether the input has paused. Messages are then no longer withheld for its end, which may never come.
    is_live: bool,
    /// The part of the last invalid row that made it invalid.
    fault: RowFault,
    /// The number of lines of a TOA5 header that are still to come below its titles.
    toa5_lines_left: u8,
}

impl RowParser {
    pub(super) fn new(context: &InputContext, TableHeader { separator, binding }: TableHeader) -> Self {
        Self {
            cells: CellParser::new(&context.dialect, separator.delimiter()),
            requires_time: binding.has_time(),
            separator,
            binding,
            ambiguity: String::new(),
            has_rows: false,
            is_below_header: true,
            has_warned_of_hash_names: false,
            has_reported_summary: false,
            withheld: UnreadableRows::default(),
            is_live: false,
            fault: RowFault::FieldCount,
            toa5_lines_left: 0,
        }
    }

    /// Declares that the table is a TOA5 file, whose titles have just been read or are about to be.
    pub(super) fn expect_toa5(&mut self) {
        self.cells.expect_logger_marks();
        self.toa5_lines_left = toa5::SUBHEADER_LINES;
    }

    /// Returns whether a summary row, such as `Total`, could pass for an ordinary one. It cannot if its word would
    /// stand in the field of the time, or if it has a time and names its stream or sensor.
    #[inline]
    pub(super) fn may_accept_summary(&self) -> bool {
        !self.requires_time || self.binding.fields[0].target == FieldTarget::Ignored
    }

    /// Returns whether a line is a valid row, or an ambiguous one, without emitting anything.
    pub(super) fn is_row(&mut self, context: &InputContext, line: TableLine<'_>) -> bool {
        let content = self.fill_row(context, &mut self.binding.empty_row(0), line);
        let has_number = line.text.iter().any(u8::is_ascii_digit);
        has_number && matches!(content, Ok(LineContent::Row) | Err(CellError::Ambiguous(_)))
    }

    /// Learns the decimal mark and the date order from a line, without emitting anything.
    pub(super) fn learn_conventions(&mut self, context: &InputContext, line: &[u8]) {
        if !is_comment(line) {
            let _ = self.fill_row(context, &mut self.binding.empty_row(0), TableLine::new(line, 0));
        }
    }

    /// Parses one line, and appends its row, event or notices to `out`.
    #[inline(always)]
    pub(super) fn parse(
        &mut self,
        context: &InputContext,
        line: TableLine<'_>,
        out: &mut Vec<Input>,
    ) -> Result<LineOutcome, Error> {
        if self.is_below_header {
            self.refine_binding(context, line.text);
        }
        let row = self.binding.push_empty_row(line.number, out);
        match self.fill_row(context, row, line) {
            Ok(LineContent::Row)
                if self.has_rows
                    && !self.is_below_header
                    && self.cells.notices.is_empty()
                    && self.cells.marked_titles.is_empty() =>
            {
                Ok(LineOutcome::Handled)
            }
            content => self.handle_unusual_line(context, content, line, out),
        }
    }

    /// Uses a line just below the header to refine the binding: it may be a commented row of units, or the first
    /// row, whose cells show what some fields hold.
    #[inline(never)]
    fn refine_binding(&mut self, context: &InputContext, line: &[u8]) {
        let mut cells = Vec::new();
        if let Some(comment) = uncomment(line) {
            let _ = self.binding.read_unit_row(&self.separator, &comment);
        } else if self.separator.split(line, |text| cells.push(decode(text).into_owned())).is_ok()
            && cells.iter().any(|cell| looks_numeric(cell))
        {
            self.binding.refine_by_first_row(context, &cells);
            self.requires_time = self.binding.has_time();
        }
        if let Some(order) = self.binding.date_order.take()
            && context.dialect.date_order.is_none()
        {
            self.cells.set_date_order(order);
        }
    }

    /// Handles any line but an ordinary row after the first. The last of `out` is the row that was filled from it.
    #[inline(never)]
    fn handle_unusual_line(
        &mut self,
        context: &InputContext,
        content: Result<LineContent, CellError>,
        line: TableLine<'_>,
        out: &mut Vec<Input>,
    ) -> Result<LineOutcome, Error> {
        let Some(Input::Row(row)) = out.pop() else { return Ok(LineOutcome::Handled) };
        let header_may_be_caption =
            !self.has_rows && self.binding.read_count() < self.binding.fields.len().min(2);
        match content {
            // A line without any value, below what may be a caption, is another caption or the real header.
            Ok(LineContent::Row) if header_may_be_caption && is_empty(&row) => {
                self.try_as_header(context, line)?;
            }
            // A list may have a row of dashes below its header, where other tables have units.
            Ok(LineContent::Row)
                if matches!(context.purpose, InputPurpose::List(_))
                    && is_empty(&row)
                    && row.label(0).is_none_or(is_missing) => {}
            Ok(LineContent::Row) => {
                self.has_rows = true;
                self.toa5_lines_left = 0;
                if let Some(marks) = &mut self.cells.logger_marks {
                    self.cells.marked_titles.iter().for_each(|title| marks.add(title));
                }
                self.emit(context, Input::Row(row), out);
            }
            Ok(LineContent::Nothing) => self.warn_of_hash_name(context, line, out),
            Err(_) if is_comment(line.text) => {}
            Err(CellError::Ambiguous(cause)) => {
                self.ambiguity = cause;
                return Ok(LineOutcome::Ambiguous);
            }
            Err(CellError::Invalid(cause)) => return self.handle_invalid_row(context, &cause, line, out),
        }
        Ok(LineOutcome::Handled)
    }

    /// Looks for another meaning of a line that is not a valid row, and otherwise reports it with `cause`.
    fn handle_invalid_row(
        &mut self,
        context: &InputContext,
        cause: &str,
        line: TableLine<'_>,
        out: &mut Vec<Input>,
    ) -> Result<LineOutcome, Error> {
        let fault = self.fault;
        // The row may be valid without a trailing comment.
        if let Some(end) = line.text.windows(2).position(|pair| pair == b" #" || pair == b"\t#") {
            let shortened = TableLine::new(&line.text[..end], line.number);
            let mut row = self.binding.empty_row(line.number);
            if !matches!(self.fill_row(context, &mut row, shortened), Err(CellError::Invalid(_))) {
                return self.parse(context, shortened, out);
            }
        }
        if toa5::is_first_line(line.text) {
            self.expect_toa5();
        } else if self.try_as_header(context, line)?
            || (self.is_below_header && self.try_as_subheader(context, line)?)
        {
            // The line has changed the binding, or holds nothing.
        } else if self.has_rows && summary_word(line.text, self.separator.delimiter()).is_some() {
            self.report_summary(context, line.number, out);
        } else if self.has_rows || self.is_live {
            self.emit(context, context.bad_row(line.number, cause), out);
        } else {
            self.withheld.add_row(line.number, fault, cause);
            if !self.withheld.may_be_captions() {
                self.confirm_header(context, out);
            }
            out.extend(self.withheld.warning().map(|warning| context.notice(&warning)));
            if self.withheld.is_full() {
                self.refuse_if_unreadable(context, out)?;
            }
        }
        Ok(LineOutcome::Handled)
    }

    /// Parses the line's cells into `row`, and judges the line as a whole.
    fn fill_row(
        &mut self,
        context: &InputContext,
        row: &mut Row,
        line: TableLine<'_>,
    ) -> Result<LineContent, CellError> {
        let Self { separator, binding, cells, fault, .. } = self;
        cells.marked_titles.clear();
        if let [b'#', ..] | [b'%', b' ', ..] | [b'/', b'/', ..] | [b'`', b'`', b'`', ..] = line.text {
            return Ok(LineContent::Nothing);
        }
        let mut filler = RowFiller::new(row, binding, cells);
        if let Err(cause) = filler.fill(separator, line) {
            *fault = RowFault::FieldCount;
            return Err(CellError::Invalid(cause));
        }
        let RowFiller { field_count, filled_count, title_count, error, .. } = filler;
        let expected = binding.fields.len();
        let is_too_short = !matches!(context.purpose, InputPurpose::List(_))
            && binding.fields.iter().skip(field_count).any(|field| field.target != FieldTarget::Ignored);
        // If only labels are read, a repeated header causes no error, and must be recognised by its titles.
        let is_header = title_count > 0 && title_count == binding.read_count();
        match error {
            _ if filled_count == 0 || is_header => Ok(LineContent::Nothing),
            // A row that is not split at all has another separator, and its only cell is not at fault.
            Some((error @ CellError::Invalid(_), part)) if field_count > 1 || !is_too_short => {
                *fault = part;
                Err(error)
            }
            _ if filled_count > expected || is_too_short => {
                *fault = RowFault::FieldCount;
                let hint = if filled_count == expected + 1 && !self.has_rows {
                    "; does a first column of row names lack its title?"
                } else {
                    ""
                };
                Err(CellError::Invalid(format!(
                    "the header has {expected} fields, but it has {field_count}{hint}"
                )))
            }
            Some((error, _)) => Err(error),
            None if row.time.is_none() && self.requires_time => {
                *fault = RowFault::Time;
                Err(CellError::Invalid("column \"time\" is empty".into()))
            }
            None => Ok(LineContent::Row),
        }
    }
}

/// Returns whether a row has neither a time nor any value.
fn is_empty(row: &Row) -> bool {
    row.time.is_none() && (0..row.columns().len()).all(|column| row.get(column).is_none())
}

/// Returns whether a line begins like a comment. Such a line is a comment unless it is a valid row.
pub(super) fn is_comment(line: &[u8]) -> bool {
    [&b"#"[..], b"%", b"//", b"```"].iter().any(|mark| line.trim_ascii_start().starts_with(mark))
}
