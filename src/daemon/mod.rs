//! The monitoring service: inputs are estimated and committed in turns, and only what is stored goes out.

mod alarm;
mod alarm_state;
mod archive;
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
use crate::estimator::Summary;
use crate::pipeline::Feed;
use crate::record::Record;
use command::{CommandSender, DaemonCommand, InputBatch};
use notification::Subscribers;

/// The time that clients get for their last answers.
const SERVER_SHUTDOWN_TIMEOUT: Duration = Duration::from_secs(1);

/// Estimates live streams, stores them, raises alarms, and serves all that.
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
    stopping: CancellationToken,
    /// It passes the feed on until that has stopped.
    forward_feed: JoinHandle<Result<(), Error>>,
    ended: oneshot::Receiver<Result<Vec<StreamState>, Error>>,
    subscribers: Arc<Subscribers>,
    servers: Vec<JoinHandle<()>>,
}

/// A stream as it was when the daemon stopped.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct StreamState {
    /// `default` for rows without one.
    pub name: Arc<str>,
    /// That of its last epoch.
    pub record: Option<Record>,
    /// Its counts, over all restarts.
    pub summary: Summary,
    /// Those that are raised.
    pub alarms: Vec<Alarm>,
}

impl Daemon {
    /// A daemon with this model.
    pub fn builder(profile: Profile) -> DaemonBuilder {
        DaemonBuilder::new(profile)
    }

    /// The addresses that its sources listen at, in their order, with the ports that were granted.
    pub fn source_addresses(&self) -> &[SocketAddr] {
        &self.sources
    }

    /// Likewise those of its outlets.
    pub fn outlet_addresses(&self) -> &[SocketAddr] {
        &self.outlets
    }

    /// Likewise that of HTTP.
    pub fn http_address(&self) -> Option<SocketAddr> {
        self.http
    }

    /// Waits until `stop` is ready, and then finishes and stores what has been received. It fails if
    /// the daemon cannot go on. Dropping the daemon stops it too, but does not wait.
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
        let panicked = || Error::model("the estimator has panicked; all that was shown is stored".into());
        let streams = ended.map_err(|_| panicked())??;
        (&mut self.forward_feed).await.map_err(|_| panicked())?.map(|()| streams)
    }
}

impl Drop for Daemon {
    fn drop(&mut self) {
        self.stopping.cancel();
        self.subscribers.disconnect_all();
    }
}

/// A source that fails stops the daemon.
async fn forward_feed(
    mut feed: Feed,
    command_sender: CommandSender,
    stopping: CancellationToken,
) -> Result<(), Error> {
    let (mut outcome, mut is_stopped) = (Ok(()), false);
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
            Some((Err(error), _)) => outcome = outcome.and(Err(error)).inspect_err(|_| stopping.cancel()),
            None => break,
        }
    }
    command_sender.stop();
    outcome
}
