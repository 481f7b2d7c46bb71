//! Drives an engine from a feed.

use tokio_stream::StreamExt;

use super::args::{Estimation, Logs};
use super::console::Console;
use super::output::Sink;
use crate::{Engine, Error, Event, EventKind, Feed, Input, Output, ParallelEngine, Setup};

pub struct Run<'a, S> {
    pub sink: &'a mut S,
    pub console: Console,
    pub strict: bool,
}

/// The error with which `--strict` stops at an event.
pub fn stop_at(event: &Event) -> Option<Error> {
    matches!(event.kind, EventKind::BadInput | EventKind::Late).then(|| {
        Error::input(format!("{}; stopped by --strict", event.to_string().trim_end_matches("; row skipped")))
    })
}

impl<S: Sink> Run<'_, S> {
    pub async fn drive(mut self, mut feed: Feed, engine: &mut Engine) -> Result<(), Error> {
        // What came before a bad input is still good, and is finished. After a failed output nothing is.
        let (mut ending, mut failure) = (Ok(()), None);
        let mut engine = ParallelEngine::new(engine);
        while ending.is_ok() && failure.is_none() {
            let Some(batch) = feed.next().await else { break };
            for input in batch.unwrap_or_else(|error| {
                ending = Err(error);
                Vec::new()
            }) {
                if let (true, Input::Event(event)) = (self.strict, &input)
                    && let Some(error) = stop_at(event)
                {
                    engine.flush(|output| self.take(output, &mut failure));
                    ending = self.sink.event(event).and(Err(error));
                    break;
                }
                engine.push(input, |output| self.take(output, &mut failure));
            }
            self.console.progress(feed.bytes_read());
            if feed.is_idle() {
                engine.flush(|output| self.take(output, &mut failure));
                failure = failure.or_else(|| self.sink.flush().err());
            }
        }
        engine.finish(|output| self.take(output, &mut failure));
        let finished = self.sink.finish();
        failure.map_or(finished.and(ending), Err)
    }

    fn take(&mut self, output: Output<'_>, failure: &mut Option<Error>) {
        if failure.is_some() {
            return;
        }
        *failure = match output {
            Output::Event(event) if self.strict => match stop_at(event) {
                Some(error) => self.sink.event(event).and(Err(error)),
                None => self.console.pass_on(output, self.sink),
            },
            _ => self.console.pass_on(output, self.sink),
        }
        .err();
    }
}

impl Estimation {
    /// Runs `setup` over the logs to their ends. `prints` tells whether the sink writes to standard output.
    pub async fn run(
        &self,
        setup: &Setup,
        logs: &Logs,
        sink: &mut impl Sink,
        prints: bool,
    ) -> Result<Engine, Error> {
        let (feed, mut engine) = (logs.feed(Feed::builder(setup)).await?, self.engine(setup));
        let run = Run { sink, console: Console::with_progress(logs.size(), prints), strict: logs.strict };
        run.drive(feed, &mut engine).await.map_err(|error| self.advise(error))?;
        require_observations(&engine, setup.is_inertial()).map(|()| engine)
    }
}

/// Fails if the input gave nothing to estimate from.
fn require_observations(engine: &Engine, is_inertial: bool) -> Result<(), Error> {
    if engine.summaries().any(|(_, summary)| summary.observations > 0) {
        return Ok(());
    }
    let advice = if engine.bad_rows() > 0 || engine.summaries().any(|(_, summary)| summary.refused > 0) {
        "every row was refused; the warnings say why"
    } else if is_inertial {
        "an IMU needs fixes or pseudoranges beside it; `seqadj convert` shows what is read"
    } else {
        "it holds no row with a value, no valid fix, or never enough satellites to start from; `seqadj convert` shows what is read"
    };
    Err(Error::input(format!("the input has no usable observation: {advice}")))
}
