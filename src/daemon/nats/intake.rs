//! A partition's input: reads on from where the last commit ended, and acknowledges what a commit has covered.

use std::collections::{HashSet, VecDeque};
use std::sync::Arc;
use std::time::{Duration, Instant};

use async_nats::jetstream::consumer::pull::Config;
use async_nats::jetstream::stream::Stream;
use percent_encoding::percent_decode_str;

use super::aside::{self, Original};
use super::cluster::{Cluster, partition_of};
use super::commit::Position;
use super::publisher::mark_of;
use super::pull::{Delivery, Puller};
use super::{MAX_INPUTS, message};
use crate::base::error::Error;
use crate::daemon::clock::{self, Millis};
use crate::daemon::profile::Reading;
use crate::daemon::turn::{Fate, Task, refusal};
use crate::record::Input;
use crate::record::{Event, EventKind};

/// In one pull.
pub(super) const MAX_MESSAGES: usize = 512;
/// Those whose last message is remembered. The broker forgets an id at its restart, if the message is acknowledged.
const MAX_PUBLISHERS: usize = 256;
/// For how long a publisher that is held up keeps the epochs open.
const HOLD: Duration = Duration::from_secs(3);
/// After this the broker delivers a message again, which does no harm.
const REDELIVERY: Duration = Duration::from_secs(30);

pub(super) struct Intake {
    cluster: Cluster,
    partition: u32,
    reading: Reading,
    puller: Puller,
    /// As far as inputs have been given out.
    pub position: Position,
    /// When the broker was last asked. What it has answered may be as old.
    pub asked: Millis,
    held_until: Instant,
    /// The messages that were removed unread, and are still to be reported.
    screened: Vec<(u64, &'static str)>,
    /// The last of them.
    last_screened: u64,
    pulled: VecDeque<Delivery>,
    /// One whose inputs did not all fit into a turn.
    open: Option<Opened>,
}

struct Opened {
    delivery: Arc<Delivery>,
    /// Those that are left.
    inputs: std::vec::IntoIter<Input>,
    /// Whether they are as a publisher has decoded them.
    is_decoded: bool,
}

/// The inputs of one commit, and where they came from.
#[derive(Default)]
pub(super) struct Haul {
    pub tasks: Vec<Task>,
    /// Each with the number of its first input.
    messages: Vec<(u64, Arc<Delivery>)>,
    /// The refusals of what is in none of them, such as a bad line that a publisher has only told of.
    told: HashSet<u64>,
    finished: Vec<Arc<Delivery>>,
    screened: u64,
}

impl Intake {
    /// A new consumer begins with the oldest message that is not acknowledged. Its `name` is its owner's alone,
    /// so that a predecessor can take nothing from it.
    pub(super) async fn open(
        cluster: &Cluster,
        (partition, stream): (u32, &Stream),
        name: String,
        reading: Reading,
        position: Position,
    ) -> Result<Self, Error> {
        let config = Config {
            durable_name: Some(name),
            ack_wait: REDELIVERY,
            max_ack_pending: -1,
            ..Config::default()
        };
        let screened = aside::screen(cluster, partition, stream).await?;
        let last_screened = screened.last().map_or(0, |last| last.0);
        let puller = Puller::new(cluster, stream, config, true).await?;
        let cluster = cluster.clone();
        Ok(Self {
            cluster,
            partition,
            reading,
            puller,
            position,
            asked: 0,
            held_until: Instant::now(),
            screened,
            last_screened,
            pulled: VecDeque::new(),
            open: None,
        })
    }

    pub(super) fn waiting(&self) -> u64 {
        self.puller.pending + self.pulled.len() as u64 + u64::from(self.open.is_some())
    }

    pub(super) fn is_held(&self) -> bool {
        Instant::now() < self.held_until
    }

    /// Asks the broker for more, unless some is left.
    pub(super) async fn pull(&mut self, patience: Duration) -> Result<(), Error> {
        if self.pulled.is_empty() && self.open.is_none() {
            self.asked = clock::now();
            self.pulled = self.puller.pull(MAX_MESSAGES, patience).await?.into();
        }
        Ok(())
    }

