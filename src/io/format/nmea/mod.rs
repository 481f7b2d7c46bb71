//! Parses NMEA 0183 into fixes. The sentences that share a time stamp are merged into one row.
//!
//! Most sentences carry only a time of day. The date comes from RMC or ZDA, which may be sent less often, so
//! fixes are queued until it is known.

mod fields;
mod sentence;
#[cfg(feature = "daemon")]
pub(super) mod writer;

use crate::base::calendar::{CalendarScale, NANOS_PER_DAY, NANOS_PER_SECOND};
use crate::base::clock_time::ClockTime;
use crate::base::columns::fix::{COVARIANCE, Fix, GLOBAL, HEADING, LOCAL, SD, VELOCITY};
use crate::io::table::{ColumnBinding, InputContext};
use crate::record::Input;
use fields::{NmeaEpoch, NmeaFields};
use sentence::{NmeaSentence, sentences};

/// The kinds of sentence that are read.
const SUPPORTED_KINDS: [&str; 7] = ["GGA", "RMC", "GST", "ZDA", "VTG", "HDT", "THS"];
/// The kinds that have no time stamp, and belong to the epoch of the preceding sentence.
const KINDS_WITHOUT_TIME: [&str; 3] = ["VTG", "HDT", "THS"];
/// How long fixes wait for a date, by their own time stamps. The value is a judgement.
const MAX_DATE_WAIT_NANOS: i64 = 12 * NANOS_PER_SECOND;
/// The number of fixes that may wait for a date.
const MAX_UNDATED_FIXES: usize = 2000;
/// After a gap of this length or more, the time of day no longer tells the day. The value is a judgement.
const MIN_LONG_GAP_NANOS: i64 = 3600 * NANOS_PER_SECOND;

/// The parser of one NMEA input.
#[derive(Debug)]
pub(super) struct NmeaReader {
    binding: ColumnBinding,
    /// The epoch whose sentences are still arriving.
    open_epoch: Option<OpenNmeaEpoch>,
    date: NmeaDate,
    undated: Vec<UndatedFix>,
    /// Whether the receiver has a fix. Without one, the date that it sends may be its factory default.
    is_tracking: bool,
    /// Whether any sentence has had a valid checksum. From then on, a sentence without one is truncated.
    has_checksums: bool,
}

#[derive(Debug)]
struct OpenNmeaEpoch {
    time: ClockTime,
    /// The line of the epoch's first sentence.
    line: u64,
    data: NmeaEpoch,
}

/// A complete fix that waits for its date.
#[derive(Debug)]
struct UndatedFix {
    time: ClockTime,
    line: u64,
    fix: Fix,
}

/// What is known about the date.
#[derive(Debug)]
enum NmeaDate {
    /// No date has arrived yet.
    Awaited,
    /// The recent time of day `time` was on `day`, in days since 1970.
    Known { time: ClockTime, day: i64 },
    /// No date arrived in time, so all times of this input are seconds of the day.
    Unavailable,
}

impl NmeaReader {
    /// Returns whether `line` has a sentence with a valid checksum, or one of a kind that is read.
    pub(super) fn recognises(line: &[u8]) -> bool {
        sentences(line).any(|sentence| {
            sentence.is_checksum_valid == Some(true) || SUPPORTED_KINDS.contains(&sentence.kind)
        })
    }

    /// Creates a reader. The error says why the model cannot use NMEA fixes.
    pub(super) fn new(context: &InputContext) -> Result<Self, String> {
        let has_column = |column: usize| {
            matches!(column, GLOBAL..LOCAL | SD..=COVARIANCE | HEADING)
                || (VELOCITY..VELOCITY + 2).contains(&column)
        };
        Ok(Self {
            binding: ColumnBinding::of_fixes(context, has_column)?,
            open_epoch: None,
            date: NmeaDate::Awaited,
            undated: Vec::new(),
            is_tracking: false,
            has_checksums: false,
        })
    }

    /// Reads the sentences of line `number`. A damaged sentence becomes an event.
    pub(super) fn read(&mut self, context: &InputContext, line: &[u8], number: u64, out: &mut Vec<Input>) {
        if line.starts_with(b"# ") {
            return;
        }
        for sentence in sentences(line).filter(|sentence| SUPPORTED_KINDS.contains(&sentence.kind)) {
            if let Err(cause) = self.read_sentence(context, &sentence, number, out) {
                out.push(context.bad_row(number, &format!("{} sentence: {cause}", sentence.kind)));
            }
        }
    }

