//! A daemon that passes its inputs on to the broker. A POST is answered when they are stored there.

use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::runtime::Runtime;

use super::cluster::runtime;
use super::health::Health;
use super::publisher::TRY_AGAIN;
use super::{Broker, Publisher};
use crate::base::error::Error;
use crate::daemon::StreamState;
use crate::daemon::inbox::{Inbox, Letter};
use crate::daemon::news::{Item, News};
use crate::daemon::parcels::Parcels;
use crate::daemon::profile::DEFAULT;
use crate::daemon::start::Kit;
use crate::daemon::turn::{Fate, refusal};
use crate::record::EventKind;
use crate::record::Input;

/// A full partition holds the senders up. It is ill health only if that lasts.
const HELD_UP: Duration = Duration::from_secs(2);

pub(in crate::daemon) struct Gateway {
    broker: Broker,
    kit: Kit,
    health: Health,
}

impl Gateway {
    pub(in crate::daemon) fn new(broker: Broker, kit: Kit) -> Result<Self, Error> {
        Ok(Self { health: Health::new(&broker, &kit)?, broker, kit })
    }

    pub(in crate::daemon) fn run(mut self, mut inbox: Inbox) -> Result<Vec<StreamState>, Error> {
        let runtime = runtime()?;
        let mut publisher =
            self.health.connect(&runtime, &self.broker, &self.kit.stopping)?.map(Publisher::new);
        let (mut parcels, mut is_stopped) = (Parcels::default(), false);
        while !is_stopped {
            let (mut inputs, mut fates, mut news) = (Vec::new(), Vec::new(), Vec::new());
            for letter in inbox.take(TRY_AGAIN) {
                match letter {
                    Letter::Inputs(own, parcel) => {
                        for (number, input) in parcels.add(own, parcel) {
                            let input = self.admit(input);
                            fates.push((number, fate_of(&input, &mut news)));
                            inputs.push(input);
                        }
                    }
                    Letter::Forget(_, reply) => _ = reply.send(false),
                    Letter::Stop => is_stopped = true,
                }
            }
            let has_rows = inputs.iter().any(|input| matches!(input, Input::Row(_)));
            let published = match &mut publisher {
                Some(publisher) => self.publish(&runtime, publisher, inputs),
                None => Err(Error::storage(format!("{}: the broker was never reached", self.broker))),
            };
            match published {
                Err(error) if has_rows => {
                    return Err(Error::storage(format!("{error}; the rows that were waiting are lost")));
                }
                _ => self.kit.audience.announce(&news)?,
            }
            let figures = &mut self.kit.audience.board.lock().figures;
            figures.bad_rows +=
                fates.iter().filter(|fate| matches!(fate.1, Fate::Refused(..))).count() as u64;
            parcels.settle(fates, figures);
        }
        Ok(Vec::new())
    }

    fn admit(&self, input: Input) -> Input {
        let Input::Row(row) = &input else { return input };
        match self.kit.profiles.of(row.stream().unwrap_or(DEFAULT)) {
            Ok(_) => input,
            Err(cause) => refusal(row, cause.into()),
        }
    }

    /// It gives up only at a stop.
    fn publish(
        &mut self,
        runtime: &Runtime,
        publisher: &mut Publisher,
        inputs: Vec<Input>,
    ) -> Result<(), Error> {
        publisher.add(inputs);
        let began = Instant::now();
        while let Err(error) = runtime.block_on(publisher.flush()) {
            if began.elapsed() > HELD_UP && self.kit.stopping.is_cancelled() {
                return Err(error);
            } else if began.elapsed() > HELD_UP || publisher.cluster.check().is_err() {
                self.health.set(&publisher.cluster, Some(("the broker takes no rows", &error)));
            }
            std::thread::sleep(TRY_AGAIN);
        }
        self.health.set(&publisher.cluster, None);
        Ok(())
    }
}

/// Once it is published.
fn fate_of(input: &Input, news: &mut Vec<Arc<News>>) -> Fate {
    match input {
        Input::Row(_) => return Fate::Stored,
        Input::Event(event) => news.push(News::new(event.stream.clone(), Item::Event((**event).clone()))),
        Input::Notice(notice) => news.push(News::new(None, Item::Notice(notice.clone()))),
        Input::Tick => {}
    }
    match input {
        Input::Event(event) if event.kind == EventKind::BadInput => Fate::Refused(event.clone(), true),
        _ => Fate::Passed,
    }
}
