//! Dates and times as spreadsheets and loggers write them. A table shows by its dates in which order they are.

use super::Flaw;
use crate::base::calendar::{CalendarScale, day_number};
use crate::base::clock_time::{ClockTime, digits};
use crate::base::error::quoted;
use crate::base::time::Time;
use crate::io::table::DateOrder;

const MONTHS: &str = "JANUARY FEBRUARY MARCH APRIL MAY JUNE JULY AUGUST SEPTEMBER OCTOBER NOVEMBER DECEMBER";
/// Where German differs.
const MONATE: &str = "- - MRZ - MAI - - - - OKTOBER - DEZEMBER";
const WEEKDAYS: &str = "MONDAY TUESDAY WEDNESDAY THURSDAY FRIDAY SATURDAY SUNDAY";
/// Each with the places of year, month and day.
const ORDERS: [(DateOrder, [usize; 3]); 3] =
    [(DateOrder::DayFirst, [2, 1, 0]), (DateOrder::MonthFirst, [2, 0, 1]), (DateOrder::YearFirst, [0, 1, 2])];
/// A year of two digits from this one on is 19xx, as in POSIX.
const PIVOT: i16 = 69;

#[derive(Debug)]
pub(super) struct Dates {
    /// For each of [`ORDERS`], whether all dates so far can have it.
    possible: [bool; 3],
    is_stated: bool,
}

/// The place of the name that `word` is, or abbreviates.
fn named(names: &str, word: &str) -> Option<usize> {
    names.split(' ').position(|name| word.len() >= 3 && name.starts_with(word))
}

fn month_named(word: &str) -> Option<usize> {
    named(MONTHS, word).or(named(MONATE, word))
}

/// Runs of digits and of letters, without those that say nothing.
fn words(text: &str) -> Option<Vec<&str>> {
    let mut words = Vec::new();
    for mut rest in text.split([' ', ',', '.', '/', '-', '_', '年', '月', '日']) {
        while let Some(first) = rest.bytes().next() {
            let is_alike =
                |byte: &u8| byte.is_ascii_alphanumeric() && byte.is_ascii_digit() == first.is_ascii_digit();
            let word;
            (word, rest) =
                rest.split_at(Some(rest.bytes().take_while(is_alike).count()).filter(|&length| length > 0)?);
            if !["T", "ST", "ND", "RD", "TH"].contains(&word) && named(WEEKDAYS, word).is_none() {
                words.push(word);
            }
        }
    }
    Some(words)
}

fn day([year, month, day]: [&str; 3]) -> Option<i64> {
    let year = match (year.len(), digits::<i16>(year)?) {
        (2, short) => short + if short >= PIVOT { 1900 } else { 2000 },
        (4, year) => year,
        _ => return None,
    };
    let number = |text: &str| digits::<i8>(text).filter(|_| text.len() <= 2);
    day_number(year, number(month).or(month_named(month).map(|k| k as i8 + 1))?, number(day)?)
}

/// 20240304, with or without hours, minutes and seconds.
pub(super) fn compact(text: &str) -> Option<Time> {
    digits::<u64>(text)
        .filter(|_| [8, 12, 14].contains(&text.len()) && ["19", "20"].contains(&&text[..2]))?;
    let text = format!("{text:0<14}");
    ClockTime::new(&text[8..10], &text[10..12], &text[12..])?
        .on(day([&text[..4], &text[4..6], &text[6..8]])?, CalendarScale::UTC)
}

/// Seconds ahead of UTC.
fn offset(zone: &str) -> Option<i64> {
    let zone = ["UTC", "GMT", "Z"].iter().find_map(|name| zone.strip_prefix(name)).unwrap_or(zone);
    let Some(size) = zone.strip_prefix(['+', '-']) else { return zone.is_empty().then_some(0) };
    let (hours, minutes) =
        size.split_once(':').or(size.split_at_checked(2).filter(|_| size.len() == 4)).unwrap_or((size, "0"));
    let (hours, minutes) =
        (digits::<u8>(hours).filter(|&it| it < 24)?, digits::<u8>(minutes).filter(|&it| it < 60)?);
    Some((i64::from(hours) * 3600 + i64::from(minutes) * 60) * if zone.starts_with('-') { -1 } else { 1 })
}

