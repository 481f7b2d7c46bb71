//! What one commit writes to a partition's journal. Its two functions are the stored format.

use std::sync::Arc;

use crate::base::error::Error;
use crate::daemon::monitors::Monitors;
use crate::daemon::store::{Checkpoint, Counters, Entry, Tally};
use crate::persist::codec::{Reader, Writer, stored};

/// How far the input is dealt with.
#[derive(Debug, Clone, Default, PartialEq)]
pub(super) struct Position {
    pub sequence: u64,
    /// The latest time at which the broker stored one of these messages. It tells a new one
    /// with an old number, after the broker has lost data.
    pub time: i64,
    /// The inputs of it that are dealt with, unless all are.
    pub inputs: Option<usize>,
    /// The id of each publisher with the count of its last message, the latest first.
    pub publishers: Vec<(u64, u64)>,
}
stored!(Position { sequence, time, inputs, publishers });

/// Each with its id.
pub(super) type Layouts = Vec<(u64, Vec<u8>)>;

#[derive(Debug, Default)]
pub(super) struct Commit {
    pub covers: Position,
    pub counters: Counters,
    /// How many there are after it, each with a checkpoint here or before.
    pub streams: usize,
    /// The layouts that its entries were written with.
    pub models: Layouts,
    /// Without their records.
    pub entries: Vec<Entry>,
    pub checkpoints: Vec<Checkpoint>,
    /// The ids of streams.
    pub forgotten: Vec<u64>,
    /// A sealed [`Outbox`](super::results::Outbox), which is read only if no commit follows.
    pub outbox: Vec<u8>,
}

pub(super) fn write(monitors: &Monitors, covers: &Position, layouts: &Layouts, outbox: &[u8]) -> Vec<u8> {
    let batch = &monitors.batch;
    let (mut out, Counters { entry, stream, alarm, .. }) = (Writer::default(), batch.counters);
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
    for Checkpoint { tally, covers, watch, engine } in &batch.checkpoints {
        out.put(&([tally.id, tally.records, tally.began, *covers], tally.name.clone()));
        out.put_bytes(watch);
        out.put_bytes(engine);
    }
    out.put(&Vec::from_iter(batch.forgotten.iter().map(|tally| tally.id)));
    out.put_bytes(outbox);
    out.seal()
}

pub(super) fn read(bytes: &[u8]) -> Result<Commit, Error> {
    let entry = |from: &mut Reader<'_>| {
        let ([id, stream, model], stored, count) = from.take()?;
        Some(Entry { id, stream, model, stored, count, input: from.take_bytes()?, records: Vec::new() })
    };
    let checkpoint = |from: &mut Reader<'_>| {
        let ([id, records, began, covers], name): (_, Arc<str>) = from.take()?;
        let tally = Tally { id, name, records, began };
        Some(Checkpoint { tally, covers, watch: from.take_bytes()?, engine: from.take_bytes()? })
    };
    Reader::unseal(bytes)?.whole(|from| {
        let (covers, [last_entry, stream, alarm], streams) = from.take()?;
        Some(Commit {
            covers,
            counters: Counters { entry: last_entry, stream, alarm, unsaved: 0 },
            streams,
            models: from.take()?,
            entries: (0..from.take::<usize>()?).map(|_| entry(from)).collect::<Option<_>>()?,
            checkpoints: (0..from.take::<usize>()?).map(|_| checkpoint(from)).collect::<Option<_>>()?,
            forgotten: from.take()?,
            outbox: from.take_bytes()?,
        })
    })
}
