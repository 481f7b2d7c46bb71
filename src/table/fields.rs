//! The fields of one line.

use std::borrow::Cow;
use std::ops::Range;

use crate::equation::MAX_COLUMNS;
use crate::text::decode;

const DELIMITERS: [u8; 4] = *b",;\t|";

/// What parts a table's fields.
#[derive(Debug, Clone, PartialEq)]
pub(super) enum Split {
    At(u8),
    /// Runs of blanks. It has the places of the titles, in characters.
    Blanks(Vec<Range<usize>>),
}

struct Field<'a> {
    text: Cow<'a, [u8]>,
    /// Where it lies in the line.
    span: Range<usize>,
    /// Whether its quote is not closed.
    is_open: bool,
}

/// The field that begins at `start`. Within quotes, a doubled one stands for itself.
fn field(line: &[u8], start: usize, delimiter: u8) -> Field<'_> {
    let end = |from: usize| memchr::memchr(delimiter, &line[from..]).map_or(line.len(), |at| from + at);
    let first = start + line[start..].iter().take_while(|&&byte| byte == b' ').count();
    if line.get(first) != Some(&b'"') {
        let span = start..end(start);
        return Field { text: line[span.clone()].into(), span, is_open: false };
    }
    let (mut text, mut from) = (Cow::Borrowed(&line[..0]), first + 1);
    loop {
        let quote = memchr::memchr(b'"', &line[from..]).map(|at| from + at);
        let is_doubled = quote.is_some_and(|quote| line.get(quote + 1) == Some(&b'"'));
        let piece = &line[from..quote.map_or(line.len(), |quote| quote + usize::from(is_doubled))];
        if text.is_empty() {
            text = piece.into()
        } else {
            text.to_mut().extend(piece)
        }
        from = quote.map_or(line.len(), |quote| quote + 1 + usize::from(is_doubled));
        if !is_doubled {
            let span = start..end(from);
            if from < span.end {
                text.to_mut().extend(&line[from..span.end]);
            }
            return Field { text, span, is_open: quote.is_none() };
        }
    }
}

fn fields(line: &[u8], delimiter: u8) -> impl Iterator<Item = Field<'_>> {
    let next = move |last: &Field<'_>| {
        (last.span.end < line.len()).then(|| field(line, last.span.end + 1, delimiter))
    };
    std::iter::successors(Some(field(line, 0, delimiter)), next)
}

/// The words of a line, each with its place in characters. A word that `continues` the last is joined to it.
fn words(line: &[u8], continues: impl Fn(&str, &str) -> bool) -> Vec<(String, Range<usize>)> {
    let line = decode(line).replace(['\t', '\u{A0}'], " ");
    let (mut words, mut start, mut column) = (Vec::<(String, Range<usize>)>::new(), 0, 0);
    while let Some(blanks) = line[start..].find(|c| c != ' ').filter(|_| words.len() <= MAX_COLUMNS) {
        let Field { text, span, .. } = field(line.as_bytes(), start + blanks, b' ');
        let (text, first) = (decode(&text), column + blanks);
        (start, column) = (span.end, first + line[span].chars().count());
        match words.last_mut().filter(|last| last.0.len() < 100 && continues(&last.0, &text)) {
            Some(last) => (last.0, last.1.end) = (format!("{} {text}", last.0), column),
            None => words.push((text.into(), first..column)),
        }
    }
    words
}

/// A clock that follows its date, or what follows a clock.
fn continues_time(last: &str, word: &str) -> bool {
    let is_date = last.matches(['-', '/', '.']).count() == 2 && !last.contains(':');
    (is_date && word.contains(':') && word.starts_with(|c: char| c.is_ascii_digit()))
        || (last.contains(':') && ["AM", "PM", "UTC", "GMT"].iter().any(|it| it.eq_ignore_ascii_case(word)))
}