/// The clock that the text begins with, its offset, and the year if that follows.
fn clock(text: &str) -> Option<(ClockTime, i64, Option<&str>)> {
    let (figures, rest) =
        text.split_at(text.find(|c: char| !c.is_ascii_digit() && !":.,".contains(c)).unwrap_or(text.len()));
    let figures = figures.replace(',', ".");
    let mut parts = figures.splitn(3, ':');
    let (mut hours, minutes, seconds) =
        (digits::<u8>(parts.next()?)?, parts.next()?, parts.next().unwrap_or("0"));
    let (mut zone, mut year) = (String::new(), None);
    for word in rest.split_whitespace() {
        match &*word.replace('.', "") {
            half @ ("AM" | "PM") => {
                hours = Some(hours).filter(|it| (1..=12).contains(it))? % 12 + 12 * u8::from(half == "PM")
            }
            _ if word.len() == 4 && digits::<u16>(word).is_some() => year = Some(word),
            _ => zone += word,
        }
    }
    // The end of a day is the start of one in a zone that is a day behind.
    let (clock, behind) = match hours {
        24 => (ClockTime::new("0", minutes, seconds).filter(|clock| clock.nanos == 0)?, 86_400),
        _ => (ClockTime::new(&hours.to_string(), minutes, seconds)?, 0),
    };
    Some((clock, offset(&zone)? - behind, year))
}

impl Dates {
    pub(super) fn new(stated: Option<DateOrder>) -> Self {
        Self {
            possible: ORDERS.map(|order| stated.is_none_or(|it| it == order.0)),
            is_stated: stated.is_some(),
        }
    }

    /// `None` if it is no date or time. A clock alone gives the seconds of its day.
    pub(super) fn read(&mut self, typed: &str) -> Option<Result<Time, Flaw>> {
        let text = typed.to_ascii_uppercase().replace(['\u{A0}', '\u{202F}'], " ");
        let (date, (clock, ahead, year)) = match text.find(':') {
            Some(colon) => {
                let start = text[..colon].trim_end_matches(|c: char| c.is_ascii_digit()).len();
                (&text[..start], clock(&text[start..])?)
            }
            None => (&text[..], (ClockTime::new("0", "0", "0")?, 0, None)),
        };
        let mut words = words(date)?;
        words.extend(year);
        let day = match words[..] {
            [] if text.contains(':') && date.is_empty() && ahead == 0 => {
                return Some(Ok(clock.seconds_of_day()));
            }
            [all] if all.len() == 8 => day([&all[..4], &all[4..6], &all[6..]])?,
            [a, b, c] => match self.day([a, b, c], date, typed)? {
                Ok(day) => day,
                Err(flaw) => return Some(Err(flaw)),
            },
            _ => return None,
        };
        clock.on(day, CalendarScale::Civil(ahead)).map(Ok)
    }

    fn day(&mut self, words: [&str; 3], date: &str, typed: &str) -> Option<Result<i64, Flaw>> {
        let mut days = ORDERS.map(|(_, places)| day(places.map(|place| words[place])));
        let has_name = words.iter().any(|word| month_named(word).is_some());
        if words[0].len() == 4 || (has_name && days.iter().flatten().count() == 1) {
            return days.into_iter().flatten().next().map(Ok);
        }
        // Nobody puts the month first with points, and 4-Mar-24 is a spreadsheet's own form.
        if !self.is_stated {
            days[1].take_if(|_| date.contains('.'));
            days[2].take_if(|_| has_name && date.contains(['-', ' ', '/']));
        }
        let left = Vec::from_iter((0..3).filter_map(|k| days[k].filter(|_| self.possible[k])));
        let Some(&first) = left.first() else {
            let cause =
                format!("{} does not have the order of the other dates, or of --dates", quoted(typed));
            return days.iter().any(Option::is_some).then_some(Err(Flaw::Bad(cause)));
        };
        (0..3).for_each(|k| self.possible[k] &= days[k].is_some());
        Some(match left.iter().all(|&day| day == first) {
            true => Ok(first),
            false => Err(Flaw::Undecided(format!(
                "{} can be more than one date; give --dates dmy, mdy or ymd",
                quoted(typed)
            ))),
        })
    }
}
