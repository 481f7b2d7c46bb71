//! Notifications (records, events, alarms and notices on their way out) and their live subscribers.
//!
//! Monitors create notifications during estimation, and the broadcaster sends them after the commit. Each
//! subscriber has a bounded queue and is disconnected if that overflows, so a slow client can neither block
//! estimation nor exhaust memory.

use std::sync::{Arc, Mutex, OnceLock, PoisonError};

use tokio::sync::mpsc;

use super::alarm::Alarm;
use crate::engine::Output;
use crate::record::{Event, Record};

/// The maximum number of subscribers of one outlet, and also of the HTTP server.
pub(super) const MAX_SUBSCRIBERS: usize = 64;
/// The number of queued notifications beyond which a subscriber is disconnected.
const MAX_SUBSCRIBER_BACKLOG: usize = 32_768;

/// The content of a [`Notification`].
#[derive(Debug)]
pub(super) enum NotificationPayload {
    Record(Record),
    Event(Event),
    Alarm(Alarm),
    /// An informational message from a source. Notices are not stored.
    Notice(String),
}

/// One output of the daemon. All consumers share it through an `Arc`.
#[derive(Debug)]
pub(super) struct Notification {
    /// The name of the stream that it concerns, if any.
    pub stream: Option<Arc<str>>,
    pub payload: NotificationPayload,
    /// The payload as JSON, serialised on first use and shared by all consumers.
    json: OnceLock<Vec<u8>>,
}

impl Notification {
    pub(super) fn new(stream: Option<Arc<str>>, payload: NotificationPayload) -> Arc<Self> {
        Arc::new(Self { stream, payload, json: OnceLock::new() })
    }

    /// Creates a notification about `stream`.
    pub(super) fn of(stream: &Arc<str>, payload: NotificationPayload) -> Arc<Self> {
        Self::new(Some(stream.clone()), payload)
    }

    pub(super) fn record(&self) -> Option<&Record> {
        if let NotificationPayload::Record(record) = &self.payload { Some(record) } else { None }
    }

    /// Returns the payload as an engine output, or `None` for an alarm.
    pub(super) fn output(&self) -> Option<Output<'_>> {
        match &self.payload {
            NotificationPayload::Record(record) => Some(Output::Record(record)),
            NotificationPayload::Event(event) => Some(Output::Event(event)),
            NotificationPayload::Notice(notice) => Some(Output::Notice(notice)),
            NotificationPayload::Alarm(_) => None,
        }
    }

    /// Returns the payload as one line of JSON, without a line ending.
    pub(super) fn json(&self) -> &[u8] {
        self.json.get_or_init(|| {
            let mut text = Vec::with_capacity(2048);
            // Writing to memory cannot fail.
            let _ = match &self.payload {
                NotificationPayload::Record(record) => serde_json::to_writer(&mut text, record),
                NotificationPayload::Event(event) => serde_json::to_writer(&mut text, event),
                NotificationPayload::Alarm(alarm) => serde_json::to_writer(&mut text, alarm),
                NotificationPayload::Notice(notice) => serde_json::to_writer(&mut text, notice),
            };
            text
        })
    }
}

/// The list of live subscribers, shared between the servers and the estimating threads.
#[derive(Debug, Default)]
pub(super) struct Subscribers(Mutex<Vec<Subscription>>);

/// The queue of one subscriber.
#[derive(Debug)]
struct Subscription {
    /// The only stream that the subscriber wants, or `None` for all streams.
    stream: Option<Arc<str>>,
    queue: mpsc::Sender<Arc<Notification>>,
}

impl Subscribers {
    /// Subscribes to one stream, or to all. The channel closes when its reader falls too far behind, or when
    /// the daemon stops.
    pub(super) fn subscribe(&self, stream: Option<Arc<str>>) -> mpsc::Receiver<Arc<Notification>> {
        let (queue, notifications) = mpsc::channel(MAX_SUBSCRIBER_BACKLOG);
        self.0.lock().unwrap_or_else(PoisonError::into_inner).push(Subscription { stream, queue });
        notifications
    }

    /// Queues notifications for each subscriber that wants them, without blocking. Subscribers whose queues
    /// are full or closed are removed.
    pub(super) fn notify(&self, notifications: &[Arc<Notification>]) {
        self.0.lock().unwrap_or_else(PoisonError::into_inner).retain(|Subscription { stream, queue }| {
            let mut wanted = notifications
                .iter()
                .filter(|notification| stream.is_none() || notification.stream == *stream);
            !queue.is_closed() && wanted.all(|notification| queue.try_send(notification.clone()).is_ok())
        });
    }

    /// Closes every subscription. Readers still receive what is already queued.
    pub(super) fn disconnect_all(&self) {
        self.0.lock().unwrap_or_else(PoisonError::into_inner).clear();
    }
}
