//! Files and sockets as one tokio stream of inputs for the engine, through a bounded queue.

mod connection;
pub(crate) mod limiter;
pub(crate) mod link;
mod parallel;
pub(crate) mod quota;
mod redial;
mod replay;
pub(crate) mod source;
mod spans;
mod tail;
pub(crate) mod tcp;
pub(crate) mod thread_pool;
mod udp;

use std::future::ready;
use std::net::SocketAddr;
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::task::{Context, Poll};
use std::time::Duration;

use serial2_tokio::SerialPort;
use tokio::net::UdpSocket;
use tokio::sync::mpsc;
use tokio_stream::Stream;
use tokio_util::sync::CancellationToken;

use crate::base::error::Error;
use crate::engine::Engine;
use crate::io::format::TimeScale;
use crate::io::table::Dialect;
use crate::model::Column;
use crate::record::Input;
use crate::setup::Setup;
use connection::{Kind, follow};
use link::{Batch, Link};
pub use parallel::ParallelEngine;
use quota::InputQuota;
use redial::redial;
use source::Place;
pub use source::Source;

/// Batches that may wait for the engine.
const QUEUE: usize = 4;

/// A [`Stream`] of batches of [`Input`]s for an [`Engine`]. An error is a source that cannot be used.
///
/// Dropping it ends its tasks.
///
/// ```
/// use seqadj::{Engine, Feed, Output, Setup, Source};
/// use tokio_stream::StreamExt;
///
/// # #[tokio::main(flavor = "current_thread")]
/// # async fn main() -> Result<(), seqadj::Error> {
/// let setup = Setup::preset("static")?;
/// let source = Source::reader("pier", &b"time,east,north\n1,0.25,0.5\n2,0.26,0.5\n"[..]);
/// let (mut feed, mut engine) = (Feed::builder(&setup).source(source).replay().await?, Engine::new(&setup));
/// let mut records = 0;
/// let mut count = |output: Output<'_>| records += usize::from(matches!(output, Output::Record(_)));
/// while let Some(batch) = feed.next().await {
///     batch?.into_iter().for_each(|input| engine.push(input, &mut count));
/// }
/// engine.finish(&mut count);
/// assert_eq!(records, 2);
/// # Ok(())
/// # }
/// ```
#[derive(Debug)]
pub struct Feed {
    pub(crate) queue: mpsc::Receiver<Batch>,
    stop: CancellationToken,
    bytes_read: Arc<AtomicU64>,
    addresses: Vec<SocketAddr>,
}

/// Gathers the sources and settings of a [`Feed`].
#[derive(Debug)]
#[must_use]
pub struct FeedBuilder {
    pub(crate) columns: Option<Arc<[Column]>>,
    pub(crate) sources: Vec<Source>,
    pub(crate) silence: Duration,
    pub(crate) timeout: Option<Duration>,
    /// Whether it ticks until it is stopped, even when its sources have ended.
    pub(crate) is_endless: bool,
}

impl Feed {
    /// A feed that reads the columns of `setup`'s model.
    pub fn builder(setup: &Setup) -> FeedBuilder {
        FeedBuilder { columns: Some(setup.shared_columns().clone()), ..Self::without_model() }
    }

    /// A feed that reads like [`Decoder::without_model`](crate::Decoder::without_model).
    pub fn without_model() -> FeedBuilder {
        FeedBuilder {
            columns: None,
            is_endless: false,
            sources: Vec::new(),
            silence: Duration::from_millis(250),
            timeout: Some(Duration::from_secs(60)),
        }
    }

    /// Stops the sources. A live feed still gives what has been received, and then ends.
    pub fn stop(&self) {
        self.stop.cancel();
    }

    /// Whether no batch is waiting: a good moment to flush output.
    pub fn is_idle(&self) -> bool {
        self.queue.is_empty()
    }

    /// The bytes read so far, from all sources.
    pub fn bytes_read(&self) -> u64 {
        self.bytes_read.load(Ordering::Relaxed)
    }

    /// The addresses that it listens at, in the order of its sources, with the ports that were granted.
    pub fn local_addresses(&self) -> &[SocketAddr] {
        &self.addresses
    }
}

impl FeedBuilder {
    /// Adds a source.
    pub fn source(mut self, source: Source) -> Self {
        self.sources.push(source);
        self
    }

