//! What is too large for one message goes in several, each with the header `Seqadj-Part: 2/3`.

use async_nats::Message;
use async_nats::jetstream::message::PublishMessage;

const PART_HEADER: &str = "Seqadj-Part";

pub(super) fn needed(bytes: usize, max_payload: usize) -> usize {
    bytes.div_ceil(max_payload).max(1)
}

/// Exactly `count` messages, of about one size.
pub(super) fn split(bytes: Vec<u8>, count: usize) -> impl Iterator<Item = PublishMessage> {
    let whole = axum::body::Bytes::from(bytes);
    (0..count).map(move |k| {
        let [start, end] = [k, k + 1].map(|k| whole.len() * k / count);
        let message = PublishMessage::build().payload(whole.slice(start..end));
        if count > 1 { message.header(PART_HEADER, format!("{}/{count}", k + 1)) } else { message }
    })
}

#[derive(Debug, Default)]
pub(super) struct PartAssembler {
    bytes: Vec<u8>,
    parts: usize,
}

impl PartAssembler {
    /// With its last part, gives the whole and the number of its parts. A whole that lacks one is dropped.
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
