//! Reads a partition's input messages from the broker and decodes them.
//!
//! The broker delivers each message at least once. Exactly-once processing follows from two rules:
//!
//! - A message is acknowledged only after a commit covers all of its inputs, so none is lost.
//! - Every commit stores the [`InputPosition`], and inputs up to that position are skipped, so none is used
//!   twice.

use std::collections::{HashSet, VecDeque};
use std::sync::Arc;
use std::time::{Duration, Instant};

use async_nats::jetstream::consumer::pull::Config;
use async_nats::jetstream::stream::Stream;
use percent_encoding::percent_decode_str;

use super::cluster::{ClusterConnection, partition_of};
use super::commit::{InputPosition, PublisherSequence};
use super::dead_letter::{self, DeadLetter, RemovedMessage};
use super::publisher::publisher_sequence;
use super::pull::{Delivery, PullReader};
use super::{MAX_INPUTS, message};
use crate::base::error::Error;
use crate::daemon::clock::{self, UnixMillis};
use crate::daemon::numbered::Numbered;
use crate::daemon::profile::DecoderSettings;
use crate::daemon::scheduler::{IngestResult, refuse_row};
use crate::record::Input;
use crate::record::{Event, EventKind};

/// The maximum number of messages that one pull requests.
pub(super) const MAX_MESSAGES_PER_PULL: usize = 512;
/// The number of publishers whose last message is remembered for duplicate detection. The broker's own
/// detection does not suffice: when it restarts, it forgets the ids of acknowledged messages.
const MAX_PUBLISHERS: usize = 256;
/// How long a hold message keeps the partition's epochs open. A blocked publisher sends such messages so that
/// its delay is not taken for a silence.
const HOLD_DURATION: Duration = Duration::from_secs(3);
/// How long the broker waits for an acknowledgement before it delivers a message again. That is harmless.
const REDELIVERY_TIMEOUT: Duration = Duration::from_secs(30);

/// The reader of one partition's input.
pub(super) struct PartitionInput {
    cluster: ClusterConnection,
    partition: u32,
    decoding: DecoderSettings,
    reader: PullReader,
    /// The position up to which inputs have been handed out by `take`. The next commit stores it.
    pub position: InputPosition,
    /// When the last pull began. The absence of input is known only up to this time.
    pub last_pull_at: UnixMillis,
    /// When the latest hold message expires.
    held_until: Instant,
    /// The undeliverable messages that were removed when the input was opened, and are not yet reported.
    removed: Vec<RemovedMessage>,
    /// The sequence number of the last removed message, or 0. The gap up to it is not a loss of data.
    last_removed: u64,
    /// The messages that have been received and not yet decoded.
    pulled: VecDeque<Delivery>,
    /// The message whose inputs did not all fit into the previous cycle.
    open: Option<OpenMessage>,
}

/// A decoded message whose inputs are being handed out.
struct OpenMessage {
    delivery: Arc<Delivery>,
    /// The inputs that have not been handed out yet.
    inputs: std::vec::IntoIter<Input>,
    /// Whether the message is in a publisher's binary format, and not text.
    is_binary: bool,
}

/// The inputs of one commit, with the messages that they came from.
#[derive(Default)]
pub(super) struct PulledBatch {
    pub inputs: Vec<Numbered<Input>>,
    /// The messages that contributed inputs, each with the number of its first input.
    messages: Vec<Numbered<Arc<Delivery>>>,
    /// The numbers of the events that need no dead letter: they report a message that was already removed, or
    /// a bad line whose text the publisher did not send.
    without_message: HashSet<u64>,
    /// The messages whose last input is in this batch. They are acknowledged after the commit.
    finished: Vec<Arc<Delivery>>,
    /// The number of undeliverable messages that this batch reports.
    removed: u64,
}

