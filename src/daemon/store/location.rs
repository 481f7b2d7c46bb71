//! Locates and opens the SQLite database.
//!
//! Opening never modifies a file that is corrupt, has a newer format or belongs to another program. A lock
//! file ensures that only one daemon writes to a folder.

use std::fmt;
use std::fs::{File, TryLockError};
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use rusqlite::config::DbConfig;
use rusqlite::{Connection, OpenFlags};

use super::Database;
use crate::base::error::Error;

const FILE_NAME: &str = "seqadj.db";
/// The value of `PRAGMA application_id`, "sqad" in ASCII, which marks the file as ours.
const APPLICATION_ID: i32 = 0x7371_6164;
/// The version of `schema.sql`, stored as `PRAGMA user_version`.
const SCHEMA_VERSION: i32 = 1;
/// The size up to which a database's integrity is checked at start-up. Checking a larger one takes too long.
const MAX_CHECKED_BYTES: u64 = 256 << 20;
/// How long a connection waits for another connection's lock.
const BUSY_TIMEOUT: Duration = Duration::from_secs(5);

/// Where a daemon's database is.
#[derive(Debug, Clone)]
pub(in crate::daemon) enum DatabaseLocation {
    Folder(PathBuf),
    /// A numbered in-memory database, which exists for as long as its writer's connection.
    Memory(u64),
}

impl DatabaseLocation {
    /// Returns the location in `folder`, or that of a new in-memory database if there is no folder.
    pub(in crate::daemon) fn new(folder: Option<PathBuf>) -> Self {
        static OPENED: AtomicU64 = AtomicU64::new(0);
        folder.map_or_else(|| Self::Memory(OPENED.fetch_add(1, Ordering::Relaxed)), Self::Folder)
    }

    fn connect(&self, flags: OpenFlags) -> rusqlite::Result<Connection> {
        let flags = flags | OpenFlags::SQLITE_OPEN_NO_MUTEX;
        let connection = match self {
            // The leading "./" keeps SQLite from reading a folder name such as "file:x" as a URI.
            Self::Folder(folder) => {
                Connection::open_with_flags(Path::new(".").join(folder).join(FILE_NAME), flags)?
            }
            Self::Memory(number) => Connection::open_with_flags(
                format!("file:/seqadj-{number}?vfs=memdb"),
                flags | OpenFlags::SQLITE_OPEN_URI,
            )?,
        };
        connection.busy_timeout(BUSY_TIMEOUT)?;
        connection.set_prepared_statement_cache_capacity(32);
        Ok(connection)
    }

    /// Fails unless the database has our schema or is empty. Returns whether it is empty.
    fn check_version(&self, connection: &Connection) -> Result<bool, Error> {
        let head =
            "SELECT *, (SELECT count(*) FROM sqlite_schema) FROM pragma_application_id, pragma_user_version";
        match connection.query_one(head, [], |row| row.try_into()).map_err(|error| self.error(error))? {
            (APPLICATION_ID, SCHEMA_VERSION, _) => Ok(false),
            (0, 0, 0) => Ok(true),
            (APPLICATION_ID, version, _) => Err(self.storage_error(format!(
                "it has format version {version}, and this seqadj reads up to {SCHEMA_VERSION}; use a newer one"
            ))),
            _ => Err(self.storage_error("it is another program's database; choose another folder")),
        }
    }

    /// Opens a read-only connection to an existing database.
    pub(in crate::daemon) fn read(&self) -> Result<Database, Error> {
        let is_absent =
            matches!(self, Self::Folder(folder) if matches!(folder.join(FILE_NAME).try_exists(), Ok(false)));
        let connection = (!is_absent).then(|| self.connect(OpenFlags::SQLITE_OPEN_READ_ONLY));
        match connection.transpose().map_err(|error| self.error(error))? {
            Some(connection) if !self.check_version(&connection)? => {
                Ok(Database { connection, location: self.clone() })
            }
            _ => Err(self
                .storage_error("there is no such database; give the folder that `serve --data` was given")),
        }
    }

    /// Opens the database for writing, and creates it if necessary. The returned lock file excludes other
    /// daemons for as long as it stays open.
    pub(super) fn write(&self) -> Result<(Database, Option<File>), Error> {
        let lock = if let Self::Folder(folder) = self { Some(self.lock(folder)?) } else { None };
        let failed = |error| self.error(error);
        let connection = self
            .connect(OpenFlags::SQLITE_OPEN_READ_WRITE | OpenFlags::SQLITE_OPEN_CREATE)
            .map_err(failed)?;
        // Closing normally copies the write-ahead log into the database. Disable that until the first commit
        // has succeeded, so that a corrupt database is left untouched.
        connection.set_db_config(DbConfig::SQLITE_DBCONFIG_NO_CKPT_ON_CLOSE, true).map_err(failed)?;
        let is_empty = self.check_version(&connection)?;
        if matches!(self, Self::Folder(folder) if file_size(&folder.join(FILE_NAME)) <= MAX_CHECKED_BYTES) {
            let verdict: String =
                connection.query_row("PRAGMA quick_check(1)", [], |row| row.get(0)).map_err(failed)?;
            if verdict != "ok" {
                return Err(self.corruption_error(verdict.lines().last().unwrap_or_default()));
            }
        }
        // `synchronous = FULL` flushes the write-ahead log at each commit, so that published results also
        // survive a power failure.
        let settings = "PRAGMA page_size = 16384; PRAGMA wal_autocheckpoint = 400; PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL; PRAGMA journal_size_limit = 67108864; PRAGMA cache_size = -16384";
        connection.execute_batch(settings).map_err(failed)?;
        if is_empty {
            let schema = include_str!("schema.sql");
            let head =
                format!("PRAGMA application_id = {APPLICATION_ID}; PRAGMA user_version = {SCHEMA_VERSION}");
            connection.execute_batch(&format!("BEGIN; {schema}; {head}; COMMIT")).map_err(failed)?;
        }
        Ok((Database { connection, location: self.clone() }, lock))
    }

    /// Creates the folder if necessary, and takes its exclusive lock.
    fn lock(&self, folder: &Path) -> Result<File, Error> {
        let failed = |error| Error::io(folder.display(), error);
        std::fs::create_dir_all(folder).map_err(failed)?;
        let lock = File::options().create(true).append(true).open(folder.join("lock")).map_err(failed)?;
        match lock.try_lock() {
            Err(TryLockError::WouldBlock) => Err(Error::storage(format!(
                "{}: another daemon is using this folder; stop it, or choose another",
                folder.display()
            ))),
            Err(TryLockError::Error(error)) => Err(failed(error)),
            // SQLite would delete a write-ahead log that has no database, and with it the only remaining
            // data.
            Ok(())
                if file_size(&folder.join(FILE_NAME)) == 0
                    && file_size(&folder.join(format!("{FILE_NAME}-wal"))) > 0 =>
            {
                Err(self.corruption_error("it is empty or gone, but its log is not"))
            }
            Ok(()) => Ok(lock),
        }
    }
}

/// Returns a file's size in bytes, or zero if it cannot be read.
fn file_size(file: &Path) -> u64 {
    file.metadata().map_or(0, |file| file.len())
}

impl fmt::Display for DatabaseLocation {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Folder(folder) => folder.join(FILE_NAME).display().fmt(out),
            Self::Memory(_) => out.write_str("the history in memory"),
        }
    }
}
