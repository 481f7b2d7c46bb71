//! What one commit writes to a partition's journal. Its two functions are the stored format.

use std::sync::Arc;

use crate::base::error::Error;
use crate::daemon::monitors::MonitorSet;
use crate::daemon::store::{HistoryEntry, StoreCounters, StreamCheckpoint, StreamHeader};
use crate::persist::codec::{Reader, Writer, stored};

/// How far the input is dealt with.
#[derive(Debug, Clone, Default, PartialEq)]
pub(super) struct InputPosition {
    pub sequence: u64,
    /// The latest time at which the broker stored one of these messages. It tells a new one
    /// with an old number, after the broker has lost data.
    pub time: i64,
    /// The inputs of it that are dealt with, unless all are.
    pub inputs: Option<usize>,
    /// The id of each publisher with the count of its last message, the latest first.
    pub publishers: Vec<(u64, u64)>,
}
stored!(InputPosition { sequence, time, inputs, publishers });

/// Each with its id.
pub(super) type ModelLayouts = Vec<(u64, Vec<u8>)>;

#[derive(Debug, Default)]
pub(super) struct JournalCommit {
    pub covers: InputPosition,
    pub counters: StoreCounters,
    /// How many there are after it, each with a checkpoint here or before.
    pub streams: usize,
    /// The layouts that its entries were written with.
    pub models: ModelLayouts,
    /// Without their records.
    pub entries: Vec<HistoryEntry>,
    pub checkpoints: Vec<StreamCheckpoint>,
    /// The ids of streams.
    pub removed_streams: Vec<u64>,
    /// A sealed [`Outbox`](super::results::Outbox), which is read only if no commit follows.
    pub outbox: Vec<u8>,
}

pub(super) fn write(
    monitors: &MonitorSet,
    covers: &InputPosition,
    layouts: &ModelLayouts,
    outbox: &[u8],
) -> Vec<u8> {
    let batch = &monitors.batch;
    let (mut out, StoreCounters { entry, stream, alarm, .. }) = (Writer::default(), batch.counters);
    out.put(covers);
    out.put(&([entry, stream, alarm], monitors.all.len()));
    let used =
        Vec::from_iter(layouts.iter().filter(|it| batch.entries.iter().any(|entry| entry.model == it.0)));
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
    Reader::unseal(bytes)?.whole(|from| {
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
