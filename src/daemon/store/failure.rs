//! SQLite's errors, in words that say what to do.

use std::fmt::Display;

use rusqlite::ErrorCode;

use super::Location;
use crate::base::error::Error;

const WHEN_DAMAGED: &str = "It is left as it is. Restore a backup, or move the folder away to begin anew";

#[derive(Debug)]
pub(in crate::daemon) struct Failure {
    pub error: Error,
    /// Whether the same may succeed later.
    pub may_pass: bool,
}

impl Location {
    pub(super) fn failure(&self, error: rusqlite::Error) -> Failure {
        let passing =
            |cause: &str| Failure { error: self.refusal(format!("{cause} ({error})")), may_pass: true };
        match error.sqlite_error_code() {
            Some(ErrorCode::DiskFull) => passing("the disk is full"),
            Some(ErrorCode::SystemIoFailure) => passing("the disk is full or failing, or a quota is reached"),
            Some(ErrorCode::DatabaseBusy) => passing("another program holds it locked"),
            Some(ErrorCode::CannotOpen | ErrorCode::ReadOnly | ErrorCode::PermissionDenied) => {
                passing("it cannot be opened or written; check the folder's owner and rights")
            }
            _ => Failure { error: self.damaged(error), may_pass: false },
        }
    }

    pub(super) fn error(&self, error: rusqlite::Error) -> Error {
        self.failure(error).error
    }

    pub(super) fn damaged(&self, cause: impl Display) -> Error {
        self.refusal(format!("the database is damaged ({cause}). {WHEN_DAMAGED}"))
    }

    pub(super) fn refusal(&self, cause: impl Display) -> Error {
        Error::storage(format!("{self}: {cause}"))
    }
}