    /// How long a live stream must be quiet for its open epochs to close. The default is 0.25 s.
    pub fn silence(mut self, silence: Duration) -> Self {
        self.silence = silence.clamp(Duration::from_millis(4), Duration::from_secs(86_400 * 365));
        self
    }

    /// How long a live source may send nothing before a `silent` event, after which a dialled one is
    /// dialled again. The default is 60 s.
    pub fn timeout(mut self, timeout: Option<Duration>) -> Self {
        self.timeout = timeout;
        self
    }

    fn link(&mut self) -> (Link, Feed) {
        let declared: Vec<_> =
            self.sources.iter().map(|source| (source.stream.clone(), source.scale)).collect();
        for source in &mut self.sources {
            let others = declared.iter().filter(|other| other.0 == source.stream);
            source.scale = others.fold(source.scale, |scale, other| scale.beside(other.1));
        }
        let (sender, queue) = mpsc::channel(QUEUE);
        let feed =
            Feed { queue, stop: CancellationToken::new(), bytes_read: Arc::default(), addresses: Vec::new() };
        let link = Link {
            queue: sender,
            allowance: InputQuota::new(),
            stop: feed.stop.clone(),
            bytes_read: feed.bytes_read.clone(),
            columns: self.columns.clone(),
            guest: None,
            stream: None,
            scale: TimeScale::default(),
            dialect: Dialect::default(),
            silence: self.silence,
            timeout: self.timeout,
        };
        (link, feed)
    }

    /// Reads files and readers to their ends, merged by time. No clock takes part.
    pub async fn replay(mut self) -> Result<Feed, Error> {
        let (link, feed) = self.link();
        tokio::spawn(replay::run(self.sources, link));
        Ok(feed)
    }

    /// Binds the sockets, and passes rows on as they come, with ticks between them.
    pub async fn live(mut self) -> Result<Feed, Error> {
        let (link, mut feed) = self.link();
        for source in self.sources {
            let (link, Source { name, place, .. }) = (link.for_source(&source), source);
            let failed = |error| Error::io(&name, error);
            match place {
                Place::TcpListen(address) => {
                    let listener = tcp::bind(address).await.map_err(failed)?;
                    feed.addresses.push(listener.local_addr().map_err(failed)?);
                    tokio::spawn(tcp::listen(listener, link));
                }
                Place::UdpListen(address) => {
                    let socket = UdpSocket::bind(address).await.map_err(failed)?;
                    feed.addresses.push(socket.local_addr().map_err(failed)?);
                    tokio::spawn(udp::listen(socket, name, link));
                }
                Place::TcpConnect(address) => {
                    tokio::spawn(redial(name, Kind::Dialled, link, move || tcp::dial(address.clone())));
                }
                Place::Serial(path, baud) => {
                    tokio::spawn(redial(name, Kind::Accepted, link, move || {
                        ready(SerialPort::open(&path, baud))
                    }));
                }
                Place::Growing(path) => {
                    let stop = link.stop.clone();
                    tokio::spawn(redial(name, Kind::Accepted, link, move || {
                        tail::open(path.clone(), stop.clone())
                    }));
                }
                Place::File(_) | Place::Reader(_) => {
                    let bytes = place.open(&name).await?;
                    tokio::spawn(async move {
                        if let Err(error) = follow(bytes, &name, Kind::Log, &link).await {
                            link.fail(error).await;
                        }
                    });
                }
            }
        }
        tokio::spawn(tick(link.queue.downgrade(), link.stop.clone(), self.silence / Engine::SILENT_TICKS));
        if self.is_endless {
            tokio::spawn(async move {
                link.stop.cancelled().await;
                drop(link)
            });
        }
        Ok(feed)
    }
}

/// Ticks queue up behind the rows, so that a backlog is never taken for a silence.
async fn tick(queue: mpsc::WeakSender<Batch>, stop: CancellationToken, period: Duration) {
    while stop.run_until_cancelled(tokio::time::sleep(period)).await.is_some()
        && let Some(queue) = queue.upgrade()
    {
        let _ = queue.send((Ok(vec![Input::Tick]), None)).await;
    }
}

impl Stream for Feed {
    type Item = Result<Vec<Input>, Error>;

    fn poll_next(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Option<Self::Item>> {
        self.queue.poll_recv(context).map(|batch| batch.map(|batch| batch.0))
    }
}

impl Drop for Feed {
    fn drop(&mut self) {
        self.stop();
    }
}
