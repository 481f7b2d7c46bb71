//! The main loop of the commands that estimate from logs: takes batches of input from a [`Feed`], pushes them
//! into an [`Engine`], and passes the engine's output to a sink and to the console.

use tokio_stream::StreamExt;

use super::args::{EstimationArgs, InputArgs};
use super::console::Console;
use super::outages::OutageSchedule;
use super::output::ResultSink;
use crate::engine::LogAnalysis;
use crate::{Engine, Error, Event, EventKind, Feed, Input, Output, ParallelEngine, Setup};

/// Runs an engine over a feed.
pub struct EngineDriver<'a, S> {
    pub sink: &'a mut S,
    pub console: Console,
    /// Whether to stop at the first input that cannot be used (`--strict`).
    pub strict: bool,
    /// The total size of the input, if it is known.
    pub input_bytes: Option<u64>,
    /// The times at which fixes are withheld from the engine.
    pub outages: Option<&'a OutageSchedule>,
}

/// The error that ends a run.
struct RunFailure {
    error: Error,
    /// Whether the cause is rows that were refused, so that the run's events show it.
    is_shown_by_events: bool,
}

impl From<Error> for RunFailure {
    fn from(error: Error) -> Self {
        Self { error, is_shown_by_events: false }
    }
}

/// Returns the error with which `--strict` stops at `event`, if the event reports bad or late input.
pub fn strict_error(event: &Event) -> Option<Error> {
    matches!(event.kind, EventKind::BadInput | EventKind::Late).then(|| {
        Error::input(format!("{}; stopped by --strict", event.to_string().trim_end_matches("; row skipped")))
    })
}

/// Removes the first event at which `--strict` stops and all `inputs` after it. Returns that event and its error.
fn split_off_strict_stop(inputs: &mut Vec<Input>) -> Option<(Event, Error)> {
    let (index, stop) = inputs.iter().enumerate().find_map(|(index, input)| match input {
        Input::Event(event) => strict_error(event).map(|error| (index, (Event::clone(event), error))),
        _ => None,
    })?;
    inputs.truncate(index);
    Some(stop)
}

impl<S: ResultSink> EngineDriver<'_, S> {
    /// Processes the feed until it ends or fails, and then finishes or abandons the sink. It is an error if no
    /// observation could be used.
    pub async fn drive(mut self, feed: Feed, engine: &mut Engine) -> Result<(), Error> {
        let outages = self.outages;
        match self.estimate(feed, engine).await.and_then(|()| require_observations(engine, outages)) {
            Ok(()) => self.sink.finish(),
            Err(RunFailure { error, is_shown_by_events }) => {
                // The first error is the one to report.
                let _ = self.sink.abandon(is_shown_by_events);
                Err(error)
            }
        }
    }

    /// Pushes the feed into the engine, and finishes the engine.
    async fn estimate(&mut self, mut feed: Feed, engine: &mut Engine) -> Result<(), RunFailure> {
        // After an input error, the rows before it are still processed and written. After an output error or a
        // lack of memory, the run ends at once.
        let (mut input_result, mut output_error) = (Ok(()), None);
        let mut parallel = ParallelEngine::new(engine);
        while input_result.is_ok() {
            let Some(batch) = feed.next().await else { break };
            let mut inputs = batch.unwrap_or_else(|error| {
                input_result = Err(error.into());
                Vec::new()
            });
            self.outages.inspect(|outages| outages.withhold(&mut inputs));
            let stop = if self.strict { split_off_strict_stop(&mut inputs) } else { None };
            for input in inputs {
                parallel.push(input, |output| self.handle_output(output, &mut output_error));
            }
            if let Some((event, error)) = stop {
                parallel.flush(|output| self.handle_output(output, &mut output_error));
                input_result = self.stop_at(&event, error);
            }
            self.console.progress(feed.bytes_read());
            // No more input is ready, as with a live pipe, so write out the results so far.
            if feed.is_idle() && input_result.is_ok() {
                parallel.flush(|output| self.handle_output(output, &mut output_error));
                output_error = output_error.or_else(|| self.sink.flush().err().map(Into::into));
            }
            output_error.take().map_or(Ok(()), Err)?;
            let fraction_read = self.input_bytes.map_or(1.0, |total| feed.bytes_read() as f64 / total as f64);
            require_memory(parallel.engine(), fraction_read)?;
        }
        parallel.finish(|output| self.handle_output(output, &mut output_error));
        output_error.map_or(input_result, Err)?;
        Ok(require_memory(engine, 1.0)?)
    }

    /// Passes on one output of the engine. The engine's callback cannot fail, so the first error is kept in
    /// `output_error`, and later outputs are dropped.
    fn handle_output(&mut self, output: Output<'_>, output_error: &mut Option<RunFailure>) {
        if output_error.is_some() {
            return;
        }
        *output_error = if self.strict
            && let Output::Event(event) = output
            && let Some(error) = strict_error(event)
        {
            self.stop_at(event, error).err()
        } else {
            self.console.dispatch(output, self.sink).err().map(Into::into)
        };
    }

    /// Passes on the `event` at which `--strict` stops, and fails with `error`.
    fn stop_at(&mut self, event: &Event, error: Error) -> Result<(), RunFailure> {
        self.sink.event(event)?;
        Err(RunFailure { error, is_shown_by_events: true })
    }
}

