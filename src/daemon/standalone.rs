//! The main loop of a daemon that runs without a broker.
//!
//! Each cycle estimates the waiting inputs, commits them with their results in one transaction, publishes the
//! results, and finally acknowledges the inputs. This order is the daemon's crash guarantee: whatever has
//! been published or acknowledged is already stored.

use std::thread::sleep;
use std::time::{Duration, Instant};

use tokio_util::sync::CancellationToken;

use super::broadcaster::Broadcaster;
use super::command::{CommandReceiver, DaemonCommand};
use super::dispatcher::AlarmDispatcher;
use super::monitors::MonitorSet;
use super::pending::PendingBatches;
use super::status::SinkMetrics;
use super::store::{DatabaseWriter, SinkProgress};
use super::{StreamState, clock};
use crate::base::error::Error;
use crate::record::Input;

/// How often streams are checked for timeouts. This is also the longest wait for a command.
const SILENCE_CHECK_INTERVAL: Duration = Duration::from_millis(100);
/// The number of queued inputs at which no more commands are received, which blocks all senders.
const MAX_BACKLOG: usize = 32_768;
/// The delay before a commit is retried after a transient failure.
const COMMIT_RETRY_DELAY: Duration = Duration::from_millis(500);
/// How long shutdown waits for pending alarms to be delivered.
const ALARM_SHUTDOWN_TIMEOUT: Duration = Duration::from_secs(2);

/// The state of the estimating thread.
pub(super) struct StandaloneDaemon {
    pub monitors: MonitorSet,
    pub store: DatabaseWriter,
    pub broadcaster: Broadcaster,
    pub dispatchers: Vec<AlarmDispatcher>,
    pub stopping: CancellationToken,
}

impl StandaloneDaemon {
    /// Runs cycles until a `Stop` command arrives, and returns the final state of the streams.
    pub(super) fn run(mut self, mut receiver: CommandReceiver) -> Result<Vec<StreamState>, Error> {
        let mut last_silence_check = Instant::now();
        let mut pending = PendingBatches::default();
        loop {
            let commands = match pending.backlog {
                0 => receiver.receive(SILENCE_CHECK_INTERVAL),
                1..MAX_BACKLOG => receiver.receive(Duration::ZERO),
                _ => Vec::new(),
            };
            let mut has_tick = false;
            for command in commands {
                match command {
                    DaemonCommand::Inputs(inputs, batch) => {
                        has_tick |= inputs.iter().any(|input| matches!(input, Input::Tick));
                        for input in pending.add(inputs, batch) {
                            self.monitors.route(input);
                        }
                    }
                    DaemonCommand::RemoveStream(name, reply) => {
                        self.drain_backlog(&mut pending)?;
                        let existed = self.monitors.remove_stream(&name);
                        self.commit()?;
                        let _ = reply.send(existed);
                    }
                    DaemonCommand::Stop => {
                        self.drain_backlog(&mut pending)?;
                        return self.stop();
                    }
                }
            }
            let checks_silences = last_silence_check.elapsed() >= SILENCE_CHECK_INTERVAL;
            if checks_silences {
                last_silence_check = Instant::now();
            }
            // Several ticks count as one: if they have piled up, the daemon was busy, and that does not show
            // that a sender was silent.
            self.run_cycle(&mut pending, has_tick, checks_silences)?;
        }
    }

    /// Runs cycles until every received input is committed.
    fn drain_backlog(&mut self, pending: &mut PendingBatches) -> Result<(), Error> {
        loop {
            self.run_cycle(pending, false, false)?;
            if pending.backlog == 0 {
                return Ok(());
            }
        }
    }

    /// Estimates, commits, publishes and acknowledges, in that order.
    fn run_cycle(
        &mut self,
        pending: &mut PendingBatches,
        has_tick: bool,
        checks_silences: bool,
    ) -> Result<(), Error> {
        self.monitors.batch.now = clock::now();
        let results = self.monitors.estimate(Some(&mut self.store))?;
        if has_tick {
            self.monitors.tick();
        }
        if checks_silences {
            self.monitors.check_silences();
        }
        self.commit()?;
        // Only now may senders learn that their rows are safe.
        pending.acknowledge(results, &mut self.broadcaster.status_cache.lock().metrics);
        Ok(())
    }

    /// Commits the current batch, and then wakes the alarm dispatchers and publishes the results. The commit
    /// also stores how far each dispatcher has got.
    pub(super) fn commit(&mut self) -> Result<(), Error> {
        self.monitors.finalize_batch(self.store.is_persistent());
        let progress = |dispatcher: &AlarmDispatcher| SinkProgress {
            name: dispatcher.name,
            last_alarm: dispatcher.delivered(),
        };
        self.monitors.batch.delivered = self.dispatchers.iter().map(progress).collect();
        self.store_batch()?;
        let last_alarm = self.monitors.batch.counters.alarm;
        let sink_metrics = |dispatcher: &AlarmDispatcher| SinkMetrics {
            name: dispatcher.name,
            waiting: last_alarm.saturating_sub(dispatcher.delivered()),
            failures: dispatcher.failures(),
        };
        {
            let metrics = &mut self.broadcaster.status_cache.lock().metrics;
            metrics.sinks = self.dispatchers.iter().map(sink_metrics).collect();
            metrics.stored_bytes = self.store.size();
        }
        for dispatcher in &self.dispatchers {
            if dispatcher.is_busy(last_alarm) {
                dispatcher.wake();
            }
        }
        self.broadcaster.publish_commit(&mut self.monitors)
    }

    /// Writes the batch to the database. A transient failure, such as a full disk, is retried until it ends
    /// or the daemon is stopped. Meanwhile nothing is published or acknowledged, and the senders are blocked.
    fn store_batch(&mut self) -> Result<(), Error> {
        let mut has_failed = false;
        while let Err(failure) = self.store.commit(&self.monitors.batch) {
            if !failure.is_transient || self.stopping.is_cancelled() {
                return Err(failure.error);
            }
            if !has_failed {
                has_failed = true;
                tracing::error!("{}; no more input is taken until it can be stored", failure.error);
                self.broadcaster
                    .status_cache
                    .report_problem("the database cannot be written", &failure.error);
            }
            sleep(COMMIT_RETRY_DELAY);
        }
        if has_failed {
            tracing::info!("{}: it can be written again", self.store);
            self.broadcaster.status_cache.lock().metrics.problem = None;
            // The senders were blocked, so the outage must not count towards their timeouts.
            for monitor in self.monitors.all.values_mut() {
                monitor.awaited_since = clock::now();
            }
        }
        Ok(())
    }

    /// Closes the open epochs, commits the final checkpoints, and gives the dispatchers time to finish.
    fn stop(mut self) -> Result<Vec<StreamState>, Error> {
        self.monitors.stop(self.store.is_persistent());
        self.commit()?;
        let last_alarm = self.monitors.batch.counters.alarm;
        let began = Instant::now();
        while self.dispatchers.iter().any(|dispatcher| dispatcher.is_busy(last_alarm))
            && began.elapsed() < ALARM_SHUTDOWN_TIMEOUT
        {
            sleep(SILENCE_CHECK_INTERVAL / 10);
        }
        // Store the dispatchers' progress, so that the next start does not repeat the delivered alarms.
        self.commit()?;
        Ok(self.monitors.states())
    }
}
