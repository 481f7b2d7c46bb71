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

use super::cluster::Cluster;
use super::journal_state::JournalState;
use super::parts::{self, PartAssembler};
use super::{commit, pull, streams};
use crate::base::error::Error;
use crate::daemon::store::{RecoverySource, StreamCheckpoint};

const EXTRA_DELETED_MESSAGES: u64 = 16;
const LONGEST: (u64, u64) = (4, 4 << 20);
const MAX_REWRITTEN_CHECKPOINTS: usize = 64;

/// The position at which a commit starts in the journal.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
struct JournalOffset {
    /// The sequence number of the commit's first message.
    sequence: u64,
    /// The bytes of all earlier commits that this owner has read or written.
    offset: u64,
}

/// One owner's handle to a partition's journal.
pub(super) struct PartitionJournal {
    cluster: Cluster,
    stream: Stream,
    subject: String,
    /// The sequence number of the journal's last message, as far as this owner knows.
    pub last: u64,
    shortened: [u64; 2],
    /// The oldest commit that recovery needs.
    needed: JournalOffset,
    /// The byte offset of the journal's end.
    end: u64,
    /// Where each stream's latest checkpoint is, by the stream's id.
    checkpoints: HashMap<u64, (JournalOffset, u64)>,
}

impl PartitionJournal {
    /// Opens or creates the journal, and notes where it ends.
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
        let (first, size) = (self.last + 1, commit.len());
        for part in parts::split(commit, parts::needed(size, self.cluster.max_payload())) {
            self.append(part).await?;
        }
        let latest = self.index_commit(first, size, checkpoints, removed_streams);
        self.needed = self.checkpoints.values().map(|it| it.0).fold(latest, JournalOffset::min);
        Ok(())
    }

    /// Deletes a bounded number of messages that recovery no longer needs.
    ///
    /// Messages are deleted one by one and not purged, because a restarted replica of NATS 2.9 mistakes a
    /// purge of the front for a purge of the whole stream.
    pub(super) async fn trim(&mut self) -> Result<(), Error> {
        let ([first, last], name) = (self.shortened, &self.stream.cached_info().config.name);
        let end = self.needed.sequence.clamp(first, first + EXTRA_DELETED_MESSAGES + (self.last - last));
        for sequence in first..end {
            let request = json!({ "seq": sequence, "no_erase": true });
            // The response is ignored, because the message may already have been deleted.
            let answer = self.cluster.context.request(format!("STREAM.MSG.DELETE.{name}"), &request).await;
            let _: IgnoredAny = answer.map_err(self.cluster.failed(format!("shortening {name}")))?;
        }
        self.shortened = [end, self.last];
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
        self.checkpoints.extend(
            checkpoints
                .iter()
                .map(|it| (it.header.id, (start, (it.alarm_state.len() + it.engine.len()) as u64))),
        );
        removed_streams.iter().for_each(|id| _ = self.checkpoints.remove(id));
        start
    }

    /// Returns the ids of some streams whose checkpoints are so far back that they keep the journal from
    /// being trimmed. The caller should checkpoint these streams again.
    pub(super) fn streams_with_old_checkpoints(&self) -> Vec<u64> {
        let max_distance = LONGEST.0 * self.checkpoints.values().map(|it| it.1).sum::<u64>() + LONGEST.1;
        let old = self.checkpoints.iter().filter(|(_, (start, _))| self.end - start.offset > max_distance);
        old.map(|it| *it.0).take(MAX_REWRITTEN_CHECKPOINTS).collect()
    }

    /// Returns the bytes of the journal that recovery would need.
    pub(super) fn size(&self) -> u64 {
        self.end - self.needed.offset
    }
}
