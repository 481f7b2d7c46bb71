//! The fields of one line.

use csv_core::{ReadFieldResult, ReaderBuilder};

use crate::text::decode;

const DELIMITERS: [u8; 4] = [b',', b';', b'\t', b'|'];
/// Matching a header takes time in the square of this.
const MOST_FIELDS: usize = 4096;

/// Calls `take` with each field, trimmed and unquoted, until it fails.
pub(crate) fn each_field(
    line: &[u8],
    delimiter: u8,
    mut take: impl FnMut(&[u8]) -> Result<(), String>,
) -> Result<(), String> {
    if memchr::memchr(b'"', line).is_none() {
        let mut start = 0;
        for end in memchr::memchr_iter(delimiter, line).chain([line.len()]) {
            take(line[std::mem::replace(&mut start, end + 1)..end].trim_ascii())?;
        }
        return Ok(());
    }
    each_quoted_field(line, delimiter, &mut take)
}

#[inline(never)]
fn each_quoted_field(
    line: &[u8],
    delimiter: u8,
    take: &mut dyn FnMut(&[u8]) -> Result<(), String>,
) -> Result<(), String> {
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
pub(crate) struct Header {
    pub delimiter: u8,
    names: Vec<String>,
}

impl Header {
    pub(crate) fn new(line: &[u8]) -> Self {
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

    pub(crate) fn names(&self) -> Vec<&str> {
        self.names.iter().map(String::as_str).collect()
    }

    /// How many of its fields could be a column's name.
    pub(crate) fn likeness(&self) -> usize {
        match &self.names[..] {
            [title] if title.contains(' ') => 0,
            names if names.iter().any(|name| name.contains(char::is_control)) => 0,
            names => names.iter().filter(|name| name.starts_with(char::is_alphabetic)).count(),
        }
    }
}
