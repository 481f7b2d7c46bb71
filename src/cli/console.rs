//! Warnings and progress on standard error, without flooding it.

use std::collections::HashMap;
use std::fmt::Display;
use std::io::{self, IsTerminal};
use std::time::{Duration, Instant};

use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};

use super::output::Sink;
use crate::{Error, Event, EventKind, Output};

/// So many warnings of one kind are shown in each window of time.
const SHOWN: u64 = 10;
const WINDOW: Duration = Duration::from_secs(60);
/// A shorter run needs no progress bar.
const PATIENCE: Duration = Duration::from_millis(500);

pub struct Console {
    began: Instant,
    size: Option<u64>,
    wants_bar: bool,
    bar: Option<ProgressBar>,
    /// For each kind of event, and for notices: when its window began, and how many came in it.
    windows: HashMap<Option<EventKind>, (Instant, u64)>,
}

impl Console {
    pub fn without_progress() -> Self {
        Self { began: Instant::now(), size: None, wants_bar: false, bar: None, windows: HashMap::new() }
    }

    /// For an input of `size` bytes. A bar and a table on one terminal would garble each other.
    pub fn with_progress(size: Option<u64>, prints: bool) -> Self {
        let is_free = io::stderr().is_terminal() && !(prints && io::stdout().is_terminal());
        Self {
            size,
            wants_bar: is_free && tracing::enabled!(tracing::Level::INFO),
            ..Self::without_progress()
        }
    }

    pub fn progress(&mut self, bytes: u64) {
        if self.wants_bar && self.began.elapsed() > PATIENCE {
            let bar = self.bar.get_or_insert_with(|| {
                let (bar, template) = match self.size {
                    Some(size) => (ProgressBar::new(size), "{wide_bar} {bytes} of {total_bytes}, {eta} left"),
                    None => (ProgressBar::no_length(), "{spinner} {bytes} read"),
                };
                let style =
                    ProgressStyle::with_template(template).unwrap_or_else(|_| ProgressStyle::default_bar());
                bar.with_style(style).with_finish(ProgressFinish::AndClear)
            });
            bar.set_position(bytes);
        }
    }

    /// Gives `sink` what is for it, and shows what is for people.
    pub fn pass_on(&mut self, output: Output<'_>, sink: &mut impl Sink) -> Result<(), Error> {
        match output {
            Output::Record(record) => sink.record(record)?,
            Output::Event(event) => sink.event(event).map(|()| self.event(event))?,
            Output::Notice(notice) => self.notice(notice),
        }
        Ok(())
    }

    pub fn event(&mut self, event: &Event) {
        if event.kind == EventKind::Aligned {
            self.above_the_bar(|| tracing::info!("{event}"));
        } else if event.kind != EventKind::Outlier {
            self.warn(Some(event.kind), event);
        } else if tracing::enabled!(tracing::Level::DEBUG) {
            self.above_the_bar(|| tracing::debug!("{event}"));
        }
    }

    pub fn notice(&mut self, notice: &str) {
        self.warn(None, notice);
    }

    fn warn(&mut self, kind: Option<EventKind>, message: impl Display) {
        let now = Instant::now();
        let (since, count) = self.windows.entry(kind).or_insert((now, 0));
        if now - *since > WINDOW {
            (*since, *count) = (now, 0);
        }
        *count += 1;
        match *count {
            ..=SHOWN => self.above_the_bar(|| tracing::warn!("{message}")),
            count if count == SHOWN + 1 => self.above_the_bar(|| {
                tracing::warn!(
                    "more of this kind are not shown for a minute; --events FILE keeps every event"
                );
            }),
            _ => {}
        }
    }

    fn above_the_bar(&self, log: impl FnOnce()) {
        match &self.bar {
            Some(bar) => bar.suspend(log),
            None => log(),
        }
    }
}
