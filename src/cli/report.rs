//! `--report`.

use std::path::{Path, PathBuf};

use super::args::Logs;
use super::output::{SideFile, Sink};
use crate::{Engine, Error, Event, Record, ReplayPage, Setup};

/// The names of the inputs and of the model, without their folders.
pub fn title(model: Option<&Path>, logs: &Logs) -> String {
    let name = |path: &Path| path.file_name().unwrap_or(path.as_os_str()).to_string_lossy().into_owned();
    let inputs = Vec::from_iter(logs.each().map(|input| name(input.place))).join(", ");
    let parts = [inputs].into_iter().filter(|inputs| !inputs.is_empty());
    Vec::from_iter(parts.chain(model.map(|model| format!("model {}", name(model))))).join(", with ")
}

pub fn write(path: Option<&Path>, in_use: &[PathBuf], page: impl FnOnce() -> String) -> Result<(), Error> {
    path.map_or(Ok(()), |path| {
        SideFile::open("--report", path, false, in_use)?.write_whole(page().as_bytes())
    })
}

/// Gathers a page from what passes on to another sink.
pub struct Reported<S> {
    pub sink: S,
    report: Option<(SideFile, ReplayPage)>,
}

impl<S> Reported<S> {
    /// The file is opened at once, so that a wrong name does not cost a long run.
    pub fn new(sink: S, path: Option<&Path>, setup: &Setup, in_use: &[PathBuf]) -> Result<Self, Error> {
        let file = path.map(|path| SideFile::open("--report", path, false, in_use)).transpose()?;
        Ok(Self { sink, report: file.map(|file| (file, ReplayPage::new(setup))) })
    }

    pub fn write(&mut self, title: &str, engine: &Engine) -> Result<(), Error> {
        let write = |(file, page): &mut (SideFile, ReplayPage)| {
            file.write_whole(page.finish(title, engine.summaries()).as_bytes())
        };
        self.report.iter_mut().try_for_each(write)
    }
}

impl<S: Sink> Sink for Reported<S> {
    fn record(&mut self, record: &Record) -> Result<(), Error> {
        self.report.iter_mut().for_each(|report| report.1.record(record));
        self.sink.record(record)
    }

    fn event(&mut self, event: &Event) -> Result<(), Error> {
        self.report.iter_mut().for_each(|report| report.1.event(event));
        self.sink.event(event)
    }

    fn flush(&mut self) -> Result<(), Error> {
        self.sink.flush()
    }

    fn finish(&mut self) -> Result<(), Error> {
        self.sink.finish()
    }
}
