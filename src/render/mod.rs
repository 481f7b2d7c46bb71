//! Renders typed results as text for people.

pub(crate) mod grid;
