//! The bounded way from the sources to the daemon's thread. Senders get their turns in order.

use std::sync::Arc;
use std::sync::mpsc::{Receiver, RecvTimeoutError, Sender, channel};
use std::time::{Duration, Instant};

use serde::Serialize;
use tokio::sync::{OwnedSemaphorePermit, Semaphore, oneshot};

use super::turn::Fate;
use crate::engine::Input;

/// The inputs that may wait, and so about the most in one commit.
const ROOM: usize = 4096;
/// Commits lie at least this far apart unless the inbox is full, as each costs a flush of the disk.
const SHORTEST_TURN: Duration = Duration::from_millis(10);
/// Of the lines that a receipt names.
const MOST_PROBLEMS: usize = 20;

#[derive(Debug)]
pub(super) enum Letter {
    /// A receipt is sent once they are stored.
    Inputs(Vec<Input>, Option<oneshot::Sender<Receipt>>),
    /// The answer is whether there was such a stream.
    Forget(Arc<str>, oneshot::Sender<bool>),
    Stop,
}

/// What became of the rows of a POST.
#[derive(Debug, Default, Serialize)]
pub(super) struct Receipt {
    pub stored: u64,
    pub repeated: u64,
    pub refused: u64,
    pub problems: Vec<String>,
}

impl Receipt {
    pub(super) fn note(&mut self, fate: &Fate) {
        match fate {
            Fate::Stored => self.stored += 1,
            Fate::Repeated => self.repeated += 1,
            Fate::Refused(event, _) => {
                self.refused += 1;
                self.problems.extend((self.problems.len() < MOST_PROBLEMS).then(|| event.to_string()));
            }
        }
    }

    pub(super) fn add(&mut self, other: Self) {
        self.stored += other.stored;
        self.repeated += other.repeated;
        self.refused += other.refused;
        self.problems.extend(other.problems);
        self.problems.truncate(MOST_PROBLEMS);
    }
}

type Envelope = (Letter, Instant, Option<OwnedSemaphorePermit>);

#[derive(Debug, Clone)]
pub(super) struct Mailbox {
    letters: Sender<Envelope>,
    room: Arc<Semaphore>,
}

#[derive(Debug)]
pub(super) struct Inbox {
    letters: Receiver<Envelope>,
    room: Arc<Semaphore>,
    emptied: Instant,
}

pub(super) fn open() -> (Mailbox, Inbox) {
    let ((sender, letters), room) = (channel(), Arc::new(Semaphore::new(ROOM)));
    (Mailbox { letters: sender, room: room.clone() }, Inbox { letters, room, emptied: Instant::now() })
}

impl Mailbox {
    /// Waits for room. If the daemon has ended, the letter is dropped, and with it any way to answer.
    pub(super) async fn send(&self, letter: Letter) {
        let size = if let Letter::Inputs(inputs, _) = &letter { inputs.len().clamp(1, ROOM) } else { 1 };
        let sent = Instant::now();
        let place = self.room.clone().acquire_many_owned(size as u32).await.ok();
        let _ = self.letters.send((letter, sent, place));
    }

    pub(super) fn stop(&self) {
        let _ = self.letters.send((Letter::Stop, Instant::now(), None));
    }
}

impl Inbox {
    /// All that waits, each with when it was sent. It is empty if nothing comes within `patience`.
    pub(super) fn take(&mut self, patience: Duration) -> Vec<(Letter, Instant)> {
        let first = match self.letters.recv_timeout(patience) {
            Ok(first) => first,
            Err(RecvTimeoutError::Timeout) => return Vec::new(),
            Err(RecvTimeoutError::Disconnected) => return vec![(Letter::Stop, Instant::now())],
        };
        if self.room.available_permits() > 0 {
            std::thread::sleep(SHORTEST_TURN.saturating_sub(self.emptied.elapsed()));
        }
        self.emptied = Instant::now();
        // Their places are freed only together, or a fast sender would never let the turn end.
        let all = Vec::from_iter([first].into_iter().chain(self.letters.try_iter()));
        all.into_iter().map(|(letter, sent, _)| (letter, sent)).collect()
    }
}
