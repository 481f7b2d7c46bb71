//! What one line below a header is: a row, a comment, a row of units or another header.

use super::binding::Field;
use super::cells::is_value;
use super::fields::Split;
use super::search::{Header, without_comment_mark};
use super::{Cells, ColumnBinding, Context, Flaw, Purpose, Target};
use crate::base::error::Error;
use crate::base::text::decode;
use crate::model::Row;
use crate::record::Input;

/// The bad lines below a header after which it is no longer taken for a title.
const MAX_EARLY: usize = 100;

#[derive(Debug)]
pub(super) struct Sheet {
    pub split: Split,
    pub binding: ColumnBinding,
    pub cells: Cells,
    /// Until a row has been read, what was taken for the header may have been a title.
    has_rows: bool,
    /// Whether no row has come below the last header, so that its units may.
    is_fresh: bool,
    is_timed: bool,
    has_told_of_names: bool,
    /// What there is to say of the lines before the first row. It is dropped if they prove to be titles.
    early: Vec<Input>,
    /// Why the last line that had two readings had them.
    pub doubt: String,
}

fn cells_for(context: &Context, split: &Split) -> Cells {
    Cells::new(&context.dialect, if let &Split::At(delimiter) = split { Some(delimiter) } else { None })
}

/// A line comes with whether it may have a quote.
impl Sheet {
    pub(super) fn new(context: &Context, Header { split, binding }: Header) -> Self {
        let (cells, is_timed) = (cells_for(context, &split), binding.has_time());
        Self {
            split,
            binding,
            cells,
            has_rows: false,
            is_fresh: true,
            is_timed,
            has_told_of_names: false,
            early: Vec::new(),
            doubt: String::new(),
        }
    }

    /// Only learns from the line how the table spells.
    pub(super) fn study(&mut self, context: &Context, line: &[u8]) {
        if !is_comment(line) {
            let _ = self.fill(context, &mut self.binding.row(0), (line, true));
        }
    }

    /// Returns false, and gives out nothing, if the line has two readings.
    #[inline(always)]
    pub(super) fn try_line(
        &mut self,
        context: &Context,
        line: (&[u8], bool),
        number: u64,
        out: &mut Vec<Input>,
    ) -> Result<bool, Error> {
        if self.is_fresh {
            self.inspect(context, line.0);
        }
        // It is filled where it will stay, as a row is large to move.
        out.push(Input::Row(self.binding.row(number)));
        let Some(Input::Row(row)) = out.last_mut() else { return Ok(true) };
        match self.fill(context, row, line) {
            Ok(true) if !self.is_fresh && self.cells.remark.is_none() => Ok(true),
            filled => self.follow_up(context, filled, (line.0, number), out),
        }
    }

    /// For a line that may be the first row.
    #[inline(never)]
    fn inspect(&mut self, context: &Context, line: &[u8]) {
        let mut cells = Vec::new();
        if let Some(blanked) = without_comment_mark(line) {
            let _ = self.binding.take_units(&self.split, &blanked);
        } else if self.split.each(line, true, |text| cells.push(decode(text).into_owned())).is_ok()
            && cells.iter().any(|cell| is_value(cell))
        {
            self.binding.inspect(context, &cells);
            self.is_timed |= self.binding.has_time();
        }
        self.binding
            .order
            .take()
            .filter(|_| context.dialect.order.is_none())
            .inspect(|&order| self.cells.expect(order));
    }

