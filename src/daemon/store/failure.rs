//! SQLite's errors, in words that say what to do.

use std::fmt::Display;

use rusqlite::ErrorCode;

use super::DatabaseLocation;
use crate::base::error::Error;

const CORRUPTION_ADVICE: &str =
    "It is left as it is. Restore a backup, or move the folder away to begin anew";

#[derive(Debug)]
pub(in crate::daemon) struct StorageFailure {
    pub error: Error,
    /// Whether the same may succeed later.
    pub is_transient: bool,
}

impl DatabaseLocation {
    pub(super) fn failure(&self, error: rusqlite::Error) -> StorageFailure {
        let transient = |cause: &str| StorageFailure {
            error: self.storage_error(format!("{cause} ({error})")),
            is_transient: true,
        };
        match error.sqlite_error_code() {
            Some(ErrorCode::DiskFull) => transient("the disk is full"),
            Some(ErrorCode::SystemIoFailure) => {
                transient("the disk is full or failing, or a quota is reached")
            }
            Some(ErrorCode::DatabaseBusy) => transient("another program holds it locked"),
            Some(ErrorCode::CannotOpen | ErrorCode::ReadOnly | ErrorCode::PermissionDenied) => {
                transient("it cannot be opened or written; check the folder's owner and rights")
            }
            _ => StorageFailure { error: self.corruption_error(error), is_transient: false },
        }
    }

    pub(super) fn error(&self, error: rusqlite::Error) -> Error {
        self.failure(error).error
    }

    pub(super) fn corruption_error(&self, cause: impl Display) -> Error {
        self.storage_error(format!("the database is damaged ({cause}). {CORRUPTION_ADVICE}"))
    }

    pub(super) fn storage_error(&self, cause: impl Display) -> Error {
        Error::storage(format!("{self}: {cause}"))
    }
}
