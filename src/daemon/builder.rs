//! A daemon's settings, and its start.

use std::fmt;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use tokio::net::TcpListener;
use tokio::sync::oneshot;
use tokio::task::spawn_blocking;
use tokio_util::sync::CancellationToken;

use super::courier::{Courier, Taker};
use super::http::{self, Access};
use super::monitors::Monitors;
use super::profile::{DEFAULT, Profiles};
use super::recovery::recover;
use super::store::{Location, Retention, Store};
use super::worker::{OnOutputs, Worker};
use super::{Alarm, Daemon, Outlet, Profile, clock, inbox, pump, webhook};
use crate::engine::Output;
use crate::error::{Error, quoted};
use crate::pipeline::{Feed, FeedBuilder, Source};

const KEEP: Duration = Duration::from_secs(30 * 86_400);
/// Bytes of history on disk, and without a folder in memory.
const ON_DISK: u64 = 10_000_000_000;
const IN_MEMORY: u64 = 32_000_000;
const MOST_IN_MEMORY: u64 = 500_000_000;
/// The rows by which an engine knows repeats, where the stored input knows the rest.
const MEMORY: usize = 256;

/// Gathers the settings of a [`Daemon`].
#[must_use]
pub struct DaemonBuilder {
    profiles: Vec<Profile>,
    feed: FeedBuilder,
    folder: Option<PathBuf>,
    keep: Duration,
    max_size: Option<u64>,
    restarts_changed: bool,
    http: Option<SocketAddr>,
    access: Access,
    outlets: Vec<Outlet>,
    webhook: Option<String>,
    on_alarm: Option<Taker>,
    on_outputs: Option<OnOutputs>,
}

