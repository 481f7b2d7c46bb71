//! Each step of a commit is made to fail, by a limit that is put on one of the broker's streams.

use std::time::Duration;

use async_nats::jetstream::message::PublishMessage;
use async_nats::jetstream::stream::DiscardPolicy;

use crate::server::eventually;
use crate::site::Site;
use crate::support::{LEVEL, assert_has, readings};

const TROUBLE: &str = "a partition cannot be worked on";

fn limit(site: &Site, stream: &str, messages: i64) {
    site.change(stream, |config| {
        (config.discard, config.max_messages) = (DiscardPolicy::New, messages);
        // So that no id is remembered.
        config.duplicate_window = Duration::from_millis(100);
    });
}

fn with_log(settings: &str) -> Site {
    let site = Site::new(settings);
    site.folder.write("log.csv", &readings(0..600, |time| if time < 300 { 0.0 } else { 0.5 }));
    site
}

#[test]
#[ignore = "needs nats-server"]
fn nothing_is_acknowledged_or_published_before_it_is_stored() {
    let site = with_log("");
    let worker = site.worker("-m level.toml");
    worker.await_work();
    limit(&site, "seqadj_journal_0", site.state("seqadj_journal_0").messages as i64);
    site.send("log.csv");
    worker.await_health(503, TROUBLE);
    assert_eq!([site.state("seqadj_in_0").messages, site.state("seqadj_out_0").messages], [1, 0]);

    limit(&site, "seqadj_journal_0", -1);
    site.assert_replayed("-m level.toml log.csv");
    worker.await_health(200, "ok");
    eventually(|| (site.state("seqadj_in_0").messages == 0).then_some(()));
}

#[test]
#[ignore = "needs nats-server"]
fn a_successor_publishes_the_rest_of_a_commit_long_after_the_window_for_duplicates() {
    let site = with_log("max_payload: 32768");
    let worker = site.worker("-m level.toml");
    worker.await_work();
    limit(&site, "seqadj_out_0", 3);
    site.send("log.csv");
    worker.await_health(503, TROUBLE);
    drop(worker);
    assert_eq!(site.state("seqadj_out_0").messages, 3);

    limit(&site, "seqadj_out_0", -1);
    let successor = site.worker("-m level.toml --timeout 0");
    successor.await_work();
    // It closes the last epochs without the wait that follows a takeover.
    site.folder.write("more.csv", "time,y\n600,0.5\n");
    site.send("more.csv");
    site.assert_replayed("-m level.toml log.csv more.csv");
    assert_eq!(
        successor.metric("repeated_rows_total"),
        [0.0],
        "the messages that came again were not read again"
    );
}

#[test]
#[ignore = "needs nats-server"]
fn a_worker_that_believes_in_its_lease_cannot_write_behind_another() {
    let site = with_log("");
    let worker = site.worker("-m level.toml -v");
    worker.await_work();
    // All that the broker has of another owner, who died within its first commit.
    site.publish("seqadj.journal.0", "");
    site.publish_message(
        "seqadj.journal.0",
        PublishMessage::build().header("Seqadj-Part", "1/2").payload("half".into()),
    );
    site.send("log.csv");
    assert_has(&worker.server.await_log("publishing to seqadj.journal.0"), "wrong last sequence");
    site.assert_replayed("-m level.toml log.csv");
}

#[test]
#[ignore = "needs nats-server"]
fn checkpoints_and_records_may_be_larger_than_a_message() {
    let site = Site::new("max_payload: 3000");
    let log = site.folder.read("wall.csv");
    let (half, flags) = (log.lines().count() / 2, "-m wall.toml --silence 1000");
    let worker = site.worker(flags);
    site.folder.write("wall.csv", &String::from_iter(log.split_inclusive('\n').take(half)));
    site.send("-m wall.toml wall.csv");
    worker.await_rows(half - 10);
    worker.stop();
    for stream in ["seqadj_journal_0", "seqadj_out_0"] {
        assert!(
            site.messages(stream, ">").iter().any(|message| message.headers.get("Seqadj-Part").is_some())
        );
    }

    // The whole log is sent again, and its first half is known.
    site.folder.write("wall.csv", &log);
    site.send("-m wall.toml wall.csv");
    let _successor = site.worker("-m wall.toml");
    site.assert_replayed("-m wall.toml wall.csv");
}

