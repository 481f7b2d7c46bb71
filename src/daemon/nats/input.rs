//! A partition's input: reads on from where the last commit ended, and acknowledges what a commit has covered.

use std::collections::{HashSet, VecDeque};
use std::sync::Arc;
use std::time::{Duration, Instant};

use async_nats::jetstream::consumer::pull::Config;
use async_nats::jetstream::stream::Stream;
use percent_encoding::percent_decode_str;

use super::cluster::{Cluster, partition_of};
use super::commit::InputPosition;
use super::dead_letter::{self, DeadLetter};
use super::publisher::publisher_sequence;
use super::pull::{Delivery, PullReader};
use super::{MAX_INPUTS, message};
use crate::base::error::Error;
use crate::daemon::clock::{self, UnixMillis};
use crate::daemon::profile::DecoderSettings;
use crate::daemon::scheduler::{IngestResult, NumberedInput, refuse_row};
use crate::record::Input;
use crate::record::{Event, EventKind};

/// In one pull.
pub(super) const MAX_MESSAGES_PER_PULL: usize = 512;
/// Those whose last message is remembered. The broker forgets an id at its restart, if the message is acknowledged.
const MAX_PUBLISHERS: usize = 256;
/// For how long a publisher that is held up keeps the epochs open.
const HOLD_DURATION: Duration = Duration::from_secs(3);
/// After this the broker delivers a message again, which does no harm.
const REDELIVERY_TIMEOUT: Duration = Duration::from_secs(30);