impl DaemonBuilder {
    pub(super) fn new(profile: Profile) -> Self {
        Self {
            profiles: vec![profile],
            feed: Feed::without_model(),
            folder: None,
            keep: KEEP,
            max_size: None,
            restarts_changed: false,
            http: None,
            access: Access::Loopback,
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
        Self { access: Access::Token(token.into()), ..self }
    }

    /// Lets anyone who reaches the HTTP address read, send and remove streams.
    pub fn without_token(self) -> Self {
        Self { access: Access::Open, ..self }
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
        mut take: impl FnMut(&Alarm) -> Result<(), Box<dyn std::error::Error>> + Send + 'static,
    ) -> Self {
        Self { on_alarm: Some(Box::new(move |alarm| take(alarm).map_err(|error| error.to_string()))), ..self }
    }

    /// Hands the records, events and notices of each commit to `take`. Estimation waits for it, and its
    /// error ends the daemon.
    pub fn on_outputs(self, take: impl FnMut(&[Output<'_>]) -> Result<(), Error> + Send + 'static) -> Self {
        Self { on_outputs: Some(Box::new(take)), ..self }
    }

    /// Opens the database, restores its streams, and then binds the ports.
    pub async fn start(mut self) -> Result<Daemon, Error> {
        self.http.map_or(Ok(()), |address| self.access.check(address))?;
        let (stopping, location) = (CancellationToken::new(), Location::new(self.folder.clone()));
        let takers = [
            ("webhook", self.webhook.as_deref().map(webhook::taker).transpose()?),
            ("alarm handler", self.on_alarm.take()),
        ];
        let mut worker = self.recover(&location, &stopping).await?;

        let mut outlets = Vec::new();
        for outlet in self.outlets {
            let (listener, address) = bind(&outlet.address).await?;
            outlets.push((outlet, listener, address));
        }
        let http = match self.http {
            Some(address) => Some(bind(&address.to_string()).await?),
            None => None,
        };
        let columns = worker.monitors.columns().clone();
        (self.feed.columns, self.feed.is_endless) = (Some(columns.clone()), true);
        let feed = self.feed.live().await?;
        for (name, taker) in takers.into_iter().filter_map(|(name, taker)| Some((name, taker?))) {
            worker.couriers.push(Courier::start(
                name,
                worker.store.delivered_to(name)?,
                location.clone(),
                taker,
            )?);
        }
        let worker = blocking(move || worker.commit().map(|()| worker)).await?;

        let ((mailbox, inbox), (board, followers)) =
            (inbox::open(), (worker.board.clone(), worker.followers.clone()));
        let (http_address, outlet_addresses) =
            (http.as_ref().map(|http| http.1), outlets.iter().map(|it| it.2).collect());
        let serve = |(outlet, listener, _): (Outlet, _, _)| {
            tokio::spawn(outlet.serve(listener, followers.clone(), stopping.clone()))
        };
        let mut servers = Vec::from_iter(outlets.into_iter().map(serve));
        if let Some((listener, _)) = http {
            let site =
                http::Site::new(self.access, (board, followers.clone()), mailbox.clone(), location, columns);
            servers.push(tokio::spawn(http::serve(listener, site, stopping.clone())));
        }
        let (end, ended) = oneshot::channel();
        let thread = std::thread::Builder::new()
            .name("estimate".into())
            .spawn(move || end.send(worker.run(inbox)).is_ok());
        thread.map_err(|error| Error::io("starting", error))?;
        let sources = feed.local_addresses().to_vec();
        let pump = tokio::spawn(pump(feed, mailbox, stopping.clone()));
        Ok(Daemon {
            sources,
            http: http_address,
            outlets: outlet_addresses,
            stopping,
            pump,
            ended,
            followers,
            servers,
        })
    }

    async fn recover(&mut self, location: &Location, stopping: &CancellationToken) -> Result<Worker, Error> {
        let is_lasting = self.folder.is_some();
        for profile in &mut self.profiles {
            profile.timeout = profile.timeout.or(self.feed.timeout);
            profile.rules.memory = if is_lasting { MEMORY } else { profile.rules.memory };
        }
        let profiles = Profiles::new(std::mem::take(&mut self.profiles))?;
        let named = self.feed.sources.iter().filter_map(|source| source.stream.clone());
        let expected = Vec::from_iter(named.chain(profiles.expected().map(Arc::from)));
        // A receiver that never answers must raise an alarm too.
        let is_unnamed = |source: &Source| source.is_dialled() && source.stream.is_none();
        let awaits_default = self.feed.sources.iter().any(is_unnamed) && profiles.of(DEFAULT).is_ok();
        let bytes = if is_lasting {
            self.max_size.unwrap_or(ON_DISK)
        } else {
            self.max_size.unwrap_or(IN_MEMORY).min(MOST_IN_MEMORY)
        };
        let (location, retention, afresh) =
            (location.clone(), Retention { age: self.keep, bytes }, self.restarts_changed);
        let (on_outputs, stopping) = (self.on_outputs.take(), stopping.clone());
        blocking(move || {
            let store = Store::open(&location, retention)?;
            let mut monitors = Monitors::new(profiles, &store)?;
            recover(&mut monitors, &store, afresh)?;
            for name in expected {
                monitors
                    .open(&name)
                    .map_err(|cause| Error::Model(format!("stream {}: {cause}", quoted(&*name))))?;
            }
            monitors.awaits_default = awaits_default.then(clock::now);
            let (board, followers, couriers) = Default::default();
            Ok(Worker { monitors, store, board, followers, couriers, on_outputs, stopping })
        })
        .await
    }
}

async fn blocking<T: Send + 'static>(
    work: impl FnOnce() -> Result<T, Error> + Send + 'static,
) -> Result<T, Error> {
    spawn_blocking(work).await.map_err(|error| Error::io("starting", error.into()))?
}

async fn bind(address: &str) -> Result<(TcpListener, SocketAddr), Error> {
    let bound = TcpListener::bind(address).await.and_then(|it| it.local_addr().map(|granted| (it, granted)));
    bound.map_err(|error| Error::io(address, error))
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
