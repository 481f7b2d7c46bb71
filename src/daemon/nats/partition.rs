//! Processes one partition with exactly-once results.
//!
//! Each cycle has four steps, in this order:
//!
//! 1. Pull input and estimate it.
//! 2. Write one commit to the journal, with the streams' steps, the input position and the results.
//! 3. Publish the results.
//! 4. Acknowledge the input.
//!
//! After a crash before step 2 is complete, the input is delivered again and nothing was published. After a
//! later crash, the next owner publishes the rest of the last commit's results, and skips the input that the
//! commit covers. Any error is handled like a crash: the processor is dropped and rebuilt from the journal.
//!
//! A *partition* is the share of the data streams that one worker processes while it holds the lease. Its *journal*
//! is the JetStream stream of its commits. A *step* is one replayable change of a data stream, and a commit's
//! *outbox* holds the results that are to be published.

use std::time::{Duration, Instant};

use tokio_stream::StreamExt;

use super::cluster::partition_of;
use super::commit::{self, InputPosition, ModelLayouts};
use super::input::PartitionInput;
use super::journal::PartitionJournal;
use super::journal_state::JournalState;
use super::results::{Outbox, ResultStream};
use super::streams;
use super::worker::WorkerContext;
use crate::base::digest::Digest;
use crate::base::error::Error;
use crate::daemon::clock;
use crate::daemon::command::MIN_COMMIT_INTERVAL;
use crate::daemon::monitors::MonitorSet;
use crate::daemon::recovery::recover;
use crate::daemon::scheduler::IngestResult;
use crate::daemon::store::recovery_source::layout;
use crate::daemon::store::{RecoverySource, StoreCounters};
use crate::engine::Engine;
use crate::persist::codec::sealed;
use crate::persist::envelope::BlobKind;

/// Partition `p` numbers its alarms from `p` times this, so ids are unique in the cluster. With the maximum of
/// 1024 partitions they stay below 2⁵³, which JSON readers can represent exactly.
const ALARM_IDS_PER_PARTITION: u64 = 1_000_000_000_000;
/// The shortest time that a pull waits for input. Between this and `MAX_PULL_WAIT`, it waits for one
/// timer tick.
const MIN_PULL_WAIT: Duration = Duration::from_millis(10);
/// The longest time that a pull waits for input, which bounds the delay of a handover or a removal.
const MAX_PULL_WAIT: Duration = Duration::from_millis(250);

/// The state of one partition while this worker owns it.
pub(super) struct PartitionProcessor<'a> {
    context: &'a WorkerContext,
    /// The largest payload of a message, in bytes.
    max_payload: usize,
    pub monitors: MonitorSet,
    /// The column names and ordering rules of each model, which are needed to decode stored rows.
    layouts: ModelLayouts,
    pub journal: PartitionJournal,
    pub input: PartitionInput,
    results: ResultStream,
    /// The input position of the last commit.
    covers: InputPosition,
    /// When the streams last got a timer tick, which measures silences.
    last_tick: Instant,
}

impl<'a> PartitionProcessor<'a> {
    /// Restores the partition from its journal, locks out the previous owner, and completes that owner's last
    /// commit. Returns `None` if this worker no longer holds the lease.
    pub(super) fn take_over(context: &'a WorkerContext, number: u32) -> Result<Option<Self>, Error> {
        let WorkerContext { runtime, lease_client, profiles, settings, .. } = context;
        // With its own connection, a partition that breaks or saturates it affects neither the other
        // partitions nor the leases.
        let cluster = &runtime.block_on(context.cluster.reconnect())?;
        // Read the journal's end and the list of consumers before checking the lease. If this worker stalls
        // after the check and another takes over, the fence below fails, and the list cannot contain the new
        // owner's consumer.
        let mut journal = runtime.block_on(PartitionJournal::open(cluster, number))?;
        let input_stream = runtime.block_on(cluster.stream(streams::input(cluster, number)))?;
        let consumers: Result<Vec<_>, _> = runtime.block_on(input_stream.consumer_names().collect());
        let consumers = consumers.map_err(cluster.failed("listing consumers"))?;
        if runtime.block_on(lease_client.revision(number))?.is_none() {
            return Ok(None);
        }
        let journal_state = runtime.block_on(journal.read())?;
        let (monitors, layouts) = restore(context, number, &journal_state)?;
        let outbox = journal_state
            .counters
            .map(|_| journal_state.unseal(BlobKind::Outbox, "the last results", &journal_state.outbox))
            .transpose()?;
        runtime.block_on(async {
            cluster.bounded_stream(streams::dead_letters(cluster, settings.retention)).await?;
            cluster.bounded_stream(streams::alarms(cluster, settings.retention)).await?;
            let mut results = ResultStream::open(cluster, number, settings.retention).await?;
            // From here on the previous owner cannot commit. Results and consumers are touched only after this.
            journal.fence().await?;
            match &outbox {
                Some(outbox) => results.finish(outbox).await?,
                None if results.last > 0 => tracing::error!(
                    "{journal_state}: it is new although there are results, so its streams begin anew"
                ),
                None => {}
            }
            for consumer in consumers {
                input_stream
                    .delete_consumer(&consumer)
                    .await
                    .map_err(cluster.failed("removing a consumer"))?;
            }
            let name = format!("worker-{}-{}", lease_client.id, journal.last);
            let covers = journal_state.covers;
            let input = PartitionInput::open(
                cluster,
                number,
                &input_stream,
                name,
                profiles.decoding.clone(),
                covers.clone(),
            )
            .await?;
            Ok(Some(Self {
                context,
                max_payload: cluster.max_payload(),
                monitors,
                layouts,
                journal,
                input,
                results,
                covers,
                last_tick: Instant::now(),
            }))
        })
    }

