//! The [`SourceContext`], which each task of a feed holds: its settings, and its way to send inputs to the feed.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use tokio::sync::{OwnedSemaphorePermit, mpsc};
use tokio_util::sync::CancellationToken;

use super::Source;
use super::limiter::ConnectionPermit;
use super::quota::InputQuota;
use crate::base::error::Error;
use crate::io::format::{Decoder, FormatList, TimeScale};
use crate::io::table::{Dialect, ExpectedPace};
use crate::model::Column;
use crate::record::{Event, EventKind, Input};

/// The number of bytes that are read and decoded at once. It is small enough for their rows to stay in cache.
pub(super) const CHUNK_BYTES: usize = 32 * 1024;

/// An item of a feed's queue: inputs or a fatal error, and the permit from the sender's [`InputQuota`].
///
/// A consumer that keeps the permit until it has processed the inputs slows down that sender and no other.
pub(crate) type QueuedBatch = (Result<Vec<Input>, Error>, Option<OwnedSemaphorePermit>);

/// What a task that reads a source needs. The feed's queue closes when the last context is dropped.
#[derive(Debug, Clone)]
pub(super) struct SourceContext {
    pub queue: mpsc::Sender<QueuedBatch>,
    pub quota: InputQuota,
    pub stop: CancellationToken,
    /// The feed's total, over all its sources.
    pub bytes_read: Arc<AtomicU64>,
    /// The model's columns, or `None` to infer the columns from each input.
    pub columns: Option<Arc<[Column]>>,
    pub pace: ExpectedPace,
    /// The stream of rows that do not name one.
    pub stream: Option<Arc<str>>,
    pub scale: TimeScale,
    pub dialect: Dialect,
    pub formats: FormatList,
    /// The silence after which a decoder emits the rows that it holds back.
    pub silence: Duration,
    /// The silence after which a `silent` event is raised.
    pub timeout: Option<Duration>,
    /// The permit of an accepted connection, which is protected from eviction while it sends rows.
    pub permit: Option<Arc<ConnectionPermit>>,
    /// Whether the feed itself runs the task, on the consumer's thread. The task may then block to read a file.
    pub is_inline: bool,
}

impl SourceContext {
    /// Returns a context with the settings of `source`, and a quota of its own.
    pub(super) fn for_source(&self, source: &Source) -> Self {
        Self {
            stream: source.stream.clone(),
            scale: source.scale,
            dialect: source.dialect.clone().unwrap_or_default(),
            formats: source.formats.clone(),
            quota: InputQuota::new(),
            ..self.clone()
        }
    }

    /// Returns the context of one connection that a listener has accepted, with a quota of its own.
    pub(super) fn for_connection(&self, permit: Arc<ConnectionPermit>) -> Self {
        Self { permit: Some(permit), quota: InputQuota::new(), ..self.clone() }
    }

    /// Creates a decoder with this context's settings. Messages call its input `name`.
    pub(super) fn decoder(&self, name: &str) -> Decoder {
        let decoder = Decoder::of_columns(name, self.columns.clone())
            .with_pace(self.pace)
            .with_dialect(self.dialect.clone())
            .with_time_scale(self.scale)
            .with_formats(self.formats.clone());
        match &self.stream {
            Some(stream) => decoder.in_stream(stream.clone()),
            None => decoder,
        }
    }

    pub(super) fn count_bytes(&self, bytes: usize) {
        self.bytes_read.fetch_add(bytes as u64, Ordering::Relaxed);
    }

    /// Sends `inputs`, unless there are none. It waits for room in the queue, which is what slows a sender down.
    pub(super) async fn send(&self, inputs: Vec<Input>) {
        if inputs.is_empty() {
            return;
        }
        let active_connection = self.permit.as_ref().filter(|_| has_row(&inputs));
        if let Some(connection) = active_connection {
            // A connection that waits for the queue is not idle.
            connection.protect_for(Duration::MAX);
        }
        let quota_permit = self.quota.acquire(inputs.len()).await;
        // Sending fails only if the feed has been dropped, and then every task is stopping.
        let _ = self.queue.send((Ok(inputs), quota_permit)).await;
        if let Some(connection) = active_connection {
            connection.protect_for(self.timeout.unwrap_or(Duration::MAX));
        }
    }

    /// Sends an error that the feed yields in place of a batch.
    pub(super) async fn send_error(&self, error: Error) {
        let _ = self.queue.send((Err(error), None)).await;
    }

    /// Turns a decoding error into an event. On a socket, one sender's unusable input must not end the feed.
    pub(super) fn bad_input_event(&self, error: &Error) -> Input {
        let event = Event::new(EventKind::BadInput, error.to_string());
        Input::Event(Box::new(Event { stream: self.stream.clone(), ..event }))
    }

    /// Makes the event for the source called `name`, which has sent nothing for `timeout`.
    pub(super) fn silent_event(&self, name: &str, timeout: Duration) -> Input {
        let event =
            Event::new(EventKind::Silent, format!("nothing has come for {} s", timeout.as_secs_f64()));
        Input::Event(Box::new(Event { stream: self.stream.clone(), source: Some(name.into()), ..event }))
    }
}

pub(super) fn has_row(inputs: &[Input]) -> bool {
    inputs.iter().any(|input| matches!(input, Input::Row(_)))
}
