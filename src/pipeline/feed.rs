//! The [`Feed`], which merges files and sockets into one stream of inputs, and the builder that starts its tasks.

use std::fmt;
use std::future::ready;
use std::net::SocketAddr;
use std::pin::Pin;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex, PoisonError};
use std::task::{Context, Poll};
use std::time::Duration;

use serial2_tokio::SerialPort;
use tokio::net::UdpSocket;
use tokio::sync::mpsc;
use tokio_stream::Stream;
use tokio_util::sync::CancellationToken;

use super::connection::{ConnectionKind, read_live};
use super::context::{QueuedBatch, SourceContext};
use super::quota::InputQuota;
use super::reconnect::keep_connected;
use super::source::{Source, SourceTransport};
use super::{replay, tail, tcp, udp};
use crate::base::error::Error;
use crate::engine::Engine;
use crate::io::format::{FormatList, TimeScale};
use crate::io::table::{Dialect, ExpectedPace};
use crate::model::Column;
use crate::record::Input;
use crate::setup::Setup;

/// The number of batches that may wait for the consumer.
const MAX_QUEUED_BATCHES: usize = 4;
/// The shortest silence that can be set. It is divided into ticks, and tokio's timers resolve milliseconds.
const MIN_SILENCE: Duration = Duration::from_millis(4);
/// The longest silence that can be set, a year, so that no deadline overflows.
const MAX_SILENCE: Duration = Duration::from_secs(86_400 * 365);

/// A [`Stream`] of batches of [`Input`]s for an [`Engine`]. An error means that a source cannot be used.
///
/// Dropping the feed ends its tasks.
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
    pub(crate) queue: mpsc::Receiver<QueuedBatch>,
    stop: CancellationToken,
    bytes_read: Arc<AtomicU64>,
    addresses: Vec<SocketAddr>,
    /// The task that fills the queue, if the feed runs it itself and it has not ended.
    inline_task: Option<InlineTask>,
}

/// A task that runs only while its feed is polled. The mutex is never locked; it keeps [`Feed`] `Sync`.
#[cfg_attr(not(feature = "cli"), allow(dead_code, reason = "only the program replays inline"))]
struct InlineTask(Mutex<Pin<Box<dyn Future<Output = ()> + Send>>>);

impl fmt::Debug for InlineTask {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.debug_struct("InlineTask").finish_non_exhaustive()
    }
}

/// Collects the sources and settings of a [`Feed`].
#[derive(Debug)]
#[must_use]
pub struct FeedBuilder {
    /// The model's columns, or `None` to infer the columns from each input.
    pub(crate) columns: Option<Arc<[Column]>>,
    pub(crate) pace: ExpectedPace,
    pub(crate) sources: Vec<Source>,
    pub(crate) silence: Duration,
    pub(crate) timeout: Option<Duration>,
    /// Whether a live feed keeps yielding ticks after all its sources have ended, until it is stopped.
    pub(crate) is_endless: bool,
}

impl Feed {
    /// Begins a feed that reads the columns of `setup`'s model.
    pub fn builder(setup: &Setup) -> FeedBuilder {
        FeedBuilder {
            columns: Some(setup.shared_columns().clone()),
            pace: setup.pace,
            ..Self::without_model()
        }
    }

    /// Begins a feed that chooses its columns as [`Decoder::without_model`](crate::Decoder::without_model) does.
    pub fn without_model() -> FeedBuilder {
        FeedBuilder {
            columns: None,
            pace: ExpectedPace::WITHOUT_MODEL,
            is_endless: false,
            sources: Vec::new(),
            silence: Duration::from_millis(250),
            timeout: Some(Duration::from_secs(60)),
        }
    }

    /// Stops the sources. A live feed still yields what has been received, and then ends.
    pub fn stop(&self) {
        self.stop.cancel();
    }

    /// Returns whether no batch is waiting, which is a good moment to flush output.
    pub fn is_idle(&self) -> bool {
        // An inline task reads regular files, and so has the next batch as soon as it is asked.
        self.queue.is_empty() && self.inline_task.is_none()
    }

    /// Returns the number of bytes that have been read from all sources.
    pub fn bytes_read(&self) -> u64 {
        self.bytes_read.load(Ordering::Relaxed)
    }

    /// Returns the addresses at which the feed listens, in the order of its sources. A requested port 0 is
    /// replaced by the port that the operating system assigned.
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

    /// Sets how long a live stream must be quiet for its open epochs to close. The default is 0.25 s.
    pub fn silence(mut self, silence: Duration) -> Self {
        self.silence = silence.clamp(MIN_SILENCE, MAX_SILENCE);
        self
    }

    /// Sets how long a live source may send nothing before a `silent` event. An outgoing connection is then
    /// reconnected. The default is 60 s.
    pub fn timeout(mut self, timeout: Option<Duration>) -> Self {
        self.timeout = timeout;
        self
    }

    /// Starts reading files and readers to their ends, merged by time. No clock takes part.
    pub async fn replay(mut self) -> Result<Feed, Error> {
        self.reconcile_time_scales();
        let (context, feed) = self.create_queue(MAX_QUEUED_BATCHES);
        tokio::spawn(replay::run(self.sources, context));
        Ok(feed)
    }

