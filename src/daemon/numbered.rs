//! A value paired with its position in a sequence.
//!
//! Inputs are numbered on arrival, and their results and notifications carry the same number. That restores
//! their order after several threads have processed them, and links each result to its sender. The items of a
//! page of history are numbered too, so that a client can ask for the next page.

/// A value with its sequence number.
#[derive(Debug)]
pub(super) struct Numbered<T> {
    pub number: u64,
    pub value: T,
}

impl<T> Numbered<T> {
    pub(super) fn new(number: u64, value: T) -> Self {
        Self { number, value }
    }

    /// Numbers `values` consecutively, starting with `first`.
    pub(super) fn consecutive(first: u64, values: Vec<T>) -> impl Iterator<Item = Self> {
        (first..).zip(values).map(|(number, value)| Self { number, value })
    }
}
