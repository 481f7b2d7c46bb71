//! Estimates the inputs that have been waiting: a stream at a time, as fetching a stream's state into the
//! cache costs as much as an epoch, and on several threads where that pays.

use std::sync::{Arc, LazyLock, Mutex, PoisonError};
use std::thread;
use std::time::Instant;

use super::monitor::Monitor;
use super::news::{Item, News};
use super::store::{Batch, Store};
use crate::engine::Input;
use crate::equation::Row;
use crate::error::Error;
use crate::record::{Event, EventKind};

/// A thread is started for each so many inputs.
const INPUTS_A_THREAD: usize = 100;
/// With more, storing would be all that is waited for.
static MOST_THREADS: LazyLock<usize> =
    LazyLock::new(|| thread::available_parallelism().map_or(1, |cores| cores.get().min(8)));

/// An input, with its place among those of its turn.
pub(super) type Task = (usize, Input);

#[derive(Debug)]
pub(super) enum Fate {
    Stored,
    Repeated,
    /// With whether that is news.
    Refused(Box<Event>, bool),
}

/// What one thread has made. Its news and fates have the places of their inputs.
#[derive(Debug)]
pub(super) struct Share {
    pub batch: Batch,
    pub news: Vec<(usize, Arc<News>)>,
    pub fates: Vec<(usize, Fate)>,
}

pub(super) fn refusal(row: &Row, cause: String) -> Input {
    Input::Event(Box::new(Event::about(row, EventKind::BadInput, cause + "; row skipped")))
}

impl Share {
    pub(super) fn beside(batch: &Batch) -> Self {
        Self { batch: batch.part(), news: Vec::new(), fates: Vec::new() }
    }

    /// Takes an input that is no row of a stream.
    pub(super) fn pass_on(&mut self, (place, input): Task, monitor: Option<&mut Monitor>) {
        match input {
            Input::Event(event) => {
                let name = monitor
                    .as_ref()
                    .map(|monitor| monitor.tally.name.clone())
                    .or_else(|| event.stream.clone());
                let is_new = monitor.is_none_or(|monitor| monitor.hear(&event, &mut self.batch));
                self.fates.extend(
                    (event.kind == EventKind::BadInput)
                        .then(|| (place, Fate::Refused(event.clone(), is_new))),
                );
                self.news.extend(is_new.then(|| (place, News::new(name, Item::Event(*event)))));
            }
            Input::Notice(notice) => self.news.push((place, News::new(None, Item::Notice(notice)))),
            Input::Row(_) | Input::Tick => {}
        }
    }

    fn take(
        &mut self,
        (place, input): Task,
        monitor: &mut Monitor,
        store: &Mutex<&mut Store>,
    ) -> Result<(), Error> {
        match input {
            Input::Row(row) => match monitor.rebound(&row) {
                Ok(rebound) => {
                    let is_new = monitor.push(rebound.unwrap_or(row), store, &mut self.batch)?;
                    self.fates.push((place, if is_new { Fate::Stored } else { Fate::Repeated }));
                    self.news.extend(self.batch.news.drain(..).map(|news| (place, news)));
                }
                Err(cause) => self.pass_on((place, refusal(&row, cause)), Some(monitor)),
            },
            other => self.pass_on((place, other), Some(monitor)),
        }
        Ok(())
    }
}

/// Takes the waiting inputs of these streams, and at the `deadline` leaves the rest. It takes one at least.
pub(super) fn estimate(
    busy: Vec<&mut Monitor>,
    batch: &Batch,
    store: &mut Store,
    deadline: Instant,
) -> Result<Vec<Share>, Error> {
    let inputs: usize = busy.iter().map(|monitor| monitor.waiting.len()).sum();
    let threads = (inputs / INPUTS_A_THREAD).min(busy.len()).min(*MOST_THREADS);
    let (busy, store) = (Mutex::new(busy.into_iter()), Mutex::new(store));
    let next = || busy.lock().unwrap_or_else(PoisonError::into_inner).next();
    let work = || {
        let (mut share, mut last, mut is_late) = (Share::beside(batch), None::<&mut Monitor>, false);
        while !is_late && let Some(monitor) = next() {
            last.into_iter()
                .for_each(|last| monitor.stream.estimator.swap_scratch(&mut last.stream.estimator));
            while !is_late && let Some(task) = monitor.waiting.pop_front() {
                share.take(task, monitor, &store)?;
                is_late = Instant::now() > deadline;
            }
            // A burst must not leave its room with every stream that has had one.
            monitor.waiting.shrink_to(4);
            monitor.end_entry(&mut share.batch);
            last = Some(monitor);
        }
        Ok(share)
    };
    thread::scope(|scope| {
        let helpers = Vec::from_iter(
            (1..threads).filter_map(|_| thread::Builder::new().spawn_scoped(scope, work).ok()),
        );
        let joined = helpers
            .into_iter()
            .map(|helper| helper.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)));
        [work()].into_iter().chain(joined).collect()
    })
}
