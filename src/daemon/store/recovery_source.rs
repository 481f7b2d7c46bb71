//! What a restart reads, wherever that is stored.

use std::fmt::Display;
use std::sync::Arc;

use super::tables::{HistoryEntry, StreamCheckpoint, StreamStep};
use crate::base::error::Error;
use crate::daemon::profile::Profile;
use crate::engine::Rules;
use crate::model::{Column, ColumnRole};
use crate::persist::codec::{Reader, Stored, sealed};

/// The name of each column, with whether it holds labels.
pub(in crate::daemon) type ColumnNames = Vec<(String, bool)>;

pub(in crate::daemon) fn names(columns: &[Column]) -> ColumnNames {
    columns.iter().map(|column| (column.name().to_owned(), column.role == ColumnRole::Label)).collect()
}

/// Columns that will do to read and print stored rows.
pub(in crate::daemon) fn columns(names: &ColumnNames) -> Arc<[Column]> {
    let role = |is_label: bool| if is_label { ColumnRole::Label } else { ColumnRole::Exact };
    names.iter().map(|(name, is_label)| Column::new(name, role(*is_label))).collect()
}

/// A profile's columns and rules of ordering.
pub(in crate::daemon) fn layout(profile: &Profile) -> Vec<u8> {
    sealed(&(names(profile.setup.columns()), profile.rules))
}

pub(in crate::daemon) trait RecoverySource: Display {
    fn for_each_checkpoint(
        &self,
        take: impl FnMut(&StreamCheckpoint) -> Result<(), Error>,
    ) -> Result<(), Error>;

    /// Those that are `wanted` by their stream and id, of all that a checkpoint may lack. One stream comes after another.
    fn for_each_uncovered_entry(
        &self,
        wanted: impl Fn(u64, u64) -> bool,
        take: impl FnMut(&HistoryEntry) -> Result<(), Error>,
    ) -> Result<(), Error>;

    /// The [`layout`] with this id, or nothing.
    fn layout(&self, id: u64) -> Result<Vec<u8>, Error>;

    fn corruption_error(&self, what: impl Display, error: &Error) -> Error;

    fn unseal<T: Stored>(&self, what: &str, bytes: &[u8]) -> Result<T, Error> {
        Reader::unseal(bytes)
            .and_then(|from| from.whole(Reader::take))
            .map_err(|error| self.corruption_error(what, &error))
    }

    fn steps(&self, entry: &HistoryEntry, columns: Arc<[Column]>) -> Result<Vec<StreamStep>, Error> {
        let steps = Reader::unseal(&entry.input).and_then(|from| from.with_context(columns).each());
        steps.map_err(|error| self.corruption_error(format!("entry {}", entry.id), &error))
    }

    fn model(&self, id: u64) -> Result<(Arc<[Column]>, Rules), Error> {
        self.unseal("a model", &self.layout(id)?).map(|(names, rules)| (columns(&names), rules))
    }
}
