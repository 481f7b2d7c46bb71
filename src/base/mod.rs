//! Foundations that every other layer uses: errors, time, units, geodesy, text and sparse rows.

pub(crate) mod angle;
pub(crate) mod buffer;
pub(crate) mod calendar;
pub(crate) mod clock_time;
pub(crate) mod columns;
pub(crate) mod digest;
pub(crate) mod disjoint_sets;
pub(crate) mod duration;
pub(crate) mod error;
pub(crate) mod geodesy;
pub(crate) mod measure;
#[cfg_attr(not(feature = "cli"), allow(dead_code, reason = "only the program sets a memory budget"))]
pub(crate) mod memory;
pub(crate) mod number_text;
pub(crate) mod sparse;
pub(crate) mod text;
pub(crate) mod time;
pub(crate) mod unit;
