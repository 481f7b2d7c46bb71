//! From arguments to a model and sources.

use std::path::{Path, PathBuf};

use super::args::{Estimation, Logs};
use crate::{Engine, Error, Feed, FeedBuilder, Reason, Setup, Source, TimeScale};

/// All input that needs no model file is fixes or pseudoranges.
pub const DEFAULT_PRESET: &str = "vehicle";

/// A file, or else a preset.
pub fn setup(model: &Path) -> Result<Setup, Error> {
    setup_by(model, |path| Setup::from_file(path))
}

pub fn setup_by(model: &Path, read: fn(&Path) -> Result<Setup, Error>) -> Result<Setup, Error> {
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

/// The files that no output may write over.
pub fn in_use(model: Option<&Path>, setup: &Setup, logs: Option<&Logs>) -> Vec<PathBuf> {
    model
        .into_iter()
        .chain(setup.named_files())
        .map(PathBuf::from)
        .chain(logs.into_iter().flat_map(Logs::paths))
        .collect()
}

/// For the summary.
pub fn describe(model: Option<&Path>) -> String {
    match model {
        Some(model) => model.display().to_string(),
        None => format!(
            "preset {DEFAULT_PRESET}, chosen for fixes or pseudoranges (for a still antenna, give --model static or station)"
        ),
    }
}

impl Estimation {
    pub fn setup(&self) -> Result<Setup, Error> {
        let setup = self.model.as_deref().map_or_else(|| Setup::preset(DEFAULT_PRESET), setup)?;
        Ok(setup.with_adaptation(!self.no_adapt))
    }

    pub fn engine(&self, setup: &Setup) -> Engine {
        self.reorder.map(usize::from).into_iter().fold(Engine::new(setup), Engine::with_reordering)
    }

    pub fn describe(&self) -> String {
        describe(self.model.as_deref())
    }

    /// Adds the way out to an error that comes of having no model.
    pub fn advise(&self, error: Error) -> Error {
        let advice = "\nWithout --model only position fixes and pseudoranges are read. `seqadj init ins` prints a model file for an IMU, and `seqadj init formula` one for other data.";
        match error {
            Error::Columns(reason) if self.model.is_none() => Error::Columns(reason.followed_by(advice)),
            error => error,
        }
    }
}

/// An input as it is typed: `[NAME=]PLACE[@SCALE]`.
pub struct Typed<'a> {
    pub name: Option<&'a str>,
    pub place: &'a Path,
    scale: Option<&'a str>,
}

impl<'a> Typed<'a> {
    /// A file whose name has "=" or "@" in it is taken as it stands.
    pub fn new(whole: &'a Path) -> Self {
        let Some(text) = whole.to_str().filter(|_| !whole.exists()) else {
            return Self { name: None, place: whole, scale: None };
        };
        let is_part = |part: &str| !part.is_empty() && !part.contains(['/', '\\']);
        let (name, rest) = text
            .split_once('=')
            .filter(|(name, _)| is_part(name))
            .map_or((None, text), |(name, rest)| (Some(name), rest));
        let scaled = rest.rsplit_once('@').filter(|(_, scale)| is_part(scale) && !Path::new(rest).exists());
        Self {
            name,
            place: Path::new(scaled.map_or(rest, |scaled| scaled.0)),
            scale: scaled.map(|scaled| scaled.1),
        }
    }

    pub fn time_scale(&self) -> Result<TimeScale, Error> {
        let scale = self.scale.map_or(Ok(TimeScale::default()), str::parse);
        scale.map_err(|error| Error::Input(Reason::of(self.place.display(), error)))
    }

    fn describe(&self, source: Source) -> Result<Source, Error> {
        Ok(self.name.into_iter().fold(source.with_time_scale(self.time_scale()?), Source::in_stream))
    }
}

impl Logs {
    pub fn each(&self) -> impl Iterator<Item = Typed<'_>> {
        self.inputs.iter().map(|input| Typed::new(input))
    }

    pub fn paths(&self) -> Vec<PathBuf> {
        self.each().map(|input| input.place.into()).collect()
    }

    pub fn names_a_stream(&self) -> bool {
        self.each().any(|input| input.name.is_some())
    }

    /// The size of all inputs in bytes, if they are plain files.
    pub fn size(&self) -> Option<u64> {
        self.each()
            .map(|input| input.place.metadata().ok().filter(|file| file.is_file()).map(|file| file.len()))
            .sum()
    }

    pub async fn feed(&self, builder: FeedBuilder) -> Result<Feed, Error> {
        let is_stdin = |path: &Path| path.as_os_str() == "-";
        if self.each().filter(|input| is_stdin(input.place)).count() > 1 {
            return Err(Error::input("standard input can be given only once".into()));
        }
        let dialect = self.spelling.dialect()?;
        let add = |builder: FeedBuilder, input: Typed<'_>| {
            let source = if is_stdin(input.place) { Source::stdin() } else { Source::file(input.place) };
            input.describe(source.with_dialect(dialect.clone())).map(|source| builder.source(source))
        };
        self.each().try_fold(builder, add)?.replay().await
    }
}

/// The source for `[NAME=]PLACE[@SCALE]`.
pub fn live(text: &str, open: fn(&str) -> Result<Source, Error>) -> Result<Source, Error> {
    let input = Typed::new(Path::new(text));
    input.describe(open(&input.place.to_string_lossy())?)
}

pub fn names_a_stream(url: &str) -> bool {
    Typed::new(Path::new(url)).name.is_some()
}
