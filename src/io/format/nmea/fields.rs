//! Parses the fields of the NMEA 0183 sentences GGA, RMC, GST, ZDA, VTG, HDT and THS into an [`NmeaEpoch`].
//!
//! Fields are counted from 0, after the sentence's address. An error is the cause, for a message.

use std::ops::Range;

use crate::base::calendar::day_number;
use crate::base::clock_time::{ClockTime, parse_digits};
use crate::base::error::quoted;

pub(super) const METRES_PER_SECOND_PER_KNOT: f64 = 1852.0 / 3600.0;
/// Receivers leave the course empty at rest. Below this speed, a missing course means a velocity of zero.
/// The value is a judgement.
const MAX_REST_SPEED_METRES_PER_SECOND: f64 = 0.5;
/// The horizontal dilution of precision (HDOP) that is assumed if GGA gives none. The value is a judgement.
const DEFAULT_HDOP: f64 = 1.5;
/// GST's error ellipse is used only if each stated sd, divided by the sd that the ellipse implies, is in this
/// range. The bounds are a judgement.
const CONSISTENT_SD_RATIOS: Range<f64> = 0.7..1.4;
/// A correlation of north and east of this size or more would make the covariance nearly singular.
const MAX_CORRELATION: f64 = 0.999;

/// What the sentences with one time stamp have reported.
#[derive(Debug, Default)]
pub(super) struct NmeaEpoch {
    /// Latitude and longitude from GGA, in degrees. It is `Some(None)` if GGA reports that there is no fix.
    pub gga_position: Option<Option<[f64; 2]>>,
    /// Latitude and longitude from RMC, in degrees.
    pub rmc_position: Option<[f64; 2]>,
    /// The ellipsoidal height, in metres.
    pub height: Option<f64>,
    /// The sds of north, east and up that GGA's fix quality and HDOP suggest, in metres.
    pub assumed_sds: [Option<f64>; 3],
    /// The sds of north, east and up from GST, in metres.
    pub stated_sds: [Option<f64>; 3],
    /// The covariance of north and east from GST's error ellipse, in square metres.
    pub cov_north_east: Option<f64>,
    /// The velocity north and east, in m/s.
    pub velocity: Option<[f64; 2]>,
    /// The heading, in degrees from true north.
    pub heading: Option<f64>,
    /// The date, in days since 1970.
    pub day: Option<i64>,
}

/// The fields of one sentence.
pub(super) struct NmeaFields<'a>(Vec<&'a str>);

impl<'a> NmeaFields<'a> {
    pub(super) fn new(body: &'a [u8]) -> Result<Self, String> {
        let text = str::from_utf8(body).ok().filter(|text| text.is_ascii()).ok_or("it is not plain text")?;
        Ok(Self(text.split(',').map(str::trim).collect()))
    }

