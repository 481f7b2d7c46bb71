//! Gateways and workers as processes, on a real broker: `cargo test --features nats --test nats -- --ignored`.
#![cfg(unix)]

#[path = "nats/access.rs"]
mod access;
#[path = "nats/broker.rs"]
#[allow(dead_code, reason = "a benchmark uses the rest")]
mod broker;
#[path = "nats/commits.rs"]
mod commits;
#[path = "nats/senders.rs"]
mod senders;
#[path = "program/server.rs"]
#[allow(dead_code, reason = "the program's tests use the rest")]
mod server;
#[path = "nats/service.rs"]
mod service;
#[path = "nats/site.rs"]
mod site;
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

use server::eventually;
use site::{Process, Site, assert_same, by_stream};
use support::json_lines;

const STREAMS: usize = 100;
const PARTITIONS: usize = 16;

/// Publishes an epoch of every stream each 100 ms, until it is stopped or dropped.
struct Feed {
    epochs: Arc<AtomicUsize>,
    is_on: Arc<AtomicBool>,
    thread: Option<JoinHandle<String>>,
}

/// A car on a straight road, with blunders, a jump now and then, and some lines that cannot be read.
fn fix(stream: usize, epoch: usize, random: &mut Xoshiro256PlusPlus) -> String {
    let [north, east, up] = [(); 3].map(|()| random.sample::<f64, _>(StandardNormal));
    let fault = f64::from(random.random_ratio(1, 200)) * 40.0 + ((epoch + 7 * stream) / 300) as f64 * 60.0;
    let height = if random.random_ratio(1, 2000) { "x".into() } else { format!("{:.3}", 40.0 + 2.0 * up) };
    let (lat, lon) = (52.0 + 1e-4 * epoch as f64 + (north + fault) / 111_267.0, 4.0 + east / 68_678.0);
    format!("car {stream}.a,{epoch},{lat:.9},{lon:.9},{height},1,1,2\n")
}

impl Feed {
    fn start(url: String) -> Self {
        let (epochs, is_on) = (Arc::new(AtomicUsize::new(0)), Arc::new(AtomicBool::new(true)));
        let (sent, goes_on) = (epochs.clone(), is_on.clone());
        let publish = async move {
            let mut publisher = Broker::new(&url).unwrap().publisher().await.unwrap();
            let mut decoder = Decoder::new("log.csv", &Setup::preset("vehicle").unwrap());
            let (mut random, mut inputs) = (Xoshiro256PlusPlus::seed_from_u64(8), Vec::new());
            let (mut log, mut read) = ("stream,time,lat,lon,height,sd_north,sd_east,sd_up\n".to_owned(), 0);
            while goes_on.load(Relaxed) {
                log.extend((0..STREAMS).map(|stream| fix(stream, sent.load(Relaxed), &mut random)));
                decoder
                    .push(&log.as_bytes()[std::mem::replace(&mut read, log.len())..], &mut inputs)
                    .unwrap();
                publisher.publish(inputs.drain(..)).await.unwrap();
                sent.fetch_add(1, Relaxed);
                tokio::time::sleep(Duration::from_millis(100)).await;
            }
            log
        };
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
        Self { epochs, is_on, thread: Some(std::thread::spawn(move || runtime.block_on(publish))) }
    }

    /// Waits until these workers share all partitions evenly, and have estimated what is sent from now on.
    #[track_caller]
    fn await_served_by(&self, workers: &[&Process]) -> Duration {
        let (began, now) = (Instant::now(), self.epochs.load(Relaxed) as u64);
        eventually(|| {
            sleep(Duration::from_millis(100));
            let shares = Vec::from_iter(workers.iter().map(|worker| worker.partitions()));
            let streams = workers.iter().flat_map(|worker| worker.streams());
            let current = streams.filter(|stream| stream["time"].as_u64() > Some(now)).count();
            let is_even = shares.iter().all(|&share| share >= PARTITIONS / workers.len());
            (is_even && shares.iter().sum::<usize>() == PARTITIONS && current == STREAMS)
                .then(|| began.elapsed())
        })
    }

    /// The log of all that it has published.
    fn stop(mut self) -> String {
        self.is_on.store(false, Relaxed);
        self.thread.take().unwrap().join().unwrap()
    }
}

impl Drop for Feed {
    fn drop(&mut self) {
        self.is_on.store(false, Relaxed);
    }
}

#[test]
#[ignore = "needs nats-server"]
fn a_hundred_streams_keep_their_bits_through_a_kill_a_freeze_a_third_worker_and_a_restart_of_the_broker() {
    let mut site = Site::new("");
    let (feed, first, second) = (Feed::start(site.broker.url()), site.start("worker"), site.start("worker"));
    feed.await_served_by(&[&first, &second]);

    drop(first);
    let after_the_kill = feed.await_served_by(&[&second]);
    let first = site.start("worker");
    feed.await_served_by(&[&first, &second]);

    second.server.signal("STOP");
    let after_the_freeze = feed.await_served_by(&[&first]);
    second.server.signal("CONT");
    second.server.await_log("have run out");
    feed.await_served_by(&[&first, &second]);

    let third = site.start("worker");
    let all = [&first, &second, &third];
    feed.await_served_by(&all);

    site.broker.kill();
    all.iter().for_each(|worker| worker.await_health(503, "the broker is away"));
    site.broker.restart();
    let after_the_restart = feed.await_served_by(&all);
    all.iter().for_each(|worker| worker.await_health(200, "ok"));

    third.stop();
    let after_the_stop = feed.await_served_by(&[&first, &second]);

    site.folder.write("log.csv", &feed.stop());
    site.assert_replayed("log.csv --events events.jsonl");
    let events = site.folder.read("events.jsonl");
    assert_same(&site.results("events", PARTITIONS as u32), &events);
    assert!(["outlier", "slip", "bad-input"].iter().all(|kind| events.contains(&format!("\"{kind}\""))));

    let alarms = site.results("alarms", PARTITIONS as u32);
    let ids = std::collections::HashSet::<_>::from_iter(
        json_lines(&alarms).iter().map(|alarm| alarm["id"].as_u64()),
    );
    assert!(ids.len() == alarms.lines().count() && by_stream(&alarms).len() > 10, "{alarms}");
    eventually(|| (0..PARTITIONS).all(|k| site.state(&format!("seqadj_in_{k}")).messages == 0).then_some(()));

    println!(
        "every stream was current {after_the_kill:.1?} after the kill, {after_the_freeze:.1?} after the freeze,"
    );
    println!("{after_the_restart:.1?} after the broker's restart, and {after_the_stop:.1?} after a stop");
    assert!(after_the_kill.max(after_the_freeze) < Duration::from_secs(15));
}
