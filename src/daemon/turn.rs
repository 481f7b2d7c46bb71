//! Estimates the inputs that have been waiting: a stream at a time, as fetching a stream's state into the
//! cache costs as much as an epoch, and on several threads where that pays.

use std::sync::{Arc, Mutex, PoisonError};
use std::time::{Duration, Instant};

use super::monitor::Monitor;
use super::news::{Item, News};
use super::store::{Batch, Store};
use crate::base::error::Error;
use crate::model::Row;
use crate::pipeline::helpers::{CORES, HELPERS};
use crate::record::Input;
use crate::record::{Event, EventKind};

/// What is left then waits for the next turn, so that a slow stream holds the others up by one epoch at most.
const LONGEST_TURN: Duration = Duration::from_millis(50);
const SLICE: Duration = Duration::from_millis(10);
/// A thread is called on for each so many inputs.
const INPUTS_A_THREAD: usize = 100;
/// With more, storing would be all that is waited for.
const MAX_THREADS: usize = 8;

/// An input, with its number.
pub(super) type Task = (u64, Input);

#[derive(Debug)]
pub(super) enum Fate {
    Stored,
    Repeated,
    /// It was no row.
    Passed,
    /// With whether that is news.
    Refused(Box<Event>, bool),
}

/// Who goes first in a turn.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Precedence {
    /// The last turn ended before it was reached.
    Overdue,
    Usual,
    /// It used up its slice.
    Slow,
}

/// What one thread has made. Its news and fates have the numbers of their inputs.
#[derive(Debug)]
pub(super) struct Share {
    pub batch: Batch,
    pub news: Vec<(u64, Arc<News>)>,
    pub fates: Vec<(u64, Fate)>,
}

pub(super) fn refusal(row: &Row, cause: String) -> Input {
    Input::Event(Box::new(Event::about(row, EventKind::BadInput, cause + "; row skipped")))
}

impl Share {
    pub(super) fn beside(batch: &Batch) -> Self {
        Self { batch: batch.part(), news: Vec::new(), fates: Vec::new() }
    }

    /// Takes an input that is no row of a stream.
    pub(super) fn pass_on(&mut self, (number, input): Task, monitor: Option<&mut Monitor>) {
        let mut fate = Fate::Passed;
        match input {
            Input::Event(event) => {
                let name = monitor
                    .as_ref()
                    .map(|monitor| monitor.tally.name.clone())
                    .or_else(|| event.stream.clone());
                let is_new = monitor.is_none_or(|monitor| monitor.hear(&event, &mut self.batch));
                if event.kind == EventKind::BadInput {
                    fate = Fate::Refused(event.clone(), is_new);
                }
                self.news.extend(is_new.then(|| (number, News::new(name, Item::Event(*event)))));
            }
            Input::Notice(notice) => self.news.push((number, News::new(None, Item::Notice(notice)))),
            Input::Row(_) | Input::Tick => {}
        }
        self.fates.push((number, fate));
    }

    fn take(
        &mut self,
        (number, input): Task,
        monitor: &mut Monitor,
        store: Option<&Mutex<&mut Store>>,
    ) -> Result<(), Error> {
        match input {
            Input::Row(row) => match monitor.rebound(&row) {
                Ok(rebound) => {
                    let is_new = monitor.push(rebound.unwrap_or(row), store, &mut self.batch)?;
                    self.fates.push((number, if is_new { Fate::Stored } else { Fate::Repeated }));
                    self.news.extend(self.batch.news.drain(..).map(|news| (number, news)));
                }
                Err(cause) => self.pass_on((number, refusal(&row, cause)), Some(monitor)),
            },
            other => self.pass_on((number, other), Some(monitor)),
        }
        Ok(())
    }
}

/// Takes the waiting inputs of these streams, as far as the turn and each stream's slice of it reach.
/// The `store` is searched for rows that are repeated.
pub(super) fn estimate(
    mut busy: Vec<&mut Monitor>,
    batch: &Batch,
    store: Option<&mut Store>,
) -> Result<Vec<Share>, Error> {
    let (deadline, slice) =
        (Instant::now() + LONGEST_TURN, if busy.len() > 1 { SLICE } else { LONGEST_TURN });
    busy.sort_by_key(|monitor| monitor.precedence);
    busy.iter_mut().for_each(|monitor| monitor.precedence = Precedence::Overdue);
    let inputs: usize = busy.iter().map(|monitor| monitor.waiting.len()).sum();
    let threads = (inputs / INPUTS_A_THREAD).min(busy.len()).min(MAX_THREADS.min(*CORES));
    let is_log_long = store.as_ref().is_some_and(|store| store.is_log_long());
    let (busy, store) = (Mutex::new(busy.into_iter()), store.map(Mutex::new));
    let next = || busy.lock().unwrap_or_else(PoisonError::into_inner).next();
    let work = || {
        let (mut share, mut last, mut now) = (Share::beside(batch), None::<&mut Monitor>, Instant::now());
        while (now < deadline || last.is_none())
            && let Some(monitor) = next()
        {
            last.into_iter()
                .for_each(|last| monitor.stream.estimator.swap_scratch(&mut last.stream.estimator));
            let end = now + slice;
            while now < end
                && let Some(task) = monitor.waiting.pop_front()
            {
                share.take(task, monitor, store.as_ref())?;
                now = Instant::now();
            }
            monitor.precedence = if now < end { Precedence::Usual } else { Precedence::Slow };
            // A burst must not leave its room with every stream that has had one.
            if monitor.waiting.is_empty() {
                monitor.waiting.shrink_to(8);
            }
            monitor.end_entry(&mut share.batch);
            last = Some(monitor);
        }
        Ok(share)
    };
    let Some(helpers) = HELPERS.as_ref().filter(|_| threads > 1) else {
        return work().map(|share| vec![share]);
    };
    let mut shares = Vec::from_iter((1..threads).map(|_| None));
    let own = helpers.in_place_scope(|scope| {
        shares.iter_mut().for_each(|share| scope.spawn(|_| *share = Some(work())));
        // It mostly waits for the disk.
        if let Some(store) = store.as_ref().filter(|_| is_log_long) {
            scope.spawn(|_| store.lock().unwrap_or_else(PoisonError::into_inner).fold_log());
        }
        work()
    });
    [own].into_iter().chain(shares.into_iter().flatten()).collect()
}
