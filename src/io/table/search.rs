//! Finds a table's header among the titles and comments before it.

use super::cells::is_value;
use super::fields::Split;
use super::{ColumnBinding, Context, Table};
use crate::base::error::{Error, Reason};
use crate::base::text::decode;
use crate::model::MAX_COLUMNS;
use crate::record::Input;

/// Lines, other than comments, that may come before the data.
const LONGEST_PREAMBLE: u64 = 500;

/// A line that the model can take for a header.
#[derive(Debug)]
pub(super) struct Header {
    pub split: Split,
    pub binding: ColumnBinding,
}

/// Why a line is no header.
pub(super) struct Misfit {
    pub cause: String,
    /// How many of its fields could be a column's name.
    likeness: usize,
    /// Whether it surely is meant as one.
    pub is_meant: bool,
}

impl Header {
    pub(super) fn new(context: &Context, line: &[u8]) -> Result<Self, Misfit> {
        let (split, titles) = Split::of_header(line);
        let titles = Vec::from_iter(titles.iter().map(String::as_str));
        let names = titles
            .iter()
            .filter(|title| title.contains(char::is_alphabetic) && !title.starts_with(char::is_numeric))
            .count();
        if names == 0 || titles.iter().any(|title| title.contains(|c: char| c.is_control() && c != '\t')) {
            return Err(Misfit { cause: String::new(), likeness: 0, is_meant: false });
        }
        if titles.len() > MAX_COLUMNS {
            return Err(Misfit {
                cause: format!("a table has at most {MAX_COLUMNS} columns"),
                likeness: names,
                is_meant: false,
            });
        }
        let binding = ColumnBinding::new(context, &titles);
        // A title such as "Station 7, north, raw" or "Height, 1.85" holds one known name by chance, and a sentence more.
        let (known, is_delimited) = (binding.known(), matches!(split, Split::At(_)));
        let has_numbers = titles.iter().any(|title| title.starts_with(char::is_numeric));
        let is_sentence = titles.len() > 1
            && ((known < 2 && (!is_delimited || (has_numbers && titles.len() == 2)))
                || (known == 2 && !is_delimited && titles.len() > 6 && !binding.has_time()));
        let likeness = if is_delimited { 2 * names } else { known + usize::from(titles.len() == 1) };
        match binding.check() {
            Ok(()) if is_sentence => Err(Misfit { cause: String::new(), likeness: 0, is_meant: false }),
            Ok(()) => Ok(Self { split, binding }),
            Err(cause) => {
                Err(Misfit { cause, likeness, is_meant: is_delimited && binding.observes() && known > 1 })
            }
        }
    }
}

/// A comment with blanks in the place of its mark, so that its words stay above their columns.
pub(super) fn without_comment_mark(line: &[u8]) -> Option<Vec<u8>> {
    let text = line.trim_ascii_start();
    let marks = text.iter().take_while(|byte| b"#%".contains(byte)).count();
    (marks > 0).then(|| [&vec![b' '; line.len() - text.len() + marks], &text[marks..]].concat())
}

#[derive(Debug, Default)]
pub(crate) struct Search {
    pub skipped: u64,
    /// The line most like a header so far, with its number.
    nearest: Option<(usize, u64, String)>,
    /// The last comment that would do as a header. Many programs write theirs as one.
    commented: Option<Header>,
}

impl Search {
    /// The table, once this line is its header, or its first row below one that is a comment.
    pub(crate) fn read(
        &mut self,
        context: &Context,
        line: &[u8],
        number: u64,
        out: &mut Vec<Input>,
    ) -> Result<Option<Table>, Error> {
        if let Some(blanked) = without_comment_mark(line) {
            if let Some(Header { split, binding }) = &mut self.commented
                && binding.take_units(split, &blanked).is_ok()
            {
                return Ok(None);
            }
            match Header::new(context, &blanked) {
                Ok(header) => self.commented = Some(header),
                Err(misfit) if misfit.likeness > 0 && self.nearest.is_none() => {
                    self.nearest = Some((0, number, misfit.cause))
                }
                Err(_) => {}
            }
            return Ok(None);
        }
        let misfit = match Header::new(context, line) {
            Ok(header) => return Ok(Some(Table::new(context, header))),
            Err(misfit) if misfit.is_meant => {
                return Err(context.failure(Error::Columns, number, misfit.cause));
            }
            Err(misfit) => misfit,
        };
        let is_data = |header: &mut Header| {
            let mut numbers = 0;
            header.split.each(line, true, |text| numbers += usize::from(is_value(&decode(text)))).is_ok()
                && numbers > 0
        };
        if let Some(header) = self.commented.take_if(is_data) {
            let mut table = Table::new(context, header);
            return table.read(context, line, number, out).map(|()| Some(table));
        }
        if misfit.likeness > self.nearest.as_ref().map_or(0, |nearest| nearest.0) {
            self.nearest = Some((misfit.likeness, number, misfit.cause));
        }
        self.skip(context).map(|()| None)
    }

    pub(crate) fn has_commented_header(&self) -> bool {
        self.commented.is_some()
    }

    /// Counts a line that is no data. It fails once there are too many.
    pub(crate) fn skip(&mut self, context: &Context) -> Result<(), Error> {
        self.skipped += 1;
        if self.skipped > LONGEST_PREAMBLE { Err(self.failure(context)) } else { Ok(()) }
    }

    /// Why nothing could be read.
    pub(crate) fn failure(&self, context: &Context) -> Error {
        match &self.nearest {
            Some((likeness, number, cause)) if *likeness > 0 || self.skipped > 0 => {
                context.failure(Error::Columns, *number, cause)
            }
            _ => Error::Input(Reason::of(
                &context.name,
                "no data found; give a table with a header line, JSON Lines, NMEA 0183, an RTKLIB solution or a Nevada series",
            )),
        }
    }
}
