//! Implements `--report`: opens the HTML file and, for a replay, collects the page's data during the run.
//!
//! The pages themselves are rendered by `crate::report`.

use std::path::{Path, PathBuf};

use super::args::InputArgs;
use super::output::{OutputFile, ResultSink};
use crate::{Engine, Error, Event, Record, ReplayPage, Setup};

/// Composes a report's title from the file names of the inputs and of the model.
pub fn title(model: Option<&Path>, logs: &InputArgs) -> String {
    let name = |path: &Path| path.file_name().unwrap_or(path.as_os_str()).to_string_lossy().into_owned();
    let inputs = Vec::from_iter(logs.specs().map(|input| name(input.location))).join(", ");
    let parts = [inputs].into_iter().filter(|inputs| !inputs.is_empty());
    Vec::from_iter(parts.chain(model.map(|model| format!("model {}", name(model))))).join(", with ")
}

/// Writes the HTML that `page` renders to `path`. Without a path, nothing is rendered.
pub fn write(path: Option<&Path>, in_use: &[PathBuf], page: impl FnOnce() -> String) -> Result<(), Error> {
    let Some(path) = path else { return Ok(()) };
    OutputFile::open("--report", path, false, in_use)?.write_and_flush(page().as_bytes())
}

/// A sink that passes all results on to another sink, and also adds them to a replay report.
pub struct ReportingSink<S> {
    pub sink: S,
    /// The report's file and its page, if `--report` was given.
    report: Option<(OutputFile, ReplayPage)>,
}

impl<S> ReportingSink<S> {
    /// Wraps `sink`. The report's file is opened here, so that a wrong path is reported before a long run.
    pub fn new(sink: S, path: Option<&Path>, setup: &Setup, in_use: &[PathBuf]) -> Result<Self, Error> {
        let file = path.map(|path| OutputFile::open("--report", path, false, in_use)).transpose()?;
        Ok(Self { sink, report: file.map(|file| (file, ReplayPage::new(setup))) })
    }

    /// Renders the report and writes it to its file, if a report was requested.
    pub fn write_page(&mut self, title: &str, engine: &Engine) -> Result<(), Error> {
        let Some((file, page)) = &mut self.report else { return Ok(()) };
        file.write_and_flush(page.finish(title, engine.summaries()).as_bytes())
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
}
