//! Tests of gateways and workers as real processes, on a real NATS broker.
//!
//! Run them with `cargo test --features nats --test nats -- --ignored`. This file holds the end-to-end test
//! of failover, and `nats/cluster.rs` the shared helpers.
#![cfg(unix)]

#[path = "nats/access.rs"]
mod access;
#[path = "nats/broker.rs"]
#[allow(dead_code, reason = "a benchmark uses the rest")]
mod broker;
#[path = "nats/cluster.rs"]
mod cluster;
#[path = "nats/commits.rs"]
mod commits;
#[path = "nats/senders.rs"]
mod senders;
#[path = "program/server.rs"]
#[allow(dead_code, reason = "the program's tests use the rest")]
mod server;
#[path = "nats/service.rs"]
mod service;
#[path = "program/support.rs"]
#[allow(dead_code, reason = "the program's tests use the rest")]
mod support;
#[path = "program/web.rs"]
mod web;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::thread::{JoinHandle, sleep};
use std::time::{Duration, Instant};

use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};
use rand_distr::StandardNormal;
use seqadj::{Broker, Decoder, Setup};

use cluster::{ClusterNode, TestCluster, assert_same_records, by_stream};
use server::eventually;
use support::json_lines;

const STREAMS: usize = 100;
const PARTITIONS: usize = 16;

/// A thread that publishes one epoch of every stream each 100 ms, until it is stopped or dropped.
struct FleetPublisher {
    /// The number of epochs published so far.
    epochs: Arc<AtomicUsize>,
    is_running: Arc<AtomicBool>,
    /// The publishing thread, which returns the log of all that it has sent.
    thread: Option<JoinHandle<String>>,
}

/// Generates one CSV row of a car on a straight road. One row in 200 has a blunder, one in 2000 cannot be
/// parsed, and the position jumps every 300 epochs.
fn fix_row(stream: usize, epoch: usize, random: &mut Xoshiro256PlusPlus) -> String {
    let [north, east, up] = [(); 3].map(|()| random.sample::<f64, _>(StandardNormal));
    let blunder = if random.random_ratio(1, 200) { 40.0 } else { 0.0 };
    let fault = blunder + ((epoch + 7 * stream) / 300) as f64 * 60.0;
    let height = if random.random_ratio(1, 2000) { "x".into() } else { format!("{:.3}", 40.0 + 2.0 * up) };
    let (lat, lon) = (52.0 + 1e-4 * epoch as f64 + (north + fault) / 111_267.0, 4.0 + east / 68_678.0);
    format!("car {stream}.a,{epoch},{lat:.9},{lon:.9},{height},1,1,2\n")
}

impl FleetPublisher {
    fn start(url: String) -> Self {
        let (epochs, is_running) = (Arc::new(AtomicUsize::new(0)), Arc::new(AtomicBool::new(true)));
        let (sent, keeps_running) = (epochs.clone(), is_running.clone());
        let publish = async move {
            let mut publisher = Broker::new(&url).unwrap().publisher().await.unwrap();
            let mut decoder = Decoder::new("log.csv", &Setup::preset("vehicle").unwrap());
            let (mut random, mut inputs) = (Xoshiro256PlusPlus::seed_from_u64(8), Vec::new());
            let (mut log, mut decoded_bytes) =
                ("stream,time,lat,lon,height,sd_north,sd_east,sd_up\n".to_owned(), 0);
            while keeps_running.load(Relaxed) {
                log.extend((0..STREAMS).map(|stream| fix_row(stream, sent.load(Relaxed), &mut random)));
                decoder.push(&log.as_bytes()[decoded_bytes..], &mut inputs).unwrap();
                decoded_bytes = log.len();
                publisher.publish(inputs.drain(..)).await.unwrap();
                sent.fetch_add(1, Relaxed);
                tokio::time::sleep(Duration::from_millis(100)).await;
            }
            log
        };
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
        Self { epochs, is_running, thread: Some(std::thread::spawn(move || runtime.block_on(publish))) }
    }

    /// Waits until these workers share all partitions evenly, and every stream has a record newer than the
    /// epoch that is being published at the call. Returns how long that took.
    #[track_caller]
    fn await_served_by(&self, workers: &[&ClusterNode]) -> Duration {
        let (started, now) = (Instant::now(), self.epochs.load(Relaxed) as u64);
        eventually(|| {
            sleep(Duration::from_millis(100));
            let shares = Vec::from_iter(workers.iter().map(|worker| worker.partitions()));
            let streams = workers.iter().flat_map(|worker| worker.streams());
            let current = streams.filter(|stream| stream["time"].as_u64() > Some(now)).count();
            let is_even = shares.iter().all(|&share| share >= PARTITIONS / workers.len());
            (is_even && shares.iter().sum::<usize>() == PARTITIONS && current == STREAMS)
                .then(|| started.elapsed())
        })
    }

    /// Stops publishing, and returns the log of all that was published.
    fn stop(mut self) -> String {
        self.is_running.store(false, Relaxed);
        self.thread.take().unwrap().join().unwrap()
    }
}

impl Drop for FleetPublisher {
    fn drop(&mut self) {
        self.is_running.store(false, Relaxed);
    }
}

#[test]
#[ignore = "needs nats-server"]
fn results_equal_a_replay_despite_worker_and_broker_failures() {
    let mut cluster = TestCluster::new("");
    let (feed, first, second) =
        (FleetPublisher::start(cluster.broker.url()), cluster.start("worker"), cluster.start("worker"));
    feed.await_served_by(&[&first, &second]);

    drop(first);
    let after_the_kill = feed.await_served_by(&[&second]);
    let first = cluster.start("worker");
    feed.await_served_by(&[&first, &second]);

    second.server.signal("STOP");
    let after_the_freeze = feed.await_served_by(&[&first]);
    second.server.signal("CONT");
    second.server.await_log("have run out");
    feed.await_served_by(&[&first, &second]);

    let third = cluster.start("worker");
    let all = [&first, &second, &third];
    feed.await_served_by(&all);

    cluster.broker.kill();
    all.iter().for_each(|worker| worker.await_health(503, "the broker is away"));
    cluster.broker.restart();
    let after_the_restart = feed.await_served_by(&all);
    all.iter().for_each(|worker| worker.await_health(200, "ok"));

    third.stop();
    let after_the_stop = feed.await_served_by(&[&first, &second]);

    cluster.folder.write("log.csv", &feed.stop());
    cluster.assert_matches_replay("log.csv --events events.jsonl");
    let events = cluster.folder.read("events.jsonl");
    assert_same_records(&cluster.results("events", PARTITIONS as u32), &events);
    assert!(["outlier", "slip", "bad-input"].iter().all(|kind| events.contains(&format!("\"{kind}\""))));

    let alarms = cluster.results("alarms", PARTITIONS as u32);
    let ids = std::collections::HashSet::<_>::from_iter(
        json_lines(&alarms).iter().map(|alarm| alarm["id"].as_u64()),
    );
    assert_eq!(ids.len(), alarms.lines().count(), "{alarms}");
    assert!(by_stream(&alarms).len() > 10, "{alarms}");
    eventually(|| {
        (0..PARTITIONS).all(|k| cluster.stream_state(&format!("seqadj_in_{k}")).messages == 0).then_some(())
    });

    println!(
        "every stream was current {after_the_kill:.1?} after the kill, {after_the_freeze:.1?} after the freeze,"
    );
    println!("{after_the_restart:.1?} after the broker's restart, and {after_the_stop:.1?} after a stop");
    assert!(after_the_kill.max(after_the_freeze) < Duration::from_secs(15));
}