pub(super) struct PartitionInput {
    cluster: Cluster,
    partition: u32,
    decoding: DecoderSettings,
    reader: PullReader,
    /// As far as inputs have been given out.
    pub position: InputPosition,
    /// When the broker was last asked. What it has answered may be as old.
    pub last_pull_at: UnixMillis,
    held_until: Instant,
    /// The messages that were removed unread, and are still to be reported.
    removed: Vec<(u64, &'static str)>,
    /// The last of them.
    last_removed: u64,
    pulled: VecDeque<Delivery>,
    /// One whose inputs did not all fit into a turn.
    open: Option<OpenMessage>,
}

struct OpenMessage {
    delivery: Arc<Delivery>,
    /// Those that are left.
    inputs: std::vec::IntoIter<Input>,
    /// Whether they are as a publisher has decoded them.
    is_binary: bool,
}

/// The inputs of one commit, and where they came from.
#[derive(Default)]
pub(super) struct PulledBatch {
    pub inputs: Vec<NumberedInput>,
    /// Each with the number of its first input.
    messages: Vec<(u64, Arc<Delivery>)>,
    /// The refusals of what is in none of them, such as a bad line that a publisher has only told of.
    without_message: HashSet<u64>,
    finished: Vec<Arc<Delivery>>,
    removed: u64,
}

impl PartitionInput {
    /// A new consumer begins with the oldest message that is not acknowledged. Its `name` is its owner's alone,
    /// so that a predecessor can take nothing from it.
    pub(super) async fn open(
        cluster: &Cluster,
        (partition, stream): (u32, &Stream),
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
        let last_removed = removed.last().map_or(0, |last| last.0);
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

    pub(super) fn waiting(&self) -> u64 {
        self.reader.pending + self.pulled.len() as u64 + u64::from(self.open.is_some())
    }

    pub(super) fn is_held(&self) -> bool {
        Instant::now() < self.held_until
    }

    /// Asks the broker for more, unless some is left.
    pub(super) async fn pull(&mut self, wait: Duration) -> Result<(), Error> {
        if self.pulled.is_empty() && self.open.is_none() {
            self.last_pull_at = clock::now();
            self.pulled = self.reader.pull(MAX_MESSAGES_PER_PULL, wait).await?.into();
        }
        Ok(())
    }

    pub(super) fn take(&mut self) -> PulledBatch {
        let mut pulled_batch = PulledBatch { removed: self.removed.len() as u64, ..PulledBatch::default() };
        for (number, (sequence, cause)) in (0..).zip(std::mem::take(&mut self.removed)) {
            pulled_batch.inputs.push((number, unreadable(format!("{}: {cause}", self.source(sequence)))));
            pulled_batch.without_message.insert(number);
        }
        while pulled_batch.inputs.len() < MAX_INPUTS {
            let Some(OpenMessage { delivery, mut inputs, is_binary }) =
                self.open.take().or_else(|| self.open_next())
            else {
                break;
            };
            let first = pulled_batch.inputs.len();
            for (number, input) in (first as u64..MAX_INPUTS as u64).zip(&mut inputs) {
                if is_binary && matches!(input, Input::Event(_)) {
                    pulled_batch.without_message.insert(number);
                }
                pulled_batch.inputs.push((number, self.admit(input)));
            }
            pulled_batch.messages.push((first as u64, delivery.clone()));
            if delivery.sequence == self.position.sequence {
                let done = self.position.inputs.map(|before| before + pulled_batch.inputs.len() - first);
                self.position.inputs = done.filter(|_| inputs.len() > 0);
            }
            match inputs.len() {
                0 => pulled_batch.finished.push(delivery),
                _ => self.open = Some(OpenMessage { delivery, inputs, is_binary }),
            }
        }
        pulled_batch
    }

    /// The next message, with those of its inputs that no commit has covered.
    fn open_next(&mut self) -> Option<OpenMessage> {
        let delivery = self.pulled.pop_front()?;
        let done = match delivery.sequence > self.position.sequence || delivery.time > self.position.time {
            true => self.advance(&delivery),
            false => self.position.inputs.filter(|_| delivery.sequence == self.position.sequence),
        };
        let inputs = done.map(|_| self.decode(&delivery));
        let is_binary = matches!(inputs, Some(Ok(_))) && message::is_binary(&delivery.message.payload);
        let mut inputs =
            inputs.transpose().map_or_else(|cause| vec![unreadable(cause)], Option::unwrap_or_default);
        if is_binary && inputs.is_empty() {
            self.held_until = Instant::now() + HOLD_DURATION;
        }
        inputs.drain(..done.unwrap_or(0).min(inputs.len()));
        Some(OpenMessage { delivery: delivery.into(), inputs: inputs.into_iter(), is_binary })
    }

    /// Moves on to a new message. Returns its inputs that are dealt with: none, or all if its publisher has sent it twice.
    fn advance(&mut self, &Delivery { ref message, sequence, time }: &Delivery) -> Option<usize> {
        let position = &mut self.position;
        let (first, last) = (position.sequence.max(self.last_removed) + 1, sequence.saturating_sub(1));
        if first <= last && position.sequence > 0 {
            tracing::error!(
                "{}: messages {first} to {last} of partition {} are gone unread",
                self.cluster,
                self.partition
            );
        }
        (position.sequence, position.time, position.inputs) = (sequence, time.max(position.time), Some(0));
        if let Some((id, count)) = publisher_sequence(message) {
            let known = position.publishers.iter().position(|known| known.0 == id);
            let before = known.map_or(0, |at| position.publishers.remove(at).1);
            position.publishers.insert(0, (id, count.max(before)));
            position.publishers.truncate(MAX_PUBLISHERS);
            position.inputs.take_if(|_| count <= before);
        }
        position.inputs
    }

    fn source(&self, sequence: u64) -> String {
        format!("{} message {sequence}", self.reader.consumer.cached_info().stream_name)
    }

    fn decode(&self, Delivery { message, sequence, .. }: &Delivery) -> Result<Vec<Input>, String> {
        let source = self.source(*sequence);
        let stream =
            message.subject.splitn(4, '.').nth(3).map(|token| percent_decode_str(token).decode_utf8_lossy());
        // The same is refused here as by a screening.
        match message.status {
            _ if !dead_letter::is_valid_subject(&message.subject) => {
                Err(format!("{source}: {}", dead_letter::INVALID_SUBJECT))
            }
            Some(_) => Err(format!("{source}: {}", dead_letter::INVALID_HEADERS)),
            None => message::decode(&message.payload, &source, stream.as_deref(), &self.decoding),
        }
    }

    /// A stream in two partitions would have two estimators.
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

    /// Before the commit, copies each message that had something refused. Returns how many those were.
    pub(super) async fn copy_dead_letters(
        &self,
        pulled_batch: &PulledBatch,
        results: &[(u64, IngestResult)],
    ) -> Result<u64, Error> {
        let (cluster, mut copied) = (&self.cluster, HashSet::new());
        for (number, result) in
            results.iter().filter(|result| !pulled_batch.without_message.contains(&result.0))
        {
            let IngestResult::Refused(event, _) = result else { continue };
            let (_, delivery) =
                &pulled_batch.messages[pulled_batch.messages.partition_point(|it| it.0 <= *number) - 1];
            let Delivery { ref message, sequence, time } = **delivery;
            if copied.insert(sequence) {
                let (partition, subject, payload) = (self.partition, &message.subject, &message.payload);
                dead_letter::copy(
                    cluster,
                    DeadLetter { partition, sequence, time, subject, payload },
                    &event.to_string(),
                )
                .await?;
            }
        }
        Ok(copied.len() as u64 + pulled_batch.removed)
    }

    /// After the commit. A message whose acknowledgement is lost comes again, and is known by its position.
    pub(super) async fn acknowledge(&self, pulled_batch: PulledBatch) -> Result<(), Error> {
        for delivery in pulled_batch.finished {
            delivery.message.ack().await.map_err(self.cluster.failed("acknowledging"))?;
        }
        Ok(())
    }
}

fn unreadable(cause: String) -> Input {
    Input::Event(Event::new(EventKind::BadInput, format!("{cause}; it is set aside")).into())
}
