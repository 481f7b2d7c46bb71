//! Tests of exactly-once processing when a commit fails or its journal is damaged.
//!
//! A worker commits in three steps: it writes to the journal, publishes the results, and acknowledges the
//! input. A test makes a step fail by limiting the number of messages in one of the broker's streams.

use std::time::Duration;

use async_nats::jetstream::message::PublishMessage;
use async_nats::jetstream::stream::DiscardPolicy;

use crate::cluster::TestCluster;
use crate::server::eventually;
use crate::support::{LEVEL_MODEL, assert_contains, readings};

/// What `/healthz` says while a worker cannot commit to a partition.
const PARTITION_FAILURE: &str = "a partition cannot be worked on";

/// Makes the broker refuse messages to `stream` once it holds this many. A limit of -1 means none.
fn limit_messages(cluster: &TestCluster, stream: &str, messages: i64) {
    cluster.reconfigure(stream, |config| {
        config.discard = DiscardPolicy::New;
        config.max_messages = messages;
        // Make the broker forget message ids quickly, so that its own deduplication cannot hide a duplicate.
        config.duplicate_window = Duration::from_millis(100);
    });
}

/// Starts a cluster whose folder has `log.csv`: 600 rows, with a slip at time 300.
fn cluster_with_log(settings: &str) -> TestCluster {
    let cluster = TestCluster::new(settings);
    cluster.folder.write("log.csv", &readings(0..600, |time| if time < 300 { 0.0 } else { 0.5 }));
    cluster
}

#[test]
#[ignore = "needs nats-server"]
fn nothing_is_acknowledged_or_published_before_it_is_stored() {
    let cluster = cluster_with_log("");
    let worker = cluster.worker("-m level.toml");
    worker.await_partition();
    limit_messages(&cluster, "seqadj_journal_0", cluster.stream_state("seqadj_journal_0").messages as i64);
    cluster.send("log.csv");
    worker.await_health(503, PARTITION_FAILURE);
    assert_eq!(
        [cluster.stream_state("seqadj_in_0").messages, cluster.stream_state("seqadj_out_0").messages],
        [1, 0]
    );

    limit_messages(&cluster, "seqadj_journal_0", -1);
    cluster.assert_matches_replay("-m level.toml log.csv");
    worker.await_health(200, "ok");
    eventually(|| (cluster.stream_state("seqadj_in_0").messages == 0).then_some(()));
}

#[test]
#[ignore = "needs nats-server"]
fn a_successor_completes_a_partly_published_commit_without_duplicates() {
    let cluster = cluster_with_log("max_payload: 32768");
    let worker = cluster.worker("-m level.toml");
    worker.await_partition();
    limit_messages(&cluster, "seqadj_out_0", 3);
    cluster.send("log.csv");
    // The health alone does not show that publishing has begun, because an unanswered pull also gives 503.
    eventually(|| (cluster.stream_state("seqadj_out_0").messages >= 3).then_some(()));
    worker.await_health(503, PARTITION_FAILURE);
    drop(worker);
    assert_eq!(cluster.stream_state("seqadj_out_0").messages, 3);

    limit_messages(&cluster, "seqadj_out_0", -1);
    let successor = cluster.worker("-m level.toml --timeout 0");
    successor.await_partition();
    // A new row lets the last epochs close without the grace period that follows a takeover.
    cluster.folder.write("more.csv", "time,y\n600,0.5\n");
    cluster.send("more.csv");
    cluster.assert_matches_replay("-m level.toml log.csv more.csv");
    assert_eq!(
        successor.metric("repeated_rows_total"),
        [0.0],
        "the messages that came again were not read again"
    );
}

#[test]
#[ignore = "needs nats-server"]
fn a_worker_cannot_append_to_a_journal_that_another_has_written_to() {
    let cluster = cluster_with_log("");
    let worker = cluster.worker("-m level.toml -v");
    worker.await_partition();
    // Imitate the journal entries of another owner, which crashed in the middle of its first commit.
    cluster.publish("seqadj.journal.0", "");
    cluster.publish_message(
        "seqadj.journal.0",
        PublishMessage::build().header("Seqadj-Part", "1/2").payload("half".into()),
    );
    cluster.send("log.csv");
    assert_contains(&worker.server.await_log("publishing to seqadj.journal.0"), "wrong last sequence");
    cluster.assert_matches_replay("-m level.toml log.csv");
}

#[test]
#[ignore = "needs nats-server"]
fn checkpoints_and_records_may_be_larger_than_a_message() {
    let cluster = TestCluster::new("max_payload: 3000");
    let log = cluster.folder.read("wall.csv");
    let (half, flags) = (log.lines().count() / 2, "-m wall.toml --silence 1000");
    let worker = cluster.worker(flags);
    cluster.folder.write("wall.csv", &String::from_iter(log.split_inclusive('\n').take(half)));
    cluster.send("-m wall.toml wall.csv");
    worker.await_rows(half - 10);
    worker.stop();
    for stream in ["seqadj_journal_0", "seqadj_out_0"] {
        assert!(
            cluster.messages(stream, ">").iter().any(|message| message.headers.get("Seqadj-Part").is_some())
        );
    }

    // The whole log is sent again, so its first half consists of repeated rows.
    cluster.folder.write("wall.csv", &log);
    cluster.send("-m wall.toml wall.csv");
    let _successor = cluster.worker("-m wall.toml");
    cluster.assert_matches_replay("-m wall.toml wall.csv");
}