impl Split {
    /// The titles of a line that may be a header, by the delimiter that gives the most, or else by blanks.
    pub(super) fn of_header(line: &[u8]) -> (Self, Vec<String>) {
        let count = |&delimiter: &u8| fields(line, delimiter).take(MAX_COLUMNS).count();
        if let Some(delimiter) = DELIMITERS.into_iter().rev().max_by_key(count).filter(|it| count(it) > 1) {
            let titles = fields(line, delimiter).take(MAX_COLUMNS + 1);
            return (Self::At(delimiter), titles.map(|it| decode(&it.text).trim().to_owned()).collect());
        }
        let is_unit = |last: &str, word: &str| {
            word.starts_with(['(', '['])
                || last.matches(['(', '[']).count() > last.matches([')', ']']).count()
        };
        let (titles, spans) = words(line, is_unit).into_iter().unzip();
        (Self::Blanks(spans), titles)
    }

    /// The place of the last field, if the line ends within its quotes.
    pub(super) fn open_field(&self, line: &[u8]) -> Option<usize> {
        let &Self::At(delimiter) = self else { return None };
        fields(line, delimiter).position(|field| field.is_open)
    }

    /// Calls `take` with each field, trimmed and unquoted. It fails if it cannot tell their columns.
    #[inline(always)]
    pub(super) fn each(
        &self,
        line: &[u8],
        has_quote: bool,
        mut take: impl FnMut(&[u8]),
    ) -> Result<(), String> {
        let (&Self::At(delimiter), false) = (self, has_quote) else {
            return self.each_slowly(line, &mut take);
        };
        let mut start = 0;
        for end in memchr::memchr_iter(delimiter, line).chain([line.len()]) {
            take(line[std::mem::replace(&mut start, end + 1)..end].trim_ascii());
        }
        Ok(())
    }

    #[inline(never)]
    fn each_slowly(&self, line: &[u8], take: &mut dyn FnMut(&[u8])) -> Result<(), String> {
        let titles = match self {
            &Self::At(delimiter) => {
                fields(line, delimiter).for_each(|field| take(field.text.trim_ascii()));
                return Ok(());
            }
            Self::Blanks(titles) => titles,
        };
        // Under a title each for date and time, the two stay apart.
        let apart = words(line, |last, word| last.contains(':') && continues_time(last, word));
        let joined = words(line, continues_time);
        if let Some(words) = [&apart, &joined].into_iter().find(|words| words.len() == titles.len()) {
            let stands = |(word, title): (&(String, Range<usize>), &Range<usize>)| is_under(&word.1, title);
            // With an empty cell, a date and its clock make up the count by chance.
            if words.len() == joined.len()
                || words.iter().zip(titles).all(stands)
                || place(&joined, titles).is_none()
            {
                words.iter().for_each(|word| take(word.0.as_bytes()));
                return Ok(());
            }
        }
        let placed =
            [&apart, &joined].into_iter().find_map(|words| place(words, titles)).ok_or_else(|| {
                format!(
                    "the header has {} fields, but it has {}, which do not line up under them",
                    titles.len(),
                    joined.len()
                )
            })?;
        placed.into_iter().for_each(|word| take(word.as_bytes()));
        Ok(())
    }
}

fn is_under(word: &Range<usize>, title: &Range<usize>) -> bool {
    word.start == title.start || word.end == title.end
}

/// The word under each title, if each word begins or ends with a title of its own, and with no other.
fn place<'a>(words: &'a [(String, Range<usize>)], titles: &[Range<usize>]) -> Option<Vec<&'a str>> {
    let mut placed = Vec::new();
    for (word, span) in words {
        let at = placed.len() + titles[placed.len()..].iter().position(|title| is_under(span, title))?;
        if titles[at + 1..]
            .iter()
            .take_while(|title| title.start < span.end)
            .any(|title| is_under(span, title))
        {
            return None;
        }
        placed.resize(at, "");
        placed.push(word.as_str());
    }
    placed.resize(titles.len(), "");
    Some(placed)
}
