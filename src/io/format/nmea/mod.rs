//! NMEA 0183: the sentences of one time are merged into one fix.

mod fields;
mod sentence;
#[cfg(feature = "daemon")]
pub(super) mod writer;

use crate::base::calendar::{CalendarScale, NANOS_PER_DAY, NANOS_PER_SECOND};
use crate::base::clock_time::ClockTime;
use crate::io::table::{ColumnBinding, Context};
use crate::model::fix::{COVARIANCE, Fix, GLOBAL, HEADING, LOCAL, SD, VELOCITY};
use crate::record::Input;
use fields::{Fields, Said};
use sentence::{Sentence, sentences};

const KINDS: [&str; 7] = ["GGA", "RMC", "GST", "ZDA", "VTG", "HDT", "THS"];
const UNTIMED: [&str; 3] = ["VTG", "HDT", "THS"];
/// Fixes wait this long, and at most so many, for a date.
const DATE_WAIT: i64 = 12 * NANOS_PER_SECOND;
const MAX_UNDATED: usize = 2000;
/// After such a gap the time of day does not tell the day.
const LONG_GAP: i64 = 3600 * NANOS_PER_SECOND;

#[derive(Debug)]
pub(super) struct Nmea {
    binding: ColumnBinding,
    /// The time that is being gathered, with its first line.
    gathering: Option<(ClockTime, u64, Said)>,
    calendar: Calendar,
    /// Fixes that wait for a date, with their lines.
    undated: Vec<(ClockTime, u64, Fix)>,
    /// Whether the last GGA or RMC had a fix. Without one, a receiver's date may be its default.
    tracking: bool,
    has_checksums: bool,
}

#[derive(Debug)]
enum Calendar {
    Unknown,
    /// A recent time of day, and its day.
    Known(ClockTime, i64),
    /// No date came, so times are seconds of the day.
    None,
}

impl Nmea {
    pub(super) fn recognises(line: &[u8]) -> bool {
        sentences(line).any(|sentence| sentence.sound == Some(true) || KINDS.contains(&sentence.kind))
    }

    pub(super) fn open(context: &Context) -> Result<Self, String> {
        let has = |column: usize| {
            matches!(column, GLOBAL..LOCAL | SD..=COVARIANCE | HEADING)
                || (VELOCITY..VELOCITY + 2).contains(&column)
        };
        let binding = ColumnBinding::of_fixes(context, has)?;
        Ok(Self {
            binding,
            gathering: None,
            calendar: Calendar::Unknown,
            undated: Vec::new(),
            tracking: false,
            has_checksums: false,
        })
    }

    pub(super) fn read(&mut self, context: &Context, line: &[u8], number: u64, out: &mut Vec<Input>) {
        for sentence in
            sentences(line).filter(|sentence| KINDS.contains(&sentence.kind) && !line.starts_with(b"# "))
        {
            if let Err(cause) = self.take(context, &sentence, number, out) {
                out.push(context.bad_row(number, &format!("{} sentence: {cause}", sentence.kind)));
            }
        }
    }

    fn take(
        &mut self,
        context: &Context,
        sentence: &Sentence<'_>,
        number: u64,
        out: &mut Vec<Input>,
    ) -> Result<(), String> {
        match sentence.sound {
            Some(true) => self.has_checksums = true,
            Some(false) => return Err("its checksum is wrong".into()),
            None if self.has_checksums => return Err("it is cut off before its checksum".into()),
            None => {}
        }
        let fields = Fields::new(sentence.body)?;
        if !UNTIMED.contains(&sentence.kind) {
            let time = fields.time()?;
            if self.gathering.as_ref().map(|gathering| gathering.0) != time {
                self.pause(context, out);
                self.gathering = time.map(|time| (time, number, Said::default()));
            }
        }
        let Some((_, _, said)) = &mut self.gathering else { return Ok(()) };
        match sentence.kind {
            "GGA" => fields.gga(said),
            "RMC" => fields.rmc(said),
            "GST" => fields.gst(said),
            "ZDA" => fields.zda(said),
            "VTG" => fields.vtg(said),
            _ => fields.heading(said),
        }
    }

    /// Completes the fix that is being gathered.
    pub(super) fn pause(&mut self, context: &Context, out: &mut Vec<Input>) {
        let Some((time, line, said)) = self.gathering.take() else { return };
        let position = said.gga.unwrap_or(said.rmc);
        self.tracking = position.is_some() || (self.tracking && said.gga.is_none());
        if let Some(day) = said.day.filter(|_| self.tracking && !matches!(self.calendar, Calendar::None)) {
            self.calendar = Calendar::Known(time, day);
            self.date(context, out);
        }
        let Some([lat, lon]) = position else { return };
        let mut fix = Fix::default();
        fix[GLOBAL..LOCAL].copy_from_slice(&[Some(lat), Some(lon), said.height]);
        (0..3).for_each(|k| {
            fix[SD + k] = said.stated_sds[k].or(said.assumed_sds[k]).filter(|_| fix[GLOBAL + k].is_some())
        });
        (fix[COVARIANCE], fix[HEADING]) = (said.cov_north_east, said.heading);
        (0..2).for_each(|k| fix[VELOCITY + k] = said.velocity.map(|velocity| velocity[k]));
        self.give(time, line, fix, context, out);
    }

    fn give(&mut self, time: ClockTime, line: u64, fix: Fix, context: &Context, out: &mut Vec<Input>) {
        let since = |earlier: ClockTime| (time.nanos - earlier.nanos).rem_euclid(NANOS_PER_DAY);
        let is_dated = match self.calendar {
            Calendar::Unknown => false,
            Calendar::Known(recent, _) => !(LONG_GAP..NANOS_PER_DAY - LONG_GAP).contains(&since(recent)),
            Calendar::None => true,
        };
        self.undated.push((time, line, fix));
        if (is_dated && self.undated.len() == 1)
            || since(self.undated[0].0) > DATE_WAIT
            || self.undated.len() > MAX_UNDATED
        {
            self.date(context, out);
        }
    }

    /// Gives out the waiting fixes, each on the day that brings it nearest to the one before.
    fn date(&mut self, context: &Context, out: &mut Vec<Input>) {
        for (time, line, fix) in self.undated.drain(..) {
            let stamp = match &mut self.calendar {
                Calendar::Known(recent, day) => {
                    *day += (recent.nanos - time.nanos + NANOS_PER_DAY / 2).div_euclid(NANOS_PER_DAY);
                    *recent = time;
                    time.on(*day, CalendarScale::UTC)
                }
                calendar => {
                    if let Calendar::Unknown = std::mem::replace(calendar, Calendar::None) {
                        out.push(
                            context.notice("no RMC or ZDA gave a date, so times are seconds of the day"),
                        );
                    }
                    Some(time.seconds_of_day())
                }
            };
            out.push(match stamp {
                Some(stamp) => Input::Row(self.binding.row_of_fix(stamp, &fix, line)),
                None => context.bad_row(line, "its date is out of range"),
            });
        }
    }

    pub(super) fn finish(&mut self, context: &Context, out: &mut Vec<Input>) {
        self.pause(context, out);
        self.date(context, out);
    }
}
