//! What the daemon gives out once it is stored, and those who follow that live.

use std::sync::{Arc, Mutex, OnceLock, PoisonError};

use tokio::sync::mpsc;

use super::alarm::Alarm;
use crate::engine::Output;
use crate::record::{Event, Record};

/// The followers of one kind: of one port, or over HTTP.
pub(super) const MAX_SUBSCRIBERS: usize = 64;
/// A follower that is further behind is let go.
const MAX_SUBSCRIBER_BACKLOG: usize = 32_768;

#[derive(Debug)]
pub(super) enum NotificationPayload {
    Record(Record),
    Event(Event),
    Alarm(Alarm),
    Notice(String),
}

#[derive(Debug)]
pub(super) struct Notification {
    pub stream: Option<Arc<str>>,
    pub payload: NotificationPayload,
    /// Spelled once for all who ask.
    json: OnceLock<Vec<u8>>,
}

impl Notification {
    pub(super) fn new(stream: Option<Arc<str>>, payload: NotificationPayload) -> Arc<Self> {
        Arc::new(Self { stream, payload, json: OnceLock::new() })
    }

    pub(super) fn of(stream: &Arc<str>, payload: NotificationPayload) -> Arc<Self> {
        Self::new(Some(stream.clone()), payload)
    }

    pub(super) fn record(&self) -> Option<&Record> {
        if let NotificationPayload::Record(record) = &self.payload { Some(record) } else { None }
    }

    pub(super) fn output(&self) -> Option<Output<'_>> {
        match &self.payload {
            NotificationPayload::Record(record) => Some(Output::Record(record)),
            NotificationPayload::Event(event) => Some(Output::Event(event)),
            NotificationPayload::Notice(notice) => Some(Output::Notice(notice)),
            NotificationPayload::Alarm(_) => None,
        }
    }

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

#[derive(Debug, Default)]
pub(super) struct Subscribers(Mutex<Vec<Subscription>>);

#[derive(Debug)]
struct Subscription {
    stream: Option<Arc<str>>,
    queue: mpsc::Sender<Arc<Notification>>,
}

impl Subscribers {
    /// The news of one stream, or of all. It ends when its reader falls too far behind, or the daemon stops.
    pub(super) fn subscribe(&self, stream: Option<Arc<str>>) -> mpsc::Receiver<Arc<Notification>> {
        let (queue, notifications) = mpsc::channel(MAX_SUBSCRIBER_BACKLOG);
        self.0.lock().unwrap_or_else(PoisonError::into_inner).push(Subscription { stream, queue });
        notifications
    }

    /// It never waits.
    pub(super) fn notify(&self, notifications: &[Arc<Notification>]) {
        self.0.lock().unwrap_or_else(PoisonError::into_inner).retain(|Subscription { stream, queue }| {
            let mut wanted = notifications
                .iter()
                .filter(|notification| stream.is_none() || notification.stream == *stream);
            !queue.is_closed() && wanted.all(|notification| queue.try_send(notification.clone()).is_ok())
        });
    }

    pub(super) fn disconnect_all(&self) {
        self.0.lock().unwrap_or_else(PoisonError::into_inner).clear();
    }
}
