//! Splits a payload that is too large for one NATS message into parts, and reassembles it.
//!
//! Each part has a header such as `Seqadj-Part: 2/3`. A payload that fits into one message has no such
//! header. Commits, results and dead letters all use this scheme.

use async_nats::Message;
use async_nats::jetstream::message::PublishMessage;

const PART_HEADER: &str = "Seqadj-Part";

/// Returns the number of messages, at least 1, that a payload of `bytes` needs.
pub(super) fn needed(bytes: usize, max_payload: usize) -> usize {
    bytes.div_ceil(max_payload).max(1)
}

/// Splits `bytes` into exactly `count` messages of nearly equal size.
pub(super) fn split(bytes: Vec<u8>, count: usize) -> impl Iterator<Item = PublishMessage> {
    let whole = axum::body::Bytes::from(bytes);
    (0..count).map(move |k| {
        let start = whole.len() * k / count;
        let end = whole.len() * (k + 1) / count;
        let message = PublishMessage::build().payload(whole.slice(start..end));
        if count > 1 { message.header(PART_HEADER, format!("{}/{count}", k + 1)) } else { message }
    })
}

/// Reassembles payloads from consecutive messages.
#[derive(Debug, Default)]
pub(super) struct PartAssembler {
    bytes: Vec<u8>,
    /// The number of parts of the current payload that have been received.
    parts: usize,
}

impl PartAssembler {
    /// Adds the next message. If that completes a payload, returns the payload and its number of parts. A
    /// payload with a missing part is discarded.
    pub(super) fn add(&mut self, message: &Message) -> Option<(&[u8], usize)> {
        let header = message.headers.as_ref().and_then(|headers| headers.get(PART_HEADER));
        let (part, count) = header.map_or("1/1", |value| value.as_str()).split_once('/')?;
        let (part, count): (usize, usize) = (part.parse().ok()?, count.parse().ok()?);
        if part == 1 {
            self.bytes.clear();
        } else if part != self.parts + 1 {
            return None;
        }
        self.parts = part;
        self.bytes.extend_from_slice(&message.payload);
        (part == count).then_some((&self.bytes, count))
    }
}
