//! The rows below a header, in their order, though some lines must wait for later ones.

use std::collections::VecDeque;

use super::fields::Split;
use super::search::Header;
use super::sheet::{Sheet, is_comment};
use super::{Context, Target};
use crate::base::error::Error;
use crate::record::Input;

/// The lines and bytes that may wait for a cell that shows how they are meant.
const MAX_HELD: [usize; 2] = [50_000, 4 << 20];
/// The lines that a note in quotes may have. A stray quote then spoils only its own.
const LONGEST_NOTE: usize = 20;

type Line = (u64, Vec<u8>);

#[derive(Debug)]
pub(crate) struct Table {
    sheet: Sheet,
    /// The lines from one on that has two readings, and their bytes.
    held: VecDeque<Line>,
    held_bytes: usize,
    /// The lines of a row whose quote is still open.
    broken: Vec<Line>,
}

impl Table {
    pub(super) fn new(context: &Context, header: Header) -> Self {
        Self { sheet: Sheet::new(context, header), held: VecDeque::new(), held_bytes: 0, broken: Vec::new() }
    }

    #[inline]
    pub(crate) fn read(
        &mut self,
        context: &Context,
        line: &[u8],
        number: u64,
        out: &mut Vec<Input>,
    ) -> Result<(), Error> {
        let has_quote = memchr::memchr(b'"', line).is_some();
        if has_quote || !self.broken.is_empty() {
            return self.mend(context, line, number, out);
        }
        self.take(context, (line, false), number, out)
    }

    /// Joins the lines of a note, in a column that is not read.
    #[inline(never)]
    fn mend(
        &mut self,
        context: &Context,
        line: &[u8],
        number: u64,
        out: &mut Vec<Input>,
    ) -> Result<(), Error> {
        let is_unread = |place: usize| {
            self.sheet.binding.fields.get(place).is_some_and(|it| it.target == Target::Ignored)
        };
        if self.broken.is_empty()
            && (is_comment(line) || !self.sheet.split.open_field(line).is_some_and(is_unread))
        {
            return self.take(context, (line, true), number, out);
        }
        self.broken.push((number, line.into()));
        let whole = Vec::from_iter(self.broken.iter().map(|line| &line.1[..])).join(&b' ');
        if self.sheet.split.open_field(&whole).is_some() {
            return if self.broken.len() < LONGEST_NOTE { Ok(()) } else { self.give_up_note(context, out) };
        }
        let mut fields = 0;
        let _ = self.sheet.split.each(&whole, true, |_| fields += 1);
        // A line that is a row by itself is none of a note.
        let has_all = |line: &Line| matches!(self.sheet.split, Split::At(it) if line.1.split(|&byte| byte == it).count() >= fields);
        if fields != self.sheet.binding.fields.len() || self.broken[1..].iter().any(has_all) {
            return self.give_up_note(context, out);
        }
        let first = std::mem::take(&mut self.broken)[0].0;
        self.take(context, (&whole, true), first, out)
    }

    fn give_up_note(&mut self, context: &Context, out: &mut Vec<Input>) -> Result<(), Error> {
        std::mem::take(&mut self.broken)
            .iter()
            .try_for_each(|(number, line)| self.take(context, (line, true), *number, out))
    }

    #[inline(always)]
    fn take(
        &mut self,
        context: &Context,
        line: (&[u8], bool),
        number: u64,
        out: &mut Vec<Input>,
    ) -> Result<(), Error> {
        if !self.held.is_empty() || !self.sheet.try_line(context, line, number, out)? {
            self.hold(context, line.0, number, out)?;
        }
        self.sheet
            .cells
            .contradiction()
            .map_or(Ok(()), |cause| Err(context.failure(Error::Ambiguous, number, cause)))
    }

    /// Learns from the line, and gives out those that can be read now.
    #[inline(never)]
    fn hold(
        &mut self,
        context: &Context,
        line: &[u8],
        number: u64,
        out: &mut Vec<Input>,
    ) -> Result<(), Error> {
        self.sheet.study(context, line);
        self.held.push_back((number, line.into()));
        self.held_bytes += line.len();
        while let Some((number, line)) = self.held.pop_front() {
            if !self.sheet.try_line(context, (&line, true), number, out)? {
                self.held.push_front((number, line));
                break;
            }
            self.held_bytes -= line.len();
        }
        if self.held.len() > MAX_HELD[0] || self.held_bytes > MAX_HELD[1] {
            self.undecided(context)
        } else {
            Ok(())
        }
    }

    fn undecided(&self, context: &Context) -> Result<(), Error> {
        self.held
            .front()
            .map_or(Ok(()), |line| Err(context.failure(Error::Ambiguous, line.0, &self.sheet.doubt)))
    }

    /// A live sender cannot be waited for. Its rows that have two readings are skipped.
    pub(crate) fn pause(&mut self, context: &Context, out: &mut Vec<Input>) -> Result<(), Error> {
        self.give_up_note(context, out)?;
        self.sheet.flush(context, out);
        self.held_bytes = 0;
        for (number, line) in std::mem::take(&mut self.held) {
            if !self.sheet.try_line(context, (&line, true), number, out)? {
                out.push(context.bad_row(number, &self.sheet.doubt));
            }
        }
        Ok(())
    }

    pub(crate) fn finish(&mut self, context: &Context, out: &mut Vec<Input>) -> Result<(), Error> {
        self.give_up_note(context, out)?;
        self.sheet.flush(context, out);
        self.undecided(context)
    }
}
