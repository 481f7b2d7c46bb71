//! A worker: it keeps its share of the leases, and has a thread for each.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::runtime::Runtime;

use super::Broker;
use super::alarms::{Seat, SharedQueue};
use super::cluster::{Cluster, partition_of, runtime};
use super::health::Health;
use super::leases::{Claimant, Leases};
use super::tenure::Tenure;
use crate::base::error::Error;
use crate::daemon::StreamState;
use crate::daemon::audience::Audience;
use crate::daemon::courier::Courier;
use crate::daemon::inbox::{Inbox, Letter};
use crate::daemon::profile::Profiles;
use crate::daemon::start::Kit;
use crate::daemon::store::Retention;

/// Leases are renewed eight times in their length, within these bounds.
const ROUNDS: [Duration; 2] = [Duration::from_millis(100), Duration::from_secs(1)];
const GLANCE: Duration = Duration::from_millis(50);

#[derive(Debug, Clone, Copy)]
pub(in crate::daemon) struct Terms {
    pub retention: Retention,
    pub silence: Duration,
    pub restarts_changed: bool,
}

/// What a worker's partitions share.
pub(super) struct Common {
    pub cluster: Cluster,
    pub claimant: Claimant,
    pub profiles: Profiles,
    pub audience: Audience,
    pub terms: Terms,
    pub runtime: Arc<Runtime>,
}

pub(in crate::daemon) struct Node {
    broker: Broker,
    kit: Kit,
    terms: Terms,
    health: Health,
}

impl Node {
    pub(in crate::daemon) fn new(broker: Broker, kit: Kit, terms: Terms) -> Result<Self, Error> {
        kit.audience.board.lock().figures.holdings.get_or_insert_default();
        Ok(Self { health: Health::new(&broker, &kit)?, broker, kit, terms })
    }

    pub(in crate::daemon) fn run(self, inbox: Inbox) -> Result<Vec<StreamState>, Error> {
        let Self { broker, kit: Kit { profiles, audience, takers, stopping }, terms, mut health } = self;
        let runtime = Arc::new(runtime()?);
        let Some(cluster) = health.connect(&runtime, &broker, &stopping)? else { return Ok(Vec::new()) };
        let _within = runtime.enter();
        let seat = |taker| Seat { cluster: cluster.clone(), taker, retention: terms.retention };
        let seats = Vec::from_iter(takers.iter().map(|taker| seat(taker.0)));
        // The seats come first, as the queue keeps only alarms that someone waits for.
        let join = async || {
            for seat in &seats {
                seat.take().await?;
            }
            Leases::open(&cluster).await
        };
        let leases = loop {
            match runtime.block_on(join()) {
                Ok(leases) => break leases,
                Err(_) if stopping.is_cancelled() => return Ok(Vec::new()),
                Err(error) => health.set(&cluster, Some(("the cluster cannot be joined", &error))),
            }
            std::thread::sleep(ROUNDS[1]);
        };
        let start = |((name, taker), seat): (_, Seat)| {
            Courier::start(name, 0, SharedQueue::new(seat.clone(), &runtime), taker)
                .map(|courier| (courier, seat))
        };
        let couriers = takers.into_iter().zip(seats).map(start).collect::<Result<_, _>>()?;
        let (claimant, runtime) = (leases.claimant.clone(), runtime.clone());
        let common = Arc::new(Common { cluster, claimant, profiles, audience, terms, runtime });
        Member { common, leases, tenures: BTreeMap::new(), couriers, health, ending: None }.run(inbox)
    }
}

/// A worker that has joined.
struct Member {
    common: Arc<Common>,
    leases: Leases,
    tenures: BTreeMap<u32, Tenure>,
    couriers: Vec<(Courier, Seat)>,
    health: Health,
    /// Once it is stopping, what it will return.
    ending: Option<Result<Vec<StreamState>, Error>>,
}

