//! What every task of a feed shares: the way to the queue, and the settings.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use tokio::sync::{OwnedSemaphorePermit, mpsc};
use tokio_util::sync::CancellationToken;

use super::Source;
use super::limiter::ConnectionPermit;
use super::quota::InputQuota;
use crate::base::error::Error;
use crate::io::format::{Decoder, TimeScale};
use crate::io::table::Dialect;
use crate::model::Column;
use crate::record::Input;
use crate::record::{Event, EventKind};

/// Bytes that are decoded at once: few enough that their rows stay in the cache.
pub(crate) const CHUNK: usize = 32 * 1024;

/// Whoever takes it may keep the permit until the inputs are dealt with, which holds up that sender alone.
pub(crate) type Batch = (Result<Vec<Input>, Error>, Option<OwnedSemaphorePermit>);

#[derive(Debug, Clone)]
pub(super) struct Link {
    pub queue: mpsc::Sender<Batch>,
    pub allowance: InputQuota,
    pub stop: CancellationToken,
    pub bytes_read: Arc<AtomicU64>,
    /// `None` to read each input's own.
    pub columns: Option<Arc<[Column]>>,
    pub stream: Option<Arc<str>>,
    pub scale: TimeScale,
    pub dialect: Dialect,
    pub silence: Duration,
    pub timeout: Option<Duration>,
    /// The place of a connection that was accepted.
    pub guest: Option<Arc<ConnectionPermit>>,
}

impl Link {
    pub(super) fn for_source(&self, source: &Source) -> Self {
        let (stream, dialect) = (source.stream.clone(), source.dialect.clone().unwrap_or_default());
        Self { stream, scale: source.scale, dialect, allowance: InputQuota::new(), ..self.clone() }
    }

    pub(super) fn decoder(&self, name: &str) -> Decoder {
        let decoder = Decoder::of_columns(name, self.columns.clone()).with_dialect(self.dialect.clone());
        self.stream.clone().into_iter().fold(decoder.with_time_scale(self.scale), Decoder::in_stream)
    }

    pub(super) fn count(&self, bytes: usize) {
        self.bytes_read.fetch_add(bytes as u64, Ordering::Relaxed);
    }

    /// Waits for room in the queue, which is what slows a sender down. If the feed was dropped, all is stopping.
    pub(super) async fn send(&self, inputs: Vec<Input>) {
        let guest = self.guest.as_ref().filter(|_| has_row(&inputs));
        // A wait for the queue is no idleness.
        guest.inspect(|guest| guest.protect_for(Duration::MAX));
        if !inputs.is_empty() {
            let permit = self.allowance.acquire(inputs.len()).await;
            let _ = self.queue.send((Ok(inputs), permit)).await;
        }
        guest.inspect(|guest| guest.protect_for(self.timeout.unwrap_or(Duration::MAX)));
    }

    pub(super) async fn fail(&self, error: Error) {
        let _ = self.queue.send((Err(error), None)).await;
    }

    /// On a socket, one sender's unusable input must not end the others'.
    pub(super) fn refusal(&self, error: &Error) -> Input {
        Input::Event(Box::new(Event {
            stream: self.stream.clone(),
            ..Event::new(EventKind::BadInput, error.to_string())
        }))
    }

    pub(super) fn silent(&self, name: &str, timeout: Duration) -> Input {
        let event =
            Event::new(EventKind::Silent, format!("nothing has come for {} s", timeout.as_secs_f64()));
        Input::Event(Box::new(Event { stream: self.stream.clone(), source: Some(name.into()), ..event }))
    }
}

pub(super) fn has_row(inputs: &[Input]) -> bool {
    inputs.iter().any(|input| matches!(input, Input::Row(_)))
}
