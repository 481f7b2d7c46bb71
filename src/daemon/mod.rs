//! The monitoring service: it estimates live streams, stores them, raises alarms and serves the results.
//!
//! Sources and HTTP handlers decode rows on tokio tasks, and send them through a bounded channel (`command`)
//! to one estimating thread (`standalone`). That thread works in *cycles* of four steps:
//!
//! 1. Estimate the waiting inputs (`monitors`, `scheduler`, `monitor`).
//! 2. Commit the inputs and their results in one SQLite transaction (`store`).
//! 3. Publish the results to HTTP clients, outlets and alarm sinks (`broadcaster`, `dispatcher`).
//! 4. Acknowledge the inputs to their senders (`pending`).
//!
//! Because steps 3 and 4 follow the commit, a crash never loses a result that was published or a row that was
//! acknowledged. A restart loads each stream's checkpoint and replays the input that was stored after it
//! (`recovery`). Rows that a sender repeats are discarded (`duplicates`), so each row is used exactly once.
//!
//! The module `nats` runs the same cycle on several machines, with a message broker in place of SQLite.

mod alarm;
mod alarm_state;
mod archive;
mod backoff;
mod broadcaster;
mod builder;
mod clock;
mod command;
mod dispatcher;
mod duplicates;
mod http;
mod monitor;
mod monitors;
#[cfg(feature = "nats")]
mod nats;
mod notification;
mod numbered;
mod outlet;
mod pending;
mod profile;
mod recovery;
mod scheduler;
mod standalone;
mod start;
mod status;
mod store;
mod webhook;

use std::net::SocketAddr;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use tokio::sync::oneshot;
use tokio::task::JoinHandle;
use tokio_util::sync::CancellationToken;

pub use alarm::{Alarm, AlarmKind};
pub use archive::{Archive, Excerpt};
pub use builder::DaemonBuilder;
#[cfg(feature = "nats")]
pub use nats::{Broker, Publisher};
pub use outlet::Outlet;
pub use profile::Profile;

use crate::base::error::Error;
use crate::pipeline::Feed;
use crate::record::Record;
use crate::record::Summary;
use command::{CommandSender, DaemonCommand, InputBatch};
use notification::Subscribers;

/// How long the servers get at shutdown to finish their last responses.
const SERVER_SHUTDOWN_TIMEOUT: Duration = Duration::from_secs(1);

/// A service that estimates live streams, stores them, raises alarms, and serves the results.
///
/// ```
/// use seqadj::{Daemon, Profile, Setup, Source};
///
/// # tokio::runtime::Builder::new_current_thread().enable_all().build()?.block_on(async {
/// let daemon = Daemon::builder(Profile::new(&Setup::preset("static")?))
///     .source(Source::listen("tcp://127.0.0.1:0")?)
///     .on_alarm(|alarm| Ok(println!("{alarm}")))
///     .start()
///     .await?;
/// println!("send fixes to {}", daemon.source_addresses()[0]);
/// let stop = async { /* wait for a signal here */ };
/// let streams = daemon.run(stop).await?;
/// # assert!(streams.is_empty());
/// # Ok::<(), seqadj::Error>(()) })?;
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Debug)]
pub struct Daemon {
    sources: Vec<SocketAddr>,
    http: Option<SocketAddr>,
    outlets: Vec<SocketAddr>,
    /// Cancelling this token starts an orderly shutdown.
    stopping: CancellationToken,
    /// The task that forwards the sources' inputs to the estimating thread.
    feed_task: JoinHandle<Result<(), Error>>,
    /// Receives the result of the estimating thread when that ends.
    ended: oneshot::Receiver<Result<Vec<StreamState>, Error>>,
    subscribers: Arc<Subscribers>,
    /// The tasks of the HTTP server and the outlets.
    servers: Vec<JoinHandle<()>>,
}

/// The state of a stream when the daemon stopped.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct StreamState {
    /// The stream's name, which is `default` for rows that name no stream.
    pub name: Arc<str>,
    /// The record of the stream's last epoch.
    pub record: Option<Record>,
    /// The stream's counters, over all restarts.
    pub summary: Summary,
    /// The alarms that are still raised.
    pub alarms: Vec<Alarm>,
}

impl Daemon {
    /// Returns a builder for a daemon that uses the model of `profile`.
    pub fn builder(profile: Profile) -> DaemonBuilder {
        DaemonBuilder::new(profile)
    }

    /// Returns the addresses of the listening sources, in the order in which they were added. A port of 0 is
    /// replaced by the port that the system assigned.
    pub fn source_addresses(&self) -> &[SocketAddr] {
        &self.sources
    }

    /// Returns the addresses of the outlets, in the order in which they were added, with their assigned
    /// ports.
    pub fn outlet_addresses(&self) -> &[SocketAddr] {
        &self.outlets
    }

    /// Returns the address of the HTTP server with its assigned port, if HTTP is enabled.
    pub fn http_address(&self) -> Option<SocketAddr> {
        self.http
    }

    /// Runs until `stop` completes, then processes and stores everything that has been received, and returns
    /// the final state of each stream. It returns an error early if the daemon cannot continue.
    ///
    /// Dropping the daemon also stops it, but does not wait for it to finish.
    pub async fn run(mut self, stop: impl Future<Output = ()>) -> Result<Vec<StreamState>, Error> {
        let ended = tokio::select! {
            ended = &mut self.ended => ended,
            () = pin!(stop) => {
                self.stopping.cancel();
                (&mut self.ended).await
            }
        };
        self.stopping.cancel();
        self.subscribers.disconnect_all();
        let deadline = tokio::time::Instant::now() + SERVER_SHUTDOWN_TIMEOUT;
        for server in &mut self.servers {
            let _ = tokio::time::timeout_at(deadline, server).await;
        }
        let panicked = || Error::model("the estimator has panicked; all published results are stored".into());
        let streams = ended.map_err(|_| panicked())??;
        (&mut self.feed_task).await.map_err(|_| panicked())?.map(|()| streams)
    }
}

impl Drop for Daemon {
    fn drop(&mut self) {
        self.stopping.cancel();
        self.subscribers.disconnect_all();
    }
}

/// Forwards the feed's inputs to the estimating thread. On shutdown it stops the sources, forwards what they
/// have already read, and then sends `Stop`. A source that fails shuts the daemon down, and its error is
/// returned.
async fn forward_feed(
    mut feed: Feed,
    command_sender: CommandSender,
    stopping: CancellationToken,
) -> Result<(), Error> {
    let mut outcome = Ok(());
    let mut is_stopped = false;
    loop {
        let batch = tokio::select! {
            biased;
            () = stopping.cancelled(), if !is_stopped => {
                feed.stop();
                is_stopped = true;
                continue;
            }
            batch = feed.queue.recv() => batch,
        };
        match batch {
            Some((Ok(inputs), permit)) => {
                command_sender.send(DaemonCommand::Inputs(inputs, InputBatch::new(permit, None))).await
            }
            Some((Err(error), _)) => {
                stopping.cancel();
                if outcome.is_ok() {
                    outcome = Err(error);
                }
            }
            None => break,
        }
    }
    command_sender.stop();
    outcome
}
