//! Parses numbers in any common locale, and infers what a point and a comma mean in one table.
//!
//! `0,5` and `1,234.5` show the role of their marks, but `1,234` does not. The parser collects evidence from the
//! first kind to resolve the second. Without evidence it relies on the user's setting, then guesses from the
//! table's delimiter, and otherwise reports the number as ambiguous.

use super::CellError;
use crate::base::error::quoted;
use crate::io::table::DecimalMark;

/// The texts that programs write for a missing value. `NaN` is not one: it is a value, and is refused as such.
const MISSING_TEXTS: &str =
    "- -- --- – — ? . na n/a n.a. n.a #n/a #nv <na> \\n null none nil missing undefined unknown nodata";
/// The two marks that can be decimal. A mark is identified by its index here.
const MARKS: [char; 2] = ['.', ','];
const POINT: usize = 0;
const COMMA: usize = 1;
/// The characters that can separate thousands.
const THOUSANDS_SEPARATORS: &str = ".,' ’";
const ADVICE: &str = "give --decimal point or --decimal comma";

/// Returns whether a cell is empty, or is one of the usual texts for a missing value.
pub(crate) fn is_missing(text: &str) -> bool {
    text.is_empty() || MISSING_TEXTS.split(' ').any(|missing| missing.eq_ignore_ascii_case(text))
}

/// What a table has shown about one of the [`MARKS`].
#[derive(Debug, Clone, Copy, Default)]
struct MarkEvidence {
    /// The mark is known to occur as the decimal mark.
    is_decimal: bool,
    /// The mark has occurred as a thousands separator.
    is_thousands: bool,
    /// The mark may be guessed to be decimal while there is no evidence.
    is_default: bool,
    /// A number has been read on that guess alone.
    was_guessed: bool,
}

/// Parses the numbers of one table.
#[derive(Debug)]
pub(super) struct NumberParser {
    /// The evidence on each of the [`MARKS`].
    evidence: [MarkEvidence; 2],
    /// The decimal mark that the user has set.
    stated_mark: Option<usize>,
}

/// Returns the one of the [`MARKS`] that is not `mark`.
fn other(mark: usize) -> usize {
    1 - mark
}

impl NumberParser {
    /// Creates a parser. Spreadsheets separate fields by commas where the decimal mark is a point, and by
    /// semicolons where it is a comma, so the `delimiter` is the first evidence.
    pub(super) fn new(delimiter: Option<u8>, stated: Option<DecimalMark>) -> Self {
        let point =
            MarkEvidence { is_default: true, is_decimal: delimiter == Some(b','), ..MarkEvidence::default() };
        let comma = MarkEvidence { is_default: delimiter == Some(b';'), ..MarkEvidence::default() };
        let stated_mark = stated.map(|mark| if mark == DecimalMark::Comma { COMMA } else { POINT });
        Self { evidence: [point, comma], stated_mark }
    }

    /// Returns whether a point is known to be decimal in this table, and has never separated thousands.
    pub(super) fn has_only_decimal_points(&self) -> bool {
        self.evidence[POINT].is_decimal && !self.evidence[POINT].is_thousands
    }

    /// Returns the cause if the evidence contradicts a guess by which earlier numbers were read.
    pub(super) fn contradiction(&self) -> Option<String> {
        let is_contradicted = |&mark: &usize| {
            let MarkEvidence { was_guessed, is_decimal, is_thousands, .. } = self.evidence[mark];
            was_guessed && !is_decimal && (is_thousands || self.evidence[other(mark)].is_decimal)
        };
        let mark = MARKS[[POINT, COMMA].into_iter().find(is_contradicted)?];
        Some(format!(
            "earlier numbers like 1{mark}234 were read with decimals, but this row suggests that they have thousands; {ADVICE}"
        ))
    }

