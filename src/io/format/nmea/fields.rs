//! What GGA, RMC, GST, ZDA, VTG, HDT and THS say.

use crate::base::calendar::day_number;
use crate::base::clock_time::{ClockTime, digits};
use crate::base::error::quoted;

/// m/s
pub(super) const KNOT: f64 = 1852.0 / 3600.0;
/// Receivers leave the course empty when they stand. Below this speed that means no velocity. m/s
const STANDING: f64 = 0.5;

/// All that the sentences of one time have said.
#[derive(Debug, Default)]
pub(super) struct Said {
    /// Latitude and longitude from GGA; `Some(None)` if it says that there is no fix.
    pub gga: Option<Option<[f64; 2]>>,
    pub rmc: Option<[f64; 2]>,
    pub height: Option<f64>,
    /// From the fix's quality and HDOP: north, east, up.
    pub assumed_sds: [Option<f64>; 3],
    pub stated_sds: [Option<f64>; 3],
    pub cov_north_east: Option<f64>,
    /// North, east.
    pub velocity: Option<[f64; 2]>,
    /// Degrees from true north.
    pub heading: Option<f64>,
    /// Days since 1970.
    pub day: Option<i64>,
}

pub(super) struct Fields<'a>(Vec<&'a str>);

impl<'a> Fields<'a> {
    pub(super) fn new(body: &'a [u8]) -> Result<Self, String> {
        let text = str::from_utf8(body).ok().filter(|text| text.is_ascii()).ok_or("it is not plain text")?;
        Ok(Self(text.split(',').map(str::trim).collect()))
    }

