//! The vocabulary of titles: their normalised form, their usual aliases, and the units that they may include.

use std::collections::HashMap;
use std::sync::LazyLock;

use super::date_number::DateNumber;
use crate::base::measure::MeasurementUnit;

/// A longer title is not searched for a unit at its end, which keeps the cost of a header bounded.
const MAX_SUFFIXED_TITLE_BYTES: usize = 99;

/// Each standard name with its aliases, the most likely first. All are in the form of [`normalize_name`].
///
/// No local axis is `x` or `y`, because they mean east and north in one country, and north and east in the next.
const ALIASES: [(&str, &str); 47] = [
    (
        "time",
        "timestamp datetime yyyymmddhhmmss yyyymmddthhmmss yyyymmddhhmm utc utctime timeutc gpstime gpst unixtime \
         systemtime hhmmss epoch ts tow sow zeit uhrzeit t",
    ),
    ("date", "utcdate dateutc datum"),
    ("lat", "latitude"),
    ("lon", "longitude lng long"),
    ("height", "ellipsoidalheight ellipsoidheight hae hgt altitude alt elevation elev ele h"),
    ("east", "easting deast de e"),
    ("north", "northing dnorth dn n"),
    ("up", "vertical dup du u height elevation elev level altitude alt h z"),
    ("vn", "veln velnorth vnorth velocitynorth northvelocity"),
    ("ve", "vele veleast veast velocityeast eastvelocity"),
    ("vd", "veld veldown vdown velocitydown downvelocity"),
    ("ecefx", "xecef x"),
    ("ecefy", "yecef y"),
    ("ecefz", "zecef z"),
    ("ecefvx", "vxecef vx"),
    ("ecefvy", "vyecef vy"),
    ("ecefvz", "vzecef vz"),
    ("speed", "groundspeed speedoverground sog"),
    ("course", "courseoverground cog track bearing"),
    ("gx", "gyrox gyrx gyroscopex xgyro wx"),
    ("gy", "gyroy gyry gyroscopey ygyro wy"),
    ("gz", "gyroz gyrz gyroscopez zgyro wz"),
    ("ax", "accelx accx accelerometerx accelerationx xacc"),
    ("ay", "accely accy accelerometery accelerationy yacc"),
    ("az", "accelz accz accelerometerz accelerationz zacc"),
    ("mx", "magx magnetometerx magneticfieldx xmag"),
    ("my", "magy magnetometery magneticfieldy ymag"),
    ("mz", "magz magnetometerz magneticfieldz zmag"),
    ("baroheight", "baroalt baroaltitude pressurealtitude"),
    ("baropressure", "barometricpressure airpressure"),
    ("accelclipping", "accelerometerclipping accclipping accelclip accelclipped clipping clipped clip"),
    ("gyroclipping", "gyroscopeclipping gyroclip gyroclipped"),
    ("sat", "satellite prn sv svid"),
    ("range", "pseudorange"),
    ("sd", SD_WORDS),
    ("from", "station"),
    ("to", "target foresight"),
    ("back", "backsight"),
    ("value", "observation obs reading"),
    ("instrumentheight", "hi ih"),
    ("targetheight", "ht th"),
    ("id", "point pointid pt name station"),
    ("fixed", "fix fixity held"),
    ("minute", "min mi mm"),
    ("second", "sec ss"),
    ("hour", "hr hh"),
    ("doy", "dayofyear"),
];
/// Words for a standard deviation. Before or after a name, they make the title of that quantity's sd.
const SD_WORDS: &str = "standarddeviation stddeviation stddev stdev sigma std sig sd";
/// Words for a variance, which are used like the [`SD_WORDS`].
const VARIANCE_WORDS: &str = "variance var";
/// Added to the order of a variance among the aliases of an sd, so that any title of the sd itself is preferred.
const VARIANCE_ORDER: usize = 20;
/// The forms of date whose names are aliases of `date`, the most precise first. They follow its other aliases.
const DATE_TITLES: [DateNumber; 4] =
    [DateNumber::Compact, DateNumber::ModifiedJulian, DateNumber::Julian, DateNumber::DecimalYear];
/// The order of the first of the [`DATE_TITLES`] among the aliases of `date`.
const DATE_TITLE_ORDER: usize = 10;

/// Maps each alias to the standard names that it may stand for, each with the alias's place in that name's list.
static NAMES_BY_ALIAS: LazyLock<HashMap<&str, Vec<(&str, usize)>>> = LazyLock::new(|| {
    let mut names = HashMap::<_, Vec<_>>::new();
    for (name, aliases) in ALIASES {
        for (order, alias) in aliases.split(' ').enumerate() {
            names.entry(alias).or_default().push((name, order));
        }
    }
    names
});

