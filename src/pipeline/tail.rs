//! Follows a growing file, as `tail -F` does. Its byte stream ends only when the file is rotated or truncated.

use std::fs::Metadata;
use std::io;
use std::path::{Path, PathBuf};
use std::time::Duration;

use tokio::fs::File;
use tokio::io::{AsyncWriteExt, DuplexStream, copy, duplex};
use tokio::time::sleep;
use tokio_util::sync::CancellationToken;

use super::context::CHUNK_BYTES;

/// How often the file is checked for new content, rotation and truncation.
const POLL_INTERVAL: Duration = Duration::from_millis(50);

/// Opens the file, and returns a pipe that a background task fills with its content until `stop` is cancelled.
/// Reading begins at the first byte, because the decoder needs the header.
pub(super) async fn open(path: PathBuf, stop: CancellationToken) -> io::Result<DuplexStream> {
    let file = File::open(&path).await?;
    if !file.metadata().await?.is_file() {
        return Err(io::Error::other("it is no plain file"));
    }
    let (writer, reader) = duplex(CHUNK_BYTES);
    tokio::spawn(async move {
        if let Some(Err(error)) = stop.run_until_cancelled(copy_until_replaced(file, &path, writer)).await {
            tracing::debug!("{}: {error}", path.display());
        }
    });
    Ok(reader)
}

/// Copies `file` to `pipe` as it grows, until the file at `path` is another one or has become shorter.
async fn copy_until_replaced(mut file: File, path: &Path, mut pipe: DuplexStream) -> io::Result<()> {
    let opened_identity = identity(&file.metadata().await?);
    let mut total_copied = 0;
    let mut is_replaced = false;
    loop {
        let copied = copy(&mut file, &mut pipe).await?;
        total_copied += copied;
        if is_replaced && copied == 0 {
            return Ok(());
        }
        sleep(POLL_INTERVAL).await;
        // An empty write fails once the pipe's reader has been dropped, which ends this task.
        pipe.write(&[]).await.map(drop)?;
        match tokio::fs::metadata(path).await {
            // After a rotation, the logger may go on writing to the old file until the new one has content.
            Ok(current) if identity(&current) != opened_identity => is_replaced = current.len() > 0,
            Ok(current) if current.len() < total_copied => return Ok(()),
            _ => {}
        }
    }
}

/// Returns a value that distinguishes a file from a later one at the same path.
#[cfg(unix)]
fn identity(file: &Metadata) -> impl PartialEq + use<> {
    use std::os::unix::fs::MetadataExt;
    (file.dev(), file.ino())
}

/// Returns a value that distinguishes a file from a later one at the same path.
#[cfg(not(unix))]
fn identity(file: &Metadata) -> impl PartialEq + use<> {
    file.created().ok()
}
