//! Tables with a header line. A row is one line, so that a stray quote spoils only its own.

use super::binding::{Binding, Context, Target};
use crate::engine::Input;
use crate::equation::Row;
use crate::table::{Header, cell, each_field};
use crate::text::decode;

#[derive(Debug)]
pub(super) struct Csv {
    delimiter: u8,
    binding: Binding,
    /// Until a row has been read, what was taken for the header may have been a title.
    proven: bool,
}

impl Csv {
    /// The reader for this header, or why there is none. The flag is set if it surely is the header.
    pub(super) fn open(
        header: &Header,
        context: &Context,
        out: &mut Vec<Input>,
    ) -> Result<Self, (String, bool)> {
        let names = header.names();
        let binding = Binding::new(context, &names);
        let known = binding.targets.iter().filter(|&&target| target != Target::Ignored).count();
        // A title such as "Station 7, north, raw" holds one known name by chance.
        binding.check(&names).map_err(|cause| (cause, binding.observes() && known > 1))?;
        out.extend(binding.remark(&names).map(|remark| context.notice(&remark)));
        Ok(Self { delimiter: header.delimiter, binding, proven: false })
    }

    pub(super) fn read(&mut self, context: &Context, line: &[u8], number: u64, out: &mut Vec<Input>) {
        // It is filled where it will stay, as a row is large to move.
        out.push(Input::Row(self.binding.row(number)));
        let Some(Input::Row(row)) = out.last_mut() else { return };
        let filled = self.fill(row, line);
        if filled != Ok(true) {
            out.pop();
        }
        match filled {
            Ok(is_row) => self.proven |= is_row,
            Err(_) if line.trim_ascii_start().starts_with(b"#") => {}
            Err(cause) => match Self::open(&Header::new(line), context, &mut Vec::new()) {
                // Joined files repeat their header, and not always in one order.
                Ok(again) if !self.proven || again.binding.has_time() == self.binding.has_time() => {
                    *self = Self { proven: self.proven, ..again };
                }
                _ => out.push(context.bad_row(number, &cause)),
            },
        }
    }

    /// Returns false for a comment, or a row of empty cells.
    fn fill(&mut self, row: &mut Row, line: &[u8]) -> Result<bool, String> {
        if line.starts_with(b"#") && self.binding.targets[0] != Target::Stream || line.starts_with(b"# ") {
            return Ok(false);
        }
        // Where commas part the fields, one within a quoted number may as well mark thousands.
        let decimal_comma = self.delimiter != b',';
        let expected = self.binding.targets.len();
        let (mut fields, mut filled) = (0, 0);
        each_field(line, self.delimiter, |text| {
            fields += 1;
            if text.is_empty() {
                return Ok(());
            }
            filled = fields;
            match self.binding.targets.get(fields - 1) {
                Some(&Target::Column(i)) => {
                    row.set(i, cell::number(text, &self.binding.origin.columns[i], decimal_comma)?);
                }
                Some(&Target::Label(i)) => row.set_label(i, &cell::label(text)?),
                Some(Target::Time) => row.time = Some(cell::time(text, decimal_comma)?),
                Some(Target::Stream) => self.binding.name_stream(row, &decode(text))?,
                Some(Target::Ignored) | None => {}
            }
            Ok(())
        })?;
        if filled == 0 {
            Ok(false)
        } else if filled > expected
            || self.binding.targets.iter().skip(fields).any(|&target| target != Target::Ignored)
        {
            Err(format!("the header has {expected} fields, but it has {fields}"))
        } else if row.time.is_none() && self.binding.has_time() {
            Err("column \"time\" is empty".into())
        } else {
            Ok(true)
        }
    }
}