/// Returns `name` in lower case, and without blanks and punctuation. Titles are compared in this form.
pub(crate) fn normalize_name(name: &str) -> String {
    if name.is_ascii() {
        return name
            .bytes()
            .filter(u8::is_ascii_alphanumeric)
            .map(|byte| char::from(byte.to_ascii_lowercase()))
            .collect();
    }
    name.chars().filter(|c| c.is_alphanumeric()).flat_map(char::to_lowercase).collect()
}

/// Returns the normalised standard names that the normalised title `key` may stand for. Each comes with its
/// order of likelihood, from 0. For example, `sigmaeasting` may stand for `sdeast`.
pub(super) fn alias_meanings(key: &str) -> Vec<(String, usize)> {
    let names_of = |alias: &str| NAMES_BY_ALIAS.get(alias).into_iter().flatten().copied();
    let mut meanings: Vec<_> = names_of(key).map(|(name, order)| (name.to_owned(), order)).collect();
    for (words, first_order) in [(SD_WORDS, 0), (VARIANCE_WORDS, VARIANCE_ORDER)] {
        let quantity = words.split(' ').find_map(|word| key.strip_prefix(word).or(key.strip_suffix(word)));
        if let Some(quantity) = quantity.filter(|quantity| !quantity.is_empty()) {
            let names = [(quantity, 0)].into_iter().chain(names_of(quantity));
            meanings.extend(names.map(|(name, order)| (["sd", name].concat(), first_order + order)));
        }
    }
    // A plain year may be one of several parts of a date, which only the whole header shows.
    if ["yr", "yyyy"].contains(&key) {
        meanings.push(("year".into(), 0));
    } else if key != "year"
        && let Some(form) = DateNumber::named(key)
        && let Some(order) = DATE_TITLES.iter().position(|&titled| titled == form)
    {
        meanings.push(("date".into(), DATE_TITLE_ORDER + order));
    }
    meanings
}

/// Returns whether the first or the last word of `name` is one of the blank-separated `words`.
fn begins_or_ends_with(name: &str, words: &str) -> bool {
    let mut parts = name.split(|c: char| !c.is_alphabetic()).filter(|part| !part.is_empty());
    let mut ends = [parts.next(), parts.next_back()].into_iter().flatten();
    ends.any(|end| words.split(' ').any(|word| word.eq_ignore_ascii_case(end)))
}

/// Returns whether the name of a model's column says that it is a standard deviation, as `sd_east` does.
pub(super) fn names_sd(name: &str) -> bool {
    begins_or_ends_with(name, SD_WORDS)
}

/// Returns whether a title says that its field holds variances, as `var_east` does.
pub(super) fn names_variance(title: &str) -> bool {
    let key = normalize_name(title);
    let is_alias = |(name, order): &(String, usize)| name.starts_with("sd") && *order >= VARIANCE_ORDER;
    begins_or_ends_with(title, VARIANCE_WORDS) || alias_meanings(&key).iter().any(is_alias)
}

/// Returns whether a field with the normalised title `key` may hold a part of the time.
pub(super) fn may_hold_time(key: &str) -> bool {
    ["ms", "msec", "millis", "tz"].contains(&key)
        || ["date", "zone", "millisec", "microsec", "nanosec"].iter().any(|part| key.contains(part))
}

/// The title of a field, split into a name and a note in brackets, as in `North (mm)`.
#[derive(Debug)]
pub(super) struct FieldTitle<'a> {
    /// The whole title.
    pub text: &'a str,
    /// The part before the brackets, or the whole title if it does not end with a bracket.
    pub name: &'a str,
    /// The part inside the brackets.
    pub note: Option<&'a str>,
}

impl<'a> FieldTitle<'a> {
    pub(super) fn new(text: &'a str) -> Self {
        match text.strip_suffix([')', ']']).and_then(|rest| rest.split_once(['(', '['])) {
            Some((name, note)) => Self { text, name: name.trim(), note: Some(note.trim()) },
            None => Self { text, name: text, note: None },
        }
    }

    /// Returns each way to split a title without a note into a name and a unit, as in `east_mm` or
    /// `LatitudeDegrees`.
    pub(super) fn unit_suffix_splits(&self) -> impl Iterator<Item = (&'a str, &'a str)> {
        let name =
            if self.note.is_none() && self.name.len() <= MAX_SUFFIXED_TITLE_BYTES { self.name } else { "" };
        let is_word_start = |previous: char, c: char| {
            " _/.-".contains(previous) || (previous.is_lowercase() && c.is_uppercase())
        };
        name.chars()
            .zip(name.char_indices().skip(1))
            .filter(move |&(previous, (_, c))| is_word_start(previous, c))
            .map(|(_, (offset, _))| name.split_at(offset))
            .filter(|(_, unit)| MeasurementUnit::named(unit).is_some() || DateNumber::named(unit).is_some())
    }
}
