//! What can go wrong, and how names are suggested in its messages.

use std::sync::Arc;
use std::{fmt, io};

/// A failure that stops the work in hand. A bad row is no error: it becomes an
/// [`Event`](crate::Event), and the stream goes on.
///
/// ```
/// use seqadj::{Error, Setup};
///
/// let Err(Error::Model(reason)) = Setup::from_toml("kind = 'gnss'\ntest.alhpa = 0.01") else { panic!() };
/// assert_eq!(reason.line(), Some(2));
/// assert!(reason.cause().contains("the nearest is \"alpha\""));
/// ```
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// A model, its file or a setting cannot be used.
    #[error("{0}")]
    Model(Reason),
    /// An input cannot be used at all, or a caller's rows do not form the next epoch.
    #[error("{0}")]
    Input(Reason),
    /// An input does not have the columns that the model needs.
    #[error("{0}")]
    Columns(Reason),
    /// An input can be read in two ways. A [`Dialect`](crate::Dialect) settles which.
    #[error("{0}")]
    Ambiguous(Reason),
    /// The batch solver cannot take the problem.
    #[error("cannot verify: {0}")]
    Verification(Reason),
    /// Saved bytes are damaged, or come from a newer release.
    #[error("cannot restore: {0}")]
    Checkpoint(Reason),
    /// What was saved belongs to another model, or to other settings of its tests.
    #[error("{0}")]
    ModelChanged(Reason),
    /// The daemon's database or its broker cannot be opened, read or written.
    #[error("{0}")]
    Storage(Reason),
    /// A file or socket failed.
    #[error("{name}: {source}")]
    #[non_exhaustive]
    Io {
        /// The file or address.
        name: String,
        /// What the operating system said.
        source: io::Error,
    },
}

/// Why an [`Error`] came, and where. It is shown as `file:line: cause`.
#[derive(Debug, Clone, PartialEq)]
pub struct Reason {
    file: Option<Arc<str>>,
    line: Option<u64>,
    cause: String,
}

impl Reason {
    pub(crate) fn of(file: impl ToString, cause: impl ToString) -> Self {
        Self { file: Some(file.to_string().into()), line: None, cause: cause.to_string() }
    }

    pub(crate) fn at(file: impl ToString, line: u64, cause: impl ToString) -> Self {
        Self { line: Some(line), ..Self::of(file, cause) }
    }

    pub(crate) fn followed_by(mut self, advice: &str) -> Self {
        self.cause += advice;
        self
    }

    /// The file or address at fault, if it is one.
    pub fn file(&self) -> Option<&str> {
        self.file.as_deref()
    }

    /// The line at fault, counted from 1.
    pub fn line(&self) -> Option<u64> {
        self.line
    }

    /// What is wrong, for people. Its wording may change.
    pub fn cause(&self) -> &str {
        &self.cause
    }
}

impl From<String> for Reason {
    fn from(cause: String) -> Self {
        Self { file: None, line: None, cause }
    }
}

impl fmt::Display for Reason {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match (&self.file, self.line) {
            (Some(file), Some(line)) => write!(out, "{file}:{line}: {}", self.cause),
            (Some(file), None) => write!(out, "{file}: {}", self.cause),
            _ => out.write_str(&self.cause),
        }
    }
}

impl Error {
    /// A failure of the file or address called `name`.
    pub fn io(name: impl ToString, source: io::Error) -> Self {
        Self::Io { name: name.to_string(), source }
    }

    pub(crate) fn model(cause: String) -> Self {
        Self::Model(cause.into())
    }

    pub(crate) fn input(cause: String) -> Self {
        Self::Input(cause.into())
    }

    pub(crate) fn verification(cause: String) -> Self {
        Self::Verification(cause.into())
    }

    pub(crate) fn checkpoint(cause: String) -> Self {
        Self::Checkpoint(cause.into())
    }

    #[cfg(feature = "daemon")]
    pub(crate) fn storage(cause: String) -> Self {
        Self::Storage(cause.into())
    }

    /// An input's failure, followed by the first of the warnings that led to it.
    pub(crate) fn with_warnings(self, warnings: &[String]) -> Self {
        const SHOWN: usize = 10;
        match self {
            Self::Input(cause) => Self::Input(
                warnings
                    .iter()
                    .take(SHOWN)
                    .fold(cause, |it, warning| it.followed_by(&format!("\n  {warning}"))),
            ),
            other => other,
        }
    }
}

/// The known name that needs the fewest edits to become `typed`.
pub(crate) fn nearest<'a>(typed: &str, known: impl IntoIterator<Item = &'a str>) -> Option<&'a str> {
    let typed: String = typed.chars().take(64).collect::<String>().to_lowercase();
    known.into_iter().min_by_key(|name| strsim::damerau_levenshtein(&typed, &name.to_lowercase()))
}

/// The end of a message that names the [`nearest`], if any name is `known`.
pub(crate) fn hint<'a>(typed: &str, known: impl IntoIterator<Item = &'a str>) -> String {
    nearest(typed, known).map(|name| format!("; the nearest is {}", quoted(name))).unwrap_or_default()
}

/// The cause for a name that is none of the `known` ones.
pub(crate) fn no_such<'a>(what: &str, typed: &str, known: impl IntoIterator<Item = &'a str>) -> String {
    format!("the model has no {what} {}{}", quoted(typed), hint(typed, known))
}

/// A user's text for a message: quoted, short, and with no control characters.
pub(crate) fn quoted(text: impl AsRef<[u8]>) -> String {
    const SHOWN: usize = 80;
    let text = text.as_ref();
    let shown = String::from_utf8_lossy(&text[..text.len().min(SHOWN)]);
    format!("{shown:?}{}", if text.len() > SHOWN { "…" } else { "" })
}

/// Names for a message: quoted, and only the first few.
pub(crate) fn listed(names: impl IntoIterator<Item = impl AsRef<[u8]>>) -> String {
    const SHOWN: usize = 12;
    let mut names = names.into_iter();
    let shown: Vec<String> = names.by_ref().take(SHOWN).map(quoted).collect();
    shown.join(", ") + if names.next().is_some() { ", …" } else { "" }
}