    /// For any line but a usual row. What has been made of it is the last of `out`.
    #[inline(never)]
    fn follow_up(
        &mut self,
        context: &Context,
        filled: Result<bool, Flaw>,
        (line, number): (&[u8], u64),
        out: &mut Vec<Input>,
    ) -> Result<bool, Error> {
        let mut made = out.pop();
        let is_blank =
            |row: &Row| row.time.is_none() && (0..row.columns().len()).all(|j| row.get(j).is_none());
        let may_be_title = !self.has_rows && self.binding.known() < self.binding.fields.len().min(2);
        match filled {
            // It may well be a further title, below one that was taken for the header.
            Ok(true) if may_be_title && matches!(&made, Some(Input::Row(row)) if is_blank(row)) => {
                return self.is_header(context, line, number).map(|_| true);
            }
            Ok(true) => self.has_rows = true,
            Ok(false) => {
                let is_named = matches!(self.binding.fields[0].target, Target::Stream | Target::Label(_));
                if is_named
                    && line.starts_with(b"#")
                    && line.get(1).is_some_and(u8::is_ascii_alphanumeric)
                    && !std::mem::replace(&mut self.has_told_of_names, true)
                {
                    out.push(context.notice(&format!(
                        "line {number} and its like are comments; put a name that begins with # in quotes"
                    )));
                }
                return Ok(true);
            }
            Err(_) if is_comment(line) => return Ok(true),
            Err(Flaw::Undecided(doubt)) => {
                self.doubt = doubt;
                return Ok(false);
            }
            Err(Flaw::Bad(cause)) => {
                if let Some(end) = line.windows(2).position(|pair| pair == b" #" || pair == b"\t#") {
                    let mut row = self.binding.row(number);
                    if !matches!(self.fill(context, &mut row, (&line[..end], true)), Err(Flaw::Bad(_))) {
                        return self.try_line(context, (&line[..end], true), number, out);
                    }
                }
                if self.is_header(context, line, number)?
                    || (self.is_fresh && self.is_below_header(context, line, number)?)
                {
                    return Ok(true);
                }
                made = Some(context.bad_row(number, &cause));
                if !self.has_rows && self.is_fresh && self.early.len() < MAX_EARLY {
                    self.early.extend(made);
                    return Ok(true);
                }
            }
        }
        self.settle(context, out);
        out.extend(self.cells.remark.take().map(|remark| context.notice(&remark)).into_iter().chain(made));
        Ok(true)
    }

    /// Says how the header was understood, and what came below it so far.
    fn settle(&mut self, context: &Context, out: &mut Vec<Input>) {
        if std::mem::take(&mut self.is_fresh) {
            out.extend(self.binding.remarks().map(|remark| context.notice(&remark)));
            self.binding.warnings.clear();
            self.binding.renamed.clear();
        }
        out.append(&mut self.early);
    }

    /// No further line is waited for.
    pub(super) fn flush(&mut self, context: &Context, out: &mut Vec<Input>) {
        if !self.early.is_empty() {
            self.settle(context, out);
        }
    }

    /// Joined files repeat their header, and not always in one order.
    fn is_header(&mut self, context: &Context, line: &[u8], number: u64) -> Result<bool, Error> {
        if line.trim_ascii_start().first().is_some_and(u8::is_ascii_digit) {
            return Ok(false);
        }
        let is_guess =
            !self.has_rows && (matches!(self.split, Split::Blanks(..)) || self.binding.known() < 2);
        let is_better = |new: &Header| match self.has_rows {
            true if new.binding.has_time() && !self.is_timed => new.binding.known() > self.binding.known(),
            true => {
                new.binding.has_time() == self.is_timed
                    && 2 * new.binding.known() > self.binding.known().min(3)
            }
            false => {
                new.binding.known() >= self.binding.known()
                    || (is_guess && (new.binding.has_time() || matches!(new.split, Split::At(_))))
            }
        };
        match Header::new(context, line) {
            // The same again keeps what has been learnt of its columns.
            Ok(new)
                if self.has_rows
                    && new.split == self.split
                    && new.binding.titles().eq(self.binding.titles()) =>
            {
                self.is_fresh = true;
                Ok(true)
            }
            Ok(new) if is_better(&new) => {
                if !self.has_rows || (new.split != self.split && matches!(new.split, Split::At(_))) {
                    self.cells = cells_for(context, &new.split);
                }
                (self.is_timed, self.is_fresh) = (new.binding.has_time(), true);
                self.early.clear();
                (self.split, self.binding) = (new.split, new.binding);
                Ok(true)
            }
            Err(misfit) if misfit.is_meant && is_guess => {
                Err(context.failure(Error::Columns, number, misfit.cause))
            }
            _ => Ok(false),
        }
    }

