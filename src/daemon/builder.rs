//! The builder that collects a daemon's settings. The module `start` turns them into a running daemon.

use std::fmt;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::time::Duration;

#[cfg(feature = "nats")]
use super::Broker;
use super::broadcaster::OutputHandler;
use super::dispatcher::AlarmSink;
use super::http::AccessPolicy;
use super::{Alarm, Outlet, Profile};
use crate::base::error::Error;
use crate::engine::Output;
use crate::io::table::Dialect;
use crate::pipeline::{Feed, FeedBuilder, Source};

/// How long history is kept by default: 30 days.
const DEFAULT_RETENTION: Duration = Duration::from_secs(30 * 86_400);

/// Which part of the work a daemon does.
pub(super) enum DaemonRole {
    /// The daemon reads its sources, estimates, and stores the results in SQLite.
    Standalone,
    /// The daemon reads its sources and publishes the rows to a broker.
    #[cfg(feature = "nats")]
    Gateway(Broker),
    /// The daemon reads rows from a broker, estimates, and stores the results in the broker.
    #[cfg(feature = "nats")]
    Worker(Broker),
}

/// Collects the settings of a [`Daemon`](crate::Daemon).
#[must_use]
pub struct DaemonBuilder {
    pub(super) role: DaemonRole,
    pub(super) profiles: Vec<Profile>,
    pub(super) feed: FeedBuilder,
    pub(super) dialect: Dialect,
    pub(super) folder: Option<PathBuf>,
    pub(super) keep: Duration,
    pub(super) max_size: Option<u64>,
    pub(super) restarts_changed: bool,
    pub(super) http: Option<SocketAddr>,
    pub(super) access: AccessPolicy,
    pub(super) outlets: Vec<Outlet>,
    pub(super) webhook: Option<String>,
    pub(super) on_alarm: Option<AlarmSink>,
    pub(super) on_outputs: Option<OutputHandler>,
}

impl DaemonBuilder {
    pub(super) fn new(profile: Profile) -> Self {
        Self {
            role: DaemonRole::Standalone,
            profiles: vec![profile],
            feed: Feed::without_model(),
            dialect: Dialect::default(),
            folder: None,
            keep: DEFAULT_RETENTION,
            max_size: None,
            restarts_changed: false,
            http: None,
            access: AccessPolicy::Loopback,
            outlets: Vec::new(),
            webhook: None,
            on_alarm: None,
            on_outputs: None,
        }
    }

    /// Adds a model for some streams. A stream gets the first profile whose patterns match its name, or else
    /// the first profile without patterns. If there is neither, the stream's rows are refused.
    pub fn profile(mut self, profile: Profile) -> Self {
        self.profiles.push(profile);
        self
    }

    /// Sets the properties of text tables that cannot be detected from the data. The dialect applies to rows
    /// that arrive by HTTP or as text from a broker, and to sources that have no dialect of their own.
    pub fn dialect(mut self, dialect: Dialect) -> Self {
        self.dialect = dialect;
        self
    }

    /// Adds a source of rows, such as a socket, a serial port or a file.
    pub fn source(self, source: Source) -> Self {
        Self { feed: self.feed.source(source), ..self }
    }

    /// Sets how long a stream must be silent before its open epochs are closed. See [`FeedBuilder::silence`].
    pub fn silence(self, silence: Duration) -> Self {
        Self { feed: self.feed.silence(silence), ..self }
    }

    /// Sets the sources' timeout; see [`FeedBuilder::timeout`]. A stream that has no usable observation for
    /// this long also raises an alarm.
    pub fn timeout(self, timeout: Option<Duration>) -> Self {
        Self { feed: self.feed.timeout(timeout), ..self }
    }

    /// Stores input, results and checkpoints in `folder`, and resumes from what is stored there. Without a
    /// folder, everything is lost when the process ends.
    pub fn data(self, folder: impl Into<PathBuf>) -> Self {
        Self { folder: Some(folder.into()), ..self }
    }

