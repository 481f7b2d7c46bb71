//! Hands the stored alarms to one taker, in order and on a thread of its own, until each has been taken.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::sync::mpsc::{Receiver, SyncSender, sync_channel};
use std::time::{Duration, Instant};

use super::alarm::Alarm;
use super::store::{Location, Notes, Page};
use crate::base::error::Error;

const FIRST_DELAY: Duration = Duration::from_millis(500);
const LONGEST_DELAY: Duration = Duration::from_secs(60);
const AT_ONCE: usize = 100;

/// It fails with the reason why the alarm is to be given again.
pub(super) type Taker = Box<dyn FnMut(&Alarm) -> Result<(), String> + Send>;

/// Where the alarms wait.
pub(super) trait Queue: Send + 'static {
    /// The next ones, after the last that was `delivered`.
    fn waiting(&mut self, delivered: u64) -> Result<Vec<Alarm>, Error>;

    /// Says what has become of the first that waits.
    fn settle(&mut self, _is_taken: bool) {}
}

impl Queue for Location {
    fn waiting(&mut self, delivered: u64) -> Result<Vec<Alarm>, Error> {
        let page = Page { after: Some(delivered), before: None, limit: AT_ONCE };
        Ok(self.read()?.notes(Notes::Alarms, None, page)?.into_iter().map(|note| note.1).collect())
    }
}

/// Its thread ends when it is dropped.
#[derive(Debug)]
pub(super) struct Courier {
    /// Its progress is stored under this name.
    pub name: &'static str,
    progress: Arc<Progress>,
    bell: SyncSender<()>,
}

#[derive(Debug, Default)]
struct Progress {
    /// The id of the last alarm that was taken.
    delivered: AtomicU64,
    failures: AtomicU64,
    is_failing: AtomicBool,
}

impl Courier {
    pub(super) fn start(
        name: &'static str,
        delivered: u64,
        queue: impl Queue,
        taker: Taker,
    ) -> Result<Self, Error> {
        let progress = Arc::new(Progress { delivered: delivered.into(), ..Progress::default() });
        let (bell, rings) = sync_channel(1);
        let round = Round { name, queue: Box::new(queue), taker, progress: progress.clone(), rings };
        let thread = std::thread::Builder::new().name(name.into()).spawn(|| round.run());
        thread.map(|_| Self { name, progress, bell }).map_err(|error| Error::io(name, error))
    }

    pub(super) fn wake(&self) {
        let _ = self.bell.try_send(());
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

struct Round {
    name: &'static str,
    queue: Box<dyn Queue>,
    taker: Taker,
    progress: Arc<Progress>,
    rings: Receiver<()>,
}

impl Round {
    fn run(mut self) {
        let mut delay = FIRST_DELAY;
        while !self.is_dismissed() {
            match self.deliver() {
                Ok(0) => _ = self.rings.recv(),
                Ok(_) => {}
                Err(cause) => {
                    self.progress.failures.fetch_add(1, Relaxed);
                    let was_failing = self.progress.is_failing.swap(true, Relaxed);
                    delay = if was_failing { (2 * delay).min(LONGEST_DELAY) } else { FIRST_DELAY };
                    if !was_failing {
                        tracing::warn!("{}: {cause}; the alarms wait, and are tried again", self.name);
                    }
                    // New alarms must not cut the back-off short.
                    let began = Instant::now();
                    while began.elapsed() < delay && !self.is_dismissed() {
                        let _ = self.rings.recv_timeout(delay.saturating_sub(began.elapsed()));
                    }
                }
            }
        }
    }

    fn is_dismissed(&self) -> bool {
        Arc::strong_count(&self.progress) == 1
    }

    /// Returns how many were taken.
    fn deliver(&mut self) -> Result<usize, String> {
        let alarms =
            self.queue.waiting(self.progress.delivered.load(Relaxed)).map_err(|error| error.to_string())?;
        for alarm in &alarms {
            if self.is_dismissed() {
                self.queue.settle(false);
                break;
            }
            let taken = (self.taker)(alarm);
            self.queue.settle(taken.is_ok());
            taken?;
            self.progress.delivered.store(alarm.id, Relaxed);
            if self.progress.is_failing.swap(false, Relaxed) {
                tracing::info!("{}: it takes alarms again", self.name);
            }
        }
        Ok(alarms.len())
    }
}