#[test]
#[ignore = "needs nats-server"]
fn a_long_message_goes_on_after_a_kill_and_an_idle_stream_does_not_keep_the_journal_long() {
    const ROWS: usize = 70_000;
    let site = Site::new("max_payload: 4MB");
    site.folder.write("level.toml", &format!("{LEVEL}test.window = 0\n"));
    let worker = site.worker("-m level.toml");
    worker.await_work();
    // Without times no row is a repeat, so only the journal can tell where to go on.
    let untimed = |rows| {
        String::from_iter(
            readings(0..rows, |_| 0.0).lines().flat_map(|line| [line.split_once(',').unwrap().1, "\n"]),
        )
    };
    for (name, rows) in [("idle", 20), ("busy", ROWS)] {
        site.folder.write(name, &untimed(rows));
        site.publish(&format!("seqadj.in.0.{name}"), untimed(rows));
    }
    worker.await_rows(ROWS / 20);
    drop(worker);
    assert_eq!(site.state("seqadj_in_0").messages, 1);

    let worker = site.worker("-m level.toml");
    eventually(|| (site.state("seqadj_in_0").messages == 0).then_some(()));
    let journal = site.state("seqadj_journal_0");
    assert!(journal.bytes < 6 << 20 && journal.first_sequence > 1, "{journal:?}");
    drop(worker);
    let _worker = site.worker("-m level.toml");
    site.assert_replayed("-m level.toml idle=idle busy=busy");
}

#[test]
#[ignore = "needs nats-server"]
fn a_damaged_journal_is_left_alone_and_holds_up_only_its_partition() {
    let site = with_log("");
    let flags = "worker -m level.toml --nats-partitions 2 --nats-lease 2";
    let worker = site.start(flags);
    eventually(|| (worker.partitions() == 2).then_some(()));
    worker.stop();
    // The stream `b` is in the other.
    site.publish("seqadj.journal.0", "no commit");
    site.folder.output(&site.with_broker("send --speed inf b=log.csv"));
    let worker = site.start(flags);
    assert_has(&worker.server.await_log("seqadj_journal_0: message 2"), "checksum is wrong");
    worker.await_health(503, TROUBLE);
    site.assert_replayed("-m level.toml b=log.csv");
    assert_eq!(site.state("seqadj_journal_0").messages, 2, "nothing is added to it");
}

#[test]
#[ignore = "needs nats-server"]
fn a_journal_that_lacks_a_checkpoint_does_not_let_its_stream_begin_anew_unasked() {
    let site = with_log("");
    site.folder.write("few.csv", &readings(0..10, |_| 0.0));
    let worker = site.worker("-m level.toml --silence 1000");
    site.send("first=log.csv");
    worker.await_rows(600);
    site.send("second=few.csv");
    worker.await_rows(610);
    drop(worker);
    for kept in [1, 0] {
        site.ask(async |context| {
            let journal = context.get_stream("seqadj_journal_0").await.unwrap();
            journal.purge().keep(kept).await.unwrap();
        });
        assert_has(&site.worker("-m level.toml").server.await_log("seqadj_journal_0: "), "which is too few");
    }
    site.ask(async |context| context.delete_stream("seqadj_journal_0").await.unwrap());
    site.worker("-m level.toml").server.await_log("its streams begin anew");
}

#[test]
#[ignore = "needs nats-server"]
fn a_journal_and_a_message_of_version_1_still_open() {
    let site = with_log("");
    let worker = site.worker("-m level.toml");
    worker.await_work();
    worker.stop();
    // They hold rows 0 to 199 as a checkpoint, 200 to 249 as input, and 250 to 599 as a message that waits.
    site.publish("seqadj.journal.0", include_bytes!("../samples/commit-v1-1.bin"));
    site.publish("seqadj.journal.0", include_bytes!("../samples/commit-v1-2.bin"));
    site.publish("seqadj.in.0", include_bytes!("../samples/message-v1.bin"));
    let worker = site.worker("-m level.toml");
    let expected = site.folder.output("replay -m level.toml --format jsonl gauge=log.csv");
    let found = eventually(|| Some(site.records()).filter(|found| found.contains("{\"time\":599,")));
    assert!(found.lines().count() >= 350, "{found}");
    // A later release, or another processor, may round in another way.
    for lines in found.lines().rev().zip(expected.lines().rev()) {
        let [found, expected] =
            <[&str; 2]>::from(lines).map(|line| line.parse::<serde_json::Value>().unwrap());
        let told = |record: &serde_json::Value| {
            (record["time"].clone(), record["status"].clone(), record["events"].as_array().unwrap().len())
        };
        assert_eq!(told(&found), told(&expected));
        for number in ["/state/x", "/sd/x", "/window/overall_test/statistic", "/window/detectable/0/mds"] {
            let [a, b] = [&found, &expected].map(|record| record.pointer(number).unwrap().as_f64());
            assert!(a.zip(b).map_or(a == b, |(a, b)| (a - b).abs() < 1e-9), "{number}: {found}");
        }
    }
    assert_eq!(worker.streams()[0]["records"], 600);
}
