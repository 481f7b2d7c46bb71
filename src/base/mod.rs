//! Foundations that every other layer uses: errors, time, units, geodesy, text and sparse rows.

pub(crate) mod angle;
pub(crate) mod buffer;
pub(crate) mod calendar;
pub(crate) mod clock_time;
pub(crate) mod columns;
pub(crate) mod digest;
pub(crate) mod error;
pub(crate) mod geodesy;
pub(crate) mod measure;
pub(crate) mod number_text;
pub(crate) mod sparse;
pub(crate) mod text;
pub(crate) mod time;
pub(crate) mod unit;
