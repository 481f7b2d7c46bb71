//! Numbers as people write them. A table shows by its numbers what a point and a comma mean in it.

use super::Flaw;
use crate::base::error::quoted;
use crate::io::table::DecimalMark;

/// The ways in which programs write that there is no value. `NaN` is a value, and is refused as one.
const MISSING: &str =
    "- -- --- – — ? . na n/a n.a. n.a #n/a #nv <na> \\n null none nil missing undefined unknown nodata";
const SIGNS: [char; 2] = ['.', ','];

pub(crate) fn is_missing(text: &str) -> bool {
    text.is_empty() || MISSING.split(' ').any(|missing| missing.eq_ignore_ascii_case(text))
}

/// What a table has shown of its points, or of its commas.
#[derive(Debug, Clone, Copy, Default)]
struct Sign {
    is_decimal: bool,
    is_grouping: bool,
    /// It is taken for decimal until the table shows otherwise.
    is_usual: bool,
    /// A number has been read on that guess alone.
    is_guessed: bool,
}

#[derive(Debug)]
pub(super) struct Marks {
    /// In the order of [`SIGNS`].
    signs: [Sign; 2],
    stated: Option<usize>,
}

impl Marks {
    /// Spreadsheets part their fields by commas where they have a decimal point, and by semicolons where not.
    pub(super) fn new(delimiter: Option<u8>, stated: Option<DecimalMark>) -> Self {
        let point = Sign { is_usual: true, is_decimal: delimiter == Some(b','), ..Sign::default() };
        let comma = Sign { is_usual: delimiter == Some(b';'), ..Sign::default() };
        Self { signs: [point, comma], stated: stated.map(|mark| usize::from(mark == DecimalMark::Comma)) }
    }

    /// Whether a number in a program's form surely means what it does to a program.
    pub(super) fn is_plain(&self) -> bool {
        self.signs[0].is_decimal && !self.signs[0].is_grouping
    }

    /// Why what has been read on a guess is in doubt, if it is.
    pub(super) fn contradiction(&self) -> Option<String> {
        let is_wrong = |&k: &usize| {
            let Sign { is_guessed, is_decimal, is_grouping, .. } = self.signs[k];
            is_guessed && !is_decimal && (is_grouping || self.signs[1 - k].is_decimal)
        };
        let sign = SIGNS[(0..2).find(is_wrong)?];
        Some(format!(
            "earlier numbers like 1{sign}234 were read with decimals, but this row suggests that they have thousands; {SETTLE}"
        ))
    }

    /// `None` if it is no number.
    pub(super) fn read(&mut self, text: &str) -> Option<Result<f64, Flaw>> {
        if let Some(size) = text.strip_suffix('-').filter(|size| size.ends_with(|c: char| c.is_ascii_digit()))
        {
            return self.read(&format!("-{size}"));
        }
        let (mantissa, exponent) = text.split_once(['e', 'E', 'd', 'D']).unwrap_or((text, "0"));
        let digits = mantissa.strip_prefix(['-', '+']).unwrap_or(mantissa);
        let value = |whole: &str, fraction: &str| {
            let sign = &mantissa[..mantissa.len() - digits.len()];
            let whole: String = whole.chars().filter(char::is_ascii_digit).collect();
            fast_float2::parse::<f64, _>(format!("{sign}{whole}.{fraction}e{exponent}")).ok()
        };
        let is_plain = |text: &str| text.bytes().all(|byte| byte.is_ascii_digit());
        let last = digits.rfind(SIGNS).map(|at| (at, usize::from(digits.as_bytes()[at] == b',')));
        let Some((at, k)) = last.filter(|&(at, k)| !digits[..at].contains(SIGNS[k])) else {
            let mark = if is_plain(digits) { ' ' } else { grouping(digits)? };
            let number = value(digits, "")?;
            if let Some(k) = SIGNS.iter().position(|&sign| sign == mark) {
                // Otherwise it is likelier two numbers that have run together.
                self.signs[k].is_grouping |= !self.signs[k].is_decimal;
                self.signs[k].is_grouping.then_some(())?;
            }
            return Some(Ok(number));
        };
        let (whole, fraction) = (&digits[..at], &digits[at + 1..]);
        let mark = if is_plain(whole) { ' ' } else { grouping(whole)? };
        let number = value(whole, Some(fraction).filter(|it| is_plain(it))?)?;
        if mantissa.len() < text.len() || grouping(digits).is_none() {
            self.signs[k].is_decimal = true;
            self.signs[1 - k].is_grouping |= mark == SIGNS[1 - k];
            return Some(Ok(number));
        }
        let Sign { is_decimal, is_grouping, is_usual, .. } = self.signs[k];
        let has_decimals = match self.stated {
            _ if is_decimal != is_grouping => is_decimal,
            Some(stated) => stated == k,
            None if is_usual && !is_decimal && !self.signs[1 - k].is_decimal => {
                self.signs[k].is_guessed = true;
                true
            }
            None => {
                return Some(Err(Flaw::Undecided(format!(
                    "{} may have decimals or thousands; {SETTLE}",
                    quoted(text)
                ))));
            }
        };
        if has_decimals { Some(Ok(number)) } else { value(digits, "").map(Ok) }
    }
}

const SETTLE: &str = "give --decimal point or --decimal comma";

/// The mark between groups of three digits, if that is all that the text is.
fn grouping(text: &str) -> Option<char> {
    let mark = text.chars().find(|c| !c.is_ascii_digit()).filter(|&c| ".,' ’".contains(c))?;
    let mut groups = text.split(mark);
    let first = groups.next()?;
    let is_group = |group: &str| group.len() == 3 && group.bytes().all(|byte| byte.is_ascii_digit());
    ((1..=3).contains(&first.len()) && !first.starts_with('0') && groups.all(is_group)).then_some(mark)
}
