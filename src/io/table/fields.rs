//! The fields of one line.

use std::borrow::Cow;
use std::ops::Range;

use super::names::{Title, normalize_name};
use crate::base::text::decode;
use crate::model::MAX_COLUMNS;

const DELIMITERS: [u8; 4] = *b",;\t|";

/// What parts a table's fields.
#[derive(Debug, Clone, PartialEq)]
pub(super) enum Split {
    At(u8),
    /// Runs of blanks. It has the places of the titles in characters, and whether date and clock have one each.
    Blanks(Vec<Range<usize>>, bool),
}

/// With its place, in characters.
type Word = (String, Range<usize>);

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

/// The words of a line. A word that `continues` the last is joined to it.
fn words(line: &[u8], continues: impl Fn(&str, &str) -> bool) -> Vec<Word> {
    let line = decode(line).replace(['\t', '\u{A0}'], " ");
    let (mut words, mut start, mut column) = (Vec::<Word>::new(), 0, 0);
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
        let (titles, spans): (Vec<String>, _) = words(line, is_unit).into_iter().unzip();
        let has = |name: &str| titles.iter().any(|title| normalize_name(Title::new(title).name) == name);
        (Self::Blanks(spans, has("date") && has("time")), titles)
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
        let (titles, has_clock) = match self {
            &Self::At(delimiter) => {
                fields(line, delimiter).for_each(|field| take(field.text.trim_ascii()));
                return Ok(());
            }
            Self::Blanks(titles, has_clock) => (titles, *has_clock),
        };
        let joined =
            words(line, |last, word| continues_time(last, word) && (!has_clock || last.contains(':')));
        if joined.len() == titles.len() {
            joined.iter().for_each(|word| take(word.0.as_bytes()));
            return Ok(());
        }
        // Under a title each for date and time, the two stay apart.
        let apart = words(line, |last, word| last.contains(':') && continues_time(last, word));
        let is_aligned = titles.windows(2).any(|pair| pair[1].start > pair[0].end + 1);
        let placed = |words| place(words, titles).filter(|_| is_aligned);
        let counted =
            || (apart.len() == titles.len()).then(|| Vec::from_iter(apart.iter().map(|it| it.0.clone())));
        // With an empty cell, a date and its clock make up the count by chance, so places go before that count.
        let cells = placed(&apart).or_else(|| placed(&joined)).or_else(counted);
        let cells = cells.ok_or_else(|| {
            format!(
                "the header has {} fields, but it has {}, which do not line up under them",
                titles.len(),
                joined.len()
            )
        })?;
        cells.iter().for_each(|cell| take(cell.as_bytes()));
        Ok(())
    }
}

/// The word under each title, if each word lies under a title of its own, and under no other.
fn place(words: &[Word], titles: &[Range<usize>]) -> Option<Vec<String>> {
    let mut placed = Vec::new();
    for (word, span) in words {
        let at = titles.partition_point(|title| title.end <= span.start);
        let is_above = |title: &Range<usize>| title.start < span.end;
        if at < placed.len()
            || !titles.get(at).is_some_and(is_above)
            || titles.get(at + 1).is_some_and(is_above)
        {
            return None;
        }
        placed.resize(at, String::new());
        placed.push(word.clone());
    }
    placed.resize(titles.len(), String::new());
    Some(placed)
}