    fn text(&self, i: usize) -> &'a str {
        self.0.get(i).copied().unwrap_or_default()
    }

    fn at_least(&self, count: usize) -> Result<(), String> {
        if self.0.len() >= count { Ok(()) } else { Err("it is cut off".into()) }
    }

    fn parsed<T>(
        &self,
        i: usize,
        what: &str,
        parse: impl Fn(&str) -> Option<T>,
    ) -> Result<Option<T>, String> {
        match self.text(i) {
            "" => Ok(None),
            text => {
                parse(text).map(Some).ok_or_else(|| format!("field {}: {} is no {what}", i + 1, quoted(text)))
            }
        }
    }

    fn number(&self, i: usize) -> Result<Option<f64>, String> {
        self.parsed(i, "number", |text| text.parse().ok().filter(|value: &f64| value.is_finite()))
    }

    /// HDT, or THS unless that is only estimated. It has no time, so the first after a fix counts.
    pub(super) fn heading(&self, said: &mut Said) -> Result<(), String> {
        self.at_least(2)?;
        said.heading = said.heading.or(self.number(0)?.filter(|_| ["T", "A"].contains(&self.text(1))));
        Ok(())
    }

    /// hhmmss.ss, in the first field.
    pub(super) fn time(&self) -> Result<Option<ClockTime>, String> {
        self.parsed(0, "time of day", |text| ClockTime::new(text.get(..2)?, text.get(2..4)?, text.get(4..)?))
    }

    /// ddmm.mm,N,dddmm.mm,E
    fn position(&self, first: usize) -> Result<Option<[f64; 2]>, String> {
        let angle = |i: usize, signs: [&str; 2]| {
            let sign = signs.iter().position(|&sign| sign == self.text(i + 1)).map(|at| [1.0, -1.0][at]);
            self.parsed(i, "angle with its hemisphere", |text| {
                let (degrees, minutes) =
                    text.split_at(text.find('.').unwrap_or(text.len()).saturating_sub(2));
                let degrees = if degrees.is_empty() { 0 } else { digits::<u16>(degrees)? };
                let minutes = minutes.parse().ok().filter(|minutes: &f64| (0.0..=60.0).contains(minutes))?;
                Some(sign? * (f64::from(degrees) + minutes / 60.0))
            })
        };
        Ok(angle(first, ["N", "S"])?.zip(angle(first + 2, ["E", "W"])?).map(<[f64; 2]>::from))
    }

    pub(super) fn gga(&self, said: &mut Said) -> Result<(), String> {
        self.at_least(11)?;
        let quality = self.parsed(5, "fix quality", digits::<u8>)?.unwrap_or(0);
        let position = if quality > 0 { self.position(1)? } else { None };
        let (hdop, altitude, separation) = (self.number(7)?, self.number(8)?, self.number(10)?);
        if said.gga.flatten().is_some() {
            return Ok(());
        }
        said.gga = Some(position);
        said.height = altitude.map(|altitude| altitude + separation.unwrap_or(0.0));
        // The sd of one horizontal axis at HDOP 1, in metres.
        let typical = match quality {
            2 | 9 => 1.0,
            4 => 0.02,
            5 => 0.4,
            6 => 10.0,
            _ => 2.0,
        };
        let sd = typical * hdop.filter(|&hdop| hdop > 0.0).unwrap_or(1.5);
        said.assumed_sds = [sd, sd, 2.0 * sd].map(Some);
        Ok(())
    }

    pub(super) fn rmc(&self, said: &mut Said) -> Result<(), String> {
        self.at_least(9)?;
        if self.text(1) != "A" || self.text(11) == "N" {
            return Ok(());
        }
        let date = |text: &str| {
            let year: i16 = digits(text.get(4..).filter(|year| year.len() == 2)?)?;
            day_number(
                year + if year < 80 { 2000 } else { 1900 },
                digits(text.get(2..4)?)?,
                digits(text.get(..2)?)?,
            )
        };
        let (position, day) = (self.position(2)?, self.parsed(8, "date", date)?);
        said.velocity =
            velocity(self.number(6)?.map(|knots| knots * KNOT), self.number(7)?).or(said.velocity);
        (said.rmc, said.day) = (position, said.day.or(day));
        Ok(())
    }

    pub(super) fn vtg(&self, said: &mut Said) -> Result<(), String> {
        // Before version 2.0 there were no unit letters between the four numbers.
        let (knots, kmh) = if self.0.len() == 4 { (2, 3) } else { (4, 6) };
        self.at_least(kmh + 1)?;
        let speed = self.number(knots)?.map(|knots| knots * KNOT).or(self.number(kmh)?.map(|kmh| kmh / 3.6));
        said.velocity = said.velocity.or(velocity(speed, self.number(0)?).filter(|_| self.text(8) != "N"));
        Ok(())
    }

    pub(super) fn zda(&self, said: &mut Said) -> Result<(), String> {
        self.at_least(4)?;
        let date = || {
            day_number(
                digits(self.text(3)).filter(|&year| year >= 1980)?,
                digits(self.text(2))?,
                digits(self.text(1))?,
            )
        };
        said.day = date().or(said.day);
        Ok(())
    }

    pub(super) fn gst(&self, said: &mut Said) -> Result<(), String> {
        self.at_least(8)?;
        said.stated_sds =
            [self.number(5)?, self.number(6)?, self.number(7)?].map(|sd| sd.filter(|&sd| sd > 0.0));
        if let ([Some(north), Some(east), _], Some(a), Some(b), Some(bearing)) =
            (said.stated_sds, self.number(2)?, self.number(3)?, self.number(4)?)
        {
            let (sin, cos) = bearing.to_radians().sin_cos();
            let of_ellipse = [(a * cos).hypot(b * sin), (a * sin).hypot(b * cos)];
            let correlation = (a * a - b * b) * sin * cos / (of_ellipse[0] * of_ellipse[1]);
            // Some receivers fill the ellipse with numbers that have nothing to do with the sds.
            let fits =
                [north / of_ellipse[0], east / of_ellipse[1]].iter().all(|ratio| (0.7..1.4).contains(ratio));
            said.cov_north_east = (fits && correlation.abs() < 0.999).then_some(correlation * north * east);
        }
        Ok(())
    }
}

fn velocity(speed: Option<f64>, course: Option<f64>) -> Option<[f64; 2]> {
    let speed = speed?;
    let Some(course) = course else { return (speed.abs() < STANDING).then_some([0.0; 2]) };
    let (sin, cos) = course.to_radians().sin_cos();
    Some([speed * cos + 0.0, speed * sin + 0.0])
}