    pub(super) fn take(&mut self) -> Haul {
        let mut haul = Haul { screened: self.screened.len() as u64, ..Haul::default() };
        for (number, (sequence, cause)) in (0..).zip(std::mem::take(&mut self.screened)) {
            haul.tasks.push((number, unreadable(format!("{}: {cause}", self.source(sequence)))));
            haul.told.insert(number);
        }
        while haul.tasks.len() < MAX_INPUTS {
            let Some(Opened { delivery, mut inputs, is_decoded }) =
                self.open.take().or_else(|| self.open_next())
            else {
                break;
            };
            let first = haul.tasks.len();
            for (number, input) in (first as u64..MAX_INPUTS as u64).zip(&mut inputs) {
                if is_decoded && matches!(input, Input::Event(_)) {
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
                _ => self.open = Some(Opened { delivery, inputs, is_decoded }),
            }
        }
        haul
    }

    /// The next message, with those of its inputs that no commit has covered.
    fn open_next(&mut self) -> Option<Opened> {
        let delivery = self.pulled.pop_front()?;
        let done = match delivery.sequence > self.position.sequence || delivery.time > self.position.time {
            true => self.advance(&delivery),
            false => self.position.inputs.filter(|_| delivery.sequence == self.position.sequence),
        };
        let inputs = done.map(|_| self.decode(&delivery));
        let is_decoded = matches!(inputs, Some(Ok(_))) && message::is_decoded(&delivery.message.payload);
        let mut inputs =
            inputs.transpose().map_or_else(|cause| vec![unreadable(cause)], Option::unwrap_or_default);
        if is_decoded && inputs.is_empty() {
            self.held_until = Instant::now() + HOLD;
        }
        inputs.drain(..done.unwrap_or(0).min(inputs.len()));
        Some(Opened { delivery: delivery.into(), inputs: inputs.into_iter(), is_decoded })
    }

    /// Moves on to a new message. Returns its inputs that are dealt with: none, or all if its publisher has sent it twice.
    fn advance(&mut self, &Delivery { ref message, sequence, time }: &Delivery) -> Option<usize> {
        let position = &mut self.position;
        let (first, last) = (position.sequence.max(self.last_screened) + 1, sequence.saturating_sub(1));
        if first <= last && position.sequence > 0 {
            tracing::error!(
                "{}: messages {first} to {last} of partition {} are gone unread",
                self.cluster,
                self.partition
            );
        }
        (position.sequence, position.time, position.inputs) = (sequence, time.max(position.time), Some(0));
        if let Some((id, count)) = mark_of(message) {
            let known = position.publishers.iter().position(|known| known.0 == id);
            let before = known.map_or(0, |at| position.publishers.remove(at).1);
            position.publishers.insert(0, (id, count.max(before)));
            position.publishers.truncate(MAX_PUBLISHERS);
            position.inputs.take_if(|_| count <= before);
        }
        position.inputs
    }

    fn source(&self, sequence: u64) -> String {
        format!("{} message {sequence}", self.puller.consumer.cached_info().stream_name)
    }

    fn decode(&self, Delivery { message, sequence, .. }: &Delivery) -> Result<Vec<Input>, String> {
        let source = self.source(*sequence);
        let stream =
            message.subject.splitn(4, '.').nth(3).map(|token| percent_decode_str(token).decode_utf8_lossy());
        // The same is refused here as by a screening.
        match message.status {
            _ if !aside::is_plain(&message.subject) => Err(format!("{source}: {}", aside::WRONG_SUBJECT)),
            Some(_) => Err(format!("{source}: {}", aside::WRONG_HEADERS)),
            None => message::decode(&message.payload, &source, stream.as_deref(), &self.reading),
        }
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
            let Delivery { ref message, sequence, time } = **delivery;
            if copied.insert(sequence) {
                let (partition, subject, payload) = (self.partition, &message.subject, &message.payload);
                aside::copy(
                    cluster,
                    Original { partition, sequence, time, subject, payload },
                    &event.to_string(),
                )
                .await?;
            }
        }
        Ok(copied.len() as u64 + haul.screened)
    }

    /// After the commit. A message whose acknowledgement is lost comes again, and is known by its position.
    pub(super) async fn acknowledge(&self, haul: Haul) -> Result<(), Error> {
        for delivery in haul.finished {
            delivery.message.ack().await.map_err(self.cluster.failed("acknowledging"))?;
        }
        Ok(())
    }
}

fn unreadable(cause: String) -> Input {
    Input::Event(Event::new(EventKind::BadInput, format!("{cause}; it is set aside")).into())
}