    /// Whether it is a row of units, which are then taken up, or a ruler or a logger's further line of words.
    fn is_below_header(&mut self, context: &Context, line: &[u8], number: u64) -> Result<bool, Error> {
        let Err(cells) = self.binding.take_units(&self.split, line) else {
            return self
                .binding
                .check()
                .map(|()| true)
                .map_err(|cause| context.failure(Error::Columns, number, cause));
        };
        let has_values = if cells.is_empty() {
            line.iter().any(u8::is_ascii_digit)
        } else {
            cells.iter().any(|cell| is_value(cell))
        };
        let is_passed = !has_values && self.is_timed && self.early.len() < MAX_EARLY;
        let is_ruler = !line.iter().any(u8::is_ascii_alphanumeric);
        if is_passed && !is_ruler {
            self.early.push(context.notice(&format!("line {number} holds no values, and is passed over")));
        }
        Ok(is_passed || is_ruler)
    }

    /// Returns false for a comment, or a row of empty cells. It reads on past a flaw, to learn from every cell.
    fn fill(
        &mut self,
        context: &Context,
        row: &mut Row,
        (line, has_quote): (&[u8], bool),
    ) -> Result<bool, Flaw> {
        let Self { split, binding, cells, .. } = self;
        if let [b'#', ..] | [b'%', b' ', ..] | [b'/', b'/', ..] | [b'`', b'`', b'`', ..] = line {
            return Ok(false);
        }
        let (mut count, mut filled, mut titles, mut flaw) = (0, 0, 0, None);
        let mut parts = None;
        let split = split.each(line, has_quote, |text| {
            count += 1;
            if text.is_empty() {
                return;
            }
            filled = count;
            if let Some(Field { target, title, .. }) = binding.fields.get(count - 1) {
                titles += usize::from(
                    matches!(target, Target::Label(_)) && text.eq_ignore_ascii_case(title.as_bytes()),
                );
                cells
                    .fill(row, binding, count - 1, text, &mut parts)
                    .unwrap_or_else(|new| note(&mut flaw, new));
            }
        });
        split.map_err(Flaw::Bad)?;
        cells.join(row, binding, parts).unwrap_or_else(|new| note(&mut flaw, new));
        let expected = binding.fields.len();
        let is_short = !matches!(context.purpose, Purpose::List(_))
            && binding.fields.iter().skip(count).any(|field| field.target != Target::Ignored);
        match flaw {
            // Where only names are read, the header again has no flaw to show it.
            _ if filled == 0 || (titles > 0 && titles == binding.known()) => Ok(false),
            Some(flaw @ Flaw::Bad(_)) => Err(flaw),
            _ if filled > expected || is_short => {
                let hint = if filled == expected + 1 && !self.has_rows {
                    "; does a first column of row names lack its title?"
                } else {
                    ""
                };
                Err(Flaw::Bad(format!("the header has {expected} fields, but it has {count}{hint}")))
            }
            Some(flaw) => Err(flaw),
            None if row.time.is_none() && self.is_timed => Err(Flaw::Bad("column \"time\" is empty".into())),
            None => Ok(true),
        }
    }
}

/// Keeps the first flaw, unless the new one is graver.
#[cold]
fn note(flaw: &mut Option<Flaw>, new: Flaw) {
    if matches!((&flaw, &new), (None, _) | (Some(Flaw::Undecided(_)), Flaw::Bad(_))) {
        *flaw = Some(new);
    }
}

/// A line like this is a comment if it is no row.
pub(super) fn is_comment(line: &[u8]) -> bool {
    [&b"#"[..], b"%", b"//", b"```"].iter().any(|mark| line.trim_ascii_start().starts_with(mark))
}
