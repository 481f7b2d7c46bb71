//! Hands the stored alarms to one taker, in order and on a thread of its own, until each has been taken.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::sync::mpsc::{Receiver, SyncSender, sync_channel};
use std::time::{Duration, Instant};

use super::alarm::Alarm;
use super::store::{Location, Notes, Page};
use crate::error::Error;

const FIRST_DELAY: Duration = Duration::from_millis(500);
const LONGEST_DELAY: Duration = Duration::from_secs(60);
const AT_ONCE: usize = 100;

/// It fails with the reason why the alarm is to be given again.
pub(super) type Taker = Box<dyn FnMut(&Alarm) -> Result<(), String> + Send>;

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
        store: Location,
        taker: Taker,
    ) -> Result<Self, Error> {
        let progress = Arc::new(Progress { delivered: delivered.into(), ..Progress::default() });
        let (bell, rings) = sync_channel(1);
        let round = Round { name, store, taker, progress: progress.clone(), rings };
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
    store: Location,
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
        let page = Page { after: Some(self.progress.delivered.load(Relaxed)), before: None, limit: AT_ONCE };
        let alarms = self.store.read().and_then(|store| store.notes::<Alarm>(Notes::Alarms, None, page));
        let alarms = alarms.map_err(|error| error.to_string())?;
        for (id, alarm) in &alarms {
            if self.is_dismissed() {
                break;
            }
            (self.taker)(alarm)?;
            self.progress.delivered.store(*id, Relaxed);
            if self.progress.is_failing.swap(false, Relaxed) {
                tracing::info!("{}: it takes alarms again", self.name);
            }
        }
        Ok(alarms.len())
    }
}