impl Member {
    fn run(mut self, mut inbox: Inbox) -> Result<Vec<StreamState>, Error> {
        let (runtime, mut next_round, mut failure) = (self.common.runtime.clone(), Instant::now(), None);
        while self.ending.is_none() || !self.tenures.is_empty() {
            if Instant::now() >= next_round {
                next_round = Instant::now() + (self.leases.duration / 8).clamp(ROUNDS[0], ROUNDS[1]);
                failure = runtime.block_on(self.take_round()).err();
            }
            self.show(failure.as_ref());
            for letter in inbox.take(GLANCE) {
                match letter {
                    Letter::Forget(name, reply) => {
                        let tenure =
                            self.tenures.get(&partition_of(Some(&name), self.common.cluster.partitions));
                        match tenure.and_then(|tenure| tenure.orders.as_ref()) {
                            Some(orders) => _ = orders.send((name, reply)),
                            None => _ = reply.send(false),
                        }
                    }
                    Letter::Stop => _ = self.ending.get_or_insert(Ok(Vec::new())),
                    Letter::Inputs(..) => {}
                }
            }
            runtime.block_on(self.release());
            if self.ending.is_some() {
                self.tenures.values_mut().for_each(|tenure| tenure.orders = None);
                // A closed inbox does not wait.
                std::thread::sleep(GLANCE / 5);
            }
        }
        runtime.block_on(self.leases.leave());
        self.ending.unwrap_or(Ok(Vec::new()))
    }

    async fn take_round(&mut self) -> Result<(), Error> {
        let renewed = self.leases.renew().await;
        let lost = self.end(|leases, number| !leases.holds(number));
        lost.inspect(|lost| tracing::warn!("the leases of partitions {lost} have run out"));
        if renewed.is_err() || self.ending.is_some() {
            return renewed;
        }
        let survey = self.leases.survey().await?;
        let kept = Vec::from_iter(self.tenures.iter().filter(|it| it.1.orders.is_some()).map(|it| *it.0));
        let surplus = self.end(|_, number| kept.iter().skip(survey.share).any(|&other| other == number));
        surplus.inspect(|surplus| tracing::info!("handing partitions {surplus} over"));

        let mut wanted = survey.free;
        wanted.retain(|number| !self.tenures.contains_key(number));
        wanted.truncate(survey.share.saturating_sub(kept.len()));
        let taken = self.leases.take(&wanted).await;
        wanted.retain(|&number| self.leases.holds(number));
        for &number in &wanted {
            match Tenure::begin(&self.common, number) {
                Ok(tenure) => _ = self.tenures.insert(number, tenure),
                Err(error) => self.ending = Some(Err(error)),
            }
        }
        in_words(&wanted).inspect(|taken| tracing::info!("taking partitions {taken} over"));

        let mut couriers = Vec::new();
        for (courier, seat) in &self.couriers {
            courier.wake();
            couriers.push((courier.name, seat.waiting().await.unwrap_or(0), courier.failures()));
        }
        self.common.audience.board.lock().figures.couriers = couriers;
        taken
    }

    /// Tells some tenures to end, and returns which.
    fn end(&mut self, is_meant: impl Fn(&Leases, u32) -> bool) -> Option<String> {
        let meant = self.tenures.iter_mut().filter(|it| is_meant(&self.leases, *it.0));
        in_words(&Vec::from_iter(meant.filter_map(|(&number, tenure)| tenure.orders.take().map(|_| number))))
    }

    /// Gives up the leases of the tenures that are over.
    async fn release(&mut self) {
        for number in Vec::from_iter(self.tenures.iter().filter(|it| it.1.is_over()).map(|it| *it.0)) {
            match (self.tenures.remove(&number).map(Tenure::outcome), &mut self.ending) {
                (Some(Ok(own)), Some(Ok(all))) => all.extend(own),
                (Some(Err(error)), None | Some(Ok(_))) => self.ending = Some(Err(error)),
                _ => {}
            }
            self.leases.release(number).await;
        }
    }

    fn show(&mut self, failure: Option<&Error>) {
        let standings =
            Vec::from_iter(self.tenures.iter().map(|(&number, tenure)| (number, tenure.standing())));
        let trouble =
            standings.iter().filter(|it| self.leases.holds(it.0)).find_map(|it| it.1.trouble.as_ref());
        let trouble = trouble.map(|error| ("a partition cannot be worked on", error));
        self.health.set(
            &self.common.cluster,
            failure.map(|error| ("the leases cannot be renewed", error)).or(trouble),
        );
        let loads = || standings.iter().filter_map(|(number, standing)| Some((*number, standing.load?)));
        let figures = &mut self.common.audience.board.lock().figures;
        figures.stored_bytes = loads().map(|(_, (_, bytes))| bytes).sum();
        figures.holdings.get_or_insert_default().waiting =
            loads().map(|(number, load)| (number, load.0)).collect();
    }
}

fn in_words(numbers: &[u32]) -> Option<String> {
    (!numbers.is_empty()).then(|| Vec::from_iter(numbers.iter().map(u32::to_string)).join(" "))
}
