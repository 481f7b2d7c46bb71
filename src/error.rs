//! What can go wrong, and how names are suggested in its messages.

use std::io;

/// A failure that stops the work in hand. A bad row is no error: it becomes an
/// [`Event`](crate::Event), and the stream goes on.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// A model, its file or a setting cannot be used.
    #[error("{0}")]
    Model(String),
    /// An input cannot be used at all, or a caller's rows do not form the next epoch.
    #[error("{0}")]
    Input(String),
    /// The batch solver cannot take the problem.
    #[error("cannot verify: {0}")]
    Verification(String),
    /// Saved bytes are damaged, or come from a newer release.
    #[error("cannot restore: {0}")]
    Checkpoint(String),
    /// What was saved belongs to another model, or to other settings of its tests.
    #[error("{0}")]
    ModelChanged(String),
    /// The daemon's database cannot be opened, read or written.
    #[error("{0}")]
    Storage(String),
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

impl Error {
    /// A failure of the file or address called `name`.
    pub fn io(name: impl ToString, source: io::Error) -> Self {
        Self::Io { name: name.to_string(), source }
    }

    /// An input's failure, followed by the first of the warnings that led to it.
    pub(crate) fn with_warnings(self, warnings: &[String]) -> Self {
        const SHOWN: usize = 10;
        match self {
            Self::Input(cause) => {
                Self::Input(warnings.iter().take(SHOWN).fold(cause, |text, warning| text + "\n  " + warning))
            }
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
