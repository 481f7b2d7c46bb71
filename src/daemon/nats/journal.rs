//! A partition's journal: the JetStream stream that holds its commits, in order.
//!
//! The journal ensures that a partition has only one effective writer (fencing). Every message states the
//! sequence number that it must follow, and the broker rejects it otherwise. A new owner first appends an
//! empty message, after which every write of the previous owner fails. No clock is involved.
//!
//! The front of the journal is deleted up to the oldest commit that holds some stream's latest checkpoint.

use std::collections::HashMap;

use async_nats::jetstream::message::PublishMessage;
use async_nats::jetstream::stream::Stream;
use serde::de::IgnoredAny;
use serde_json::json;

use super::cluster::ClusterConnection;
use super::journal_state::JournalState;
use super::parts::{self, PartAssembler};
use super::{commit, pull, streams};
use crate::base::error::Error;
use crate::daemon::store::{RecoverySource, StreamCheckpoint};

/// Limits on the length of a journal, and on the work of trimming it. All must be positive. They are
/// engineering judgements, which trade extra checkpoints against the time that a takeover needs.
struct TrimOptions {
    /// A cycle may delete as many messages as it has written, plus this many, so that trimming catches up.
    extra_deleted_messages: u64,
    /// An idle stream's checkpoint is written again once the journal after it is larger than this multiple
    /// of the size of all checkpoints, plus `slack_bytes`. That bounds what a new owner has to read.
    max_size_factor: u64,
    /// The growth that is always allowed, so that a small partition does not rewrite checkpoints constantly.
    slack_bytes: u64,
    /// The number of old checkpoints that one commit writes again.
    max_rewritten_checkpoints: usize,
}

impl TrimOptions {
    const DEFAULT: Self = Self {
        extra_deleted_messages: 16,
        max_size_factor: 4,
        slack_bytes: 4 << 20,
        max_rewritten_checkpoints: 64,
    };
}

/// The position at which a commit starts in the journal.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
struct JournalOffset {
    /// The sequence number of the commit's first message.
    sequence: u64,
    /// The bytes of all earlier commits that this owner has read or written.
    offset: u64,
}

/// Where a stream's latest checkpoint is in the journal.
struct CheckpointLocation {
    commit: JournalOffset,
    /// The size of the checkpoint.
    bytes: u64,
}

/// One owner's handle to a partition's journal.
pub(super) struct PartitionJournal {
    cluster: ClusterConnection,
    stream: Stream,
    subject: String,
    /// The sequence number of the journal's last message, as far as this owner knows.
    pub last: u64,
    /// The sequence number of the first message that has not been deleted.
    first: u64,
    /// The value of `last` when the journal was last trimmed.
    last_at_trim: u64,
    /// The oldest commit that recovery needs.
    needed: JournalOffset,
    /// The byte offset of the journal's end.
    end: u64,
    /// Where each stream's latest checkpoint is, by the stream's id.
    checkpoints: HashMap<u64, CheckpointLocation>,
}

impl PartitionJournal {
    /// Opens or creates the journal, and notes where it ends.
    pub(super) async fn open(cluster: &ClusterConnection, partition: u32) -> Result<Self, Error> {
        let stream = cluster.stream(streams::journal(cluster, partition)).await?;
        let subject = streams::subject(cluster, format!("journal.{partition}"));
        let last = stream.cached_info().state.last_sequence;
        let first = stream.cached_info().state.first_sequence.max(1);
        Ok(Self {
            cluster: cluster.clone(),
            stream,
            subject,
            last,
            first,
            last_at_trim: last,
            needed: JournalOffset::default(),
            end: 0,
            checkpoints: HashMap::new(),
        })
    }

    /// Locks out all earlier owners by appending an empty message. It fails if anyone has written since
    /// `open`, so on success the state from `read` is known to be current.
    pub(super) async fn fence(&mut self) -> Result<(), Error> {
        self.append(PublishMessage::build()).await
    }

    /// Appends a message, on condition that the journal still ends at `self.last`.
    async fn append(&mut self, message: PublishMessage) -> Result<(), Error> {
        self.last =
            self.cluster.publish(self.subject.clone(), message.expected_last_sequence(self.last)).await?;
        Ok(())
    }

