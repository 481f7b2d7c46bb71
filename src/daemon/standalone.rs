//! The daemon's own thread. In each turn it estimates what waits, commits that, and only then shows it.

use std::thread::sleep;
use std::time::{Duration, Instant};

use tokio_util::sync::CancellationToken;

use super::broadcaster::Broadcaster;
use super::command::{CommandReceiver, DaemonCommand};
use super::dispatcher::AlarmDispatcher;
use super::monitors::MonitorSet;
use super::pending::PendingBatches;
use super::store::DatabaseWriter;
use super::{StreamState, clock};
use crate::base::error::Error;
use crate::record::Input;

/// Silences are looked for this often.
const SILENCE_CHECK_INTERVAL: Duration = Duration::from_millis(100);
/// The inputs that may wait for slow streams before all senders are held up.
const MAX_BACKLOG: usize = 32_768;
const COMMIT_RETRY_DELAY: Duration = Duration::from_millis(500);
/// The time that alarms get to go out at a stop.
const ALARM_SHUTDOWN_TIMEOUT: Duration = Duration::from_secs(2);

pub(super) struct StandaloneDaemon {
    pub monitors: MonitorSet,
    pub store: DatabaseWriter,
    pub broadcaster: Broadcaster,
    pub dispatchers: Vec<AlarmDispatcher>,
    pub stopping: CancellationToken,
}

impl StandaloneDaemon {
    pub(super) fn run(mut self, mut receiver: CommandReceiver) -> Result<Vec<StreamState>, Error> {
        let (mut last_silence_check, mut pending) = (Instant::now(), PendingBatches::default());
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
                        pending.add(inputs, batch).for_each(|input| self.monitors.route(input));
                    }
                    DaemonCommand::RemoveStream(name, reply) => {
                        self.drain_backlog(&mut pending)?;
                        let existed = self.monitors.remove_stream(&name);
                        self.commit()?;
                        let _ = reply.send(existed);
                    }
                    DaemonCommand::Stop => {
                        return self.drain_backlog(&mut pending).and_then(|()| self.stop());
                    }
                }
            }
            let checks_silences = last_silence_check.elapsed() >= SILENCE_CHECK_INTERVAL;
            last_silence_check = if checks_silences { Instant::now() } else { last_silence_check };
            // However many ticks have been waiting, that was no silence.
            self.run_cycle(&mut pending, has_tick, checks_silences)?;
        }
    }

    fn drain_backlog(&mut self, pending: &mut PendingBatches) -> Result<(), Error> {
        loop {
            self.run_cycle(pending, false, false)?;
            if pending.backlog == 0 {
                return Ok(());
            }
        }
    }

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
        pending.acknowledge(results, &mut self.broadcaster.status_cache.lock().metrics);
        Ok(())
    }

    pub(super) fn commit(&mut self) -> Result<(), Error> {
        self.monitors.finalize_batch(self.store.is_persistent());
        self.monitors.batch.delivered = self.dispatchers.iter().map(|it| (it.name, it.delivered())).collect();
        self.store_batch()?;
        let last_alarm = self.monitors.batch.counters.alarm;
        let waiting =
            |it: &AlarmDispatcher| (it.name, last_alarm.saturating_sub(it.delivered()), it.failures());
        {
            let metrics = &mut self.broadcaster.status_cache.lock().metrics;
            (metrics.dispatchers, metrics.stored_bytes) =
                (self.dispatchers.iter().map(waiting).collect(), self.store.size());
        }
        self.dispatchers.iter().filter(|it| it.is_busy(last_alarm)).for_each(AlarmDispatcher::wake);
        self.broadcaster.publish_commit(&mut self.monitors)
    }

    /// A full disk may find room again. Meanwhile nothing is shown, and the senders are held up.
    fn store_batch(&mut self) -> Result<(), Error> {
        let mut has_failed = false;
        while let Err(failure) = self.store.commit(&self.monitors.batch) {
            if !failure.is_transient || self.stopping.is_cancelled() {
                return Err(failure.error);
            }
            if !std::mem::replace(&mut has_failed, true) {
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
            self.monitors.all.values_mut().for_each(|monitor| monitor.awaited_since = clock::now());
        }
        Ok(())
    }

    fn stop(mut self) -> Result<Vec<StreamState>, Error> {
        self.monitors.stop(self.store.is_persistent());
        self.commit()?;
        let (last_alarm, began) = (self.monitors.batch.counters.alarm, Instant::now());
        while self.dispatchers.iter().any(|dispatcher| dispatcher.is_busy(last_alarm))
            && began.elapsed() < ALARM_SHUTDOWN_TIMEOUT
        {
            sleep(SILENCE_CHECK_INTERVAL / 10);
        }
        self.commit()?;
        Ok(self.monitors.states())
    }
}
