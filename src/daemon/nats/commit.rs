//! The encoding of one commit in a partition's journal. [`write()`] and [`read`] define the stored format.
//!
//! A commit holds the new state of the partition's streams, the position in the input that led to it, and the
//! results to publish. Storing all three atomically is what makes processing exactly-once: a new owner knows
//! which input to skip and which results are due.

use std::sync::Arc;

use crate::base::error::Error;
use crate::daemon::monitors::MonitorSet;
use crate::daemon::store::{HistoryEntry, StoreCounters, StreamCheckpoint, StreamHeader};
use crate::persist::codec::{Reader, Writer, stored};
use crate::persist::envelope::BlobKind;

/// How far a partition's input has been processed.
#[derive(Debug, Clone, Default, PartialEq)]
pub(super) struct InputPosition {
    /// The sequence number of the last input message that was processed, wholly or in part.
    pub sequence: u64,
    /// The latest broker timestamp of a processed message, in nanoseconds since 1970. If the broker loses
    /// data and reuses sequence numbers, a later timestamp shows that a message is new.
    pub time: i64,
    /// How many inputs of the message `sequence` have been processed, or `None` if all have.
    pub inputs: Option<usize>,
    /// The last message of each recent publisher, most recent first. This detects a message that was sent
    /// twice.
    pub publishers: Vec<PublisherSequence>,
}
stored!(InputPosition { sequence, time, inputs, publishers });

/// Identifies one message of one publisher.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) struct PublisherSequence {
    /// The publisher's random id.
    pub publisher: u64,
    /// The message's number among all messages of that publisher, from 1.
    pub count: u64,
}
stored!(PublisherSequence { publisher, count });

/// The encoded layouts (column names and ordering rules) of a partition's models, each with its id.
pub(super) type ModelLayouts = Vec<(u64, Vec<u8>)>;

/// A decoded commit.
#[derive(Debug, Default)]
pub(super) struct JournalCommit {
    /// The input up to this position is included in the commit.
    pub covers: InputPosition,
    pub counters: StoreCounters,
    /// The number of streams that exist after the commit. Each has a checkpoint in this commit or an earlier
    /// one.
    pub streams: usize,
    /// The layouts that are needed to decode `entries`.
    pub models: ModelLayouts,
    /// The commit's history entries. Their `records` are empty, because recovery needs only the steps.
    pub entries: Vec<HistoryEntry>,
    pub checkpoints: Vec<StreamCheckpoint>,
    /// The ids of the streams that the commit removes.
    pub removed_streams: Vec<u64>,
    /// The encoded [`Outbox`](super::results::Outbox) of results. Only the last commit's is ever decoded,
    /// because a commit is written only after the results of the one before it have been published.
    pub outbox: Vec<u8>,
}

/// Encodes the finalised batch of `monitors` as a commit, with a checksum.
pub(super) fn write(
    monitors: &MonitorSet,
    covers: &InputPosition,
    layouts: &ModelLayouts,
    outbox: &[u8],
) -> Vec<u8> {
    let batch = &monitors.batch;
    let mut out = Writer::new(BlobKind::Commit);
    let StoreCounters { entry, stream, alarm, .. } = batch.counters;
    out.put(covers);
    out.put(&([entry, stream, alarm], monitors.all.len()));
    let used =
        Vec::from_iter(layouts.iter().filter(|(id, _)| batch.entries.iter().any(|entry| entry.model == *id)));
    out.put_all(used.into_iter());
    out.put(&batch.entries.len());
    for entry in &batch.entries {
        out.put(&([entry.id, entry.stream, entry.model], entry.stored, entry.count));
        out.put_bytes(&entry.input);
    }
    out.put(&batch.checkpoints.len());
    for StreamCheckpoint { header, covers, alarm_state, engine } in &batch.checkpoints {
        out.put(&([header.id, header.records, header.began, *covers], header.name.clone()));
        out.put_bytes(alarm_state);
        out.put_bytes(engine);
    }
    out.put(&Vec::from_iter(batch.removed_streams.iter().map(|header| header.id)));
    out.put_bytes(outbox);
    out.seal()
}

/// Verifies and decodes a commit.
pub(super) fn read(bytes: &[u8]) -> Result<JournalCommit, Error> {
    let entry = |from: &mut Reader<'_>| {
        let ([id, stream, model], stored, count) = from.take()?;
        Some(HistoryEntry {
            id,
            stream,
            model,
            stored,
            count,
            input: from.take_bytes()?,
            records: Vec::new(),
        })
    };
    let checkpoint = |from: &mut Reader<'_>| {
        let ([id, records, began, covers], name): (_, Arc<str>) = from.take()?;
        let header = StreamHeader { id, name, records, began };
        Some(StreamCheckpoint { header, covers, alarm_state: from.take_bytes()?, engine: from.take_bytes()? })
    };
    Reader::unseal(BlobKind::Commit, bytes)?.whole(|from| {
        let (covers, [last_entry, stream, alarm], streams) = from.take()?;
        Some(JournalCommit {
            covers,
            counters: StoreCounters { entry: last_entry, stream, alarm, first_uncovered_entry: 0 },
            streams,
            models: from.take()?,
            entries: (0..from.take::<usize>()?).map(|_| entry(from)).collect::<Option<_>>()?,
            checkpoints: (0..from.take::<usize>()?).map(|_| checkpoint(from)).collect::<Option<_>>()?,
            removed_streams: from.take()?,
            outbox: from.take_bytes()?,
        })
    })
}
