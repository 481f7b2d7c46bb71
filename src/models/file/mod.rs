//! A model file as the built-in models read it: TOML text whose errors name the file and the line.
//!
//! Each kind of model parses its own tables with [`ModelFile::parse`]. The keys that all kinds share are read
//! by the layer above, which combines the model with the settings of its tests.

mod messages;
pub(crate) mod numbers;

use std::io::Read;
use std::ops::Range;
use std::path::Path;

use serde::de::DeserializeOwned;
use toml::Spanned;
use toml::de::{DeTable, Deserializer};

use crate::base::error::{Error, Reason};
use crate::base::time::Time;
pub(crate) use messages::explain;
use messages::explain_message;

/// The size beyond which a file is taken for data that were given in the model's place.
const MAX_FILE_BYTES: u64 = 4 << 20;

/// The top-level keys that every kind of model file has.
const SHARED_KEYS: [&str; 5] = ["version", "kind", "test", "limits", "steps"];

/// The keys of particular kinds of model that are valid only at the top level.
const TOP_LEVEL_KEYS: [&str; 10] = [
    "equations",
    "constraints",
    "platform",
    "lever_arm",
    "lever_arm_sd",
    "covariance_step",
    "latitude",
    "start_heading",
    "angles",
    "datum",
];

/// The name and the text of a model file, or of another TOML file with settings.
#[derive(Debug)]
pub(crate) struct ModelFile {
    pub name: String,
    pub text: String,
    /// Whether the file is read for a design study, in which constraints need no values.
    pub is_plan: bool,
}

/// A step that a model file declares in `[[steps]]`.
#[derive(Debug, Clone, Copy)]
pub(crate) struct KnownStep {
    pub time: Time,
    /// The time constant of the motion that follows the step, in days.
    pub decay: Option<f64>,
}

/// A number in a model file that describes noise, and that `tune` can therefore estimate.
#[derive(Debug, Clone)]
pub(crate) struct NoiseSetting {
    /// The names of the tables that hold the setting, followed by its key.
    pub path: Vec<String>,
    pub value: f64,
    /// Whether the noise drives the variables, as opposed to being an error of the observations.
    pub is_process_noise: bool,
}

impl NoiseSetting {
    /// The last key in the path of a setting that is one of a list of three.
    pub(crate) const AXES: [&str; 3] = ["x", "y", "z"];

    /// Returns the setting at `path`, or `None` if it is absent or is turned off by a zero. A key that ends in
    /// `noise` is taken for process noise.
    pub(crate) fn at(path: &[&str], value: impl Into<Option<f64>>) -> Option<Self> {
        let value = value.into().filter(|&value| value > 0.0)?;
        let is_process_noise = path.last().is_some_and(|key| key.ends_with("noise"));
        Some(Self { path: path.iter().map(|&key| key.into()).collect(), value, is_process_noise })
    }
}

impl ModelFile {
    /// Reads a file in any of the usual encodings. `what` names its purpose in messages, such as "model".
    pub(crate) fn open(path: &Path, what: &str) -> Result<Self, Error> {
        let (name, mut bytes) = (path.display().to_string(), Vec::new());
        std::fs::File::open(path)
            .and_then(|file| file.take(MAX_FILE_BYTES + 1).read_to_end(&mut bytes))
            .map_err(|error| Error::io(&name, error))?;
        if bytes.len() as u64 > MAX_FILE_BYTES {
            let cause = format!("a {what} file has at most 4 MiB; is this the data?");
            return Err(Error::Model(Reason::in_file(name, cause)));
        }
        Ok(Self { name, text: crate::base::text::decode_file(&bytes).into(), is_plan: false })
    }

    /// Parses the whole file.
    pub(crate) fn parse_all<T: DeserializeOwned>(&self) -> Result<T, Error> {
        toml::from_str(&self.text).map_err(|error| {
            self.toml_error(&error, self.misplaced_key(&error).unwrap_or_else(|| explain(&error)))
        })
    }

    /// Parses the tables that belong to one kind of model, which are all but the shared keys.
    pub(crate) fn parse<T: DeserializeOwned>(&self) -> Result<T, Error> {
        let mut table =
            DeTable::parse(&self.text).map_err(|error| self.toml_error(&error, explain(&error)))?;
        for key in SHARED_KEYS {
            table.get_mut().remove(key);
        }
        let top_level_spans = Vec::from_iter(table.get_ref().keys().map(Spanned::span));
        T::deserialize(Deserializer::from(table)).map_err(|error| {
            // An unknown key at the top level may be a mistyped shared key.
            let is_top_level = error.span().is_some_and(|span| top_level_spans.contains(&span));
            let cause = if is_top_level && error.message().starts_with("unknown field") {
                explain_message(&format!("{}, `{}`", error.message(), SHARED_KEYS.join("`, `")))
            } else {
                self.misplaced_key(&error).unwrap_or_else(|| explain(&error))
            };
            self.toml_error(&error, cause)
        })
    }

    /// Returns an error that names the line on which `span` begins.
    pub(crate) fn error(&self, span: Range<usize>, cause: impl ToString) -> Error {
        let line = 1 + self.text.bytes().take(span.start).filter(|&byte| byte == b'\n').count();
        Error::Model(Reason::at_line(&self.name, line as u64, cause))
    }

    /// Returns a message if `error` is on a line with a top-level key that follows the header of a table. TOML
    /// makes such a key a part of that table.
    fn misplaced_key(&self, error: &toml::de::Error) -> Option<String> {
        let mut lines = self.text.get(..error.span()?.end)?.lines().rev().map(str::trim);
        let key = lines.next()?.split('=').next()?.trim();
        let header = lines.find(|line| line.starts_with('['))?.split_inclusive(']').next()?;
        let is_header =
            header.trim_matches(['[', ']']).chars().all(|c| c.is_alphanumeric() || "._-".contains(c));
        (is_header && TOP_LEVEL_KEYS.contains(&key)).then(|| {
            format!("`{key}` is read as a part of the table above it; move it before the first [table] of the file")
        })
    }

    fn toml_error(&self, error: &toml::de::Error, cause: String) -> Error {
        self.error(error.span().unwrap_or_default(), cause)
    }
}
