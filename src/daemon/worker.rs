//! The daemon's own thread. In each turn it estimates what waits, commits that, and only then shows it.

use std::thread::sleep;
use std::time::{Duration, Instant};

use tokio_util::sync::CancellationToken;

use super::audience::Audience;
use super::courier::Courier;
use super::inbox::{Inbox, Letter};
use super::monitors::Monitors;
use super::parcels::Parcels;
use super::store::Store;
use super::{StreamState, clock};
use crate::base::error::Error;
use crate::record::Input;

/// Silences are looked for this often.
const ROUND: Duration = Duration::from_millis(100);
/// The inputs that may wait for slow streams before all senders are held up.
const MAX_BACKLOG: usize = 32_768;
const STORE_AGAIN: Duration = Duration::from_millis(500);
/// The time that alarms get to go out at a stop.
const FAREWELL: Duration = Duration::from_secs(2);

pub(super) struct Worker {
    pub monitors: Monitors,
    pub store: Store,
    pub audience: Audience,
    pub couriers: Vec<Courier>,
    pub stopping: CancellationToken,
}

impl Worker {
    pub(super) fn run(mut self, mut inbox: Inbox) -> Result<Vec<StreamState>, Error> {
        let (mut round, mut parcels) = (Instant::now(), Parcels::default());
        loop {
            let letters = match parcels.backlog {
                0 => inbox.take(ROUND),
                1..MAX_BACKLOG => inbox.take(Duration::ZERO),
                _ => Vec::new(),
            };
            let mut has_tick = false;
            for letter in letters {
                match letter {
                    Letter::Inputs(inputs, parcel) => {
                        has_tick |= inputs.iter().any(|input| matches!(input, Input::Tick));
                        parcels.add(inputs, parcel).for_each(|task| self.monitors.route(task));
                    }
                    Letter::Forget(name, reply) => {
                        self.catch_up(&mut parcels)?;
                        let was_there = self.monitors.forget(&name);
                        self.commit()?;
                        let _ = reply.send(was_there);
                    }
                    Letter::Stop => return self.catch_up(&mut parcels).and_then(|()| self.stop()),
                }
            }
            let checks_silences = round.elapsed() >= ROUND;
            round = if checks_silences { Instant::now() } else { round };
            // However many ticks have been waiting, that was no silence.
            self.take_turn(&mut parcels, has_tick, checks_silences)?;
        }
    }

    fn catch_up(&mut self, parcels: &mut Parcels) -> Result<(), Error> {
        loop {
            self.take_turn(parcels, false, false)?;
            if parcels.backlog == 0 {
                return Ok(());
            }
        }
    }

    fn take_turn(
        &mut self,
        parcels: &mut Parcels,
        has_tick: bool,
        checks_silences: bool,
    ) -> Result<(), Error> {
        self.monitors.batch.now = clock::now();
        let fates = self.monitors.estimate(Some(&mut self.store))?;
        if has_tick {
            self.monitors.tick();
        }
        if checks_silences {
            self.monitors.check_silences();
        }
        self.commit()?;
        parcels.settle(fates, &mut self.audience.board.lock().figures);
        Ok(())
    }

    pub(super) fn commit(&mut self) -> Result<(), Error> {
        self.monitors.gather(self.store.is_lasting());
        self.monitors.batch.delivered = self.couriers.iter().map(|it| (it.name, it.delivered())).collect();
        self.store_batch()?;
        let last_alarm = self.monitors.batch.counters.alarm;
        let waiting = |it: &Courier| (it.name, last_alarm.saturating_sub(it.delivered()), it.failures());
        {
            let figures = &mut self.audience.board.lock().figures;
            (figures.couriers, figures.stored_bytes) =
                (self.couriers.iter().map(waiting).collect(), self.store.size());
        }
        self.couriers.iter().filter(|it| it.is_busy(last_alarm)).for_each(Courier::wake);
        self.audience.show(&mut self.monitors)
    }

    /// A full disk may find room again. Meanwhile nothing is shown, and the senders are held up.
    fn store_batch(&mut self) -> Result<(), Error> {
        let mut has_failed = false;
        while let Err(failure) = self.store.commit(&self.monitors.batch) {
            if !failure.may_pass || self.stopping.is_cancelled() {
                return Err(failure.error);
            }
            if !std::mem::replace(&mut has_failed, true) {
                tracing::error!("{}; no more input is taken until it can be stored", failure.error);
                self.audience.board.report("the database cannot be written", &failure.error);
            }
            sleep(STORE_AGAIN);
        }
        if has_failed {
            tracing::info!("{}: it can be written again", self.store);
            self.audience.board.lock().figures.trouble = None;
            self.monitors.all.values_mut().for_each(|monitor| monitor.awaited_since = clock::now());
        }
        Ok(())
    }

    fn stop(mut self) -> Result<Vec<StreamState>, Error> {
        self.monitors.stop(self.store.is_lasting());
        self.commit()?;
        let (last_alarm, began) = (self.monitors.batch.counters.alarm, Instant::now());
        while self.couriers.iter().any(|courier| courier.is_busy(last_alarm)) && began.elapsed() < FAREWELL {
            sleep(ROUND / 10);
        }
        self.commit()?;
        Ok(self.monitors.states())
    }
}
