//! Live states on a TCP port, for programs that read a socket.

use std::sync::Arc;
use std::time::Duration;

use tokio::io::AsyncWriteExt;
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::{Semaphore, mpsc};
use tokio::time::{sleep, timeout};
use tokio_util::sync::CancellationToken;

use super::notification::{MAX_SUBSCRIBERS, Notification, Subscribers};
use crate::base::error::Error;
use crate::io::format::{Cadence, Draft, StateTable, write_nmea};
use crate::pipeline::source::{address, wrong};
use crate::pipeline::tcp::{ACCEPT_AGAIN, probed};
use crate::record::Record;

/// A reader that takes nothing for this long is let go.
pub(super) const WRITE_TIMEOUT: Duration = Duration::from_secs(10);
/// The news that is written in one piece.
pub(super) const MAX_NOTIFICATIONS_PER_WRITE: usize = 64;

#[derive(Debug, Clone, Copy, PartialEq)]
enum OutletFormat {
    JsonLines,
    Csv,
    Nmea,
}

/// A TCP port on which a [`Daemon`](crate::Daemon) gives live states to whoever connects.
#[derive(Debug, Clone)]
#[must_use]
pub struct Outlet {
    pub(super) address: String,
    format: OutletFormat,
    stream: Option<Arc<str>>,
    rate: Option<f64>,
}

impl Outlet {
    /// At `tcp://HOST:PORT`, followed by `/jsonl` (the default), `/csv` or `/nmea`.
    pub fn new(url: &str) -> Result<Self, Error> {
        let formats = [
            ("/jsonl", OutletFormat::JsonLines),
            ("/csv", OutletFormat::Csv),
            ("/nmea", OutletFormat::Nmea),
            ("", OutletFormat::JsonLines),
        ];
        let found = formats
            .into_iter()
            .find_map(|(end, format)| Some((address(url.strip_suffix(end)?, "tcp://")?, format)));
        let (address, format) = found.ok_or_else(|| wrong(url, "tcp://HOST:PORT/jsonl, /csv or /nmea"))?;
        Ok(Self { address, format, stream: None, rate: None })
    }

    /// Only the states of this stream. NMEA has no names, so it otherwise keeps to the first that has a position.
    pub fn of_stream(self, name: impl Into<Arc<str>>) -> Self {
        Self { stream: Some(name.into()), ..self }
    }

    /// So many states a second of each stream, at most. See [`Cadence`].
    pub fn with_rate(self, rate: f64) -> Self {
        Self { rate: Some(rate), ..self }
    }

    /// Ends once `stop` has come, and every reader has had its last state or has been let go.
    pub(super) async fn serve(
        self,
        listener: TcpListener,
        subscribers: Arc<Subscribers>,
        stop: CancellationToken,
    ) {
        let slots = Arc::new(Semaphore::new(MAX_SUBSCRIBERS));
        while let Some(accepted) = stop.run_until_cancelled(listener.accept()).await {
            match (accepted, slots.clone().try_acquire_owned()) {
                (Ok((socket, peer)), Ok(permit)) => {
                    let (outlet, notifications) = (self.clone(), subscribers.subscribe(self.stream.clone()));
                    tracing::debug!("tcp://{peer}: it follows the states");
                    tokio::spawn(async move {
                        outlet.write_to(probed(socket), notifications).await;
                        tracing::debug!("tcp://{peer}: closed");
                        drop(permit);
                    });
                }
                (Ok((_, peer)), Err(_)) => {
                    tracing::debug!("tcp://{peer}: refused, as {MAX_SUBSCRIBERS} follow already")
                }
                (Err(_), _) => sleep(ACCEPT_AGAIN).await,
            }
        }
        let _ = slots.acquire_many(MAX_SUBSCRIBERS as u32).await;
    }

    async fn write_to(mut self, mut socket: TcpStream, mut notifications: mpsc::Receiver<Arc<Notification>>) {
        let _ = socket.set_nodelay(true);
        let cadence = (self.format != OutletFormat::JsonLines || self.rate.is_some()).then(Cadence::new);
        let mut cadence = cadence.map(|cadence| self.rate.into_iter().fold(cadence, Cadence::with_rate));
        let (mut table, mut received, mut text) = (StateTable::new(false), Vec::new(), Vec::new());
        while notifications.recv_many(&mut received, MAX_NOTIFICATIONS_PER_WRITE).await > 0 {
            let mut draft = Draft::default();
            for notification in received.drain(..) {
                let Some(record) = notification
                    .record()
                    .filter(|_| self.stream.is_none() || notification.stream == self.stream)
                else {
                    continue;
                };
                let write = |record: &Record| match self.format {
                    OutletFormat::Csv => table.draft(record, &mut draft),
                    OutletFormat::Nmea if write_nmea(record, &mut text) => {
                        self.stream.clone_from(&notification.stream)
                    }
                    OutletFormat::Nmea => {}
                    OutletFormat::JsonLines => {
                        _ = serde_json::to_writer(&mut text, record).map(|()| text.push(b'\n'))
                    }
                };
                match &mut cadence {
                    Some(cadence) => cadence.push(record, write),
                    None => {
                        [notification.json(), b"\n"].into_iter().for_each(|part| text.extend_from_slice(part))
                    }
                }
            }
            draft.spell(&mut text);
            if !matches!(timeout(WRITE_TIMEOUT, socket.write_all(&text)).await, Ok(Ok(()))) {
                return;
            }
            text.clear();
        }
    }
}
