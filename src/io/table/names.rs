//! What the titles of columns mean.

use std::collections::HashMap;
use std::sync::LazyLock;

use crate::base::measure::Measure;

/// Our names, each with the [`key`]s of others for it, the likeliest first. There is no `x` or `y`,
/// which are east and north in one country and north and east in the next.
const ALIASES: [(&str, &str); 31] = [
    (
        "time",
        "timestamp datetime utc utctime timeutc gpstime gpst unixtime systemtime epoch ts tow sow zeit uhrzeit t",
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
    ("gx", "gyrox gyrx gyroscopex xgyro wx"),
    ("gy", "gyroy gyry gyroscopey ygyro wy"),
    ("gz", "gyroz gyrz gyroscopez zgyro wz"),
    ("ax", "accelx accx accelerometerx accelerationx xacc"),
    ("ay", "accely accy accelerometery accelerationy yacc"),
    ("az", "accelz accz accelerometerz accelerationz zacc"),
    ("sat", "satellite prn sv svid"),
    ("range", "pseudorange"),
    ("sd", SD),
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
];
/// Before or after a name, they make it that of its sd.
const SD: &str = "standarddeviation stddeviation stddev stdev sigma std sig sd";

/// A name without its case, blanks and punctuation.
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

/// For the key of each other name, ours, each with its rank among the others for that one.
static MEANT: LazyLock<HashMap<&str, Vec<(&str, usize)>>> = LazyLock::new(|| {
    let mut meant = HashMap::<_, Vec<_>>::new();
    for (name, others) in ALIASES {
        others
            .split(' ')
            .enumerate()
            .for_each(|(rank, other)| meant.entry(other).or_default().push((name, rank)));
    }
    meant
});

/// The keys of ours that `key` may stand for, with their ranks.
pub(super) fn meanings(key: &str) -> Vec<(String, usize)> {
    let aliased = |key: &str| MEANT.get(key).into_iter().flatten().copied();
    let of_sd = SD.split(' ').find_map(|word| key.strip_prefix(word).or(key.strip_suffix(word)));
    let sds = of_sd
        .filter(|name| !name.is_empty())
        .into_iter()
        .flat_map(|name| [(name, 0)].into_iter().chain(aliased(name)));
    let sds = sds.map(|(name, rank)| (["sd", name].concat(), rank));
    aliased(key).map(|(name, rank)| (name.to_owned(), rank)).chain(sds).collect()
}

/// Whether a column with this key may hold a part of the time.
pub(super) fn may_hold_time(key: &str) -> bool {
    ["ms", "msec", "millis", "tz"].contains(&key)
        || ["date", "zone", "millisec", "microsec", "nanosec"].iter().any(|part| key.contains(part))
}

/// The title of a column, taken apart.
#[derive(Debug)]
pub(super) struct Title<'a> {
    pub text: &'a str,
    /// What stands before any brackets.
    pub name: &'a str,
    /// What stands in them.
    pub note: Option<&'a str>,
}

impl<'a> Title<'a> {
    pub(super) fn new(text: &'a str) -> Self {
        let parts = text.strip_suffix([')', ']']).and_then(|rest| rest.split_once(['(', '[']));
        Self { text, name: parts.map_or(text, |it| it.0.trim()), note: parts.map(|it| it.1.trim()) }
    }

    /// The ways to read it as a name and a unit, as in `east_mm` or `LatitudeDegrees`.
    pub(super) fn with_units(&self) -> impl Iterator<Item = (&'a str, &'a str)> {
        let name = if self.note.is_none() && self.name.len() < 100 { self.name } else { "" };
        let pairs = name.chars().zip(name.char_indices().skip(1));
        let cuts = pairs
            .filter(|&(last, (_, c))| " _/.-".contains(last) || (last.is_lowercase() && c.is_uppercase()));
        cuts.map(|(_, (at, _))| name.split_at(at)).filter(|(_, unit)| Measure::named(unit).is_some())
    }
}
