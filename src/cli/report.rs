//! Implements `--report`: writes the HTML file and, for a replay, collects the page's data during the run.
//!
//! The pages themselves are rendered by `crate::report`.

use std::path::Path;

use super::args::InputArgs;
use super::output::ResultSink;
use super::output_file::OutputFile;
use crate::analysis::accuracy::Accuracy;
use crate::{Engine, Error, Event, Record, ReplayPage, Setup};

/// Composes a report's title from the file names of the inputs and of the model.
pub fn title(model: Option<&Path>, logs: &InputArgs) -> String {
    let name = |path: &Path| path.file_name().unwrap_or(path.as_os_str()).to_string_lossy().into_owned();
    let inputs = Vec::from_iter(logs.specs().map(|input| name(input.location))).join(", ");
    let parts = [inputs].into_iter().filter(|inputs| !inputs.is_empty());
    Vec::from_iter(parts.chain(model.map(|model| format!("model {}", name(model))))).join(", with ")
}

/// Writes the HTML that `page` renders to `file`, and puts the file in place. Without a file, nothing is rendered.
pub fn write(file: Option<OutputFile>, page: impl FnOnce() -> String) -> Result<(), Error> {
    let Some(mut file) = file else { return Ok(()) };
    file.write_and_flush(page().as_bytes())?;
    file.commit()
}

/// A sink that passes all results on to another sink, and also adds them to a replay report.
pub struct ReportingSink<S> {
    pub sink: S,
    /// The report's file and its page, if `--report` was given.
    report: Option<(OutputFile, ReplayPage)>,
}

impl<S> ReportingSink<S> {
    /// Wraps `sink`. The results are collected only if there is a `file` for the report.
    pub fn new(sink: S, file: Option<OutputFile>, setup: &Setup) -> Self {
        Self { sink, report: file.map(|file| (file, ReplayPage::new(setup))) }
    }

    /// Renders the report and writes it to its file, if a report was requested.
    pub fn write_page(
        &mut self,
        title: &str,
        engine: &Engine,
        accuracy: Option<&Accuracy>,
    ) -> Result<(), Error> {
        let Some((file, mut page)) = self.report.take() else { return Ok(()) };
        accuracy.inspect(|accuracy| page.set_accuracy(accuracy));
        write(Some(file), || page.finish(title, engine.summaries()))
    }
}

impl<S: ResultSink> ResultSink for ReportingSink<S> {
    fn record(&mut self, record: &Record) -> Result<(), Error> {
        if let Some((_, page)) = &mut self.report {
            page.record(record);
        }
        self.sink.record(record)
    }

    fn event(&mut self, event: &Event) -> Result<(), Error> {
        if let Some((_, page)) = &mut self.report {
            page.event(event);
        }
        self.sink.event(event)
    }

    fn flush(&mut self) -> Result<(), Error> {
        self.sink.flush()
    }

    fn finish(&mut self) -> Result<(), Error> {
        self.sink.finish()
    }

    fn abandon(&mut self, keeps_events: bool) -> Result<(), Error> {
        self.sink.abandon(keeps_events)
    }
}
