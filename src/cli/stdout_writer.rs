//! Writes rows to standard output, in portions that are large enough to make system calls cheap.

use std::io::{self, Write};

use super::output::stdout_error;
use crate::Error;
use crate::io::format::RowBuffer;

/// The size at which the buffer is written. With its last row, it then fits the 64 KiB of a pipe on Linux.
const MAX_BUFFER_BYTES: usize = 60 * 1024;

/// A buffered writer of rows to standard output. A slow reader blocks the caller, which bounds memory.
#[derive(Default)]
pub struct StdoutWriter {
    /// Whether rows are dropped without an error once the reader of the pipe has gone.
    pub outlives_reader: bool,
    buffer: RowBuffer,
    /// Whether a write has failed. Later rows are dropped, so that the error is returned only once.
    has_failed: bool,
}

impl StdoutWriter {
    /// Lets `write` append to the buffer, and flushes the buffer if it is then full.
    #[inline]
    pub fn add(&mut self, write: impl FnOnce(&mut RowBuffer)) -> Result<(), Error> {
        write(&mut self.buffer);
        if self.buffer.as_bytes().len() < MAX_BUFFER_BYTES { Ok(()) } else { self.flush() }
    }

    /// Writes everything that was added.
    pub fn flush(&mut self) -> Result<(), Error> {
        let written = match self.buffer.as_bytes() {
            text if text.is_empty() || self.has_failed => Ok(()),
            text => io::stdout().write_all(text).and_then(|()| io::stdout().flush()),
        };
        self.buffer.clear();
        self.has_failed |= written.is_err();
        match written {
            Err(error) if self.outlives_reader && error.kind() == io::ErrorKind::BrokenPipe => Ok(()),
            written => written.map_err(stdout_error),
        }
    }
}

/// Dropping the writer flushes it, so the results from before an error are still printed.
impl Drop for StdoutWriter {
    fn drop(&mut self) {
        let _ = self.flush();
    }
}
