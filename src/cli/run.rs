//! The main loop of the commands that estimate from logs: takes batches of input from a [`Feed`], pushes them
//! into an [`Engine`], and passes the engine's output to a sink and to the console.

use tokio_stream::StreamExt;

use super::args::{EstimationArgs, InputArgs};
use super::console::Console;
use super::output::ResultSink;
use crate::{Engine, Error, Event, EventKind, Feed, Input, Output, ParallelEngine, Setup};

/// Runs an engine over a feed.
pub struct EngineDriver<'a, S> {
    pub sink: &'a mut S,
    pub console: Console,
    /// Whether to stop at the first input that cannot be used (`--strict`).
    pub strict: bool,
}

/// Returns the error with which `--strict` stops at `event`, if the event reports bad or late input.
pub fn strict_error(event: &Event) -> Option<Error> {
    matches!(event.kind, EventKind::BadInput | EventKind::Late).then(|| {
        Error::input(format!("{}; stopped by --strict", event.to_string().trim_end_matches("; row skipped")))
    })
}

impl<S: ResultSink> EngineDriver<'_, S> {
    /// Processes the feed until it ends or fails, and then finishes the engine and the sink.
    pub async fn drive(mut self, mut feed: Feed, engine: &mut Engine) -> Result<(), Error> {
        // After an input error, the rows before it are still processed and written. After an output error,
        // nothing more is written.
        let (mut input_result, mut output_error) = (Ok(()), None);
        let mut engine = ParallelEngine::new(engine);
        while input_result.is_ok() && output_error.is_none() {
            let Some(batch) = feed.next().await else { break };
            let inputs = match batch {
                Ok(inputs) => inputs,
                Err(error) => {
                    input_result = Err(error);
                    Vec::new()
                }
            };
            for input in inputs {
                if self.strict
                    && let Input::Event(event) = &input
                    && let Some(error) = strict_error(event)
                {
                    engine.flush(|output| self.handle_output(output, &mut output_error));
                    input_result = self.sink.event(event).and(Err(error));
                    break;
                }
                engine.push(input, |output| self.handle_output(output, &mut output_error));
            }
            self.console.progress(feed.bytes_read());
            // No more input is ready, as with a live pipe, so write out the results so far.
            if feed.is_idle() {
                engine.flush(|output| self.handle_output(output, &mut output_error));
                output_error = output_error.or_else(|| self.sink.flush().err());
            }
        }
        engine.finish(|output| self.handle_output(output, &mut output_error));
        let finished = self.sink.finish();
        output_error.map_or(finished.and(input_result), Err)
    }

    /// Passes on one output of the engine. The engine's callback cannot fail, so the first error is kept in
    /// `output_error`, and later outputs are dropped.
    fn handle_output(&mut self, output: Output<'_>, output_error: &mut Option<Error>) {
        if output_error.is_some() {
            return;
        }
        *output_error = match output {
            Output::Event(event) if self.strict => match strict_error(event) {
                Some(error) => self.sink.event(event).and(Err(error)),
                None => self.console.dispatch(output, self.sink),
            },
            _ => self.console.dispatch(output, self.sink),
        }
        .err();
    }
}

impl EstimationArgs {
    /// Runs the model `setup` over the whole of the logs, and returns the engine in its final state.
    /// `writes_stdout` says whether the sink prints to standard output, which may rule out a progress bar.
    pub async fn run(
        &self,
        setup: &Setup,
        logs: &InputArgs,
        sink: &mut impl ResultSink,
        writes_stdout: bool,
    ) -> Result<Engine, Error> {
        let (feed, mut engine) = (logs.feed(Feed::builder(setup)).await?, self.engine(setup));
        let driver = EngineDriver {
            sink,
            console: Console::with_progress(logs.size(), writes_stdout),
            strict: logs.strict,
        };
        driver.drive(feed, &mut engine).await.map_err(|error| self.add_advice(error))?;
        require_observations(&engine, setup.has_control_input()).map(|()| engine)
    }
}

/// Fails, with the likely cause, if no stream received a usable observation.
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
