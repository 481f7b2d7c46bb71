//! A partition's commits, one after another. Each message names the one that it must follow, so once a
//! successor has written anything, the broker refuses all that its predecessor still sends.

use std::collections::HashMap;

use async_nats::jetstream::message::PublishMessage;
use async_nats::jetstream::stream::Stream;

use super::cluster::Cluster;
use super::parts::{self, Joiner};
use super::replica::Replica;
use super::{commit, pull, streams};
use crate::daemon::store::{Checkpoint, Past};
use crate::error::Error;

/// Bytes. The front is cut off once that frees so many.
const WORTH_CUTTING: u64 = 1 << 20;
/// An idle stream's checkpoint is written again when the journal behind it has grown to so many times
/// all checkpoints, and so many bytes. That bounds what a successor must read.
const LONGEST: (u64, u64) = (4, 4 << 20);
const MOST_MOVED: usize = 64;

/// Where a commit begins.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
struct Place {
    sequence: u64,
    /// The bytes before it.
    offset: u64,
}

pub(super) struct Journal {
    cluster: Cluster,
    stream: Stream,
    subject: String,
    /// The sequence number of its last message.
    pub last: u64,
    /// The offsets of its ends.
    span: [u64; 2],
    /// By a stream's id: the commit that has its checkpoint, and the size of that.
    checkpoints: HashMap<u64, (Place, u64)>,
}

impl Journal {
    pub(super) async fn open(cluster: &Cluster, partition: u32) -> Result<Self, Error> {
        let stream = cluster.stream(streams::journal(cluster, partition)).await?;
        let (subject, last) = (
            streams::subject(cluster, format!("journal.{partition}")),
            stream.cached_info().state.last_sequence,
        );
        Ok(Self {
            cluster: cluster.clone(),
            stream,
            subject,
            last,
            span: [0; 2],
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
    pub(super) async fn read(&mut self) -> Result<Replica, Error> {
        let (cluster, stream, last) = (self.cluster.clone(), self.stream.clone(), self.last);
        let (mut replica, mut joiner, mut read) = (Replica::default(), Joiner::default(), None);
        replica.name = format!("{cluster}: {}", stream.cached_info().config.name);
        let take = |pull::Delivery { message, sequence, .. }| {
            if read.replace(sequence).is_some_and(|before| before + 1 != sequence) {
                return Err(Error::Storage(format!(
                    "{replica}: message {} is gone. It is left as it is",
                    sequence - 1
                )));
            }
            if let Some((bytes, count)) = joiner.add(&message).filter(|whole| !whole.0.is_empty()) {
                let commit = commit::read(bytes)
                    .map_err(|error| replica.damage(format!("message {sequence}"), &error))?;
                self.note(
                    (sequence + 1).saturating_sub(count as u64),
                    bytes.len(),
                    &commit.checkpoints,
                    &commit.forgotten,
                );
                replica.add(commit);
            }
            Ok(())
        };
        pull::read_all(&cluster, &stream, (String::new(), last), take).await?;
        if read == Some(last) || stream.cached_info().state.messages == 0 {
            Ok(replica)
        } else {
            Err(Error::Storage(format!("{replica}: it was not read to its end")))
        }
    }

    /// Its parts wait for each other. Sent together, the second would fit in behind a successor's fence.
    pub(super) async fn write(
        &mut self,
        commit: Vec<u8>,
        checkpoints: &[Checkpoint],
        forgotten: &[u64],
    ) -> Result<(), Error> {
        let (first, size) = (self.last + 1, commit.len());
        for part in parts::split(commit, parts::needed(size, self.cluster.room())) {
            self.append(part).await?;
        }
        let latest = self.note(first, size, checkpoints, forgotten);
        let needed = self.checkpoints.values().map(|it| it.0).fold(latest, Place::min);
        if needed.offset >= self.span[0] + WORTH_CUTTING {
            self.stream
                .purge()
                .sequence(needed.sequence)
                .await
                .map_err(self.cluster.failed("shortening a journal"))?;
            self.span[0] = needed.offset;
        }
        Ok(())
    }

    fn note(&mut self, sequence: u64, size: usize, checkpoints: &[Checkpoint], forgotten: &[u64]) -> Place {
        let place = Place { sequence, offset: self.span[1] };
        self.span[1] += size as u64;
        self.checkpoints.extend(
            checkpoints.iter().map(|it| (it.tally.id, (place, (it.watch.len() + it.engine.len()) as u64))),
        );
        forgotten.iter().for_each(|id| _ = self.checkpoints.remove(id));
        place
    }

    /// Some of the streams whose checkpoints keep it too long.
    pub(super) fn holding_back(&self) -> Vec<u64> {
        let longest = LONGEST.0 * self.checkpoints.values().map(|it| it.1).sum::<u64>() + LONGEST.1;
        let old = self.checkpoints.iter().filter(|(_, (place, _))| self.span[1] - place.offset > longest);
        old.map(|it| *it.0).take(MOST_MOVED).collect()
    }

    /// Bytes.
    pub(super) fn size(&self) -> u64 {
        self.span[1] - self.span[0]
    }
}