    /// Returns a field's text, which is empty beyond the last field.
    fn text(&self, index: usize) -> &'a str {
        self.0.get(index).copied().unwrap_or_default()
    }

    fn require_fields(&self, count: usize) -> Result<(), String> {
        if self.0.len() >= count { Ok(()) } else { Err("it is cut off".into()) }
    }

    /// Parses a field with `parse`, or returns `None` if it is empty. An error calls the field a `what`.
    fn parse<T>(
        &self,
        index: usize,
        what: &str,
        parse: impl Fn(&str) -> Option<T>,
    ) -> Result<Option<T>, String> {
        match self.text(index) {
            "" => Ok(None),
            text => match parse(text) {
                Some(value) => Ok(Some(value)),
                None => Err(format!("field {}: {} is no {what}", index + 1, quoted(text))),
            },
        }
    }

    fn number(&self, index: usize) -> Result<Option<f64>, String> {
        self.parse(index, "number", |text| text.parse().ok().filter(|value: &f64| value.is_finite()))
    }

    /// Parses the time of day, `hhmmss.ss`, which is the first field of every sentence that has one.
    pub(super) fn time(&self) -> Result<Option<ClockTime>, String> {
        self.parse(0, "time of day", |text| ClockTime::new(text.get(..2)?, text.get(2..4)?, text.get(4..)?))
    }

    /// Parses the four fields `ddmm.mm,N,dddmm.mm,E` into latitude and longitude, in degrees.
    fn position(&self, first: usize) -> Result<Option<[f64; 2]>, String> {
        let lat = self.angle(first, "N", "S")?;
        let lon = self.angle(first + 2, "E", "W")?;
        Ok(lat.zip(lon).map(<[f64; 2]>::from))
    }

    /// Parses degrees and minutes, with the letter of the hemisphere in the next field.
    fn angle(&self, index: usize, positive: &str, negative: &str) -> Result<Option<f64>, String> {
        self.parse(index, "angle with its hemisphere", |text| {
            let sign = match self.text(index + 1) {
                letter if letter == positive => 1.0,
                letter if letter == negative => -1.0,
                _ => return None,
            };
            let (degrees, minutes) = text.split_at(text.find('.').unwrap_or(text.len()).saturating_sub(2));
            let degrees = if degrees.is_empty() { 0 } else { parse_digits::<u16>(degrees)? };
            let minutes = minutes.parse().ok().filter(|minutes: &f64| (0.0..=60.0).contains(minutes))?;
            Some(sign * (f64::from(degrees) + minutes / 60.0))
        })
    }

    /// Reads GGA: position, fix quality, HDOP and height. The first GGA of an epoch that has a fix counts.
    pub(super) fn read_gga(&self, epoch: &mut NmeaEpoch) -> Result<(), String> {
        self.require_fields(11)?;
        let quality = self.parse(5, "fix quality", parse_digits::<u8>)?.unwrap_or(0);
        let position = if quality > 0 { self.position(1)? } else { None };
        let hdop = self.number(7)?;
        let altitude = self.number(8)?;
        let geoid_separation = self.number(10)?;
        if epoch.gga_position.flatten().is_some() {
            return Ok(());
        }
        epoch.gga_position = Some(position);
        epoch.height = altitude.map(|altitude| altitude + geoid_separation.unwrap_or(0.0));
        let sd = typical_horizontal_sd(quality) * hdop.filter(|&hdop| hdop > 0.0).unwrap_or(DEFAULT_HDOP);
        epoch.assumed_sds = [sd, sd, 2.0 * sd].map(Some);
        Ok(())
    }

    /// Reads RMC: position, speed, course and date, unless its status or its mode marks them as invalid.
    pub(super) fn read_rmc(&self, epoch: &mut NmeaEpoch) -> Result<(), String> {
        self.require_fields(9)?;
        if self.text(1) != "A" || self.text(11) == "N" {
            return Ok(());
        }
        let position = self.position(2)?;
        let day = self.parse(8, "date", parse_ddmmyy)?;
        let speed = self.number(6)?.map(|knots| knots * METRES_PER_SECOND_PER_KNOT);
        epoch.velocity = velocity(speed, self.number(7)?).or(epoch.velocity);
        epoch.rmc_position = position;
        epoch.day = epoch.day.or(day);
        Ok(())
    }

    /// Reads VTG: course and speed. A velocity from RMC takes precedence.
    pub(super) fn read_vtg(&self, epoch: &mut NmeaEpoch) -> Result<(), String> {
        // Before NMEA 2.0 there were no unit letters between the four numbers.
        let (knots_field, kmh_field) = if self.0.len() == 4 { (2, 3) } else { (4, 6) };
        self.require_fields(kmh_field + 1)?;
        let from_knots = self.number(knots_field)?.map(|knots| knots * METRES_PER_SECOND_PER_KNOT);
        let from_kmh = self.number(kmh_field)?.map(|kmh| kmh / 3.6);
        let course = self.number(0)?;
        // Mode N means that the data are not valid.
        if self.text(8) != "N" {
            epoch.velocity = epoch.velocity.or(velocity(from_knots.or(from_kmh), course));
        }
        Ok(())
    }

    /// Reads ZDA: the date. It takes precedence over RMC's, whose year has only two digits.
    pub(super) fn read_zda(&self, epoch: &mut NmeaEpoch) -> Result<(), String> {
        self.require_fields(4)?;
        let date = || {
            let year = parse_digits(self.text(3)).filter(|&year| year >= 1980)?;
            day_number(year, parse_digits(self.text(2))?, parse_digits(self.text(1))?)
        };
        epoch.day = date().or(epoch.day);
        Ok(())
    }

    /// Reads GST: the sds of the position, and from its error ellipse the covariance of north and east.
    pub(super) fn read_gst(&self, epoch: &mut NmeaEpoch) -> Result<(), String> {
        self.require_fields(8)?;
        epoch.stated_sds =
            [self.number(5)?, self.number(6)?, self.number(7)?].map(|sd| sd.filter(|&sd| sd > 0.0));
        let (Some(major), Some(minor), Some(bearing)) = (self.number(2)?, self.number(3)?, self.number(4)?)
        else {
            return Ok(());
        };
        let [Some(north), Some(east), _] = epoch.stated_sds else { return Ok(()) };
        let (sin, cos) = bearing.to_radians().sin_cos();
        let ellipse_north = (major * cos).hypot(minor * sin);
        let ellipse_east = (major * sin).hypot(minor * cos);
        let correlation = (major * major - minor * minor) * sin * cos / (ellipse_north * ellipse_east);
        // Some receivers fill the ellipse with numbers that are unrelated to the sds.
        let is_consistent = [north / ellipse_north, east / ellipse_east]
            .iter()
            .all(|ratio| CONSISTENT_SD_RATIOS.contains(ratio));
        epoch.cov_north_east =
            (is_consistent && correlation.abs() < MAX_CORRELATION).then_some(correlation * north * east);
        Ok(())
    }

    /// Reads the heading of HDT, or of THS if its mode is autonomous. These sentences have no time, so the
    /// first one after a fix counts.
    pub(super) fn read_heading(&self, epoch: &mut NmeaEpoch) -> Result<(), String> {
        self.require_fields(2)?;
        let heading = self.number(0)?;
        if matches!(self.text(1), "T" | "A") {
            epoch.heading = epoch.heading.or(heading);
        }
        Ok(())
    }
}

