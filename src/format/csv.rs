//! Tables with a header line. A row is one line, so that a stray quote spoils only its own.

use csv_core::{ReadFieldResult, ReaderBuilder};

use super::binding::{Binding, Context, Target};
use super::cell;
use crate::engine::Input;
use crate::equation::Row;
use crate::text::decode;

const DELIMITERS: [u8; 4] = [b',', b';', b'\t', b'|'];
/// Matching a header takes time in the square of this.
const MOST_FIELDS: usize = 4096;

#[derive(Debug)]
pub(super) struct Csv {
    delimiter: u8,
    binding: Binding,
    /// Until a row has been read, what was taken for the header may have been a title.
    proven: bool,
}

/// Calls `take` with each field, trimmed and unquoted, until it fails.
fn each_field(
    line: &[u8],
    delimiter: u8,
    mut take: impl FnMut(&[u8]) -> Result<(), String>,
) -> Result<(), String> {
    if memchr::memchr(b'"', line).is_none() {
        return line.split(|&byte| byte == delimiter).try_for_each(|field| take(field.trim_ascii()));
    }
    let mut reader = ReaderBuilder::new().delimiter(delimiter).build();
    let (mut rest, mut field, mut length) = (line, vec![0; line.len() + 1], 0);
    loop {
        // Blanks before a quote would make it plain text.
        while length == 0 && rest.first() == Some(&b' ') {
            rest = &rest[1..];
        }
        let (result, read, written) = reader.read_field(rest, &mut field[length..]);
        (rest, length) = (&rest[read..], length + written);
        match result {
            ReadFieldResult::InputEmpty => {}
            ReadFieldResult::Field { .. } => take(field[..std::mem::take(&mut length)].trim_ascii())?,
            ReadFieldResult::OutputFull | ReadFieldResult::End => return Ok(()),
        }
    }
}

/// The fields of a line that may be a header, by the delimiter that gives the most.
pub(super) struct Header {
    delimiter: u8,
    names: Vec<String>,
}

impl Header {
    pub(super) fn new(line: &[u8]) -> Self {
        let split = |delimiter: u8| {
            let mut names = Vec::new();
            let _ = each_field(line, delimiter, |field| {
                names.push(decode(field).trim().to_owned());
                if names.len() < MOST_FIELDS { Ok(()) } else { Err(String::new()) }
            });
            Self { delimiter, names }
        };
        let others = DELIMITERS[1..].iter().map(|&delimiter| split(delimiter));
        others.fold(
            split(DELIMITERS[0]),
            |best, other| if other.names.len() > best.names.len() { other } else { best },
        )
    }

    fn names(&self) -> Vec<&str> {
        self.names.iter().map(String::as_str).collect()
    }

    /// How many of its fields could be a column's name.
    pub(super) fn likeness(&self) -> usize {
        match &self.names[..] {
            [title] if title.contains(' ') => 0,
            names if names.iter().any(|name| name.contains(char::is_control)) => 0,
            names => names.iter().filter(|name| name.starts_with(char::is_alphabetic)).count(),
        }
    }

    /// The reader for this header, or why there is none. The flag is set if it surely is the header.
    pub(super) fn open(&self, context: &Context, out: &mut Vec<Input>) -> Result<Csv, (String, bool)> {
        let names = self.names();
        let binding = Binding::new(context, &names);
        let known = binding.targets.iter().filter(|&&target| target != Target::Ignored).count();
        // A title such as "Station 7, north, raw" holds one known name by chance.
        binding.check(&names).map_err(|cause| (cause, binding.observes() && known > 1))?;
        out.extend(binding.remark(&names).map(|remark| context.notice(&remark)));
        Ok(Csv { delimiter: self.delimiter, binding, proven: false })
    }
}

impl Csv {
    pub(super) fn read(&mut self, context: &Context, line: &[u8], number: u64, out: &mut Vec<Input>) {
        match self.row(line, number) {
            Ok(row) => {
                self.proven |= row.is_some();
                out.extend(row.map(Input::Row));
            }
            Err(_) if line.trim_ascii_start().starts_with(b"#") => {}
            Err(cause) => match Header::new(line).open(context, &mut Vec::new()) {
                // Joined files repeat their header, and not always in one order.
                Ok(again) if !self.proven || again.binding.has_time() == self.binding.has_time() => {
                    *self = Self { proven: self.proven, ..again };
                }
                _ => out.push(context.bad_row(number, &cause)),
            },
        }
    }

    /// `None` for a row of empty cells.
    fn row(&mut self, line: &[u8], number: u64) -> Result<Option<Row>, String> {
        if line.starts_with(b"#") && self.binding.targets[0] != Target::Stream || line.starts_with(b"# ") {
            return Ok(None);
        }
        // Where commas part the fields, one within a quoted number may as well mark thousands.
        let decimal_comma = self.delimiter != b',';
        let expected = self.binding.targets.len();
        let (mut row, mut fields, mut filled) = (self.binding.row(number), 0, 0);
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
                Some(Target::Stream) => self.binding.name_stream(&mut row, &decode(text))?,
                Some(Target::Ignored) | None => {}
            }
            Ok(())
        })?;
        if filled == 0 {
            Ok(None)
        } else if filled > expected
            || self.binding.targets.iter().skip(fields).any(|&target| target != Target::Ignored)
        {
            Err(format!("the header has {expected} fields, but it has {fields}"))
        } else if row.time.is_none() && self.binding.has_time() {
            Err("column \"time\" is empty".into())
        } else {
            Ok(Some(row))
        }
    }
}