impl PartitionInput {
    /// Creates a consumer, which starts at the oldest unacknowledged message. `position` is that of the last
    /// commit. `name` must be unique to this owner of the partition, so that a previous owner that is still
    /// running cannot pull from the consumer.
    pub(super) async fn open(
        cluster: &ClusterConnection,
        partition: u32,
        stream: &Stream,
        name: String,
        decoding: DecoderSettings,
        position: InputPosition,
    ) -> Result<Self, Error> {
        let config = Config {
            durable_name: Some(name),
            ack_wait: REDELIVERY_TIMEOUT,
            max_ack_pending: -1,
            ..Config::default()
        };
        let removed = dead_letter::remove_undeliverable(cluster, partition, stream).await?;
        let last_removed = removed.last().map_or(0, |last| last.sequence);
        let reader = PullReader::new(cluster, stream, config, true).await?;
        let cluster = cluster.clone();
        Ok(Self {
            cluster,
            partition,
            decoding,
            reader,
            position,
            last_pull_at: 0,
            held_until: Instant::now(),
            removed,
            last_removed,
            pulled: VecDeque::new(),
            open: None,
        })
    }

    /// Returns the number of messages that are not yet fully processed, here and in the broker.
    pub(super) fn waiting(&self) -> u64 {
        self.reader.pending + self.pulled.len() as u64 + u64::from(self.open.is_some())
    }

    /// Returns whether a publisher has recently said that it is blocked.
    pub(super) fn is_held(&self) -> bool {
        Instant::now() < self.held_until
    }

    /// Requests more messages, waiting up to `wait` for the first. Does nothing while pulled messages remain.
    pub(super) async fn pull(&mut self, wait: Duration) -> Result<(), Error> {
        if self.pulled.is_empty() && self.open.is_none() {
            self.last_pull_at = clock::now();
            self.pulled = self.reader.pull(MAX_MESSAGES_PER_PULL, wait).await?.into();
        }
        Ok(())
    }

    /// Hands out up to [`MAX_INPUTS`] inputs for one commit, and advances `position` past them.
    pub(super) fn take(&mut self) -> PulledBatch {
        let mut batch = PulledBatch { removed: self.removed.len() as u64, ..PulledBatch::default() };
        for (number, RemovedMessage { sequence, cause }) in (0..).zip(std::mem::take(&mut self.removed)) {
            batch
                .inputs
                .push(Numbered::new(number, unreadable(format!("{}: {cause}", self.source(sequence)))));
            batch.without_message.insert(number);
        }
        while batch.inputs.len() < MAX_INPUTS {
            let Some(OpenMessage { delivery, mut inputs, is_binary }) =
                self.open.take().or_else(|| self.open_next())
            else {
                break;
            };
            let first = batch.inputs.len();
            for (number, input) in (first as u64..MAX_INPUTS as u64).zip(&mut inputs) {
                if is_binary && matches!(input, Input::Event(_)) {
                    batch.without_message.insert(number);
                }
                batch.inputs.push(Numbered::new(number, self.admit(input)));
            }
            batch.messages.push(Numbered::new(first as u64, delivery.clone()));
            // Record how much of the newest message is handed out. A redelivered older one moves nothing.
            if delivery.sequence == self.position.sequence {
                let done = self.position.inputs.map(|before| before + batch.inputs.len() - first);
                self.position.inputs = done.filter(|_| inputs.len() > 0);
            }
            match inputs.len() {
                0 => batch.finished.push(delivery),
                _ => self.open = Some(OpenMessage { delivery, inputs, is_binary }),
            }
        }
        batch
    }

    /// Decodes the next pulled message, and drops those of its inputs that a commit has already covered.
    fn open_next(&mut self) -> Option<OpenMessage> {
        let delivery = self.pulled.pop_front()?;
        let is_new = delivery.sequence > self.position.sequence || delivery.time > self.position.time;
        // The number of inputs to skip, or `None` to skip the whole message.
        let done = if is_new {
            self.advance(&delivery)
        } else if delivery.sequence == self.position.sequence {
            self.position.inputs
        } else {
            None
        };
        let mut inputs = Vec::new();
        let mut is_binary = false;
        if let Some(done) = done {
            match self.decode(&delivery) {
                Ok(decoded) => {
                    inputs = decoded;
                    is_binary = message::is_binary(&delivery.message.payload);
                }
                Err(cause) => inputs.push(unreadable(cause)),
            }
            // A binary message without inputs is a hold message.
            if is_binary && inputs.is_empty() {
                self.held_until = Instant::now() + HOLD_DURATION;
            }
            inputs.drain(..done.min(inputs.len()));
        }
        Some(OpenMessage { delivery: delivery.into(), inputs: inputs.into_iter(), is_binary })
    }

