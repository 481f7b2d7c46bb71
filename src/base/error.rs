//! The crate's error type, and functions that put a user's text and names into messages safely.

use std::sync::Arc;
use std::{fmt, io};

/// A failure that stops an operation. A bad row is not an error: it becomes an [`Event`](crate::Event), and
/// the stream continues.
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
    /// An input can be read in two ways. A [`Dialect`](crate::Dialect) chooses between them.
    #[error("{0}")]
    Ambiguous(Reason),
    /// The batch solver cannot solve the problem, so the filter's result cannot be verified.
    #[error("cannot verify: {0}")]
    Verification(Reason),
    /// Saved bytes are damaged, or come from a newer release.
    #[error("cannot restore: {0}")]
    Checkpoint(Reason),
    /// Saved data belong to another model, or to other settings of the model's tests.
    #[error("{0}")]
    ModelChanged(Reason),
    /// The daemon's database or its broker cannot be opened, read or written.
    #[error("{0}")]
    Storage(Reason),
    /// An operation on a file or a socket failed.
    #[error("{name}: {source}")]
    #[non_exhaustive]
    Io {
        /// The file or address.
        name: String,
        /// The error from the operating system.
        source: io::Error,
    },
}

/// The cause of an [`Error`], and its location if that is known. It is displayed as `file:line: cause`.
#[derive(Debug, Clone, PartialEq)]
pub struct Reason {
    file: Option<Arc<str>>,
    line: Option<u64>,
    cause: String,
}

impl Reason {
    /// Creates a reason that concerns a whole file or address.
    pub(crate) fn in_file(file: impl ToString, cause: impl ToString) -> Self {
        Self { file: Some(file.to_string().into()), line: None, cause: cause.to_string() }
    }

    /// Creates a reason that concerns one line of a file, counted from 1.
    pub(crate) fn at_line(file: impl ToString, line: u64, cause: impl ToString) -> Self {
        Self { line: Some(line), ..Self::in_file(file, cause) }
    }

    /// Appends `advice` to the cause, with no separator.
    pub(crate) fn followed_by(mut self, advice: &str) -> Self {
        self.cause += advice;
        self
    }

    /// Returns the file or address that the error concerns, if there is one.
    pub fn file(&self) -> Option<&str> {
        self.file.as_deref()
    }

    /// Returns the line that the error concerns, counted from 1.
    pub fn line(&self) -> Option<u64> {
        self.line
    }

    /// Returns a description of what is wrong, for people to read. Its wording may change between releases.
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
    /// Creates the error for a failed operation on the file or address `name`.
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

    /// Appends the first few `warnings` to an [`Error::Input`], because they often explain it. Other errors
    /// are returned unchanged.
    pub(crate) fn with_warnings(self, warnings: &[String]) -> Self {
        const MAX_WARNINGS: usize = 10;
        let Self::Input(mut reason) = self else { return self };
        for warning in warnings.iter().take(MAX_WARNINGS) {
            reason = reason.followed_by(&format!("\n  {warning}"));
        }
        Self::Input(reason)
    }
}

/// The longest name whose edit distance is computed. The cost grows with the length, which the input controls.
const MAX_COMPARED_CHARS: usize = 64;

/// Returns the `known` name with the smallest Damerau-Levenshtein distance to `typed`, ignoring case.
fn nearest<'a>(typed: &str, known: impl IntoIterator<Item = &'a str>) -> Option<&'a str> {
    let typed = typed.chars().take(MAX_COMPARED_CHARS).collect::<String>().to_lowercase();
    known.into_iter().min_by_key(|name| strsim::damerau_levenshtein(&typed, &name.to_lowercase()))
}

/// Returns the `known` name that `typed` may be a misspelling, an abbreviation or a longer form of, if there is one.
pub(crate) fn near_name<'a>(typed: &str, known: impl IntoIterator<Item = &'a str>) -> Option<&'a str> {
    let lowercase = typed.to_lowercase();
    nearest(typed, known.into_iter().filter(|name| is_near(&lowercase, &name.to_lowercase())))
}

/// Returns whether two names differ in one character or in at most a third of them, or one begins the other or is
/// one of its words. Two different single characters are not near.
fn is_near(first: &str, second: &str) -> bool {
    // A shorter beginning is shared by too many names.
    const MIN_PREFIX_CHARS: usize = 3;
    let mut names = [first, second].map(|name| (name.chars().count(), name));
    names.sort_unstable();
    let [(short_length, short), (long_length, long)] = names;
    let max_distance = (long_length / 3).max(usize::from(long_length > 1));
    (short_length >= MIN_PREFIX_CHARS && long.starts_with(short))
        || long.split(['_', '-', '.']).any(|word| word == short)
        || (long_length - short_length <= max_distance
            && short_length <= MAX_COMPARED_CHARS
            && strsim::damerau_levenshtein(short, long) <= max_distance)
}

/// Returns a suggestion such as `; the nearest is "alpha"`, to append to a message about the unknown name
/// `typed`. If no `known` name is near, the suggestion lists them, and it is empty if there are none.
pub(crate) fn suggest_nearest<'a>(typed: &str, known: impl IntoIterator<Item = &'a str>) -> String {
    let mut known = Vec::from_iter(known);
    known.dedup();
    match near_name(typed, known.iter().copied()) {
        Some(name) => format!("; the nearest is {}", quoted(name)),
        None if known.is_empty() => String::new(),
        None => format!(" (known: {})", quoted_list(known)),
    }
}

/// Returns the message for a name that the model does not have, with a suggestion from the `known` names. `kind`
/// says what was looked for, such as "column".
pub(crate) fn unknown_name_message<'a>(
    kind: &str,
    typed: &str,
    known: impl IntoIterator<Item = &'a str>,
) -> String {
    format!("the model has no {kind} {}{}", quoted(typed), suggest_nearest(typed, known))
}

/// Quotes a user's text for a message. Control characters are escaped, and long text is truncated.
pub(crate) fn quoted(text: impl AsRef<[u8]>) -> String {
    const MAX_BYTES: usize = 80;
    let text = text.as_ref();
    let shown = String::from_utf8_lossy(&text[..text.len().min(MAX_BYTES)]);
    format!("{shown:?}{}", if text.len() > MAX_BYTES { "…" } else { "" })
}

/// Quotes each name and joins them with commas, for a message. A long list is truncated.
pub(crate) fn quoted_list(names: impl IntoIterator<Item = impl AsRef<[u8]>>) -> String {
    const MAX_NAMES: usize = 12;
    let mut names = names.into_iter();
    let shown: Vec<String> = names.by_ref().take(MAX_NAMES).map(quoted).collect();
    shown.join(", ") + if names.next().is_some() { ", …" } else { "" }
}
