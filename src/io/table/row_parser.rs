//! Classifies and parses one line below a table's header.
//!
//! Nearly every line is a row, so each line is parsed as one first. Only if that fails is it examined for being
//! a comment, a row of units, a ruler or another header. Until the first row has been read, the header itself is
//! provisional: it may prove to be a caption above the real one.
//!
//! The *binding* assigns the header's fields to the model's columns. A field is *read* if the binding does not
//! ignore it.

use super::cells::looks_numeric;
use super::fields::FieldSeparator;
use super::header::{TableHeader, uncomment};
use super::{CellError, CellParser, ColumnBinding, FieldTarget, InputContext, InputPurpose};
use crate::base::error::Error;
use crate::base::text::decode;
use crate::model::Row;
use crate::record::Input;

/// The most messages that are withheld while the header is provisional.
const MAX_WITHHELD_MESSAGES: usize = 100;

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
    has_rows: bool,
    /// Whether no row has followed the latest header yet, so that a row of units may still come.
    is_below_header: bool,
    /// Whether every row must have a time.
    requires_time: bool,
    /// Whether the user has been told that names that begin with `#` need quotes.
    has_warned_of_hash_names: bool,
    /// Messages about the lines before the first row. They are dropped if a better header follows.
    withheld: Vec<Input>,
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
            withheld: Vec::new(),
        }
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
        // The row is filled in place, because it is large to move.
        out.push(Input::Row(self.binding.empty_row(line.number)));
        let Some(Input::Row(row)) = out.last_mut() else { return Ok(LineOutcome::Handled) };
        match self.fill_row(context, row, line) {
            Ok(LineContent::Row) if !self.is_below_header && self.cells.notice.is_none() => {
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
            self.requires_time |= self.binding.has_time();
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
            Ok(LineContent::Row) => {
                self.has_rows = true;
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
        // The row may be valid without a trailing comment.
        if let Some(end) = line.text.windows(2).position(|pair| pair == b" #" || pair == b"\t#") {
            let shortened = TableLine::new(&line.text[..end], line.number);
            let mut row = self.binding.empty_row(line.number);
            if !matches!(self.fill_row(context, &mut row, shortened), Err(CellError::Invalid(_))) {
                return self.parse(context, shortened, out);
            }
        }
        if self.try_as_header(context, line)?
            || (self.is_below_header && self.try_as_subheader(context, line)?)
        {
            return Ok(LineOutcome::Handled);
        }
        let event = context.bad_row(line.number, cause);
        if !self.has_rows && self.is_below_header && self.withheld.len() < MAX_WITHHELD_MESSAGES {
            self.withheld.push(event);
        } else {
            self.emit(context, event, out);
        }
        Ok(LineOutcome::Handled)
    }

    /// Warns once if a comment may be a row whose first field is a name such as `#3`.
    fn warn_of_hash_name(&mut self, context: &InputContext, line: TableLine<'_>, out: &mut Vec<Input>) {
        let begins_with_name =
            matches!(self.binding.fields[0].target, FieldTarget::Stream | FieldTarget::Label(_));
        let may_be_name = matches!(line.text, [b'#', next, ..] if next.is_ascii_alphanumeric());
        if begins_with_name && may_be_name && !self.has_warned_of_hash_names {
            self.has_warned_of_hash_names = true;
            out.push(context.notice(&format!(
                "line {} and its like are comments; put a name that begins with # in quotes",
                line.number
            )));
        }
    }

    /// Emits a row or an event, after all messages that are due.
    fn emit(&mut self, context: &InputContext, input: Input, out: &mut Vec<Input>) {
        self.confirm_header(context, out);
        if let Some(notice) = self.cells.notice.take() {
            out.push(context.notice(&notice));
        }
        out.push(input);
    }

    /// Accepts the latest header for good: emits how it was understood, and the withheld messages.
    fn confirm_header(&mut self, context: &InputContext, out: &mut Vec<Input>) {
        if std::mem::take(&mut self.is_below_header) {
            out.extend(self.binding.notices().iter().map(|notice| context.notice(notice)));
            self.binding.warnings.clear();
            self.binding.interpretations.clear();
        }
        out.append(&mut self.withheld);
    }

    /// Emits the withheld messages, when no further line can be waited for.
    pub(super) fn flush(&mut self, context: &InputContext, out: &mut Vec<Input>) {
        if !self.withheld.is_empty() {
            self.confirm_header(context, out);
        }
    }

    /// Adopts the line as the header if it is one, and returns whether it did. Concatenated files repeat their
    /// header, not always with the same order of fields.
    fn try_as_header(&mut self, context: &InputContext, line: TableLine<'_>) -> Result<bool, Error> {
        if line.text.trim_ascii_start().first().is_some_and(u8::is_ascii_digit) {
            return Ok(false);
        }
        let new = match TableHeader::parse(context, line.text) {
            Ok(new) => new,
            Err(rejection) if rejection.is_intended && self.is_header_doubtful() => {
                return Err(context.error_at(Error::Columns, line.number, rejection.cause));
            }
            Err(_) => return Ok(false),
        };
        // An identical header keeps the binding, with what has been learnt about its fields.
        let is_repeat = self.has_rows
            && new.separator == self.separator
            && new.binding.titles().eq(self.binding.titles());
        if !is_repeat {
            if !self.should_replace_header(&new) {
                return Ok(false);
            }
            if !self.has_rows || (new.separator != self.separator && new.separator.delimiter().is_some()) {
                self.cells = CellParser::new(&context.dialect, new.separator.delimiter());
            }
            self.requires_time = new.binding.has_time();
            self.withheld.clear();
            self.separator = new.separator;
            self.binding = new.binding;
        }
        self.is_below_header = true;
        Ok(true)
    }

    /// Returns whether the header is provisional, and either has no delimiter or has fewer than two fields that
    /// are read.
    fn is_header_doubtful(&self) -> bool {
        !self.has_rows && (self.separator.delimiter().is_none() || self.binding.read_count() < 2)
    }

    /// Returns whether a line that would do as a header is convincing enough to replace the current one.
    fn should_replace_header(&self, new: &TableHeader) -> bool {
        let new_count = new.binding.read_count();
        let old_count = self.binding.read_count();
        let has_time = new.binding.has_time();
        if !self.has_rows {
            new_count >= old_count
                || (self.is_header_doubtful() && (has_time || new.separator.delimiter().is_some()))
        } else if has_time && !self.requires_time {
            new_count > old_count
        } else {
            // Two fields that are read suffice, and so does one if the current header has only one.
            has_time == self.requires_time && 2 * new_count > old_count.min(3)
        }
    }

    /// Returns whether a line between the header and the first row is a row of units, a ruler, or a logger's
    /// further line of words. Units are applied to the binding.
    fn try_as_subheader(&mut self, context: &InputContext, line: TableLine<'_>) -> Result<bool, Error> {
        let Err(cells) = self.binding.read_unit_row(&self.separator, line.text) else {
            self.binding.check().map_err(|cause| context.error_at(Error::Columns, line.number, cause))?;
            return Ok(true);
        };
        if !line.text.iter().any(u8::is_ascii_alphanumeric) {
            // A ruler, such as a line of dashes.
            return Ok(true);
        }
        let has_values = if cells.is_empty() {
            line.text.iter().any(u8::is_ascii_digit)
        } else {
            cells.iter().any(|cell| looks_numeric(cell))
        };
        let is_ignored = !has_values && self.requires_time && self.withheld.len() < MAX_WITHHELD_MESSAGES;
        if is_ignored {
            let notice = format!("line {} holds no values, and is passed over", line.number);
            self.withheld.push(context.notice(&notice));
        }
        Ok(is_ignored)
    }

    /// Parses the line's cells into `row`. It continues after an error, to learn conventions from every cell.
    fn fill_row(
        &mut self,
        context: &InputContext,
        row: &mut Row,
        line: TableLine<'_>,
    ) -> Result<LineContent, CellError> {
        let Self { separator, binding, cells, .. } = self;
        if let [b'#', ..] | [b'%', b' ', ..] | [b'/', b'/', ..] | [b'`', b'`', b'`', ..] = line.text {
            return Ok(LineContent::Nothing);
        }
        let mut field_count = 0;
        // The number of fields up to the last one that is not empty.
        let mut filled_count = 0;
        // The number of labels that equal their own title.
        let mut title_count = 0;
        let mut error = None;
        let mut time_parts = None;
        let split = separator.split_with_hint(line.text, line.may_have_quote, |text| {
            let index = field_count;
            field_count += 1;
            if text.is_empty() {
                return;
            }
            filled_count = field_count;
            let Some(field) = binding.fields.get(index) else { return };
            if matches!(field.target, FieldTarget::Label(_))
                && text.eq_ignore_ascii_case(field.title.as_bytes())
            {
                title_count += 1;
            }
            if let Err(new) = cells.fill(row, binding, index, text, &mut time_parts) {
                keep_worst(&mut error, new);
            }
        });
        split.map_err(CellError::Invalid)?;
        if let Err(new) = cells.set_time_from_parts(row, binding, time_parts) {
            keep_worst(&mut error, new);
        }
        let expected = binding.fields.len();
        let is_too_short = !matches!(context.purpose, InputPurpose::List(_))
            && binding.fields.iter().skip(field_count).any(|field| field.target != FieldTarget::Ignored);
        // If only labels are read, a repeated header causes no error, and must be recognised by its titles.
        let is_header = title_count > 0 && title_count == binding.read_count();
        match error {
            _ if filled_count == 0 || is_header => Ok(LineContent::Nothing),
            Some(error @ CellError::Invalid(_)) => Err(error),
            _ if filled_count > expected || is_too_short => {
                let hint = if filled_count == expected + 1 && !self.has_rows {
                    "; does a first column of row names lack its title?"
                } else {
                    ""
                };
                Err(CellError::Invalid(format!(
                    "the header has {expected} fields, but it has {field_count}{hint}"
                )))
            }
            Some(error) => Err(error),
            None if row.time.is_none() && self.requires_time => {
                Err(CellError::Invalid("column \"time\" is empty".into()))
            }
            None => Ok(LineContent::Row),
        }
    }
}

/// Keeps a row's first error, except that an invalid cell takes precedence over an ambiguous one.
#[cold]
fn keep_worst(error: &mut Option<CellError>, new: CellError) {
    if matches!((&error, &new), (None, _) | (Some(CellError::Ambiguous(_)), CellError::Invalid(_))) {
        *error = Some(new);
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