    /// Runs one cycle: estimate, commit, publish, acknowledge. After an error the processor must be dropped.
    pub(super) fn run_cycle(&mut self) -> Result<(), Error> {
        let WorkerContext { runtime, broadcaster, settings, .. } = self.context;
        let tick = settings.silence / Engine::SILENT_TICKS;
        runtime.block_on(self.input.pull(tick.clamp(MIN_PULL_WAIT, MAX_PULL_WAIT)))?;
        let began = Instant::now();
        let mut pulled_batch = self.input.take();
        let mut ingest_results = Vec::new();
        let count = pulled_batch.inputs.len();
        self.monitors.batch.now = clock::now();
        for input in pulled_batch.inputs.drain(..) {
            self.monitors.route(input);
        }
        // A commit covers all input up to one position, so every stream's queue must be emptied first.
        while ingest_results.len() < count {
            ingest_results.append(&mut self.monitors.estimate(None)?);
        }
        // A stream is silent only if the broker has confirmed that no input waits. Neither a backlog nor an
        // unreachable broker counts as a silence. The input is held while a publisher reports that it is blocked.
        let is_caught_up = self.input.waiting() == 0;
        if is_caught_up && !self.input.is_held() && began - self.last_tick >= tick {
            self.last_tick = began;
            self.monitors.tick();
        }
        if is_caught_up {
            // Judge timeouts as of the last pull, because this worker may have stalled since then.
            let now = std::mem::replace(&mut self.monitors.batch.now, self.input.last_pull_at);
            self.monitors.check_silences();
            self.monitors.batch.now = now;
        }
        let dead_letters = runtime.block_on(self.input.copy_dead_letters(&pulled_batch, &ingest_results))?;
        self.commit()?;
        // The broker deletes acknowledged input, so this must follow the commit.
        runtime.block_on(self.input.acknowledge(pulled_batch))?;
        {
            let metrics = &mut broadcaster.status_cache.lock().metrics;
            let rows = ingest_results
                .iter()
                .filter(|result| matches!(result.value, IngestResult::Stored | IngestResult::Repeated))
                .count();
            metrics.add_rows(rows as u64, began.elapsed().as_secs_f64());
            metrics.worker.get_or_insert_default().dead_letters += dead_letters;
        }
        runtime.block_on(self.journal.trim())?;
        if is_caught_up && count > 0 {
            std::thread::sleep(MIN_COMMIT_INTERVAL.saturating_sub(began.elapsed()));
        }
        Ok(())
    }

    /// Writes the current batch to the journal, and then publishes its results, first on the broker and then
    /// to local subscribers. Nothing is written if nothing has changed.
    pub(super) fn commit(&mut self) -> Result<(), Error> {
        let WorkerContext { runtime, broadcaster, .. } = self.context;
        let old = self.journal.streams_with_old_checkpoints();
        for monitor in self.monitors.all.values_mut() {
            if old.contains(&monitor.header.id) {
                monitor.needs_checkpoint = true;
            }
        }
        self.monitors.finalize_batch(true);
        let batch = &self.monitors.batch;
        let covers = &self.input.position;
        let outbox = Outbox::new(self.results.last, &batch.notifications, self.max_payload);
        let removed_streams = Vec::from_iter(batch.removed_streams.iter().map(|header| header.id));
        let has_streams =
            !(batch.entries.is_empty() && batch.checkpoints.is_empty() && removed_streams.is_empty());
        if has_streams || !outbox.is_empty() || *covers != self.covers {
            let commit =
                commit::write(&self.monitors, covers, &self.layouts, &sealed(BlobKind::Outbox, &outbox));
            runtime.block_on(self.journal.write(commit, &batch.checkpoints, &removed_streams))?;
            // The commit contains the outbox, so if publishing is interrupted, the next owner completes it.
            runtime.block_on(self.results.publish(&outbox))?;
            self.covers.clone_from(covers);
        }
        broadcaster.publish_commit(&mut self.monitors)
    }

    /// Checkpoints every changed stream, so that the next owner has nothing to replay. Open epochs stay open,
    /// because more of their rows may be waiting in the input.
    pub(super) fn hand_over(&mut self) -> Result<(), Error> {
        for monitor in self.monitors.all.values_mut() {
            monitor.needs_checkpoint |= !monitor.segment.entries.is_empty();
        }
        self.commit()
    }
}

/// Rebuilds the streams of partition `number` from its journal, and creates those that the profiles name in
/// full. A layout's id is its hash, so all workers agree on it.
fn restore(
    context: &WorkerContext,
    number: u32,
    journal_state: &JournalState,
) -> Result<(MonitorSet, ModelLayouts), Error> {
    let WorkerContext { cluster, profiles, settings, .. } = context;
    let first =
        StoreCounters { alarm: u64::from(number) * ALARM_IDS_PER_PARTITION, ..StoreCounters::default() };
    let mut layouts = Vec::new();
    let mut monitors =
        MonitorSet::new(profiles.clone(), journal_state.counters.unwrap_or(first), |profile, _| {
            let layout = layout(profile);
            let id = Digest::NEW.bytes(&layout).0;
            layouts.push((id, layout));
            Ok(id)
        })?;
    recover(&mut monitors, journal_state, settings.restarts_changed)?;
    let is_own = |name: &&str| partition_of(Some(name), cluster.partitions) == number;
    profiles.expected().filter(is_own).try_for_each(|name| monitors.expect(name))?;
    Ok((monitors, layouts))
}

impl Drop for PartitionProcessor<'_> {
    /// Removes the partition's streams from the status cache, because another worker may take them over.
    fn drop(&mut self) {
        let status = &mut self.context.broadcaster.status_cache.lock().streams;
        for name in self.monitors.all.keys() {
            status.remove(name);
        }
    }
}
