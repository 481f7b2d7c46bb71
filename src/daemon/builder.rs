//! A daemon's settings.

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

const DEFAULT_RETENTION: Duration = Duration::from_secs(30 * 86_400);

pub(super) enum DaemonRole {
    Standalone,
    #[cfg(feature = "nats")]
    Gateway(Broker),
    #[cfg(feature = "nats")]
    Worker(Broker),
}

/// Gathers the settings of a [`Daemon`](crate::Daemon).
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

    /// Adds a model. A stream gets the first profile that names it, or else one that names none.
    /// If there is neither, its rows are refused.
    pub fn profile(mut self, profile: Profile) -> Self {
        self.profiles.push(profile);
        self
    }

    /// Says what tables do not show themselves: those that come by HTTP or as a broker's text, and those of sources with no dialect.
    pub fn dialect(mut self, dialect: Dialect) -> Self {
        self.dialect = dialect;
        self
    }

    /// Adds a source.
    pub fn source(self, source: Source) -> Self {
        Self { feed: self.feed.source(source), ..self }
    }

    /// As [`FeedBuilder::silence`].
    pub fn silence(self, silence: Duration) -> Self {
        Self { feed: self.feed.silence(silence), ..self }
    }

    /// As [`FeedBuilder::timeout`]. A stream of which no observation is used for as long raises an alarm.
    pub fn timeout(self, timeout: Option<Duration>) -> Self {
        Self { feed: self.feed.timeout(timeout), ..self }
    }

    /// Stores all in this folder, and goes on from what is there. Without it nothing outlasts the process.
    pub fn data(self, folder: impl Into<PathBuf>) -> Self {
        Self { folder: Some(folder.into()), ..self }
    }

    /// How long history is kept. The default is 30 days.
    pub fn keep(self, keep: Duration) -> Self {
        Self { keep, ..self }
    }

    /// The bytes beyond which the oldest history goes. The default is 10 GB, or 32 MB without a folder.
    pub fn max_size(self, bytes: u64) -> Self {
        Self { max_size: Some(bytes), ..self }
    }

    /// With `true`, a stored stream whose model has changed begins anew, and keeps its history. Otherwise
    /// the start fails with [`Error::ModelChanged`].
    pub fn restart_changed(self, restarts_changed: bool) -> Self {
        Self { restarts_changed, ..self }
    }

    /// Serves the live page and the HTTP routes. Any address but loopback needs a [`token`](Self::token).
    pub fn http(self, address: SocketAddr) -> Self {
        Self { http: Some(address), ..self }
    }

    /// The bearer token that HTTP asks for: at least 16 visible ASCII characters.
    pub fn token(self, token: impl Into<String>) -> Self {
        Self { access: AccessPolicy::Token(token.into()), ..self }
    }

    /// Lets anyone who reaches the HTTP address read, send and remove streams.
    pub fn without_token(self) -> Self {
        Self { access: AccessPolicy::Open, ..self }
    }

    /// Adds a port with live states.
    pub fn publish(mut self, outlet: Outlet) -> Self {
        self.outlets.push(outlet);
        self
    }

    /// Posts each alarm to this URL as JSON, in the manner of [`on_alarm`](Self::on_alarm).
    pub fn webhook(self, url: impl Into<String>) -> Self {
        Self { webhook: Some(url.into()), ..self }
    }

    /// Hands each stored alarm to `take`, in order. It runs on a thread of its own, and may block.
    ///
    /// If it fails, it gets the same alarm again after a growing delay, also after a restart. A crash
    /// just after it has returned makes it get that alarm twice.
    pub fn on_alarm(
        self,
        mut handler: impl FnMut(&Alarm) -> Result<(), Box<dyn std::error::Error>> + Send + 'static,
    ) -> Self {
        Self {
            on_alarm: Some(Box::new(move |alarm| handler(alarm).map_err(|error| error.to_string()))),
            ..self
        }
    }

    /// Hands the records, events and notices of each commit to `take`. Estimation waits for it, and its
    /// error ends the daemon.
    pub fn on_outputs(
        self,
        handler: impl FnMut(&[Output<'_>]) -> Result<(), Error> + Send + 'static,
    ) -> Self {
        Self { on_outputs: Some(Box::new(handler)), ..self }
    }

    /// Makes it a gateway, which estimates nothing: it reads its sources with its profiles' columns, and
    /// publishes the rows for the broker's workers. It then has no data, outlets or takers of alarms.
    #[cfg(feature = "nats")]
    pub fn gateway(self, broker: Broker) -> Self {
        Self { role: DaemonRole::Gateway(broker), ..self }
    }

    /// Makes it one of the broker's workers, which get their rows from there and store all there. It then
    /// has no sources and no data. [`keep`](Self::keep) and [`max_size`](Self::max_size) bound the results of all workers.
    #[cfg(feature = "nats")]
    pub fn worker(self, broker: Broker) -> Self {
        Self { role: DaemonRole::Worker(broker), ..self }
    }
}

/// It shows neither the token nor the webhook.
impl fmt::Debug for DaemonBuilder {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut out = out.debug_struct("DaemonBuilder");
        out.field("profiles", &self.profiles)
            .field("folder", &self.folder)
            .field("http", &self.http)
            .finish_non_exhaustive()
    }
}
