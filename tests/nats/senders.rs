//! Tests of how workers treat senders that repeat messages, are blocked, or violate the protocol.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::time::Duration;

use async_nats::jetstream::message::PublishMessage;
use async_nats::jetstream::stream::DiscardPolicy;

use crate::cluster::TestCluster;
use crate::server::eventually;
use crate::support::{LEVEL_MODEL, readings};

#[test]
#[ignore = "needs nats-server"]
fn a_resent_log_is_recognised_as_repeated_across_takeovers() {
    let (cluster, log) =
        (TestCluster::new(""), readings(0..6000, |_| 0.0).replace("\n3100,", "\nbad\n3100,"));
    cluster.folder.write("level.toml", &format!("{LEVEL_MODEL}test.window = 0\n"));
    cluster.folder.write("log.csv", &log);
    cluster.send("log.csv");
    // Republished without their message ids, these look like the same log from another sender. Each goes to a
    // new worker.
    let again = cluster.messages("seqadj_in_0", ">");
    assert!(again.len() >= 3);
    for message in again {
        let _worker = cluster.worker("-m level.toml --silence 1000");
        cluster.publish("seqadj.in.0", message.payload);
        eventually(|| (cluster.stream_state("seqadj_in_0").messages == 0).then_some(()));
    }
    let _worker = cluster.worker("-m level.toml");
    cluster.folder.write("more.csv", "time,y\n6000,0\n");
    cluster.send("more.csv");
    cluster.assert_matches_replay("-m level.toml log.csv more.csv");
    assert_eq!(cluster.results("events", 1).lines().count(), 1);
}

#[test]
#[ignore = "needs nats-server"]
fn a_republished_message_counts_once_after_the_broker_has_forgotten_its_id() {
    let mut cluster = TestCluster::new("");
    cluster.folder.write("untimed.csv", "y\n1\n1.1\n0.9\n");
    cluster.send("-m level.toml untimed.csv");
    let sent = cluster.messages("seqadj_in_0", ">").remove(0);
    let worker = cluster.worker("-m level.toml");
    cluster.assert_matches_replay("-m level.toml untimed.csv");
    cluster.broker.restart();
    cluster
        .publish_message("seqadj.in.0", PublishMessage::build().headers(sent.headers).payload(sent.payload));
    eventually(|| {
        Some(cluster.stream_state("seqadj_in_0"))
            .filter(|input| (input.last_sequence, input.messages) == (2, 0))
    });
    assert_eq!(worker.metric("rows_total"), [3.0]);
}

#[test]
#[ignore = "needs nats-server"]
fn a_gateway_blocked_by_one_partition_does_not_cause_epochs_to_close_in_another() {
    let cluster = TestCluster::new("");
    // The streams `a` and `b` are in partitions 0 and 1, and the second epoch of `b` is cut in two.
    let pieces = ["stream,time,y\nb,0,0\nb,1,0\na,1,0\n", "stream,time,y\nb,1,0.1\n"];
    cluster.folder.write("log.csv", &format!("{}b,1,0.1\n", pieces[0]));
    let gateway = cluster.start("serve -m level.toml --nats-partitions 2");
    // Whichever process reaches the broker first sets the number of partitions, so both must name it.
    let worker = cluster.start("worker -m level.toml --silence 1 --nats-partitions 2");
    eventually(|| (worker.partitions() == 2).then_some(()));
    gateway.await_health(200, "ok");
    cluster.reconfigure("seqadj_in_0", |config| {
        config.discard = DiscardPolicy::New;
        config.max_message_size = 1;
    });
    std::thread::scope(|scope| {
        scope.spawn(|| {
            pieces.map(|piece| crate::web::request(&gateway.http, "POST /observations", "", piece))
        });
        gateway.await_health(503, "the broker takes no rows");
        assert_eq!(cluster.records(), "");
        cluster.reconfigure("seqadj_in_0", |config| config.max_message_size = -1);
    });
    cluster.assert_matches_replay("-m level.toml log.csv");
}

#[test]
#[ignore = "needs nats-server"]
fn a_frozen_worker_raises_no_silence_alarm_when_it_resumes() {
    let cluster = TestCluster::new("");
    let worker = cluster.start("worker -m level.toml --timeout 5 --nats-partitions 1 --nats-lease 60");
    let feed = |time: usize| cluster.publish("seqadj.in.0", readings(time..time + 20, |_| 0.0));
    worker.await_partition();
    feed(0);
    worker.await_rows(20);
    worker.server.signal("STOP");
    std::thread::sleep(Duration::from_millis(5500));
    feed(20);
    worker.server.signal("CONT");
    worker.await_rows(40);
    assert_eq!(cluster.results("alarms", 1), "");
}

#[test]
#[ignore = "needs nats-server"]
fn messages_with_malformed_subjects_or_headers_go_to_the_dead_letter_queue() {
    let cluster = TestCluster::new("");
    let worker = cluster.worker("-m level.toml");
    worker.await_partition();
    // A client library would refuse to send these messages, so the test speaks the NATS protocol itself.
    let mut socket = TcpStream::connect(("127.0.0.1", cluster.broker.port)).unwrap();
    socket
        .read_exact(&mut [0; 5])
        .and_then(|()| socket.write_all(b"CONNECT {\"headers\":true}\r\n"))
        .unwrap();
    let messages: [(&[u8], &[u8]); 7] = [
        (b"caf\xe9", b"NATS/1.0\r\n\r\n"),
        ("a\u{a0}b".as_bytes(), b"NATS/1.0\r\n\r\n"),
        (b"a", b"NATS/1.0\r\nFrom: caf\xe9\r\n\r\n"),
        (b"a", b"NATS/1.0\r\nno colon\r\n\r\n"),
        (b"a", b"NATS/1.0 408\r\n\r\n"),
        (b"a", b"HTTP/1.1\r\n\r\n"),
        (b"good", b"NATS/1.0\r\nFrom: one\r\n line more\r\n\r\n"),
    ];
    let log = readings(0..20, |_| 0.0);
    for (name, head) in messages {
        let sizes = format!(" {} {}\r\n", head.len(), head.len() + log.len());
        socket
            .write_all(
                &[b"HPUB seqadj.in.0.", name, sizes.as_bytes(), head, log.as_bytes(), b"\r\n"].concat(),
            )
            .unwrap();
    }
    cluster.folder.write("log.csv", &log);
    cluster.assert_matches_replay("-m level.toml good=log.csv");
    let dead_letters = cluster.messages("seqadj_aside", ">");
    assert_eq!(dead_letters.len(), 6);
    assert!(dead_letters.iter().all(|copy| copy.payload == log));
    assert_eq!(
        (cluster.results("events", 1).lines().count(), cluster.stream_state("seqadj_in_0").messages),
        (6, 0)
    );
}