    fn read_sentence(
        &mut self,
        context: &InputContext,
        sentence: &NmeaSentence<'_>,
        line: u64,
        out: &mut Vec<Input>,
    ) -> Result<(), String> {
        match sentence.is_checksum_valid {
            Some(true) => self.has_checksums = true,
            Some(false) => return Err("its checksum is wrong".into()),
            None if self.has_checksums => return Err("it is cut off before its checksum".into()),
            None => {}
        }
        let fields = NmeaFields::new(sentence.body)?;
        if !KINDS_WITHOUT_TIME.contains(&sentence.kind) {
            let time = fields.time()?;
            if self.open_epoch.as_ref().map(|epoch| epoch.time) != time {
                self.complete_fix(context, out);
                self.open_epoch = time.map(|time| OpenNmeaEpoch { time, line, data: NmeaEpoch::default() });
            }
        }
        let Some(OpenNmeaEpoch { data, .. }) = &mut self.open_epoch else { return Ok(()) };
        match sentence.kind {
            "GGA" => fields.read_gga(data),
            "RMC" => fields.read_rmc(data),
            "GST" => fields.read_gst(data),
            "ZDA" => fields.read_zda(data),
            "VTG" => fields.read_vtg(data),
            _ => fields.read_heading(data),
        }
    }

    /// Closes the open epoch, and emits or queues its fix if it has one.
    pub(super) fn complete_fix(&mut self, context: &InputContext, out: &mut Vec<Input>) {
        let Some(OpenNmeaEpoch { time, line, data }) = self.open_epoch.take() else { return };
        let position = data.gga_position.unwrap_or(data.rmc_position);
        self.is_tracking = position.is_some() || (self.is_tracking && data.gga_position.is_none());
        if let Some(day) = data.day
            && self.is_tracking
            && !matches!(self.date, NmeaDate::Unavailable)
        {
            self.date = NmeaDate::Known { time, day };
            self.emit_queued_fixes(context, out);
        }
        let Some([lat, lon]) = position else { return };
        let mut fix = Fix::default();
        fix[GLOBAL..LOCAL].copy_from_slice(&[Some(lat), Some(lon), data.height]);
        for axis in 0..3 {
            if fix[GLOBAL + axis].is_some() {
                fix[SD + axis] = data.stated_sds[axis].or(data.assumed_sds[axis]);
            }
        }
        fix[COVARIANCE] = data.cov_north_east;
        fix[HEADING] = data.heading;
        if let Some(velocity) = data.velocity {
            fix[VELOCITY..VELOCITY + 2].copy_from_slice(&velocity.map(Some));
        }
        self.queue_fix(UndatedFix { time, line, fix }, context, out);
    }

    /// Queues a fix, and empties the queue if the date is known or has been awaited long enough.
    fn queue_fix(&mut self, fix: UndatedFix, context: &InputContext, out: &mut Vec<Input>) {
        let now = fix.time;
        let nanos_since = |earlier: ClockTime| (now.nanos - earlier.nanos).rem_euclid(NANOS_PER_DAY);
        let is_date_settled = match self.date {
            NmeaDate::Awaited => false,
            NmeaDate::Known { time, .. } => {
                !(MIN_LONG_GAP_NANOS..NANOS_PER_DAY - MIN_LONG_GAP_NANOS).contains(&nanos_since(time))
            }
            NmeaDate::Unavailable => true,
        };
        self.undated.push(fix);
        if (is_date_settled && self.undated.len() == 1)
            || nanos_since(self.undated[0].time) > MAX_DATE_WAIT_NANOS
            || self.undated.len() > MAX_UNDATED_FIXES
        {
            self.emit_queued_fixes(context, out);
        }
    }

    /// Emits the queued fixes. Each gets the day that puts it nearest to the previous dated time.
    fn emit_queued_fixes(&mut self, context: &InputContext, out: &mut Vec<Input>) {
        for UndatedFix { time, line, fix } in self.undated.drain(..) {
            if let NmeaDate::Awaited = self.date {
                self.date = NmeaDate::Unavailable;
                out.push(context.notice("no RMC or ZDA gave a date, so times are seconds of the day"));
            }
            let stamp = match &mut self.date {
                NmeaDate::Known { time: previous, day } => {
                    *day += (previous.nanos - time.nanos + NANOS_PER_DAY / 2).div_euclid(NANOS_PER_DAY);
                    *previous = time;
                    time.on(*day, CalendarScale::UTC)
                }
                NmeaDate::Awaited | NmeaDate::Unavailable => Some(time.seconds_of_day()),
            };
            out.push(match stamp {
                Some(stamp) => Input::Row(self.binding.row_of_fix(stamp, &fix, line)),
                None => context.bad_row(line, "its date is out of range"),
            });
        }
    }

    /// Emits all remaining fixes at the end of the input.
    pub(super) fn finish(&mut self, context: &InputContext, out: &mut Vec<Input>) {
        self.complete_fix(context, out);
        self.emit_queued_fixes(context, out);
    }
}
