//! From a daemon's settings to its ports, its tasks and its own thread.

use std::net::SocketAddr;
use std::sync::Arc;

use tokio::net::TcpListener;
use tokio::sync::oneshot;
use tokio::task::spawn_blocking;
use tokio_util::sync::CancellationToken;

use super::audience::Audience;
use super::builder::Role;
use super::courier::{Courier, Taker};
use super::inbox::{self, Inbox};
use super::monitors::Monitors;
#[cfg(feature = "nats")]
use super::nats;
use super::profile::{DEFAULT, Profiles};
use super::recovery::recover;
use super::store::{Location, Retention, Store};
use super::worker::Worker;
use super::{Daemon, DaemonBuilder, Outlet, StreamState, clock, http, pump, webhook};
use crate::base::error::Error;
use crate::pipeline::Source;

/// Bytes of history on disk, and without a folder in memory.
const ON_DISK: u64 = 10_000_000_000;
const IN_MEMORY: u64 = 32_000_000;
const MAX_IN_MEMORY: u64 = 500_000_000;
/// The rows by which an engine knows repeats, where the stored input knows the rest.
const MEMORY: usize = 256;

/// What the daemon's own thread does.
type Job = Box<dyn FnOnce(Inbox) -> Result<Vec<StreamState>, Error> + Send>;
/// What is left to do, and may fail, once the ports are bound.
type Launch = Box<dyn FnOnce() -> Result<Job, Error> + Send>;