    /// Moves `position` to a message that has not been seen before. Returns how many of its inputs to skip:
    /// `Some(0)` normally, or `None` (all) if its publisher has already sent the same message.
    fn advance(&mut self, &Delivery { ref message, sequence, time }: &Delivery) -> Option<usize> {
        let position = &mut self.position;
        let first = position.sequence.max(self.last_removed) + 1;
        let last = sequence.saturating_sub(1);
        if first <= last && position.sequence > 0 {
            tracing::error!(
                "{}: messages {first} to {last} of partition {} were lost before they were read",
                self.cluster,
                self.partition
            );
        }
        position.sequence = sequence;
        position.time = time.max(position.time);
        position.inputs = Some(0);
        if let Some(PublisherSequence { publisher, count }) = publisher_sequence(message) {
            let known = position.publishers.iter().position(|known| known.publisher == publisher);
            let before = known.map_or(0, |index| position.publishers.remove(index).count);
            position.publishers.insert(0, PublisherSequence { publisher, count: count.max(before) });
            position.publishers.truncate(MAX_PUBLISHERS);
            if count <= before {
                position.inputs = None;
            }
        }
        position.inputs
    }

    /// Returns the name under which a message appears in events.
    fn source(&self, sequence: u64) -> String {
        format!("{} message {sequence}", self.reader.consumer.cached_info().stream_name)
    }

    /// Decodes a message. The stream's name, if any, follows `CLUSTER.in.PARTITION.` in the subject.
    fn decode(&self, Delivery { message, sequence, .. }: &Delivery) -> Result<Vec<Input>, String> {
        let source = self.source(*sequence);
        let stream =
            message.subject.splitn(4, '.').nth(3).map(|token| percent_decode_str(token).decode_utf8_lossy());
        // Refuse the same messages as `remove_undeliverable`, in case the client has delivered one.
        match message.status {
            _ if !dead_letter::is_valid_subject(&message.subject) => {
                Err(format!("{source}: {}", dead_letter::INVALID_SUBJECT))
            }
            Some(_) => Err(format!("{source}: {}", dead_letter::INVALID_HEADERS)),
            None => message::decode(&message.payload, &source, stream.as_deref(), &self.decoding),
        }
    }

    /// Refuses a row that was published to the wrong partition, because its stream would get two estimators.
    fn admit(&self, input: Input) -> Input {
        let Input::Row(row) = &input else { return input };
        match partition_of(row.stream(), self.cluster.partitions) {
            right if right == self.partition => input,
            right => refuse_row(
                row,
                format!("its stream belongs in partition {right}, and not in {}", self.partition),
            ),
        }
    }

    /// Copies each message with a refused input to the dead-letter queue, and returns the number of dead
    /// letters in the batch. Call this before the commit: afterwards, a crash would lose the copy.
    pub(super) async fn copy_dead_letters(
        &self,
        batch: &PulledBatch,
        results: &[Numbered<IngestResult>],
    ) -> Result<u64, Error> {
        let cluster = &self.cluster;
        let mut copied = HashSet::new();
        for Numbered { number, value: result } in results {
            let IngestResult::Refused { event, .. } = result else { continue };
            if batch.without_message.contains(number) {
                continue;
            }
            // The input came from the last message that starts at or before it.
            let index = batch.messages.partition_point(|message| message.number <= *number) - 1;
            let delivery = &batch.messages[index].value;
            let Delivery { ref message, sequence, time } = **delivery;
            if copied.insert(sequence) {
                let partition = self.partition;
                let subject = &message.subject;
                let payload = &message.payload;
                dead_letter::copy(
                    cluster,
                    DeadLetter { partition, sequence, time, subject, payload },
                    &event.to_string(),
                )
                .await?;
            }
        }
        Ok(copied.len() as u64 + batch.removed)
    }

    /// Acknowledges the batch's finished messages, which deletes them from the broker. Call this only after
    /// the commit. If an acknowledgement is lost, the message is delivered again and skipped by its position.
    pub(super) async fn acknowledge(&self, batch: PulledBatch) -> Result<(), Error> {
        for delivery in batch.finished {
            delivery.message.ack().await.map_err(self.cluster.failed("acknowledging"))?;
        }
        Ok(())
    }
}

/// Returns the event that reports a message which could not be decoded.
fn unreadable(cause: String) -> Input {
    Input::Event(Event::new(EventKind::BadInput, format!("{cause}; it is set aside")).into())
}
