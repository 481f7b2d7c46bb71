//! The interface through which recovery reads checkpoints and stored input.
//!
//! The SQLite database and a partition's journal on the broker both implement it. This module also defines a
//! model's *layout*: the column names and ordering rules, which suffice to decode stored rows without the
//! model.

use std::fmt::Display;
use std::sync::Arc;

use super::tables::{HistoryEntry, StreamCheckpoint, StreamStep};
use crate::base::error::Error;
use crate::daemon::profile::Profile;
use crate::engine::OrderingRules;
use crate::model::{Column, ColumnRole};
use crate::persist::codec::{Reader, Stored, sealed};
use crate::persist::envelope::BlobKind;

/// The name of each column, with whether the column holds text labels and not numbers.
pub(in crate::daemon) type ColumnNames = Vec<(String, bool)>;

/// Reduces columns to the form in which they are stored.
pub(in crate::daemon) fn names(columns: &[Column]) -> ColumnNames {
    columns.iter().map(|column| (column.name().to_owned(), column.role == ColumnRole::Label)).collect()
}

/// Rebuilds columns from their stored form. They suffice to decode and print rows, but not to estimate.
pub(in crate::daemon) fn columns(names: &ColumnNames) -> Arc<[Column]> {
    let role = |is_label: bool| if is_label { ColumnRole::Label } else { ColumnRole::Exact };
    names.iter().map(|(name, is_label)| Column::new(name, role(*is_label))).collect()
}

/// Encodes a profile's layout: its column names and its rules for ordering rows.
pub(in crate::daemon) fn layout(profile: &Profile) -> Vec<u8> {
    sealed(BlobKind::Layout, &(names(profile.setup.columns()), profile.rules))
}

/// Storage from which streams can be recovered. `Display` names it in error messages.
pub(in crate::daemon) trait RecoverySource: Display {
    /// Calls `consume` with the latest checkpoint of each stream.
    fn for_each_checkpoint(
        &self,
        consume: impl FnMut(&StreamCheckpoint) -> Result<(), Error>,
    ) -> Result<(), Error>;

    /// Calls `consume` with the entries that may be newer than their stream's checkpoint, ordered by stream
    /// and then by id. An entry is skipped unless `wanted(stream id, entry id)` is true.
    fn for_each_uncovered_entry(
        &self,
        wanted: impl Fn(u64, u64) -> bool,
        consume: impl FnMut(&HistoryEntry) -> Result<(), Error>,
    ) -> Result<(), Error>;

    /// Returns the encoded [`layout`] with this id. The result is empty, and so fails to decode, if there is
    /// none.
    fn layout(&self, id: u64) -> Result<Vec<u8>, Error>;

    /// Returns the error for stored data, described by `what`, that cannot be decoded.
    fn corruption_error(&self, what: impl Display, error: &Error) -> Error;

    /// Verifies and decodes a stored blob. `what` describes the blob in the error message.
    fn unseal<T: Stored>(&self, kind: BlobKind, what: &str, bytes: &[u8]) -> Result<T, Error> {
        Reader::unseal(kind, bytes)
            .and_then(|from| from.whole(Reader::take))
            .map_err(|error| self.corruption_error(what, &error))
    }

    /// Decodes the steps of an entry whose rows were written with `columns`.
    fn steps(&self, entry: &HistoryEntry, columns: Arc<[Column]>) -> Result<Vec<StreamStep>, Error> {
        let steps =
            Reader::unseal(BlobKind::Inputs, &entry.input).and_then(|from| from.with_context(columns).each());
        steps.map_err(|error| self.corruption_error(format!("entry {}", entry.id), &error))
    }

    /// Decodes the layout with this id.
    fn model(&self, id: u64) -> Result<(Arc<[Column]>, OrderingRules), Error> {
        self.unseal(BlobKind::Layout, "a model", &self.layout(id)?)
            .map(|(names, rules)| (columns(&names), rules))
    }
}
