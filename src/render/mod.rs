//! Renders typed results as text for people.
//!
//! The layers below return data. This layer holds the `Display` implementations of those results, and
//! the tables that the terminal output and the HTML reports share.

#[cfg(feature = "cli")]
mod accuracy;
mod adjustment;
mod adjustment_verdict;
mod design;
mod points;
#[cfg(feature = "cli")]
pub(crate) mod streams;
mod summary;
pub(crate) mod table;
mod tuning;
mod verification;
