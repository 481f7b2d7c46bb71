//! Hands the stored alarms to one taker, in order and on a thread of its own, until each has been taken.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::sync::mpsc::{Receiver, SyncSender, sync_channel};
use std::time::{Duration, Instant};

use super::alarm::Alarm;
use super::store::{DatabaseLocation, EventTable, PageRequest};
use crate::base::error::Error;

const MIN_RETRY_DELAY: Duration = Duration::from_millis(500);
const MAX_RETRY_DELAY: Duration = Duration::from_secs(60);
const MAX_ALARMS_PER_READ: usize = 100;

/// It fails with the reason why the alarm is to be given again.
pub(super) type AlarmSink = Box<dyn FnMut(&Alarm) -> Result<(), String> + Send>;

/// Where the alarms wait.
pub(super) trait AlarmQueue: Send + 'static {
    /// The next ones, after the last that was `delivered`.
    fn pending_after(&mut self, delivered: u64) -> Result<Vec<Alarm>, Error>;

    /// Says what has become of the first that waits.
    fn acknowledge(&mut self, _is_taken: bool) {}
}

impl AlarmQueue for DatabaseLocation {
    fn pending_after(&mut self, delivered: u64) -> Result<Vec<Alarm>, Error> {
        let page = PageRequest { after: Some(delivered), before: None, limit: MAX_ALARMS_PER_READ };
        Ok(self.read()?.read_page(EventTable::Alarms, None, page)?.into_iter().map(|note| note.1).collect())
    }
}

/// Its thread ends when it is dropped.
#[derive(Debug)]
pub(super) struct AlarmDispatcher {
    /// Its progress is stored under this name.
    pub name: &'static str,
    progress: Arc<DeliveryProgress>,
    wake_sender: SyncSender<()>,
}

#[derive(Debug, Default)]
struct DeliveryProgress {
    /// The id of the last alarm that was taken.
    delivered: AtomicU64,
    failures: AtomicU64,
    is_failing: AtomicBool,
}

impl AlarmDispatcher {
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

    pub(super) fn wake(&self) {
        let _ = self.wake_sender.try_send(());
    }

    pub(super) fn delivered(&self) -> u64 {
        self.progress.delivered.load(Relaxed)
    }

    pub(super) fn failures(&self) -> u64 {
        self.progress.failures.load(Relaxed)
    }

    /// Whether it is worth waiting for.
    pub(super) fn is_busy(&self, last_alarm: u64) -> bool {
        self.delivered() < last_alarm && !self.progress.is_failing.load(Relaxed)
    }
}

struct DeliveryLoop {
    name: &'static str,
    queue: Box<dyn AlarmQueue>,
    sink: AlarmSink,
    progress: Arc<DeliveryProgress>,
    wakeups: Receiver<()>,
}

impl DeliveryLoop {
    fn run(mut self) {
        let mut delay = MIN_RETRY_DELAY;
        while !self.is_stopped() {
            match self.deliver() {
                Ok(0) => _ = self.wakeups.recv(),
                Ok(_) => {}
                Err(cause) => {
                    self.progress.failures.fetch_add(1, Relaxed);
                    let was_failing = self.progress.is_failing.swap(true, Relaxed);
                    delay = if was_failing { (2 * delay).min(MAX_RETRY_DELAY) } else { MIN_RETRY_DELAY };
                    if !was_failing {
                        tracing::warn!("{}: {cause}; the alarms wait, and are tried again", self.name);
                    }
                    // New alarms must not cut the back-off short.
                    let began = Instant::now();
                    while began.elapsed() < delay && !self.is_stopped() {
                        let _ = self.wakeups.recv_timeout(delay.saturating_sub(began.elapsed()));
                    }
                }
            }
        }
    }

    fn is_stopped(&self) -> bool {
        Arc::strong_count(&self.progress) == 1
    }

    /// Returns how many were taken.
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
            self.progress.delivered.store(alarm.id, Relaxed);
            if self.progress.is_failing.swap(false, Relaxed) {
                tracing::info!("{}: it takes alarms again", self.name);
            }
        }
        Ok(alarms.len())
    }
}
