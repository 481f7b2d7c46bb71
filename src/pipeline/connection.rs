//! Follows one live stream of bytes until it ends, falls silent or is stopped.

use std::io;
use std::time::Duration;

use tokio::io::{AsyncRead, AsyncReadExt};
use tokio::time::{Instant, timeout};

use super::link::{CHUNK, Link, has_row};
use crate::base::error::Error;
use crate::record::Input;

/// What is done after a stop: taking what has already been received, but not following a sender for ever.
#[derive(Debug)]
pub(super) struct Drain {
    patience: Duration,
    bytes: usize,
}

impl Drain {
    pub(super) fn new() -> Self {
        Self { patience: Duration::from_millis(100), bytes: 32 << 20 }
    }

    /// Awaits `read`, which gives a number of bytes, unless the drain is over.
    pub(super) async fn take<T>(
        &mut self,
        read: impl Future<Output = io::Result<T>>,
        length: fn(&T) -> usize,
    ) -> Option<T> {
        let began = Instant::now();
        let outcome = timeout(self.patience, read).await.ok()?.ok()?;
        self.patience = self.patience.saturating_sub(began.elapsed());
        self.bytes = self.bytes.checked_sub(length(&outcome))?;
        Some(outcome)
    }
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) enum Kind {
    /// A file or a pipe: its last line needs no line end.
    Log,
    /// It stays open through a silence, as its header would not come again.
    Accepted,
    /// It is given up when it falls silent, to be dialled again.
    Dialled,
}

/// Returns whether any row came.
pub(super) async fn follow(
    mut bytes: impl AsyncRead + Unpin,
    name: &str,
    kind: Kind,
    link: &Link,
) -> Result<bool, Error> {
    let (mut decoder, mut buffer, mut drain) = (link.decoder(name), vec![0; CHUNK], Drain::new());
    let (mut heard, mut any_bytes, mut any_row) = (Instant::now(), false, false);
    // What is done next if nothing comes: first a pause, and then an alarm.
    let (mut pause_due, mut alarm_due) = (false, link.timeout);
    let mut inputs = Vec::new();
    let ending = loop {
        any_row |= has_row(&inputs);
        link.send(std::mem::take(&mut inputs)).await;
        let wait = if pause_due {
            Some(link.silence)
        } else {
            alarm_due.map(|limit| limit.saturating_sub(heard.elapsed()))
        };
        let read = if link.stop.is_cancelled() {
            match drain.take(bytes.read(&mut buffer), |&length| length).await {
                Some(length) => Ok(Ok(length)),
                None => break Ok(false),
            }
        } else {
            let read = timeout(wait.unwrap_or(Duration::MAX), bytes.read(&mut buffer));
            let Some(read) = link.stop.run_until_cancelled(read).await else { continue };
            read
        };
        match read {
            Ok(Ok(0)) => break Ok(true),
            Ok(Ok(length)) => {
                link.count(length);
                (heard, any_bytes, pause_due, alarm_due) = (Instant::now(), true, true, link.timeout);
                let mut rest = &buffer[..length];
                while !rest.is_empty() {
                    let pushed = decoder.push_some(&mut rest, &mut inputs);
                    any_row |= has_row(&inputs);
                    link.send(std::mem::take(&mut inputs)).await;
                    pushed?;
                }
            }
            Ok(Err(error)) => break Err(Error::io(name, error)),
            Err(_) if std::mem::take(&mut pause_due) => decoder.pause(&mut inputs),
            Err(_) => {
                inputs.extend(alarm_due.take().map(|limit| link.silent(name, limit)));
                if kind == Kind::Dialled {
                    break Ok(false);
                }
            }
        }
    };
    if kind != Kind::Log || !matches!(ending, Ok(true)) {
        decoder.cut_off(&mut inputs);
    }
    let finished = decoder.finish(&mut inputs);
    link.send(inputs).await;
    // A probe of the port sends nothing, and that is no fault.
    if (ending? && kind == Kind::Log) || any_bytes {
        finished?;
    }
    Ok(any_row)
}

/// The same, where a failure is only reported.
pub(super) async fn converse(bytes: impl AsyncRead + Unpin, name: &str, kind: Kind, link: &Link) -> bool {
    tracing::debug!("{name}: connected");
    let outcome = follow(bytes, name, kind, link).await;
    tracing::debug!("{name}: closed");
    match &outcome {
        Err(error @ Error::Io { .. }) => link.send(vec![Input::Notice(error.to_string())]).await,
        Err(error) => link.send(vec![link.refusal(error)]).await,
        Ok(_) => {}
    }
    outcome.unwrap_or(false)
}
