//! All who learn of a commit at once: the board, the followers, the log and the embedding program.

use std::sync::{Arc, Mutex, PoisonError};

use super::board::Board;
use super::monitors::Monitors;
use super::news::{Followers, Item, News};
use crate::base::error::Error;
use crate::engine::Output;

pub(super) type OnOutputs = Box<dyn FnMut(&[Output<'_>]) -> Result<(), Error> + Send>;

#[derive(Clone)]
pub(super) struct Audience {
    pub board: Arc<Board>,
    pub followers: Arc<Followers>,
    on_outputs: Option<Arc<Mutex<OnOutputs>>>,
}

impl Audience {
    pub(super) fn new(on_outputs: Option<OnOutputs>) -> Self {
        let (board, followers) = Default::default();
        Self { board, followers, on_outputs: on_outputs.map(|take| Arc::new(Mutex::new(take))) }
    }

    /// Once their batch is stored.
    pub(super) fn show(&self, monitors: &mut Monitors) -> Result<(), Error> {
        let news = monitors.show(&mut self.board.lock());
        self.announce(&news)
    }

    pub(super) fn announce(&self, news: &[Arc<News>]) -> Result<(), Error> {
        self.followers.tell(news);
        for news in news {
            let Item::Alarm(alarm) = &news.item else { continue };
            let (id, kind, stream) = (alarm.id, alarm.kind.as_str(), &*alarm.stream);
            match alarm.raised {
                true => tracing::warn!(id, kind, stream, "{alarm}"),
                false => tracing::info!(id, kind, stream, "{alarm}"),
            }
        }
        match &self.on_outputs {
            Some(take) if !news.is_empty() => {
                let outputs = Vec::from_iter(news.iter().filter_map(|news| news.output()));
                take.lock().unwrap_or_else(PoisonError::into_inner)(&outputs)
            }
            _ => Ok(()),
        }
    }
}