    /// Parses a number, and records what it shows about the marks. It returns `None` if `text` is not a number.
    pub(super) fn parse(&mut self, text: &str) -> Option<Result<f64, CellError>> {
        // Accounting programs write the minus sign last.
        if let Some(magnitude) =
            text.strip_suffix('-').filter(|rest| rest.ends_with(|c: char| c.is_ascii_digit()))
        {
            return self.parse(&format!("-{magnitude}"));
        }
        // Fortran writes the exponent with a D.
        let (mantissa, exponent) = text.split_once(['e', 'E', 'd', 'D']).unwrap_or((text, "0"));
        let has_exponent = mantissa.len() < text.len();
        let digits = mantissa.strip_prefix(['-', '+']).unwrap_or(mantissa);
        let sign = &mantissa[..mantissa.len() - digits.len()];
        let assemble = |whole: &str, fraction: &str| {
            let whole: String = whole.chars().filter(char::is_ascii_digit).collect();
            fast_float2::parse::<f64, _>(format!("{sign}{whole}.{fraction}e{exponent}")).ok()
        };

        let Some((offset, mark)) = possible_decimal_mark(digits) else {
            let separator = if is_all_digits(digits) { None } else { Some(thousands_separator(digits)?) };
            let number = assemble(digits, "")?;
            if let Some(mark) = MARKS.iter().position(|&mark| Some(mark) == separator) {
                // A mark that is known only as decimal suggests two numbers that have run together.
                let evidence = &mut self.evidence[mark];
                if evidence.is_decimal && !evidence.is_thousands {
                    return None;
                }
                evidence.is_thousands = true;
            }
            return Some(Ok(number));
        };

        let (whole, fraction) = (&digits[..offset], &digits[offset + 1..]);
        let separator = if is_all_digits(whole) { None } else { Some(thousands_separator(whole)?) };
        if !is_all_digits(fraction) {
            return None;
        }
        let with_decimals = assemble(whole, fraction)?;
        if has_exponent || thousands_separator(digits).is_none() {
            // The mark cannot separate thousands here.
            self.evidence[mark].is_decimal = true;
            self.evidence[other(mark)].is_thousands |= separator == Some(MARKS[other(mark)]);
            return Some(Ok(with_decimals));
        }
        match self.is_decimal(mark) {
            Some(true) => Some(Ok(with_decimals)),
            Some(false) => assemble(digits, "").map(Ok),
            None => {
                let cause = format!("{} may have decimals or thousands; {ADVICE}", quoted(text));
                Some(Err(CellError::Ambiguous(cause)))
            }
        }
    }

    /// Decides whether `mark` is decimal in a number such as `1,234`, or returns `None` if nothing decides it.
    fn is_decimal(&mut self, mark: usize) -> Option<bool> {
        let MarkEvidence { is_decimal, is_thousands, is_default, .. } = self.evidence[mark];
        if is_decimal != is_thousands {
            Some(is_decimal)
        } else if let Some(stated) = self.stated_mark {
            Some(stated == mark)
        } else if is_default && !is_decimal && !self.evidence[other(mark)].is_decimal {
            self.evidence[mark].was_guessed = true;
            Some(true)
        } else {
            None
        }
    }
}

fn is_all_digits(text: &str) -> bool {
    text.bytes().all(|byte| byte.is_ascii_digit())
}

/// Returns the offset and the identity of the last mark in `digits`, unless the same mark also occurs earlier.
fn possible_decimal_mark(digits: &str) -> Option<(usize, usize)> {
    let offset = digits.rfind(MARKS)?;
    let mark = if digits.as_bytes()[offset] == b',' { COMMA } else { POINT };
    (!digits[..offset].contains(MARKS[mark])).then_some((offset, mark))
}

/// Returns the separator if `text` is an integer in groups of three digits, such as `12'345'678`.
fn thousands_separator(text: &str) -> Option<char> {
    let separator =
        text.chars().find(|c| !c.is_ascii_digit()).filter(|&c| THOUSANDS_SEPARATORS.contains(c))?;
    let mut groups = text.split(separator);
    let first = groups.next()?;
    let is_grouped = (1..=3).contains(&first.len())
        && !first.starts_with('0')
        && groups.all(|group| group.len() == 3 && is_all_digits(group));
    is_grouped.then_some(separator)
}
