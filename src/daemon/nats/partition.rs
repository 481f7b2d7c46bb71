//! The work on one partition. In each turn it estimates what waits, commits that to the journal, publishes
//! the results, and only then acknowledges. After any failure it is dropped, and read from the journal anew.

use std::time::{Duration, Instant};

use tokio_stream::StreamExt;

use super::cluster::partition_of;
use super::commit::{self, Layouts, Position};
use super::intake::Intake;
use super::journal::Journal;
use super::node::Common;
use super::replica::Replica;
use super::results::{Outbox, Results};
use super::streams;
use crate::base::error::Error;
use crate::daemon::clock;
use crate::daemon::inbox::SHORTEST_TURN;
use crate::daemon::monitors::Monitors;
use crate::daemon::recovery::recover;
use crate::daemon::store::past::layout;
use crate::daemon::store::{Counters, Past};
use crate::daemon::turn::Fate;
use crate::engine::Engine;
use crate::persist::codec::{Digest, sealed};

/// Each partition counts its alarms from its own multiple of this, which JSON's numbers can still hold.
const ALARM_IDS: u64 = 1_000_000_000_000;
/// The bounds of one wait for input.
const WAITS: [Duration; 2] = [Duration::from_millis(10), Duration::from_millis(250)];

pub(super) struct Partition<'a> {
    common: &'a Common,
    /// Bytes.
    room: usize,
    pub monitors: Monitors,
    layouts: Layouts,
    pub journal: Journal,
    pub intake: Intake,
    results: Results,
    /// That of the last commit.
    covers: Position,
    ticked: Instant,
}

impl<'a> Partition<'a> {
    /// `None` if the lease is another worker's.
    pub(super) fn take_over(common: &'a Common, number: u32) -> Result<Option<Self>, Error> {
        let Common { runtime, claimant, profiles, terms, .. } = common;
        // What breaks this connection, or fills it, leaves the other partitions and the leases alone.
        let cluster = &runtime.block_on(common.cluster.again())?;
        // These are read before the lease is checked. So if a successor has begun, the fence fails, and no consumer is removed.
        let mut journal = runtime.block_on(Journal::open(cluster, number))?;
        let input = runtime.block_on(cluster.stream(streams::input(cluster, number)))?;
        let readers: Result<Vec<_>, _> = runtime.block_on(input.consumer_names().collect());
        let readers = readers.map_err(cluster.failed("listing consumers"))?;
        if runtime.block_on(claimant.revision(number))?.is_none() {
            return Ok(None);
        }
        let replica = runtime.block_on(journal.read())?;
        let (monitors, layouts) = restore(common, number, &replica)?;
        let outbox =
            replica.counters.map(|_| replica.unseal("the last results", &replica.outbox)).transpose()?;
        runtime.block_on(async {
            cluster.bounded_stream(streams::aside(cluster, terms.retention)).await?;
            cluster.bounded_stream(streams::alarms(cluster, terms.retention)).await?;
            let mut results = Results::open(cluster, number, terms.retention).await?;
            journal.fence().await?;
            match &outbox {
                Some(outbox) => results.finish(outbox).await?,
                None if results.last > 0 => tracing::error!(
                    "{replica}: it is new although there are results, so its streams begin anew"
                ),
                None => {}
            }
            for reader in readers {
                input.delete_consumer(&reader).await.map_err(cluster.failed("removing a consumer"))?;
            }
            let (name, covers) = (format!("worker-{}-{}", claimant.id, journal.last), replica.covers);
            let intake =
                Intake::open(cluster, (number, &input), name, profiles.reading.clone(), covers.clone())
                    .await?;
            Ok(Some(Self {
                common,
                room: cluster.room(),
                monitors,
                layouts,
                journal,
                intake,
                results,
                covers,
                ticked: Instant::now(),
            }))
        })
    }

