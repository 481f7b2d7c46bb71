//! What the daemon gives out once it is stored, and those who follow that live.

use std::sync::{Arc, Mutex, OnceLock, PoisonError};

use tokio::sync::mpsc;

use super::alarm::Alarm;
use crate::engine::Output;
use crate::record::{Event, Record};

/// The followers of one kind: of one port, or over HTTP.
pub(super) const MAX_FOLLOWERS: usize = 64;
/// A follower that is further behind is let go.
const BACKLOG: usize = 32_768;

#[derive(Debug)]
pub(super) enum Item {
    Record(Record),
    Event(Event),
    Alarm(Alarm),
    Notice(String),
}

#[derive(Debug)]
pub(super) struct News {
    pub stream: Option<Arc<str>>,
    pub item: Item,
    /// Spelled once for all who ask.
    json: OnceLock<Vec<u8>>,
}

impl News {
    pub(super) fn new(stream: Option<Arc<str>>, item: Item) -> Arc<Self> {
        Arc::new(Self { stream, item, json: OnceLock::new() })
    }

    pub(super) fn of(stream: &Arc<str>, item: Item) -> Arc<Self> {
        Self::new(Some(stream.clone()), item)
    }

    pub(super) fn record(&self) -> Option<&Record> {
        if let Item::Record(record) = &self.item { Some(record) } else { None }
    }

    pub(super) fn output(&self) -> Option<Output<'_>> {
        match &self.item {
            Item::Record(record) => Some(Output::Record(record)),
            Item::Event(event) => Some(Output::Event(event)),
            Item::Notice(notice) => Some(Output::Notice(notice)),
            Item::Alarm(_) => None,
        }
    }

    pub(super) fn json(&self) -> &[u8] {
        self.json.get_or_init(|| {
            let mut text = Vec::with_capacity(2048);
            // Writing to memory cannot fail.
            let _ = match &self.item {
                Item::Record(record) => serde_json::to_writer(&mut text, record),
                Item::Event(event) => serde_json::to_writer(&mut text, event),
                Item::Alarm(alarm) => serde_json::to_writer(&mut text, alarm),
                Item::Notice(notice) => serde_json::to_writer(&mut text, notice),
            };
            text
        })
    }
}

#[derive(Debug, Default)]
pub(super) struct Followers(Mutex<Vec<Follower>>);

#[derive(Debug)]
struct Follower {
    stream: Option<Arc<str>>,
    queue: mpsc::Sender<Arc<News>>,
}

impl Followers {
    /// The news of one stream, or of all. It ends when its reader falls too far behind, or the daemon stops.
    pub(super) fn follow(&self, stream: Option<Arc<str>>) -> mpsc::Receiver<Arc<News>> {
        let (queue, news) = mpsc::channel(BACKLOG);
        self.0.lock().unwrap_or_else(PoisonError::into_inner).push(Follower { stream, queue });
        news
    }

    /// It never waits.
    pub(super) fn tell(&self, news: &[Arc<News>]) {
        self.0.lock().unwrap_or_else(PoisonError::into_inner).retain(|Follower { stream, queue }| {
            let mut wanted = news.iter().filter(|news| stream.is_none() || news.stream == *stream);
            !queue.is_closed() && wanted.all(|news| queue.try_send(news.clone()).is_ok())
        });
    }

    pub(super) fn dismiss(&self) {
        self.0.lock().unwrap_or_else(PoisonError::into_inner).clear();
    }
}
