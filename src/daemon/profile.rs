//! Which model a stream gets, and when its alarms are raised.

use std::sync::Arc;
use std::time::Duration;

use super::clock::{self, UnixMillis};
use crate::base::error::{Error, quoted};
use crate::base::text::matches;
use crate::engine::Rules;
use crate::io::format::{Decoder, union};
use crate::io::table::Dialect;
use crate::model::Column;
use crate::setup::Setup;

/// A model for some of a [`Daemon`](crate::Daemon)'s streams, with the settings of their alarms.
#[derive(Debug, Clone)]
#[must_use]
pub struct Profile {
    pub(super) setup: Setup,
    pub(super) fingerprint: u64,
    pub(super) patterns: Vec<String>,
    pub(super) rules: Rules,
    /// `None` for that of the daemon.
    pub(super) timeout: Option<Duration>,
    pub(super) rejection_rate: f64,
    pub(super) rejection_epochs: u32,
    pub(super) calm_epochs: u32,
}

impl Profile {
    /// For every stream that no other profile names.
    pub fn new(setup: &Setup) -> Self {
        Self {
            setup: setup.clone().with_journal(false),
            fingerprint: setup.fingerprint(),
            patterns: Vec::new(),
            rules: Rules::of(setup),
            timeout: None,
            rejection_rate: 0.1,
            rejection_epochs: 100,
            calm_epochs: 30,
        }
    }

    /// Only for these streams: a name, or the beginning of some followed by `*`. It may be called again.
    ///
    /// A stream that is named in full is expected, and so raises an alarm if it never comes.
    pub fn streams(mut self, pattern: &str) -> Self {
        self.patterns.push(pattern.into());
        self
    }

    /// As [`Engine::with_reordering`](crate::Engine::with_reordering).
    pub fn reordering(self, epochs: usize) -> Self {
        Self { rules: self.rules.with_depth(epochs), ..self }
    }

    /// Replaces the [daemon's](crate::DaemonBuilder::timeout) for the alarms of these streams. Zero is never.
    pub fn timeout(self, timeout: Duration) -> Self {
        Self { timeout: Some(timeout), ..self }
    }

    /// The share of rejected values above which an alarm is raised. It clears at half. The default is 0.1.
    pub fn rejection_rate(self, rejection_rate: f64) -> Self {
        Self { rejection_rate, ..self }
    }

    /// The epochs over which that share is averaged. The default is 100.
    pub fn rejection_epochs(self, epochs: u32) -> Self {
        Self { rejection_epochs: epochs.max(1), ..self }
    }

    /// The observed epochs without a slip or reset after which their alarms clear. The default is 30.
    pub fn calm_epochs(self, epochs: u32) -> Self {
        Self { calm_epochs: epochs.max(1), ..self }
    }

    pub(super) fn is_silent(&self, since: UnixMillis, now: UnixMillis) -> bool {
        self.timeout.is_some_and(|timeout| !timeout.is_zero() && now - since > clock::millis(timeout))
    }

    fn matches_stream(&self, name: &str) -> bool {
        self.patterns.is_empty() || self.patterns.iter().any(|pattern| matches(pattern, name))
    }
}

/// The name of the stream of rows that have none.
pub(super) const DEFAULT_STREAM: &str = "default";

#[derive(Debug, Clone)]
pub(super) struct ProfileSet {
    /// The first that takes a stream gets it.
    pub all: Vec<Arc<Profile>>,
    pub decoding: DecoderSettings,
}

/// How inputs are read.
#[derive(Debug, Clone)]
pub(super) struct DecoderSettings {
    pub columns: Arc<[Column]>,
    pub dialect: Dialect,
}

impl DecoderSettings {
    pub(super) fn decoder(&self, name: &str) -> Decoder {
        Decoder::of_columns(name, Some(self.columns.clone())).with_dialect(self.dialect.clone())
    }
}

impl ProfileSet {
    pub(super) fn new(mut all: Vec<Profile>, dialect: Dialect) -> Result<Self, Error> {
        if let Some(rate) = all.iter().map(|it| it.rejection_rate).find(|rate| !(*rate > 0.0 && *rate <= 1.0))
        {
            return Err(Error::model(format!(
                "the rejection rate must be above 0 and at most 1, not {rate}"
            )));
        }
        let mut patterns = all.iter().flat_map(|profile| &profile.patterns);
        if let Some(pattern) =
            patterns.find(|it| it.is_empty() || it.strip_suffix('*').unwrap_or(it).contains('*'))
        {
            let pattern = quoted(pattern);
            return Err(Error::model(format!("streams {pattern}: give a name, or its beginning and then *")));
        }
        all.sort_by_key(|profile| profile.patterns.is_empty());
        let columns = match all.split_first() {
            Some((first, rest))
                if rest.iter().all(|other| other.setup.columns() == first.setup.columns()) =>
            {
                first.setup.shared_columns().clone()
            }
            _ => union(all.iter().map(|profile| profile.setup.columns()))?,
        };
        Ok(Self {
            all: all.into_iter().map(Arc::new).collect(),
            decoding: DecoderSettings { columns, dialect },
        })
    }

    /// The place of a stream's profile, or the reason why there can be no such stream.
    pub(super) fn of(&self, name: &str) -> Result<usize, &'static str> {
        // A browser would take the dots as steps in a path.
        if ["", ".", ".."].contains(&name) || name.contains(char::is_control) {
            return Err("a stream's name cannot be one or two dots, or hold control characters");
        }
        self.all
            .iter()
            .position(|profile| profile.matches_stream(name))
            .ok_or("no model is set for this stream")
    }

    /// The streams that are named in full.
    pub(super) fn expected(&self) -> impl Iterator<Item = &str> {
        self.all
            .iter()
            .flat_map(|profile| &profile.patterns)
            .map(String::as_str)
            .filter(|it| !it.ends_with('*'))
    }
}