    /// Does what [`replay`](Self::replay) does, but reads and decodes on the thread that polls the feed. That takes
    /// less processor time, because the rows stay in the cache of one core. Reads block the thread, so all sources
    /// must be regular files.
    #[cfg(feature = "cli")]
    pub(crate) fn replay_inline(mut self) -> Feed {
        self.reconcile_time_scales();
        let (context, mut feed) = self.create_queue(1);
        let task = replay::run(self.sources, SourceContext { is_inline: true, ..context });
        feed.inline_task = Some(InlineTask(Mutex::new(Box::pin(task))));
        feed
    }

    /// Binds the sockets, and starts passing on rows as they arrive, with an [`Input::Tick`] at regular intervals.
    pub async fn live(mut self) -> Result<Feed, Error> {
        self.reconcile_time_scales();
        let (context, mut feed) = self.create_queue(MAX_QUEUED_BATCHES);
        for source in self.sources {
            let context = context.for_source(&source);
            feed.addresses.extend(start_live_source(source, context).await?);
        }
        let tick_period = self.silence / Engine::SILENT_TICKS;
        tokio::spawn(send_ticks(context.queue.downgrade(), context.stop.clone(), tick_period));
        if self.is_endless {
            // The queue stays open as long as this task holds a context.
            tokio::spawn(async move {
                context.stop.cancelled().await;
                drop(context);
            });
        }
        Ok(feed)
    }

    /// Adapts each source's time scale to those of the other sources of its stream.
    fn reconcile_time_scales(&mut self) {
        let declared: Vec<_> =
            self.sources.iter().map(|source| (source.stream.clone(), source.scale)).collect();
        for source in &mut self.sources {
            for (_, scale) in declared.iter().filter(|(stream, _)| *stream == source.stream) {
                source.scale = source.scale.comparable_with(*scale);
            }
        }
    }

    /// Creates the two ends of a queue for this number of `batches`: the context from which those of the sources
    /// derive, and the feed.
    fn create_queue(&self, batches: usize) -> (SourceContext, Feed) {
        let (sender, queue) = mpsc::channel(batches);
        let feed = Feed {
            queue,
            stop: CancellationToken::new(),
            bytes_read: Arc::default(),
            addresses: Vec::new(),
            inline_task: None,
        };
        let context = SourceContext {
            queue: sender,
            quota: InputQuota::new(),
            stop: feed.stop.clone(),
            bytes_read: feed.bytes_read.clone(),
            columns: self.columns.clone(),
            pace: self.pace,
            stream: None,
            scale: TimeScale::default(),
            dialect: Dialect::default(),
            formats: FormatList::default(),
            silence: self.silence,
            timeout: self.timeout,
            permit: None,
            is_inline: false,
        };
        (context, feed)
    }
}

/// Spawns the task that reads `source`, and returns its local address if it listens.
async fn start_live_source(source: Source, context: SourceContext) -> Result<Option<SocketAddr>, Error> {
    let Source { name, transport, .. } = source;
    let io_error = |error| Error::io(&name, error);
    let mut local_address = None;
    match transport {
        SourceTransport::TcpListen(address) => {
            let listener = tcp::bind(address).await.map_err(io_error)?;
            local_address = Some(listener.local_addr().map_err(io_error)?);
            tokio::spawn(tcp::listen(listener, context));
        }
        SourceTransport::UdpListen(address) => {
            let socket = UdpSocket::bind(address).await.map_err(io_error)?;
            local_address = Some(socket.local_addr().map_err(io_error)?);
            tokio::spawn(udp::listen(socket, name, context));
        }
        SourceTransport::TcpConnect(address) => {
            let open = move || tcp::connect(address.clone());
            tokio::spawn(keep_connected(name, ConnectionKind::ClosedOnTimeout, context, open));
        }
        SourceTransport::Serial { path, baud } => {
            let open = move || ready(SerialPort::open(&path, baud));
            tokio::spawn(keep_connected(name, ConnectionKind::KeptOpen, context, open));
        }
        SourceTransport::GrowingFile(path) => {
            let stop = context.stop.clone();
            let open = move || tail::open(path.clone(), stop.clone());
            tokio::spawn(keep_connected(name, ConnectionKind::KeptOpen, context, open));
        }
        SourceTransport::File(_) | SourceTransport::Reader(_) => {
            let bytes = transport.open_finite(&name, context.is_inline).await?;
            tokio::spawn(async move {
                if let Err(error) = read_live(bytes, &name, ConnectionKind::File, &context).await {
                    context.send_error(error).await;
                }
            });
        }
    }
    Ok(local_address)
}

/// Sends a tick every `period`, by which the engine measures silences, until the feed stops or its sources end.
///
/// The ticks wait in the same queue as the rows, so that a backlog is never mistaken for a silence.
async fn send_ticks(queue: mpsc::WeakSender<QueuedBatch>, stop: CancellationToken, period: Duration) {
    while stop.run_until_cancelled(tokio::time::sleep(period)).await.is_some()
        && let Some(queue) = queue.upgrade()
    {
        let _ = queue.send((Ok(vec![Input::Tick]), None)).await;
    }
}

impl Stream for Feed {
    type Item = Result<Vec<Input>, Error>;

    fn poll_next(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Option<Self::Item>> {
        if let Some(InlineTask(task)) = &mut self.inline_task
            && task.get_mut().unwrap_or_else(PoisonError::into_inner).as_mut().poll(context).is_ready()
        {
            self.inline_task = None;
        }
        self.queue.poll_recv(context).map(|batch| batch.map(|(inputs, _quota_permit)| inputs))
    }
}

impl Drop for Feed {
    fn drop(&mut self) {
        self.stop();
    }
}
