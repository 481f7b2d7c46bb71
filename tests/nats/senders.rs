//! Senders that repeat themselves, are held up, or break the protocol.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::time::Duration;

use async_nats::jetstream::message::PublishMessage;
use async_nats::jetstream::stream::DiscardPolicy;

use crate::server::eventually;
use crate::site::Site;
use crate::support::{LEVEL, readings};

#[test]
#[ignore = "needs nats-server"]
fn a_log_that_is_sent_again_stays_a_repeat_through_a_takeover() {
    let (site, log) = (Site::new(""), readings(0..6000, |_| 0.0).replace("\n3100,", "\nbad\n3100,"));
    site.folder.write("level.toml", &format!("{LEVEL}test.window = 0\n"));
    site.folder.write("log.csv", &log);
    site.send("log.csv");
    // Without their ids these are the same log from another sender.
    let again = site.messages("seqadj_in_0", ">");
    assert!(again.len() >= 3);
    for message in again {
        let _worker = site.worker("-m level.toml --silence 1000");
        site.publish("seqadj.in.0", message.payload);
        eventually(|| (site.state("seqadj_in_0").messages == 0).then_some(()));
    }
    let _worker = site.worker("-m level.toml");
    site.folder.write("more.csv", "time,y\n6000,0\n");
    site.send("more.csv");
    site.assert_replayed("-m level.toml log.csv more.csv");
    assert_eq!(site.results("events", 1).lines().count(), 1);
}

#[test]
#[ignore = "needs nats-server"]
fn a_message_that_is_published_again_counts_once_when_the_broker_has_forgotten_its_id() {
    let mut site = Site::new("");
    site.folder.write("untimed.csv", "y\n1\n1.1\n0.9\n");
    site.send("-m level.toml untimed.csv");
    let sent = site.messages("seqadj_in_0", ">").remove(0);
    let worker = site.worker("-m level.toml");
    site.assert_replayed("-m level.toml untimed.csv");
    site.broker.restart();
    site.publish_message("seqadj.in.0", PublishMessage::build().headers(sent.headers).payload(sent.payload));
    eventually(|| {
        Some(site.state("seqadj_in_0")).filter(|input| (input.last_sequence, input.messages) == (2, 0))
    });
    assert_eq!(worker.metric("rows_total"), [3.0]);
}

#[test]
#[ignore = "needs nats-server"]
fn a_publisher_that_one_partition_holds_up_is_not_silent_in_the_others() {
    let site = Site::new("");
    // The streams `a` and `b` are in partitions 0 and 1, and the second epoch of `b` is cut in two.
    let pieces = ["stream,time,y\nb,0,0\nb,1,0\na,1,0\n", "stream,time,y\nb,1,0.1\n"];
    site.folder.write("log.csv", &format!("{}b,1,0.1\n", pieces[0]));
    let gateway = site.start("serve -m level.toml --nats-partitions 2");
    let worker = site.start("worker -m level.toml --silence 1");
    eventually(|| (worker.partitions() == 2).then_some(()));
    gateway.await_health(200, "ok");
    site.change("seqadj_in_0", |config| (config.discard, config.max_message_size) = (DiscardPolicy::New, 1));
    std::thread::scope(|scope| {
        scope.spawn(|| {
            pieces.map(|piece| crate::web::request(&gateway.http, "POST /observations", "", piece))
        });
        gateway.await_health(503, "the broker takes no rows");
        assert_eq!(site.records(), "");
        site.change("seqadj_in_0", |config| config.max_message_size = -1);
    });
    site.assert_replayed("-m level.toml log.csv");
}

#[test]
#[ignore = "needs nats-server"]
fn a_worker_that_has_stalled_does_not_blame_its_streams() {
    let site = Site::new("");
    let worker = site.start("worker -m level.toml --timeout 5 --nats-partitions 1 --nats-lease 60");
    let feed = |time: usize| site.publish("seqadj.in.0", readings(time..time + 20, |_| 0.0));
    worker.await_work();
    feed(0);
    worker.await_rows(20);
    worker.server.signal("STOP");
    std::thread::sleep(Duration::from_millis(5500));
    feed(20);
    worker.server.signal("CONT");
    worker.await_rows(40);
    assert_eq!(site.results("alarms", 1), "");
}

#[test]
#[ignore = "needs nats-server"]
fn subjects_and_headers_that_the_client_cannot_parse_are_set_aside() {
    let site = Site::new("");
    let worker = site.worker("-m level.toml");
    worker.await_work();
    let mut socket = TcpStream::connect(("127.0.0.1", site.broker.port)).unwrap();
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
    site.folder.write("log.csv", &log);
    site.assert_replayed("-m level.toml good=log.csv");
    let aside = site.messages("seqadj_aside", ">");
    assert!(aside.len() == 6 && aside.iter().all(|copy| copy.payload == log));
    assert_eq!((site.results("events", 1).lines().count(), site.state("seqadj_in_0").messages), (6, 0));
}
