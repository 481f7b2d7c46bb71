//! Where the database is, and how it is opened without harm to what is there.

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
/// "sqad", in the file's header.
const APPLICATION_ID: i32 = 0x7371_6164;
const SCHEMA_VERSION: i32 = 1;
/// A database of up to so many bytes is read through at the start. A larger one would delay that too long.
const MAX_CHECKED_BYTES: u64 = 256 << 20;
const BUSY_TIMEOUT: Duration = Duration::from_secs(5);

#[derive(Debug, Clone)]
pub(in crate::daemon) enum DatabaseLocation {
    Folder(PathBuf),
    /// It lasts as long as its writer.
    Memory(u64),
}

impl DatabaseLocation {
    pub(in crate::daemon) fn new(folder: Option<PathBuf>) -> Self {
        static OPENED: AtomicU64 = AtomicU64::new(0);
        folder.map_or_else(|| Self::Memory(OPENED.fetch_add(1, Ordering::Relaxed)), Self::Folder)
    }

    fn connect(&self, flags: OpenFlags) -> rusqlite::Result<Connection> {
        let flags = flags | OpenFlags::SQLITE_OPEN_NO_MUTEX;
        let connection = match self {
            // The dot keeps a name such as "file:x" from being read as a URI.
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

    /// Returns whether it is still empty.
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

    /// The file keeps other daemons out for as long as it is open.
    pub(super) fn write(&self) -> Result<(Database, Option<File>), Error> {
        let lock = if let Self::Folder(folder) = self { Some(self.lock(folder)?) } else { None };
        let failed = |error| self.error(error);
        let connection = self
            .connect(OpenFlags::SQLITE_OPEN_READ_WRITE | OpenFlags::SQLITE_OPEN_CREATE)
            .map_err(failed)?;
        // Until it has proved sound, not even closing may write into it.
        connection.set_db_config(DbConfig::SQLITE_DBCONFIG_NO_CKPT_ON_CLOSE, true).map_err(failed)?;
        let is_empty = self.check_version(&connection)?;
        if matches!(self, Self::Folder(folder) if file_size(&folder.join(FILE_NAME)) <= MAX_CHECKED_BYTES) {
            let verdict: String =
                connection.query_row("PRAGMA quick_check(1)", [], |row| row.get(0)).map_err(failed)?;
            if verdict != "ok" {
                return Err(self.corruption_error(verdict.lines().last().unwrap_or_default()));
            }
        }
        // FULL flushes the log at each commit, so that what was shown survives a power cut too.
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
            // SQLite would delete the log.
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
