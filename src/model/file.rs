//! What all model files share: the version, the kind, `[test]`, and errors that name their line.

use std::ops::Range;

use serde::Deserialize;
use serde::de::DeserializeOwned;
use toml::Spanned;

use super::setup::{DEFAULT_ALPHA, DEFAULT_POWER};
use super::{Setup, formula, gnss};
use crate::error::{Error, listed, nearest, quoted};

/// The newest version of the file format. A file without `version` has version 1.
const VERSION: u32 = 1;
const KINDS: [&str; 2] = ["formula", "gnss"];

/// A model file's name and text.
pub(super) struct File<'a> {
    name: &'a str,
    text: &'a str,
}

#[derive(Deserialize)]
struct Head {
    version: Option<Spanned<u32>>,
    kind: Option<Spanned<String>>,
    test: Option<Spanned<TestTable>>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields, expecting = "a table of test settings")]
struct TestTable {
    alpha: Option<f64>,
    power: Option<f64>,
    reset_after: Option<Spanned<u32>>,
    /// This and `slip_alpha` belong to the search for slips, which is not made.
    #[serde(rename = "window")]
    _window: Option<u32>,
    slip_alpha: Option<Spanned<f64>>,
}

pub(super) fn read(name: &str, text: &str) -> Result<Setup, Error> {
    let file = File { name, text };
    let head: Head = file.parse()?;
    if let Some(version) = head.version.filter(|version| !(1..=VERSION).contains(version.get_ref())) {
        let cause = format!("version {} is not known; this seqadj reads up to {VERSION}", version.get_ref());
        return Err(file.error(version.span(), cause));
    }
    let kind =
        head.kind.ok_or_else(|| file.error(0..0, format!("`kind` is missing: one of {}", listed(KINDS))))?;
    let setup = match kind.get_ref().as_str() {
        "formula" => formula::read(&file)?,
        "gnss" => gnss::read(&file)?,
        other => {
            return Err(
                file.error(kind.span(), format!("kind {} is not one of {}", quoted(other), listed(KINDS)))
            );
        }
    };
    let Some((span, test)) = head.test.map(|test| (test.span(), test.into_inner())) else { return Ok(setup) };
    if let Some(alpha) = test.slip_alpha.filter(|alpha| !(*alpha.get_ref() > 0.0 && *alpha.get_ref() < 1.0)) {
        return Err(file.error(alpha.span(), "slip_alpha must lie between 0 and 1"));
    }
    let setup = match test.reset_after {
        Some(epochs) if *epochs.get_ref() < 2 => {
            return Err(file.error(epochs.span(), "reset_after must be 2 or more"));
        }
        Some(epochs) => setup.with_reset_after(epochs.into_inner()),
        None => setup,
    };
    (setup.with_tests(test.alpha.unwrap_or(DEFAULT_ALPHA), test.power.unwrap_or(DEFAULT_POWER)))
        .map_err(|error| file.error(span, error))
}

impl File<'_> {
    pub(super) fn parse<T: DeserializeOwned>(&self) -> Result<T, Error> {
        toml::from_str(self.text)
            .map_err(|error| self.error(error.span().unwrap_or_default(), explain(&error)))
    }

    /// An error at the line on which `span` begins.
    pub(super) fn error(&self, span: Range<usize>, cause: impl ToString) -> Error {
        let line = 1 + self.text.bytes().take(span.start).filter(|&byte| byte == b'\n').count();
        Error::Model(format!("{}:{line}: {}", self.name, cause.to_string()))
    }
}

pub(super) fn explain(error: &toml::de::Error) -> String {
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
