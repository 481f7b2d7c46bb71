//! What all model files share: the version, the kind, tests, limits, steps, and errors that name their line.

use std::io::Read;
use std::ops::Range;
use std::path::Path;
use std::sync::Arc;

use indexmap::IndexMap;
use serde::Deserialize;
use serde::de::DeserializeOwned;
use toml::de::{DeTable, Deserializer};
use toml::{Spanned, Value};

use crate::base::error::{Error, Reason, listed, nearest, quoted};
use crate::base::time::Time;
use crate::model::is_usable_sd;
use crate::models::{formula, gnss, ins, network};
use crate::setup::{Limit, Setup};

/// The newest version of the file format. A file without `version` has version 1.
const VERSION: u32 = 1;
/// A longer file is surely data that was given in the model's place. Bytes.
const LARGEST_FILE: u64 = 4 << 20;
/// Each is looked at in every epoch.
const MAX_LIMITS: usize = 10_000;
const KINDS: [&str; 4] = ["formula", "gnss", "ins", "network"];
/// The keys of [`Head`], which every kind takes.
const SHARED: [&str; 5] = ["version", "kind", "test", "limits", "steps"];

/// A model file's name and text.
#[derive(Debug)]
pub(crate) struct File {
    pub name: String,
    pub text: String,
    /// Whether it is read for a design, so that constraints need no values.
    pub is_plan: bool,
}

#[derive(Deserialize)]
struct Head {
    version: Option<Spanned<u32>>,
    kind: Option<Spanned<String>>,
    test: Option<Spanned<TestTable>>,
    #[serde(default)]
    limits: IndexMap<Spanned<String>, LimitTable>,
    #[serde(default)]
    steps: Vec<StepTable>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields, expecting = "a table of test settings")]
struct TestTable {
    alpha: Option<f64>,
    power: Option<f64>,
    reset_after: Option<Spanned<u32>>,
    window: Option<Spanned<usize>>,
    slip_alpha: Option<Spanned<f64>>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields, expecting = "a table such as { max = 1.5 } or { displacement = 0.02 }")]
struct LimitTable {
    min: Option<f64>,
    max: Option<f64>,
    displacement: Option<f64>,
    baseline: Option<u32>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields, expecting = "a table such as { time = 2015-09-16 }")]
struct StepTable {
    time: Spanned<Value>,
    id: Option<String>,
    decay: Option<Spanned<f64>>,
}

/// A step that the file declares.
#[derive(Debug, Clone, Copy)]
pub(crate) struct KnownStep {
    pub time: Time,
    /// The time constant of the motion that follows it, in days.
    pub decay: Option<f64>,
}

pub(crate) fn read(name: &str, text: &str) -> Result<Setup, Error> {
    read_file(File { name: name.into(), text: text.into(), is_plan: false })
}

pub(crate) fn read_file(file: File) -> Result<Setup, Error> {
    let head: Head = toml::from_str(&file.text).map_err(|error| file.refusal(&error, explain(&error)))?;
    if let Some(version) = head.version.filter(|version| !(1..=VERSION).contains(version.get_ref())) {
        let cause = format!("version {} is not known; this seqadj reads up to {VERSION}", version.get_ref());
        return Err(file.error(version.span(), cause));
    }
    let name =
        head.kind.ok_or_else(|| file.error(0..0, format!("`kind` is missing: one of {}", listed(KINDS))))?;
    if head.steps.len().max(head.limits.len()) > MAX_LIMITS {
        return Err(
            file.error(0..0, format!("a model can have at most {MAX_LIMITS} limits, and as many steps"))
        );
    }
    let steps = head.steps.iter().map(|step| step.read(&file)).collect::<Result<Vec<_>, _>>()?;
    let (kind, takes_decay) = match name.get_ref().as_str() {
        "formula" => (formula::read(&file)?, false),
        "gnss" => gnss::read(&file, &steps)?,
        "ins" => (ins::read(&file)?, false),
        "network" => (network::read(&file)?, false),
        other => {
            return Err(
                file.error(name.span(), format!("kind {} is not one of {}", quoted(other), listed(KINDS)))
            );
        }
    };
    let mut setup = Setup::of_kind(kind).map_err(|error| file.error(0..0, error))?;
    if let Some(test) = head.test {
        setup = file.apply_tests(test, setup)?;
    }
    for (name, LimitTable { min, max, displacement, baseline }) in head.limits {
        let limit = Limit { name: name.get_ref().as_str().into(), min, max, displacement, baseline };
        setup = setup.with_limit(limit).map_err(|error| file.error(name.span(), error))?;
    }
    for (table, step) in head.steps.iter().zip(steps) {
        if let Some(decay) = table.decay.as_ref().filter(|_| !takes_decay) {
            return Err(file.error(decay.span(), "only a model with a [station] table takes a `decay`"));
        }
        setup = setup
            .with_step(step.time, table.id.as_deref())
            .map_err(|error| file.error(table.time.span(), error))?;
    }
    setup.file = Some(Arc::new(file));
    Ok(setup)
}

