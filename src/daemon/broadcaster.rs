//! Publishes the results of a commit to everyone who gets them immediately: the status cache, live
//! subscribers, the log and the embedding program.
//!
//! This is the last stage of a cycle (estimate, commit, publish). It must run only after the commit has
//! succeeded, so that nobody sees a result that a crash could undo.

use std::sync::{Arc, Mutex, PoisonError};

use super::monitors::MonitorSet;
use super::notification::{Notification, NotificationPayload, Subscribers};
use super::status::StatusCache;
use crate::base::error::Error;
use crate::engine::Output;

/// The embedding program's callback for the records, events and notices of each commit.
pub(super) type OutputHandler = Box<dyn FnMut(&[Output<'_>]) -> Result<(), Error> + Send>;

/// A handle to all immediate consumers of committed results. Clones share the same consumers.
#[derive(Clone)]
pub(super) struct Broadcaster {
    pub status_cache: Arc<StatusCache>,
    pub subscribers: Arc<Subscribers>,
    on_outputs: Option<Arc<Mutex<OutputHandler>>>,
}

impl Broadcaster {
    pub(super) fn new(on_outputs: Option<OutputHandler>) -> Self {
        Self {
            status_cache: Arc::default(),
            subscribers: Arc::default(),
            on_outputs: on_outputs.map(|handler| Arc::new(Mutex::new(handler))),
        }
    }

    /// Updates the status cache from `monitors` and broadcasts their notifications. Call this only after
    /// their current batch has been committed; it starts the next batch.
    pub(super) fn publish_commit(&self, monitors: &mut MonitorSet) -> Result<(), Error> {
        let notifications = monitors.update_status(&mut self.status_cache.lock());
        self.broadcast(&notifications)
    }

    /// Sends `notifications` to the subscribers, logs the alarms among them, and passes the others to the
    /// output handler. Only that handler can fail.
    pub(super) fn broadcast(&self, notifications: &[Arc<Notification>]) -> Result<(), Error> {
        self.subscribers.notify(notifications);
        for notification in notifications {
            let NotificationPayload::Alarm(alarm) = &notification.payload else { continue };
            let id = alarm.id;
            let kind = alarm.kind.as_str();
            let stream = &*alarm.stream;
            if alarm.raised {
                tracing::warn!(id, kind, stream, "{alarm}");
            } else {
                tracing::info!(id, kind, stream, "{alarm}");
            }
        }
        match &self.on_outputs {
            Some(handler) if !notifications.is_empty() => {
                let outputs =
                    Vec::from_iter(notifications.iter().filter_map(|notification| notification.output()));
                handler.lock().unwrap_or_else(PoisonError::into_inner)(&outputs)
            }
            _ => Ok(()),
        }
    }
}
