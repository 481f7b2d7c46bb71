//! A partition's commits, one after another. Each message names the one that it must follow, so once a
//! successor has written anything, the broker refuses all that its predecessor still sends.

use std::collections::HashMap;

use async_nats::jetstream::message::PublishMessage;
use async_nats::jetstream::stream::Stream;
use serde::de::IgnoredAny;
use serde_json::json;

use super::cluster::Cluster;
use super::journal_state::JournalState;
use super::parts::{self, PartAssembler};
use super::{commit, pull, streams};
use crate::base::error::Error;
use crate::daemon::store::{RecoverySource, StreamCheckpoint};

/// The messages that are deleted in a turn, beyond as many as it has written.
const EXTRA_DELETED_MESSAGES: u64 = 16;
/// An idle stream's checkpoint is written again when the journal behind it has grown to so many times
/// all checkpoints, and so many bytes. That bounds what a successor must read.
const LONGEST: (u64, u64) = (4, 4 << 20);
const MAX_REWRITTEN_CHECKPOINTS: usize = 64;

/// Where a commit begins.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
struct JournalOffset {
    sequence: u64,
    /// The bytes before it.
    offset: u64,
}

pub(super) struct PartitionJournal {
    cluster: Cluster,
    stream: Stream,
    subject: String,
    /// The sequence number of its last message.
    pub last: u64,
    /// That of its first, and what the last was when it was last shortened.
    shortened: [u64; 2],
    /// The oldest commit that a successor needs.
    needed: JournalOffset,
    /// The offset of its end.
    end: u64,
    /// By a stream's id: the commit that has its checkpoint, and the size of that.
    checkpoints: HashMap<u64, (JournalOffset, u64)>,
}

impl PartitionJournal {
    pub(super) async fn open(cluster: &Cluster, partition: u32) -> Result<Self, Error> {
        let stream = cluster.stream(streams::journal(cluster, partition)).await?;
        let (subject, last) = (
            streams::subject(cluster, format!("journal.{partition}")),
            stream.cached_info().state.last_sequence,
        );
        let shortened = [stream.cached_info().state.first_sequence.max(1), last];
        Ok(Self {
            cluster: cluster.clone(),
            stream,
            subject,
            last,
            shortened,
            needed: JournalOffset::default(),
            end: 0,
            checkpoints: HashMap::new(),
        })
    }

    /// Shuts out every earlier writer with an empty message. It fails if one has written since the opening.
    pub(super) async fn fence(&mut self) -> Result<(), Error> {
        self.append(PublishMessage::build()).await
    }

    async fn append(&mut self, message: PublishMessage) -> Result<(), Error> {
        self.last =
            self.cluster.publish(self.subject.clone(), message.expected_last_sequence(self.last)).await?;
        Ok(())
    }

    /// As it was at the opening. A commit that was cut short is passed over, as nothing has come of it.
    pub(super) async fn read(&mut self) -> Result<JournalState, Error> {
        let (cluster, stream, last) = (self.cluster.clone(), self.stream.clone(), self.last);
        let (mut journal_state, mut assembler, mut read) =
            (JournalState::default(), PartAssembler::default(), None);
        journal_state.name = format!("{cluster}: {}", stream.cached_info().config.name);
        let mut first = None;
        let take = |pull::Delivery { message, sequence, .. }| {
            first.get_or_insert(sequence);
            if read.replace(sequence).is_some_and(|before| before + 1 != sequence) {
                return Err(Error::storage(format!(
                    "{journal_state}: message {} is gone. It is left as it is",
                    sequence - 1
                )));
            }
            if let Some((bytes, count)) = assembler.add(&message).filter(|whole| !whole.0.is_empty()) {
                let commit = commit::read(bytes)
                    .map_err(|error| journal_state.corruption_error(format!("message {sequence}"), &error))?;
                self.index_commit(
                    (sequence + 1).saturating_sub(count as u64),
                    bytes.len(),
                    &commit.checkpoints,
                    &commit.removed_streams,
                );
                journal_state.add(commit);
            }
            Ok(())
        };
        pull::read_all(&cluster, &stream, (String::new(), last), take).await?;
        let is_unused = journal_state.counters.is_none() && first.is_none_or(|first| first == 1);
        if read.unwrap_or(0) == last && (is_unused || journal_state.is_complete()) {
            return Ok(journal_state);
        }
        let found = first.zip(read).map_or("none".into(), |(first, read)| format!("only {first} to {read}"));
        Err(Error::storage(format!(
            "{journal_state}: the broker gives {found} of its {last} messages, which is too few. It is left as it is"
        )))
    }

    /// Its parts wait for each other. Sent together, the second would fit in behind a successor's fence.
    pub(super) async fn write(
        &mut self,
        commit: Vec<u8>,
        checkpoints: &[StreamCheckpoint],
        removed_streams: &[u64],
    ) -> Result<(), Error> {
        let (first, size) = (self.last + 1, commit.len());
        for part in parts::split(commit, parts::needed(size, self.cluster.max_payload())) {
            self.append(part).await?;
        }
        let latest = self.index_commit(first, size, checkpoints, removed_streams);
        self.needed = self.checkpoints.values().map(|it| it.0).fold(latest, JournalOffset::min);
        Ok(())
    }

    /// Deletes some of what is no longer needed, message by message. A replica of version 2.9 that is
    /// restarted takes a purge of the front for a purge of all.
    pub(super) async fn trim(&mut self) -> Result<(), Error> {
        let ([first, last], name) = (self.shortened, &self.stream.cached_info().config.name);
        let end = self.needed.sequence.clamp(first, first + EXTRA_DELETED_MESSAGES + (self.last - last));
        for sequence in first..end {
            let request = json!({ "seq": sequence, "no_erase": true });
            // It may be gone already.
            let answer = self.cluster.context.request(format!("STREAM.MSG.DELETE.{name}"), &request).await;
            let _: IgnoredAny = answer.map_err(self.cluster.failed(format!("shortening {name}")))?;
        }
        self.shortened = [end, self.last];
        Ok(())
    }

    fn index_commit(
        &mut self,
        sequence: u64,
        size: usize,
        checkpoints: &[StreamCheckpoint],
        removed_streams: &[u64],
    ) -> JournalOffset {
        let start = JournalOffset { sequence, offset: self.end };
        self.end += size as u64;
        self.checkpoints.extend(
            checkpoints
                .iter()
                .map(|it| (it.header.id, (start, (it.alarm_state.len() + it.engine.len()) as u64))),
        );
        removed_streams.iter().for_each(|id| _ = self.checkpoints.remove(id));
        start
    }

    /// Some of the streams whose checkpoints keep it too long.
    pub(super) fn streams_with_old_checkpoints(&self) -> Vec<u64> {
        let max_distance = LONGEST.0 * self.checkpoints.values().map(|it| it.1).sum::<u64>() + LONGEST.1;
        let old = self.checkpoints.iter().filter(|(_, (start, _))| self.end - start.offset > max_distance);
        old.map(|it| *it.0).take(MAX_REWRITTEN_CHECKPOINTS).collect()
    }

    /// The bytes that a successor needs.
    pub(super) fn size(&self) -> u64 {
        self.end - self.needed.offset
    }
}