impl EstimationArgs {
    /// Runs the model `setup` over the whole of the logs, and returns the engine in its final state.
    /// `analysis` is the work on the whole log that will follow. Without one, the sink is taken to print to
    /// standard output during the run, which may rule out a progress bar.
    pub async fn run(
        &self,
        setup: &Setup,
        logs: &InputArgs,
        sink: &mut impl ResultSink,
        analysis: Option<LogAnalysis>,
    ) -> Result<Engine, Error> {
        self.run_with_outages(setup, logs, sink, analysis, None).await
    }

    /// Works like [`run`](Self::run), but withholds the fixes during the `outages`.
    pub async fn run_with_outages(
        &self,
        setup: &Setup,
        logs: &InputArgs,
        sink: &mut impl ResultSink,
        analysis: Option<LogAnalysis>,
        outages: Option<&OutageSchedule>,
    ) -> Result<Engine, Error> {
        let (feed, mut engine) = (logs.feed(Feed::builder(setup)).await?, self.engine(setup, analysis));
        let input_bytes = logs.size();
        let console = Console::with_progress(input_bytes, analysis.is_none());
        let driver = EngineDriver { sink, console, strict: logs.strict, input_bytes, outages };
        driver.drive(feed, &mut engine).await.map_err(|error| self.add_advice(error))?;
        Ok(engine)
    }
}

/// Fails if the engine has exceeded its memory budget, or is bound to do so in the rest of the input.
fn require_memory(engine: &Engine, fraction_read: f64) -> Result<(), Error> {
    let refusal = engine.memory().and_then(|memory| match memory.is_exceeded() {
        true => Some(memory.refusal()),
        false => memory.early_refusal(fraction_read),
    });
    refusal.map_or(Ok(()), |refusal| Err(Error::input(refusal)))
}

/// Fails, with the likely cause, if no stream received a usable observation.
fn require_observations(engine: &Engine, outages: Option<&OutageSchedule>) -> Result<(), RunFailure> {
    if engine.summaries().any(|(_, summary)| summary.observations > 0) {
        return Ok(());
    }
    let has_refused = engine.bad_rows() > 0 || engine.summaries().any(|(_, summary)| summary.refused > 0);
    let advice = if has_refused {
        "every row was refused; the warnings say why"
    } else if outages.is_some_and(OutageSchedule::has_withheld) {
        "--outage withheld the fixes that the estimator needs to start; let the outage begin later"
    } else if engine.setup().config.has_held_inputs() {
        "the model's inputs need observations beside them; `seqadj convert` shows what is read"
    } else if engine.setup().has_control_input() {
        "an IMU needs fixes or pseudoranges beside it; `seqadj convert` shows what is read"
    } else {
        "it holds no row with a value, no valid fix, or never enough satellites to start from; `seqadj convert` shows what is read"
    };
    let error = Error::input(format!("the input has no usable observation: {advice}"));
    Err(RunFailure { error, is_shown_by_events: has_refused })
}
