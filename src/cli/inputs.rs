//! Turns command-line arguments into the model (a [`Setup`]) and the sources that a command reads.

use std::path::{Path, PathBuf};

use super::args::{EstimationArgs, InputArgs};
use crate::engine::{LogAnalysis, MemoryLedger};
use crate::pipeline::memory::PROCESS_BUDGET;
use crate::{Dialect, Engine, Error, Feed, FeedBuilder, Reason, Setup, Source, TimeScale};

/// The preset that is used without `--model`. It accepts position fixes and pseudoranges.
pub const DEFAULT_PRESET: &str = "vehicle";

/// Loads the model that `--model` names: a file if there is one of that name, and otherwise a preset.
pub fn load_setup(model: &Path) -> Result<Setup, Error> {
    load_setup_with(model, |path| Setup::from_file(path))
}

/// Loads a model file with the parser `read`, or else the preset of that name.
pub fn load_setup_with(model: &Path, read: fn(&Path) -> Result<Setup, Error>) -> Result<Setup, Error> {
    let name = model.to_string_lossy();
    if Setup::PRESETS.contains(&&*name) && !model.is_file() {
        Setup::preset(&name)
    } else if model.exists() {
        read(model)
    } else {
        Err(Error::model(format!(
            "{name}: no such model file, and no preset ({})",
            Setup::PRESETS.join(", ")
        )))
    }
}

/// Lists the files that no output may overwrite: the model file, the files that it refers to, and the logs.
pub fn files_in_use(model: Option<&Path>, setup: &Setup, logs: Option<&InputArgs>) -> Vec<PathBuf> {
    // A model that is no file is a preset.
    model
        .filter(|model| model.exists())
        .into_iter()
        .chain(setup.named_files())
        .map(PathBuf::from)
        .chain(logs.into_iter().flat_map(InputArgs::paths))
        .collect()
}

/// Describes the model for the first line of the closing summary.
pub fn describe_model(model: Option<&Path>) -> String {
    match model {
        Some(model) => model.display().to_string(),
        None => format!(
            "preset {DEFAULT_PRESET}, chosen for fixes or pseudoranges (for a still antenna, give --model static or station)"
        ),
    }
}

impl EstimationArgs {
    /// Loads the model, and applies `--no-adapt`.
    pub fn setup(&self) -> Result<Setup, Error> {
        let setup = self.model.as_deref().map_or_else(|| Setup::preset(DEFAULT_PRESET), load_setup)?;
        super::batch::warn(setup.warnings());
        Ok(setup.with_adaptation(!self.no_adapt))
    }

    /// Creates an engine for `setup`, and applies `--reorder` and the memory budget. `analysis` is the work that
    /// will follow on the whole log.
    pub fn engine(&self, setup: &Setup, analysis: Option<LogAnalysis>) -> Engine {
        let ledger = PROCESS_BUDGET.get().map(|budget| MemoryLedger::new(budget, analysis));
        let engine = Engine::new(setup).with_memory_ledger(ledger);
        match self.reorder {
            Some(epochs) => engine.with_reordering(epochs.into()),
            None => engine,
        }
    }

    pub fn describe_model(&self) -> String {
        describe_model(self.model.as_deref())
    }

    /// Adds advice on writing a model file to an error about missing columns, if no `--model` was given.
    pub fn add_advice(&self, error: Error) -> Error {
        let advice = "\nWithout --model only position fixes and pseudoranges are read. `seqadj init ins` prints a model file for an IMU, and `seqadj init formula` one for other data.";
        match error {
            Error::Columns(reason) if self.model.is_none() => Error::Columns(reason.followed_by(advice)),
            error => error,
        }
    }
}

/// The parts of an input argument, `[NAME=]LOCATION[@SCALE]`.
pub struct InputSpec<'a> {
    /// The stream that the input's rows belong to.
    pub name: Option<&'a str>,
    /// A path, a URL, a device, or `-` for standard input.
    pub location: &'a Path,
    /// The time scale of the input's time stamps, not yet parsed.
    scale: Option<&'a str>,
}

