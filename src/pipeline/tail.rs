//! A file that grows, as bytes that end only when it is rotated or cut back.

use std::fs::Metadata;
use std::io;
use std::path::{Path, PathBuf};
use std::time::Duration;

use tokio::fs::File;
use tokio::io::{AsyncWriteExt, DuplexStream, copy, duplex};
use tokio::time::sleep;
use tokio_util::sync::CancellationToken;

use super::link::CHUNK;

const LOOK_AGAIN: Duration = Duration::from_millis(50);

/// From the file's first byte, as its header is needed.
pub(super) async fn open(path: PathBuf, stop: CancellationToken) -> io::Result<DuplexStream> {
    let file = File::open(&path).await?;
    if !file.metadata().await?.is_file() {
        return Err(io::Error::other("it is no plain file"));
    }
    let (writer, reader) = duplex(CHUNK);
    tokio::spawn(async move {
        if let Some(Err(error)) = stop.run_until_cancelled(pass_on(file, &path, writer)).await {
            tracing::debug!("{}: {error}", path.display());
        }
    });
    Ok(reader)
}

async fn pass_on(mut file: File, path: &Path, mut out: DuplexStream) -> io::Result<()> {
    let (own, mut length, mut is_replaced) = (identity(&file.metadata().await?), 0, false);
    loop {
        let copied = copy(&mut file, &mut out).await?;
        length += copied;
        if is_replaced && copied == 0 {
            return Ok(());
        }
        sleep(LOOK_AGAIN).await;
        // Fails once the reader has gone.
        out.write(&[]).await.map(drop)?;
        // Its writer may go on with the old file until the new one has something in it.
        match tokio::fs::metadata(path).await {
            Ok(now) if identity(&now) != own => is_replaced = now.len() > 0,
            Ok(now) if now.len() < length => return Ok(()),
            _ => {}
        }
    }
}

#[cfg(unix)]
fn identity(file: &Metadata) -> impl PartialEq + use<> {
    use std::os::unix::fs::MetadataExt;
    (file.dev(), file.ino())
}

#[cfg(not(unix))]
fn identity(file: &Metadata) -> impl PartialEq + use<> {
    file.created().ok()
}