/// What every role works with.
pub(super) struct Kit {
    pub profiles: Profiles,
    pub audience: Audience,
    pub takers: Vec<(&'static str, Taker)>,
    pub stopping: CancellationToken,
}

impl DaemonBuilder {
    /// Opens the database, restores its streams, and then binds the ports. A gateway or a worker does not
    /// wait for its broker: it is unhealthy until that answers, and [`run`](Daemon::run) fails if it refuses.
    pub async fn start(mut self) -> Result<Daemon, Error> {
        self.http.map_or(Ok(()), |address| self.access.check(address))?;
        let kit = self.kit()?;
        let (audience, stopping, reading) =
            (kit.audience.clone(), kit.stopping.clone(), kit.profiles.reading.clone());
        let (launch, location, takes_rows) = self.prepare(kit).await?;

        let mut outlets = Vec::new();
        for outlet in self.outlets {
            let (listener, address) = bind(&outlet.address).await?;
            outlets.push((outlet, listener, address));
        }
        let http = match self.http {
            Some(address) => Some(bind(&address.to_string()).await?),
            None => None,
        };
        (self.feed.columns, self.feed.is_endless) = (Some(reading.columns.clone()), true);
        self.feed
            .sources
            .iter_mut()
            .for_each(|source| _ = source.dialect.get_or_insert_with(|| reading.dialect.clone()));
        let feed = self.feed.live().await?;
        let job = blocking(launch).await?;

        let ((mailbox, inbox), followers) = (inbox::open(), audience.followers.clone());
        let (http_address, outlet_addresses) =
            (http.as_ref().map(|http| http.1), outlets.iter().map(|it| it.2).collect());
        let serve = |(outlet, listener, _): (Outlet, _, _)| {
            tokio::spawn(outlet.serve(listener, followers.clone(), stopping.clone()))
        };
        let mut servers = Vec::from_iter(outlets.into_iter().map(serve));
        if let Some((listener, _)) = http {
            let site = http::Site::new(
                self.access,
                audience,
                mailbox.clone(),
                location,
                takes_rows.then_some(reading),
            );
            servers.push(tokio::spawn(http::serve(listener, site, stopping.clone())));
        }
        let (end, ended) = oneshot::channel();
        let thread =
            std::thread::Builder::new().name("estimate".into()).spawn(move || end.send(job(inbox)).is_ok());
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

    fn kit(&mut self) -> Result<Kit, Error> {
        let memory = match self.role {
            Role::Alone => self.folder.as_ref().map(|_| MEMORY),
            #[cfg(feature = "nats")]
            Role::Gateway(_) | Role::Worker(_) => Some(nats::MAX_INPUTS),
        };
        for profile in &mut self.profiles {
            profile.timeout = profile.timeout.or(self.feed.timeout);
            profile.rules.memory = memory.unwrap_or(profile.rules.memory);
        }
        let takers = [
            ("webhook", self.webhook.as_deref().map(webhook::taker).transpose()?),
            ("alarm handler", self.on_alarm.take()),
        ];
        Ok(Kit {
            profiles: Profiles::new(std::mem::take(&mut self.profiles), self.dialect.clone())?,
            audience: Audience::new(self.on_outputs.take()),
            takers: takers.into_iter().filter_map(|(name, taker)| Some((name, taker?))).collect(),
            stopping: CancellationToken::new(),
        })
    }

    /// Also returns where HTTP finds the past, and whether it takes rows.
    async fn prepare(&mut self, kit: Kit) -> Result<(Launch, Option<Location>, bool), Error> {
        match std::mem::replace(&mut self.role, Role::Alone) {
            Role::Alone => {
                let location = Location::new(self.folder.clone());
                Ok((self.recover(kit, location.clone()).await?, Some(location), true))
            }
            #[cfg(feature = "nats")]
            Role::Gateway(_)
                if self.folder.is_some() || !self.outlets.is_empty() || !kit.takers.is_empty() =>
            {
                Err(Error::input("a gateway has no data folder, outlets or takers of alarms".into()))
            }
            #[cfg(feature = "nats")]
            Role::Worker(_) if self.folder.is_some() || !self.feed.sources.is_empty() => {
                Err(Error::input("a worker has no data folder and no sources".into()))
            }
            #[cfg(feature = "nats")]
            Role::Gateway(broker) => {
                let gateway = nats::Gateway::new(broker, kit)?;
                Ok((Box::new(|| Ok(Box::new(|inbox| gateway.run(inbox)))), None, true))
            }
            #[cfg(feature = "nats")]
            Role::Worker(broker) => {
                let retention = Retention { age: self.keep, bytes: self.max_size.unwrap_or(ON_DISK) };
                let terms = nats::Terms {
                    retention,
                    silence: self.feed.silence,
                    restarts_changed: self.restarts_changed,
                };
                let node = nats::Node::new(broker, kit, terms)?;
                Ok((Box::new(|| Ok(Box::new(|inbox| node.run(inbox)))), None, false))
            }
        }
    }

    async fn recover(&self, kit: Kit, location: Location) -> Result<Launch, Error> {
        let Kit { profiles, audience, takers, stopping } = kit;
        let named = self.feed.sources.iter().filter_map(|source| source.stream.clone());
        let expected = Vec::from_iter(named.chain(profiles.expected().map(Arc::from)));
        // A receiver that never answers must raise an alarm too.
        let is_unnamed = |source: &Source| source.is_dialled() && source.stream.is_none();
        let awaits_default = self.feed.sources.iter().any(is_unnamed) && profiles.of(DEFAULT).is_ok();
        let bytes = match self.folder {
            Some(_) => self.max_size.unwrap_or(ON_DISK),
            None => self.max_size.unwrap_or(IN_MEMORY).min(MAX_IN_MEMORY),
        };
        let (retention, afresh) = (Retention { age: self.keep, bytes }, self.restarts_changed);
        blocking(move || -> Result<Launch, Error> {
            let store = Store::open(&location, retention)?;
            let mut monitors =
                Monitors::new(profiles, store.counters(), |it, batch| store.model_id(it, batch))?;
            recover(&mut monitors, &*store, afresh)?;
            expected.iter().try_for_each(|name| monitors.expect(name))?;
            monitors.awaits_default = awaits_default.then(clock::now);
            Ok(Box::new(move || {
                let start =
                    |(name, taker)| Courier::start(name, store.delivered_to(name)?, location.clone(), taker);
                let couriers = takers.into_iter().map(start).collect::<Result<_, _>>()?;
                let mut worker = Worker { monitors, store, audience, couriers, stopping };
                worker.commit()?;
                Ok(Box::new(|inbox| worker.run(inbox)))
            }))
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