impl<'a> InputSpec<'a> {
    /// Splits `argument`. The path of an existing file is not split, even if it contains `=` or `@`.
    pub fn new(argument: &'a Path) -> Self {
        let Some(text) = argument.to_str().filter(|_| !argument.exists()) else {
            return Self { name: None, location: argument, scale: None };
        };
        let is_part = |part: &str| !part.is_empty() && !part.contains(['/', '\\']);
        let (name, rest) = match text.split_once('=') {
            Some((name, rest)) if is_part(name) => (Some(name), rest),
            _ => (None, text),
        };
        let (location, scale) = match rest.rsplit_once('@') {
            Some((location, scale)) if is_part(scale) && !Path::new(rest).exists() => (location, Some(scale)),
            _ => (rest, None),
        };
        Self { name, location: Path::new(location), scale }
    }

    /// Parses the `@SCALE` part, or returns the default time scale.
    pub fn time_scale(&self) -> Result<TimeScale, Error> {
        let scale = self.scale.map_or(Ok(TimeScale::default()), str::parse);
        scale.map_err(|error| Error::Input(Reason::in_file(self.location.display(), error)))
    }

    /// Gives `source` this input's time scale and stream name.
    fn configure(&self, source: Source) -> Result<Source, Error> {
        let source = source.with_time_scale(self.time_scale()?);
        Ok(match self.name {
            Some(name) => source.in_stream(name),
            None => source,
        })
    }
}

impl InputArgs {
    pub fn specs(&self) -> impl Iterator<Item = InputSpec<'_>> {
        self.inputs.iter().map(|input| InputSpec::new(input))
    }

    /// Returns the dialect of each input.
    pub fn dialects(&self) -> Result<Vec<Dialect>, Error> {
        self.dialect_args.of_inputs(self.inputs.len())
    }

    pub fn paths(&self) -> Vec<PathBuf> {
        self.specs().map(|input| input.location.into()).collect()
    }

    /// Returns whether any input has a `NAME=` prefix, so that the output needs a stream column.
    pub fn names_a_stream(&self) -> bool {
        self.specs().any(|input| input.name.is_some())
    }

    /// Returns the total size of the inputs in bytes, or `None` unless all of them are regular files.
    pub fn size(&self) -> Option<u64> {
        self.specs()
            .map(|input| input.location.metadata().ok().filter(|file| file.is_file()).map(|file| file.len()))
            .sum()
    }

    /// Returns whether an input is a pipe or a device, whose rows may arrive slowly and without end.
    pub fn is_live(&self) -> bool {
        self.specs().any(|input| {
            let is_stdin = input.location.as_os_str() == "-";
            let metadata = if is_stdin { Path::new("/dev/stdin") } else { input.location }.metadata();
            metadata.map_or(is_stdin, |file| !file.is_file() && !file.is_dir())
        })
    }

    /// Opens all inputs as one feed, whose rows are merged by time.
    pub async fn feed(&self, builder: FeedBuilder) -> Result<Feed, Error> {
        let is_stdin = |path: &Path| path.as_os_str() == "-";
        if self.specs().filter(|input| is_stdin(input.location)).count() > 1 {
            return Err(Error::input("standard input can be given only once".into()));
        }
        let add = |builder: FeedBuilder, (input, dialect): (InputSpec<'_>, Dialect)| {
            let source =
                if is_stdin(input.location) { Source::stdin() } else { Source::file(input.location) };
            input.configure(source.with_dialect(dialect)).map(|source| builder.source(source))
        };
        let builder = self.specs().zip(self.dialects()?).try_fold(builder, add)?;
        let are_regular_files = self.size().is_some() && !self.specs().any(|input| is_stdin(input.location));
        if are_regular_files { Ok(builder.replay_inline()) } else { builder.replay().await }
    }
}

/// Creates a source for the daemon from `[NAME=]LOCATION[@SCALE]`. `open` interprets the location.
pub fn live(text: &str, open: fn(&str) -> Result<Source, Error>) -> Result<Source, Error> {
    let input = InputSpec::new(Path::new(text));
    input.configure(open(&input.location.to_string_lossy())?)
}

/// Returns whether the input argument `url` has a `NAME=` prefix.
pub fn names_a_stream(url: &str) -> bool {
    InputSpec::new(Path::new(url)).name.is_some()
}
