//! The daemon's own thread. In each turn it estimates all that waits, commits that, and only then shows it.

use std::sync::Arc;
use std::thread::sleep;
use std::time::{Duration, Instant};

use tokio::sync::oneshot;
use tokio_util::sync::CancellationToken;

use super::board::Board;
use super::courier::Courier;
use super::inbox::{Inbox, Letter, Receipt};
use super::monitor::Monitor;
use super::monitors::Monitors;
use super::news::{Followers, Item, News};
use super::store::Store;
use super::turn::Share;
use super::{StreamState, clock};
use crate::engine::{Input, Output};
use crate::error::Error;

/// Silences are looked for this often.
const ROUND: Duration = Duration::from_millis(100);
/// With a slow model, a turn is committed in parts of this length.
const LONGEST_TURN: Duration = Duration::from_millis(50);
const STORE_AGAIN: Duration = Duration::from_millis(500);
/// The time that alarms get to go out at a stop.
const FAREWELL: Duration = Duration::from_secs(2);

pub(super) type OnOutputs = Box<dyn FnMut(&[Output<'_>]) -> Result<(), Error> + Send>;

pub(super) struct Worker {
    pub monitors: Monitors,
    pub store: Store,
    pub board: Arc<Board>,
    pub followers: Arc<Followers>,
    pub couriers: Vec<Courier>,
    pub on_outputs: Option<OnOutputs>,
    pub stopping: CancellationToken,
}

/// A letter with inputs.
struct Parcel {
    inputs: Vec<Input>,
    sent: Instant,
    reply: Option<oneshot::Sender<Receipt>>,
}

impl Worker {
    pub(super) fn run(mut self, mut inbox: Inbox) -> Result<Vec<StreamState>, Error> {
        let (mut round, mut parcels) = (Instant::now(), Vec::new());
        loop {
            for (letter, sent) in inbox.take(ROUND) {
                match letter {
                    Letter::Inputs(inputs, reply) => parcels.push(Parcel { inputs, sent, reply }),
                    Letter::Forget(name, reply) => {
                        self.take_turn(&mut parcels, false)?;
                        let was_there = self.monitors.forget(&name);
                        self.commit()?;
                        let _ = reply.send(was_there);
                    }
                    Letter::Stop => return self.take_turn(&mut parcels, false).and_then(|()| self.stop()),
                }
            }
            let checks_silences = round.elapsed() >= ROUND;
            round = if checks_silences { Instant::now() } else { round };
            self.take_turn(&mut parcels, checks_silences)?;
        }
    }

    fn take_turn(&mut self, parcels: &mut Vec<Parcel>, checks_silences: bool) -> Result<(), Error> {
        self.monitors.batch.now = clock::now();
        let (mut strays, mut owners, mut has_tick) = (Share::beside(&self.monitors.batch), Vec::new(), false);
        for (owner, parcel) in parcels.iter_mut().enumerate() {
            for input in std::mem::take(&mut parcel.inputs) {
                has_tick |= matches!(input, Input::Tick);
                self.monitors.route((owners.len(), input), &mut strays);
                owners.push(owner);
            }
        }
        let (mut strays, mut fates) = (Some(strays), Vec::new());
        while !self.monitors.estimate(
            strays.take(),
            &mut self.store,
            Instant::now() + LONGEST_TURN,
            &mut fates,
        )? {
            self.commit()?;
        }
        // However many ticks a backlog holds, it is no silence.
        if has_tick {
            self.monitors.tick();
        }
        if checks_silences {
            self.monitors.check_silences();
        }
        self.commit()?;

        let mut receipts = Vec::from_iter(parcels.iter().map(|_| Receipt::default()));
        fates.sort_unstable_by_key(|fate| fate.0);
        fates.into_iter().for_each(|(place, fate)| receipts[owners[place]].note(&fate));
        let (figures, now) = (&mut self.board.lock().figures, Instant::now());
        for (Parcel { sent, reply, .. }, receipt) in parcels.drain(..).zip(receipts) {
            figures.add_rows(receipt.stored + receipt.repeated, (now - sent).as_secs_f64());
            reply.map(|reply| reply.send(receipt));
        }
        Ok(())
    }

    pub(super) fn commit(&mut self) -> Result<(), Error> {
        self.monitors.gather(self.store.is_lasting());
        self.monitors.batch.delivered = self.couriers.iter().map(|it| (it.name, it.delivered())).collect();
        self.store_batch()?;
        let last_alarm = self.monitors.batch.counters.alarm;
        let news = {
            let mut shown = self.board.lock();
            let news = self.monitors.show(&mut shown);
            let waiting = |it: &Courier| (it.name, last_alarm.saturating_sub(it.delivered()), it.failures());
            shown.figures.couriers = self.couriers.iter().map(waiting).collect();
            shown.figures.stored_bytes = self.store.size();
            news
        };
        self.announce(&news)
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
                self.board.lock().figures.trouble = Some(failure.error.to_string());
            }
            sleep(STORE_AGAIN);
        }
        if has_failed {
            tracing::info!("{}: it can be written again", self.store);
            self.board.lock().figures.trouble = None;
            self.monitors.all.values_mut().for_each(|monitor| monitor.awaited_since = clock::now());
        }
        Ok(())
    }

    fn announce(&mut self, news: &[Arc<News>]) -> Result<(), Error> {
        self.followers.tell(news);
        for news in news {
            let Item::Alarm(alarm) = &news.item else { continue };
            match alarm.raised {
                true => tracing::warn!(
                    id = alarm.id,
                    kind = alarm.kind.as_str(),
                    stream = &*alarm.stream,
                    "{alarm}"
                ),
                false => tracing::info!(
                    id = alarm.id,
                    kind = alarm.kind.as_str(),
                    stream = &*alarm.stream,
                    "{alarm}"
                ),
            }
            self.couriers.iter().for_each(Courier::wake);
        }
        match &mut self.on_outputs {
            Some(take) if !news.is_empty() => {
                take(&Vec::from_iter(news.iter().filter_map(|news| news.output())))
            }
            _ => Ok(()),
        }
    }

    fn stop(mut self) -> Result<Vec<StreamState>, Error> {
        self.monitors.stop(self.store.is_lasting());
        self.commit()?;
        let (last_alarm, began) = (self.monitors.batch.counters.alarm, Instant::now());
        while self.couriers.iter().any(|courier| courier.is_busy(last_alarm)) && began.elapsed() < FAREWELL {
            sleep(ROUND / 10);
        }
        self.commit()?;
        let state = |monitor: &Monitor| StreamState {
            name: monitor.tally.name.clone(),
            record: monitor.stream.estimator.record().cloned(),
            summary: monitor.stream.summary(),
            alarms: monitor.watch.raised.clone(),
        };
        Ok(self.monitors.all.values().map(state).collect())
    }
}
