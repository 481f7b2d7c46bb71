//! Parsers for the values of the flags in `args`. clap prints their error texts after the offending flag.

use crate::Time;
use crate::base::duration::parse_duration;

/// A fault to simulate, typed as `NAME=SIZE@TIME`.
#[derive(Debug, Clone)]
pub struct FaultArg {
    /// The parameter or observation that the fault affects.
    pub name: String,
    /// The size in the unit of that quantity; for a drift, per second.
    pub size: f64,
    pub time: Time,
}

/// The values of one simulated column, typed as `COLUMN=A,B,…`.
#[derive(Debug, Clone)]
pub struct ColumnValues {
    pub name: String,
    /// The cells as they were typed: numbers, or the labels of sensors.
    pub cells: Vec<String>,
}

/// An interval of time, typed as `START..END`.
#[derive(Debug, Clone, Copy)]
pub struct TimeRangeArg {
    pub start: Time,
    pub end: Time,
}

/// An outage of the fixes, typed as `START..END` or as `+SECONDS..+SECONDS`.
#[derive(Debug, Clone, Copy)]
pub struct OutageArg {
    pub start: Time,
    pub seconds: f64,
    /// Whether `start` counts from the log's first row.
    pub is_relative: bool,
}

/// Parses a playback speed: a positive factor, or `inf`.
pub fn parse_speed(text: &str) -> Result<f64, &'static str> {
    if text == "inf" { Ok(f64::INFINITY) } else { parse_rate(text) }
}

/// Parses a positive number between 1e-9 and 1e9, so that its reciprocal is a usable interval.
pub fn parse_rate(text: &str) -> Result<f64, &'static str> {
    text.parse().ok().filter(|rate| (1e-9..=1e9).contains(rate)).ok_or("expected a positive number")
}

pub fn parse_fault(text: &str) -> Result<FaultArg, &'static str> {
    let parse = || {
        let (name, rest) = text.split_once('=')?;
        let (size, time) = rest.split_once('@')?;
        Some(FaultArg { name: name.trim().into(), size: size.trim().parse().ok()?, time: time.parse().ok()? })
    };
    parse().ok_or("expected NAME=SIZE@TIME, such as x=0.5@300")
}

pub fn parse_column(text: &str) -> Result<ColumnValues, &'static str> {
    let (name, list) =
        text.split_once('=').ok_or("expected COLUMN=VALUE, or several values with commas between")?;
    Ok(ColumnValues {
        name: name.trim().into(),
        cells: list.split(',').map(|cell| cell.trim().into()).collect(),
    })
}

pub fn parse_time_range(text: &str) -> Result<TimeRangeArg, &'static str> {
    let parse = || {
        let (start, end) = text.split_once("..")?;
        Some(TimeRangeArg { start: start.parse().ok()?, end: end.parse().ok()? })
    };
    parse().ok_or("expected two times, such as 300..360")
}

pub fn parse_outage(text: &str) -> Result<OutageArg, &'static str> {
    let parse = || {
        let (start, end) = text.split_once("..")?;
        let offset = |text: &str| parse_duration(text.trim().strip_prefix('+')?).ok();
        let (start, is_relative) = match offset(start) {
            Some(seconds) => (Time::from_seconds(seconds), true),
            None => (start.parse().ok()?, false),
        };
        let seconds = if is_relative {
            offset(end)? - start.seconds()
        } else if offset(end).is_some() {
            // In `300..+15`, the end could count from the outage's start or from that of the log.
            return None;
        } else {
            end.parse::<Time>().ok()?.since(start)?
        };
        (seconds > 0.0).then_some(OutageArg { start, seconds, is_relative })
    };
    parse().ok_or("expected a time and a later one, such as 300..315, or two durations from the log's start, such as +60..+75")
}
