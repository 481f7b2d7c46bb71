//! Publishes a partition's records, events and alarms on the broker as JSON Lines, exactly once.
//!
//! The results of a commit form an [`Outbox`], which is stored in the commit itself (the transactional outbox
//! pattern). The outbox fixes the sequence number of each message in the results stream, and the broker
//! accepts a message only at that number. So whichever worker publishes it, and however late, it is stored
//! only once.

use std::sync::Arc;

use indexmap::IndexMap;

use super::cluster::{ClusterConnection, partition_of, token};
use super::parts::{self, PartAssembler};
use super::{alarms, pull, streams};
use crate::base::error::Error;
use crate::daemon::notification::{Notification, NotificationPayload};
use crate::daemon::store::RetentionLimits;
use crate::persist::codec::{Reader, Stored, Writer, stored};

/// The number of messages that are sent before their confirmations are awaited.
const MAX_IN_FLIGHT_MESSAGES: usize = 256;

/// The results of one commit, divided into messages.
#[derive(Debug, Default)]
pub(super) struct Outbox {
    /// The sequence number that the outbox's first message must follow.
    after: u64,
    bundles: Vec<ResultBundle>,
}
stored!(Outbox { after, bundles });

/// Lines of one kind and one stream that form one payload.
#[derive(Debug)]
struct ResultBundle {
    stream: Option<Arc<str>>,
    lines: Vec<Arc<Notification>>,
    /// The number of messages. It is 1, unless the bundle is a single line that is too long for one message.
    parts: usize,
}
stored!(ResultBundle { stream, lines, parts });

stored!(enum NotificationPayload { 0: Record(record), 1: Event(event), 2: Alarm(alarm), 3: Notice(notice) });

impl Stored for Arc<Notification> {
    fn save(&self, out: &mut Writer) {
        out.put(&self.payload);
    }

    fn load(from: &mut Reader<'_>) -> Option<Self> {
        from.take().map(|item| Notification::new(None, item))
    }
}

/// Returns the subject token for a notification's kind, or `None` for a notice, which is not published.
fn kind(notification: &Notification) -> Option<&'static str> {
    match notification.payload {
        NotificationPayload::Record(_) => Some("records"),
        NotificationPayload::Event(_) => Some("events"),
        NotificationPayload::Alarm(_) => Some("alarms"),
        NotificationPayload::Notice(_) => None,
    }
}

impl Outbox {
    /// Groups notifications by stream and kind, keeping their order, and packs them into messages of at most
    /// `max_payload` bytes. `after` is the last sequence number of the results stream.
    pub(super) fn new(after: u64, notifications: &[Arc<Notification>], max_payload: usize) -> Self {
        let mut sorted = IndexMap::<_, Vec<_>>::new();
        for notification in notifications {
            if let Some(kind) = kind(notification) {
                sorted.entry((&notification.stream, kind)).or_default().push(notification);
            }
        }
        let mut bundles = Vec::<ResultBundle>::new();
        for ((stream, _), lines) in sorted {
            let mut left = 0;
            for line in lines {
                let size = line.json().len() + 1;
                if size > left {
                    bundles.push(ResultBundle {
                        stream: stream.clone(),
                        lines: Vec::new(),
                        parts: parts::needed(size, max_payload),
                    });
                    left = max_payload;
                }
                left = left.saturating_sub(size);
                if let Some(bundle) = bundles.last_mut() {
                    bundle.lines.push(line.clone());
                }
            }
        }
        Self { after, bundles }
    }

    /// Returns the sequence number of the outbox's last message.
    fn end(&self) -> u64 {
        self.after + self.bundles.iter().map(|bundle| bundle.parts as u64).sum::<u64>()
    }

    pub(super) fn is_empty(&self) -> bool {
        self.bundles.is_empty()
    }
}

/// The writer of one partition's results stream.
pub(super) struct ResultStream {
    cluster: ClusterConnection,
    partition: u32,
    /// The sequence number of the stream's last message.
    pub last: u64,
}

