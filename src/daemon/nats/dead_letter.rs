//! The dead-letter queue: copies of input messages that could not be used, wholly or in part.
//!
//! The copies are kept under the subject `CLUSTER.aside`, so that an operator can correct and resend them.
//! This module also removes messages that are too malformed to be delivered, which would block their
//! partition.

use async_nats::HeaderName;
use async_nats::jetstream::ErrorCode;
use async_nats::jetstream::response::Response;
use async_nats::jetstream::stream::{RawMessage, Stream};
use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use serde::Deserialize;
use serde_json::json;

use super::cluster::ClusterConnection;
use super::input::MAX_MESSAGES_PER_PULL;
use super::{parts, streams};
use crate::base::error::Error;

pub(super) const INVALID_SUBJECT: &str = "its subject is not ASCII; percent-encode the stream's name";
pub(super) const INVALID_HEADERS: &str = "its headers are malformed, or not UTF-8";

/// An input message that is to be copied to the dead-letter queue.
pub(super) struct DeadLetter<'a> {
    pub partition: u32,
    /// The message's sequence number in the partition's input.
    pub sequence: u64,
    /// When the broker stored the message, in nanoseconds since 1970.
    pub time: i64,
    pub subject: &'a str,
    pub payload: &'a [u8],
}

/// A message that was removed from a partition's input because it could not be delivered.
pub(super) struct RemovedMessage {
    pub sequence: u64,
    pub cause: &'static str,
}

/// Publishes a copy of a message, with its subject and the `cause` as headers. The message id is derived from
/// the original, so the broker discards a second copy that is made after a crash.
pub(super) async fn copy(
    cluster: &ClusterConnection,
    dead_letter: DeadLetter<'_>,
    cause: &str,
) -> Result<(), Error> {
    let DeadLetter { partition, sequence, time, subject, payload } = dead_letter;
    for (k, part) in
        parts::split(payload.to_vec(), parts::needed(payload.len(), cluster.max_payload())).enumerate()
    {
        let part = part
            .message_id(format!("{partition}.{sequence}.{time}.{k}"))
            .header("Seqadj-Subject", as_header(subject))
            .header("Seqadj-Cause", as_header(cause));
        cluster.publish(streams::subject(cluster, format!("aside.{partition}.{sequence}")), part).await?;
    }
    Ok(())
}

/// Sanitises untrusted text for a header: printable ASCII only, so that it cannot end the line, and at most
/// 300 characters.
fn as_header(text: &str) -> String {
    text.chars()
        .map(|character| if (' '..='~').contains(&character) { character } else { '?' })
        .take(300)
        .collect()
}

/// Returns whether a subject consists of visible ASCII characters only.
pub(super) fn is_valid_subject(subject: &str) -> bool {
    subject.bytes().all(|byte| byte.is_ascii_graphic())
}

/// Returns whether the NATS client can parse this header block.
fn are_valid_headers(bytes: &[u8]) -> bool {
    let mut lines = str::from_utf8(bytes).unwrap_or_default().lines();
    let first = lines.next();
    let mut may_continue = false;
    first.is_some_and(|first| first.trim_end() == "NATS/1.0")
        && lines.all(|line| {
            let is_named = line.split_once(':').is_some_and(|(name, _)| name.parse::<HeaderName>().is_ok());
            let is_valid =
                line.is_empty() || is_named || may_continue && line.starts_with(char::is_whitespace);
            may_continue = !line.is_empty();
            is_valid
        })
}

/// Moves messages with malformed subjects or headers from the front of a partition's `input` to the
/// dead-letter queue, and returns them.
///
/// The broker stores such messages, but the client drops its connection when one is delivered. The partition
/// is then reopened, which calls this function. It inspects as many messages as one pull can return, through
/// the JetStream API, which encodes them in JSON and base64.
pub(super) async fn remove_undeliverable(
    cluster: &ClusterConnection,
    partition: u32,
    input: &Stream,
) -> Result<Vec<RemovedMessage>, Error> {
    #[derive(Deserialize)]
    struct MessageResponse {
        message: RawMessage,
    }
    let name = &input.cached_info().config.name;
    let state = &input.cached_info().state;
    let mut next = state.first_sequence.max(1);
    let mut bytes = 0;
    let mut removed = Vec::new();
    for _ in 0..state.messages.min(MAX_MESSAGES_PER_PULL as u64) {
        let request = json!({ "seq": next, "next_by_subj": ">" });
        let answer = cluster.context.request(format!("STREAM.MSG.GET.{name}"), &request).await;
        let RawMessage { subject, sequence, payload, headers, time } =
            match answer.map_err(cluster.failed(name))? {
                Response::Ok(MessageResponse { message }) => message,
                Response::Err { error } if error.error_code() == ErrorCode::NO_MESSAGE_FOUND => break,
                Response::Err { error } => return Err(cluster.failed(name)(error)),
            };
        let decode = |text: &String| BASE64_STANDARD.decode(text).unwrap_or_default();
        let has_valid_headers = headers.iter().all(|headers| are_valid_headers(&decode(headers)));
        let cause = if !is_valid_subject(&subject) {
            Some(INVALID_SUBJECT)
        } else if !has_valid_headers {
            Some(INVALID_HEADERS)
        } else {
            None
        };
        if let Some(cause) = cause {
            // Copy before deleting, so that a crash in between loses nothing.
            let time = time.unix_timestamp_nanos() as i64;
            let payload = &decode(&payload);
            copy(cluster, DeadLetter { partition, sequence, time, subject: &subject, payload }, cause)
                .await?;
            input.delete_message(sequence).await.map_err(cluster.failed(name))?;
            removed.push(RemovedMessage { sequence, cause });
        }
        next = sequence + 1;
        bytes += payload.len() / 4 * 3;
        // No pull returns more than this. Base64 takes 4 characters for each 3 bytes counted above.
        if bytes > 4 * cluster.client.max_payload().max(1 << 20) {
            break;
        }
    }
    Ok(removed)
}
