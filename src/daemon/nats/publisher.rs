//! Sorts inputs to their partitions, and publishes them there in order.

use std::collections::{BTreeMap, VecDeque};
use std::time::{Duration, Instant};

use async_nats::jetstream::message::PublishMessage;
use futures_util::future::join_all;

use super::cluster::{Cluster, partition_of, random_id};
use super::message::{encode, step_of, stream_of};
use super::{MOST_INPUTS, streams};
use crate::engine::Input;
use crate::error::Error;

pub(super) const TRY_AGAIN: Duration = Duration::from_millis(100);
const PATIENCE: Duration = Duration::from_secs(60);

/// Publishes rows for the workers of a [`Broker`](crate::Broker).
#[derive(Debug)]
pub struct Publisher {
    pub(super) cluster: Cluster,
    /// With the count of its messages, this makes the id by which the broker drops one that is sent twice.
    id: String,
    count: u64,
    unsent: BTreeMap<u32, VecDeque<PublishMessage>>,
}

impl Publisher {
    pub(super) fn new(cluster: Cluster) -> Self {
        Self { cluster, id: random_id(), count: 0, unsent: BTreeMap::new() }
    }

    /// Returns once the broker has stored these rows and events. Notices and ticks are dropped.
    ///
    /// It fails if the broker is away or full for a minute. What is left then goes out with the next
    /// call, so do not give it again.
    pub async fn publish(&mut self, inputs: impl IntoIterator<Item = Input>) -> Result<(), Error> {
        self.add(inputs);
        let began = Instant::now();
        while let Err(error) = self.flush().await {
            if began.elapsed() > PATIENCE {
                return Err(error);
            }
            tokio::time::sleep(TRY_AGAIN).await;
        }
        Ok(())
    }

    pub(super) fn add(&mut self, inputs: impl IntoIterator<Item = Input>) {
        let mut sorted = BTreeMap::<_, Vec<_>>::new();
        for input in inputs {
            let partition = partition_of(stream_of(&input), self.cluster.partitions);
            step_of(input).into_iter().for_each(|step| sorted.entry(partition).or_default().push(step));
        }
        for (partition, steps) in sorted {
            let mut payloads = Vec::new();
            steps.chunks(MOST_INPUTS).for_each(|steps| encode(steps, self.cluster.room(), &mut payloads));
            for payload in payloads {
                self.count += 1;
                let message = PublishMessage::build().message_id(format!("{}.{}", self.id, self.count));
                self.unsent.entry(partition).or_default().push_back(message.payload(payload.into()));
            }
        }
    }

    /// Tries once. A partition has one message under way at a time, as a second could overtake one that fails.
    pub(super) async fn flush(&mut self) -> Result<(), Error> {
        let cluster = &self.cluster;
        let sent = self.unsent.iter_mut().map(|(partition, messages)| async move {
            while let Some(message) = messages.front() {
                cluster
                    .publish(streams::subject(cluster, format!("in.{partition}")), message.clone())
                    .await?;
                messages.pop_front();
            }
            Ok(())
        });
        join_all(sent).await.into_iter().collect()
    }
}
