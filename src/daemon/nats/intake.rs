//! A partition's input: reads on from where the last commit ended, and acknowledges what a commit has covered.

use std::collections::{HashSet, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use async_nats::jetstream::consumer::pull::Config;
use async_nats::jetstream::stream::Stream;
use percent_encoding::percent_decode_str;

use super::cluster::{Cluster, partition_of};
use super::commit::Position;
use super::pull::{Delivery, Puller};
use super::{MOST_INPUTS, message, parts, streams};
use crate::daemon::turn::{Fate, Task, refusal};
use crate::engine::Input;
use crate::equation::Column;
use crate::error::Error;
use crate::record::{Event, EventKind};

const MOST_MESSAGES: usize = 512;
/// After this the broker delivers a message again, which does no harm.
const REDELIVERY: Duration = Duration::from_secs(30);

pub(super) struct Intake {
    cluster: Cluster,
    partition: u32,
    columns: Arc<[Column]>,
    puller: Puller,
    /// As far as inputs have been given out.
    pub position: Position,
    pulled: VecDeque<Delivery>,
    /// One whose inputs did not all fit into a turn, with the rest.
    open: Option<(Arc<Delivery>, std::vec::IntoIter<Input>)>,
}

/// The inputs of one commit, and where they came from.
#[derive(Default)]
pub(super) struct Haul {
    pub tasks: Vec<Task>,
    /// Each with the number of its first input.
    messages: Vec<(u64, Arc<Delivery>)>,
    /// The bad lines that a publisher has only told of, and so are in no message.
    told: HashSet<u64>,
    finished: Vec<Arc<Delivery>>,
}

impl Intake {
    /// A new consumer begins with the oldest message that is not acknowledged. Its `name` is its owner's alone,
    /// so that a predecessor can take nothing from it.
    pub(super) async fn open(
        cluster: &Cluster,
        (partition, stream): (u32, &Stream),
        name: String,
        columns: Arc<[Column]>,
        position: Position,
    ) -> Result<Self, Error> {
        let config = Config {
            durable_name: Some(name),
            ack_wait: REDELIVERY,
            max_ack_pending: -1,
            ..Config::default()
        };
        let puller = Puller::new(cluster, stream, config, true).await?;
        let cluster = cluster.clone();
        Ok(Self { cluster, partition, columns, puller, position, pulled: VecDeque::new(), open: None })
    }

    pub(super) fn waiting(&self) -> u64 {
        self.puller.pending + self.pulled.len() as u64 + u64::from(self.open.is_some())
    }

    /// Asks the broker for more, unless some is left.
    pub(super) async fn pull(&mut self, patience: Duration) -> Result<(), Error> {
        if self.pulled.is_empty() && self.open.is_none() {
            self.pulled = self.puller.pull(MOST_MESSAGES, patience).await?.into();
        }
        Ok(())
    }

    pub(super) fn take(&mut self) -> Haul {
        let mut haul = Haul::default();
        while haul.tasks.len() < MOST_INPUTS {
            let Some((delivery, mut inputs)) = self.open.take().or_else(|| self.open_next()) else { break };
            let (first, is_decoded) = (haul.tasks.len(), message::is_decoded(&delivery.message.payload));
            for (number, input) in (first as u64..MOST_INPUTS as u64).zip(&mut inputs) {
                if is_decoded && matches!(&input, Input::Event(event) if event.source.is_some()) {
                    haul.told.insert(number);
                }
                haul.tasks.push((number, self.admit(input)));
            }
            haul.messages.push((first as u64, delivery.clone()));
            if delivery.sequence == self.position.sequence {
                let done = self.position.inputs.map(|before| before + haul.tasks.len() - first);
                self.position.inputs = done.filter(|_| inputs.len() > 0);
            }
            match inputs.len() {
                0 => haul.finished.push(delivery),
                _ => self.open = Some((delivery, inputs)),
            }
        }
        haul
    }

    /// The next message, with those of its inputs that no commit has covered.
    fn open_next(&mut self) -> Option<(Arc<Delivery>, std::vec::IntoIter<Input>)> {
        let (delivery, before) = (self.pulled.pop_front()?, self.position);
        let Delivery { sequence, time, .. } = delivery;
        let done = if sequence > before.sequence || time > before.time {
            if sequence > before.sequence + 1 && before.sequence > 0 {
                let (first, last) = (before.sequence + 1, sequence - 1);
                tracing::error!(
                    "{}: messages {first} to {last} of partition {} are gone unread",
                    self.cluster,
                    self.partition
                );
            }
            self.position = Position { sequence, time: time.max(before.time), inputs: Some(0) };
            Some(0)
        } else {
            before.inputs.filter(|_| sequence == before.sequence)
        };
        let mut inputs = done.map_or(Vec::new(), |_| self.decode(&delivery));
        inputs.drain(..done.unwrap_or(0).min(inputs.len()));
        Some((delivery.into(), inputs.into_iter()))
    }

    fn decode(&self, Delivery { message, sequence, .. }: &Delivery) -> Vec<Input> {
        let source = format!("{} message {sequence}", self.puller.consumer.cached_info().stream_name);
        let stream =
            message.subject.splitn(4, '.').nth(3).map(|token| percent_decode_str(token).decode_utf8_lossy());
        message::decode(&message.payload, &source, stream.as_deref(), &self.columns).unwrap_or_else(|cause| {
            vec![Input::Event(Event::new(EventKind::BadInput, format!("{cause}; it is set aside")).into())]
        })
    }

    /// A stream in two partitions would have two estimators.
    fn admit(&self, input: Input) -> Input {
        let Input::Row(row) = &input else { return input };
        match partition_of(row.stream(), self.cluster.partitions) {
            right if right == self.partition => input,
            right => refusal(
                row,
                format!("its stream belongs in partition {right}, and not in {}", self.partition),
            ),
        }
    }

    /// Before the commit, copies each message that had something refused. Returns how many those were.
    pub(super) async fn set_aside(&self, haul: &Haul, fates: &[(u64, Fate)]) -> Result<u64, Error> {
        let (cluster, mut copied) = (&self.cluster, HashSet::new());
        for (number, fate) in fates.iter().filter(|fate| !haul.told.contains(&fate.0)) {
            let Fate::Refused(event, _) = fate else { continue };
            let (_, delivery) = &haul.messages[haul.messages.partition_point(|it| it.0 <= *number) - 1];
            let Delivery { message, sequence, time, .. } = &**delivery;
            if copied.insert(sequence) {
                let count = parts::needed(message.payload.len(), cluster.room());
                for (k, part) in parts::split(message.payload.to_vec(), count).enumerate() {
                    let part = part
                        .message_id(format!("{}.{sequence}.{time}.{k}", self.partition))
                        .header("Seqadj-Subject", as_header(&message.subject))
                        .header("Seqadj-Cause", as_header(&event.to_string()));
                    cluster
                        .publish(
                            streams::subject(cluster, format!("aside.{}.{sequence}", self.partition)),
                            part,
                        )
                        .await?;
                }
            }
        }
        Ok(copied.len() as u64)
    }

    /// After the commit. A message whose acknowledgement is lost comes again, and is known by its position.
    pub(super) async fn acknowledge(&self, haul: Haul) -> Result<(), Error> {
        for delivery in haul.finished {
            delivery.message.ack().await.map_err(self.cluster.failed("acknowledging"))?;
        }
        Ok(())
    }
}

/// A sender's text must not end the header's line, or fill the message.
fn as_header(text: &str) -> String {
    text.chars().map(|letter| if (' '..='~').contains(&letter) { letter } else { '?' }).take(300).collect()
}