impl StepTable {
    fn read(&self, file: &File) -> Result<KnownStep, Error> {
        let text = match self.time.get_ref() {
            Value::String(text) => text.clone(),
            Value::Datetime(time) => time.to_string(),
            Value::Integer(seconds) => seconds.to_string(),
            Value::Float(seconds) => seconds.to_string(),
            other => other.type_str().into(),
        };
        if let Some(decay) = self.decay.as_ref().filter(|decay| !is_usable_sd(*decay.get_ref())) {
            return Err(file.error(decay.span(), "decay must be a positive number of days"));
        }
        let time = text.parse().map_err(|error: Error| file.error(self.time.span(), error))?;
        Ok(KnownStep { time, decay: self.decay.as_ref().map(|decay| *decay.get_ref()) })
    }
}

/// The program's settings file gets the encodings and the messages of a model file.
#[cfg(feature = "cli")]
pub(crate) fn read_toml<T: DeserializeOwned>(path: &Path) -> Result<T, Error> {
    let file = File::open(path, "settings")?;
    toml::from_str(&file.text).map_err(|error| file.refusal(&error, explain(&error)))
}

impl File {
    pub(crate) fn open(path: &Path, what: &str) -> Result<Self, Error> {
        let (name, mut bytes) = (path.display().to_string(), Vec::new());
        std::fs::File::open(path)
            .and_then(|file| file.take(LARGEST_FILE + 1).read_to_end(&mut bytes))
            .map_err(|error| Error::io(&name, error))?;
        if bytes.len() as u64 > LARGEST_FILE {
            return Err(Error::Model(Reason::of(
                name,
                format!("a {what} file has at most 4 MiB; is this the data?"),
            )));
        }
        Ok(Self { name, text: crate::base::text::decode_file(&bytes).into(), is_plan: false })
    }

    fn apply_tests(&self, test: Spanned<TestTable>, mut setup: Setup) -> Result<Setup, Error> {
        let (span, test) = (test.span(), test.into_inner());
        if let Some(epochs) = test.reset_after {
            if *epochs.get_ref() < 2 {
                return Err(self.error(epochs.span(), "reset_after must be 2 or more"));
            }
            setup = setup.with_reset_after(epochs.into_inner());
        }
        if let Some(epochs) = test.window {
            setup = setup.with_window(*epochs.get_ref()).map_err(|error| self.error(epochs.span(), error))?;
        }
        if let Some(alpha) = test.slip_alpha {
            setup =
                setup.with_slip_alpha(*alpha.get_ref()).map_err(|error| self.error(alpha.span(), error))?;
        }
        let (alpha, power) =
            (test.alpha.unwrap_or(setup.method.alpha), test.power.unwrap_or(setup.method.power));
        setup.with_tests(alpha, power).map_err(|error| self.error(span, error))
    }

    /// Reads what is the kind's own: all but the shared keys.
    pub(crate) fn parse<T: DeserializeOwned>(&self) -> Result<T, Error> {
        let mut table = DeTable::parse(&self.text).map_err(|error| self.refusal(&error, explain(&error)))?;
        SHARED.iter().for_each(|&key| _ = table.get_mut().remove(key));
        let keys = Vec::from_iter(table.get_ref().keys().map(Spanned::span));
        T::deserialize(Deserializer::from(table)).map_err(|error| {
            let is_at_top = error.span().is_some_and(|span| keys.contains(&span));
            let with_shared =
                is_at_top.then(|| suggest(&format!("{}, `{}`", error.message(), SHARED.join("`, `"))));
            self.refusal(&error, with_shared.flatten().unwrap_or_else(|| explain(&error)))
        })
    }

    fn refusal(&self, error: &toml::de::Error, cause: String) -> Error {
        self.error(error.span().unwrap_or_default(), cause)
    }

    /// An error at the line on which `span` begins.
    pub(crate) fn error(&self, span: Range<usize>, cause: impl ToString) -> Error {
        let line = 1 + self.text.bytes().take(span.start).filter(|&byte| byte == b'\n').count();
        Error::Model(Reason::at(&self.name, line as u64, cause))
    }
}

pub(crate) fn explain(error: &toml::de::Error) -> String {
    if error.message() == "invalid type: map, expected a sequence" {
        return "expected a list; a table in a list has two brackets, as in [[steps]]".into();
    }
    suggest(error.message()).unwrap_or_else(|| error.message().chars().take(300).collect())
}

/// Rewrites serde's "unknown field `a`, expected one of `b`, `c`" so that it names the nearest.
fn suggest(message: &str) -> Option<String> {
    let (what, rest) = (message.strip_prefix("unknown field `").map(|rest| ("key", rest)))
        .or_else(|| message.strip_prefix("unknown variant `").map(|rest| ("value", rest)))?;
    let (typed, known) = rest.rsplit_once("`, expected ")?;
    let known = || known.split('`').skip(1).step_by(2);
    let hint = quoted(nearest(typed, known())?);
    Some(format!("unknown {what} {}; the nearest is {hint} (known here: {})", quoted(typed), listed(known())))
}
