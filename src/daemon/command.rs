//! The bounded way from the sources to the daemon's thread. Senders get their turns in order.

use std::sync::Arc;
use std::sync::mpsc::{Receiver, RecvTimeoutError, Sender, channel};
use std::time::{Duration, Instant};

use serde::Serialize;
use tokio::sync::{OwnedSemaphorePermit, oneshot};

use super::scheduler::IngestResult;
use crate::pipeline::link::Allowance;
use crate::record::Input;

/// Commits lie at least this far apart unless the inbox is full, as each costs a flush of the disk.
pub(super) const MIN_COMMIT_INTERVAL: Duration = Duration::from_millis(10);
/// Of the lines that a receipt names.
const MAX_PROBLEMS: usize = 20;

#[derive(Debug)]
pub(super) enum DaemonCommand {
    Inputs(Vec<Input>, InputBatch),
    /// The answer is whether there was such a stream.
    RemoveStream(Arc<str>, oneshot::Sender<bool>),
    Stop,
}

/// What comes with some inputs, and is kept until they are stored.
#[derive(Debug)]
pub(super) struct InputBatch {
    pub sent: Instant,
    pub reply: Option<oneshot::Sender<IngestReceipt>>,
    /// Of its sender's allowance.
    _permit: Option<OwnedSemaphorePermit>,
}

impl InputBatch {
    pub(super) fn new(
        permit: Option<OwnedSemaphorePermit>,
        reply: Option<oneshot::Sender<IngestReceipt>>,
    ) -> Self {
        Self { sent: Instant::now(), reply, _permit: permit }
    }
}

/// What became of the rows of a POST.
#[derive(Debug, Default, Serialize)]
pub(super) struct IngestReceipt {
    pub stored: u64,
    pub repeated: u64,
    pub refused: u64,
    pub problems: Vec<String>,
}

impl IngestReceipt {
    pub(super) fn count(&mut self, result: &IngestResult) {
        match result {
            IngestResult::NotARow => {}
            IngestResult::Stored => self.stored += 1,
            IngestResult::Repeated => self.repeated += 1,
            IngestResult::Refused(event, _) => {
                self.refused += 1;
                self.problems.extend((self.problems.len() < MAX_PROBLEMS).then(|| event.to_string()));
            }
        }
    }

    pub(super) fn merge(&mut self, other: Self) {
        self.stored += other.stored;
        self.repeated += other.repeated;
        self.refused += other.refused;
        self.problems.extend(other.problems);
        self.problems.truncate(MAX_PROBLEMS);
    }
}

type QueuedCommand = (DaemonCommand, Option<OwnedSemaphorePermit>);

#[derive(Debug, Clone)]
pub(super) struct CommandSender {
    commands: Sender<QueuedCommand>,
    /// All senders share it.
    capacity: Allowance,
}

#[derive(Debug)]
pub(super) struct CommandReceiver {
    commands: Receiver<QueuedCommand>,
    capacity: Allowance,
    last_received: Instant,
}

pub(super) fn command_channel() -> (CommandSender, CommandReceiver) {
    let ((sender, commands), capacity) = (channel(), Allowance::new());
    (
        CommandSender { commands: sender, capacity: capacity.clone() },
        CommandReceiver { commands, capacity, last_received: Instant::now() },
    )
}

impl CommandSender {
    /// Waits for room. If the daemon has ended, the letter is dropped, and with it any way to answer.
    pub(super) async fn send(&self, command: DaemonCommand) {
        let permit = self
            .capacity
            .take(if let DaemonCommand::Inputs(inputs, _) = &command { inputs.len() } else { 1 })
            .await;
        let _ = self.commands.send((command, permit));
    }

    pub(super) fn stop(&self) {
        let _ = self.commands.send((DaemonCommand::Stop, None));
    }
}

impl CommandReceiver {
    /// All that waits. It is empty if nothing comes within `patience`.
    pub(super) fn receive(&mut self, wait: Duration) -> Vec<DaemonCommand> {
        let first = match self.commands.recv_timeout(wait) {
            Ok(first) => first,
            Err(RecvTimeoutError::Timeout) => return Vec::new(),
            Err(RecvTimeoutError::Disconnected) => return vec![DaemonCommand::Stop],
        };
        if !self.capacity.is_spent() {
            std::thread::sleep(MIN_COMMIT_INTERVAL.saturating_sub(self.last_received.elapsed()).min(wait));
        }
        self.last_received = Instant::now();
        // Their places are freed only together, or a fast sender would never let the turn end.
        let all = Vec::from_iter([first].into_iter().chain(self.commands.try_iter()));
        all.into_iter().map(|envelope| envelope.0).collect()
    }
}
