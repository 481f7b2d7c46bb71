//! From arguments to a model and sources.

use std::path::{Path, PathBuf};

use seqadj::{Engine, Error, Feed, FeedBuilder, Setup, Source};

use super::args::{Estimation, Logs};

/// All input that needs no model file is position fixes.
const DEFAULT_PRESET: &str = "vehicle";

/// A file, or else a preset.
pub fn setup(model: &Path) -> Result<Setup, Error> {
    let name = model.to_string_lossy();
    if Setup::PRESETS.contains(&&*name) && !model.is_file() {
        Setup::preset(&name)
    } else if model.exists() {
        Setup::from_file(model)
    } else {
        Err(Error::Model(format!(
            "{name}: no such model file, and no preset ({})",
            Setup::PRESETS.join(", ")
        )))
    }
}

impl Estimation {
    pub fn setup(&self) -> Result<Setup, Error> {
        let setup = self.model.as_deref().map_or_else(|| Setup::preset(DEFAULT_PRESET), setup)?;
        Ok(setup.with_adaptation(!self.no_adapt))
    }

    pub fn engine(&self, setup: &Setup) -> Engine {
        Engine::new(setup).with_reordering(self.reorder.into())
    }

    /// For the summary.
    pub fn describe(&self) -> String {
        match &self.model {
            Some(model) => model.display().to_string(),
            None => format!(
                "preset {DEFAULT_PRESET}, chosen for position fixes (for a still antenna, give --model static or station)"
            ),
        }
    }

    /// Adds the way out to an error that comes of having no model.
    pub fn advise(&self, error: Error) -> Error {
        match error {
            Error::Input(cause) if self.model.is_none() && cause.contains("the model") => {
                Error::Input(format!(
                    "{cause}\nWithout --model only position fixes are read. `seqadj init formula` prints a model file for other data."
                ))
            }
            error => error,
        }
    }
}

/// Splits `NAME=REST`.
fn named(text: &str) -> (Option<&str>, &str) {
    match text.split_once('=') {
        Some((name, rest)) if !name.is_empty() && !name.contains(['/', '\\']) => (Some(name), rest),
        _ => (None, text),
    }
}

impl Logs {
    /// Each input's stream and path. A file whose name has "=" in it is taken as it stands.
    fn each(&self) -> impl Iterator<Item = (Option<&str>, &Path)> {
        self.inputs.iter().map(|input| match input.to_str().filter(|_| !input.exists()).map(named) {
            Some((name, path)) => (name, Path::new(path)),
            None => (None, input.as_path()),
        })
    }

    pub fn paths(&self) -> Vec<PathBuf> {
        self.each().map(|(_, path)| path.into()).collect()
    }

    pub fn names_a_stream(&self) -> bool {
        self.each().any(|(name, _)| name.is_some())
    }

    /// The size of all inputs in bytes, if they are plain files.
    pub fn size(&self) -> Option<u64> {
        self.each()
            .map(|(_, path)| path.metadata().ok().filter(|file| file.is_file()).map(|file| file.len()))
            .sum()
    }

    pub async fn feed(&self, builder: FeedBuilder) -> Result<Feed, Error> {
        let is_stdin = |path: &Path| path.as_os_str() == "-";
        if self.each().filter(|(_, path)| is_stdin(path)).count() > 1 {
            return Err(Error::Input("standard input can be given only once".into()));
        }
        let sources = self.each().map(|(name, path)| {
            let source = if is_stdin(path) { Source::stdin() } else { Source::file(path) };
            name.into_iter().fold(source, Source::in_stream)
        });
        sources.fold(builder, FeedBuilder::source).replay().await
    }
}

/// The source for `[NAME=]URL`.
pub fn socket(text: &str, open: fn(&str) -> Result<Source, Error>) -> Result<Source, Error> {
    let (name, url) = named(text);
    Ok(name.into_iter().fold(open(url)?, Source::in_stream))
}

pub fn names_a_stream(url: &str) -> bool {
    named(url).0.is_some()
}