#[test]
#[ignore = "needs nats-server"]
fn a_long_message_is_resumed_after_a_crash_from_a_bounded_journal() {
    const ROWS: usize = 70_000;
    let cluster = TestCluster::new("max_payload: 4MB");
    cluster.folder.write("level.toml", &format!("{LEVEL_MODEL}test.window = 0\n"));
    let worker = cluster.worker("-m level.toml");
    worker.await_partition();
    // Rows without times are never taken for repeats, so only the journal can tell where to resume. The
    // stream `idle` must not prevent the journal from being trimmed.
    let untimed = |rows| {
        String::from_iter(
            readings(0..rows, |_| 0.0).lines().flat_map(|line| [line.split_once(',').unwrap().1, "\n"]),
        )
    };
    for (name, rows) in [("idle", 20), ("busy", ROWS)] {
        cluster.folder.write(name, &untimed(rows));
        cluster.publish(&format!("seqadj.in.0.{name}"), untimed(rows));
    }
    worker.await_rows(ROWS / 20);
    drop(worker);
    assert_eq!(cluster.stream_state("seqadj_in_0").messages, 1);

    let worker = cluster.worker("-m level.toml");
    eventually(|| (cluster.stream_state("seqadj_in_0").messages == 0).then_some(()));
    let journal = cluster.stream_state("seqadj_journal_0");
    assert!(journal.bytes < 6 << 20, "{journal:?}");
    assert!(journal.first_sequence > 1, "{journal:?}");
    drop(worker);
    let _worker = cluster.worker("-m level.toml");
    cluster.assert_matches_replay("-m level.toml idle=idle busy=busy");
}

#[test]
#[ignore = "needs nats-server"]
fn a_damaged_journal_blocks_only_its_own_partition() {
    let cluster = cluster_with_log("");
    let flags = "worker -m level.toml --nats-partitions 2 --nats-lease 2";
    let worker = cluster.start(flags);
    eventually(|| (worker.partitions() == 2).then_some(()));
    worker.stop();
    // Damage the journal of partition 0. The stream `b` is in partition 1.
    cluster.publish("seqadj.journal.0", "no commit");
    cluster.folder.output(&cluster.with_broker("send --speed inf b=log.csv"));
    let worker = cluster.start(flags);
    assert_contains(&worker.server.await_log("seqadj_journal_0: message 2"), "checksum is wrong");
    worker.await_health(503, PARTITION_FAILURE);
    cluster.assert_matches_replay("-m level.toml b=log.csv");
    assert_eq!(cluster.stream_state("seqadj_journal_0").messages, 2, "nothing is added to it");
}

#[test]
#[ignore = "needs nats-server"]
fn streams_restart_only_if_a_truncated_journal_is_deleted() {
    let cluster = cluster_with_log("");
    cluster.folder.write("few.csv", &readings(0..10, |_| 0.0));
    let worker = cluster.worker("-m level.toml --silence 1000");
    cluster.send("first=log.csv");
    worker.await_rows(600);
    cluster.send("second=few.csv");
    worker.await_rows(610);
    drop(worker);
    for kept in [1, 0] {
        cluster.with_jetstream(async |context| {
            let journal = context.get_stream("seqadj_journal_0").await.unwrap();
            journal.purge().keep(kept).await.unwrap();
        });
        assert_contains(
            &cluster.worker("-m level.toml").server.await_log("seqadj_journal_0: "),
            "which is too few",
        );
    }
    cluster.with_jetstream(async |context| context.delete_stream("seqadj_journal_0").await.unwrap());
    cluster.worker("-m level.toml").server.await_log("its streams begin anew");
}

#[test]
#[ignore = "needs nats-server"]
fn a_journal_and_a_message_of_version_1_still_open() {
    let cluster = cluster_with_log("");
    let worker = cluster.worker("-m level.toml");
    worker.await_partition();
    worker.stop();
    // The samples hold rows 0 to 199 as a checkpoint, rows 200 to 249 as journalled input, and rows 250 to
    // 599 as an unprocessed message.
    cluster.publish("seqadj.journal.0", include_bytes!("../samples/commit-v1-1.bin"));
    cluster.publish("seqadj.journal.0", include_bytes!("../samples/commit-v1-2.bin"));
    cluster.publish("seqadj.in.0", include_bytes!("../samples/message-v1.bin"));
    let worker = cluster.worker("-m level.toml");
    let expected = cluster.folder.output("replay -m level.toml --format jsonl gauge=log.csv");
    let found = eventually(|| Some(cluster.records()).filter(|found| found.contains("{\"time\":599,")));
    assert!(found.lines().count() >= 350, "{found}");
    // Rounding may differ from the release, or the processor, that wrote the samples.
    for lines in found.lines().rev().zip(expected.lines().rev()) {
        let [found, expected] =
            <[&str; 2]>::from(lines).map(|line| line.parse::<serde_json::Value>().unwrap());
        let outline = |record: &serde_json::Value| {
            (record["time"].clone(), record["status"].clone(), record["events"].as_array().unwrap().len())
        };
        assert_eq!(outline(&found), outline(&expected));
        for number in ["/state/x", "/sd/x", "/window/overall_test/statistic", "/window/detectable/0/mds"] {
            let [a, b] = [&found, &expected].map(|record| record.pointer(number).unwrap().as_f64());
            assert!(a.zip(b).map_or(a == b, |(a, b)| (a - b).abs() < 1e-9), "{number}: {found}");
        }
    }
    assert_eq!(worker.streams()[0]["records"], 600);
}
