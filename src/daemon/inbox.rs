//! The bounded way from the sources to the daemon's thread. Senders get their turns in order.

use std::sync::Arc;
use std::sync::mpsc::{Receiver, RecvTimeoutError, Sender, channel};
use std::time::{Duration, Instant};

use serde::Serialize;
use tokio::sync::{OwnedSemaphorePermit, oneshot};

use super::turn::Fate;
use crate::pipeline::link::Allowance;
use crate::record::Input;

/// Commits lie at least this far apart unless the inbox is full, as each costs a flush of the disk.
pub(super) const SHORTEST_TURN: Duration = Duration::from_millis(10);
/// Of the lines that a receipt names.
const MAX_PROBLEMS: usize = 20;

#[derive(Debug)]
pub(super) enum Letter {
    Inputs(Vec<Input>, Parcel),
    /// The answer is whether there was such a stream.
    Forget(Arc<str>, oneshot::Sender<bool>),
    Stop,
}

/// What comes with some inputs, and is kept until they are stored.
#[derive(Debug)]
pub(super) struct Parcel {
    pub sent: Instant,
    pub reply: Option<oneshot::Sender<Receipt>>,
    /// Of its sender's allowance.
    _permit: Option<OwnedSemaphorePermit>,
}

impl Parcel {
    pub(super) fn new(permit: Option<OwnedSemaphorePermit>, reply: Option<oneshot::Sender<Receipt>>) -> Self {
        Self { sent: Instant::now(), reply, _permit: permit }
    }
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
            Fate::Passed => {}
            Fate::Stored => self.stored += 1,
            Fate::Repeated => self.repeated += 1,
            Fate::Refused(event, _) => {
                self.refused += 1;
                self.problems.extend((self.problems.len() < MAX_PROBLEMS).then(|| event.to_string()));
            }
        }
    }

    pub(super) fn add(&mut self, other: Self) {
        self.stored += other.stored;
        self.repeated += other.repeated;
        self.refused += other.refused;
        self.problems.extend(other.problems);
        self.problems.truncate(MAX_PROBLEMS);
    }
}

type Envelope = (Letter, Option<OwnedSemaphorePermit>);

#[derive(Debug, Clone)]
pub(super) struct Mailbox {
    letters: Sender<Envelope>,
    /// All senders share it.
    room: Allowance,
}

#[derive(Debug)]
pub(super) struct Inbox {
    letters: Receiver<Envelope>,
    room: Allowance,
    emptied: Instant,
}

pub(super) fn open() -> (Mailbox, Inbox) {
    let ((sender, letters), room) = (channel(), Allowance::new());
    (Mailbox { letters: sender, room: room.clone() }, Inbox { letters, room, emptied: Instant::now() })
}

impl Mailbox {
    /// Waits for room. If the daemon has ended, the letter is dropped, and with it any way to answer.
    pub(super) async fn send(&self, letter: Letter) {
        let place =
            self.room.take(if let Letter::Inputs(inputs, _) = &letter { inputs.len() } else { 1 }).await;
        let _ = self.letters.send((letter, place));
    }

    pub(super) fn stop(&self) {
        let _ = self.letters.send((Letter::Stop, None));
    }
}

impl Inbox {
    /// All that waits. It is empty if nothing comes within `patience`.
    pub(super) fn take(&mut self, patience: Duration) -> Vec<Letter> {
        let first = match self.letters.recv_timeout(patience) {
            Ok(first) => first,
            Err(RecvTimeoutError::Timeout) => return Vec::new(),
            Err(RecvTimeoutError::Disconnected) => return vec![Letter::Stop],
        };
        if !self.room.is_spent() {
            std::thread::sleep(SHORTEST_TURN.saturating_sub(self.emptied.elapsed()).min(patience));
        }
        self.emptied = Instant::now();
        // Their places are freed only together, or a fast sender would never let the turn end.
        let all = Vec::from_iter([first].into_iter().chain(self.letters.try_iter()));
        all.into_iter().map(|envelope| envelope.0).collect()
    }
}