    /// Reads all commits up to the end that `open` has noted. It fails if needed messages are missing.
    ///
    /// A commit whose last parts were never written is ignored. That is safe, because none of its results was
    /// published and none of its input was acknowledged.
    pub(super) async fn read(&mut self) -> Result<JournalState, Error> {
        let cluster = self.cluster.clone();
        let stream = self.stream.clone();
        let last = self.last;
        let mut journal_state = JournalState::default();
        let mut assembler = PartAssembler::default();
        let mut read = None;
        journal_state.name = format!("{cluster}: {}", stream.cached_info().config.name);
        let mut first = None;
        let apply = |pull::Delivery { message, sequence, .. }| {
            first.get_or_insert(sequence);
            if read.replace(sequence).is_some_and(|before| before + 1 != sequence) {
                return Err(Error::storage(format!(
                    "{journal_state}: message {} is gone. It is left as it is",
                    sequence - 1
                )));
            }
            // Empty messages are fences, not commits.
            if let Some((bytes, count)) = assembler.add(&message)
                && !bytes.is_empty()
            {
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
        pull::read_all(&cluster, &stream, String::new(), last, apply).await?;
        let is_unused = journal_state.counters.is_none() && first.is_none_or(|first| first == 1);
        if read.unwrap_or(0) == last && (is_unused || journal_state.is_complete()) {
            return Ok(journal_state);
        }
        let found = first.zip(read).map_or("none".into(), |(first, read)| format!("only {first} to {read}"));
        Err(Error::storage(format!(
            "{journal_state}: the broker gives {found} of its {last} messages, which is too few. It is left as it is"
        )))
    }

    /// Appends an encoded commit, which takes effect when its last part is stored.
    ///
    /// Each part is confirmed before the next is sent. If they were sent together and a new owner's fence
    /// took the first part's sequence number, the second part would still be accepted after the fence.
    pub(super) async fn write(
        &mut self,
        commit: Vec<u8>,
        checkpoints: &[StreamCheckpoint],
        removed_streams: &[u64],
    ) -> Result<(), Error> {
        let first = self.last + 1;
        let size = commit.len();
        for part in parts::split(commit, parts::needed(size, self.cluster.max_payload())) {
            self.append(part).await?;
        }
        let latest = self.index_commit(first, size, checkpoints, removed_streams);
        self.needed =
            self.checkpoints.values().map(|checkpoint| checkpoint.commit).fold(latest, JournalOffset::min);
        Ok(())
    }

    /// Deletes a bounded number of messages that recovery no longer needs.
    ///
    /// Messages are deleted one by one and not purged, because a restarted replica of NATS 2.9 mistakes a
    /// purge of the front for a purge of the whole stream.
    pub(super) async fn trim(&mut self) -> Result<(), Error> {
        let name = &self.stream.cached_info().config.name;
        let max_deleted = TrimOptions::DEFAULT.extra_deleted_messages + (self.last - self.last_at_trim);
        let end = self.needed.sequence.clamp(self.first, self.first + max_deleted);
        for sequence in self.first..end {
            let request = json!({ "seq": sequence, "no_erase": true });
            // The response is ignored, because the message may already have been deleted.
            let answer = self.cluster.context.request(format!("STREAM.MSG.DELETE.{name}"), &request).await;
            let _: IgnoredAny = answer.map_err(self.cluster.failed(format!("shortening {name}")))?;
        }
        self.first = end;
        self.last_at_trim = self.last;
        Ok(())
    }

    /// Accounts for a commit of `size` bytes that starts at the message `sequence`, and returns its position.
    fn index_commit(
        &mut self,
        sequence: u64,
        size: usize,
        checkpoints: &[StreamCheckpoint],
        removed_streams: &[u64],
    ) -> JournalOffset {
        let start = JournalOffset { sequence, offset: self.end };
        self.end += size as u64;
        for checkpoint in checkpoints {
            let bytes = (checkpoint.alarm_state.len() + checkpoint.engine.len()) as u64;
            self.checkpoints.insert(checkpoint.header.id, CheckpointLocation { commit: start, bytes });
        }
        for id in removed_streams {
            self.checkpoints.remove(id);
        }
        start
    }

    /// Returns the ids of some streams whose checkpoints are so far back that they keep the journal from
    /// being trimmed. The caller should checkpoint these streams again.
    pub(super) fn streams_with_old_checkpoints(&self) -> Vec<u64> {
        let options = TrimOptions::DEFAULT;
        let total_bytes: u64 = self.checkpoints.values().map(|checkpoint| checkpoint.bytes).sum();
        let max_distance = options.max_size_factor * total_bytes + options.slack_bytes;
        let old = self
            .checkpoints
            .iter()
            .filter(|(_, checkpoint)| self.end - checkpoint.commit.offset > max_distance);
        old.map(|(&stream, _)| stream).take(options.max_rewritten_checkpoints).collect()
    }

    /// Returns the bytes of the journal that recovery would need.
    pub(super) fn size(&self) -> u64 {
        self.end - self.needed.offset
    }
}