impl ResultStream {
    /// Opens or creates the results stream, and notes where it ends.
    pub(super) async fn open(
        cluster: &ClusterConnection,
        partition: u32,
        retention: RetentionLimits,
    ) -> Result<Self, Error> {
        let stream = cluster.bounded_stream(streams::results(cluster, partition, retention)).await?;
        Ok(Self { cluster: cluster.clone(), partition, last: stream.cached_info().state.last_sequence })
    }

    /// Publishes whatever the previous owner left unpublished of the last commit's `outbox`. If the stream
    /// does not end within the outbox's range, the broker has lost data; that is logged, and work continues.
    pub(super) async fn finish(&mut self, outbox: &Outbox) -> Result<(), Error> {
        if (outbox.after..=outbox.end()).contains(&self.last) {
            return self.publish(outbox).await;
        }
        tracing::error!(
            "{}: the results of partition {} end at message {}, and not at {}. The broker has lost data, so some are missing or will come twice",
            self.cluster,
            self.partition,
            self.last,
            outbox.end()
        );
        Ok(())
    }

    /// Publishes the messages of `outbox` that the stream does not have yet. The outbox must be committed.
    pub(super) async fn publish(&mut self, outbox: &Outbox) -> Result<(), Error> {
        if self.last >= outbox.end() {
            return Ok(());
        }
        // Enqueue the alarms for the sinks first. A new owner that finds all results published can then be
        // sure that the alarms were enqueued too.
        for line in outbox.bundles.iter().flat_map(|bundle| &bundle.lines) {
            if let NotificationPayload::Alarm(alarm) = &line.payload {
                alarms::enqueue(&self.cluster, alarm).await?;
            }
        }
        let cluster = &self.cluster;
        let partition = self.partition;
        let messages = outbox.bundles.iter().flat_map(|ResultBundle { stream, lines, parts }| {
            let kind = lines.first().and_then(|line| kind(line)).unwrap_or_default();
            let subject = streams::subject(
                cluster,
                format_args!("out.{partition}.{kind}.{}", token(stream.as_deref())),
            );
            let text = Vec::from_iter(lines.iter().flat_map(|line| [line.json(), b"\n"])).concat();
            parts::split(text, *parts).map(move |part| (subject.clone(), part))
        });
        let mut messages =
            (outbox.after..).zip(messages).skip((self.last - outbox.after) as usize).peekable();
        let failed = || cluster.failed("publishing results");
        while messages.peek().is_some() {
            let mut answers = Vec::new();
            for (before, (subject, message)) in messages.by_ref().take(MAX_IN_FLIGHT_MESSAGES) {
                let message =
                    message.expected_last_sequence(before).message_id(format!("{partition}.{}", before + 1));
                answers.push(cluster.context.send_publish(subject, message).await.map_err(failed())?);
            }
            for answer in answers {
                self.last += 1;
                if answer.await.map_err(failed())?.sequence != self.last {
                    return Err(cluster.failure("the broker has put a result in another place"));
                }
            }
        }
        Ok(())
    }
}

/// Calls `consume` with each stored payload of records, of the named stream or of all, partition by partition.
pub(super) async fn read_records(
    cluster: &ClusterConnection,
    name: Option<&str>,
    mut consume: impl FnMut(&[u8]) -> Result<(), Error>,
) -> Result<(), Error> {
    let only = name.map(|_| partition_of(name, cluster.partitions));
    for partition in (0..cluster.partitions).filter(|&partition| only.is_none_or(|only| only == partition)) {
        let all = streams::subject(cluster, format!("out.{partition}"));
        let Some(stream) = cluster.existing(&all.replace('.', "_")).await? else { continue };
        let subject = format!("{all}.records.{}", name.map_or("*".into(), |_| token(name)));
        let mut assembler = PartAssembler::default();
        let last = stream.cached_info().state.last_sequence;
        let join = |found: pull::Delivery| {
            assembler.add(&found.message).map_or(Ok(()), |(payload, _)| consume(payload))
        };
        pull::read_all(cluster, &stream, subject, last, join).await?;
    }
    Ok(())
}