    pub(super) fn take_turn(&mut self) -> Result<(), Error> {
        let Common { runtime, audience, terms, .. } = self.common;
        let tick = terms.silence / Engine::SILENT_TICKS;
        runtime.block_on(self.intake.pull(tick.clamp(WAITS[0], WAITS[1])))?;
        let (began, mut haul, mut fates) = (Instant::now(), self.intake.take(), Vec::new());
        let count = haul.tasks.len();
        self.monitors.batch.now = clock::now();
        haul.tasks.drain(..).for_each(|task| self.monitors.route(task));
        // A commit covers the input as far as one position, so no stream may be left behind.
        while fates.len() < count {
            fates.append(&mut self.monitors.estimate(None)?);
        }
        // Only the broker can say that nothing has come. A backlog is no silence, and neither is its absence.
        let is_caught_up = self.intake.waiting() == 0;
        if is_caught_up && !self.intake.is_held() && began - self.ticked >= tick {
            self.ticked = began;
            self.monitors.tick();
        }
        if is_caught_up {
            // This worker may have stalled since the broker said so.
            let now = std::mem::replace(&mut self.monitors.batch.now, self.intake.asked);
            self.monitors.check_silences();
            self.monitors.batch.now = now;
        }
        let set_aside = runtime.block_on(self.intake.set_aside(&haul, &fates))?;
        self.commit()?;
        runtime.block_on(self.intake.acknowledge(haul))?;
        {
            let figures = &mut audience.board.lock().figures;
            let rows = fates.iter().filter(|fate| matches!(fate.1, Fate::Stored | Fate::Repeated)).count();
            figures.add_rows(rows as u64, began.elapsed().as_secs_f64());
            figures.holdings.get_or_insert_default().set_aside += set_aside;
        }
        runtime.block_on(self.journal.shorten())?;
        if is_caught_up && count > 0 {
            std::thread::sleep(SHORTEST_TURN.saturating_sub(began.elapsed()));
        }
        Ok(())
    }

    pub(super) fn commit(&mut self) -> Result<(), Error> {
        let Common { runtime, audience, .. } = self.common;
        let old = self.journal.holding_back();
        self.monitors
            .all
            .values_mut()
            .filter(|it| old.contains(&it.tally.id))
            .for_each(|it| it.is_unsaved = true);
        self.monitors.gather(true);
        let (batch, covers) = (&self.monitors.batch, &self.intake.position);
        let outbox = Outbox::new(self.results.last, &batch.news, self.room);
        let forgotten = Vec::from_iter(batch.forgotten.iter().map(|tally| tally.id));
        let has_streams = !(batch.entries.is_empty() && batch.checkpoints.is_empty() && forgotten.is_empty());
        if has_streams || !outbox.is_empty() || *covers != self.covers {
            let commit = commit::write(&self.monitors, covers, &self.layouts, &sealed(&outbox));
            runtime.block_on(self.journal.write(commit, &batch.checkpoints, &forgotten))?;
            runtime.block_on(self.results.publish(&outbox))?;
            self.covers.clone_from(covers);
        }
        audience.show(&mut self.monitors)
    }

    /// Leaves checkpoints, so that a successor need not redo anything. Open epochs stay open, as more of their rows may wait.
    pub(super) fn hand_over(&mut self) -> Result<(), Error> {
        self.monitors.all.values_mut().for_each(|it| it.is_unsaved |= !it.segment.entries.is_empty());
        self.commit()
    }
}

fn restore(common: &Common, number: u32, replica: &Replica) -> Result<(Monitors, Layouts), Error> {
    let Common { cluster, profiles, terms, .. } = common;
    let (first, mut layouts) =
        (Counters { alarm: u64::from(number) * ALARM_IDS, ..Counters::default() }, Vec::new());
    let mut monitors = Monitors::new(profiles.clone(), replica.counters.unwrap_or(first), |profile, _| {
        let layout = layout(profile);
        let id = Digest::NEW.bytes(&layout).0;
        layouts.push((id, layout));
        Ok(id)
    })?;
    recover(&mut monitors, replica, terms.restarts_changed)?;
    let is_own = |name: &&str| partition_of(Some(name), cluster.partitions) == number;
    profiles.expected().filter(is_own).try_for_each(|name| monitors.expect(name))?;
    Ok((monitors, layouts))
}

impl Drop for Partition<'_> {
    fn drop(&mut self) {
        let shown = &mut self.common.audience.board.lock().streams;
        self.monitors.all.keys().for_each(|name| _ = shown.remove(name));
    }
}
