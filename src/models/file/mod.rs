//! A model file as the built-in models read it: TOML text whose errors name the file and the line.
//!
//! Each kind of model parses its own tables with [`ModelFile::parse`]. The keys that all kinds share are read
//! by the layer above, which combines the model with the settings of its tests.

pub(crate) mod numbers;

use std::io::Read;
use std::ops::Range;
use std::path::Path;

use serde::de::DeserializeOwned;
use toml::Spanned;
use toml::de::{DeTable, Deserializer};

use crate::base::error::{Error, Reason, nearest, quoted, quoted_list};
use crate::base::time::Time;

/// The size beyond which a file is taken for data that were given in the model's place.
const MAX_FILE_BYTES: u64 = 4 << 20;

/// The top-level keys that every kind of model file has.
const SHARED_KEYS: [&str; 5] = ["version", "kind", "test", "limits", "steps"];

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
        toml::from_str(&self.text).map_err(|error| self.toml_error(&error, explain(&error)))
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
            let with_shared = format!("{}, `{}`", error.message(), SHARED_KEYS.join("`, `"));
            let suggestion = if is_top_level { suggest(&with_shared) } else { None };
            self.toml_error(&error, suggestion.unwrap_or_else(|| explain(&error)))
        })
    }

    /// Returns an error that names the line on which `span` begins.
    pub(crate) fn error(&self, span: Range<usize>, cause: impl ToString) -> Error {
        let line = 1 + self.text.bytes().take(span.start).filter(|&byte| byte == b'\n').count();
        Error::Model(Reason::at_line(&self.name, line as u64, cause))
    }

    fn toml_error(&self, error: &toml::de::Error, cause: String) -> Error {
        self.error(error.span().unwrap_or_default(), cause)
    }
}

/// Turns an error of the TOML parser into a message for users.
pub(crate) fn explain(error: &toml::de::Error) -> String {
    if error.message() == "invalid type: map, expected a sequence" {
        return "expected a list; a table in a list has two brackets, as in [[steps]]".into();
    }
    suggest(error.message()).unwrap_or_else(|| error.message().chars().take(300).collect())
}

/// Rewrites serde's "unknown field `a`, expected one of `b`, `c`" so that it names the nearest known key.
fn suggest(message: &str) -> Option<String> {
    let (what, rest) = (message.strip_prefix("unknown field `").map(|rest| ("key", rest)))
        .or_else(|| message.strip_prefix("unknown variant `").map(|rest| ("value", rest)))?;
    let (typed, known) = rest.rsplit_once("`, expected ")?;
    let known = || known.split('`').skip(1).step_by(2);
    let hint = quoted(nearest(typed, known())?);
    Some(format!(
        "unknown {what} {}; the nearest is {hint} (known here: {})",
        quoted(typed),
        quoted_list(known())
    ))
}
