//! Delivers committed alarms to one sink (the webhook or the embedding program's handler), in order.
//!
//! Each sink has a dispatcher with its own thread, so a slow sink delays neither estimation nor other sinks.
//! The thread reads alarms from durable storage, and so never delivers one that is not committed.
//!
//! Delivery is at least once. An alarm counts as delivered only after the sink has returned successfully, and
//! that progress is stored later: with the next commit, or by an acknowledgement to the broker. A crash in
//! between repeats the alarm. Receivers can recognise the repetition by the alarm's id.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::sync::mpsc::{Receiver, SyncSender, sync_channel};
use std::time::{Duration, Instant};

use super::alarm::Alarm;
use super::backoff::Backoff;
use super::store::{DatabaseLocation, EventTable, PageRequest};
use crate::base::error::Error;

/// The delays between attempts to deliver an alarm to a failing sink.
const RETRY_BACKOFF: Backoff = Backoff { min: Duration::from_millis(500), max: Duration::from_secs(60) };
/// The number of alarms that one query reads from the database.
const MAX_ALARMS_PER_READ: usize = 100;

/// A consumer of alarms. An error gives the reason for the failure, and causes a retry of the same alarm.
pub(super) type AlarmSink = Box<dyn FnMut(&Alarm) -> Result<(), String> + Send>;

/// Durable storage of the alarms that await delivery: the database, or a stream on the broker.
pub(super) trait AlarmQueue: Send + 'static {
    /// Returns the next few alarms, oldest first. `delivered` is the id of the last delivered alarm.
    fn pending_after(&mut self, delivered: u64) -> Result<Vec<Alarm>, Error>;

    /// Reports whether the oldest pending alarm was delivered. Only a queue that tracks its own position
    /// needs to implement this.
    fn acknowledge(&mut self, _is_delivered: bool) {}
}

impl AlarmQueue for DatabaseLocation {
    fn pending_after(&mut self, delivered: u64) -> Result<Vec<Alarm>, Error> {
        let page = PageRequest { after: Some(delivered), before: None, limit: MAX_ALARMS_PER_READ };
        let alarms = self.read()?.read_page(EventTable::Alarms, None, page)?;
        Ok(alarms.into_iter().map(|alarm| alarm.value).collect())
    }
}

/// The handle of one sink's delivery thread. Dropping the handle ends the thread.
#[derive(Debug)]
pub(super) struct AlarmDispatcher {
    /// The sink's name, which is its key in the database and its label in the metrics.
    pub name: &'static str,
    progress: Arc<DeliveryProgress>,
    wake_sender: SyncSender<()>,
}

/// The state that the delivery thread shares with its handle.
#[derive(Debug, Default)]
struct DeliveryProgress {
    /// The id of the last alarm that the sink has accepted.
    delivered: AtomicU64,
    /// The number of failed delivery attempts since the start.
    failures: AtomicU64,
    /// Whether the latest attempt has failed.
    is_failing: AtomicBool,
}

impl AlarmDispatcher {
    /// Starts a thread that delivers the alarms after the id `delivered` from `queue` to `sink`.
    pub(super) fn start(
        name: &'static str,
        delivered: u64,
        queue: impl AlarmQueue,
        sink: AlarmSink,
    ) -> Result<Self, Error> {
        let progress =
            Arc::new(DeliveryProgress { delivered: delivered.into(), ..DeliveryProgress::default() });
        let (wake_sender, wakeups) = sync_channel(1);
        let delivery =
            DeliveryLoop { name, queue: Box::new(queue), sink, progress: progress.clone(), wakeups };
        let thread = std::thread::Builder::new().name(name.into()).spawn(|| delivery.run());
        thread.map(|_| Self { name, progress, wake_sender }).map_err(|error| Error::io(name, error))
    }

    /// Makes the thread check its queue. This never blocks: one pending wake-up is enough.
    pub(super) fn wake(&self) {
        let _ = self.wake_sender.try_send(());
    }

    /// Returns the id of the last alarm that the sink has accepted.
    pub(super) fn delivered(&self) -> u64 {
        self.progress.delivered.load(Relaxed)
    }

    pub(super) fn failures(&self) -> u64 {
        self.progress.failures.load(Relaxed)
    }

    /// Returns whether alarms up to the id `last_alarm` remain to be delivered and the sink is working, so
    /// that waiting for the dispatcher is worthwhile.
    pub(super) fn is_busy(&self, last_alarm: u64) -> bool {
        self.delivered() < last_alarm && !self.progress.is_failing.load(Relaxed)
    }
}

/// The state of the delivery thread.
struct DeliveryLoop {
    name: &'static str,
    queue: Box<dyn AlarmQueue>,
    sink: AlarmSink,
    progress: Arc<DeliveryProgress>,
    wakeups: Receiver<()>,
}

impl DeliveryLoop {
    /// Delivers alarms until the handle is dropped, and retries failures with exponential back-off.
    fn run(mut self) {
        let mut delay = RETRY_BACKOFF.min;
        while !self.is_stopped() {
            match self.deliver() {
                Ok(0) => _ = self.wakeups.recv(),
                Ok(_) => {}
                Err(cause) => {
                    self.progress.failures.fetch_add(1, Relaxed);
                    let was_failing = self.progress.is_failing.swap(true, Relaxed);
                    delay = if was_failing { RETRY_BACKOFF.after(delay) } else { RETRY_BACKOFF.min };
                    if !was_failing {
                        tracing::warn!(
                            "{}: {cause}; alarms are queued, and delivery will be retried",
                            self.name
                        );
                    }
                    // A wake-up for a new alarm must not cut the back-off short.
                    let began = Instant::now();
                    while began.elapsed() < delay && !self.is_stopped() {
                        let _ = self.wakeups.recv_timeout(delay.saturating_sub(began.elapsed()));
                    }
                }
            }
        }
    }

    /// Returns whether the [`AlarmDispatcher`], the only other owner of `progress`, has been dropped.
    fn is_stopped(&self) -> bool {
        Arc::strong_count(&self.progress) == 1
    }

    /// Reads pending alarms once and delivers them, stopping at the first failure. Returns how many were
    /// read.
    fn deliver(&mut self) -> Result<usize, String> {
        let alarms = self
            .queue
            .pending_after(self.progress.delivered.load(Relaxed))
            .map_err(|error| error.to_string())?;
        for alarm in &alarms {
            if self.is_stopped() {
                self.queue.acknowledge(false);
                break;
            }
            let outcome = (self.sink)(alarm);
            self.queue.acknowledge(outcome.is_ok());
            outcome?;
            // Advance only after the sink has accepted the alarm, so that a crash repeats it and never loses it.
            self.progress.delivered.store(alarm.id, Relaxed);
            if self.progress.is_failing.swap(false, Relaxed) {
                tracing::info!("{}: alarms are being delivered again", self.name);
            }
        }
        Ok(alarms.len())
    }
}