/// Returns the sd of one horizontal axis at an HDOP of 1, in metres, for GGA's fix quality. The values are
/// judgements of what is typical.
fn typical_horizontal_sd(quality: u8) -> f64 {
    match quality {
        // Differential and SBAS.
        2 | 9 => 1.0,
        // RTK with fixed ambiguities.
        4 => 0.02,
        // RTK with float ambiguities.
        5 => 0.4,
        // Dead reckoning.
        6 => 10.0,
        _ => 2.0,
    }
}

/// Parses a date of the years 1980 to 2079 into days since 1970.
fn parse_ddmmyy(text: &str) -> Option<i64> {
    let year: i16 = parse_digits(text.get(4..).filter(|year| year.len() == 2)?)?;
    let century = if year < 80 { 2000 } else { 1900 };
    day_number(century + year, parse_digits(text.get(2..4)?)?, parse_digits(text.get(..2)?)?)
}

/// Converts a speed in m/s and a course in degrees to the velocity north and east.
fn velocity(speed: Option<f64>, course: Option<f64>) -> Option<[f64; 2]> {
    let speed = speed?;
    let Some(course) = course else {
        return (speed.abs() < MAX_REST_SPEED_METRES_PER_SECOND).then_some([0.0; 2]);
    };
    let (sin, cos) = course.to_radians().sin_cos();
    // Adding zero turns -0.0 into 0.0.
    Some([speed * cos + 0.0, speed * sin + 0.0])
}