    /// Sets how long history is kept. The default is 30 days.
    pub fn keep(self, keep: Duration) -> Self {
        Self { keep, ..self }
    }

    /// Limits the size of the history; the oldest part is deleted first. The default is 10 GB, or 32 MB
    /// without a folder.
    pub fn max_size(self, bytes: u64) -> Self {
        Self { max_size: Some(bytes), ..self }
    }

    /// With `true`, a stored stream whose model has changed restarts its estimate and keeps its history. By
    /// default, starting the daemon fails with [`Error::ModelChanged`].
    pub fn restart_changed(self, restarts_changed: bool) -> Self {
        Self { restarts_changed, ..self }
    }

    /// Serves the live page and the HTTP routes at `address`. Any address other than loopback needs a
    /// [`token`](Self::token).
    pub fn http(self, address: SocketAddr) -> Self {
        Self { http: Some(address), ..self }
    }

    /// Requires this bearer token for HTTP requests. It must have at least 16 visible ASCII characters.
    pub fn token(self, token: impl Into<String>) -> Self {
        Self { access: AccessPolicy::Token(token.into()), ..self }
    }

    /// Allows anyone who can reach the HTTP address to read results, send rows and remove streams.
    pub fn without_token(self) -> Self {
        Self { access: AccessPolicy::Open, ..self }
    }

    /// Adds a TCP port that streams live states to its clients.
    pub fn publish(mut self, outlet: Outlet) -> Self {
        self.outlets.push(outlet);
        self
    }

    /// Posts each alarm to `url` as JSON, with the ordering and retries of [`on_alarm`](Self::on_alarm).
    pub fn webhook(self, url: impl Into<String>) -> Self {
        Self { webhook: Some(url.into()), ..self }
    }

    /// Calls `handler` with each alarm, in order, after the alarm is stored. The handler runs on its own
    /// thread and may block.
    ///
    /// Delivery is at least once. If the handler fails, the same alarm is retried with a growing delay, even
    /// after a restart. If the daemon crashes just after the handler has returned, the alarm is delivered
    /// again.
    pub fn on_alarm(
        self,
        mut handler: impl FnMut(&Alarm) -> Result<(), Box<dyn std::error::Error>> + Send + 'static,
    ) -> Self {
        Self {
            on_alarm: Some(Box::new(move |alarm| handler(alarm).map_err(|error| error.to_string()))),
            ..self
        }
    }

    /// Calls `handler` with the records, events and notices of each commit. Estimation waits for the handler,
    /// and an error from it stops the daemon.
    pub fn on_outputs(
        self,
        handler: impl FnMut(&[Output<'_>]) -> Result<(), Error> + Send + 'static,
    ) -> Self {
        Self { on_outputs: Some(Box::new(handler)), ..self }
    }

    /// Makes the daemon a gateway, which does not estimate. A gateway decodes its sources with the columns of
    /// its profiles, and publishes the rows for the broker's workers. It cannot have a data folder, outlets,
    /// a webhook or an alarm handler.
    #[cfg(feature = "nats")]
    pub fn gateway(self, broker: Broker) -> Self {
        Self { role: DaemonRole::Gateway(broker), ..self }
    }

    /// Makes the daemon a worker, which reads its rows from `broker` and stores everything there. A worker
    /// cannot have sources or a data folder. [`keep`](Self::keep) and [`max_size`](Self::max_size) limit the
    /// results of all workers together.
    #[cfg(feature = "nats")]
    pub fn worker(self, broker: Broker) -> Self {
        Self { role: DaemonRole::Worker(broker), ..self }
    }
}

/// The output omits the token and the webhook's URL, which are secrets.
impl fmt::Debug for DaemonBuilder {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut out = out.debug_struct("DaemonBuilder");
        out.field("profiles", &self.profiles)
            .field("folder", &self.folder)
            .field("http", &self.http)
            .finish_non_exhaustive()
    }
}
