//! Outlets: TCP ports that stream committed records to any client, as JSON Lines, CSV or NMEA.
//!
//! Each connection is a subscriber of the daemon's notifications, and has its own task.

use std::sync::Arc;
use std::time::Duration;

use tokio::io::AsyncWriteExt;
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::{Semaphore, mpsc};
use tokio::time::{sleep, timeout};
use tokio_util::sync::CancellationToken;

use super::notification::{MAX_SUBSCRIBERS, Notification, Subscribers};
use crate::base::error::Error;
use crate::io::format::{Cadence, RowBuffer, StateTable, write_nmea};
use crate::pipeline::source::{invalid_address, parse_address};
use crate::pipeline::tcp::{ACCEPT_RETRY_DELAY, with_keepalive};
use crate::record::Record;

/// How long a write may block before the client is disconnected.
pub(super) const WRITE_TIMEOUT: Duration = Duration::from_secs(10);
/// The maximum number of notifications that are combined into one write to a socket.
pub(super) const MAX_NOTIFICATIONS_PER_WRITE: usize = 64;

/// The text format of an outlet.
#[derive(Debug, Clone, Copy, PartialEq)]
enum OutletFormat {
    JsonLines,
    Csv,
    Nmea,
}

/// A TCP port on which a [`Daemon`](crate::Daemon) sends live states to every client that connects.
#[derive(Debug, Clone)]
#[must_use]
pub struct Outlet {
    pub(super) address: String,
    format: OutletFormat,
    stream: Option<Arc<str>>,
    /// The maximum number of states per second and stream.
    rate: Option<f64>,
}

impl Outlet {
    /// Parses `tcp://HOST:PORT`, optionally followed by the format: `/jsonl` (the default), `/csv` or
    /// `/nmea`.
    pub fn new(url: &str) -> Result<Self, Error> {
        let formats = [
            ("/jsonl", OutletFormat::JsonLines),
            ("/csv", OutletFormat::Csv),
            ("/nmea", OutletFormat::Nmea),
            ("", OutletFormat::JsonLines),
        ];
        let found = formats
            .into_iter()
            .find_map(|(end, format)| Some((parse_address(url.strip_suffix(end)?, "tcp://")?, format)));
        let (address, format) =
            found.ok_or_else(|| invalid_address(url, "tcp://HOST:PORT/jsonl, /csv or /nmea"))?;
        Ok(Self { address, format, stream: None, rate: None })
    }

    /// Sends only the states of the named stream. Without this, an NMEA outlet sends only the first stream
    /// that has a position, because NMEA sentences carry no stream name.
    pub fn of_stream(self, name: impl Into<Arc<str>>) -> Self {
        Self { stream: Some(name.into()), ..self }
    }

    /// Limits the output rate of each stream, in Hz. See [`Cadence`].
    pub fn with_rate(self, rate: f64) -> Self {
        Self { rate: Some(rate), ..self }
    }

    /// Accepts clients until `stop` is cancelled, and then waits for all connections to close.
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
                    let outlet = self.clone();
                    let notifications = subscribers.subscribe(self.stream.clone());
                    tracing::debug!("tcp://{peer}: it follows the states");
                    tokio::spawn(async move {
                        outlet.write_to(with_keepalive(socket), notifications).await;
                        tracing::debug!("tcp://{peer}: closed");
                        drop(permit);
                    });
                }
                (Ok((_, peer)), Err(_)) => {
                    tracing::debug!("tcp://{peer}: refused, as there are already {MAX_SUBSCRIBERS} clients")
                }
                (Err(_), _) => sleep(ACCEPT_RETRY_DELAY).await,
            }
        }
        // Each connection holds one permit, so all permits are free once the last connection has closed.
        let _ = slots.acquire_many(MAX_SUBSCRIBERS as u32).await;
    }

    /// Writes records to one client until its subscription ends, or a write fails or times out.
    async fn write_to(mut self, mut socket: TcpStream, mut notifications: mpsc::Receiver<Arc<Notification>>) {
        let _ = socket.set_nodelay(true);
        // JSON Lines without a rate limit needs no cadence, and can reuse each notification's shared JSON.
        let mut cadence = match self.rate {
            Some(rate) => Some(Cadence::new().with_rate(rate)),
            None if self.format == OutletFormat::JsonLines => None,
            None => Some(Cadence::new()),
        };
        let mut table = StateTable::new(false);
        let mut received = Vec::new();
        let mut text = Vec::new();
        while notifications.recv_many(&mut received, MAX_NOTIFICATIONS_PER_WRITE).await > 0 {
            let mut buffer = RowBuffer::default();
            for notification in received.drain(..) {
                let Some(record) = notification.record() else { continue };
                if self.stream.is_some() && notification.stream != self.stream {
                    continue;
                }
                let write = |record: &Record| match self.format {
                    OutletFormat::Csv => table.append(record, &mut buffer),
                    OutletFormat::Nmea => {
                        // The connection stays with the first stream that has a position.
                        if write_nmea(record, &mut text) {
                            self.stream.clone_from(&notification.stream);
                        }
                    }
                    OutletFormat::JsonLines => {
                        if serde_json::to_writer(&mut text, record).is_ok() {
                            text.push(b'\n');
                        }
                    }
                };
                match &mut cadence {
                    Some(cadence) => cadence.push(record, write),
                    None => {
                        text.extend_from_slice(notification.json());
                        text.push(b'\n');
                    }
                }
            }
            text.extend_from_slice(buffer.as_bytes());
            if !matches!(timeout(WRITE_TIMEOUT, socket.write_all(&text)).await, Ok(Ok(()))) {
                return;
            }
            text.clear();
        }
    }
}
